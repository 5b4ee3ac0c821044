"""Positions in the forms of other tools: FDSN StationXML and station text, and Acoular's XML.

They are parsed here because ObsPy and Acoular would be large installations for a few fields.
"""

import math
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple
from xml.etree import ElementTree

from doaflow.storage.files.errors import Fault, blaming
from doaflow.storage.files.tables import (
    Table,
    find_header,
    is_missing,
    is_number,
    plain_number,
    read_table,
)
from doaflow.storage.files.text import decode_text
from doaflow.storage.files.times import parse_time
from doaflow.storage.files.units import DEGREES, METRES
from doaflow.storage.trial.positions import (
    Geometry,
    Instrument,
    Point,
    check_on_earth,
    read_geometry_table,
)

_TEXT_HEADER = re.compile(r"#? *network *\| *station *\|.*latitude *\| *longitude", re.IGNORECASE)
_TEXT_COLUMNS: dict[str, tuple[str, ...]] = dict.fromkeys(
    (
        *("station", "location", "channel", "latitude", "longitude", "elevation"),
        *("azimuth", "dip", "scale", "scaleunits", "starttime", "endtime"),
    ),
    (),
) | {"network": ("#network",)}


class _Station(NamedTuple):
    name: str
    point: Point
    epoch: tuple[int | None, int | None]
    instrument: Instrument


def read_positions(data: bytes) -> Geometry:
    """From any of these forms, or from a table."""
    text = decode_text(data).content.lstrip()
    if not text.startswith("<"):
        table = _station_table(data, text)
        return _on_earth(_text_stations(table)) if table else read_geometry_table(data)
    if "<!DOCTYPE" in text:
        raise Fault("XML with a DOCTYPE is unsupported, since its entities are not expanded")
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise Fault(f"damaged XML ({error})") from error
    if root.find("{*}Network") is not None:
        return _on_earth(_xml_stations(root))
    if microphones := root.findall(".//{*}pos"):
        # Acoular takes them in the order of the file, whatever their names.
        points = [
            _point(f"microphone {number}", node.get("x"), node.get("y"), node.get("z"))
            for number, node in enumerate(microphones, 1)
        ]
        return Geometry(points=tuple(points))
    raise Fault("unsupported XML: it is neither FDSN StationXML nor Acoular's list of microphones")


def _on_earth(stations: Iterable[_Station]) -> Geometry:
    rows = list(stations)
    if not rows:
        raise Fault("it lists no stations")
    ids, points, epochs, instruments = zip(*rows, strict=True)
    check_on_earth(points)
    is_described = any(instrument != Instrument() for instrument in instruments)
    return Geometry(
        points=points,
        ids=ids,
        geographic=True,
        epochs=epochs,
        instruments=instruments if is_described else (),
    )


def _xml_stations(root: ElementTree.Element) -> Iterator[_Station]:
    for network in root.iterfind("{*}Network"):
        for station in network.iterfind("{*}Station"):
            for node in station.findall("{*}Channel") or [station]:
                codes = [network.get("code", ""), station.get("code", "")]
                if node is not station:
                    codes += [node.get("locationCode", ""), node.get("code", "")]
                name = _id(codes)
                # A channel's Elevation is the sensor's own, so its Depth is not subtracted again.
                place = [
                    node.findtext(f"{{*}}{tag}") for tag in ("Latitude", "Longitude", "Elevation")
                ]
                epoch = _limit(node.get("startDate")), _limit(node.get("endDate"))
                yield _Station(name, _point(name, *place), epoch, _xml_instrument(node))


def _xml_instrument(node: ElementTree.Element) -> Instrument:
    overall = "{*}Response/{*}InstrumentSensitivity/"
    # Sensors of one make differ a little, so only the size of each pole is compared, roughly.
    poles = (
        math.hypot(*(_number(pole.findtext(f"{{*}}{part}")) or 0 for part in ("Real", "Imaginary")))
        for pole in node.iterfind("{*}Response/{*}Stage/{*}PolesZeros/{*}Pole")
    )
    return Instrument(
        _number(node.findtext("{*}Azimuth")),
        _number(node.findtext("{*}Dip")),
        _number(node.findtext(overall + "{*}Value")),
        node.findtext(overall + "{*}InputUnits/{*}Name", "").strip().lower(),
        tuple(sorted(poles)),
    )


def _station_table(data: bytes, text: str) -> Table | None:
    """Station text as a service gives it or, if it lists channels, as a spreadsheet saves it."""
    needed = {"network", "station", "latitude", "longitude"}
    needed |= set() if _TEXT_HEADER.match(text) else {"channel"}
    if find_header(text, _TEXT_COLUMNS, needed.issubset) is None:
        return None
    return read_table(data, _TEXT_COLUMNS, needed.issubset, ", ".join(sorted(needed)))


def _text_stations(table: Table) -> Iterator[_Station]:
    rows = [
        {name: cells[index] for name, index in table.columns.items()} for _, cells in table.rows
    ]
    codes = ["network", "station", "location", "channel"]
    if "channel" not in table:
        # A bare station code also fits recordings that leave the network out.
        pairs = {(row["network"], row["station"]) for row in rows}
        codes = codes[len({station for _, station in pairs}) == len(pairs) : 2]
    units = {"latitude": DEGREES, "longitude": DEGREES, "elevation": METRES}
    places = [
        table.numbers(name, units[name]) if name in table else [0.0] * len(rows) for name in units
    ]
    for (line, _), row, *point in zip(table.rows, rows, *places, strict=True):
        with blaming(f"line {line}", Fault):
            epoch = _limit(row.get("starttime")), _limit(row.get("endtime"))
            azimuth, dip, scale = (_number(row.get(key)) for key in ("azimuth", "dip", "scale"))
        instrument = Instrument(azimuth, dip, scale, row.get("scaleunits", "").lower())
        yield _Station(_id(row.get(code, "") for code in codes), tuple(point), epoch, instrument)


def _id(codes: Iterable[str]) -> str:
    # Services write an empty location code as two dashes.
    return ".".join("" if code.strip() == "--" else code.strip() for code in codes)


def _number(text: str | None) -> float | None:
    if text is None or is_missing(text.strip()) or text.strip().upper() == "INF":
        return None
    plain = plain_number(text.strip())
    if not is_number(plain) or abs(value := float(plain.replace(",", "."))) > 1e100:
        raise Fault(f"{text.strip()!r:.40} is not a plain number")
    return value


def _point(name: str, first: str | None, second: str | None, height: str | None) -> Point:
    with blaming(name, Fault):
        a, b, c = _number(first), _number(second), _number(height or "0")
    if a is None or b is None or c is None:
        raise Fault(f"{name} has no position")
    return a, b, c


def _limit(text: str | None) -> int | None:
    # Data centres write "still open" as a year such as 2599.
    year = re.match(r"\s*(\d{4})", text or "")
    if text is None or is_missing(text.strip()) or (year and not "1700" < year[1] < "2200"):
        return None
    return parse_time(text)
