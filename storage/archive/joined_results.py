"""Results laid end to end along `block`, read a variable and a range at a time."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from doaflow.storage.archive.commits import Archive, Segment
from doaflow.storage.archive.journal import digest
from doaflow.storage.archive.records import Result
from doaflow.storage.archive.store_summary import StoreSummary
from doaflow.storage.archive.zarr_format import ArrayFormat

if TYPE_CHECKING:
    import xarray as xr

# These differ in length between stores and are padded. Any other axis must agree to be joined.
RAGGED = ("source", "order")
# Starts the names of arrays that a result store keeps for the pipeline, and not for readers.
PRIVATE = "_"
_PADDING: dict[str, Any] = {"f": np.nan, "c": np.nan, "M": "NaT", "O": "", "i": -1}


def summarise(result: "xr.Dataset", warnings: Iterable[str]) -> StoreSummary:
    fixed = {
        str(name): repr(variable.values.tolist())
        for name, variable in result.variables.items()
        if {"block", *RAGGED}.isdisjoint(variable.dims)
    }
    summary = StoreSummary(
        sizes={str(dim): size for dim, size in result.sizes.items() if dim != "block"},
        layout=digest(sorted(map(str, result.variables)), fixed)[:12],
        warnings=list(warnings),
    )
    return recounted(summary, lambda name: result[name].values)


def recounted(summary: StoreSummary, read: Callable[[str], np.ndarray]) -> StoreSummary:
    """With the counts and the period of the rows that `read` gives of each variable."""
    times = read("time").astype("datetime64[ns]")
    times = times[~np.isnat(times)].astype("int64")
    statuses, counts = np.unique(read("status").astype(str), return_counts=True)
    return replace(
        summary,
        detections=int(np.isfinite(read("azimuth")).sum()),
        statuses=dict(zip(statuses.tolist(), counts.tolist(), strict=True)),
        period=[int(times.min()), int(times.max())] if times.size else None,
    )


@dataclass(frozen=True)
class Variable:
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    attrs: dict[str, Any]


class Blocks:
    """The blocks of some results as one sequence. Making it opens one store of each layout.

    `variables` are those over `block`, and `fixed` the values of the rest (angles, positions).
    Both leave out what the results disagree on, such as the spectra of a line and of a plane.
    """

    def __init__(self, archive: Archive, parts: Sequence[tuple[Result, Segment]]) -> None:
        self.archive = archive
        self.parts = parts
        self.edges = np.cumsum([0, *(segment.last - segment.first for _, segment in parts)])
        examples = {segment.summary.layout: segment for _, segment in parts}
        stores = {layout: archive.store(segment) for layout, segment in examples.items()}
        self._examples = stores
        self.coordinates = {name for store in stores.values() for name in store.coordinates}
        self.attrs = _shared([store.attrs for store in stores.values()])
        self.fixed: dict[str, np.ndarray] = {}
        self.variables: dict[str, Variable] = {}
        self.formats: dict[str, ArrayFormat] = {}
        for store in stores.values():
            self.formats |= {n: a for n, a in store.arrays.items() if not n.startswith(PRIVATE)}
        for name, array in self.formats.items():
            if {"block", *RAGGED}.isdisjoint(array.dims):
                values = [s.read_array(name) for s in stores.values() if name in s.arrays]
                if all(repr(v.tolist()) == repr(values[0].tolist()) for v in values[1:]):
                    self.fixed[name] = values[0]
        self.sizes = self._joinable_sizes()
        for name, array in self.formats.items():
            if array.dims[:1] == ("block",) and self.sizes.keys() >= set(array.dims):
                shape = tuple(self.sizes[dim] for dim in array.dims)
                self.variables[name] = Variable(array.dims, shape, array.dtype, array.attrs)

    @classmethod
    def of(cls, archive: Archive, results: Iterable[Result]) -> "Blocks":
        return cls(archive, [(result, segment) for result in results for segment in result.results])

    def __len__(self) -> int:
        return int(self.edges[-1])

    def read(self, name: str, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Blocks `start` to `stop` of a variable, padded where a store has less or none of it."""
        variable = self.variables[name]
        stop = len(self) if stop is None else min(stop, len(self))
        shape = (max(0, stop - start), *variable.shape[1:])
        rows = np.full(shape, _PADDING.get(variable.dtype.kind, 0), variable.dtype)
        if not len(rows):
            return rows

        def fill(index: int) -> None:
            segment, edge = self.parts[index][1], int(self.edges[index])
            first, last = max(start, edge), min(stop, int(self.edges[index + 1]))
            example = self._examples[segment.summary.layout]
            if name in example.arrays:
                store = example if example.path == segment.path else self.archive.store(segment)
                found = store.read_array(name, first - edge, last - edge)
                rows[(slice(first - start, last - start), *map(slice, found.shape[1:]))] = found

        first_part, last_part = self.parts_at(np.array([start, stop - 1]))
        list(self.archive.objects.map(fill, range(first_part, last_part + 1)))
        return rows

    def read_many(self, names: Collection[str]) -> dict[str, np.ndarray]:
        """All blocks of those of `names` that exist."""
        present = [name for name in names if name in self.variables]
        return dict(zip(present, self.archive.objects.map(self.read, present), strict=True))

    def parts_at(self, blocks: np.ndarray) -> np.ndarray:
        """The index into `parts` of each block."""
        return np.searchsorted(self.edges, blocks, side="right") - 1

    def _joinable_sizes(self) -> dict[str, int]:
        seen: dict[str, set[int]] = {}
        for _, segment in self.parts:
            for dim, size in segment.summary.sizes.items():
                seen.setdefault(dim, set()).add(size)
        return {"block": len(self)} | {
            dim: max(sizes)
            for dim, sizes in seen.items()
            if dim in RAGGED or (len(sizes) == 1 and (dim in self.fixed or dim not in self.formats))
        }


def _shared(attributes: list[dict[str, Any]]) -> dict[str, Any]:
    """The attributes that all have, less those that describe one store only."""
    return {
        name: value
        for name, value in (attributes[0] if attributes else {}).items()
        if name != "provenance" and all(other.get(name) == value for other in attributes)
    }
