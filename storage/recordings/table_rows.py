"""Which row of a table belongs to which channel. docs/trial-file.md gives the rules.

Names decide where there are any. Otherwise every reading of the table must agree.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

from doaflow.storage.files.errors import Fault
from doaflow.storage.files.sensor_ids import abridge, rows_by_id
from doaflow.storage.files.tables import OtherColumns
from doaflow.storage.recordings.recording_info import RecordingInfo


def rows_for_channels(
    info: RecordingInfo,
    ids: Sequence[str] | None,
    n_rows: int,
    *,
    what: str,
    other_columns: OtherColumns = (),
    notes: list[str] | None = None,
) -> list[int]:
    """The row of each channel, in the table `what`. What the user should check joins `notes`."""
    partial = []
    for heading, cells in [*([("sensor", ids)] if ids else []), *other_columns]:
        for found in _name_matches(info, cells):
            rows = {channel: rows[0] for channel, rows in enumerate(found) if len(rows) == 1}
            # Only the id column may give two channels one row, as it does a station's components.
            is_distinct = len(set(rows.values())) == len(rows)
            if len(rows) == info.n_channels and (
                is_distinct or (cells is ids and info.named_channels)
            ):
                return list(rows.values())
            if is_distinct and 2 * len(rows) >= info.n_channels:
                partial.append((heading, rows))
    if ids is None or (_numbers(ids) is None and not info.named_channels):
        chosen = _in_order(info, n_rows, what)
        numbers = _endings(ids or ())
        if numbers and numbers != sorted(numbers) and notes is not None:
            notes.append(
                f"the rows of {what} ({abridge(ids or ())}) go to the channels in that order, not "
                "in that of their numbers; for that, write the numbers alone"
            )
    elif _numbers(ids) is None or (info.named_channels and _numbers(info.channel_ids)):
        chosen = _by_own_id(info, ids, what)
    else:
        chosen = _by_number(info, ids, what)
    for heading, rows in [*partial, *_other_numberings(info, ids, other_columns, what)]:
        if any(chosen[channel] != row for channel, row in rows.items()):
            raise Fault(
                f"column {heading!r} of {what} seems to name the channels, and in another order "
                "than would be taken; name each of them in one column, headed sensor, or remove it"
            )
    return chosen


def _numbers(names: Sequence[str]) -> list[int] | None:
    is_numbered = all(name.isdecimal() and len(name) < 30 for name in names)
    return list(map(int, names)) if is_numbered else None


def _endings(names: Sequence[str]) -> list[int] | None:
    """The numbers in names that differ by one number alone, such as mic1 and mic12."""
    parts = [re.split(r"([0-9]{1,29})", name) for name in names]
    if len(set(map(len, parts))) != 1:
        return None
    varying = [column for column in zip(*parts, strict=True) if len(set(column)) > 1]
    return _numbers(varying[0]) if len(varying) == 1 else None


def _name_matches(info: RecordingInfo, cells: Sequence[str]) -> Iterator[list[list[int]]]:
    """For each way in which the channels are named, the rows that each channel matches."""

    def in_parts(names: Sequence[str]) -> list[str]:
        return [re.sub(r"[\s_-]+", ".", name) for name in names]

    if _numbers(cells) is None:
        if info.named_channels:
            yield rows_by_id(cells, info.channel_ids)
        for names in info.aliases:
            yield rows_by_id(in_parts(cells), in_parts(names))


def _by_own_id(info: RecordingInfo, ids: Sequence[str], what: str) -> list[int]:
    found = rows_by_id(ids, info.channel_ids)
    for channel, rows in zip(info.channel_ids, found, strict=True):
        if len(rows) != 1:
            raise Fault(
                f"channel {channel} matches {len(rows) or 'none'} of the ids in {what} "
                f"({abridge(ids)}); correct them or choose with recordings.channels"
            )
    own, numbers = (
        set(_numbers(names) or ()) for names in (info.channel_ids + info.unused_ids, ids)
    )
    if own and any(numbers == {number + shift for number in own} for shift in (-1, 1)):
        raise Fault(
            f"its channels are numbered from {min(own)} and the rows of {what} from "
            f"{min(numbers)}; number the rows as the channels are"
        )
    return [rows[0] for rows in found]


def _check_count(info: RecordingInfo, n_rows: int, what: str) -> None:
    if n_rows != info.n_channels:
        raise Fault(
            f"it has {info.n_channels} {'selected ' * info.selected}channels but {what} has "
            f"{n_rows} sensors; choose channels with recordings.channels, and give each one row"
        )


def _check_traces_in_order(info: RecordingInfo, what: str) -> None:
    if info.traces_reordered:
        raise Fault(
            f"its traces are not in the order of their ids, so rows of {what} given by order are "
            "ambiguous; list the ids in recordings.channels, or use a CSV with ids"
        )


def _in_order(info: RecordingInfo, n_rows: int, what: str) -> list[int]:
    _check_traces_in_order(info, what)
    _check_count(info, n_rows, what)
    if info.positions_reordered:
        raise Fault(
            f"the rows of {what} could follow the channels or the rows of array.positions, whose "
            "order differs; give it the same sensor column"
        )
    return list(range(n_rows))


def _by_number(info: RecordingInfo, ids: Sequence[str], what: str) -> list[int]:
    """Rows may be numbered as the file's channels from 0 or from 1, or count the selected ones."""
    row_of = {int(name): row for row, name in enumerate(ids)}
    if len(row_of) < len(ids):
        raise Fault(f"two rows of {what} have the same number")
    n_in_file = info.n_channels + len(info.unused_ids)

    def rows_of(numbers: Sequence[int] | None, shift: int = 0) -> list[int] | None:
        is_complete = numbers and all(number + shift in row_of for number in numbers)
        return [row_of[number + shift] for number in numbers or ()] if is_complete else None

    from_0 = rows_of(info.channel_numbers)
    from_1 = None if 0 in row_of else rows_of(info.channel_numbers, 1)
    in_order = [row_of[number] for number in sorted(row_of)]
    if info.selected and not info.named_channels:
        if info.unused_ids and sorted(row_of) == list(range(1, n_in_file + 1)) and from_1:
            return from_1
        if from_0 and from_1:
            raise Fault(
                f"the rows of {what} ({abridge(ids)}) could be numbered from 0, as "
                "recordings.channels is, or from 1; keep only the rows of the chosen channels, "
                f"or give a row for each of the file's {n_in_file}"
            )
        if from_0:
            return from_0
    _check_count(info, len(ids), what)
    by_name = rows_of(_endings(info.channel_ids)) if info.named_channels else None
    if by_name is None:
        _check_traces_in_order(info, what)
    if any(rows not in (None, in_order) for rows in ([by_name] if by_name else [from_0, from_1])):
        remedy = "write their ids" if info.named_channels else "give each its channel, from 0"
        raise Fault(
            f"the rows of {what} ({abridge(ids)}) could count the channels in the order in which "
            f"they are used ({abridge(info.channel_ids)}) or be their own numbers; {remedy}"
        )
    return in_order


def _other_numberings(
    info: RecordingInfo, ids: Sequence[str] | None, other_columns: OtherColumns, what: str
) -> Iterator[tuple[str, dict[int, int]]]:
    """The rows that a column of unknown meaning would give, where it holds channel numbers."""
    own = sorted(_numbers([*info.channel_ids, *info.unused_ids]) or ())
    for heading, cells in other_columns:
        numbers = _numbers(cells)
        if numbers is None or (ids and numbers == sorted(numbers)):
            continue  # Text, or a running number beside the ids
        if sorted(numbers) in (own, *(list(range(n, n + len(cells))) for n in (0, 1))):
            is_own = info.named_channels and own
            rows = None
            with suppress(Fault):  # Then it is no other reading.
                rows = (_by_own_id if is_own else _by_number)(info, cells, what)
            yield heading, dict(enumerate(rows or ()))
