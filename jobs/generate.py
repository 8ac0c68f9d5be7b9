"""Write the .sbatch scripts of this folder from the site.toml beside them."""

from pathlib import Path

from hpcda.operations.jobs import write_examples
from hpcda.operations.site import load_site

if __name__ == "__main__":
    folder = Path(__file__).parent
    write_examples(folder, load_site(folder / "site.toml"))
