"""Motion to and fro, too quick for a constant rate: a structural time-series model (Harvey, 1989).

    detection(t) = trend(t) + Re ψ(t) + ε(t),    ψ(t + 1) = ρ · exp(iω) · ψ(t) + κ(t)

The trend has a nearly constant velocity, ψ is a stochastic cycle, which at ω = 0 is a Gauss–Markov
wander, and ε is white. The model is fitted by maximum likelihood wherever detections lie further
from the IMM smoother's path than their error bars allow. Echoes scatter detections independently
and a sway does not, so its path replaces the IMM's by the probability that there is a cycle.
"""

import math

import numpy as np

from ..numerics.array_types import Reals
from ..numerics.compiled import kernel
from .detections import offset
from .motion import turn
from .scatter import OUTLIER

# A model's entries: three variances, and the cycle's ω and ρ for one block.
_TREND, _NOISE, _CYCLE, _FREQUENCY, _DAMPING = range(5)
_CYCLES = np.array([(w, rho) for w in np.linspace(0, 2 * np.pi / 3, 11) for rho in (0.7, 0.95)])
_WINDOW = 128  # blocks over which a source is taken to move in one way
_COST = 2.0  # the log odds against needing both a cycle and further noise
_FEWEST = 7  # detections: one for each parameter, and two for the start
_DIFFUSE = 1e4  # the variance of a start of which nothing is known


@kernel
def follow_sway(
    steps: Reals, values: Reals, variances: Reals, path: Reals, is_spherical: bool
) -> None:
    """Mend a `path` from `smooth`. The white errors of `values` are at least `variances`."""
    n_windows = max(1, round(len(steps) / _WINDOW))
    # The detections laid end to end, and how each block's plane lies to that.
    unrolled, shift = np.empty(len(steps)), np.empty(len(steps))
    for axis in range(values.shape[1]):
        for window in range(n_windows):
            first, last, count, clipped, power = -1, -1, 0, 0.0, 0.0
            start, stop = window * len(steps) // n_windows, (window + 1) * len(steps) // n_windows
            for row in range(start, stop):
                if not math.isnan(values[row, axis]):
                    square = turn(values[row, axis] - path[row, axis, 0]) ** 2
                    clipped += min(square / variances[row, axis], OUTLIER**2)
                    first, last, count, power = (
                        first if count else row,
                        row,
                        count + 1,
                        power + square,
                    )
            if count < _FEWEST or clipped <= count + 2 * math.sqrt(2 * count):
                continue
            latest, travel = first, 0.0
            for row in range(first, last + 1):
                unrolled[row] = np.nan
                if not math.isnan(values[row, axis]):
                    travel += offset(values, latest, row, is_spherical)[axis]
                    latest, unrolled[row] = row, travel
                shift[row] = values[latest, axis] - travel
            rows = slice(first, last + 1)
            series = steps[rows], unrolled[rows], variances[rows, axis].copy()
            models, scores = _likeliest(series, power / count)
            for number in (1, 2):
                # Each model takes its share from those before it: Bayesian model averaging.
                chance = scores[number] / (scores[: number + 1].sum() + 1e-300)
                swaying = _smoothed(series, models[number])
                for row in range(first, last + 1):
                    value, variance, rate = swaying[row - first]
                    gap = turn(value + shift[row] - path[row, axis, 0])
                    variance = chance * variance + (1 - chance) * path[row, axis, 1] ** 2
                    path[row, axis, 0] += chance * gap
                    path[row, axis, 1] = math.sqrt(variance + chance * (1 - chance) * gap**2)
                    path[row, axis, 2] += chance * (rate - path[row, axis, 2])


@kernel
def _likeliest(series: tuple[Reals, Reals, Reals], power: float) -> tuple[Reals, Reals]:
    """The best models with noise beyond the error bars, with a cycle too, and with a cycle alone.

    Then come their odds.
    """
    models, scores, states = np.zeros((3, 5)), np.empty(3), np.empty((len(series[0]), 5, 4))
    plain, both, honest = models[0], models[1], models[2]
    plain[_TREND], plain[_NOISE] = power / 100, power
    scores[0] = _climb(series, plain, _CYCLE, states)
    both[_TREND], both[_NOISE] = plain[_TREND] / 16, plain[_NOISE] / 4
    both[_CYCLE] = max(power, plain[_NOISE])
    fits = np.empty(len(_CYCLES))
    for number in range(len(_CYCLES)):
        both[_FREQUENCY], both[_DAMPING] = _CYCLES[number]
        fits[number] = _filter(series, both, states)
    both[_FREQUENCY], both[_DAMPING] = _CYCLES[fits.argmax()]
    scores[1] = _climb(series, both, _FREQUENCY, states) - _COST
    for entry in (_TREND, _CYCLE, _FREQUENCY, _DAMPING):
        honest[entry] = both[entry]
    scores[2] = _climb(series, honest, _FREQUENCY, states)
    best = scores.max()
    for number in range(3):
        scores[number] = math.exp(scores[number] - best)
    return models, scores


