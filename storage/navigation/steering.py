"""From what a log holds to the array's true heading: courses, compasses and delays."""

import numpy as np

from doaflow.estimators.fixes.surfaces import Ellipsoid, Plane
from doaflow.storage.files.errors import Fault
from doaflow.storage.files.times import SECOND
from doaflow.storage.navigation.log import PLACES, Logbook, NavigationLog
from doaflow.storage.navigation.series import QUANTITIES, Series

# Below this speed in m/s, about a knot, a receiver's course is noise.
SLOWEST = 0.5
_BASELINE_SECONDS = 1.0  # to either side, between the places that give a course


def steered(
    navigation: Logbook | None,
    heading: Logbook | float | None,
    delay: float,
    declination: float | None,
) -> NavigationLog:
    """One log from both keys of the trial file. `heading` goes before the navigation log's own."""
    books = [book for book in (navigation, heading) if isinstance(book, Logbook)]
    if len({book.origin_ns is None for book in books}) > 1:
        raise Fault("array.heading and array.navigation must both be in UTC, or neither")
    notes = [note for book in books for note in book.notes]
    series = {n: books[0].series[n] for n in QUANTITIES if n in books[0].series and n != "heading"}
    if navigation and heading is not None and "heading" in navigation.series:
        notes.append("array.heading takes the place of the headings in array.navigation")
    if isinstance(heading, float):
        rows = max(books[0].series.values(), key=len)
        true = rows.changed(np.full(len(rows), (heading + (declination or 0.0)) % 360))
    elif "heading" in books[-1].series:
        true = _true_heading(books[-1], declination, notes)
        if len(books) > 1:
            later = ((books[1].origin_ns or 0) - (books[0].origin_ns or 0)) / SECOND
            true = true.changed(true.values, later)
    else:
        true = _course(books[0])
        notes.append(
            "the navigation log has no heading, so its course is taken for one: that is wrong "
            "in reverse or adrift, and there is none at rest"
        )
        if declination is not None:
            notes.append("array.declination is not applied, since a course is from true north")
    if len(true) < 2:
        raise Fault(
            "a log needs a heading, or a course under way, at two times or more; "
            "give a fixed one as a number in array.heading"
        )
    series = {"heading": true} | {name: each for name, each in series.items() if len(each) > 1}
    if delay:
        series = {name: each.changed(each.values, delay) for name, each in series.items()}
    return NavigationLog(books[0].origin_ns, series, tuple(notes))


def _true_heading(book: Logbook, declination: float | None, notes: list[str]) -> Series:
    """Headings that do not say which north they are from are magnetic if a declination is given."""
    heading, stated, variation = map(book.series.get, ("heading", "magnetic", "variation"))
    assert heading is not None
    is_magnetic = np.full(len(heading), declination is not None)
    if stated:
        is_magnetic = np.interp(heading.seconds, stated.seconds, stated.values) > 0.5
    if not is_magnetic.any():
        if declination is not None:
            notes.append("array.declination is not applied, since the log's headings are true")
        elif variation and variation.values.any() and not stated:
            notes.append(
                "the log's variation is not applied, since it does not say that its headings are "
                "magnetic; if they are, give array.declination"
            )
        return heading
    if declination is not None:
        return heading.changed(heading.values + declination * is_magnetic)
    if variation:
        east = np.interp(heading.seconds, variation.seconds, variation.values)
        return heading.changed(heading.values + east * is_magnetic)
    notes.append(
        "the log's headings are magnetic, and so the bearings are too; "
        "give array.declination, in degrees east, to have them from true north"
    )
    return heading


def _course(book: Logbook) -> Series:
    """The logged one, or else that between the places; none where the platform hardly moves."""
    course, speed = book.series.get("course"), book.series.get("speed")
    if book.place_names and not (course and speed):
        from_places = _over_ground(book)
        course, speed = course or from_places[0], speed or from_places[1]
    assert course is not None
    if not speed:
        return course
    is_moving = np.interp(course.seconds, speed.seconds, speed.values) >= SLOWEST
    return course.changed(np.where(is_moving, course.values, np.nan))


def _over_ground(book: Logbook) -> tuple[Series, Series]:
    """The course and the speed, by central differences, and one-sided ones beside a hole."""
    rows = book.series[book.place_names[0]]
    reach = max(_BASELINE_SECONDS, rows.interval)
    times = rows.seconds + np.array([[-reach], [0], [reach]])
    places = np.stack([book.series[n].at(times, QUANTITIES[n]) for n in book.place_names], axis=-1)
    is_known = np.isfinite(places).all(axis=-1) & (times >= times[1, 0]) & (times <= times[1, -1])
    here = np.column_stack([book.series[name].values for name in book.place_names])
    before, after = (np.where(is_known[side, :, None], places[side], here) for side in (0, 2))
    surface = Ellipsoid() if book.place_names == PLACES[1] else Plane()
    out, onward, distance = surface.between(before, after)
    course = (out + ((onward - out + 180) % 360 - 180) / 2) % 360
    seconds = reach * np.maximum(is_known[[0, 2]].sum(axis=0), 1)
    return rows.changed(course), rows.changed(distance / seconds)
