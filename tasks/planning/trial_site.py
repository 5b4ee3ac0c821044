"""A trial's folder as the archive knows it: which of its recordings were made here, and of what."""

import os
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path

from doaflow.storage.archive.history import History
from doaflow.storage.archive.journal import digest
from doaflow.storage.archive.records import File, Files, Result
from doaflow.storage.files.errors import Fault
from doaflow.storage.files.source_files import S3_SCHEME, SourceFile
from doaflow.storage.recordings.headers import Headers
from doaflow.storage.recordings.recording import RecordingFiles
from doaflow.storage.trial.name_pattern import read_name
from doaflow.tasks.planning.file_versions import exists, headers_in, with_headers
from doaflow.tasks.planning.jobs import Recipe


class TrialSite:
    """Paths go into an archive only as digests, which tell trials apart and give nothing away."""

    def __init__(self, recipe: Recipe, histories: Iterable[History]) -> None:
        self.recipe, self.trial = recipe, recipe.trial
        self.array = self.trial.array.name or ""
        self.location = place.as_record() if (place := self.trial.array.location) else None
        self.key = digest(os.path.realpath(self.trial.path))
        self._folder_key = cache(lambda folder: digest(os.path.realpath(folder)))
        # A size and a time vouch for a file only at the very path where it was read.
        seen: list[History | Result] = []
        for history in histories:
            seen += [history, history.head.latest] if history.head else [history]
        files = [file for each in seen if self.was_here(each) for file in each.files]
        sources = [SourceFile(self._url(f["name"]), f["size"], f["modified"]) for f in files]
        self.headers: Headers = headers_in(sources, files)
        self._checksums = {
            s: f["sha256"] for s, f in zip(sources, files, strict=True) if "sha256" in f
        }

    def describe(self, recording: RecordingFiles) -> Files:
        """Names are relative to the trial's folder, so that it can move and keep its results."""
        files = []
        for member in recording.members:
            for source in member.files:
                name = source.url if source.is_remote else self._relative(source.url)
                known = {
                    "named_time": member.fields.start_ns,
                    "sha256": self._checksums.get(source),
                }
                file = {"name": name, "size": source.size, "modified": source.modified}
                files.append(file | {key: v for key, v in known.items() if v is not None})
        return with_headers(recording.files, files, self.headers)

    def origin_of(self, recording: RecordingFiles) -> str:
        return self._origin(recording.files[0].url)

    def was_here(self, seen: Result | History) -> bool:
        return bool(seen.files) and seen.origin == self._origin(self._url(seen.files[0]["name"]))

    def is_like(self, result: Result) -> bool:
        """Whether this trial may be the one that made it, in another folder."""
        told = result.labels, result.location
        return self._reads_as(result) and told == (self.trial.labels, self.location)

    def may_own(self, result: Result) -> bool:
        """Whether it is of this array, if perhaps under the trial file's earlier name for it."""
        if result.array == self.array:
            return True
        is_placed_alike = result.location in (None, self.location)
        return result.trial in (self.key, "") and self._reads_as(result) and is_placed_alike

    def has_lost(self, result: Result, file: File, twin: File, *, is_listed: bool = False) -> bool:
        """Whether a file that may now be `twin` is gone, or `is_listed` with other contents.

        Another folder cannot be looked into, and may be another trial's, with a copy of its own.
        """
        is_akin = file["modified"] == twin["modified"] or (
            os.path.basename(file["name"]) == os.path.basename(twin["name"])
        )
        is_ours = self.was_here(result) or (is_akin and self.is_like(result))
        return is_ours and (is_listed or not exists(self._url(file["name"])))

    def naming(self, files: Files) -> tuple[object, ...]:
        """The sensors and times that the files' names give."""
        pattern, found = self.trial.recordings.name_pattern, []
        for file in files if pattern else ():
            with suppress(Fault):  # such as the members of a Zarr folder
                fields = read_name(file["name"], pattern)
                found.append((fields.sensor, fields.start_ns))
        return tuple(found)

    def is_named_alike(self, files: Files, others: Files) -> bool:
        return self.naming(files) == self.naming(others)

    def _reads_as(self, result: Result) -> bool:
        return not result.survey or result.survey.ingestion == self.recipe.ingestion

    def _origin(self, url: str) -> str:
        return digest(url) if url.startswith(S3_SCHEME) else self._folder_key(os.path.dirname(url))

    def _url(self, name: str) -> str:
        is_remote = name.startswith(S3_SCHEME)
        return name if is_remote else os.path.normpath(f"{self.trial.folder}/{name}")

    def _relative(self, path: str) -> str:
        return Path(os.path.relpath(path, self.trial.folder)).as_posix()
