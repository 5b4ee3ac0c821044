"""Ranged reads from a deflate stream, which is unpacked to a temporary file as far as needed."""

import tempfile
import threading
import weakref
import zlib

from doaflow.storage.files.errors import Fault
from doaflow.storage.files.limits import MAX_UNPACKED_BYTES
from doaflow.storage.files.source_files import Bytes

_STEP = 2**16
_IN_MEMORY = 2**24


class Inflated:
    def __init__(self, source: Bytes, offset: int, size: int, *, has_header: bool) -> None:
        self._source, self._position, self._end = source, offset, offset + size
        self._inflater = zlib.decompressobj(zlib.MAX_WBITS if has_header else -zlib.MAX_WBITS)
        self._unpacked = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        self._length = 0
        self._lock = threading.Lock()
        weakref.finalize(self, self._unpacked.close)
        # Deflate packs at most 1032 to 1, so a larger claim is false without looking.
        self.size = min(1032 * size, MAX_UNPACKED_BYTES)

    def read_at(self, offset: int, count: int) -> bytes:
        if offset + count > self.size:
            raise Fault(f"a compressed variable claims {offset + count} bytes, beyond the limit")
        with self._lock:
            self._unpacked.seek(self._length)
            # Running a little ahead reaches the checksum together with the last samples.
            while self._length < offset + count + _STEP and not self._inflater.eof:
                self._length += self._unpacked.write(self._inflate())
            if self._length < offset + count:
                raise Fault("a compressed variable is shorter than its header says")
            self._unpacked.seek(offset)
            return self._unpacked.read(count)

    def _inflate(self) -> bytes:
        packed = self._inflater.unconsumed_tail
        if not packed:
            count = min(self._end - self._position, _STEP + self._length // 8, 2**23)
            packed = self._source.read_at(self._position, count)
            self._position += count
        try:
            data = self._inflater.decompress(packed, 2**20)
        except zlib.error as error:
            raise Fault(f"a compressed variable is damaged ({error})") from error
        if not (packed or data or self._inflater.eof):
            raise Fault("a compressed variable is cut short")
        return data
