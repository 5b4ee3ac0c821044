"""Keep the results of a joined recording's first files when those are deleted to make room.

What is left of the recording starts later, so it is another one, which would supersede the whole.
"""

import os
from collections.abc import Iterator
from dataclasses import replace

from doaflow.storage.archive.catalogue import Catalogue
from doaflow.storage.archive.history import commit_entry
from doaflow.storage.archive.journal import digest
from doaflow.storage.archive.records import Files, Result, now
from doaflow.tasks.planning.file_versions import listed


def close_departed(catalogue: Catalogue, reduction: str, present: Files) -> bool:
    """Cut such recordings short where their remaining files begin. True if there were any."""
    histories, names = catalogue.recordings(), {file["name"] for file in present}
    known = {file["name"] for history in histories for file in history.latest.files}
    # A new name with the size and the time or the base name of an old one may be that file.
    moved = {sign for file in present if file["name"] not in known for sign in _signs(file)}
    archive, is_changed = catalogue.archive, False
    for history in histories:
        latest = history.latest
        if latest.files[0]["name"] in names or not latest.survey:
            continue
        starts = [
            place[0]
            for file, place in zip(latest.files, latest.survey["places"], strict=True)
            if place
            and (
                file["name"] in names
                or (latest.reduction == reduction and not moved.isdisjoint(_signs(file)))
            )
        ]
        end = max(cut for cut in latest.survey["cuts"] if cut <= min(starts, default=0))
        # The first to be committed makes the shorter version the current one, as a run does.
        results = sorted(history.current.values(), key=lambda r: r.reduction != latest.reduction)
        shorter = filter(None, (_cut_short(each, latest, end) for each in results if each.survey))
        for number, result in enumerate(shorter):
            history = commit_entry(archive, history, replace(result, is_reanalysis=number > 0))
            is_changed = True
    return is_changed


def _signs(file: dict[str, object]) -> Iterator[tuple[object, object]]:
    yield file["size"], file["modified"]
    yield file["size"], os.path.basename(str(file["name"]))


def _cut_short(result: Result, latest: Result, end: int) -> Result | None:
    """None if no block ends by the sample `end`."""
    n_parts = sum(each.summary.needs[1] <= end for each in result.covariances)
    if not n_parts:
        return None
    survey = result.survey
    kept = [n for n, place in enumerate(survey["places"]) if place and place[0] < end]
    files = [latest.files[n] for n in kept]
    return replace(
        result,
        recording=latest.recording,
        version=digest(listed(files)),
        files=files,
        origin=latest.origin,
        labels=latest.labels,
        location=latest.location,
        samples=[each for each in result.samples if each.last <= end],
        covariances=result.covariances[:n_parts],
        headings=result.headings[:n_parts],
        results=result.results[:n_parts],
        survey=survey
        | {
            "info": survey["info"] | {"n_samples": end},
            "places": [survey["places"][n] for n in kept],
            "cuts": [cut for cut in survey["cuts"] if cut <= end],
            "ends": [survey["ends"][0], None],
        },
        committed=now(),
    )
