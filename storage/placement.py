"""Give each channel of a recording its position."""

from doaflow.storage.faults import Fault
from doaflow.storage.geometry import Point, check_on_earth, to_local_metres
from doaflow.storage.recording_info import RecordingFiles, RecordingInfo
from doaflow.storage.sensor_ids import rows_for_channels
from doaflow.storage.timeline import Piece
from doaflow.storage.trial import Trial

REORDERED = "its traces are taken in the order of their ids, which is not the file's order"


def header_positions(pieces: list[Piece], n_channels: int) -> tuple[Point, ...]:
    located = {p.routes[0][1]: p.track.location for p in pieces if p.track.location is not None}
    if len(located) < n_channels:
        return ()
    points = [located[channel] for channel in range(n_channels)]
    check_on_earth(points)
    return tuple(map(tuple, to_local_metres(points).tolist()))


def check_sensor_files(
    files: RecordingFiles, info: RecordingInfo, n_sensors: int | None, join: bool
) -> None:
    """Say what to do when one-channel files were not grouped into the trial's array."""
    expected = n_sensors or info.n_channels
    is_by_order = not info.named_channels and len(files.members) == info.n_channels
    if is_by_order and 1 < info.n_channels != expected and not join:
        raise Fault(
            f"{info.n_channels} one-channel files lie together but array.positions has {expected} "
            "sensors; if they are several takes, mark the sensor's name by {sensor} in "
            "recordings.name_pattern"
        )
    if info.n_channels < 2:
        raise Fault(
            "it has one channel and no file of another sensor was found beside it; if there is "
            "one file per sensor, mark the sensor's name by {sensor} in recordings.name_pattern"
        )


def positions_of(info: RecordingInfo, trial: Trial) -> tuple[Point, ...]:
    points = info.positions
    if trial.array.positions is not None:
        geometry = trial.array.positions.at(info.start_ns)
        if REORDERED in info.notes and all(map(str.isdecimal, geometry.ids or ())):
            raise Fault(
                "its traces are not in the order of their ids, so positions given by order are "
                "ambiguous; list the ids in recordings.channels, or use a CSV with ids"
            )
        rows = rows_for_channels(
            geometry.ids,
            len(geometry.points),
            info.channel_ids,
            named=info.named_channels,
            selected=trial.recordings.channels is not None,
            what="array.positions",
        )
        points = tuple(geometry.points[row] for row in rows)
        if geometry.geographic:
            points = tuple(map(tuple, to_local_metres(points).tolist()))
    if not points:
        raise Fault("its headers hold no sensor positions; give array.positions")
    # Components of one seismometer share a place, but are not one wave field.
    first_at: dict[tuple[Point, str], str] = {}
    for channel_id, point in zip(info.channel_ids, points, strict=True):
        first = first_at.setdefault((point, channel_id.rpartition(".")[0]), channel_id)
        if first != channel_id and channel_id.count(".") == 3:
            raise Fault(
                f"channels {first} and {channel_id} are at the same position; "
                "keep one channel per sensor with recordings.channels"
            )
    return points
