"""Corrections that are linear in the phases.

Towards the unit vector u at frequency f, with wavenumber k, sensor m departs from the ideal by

    phase[m] − 2π·f·delay[m] + k·u·shift[m]

Once the measured departures are unwrapped, every model is a least-squares fit of some of these.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from ..model.calibration import Calibration
from ..model.directions import SPHERE
from ..numerics.array_types import Complexes, Flags, Reals
from .sightings import Sightings, even_groups, pooled
from .wiring import Wiring, best_heard

Channels = Literal["", "gain", "gain and phase", "gain and delay", "gain, phase and delay"]
Geometry = Literal["", "scale", "scale and turn", "positions", "positions off the line"]

# The rows of a fit's terms. Those from _SHIFT on are the shift along each of the array's axes.
_PHASE, _DELAY, _SHIFT = range(3)
# Neighbouring bins are pooled into this many. An echo's ripple averages out; the array's stays.
_MOST_BINS = 32
_MOST_DELAYS_TRIED = 4096
# Beyond this ratio of its ends, a band tells a delay from a phase.
_WIDE = 1.5
# A channel within this many radians of half a turn is reversed, if most others are as near to 0.
_REVERSED_WITHIN = 0.6
AZIMUTH_STEP = 5.0


@dataclass(frozen=True, eq=False)
class Departures:
    """Sightings in a few pooled bins, with their phases against the rewired, ideal array's."""

    sightings: Sightings
    wiring: Wiring
    reversed: Flags
    phases: Reals
    """(n, bins, M), unwrapped, without the reversals."""

    @property
    def is_wide(self) -> bool:
        return _is_wide(self.sightings)

    @cached_property
    def design(self) -> Reals:
        return _design(self.sightings)

    def fit(self, which: Flags, channels: Channels, geometry: Geometry) -> "Correction":
        """To the sightings `which`."""
        weights, sightings = self.sightings.weights * which[:, None], self.sightings
        n_shifts = self.design.shape[2] - _SHIFT
        free = [row for row, name in ((_PHASE, "phase"), (_DELAY, "delay")) if name in channels]
        if geometry.startswith("positions"):
            along_only = sightings.manifold.is_line and geometry == "positions"
            free += range(_SHIFT, _SHIFT + (1 if along_only else n_shifts))
        shapes = _shapes(sightings, self.wiring)[
            : {"scale": 1, "scale and turn": 2}.get(geometry, 0)
        ]
        terms = _solve(self.design, weights, self.phases, free, shapes)
        powers = np.einsum("nb,nbm->m", weights, np.abs(sightings.responses) ** 2) / weights.sum()
        return Correction(self, terms, np.sqrt(powers) if channels else np.ones(len(powers)))


@dataclass(frozen=True, eq=False)
class Correction:
    departures: Departures
    terms: Reals
    """(rows, M): phases in radians, delays in seconds, and shifts in metres."""
    gains: Reals

    @cached_property
    def ratios(self) -> Complexes:
        """(n, bins, M): the sightings over what this correction expects of them."""
        left = self.departures.phases - self.departures.design @ self.terms
        return np.abs(self.departures.sightings.responses) / self.gains * np.exp(1j * left)

    def table(
        self,
        rest: Complexes | None = None,
        frequencies: Reals | None = None,
        azimuths: Reals | None = None,
    ) -> Calibration:
        """This correction times any `rest` of the response, (frequencies, azimuths, M)."""
        sightings, terms = self.departures.sightings, self.terms
        manifold, positions = sightings.manifold, sightings.array.positions
        signs = np.where(self.departures.reversed, -1, 1)
        response = self.gains * signs * np.exp(1j * terms[_PHASE]) * np.ones((1, 1, 1))
        delay, shifts = terms[_DELAY], terms[_SHIFT:]
        if manifold.is_line:
            # Shifts off the axis would turn the line into a plane, with other azimuths.
            shifts, across = shifts[:1], shifts[1]
            if across.any():
                azimuths = table_azimuths(True) if azimuths is None else azimuths
                leads = np.outer(np.sin(np.radians(azimuths)), across)
                if sightings.waves.wavelength:
                    response = response * np.exp(2j * np.pi * leads / sightings.waves.wavelength)
                else:
                    delay = delay - leads / np.array(sightings.waves.speed)
        shape = [len(axis) for axis in (frequencies, azimuths) if axis is not None]
        response = response * (1 if rest is None else rest) * np.ones(delay.shape)
        moves = positions[self.departures.wiring.order] - positions
        return Calibration(
            response.reshape(*shape, -1),
            frequencies=frequencies,
            azimuths=azimuths,
            delay=delay,
            shift=moves + shifts.T @ manifold.frame[: len(shifts)],
        )


