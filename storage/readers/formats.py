"""The table of formats. A file is read by the first one that recognises its opening bytes."""

from collections.abc import Callable
from dataclasses import dataclass

from doaflow.storage.files.errors import Fault
from doaflow.storage.readers import (
    audio,
    delimited,
    hdf5,
    mat,
    miniseed,
    netcdf3,
    npy,
    raw,
    sac,
    seed_records,
    sigmf,
    sigmf_archive,
    wav,
    zarr_folder,
)
from doaflow.storage.readers.base import Contents, Glance, Hints, Input
from doaflow.storage.readers.named_arrays import StoredArray, array_contents
from doaflow.storage.readers.unsupported import why_unsupported

_HEAD_BYTES = 4096


@dataclass(frozen=True)
class Format:
    """`variables` lists a container's arrays; `glance` is for headers that are slow to read."""

    name: str
    sniff: Callable[[bytes], bool]
    read: Callable[[Input, Hints], Contents]
    variables: Callable[[Input], list[StoredArray]] | None = None
    glance: Callable[[Input], Glance] | None = None
    # Whether one-channel files of this format are grouped without being asked.
    groups: bool = False
    # Whether the order of its channels is an accident of writing, so that ids decide it.
    has_traces: bool = False


def _container(
    name: str, sniff: Callable[[bytes], bool], variables: Callable[[Input], list[StoredArray]]
) -> Format:
    return Format(
        name, sniff, lambda file, hints: array_contents(variables(file), hints), variables
    )


FORMATS = (
    Format("WAV", wav.sniff, wav.read, groups=True),
    Format("FLAC, AIFF, CAF or W64", audio.sniff, audio.read, groups=True),
    _container("NPY", npy.sniff_npy, npy.list_npy),
    Format("SigMF", sigmf_archive.is_archive, sigmf.read, groups=True),
    _container("NPZ", npy.sniff_npz, npy.list_npz),
    _container("HDF5, NetCDF-4 or MAT 7.3", hdf5.sniff, hdf5.list_arrays),
    _container("MAT", mat.sniff_v5, mat.list_v5),
    _container("classic NetCDF", netcdf3.sniff, netcdf3.list_arrays),
    Format("miniSEED", seed_records.sniff, miniseed.read, glance=miniseed.glance, has_traces=True),
    Format("SAC", sac.sniff, sac.read, groups=True, has_traces=True),
    Format("SigMF", sigmf.sniff, sigmf.read, groups=True),
    _container("MAT 4", mat.sniff_v4, mat.list_v4),
    _container("CSV", delimited.sniff, delimited.list_arrays),
)
# These two have no opening bytes to go by.
_ZARR = _container("Zarr", lambda head: False, zarr_folder.list_arrays)
_RAW = Format("raw", lambda head: False, raw.read)


def format_named(name: str) -> Format:
    return next(each for each in (*FORMATS, _ZARR, _RAW) if each.name == name)


def identify(source: Input, hints: Hints) -> Format:
    if source.is_folder:
        return _ZARR
    if source.file.size == 0:
        raise Fault("the file is empty")
    head = source.file.head(_HEAD_BYTES)
    if hints.raw is not None:
        # Headerless samples may start like any other format by chance, but not like a WAV file.
        return FORMATS[0] if wav.sniff(head) and not hints.raw.header_bytes else _RAW
    if source.file.url.lower().endswith(sigmf.DATA):
        raise Fault(f"its {sigmf.META} file is missing")
    found = next((candidate for candidate in FORMATS if candidate.sniff(head)), None)
    # Other formats are text or ZIP files too.
    if (found is None or found.name in ("CSV", "NPZ")) and (reason := why_unsupported(head)):
        raise Fault(reason)
    if found is None:
        raise Fault(
            "not a format that doaflow knows, so it is unsupported; for headerless samples, "
            "describe them in [recordings.raw]"
        )
    return found
