"""Channel coordinates from FDSN StationXML."""

import contextlib
from xml.etree import ElementTree

from doaflow.storage.faults import Fault
from doaflow.storage.geometry import Geometry, Point, check_on_earth
from doaflow.storage.text import decode_text
from doaflow.storage.times import parse_time


def is_xml(data: bytes) -> bool:
    return decode_text(data[:256], partial=True).content.lstrip().startswith("<")


def read_stationxml(data: bytes) -> Geometry:
    text = decode_text(data).content.lstrip()
    if "<!DOCTYPE" in text:
        raise Fault("StationXML has no DOCTYPE, and its entities are not expanded")
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise Fault(f"damaged XML ({error})") from error
    ids, points, epochs = [], [], []
    for network in root.iterfind("{*}Network"):
        for station in network.iterfind("{*}Station"):
            for node in station.findall("{*}Channel") or [station]:
                codes = [network.get("code", ""), station.get("code", "")]
                if node is not station:
                    codes += [node.get("locationCode", ""), node.get("code", "")]
                ids.append(".".join(code.strip() for code in codes))
                points.append(_point(node, ids[-1]))
                epochs.append((_limit(node.get("startDate")), _limit(node.get("endDate"))))
    if not ids:
        raise Fault("no stations: it is not FDSN StationXML")
    check_on_earth(points)
    return Geometry(points=tuple(points), ids=tuple(ids), geographic=True, epochs=tuple(epochs))


def _point(node: ElementTree.Element, name: str) -> Point:
    # A channel's Elevation is the sensor's own, so its Depth is not subtracted again.
    with contextlib.suppress(ValueError):
        return (
            float(node.findtext("{*}Latitude", "")),
            float(node.findtext("{*}Longitude", "")),
            float(node.findtext("{*}Elevation", "0")),
        )
    raise Fault(f"{name} has no readable latitude, longitude and elevation")


def _limit(text: str | None) -> int | None:
    # Data centres write "still open" as a year such as 2599.
    if not text or not "1700" < text.strip()[:4] < "2200":
        return None
    return parse_time(text)
