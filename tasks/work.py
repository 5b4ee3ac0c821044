"""A job once its recording has been opened, cut into segments that are done and kept apart."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from doaflow.storage.errors import RecordingError
from doaflow.storage.recording import Recording, RecordingInfo, open_recording
from doaflow.tasks.inputs import sha256_of
from doaflow.tasks.jobs import Job, Recipe
from doaflow.tasks.spectra import plan_blocks

# A segment is the most that a killed run loses, and the most that a worker holds.
SEGMENT_BYTES = 2**26
SEGMENT_BLOCKS = 4096

Span = tuple[int, int]


@dataclass
class Work:
    """Spans are half-open. `needs` is the span of samples behind each span of blocks."""

    job: Job
    recipe: Recipe | None
    info: RecordingInfo | None = None
    sample_spans: list[Span] = field(default_factory=list)
    block_spans: list[Span] = field(default_factory=list)
    needs: list[Span] = field(default_factory=list)

    @classmethod
    def survey(cls, job: Job, recipe: Recipe | None) -> "Work":
        work = cls(job, recipe)
        if job.basis:
            work.block_spans = [(each.first, each.last) for each in job.basis.covariances]
            return work
        assert recipe
        _refuse_namesake(job)
        work.info = info = work.recording.info
        plan = plan_blocks(info, recipe.trial)
        values = info.n_channels ** (2 if info.content == "covariance" else 1)
        row_bytes = values * np.dtype(info.dtype).itemsize
        block_bytes = max(plan.bytes_per_block, math.ceil(plan.step) * row_bytes)
        most = min(SEGMENT_BLOCKS, SEGMENT_BYTES // block_bytes)
        work.block_spans = _even_spans(plan.n_blocks, most)
        work.needs = [plan.sample_range(*span) for span in work.block_spans]
        if recipe.keep_samples:
            work.sample_spans = _even_spans(info.n_samples, SEGMENT_BYTES // row_bytes)
        return work

    @cached_property
    def recording(self) -> Recording:
        """Opened once on each worker. It holds no file open, so there is nothing to close."""
        assert self.job.source
        assert self.recipe
        return open_recording(self.job.source, self.recipe.trial)

    @property
    def is_short(self) -> bool:
        return len(self.block_spans) <= 1 and len(self.sample_spans) <= 1

    def __getstate__(self) -> dict[str, Any]:
        # Some readers hold samples, and those never travel.
        return {name: value for name, value in vars(self).items() if name != "recording"}


def _even_spans(count: int, most: int) -> list[Span]:
    parts = math.ceil(count / max(1, most))
    return list(pairwise(count * part // parts for part in range(parts + 1))) if parts else []


def _refuse_namesake(job: Job) -> None:
    if not (job.namesake and job.source) or job.source.problem:
        return
    if [file["sha256"] for file in job.namesake.files] != list(map(sha256_of, job.source.files)):
        raise NamesakeError(
            "the archive holds a different recording of this name from another folder; use "
            "another archive, or pass --replace to supersede it"
        )


class NamesakeError(RecordingError):
    """Unlike other bad recordings, this one is tried again: the cure does not change the file."""
