"""The chunks of WAV, W64, AIFF and CAF files.

They are walked here because libsndfile shortens a cut file silently, sees no samples behind an
unfinished header and hides the start time.
"""

import re
import struct
from typing import NamedTuple

from doaflow.storage.files.errors import Fault
from doaflow.storage.files.limits import MAX_PARTS
from doaflow.storage.files.source_files import SourceFile

_WANTED = (b"fmt ", b"ds64", b"bext", b"chan", b"pakt", b"desc", b"kuki")
_ALAC_FLAGS = {16: 1, 20: 2, 24: 3, 32: 4}  # by bit depth
_HEAD_BYTES = 4096
# Recorders that write to a pipe, or are killed, leave a size at or near one of these limits.
_PLACEHOLDERS = (0x7F000000, 2**31, 2**32)
_NEARLY = 2**17


class _Dialect(NamedTuple):
    """`counted` is how much of a chunk's header its size includes."""

    first_chunk: int
    header: struct.Struct
    alignment: int
    data_name: bytes = b"data"
    counted: int = 0


_RIFF = _Dialect(12, struct.Struct("<4sI"), 2)
_DIALECTS = {
    **dict.fromkeys((b"RIFF", b"RF64", b"BW64"), _RIFF),
    b"RIFX": _Dialect(12, struct.Struct(">4sI"), 2),
    b"FORM": _Dialect(12, struct.Struct(">4sI"), 2, b"SSND"),
    b"riff": _Dialect(40, struct.Struct("<4s12xQ"), 8, counted=24),
    b"caff": _Dialect(8, struct.Struct(">4sQ"), 1),
}


def has_chunks(head: bytes) -> bool:
    return head[:4] in _DIALECTS


class Chunks:
    """The small chunks of a file, and where its samples really are.

    `repairs` are the right bytes, by place, of fields that the writer left unset.
    """

    def __init__(self, file: SourceFile) -> None:
        self._file = file
        self._head = file.head(_HEAD_BYTES)
        self._dialect = dialect = _DIALECTS[self._head[:4]]
        self.order = dialect.header.format[0]
        self.bodies: dict[bytes, bytes] = {}
        self.notes: list[str] = []
        self.repairs: dict[int, bytes] = {}
        self.data_start = self.data_bytes = 0
        position = dialect.first_chunk
        for _ in range(MAX_PARTS):
            if position + dialect.header.size > file.size:
                break
            name, size = self._header(position)
            if self.data_start and name not in _WANTED and not self._is_chunk(position):
                break
            position += dialect.header.size
            if name == dialect.data_name and not self.data_start:
                self.data_start = position
                self.data_bytes = size = self._true_size(size)
            elif name in _WANTED:
                if position + size > file.size:
                    raise Fault(f"cut short in its {name.decode().strip()} chunk")
                self.bodies[name] = self._read(position, min(size, 512))
            position += self._padded(size)
        if not self.data_start:
            raise Fault("cut short or damaged: it has no data chunk")
        self._repair_alac_flags()

    def _repair_alac_flags(self) -> None:
        """FFmpeg gives the bit depth only in the codec's cookie, and libsndfile looks in `desc`."""
        cookie = self.bodies.get(b"kuki", b"")
        if self.bodies.get(b"desc", b"")[8:16] != b"alac" + bytes(4):
            return
        while cookie[4:8] in (b"frma", b"alac"):  # QuickTime's wrapping
            cookie = cookie[12:]
        if flags := _ALAC_FLAGS.get(int.from_bytes(cookie[5:6])):
            # CAF has `desc` first.
            place = self._dialect.first_chunk + self._dialect.header.size + 12
            self.repairs[place] = flags.to_bytes(4)

    def _read(self, offset: int, count: int) -> bytes:
        if offset + count <= len(self._head):
            return self._head[offset : offset + count]
        return self._file.read_at(offset, count)

    def _header(self, position: int) -> tuple[bytes, int]:
        name, size = self._dialect.header.unpack(self._read(position, self._dialect.header.size))
        return name, max(size - self._dialect.counted, 0)

    def _padded(self, size: int) -> int:
        return size + -size % self._dialect.alignment

    def _is_chunk(self, position: int) -> bool:
        room = self._file.size - position - self._dialect.header.size
        if room < 0:
            return False
        name, size = self._header(position)
        return size <= room and re.fullmatch(rb"[A-Za-z0-9_][ -~]{3}", name) is not None

    def _ends_cleanly(self, size: int) -> bool:
        end, padded = self.data_start + size, self.data_start + self._padded(size)
        if self._file.size - padded < 8 or self._is_chunk(padded) or self._is_chunk(end):
            return True
        return self._read(padded, 4).startswith((b"ID3", b"TAG", *_WANTED))

    def _true_size(self, claimed: int) -> int:
        available = self._file.size - self.data_start
        if claimed == 0xFFFFFFFF and len(self.bodies.get(b"ds64", b"")) >= 16:
            (claimed,) = struct.unpack_from("<Q", self.bodies[b"ds64"], 8)
        is_unset = claimed >= 2**62 or any(abs(claimed - near) < _NEARLY for near in _PLACEHOLDERS)
        if claimed > available and not is_unset:
            raise Fault(
                f"cut short: its header promises {claimed} bytes of samples, not {available}"
            )
        # A plain WAV file over 4 GiB stores its size modulo 2³².
        for size in reversed(range(claimed, available + 1, 2**32)):
            if self._ends_cleanly(size):
                return size
        self.notes.append("its header was never finalised; read to the end of the file")
        size_field = struct.Struct(self.order + self._dialect.header.format[-1])
        if available >= 256**size_field.size and self._dialect.data_name == b"SSND":
            raise Fault("an AIFF file over 4 GiB is unsupported; convert it to RF64")
        stored = min(available + self._dialect.counted, 256**size_field.size - 1)
        self.repairs[self.data_start - size_field.size] = size_field.pack(stored)
        return available
