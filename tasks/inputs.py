"""Which version a recording's files are, and whether they are still changing."""

import hashlib
import os
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from doaflow.storage.journal import digest
from doaflow.storage.recording import RecordingFiles
from doaflow.storage.source_files import SourceFile, s3_errors, s3_location

_LONGEST_WATCH_SECONDS = 2.0
_READ_BYTES = 2**23


def describe_files(recording: RecordingFiles, folder: Path) -> list[dict[str, Any]]:
    """Names are relative to the trial's folder, so that a trial can move and keep its results."""
    return [
        {
            "name": file.url
            if file.is_remote
            else Path(os.path.relpath(file.url, folder)).as_posix(),
            "size": file.size,
            "modified": file.modified,
        }
        for file in recording.files
    ]


def origin_of(recording: RecordingFiles) -> str:
    """Tells two trials' recordings of one name apart, without keeping anybody's paths."""
    first = recording.files[0]
    return digest(first.url if first.is_remote else os.path.realpath(os.path.dirname(first.url)))


def sha256_of(file: SourceFile) -> str:
    checksum = hashlib.sha256()
    with file.open() as stream:
        while piece := stream.read(_READ_BYTES):
            checksum.update(piece)
    return checksum.hexdigest()


def has_changed(recording: RecordingFiles) -> bool:
    """Whether any file is no longer as it was listed."""
    return not recording.problem and any(map(_has_changed, recording.files))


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
    if file.is_remote:
        store, key = s3_location(file.url)
        with s3_errors(file.url):
            now = store.head(key)
        # A listing gives milliseconds, and this whole seconds.
        return (
            now["size"] != file.size or abs(now["last_modified"].timestamp() - file.modified) >= 1
        )
    try:
        return SourceFile.local(file.url) != file
    except FileNotFoundError:
        return True
