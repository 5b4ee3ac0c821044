"""Fit, grow, shrink and test sets of sources in one block."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Complexes, Reals
from ..compiled import kernel
from ..dense import assign
from ..deviations import Appraisal, appraise
from ..grid import Grid
from ..likelihood import Data, maximise, total_cost
from ..scan import Leftover, scan
from ..space import Space, least_separation
from .evidence import against_noise, against_rotation, best_shares, last_gap
from .gains import even_gains
from .leftover import SMEAR_MARGIN, Band, Misfit, leftover_of, misfit_of
from .noise import diffuse_fields, fit_noise

# Whitening is given up if it makes the variance of the directions this many times larger.
_AMPLIFIED = 2.0
_NEAR_TIE = 1.5
# The surprise of gaps in the eigenvalues.
_EVIDENT_GAP, _CLIFF = 2.0, 10.0
# During the search, the noise is fitted only as far as that explains this share of the misfit.
_WORTHWHILE = 0.1
# Sources farther apart than this RMS phase (a beam is 1.8) are told apart by the beam alone.
_CLEARLY_APART = 3.6


@dataclass(frozen=True, eq=False)
class Block:
    grid: Grid
    band: Band
    raw: Data
    eigenvalues: Reals
    """(bins, M), of the sample covariance."""

    @cached_property
    def evident_rank(self) -> int:
        """A count that the eigenvalues suggest, up to which sources are tried even if some fail."""
        return last_gap(self.eigenvalues, self.band.n_snapshots, _EVIDENT_GAP)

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
        return _is_sampling_error(scatter, floor.size * floor.shape[1], self.band)

    def step(self, points: Reals, start: Data) -> "Model":
        """As `fit`, but on the way to the plain rank, fitting the noise can wait."""
        if len(points) >= self.plain_rank:
            return self.fit(points, start)
        space = self.grid.manifold.space
        placed = maximise(space, self.raw, points)[0] if len(points) else points
        return Model(self, placed, self.raw, is_rough=True)

    def empty(self) -> "Model":
        return self.step(np.empty((0, 3)), self.raw)

    def fit(self, points: Reals, start: Data, worthwhile: float = _WORTHWHILE) -> "Model":
        """The most likely sources near `points`, with the noise that they leave.

        They are placed in the noise of `start` first, since the noise depends on them.
        """
        manifold = self.grid.manifold
        space, fields = manifold.space, diffuse_fields(manifold)
        if len(points):
            points = maximise(space, start, points)[0]
        data = fit_noise(space, self.band, self.raw, points, fields, worthwhile)
        if len(points) and (len(data.whitener) or start.factor is not self.raw.factor):
            points = maximise(space, data, points)[0]
        return Model(self, points, data if len(data.whitener) else self.raw)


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
    def space(self) -> Space:
        return self.block.grid.manifold.space

    @cached_property
    def exact(self) -> "Model":
        return self.block.fit(self.points, self.data) if self.is_rough else self

    @property
    def is_ideal(self) -> bool:
        """Whether the block is just these sources in white noise."""
        return not self.is_rough and not len(self.data.whitener) and self.fits

    @cached_property
    def candidate(self) -> Reals:
        """The grid point (1, 3) where one more source would gain most."""
        grid = self.block.grid
        gains = scan(self._leftover[0], grid.table)
        if len(self) and not gains.max() > 0:  # nothing is left to explain: keep clear of the rest
            gains = np.linalg.norm(grid.points[:, None] - self.points, axis=2).min(axis=1)
        return grid.points[gains.argmax()][None]

    @cached_property
    def promise(self) -> float:
        """The evidence for the candidate against sampling noise alone."""
        return self._plain_evidence(self.candidate_share)

    @cached_property
    def candidate_share(self) -> Reals:
        """The share of the residual that lies along the candidate, in each bin."""
        return best_shares(self.space, self._leftover[0], self.candidate)

    @cached_property
    def misfit(self) -> Misfit:
        return misfit_of(self.space, self.block.band, self.data, self.points)

    @cached_property
    def fits(self) -> bool:
        """Whether sampling error explains all that is left."""
        misfit = self.misfit
        return _is_sampling_error(misfit.distance.sum(), misfit.freedom.sum(), self.block.band)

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
        space, band, points = self.space, self.block.band, self.points
        if least_separation(space, points) > _CLEARLY_APART:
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
        return _may_improve(self.space, self.data, self.points, smaller.points)

    def cost(self, points: Reals) -> float:
        """Minus the log-likelihood of any `points` in this model's noise."""
        return total_cost(self.space, self.data, points) * self.data.n_snapshots

    def grown(self) -> "Model":
        return self.block.step(np.concatenate([self.points, self.candidate]), self.data)

    def without(self, index: int) -> "Model":
        return self.block.fit(np.delete(self.points, index, axis=0), self.data)

    def shrunk(self) -> "Model":
        """With a blurred pair made one source, or else without the source that matters least."""
        if self.blurred_pair:
            pair, grid = list(self.blurred_pair), self.block.grid.points
            middle = grid[np.argmin(((grid - self.points[pair].mean(axis=0)) ** 2).sum(axis=1))]
            return self.block.fit(np.vstack([np.delete(self.points, pair, 0), middle]), self.data)
        rests = [np.delete(self.points, index, axis=0) for index in range(len(self))]
        losses = np.array([maximise(self.space, self.data, rest)[1] for rest in rests])
        losses -= total_cost(self.space, self.data, self.points)
        if self.fits or losses.min() <= 0:
            return self.without(int(np.argmin(losses)))
        # Where the model is off, a near tie in likelihood means little: the louder source stays.
        powers = np.where(losses < _NEAR_TIE * losses.min(), self.appraisal.power.sum(0), np.inf)
        return self.without(int(np.argmin(powers)))

    def beats(self, smaller: "Model", needed: float) -> bool:
        """Whether the source that this model adds to `smaller` has the `needed` evidence."""
        space, band = self.space, self.block.band
        smaller = smaller if self.is_ideal else smaller.exact
        dimension, share = smaller._leftover[0].dimension, smaller._share_towards(self)
        if against_noise(space, band, dimension, share, self.misfit) > needed:
            return True
        if not smaller._plain_evidence(share) > needed:
            return False
        if dimension > 2 and smaller.is_diffuse and not self.is_diffuse:
            # The diffuse field was only standing in for the source, and has soaked part of it up.
            points = (
                maximise(space, self.data, smaller.points)[0] if len(smaller) else smaller.points
            )
            smaller = Model(self.block, points, self.data)
            share = smaller._share_towards(self)
        residuals, eigenvalues = smaller._leftover[1], self.block.eigenvalues
        test = (residuals, eigenvalues, dimension, share, self.misfit)
        return against_rotation(space, band, *test) > needed

    def with_common_gains(self) -> "Model":
        """Fitted again with even sensor gains, if they differ clearly over the whole band."""
        block = self._evened(each_bin=False)
        return self if block is self.block else block.step(self.points, self.data)

    def polished(self) -> "Model":
        """The last fit of a model that leaves misfit: gains in each bin, and the noise in full."""
        if not len(self) or self.fits:
            return self
        return self._evened(each_bin=True).fit(self.points, self.data, worthwhile=0.0)

    def steadiest_points(self) -> Reals:
        """The directions, in white noise if whitening turns out to amplify the array's errors.

        Whitening a diffuse field is a superdirective filter, and as sensitive as one.
        """
        if not len(self) or not len(self.data.whitener) or self.fits:
            return self.points
        raw = self.block.raw
        white = Model(self.block, maximise(self.space, raw, self.points)[0], raw)
        return white.points if _AMPLIFIED * white._variance < self._variance else self.points

    def _evened(self, each_bin: bool) -> Block:
        raw = self.block.raw
        if raw.n_snapshots < 2:
            return self.block
        factor, clear = even_gains(self.space, raw, self.data, self.points, each_bin)
        return replace(self.block, raw=raw._replace(factor=factor)) if clear else self.block

    @property
    def _variance(self) -> float:
        return float(((self.appraisal.edges - self.points[:, None]) ** 2).sum())

    @cached_property
    def _leftover(self) -> tuple[Leftover, Complexes]:
        return leftover_of(self.space, self.block.band, self.data, self.points)

    def _share_towards(self, larger: "Model") -> Reals:
        points = np.concatenate([larger.points, self.candidate])
        return best_shares(self.space, self._leftover[0], points)

    def _plain_evidence(self, share: Reals) -> float:
        nothing, dimension = np.zeros(len(share)), self._leftover[0].dimension
        return against_noise(
            self.space, self.block.band, dimension, share, Misfit(nothing, nothing, 0.0)
        )


def _is_sampling_error(chi_squared: float, freedom: float, band: Band) -> bool:
    return chi_squared <= freedom + 4 * math.sqrt(2 * freedom * band.redundancy)


@kernel
def _may_improve(space: Space, data: Data, points: Reals, smaller: Reals) -> bool:
    """Whether an older source is missed least, or the older ones have found better places."""
    others = points[:-1].copy()
    without_newest = total_cost(space, data, others)
    for index in range(len(others) - 1, -1, -1):
        assign(others[index], points[index + 1])
        if total_cost(space, data, others) < without_newest:
            return True
    return (total_cost(space, data, smaller) - without_newest) * data.n_snapshots > 1
