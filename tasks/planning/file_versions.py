"""Which version a recording's files are, and whether they are still changing."""

import hashlib
import os
import time
from collections.abc import Container, Iterable, Sequence
from dataclasses import replace

import numpy as np
import xxhash

from doaflow.storage.archive.journal import digest
from doaflow.storage.archive.records import Files
from doaflow.storage.archive.samples import Reader
from doaflow.storage.archive.survey import Span
from doaflow.storage.files.s3 import s3_location
from doaflow.storage.files.source_files import S3_SCHEME, SourceFile
from doaflow.storage.recordings.headers import Headers
from doaflow.storage.recordings.recording import RecordingFiles, RecordingInfo
from doaflow.tasks.pulse import beat

_OPENING_SAMPLES = 64
_LONGEST_WATCH_SECONDS = 2.0
_READ_BYTES = 2**23


def listed(files: Files) -> Files:
    """What a listing says of them, without what reading them has added."""
    return [{key: file[key] for key in ("name", "size", "modified")} for file in files]


def headers_in(sources: Sequence[SourceFile], files: Files) -> Headers:
    headers = Headers()
    for source, file in zip(sources, files, strict=True):
        if "header" in file:
            headers.memos[source] = headers.memos.get(source, {}) | file["header"]
    return headers


def with_headers(sources: Sequence[SourceFile], files: Files, headers: Headers) -> Files:
    return [
        file | ({"header": headers.memos[source]} if source in headers.memos else {})
        for source, file in zip(sources, files, strict=True)
    ]


def exists(url: str) -> bool:
    if not url.startswith(S3_SCHEME):
        return os.path.exists(url)
    bucket, key = s3_location(url)
    try:
        bucket.head(key)
    except (FileNotFoundError, PermissionError):  # S3 tells only those who may list which it is
        return False
    return True


def opening_of(read: Reader, span: Span) -> str | None:
    """Stands for the first samples. None if they are so plain that any could have them."""
    samples = read(span[0], min(span[0] + _OPENING_SAMPLES, span[1]))
    if len({row.tobytes() for row in samples}) <= len(samples) / 2:
        return None
    return hashlib.sha256(samples.tobytes()).hexdigest()[:16]


def checksum_of(samples: np.ndarray) -> str:
    """It only tells versions of one recording apart, which needs nothing as slow as SHA-256."""
    whole = np.ascontiguousarray(samples)
    return f"{whole.dtype.str} {whole.shape} {xxhash.xxh3_128_hexdigest(whole.data)}"


def samples_key(owner: str, span: Span, info: RecordingInfo, checksum: str) -> str:
    return digest("samples", owner, span, info.channel_ids, checksum)


def sha256_of(file: SourceFile) -> str:
    checksum = hashlib.sha256()
    with file.open() as stream:
        while piece := stream.read(_READ_BYTES):
            checksum.update(piece)
            beat()
    return checksum.hexdigest()


def has_changed(recording: RecordingFiles, numbers: Iterable[int] | None = None) -> bool:
    """Whether any file, or any of those with these numbers, is no longer as it was listed."""
    files = recording.files
    chosen = files if numbers is None else map(files.__getitem__, numbers)
    return not recording.problem and any(map(_has_changed, chosen))


def without_open_ends(
    recordings: Sequence[RecordingFiles], archived: Container[str], settle_seconds: float
) -> tuple[list[RecordingFiles], set[str]]:
    """Joined recordings less the new files that a recorder is still writing, and those files.

    A recorder that never stops would otherwise keep the whole recording waiting for ever.
    """
    new = [
        RecordingFiles(member.name, (member,))
        for recording in recordings
        for member in recording.members[1:]
        if member.name not in archived
    ]
    unfinished = still_being_written(new, settle_seconds)
    shortened, left_out = [], set()
    for recording in recordings:
        kept = tuple(member for member in recording.members if member.name not in unfinished)
        # Without times in their names, leaving a file out of the middle would move the later ones.
        is_timed = all(member.fields.start_ns is not None for member in recording.members)
        if is_timed or kept == recording.members[: len(kept)]:
            left_out |= unfinished.intersection(member.name for member in recording.members)
            recording = replace(recording, members=kept)
        shortened.append(recording)
    return shortened, left_out


def still_being_written(recordings: Sequence[RecordingFiles], settle_seconds: float) -> set[str]:
    """The names of those that have not been left alone for `settle_seconds`.

    Fresh files are watched for a moment, so that a run straight after a copy is not put off.
    """

    def age(recording: RecordingFiles) -> float:
        return time.time() - max(file.modified for file in recording.files)

    # An object in a bucket appears whole, but its recording's other files may be on their way.
    fresh = [recording for recording in recordings if age(recording) < settle_seconds]
    if not fresh:
        return set()
    # A time in the future is a wrong clock. Only the watch can then tell.
    ahead = {recording.name for recording in fresh if age(recording) < -_LONGEST_WATCH_SECONDS}
    time.sleep(max(0.0, min(settle_seconds - min(map(age, fresh)), _LONGEST_WATCH_SECONDS)))
    is_watched_enough = settle_seconds <= _LONGEST_WATCH_SECONDS
    return {
        recording.name
        for recording in fresh
        if has_changed(recording)
        or not (is_watched_enough or recording.name in ahead or age(recording) >= settle_seconds)
    }


def _has_changed(file: SourceFile) -> bool:
    try:
        if not file.is_remote:
            return SourceFile.local(file.url) != file
        bucket, key = s3_location(file.url)
        now = bucket.head(key)
    except FileNotFoundError:
        return True
    # A listing gives milliseconds, and this whole seconds.
    return now.size != file.size or abs(now.modified - file.modified) >= 1
