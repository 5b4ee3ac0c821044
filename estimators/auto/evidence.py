"""The test of one more source: could noise, or the model's own errors, have made it?

Evidence is −log of the chance that the best direction anywhere would look as good. A source must
first stand out from sampling noise. On real arrays with many snapshots that is not enough, since
calibration errors and echoes do not average away. So it must also pass one of two tests that allow
for them:

- its gain is large against the misfit that is left once it is in the model (a quasi-likelihood
  F test, which becomes the plain test when the model fits);
- the residual points at it better than it would if turned at random (an exact test for any
  eigenvalues), with credit for a gap in the covariance's eigenvalues at this count.
"""

import math

import numpy as np

from ..model.directions import Space, band_looks
from ..model.problem import NOISE_FLOOR
from ..model.steering import steering
from ..numerics.array_types import Complexes, Reals
from ..numerics.compiled import kernel
from ..numerics.dense import adjoint, energy, product
from ..numerics.tails import gamma_surprise, rotation_surprise, share_surprise
from .leftover import Misfit
from .scan import Leftover, gain, shares
from .widths import Band

# Real noise floors are uneven. Before the data speak, expect gaps between the logarithms of their
# eigenvalues as if this many gaps of this size (1.7 dB) had been seen.
_PRIOR_GAPS, _PRIOR_GAP = 3.0, 0.4
# A gap counts for a direction only if that holds this much of the residual's largest eigenvalue.
_ALIGNED = 0.75
# The surprise of a gap in the eigenvalues that suggests a count.
_EVIDENT_GAP = 2.0


@kernel
def best_shares(space: Space, leftover: Leftover, candidates: Reals) -> Reals:
    """In each bin, the share of the leftover along the candidate that gains most overall."""
    bins = len(space.scales)
    found, gains = np.empty((len(candidates), bins)), np.zeros(len(candidates))
    for index in range(bins):
        atoms = steering(space, index, candidates).T.copy()
        least_length = 1e-14 * energy(leftover.probes[index])
        here = shares(
            product(atoms, leftover.probes[index]),
            leftover.rank,
            least_length,
            leftover.least_share[index],
        )
        for candidate in range(len(candidates)):
            found[candidate, index] = here[candidate]
            if here[candidate] * leftover.dimension > 1:
                gains[candidate] += gain(here[candidate], leftover.dimension)
    return found[np.argmax(gains)]


@kernel
def against_noise(space: Space, band: Band, dimension: int, share: Reals, misfit: Misfit) -> float:
    """Evidence against sampling noise, deflated by any `misfit` beyond sampling error."""
    surprise = np.empty(len(share))
    for index in range(len(share)):
        surprise[index] = share_surprise(share[index], dimension, band.n_snapshots)
    best = -math.inf
    for first, stop, penalty in _windows(len(share), band.redundancy):
        size = stop - first
        looks = max(size / band.redundancy, 1.0)
        total = gamma_surprise(surprise[first:stop].mean() * looks, looks)
        degrees = (dimension - 1) * band.n_snapshots * looks
        expected, seen = _window_misfit(first, stop, misfit)
        excess = seen - expected
        if excess > 0 and expected > 0:
            # At worst all the misfit lies in one vector, which has 2·dimension real parts.
            parts = min(expected, 2.0 * dimension)
            steady = _steady_looks(space, band, first, stop, misfit)
            dispersion = 1 + excess / parts
            known = steady * parts * (dispersion / (dispersion - 1)) ** 2 / 2
            total = known * math.log1p(total * steady / (looks * dispersion * known))
        best = max(best, total - _search_cost(space, total, degrees) - penalty)
    return best


@kernel
def against_rotation(
    space: Space,
    band: Band,
    residuals: Complexes,
    eigenvalues: Reals,
    dimension: int,
    share: Reals,
    misfit: Misfit,
) -> float:
    """Evidence that the `residuals` point at the source, whatever their eigenvalues."""
    bins, sensors, rank = residuals.shape
    usable = min(sensors, rank, int(band.n_snapshots))
    surprise, credit = np.zeros(bins), np.zeros(bins)
    for index in range(bins):
        values = _unit_eigenvalues(residuals[index], dimension)
        surprise[index] = rotation_surprise(share[index], values)
        rest = (1 - values[0]) / (dimension - 1)
        if share[index] - rest > _ALIGNED * (values[0] - rest):
            widest = math.log(values[0] / max(values[1], NOISE_FLOOR))
            gap = gap_surprise(eigenvalues[index, :usable], sensors - dimension + 1, widest)
            credit[index] = max(gap - 1.5, 0.0)  # the discount keeps the joint test's level
    best = -math.inf
    for first, stop, penalty in _windows(bins, band.redundancy):
        looks = _steady_looks(space, band, first, stop, misfit)
        total = gamma_surprise(surprise[first:stop].mean() * looks, looks)
        cost = _search_cost(space, total, (dimension - 1) * looks)
        best = max(best, max(total - cost, 0.0) + credit[first:stop].mean() - penalty)
    return best


