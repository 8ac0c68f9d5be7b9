import sys

from hpcda.cli.main import main

sys.exit(main())
