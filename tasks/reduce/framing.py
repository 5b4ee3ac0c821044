"""All the arithmetic of blocks, frames and frequency bins."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import pdist

from doaflow.estimators.model.waves import HANN_COHERENCE, hann_spread
from doaflow.storage.files.band_names import band_name
from doaflow.storage.files.errors import Fault, RecordingError, blaming
from doaflow.storage.files.limits import MAX_BLOCKS, MAX_COVARIANCE_ENTRIES, MAX_FFT_SIZE
from doaflow.storage.recordings.recording import RecordingInfo
from doaflow.storage.trial.plausibility import (
    check_spread,
    layout_doubts,
    spacing_doubts,
    width_doubts,
)
from doaflow.storage.trial.positions import Point
from doaflow.storage.trial.trial_file import Analysis, Trial

# Squared correlations of white noise seen through Hann windows that overlap by half, at a
# distance of 0, 1, 2 and 3 bins: within a frame, and from one frame to the next.
_SAME_FRAME = np.array(HANN_COHERENCE)
_NEXT_FRAME = np.array([1 / 6, 4 / (9 * np.pi), 1 / 12, 4 / (45 * np.pi)]) ** 2
# The last block is moved back to fit if it lacks no more than this share of its samples.
_SHORTFALL = 0.01
# Channels may start or end this share of a recording apart without any being called missing.
_RAGGED = 0.1
# A default frame gives the band this many bins, and lasts this many crossings of the array.
_BINS_WANTED = 32
_CROSSINGS_WANTED = 8
_FRAMES_WANTED = 8
# With twice as many snapshots as sensors, an adaptive beam loses 3 dB (Reed, Mallett and Brennan).
_FRAMES_PER_SENSOR = 2
_FEWEST_FRAMES = 3
_TONE_SEPARATION_BINS = 4


@dataclass(frozen=True)
class Frames:
    """Hann windows of `size` samples that overlap by half, and what is kept of their spectra.

    `bins` count from zero frequency in the samples, and are fractional for listed tones.
    """

    size: int
    count: int
    bins: tuple[float, ...]
    bin_width: float
    center_frequency: float
    are_tones: bool

    @property
    def hop(self) -> int:
        return self.size // 2

    @property
    def frequencies(self) -> np.ndarray:
        return self.center_frequency + self.bin_width * np.array(self.bins)

    @property
    def effective_count(self) -> float:
        """The number of independent frames that would give the same variance in one bin."""
        return float(self.count / (1 + 2 * _NEXT_FRAME[0] * (1 - 1 / self.count)))

    @property
    def bin_redundancy(self) -> float:
        """How many neighbouring bins are worth one independent bin of `effective_count` frames."""
        if self.are_tones:
            return 1.0
        squares = _SAME_FRAME + 2 * _NEXT_FRAME * (1 - 1 / self.count)
        n_pairs = np.maximum(len(self.bins) - np.arange(4), 0) * [1, 2, 2, 2]
        return float(squares @ n_pairs / (squares[0] * len(self.bins)))

    @property
    def bin_spread(self) -> float:
        return 0.0 if self.are_tones else hann_spread(self.bin_width)


@dataclass(frozen=True)
class BlockPlan:
    """Blocks of `length` samples, `step` apart, in `span`. Narrowband data have no `frames`.

    If it `has_tail`, the last block is shorter. `doubts` are the notes on the array's size.
    """

    n_blocks: int
    span: range
    length: int
    step: float
    frames: Frames | None
    n_snapshots: float
    factor_shape: tuple[int, int, int]
    factor_dtype: np.dtype
    notes: tuple[str, ...]
    doubts: tuple[str, ...] = ()
    has_tail: bool = False
    bands: tuple[tuple[str, range], ...] = ()
    """Each listed band's name, and its places among the frames' bins."""

    @property
    def bytes_per_block(self) -> int:
        """The size of one block once it is reduced."""
        return math.prod(self.factor_shape) * self.factor_dtype.itemsize

    @property
    def has_onsets(self) -> bool:
        return self.frames is not None and not self.frames.are_tones

    def lead_in(self, start: int) -> int:
        """The samples before `start` that show whether a sound begins there, or just before."""
        return (
            min(start - self.span.start, 3 * self.frames.hop)
            if self.frames and self.has_onsets
            else 0
        )

    def samples_read(self, first: int, last: int) -> tuple[int, int]:
        """As `sample_range`, with the lead-in."""
        start, stop = self.sample_range(first, last)
        return start - self.lead_in(start), stop

    def start_of(self, block: int) -> int:
        start = self.span.start + round(block * self.step)
        return start if self.has_tail else min(start, self.span.stop - self.length)

    def sample_range(self, first: int, last: int) -> tuple[int, int]:
        """The samples [start, stop) behind the blocks [first, last)."""
        if not 0 <= first < last <= self.n_blocks:
            raise IndexError(f"blocks {first}:{last} are outside 0:{self.n_blocks}")
        return self.start_of(first), min(self.start_of(last - 1) + self.length, self.span.stop)

    def frames_in(self, length: int) -> int:
        """Each narrowband snapshot is a frame."""
        return length if self.frames is None else max(length // self.frames.hop - 1, 0)

    def snapshots_in(self, length: int) -> float:
        """What this much of a block is worth."""
        if length == self.length:
            return self.n_snapshots
        count = max(self.frames_in(length), 1)
        return replace(self.frames, count=count).effective_count if self.frames else float(count)

    @property
    def shortest(self) -> int:
        """The least of a block that has the frames to be analysed."""
        count = max(min(_FRAMES_WANTED, math.ceil(self.frames_in(self.length) / 2)), _FEWEST_FRAMES)
        return (count + 1) * self.frames.hop if self.frames else count


def plan_blocks(info: RecordingInfo, trial: Trial) -> BlockPlan:
    """Raises RecordingError if the analysis does not fit the recording."""
    with blaming(info.name, RecordingError):
        return _plan(info, trial)


def _plan(info: RecordingInfo, trial: Trial) -> BlockPlan:
    analysis, notes, delay_notes = trial.analysis, list[str](), list[str]()
    check_spread(info.positions)
    wanted = float(info.n_samples)
    if analysis.block_seconds:
        wanted = analysis.block_seconds * _rate(info, "analysis.block_seconds")
    span = _common_span(info, wanted)
    wanted = wanted if analysis.block_seconds else len(span)
    frames, bands = None, []
    if info.content == "covariance":
        wanted, n_columns = 1, info.n_channels
        n_snapshots = trial.recordings.n_snapshots or 1.0
    elif analysis.wavelength:
        if np.dtype(info.dtype).kind != "c":
            raise Fault("its samples are real, so they need analysis.band, not a wavelength")
        wanted = analysis.block_snapshots or wanted
        if wanted < 1:
            raise Fault("analysis.block_seconds is shorter than one sample")
        n_snapshots = n_columns = min(round(wanted), len(span))
    else:
        # Listed bands share the frames of the one that needs the longest.
        alone = [trial.model_copy(update={"analysis": each}) for each in analysis.band_by_band()]
        offsets = [(each, _offsets(info, each.analysis, notes)) for each in alone]
        size = analysis.fft_size or max(
            _default_size(info, *each, min(wanted, len(span))) for each in offsets
        )
        if analysis.block_snapshots:
            wanted = (analysis.block_snapshots + 1) * (size // 2)
        parts = [
            _frames(info, each.analysis, edges, size, min(round(wanted), len(span)))
            for each, edges in offsets
        ]
        frames = parts[0]
        if analysis.bands:
            frames = replace(frames, bins=tuple(sorted({n for part in parts for n in part.bins})))
            for band, part in zip(analysis.bands, parts, strict=True):
                first = frames.bins.index(part.bins[0])
                bands.append((band_name(band), range(first, first + len(part.bins))))
        n_snapshots, n_columns = frames.effective_count, frames.count
        _check_frame_outlasts_delays(info, trial, size, delay_notes)
    length = min(round(wanted), len(span))
    if length < (1 - _SHORTFALL) * round(wanted):
        notes.append("it is shorter than one block, and is analysed as one short block")
    step = max(wanted * (1 - analysis.overlap), 1.0)
    n_blocks = 1 + math.floor((len(span) - length + max(_SHORTFALL * step, 0.499)) / step)
    if n_blocks == 1 and any(g.channel is None and span.start < g.start for g in info.gaps):
        notes.append("it has gaps; set analysis.block_seconds to analyse what lies between them")
    if n_blocks > MAX_BLOCKS:
        raise Fault(f"it would make {n_blocks} blocks; the limit is {MAX_BLOCKS}")
    n_bins = len(frames.bins) if frames else 1
    if n_bins * info.n_channels**2 > MAX_COVARIANCE_ENTRIES:
        raise Fault(
            f"{n_bins} bins of {info.n_channels} channels exceed the limit of 2^24 covariance "
            "entries in a block; lower analysis.fft_size or narrow the band"
        )
    # Single precision is twice as fast, and far finer than 16-bit samples.
    is_coarse = frames is not None and info.dtype in ("int8", "int16")
    shape = (n_bins, info.n_channels, min(info.n_channels, n_columns))
    dtype = np.dtype("complex64" if is_coarse else "complex128")
    doubts = tuple(size_doubts(info.positions, trial, frames.frequencies if frames else None))
    # A frame that is too short for the array is only a sign of the same doubt.
    notes += [*(doubts or delay_notes), *layout_doubts(info.positions, info.channel_ids)]
    plan = BlockPlan(
        n_blocks, span, length, step, frames, float(n_snapshots), shape, dtype, (), doubts
    )
    return _with_ends(replace(plan, bands=tuple(bands)), info, notes)


def _with_ends(plan: BlockPlan, info: RecordingInfo, notes: list[str]) -> BlockPlan:
    """With a shorter block for what the whole ones leave, or a note of what is left out."""
    # Less than this would add no frame to a block.
    least = plan.frames.hop if plan.frames else 1
    if plan.span.stop - plan.sample_range(0, plan.n_blocks)[1] >= least:
        if len(plan.span) - round(plan.n_blocks * plan.step) >= plan.shortest:
            plan = replace(plan, n_blocks=plan.n_blocks + 1, has_tail=True)
        else:
            notes.append("the end after its last whole block is too short to be analysed")
    ragged = (
        gap for gap in info.gaps if gap.stop <= plan.span.start or gap.start >= plan.span.stop
    )
    if any(
        gap.channel is not None and gap.stop - gap.start > max(least, _SHORTFALL * plan.length)
        for gap in ragged
    ):
        notes.append("its channels start or end apart, and only the period they share is analysed")
    return replace(plan, notes=tuple(notes))


def size_doubts(
    points: Sequence[Point], trial: Trial, frequencies: np.ndarray | None
) -> Iterator[str]:
    if frequencies is None:
        lengths, key = np.array([trial.analysis.wavelength]), "analysis.wavelength"
    else:
        lengths, key = np.min(np.array(trial.array.speed)) / frequencies, "array.speed"
    suspects = f"the units of array.positions and {key}"
    yield from width_doubts(points, lengths.min(), suspects)
    yield from spacing_doubts(points, lengths.min(), lengths.max(), suspects)


def _common_span(info: RecordingInfo, block: float) -> range:
    """The recording without its ragged ends, where only some channels have samples."""
    slack = max(min(_RAGGED * info.n_samples, block / 2), 1)
    leading = [gap for gap in info.gaps if gap.start == 0]
    begin = min((gap.stop for gap in leading), default=0)
    if sum(info.n_channels if gap.channel is None else 1 for gap in leading) < info.n_channels:
        begin = 0
    start = max([begin, *(gap.stop for gap in leading if gap.stop <= begin + slack)])
    trailing = (gap.start for gap in info.gaps if gap.stop == info.n_samples)
    stop = min([info.n_samples, *(end for end in trailing if end >= info.n_samples - slack)])
    return range(start, stop) if start < stop else range(info.n_samples)


def _rate(info: RecordingInfo, purpose: str) -> float:
    if info.sample_rate is None:
        raise Fault(f"it gives no sample rate, which {purpose} needs; set recordings.sample_rate")
    return info.sample_rate


def _center(info: RecordingInfo) -> float:
    return (info.center_frequency or 0.0) if np.dtype(info.dtype).kind == "c" else 0.0


def _offsets(info: RecordingInfo, analysis: Analysis, notes: list[str]) -> np.ndarray:
    """The band's edges, or the tones, as frequencies in the samples."""
    key = "analysis.band" if analysis.band else "analysis.tones"
    given = np.array(analysis.band or analysis.tones)
    nyquist = _rate(info, key) / 2 * (1 + 1e-12)
    text = f"{key} = [{', '.join(f'{value:.12g}' for value in given)}]"
    if np.dtype(info.dtype).kind != "c":
        if info.center_frequency:
            raise Fault("its samples are real, and a centre frequency needs complex baseband")
        if given.min() < 0 or given.max() > nyquist:
            raise Fault(f"{text} is not within 0 Hz and its Nyquist frequency, {nyquist:g} Hz")
        return given
    if info.center_frequency is None:
        raise Fault(
            f"its samples are complex, so {key} needs recordings.center_frequency "
            "(0 for an analytic signal)"
        )
    center = info.center_frequency
    if given.min() >= 0 and (abs(given - center) <= nyquist).all():
        return given - center
    if (abs(given) <= nyquist).all() and center + given.min() >= 0:
        notes.append(f"{key} is taken as offsets from the centre frequency")
        return given
    raise Fault(
        f"{text} is beyond the Nyquist limits of what it holds, "
        f"{max(center - nyquist, 0):.11g} to {center + nyquist:.11g} Hz"
    )


