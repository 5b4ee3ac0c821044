"""MATLAB files from version 4 to 7 (7.3 is HDF5).

SciPy loads a variable whole, so its place in the file is worked out here, following
MathWorks' "MAT-File Format", and read in slices. Fields of structs are named `outer.inner`.
"""

import math
import struct
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from doaflow.storage.files.errors import Fault
from doaflow.storage.files.limits import MAX_PARTS
from doaflow.storage.files.source_files import Bytes
from doaflow.storage.readers.base import Input
from doaflow.storage.readers.inflate import Inflated
from doaflow.storage.readers.named_arrays import StoredArray, dense_reader

_MATRIX, _COMPRESSED, _STRUCT_CLASS = 14, 15, 2
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
_STORED_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_STORED_TYPES |= {12: "i8", 13: "u8"}
_CLASSES = dict(enumerate(("f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"), start=6))
_V4_TYPES = ("f8", "f4", "i4", "i2", "u2", "u1")
_DEEPEST_STRUCT = 8
_LONGEST_TEXT = 2**20


class _Element(NamedTuple):
    kind: int
    start: int
    size: int


def sniff_v5(head: bytes) -> bool:
    return head[124:128] in (b"\x00\x01IM", b"\x01\x00MI") and 0 not in head[:4]


def sniff_v4(head: bytes) -> bool:
    return _v4_header(head) is not None


def list_v5(source: Input) -> list[StoredArray]:
    file = source.file
    order = "<" if file.read_at(126, 2) == b"IM" else ">"
    arrays: list[StoredArray] = []
    for element in _elements(file, 128, file.size, order):
        holder: Bytes = file
        if element.kind == _COMPRESSED:
            holder = inflated = Inflated(file, element.start, element.size, has_header=True)
            element = _next(_elements(inflated, 0, inflated.size, order))
        if element.kind != _MATRIX:
            raise Fault(f"damaged MAT file: a variable has the unknown type {element.kind}")
        arrays += _matrices(holder, element, order, None, 0)
    return arrays


def _elements(source: Bytes, position: int, end: int, order: str) -> Iterator[_Element]:
    for _ in range(MAX_PARTS):
        if position + 8 > end:
            return
        kind, size = struct.unpack(order + "II", source.read_at(position, 8))
        if kind >> 16:  # A small element keeps its size and its data in the tag.
            yield _Element(kind & 0xFFFF, position + 4, min(kind >> 16, 4))
            position += 8
            continue
        if position + 8 + size > end:
            raise Fault(f"cut short: a variable needs {position + 8 + size - end} more bytes")
        yield _Element(kind, position + 8, size)
        position += 8 + size + (0 if kind == _COMPRESSED else -size % 8)
    raise Fault(f"it holds more than {MAX_PARTS} variables")


def _next(elements: Iterator[_Element]) -> _Element:
    element = next(elements, None)
    if element is None:
        raise Fault("damaged MAT file: a variable lacks one of its parts")
    return element


def _small(source: Bytes, element: _Element) -> bytes:
    if element.size > _LONGEST_TEXT:
        raise Fault(f"damaged MAT file: a variable's header claims {element.size} bytes")
    return source.read_at(element.start, element.size)


def _integers(source: Bytes, element: _Element, order: str) -> tuple[int, ...]:
    if element.size < 4 or element.size % 4:
        raise Fault("damaged MAT file: a variable's header is malformed")
    return struct.unpack(f"{order}{element.size // 4}I", _small(source, element))


def _matrices(
    source: Bytes, matrix: _Element, order: str, name: str | None, depth: int
) -> Iterator[StoredArray]:
    if matrix.size == 0:
        return
    parts = _elements(source, matrix.start, matrix.start + matrix.size, order)
    flags = _integers(source, _next(parts), order)[0]
    kind = flags & 0xFF
    if (kind not in _CLASSES and kind != _STRUCT_CLASS) or flags & _LOGICAL_FLAG:
        return
    shape = _integers(source, _next(parts), order)
    own_name = _small(source, _next(parts)).decode("latin-1")
    name = name or own_name
    if not name:  # MATLAB's private workspace
        return
    if kind != _STRUCT_CLASS:
        planes = []
        for _ in range(2 if flags & _COMPLEX_FLAG else 1):
            plane = _next(parts)
            # MATLAB stores doubles that happen to be whole in a smaller type.
            stored = np.dtype(order + _STORED_TYPES.get(plane.kind, "V1"))
            if stored.kind == "V" or plane.size != math.prod(shape) * stored.itemsize:
                raise Fault(f"damaged MAT file: the size of {name!r} does not match its shape")
            planes.append((plane.start, stored))
        yield _array(name, shape, np.dtype(_CLASSES[kind]), source, planes)
    elif math.prod(shape) == 1 and depth < _DEEPEST_STRUCT:
        width = max(_integers(source, _next(parts), order)[0], 1)
        names = _small(source, _next(parts))
        for start, member in zip(range(0, len(names), width), parts, strict=False):
            field = names[start : start + width].partition(b"\0")[0].decode("latin-1")
            yield from _matrices(source, member, order, f"{name}.{field}", depth + 1)


def _array(
    name: str,
    shape: tuple[int, ...],
    dtype: np.dtype,
    source: Bytes,
    planes: list[tuple[int, np.dtype]],
) -> StoredArray:
    readers = [dense_reader(source, at, shape, stored, column_major=True) for at, stored in planes]
    dtype = np.result_type(dtype, np.complex64) if len(planes) == 2 else dtype

    def read(axis: int, start: int, stop: int) -> np.ndarray:
        values = readers[0](axis, start, stop).astype(dtype)
        if len(readers) == 2:
            values.imag = readers[1](axis, start, stop)
        return values

    return StoredArray(name, shape, dtype, read)


def _v4_header(data: bytes) -> tuple[np.dtype, bool, tuple[int, int], int, int] | None:
    """Type, whether it is numeric, shape, planes and length of the name; None if implausible."""
    for machine, order in enumerate("<>" if len(data) >= 20 else ""):
        code, rows, columns, is_complex, name_length = struct.unpack_from(order + "5I", data)
        precision, kind = divmod(code - 1000 * machine, 10)
        if 0 <= precision < 6 and kind < 3 and is_complex < 2 and 1 < name_length < 256:
            dtype = np.dtype(order + _V4_TYPES[precision])
            return dtype, kind == 0, (rows, columns), 1 + is_complex, name_length
    return None


def list_v4(source: Input) -> list[StoredArray]:
    file, position = source.file, 0
    arrays: list[StoredArray] = []
    for _ in range(MAX_PARTS):
        if position == file.size:
            return arrays
        header = _v4_header(file.read_at(position, 20))
        if header is None:
            raise Fault(f"damaged MAT file: no variable starts at byte {position}")
        dtype, is_numeric, shape, n_planes, name_length = header
        name = file.read_at(position + 20, name_length).rstrip(b"\0").decode("latin-1")
        start, size = position + 20 + name_length, math.prod(shape) * dtype.itemsize
        position = start + n_planes * size
        if position > file.size:
            raise Fault(f"cut short: {name!r} needs {position - file.size} more bytes")
        if is_numeric:
            planes = [(start + plane * size, dtype) for plane in range(n_planes)]
            arrays.append(_array(name, shape, dtype.newbyteorder("="), file, planes))
    raise Fault(f"it holds more than {MAX_PARTS} variables")
