"""Join the sources that onsets have voted for with those that the covariance shows.

Where there is no reverberation, the covariance places a voice better than its onsets do. Where
there is, the covariance is mostly echoes, and only what is there in the lulls too can be a source.
"""

from dataclasses import replace

import numpy as np

from ..model.capacity import most_correlated_sources
from ..model.directions import separation
from ..model.problem import Appraisal
from ..numerics.array_types import Reals
from .block import Block, Model
from .loose import joined
from .report import Source, reported, sources_of, with_voice
from .search import with_steady_sources
from .votes import Voice

# The quiet moments of steady noise can be this many times below its mean.
_LULL = 2.5
# A voice is fitted to the covariance too if it has this much evidence there.
_AUDIBLE = 50.0


def beside_voices(
    block: Block, steady: Reals, voices: list[Voice], false_alarm: float, count: int | None
) -> tuple[Reals, Appraisal]:
    """The points and appraisal of the voices, and of the steady sources that are there too."""
    block = replace(block, steady=_LULL * steady)
    most = most_correlated_sources(block.manifold, block.band.n_snapshots)
    voices = voices[:count]
    points = np.empty((0, 3))
    for voice in voices[:most]:
        points = joined(points, voice.point)
    model = Model(block, points, block.raw)
    heard = np.flatnonzero(model.appraisal.evidence.sum(axis=0) > _AUDIBLE).tolist()
    points = points[heard] if heard else np.empty((0, 3))
    # Whitening never makes the noise look fainter by much, so most rooms show at once.
    model = block.around(points) if model.is_dry else block.in_a_room(points)
    if model.is_dry:
        model = block.fit(model.points, model.data)
    if count is None or len(voices) < count:
        model = with_steady_sources(model, false_alarm, most)
    while count and len(model) + len(voices) - len(heard) < count and len(model) < most:
        model = model.grown().exact
    is_dry = model.is_dry
    model = model.polished() if is_dry else model
    sources = sources_of(model, may_spread=is_dry and not count)
    voiced: set[int] = set()
    for number, voice in enumerate(voices):
        own = with_voice(model, voice, None)
        index = _same_source(model, sources, own, heard.index(number) if number in heard else None)
        if index is None:
            index, sources = len(sources), [*sources, own]
        elif index not in voiced and not (is_dry and _is_finer(model, sources[index], own)):
            sources[index] = with_voice(model, voice, sources[index])
        voiced.add(index)
    if count:
        sources = sorted(sources, key=lambda each: -each.power.sum())[:count]
    return reported(model, sources)


def _same_source(model: Model, sources: list[Source], own: Source, wave: int | None) -> int | None:
    """The source that grew out of a voice's `wave`, or else one that the covariance has nearby."""
    for index, source in enumerate(sources):
        if wave in source.waves or (
            wave is None and source.waves and _are_near(model, source, own)
        ):
            return index
    return None


def _is_finer(model: Model, source: Source, own: Source) -> bool:
    """Whether the covariance has the voice's source more exactly than its onsets do."""
    is_narrower = np.ptp(source.edges, axis=0).sum() < np.ptp(own.edges, axis=0).sum() / 2
    return len(source.waves) > 1 or (is_narrower and _are_near(model, source, own))


def _are_near(model: Model, first: Source, second: Source) -> bool:
    return separation(model.space, first.point, second.point) < 1
