"""The export as CSV that is safe to open in a spreadsheet."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from doaflow.storage.export import Table

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def write(table: Table, path: Path) -> None:
    with open(path, "w", encoding="utf-8", newline="") as file:
        file.writelines(csv_pieces(table))


def csv_pieces(table: Table) -> Iterator[str]:
    """The header, then the lines of each batch."""
    yield _lines([[_text_cell(name)] for name in table.header])
    for batch in table.batches():
        yield _lines(map(_cells, batch.values()))


def _lines(columns: Iterable[Sequence[str]]) -> str:
    return "".join([f"{','.join(row)}\n" for row in zip(*columns, strict=True)])


def _cells(column: np.ndarray) -> Sequence[str]:
    if column.dtype.kind == "M":
        texts = np.datetime_as_string(column, unit="us", timezone="UTC")
        return np.where(np.isnat(column), "", texts).tolist()
    if column.dtype.kind == "O":
        escaped = {text: _text_cell(text) for text in set(column)}
        return [escaped[text] for text in column]
    present = ~np.isnan(column) if column.dtype.kind == "f" else column >= 0
    cells = np.full(len(column), "", object)
    cells[present] = list(map(repr, column[present].tolist()))
    return cells.tolist()


def _text_cell(text: str) -> str:
    """Quoted, and kept from running as a formula. A negative number is no formula."""
    is_number = text.removeprefix("-").replace(".", "", 1).isdigit()
    if text.startswith(_FORMULA_STARTS) and not is_number:
        text = f"'{text}"
    line = io.StringIO()
    # With the default line ending, a lone carriage return is quoted too.
    csv.writer(line).writerow([text, ""])
    return line.getvalue().removesuffix(",\r\n")
