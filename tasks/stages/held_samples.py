"""The samples that a task works on, read once and only if they turn out to be needed."""

from functools import cached_property

import numpy as np

from doaflow.storage.archive.samples import Reader
from doaflow.storage.archive.survey import Span
from doaflow.tasks.planning.file_versions import checksum_of


class HeldSamples:
    """Those of `span`, and from `earliest` up to it those of blocks that began before it."""

    def __init__(self, read: Reader, span: Span, read_lead: Reader, earliest: int) -> None:
        self.span, self._read_lead = span, read_lead
        self._read, (self._start, self._stop), self._earliest = read, span, earliest

    @property
    def is_read(self) -> bool:
        return "own" in vars(self)

    @cached_property
    def own(self) -> np.ndarray:
        return np.ascontiguousarray(self._read(self._start, self._stop))

    @cached_property
    def own_checksum(self) -> str:
        return checksum_of(self.own)

    def checksum_from(self, start: int) -> list[object] | None:
        """Stands for the samples from `start` on; None if they are too many to be held."""
        if start < self._earliest:
            return None
        lead = checksum_of(self.read(start, self._start)) if start < self._start else None
        return [lead, self._start, self.own_checksum]

    def read(self, start: int, stop: int) -> np.ndarray:
        if start < self._earliest:
            return self._read(start, stop)
        if start >= self._start:
            return self.own[start - self._start : stop - self._start]
        lead = self._lead[start - self._earliest : stop - self._earliest]
        return lead if stop <= self._start else np.concatenate([lead, self.read(self._start, stop)])

    @cached_property
    def _lead(self) -> np.ndarray:
        return np.ascontiguousarray(self._read_lead(self._earliest, self._start))
