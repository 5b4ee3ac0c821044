"""Which stores of a recording's earlier results still hold, told without reading any file."""

from bisect import bisect_left
from collections.abc import Iterable
from itertools import accumulate
from typing import Any

from doaflow.storage.archive.commits import Segment
from doaflow.storage.archive.journal import digest
from doaflow.storage.archive.records import Files, Result
from doaflow.tasks.planning.cuts import Span
from doaflow.tasks.planning.jobs import Job, Recipe

# A file's first and last samples in the recording, and a digest of how it is laid between them.
Place = list[Any] | None


class EarlierWork:
    def __init__(self, job: Job, recipe: Recipe, places: list[Place], revision: int) -> None:
        history = job.history
        self._is_intact = history.is_intact
        self._samples: dict[Span, list[tuple[Segment, _Stretches]]] = {}
        self._covariances: dict[str, list[tuple[Segment, _Stretches]]] = {}
        self._latest: tuple[Result, _Stretches] | None = None
        now = _laid_out(job.files, places)
        for result in history.results:
            touched = _touched(result, job, recipe, now)
            if touched is None or revision != result.survey.get("info", {}).get("revision", 0):
                continue
            self._latest = self._latest or (result, touched)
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

    def ends(self, cuts: list[int]) -> list[str | None]:
        """The marks of the first and last samples, where they are as they were."""
        if self._latest is None or not (survey := self._latest[0].survey):
            return [None, None]
        touched, (opening, ending) = self._latest[1], survey["ends"]
        is_as_long = survey["cuts"][-1] == cuts[-1]
        return [
            None if touched.meet((0, cuts[1])) else opening,
            None if touched.meet((cuts[-2], cuts[-1])) or not is_as_long else ending,
        ]

    def _holding(self, found: list[tuple[Segment, "_Stretches"]], span: Span) -> list[Segment]:
        return [
            each for each, touched in found if not touched.meet(span) and self._is_intact([each])
        ]


def earlier_cuts(job: Job) -> list[int]:
    if not job.history.has_results:
        return []
    latest = job.history.latest
    return latest.survey.get("cuts") or [0, *(each.last for each in latest.samples)]


class _Stretches:
    def __init__(self, spans: Iterable[Span]) -> None:
        ordered = sorted(spans)
        self._starts = [start for start, _ in ordered]
        self._reaches = list(accumulate((stop for _, stop in ordered), max))

    def meet(self, span: Span) -> bool:
        n_before = bisect_left(self._starts, span[1])
        return n_before > 0 and self._reaches[n_before - 1] > span[0]


def _laid_out(files: Files, places: list[Place]) -> set[tuple[Any, ...]]:
    pairs = zip(files, places, strict=True)
    return {(*place, file.get("sha256")) for file, place in pairs if place}


def _touched(
    result: Result, job: Job, recipe: Recipe, now: set[tuple[Any, ...]]
) -> _Stretches | None:
    """Where the samples may differ from those behind `result`; None if they may anywhere."""
    if result.survey:
        if result.survey["reading"] != recipe.reading:
            return None
        differing = now ^ _laid_out(result.files, result.survey["places"])
        return _Stretches(entry[:2] for entry in differing)
    # Without a survey, the key of the first samples says how they were read.
    checksums = [file["sha256"] for file in result.files]
    if not result.samples or checksums != [f.get("sha256") for f in job.files[: len(checksums)]]:
        return None
    first, old = result.samples[0], set(checksums)
    read_as = result.recording, result.version, recipe.ingestion, (first.first, first.last)
    is_named_alike = result.version == job.version or result.recording == job.recording
    is_same = is_named_alike and first.key == digest("samples", *read_as)
    return _Stretches(entry[:2] for entry in now if entry[-1] not in old) if is_same else None
