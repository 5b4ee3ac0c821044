"""Decide, block by block, which channels can be trusted. docs/formats.md gives the rules."""

from collections.abc import Iterator
from enum import IntEnum
from functools import lru_cache

import numpy as np
from scipy.special import gammainccinv, gammaincinv

from doaflow.estimators.numerics.stacks import adjoints
from doaflow.storage.files.sensor_ids import abridge


class ChannelState(IntEnum):
    """The numbers are stored in archives: add to them, and never change them."""

    OK = 0
    DEAD = 1
    CLIPPED = 2
    NOT_FINITE = 3
    NOISY = 4
    REVERSED = 5
    MISSING = 6
    DROPPED = 7
    LOUD = 8


STATE_ATTRS = {
    "long_name": "channel health; ok channels are used, reversed and loud ones once corrected",
    "flag_values": [state.value for state in ChannelState],
    "flag_meanings": " ".join(state.name.lower() for state in ChannelState),
}

_VERDICTS = {
    ChannelState.DEAD: "left out where dead",
    ChannelState.CLIPPED: "left out where clipped",
    ChannelState.NOT_FINITE: "left out where not finite",
    ChannelState.NOISY: "left out where far too noisy",
    ChannelState.REVERSED: "wired in reverse; corrected where that showed (or set array.invert)",
    ChannelState.MISSING: "left out where samples are missing",
    ChannelState.LOUD: "far louder than the rest; turned down where that showed (check its gain)",
}

_DEAD_RATIO = 10 ** (-20 / 10)
_CROSSTALK_RATIO = 10 ** (-30 / 10)
_NOISY_RATIO = 10 ** (15 / 10)
_LOUD_RATIO = 10 ** (15 / 10)
_CHANCE = 1e-4
# With this many bins, no sensor sits in a null of the field in most of them.
_BROAD_BINS = 8


def in_use(states: np.ndarray) -> np.ndarray:
    corrected = (states == ChannelState.REVERSED) | (states == ChannelState.LOUD)
    return (states == ChannelState.OK) | corrected


def fault_sentences(states: np.ndarray, channel_ids: np.ndarray) -> Iterator[str]:
    """What was found in (block, channel) states, for the run's summary."""
    for state, verdict in _VERDICTS.items():
        if found := channel_ids[(states == state).any(axis=0)].tolist():
            yield f"channel{'s' * (len(found) > 1)} {abridge(found)}: {verdict}"


def coherence_of(factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Powers (bin, channel) and coherences (bin, channel, channel) with zero diagonals."""
    parts = factor.view(float)
    power = np.einsum("bcr,bcr->bc", parts, parts)
    power = np.maximum(power, max(1e-60 * power.max(), 1e-300))
    unit = (parts * (1 / np.sqrt(power))[..., None]).astype(np.float32).view(np.complex64)
    coherence = unit @ adjoints(unit)
    diagonal = np.arange(factor.shape[1])
    coherence[:, diagonal, diagonal] = 0
    return power, coherence


def level_states(
    power: np.ndarray, coherence: np.ndarray, n_snapshots: float, bin_redundancy: float
) -> np.ndarray:
    """Dead and noisy channels, judged against the majority.

    Loudness alone proves nothing, since coherent sources make loud and quiet places along an
    array. What counts is the power that a channel shares with no other.
    """
    n_bins, n_channels = power.shape
    states = np.full(n_channels, ChannelState.OK, np.int8)
    if n_channels < 3:
        return states
    logs = np.log(power)
    level = np.exp((logs - np.sort(logs, axis=1)[:, [n_channels // 2]]).mean(axis=0))
    if level.min() > 10 * _DEAD_RATIO and level.max() < 2:
        return states
    shared = np.minimum((coherence.real**2 + coherence.imag**2).mean(axis=0).max(axis=1), 1)
    own = level * (1 - shared)
    usual_noise = np.median(own)
    low, high = _chance_ratios(n_snapshots * n_bins / bin_redundancy)
    is_alone = shared < 0.5
    states[is_alone & (level > 2 * high) & (own > _NOISY_RATIO * high * usual_noise)] = (
        ChannelState.NOISY
    )
    floor = 1.0 if n_bins >= _BROAD_BINS else usual_noise
    # A quiet channel that is coherent has a low gain or picks up crosstalk, and must be quieter
    # still. If the loud majority is not coherent, the fault may well be theirs.
    limit = np.where(is_alone, _DEAD_RATIO, _CROSSTALK_RATIO * (np.median(shared) > 0.75 * shared))
    states[level < limit * low * floor] = ChannelState.DEAD
    return states


def excess_gains(power: np.ndarray, n_snapshots: float, bin_redundancy: float) -> np.ndarray:
    """The amplitude by which each channel is far above the median one, or else 1.

    Such a channel would pass for all of the signal, and the others for silence.
    """
    n_bins, n_channels = power.shape
    is_broad = n_bins >= _BROAD_BINS
    levels = np.log(power).mean(axis=0)
    # In a narrow band, coherent sources can put half of the sensors in nulls, or most of a few.
    excess = np.exp(levels - np.sort(levels)[(n_channels - is_broad) // 2])
    limit = _LOUD_RATIO if is_broad or n_channels > 4 else _LOUD_RATIO**2
    high = _chance_ratios(n_snapshots * n_bins / bin_redundancy)[1]
    return np.where(excess > limit * high, np.sqrt(excess), 1.0)


@lru_cache(maxsize=64)
def _chance_ratios(n_values: float) -> tuple[float, float]:
    """How far below and above its mean the power of this many complex values may fall."""
    return gammaincinv(n_values, _CHANCE) / n_values, gammainccinv(n_values, _CHANCE) / n_values
