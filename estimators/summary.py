"""Powers, noise and error ellipses of a batch of blocks."""

import numpy as np

from .arrays import Complexes, Integers, Reals
from .compiled import kernel
from .dense import assign
from .deviations import Appraisal, appraise, error_ellipses
from .likelihood import whiten
from .problem import Problem, Solution
from .space import Space
from .uncorrelated import direction_information, fit_uncorrelated

# In a band, sources that add up to this many times the signal's power are cancelling each other.
_CANCELLING = 2.0


def summarise(problem: Problem, solution: Solution, points: Reals) -> Appraisal:
    """Appraise `points` (blocks, K, 3), padded with NaN. Each field gains a leading block axis."""
    (blocks, bins, sensors, _), width = problem.factor.shape, points.shape[1]
    counts = np.isfinite(points[..., 0]).sum(axis=1)
    crowded = counts >= sensors
    if solution.uncorrelated is not None:
        crowded |= solution.uncorrelated
    summary = Appraisal(
        power=np.zeros((blocks, bins, width)),
        signal=np.zeros((blocks, bins)),
        noise=np.zeros((blocks, bins)),
        evidence=np.zeros((blocks, bins, width)),
        edges=np.full((blocks, width, 4, 3), np.nan),
    )
    _appraise_blocks(
        problem.manifold.space,
        problem.factor if solution.factor is None else solution.factor,
        np.empty((blocks, 0, 0, 0)) if solution.whitener is None else solution.whitener,
        problem.n_snapshots,
        float(problem.manifold.waves.bin_redundancy),
        problem.manifold.waves.smear,
        points,
        counts * ~crowded,
        summary,
    )
    if bins > 1:
        _undo_cancelling(problem, points, summary)
    for block in np.flatnonzero(crowded).tolist():
        _appraise_crowd(problem, block, points[block, : counts[block]], summary)
    return summary


def _undo_cancelling(problem: Problem, points: Reals, summary: Appraisal) -> None:
    """Where a bin cannot tell the sources apart, share its signal out by their beams instead.

    At low frequencies steering vectors are nearly parallel, and least squares gives each source a
    huge power that the others cancel. Those bins would decide which source is the strongest.
    """
    total = np.abs(summary.power).sum(axis=2)
    cancelling = total > _CANCELLING * summary.signal + summary.noise
    for block in np.flatnonzero(cancelling.any(axis=1)):
        bins, count = cancelling[block], np.isfinite(points[block, :, 0]).sum()
        atoms = problem.manifold.steering(points[block, :count])[bins]
        beams = np.sum(np.abs(atoms.conj().swapaxes(1, 2) @ problem.factor[block, bins]) ** 2, 2)
        shares = beams / beams.sum(axis=1, keepdims=True)
        summary.power[block, bins, :count] = shares * summary.signal[block, bins, None]


def _appraise_crowd(problem: Problem, block: int, points: Reals, summary: Appraisal) -> None:
    manifold, count, length = problem.manifold, len(points), problem.n_snapshots
    fit = fit_uncorrelated(manifold, problem.covariance[block], length, points, move=False)
    descent, information = direction_information(manifold, fit)
    freedom = max(fit.error.size - fit.powers.size - len(descent), 1)
    misfit = max(length * np.sum(np.abs(fit.error) ** 2) / freedom, 1.0)
    spread = np.full(count, misfit * manifold.waves.bin_redundancy / length)
    seen = np.sum(np.abs(fit.whitener @ manifold.steering(points)) ** 2, axis=1)
    summary.power[block, :, :count], summary.noise[block] = fit.powers[:, :-1], fit.powers[:, -1]
    summary.evidence[block, :, :count] = (seen * fit.powers[:, :-1]) ** 2 / spread
    summary.edges[block, :count] = error_ellipses(
        manifold.space, points, descent, information, spread, np.zeros(count)
    )


@kernel
def _appraise_blocks(
    space: Space,
    factor: Complexes,
    whitener: Reals,
    n_snapshots: float,
    redundancy: float,
    smear: float,
    points: Reals,
    counts: Integers,
    summary: Appraisal,
) -> None:
    for block in range(len(factor)):
        data = whiten(factor[block], whitener[block], n_snapshots)
        one = appraise(space, data, points[block, : counts[block]], redundancy, smear)
        assign(summary.signal[block], one.signal)
        assign(summary.noise[block], one.noise)
        assign(summary.edges[block], one.edges)
        for index in range(factor.shape[1]):
            assign(summary.power[block, index], one.power[index])
            assign(summary.evidence[block, index], one.evidence[index])
