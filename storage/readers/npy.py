"""NumPy's NPY and NPZ. Object arrays are never unpickled.

The values are read here, because NumPy maps neither an NPZ file nor a file on S3.
"""

import io
import math
import struct
import warnings
import zipfile

import numpy as np

from doaflow.storage.files.errors import Fault, library_errors
from doaflow.storage.files.source_files import Bytes
from doaflow.storage.readers.base import Input
from doaflow.storage.readers.inflate import Inflated
from doaflow.storage.readers.named_arrays import StoredArray, dense_reader

_MAX_HEADER_BYTES = 10_000


def sniff_npy(head: bytes) -> bool:
    return head.startswith(b"\x93NUMPY")


def sniff_npz(head: bytes) -> bool:
    return head.startswith(b"PK\x03\x04")


def list_npy(source: Input) -> list[StoredArray]:
    array = _array("", source.file, 0, source.file.size)
    if array is None:
        raise Fault("objects, text and records are unsupported; nothing is ever unpickled")
    return [array]


def list_npz(source: Input) -> list[StoredArray]:
    file = source.file
    with file.open() as stream:
        try:
            with zipfile.ZipFile(stream) as archive:
                members = [item for item in archive.infolist() if item.filename.endswith(".npy")]
        except (zipfile.BadZipFile, ValueError, NotImplementedError) as error:
            raise Fault(f"damaged or cut short as an NPZ file ({error})") from error
    if not members:
        raise Fault("it is a ZIP archive without NumPy arrays; unpack it first")
    arrays = []
    for member in members:
        lengths = struct.unpack("<HH", file.read_at(member.header_offset + 26, 4))
        start = member.header_offset + 30 + sum(lengths)
        name = member.filename.removesuffix(".npy")
        if member.compress_type == zipfile.ZIP_STORED:
            arrays.append(_array(name, file, start, min(member.file_size, file.size - start)))
        elif member.compress_type == zipfile.ZIP_DEFLATED:
            inflated = Inflated(file, start, member.compress_size, has_header=False)
            arrays.append(_array(name, inflated, 0, min(member.file_size, inflated.size)))
        else:
            raise Fault(f"{member.filename} is compressed in an unsupported way")
    return [array for array in arrays if array is not None]


def _array(name: str, source: Bytes, start: int, size: int) -> StoredArray | None:
    stream = io.BytesIO(source.read_at(start, min(size, _MAX_HEADER_BYTES)))
    with library_errors("NPY header"), warnings.catch_warnings(action="ignore"):
        if np.lib.format.read_magic(stream) == (1, 0):
            shape, column_major, dtype = np.lib.format.read_array_header_1_0(stream)
        else:
            shape, column_major, dtype = np.lib.format.read_array_header_2_0(stream)
    if dtype.kind not in "iufc":
        return None
    needed = stream.tell() + math.prod(shape) * dtype.itemsize
    if needed > size or min(shape, default=0) < 0:
        raise Fault(f"cut short: an array of shape {shape} needs {needed} bytes, not {size}")
    shape = shape or (1,)
    read = dense_reader(source, start + stream.tell(), shape, dtype, column_major=column_major)
    return StoredArray(name, shape, dtype, read)
