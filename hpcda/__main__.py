import sys

from hpcda.cli.main import program

sys.exit(program())
