"""WAV, RF64 and Broadcast Wave.

The chunks are walked here because libsndfile shortens a cut file silently, sees no samples
behind an unfinished header and hides the start time.
"""

import re
import struct
from dataclasses import replace
from datetime import datetime

from doaflow.storage.faults import Fault
from doaflow.storage.limits import MAX_PARTS
from doaflow.storage.readers import audio
from doaflow.storage.readers.base import Contents, Hints, Input
from doaflow.storage.readers.interleaved import SampleType, interleaved_track
from doaflow.storage.source_files import SourceFile
from doaflow.storage.times import SECOND, to_nanoseconds

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_UNSET_SIZES = (0, 0x7FFFFFFF, 0xFFFFFFFF, 2**64 - 1)
_WANTED = (b"fmt ", b"ds64", b"bext")
_HEAD_BYTES = 4096


def sniff(head: bytes) -> bool:
    return head[:4] in (b"RIFF", b"RIFX", b"RF64", b"BW64") and head[8:12] == b"WAVE"


def read(source: Input, hints: Hints) -> Contents:
    chunks = _Chunks(source.file)
    layout = chunks.bodies.get(b"fmt ", b"")
    if len(layout) < 16:
        raise Fault("damaged WAV header: no format chunk")
    tag, n_channels, rate, _, frame, bits = struct.unpack_from(chunks.order + "HHIIHH", layout)
    valid_bits = bits
    if tag == _EXTENSIBLE and len(layout) >= 28:
        valid_bits, _, tag = struct.unpack_from(chunks.order + "HII", layout, 18)
    if tag in (_PCM, _FLOAT):
        width = (bits + 7) // 8
        widths = (1, 2, 3, 4) if tag == _PCM else (4, 8)
        if width not in widths or not frame or frame != width * n_channels:
            raise Fault(
                f"damaged WAV header: {n_channels} channels of {bits} bits in {frame}-byte frames"
            )
        kind = SampleType("f" if tag == _FLOAT else "ui"[width > 1], width, False, chunks.order)
        n_samples = chunks.data_bytes // frame
        track = interleaved_track(
            source.file, chunks.data_start, n_samples, n_channels, kind, sample_rate=float(rate)
        )
        if track.clip_level and 0 < valid_bits < 8 * width:
            track = replace(track, clip_level=track.clip_level + 1 - 2 ** (8 * width - valid_bits))
    else:
        (track,) = audio.read(source, hints).tracks
    if b"bext" in chunks.bodies:
        start, resolution = _broadcast_start(chunks.bodies[b"bext"], rate)
        track = replace(track, start_ns=start, time_resolution_ns=resolution)
        if start is None:
            chunks.notes.append("its Broadcast Wave header holds no valid date and time")
    return Contents([track], chunks.notes)


class _Chunks:
    """The small chunks of a file, and where its samples really are."""

    def __init__(self, file: SourceFile) -> None:
        self._file = file
        self._head = file.head(_HEAD_BYTES)
        self.order = ">" if self._head[:4] == b"RIFX" else "<"
        self.bodies: dict[bytes, bytes] = {}
        self.notes: list[str] = []
        self.data_start = self.data_bytes = 0
        position = 12
        for _ in range(MAX_PARTS):
            if position + 8 > file.size or (self.data_start and not self._is_chunk(position)):
                break
            name, size = struct.unpack(self.order + "4sI", self._read(position, 8))
            position += 8
            if name == b"data" and not self.data_start:
                self.data_start = position
                self.data_bytes = size = self._true_size(size)
            elif name in _WANTED:
                self.bodies[name] = self._read(position, min(size, 512))
            position += size + size % 2
        if not self.data_start:
            raise Fault("cut short or damaged: the WAV file has no data chunk")

    def _read(self, offset: int, count: int) -> bytes:
        if offset + count <= len(self._head):
            return self._head[offset : offset + count]
        return self._file.read_at(offset, count)

    def _is_chunk(self, position: int) -> bool:
        if position + 8 > self._file.size:
            return False
        name, size = struct.unpack(self.order + "4sI", self._read(position, 8))
        fits = position + 8 + size <= self._file.size
        return fits and re.fullmatch(rb"[A-Za-z0-9_][ -~]{3}", name) is not None

    def _ends_cleanly(self, size: int) -> bool:
        end = self.data_start + size
        if self._file.size - end < 8 or self._is_chunk(end + size % 2) or self._is_chunk(end):
            return True
        return self._read(end + size % 2, 3) in (b"ID3", b"TAG")

    def _true_size(self, claimed: int) -> int:
        available = self._file.size - self.data_start
        if claimed == 0xFFFFFFFF and len(self.bodies.get(b"ds64", b"")) >= 16:
            (claimed,) = struct.unpack_from("<Q", self.bodies[b"ds64"], 8)
        if claimed > available and claimed not in _UNSET_SIZES:
            raise Fault(
                f"cut short: its header promises {claimed} bytes of samples, not {available}"
            )
        # A plain WAV file over 4 GiB stores its size modulo 2³².
        for size in reversed(range(claimed, available + 1, 2**32)):
            if self._ends_cleanly(size):
                return size
        self.notes.append("its header was never finalised; read to the end of the file")
        return available


def _broadcast_start(body: bytes, rate: int) -> tuple[int | None, int]:
    """The start and its resolution, from the date and the samples since midnight (EBU 3285)."""
    stamp = re.fullmatch(rb"(\d{4}).(\d\d).(\d\d)(\d\d).(\d\d).(\d\d)", body[320:338], re.DOTALL)
    if stamp is None or len(body) < 346:
        return None, 0
    year, month, day, hour, minute, second = map(int, stamp.groups())
    try:
        midnight = to_nanoseconds(datetime(year, month, day))
        created = to_nanoseconds(datetime(year, month, day, hour, minute, second))
    except ValueError:
        return None, 0
    (samples,) = struct.unpack_from("<Q", body, 338)
    if 0 < samples < 2 * 86_400 * rate:
        return midnight + samples * SECOND // rate, 1
    return created, SECOND