def _crossing_samples(info: RecordingInfo, speed: float) -> tuple[float, float]:
    """The samples that a wave takes between the closest two sensors, and the farthest two."""
    samples = pdist(np.array(info.positions)) / speed * (info.sample_rate or 0.0)
    return samples.min(), samples.max()


def _check_frame_outlasts_delays(
    info: RecordingInfo, trial: Trial, size: int, notes: list[str]
) -> None:
    shortest, longest = _crossing_samples(info, np.max(np.array(trial.array.speed)))
    advice = "raise analysis.fft_size, or check the units of array.positions and array.speed"
    if shortest > size:
        raise Fault(f"no two sensors can see the same wave within a frame of {size}; {advice}")
    if longest > size / 2:
        notes.append(f"a wave takes {longest:.0f} samples to cross the array; {advice}")


def _default_size(info: RecordingInfo, trial: Trial, offsets: np.ndarray, block: float) -> int:
    """A power of two that resolves the band and outlasts the delays, as far as a block allows."""
    rate = info.sample_rate or 0.0
    marks = np.sort(offsets)
    if np.dtype(info.dtype).kind != "c" and trial.analysis.tones:
        marks = np.array([0.0, *marks, rate / 2])
    closest = max(np.diff(marks).min(initial=rate), rate / MAX_FFT_SIZE)
    crossing = _crossing_samples(info, np.min(np.array(trial.array.speed)))[1]
    frames = _FRAMES_WANTED
    if trial.analysis.band:
        frames = max(frames, _FRAMES_PER_SENSOR * info.n_channels)
        least = max(2 * rate / closest, 2 * crossing)
        wanted = max(_BINS_WANTED * rate / closest, _CROSSINGS_WANTED * crossing)
    else:
        least = max(_TONE_SEPARATION_BINS * rate / closest, 2 * crossing)
        wanted = max(4 * least, _CROSSINGS_WANTED * crossing, 1024)
    # Frames are given up for resolution only as far as `least` demands.
    comfortable = 2 ** math.floor(math.log2(max(2 * block / (frames + 1), 8)))
    size = max(
        min(2 ** math.ceil(math.log2(wanted)), comfortable), 2 ** math.ceil(math.log2(least))
    )
    return int(min(size, 2 ** math.floor(math.log2(max(block, 8))), MAX_FFT_SIZE))


