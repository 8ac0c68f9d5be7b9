"""A settings file in the making: its keys, what was found, and what could not be told."""

import re
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

_WIDTH = 100


@dataclass
class Draft:
    """Names from files reach the text only through `toml` and `harmless`, so they stay text."""

    lines: list[str] = field(default_factory=list)
    #: For the screen: what was found, as a heading and a sentence.
    facts: list[tuple[str, str]] = field(default_factory=list)
    #: For the screen: what could not be told, with the keys that settle it.
    doubts: dict[str, list[str]] = field(default_factory=dict)
    _table: tuple[str, ...] = ()

    def table(self, *path: str, live: bool = True) -> None:
        """Begin a table. One that is not `live` is commented out."""
        self._table = path
        self.lines += ["", "# " * (not live) + f"[{dotted(*path)}]"]

    def set(self, key: str, value: Any, note: str = "", live: bool = True) -> None:
        """Write a key, with a `note` beside it. One that is not `live` is only a suggestion."""
        text = f"{dotted(key)} = {toml(value)}"
        if len(text) > _WIDTH and isinstance(value, list):
            text = "\n".join([f"{dotted(key)} = [", *(f"    {toml(v)}," for v in value), "]"])
        text = textwrap.indent(text, "# " * (not live))
        if note and len(text) + len(note) + 4 > _WIDTH:
            self.comment(note)
            note = ""
        self.lines.append(text + f"  # {harmless(note)}" * bool(note))

    def comment(self, text: str) -> None:
        self.lines += [f"# {line}" for line in wrapped(text, _WIDTH - 2)]

    def paragraph(self, text: str) -> None:
        """A comment that stands apart from what is above it."""
        self.lines.append("")
        self.comment(text)

    def found(self, heading: str, text: str) -> None:
        """A fact, for the screen and for the file."""
        self.facts.append((harmless(heading), text))
        self.comment(text)

    def doubt(self, key: str, text: str) -> None:
        """What the files leave open. Write the `key` that settles it next."""
        self.doubts.setdefault(text, []).append(dotted(*self._table, *filter(None, [key])))
        self.comment(f"CHECK: {text}")

    def text(self) -> str:
        return "\n".join(self.lines) + "\n"


def harmless(text: str) -> str:
    """Text on one line, without the control characters that a terminal or TOML would act on."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def wrapped(text: str, width: int) -> list[str]:
    """Harmless lines. A path is never broken."""
    return textwrap.wrap(harmless(text), width, break_long_words=False, break_on_hyphens=False)


def dotted(*keys: str) -> str:
    return ".".join(key if re.fullmatch(r"[\w-]+", key, re.ASCII) else toml(key) for key in keys)


def toml(value: Any) -> str:
    """A value as TOML writes it. The standard library only reads TOML."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str):
        text = value.replace("\\", "\\\\").replace('"', '\\"')
        return '"' + "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in text) + '"'
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{dotted(key)} = {toml(v)}" for key, v in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(toml, value)) + "]"
    return repr(value)


def listed(names: list[str], most: int = 6) -> str:
    """The first few names, and how many more there are."""
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)


def two_figures(value: float) -> float:
    return float(f"{value:.2g}")
