"""NMEA 0183 logs. pynmeagps parses the sentences, and they are put on one time axis here."""

import re
from collections import defaultdict
from collections.abc import Iterator
from datetime import date, time
from typing import Any

import numpy as np

from doaflow.storage.files.errors import Fault
from doaflow.storage.files.times import SECOND
from doaflow.storage.files.units import METRES_A_SECOND
from doaflow.storage.navigation.log import Logbook
from doaflow.storage.navigation.series import HOLE_INTERVALS, Series

SENTENCE = re.compile(
    rb"\$(?:[A-OQ-Z][A-Z](?:RMC|GGA|GLL|ZDA|VTG|HDT|THS|HDG|HDM|XDR)|PASHR),[^\r\n$*]*(?:\*\w\w)?"
)
_DAY = 86_400
_EPOCH = date(1970, 1, 1).toordinal()
# GGA's qualities and the mode indicators that are no measured fix: none, reckoned and entered.
_NO_FIX = ("", 0, 6, 7)
_NO_MODE = ("N", "V", "E", "M")


def read_nmea(data: bytes) -> Logbook:
    """A sentence without a time belongs to the latest one, or is spread evenly up to the next."""
    from pynmeagps import NMEAParseError, NMEAReader, NMEATypeError  # only such logs pay for it

    clocks: list[float] = []
    days: dict[int, int] = {}
    # For each quantity and kind of sentence: the epoch, whether it states it, and the value.
    rows: dict[tuple[str, str], list[tuple[int, bool, float]]] = defaultdict(list)
    sentences, n_damaged = SENTENCE.findall(data), 0
    for sentence in sentences:
        try:
            message = NMEAReader.parse(sentence)
        except (NMEAParseError, NMEATypeError):
            message = None
        if message is None:
            n_damaged += 1
            continue
        fields = defaultdict(str, vars(message))
        moment = fields["time"] or fields["utctime"]
        if is_timed := isinstance(moment, time):
            clock = (
                3600 * moment.hour + 60 * moment.minute + moment.second + moment.microsecond / 1e6
            )
            if clock not in clocks[-1:]:
                clocks.append(clock)
            if day := _day_in(fields):
                days[len(clocks) - 1] = day.toordinal() - _EPOCH
        if clocks:
            for name, value in _values(message.msgID, fields):
                rows[name, message.msgID].append((len(clocks) - 1, is_timed, value))
    if not days:
        damaged = f"; {n_damaged:,} of its {len(sentences):,} are damaged" * bool(n_damaged)
        raise Fault(f"no sentence gives the date: it needs RMC or ZDA{damaged}")
    first_day = min(days.values())
    epochs = _epochs(np.array(clocks), {row: day - first_day for row, day in days.items()})
    timed: dict[str, list[np.ndarray]] = defaultdict(list)
    for (name, _), each in rows.items():
        timed[name].append(_spread(epochs, *np.array(each).T))
    series = {name: Series.of(*np.hstack(parts)) for name, parts in timed.items()}
    if (compass := series.pop("compass", None)) and not len(series.get("heading", ())):
        series |= {"heading": compass, "magnetic": compass.changed(np.ones(len(compass)))}
    elif "heading" in series:
        series["magnetic"] = series["heading"].changed(np.zeros(len(series["heading"])))
    notes = []
    if n_damaged:
        notes += [f"{n_damaged:,} of the navigation log's {len(sentences):,} sentences are damaged"]
    if "latitude" in series and (n_lost := len(series["latitude"].dropouts)):
        notes += [f"the navigation log has holes: no fix at {n_lost:,} of its times"]
    return Logbook(first_day * _DAY * SECOND, series, tuple(notes))


def _day_in(fields: dict[str, Any]) -> date | None:
    """Not that of a receiver without a fix, whose clock may not have been set."""
    if isinstance(fields["date"], date) and fields["status"] == "A":
        return fields["date"]
    try:
        return date(fields["year"], fields["month"], fields["day"])
    except (TypeError, ValueError):
        return None


def _values(kind: str, fields: dict[str, Any]) -> Iterator[tuple[str, float]]:
    def number(name: str, is_valid: bool = True) -> float:
        return fields[name] if is_valid and isinstance(fields[name], int | float) else np.nan

    def eastward(name: str, side: str) -> float:
        return number(name) * (-1 if fields[side] == "W" else 1)

    has_fix = fields["status"] != "V" and fields["posMode"] not in _NO_MODE
    knot = METRES_A_SECOND["kn"]
    if kind in ("RMC", "GGA", "GLL"):
        has_fix &= kind != "GGA" or fields["quality"] not in _NO_FIX
        yield from (("latitude", number("lat", has_fix)), ("longitude", number("lon", has_fix)))
    if kind == "RMC":
        yield from (("course", number("cog", has_fix)), ("speed", knot * number("spd", has_fix)))
        yield "variation", eastward("mv", "mvEW")
    elif kind == "VTG":
        yield from (("course", number("cogt", has_fix)), ("speed", knot * number("sogn", has_fix)))
    elif kind == "HDT":
        yield "heading", number("headingT")
    elif kind == "THS":
        yield "heading", number("headt", fields["mi"] != "V")
    elif kind in ("HDG", "HDM"):
        yield "compass", number("headingM") + np.nan_to_num(eastward("deviation", "deviationEW"))
        yield "variation", eastward("variation", "variationEW")
    elif kind == "ASHR":
        yield from (("heading", number("trueHdg")), *((n, number(n)) for n in ("pitch", "roll")))
    elif kind == "XDR":
        for key in [key for key in fields if key.startswith("tdrid_")]:
            name = {"PITCH": "pitch", "PTCH": "pitch", "ROLL": "roll"}.get(str(fields[key]).upper())
            if name:
                yield name, number(key.replace("tdrid", "data"))


def _epochs(clocks: np.ndarray, days: dict[int, int]) -> np.ndarray:
    """Each time of day, on the day that puts it nearest to the latest that has a date."""
    dated = np.array(sorted(days))
    latest = dated[(dated.searchsorted(np.arange(len(clocks)), "right") - 1).clip(0)]
    day = np.array([days[row] for row in latest.tolist()])
    running = np.unwrap(clocks, period=_DAY)
    return _DAY * day + clocks[latest] + running - running[latest]


def _spread(
    epochs: np.ndarray, epoch: np.ndarray, is_timed: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """(2, row): seconds and values."""
    epoch = epoch.astype(int)
    intervals = np.diff(epochs, append=np.inf)
    usual = np.median(intervals[:-1]) if len(epochs) > 1 else 0.0
    intervals[(intervals <= 0) | (intervals > HOLE_INTERVALS * usual)] = usual
    rank = np.arange(len(epoch)) - epoch.searchsorted(epoch)
    share = (1 - is_timed) * rank / np.bincount(epoch)[epoch]
    return np.array([np.round(epochs[epoch] + share * intervals[epoch], 6), values])
