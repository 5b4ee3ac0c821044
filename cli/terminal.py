"""Output. File names and labels are printed as text, never as markup or escape sequences."""

import re
import sys
from collections.abc import Iterable, Sequence

DONE, SOME_FAILED, UNUSABLE = 0, 1, 2
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    return _CONTROL.sub(lambda match: f"\\x{ord(match[0]):02x}", text)


def tell(text: str) -> None:
    """A message, on standard error."""
    print(printable(text), file=sys.stderr, flush=True)


def show(text: str = "") -> None:
    """What was asked for, on standard output."""
    print(printable(text))


def show_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    lines = [[printable(str(cell)) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())
