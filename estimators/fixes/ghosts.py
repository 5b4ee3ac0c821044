"""Which crossings are sources, which are ghosts, and which cannot be told apart.

Crossings of the most arrays are settled first, and their detections are then spoken for.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from ..numerics.angles import turned
from ..numerics.array_types import Flags, Integers
from .crossings import LENIENT, STRICT, Crossings, crossings_of
from .fitting import Fit, fit
from .rays import Rays
from .surfaces import Plane

_IN_LINE = 10.0  # deviations


def fixes_of(rays: Rays, surface: Plane) -> Iterator[tuple[Integers, Fit, Flags]]:
    """Batches of fixes: their rays by site, their fit, and whether each has a rival."""
    is_taken = np.zeros(rays.detection.max() + 1, bool)
    confirmed = np.empty((0, len(rays.places)), np.int64)
    for size in range(len(rays.places), 1, -1):
        for allowance in (STRICT, LENIENT):
            found = crossings_of(rays, surface, ~is_taken[rays.detection], allowance, size)
            if size == 2:
                found = found.where(~_are_mismatched(_of(rays.chain, found.members), confirmed))
            if not len(found.members):
                continue
            is_repeat = _are_repeats(rays, surface, found, size)
            found, repeats = found.where(~is_repeat), _of(rays.detection, found.members[is_repeat])
            chains = _of(rays.chain, found.members)
            source = np.unique(chains, axis=0, return_inverse=True)[1].ravel()
            detections = _of(rays.detection, found.members)
            is_real = ~_are_ghosts(detections, source)
            if not is_real.any():
                continue
            found, chains = found.where(is_real), chains[is_real]
            source, detections = source[is_real], detections[is_real]
            is_taken[detections[detections >= 0]] = True
            repeats = repeats[((repeats >= 0) & ~is_taken[repeats]).sum(axis=1) == 1]
            is_taken[repeats[repeats >= 0]] = True
            is_own = _own(detections, source)
            has_rival = is_own.sum(axis=1) < 2
            has_rival |= _mostly(has_rival, source)
            if size > 2:
                is_clear = ~has_rival & (is_own.sum(axis=1) >= size)
                confirmed = np.unique(np.r_[confirmed, chains[is_clear]], axis=0)
            kept = _best_timed(rays, surface, found, source)
            # A detection that two real sources share may be of either, or lie between them.
            floor = LENIENT.floor * ~(is_own | has_rival[:, None])[kept]
            yield (
                found.members[kept],
                fit(rays, surface, *found.where(kept), floor),
                has_rival[kept],
            )


def _of(values: Integers, members: Integers) -> Integers:
    return np.where(members >= 0, values[members], -1)


def _own(detections: Integers, source: Integers) -> Flags:
    """Which of each crossing's detections no other source's crossing uses."""
    row, site = np.nonzero(detections >= 0)
    least, most = np.full(detections.max() + 1, source.max()), np.zeros(detections.max() + 1, int)
    np.minimum.at(least, detections[row, site], source[row])
    np.maximum.at(most, detections[row, site], source[row])
    return (detections >= 0) & (least == most)[detections]


def _are_ghosts(detections: Integers, source: Integers) -> Flags:
    """A crossing that alone explains some detection is needed. A ghost adds nothing to those."""
    is_needed = _own(detections, source).any(axis=1)
    is_explained = np.isin(detections, detections[is_needed]) | (detections < 0)
    is_ghost = np.logical_and(is_explained.all(axis=1), ~is_needed)
    return is_ghost | _mostly(is_ghost, source)


def _mostly(holds: Flags, source: Integers) -> Flags:
    """What holds of the same tracks in most blocks still does where a detection is missed."""
    return (2 * np.bincount(source, holds) > np.bincount(source))[source]


def _are_repeats(rays: Rays, surface: Plane, found: Crossings, size: int) -> Flags:
    """Two sources in line from one array make crossings that differ only in that array's ray,
    and hardly in their place. The one that fits best stands for the rest.
    """
    is_repeat = np.zeros(len(found.members), bool)
    if size == 2:
        return is_repeat
    order = np.argsort(fit(rays, surface, *found, 0.0).squares, kind="stable")
    for site in range(found.members.shape[1]):
        rows = order[found.members[order, site] >= 0]
        others = np.delete(found.members[rows], site, axis=1)
        _, firsts, group = np.unique(others, axis=0, return_index=True, return_inverse=True)
        ray, best = found.members[rows, site], found.members[rows[firsts[group.ravel()]], site]
        apart = abs(turned(rays.bearing[ray] - rays.bearing[best]))
        is_close = apart < _IN_LINE * np.sqrt(rays.variance[ray] + STRICT.floor**2)
        is_repeat[rows] |= is_close & (rays.chain[ray] != rays.chain[best])
    return is_repeat


def _are_mismatched(chains: Integers, confirmed: Integers) -> Flags:
    """Pairs of tracks that, at other times, more arrays have shown to be two sources."""
    is_mismatched = np.zeros(len(chains), bool)
    for first, second in combinations(range(chains.shape[1]), 2):
        known = confirmed[:, [first, second]]
        known = known[(known >= 0).all(axis=1)]
        if len(known):
            ours, theirs = chains[:, first], chains[:, second]
            is_pair = np.isin((ours << 32) + theirs, (known[:, 0] << 32) + known[:, 1])
            is_mismatched |= np.isin(ours, known[:, 0]) & np.isin(theirs, known[:, 1]) & ~is_pair
    return is_mismatched


def _best_timed(rays: Rays, surface: Plane, found: Crossings, source: Integers) -> Integers:
    """One crossing for each source and ray of its first site, where several blocks would fit."""
    anchor = found.members[np.arange(len(source)), (found.members >= 0).argmax(axis=1)]
    order = np.argsort(fit(rays, surface, *found, 0.0).mismatch, kind="stable")
    return order[np.unique(((source << 32) + anchor)[order], return_index=True)[1]]
