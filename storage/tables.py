"""Small tables with a header row, in any of the ways that spreadsheets save them."""

import csv
import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from doaflow.storage.faults import Fault
from doaflow.storage.listing import fold
from doaflow.storage.text import decode_text

DELIMITERS = ("\t", ";", ",", "|", " ")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_HEADER_WITHIN = 100

# Each column's name and the other headings that mean the same.
Vocabulary = Mapping[str, tuple[str, ...]]
Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Table:
    headings: list[str]
    columns: dict[str, int]
    units: dict[str, str]
    rows: list[Row]
    delimiter: str

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    def cells(self, name: str) -> list[tuple[int, str]]:
        """A column's line numbers and texts, none of them empty."""
        cells = [(line, row[self.columns[name]]) for line, row in self.rows]
        for line, cell in cells:
            if not cell:
                raise Fault(f"line {line}: no value for {name}")
        return cells

    def numbers(self, name: str, scales: Mapping[str, float] | None = None) -> list[float]:
        """A column's numbers, converted from the unit in its heading by `scales`."""
        unit = self.units[name]
        if unit and unit not in (scales or {}):
            known = f"; use one of {', '.join(scales)}" if scales else ""
            raise Fault(f"column {name} has the unknown unit {unit!r}{known}")
        scale = scales[unit] if scales and unit else 1.0
        values = []
        for line, cell in self.cells(name):
            text = plain_number(cell)
            if not is_number(text) or not math.isfinite(value := float(text.replace(",", "."))):
                raise Fault(f"line {line}: {name} is {cell!r}, which is not a plain number")
            values.append(value * scale)
        return values

    def unknown_numeric_headings(self) -> list[str]:
        return [
            heading
            for index, heading in enumerate(self.headings)
            if heading
            and index not in self.columns.values()
            and all(is_number(plain_number(row[index])) for _, row in self.rows)
        ]


def plain_number(cell: str) -> str:
    return cell.replace("\u2212", "-").removeprefix("'").removesuffix("°")


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def split_rows(text: str, delimiter: str) -> Iterator[Row]:
    """Line numbers and trimmed cells of the rows that hold anything."""
    lines = (match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip().strip("\u200b\ufeff") for cell in row]
            if any(cells):
                yield reader.line_num, cells
    except csv.Error as error:
        raise Fault(f"line {reader.line_num}: {error}") from error


def check_decimal_marks(cells: list[tuple[int, str]], delimiter: str) -> None:
    """Refuse numbers in which a comma or a point might group thousands."""
    numbers = [(line, cell) for line, cell in cells if is_number(plain_number(cell))]
    commas = [(line, cell) for line, cell in numbers if "," in cell]
    if not commas:
        return
    line, cell = commas[0]
    if point := next((other for _, other in numbers if "." in other), None):
        raise Fault(f"line {line}: {cell!r} has a comma but {point!r} a point; use one of them")
    if delimiter != ";" and all(_THOUSANDS.fullmatch(cell) for _, cell in commas):
        raise Fault(
            f"line {line}: the comma in {cell!r} may mark decimals or thousands; "
            "write decimals with a point and no thousands separator"
        )


def read_table(
    data: bytes, vocabulary: Vocabulary, is_enough: Callable[[set[str]], bool], wanted: str
) -> Table:
    """The table below the header row whose known columns satisfy `is_enough`."""
    text = decode_text(data).content
    found = _find_header(text, vocabulary, is_enough)
    if found is None:
        raise Fault(f"no header row with the columns {wanted}")
    delimiter, header_line, headings = found
    columns: dict[str, int] = {}
    units: dict[str, str] = {}
    for index, heading in enumerate(headings):
        if meaning := column_meaning(heading, vocabulary):
            name, units[meaning[0]] = meaning
            if name in columns:
                first = headings[columns[name]]
                raise Fault(f"columns {first!r} and {heading!r} both give {name}; remove one")
            columns[name] = index
    width = max(index for index, heading in enumerate(headings) if heading) + 1
    rows = []
    for line, cells in split_rows(text, delimiter):
        if line <= header_line or cells[0].startswith("#") or cells == headings:
            continue
        if any(cells[width:]):
            raise Fault(
                f"line {line} has more values than the header has columns; "
                "with decimal commas, separate the columns by semicolons"
            )
        rows.append((line, (cells + [""] * width)[:width]))
    if not rows:
        raise Fault("no rows below the header")
    values = [index for name, index in columns.items() if name != "id"]
    check_decimal_marks([(line, row[i]) for line, row in rows for i in values], delimiter)
    return Table(headings[:width], columns, units, rows, delimiter)


def _find_header(
    text: str, vocabulary: Vocabulary, is_enough: Callable[[set[str]], bool]
) -> tuple[str, int, list[str]] | None:
    # The row and delimiter that give the most known columns win, so a title never does.
    best, best_score = None, (0, 0)
    for number, line in enumerate(text.split("\n", _HEADER_WITHIN)[:_HEADER_WITHIN], 1):
        for delimiter in DELIMITERS:
            for _, headings in split_rows(line[:10_000].lstrip("# "), delimiter):
                names = {m[0] for heading in headings if (m := column_meaning(heading, vocabulary))}
                score = (len(names), number)
                if score > best_score and is_enough(names):
                    only_column = len(headings) == 1
                    best, best_score = (";" if only_column else delimiter, number, headings), score
    return best


def column_meaning(heading: str, vocabulary: Vocabulary) -> tuple[str, str] | None:
    """The column and unit that a heading such as "Easting (km)" or "x_mm" stands for."""
    words = [word for word in re.split(r"[\s_()\[\]/.-]+", fold(heading)) if word]
    for spelled, unit in (("".join(words), ""), ("".join(words[:-1]), "".join(words[-1:]))):
        for name, others in vocabulary.items():
            if spelled in (name, *others) and (not unit or _is_unit(unit, heading)):
                return name, unit
    return None


def _is_unit(word: str, heading: str) -> bool:
    bare_units = (
        "m",
        "mm",
        "cm",
        "km",
        "ft",
        "in",
        "deg",
        "degrees",
        "rad",
        "db",
        "s",
        "ms",
        "utc",
    )
    return word in bare_units or re.fullmatch(r"[^,;|\t]*[(\[][^,;|\t]*[)\]]", heading) is not None
