"""Tell a navigation log's format by its content, and read it."""

import re
from dataclasses import replace

import numpy as np

from doaflow.storage.files.errors import Fault
from doaflow.storage.files.text import decode_text
from doaflow.storage.navigation.gpx import read_gpx
from doaflow.storage.navigation.log import PLACES, Logbook
from doaflow.storage.navigation.nmea import read_nmea
from doaflow.storage.navigation.tables import read_navigation_table

_ANY_SENTENCE = re.compile(rb"\$[A-Z]{5},[^\r\n$]*(\*[0-9A-Fa-f]{2}|,[^\r\n$]*[\r\n])")
_FAR = 0.1  # degrees from 0° N, 0° E, beyond which a platform was not really there


def read_navigation(data: bytes, timezone: str | None = None) -> Logbook:
    # Receivers mix binary messages in with their sentences, so this comes before decoding.
    if _ANY_SENTENCE.search(data, 0, 100_000) and b"<gpx" not in data[:1000]:
        book = read_nmea(data)
    elif (text := decode_text(data).content.lstrip()).startswith("<"):
        book = read_gpx(text)
    elif text.startswith("$"):
        book = read_nmea(text.encode())
    else:
        book = read_navigation_table(data, timezone)
    series = {name: each for name, each in _off_null_island(book).series.items() if len(each)}
    if all(len(series.get(name, ())) < 2 for name in ("heading", "course", "x", "latitude")):
        raise Fault("it has no two times with a place or a heading")
    return replace(book, series=series)


def _off_null_island(book: Logbook) -> Logbook:
    """Receivers without a fix write zeros."""
    if book.place_names != PLACES[1]:
        return book
    east, north = (book.series[name] for name in PLACES[1])
    if not np.array_equal(east.seconds, north.seconds):
        raise Fault("some of its fixes have only one of latitude and longitude")
    away = np.hypot(east.values, north.values)
    if away.all() or (away.any() and away[away > 0].min() < _FAR):
        return book
    kept = {
        n: book.series[n].changed(np.where(away, book.series[n].values, np.nan)) for n in PLACES[1]
    }
    return replace(book, series=book.series | kept)
