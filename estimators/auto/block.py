"""Fit, grow, shrink and test sets of sources in one block."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..fitting.diffuse import diffuse_fields, room_whiteners
from ..fitting.likelihood import Data, maximise, total_cost, whiten
from ..fitting.subspace_peaks import climb
from ..model.direction_grid import search_grid
from ..model.directions import Space, band_looks, least_separation, moved, separation
from ..model.manifold import Manifold
from ..model.problem import NOISE_FLOOR, Appraisal
from ..numerics.array_types import Complexes, Reals
from ..numerics.compiled import kernel
from ..numerics.dense import assign
from ..results.error_bars import appraise
from .evidence import (
    against_noise,
    against_rotation,
    best_shares,
    evident_rank,
    is_sampling_error,
    last_gap,
)
from .gains import even_gains
from .leftover import Misfit, leftover_of, misfit_of
from .loose import are_pickup, can_loosen, joined, loosened, plain, space_of, wide_grid
from .noise import WORTHWHILE, fit_noise
from .scan import Leftover, scan
from .widths import SMEAR_MARGIN, Band, shaded

# A raised direction is tried before a level one if it gains this many times more.
_RAISED = 1.5
# The evidence that sources need in order to be loose, besides one for each parameter.
_LOOSENING = 5.0
# A loose source gives noise some ten times as many chances.
_LOOSE_PRICE = math.log(10)
# In RMS phase: a last fit that moves a source farther has found something else.
_SMALL_MOVE = 0.5
# Whitening is given up if it makes the variance of the directions this many times larger.
_AMPLIFIED = 2.0
# The share of the power that errors of about 1 dB and 7° leave.
_MODEST_ERRORS = 0.03
_NEAR_TIE = 1.5
# In independent views, as `band_looks` counts them.
_WIDE_BAND = 1.5
# The grid is coarse, so the highest peak is among this many.
_SPARE_PEAKS = 8
# The surprise of a gap in the eigenvalues that no diffuse field makes.
_CLIFF = 10.0
# Sources farther apart than this RMS phase (a beam is 1.8) are told apart by the beam alone.
_CLEARLY_APART = 3.6


@dataclass(frozen=True, eq=False)
class Block:
    manifold: Manifold
    band: Band
    raw: Data
    eigenvalues: Reals
    """(bins, M), of the sample covariance."""
    steady: Reals
    """(bins,): the most noise that is not the reverberation of sounds that come and go."""

    @cached_property
    def looks(self) -> float:
        return band_looks(self.manifold.space, 0, len(self.eigenvalues))

    @property
    def is_wide(self) -> bool:
        """Whether the band is so wide that wrong places do not agree from bin to bin."""
        return self.looks >= _WIDE_BAND

    @property
    def has_few_snapshots(self) -> bool:
        """Whether the eigenvalues can say nothing of the count."""
        bins, sensors = self.eigenvalues.shape
        return self.band.n_snapshots * bins < sensors

    def levelled(self) -> "Block":
        """With the same power at every sensor."""
        powers = np.square(np.abs(self.raw.factor)).sum(axis=2, keepdims=True)
        return replace(
            self, raw=self.raw._replace(factor=self.raw.factor / np.sqrt(powers + 1e-30))
        )

    @cached_property
    def evident_rank(self) -> int:
        """A count that the eigenvalues suggest, up to which sources are tried even if some fail."""
        return evident_rank(self.eigenvalues, self.band.n_snapshots)

    @cached_property
    def plain_rank(self) -> int:
        """A count that no diffuse field accounts for: above a cliff, or a band's flat floor."""
        if len(self.eigenvalues) > 1 and self._is_flat_below(self.evident_rank):
            return self.evident_rank
        return last_gap(self.eigenvalues, self.band.n_snapshots, _CLIFF)

    def _is_flat_below(self, rank: int) -> bool:
        """Whether the other eigenvalues are the majority, and scatter as those of white noise."""
        floor, length = self.eigenvalues[:, rank:], self.band.n_snapshots - rank
        if floor.shape[1] <= max(rank, 2) or length < floor.shape[1] or not floor[:, 0].all():
            return False
        scatter = length * ((floor / floor.mean(axis=1, keepdims=True) - 1) ** 2).sum()
        return is_sampling_error(scatter, floor.size * floor.shape[1], self.band)

    def may_be_loose(self, count: int) -> bool:
        """At one frequency, loose sources that add no rank could mimic any error of the array."""
        has_rank = count <= max(self.evident_rank, 1)
        return can_loosen(self.manifold) and (has_rank or self.is_wide)

    def step(self, points: Reals, start: Data) -> "Model":
        """As `fit`, but on the way to the plain rank, fitting the noise can wait."""
        if len(points) >= self.plain_rank:
            return self.fit(points, start)
        placed = self.moved(points, self.raw)
        return Model(self, placed, self._shaded(self.raw, placed), is_rough=True)

    def empty(self) -> "Model":
        return self.step(np.empty((0, 3)), self.raw)

    def fit(self, points: Reals, start: Data, worthwhile: float = WORTHWHILE) -> "Model":
        """The most likely sources near `points`, with the noise that they leave.

        They are placed in the noise of `start` first, since the noise depends on them.
        """
        may_be_loose = self.may_be_loose(len(points))
        points = points if may_be_loose else plain(self.manifold, points)
        placed = Model(self, self.moved(points, start), start)
        if len(points) and not placed.is_loose and may_be_loose and not placed.fits:
            loose = Model(self, self.moved(loosened(placed.points), start), start)
            placed = loose if loose.outdoes(placed) else placed
        model = self.around(placed.points, worthwhile)
        if model.data.factor is start.factor:
            return placed
        return Model(self, self.moved(placed.points, model.data), model.data)

    def around(self, points: Reals, worthwhile: float = WORTHWHILE) -> "Model":
        """Sources that stay where they are put, with the noise that they leave."""
        space, fields = space_of(self.manifold, points), diffuse_fields(self.manifold)
        data = fit_noise(space, self.band, self.raw, points, fields, worthwhile)
        return Model(self, points, self._shaded(data if len(data.whitener) else self.raw, points))

    def in_a_room(self, points: Reals) -> "Model":
        """As `around`, but the noise is taken to be reverberation without looking."""
        data = whiten(self.raw.factor, room_whiteners(self.manifold), self.raw.n_snapshots)
        return Model(self, points, data)

    def moved(self, points: Reals, data: Data) -> Reals:
        return maximise(space_of(self.manifold, points), data, points)[0] if len(points) else points

    def _shaded(self, data: Data, points: Reals) -> Data:
        if not self.band.smear:
            return data
        result = shaded(space_of(self.manifold, points), self.band, data, points)
        return result if len(result.shades) else data


