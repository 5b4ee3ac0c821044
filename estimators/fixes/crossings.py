"""Where bearings cross at times that one signal could explain. Ghosts are still among them."""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..numerics.angles import turned
from ..numerics.array_types import Flags, Integers, Reals
from .fitting import fit, sighted
from .rays import Rays
from .surfaces import Plane

_GATE = 3.5  # deviations
# Bearings closer to parallel than so many deviations leave the range unbounded.
_LEAST_PARALLAX = 2.0
# An array that would agree with bearings spread wider than this, in degrees, confirms nothing.
_WIDEST = 20.0
# Wind and refraction change travel times by up to this share of the time from array to array.
_DRIFT = 0.1
_MOST_PAIRS = 200_000


class Allowance(NamedTuple):
    floor: float
    """Degrees by which bearings may be off beyond their error bars, as from a heading's error."""
    is_loose: bool
    """Whether any blocks that could overlap will do, or only the nearest in time."""


STRICT, LENIENT = Allowance(0.2, False), Allowance(1.5, True)


class Crossings(NamedTuple):
    members: Integers
    """(crossing, site): a ray, or -1."""
    points: Reals

    def where(self, kept: np.ndarray) -> "Crossings":
        return Crossings(self.members[kept], self.points[kept])


def crossings_of(
    rays: Rays, surface: Plane, is_free: Flags, allowance: Allowance, fewest: int
) -> Crossings:
    """Those of `fewest` arrays or more. Each is timed by the ray of its first site."""
    n_sites = len(rays.places)
    free = [np.flatnonzero(is_free & (rays.site == site)) for site in range(n_sites)]
    found = [Crossings(np.empty((0, n_sites), np.int64), np.empty((0, 2)))]
    for first, second in combinations(range(n_sites), 2):
        if n_sites - first < fewest or not (free[first].size and free[second].size):
            continue
        for seeds in _seeds(rays, surface, free[first], free[second], allowance):
            for site in range(first + 1, n_sites):
                if site != second and free[site].size:
                    seeds = _joined_by(rays, surface, seeds, first, free[site], allowance)
            found.append(seeds.where((seeds.members >= 0).sum(axis=1) >= fewest))
    every = Crossings(*map(np.concatenate, zip(*found, strict=True)))
    return every.where(np.unique(every.members, axis=0, return_index=True)[1])


def _seeds(
    rays: Rays, surface: Plane, ours: Integers, theirs: Integers, allowance: Allowance
) -> Iterator[Crossings]:
    """The crossings of two sites' rays, some at a time."""
    sites = rays.site[[ours[0], theirs[0]]]
    here, there = rays.places[sites, None]
    out, onward, baseline = (value.item() for value in surface.between(here, there))
    slowness = rays.slowness[np.r_[ours, theirs]]
    window = baseline * ((1 + _DRIFT) * slowness.max() + 2 * np.ptp(slowness))
    window += (rays.length[ours].max() + rays.length[theirs].max()) / 2
    for index, b in _pairs_within(rays.time[ours], window, rays.time, theirs):
        a = ours[index]
        # The triangle's angles at the two arrays, positive on the same side of the baseline.
        own, other = turned(rays.bearing[a] - out), turned(onward + 180 - rays.bearing[b])
        is_one_side, own, other = own * other > 0, np.radians(abs(own)), np.radians(abs(other))
        near, far = surface.reach(baseline, own, other), surface.reach(baseline, other, own)
        with np.errstate(divide="ignore", invalid="ignore"):
            parallax = np.sin(own) * surface.sweep(np.array(baseline)) / surface.sweep(far)
            spread = np.radians(np.sqrt(rays.variance[a] + rays.variance[b]))
            kept = is_one_side & (near > 0) & (far > 0) & (parallax > _LEAST_PARALLAX * spread)
            kept &= _time_miss(rays, a, near, b, far, baseline, allowance) <= 1
        if kept.any():
            members = np.full((kept.sum(), len(rays.places)), -1)
            members[:, sites] = np.c_[a[kept], b[kept]]
            yield Crossings(members, surface.along(here, rays.bearing[a[kept]], near[kept]))


def _joined_by(
    rays: Rays, surface: Plane, seeds: Crossings, first: int, theirs: Integers, allowance: Allowance
) -> Crossings:
    """With the ray of another site that best agrees, for each crossing that has one."""
    site, anchors = rays.site[theirs[0]], seeds.members[:, first]
    known = fit(rays, surface, seeds.members, seeds.points, allowance.floor)
    here, there = rays.places[[first, site], None]
    baseline, near = surface.between(here, there)[2].item(), surface.between(here, known.points)[2]
    bearing, far, slopes = sighted(surface, there, known.points)
    with np.errstate(divide="ignore", invalid="ignore"):
        doubt = known.variance_along(slopes)
    slowest, fastest = rays.slowness[theirs].max(), rays.slowness[theirs].min()
    arrival = rays.time[anchors] - near * rays.slowness[anchors] + far * (slowest + fastest) / 2
    window = _DRIFT * baseline * slowest + far * (slowest - fastest) / 2
    window += (rays.length[anchors] + rays.length[theirs].max()) / 2
    members = seeds.members.copy()
    for row, ray in _pairs_within(arrival, window, rays.time, theirs):
        late = _time_miss(rays, anchors[row], near[row], ray, far[row], baseline, allowance)
        left = rays.time[ray] - far[row] * rays.slowness[ray]
        miss = turned(rays.bearing[ray] + rays.rate[ray] * (known.time[row] - left) - bearing[row])
        squares = miss**2 / (rays.variance[ray] + allowance.floor**2 + doubt[row])
        fits = np.flatnonzero((late <= 1) & (squares <= _GATE**2) & (doubt[row] < _WIDEST**2))
        fits = fits[np.argsort(squares[fits] + (_GATE * late[fits]) ** 2)]
        best = fits[np.unique(row[fits], return_index=True)[1]]
        members[row[best], site] = ray[best]
    return Crossings(members, known.points)


def _time_miss(
    rays: Rays,
    a: Integers,
    near: Reals,
    b: Integers,
    far: Reals,
    baseline: float,
    allowance: Allowance,
) -> Reals:
    """How far apart two rays' signals left the source, over what is allowed."""
    miss = rays.time[a] - near * rays.slowness[a] - rays.time[b] + far * rays.slowness[b]
    allowed = rays.hop[b] / 2
    if allowance.is_loose:
        allowed = (rays.length[a] + rays.length[b]) / 2 + _DRIFT * baseline * rays.slowness[b]
        allowed += 2 * np.hypot(near * rays.slowness_std[a], far * rays.slowness_std[b])
    return abs(miss) / (allowed + 1e-9)


def _pairs_within(
    centres: Reals, window: Reals | float, time: Reals, among: Integers
) -> Iterator[tuple[Integers, Integers]]:
    """Each centre's index with each ray whose time is within its window, in bounded batches."""
    times = time[among]
    lows = np.searchsorted(times, centres - window)
    counts = np.searchsorted(times, centres + window, side="right") - lows
    batches = np.flatnonzero(np.diff(np.cumsum(counts) // _MOST_PAIRS)) + 1
    for rows in np.split(np.arange(len(centres)), batches):
        starts = lows[rows] - np.cumsum(counts[rows]) + counts[rows]
        index = np.repeat(rows, counts[rows])
        yield index, among[np.repeat(starts, counts[rows]) + np.arange(len(index))]
