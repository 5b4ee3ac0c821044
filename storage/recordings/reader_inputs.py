"""Turn listed files into the readers' inputs: Zarr folders, and SigMF files with their fellows."""

import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from doaflow.storage.files.errors import Fault
from doaflow.storage.files.listing import Listing, expand
from doaflow.storage.files.source_files import SourceFile
from doaflow.storage.readers import sigmf, sigmf_archive
from doaflow.storage.readers.base import Input
from doaflow.storage.recordings.headers import Headers


def inputs_of(listing: Listing, headers: Headers, *, raw: bool) -> list[Input]:
    """Whichever SigMF files a glob caught, each recording comes once, with all that it needs."""
    plain = {url: files[0] for url, files in listing.items() if files[0].url == url}
    inputs = [
        Input(
            SourceFile(url, sum(f.size for f in all_), max(f.modified for f in all_)),
            all_,
            None,
            True,
        )
        for url, all_ in listing.items()
        if url not in plain
    ]
    if raw:
        return inputs + [Input(file) for file in plain.values()]
    for file in list(plain.values()):
        if file.url.lower().endswith(sigmf.DATA):
            meta = _beside(file, os.path.splitext(file.basename)[0] + sigmf.META, plain)
            plain |= {meta.url: meta} if meta else {}
    sources = [Input(file, tuple(_companions(file, plain, headers))) for file in plain.values()]
    claimed = {file.url for source in sources for file in source.companions}
    for source in sources:
        if source.file.url not in claimed:
            inputs += _by_tuning(source, headers)
    return inputs


def _beside(file: SourceFile, name: str, known: dict[str, SourceFile]) -> SourceFile | None:
    url = f"{os.path.dirname(file.url)}/{name}"
    if url in known:
        return known[url]
    found = expand(url, Path(file.url).parent)
    return next((fs[0] for u, fs in found.items() if u.casefold() == url.casefold()), None)


def _companions(
    file: SourceFile, known: dict[str, SourceFile], headers: Headers
) -> Iterator[SourceFile]:
    if not file.url.lower().endswith((sigmf.META, sigmf.COLLECTION)):
        return
    try:
        names = headers.recall(Input(file), "files", list[str], lambda: sigmf.wanted_files(file))
    except (Fault, OSError):
        # Opening the recording says what is wrong. Until then, keep its samples with it.
        names = [os.path.splitext(file.basename)[0] + sigmf.DATA]
    for name in names:
        if (found := _beside(file, name, known)) and found != file:
            yield found
            if file.url.lower().endswith(sigmf.COLLECTION):
                yield from _companions(found, known, headers)


def _by_tuning(source: Input, headers: Headers) -> list[Input]:
    """A file that was retuned is one recording for each centre frequency."""
    if not source.file.url.lower().endswith(
        (sigmf.META, sigmf.COLLECTION, *sigmf_archive.SUFFIXES)
    ):
        return [source]
    try:
        tunings = headers.recall(
            source, "tunings", list[float | None], lambda: sigmf.tunings(source)
        )
    except (Fault, OSError):
        return [source]  # Opening the recording says what is wrong.
    if len(tunings) == 1 or None in tunings:
        return [source]
    return [replace(source, tuning=tuning) for tuning in tunings]