def table_azimuths(is_line: bool) -> Reals:
    return np.arange(0, 181 if is_line else 360, AZIMUTH_STEP)


def unwrap(sightings: Sightings, wiring: Wiring) -> Departures:
    """Fit all terms at once, and take each measured phase on the turn nearest to that fit."""
    design, weights, hertz = _design(sightings), sightings.weights, sightings.hertz
    ratios = sightings.responses * sightings.ideal[..., wiring.order].conj()
    terms = (wiring.scale - 1) * _shapes(sightings, wiring)[0]
    terms[:_SHIFT] = _search_delays(sightings, ratios * np.exp(-1j * design @ terms))
    # A misplaced sensor's phase wraps at high frequencies, so the low ones go first.
    heard = np.cumsum(weights.any(axis=0)) / weights.any(axis=0).sum()
    for share in (1 / 3, 2 / 3, 1) if _is_wide(sightings) and len(hertz) > 8 else (1,):
        low = weights * (heard <= share)
        for _ in range(4):
            left = _centred_phases(ratios * np.exp(-1j * design @ terms))
            terms += _solve(design, low, left, list(range(len(terms))), [])
    membership = even_groups(len(hertz), _MOST_BINS)
    rest, weights = pooled(ratios * np.exp(-1j * design @ terms), weights, membership)
    centres = membership @ hertz / membership.sum(axis=1)
    waves = sightings.waves
    waves = replace(waves, frequencies=tuple(centres)) if waves.frequencies else waves
    few = replace(sightings, waves=waves, weights=weights)
    responses = rest * np.exp(1j * _design(few) @ terms) * few.ideal[..., wiring.order]
    # A wide band shows each phase at zero frequency, and a narrow one at its own.
    anchors = terms[_PHASE] - (0 if _is_wide(few) else 2 * np.pi * hertz.mean() * terms[_DELAY])
    flipped, half_turns = _reversals(anchors)
    terms[_PHASE] -= np.pi * half_turns
    phases = _design(few) @ terms + _centred_phases(rest)
    phases -= phases.mean(axis=2, keepdims=True)
    return Departures(replace(few, responses=responses), wiring, flipped, phases)


def _is_wide(sightings: Sightings) -> bool:
    return bool(sightings.hertz.max() > _WIDE * sightings.hertz.min())


def _design(sightings: Sightings) -> Reals:
    """(n, bins, rows): the phase that a unit of each term gives."""
    manifold = sightings.manifold
    towards = sightings.points[:, : 3 if manifold.space.shape == SPHERE else 2].copy()
    if manifold.is_line:
        towards[:, 1] = np.sin(np.radians(sightings.azimuth))
    design = np.ones((len(towards), len(sightings.hertz), _SHIFT + towards.shape[1]))
    design[..., _DELAY] = -2 * np.pi * sightings.hertz
    design[..., _SHIFT:] = sightings.waves.wavenumbers[:, None] * towards[:, None]
    return design


