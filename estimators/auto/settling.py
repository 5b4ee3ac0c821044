"""Fit a set of waves: as uncorrelated, or with free correlations where one view needs them."""

from ..numerics.compiled import kernel
from .constants import COHERENT, FEW, FINAL_STEPS, TRIAL_STEPS
from .correlated import placed_freely
from .misfit import Misfit, misfit_of
from .model import Block, Freedom, Model, noise_power
from .scoring import Scored, fitted, scored
from .sensors import sensor_steps


@kernel
def settled(block: Block, freedom: Freedom, start: Model) -> Scored:
    """A fit that is good enough to test."""
    (bins, sensors, _), count = block.factor.shape, len(start.points)
    can_correlate = not freedom.is_wide and 0 < count < sensors
    if bins > 1 or count > FEW or not can_correlate:
        fit = fitted(
            block,
            freedom,
            scored(block, freedom, start),
            TRIAL_STEPS if bins > 1 else 2 * FINAL_STEPS,
        )
        if not (can_correlate and are_coherent(block, misfit_of(block, fit))):
            return fit
        start = fit.model
    for _ in range(FINAL_STEPS):
        fit = scored(block, freedom, placed_freely(block, freedom, start))
        model, first = fit.model, 1 + len(freedom.fields)
        levels, _, change = sensor_steps(
            block, freedom, model, fit.whitener, fit.error, fit.columns, fit.atoms, False
        )
        start = Model(
            model.points, model.spreads, model.powers.copy(), model.levels * levels, model.gains
        )
        for part in range(first if first > 1 else 0):
            start.powers[0, part] = max(fit.best[0, part, -1], model.powers[0, part] / 4)
            change += (
                abs(start.powers[0, part] - model.powers[0, part])
                > noise_power(freedom, model, 0) / 4
            )
        if bins > 1 or not change:
            break
    return fit


@kernel
def are_coherent(block: Block, misfit: Misfit) -> bool:
    return misfit.coherence > COHERENT or block.n_snapshots < block.factor.shape[1]


@kernel
def is_freely_placed(block: Block, freedom: Freedom, fit: Scored, misfit: Misfit) -> bool:
    bins, count, sensors = fit.atoms.shape
    return (
        not freedom.is_wide
        and count < sensors
        and ((bins == 1 and count <= FEW) or are_coherent(block, misfit))
    )