@kernel
def _climb(series: tuple[Reals, Reals, Reals], model: Reals, count: int, states: Reals) -> float:
    """Coordinate ascent on the first `count` variances. Returns the log likelihood."""
    best = _filter(series, model, states)
    for factor in (8.0, 2.0):
        for entry in range(count):
            for step in (1 / factor, factor):
                while True:
                    model[entry] *= step
                    likelihood = _filter(series, model, states)
                    if not likelihood > best + 0.05:
                        model[entry] /= step
                        break
                    best = likelihood
    return best


@kernel
def _filter(series: tuple[Reals, Reals, Reals], model: Reals, states: Reals) -> float:
    """The Kalman filter's log likelihood.

    Each block's prediction goes into `states`: four rows of covariance, and then the mean. The
    columns are the trend, its rate and the two parts of the cycle.
    """
    steps, values, variances = series
    state, gain = np.zeros((5, 4)), np.empty(4)
    state[0, 0] = state[1, 1] = _DIFFUSE
    state[2, 2] = state[3, 3] = model[_CYCLE]
    total, elapsed, cos, sin = 0.0, 0.0, 1.0, 0.0
    for row in range(len(steps)):
        if row and abs(steps[row] - steps[row - 1] - elapsed) > 1e-6:
            elapsed = steps[row] - steps[row - 1]
            cos, sin = _transition(model, elapsed)
        _propagate(state, elapsed, 0.0, cos, sin)
        drift, fresh = model[_TREND] * elapsed, model[_CYCLE] * (1 - cos * cos - sin * sin)
        state[0, 0] += drift * elapsed * elapsed / 3
        state[0, 1] = state[1, 0] = state[0, 1] + drift * elapsed / 2
        state[1, 1] += drift
        state[2, 2] += fresh
        state[3, 3] += fresh
        for i in range(5):
            for j in range(4):
                states[row, i, j] = state[i, j]
        if not math.isnan(values[row]):
            for i in range(4):
                gain[i] = state[i, 0] + state[i, 2]
            trust = 1 / (gain[0] + gain[2] + variances[row] + model[_NOISE])
            miss = values[row] - state[4, 0] - state[4, 2]
            total += (math.log(trust) - miss * miss * trust) / 2
            for i in range(4):
                state[4, i] += gain[i] * trust * miss
                for j in range(4):
                    state[i, j] -= gain[i] * gain[j] * trust
    return total


@kernel
def _smoothed(series: tuple[Reals, Reals, Reals], model: Reals) -> Reals:
    """(block, 3): the value, its variance and its rate (the modified Bryson–Frazier smoother)."""
    steps, values, variances = series
    states, path = np.empty((len(steps), 5, 4)), np.empty((len(steps), 3))
    _filter(series, model, states)
    # The later detections' information, and then their score.
    later, gain, pull = np.zeros((5, 4)), np.empty(4), np.empty(5)
    for row in range(len(steps) - 1, -1, -1):
        state = states[row]
        for i in range(4):
            gain[i] = state[i, 0] + state[i, 2]
        value, variance = state[4, 0] + state[4, 2], gain[0] + gain[2]
        for i in range(5):
            pull[i] = 0.0
            for j in range(4):
                pull[i] += later[i, j] * gain[j]
        known = pull[0] * gain[0] + pull[1] * gain[1] + pull[2] * gain[2] + pull[3] * gain[3]
        trust = miss = 0.0
        if not math.isnan(values[row]):
            trust, miss = 1 / (variance + variances[row] + model[_NOISE]), values[row] - value
        kept = 1 - variance * trust
        path[row, 0] = value + variance * trust * miss + kept * pull[4]
        path[row, 1] = max(variance * kept - kept * kept * known, 0.0)
        for i in (0, 2):
            later[4, i] += trust * (miss - pull[4])
            for j in range(4):
                later[i, j] -= trust * pull[j]
                later[j, i] -= trust * pull[j]
            for j in (0, 2):
                later[i, j] += trust * (1 + trust * known)
        path[row, 2] = state[4, 1] - model[_FREQUENCY] * state[4, 3]
        for j in range(4):
            path[row, 2] += (state[1, j] - model[_FREQUENCY] * state[3, j]) * later[4, j]
        if row:
            elapsed = steps[row] - steps[row - 1]
            cos, sin = _transition(model, elapsed)
            _propagate(later, 0.0, elapsed, cos, -sin)
    return path


@kernel
def _transition(model: Reals, elapsed: float) -> tuple[float, float]:
    left, angle = model[_DAMPING] ** elapsed, model[_FREQUENCY] * elapsed
    return left * math.cos(angle), left * math.sin(angle)


@kernel
def _propagate(state: Reals, ahead: float, back: float, cos: float, sin: float) -> None:
    """Apply the transition to a matrix and its vector or, with `back`, its transpose."""
    for i in range(5):
        x, v, a, b = state[i, 0], state[i, 1], state[i, 2], state[i, 3]
        state[i, 0], state[i, 1] = x + ahead * v, v + back * x
        state[i, 2], state[i, 3] = cos * a - sin * b, sin * a + cos * b
    for j in range(4):
        x, v, a, b = state[0, j], state[1, j], state[2, j], state[3, j]
        state[0, j], state[1, j] = x + ahead * v, v + back * x
        state[2, j], state[3, j] = cos * a - sin * b, sin * a + cos * b
