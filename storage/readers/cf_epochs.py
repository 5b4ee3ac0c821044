"""The reference time in CF units such as "seconds since 1992-10-8 15:15:42.5 -6:00".

It has the grammar of UDUNITS, which general date parsers misread without a word: fields need no
leading zeros, and a zone needs no sign.
"""

import re
from datetime import datetime, timedelta
from typing import NamedTuple

from doaflow.storage.files.times import SECOND

_REFERENCE = re.compile(
    r"""
    (?: (?P<year>\d{1,4}) - (?P<month>\d\d?) (?: - (?P<day>\d\d?) )? | (?P<date>\d{4}|\d{8}) )
    (?: (?:T|\s+)
        (?: (?P<hour>\d\d?) (?: : (?P<minute>\d\d?) (?: : (?P<second>\d\d?) )? )?
          | (?P<clock>\d{4}|\d{6}) )
        (?: \. (?P<fraction>\d*) )?
    )?
    (?P<zone>
        \s* (?:Z|UTC|GMT)?
        (?: (?: \s*(?P<sign>[+-]) | \s+ ) (?P<hours>\d\d??) (?: :? (?P<minutes>\d\d) )? )?
    )
    """,
    re.VERBOSE | re.IGNORECASE | re.ASCII,
)
# Before this day the standard calendar is the Julian.
_FIRST_DAYS = {
    "standard": datetime(1582, 10, 15),
    "gregorian": datetime(1582, 10, 15),
    "proleptic_gregorian": datetime.min,
}


class Epoch(NamedTuple):
    nanoseconds: int  # since 1970, in UTC
    states_zone: bool


def read_epoch(reference: str, calendar: str) -> Epoch | None:
    """None for what is no Gregorian date, or could be read in two ways."""
    match = _REFERENCE.fullmatch(reference.strip().replace("/", "-"))
    if not match or calendar.lower() not in _FIRST_DAYS:
        return None
    part = match.groupdict("")
    if date := part["date"]:
        part |= {"year": date[:4], "month": date[4:6], "day": date[6:]}
    if clock := part["clock"]:
        part |= {"hour": clock[:2], "minute": clock[2:4], "second": clock[4:]}
    offset = timedelta(hours=int(part["hours"] or 0), minutes=int(part["minutes"] or 0))
    # After a bare date, UDUNITS takes an offset for the time of day and cftime for a zone.
    if (offset and not part["hour"]) or (part["fraction"].strip("0") and not part["second"]):
        return None
    try:
        year, month, day = (int(part[name] or 1) for name in ("year", "month", "day"))
        hour, minute, second = (int(part[name] or 0) for name in ("hour", "minute", "second"))
        moment = datetime(year, month, day, hour, minute, second)
    except ValueError:
        return None
    if moment < _FIRST_DAYS[calendar.lower()] or offset > timedelta(hours=14):
        return None
    elapsed = moment - datetime(1970, 1, 1) + (offset if part["sign"] == "-" else -offset)
    fraction = int(part["fraction"][:9].ljust(9, "0"))
    return Epoch(elapsed // timedelta(seconds=1) * SECOND + fraction, bool(part["zone"].strip()))