@dataclass(frozen=True, eq=False)
class Model:
    """Some sources, and the block whitened by the noise that they leave."""

    block: Block
    points: Reals
    data: Data
    is_rough: bool = False
    """The noise was taken as white without looking."""

    def __len__(self) -> int:
        return len(self.points)

    @property
    def is_loose(self) -> bool:
        return self.points.shape[1] > 3 and len(self) > 0

    @property
    def manifold(self) -> Manifold:
        return self.block.manifold.loose if self.is_loose else self.block.manifold

    @property
    def space(self) -> Space:
        return self.manifold.space

    @cached_property
    def exact(self) -> "Model":
        return self.block.fit(self.points, self.data) if self.is_rough else self

    @property
    def is_ideal(self) -> bool:
        """Whether the block is just these plane waves in white noise."""
        return not (self.is_rough or self.is_loose) and self.data is self.block.raw and self.fits

    @property
    def is_dry(self) -> bool:
        """Whether next to no bin holds reverberation."""
        return bool(np.mean(self.appraisal.noise <= self.block.steady) > 0.8)

    @property
    def mimics_an_error(self) -> bool:
        """Whether the sources add no rank, and yet leave far more than noise or modest errors.

        Enough coherent waves can imitate one source on an array that is not as described.
        """
        if len(self) < 2 or self.block.has_few_snapshots or self.fits:
            return False
        left = Model(self.block, self.points, self.block.raw).appraisal.noise
        weakest = self.block.eigenvalues[:, len(self) - 1]
        return bool(np.mean(left > np.maximum(weakest, _MODEST_ERRORS)) > 1 / 3)

    @property
    def are_apart(self) -> bool:
        return least_separation(self.space, self.points) > _CLEARLY_APART

    @cached_property
    def candidate(self) -> Reals:
        """The grid point where one more source would gain most."""
        grid, level = wide_grid(self.block.manifold)
        gains = scan(self._leftover[0], grid.table)
        if len(self) and not gains.max() > 0:  # nothing is left to explain: keep clear of the rest
            gains = np.linalg.norm(grid.points[:level, None] - self.points[:, :3], axis=2).min(
                axis=1
            )
        best = gains.argmax()
        if best >= level:
            least = _RAISED * gains[:level].max() + _LOOSENING / self.data.n_snapshots
            if gains[best] > least and self.block.may_be_loose(len(self) + 1):
                return loosened(grid.points[[best]])
            best = gains[:level].argmax()
        return grid.points[[best]]

    @cached_property
    def promise(self) -> float:
        """The evidence for the candidate against sampling noise alone."""
        return self._plain_evidence(self.candidate_share)

    @cached_property
    def candidate_share(self) -> Reals:
        """The share of the residual that lies along the candidate, in each bin."""
        return self._best_shares(self.candidate)

    @cached_property
    def misfit(self) -> Misfit:
        return misfit_of(self.space, self.block.band, self.data, self.points)

    @cached_property
    def fits(self) -> bool:
        """Whether sampling error explains all that is left."""
        misfit = self.misfit
        return is_sampling_error(misfit.distance.sum(), misfit.freedom.sum(), self.block.band)

    @property
    def excess(self) -> float:
        """The misfit that sampling error does not explain."""
        return 0.0 if self.fits else float(self.misfit.distance.sum() - self.misfit.freedom.sum())

    @property
    def is_diffuse(self) -> bool:
        return bool(self.data.whitener[:, 1:, :1].any())

    @cached_property
    def appraisal(self) -> Appraisal:
        band = self.block.band
        return appraise(self.space, self.data, self.points, band.redundancy, band.smear)

    @cached_property
    def blurred_pair(self) -> tuple[int, int] | None:
        """The two sources that overlap most, if any do.

        A source reaches as far as its two-deviation error ellipse or its own width. Such a pair is
        how the likelihood describes one source that is spread out or distorted.
        """
        space, band, points = self.space, self.block.band, self.points[:, :3]
        if self.are_apart:
            return None
        gaps = points[:, None] - points
        lengths = np.sqrt((gaps**2).sum(axis=2) + 1e-24) + np.diag(np.full(len(self), np.inf))
        axes = self.appraisal.edges - points[:, None]
        reaches = np.abs(gaps @ axes.swapaxes(1, 2)).max(axis=2) / lengths + 1e-9
        if band.smear:
            heard = self.appraisal.evidence + 1e-30
            pitch = space.scales @ heard / heard.sum(axis=0)
            smears = SMEAR_MARGIN * band.smear * (space.coordinates @ points.T).std(axis=0)
            widths = (band.extent + smears) / (pitch * space.sharpness)
            reaches = np.maximum(reaches, widths[:, None])
        overlaps = (lengths * space.sharpness < _CLEARLY_APART) * (reaches + reaches.T) / lengths
        first, second = np.unravel_index(np.argmax(overlaps), overlaps.shape)
        return (int(first), int(second)) if overlaps[first, second] > 1 else None

    def hides_better_than(self, smaller: "Model") -> bool:
        """Whether leaving out one source may give a better set than the `smaller` one."""
        return _may_improve(self.space, self.data, self.points, self.cost(smaller.points))

    def cost(self, points: Reals) -> float:
        """Minus the log-likelihood of any `points` in this model's noise."""
        return (
            total_cost(space_of(self.block.manifold, points), self.data, points)
            * self.data.n_snapshots
        )

    def grown(self, point: Reals | None = None) -> "Model":
        point = self.candidate if point is None else point
        return self.block.step(joined(self.points, point), self.data)

    def loudest_peak(self) -> Reals:
        """The plain beam's highest peak that is none of these sources."""
        grid, factor = search_grid(self.block.manifold), self.block.raw.factor
        beam = np.square(np.abs(grid.table.conj() @ factor)).sum(axis=(0, 2))
        starts = grid.peaks(beam[None], len(self) + _SPARE_PEAKS)[0]
        peaks = [climb(grid.manifold.space, factor, grid.points[[n]]) for n in starts if n >= 0]
        for point, _ in sorted(peaks, key=lambda peak: -peak[1]):
            if all(separation(self.space, point[0], other) > 1 for other in self.points):
                return point
        return self.candidate

    def without(self, index: int) -> "Model":
        return self.block.fit(np.delete(self.points, index, axis=0), self.data)

    def shrunk(self) -> "Model":
        """With a blurred pair made one source, or else without the source that matters least."""
        if self.blurred_pair:
            pair = list(self.blurred_pair)
            middle = moved(self.space, self.points[pair].mean(axis=0)[None], np.zeros(3))
            return self.block.fit(np.vstack([np.delete(self.points, pair, 0), middle]), self.data)
        rests = [np.delete(self.points, index, axis=0) for index in range(len(self))]
        losses = np.array([maximise(self.space, self.data, rest)[1] for rest in rests])
        losses -= total_cost(self.space, self.data, self.points)
        if self.fits or losses.min() <= 0:
            return self.without(int(np.argmin(losses)))
        # Where the model is off, a near tie in likelihood means little: the louder source stays.
        powers = np.where(losses < _NEAR_TIE * losses.min(), self.appraisal.power.sum(0), np.inf)
        return self.without(int(np.argmin(powers)))

    def beats(self, smaller: "Model", needed: float, is_nested: bool = True) -> bool:
        """Whether the source that this model adds to `smaller` has the `needed` evidence."""
        space, band = self.space, self.block.band
        needed += _LOOSE_PRICE * self.is_loose
        smaller = smaller if self.is_ideal else smaller.exact
        dimension, share = smaller._leftover[0].dimension, smaller._share_towards(self)
        if not is_nested:  # no one direction leads from that set to this
            before = Model(self.block, smaller.points, self.data)._powers_left
            # The directions have been fitted to the few numbers that are left.
            views = self.block.looks * (band.n_snapshots if self.fits else 1)
            unfitted = max(1 - len(self) * space.dimension / (2 * views * (dimension - 1)), 0)
            share = (1 - (self._powers_left / before) ** unfitted).clip(0, 1 - NOISE_FLOOR)
        if against_noise(space, band, dimension, share, self.misfit) > needed:
            return True
        if not (is_nested and smaller._plain_evidence(share) > needed):
            return False
        if dimension > 2 and smaller.is_diffuse and not self.is_diffuse:
            # The diffuse field was only standing in for the source, and has soaked part of it up.
            smaller = Model(self.block, self.block.moved(smaller.points, self.data), self.data)
            share = smaller._share_towards(self)
        residuals, eigenvalues = smaller._leftover[1], self.block.eigenvalues
        test = (residuals, eigenvalues, dimension, share, self.misfit)
        return against_rotation(space, band, *test) > needed

    def outdoes(self, far: "Model") -> bool:
        """Whether these loose sources gain on `far` ones by much, against the misfit still left."""
        block, count = self.block, len(self)
        gain = 2 * (self.cost(far.points) - self.cost(self.points))
        free = 2 * (block.manifold.n_sensors - count) * block.looks - self.space.dimension
        left = self.excess + free * block.band.redundancy
        extra = count * (self.space.dimension - far.space.dimension)
        return free > 0 and free / 2 * math.log1p(max(gain, 0) / left) > _LOOSENING + extra

    def with_common_gains(self) -> "Model":
        """Fitted again with even sensor gains, if they differ clearly over the whole band."""
        if self.block.manifold.has_pattern:  # one direction's gains say nothing of another's
            return self
        block = self._evened(each_bin=False)
        return self if block is self.block else block.step(self.points, self.data)

    def polished(self) -> "Model":
        """The last fit: far and level if that will do, and with the gains in each bin evened."""
        model, block = self, self.block
        if self.is_loose and not are_pickup(block.manifold, self.points).any():
            far = Model(
                block, block.moved(plain(block.manifold, self.points), self.data), self.data
            )
            if self._is_near(far) and not self.outdoes(far):
                model = block.around(far.points)
        if not len(model) or model.fits:
            return model
        last = model._evened(each_bin=True).fit(model.points, model.data, worthwhile=0.0)
        return (last if model._is_near(last) else model)._steadiest()

    def _steadiest(self) -> "Model":
        """Placed in white noise, if whitening turns out to amplify the array's errors.

        Whitening a diffuse field is a superdirective filter, and as sensitive as one.
        """
        if not self.is_diffuse or self.fits:
            return self
        white = Model(self.block, self.block.moved(self.points, self.block.raw), self.block.raw)
        is_steadier = _AMPLIFIED * white._variance < self._variance and self._is_near(white)
        return Model(self.block, white.points, self.data) if is_steadier else self

    @property
    def _variance(self) -> float:
        return float(((self.appraisal.edges - self.points[:, None, :3]) ** 2).sum())

    def _is_near(self, other: "Model") -> bool:
        moves = (other.points[:, :3] - self.points[:, :3]) @ self.space.coordinates.T
        return bool(moves.std(axis=1).max() < _SMALL_MOVE)

    def _evened(self, each_bin: bool) -> Block:
        raw = self.block.raw
        if raw.n_snapshots < 2:
            return self.block
        factor, clear = even_gains(self.space, raw, self.data, self.points, each_bin)
        return replace(self.block, raw=raw._replace(factor=factor)) if clear else self.block

    @cached_property
    def _leftover(self) -> tuple[Leftover, Complexes]:
        return leftover_of(self.space, self.data, self.points, self.block.steady)

    @property
    def share_left(self) -> float:
        """Of the block's power, noise included."""
        return float(self.appraisal.noise.mean())

    @property
    def _powers_left(self) -> Reals:
        return np.square(np.abs(self._leftover[1])).sum(axis=(1, 2)) + NOISE_FLOOR

    def _share_towards(self, larger: "Model") -> Reals:
        return self._best_shares(joined(larger.points, self.candidate))

    def _best_shares(self, points: Reals) -> Reals:
        return best_shares(space_of(self.block.manifold, points), self._leftover[0], points)

    def _plain_evidence(self, share: Reals) -> float:
        nothing, dimension = np.zeros(len(share)), self._leftover[0].dimension
        return against_noise(
            self.space, self.block.band, dimension, share, Misfit(nothing, nothing, 0.0)
        )


@kernel
def _may_improve(space: Space, data: Data, points: Reals, smaller_cost: float) -> bool:
    """Whether an older source is missed least, or the older ones have found better places."""
    others = points[:-1].copy()
    without_newest = total_cost(space, data, others)
    for index in range(len(others) - 1, -1, -1):
        assign(others[index], points[index + 1])
        if total_cost(space, data, others) < without_newest:
            return True
    return smaller_cost - without_newest * data.n_snapshots > 1
