"""`hpcda presets`."""

import argparse

from hpcda.settings.presets import PRESETS, preset_text


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", nargs="?", help="print this one as commented TOML")


def execute(arguments: argparse.Namespace) -> int:
    if arguments.name:
        print(preset_text(arguments.name), end="")
        return 0
    width = max(map(len, PRESETS))
    for name in PRESETS:
        print(f"{name:{width}}  {preset_text(name).splitlines()[0].lstrip('# ')}")
    return 0
