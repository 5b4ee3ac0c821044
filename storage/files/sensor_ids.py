"""Match what a trial file or a table calls a sensor with the channels of a recording."""

from collections.abc import Sequence
from fnmatch import fnmatchcase

from doaflow.storage.files.listing import fold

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
    # A recording may give only the station, where the table has whole ids.
    stations: dict[str, list[int]] = {}
    for row, name in enumerate(map(fold, row_ids)):
        exact.setdefault(name, []).append(row)
        if "." in name and not (station := name.split(".")[1]).isdecimal():
            stations.setdefault(station, []).append(row)
    return [
        exact.get(fold(channel_id))
        or [row for row, name in enumerate(row_ids) if same_sensor(name, channel_id)]
        or stations.get(fold(channel_id), [])
        for channel_id in channel_ids
    ]


def abridge(names: Sequence[object], most: int = 8) -> str:
    return ", ".join(map(str, names[:most])) + (", …" if len(names) > most else "")
