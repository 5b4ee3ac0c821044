"""Which stores of a recording's earlier results still hold, told without reading any file."""

from typing import Any

from doaflow.storage.archive.commits import Segment
from doaflow.storage.archive.journal import digest
from doaflow.storage.archive.records import Files, Result
from doaflow.storage.archive.stretches import Stretches
from doaflow.storage.archive.survey import Extent, Span
from doaflow.tasks.planning.jobs import Job, Recipe


class EarlierWork:
    def __init__(self, job: Job, recipe: Recipe, places: list[Extent], revision: int) -> None:
        self._is_intact = job.history.is_intact
        self._samples: dict[Span, list[tuple[Segment, Stretches]]] = {}
        self._covariances: dict[str, list[tuple[Segment, Stretches]]] = {}
        self.opening: str | None = None
        now = _laid_out(job.files, places)
        for result in job.earlier.results if job.earlier else ():
            touched = _touched(result, job, recipe, now)
            survey = result.survey
            if touched is None or revision != (survey.info.get("revision", 0) if survey else 0):
                continue
            if survey and not touched.meet((0, survey.cuts[1])):
                self.opening = survey.opening
            for each in result.samples:
                self._samples.setdefault((each.first, each.last), []).append((each, touched))
            for each in result.covariances:
                self._covariances.setdefault(each.summary.shape, []).append((each, touched))

    def samples(self, span: Span) -> Segment | None:
        return next(iter(self._holding(self._samples.get(span, []), span)), None)

    def covariances(self, shape: str, needs: Span, geometry: str) -> Segment | None:
        """Those of the same geometry, if there is a choice."""
        found = self._holding(self._covariances.get(shape, []), needs)
        return max(found, key=lambda each: each.summary.geometry == geometry, default=None)

    def _holding(self, found: list[tuple[Segment, Stretches]], span: Span) -> list[Segment]:
        return [
            each for each, touched in found if not touched.meet(span) and self._is_intact([each])
        ]


def earlier_cuts(job: Job, places: list[Extent]) -> list[int]:
    """Up to where a file now starts that did not: each store is to hold the blocks of one file."""
    if not job.earlier:
        return []
    latest = job.earlier.latest
    if not latest.survey:
        return [0, *(each.last for each in latest.samples)]
    starts = {place[0] for place in places if place}
    moved = starts.difference(place[0] for place in latest.survey.places if place)
    limit = min(moved, default=latest.survey.cuts[-1])
    return [cut for cut in latest.survey.cuts if cut <= limit]


def _laid_out(files: Files, places: list[Extent]) -> set[tuple[Any, ...]]:
    pairs = zip(files, places, strict=True)
    return {(*place, file.get("sha256")) for file, place in pairs if place}


def _touched(
    result: Result, job: Job, recipe: Recipe, now: set[tuple[Any, ...]]
) -> Stretches | None:
    """Where the samples may differ from those behind `result`; None if they may anywhere."""
    if result.survey:
        if result.survey.reading != recipe.reading:
            return None
        differing = now ^ _laid_out(result.files, result.survey.places)
        return Stretches(entry[:2] for entry in differing)
    # Without a survey, the key of the first samples says how they were read.
    checksums = [file["sha256"] for file in result.files]
    if not result.samples or checksums != [f.get("sha256") for f in job.files[: len(checksums)]]:
        return None
    first, old = result.samples[0], set(checksums)
    read_as = result.recording, result.version, recipe.ingestion, (first.first, first.last)
    is_named_alike = result.version == job.version or result.recording == job.recording
    is_same = is_named_alike and first.key == digest("samples", *read_as)
    return Stretches(entry[:2] for entry in now if entry[-1] not in old) if is_same else None
