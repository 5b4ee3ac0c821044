"""From the fitted waves and the onsets' voices, to the sources that are reported."""

from typing import NamedTuple

import numpy as np

from ..model.directions import CIRCLE, SLOWNESS, separation
from ..model.manifold import Manifold
from ..model.problem import Appraisal
from ..numerics.array_types import Complexes, Flags, Reals
from ..numerics.stacks import adjoints
from .constants import BEAM, LOADING, SAME_DIRECTION
from .freedom import are_pickup, plain
from .votes import Voice


class Source(NamedTuple):
    point: Reals
    edges: Reals
    power: Reals
    evidence: Reals


def sources_of(manifold: Manifold, waves: Reals, passed: Flags, found: Appraisal) -> list[Source]:
    """One for each azimuth: an echo from the floor or a dispersive wave's other speeds add none."""
    points, sources = plain(manifold, waves), dict[int, Source]()
    for wave in np.argsort(-found.evidence.sum(axis=0)).tolist():
        if not passed[wave] or are_pickup(manifold, waves[wave : wave + 1])[0]:
            continue
        own = Source(points[wave], found.edges[wave], found.power[:, wave], found.evidence[:, wave])
        for other, known in sources.items():
            if _share_an_azimuth(manifold, waves[[other, wave]], found.evidence[:, [other, wave]]):
                sources[other] = known._replace(
                    power=known.power + own.power, evidence=known.evidence + own.evidence
                )
                break
        else:
            sources[wave] = own
    return list(sources.values())


def with_voices(
    manifold: Manifold,
    sources: list[Source],
    voices: list[Voice],
    factor: Complexes,
    noise: Reals,
    is_dry: bool,
) -> list[Source]:
    """A voice is placed by its onsets, unless there are no echoes and the covariance is finer."""
    steady, voiced = list(sources), []
    for voice, power in zip(voices, _beam_powers(manifold, voices, factor, noise), strict=True):
        point = plain(manifold, voice.point)[0]
        own = Source(point, voice.edges, power, voice.evidence)
        gaps = [separation(manifold.space, point, each.point) for each in steady]
        if gaps and min(gaps) < (SAME_DIRECTION if is_dry else BEAM / 2):
            wave = steady.pop(int(np.argmin(gaps)))
            is_finer = (
                is_dry and 2 * np.ptp(wave.edges, axis=0).sum() < np.ptp(own.edges, axis=0).sum()
            )
            # It fills the bins that both find it in: cells stray, and an abrupt sound splashes.
            both = np.minimum(own.evidence, wave.evidence) + 1e-30
            own = wave if is_finer else own._replace(power=wave.power)
            own = own._replace(evidence=both * voice.evidence.sum() / both.sum())
        voiced.append(own)
    return voiced + steady if is_dry else _one_for_each_wave(manifold, voiced + steady, sources)


def reported(sources: list[Source], found: Appraisal, left: Reals) -> tuple[Reals, Appraisal]:
    """Their points, and the appraisal with a column for each and this much more that is `left`."""
    points, edges, power, evidence = (np.array([each[n] for each in sources]) for n in range(4))
    bins = len(left)
    return points.reshape(-1, 3), Appraisal(
        power.reshape(-1, bins).T,
        np.maximum(found.signal - left, 0),
        found.noise,
        found.unexplained + left,
        evidence.reshape(-1, bins).T,
        edges.reshape(-1, 4, 3),
    )


def _one_for_each_wave(
    manifold: Manifold, heard: list[Source], waves: list[Source]
) -> list[Source]:
    """Among echoes, voices that the covariance sees as one wave are a talker who moved."""
    first = dict[int, Source]()
    for index, source in enumerate(heard):
        gaps = [separation(manifold.space, source.point, wave.point) for wave in waves]
        is_near = min(gaps, default=BEAM) < BEAM
        first.setdefault(int(np.argmin(gaps)) if is_near else len(waves) + index, source)
    return list(first.values())


def _beam_powers(manifold: Manifold, voices: list[Voice], factor: Complexes, noise: Reals) -> Reals:
    """(voices, bins), by an MVDR beam whose loading keeps it from nulling its own source."""
    if not voices:
        return np.empty((0, len(factor)))
    sensors = manifold.n_sensors
    atoms = np.dstack([manifold.loose.steering(voice.point) for voice in voices])
    images = np.linalg.solve(factor @ adjoints(factor) + LOADING * np.eye(sensors), atoms)
    return (1 / (atoms.conj() * images).sum(axis=1).real.T - (noise + LOADING) / sensors).clip(0)


def _share_an_azimuth(manifold: Manifold, pair: Reals, evidence: Reals) -> bool:
    """Two speeds in the same bins are two waves, such as P and S; in different bins, one."""
    space, lengths = manifold.space, np.hypot(pair[:, 0], pair[:, 1]) + 1e-9
    if space.shape not in (CIRCLE, SLOWNESS):
        return False
    across = np.linalg.norm(np.diff(pair[:, :2] / lengths[:, None], axis=0)) * lengths.min()
    if across * space.sharpness > min(SAME_DIRECTION, separation(manifold.loose.space, *pair) / 2):
        return False
    return space.shape == CIRCLE or bool(
        (evidence / (evidence.sum(axis=0) + 1e-300)).min(axis=1).sum() < 0.5
    )
