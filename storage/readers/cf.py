"""The CF conventions of NetCDF and Zarr files: packing, fill values and coordinates."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from doaflow.storage.faults import Fault, library_errors
from doaflow.storage.limits import MAX_CHANNELS
from doaflow.storage.readers.arrays import StoredArray
from doaflow.storage.readers.clock import Clock, read_clock

_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value")
_SECONDS = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "milliseconds": 1e-3}
_SECONDS |= {"us": 1e-6, "microseconds": 1e-6, "ns": 1e-9, "nanoseconds": 1e-9}


@dataclass(frozen=True)
class Variable:
    """An array as stored. `dims` are the paths of its coordinates, where it names them."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[int, int, int], np.ndarray]
    attrs: Mapping[str, Any]
    dims: tuple[str, ...] = ()


def along(axis: int, start: int, stop: int) -> tuple[slice, ...]:
    return (*[slice(None)] * axis, slice(start, stop))


def plain_attrs(attrs: Mapping[str, Any]) -> dict[str, Any]:
    return {key: _plain(value) for key, value in attrs.items()}


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.ravel()[0]
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def stored_arrays(variables: Mapping[str, Variable]) -> list[StoredArray]:
    """The numeric variables that are not coordinates, decoded."""
    return [
        _decoded(name, variable, variables)
        for name, variable in variables.items()
        if variable.dtype.kind in "iufc" and variable.dims != (name,)
    ]


def _decoded(name: str, variable: Variable, variables: Mapping[str, Variable]) -> StoredArray:
    packing = {key: variable.attrs[key] for key in _PACKING if key in variable.attrs}

    def unpack(values: np.ndarray) -> np.ndarray:
        return _through_xarray(values, packing) if packing else values

    time_axis, clock, labels = None, None, {}
    for axis, dim in enumerate(variable.dims[: len(variable.shape)]):
        coordinate = variables.get(dim)
        if coordinate is not None and coordinate.shape != (variable.shape[axis],):
            coordinate = None
        units = str(coordinate.attrs.get("units", "")) if coordinate else ""
        is_timed = units in _SECONDS or " since " in units
        if is_timed or dim.rpartition("/")[2].lower() in ("time", "sample", "snapshot"):
            time_axis = axis
            if coordinate and is_timed and coordinate.shape[0] > 1:
                clock = partial(_clock, coordinate, units)
        elif coordinate and coordinate.dtype.kind in "OSUT" and coordinate.shape[0] <= MAX_CHANNELS:
            names = coordinate.read(0, 0, coordinate.shape[0]).tolist()
            labels[axis] = tuple(str(_plain(name)) for name in names)
    dtype = unpack(np.zeros(1, variable.dtype)).dtype
    if dtype.kind not in "iufc":
        raise Fault(f"the scale, offset or fill value of {name} is not a number")
    return StoredArray(
        name,
        variable.shape,
        dtype,
        lambda axis, start, stop: unpack(variable.read(axis, start, stop)),
        variable.attrs,
        time_axis,
        labels,
        clock,
    )


def _through_xarray(values: np.ndarray, attrs: Mapping[str, Any]) -> np.ndarray:
    dims = [f"axis{axis}" for axis in range(values.ndim)]
    with library_errors("CF attributes"):
        times = xr.coders.CFDatetimeCoder(use_cftime=False)
        dataset = xr.Dataset({"values": (dims, values, attrs)})
        return xr.decode_cf(dataset, decode_times=times, decode_timedelta=False)["values"].values


def _clock(coordinate: Variable, units: str) -> Clock:
    first = coordinate.read(0, 0, 1)
    if units in _SECONDS:
        start_ns, scale = None, _SECONDS[units]
    else:
        unit = np.array([0, 1])
        zero, one = _through_xarray(unit, {"units": units}).astype("M8[ns]")
        scale = (one - zero) / np.timedelta64(1, "s")
        moment = _through_xarray(first, {"units": units}).astype("M8[ns]")[0]
        if np.isnat(moment):
            raise Fault("its first time is missing")
        start_ns = int(moment.astype(np.int64))

    def seconds(start: int, stop: int) -> np.ndarray:
        return (coordinate.read(0, start, stop) - first).astype(float) * scale

    return read_clock(seconds, coordinate.shape[0], start_ns)
