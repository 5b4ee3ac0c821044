"""xarray variables whose rows are read from the archive when they are used."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from doaflow.storage.archive.joined_results import Variable

ReadRows = Callable[[int, int], np.ndarray]
_STRETCH_BYTES = 2**25
_STRETCH_ROWS = 50_000  # of rows that are picked one by one


def lazy(variable: Variable, read: ReadRows) -> xr.Variable:
    """`read` must be safe in threads and to pickle, for Dask."""
    data = indexing.LazilyIndexedArray(_RowArray(variable, read))
    return xr.Variable(variable.dims, data, variable.attrs)


class _RowArray(xr.backends.BackendArray):
    def __init__(self, variable: Variable, read: ReadRows) -> None:
        self.shape = variable.shape
        self.dtype = variable.dtype
        self._read = read

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER_1VECTOR
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._take)

    def _take(self, key: tuple[Any, ...]) -> np.ndarray:
        pieces = [_index_rest(rows, key[1:]) for rows in self._rows(key[0])]
        taken = np.concatenate(pieces or [_index_rest(self._read(0, 0), key[1:])])
        return taken if isinstance(key[0], slice) or np.ndim(key[0]) else taken[0, ...]

    def _rows(self, wanted: Any) -> Iterator[np.ndarray]:
        """In stretches, so that a few values far apart do not load everything between them."""
        most = max(1, _STRETCH_BYTES // max(1, math.prod(self.shape[1:]) * self.dtype.itemsize))
        if isinstance(wanted, slice):
            span = range(*wanted.indices(self.shape[0]))
            count = max(1, most // span.step)
            for part in (span[first : first + count] for first in range(0, len(span), count)):
                yield self._read(part[0], part[-1] + 1)[:: span.step]
            return
        numbers = np.atleast_1d(wanted)
        edges = np.flatnonzero(np.diff(numbers // min(most, _STRETCH_ROWS))) + 1
        for rows in (rows for rows in np.split(numbers, edges) if rows.size):
            yield self._read(rows[0], rows[-1] + 1)[rows - rows[0]]


def _index_rest(rows: np.ndarray, key: tuple[Any, ...]) -> np.ndarray:
    """Index the axes after the first one at a time, as xarray's outer indexing means it."""
    for axis in reversed(range(len(key))):
        rows = rows[(slice(None),) * (axis + 1) + (key[axis],)]
    return rows
