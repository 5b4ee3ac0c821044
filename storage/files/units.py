"""Units as people and loggers spell them."""

import math
import re

from doaflow.storage.files.listing import fold

_SPELLINGS = {
    "": r"[-–—1]?|none|unitless",
    "m": r"met(er|re)s?",
    "mm": r"millimet(er|re)s?",
    "cm": r"centimet(er|re)s?",
    "km": r"kilomet(er|re)s?",
    "ft": r"foot|feet",
    "in": r"inch(es)?",
    "deg": r"(°|deg|degs|degrees?)([ _]?(n|north|e|east|t|true))?",
    "rad": r"radians?",
    "db": r"decibels?",
    "s": r"secs?|seconds?",
    "ms": r"msecs?|milliseconds?",
    "us": r"μs|[uμ]secs?|microseconds?",
    "ns": r"nsecs?|nanoseconds?",
    "min": r"mins|minutes?",
    "h": r"hrs?|hours?",
    "d": r"days?",
    "utc": r"gmt",
    "hz": r"hertz",
    "kn": r"kts?|knots?",
    "km/h": r"kmh|kph",
}
SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
# Days are left out: they count from an epoch that depends on the spreadsheet.
TIME_COLUMN_SECONDS = {unit: n for unit, n in SECONDS.items() if unit != "d"} | {"utc": 1.0}
METRES = {"m": 1.0, "mm": 1e-3, "cm": 1e-2, "km": 1e3, "ft": 0.3048, "in": 0.0254}
DEGREES = {"deg": 1.0, "rad": 180 / math.pi}
METRES_A_SECOND = {"m/s": 1.0, "km/h": 1 / 3.6, "mph": 0.44704, "kn": 1852 / 3600}
HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_OF_SAMPLES = re.compile(
    r"[nuμmhk]?(v|volts?|pa|pascals?|g|gal|bar|m/s(\^?2|²|/s)?)|counts?|lsb|fs|a\.?u\.?"
)


def plain_unit(text: str) -> str:
    """The short name of a unit, such as mm for "[Millimetres]"; empty for a pure number."""
    unit = fold(text).strip("()[] ")
    return next((name for name, forms in _SPELLINGS.items() if re.fullmatch(forms, unit)), unit)


def is_date_form(unit: str) -> bool:
    """Whether the unit of a column of dates says nothing, or only how they are written."""
    return re.fullmatch(r"s?|iso.*|.*(yy|hh).*", unit) is not None


def is_unit(text: str) -> bool:
    """Whether a cell is empty, in brackets, or a unit of length, angle, time or samples."""
    unit = plain_unit(text)
    return (
        unit in _SPELLINGS
        or text[0] + text[-1] in ("()", "[]")
        or bool(_OF_SAMPLES.fullmatch(unit))
    )
