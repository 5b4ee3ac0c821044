"""Reduce one block of samples to covariance factors and channel states."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from doaflow.estimators.reduction import factor_covariance, reduce_snapshots
from doaflow.storage.faults import Fault
from doaflow.storage.recording import RecordingInfo
from doaflow.storage.sample_survey import SampleSurvey
from doaflow.storage.trial import Trial
from doaflow.tasks.blocks import BlockPlan
from doaflow.tasks.channels import ChannelFacts
from doaflow.tasks.fourier import ShortTimeSpectra
from doaflow.tasks.health import ChannelState, coherence_of, in_use, level_states
from doaflow.tasks.polarity import PolarityTest

Read = Callable[[int, int], np.ndarray]

# Values of a long block that are in memory at once.
PIECE_VALUES = 2**20
# Beyond this, squares overflow; such values come from damaged files, not from sensors.
_LARGEST_VALUE = 1e140
_FEWEST_TO_SEEM_STUCK = 16


class ReducedBlock(NamedTuple):
    factor: np.ndarray
    states: np.ndarray
    usable_bins: np.ndarray
    status: str


class _Measured(NamedTuple):
    factor: np.ndarray
    survey: SampleSurvey
    spectrum: np.ndarray | None = None


class BlockReducer:
    def __init__(self, info: RecordingInfo, trial: Trial, plan: BlockPlan) -> None:
        self._info, self._plan, self._frames = info, plan, plan.frames
        self._checks_health = trial.analysis.channel_health
        self._facts = ChannelFacts(info, trial, plan.frames)
        self._spectra = None
        self._bin_redundancy = 1.0
        wavenumbers = np.array([1 / (trial.analysis.wavelength or 1)])
        if plan.frames is not None:
            is_complex = np.dtype(info.dtype).kind == "c"
            self._spectra = ShortTimeSpectra(
                plan.frames, is_complex=is_complex, precision=plan.factor_dtype
            )
            self._bin_redundancy = plan.frames.bin_redundancy
            wavenumbers = plan.frames.frequencies / np.min(np.array(trial.array.speed))
        self.polarity = PolarityTest(np.array(info.positions), wavenumbers, self._bin_redundancy)

    def reduce(self, read: Read, block: int) -> ReducedBlock:
        start, stop = self._plan.sample_range(block, block + 1)
        missing, correction = self._facts.during(start, stop)
        states = np.zeros(self._info.n_channels, np.int8)
        states[missing] = ChannelState.MISSING
        states[self._facts.dropped] = ChannelState.DROPPED
        usable = np.ones(self._plan.factor_shape[0], bool)
        if missing.any() and in_use(states).sum() < 2:
            return ReducedBlock(np.zeros(self._plan.factor_shape), states, usable, "gap")
        if self._info.content == "covariance":
            factor, survey, spectrum = self._factor_matrix(read(start, stop)[0], block)
        else:
            factor, survey, spectrum = self._measure(read, start, stop)
        if missing.any() or (correction != 1).any():
            factor *= (correction * ~missing)[..., None]
        is_finite = survey.finite | ~in_use(states)
        status = "ok" if is_finite.all() else "not_finite"
        if self._checks_health:
            self._mark_plain_faults(states, factor, survey)
            status = "ok" if in_use(states).sum() >= 2 else status
        if self._spectra is not None and spectrum is not None and in_use(states).any():
            # A channel that is far too noisy must not hide bins from the others, so each has
            # the same say.
            usable = ~self._spectra.leaky_bins(spectrum[in_use(states)])
            status = "leakage" if status == "ok" and not usable.any() else status
        if self._checks_health and status == "ok":
            self._compare_channels(states, factor, usable)
        return ReducedBlock(factor, states, usable, status)

    def _pieces(self, start: int, stop: int) -> Iterator[tuple[int, int]]:
        """Ranges of equal length that hold each of the block's frames exactly once."""
        frames = self._frames
        size, hop, count = (
            (frames.size, frames.hop, frames.count) if frames else (1, 1, stop - start)
        )
        most = max(PIECE_VALUES // (hop * self._info.n_channels), 8)
        each = math.ceil(count / math.ceil(count / most))
        for first in range(0, count, each):
            yield start + first * hop, start + (min(first + each, count) - 1) * hop + size

    def _measure(self, read: Read, start: int, stop: int) -> _Measured:
        survey = SampleSurvey(self._info.n_channels, self._info.clip_level)
        dtype = self._spectra.sample_dtype if self._spectra else np.dtype(complex)
        root, spectrum, n_columns = None, None, 0
        for piece in self._pieces(start, stop):
            raw = read(*piece)
            with np.errstate(invalid="ignore", over="ignore"):
                samples = _by_channel(raw, dtype)
                if raw.dtype.kind in "fc" and raw.real.itemsize > 4:
                    samples[abs(samples.view(float)).max(axis=1) > _LARGEST_VALUE] = np.nan
            survey.add(samples)
            samples[~survey.finite] = 0
            snapshots = samples[None]
            if self._spectra is not None:
                snapshots, power = self._spectra.transform(samples)
                snapshots[:, ~survey.varies] = 0
                spectrum = power if spectrum is None else spectrum + power
            n_columns += snapshots.shape[2]
            root = _root(snapshots if root is None else np.concatenate([root, snapshots], axis=2))
        assert root is not None
        root[:, ~survey.finite] = 0
        root /= math.sqrt(n_columns)
        return _Measured(root, survey, spectrum)

    def _factor_matrix(self, matrix: np.ndarray, block: int) -> _Measured:
        survey = SampleSurvey(len(matrix), None)
        survey.varies[:] = True
        # Leave out the channels with the most missing entries until none is left.
        unknown = ~np.isfinite(matrix)
        while (counts := unknown.sum(axis=0) + unknown.sum(axis=1)).any():
            worst = counts.argmax()
            survey.finite[worst] = unknown[worst] = unknown[:, worst] = False
        known = np.where(np.outer(survey.finite, survey.finite), matrix, 0)
        try:
            columns = factor_covariance(known, len(known))
        except ValueError as error:
            raise Fault(f"matrix {block}: {error}") from error
        columns[known.diagonal() == 0] = 0
        return _Measured(np.array(columns[None], complex, order="C"), survey)

    def _mark_plain_faults(
        self, states: np.ndarray, factor: np.ndarray, survey: SampleSurvey
    ) -> None:
        dead = ~_is_live(factor)
        # Constant narrowband snapshots are a signal, unless the other channels vary.
        if self._plan.length >= _FEWEST_TO_SEEM_STUCK and survey.varies.any():
            dead |= ~survey.varies
        for state, flags in (
            (ChannelState.NOT_FINITE, ~survey.finite),
            (ChannelState.DEAD, dead),
            (ChannelState.CLIPPED, survey.clipped),
        ):
            states[flags & (states == ChannelState.OK)] = state

    def _compare_channels(self, states: np.ndarray, factor: np.ndarray, usable: np.ndarray) -> None:
        """Mark dead, noisy and reversed channels, and turn the reversed ones round."""
        channels, bins = np.flatnonzero(in_use(states)), np.flatnonzero(usable)
        if len(channels) < 3:
            return
        is_whole = (len(bins), len(channels)) == factor.shape[:2]
        rows = factor if is_whole else factor[np.ix_(bins, channels)]
        power, coherence = coherence_of(rows)
        n_snapshots = self._plan.n_snapshots
        states[channels] = level_states(power, coherence, n_snapshots, self._bin_redundancy)
        healthy = np.flatnonzero(states[channels] == ChannelState.OK)
        if len(healthy) < len(channels):
            channels, power = channels[healthy], power[:, healthy]
            coherence = np.ascontiguousarray(coherence[:, healthy][:, :, healthy])
        if self._frames is not None and self._frames.are_tones:
            # Each tone may come from its own direction, so the clearest speaks for all.
            clearest = [abs(coherence).sum(axis=(1, 2)).argmax()]
            power, coherence, bins = power[clearest], coherence[clearest], bins[clearest]
        flipped = self.polarity.reversed_channels(power, coherence, bins, channels, n_snapshots)
        states[channels[flipped]] = ChannelState.REVERSED
        factor[:, channels[flipped]] *= -1


def _by_channel(raw: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """A (channel, time) copy, transposed in stretches that fit the processor's cache."""
    samples = np.empty(raw.shape[::-1], dtype)
    step = max(2**15 // raw[0].nbytes, 64)
    for start in range(0, len(raw), step):
        samples[:, start : start + step] = raw[start : start + step].T
    return samples


def _is_live(rows: np.ndarray) -> np.ndarray:
    """Which channels are not all zero; nearly always, the first bin tells."""
    live = rows[0].any(axis=1)
    return np.asarray(live if live.all() else rows.any(axis=(0, 2)))


def _root(snapshots: np.ndarray) -> np.ndarray:
    """A matrix with the same YYᴴ and no more columns than rows."""
    n_bins, n_channels, n_columns = snapshots.shape
    if n_columns <= n_channels:
        return snapshots
    # Rows of zeros would force the slow, rank-revealing route.
    live = _is_live(snapshots)
    if live.all():
        return reduce_snapshots(snapshots) * math.sqrt(n_columns)
    root = np.zeros((n_bins, n_channels, n_channels), complex)
    if live.any():
        root[:, live, : live.sum()] = reduce_snapshots(snapshots[:, live]) * math.sqrt(n_columns)
    return root