def _frames(
    info: RecordingInfo, analysis: Analysis, offsets: np.ndarray, size: int, length: int
) -> Frames:
    if length < size:
        what = "it has" if length == info.n_samples else "a block has"
        raise Fault(f"{what} {length} samples, fewer than one frame of analysis.fft_size = {size}")
    width, center = (info.sample_rate or 0.0) / size, _center(info)
    is_real = np.dtype(info.dtype).kind != "c"
    bins = offsets / width
    if analysis.band:
        bins = np.arange(math.ceil(bins[0] - 1e-9), math.floor(bins[1] + 1e-9) + 1)
        # Bins 0 and Nyquist of real samples have no phase, and bin 1 holds the offset's drift.
        bins = bins[(abs(bins) < size / 2) & (center / width + bins >= 2)]
        if not len(bins):
            raise Fault(
                f"no usable bin lies in analysis.band {band_name(analysis.band)}: they are "
                f"{width:g} Hz apart, and the lowest two are left out; raise analysis.fft_size"
            )
    else:
        edges = [-center / width, *([size / 2] if is_real else [])]
        if np.diff(np.sort([*bins, *edges])).min() < 2:
            raise Fault(
                f"analysis.tones must lie {2 * width:g} Hz or more from each other, from zero and "
                "from the Nyquist frequency; raise analysis.fft_size or the block length"
            )
    count = (length - size) // (size // 2) + 1
    return Frames(size, count, tuple(bins.tolist()), width, center, analysis.tones is not None)
