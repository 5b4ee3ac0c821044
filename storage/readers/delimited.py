"""CSV and the like: a row for each instant, with an optional header and time column.

It is parsed here because pandas guesses where this must refuse, and loses the line numbers.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, islice

import numpy as np

from doaflow.storage.files.errors import Fault, blaming
from doaflow.storage.files.limits import MAX_TEXT_BYTES
from doaflow.storage.files.tables import (
    DELIMITERS,
    Row,
    check_decimal_marks,
    column_meaning,
    plain_number,
    split_rows,
)
from doaflow.storage.files.text import decode_text
from doaflow.storage.files.times import SECOND, checked_time, parse_time, states_zone
from doaflow.storage.files.units import TIME_COLUMN_SECONDS, is_date_form, is_unit, plain_unit
from doaflow.storage.readers.base import Input
from doaflow.storage.readers.cf import along
from doaflow.storage.readers.clock import Clock, read_clock
from doaflow.storage.readers.named_arrays import StoredArray

_COLUMNS = {"time": ("t", "seconds", "timestamp", "datetime", "utc"), "index": ("sample", "n")}
_DATE = re.compile(r"\d{4}-\d\d-\d\d[T ]\d")
_PROBE_CHARACTERS = 2**18
_BATCH_ROWS = 4096
# Plain times above this many seconds count from 1970.
_POSIX_FROM = 1e8


def sniff(head: bytes) -> bool:
    try:
        text = decode_text(head, partial=True).content
    except Fault:
        return False
    is_text = not re.search(r"[\x00-\x08\x0e-\x19\x1b-\x1f]", text)
    return is_text and re.search(r"\d", text) is not None


def list_arrays(source: Input) -> list[StoredArray]:
    text = decode_text(source.file.read_all(MAX_TEXT_BYTES)).content
    delimiter, first_line, headings, units = _layout(text)
    rows = (row for row in split_rows(text, delimiter) if row[0] >= first_line)
    rows = (row for row in rows if not row[1][0].startswith("#"))
    probe = list(islice(rows, _BATCH_ROWS))
    width = len(headings) or max(len(_trimmed(cells)) for _, cells in probe)
    meanings = [column_meaning(heading, _COLUMNS) for heading in headings]
    times = [i for i, meaning in enumerate(meanings) if meaning and meaning[0] == "time"]
    if not headings and _DATE.match(probe[0][1][0]):
        times = [0]
    # A first column without a heading is the row index that pandas writes.
    ignored = {*times, *(i for i, h in enumerate(headings) if meanings[i] or not (h or i))}
    channels = [column for column in range(width) if column not in ignored]
    check_decimal_marks([(line, cell) for line, cells in probe for cell in cells], delimiter)
    counters = [i for i, meaning in enumerate(meanings) if meaning and meaning[0] == "index"]
    parts, stamps, counts = [], [], []
    for batch in chain([probe], iter(lambda: list(islice(rows, _BATCH_ROWS)), [])):
        for line, cells in batch:
            if len(cells) < width or any(cells[width:]):
                is_cut = len(cells) < width and line > text.count("\n")
                raise Fault(
                    f"{'cut short: ' * is_cut}line {line} has {len(cells)} values where {width} "
                    "are expected"
                )
        parts.append(_numbers(batch, channels))
        if times:
            stamps.append(_stamps(batch, times[0]))
        elif counters:
            counts += [float(row[counters[0]]) for _, row in batch if row[counters[0]].isdecimal()]
    values = np.concatenate(parts)
    last_column = [cells[width - 1] for _, cells in (batch if batch is probe else probe + batch)]
    notes = list(_doubts(text, last_column, counts))
    if len({units[column] for column in channels if units}) > 1:
        notes.append("its channels have different units, which are not applied")
    names = tuple(headings[column] for column in channels) if headings else ()
    clock = None
    if times and len(values) > 1:
        unit = meaning[1] if meanings and (meaning := meanings[times[0]]) else ""
        below = units[times[0]] if units else ""
        if unit and below and unit != below:
            raise Fault(f"its times are headed {unit}, and then {below}")
        has_zone = states_zone(probe[0][1][times[0]]) or "utc" in (
            unit,
            below,
            *map(str.lower, headings),
        )
        clock = partial(_clock, np.concatenate(stamps), unit or below, has_zone)
    is_named = all(names) and not all(name.isdecimal() for name in names)
    return [
        StoredArray(
            "",
            values.shape,
            values.dtype,
            lambda axis, start, stop: values[along(axis, start, stop)],
            time_axis=0 if headings or times else None,
            labels={1: names} if is_named else {},
            clock=clock,
            notes=notes,
        )
    ]


def _doubts(text: str, last_column: list[str], counts: list[float]) -> Iterator[str]:
    if not text.endswith("\n") and len(last_column) > 16:
        # The last line end is often left off, so the last value must also be unlike the others.
        sizes = np.array([(len(cell), len(cell.partition(".")[2])) for cell in last_column])
        if (sizes[-1] < np.quantile(sizes[:-1], 0.01, axis=0)).any():
            yield "it may be cut short: its last value is short, and has no line end"
    if len(counts) > 2 and np.ptp(np.diff(counts)):
        yield "its sample numbers are uneven, which is not applied; give a time column for gaps"


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max(index for index, cell in enumerate(cells) if cell) + 1]


def _number(cell: str) -> complex | float:
    text = plain_number(cell).replace(",", ".")
    if "_" in text:
        raise ValueError(cell)
    if text.lower() in ("", "na", "n/a", "#n/a", "null"):
        return np.nan
    if text.rstrip(")")[-1:] in ("i", "j") and len(text) > 1:
        return complex(re.sub(r"i(\)?)$", r"j\1", text.replace(" ", "")))
    return float(text)


def _is_data(cells: list[str]) -> bool:
    try:
        for cell in cells[bool(_DATE.match(cells[0])) :]:
            _number(cell)
    except ValueError:
        return False
    return True


def _layout(text: str) -> tuple[str, int, list[str], list[str]]:
    """The delimiter, the first line of samples, and any headings and units above it."""
    start = (
        text if len(text) <= _PROBE_CHARACTERS else text[: text.rfind("\n", 0, _PROBE_CHARACTERS)]
    )
    best: tuple[int, str, int, list[Row]] | None = None
    for delimiter in DELIMITERS:
        rows = list(islice(split_rows(start, delimiter), 200))
        first = next((i for i, (_, cells) in enumerate(rows) if _is_data(cells)), None)
        if first is not None:
            width = len(_trimmed(rows[first][1]))
            # The comma is the delimiter only where no other one splits the rows.
            if best is None or (best[0] == 1 and width > 1):
                best = width, delimiter, first, rows
    if best is None:
        raise Fault("it is text, but has no rows of numbers")
    width, delimiter, first, rows = best
    counting = [[str(n) for n in range(base, base + width)] for base in (0, 1)]
    cells = rows[first][1]
    if (
        len(rows) > first + 1
        and width > 1
        and (cells in counting or cells == ["", *counting[0][:-1]])
    ):
        first += 1
    first_line, units = rows[first][0], []
    if first > 1 and _are_units(rows[first - 1][1], rows[first - 2][1], width):
        first -= 1
        units = [plain_unit(cell.lstrip("# ")) for cell in rows.pop(first)[1]]
        units += [""] * len(rows[first][1])
    above = _trimmed(rows[first - 1][1]) if first else []
    if above and above[0].startswith("#"):
        above = [cell for cell in (above[0].lstrip("# "), *above[1:]) if cell]
    is_header = len(above) > 1 and width <= len(above) <= len(rows[first][1])
    if not is_header and len(above) > 1 and not rows[first - 1][1][0].startswith("#"):
        raise Fault(f"line {rows[first - 1][0]} has {len(above)} headings for {width} columns")
    if is_header and first > 1 and len(_trimmed(rows[first - 2][1])) == len(above) > 2:
        raise Fault(
            f"line {rows[first - 1][0]} is neither the only header row nor a row of numbers"
        )
    return (delimiter, first_line, above, units) if is_header else (delimiter, first_line, [], [])


def _are_units(cells: list[str], headings: list[str], width: int) -> bool:
    """Whether a row gives the units of those headings: the same for all channels, or known ones."""
    is_repeated = width > 2 and len(set(cells[1:width])) == 1 and not _is_data(cells[1:2])
    is_below_header = len(_trimmed(headings)) >= max(width, len(_trimmed(cells)))
    return is_below_header and (is_repeated or all(is_unit(cell.lstrip("# ")) for cell in cells))


def _numbers(batch: list[Row], columns: list[int]) -> np.ndarray:
    values = []
    for line, cells in batch:
        try:
            values.append([_number(cells[column]) for column in columns])
        except ValueError:
            bad = next(cells[c] for c in columns if not _is_data(["0", cells[c]]))
            raise Fault(f"line {line}: {bad!r:.40} is not a number") from None
    return np.array(values)


def _stamps(batch: list[Row], column: int) -> np.ndarray:
    """Nanoseconds as integers for dates, and plain numbers otherwise."""
    if _is_data(["0", batch[0][1][column]]):
        return _numbers(batch, [column])[:, 0].real
    stamps = []
    for line, cells in batch:
        with blaming(f"line {line}", Fault):
            stamps.append(parse_time(cells[column]))
    return np.array(stamps)


def _clock(stamps: np.ndarray, unit: str, has_zone: bool) -> Clock:
    if not unit or (stamps.dtype.kind == "i" and is_date_form(unit)):
        unit = "s"
    if unit not in TIME_COLUMN_SECONDS:
        raise Fault(f"its time column has the unknown unit {unit!r}")
    if not np.isfinite(stamps).all():
        raise Fault(f"sample {np.isfinite(stamps).argmin()} has no time")
    scale, start_ns = TIME_COLUMN_SECONDS[unit], None
    if stamps.dtype.kind == "i":
        scale, start_ns = 1e-9, int(stamps[0])
    elif _POSIX_FROM < stamps[0] * scale < 1e12:
        start_ns = checked_time(round(stamps[0] * scale * 1e6) * (SECOND // 10**6))
        has_zone = True
    clock = read_clock(lambda a, b: (stamps[a:b] - stamps[0]) * scale, len(stamps), start_ns)
    return replace(clock, states_zone=has_zone)
