"""A recording's archived samples and covariances, as lazy `xarray.Dataset`s."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from doaflow.storage.archive.catalogue import Catalogue
from doaflow.storage.archive.commits import Archive, Segment
from doaflow.storage.archive.joined_results import Variable
from doaflow.storage.archive.lazy import ReadRows, lazy
from doaflow.storage.archive.records import Result
from doaflow.storage.archive.selection import Selection
from doaflow.storage.archive.supersession import Archived
from doaflow.storage.files.errors import RequestError
from doaflow.storage.files.sensor_ids import abridge
from doaflow.storage.files.times import SECOND

_TIME = np.dtype("datetime64[ns]")
_BY_BLOCK = {"n_snapshots": "n_snapshots", "status": "block_status", "usable": "usable_bin"}
_OF_WAVES = ("speed", "wavelength", "fft_size")


def open_samples(
    archive: str | os.PathLike[str], recording: str, *, array: str | None = None
) -> xr.Dataset:
    """One recording's `samples(sample, channel)` as they were recorded, with times and positions.

    Values are read when they are used; `.chunk(sample=…)` gives Dask arrays. Samples in gaps are
    zero, and the attribute `gaps` lists them.

    Args:
        archive: a folder or an s3:// URL.
        recording: a name, or a glob that matches one.
        array: its `array.name`, where several arrays have a recording of that name.
    """
    catalogue = Catalogue.open(archive)
    archived = _only_match(catalogue, recording, array)
    results = (archived.shown(result) for result in archived.version.results)
    kept = (r for r in results if r.samples and archived.history.freed.isdisjoint(_paths(r)))
    if (result := next(kept, None)) is None:
        raise RequestError(
            f"{catalogue.archive.location} has no samples of {archived.name}: it was run with "
            "--no-samples. Run it again without, or use its covariances"
        )
    rows = _Rows(catalogue.archive, result.samples)
    info, samples = _info(catalogue.archive, archived), rows.variable("samples")
    dims = samples.dims[:1]
    seconds = partial(_seconds, rows.numbers, info["sample_rate"])
    coords: dict[str, Any] = {
        "time": _lazy_along(dims, len(rows), _TIME, partial(_times, seconds, info["start_ns"])),
        "seconds": _lazy_along(dims, len(rows), np.dtype(float), seconds),
        **{dim: _sensors(info) for dim in samples.dims[1:]},
    }
    variables = {
        "samples": lazy(samples, partial(rows.read, "samples")),
        **_positions(info, "channel"),
    }
    gaps = [[-1 if channel is None else channel, *span] for channel, *span in info["gaps"]]
    return xr.Dataset(variables, coords, _attrs(result, info) | {"gaps": gaps})


def open_covariances(
    archive: str | os.PathLike[str],
    recording: str,
    *,
    array: str | None = None,
    method: str | None = None,
) -> xr.Dataset:
    """One recording's `covariance(block, frequency, sensor, other_sensor)`, with its times.

    Each matrix is YYᴴ/L, as `estimate_from_covariance` takes it with `n_snapshots`. Values are read
    when they are used; `.chunk(block=…)` gives Dask arrays.

    Args:
        archive, recording, array: as for `open_samples`.
        method: those behind its current results, in place of those of the latest run.
    """
    catalogue = Catalogue.open(archive)
    archived = _only_match(catalogue, recording, array)
    current = archived.version.current
    if method is not None and method not in current:
        raise RequestError(
            f"{archived.name} has no results of {method}; it has {abridge([*current])}"
        )
    result = archived.shown(current[method] if method else archived.latest)
    if not result.covariances:  # a reanalysis has replaced the run's own, and they were freed
        result = archived.shown(next(iter(current.values())))
    rows, info = _Rows(catalogue.archive, result.covariances), _info(catalogue.archive, archived)
    factor, first = rows.variable("factor"), rows.first_store
    covariance = Variable(
        ("block", "frequency", "sensor", "other_sensor"),
        (*factor.shape[:3], factor.shape[2]),
        np.dtype(complex),
        {"long_name": "sample covariance, calibrated and aligned"},
    )

    def stored(name: str) -> xr.Variable:
        variable = rows.variable(name)
        dims = tuple("frequency" if dim == "bin" else dim for dim in variable.dims)
        return lazy(replace(variable, dims=dims), partial(rows.read, name))

    times = partial(_times, partial(rows.read, "start_s"), info["start_ns"])
    coords = {
        "block": rows.numbers(0, len(rows)),
        "time": _lazy_along(("block",), len(rows), _TIME, times),
        **{name: stored(name) for name in ("start_s", "end_s")},
        "frequency": ("frequency", first.read_array("frequency"), first.arrays["frequency"].attrs),
        **{dim: _sensors(info) for dim in ("sensor", "other_sensor")},
    }
    variables = {
        "covariance": lazy(covariance, partial(_covariances, rows)),
        **{name: stored(own) for name, own in _BY_BLOCK.items()},
        "channel_state": stored("channel_state"),
        **_positions(info, "sensor"),
    }
    waves = {name: first.attrs[name] for name in _OF_WAVES if name in first.attrs}
    return xr.Dataset(variables, coords, _attrs(result, info) | waves)


class _Rows:
    """Stores laid end to end along their first axis."""

    def __init__(self, archive: Archive, segments: Sequence[Segment]) -> None:
        self._archive, self._segments = archive, segments
        self._edges = np.cumsum([0, *(each.last - each.first for each in segments)])
        self._shifts = np.array([each.first for each in segments]) - self._edges[:-1]
        self.first_store = archive.store(segments[0])

    def __len__(self) -> int:
        return int(self._edges[-1])

    def variable(self, name: str) -> Variable:
        array = self.first_store.arrays[name]
        attrs = {key: value for key, value in array.attrs.items() if key != "first_sample"}
        return Variable(array.dims, (len(self), *array.shape[1:]), array.dtype, attrs)

    def numbers(self, start: int, stop: int) -> np.ndarray:
        """In the recording. What is left of a joined one need not start at 0, and may skip some."""
        rows = np.arange(start, stop)
        return rows + self._shifts[np.searchsorted(self._edges, rows, "right") - 1]

    def read(self, name: str, start: int, stop: int) -> np.ndarray:
        def part(number: int) -> np.ndarray:
            first, last = self._edges[number : number + 2].tolist()
            store = self._archive.store(self._segments[number])
            return store.read_array(name, max(start, first) - first, min(stop, last) - first)

        if start >= stop:
            return self.first_store.read_array(name, 0, 0)
        first, last = np.searchsorted(self._edges, [start, stop - 1], "right") - 1
        return np.concatenate(list(self._archive.objects.map(part, range(first, last + 1))))


def _only_match(catalogue: Catalogue, pattern: str, array: str | None) -> Archived:
    everything = [a for a in catalogue.recordings() if array in (None, a.latest.array_name)]
    wanted = Selection.of(recording=pattern)
    found = [each for each in everything if each.name == pattern]
    found = found or [each for each in everything if wanted.takes(each.shown(each.latest))]
    if len(found) == 1:
        return found[0]
    names = abridge(sorted(map(_described, found or catalogue.recordings())) or ["none"])
    asked = f"{pattern!r}" + ("" if array is None else f" of the array {array!r}")
    cause = (
        f"several recordings match {asked}" if found else f"no recording matches {asked}; it has"
    )
    raise RequestError(f"{catalogue.archive.location}: {cause}: {names}")


def _described(archived: Archived) -> str:
    array = archived.latest.array_name
    return f"{archived.name} (array {array})" if array else archived.name


def _paths(result: Result) -> list[str]:
    return [each.path for each in result.samples]


def _info(archive: Archive, archived: Archived) -> dict[str, Any]:
    """The latest run's, since stores keep the times and positions that they were made with."""
    latest = archived.latest
    if latest.survey:
        return latest.survey.info
    return archive.store(latest.covariances[0]).attrs["provenance"]["info"]


