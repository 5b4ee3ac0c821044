"""A source that moves or is spread out looks like a row of plane waves. Tell it from a real row.

The row is replaced by one source whose power lies evenly along it, which has far fewer parameters.
It stays if it fits about as well.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..model.directions import CIRCLE, SPHERE
from ..numerics.array_types import Complexes, Reals
from ..numerics.stacks import adjoints
from .block import Model

# In RMS phase: the widest gap in a row (a beam is 1.8), and that between the even source's parts.
_WIDEST_GAP, _STEP = 3.0, 0.4
# In log-likelihood: what the even source must gain, and its credit for each parameter it saves.
_NEEDED, _SAVED = 10.0, 1.5
# The bins that show a row most clearly are enough to judge it.
_MOST_BINS = 10
# A wave with less than this share of the evidence for another is no part of the same source.
_UNEVEN = 0.01


class Row(NamedTuple):
    members: list[int]
    centre: Reals
    reach: Reals
    """From the centre to either end."""


def spread_sources(model: Model) -> list[Row]:
    """The rows among a model's waves that are each one source."""
    rows: list[Row] = []
    for members in _rows(model):
        powers = model.appraisal.evidence[:, members].sum(axis=0)
        is_even = powers.min() > _UNEVEN * powers.max()
        if is_even and not any(set(members) & set(row.members) for row in rows):
            rows += filter(None, [_Trial(model, members).as_one()])
    return rows


def _rows(model: Model) -> Iterator[list[int]]:
    """Every run of close neighbours, the longest first."""
    phases = model.points[:, :3] @ model.space.coordinates.T
    gaps = np.sqrt(np.square(phases[:, None] - phases).mean(axis=2))
    linked = np.linalg.matrix_power(gaps < _WIDEST_GAP, len(gaps))
    for group in dict.fromkeys(tuple(np.flatnonzero(row)) for row in linked if row.sum() > 1):
        within = gaps[np.ix_(group, group)]
        order = np.array(group)[np.argsort(within[within.max(axis=1).argmax()])].tolist()
        for size in range(len(order), 1, -1):
            yield from (order[first : first + size] for first in range(len(order) - size + 1))


class _Trial:
    """The bins that show a row best, with their covariances split as the model splits them."""

    def __init__(self, model: Model, members: list[int]) -> None:
        self._model, self._members, points = model, members, model.points
        clearest = np.argsort(model.appraisal.evidence[:, members].min(axis=1))
        self._bins = clearest[-2 * _MOST_BINS :][::-2]
        self._factor, sensors = model.block.raw.factor[self._bins], model.manifold.n_sensors
        shapes = model.data.whitener
        whitener = shapes[self._bins] if len(shapes) else np.eye(sensors)
        atoms, data = whitener @ self._atoms(points)[0], whitener @ self._factor
        inverse = np.linalg.pinv(atoms, rcond=1e-4)
        signals = inverse @ data
        self._level = _traces(_square(data - atoms @ signals)) / (sensors - len(points)) + 1e-9
        self._noise = self._level * _square(np.linalg.inv(whitener))
        values, turns = np.linalg.eigh(_square(signals) - self._level * _square(inverse))
        roots = turns * np.sqrt(values.clip(0))[:, None]
        others = [index for index in range(len(points)) if index not in members]
        self._others = self._covariance(points[others], roots[:, others])
        self._row = self._covariance(points[members], roots[:, members])
        powers = np.square(np.abs(roots[:, members])).sum(axis=2) + 1e-30
        shares = (powers / powers.sum(axis=1, keepdims=True)).mean(axis=0)
        # An even source with the row's own mean and variance is the first guess.
        self._centre, self._reach = shares @ points[members], np.zeros(points.shape[1])
        offsets = (points[members] - self._centre)[:, :3] * np.sqrt(shares)[:, None]
        _, sizes, axes = np.linalg.svd(offsets, full_matrices=False)
        self._reach[:3] = math.sqrt(3) * sizes[0] * axes[0]
        self._radius = shares @ np.linalg.norm(points[members, :3], axis=1)
        length = 2 * np.linalg.norm(self._reach) * model.space.sharpness
        self._nodes = np.polynomial.legendre.leggauss(max(math.ceil(length / _STEP), 6))

    def as_one(self) -> Row | None:
        saved = (len(self._members) ** 2 - 1) * (len(self._bins) - 1)
        allowed = self._cost(self._others + self._row + self._noise) + _SAVED * saved - _NEEDED
        ends = np.array([-1.0, 1.0])
        even = self._even(ends)
        # The model's noise has soaked up what the row's few waves left of the source.
        shapes = self._noise, self._level * np.eye(even.shape[1])
        noises = [self._refitted(noise, even) for noise in shapes]
        noise = min(noises, key=lambda each: self._cost(even + each))
        least = self._cost(even + noise)
        for size in (0.1, 0.05, 0.03):
            before = least
            for nudge in size * np.eye(2):  # a parabola's step for each end
                low, high = (self._cost(self._even(ends + by) + noise) for by in (-nudge, nudge))
                step = np.clip((low - high) / (2 * max(low + high - 2 * least, 1e-9)), -3, 3)
                if (trial := self._cost(self._even(ends + step * nudge) + noise)) < least:
                    ends, least = ends + step * nudge, trial
            if least - 2 * (before - least) > allowed:
                return None
        middle, reach = self._along(ends.mean(keepdims=True))[0], self._reach * np.ptp(ends) / 2
        return Row(self._members, middle, reach) if least < allowed else None

    def _even(self, ends: Reals) -> Complexes:
        """The covariance of all the sources, with the row's power spread between its `ends`."""
        nodes, weights = self._nodes
        places = self._along(ends.mean() + np.ptp(ends) / 2 * nodes)
        even = self._covariance(places, np.diag(np.sqrt(weights))[None])
        return self._others + even * (_traces(self._row) / _traces(even))

    def _along(self, steps: Reals) -> Reals:
        points = self._centre + steps[:, None] * self._reach
        if self._model.block.manifold.space.shape in (CIRCLE, SPHERE):
            lengths = np.linalg.norm(points[:, :3], axis=1, keepdims=True)
            points[:, :3] *= self._radius / (lengths + 1e-30)
        return points

    def _refitted(self, noise: np.ndarray, sources: Complexes) -> np.ndarray:
        """At the level that is most likely beside `sources`, by a fixed-point step."""
        inverse = np.linalg.inv(sources + noise)
        return noise * _traces(_square(inverse @ self._factor) @ noise) / _traces(inverse @ noise)

    def _atoms(self, points: Reals) -> tuple[Complexes, Complexes]:
        """The steering vectors, and how the width of a bin smears them."""
        model = self._model
        atoms = model.manifold.steering(points)[self._bins]
        return atoms, atoms * (model.block.band.smear * model.space.coordinates @ points[:, :3].T)

    def _covariance(self, points: Reals, roots: np.ndarray) -> Complexes:
        return _square(np.concatenate([part @ roots for part in self._atoms(points)], axis=2))

    def _cost(self, covariance: Complexes) -> float:
        misfit = np.vdot(self._factor, np.linalg.solve(covariance, self._factor)).real
        return float(np.linalg.slogdet(covariance)[1].sum() + misfit) * self._model.data.n_snapshots


def _square(matrices: np.ndarray) -> Complexes:
    return matrices @ adjoints(matrices)


def _traces(matrices: Complexes) -> Reals:
    return matrices.trace(0, 1, 2).real[:, None, None]
