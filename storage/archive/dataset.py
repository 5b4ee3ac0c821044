"""Archived results as one lazy `xarray.Dataset`."""

import os
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from doaflow.storage.archive.catalogue import Catalogue
from doaflow.storage.archive.joined_results import RAGGED, Blocks, Variable
from doaflow.storage.archive.lazy import lazy
from doaflow.storage.archive.selection import Moment, Names, Selection, label_text
from doaflow.storage.archive.sites import PLACES, Sites

# Readers know these by their names, so no label takes one even from results that lack it.
_SOMETIMES_ABSENT = (
    *("elevation", "elevation_std", "speed", "speed_std", "bearing_mirror", "explained"),
    *("frequency", "low_frequency", "high_frequency", "pitch", "roll", "block_number"),
    *("array_key", "array_x", "array_y", "array_latitude", "array_longitude", "wave_speed"),
)


def open_results(
    archive: str | os.PathLike[str],
    *,
    method: Names = None,
    analysis: Names = None,
    recording: Names = None,
    labels: Mapping[str, object] | None = None,
    start: Moment | None = None,
    end: Moment | None = None,
    band: Names = None,
) -> xr.Dataset:
    """The current results in a folder or at an s3:// URL, end to end along `block`.

    Values are read when they are used, and only the blocks that are used; `.chunk()` gives Dask
    arrays. Each block has the coordinates `recording`, `array`, `method`, `analysis` and one for
    each label. Variables over `angle` or `sensor` are there only if the selected results share
    that axis.

    Args:
        method, analysis: one or more names or ids. An id also reaches results that a later
            analysis with the same method has replaced.
        recording: one or more names or glob patterns.
        labels: the value, or list of values, that each named label must have.
        start, end: keep blocks with start <= time < end; UTC unless a zone is given.
        band: one or more of `analysis.bands`, by names such as "150-380".
    """
    names = {"method": method, "analysis": analysis, "recording": recording, "band": band}
    selection = Selection.of(**names, labels=labels, start=start, end=end, min_snr=None)
    catalogue = Catalogue.open(archive)
    parts = catalogue.segments(selection)
    return selected(Blocks(catalogue.archive, parts), selection)[0]


def selected(blocks: Blocks, selection: Selection) -> tuple[xr.Dataset, np.ndarray]:
    """A lazy view of those of `blocks` in the selected period and bands, and their places."""
    dataset = as_dataset(blocks)
    if not (selection.limits_rows and blocks.parts):
        return dataset, np.arange(len(blocks))
    is_taken = np.concatenate([selection.takes_bands(*part) for part in blocks.parts])
    taken = np.flatnonzero(is_taken & selection.takes_times(dataset["time"].values))
    return dataset.isel(block=taken), taken


def as_dataset(blocks: Blocks) -> xr.Dataset:
    """A lazy view of `blocks`."""
    if not blocks.parts:
        return xr.Dataset(coords={"recording": ("block", np.empty(0, object))})
    variables = {
        name: lazy(variable, partial(blocks.read, name))
        for name, variable in blocks.variables.items()
        if name != "block"
    }
    for name, values in blocks.fixed.items():
        array = blocks.formats[name]
        if blocks.sizes.keys() >= set(array.dims):
            variables[name] = xr.Variable(array.dims, values, array.attrs)
    coords: dict[str, Any] = {n: variables.pop(n) for n in blocks.coordinates if n in variables}
    coords |= {
        dim: (dim, np.arange(blocks.sizes[dim]), blocks.formats[dim].attrs)
        for dim in RAGGED
        if dim in blocks.formats
    }
    results = [result for result, _ in blocks.parts]
    texts = {n: [getattr(r, n) for r in results] for n in ("recording", "method", "analysis")}
    texts["array"] = [result.array_name for result in results]
    taken = {*blocks.formats, *blocks.sizes, *_SOMETIMES_ABSENT}
    for label in sorted({label for result in results for label in result.labels}):
        name = f"label_{label}" if label in {*taken, *texts} else label
        texts[name] = [label_text(result.labels.get(label, "")) for result in results]
    sites = list(map(Sites(blocks.archive).of, results))
    per_part = {
        name: np.array([site.get(name, np.nan) for site in sites], float)
        for name in sorted(set().union(*sites) - {"array_key"})
    }
    per_part["array_key"] = np.array([site["array_key"] for site in sites], object)
    per_part |= {name: np.array(column, object) for name, column in texts.items()}
    per_block = partial(Variable, ("block",), (len(blocks),), attrs={})
    coords["block_number"] = lazy(per_block(np.dtype("int64")), partial(_numbers, blocks))
    for name, column in per_part.items():
        variables.pop(name, None)
        coords[name] = lazy(per_block(column.dtype), partial(_repeat, blocks, column))
    for name in set(PLACES).intersection(blocks.variables):
        variables.pop(name, None)
        standing = per_part.get(name, np.full(len(results), np.nan))
        coords[name] = lazy(blocks.variables[name], partial(_places, blocks, name, standing))
    return xr.Dataset(variables, coords, blocks.attrs)


def _repeat(blocks: Blocks, per_part: np.ndarray, start: int, stop: int) -> np.ndarray:
    return per_part[blocks.parts_at(np.arange(start, stop))]


def _places(blocks: Blocks, name: str, standing: np.ndarray, start: int, stop: int) -> np.ndarray:
    """An array's location, or else each block's place from its navigation log."""
    places = _repeat(blocks, standing, start, stop)
    return np.where(np.isnan(places), blocks.read(name, start, stop), places)


def _numbers(blocks: Blocks, start: int, stop: int) -> np.ndarray:
    shifts = np.array([segment.first for _, segment in blocks.parts]) - blocks.edges[:-1]
    return np.arange(start, stop) + _repeat(blocks, shifts, start, stop)