@kernel
def is_sampling_error(chi_squared: float, freedom: float, band: Band) -> bool:
    return chi_squared <= freedom + 4 * math.sqrt(2 * freedom * band.redundancy)


@kernel
def evident_rank(eigenvalues: Reals, n_snapshots: float) -> int:
    return last_gap(eigenvalues, n_snapshots, _EVIDENT_GAP)


@kernel
def last_gap(eigenvalues: Reals, n_snapshots: float, least: float) -> int:
    """The last place where the eigenvalues (bins, M) have a gap of the `least` surprise, or 0."""
    usable = min(eigenvalues.shape[1], int(n_snapshots))
    for count in range(usable - 1, 0, -1):
        total = 0.0
        for values in eigenvalues:
            total += gap_surprise(values[:usable], count, math.inf)
        if total > least * len(eigenvalues):
            return count
    return 0


@kernel
def gap_surprise(values: Reals, count: int, widest: float) -> float:
    """Of the gap after the first `count` eigenvalues, among the gaps below it, on a log scale."""
    if count >= len(values):
        return 0.0
    floor = NOISE_FLOOR * values[0]
    below = max(values[count], floor)
    gap = min(math.log(max(values[count - 1], floor) / below), widest)
    spread = math.log(below / max(values[-1], floor)) + _PRIOR_GAPS * _PRIOR_GAP
    return (len(values) - count - 1 + _PRIOR_GAPS) * math.log1p(gap / spread)


@kernel
def _unit_eigenvalues(residual: Complexes, dimension: int) -> Reals:
    """The largest `dimension` eigenvalues of residual·residualᴴ over its trace."""
    rising = np.linalg.eigvalsh(product(adjoint(residual), residual))
    total = energy(residual) + NOISE_FLOOR * len(residual)
    values = np.zeros(dimension)
    for rank in range(min(dimension, len(rising))):
        values[rank] = max(rising[-1 - rank], 0.0) / total
    return values


@kernel
def _window_misfit(first: int, stop: int, misfit: Misfit) -> tuple[float, float]:
    """Expected and seen misfit per bin. A few bins can fit by luck, so the band counts too."""
    distance, freedom, _ = misfit
    expected = freedom[first:stop].mean()
    excess = max(distance[first:stop].mean() - expected, distance.mean() - freedom.mean())
    return expected, expected + excess


@kernel
def _steady_looks(space: Space, band: Band, first: int, stop: int, misfit: Misfit) -> float:
    """How many independent bins a window is worth: misfit does not average out as noise does."""
    looks = max((stop - first) / band.redundancy, 1.0)
    expected, seen = _window_misfit(first, stop, misfit)
    explained = expected + 2 * math.sqrt(2 * expected / looks)
    if seen <= explained:
        return looks
    # Late reverberation differs from bin to bin and does average out; calibration errors do not.
    steady = min(1 - explained / seen, misfit.persistence)
    return 1 / ((1 - steady) / looks + steady / min(band_looks(space, first, stop), looks))


@kernel
def _search_cost(space: Space, surprise: float, degrees: float) -> float:
    """log of the number of chances that the search gives noise, by Rice's formula."""
    steepness = math.sqrt(2 / math.pi * degrees * math.expm1(min(surprise / degrees, 200.0)))
    rate = steepness * math.sqrt(np.dot(space.scales, space.scales) / len(space.scales))
    return math.log1p(rate * space.extents[0]) + math.log1p(rate * space.extents[1])


@kernel
def _windows(bins: int, redundancy: float) -> list[tuple[int, int, float]]:
    """The whole band and ever narrower parts of it, with the price of trying each.

    The whole band gets half of the false-alarm rate, and each width an equal part of the rest.
    """
    narrowest = 3 if redundancy > 1 else 1  # a tone fills three bins that overlap
    widths = max(math.ceil(math.log(bins / narrowest) / math.log(3.0) - 1e-9), 0)
    windows = [(0, bins, math.log(2.0) if widths else 0.0)]
    width = bins
    for _ in range(widths):
        width = max((width + 2) // 3, narrowest)
        stride = max(width // 2, 1)
        count = (bins - width + stride - 1) // stride + 1
        for number in range(count):
            first = min(number * stride, bins - width)
            windows.append((first, first + width, math.log(2.0 * widths * count)))
    return windows
