"""The arrays about a view's own, and their fixes, laid out on a plan in metres."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from doaflow.dashboard.arrays import Location
from doaflow.dashboard.block import utc_text
from doaflow.dashboard.picture import View
from doaflow.storage.archive.joined_results import Blocks
from doaflow.storage.archive.sites import Sites
from doaflow.tasks.summary import count

MOST_BLOCKS, MOST_FIXES = 200_000, 600
# A speed for sizing the period about the view, where the arrays have none: that of sound in air.
_SLOWEST = 300.0


@dataclass
class Plan:
    """Geographic places are laid out by their bearings and distances from the view's array."""

    arrays: dict[str, Any]
    fixes: dict[str, Any] = field(default_factory=dict)
    note: str = ""
    notices: list[str] = field(default_factory=list)


def plan_of(view: View, start: float, end: float) -> Plan:
    """With the fixes that the view's array heard from `start` to `end`."""
    # Imported here, so that the first picture does not wait for the compiler.
    from doaflow.estimators.fixes.surfaces import Ellipsoid, Plane
    from doaflow.estimators.fixes.table import find_fixes
    from doaflow.storage.archive.dataset import selected

    own, timeline = view.array.location, view.timeline
    assert own
    surface, origin = Ellipsoid() if own.is_geographic else Plane(), np.array([own.point])

    def laid_out(points: np.ndarray) -> np.ndarray:
        bearing, _, distance = surface.between(origin, points.reshape(-1, 2))
        return Plane().along(np.array([own.on_plan]), bearing, distance).reshape(points.shape)

    sites, names = Sites(timeline.archive), {}
    for result in reversed(view.neighbours):
        location = Location.of(sites.of(result))
        if location and location.is_geographic == own.is_geographic:
            names[location] = result.recording
    places = laid_out(np.array([location.point for location in names]))
    plan = Plan(
        {
            "x": places[:, 0],
            "y": places[:, 1],
            "name": list(names.values()),
            "place": [location.describe() for location in names],
            "is_own": [location == own for location in names],
        }
    )
    speed = sites.of(timeline.parts[0].result).get("wave_speed", _SLOWEST)
    window = np.array([start, end] if timeline.clock == "utc" else [-np.inf, np.inf]) / 1e3
    margin = 2 * np.hypot(*(places - own.on_plan).T).max() / speed
    parts = [
        (result, segment)
        for result in view.neighbours
        for segment in result.results
        if _is_near(segment.summary.period, window, margin)
    ]
    blocks = Blocks(timeline.archive, parts)
    if len(blocks) > MOST_BLOCKS:
        plan.note = f"choose a period of at most {MOST_BLOCKS:,} blocks to see the fixes"
        return plan
    results = selected(blocks, timeline.selection)[0]
    try:
        fixes, plan.notices = find_fixes({"": results}, None, timeline.selection.min_snr)
    except ValueError as error:
        plan.note = f"no fixes: {error}"
        return plan
    points = np.column_stack([fixes[name].values for name in surface.names])
    times = fixes["time"].values.astype("int64")
    heard = times / 1e9 + np.hypot(*(laid_out(points) - own.on_plan).T) / speed
    rows = np.flatnonzero((window[0] <= heard) & (heard <= window[1]))
    plan.note = (
        f"{len(rows):,} {'fix' if len(rows) == 1 else 'fixes'} from {count(len(names), 'array')}"
    )
    if len(rows) > MOST_FIXES:
        plan.note += f" · {MOST_FIXES} are drawn"
        rows = np.sort(np.random.default_rng(0).choice(rows, MOST_FIXES, replace=False))
    shape = (fixes[name].values[rows] for name in ("major", "minor", "orientation"))
    outlines, centres = laid_out(surface.outlines(points[rows], *shape)), laid_out(points[rows])
    plan.fixes = {name: fixes[name].values[rows] for name in ("major", "minor", "status")} | {
        "x": centres[:, 0],
        "y": centres[:, 1],
        "xs": list(outlines[..., 0]),
        "ys": list(outlines[..., 1]),
        "time": [utc_text(time, 3) for time in times[rows].tolist()],
        "place": [Location(tuple(point), own.is_geographic).describe() for point in points[rows]],
        "arrays": fixes["arrays"].values[rows].tolist(),
    }
    return plan


def _is_near(period: list[int] | None, window: np.ndarray, margin: float) -> bool:
    """A store's period ends where its last block starts, so it is given as much again."""
    if period is None:
        return True
    first, last = np.array(period) / 1e9
    return first - margin <= window[1] and last + max(last - first, 1) + margin >= window[0]
