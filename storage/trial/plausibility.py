"""Whether an array's size fits its wavelengths, as it seldom does with a wrong unit."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import pdist, squareform

from doaflow.storage.files.errors import Fault
from doaflow.storage.files.sensor_ids import abridge
from doaflow.storage.trial.positions import Point

# Squares of smaller distances would vanish.
_SAME_PLACE = 1e-100
# In wavelengths. Across a smaller array, no wave turns the phase by more than 18°.
_LEAST_WIDTH = 1 / 20
# Neighbours further apart than this alias several times over at every frequency.
_MOST_SPACING = 2
# A wide band resolves aliases, but an array this sparse at the top of it is rarely meant.
_MOST_SPACING_AT_TOP = 20
# A sensor this many times further off than the others are wide has a slip of its own.
_STRAY = 50
# Groups this many times further apart than they are wide are taken to be arrays of their own.
_APART = 10
_LEAST_GROUP = 3


def check_spread(points: Sequence[Point]) -> None:
    if len(points) > 1 and np.ptp(points, axis=0).max() < _SAME_PLACE:
        raise Fault("all sensors are at the same position; give each its own in array.positions")


def width_doubts(points: Sequence[Point], shortest: float, suspects: str) -> Iterator[str]:
    width = pdist(np.array(points)).max()
    if width < _LEAST_WIDTH * shortest:
        yield (
            f"the array is {width:.3g} m across, only 1/{shortest / width:.0f} of the shortest "
            f"wavelength, and can hardly tell directions apart; check {suspects}"
        )


def spacing_doubts(
    points: Sequence[Point], shortest: float, longest: float, suspects: str
) -> Iterator[str]:
    distances = squareform(pdist(np.array(points)))
    spacing = float(np.median(np.where(distances > 0, distances, np.inf).min(axis=1)))
    # Two sensors far apart are the usual way to time a wideband sound.
    is_sparse_at_top = len(points) > 2 and spacing > _MOST_SPACING_AT_TOP * shortest
    if spacing > _MOST_SPACING * longest or is_sparse_at_top:
        yield (
            f"neighbouring sensors are {spacing:.3g} m apart, {spacing / shortest:,.0f} times the "
            f"shortest wavelength, so many directions look alike; check {suspects}"
        )


def layout_doubts(points: Sequence[Point], ids: Sequence[str]) -> Iterator[str]:
    """Slips in single rows."""
    distances = squareform(pdist(np.array(points)))
    for first, second in np.argwhere(np.triu(distances == 0, 1))[:1]:
        yield f"channels {ids[first]} and {ids[second]} are at the same position; is that meant?"
    far = distances.sum(axis=1).argmax()
    others = np.arange(len(points)) != far
    if (
        len(points) > 3
        and distances[far, others].min() > _STRAY * distances[others][:, others].max()
    ):
        yield f"channel {ids[far]} lies {distances[far, others].min():.3g} m from the rest; a slip?"
    if groups := _far_groups(distances):
        names = ") and (".join(abridge([ids[channel] for channel in group]) for group in groups[:4])
        yield (
            f"its sensors lie in {len(groups)} far-apart groups, ({names}), and are taken for one "
            "array. If they are several arrays, give each a trial file with its own array.name, "
            "and recordings.files or channels"
        )


def _far_groups(distances: np.ndarray) -> list[np.ndarray]:
    """By single-linkage clustering, if it gives groups that could each be an array."""
    if len(distances) < 2 * _LEAST_GROUP:
        return []
    tree = linkage(squareform(distances), "single")
    heights = tree[:, 2]
    for merge in np.flatnonzero(heights[1:] > _APART * heights[:-1])[::-1]:
        labels = fcluster(tree, heights[merge], "distance")
        groups = [np.flatnonzero(labels == label) for label in dict.fromkeys(labels)]
        width = max(distances[np.ix_(group, group)].max() for group in groups)
        if heights[merge + 1] > _APART * width and sorted(map(len, groups))[-2] >= _LEAST_GROUP:
            return groups
    return []
