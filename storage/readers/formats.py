"""The table of formats. A file is read by the first one that recognises its opening bytes."""

from collections.abc import Callable
from dataclasses import dataclass

from doaflow.storage.faults import Fault
from doaflow.storage.readers import audio, mat, npy, raw, wav
from doaflow.storage.readers.arrays import StoredArray, array_contents
from doaflow.storage.readers.base import Contents, Glance, Hints, Input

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
    _container("NPZ", npy.sniff_npz, npy.list_npz),
    _container("MAT", mat.sniff_v5, mat.list_v5),
    _container("MAT 4", mat.sniff_v4, mat.list_v4),
)
_RAW = Format("raw", lambda head: True, raw.read)


def identify(source: Input, hints: Hints) -> Format:
    if source.file.size == 0:
        raise Fault("the file is empty")
    if hints.raw is not None:
        return _RAW
    head = source.file.head(_HEAD_BYTES)
    for candidate in FORMATS:
        if candidate.sniff(head):
            return candidate
    raise Fault(
        "not a format that doaflow knows; for headerless samples, describe them in [recordings.raw]"
    )
