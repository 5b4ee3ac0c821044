"""Which array each result came from, where it stood, and how fast its waves travel."""

from typing import Any

from doaflow.storage.archive.commits import Archive
from doaflow.storage.archive.journal import digest
from doaflow.storage.archive.records import Result
from doaflow.storage.archive.store import Store

Site = dict[str, Any]
PLACES = ("array_x", "array_y", "array_latitude", "array_longitude")


class Sites:
    """One store is opened for each analysis and layout, however many results have it."""

    def __init__(self, archive: Archive) -> None:
        self._archive = archive
        self._stored: dict[tuple[str, str], tuple[Site, Site]] = {}

    def of(self, result: Result) -> Site:
        """`array_key`, and whichever are known of `wave_speed`, `array_x`, `array_latitude` etc."""
        first = result.results[0]
        key = result.analysis, first.summary.layout
        if key not in self._stored:
            store = self._archive.store(first)
            self._stored[key] = _described(store), _implied_location(store)
        described, implied = self._stored[key]
        return described | {f"array_{name}": v for name, v in (result.location or implied).items()}


def _described(store: Store) -> Site:
    searched = [name for name in ("elevation", "speed") if name in store.arrays]
    site: Site = {"array_key": digest(store.read_array("positions").tolist(), searched)[:12]}
    # A store of narrowband results has a speed only among its settings.
    settings = store.attrs.get("provenance", {}).get("settings", {})
    speed = store.attrs.get("speed", settings.get("reduce", {}).get("speed"))
    return site | ({"wave_speed": speed} if isinstance(speed, int | float) else {})


def _implied_location(store: Store) -> Site:
    provenance = store.attrs.get("provenance", {})
    info = provenance.get("info", {})
    given = provenance.get("settings", {}).get("ingest", {}).get("positions") or {}
    centre = info.get("centre")
    if centre is None and given.get("geographic"):
        centre = _centre_from_settings(given, info)
    return dict(zip(("latitude", "longitude"), centre, strict=True)) if centre else {}


def _centre_from_settings(given: Site, info: Site) -> tuple[float, float] | None:
    """For stores that have no `centre`. The table may hold the stations of other arrays too."""
    from doaflow.storage.files.sensor_ids import rows_by_id
    from doaflow.storage.trial.positions import Geometry, centre_of

    geometry = Geometry.model_validate(given).at(info["start_ns"])
    rows = list(range(len(geometry.points)))
    if len(rows) != len(info["channel_ids"]):
        matches = rows_by_id(geometry.ids or (), info["channel_ids"])
        rows = [row for found in matches for row in found] if all(matches) else []
    return centre_of([geometry.points[row] for row in rows]) if rows else None