def _shapes(sightings: Sightings, wiring: Wiring) -> list[Reals]:
    """The terms of a change of scale, and of a turn about the vertical.

    On a line, delays that grow along it stand for the turn, which they equal near broadside.
    """
    manifold, waves = sightings.manifold, sightings.waves
    places = manifold.space.coordinates[wiring.order] / waves.wavenumbers.max()
    scale, turn = np.zeros((2, _SHIFT + (3 if manifold.space.shape == SPHERE else 2), len(places)))
    scale[_SHIFT:] = places.T[: len(scale) - _SHIFT]
    if manifold.is_line:
        turn[_PHASE if waves.wavelength else _DELAY] = places[:, 0]
    else:
        turned = np.cross([0, 0, 1], places @ manifold.frame) @ manifold.frame.T
        turn[_SHIFT:] = turned.T[: len(turn) - _SHIFT]
    return [scale, turn]


def _solve(
    design: Reals, weights: Reals, phases: Reals, free: list[int], shapes: list[Reals]
) -> Reals:
    """The best terms whose `free` rows are each sensor's own, plus any sum of the `shapes`."""
    flat = design.reshape(-1, design.shape[2])
    weighted = flat.T * weights.ravel()
    gram, pull = weighted @ flat, weighted @ phases.reshape(len(flat), -1)
    # A shift that the directions barely show is left to the delay, or at zero.
    firm = gram + np.diag(np.arange(len(gram)) >= _SHIFT) * 1e-5 * gram[_SHIFT:, _SHIFT:].trace()
    inverse = np.zeros_like(gram)
    inverse[np.ix_(free, free)] = _balanced_inverse(firm[np.ix_(free, free)])
    shared = np.zeros_like(pull)
    if shapes:
        outside = np.eye(len(gram)) - gram @ inverse
        normal = np.einsum("jam,ab,kbm->jk", shapes, outside @ gram, shapes)
        sizes = _balanced_inverse(normal) @ np.einsum("jam,am->j", shapes, outside @ pull)
        shared = np.einsum("j,jam->am", sizes, shapes)
    return shared + inverse @ (pull - gram @ shared)


def _balanced_inverse(matrix: Reals) -> Reals:
    """The pseudo-inverse, whatever the units of the rows."""
    sizes = np.sqrt(np.abs(matrix.diagonal())) + 1e-150
    scales = np.outer(sizes, sizes)
    return np.linalg.pinv(matrix / scales, 1e-12, hermitian=True) / scales


def _centred_phases(ratios: Complexes) -> Reals:
    phases = np.angle(ratios * ratios.sum(axis=-1, keepdims=True).conj())
    return phases - phases.mean(axis=-1, keepdims=True)


def _search_delays(sightings: Sightings, ratios: Complexes) -> Reals:
    """Each channel's phase and delay against the best-heard one, by cross-correlation."""
    hertz, relative = sightings.hertz, ratios * ratios[..., [best_heard(sightings)]].conj()
    spectra = np.einsum("nb,nbm->bm", np.sqrt(sightings.weights), np.exp(1j * np.angle(relative)))
    delays = np.zeros(1)
    if len(hertz) > 1:
        step = 1 / (8 * np.ptp(hertz))
        reach = min(math.ceil(0.5 / np.diff(hertz).min() / step), _MOST_DELAYS_TRIED)
        delays = step * np.arange(-reach, reach + 1)
    sums = np.exp(2j * np.pi * np.outer(delays, hertz)) @ spectra
    # A few tones fit many delays alike; the shortest is taken.
    best = (np.abs(sums).T * (1 - 0.1 * np.abs(np.linspace(-1, 1, len(delays))))).argmax(axis=1)
    return np.array([np.angle(sums[best, np.arange(len(best))]), delays[best]])


def _reversals(phases: Reals) -> tuple[Flags, Reals]:
    """The reversed channels, and the half turns to take from each channel's phase."""
    usual = np.angle(np.exp(2j * phases).sum()) / 2
    usual += np.pi * (np.sum(np.sign(np.cos(phases - usual))) + 0.5 * np.cos(phases[0] - usual) < 0)
    alike = np.cos(phases - usual)
    is_plain = np.abs(alike) > math.cos(_REVERSED_WITHIN)
    flipped = is_plain & (alike < 0) & (is_plain.mean() > 0.8)
    return flipped, flipped + 2 * np.rint((phases - usual - np.pi * flipped) / (2 * np.pi))
