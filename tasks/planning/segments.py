"""A job once its recording has been opened, cut into segments that are done and kept apart."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise, takewhile
from typing import Any

import numpy as np

from doaflow.storage.archive.commits import Archive, Segment
from doaflow.storage.archive.journal import digest
from doaflow.storage.archive.records import Files, Result
from doaflow.storage.archive.samples import Reader, StoredSamples
from doaflow.storage.archive.stretches import Stretches
from doaflow.storage.archive.survey import Extent, Span, Survey
from doaflow.storage.archive.versions import continued_files, sample_digests
from doaflow.storage.files.errors import PassingError, RecordingError
from doaflow.storage.recordings.headers import Headers
from doaflow.storage.recordings.recording import Recording, RecordingInfo, open_recording
from doaflow.tasks.planning.cuts import blocks_ending_in, cut_blocks, cut_samples
from doaflow.tasks.planning.earlier_work import EarlierWork, earlier_cuts
from doaflow.tasks.planning.file_versions import checksum_of, headers_in, samples_key, with_headers
from doaflow.tasks.planning.jobs import Job, Recipe, Variant
from doaflow.tasks.planning.log_windows import LogWindows, stored_log
from doaflow.tasks.planning.shapes import Shapes
from doaflow.tasks.reduce.covariances import recording_notes
from doaflow.tasks.reduce.framing import plan_blocks

# A segment is the most that a killed run loses, and the most that a worker holds.
SEGMENT_BYTES = 2**26
_OF_THE_LOG = "navigation: "  # starts its notes
SEGMENT_BLOCKS = 4096


@dataclass
class Part:
    """Blocks that share a store of covariances, and one of each analysis."""

    blocks: Span
    needs: Span = (0, 0)  # the samples behind them, with any lead-in
    start: int = 0  # the first block's first sample
    shape: str = ""  # stands for all that their covariances depend on but samples and positions
    covariances: Segment | None = None
    doubtful: Segment | None = None  # made with other positions, which may not have mattered
    window: list[float] = field(default_factory=list)  # of the heading log, if there is one
    headings_key: str | None = None
    headings: Segment | None = None
    results: dict[str, Segment | None] = field(default_factory=dict)  # by id, once looked up


@dataclass
class Piece:
    """Samples that are read at one time, and the parts that end in them."""

    span: Span
    samples: Segment | None
    parts: range


@dataclass
class Work:
    """Whatever store is None here has yet to be made.

    `survey` is kept with the result. It is None for covariances that were stored without one,
    whose own times, headings and positions then hold.
    """

    job: Job
    recipe: Recipe | None
    files: Files
    survey: Survey | None = None
    pieces: list[Piece] = field(default_factory=list)
    parts: list[Part] = field(default_factory=list)

    @classmethod
    def of(cls, job: Job, recipe: Recipe | None) -> "Work":
        work = cls(job, recipe, job.files)
        if job.unproved and not work._continues(job.latest, job.unproved):
            raise PassingError(
                "the archive holds a different recording of this name from another folder; give "
                "each trial its own array.name, or pass --replace to supersede it"
            )
        keeps_samples = bool(job.source and recipe and recipe.keep_samples)
        if basis := job.basis(keeps_samples) or (None if recipe else job.latest):
            work._start_from(basis)
        elif job.source:
            work._cut_files()
        else:
            work._cut_stored_samples(job.latest)
        if work.recipe and work.recipe.log and work.survey:
            work._find_headings(work.recipe.log)
        return work

    @property
    def surveyed(self) -> Survey:
        """For the stages that handle samples, which always have one."""
        assert self.survey
        return self.survey

    @cached_property
    def info(self) -> RecordingInfo:
        return RecordingInfo.model_validate(self.surveyed.info)

    @cached_property
    def geometry(self) -> str:
        info = self.survey.info if self.survey else {}
        return digest(info.get("positions"), info.get("centre"))

    def reader(self) -> Reader:
        if self.job.source:
            return lambda start, stop: self._recording.read(start, stop)
        return StoredSamples(Archive.open(self.job.archive), self.job.latest.samples).read

    def lead_reader(self, number: int, earliest: int) -> Reader:
        """For the samples from `earliest` up to a piece: the archive's, if it has them."""
        before = takewhile(lambda piece: piece.span[1] > earliest, reversed(self.pieces[:number]))
        found = [piece.samples for piece in before][::-1]
        if found and all(found):
            return StoredSamples(Archive.open(self.job.archive), list(filter(None, found))).read
        return self.reader()

    def is_left(self, piece: Piece) -> bool:
        lacks_samples = self.recipe is not None and self.recipe.keep_samples and not piece.samples
        return lacks_samples or any(self.parts[n].covariances is None for n in piece.parts)

    @property
    def is_short(self) -> bool:
        """Whether there is too little left to share among workers."""
        undone = [
            part.blocks[1] - part.blocks[0]
            for part in self.parts
            if not all(self.finished(variant, part) for variant in self.job.variants)
        ]
        return sum(undone[1:]) <= 1 and sum(map(self.is_left, self.pieces)) <= 1

    def result_keys(self, variant: Variant, part: Part, covariances: Segment) -> tuple[str, str]:
        """What the directions depend on, and what their store does: times and headings besides."""
        signal = covariances.summary.signal or covariances.key
        survey = self.survey
        stamps = survey and survey.start_ns, part.headings_key
        heading = [survey and survey.heading, part.headings_key] if variant.needs_heading else None
        estimation = digest(signal, self.geometry, variant.estimation, heading)
        return estimation, digest("results", estimation, variant.id, stamps)

    def finished(self, variant: Variant, part: Part) -> Segment | None:
        if part.covariances is None:
            return None
        if variant.id not in part.results:
            key = self.result_keys(variant, part, part.covariances)[1]
            part.results[variant.id] = self._stores.get(key)
        return part.results[variant.id]

    def estimated(self, estimation: str) -> Segment | None:
        """An earlier store of the same directions, under other times or headings."""
        return self._stores.get(estimation)

    def files_behind(self, span: Span) -> Files:
        return [self.files[n] for n in self._numbers_behind(span)]

    def files_to_read(self) -> set[int]:
        """By number."""
        pieces = list(filter(self.is_left, self.pieces))
        spans = [p.span for p in pieces] + [self.parts[n].needs for p in pieces for n in p.parts]
        unknown = {n for n, file in enumerate(self.files) if "sha256" not in file}
        return unknown.union(*map(self._numbers_behind, spans))

    def files_inside(self, piece: Piece) -> list[int]:
        """Those without a checksum that are read for this piece alone, if they fit in memory."""
        if not (self.survey and self.is_left(piece)):
            return []
        starts, stops = self._extents
        inside = np.flatnonzero(
            (piece.span[0] <= starts) & (starts < stops) & (stops <= piece.span[1])
        )
        numbers = [n for n in inside.tolist() if "sha256" not in self.files[n]]
        return numbers if sum(self.files[n]["size"] for n in numbers) <= SEGMENT_BYTES else []

    def _numbers_behind(self, span: Span) -> list[int]:
        starts, stops = self._extents
        return np.flatnonzero((starts < span[1]) & (stops > span[0])).tolist()

    def __getstate__(self) -> dict[str, Any]:
        # Some readers hold samples, and those never travel.
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def _extents(self) -> np.ndarray:
        return np.array([(place or [0, 0])[:2] for place in self.surveyed.places]).T

    @cached_property
    def _headers(self) -> Headers:
        assert self.job.source
        return headers_in(self.job.source.files, self.files)

    @cached_property
    def _recording(self) -> Recording:
        """Opened once on each worker. It holds no file open, so there is nothing to close."""
        assert self.job.source
        assert self.recipe
        return open_recording(
            self.job.source, self.recipe.trial, self._headers, verify=not self.survey
        )

    @cached_property
    def _stores(self) -> dict[str, Segment]:
        """The earlier results and headings, by key and by what they estimated."""
        history, earlier, found = self.job.history, self.job.earlier, {}
        for result in earlier.analyses.values() if earlier else ():
            for each in (*result.results, *result.headings):
                if history.is_intact([each]):
                    found[each.key] = found[each.summary.estimation] = each
        return found

    def _continues(self, old: Result, numbers: Sequence[int]) -> bool:
        """Whether these files have all the samples of some files of `old`, in the same places."""
        recording, known, found = self._recording, sample_digests(old), set()
        if not old.survey or old.survey.start_ns != recording.info.start_ns:
            return False
        wanted = old.stretches(numbers)
        for span in filter(wanted.meet, pairwise(old.survey.cuts)):
            if span[1] > recording.info.n_samples:
                return False
            checksum = checksum_of(recording.read(*span))
            found.add(key := samples_key(self.job.history.key, span, recording.info, checksum))
            if key not in known.get(span[0], [key]):
                return False
        return continued_files(old, numbers, found) == set(numbers)

    def _start_from(self, basis: Result) -> None:
        """All its covariances hold."""
        self.survey = basis.survey
        latest = self.job.latest
        samples = basis.samples if self.job.history.is_intact(basis.samples) else []
        self.pieces = [Piece((each.first, each.last), each, range(0)) for each in samples]
        for each in basis.covariances:
            needs = each.summary.needs or (0, 0)
            self.parts.append(Part((each.first, each.last), (needs[0], needs[1]), covariances=each))
        if basis.headings and not self.job.source:
            # Blocks that are not the latest run's own take their headings from its log.
            if basis.reduction == latest.reduction:
                for part, each in zip(self.parts, latest.headings, strict=True):
                    part.headings, part.headings_key = each, each.key
                self.recipe, self.survey = None, latest.survey
            else:
                self._recall_log(latest)

    def _cut_files(self) -> None:
        job, recipe, recording = self.job, self.recipe, self._recording
        assert job.source
        assert recipe
        self.files = with_headers(job.source.files, job.files, self._headers)
        info, places = recording.info, _places(job, recording)
        joined = [
            (place[0], place[1]) for place in places if place and recipe.trial.recordings.join
        ]
        most = SEGMENT_BYTES // row_bytes(info)
        kept = earlier_cuts(job, places)
        is_fit = kept and kept[-1] <= info.n_samples and max(np.diff(kept), default=0) <= most
        cuts = cut_samples(info.n_samples, most, kept if is_fit else [], joined)
        earlier = EarlierWork(job, recipe, places, info.revision)
        facts = info.model_dump(mode="json"), recipe.ingestion, recipe.reading
        self.survey = Survey(*facts, places, cuts, earlier.opening)
        self._cut_blocks(earlier)

    def _cut_stored_samples(self, latest: Result) -> None:
        assert self.recipe
        if not latest.samples:
            raise RecordingError("the archive no longer has its samples")
        archive, kept = Archive.open(self.job.archive), self.job.kept
        self.survey = survey = latest.survey or Survey(
            info=archive.store(latest.samples[0]).attrs["provenance"]["info"],
            ingestion=self.recipe.ingestion,
            reading="",
            places=[[0, latest.samples[-1].last, ""] for _ in self.files],
            cuts=earlier_cuts(self.job, []),
        )
        if latest.headings:
            self._recall_log(latest)
        stored = {(each.first, each.last): each for each in latest.samples}
        absent = Stretches(span for span in pairwise(survey.cuts) if span not in stored)
        wanted = latest.stretches(kept) if kept and latest.survey else None

        def is_wanted(part: Part) -> bool:
            is_kept = not wanted or wanted.meet((part.start, part.needs[1]))
            return is_kept and not absent.meet(part.needs)

        recipe = replace(self.recipe, reading=survey.reading)
        self._cut_blocks(
            EarlierWork(self.job, recipe, survey.places, self.info.revision), is_wanted
        )
        if not self.parts:
            raise RecordingError("what is left of its samples is shorter than a block")
        self.pieces = [replace(p, samples=stored[p.span]) for p in self.pieces if p.span in stored]

    def _recall_log(self, latest: Result) -> None:
        assert self.recipe
        log = stored_log(Archive.open(self.job.archive), latest.headings, self.info.start_ns)
        trial = self.recipe.trial
        trial = trial.model_copy(update={"array": trial.array.model_copy(update={"heading": log})})
        self.recipe = replace(self.recipe, trial=trial, log=LogWindows(log))

    def _cut_blocks(
        self, earlier: EarlierWork, is_wanted: Callable[[Part], bool] | None = None
    ) -> None:
        recipe, info, cuts = self.recipe, self.info, self.surveyed.cuts
        assert recipe
        plan = plan_blocks(info, recipe.trial)
        notes = list(recording_notes(info, recipe.trial, plan))
        self.survey = replace(
            self.surveyed, heading=recipe.settings["reduce"]["heading"], notes=notes
        )
        shapes = Shapes(info, plan, recipe)
        most = min(SEGMENT_BLOCKS, SEGMENT_BYTES // plan.bytes_per_block)
        for span, blocks in zip(pairwise(cuts), blocks_ending_in(plan, cuts), strict=True):
            first = len(self.parts)
            for each in cut_blocks(plan, blocks, most):
                part = Part(each, plan.samples_read(*each), start=plan.start_of(each[0]))
                if is_wanted and not is_wanted(part):
                    continue
                part.shape = shapes.of(part.blocks, part.needs)
                found = earlier.covariances(part.shape, part.needs, self.geometry)
                if found and found.summary.geometry == self.geometry:
                    part.covariances = found
                else:
                    part.doubtful = found
                self.parts.append(part)
            self.pieces.append(Piece(span, earlier.samples(span), range(first, len(self.parts))))

    def _find_headings(self, log: LogWindows) -> None:
        info = self.info
        if info.sample_rate is None:
            raise RecordingError("a heading log needs recordings.sample_rate")
        for part in self.parts:
            # The last window takes in the samples after the last block, for a later reanalysis.
            stop = info.n_samples if part is self.parts[-1] else part.needs[1]
            part.window = [part.needs[0] / info.sample_rate, stop / info.sample_rate]
            shape = part.shape or (part.covariances and part.covariances.summary.shape)
            mark = log.mark(info.start_ns, part.window)
            part.headings_key = digest("headings", self.job.history.key, shape, part.window, mark)
            part.headings = self._stores.get(part.headings_key)
        # By this a reanalysis sees whether a run has changed the headings since.
        rows = digest([part.headings_key for part in self.parts])
        latest = None if self.job.source else self.job.latest.survey
        self.survey = replace(self.surveyed, log=latest.log if latest else rows)
        if self.job.source:
            # The log may have changed since the recording was surveyed.
            kept = [note for note in self.survey.notes if not note.startswith(_OF_THE_LOG)]
            self.survey = replace(
                self.survey, notes=kept + [_OF_THE_LOG + n for n in log.log.notes]
            )


def row_bytes(info: RecordingInfo) -> int:
    values = info.n_channels ** (2 if info.content == "covariance" else 1)
    return values * np.dtype(info.dtype).itemsize


def _places(job: Job, recording: Recording) -> list[Extent]:
    """For each file, where its samples lie; None if none of them is used."""
    assert job.source
    info, layouts = recording.info, recording.layouts()
    places: list[Extent] = []
    for member in job.source.members:
        layout = layouts.get(member.name, [])
        for number, _ in enumerate(member.files):
            how = digest(layout, number, info.dtype, info.channel_ids)[:12]
            span = (
                [min(each[0] for each in layout), max(each[1] for each in layout)] if layout else []
            )
            places.append([*span, how] if span else None)
    return places