def _attrs(result: Result, info: dict[str, Any]) -> dict[str, Any]:
    facts = {name: info[name] for name in ("sample_rate", "center_frequency") if info[name]}
    return {"recording": result.recording, "array": result.array_name} | facts


def _sensors(info: dict[str, Any]) -> np.ndarray:
    return np.array(info["channel_ids"], object)


def _positions(info: dict[str, Any], dim: str) -> dict[str, Any]:
    return {
        "positions": ((dim, "axis"), np.array(info["positions"], float), {"units": "m"}),
        "axis": np.array(["x", "y", "z"], object),
    }


def _lazy_along(dims: tuple[str, ...], count: int, dtype: np.dtype, read: ReadRows) -> xr.Variable:
    return lazy(Variable(dims, (count,), dtype, {}), read)


def _covariances(rows: _Rows, start: int, stop: int) -> np.ndarray:
    factor = rows.read("factor", start, stop).astype(complex)
    return factor @ factor.conj().swapaxes(-1, -2)


def _seconds(numbers: ReadRows, rate: float | None, start: int, stop: int) -> np.ndarray:
    return numbers(start, stop) / (rate or np.nan)


def _times(seconds: ReadRows, start_ns: int | None, start: int, stop: int) -> np.ndarray:
    elapsed = np.rint(seconds(start, stop) * SECOND).astype("timedelta64[ns]")
    return np.datetime64("NaT" if start_ns is None else start_ns, "ns") + elapsed
