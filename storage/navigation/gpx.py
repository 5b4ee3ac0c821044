"""GPX tracks, which gpxpy parses."""

import re

import numpy as np

from doaflow.storage.files.errors import Fault
from doaflow.storage.files.times import SECOND, to_nanoseconds
from doaflow.storage.navigation.log import Logbook
from doaflow.storage.navigation.series import Series

# It names an encoding that the text no longer has.
_DECLARATION = re.compile(r"\A<\?xml[^>]*>")


def read_gpx(text: str) -> Logbook:
    """A new segment means that the fix was lost. GPX's times are UTC."""
    import gpxpy  # only such logs pay for it

    if "<!DOCTYPE" in text:
        raise Fault("XML with a DOCTYPE is unsupported, since its entities are not expanded")
    try:
        document = gpxpy.parse(_DECLARATION.sub("", text))
    except (gpxpy.gpx.GPXException, ValueError) as error:
        raise Fault(f"not valid GPX: {error}") from error
    times, rows, is_last, n_untimed = [], [], [], 0
    for segment in (segment for track in document.tracks for segment in track.segments):
        points = [(to_nanoseconds(p.time), p) for p in segment.points if p.time is not None]
        n_untimed += len(segment.points) - len(points)
        for number, (moment, point) in enumerate(points, 1):
            values = [point.latitude, point.longitude, point.course, point.speed]
            rows.append([None] * 4 if point.type_of_gpx_fix == "none" else values)
            times.append(moment)
            is_last.append(number == len(points))
    if not rows:
        raise Fault("it has no track points with a time")
    origin, table = min(times), np.array(rows, float)
    if (abs(table[:, :2]) > [90, 360]).any():
        raise Fault("a track point is not on Earth")
    seconds = (np.array(times) - origin) / SECOND
    ends = (seconds[:-1] + seconds[1:])[is_last[:-1]] / 2
    series = {
        name: Series.of(np.r_[seconds, ends], np.r_[values, np.nan * ends])
        for name, values in zip(("latitude", "longitude", "course", "speed"), table.T, strict=True)
    }
    notes = [f"{n_untimed:,} points of the navigation log have no time"] * bool(n_untimed)
    return Logbook(origin, series, tuple(notes))
