"""Match what a trial file or a table calls a sensor with the channels of a recording."""

from collections.abc import Sequence
from fnmatch import fnmatchcase

from doaflow.storage.faults import Fault
from doaflow.storage.listing import fold

ID_HEADINGS = ("sensor", "sensorid", "name", "station", "channel", "element", "antenna", "mic")


def same_sensor(name: str, channel_id: str) -> bool:
    """Whether `name` is the id, a glob for it, or dotted parts of it such as a station code."""
    name, channel_id = fold(name), fold(channel_id)
    if name.isdecimal() and channel_id.isdecimal():
        return name.lstrip("0") == channel_id.lstrip("0")
    if name == channel_id or fnmatchcase(channel_id, name):
        return True
    parts = iter(channel_id.split("."))
    wanted = [part for part in name.split(".") if part]
    return bool(wanted) and all(any(fnmatchcase(p, w) for p in parts) for w in wanted)


def pick_channels(
    wanted: Sequence[int | str], ids: Sequence[str], numbers: Sequence[int]
) -> list[list[int]]:
    """For each number or id pattern, the places in `ids` that it stands for."""
    return [
        [
            place
            for place, (channel_id, number) in enumerate(zip(ids, numbers, strict=True))
            if (entry == number if isinstance(entry, int) else same_sensor(entry, channel_id))
        ]
        for entry in wanted
    ]


def rows_by_id(row_ids: Sequence[str], channel_ids: Sequence[str]) -> list[list[int]]:
    """For each channel, the rows that name it; an exact id hides looser matches."""
    exact: dict[str, list[int]] = {}
    for row, name in enumerate(row_ids):
        exact.setdefault(fold(name), []).append(row)
    return [
        exact.get(fold(channel_id))
        or [row for row, name in enumerate(row_ids) if same_sensor(name, channel_id)]
        for channel_id in channel_ids
    ]


def rows_for_channels(
    row_ids: Sequence[str] | None,
    n_rows: int,
    channel_ids: Sequence[str],
    *,
    named: bool,
    selected: bool,
    what: str,
) -> list[int]:
    """The table row of each channel: by id where ids can be compared, else by order.

    Channels that are not `named` have their numbers as ids. If they were also not `selected`
    by the user, the table must have exactly one row for each.
    """
    is_numbered = row_ids is not None and all(name.isdecimal() for name in row_ids)
    numbered_channels = all(name.isdecimal() for name in channel_ids)
    if row_ids is not None and (numbered_channels if is_numbered else named):
        rows = rows_by_id(row_ids, channel_ids)
        if all(len(found) == 1 for found in rows):
            if named or selected or n_rows == len(channel_ids):
                return [found[0] for found in rows]
        elif named:
            channel, found = next(p for p in zip(channel_ids, rows, strict=True) if len(p[1]) != 1)
            raise Fault(
                f"channel {channel} matches {len(found) or 'none'} of the ids in {what} "
                f"({abridge(row_ids)}); correct them or choose with recordings.channels"
            )
    if n_rows != len(channel_ids):
        raise Fault(
            f"it has {len(channel_ids)} {'selected ' * selected}channels but {what} has "
            f"{n_rows} sensors; choose channels with recordings.channels"
        )
    if row_ids is not None and is_numbered:
        return sorted(range(n_rows), key=lambda row: row_ids[row].zfill(30))
    return list(range(n_rows))


def abridge(names: Sequence[object], most: int = 8) -> str:
    return ", ".join(map(str, names[:most])) + (", …" if len(names) > most else "")
