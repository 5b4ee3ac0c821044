"""miniSEED 2 and 3, through pymseed.

Records are indexed here one by one, because libmseed's own trace lists join them across timing
steps of up to half a sample, which are phase errors.
"""

import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np

from doaflow.storage.faults import Fault
from doaflow.storage.limits import MAX_PARTS
from doaflow.storage.readers.base import Contents, Glance, Hints, Input, Track, import_extra
from doaflow.storage.source_files import SourceFile
from doaflow.storage.times import SECOND, checked_time

_V2_START = rb"[0-9 \0]{6}[DRQM][ \0][ -~\0]{12}"
_RECORD_START = re.compile(rb"MS\x03|" + _V2_START)
_SCAN_BYTES = 2**24
_GLANCE_BYTES = 2**16
# The type that each numeric encoding decodes to.
_ENCODINGS = {4: "f4", 5: "f8", 12: "f4", 13: "f4", 14: "f4"} | dict.fromkeys(
    (1, 3, 10, 11, 16, 30, 32), "i4"
)
# Version 2 stamps are rounded to 100 µs unless a blockette adds the microseconds.
_V2_ROUNDING_NS = 100_000
_JITTER_SAMPLES = 0.005


@dataclass
class _Run:
    """Records of one trace that follow each other without a break."""

    trace_id: str
    start_ns: int
    rate: float
    dtype: str
    places: array = field(default_factory=lambda: array("q"))
    lengths: array = field(default_factory=lambda: array("q"))
    firsts: array = field(default_factory=lambda: array("q", [0]))

    def continues_with(self, start_ns: int, rate: float, dtype: str, version: int) -> bool:
        is_coarse = version == 2 and not (start_ns % _V2_ROUNDING_NS)
        slack = max(_V2_ROUNDING_NS if is_coarse else 1000, _JITTER_SAMPLES * SECOND / rate)
        step = start_ns - self.start_ns - self.firsts[-1] / self.rate * SECOND
        return abs(step) < slack and dtype == self.dtype and abs(rate / self.rate - 1) < 1e-4


def sniff(head: bytes) -> bool:
    return _RECORD_START.match(head) is not None


def read(source: Input, hints: Hints) -> Contents:
    pymseed = import_extra("pymseed", "seismic")
    runs: list[_Run] = []
    latest: dict[str, _Run] = {}
    for place, record in _records(pymseed, source.file):
        dtype, count, rate = _ENCODINGS.get(record.encoding), record.samplecnt, record.samprate
        if count <= 0 or record.encoding == 0 or rate == 0:
            continue  # Logs and other text
        if dtype is None or not 1e-9 < rate < 1e15:
            raise Fault(f"the record at byte {place} has an unknown encoding or sample rate")
        source_id, start_ns = record.sourceid, checked_time(record.starttime)
        run = latest.get(source_id)
        if run is None or not run.continues_with(start_ns, rate, dtype, record.formatversion):
            run = latest[source_id] = _Run(_trace_id(source_id), start_ns, rate, dtype)
            runs.append(run)
            if len(runs) > MAX_PARTS:
                raise Fault(f"it is broken into more than {MAX_PARTS} pieces")
        run.places.append(place)
        run.lengths.append(record.reclen)
        run.firsts.append(run.firsts[-1] + count)
    if not runs:
        raise Fault("it holds no samples")
    return Contents([_track(pymseed, source.file, run) for run in runs])


def glance(source: Input) -> Glance:
    """From the first and the last record."""
    pymseed, file = import_extra("pymseed", "seismic"), source.file
    first = _parse(pymseed, file.head(_GLANCE_BYTES), 0)
    size = min(file.size, _GLANCE_BYTES)
    tail = file.read_at(file.size - size, size)
    for match in reversed(list(_RECORD_START.finditer(tail))):
        try:
            last = _parse(pymseed, tail[match.start() :], 0)
        except Fault:
            continue  # Samples that happen to look like a header
        if not tail[match.start() + last.reclen :].strip(b"\0 "):
            seconds = max(last.endtime - first.starttime, first.endtime - first.starttime) / SECOND
            return Glance(True, first.starttime, seconds, first.sourceid)
    raise Fault("its last record is cut short")


def _trace_id(source_id: str) -> str:
    """FDSN:NET_STA_LOC_B_H_Z as NET.STA.LOC.BHZ."""
    codes = source_id.removeprefix("FDSN:").split("_")
    return ".".join([*codes[:3], "".join(codes[3:])]) if len(codes) == 6 else source_id


def _parse(pymseed: ModuleType, data: bytes | memoryview, place: int, unpack: bool = False) -> Any:
    try:
        record = pymseed.MS3Record.parse(data, unpack_data=unpack)
        # Reading these fails on damaged text or times.
        _ = record.sourceid, record.endtime
    except (pymseed.PymseedError, ValueError) as error:
        raise Fault(f"the record at byte {place} is damaged or cut short ({error})") from error
    if unpack and any("integrity" in message for message in pymseed.get_error_messages()):
        raise Fault(f"the record at byte {place} is damaged: its samples fail their own check")
    return record


def _records(pymseed: ModuleType, file: SourceFile) -> Iterator[tuple[int, Any]]:
    place = 0
    while place < file.size:
        start = place
        data = memoryview(file.read_at(start, min(_SCAN_BYTES, file.size - start)))
        # Leave room for the longest record, unless the file ends here.
        end = file.size if start + len(data) == file.size else start + _SCAN_BYTES // 4
        while place < end:
            rest = data[place - start :]
            if rest[:8] == bytes(8) and end == file.size and not bytes(rest).strip(b"\0"):
                return  # Padding
            record = _parse(pymseed, rest, place)
            yield place, record
            place += record.reclen


def _track(pymseed: ModuleType, file: SourceFile, run: _Run) -> Track:
    places, lengths, firsts = np.array(run.places), np.array(run.lengths), np.array(run.firsts)

    def read_samples(start: int, stop: int) -> np.ndarray:
        first = int(np.searchsorted(firsts, start, side="right")) - 1
        last = int(np.searchsorted(firsts, stop))
        samples = np.empty(firsts[last] - firsts[first], run.dtype)
        data, data_start = memoryview(b""), 0
        for index in range(first, last):
            place, length = int(places[index]), int(lengths[index])
            if place + length > data_start + len(data):
                wanted = int(places[last - 1] + lengths[last - 1]) - place
                data, data_start = memoryview(file.read_at(place, min(wanted, _SCAN_BYTES))), place
            record = _parse(pymseed, data[place - data_start :][:length], place, unpack=True)
            if record.numsamples != firsts[index + 1] - firsts[index]:
                raise Fault(f"the record at byte {place} holds fewer samples than it says")
            samples[firsts[index] - firsts[first] :][: record.numsamples] = record.np_datasamples
        return samples[start - firsts[first] : stop - firsts[first], None]

    # Steim 2 packs seven samples into four bytes, and nothing packs tighter.
    if (np.diff(firsts) > 2 * lengths).any():
        raise Fault("a record claims more samples than it has room for")
    return Track(
        read_samples,
        int(firsts[-1]),
        1,
        np.dtype(run.dtype),
        ids=(run.trace_id,),
        sample_rate=run.rate,
        start_ns=run.start_ns,
    )
