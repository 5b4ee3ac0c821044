"""From the waves that were fitted to the sources that are reported."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..model.directions import CIRCLE, separation
from ..model.problem import Appraisal
from ..numerics.array_types import Reals
from ..numerics.stacks import adjoints
from ..results.explained import NEARLY_ALL, beyond_any_noise, explained_share
from .block import Model
from .loose import are_pickup, plain
from .spread import spread_sources
from .votes import SAME_DIRECTION, Voice


@dataclass(frozen=True)
class Source:
    waves: list[int]
    point: Reals
    edges: Reals
    power: Reals
    evidence: Reals


def sources_of(model: Model, *, may_spread: bool = True) -> list[Source]:
    """One for each azimuth that has any waves, however high or wide they are."""
    manifold, found = model.block.manifold, model.appraisal
    points = plain(manifold, model.points)
    sources = [
        Source(
            [wave], points[wave], found.edges[wave], found.power[:, wave], found.evidence[:, wave]
        )
        for wave in range(len(model))
    ]
    for row in spread_sources(model) if may_spread else []:
        # The centre is as uncertain as the mean of the directions that the snapshots came from.
        reach = 2.5 * row.reach[:3] / math.sqrt(model.data.n_snapshots)
        whole = _together([each for each in sources if each.waves[0] in row.members])
        edges = row.centre[:3] + np.array([reach, 0 * reach, -reach, 0 * reach])
        whole = replace(whole, point=plain(manifold, row.centre[None])[0], edges=edges)
        sources = [whole, *(each for each in sources if each.waves[0] not in row.members)]
    pickup = are_pickup(manifold, model.points)
    kept: list[Source] = []
    for source in sorted(sources, key=lambda each: -each.evidence.sum()):
        if pickup[source.waves].all():
            continue
        below = [n for n, other in enumerate(kept) if _is_above(model, source, other)]
        if below:
            kept[below[0]] = _together([kept[below[0]], source])
        else:
            kept.append(source)
    return kept


def with_voice(model: Model, voice: Voice, source: Source | None) -> Source:
    """A source where its onsets put it. One that is not among the waves gets its beam's power."""
    manifold, raw = model.block.manifold, model.block.raw.factor
    point = plain(manifold, voice.point)[0]
    if source:
        return replace(source, point=point, edges=voice.edges, evidence=voice.evidence)
    beams = adjoints(manifold.loose.steering(voice.point)) @ raw
    sensors, noise = manifold.n_sensors, model.appraisal.noise
    power = (np.square(np.abs(beams)).sum(axis=(1, 2)) / sensors - noise) / sensors
    return Source([], point, voice.edges, power, voice.evidence)


def reported(model: Model, sources: list[Source]) -> tuple[Reals, Appraisal]:
    """The sources' points, and the block's appraisal with a column for each."""
    found, block = model.appraisal, model.block
    bins = len(found.noise)
    # What comes and goes beside sources that do is their reverberation.
    left = found.unexplained * (found.noise <= block.steady)
    if explained_share(found._replace(unexplained=left)) < NEARLY_ALL:
        others = beyond_any_noise(
            model.manifold, block.raw.factor, model.points, block.raw.n_snapshots
        )
        left = np.minimum(left, others)
    if len(model) and not sources:
        found, left = found._replace(signal=0 * left), left + found.signal
    appraisal = found._replace(
        power=np.array([each.power for each in sources]).reshape(-1, bins).T,
        unexplained=left,
        evidence=np.array([each.evidence for each in sources]).reshape(-1, bins).T,
        edges=np.array([each.edges for each in sources]).reshape(-1, 4, 3),
    )
    return np.array([each.point for each in sources]).reshape(-1, 3), appraisal


def _is_above(model: Model, source: Source, other: Source) -> bool:
    """Whether they differ in little but elevation or range, as an echo from the floor does."""
    first, second = model.points[source.waves[0]], model.points[other.waves[0]]
    apart = separation(model.block.manifold.space, source.point, other.point)
    if model.block.manifold.space.shape == CIRCLE:  # the higher a wave, the less its azimuth says
        apart *= min(math.hypot(*first[:2]), math.hypot(*second[:2]))
    return apart < min(SAME_DIRECTION, separation(model.space, first, second) / 2)


def _together(sources: list[Source]) -> Source:
    return replace(
        sources[0],
        waves=[wave for each in sources for wave in each.waves],
        power=np.sum([each.power for each in sources], axis=0),
        evidence=np.sum([each.evidence for each in sources], axis=0),
    )
