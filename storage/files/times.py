"""Times as whole nanoseconds since 1970 in UTC, which loses nothing that a header holds."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from doaflow.storage.files.errors import Fault

SECOND = 10**9
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_ISO_TIME = re.compile(
    r"(\d{4})[-/.]?(\d\d)[-/.]?(\d\d)"
    r"(?:[T _]\s*(\d{1,2}):?(\d\d)(?::?(\d\d)(?:[.,](\d+))?)?)?"
    r"\s*(?:Z|UTC|GMT)?([+-]\d\d(?::?\d\d)?)?",
    re.IGNORECASE | re.ASCII,
)


def to_nanoseconds(moment: datetime) -> int:
    """A time without a zone is taken as UTC."""
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=UTC)
    return checked_time((moment - _EPOCH) // timedelta(microseconds=1) * 1000)


def checked_time(nanoseconds: int) -> int:
    if abs(nanoseconds) > 9 * 10**18:
        raise Fault("a time lies outside the years 1685 to 2255")
    return nanoseconds


def parse_time(text: str) -> int:
    """Only year-first dates are read, since 01/02/2024 is two different days."""
    match = _ISO_TIME.fullmatch(text.strip())
    if not match:
        raise Fault(f"{text!r} is not a time of the form 2024-01-31T12:00:00Z")
    year, month, day, hour, minute, second, fraction, zone = match.groups("")
    clock = f"{hour:0>2}:{minute:0>2}:{second:0>2}"
    try:
        moment = datetime.fromisoformat(f"{year}-{month}-{day}T{clock}{zone}")
    except ValueError as error:
        raise Fault(f"{text!r} is not a time: {error}") from error
    return to_nanoseconds(moment) + int(fraction[:9].ljust(9, "0"))


def states_zone(text: str) -> bool:
    """Whether a time ends in Z, UTC or an offset."""
    return (
        re.search(r"(Z|UTC|GMT|[T _:]\d[\d:.,]*\s*[+-][\d:]+)\s*$|(UTC|GMT)[+-]", text, re.I)
        is not None
    )


def parse_zone(name: str) -> tzinfo:
    """From an offset such as +02:00 or UTC-5, or a name such as Europe/Berlin."""
    offset = re.fullmatch(r"(?:UTC|GMT)? ?([+-])([01]?\d):?([0-5]\d)?", name, re.I | re.ASCII)
    if offset:
        size = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return timezone(size if offset[1] == "+" else -size)
    if name.upper() in ("UTC", "GMT", "Z"):
        return UTC
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError) as error:
        raise Fault(
            f"{name!r:.60} is not a time zone; write one such as Europe/Berlin, or +02:00"
        ) from error


def from_local(nanoseconds: int, zone: tzinfo) -> tuple[int, bool]:
    """The UTC of a clock's reading, and whether the zone has that reading exactly once."""
    reading = (_EPOCH + timedelta(seconds=nanoseconds // SECOND)).replace(tzinfo=zone)
    offset = reading.utcoffset() or timedelta()
    is_unique = offset == reading.replace(fold=1).utcoffset()
    return nanoseconds - round(offset.total_seconds()) * SECOND, is_unique


def format_time(nanoseconds: int) -> str:
    seconds, rest = divmod(nanoseconds, SECOND)
    fraction = f".{rest:09d}".rstrip("0") if rest else ""
    return f"{_EPOCH + timedelta(seconds=seconds):%Y-%m-%dT%H:%M:%S}{fraction}Z"
