"""`track` and `locate`."""

import argparse
import os
from collections import Counter
from typing import TYPE_CHECKING

from doaflow.cli import options as shared
from doaflow.cli.export import WRITERS, add_output, writer_for
from doaflow.cli.terminal import DONE, tell
from doaflow.storage.files.errors import RequestError

if TYPE_CHECKING:
    import xarray as xr


def add_commands(commands: shared.Commands) -> None:
    seconds = shared.number_from(0, float)
    parser = shared.add_command(commands, "track", track)
    shared.add_archive(parser)
    add_output(parser, "a .csv, .parquet or .nc file")
    parser.add_argument("--summary", action="store_true", help="a row for each track")
    parser.add_argument(
        "--max-pause",
        metavar="SECONDS",
        type=seconds,
        help="the longest silence within a track (default: 60 blocks, or more if they are short)",
    )
    parser.add_argument(
        "--min-length", metavar="SECONDS", type=seconds, default=0, help="leave out shorter tracks"
    )
    shared.add_result_filters(parser)

    parser = shared.add_command(commands, "locate", locate)
    parser.add_argument("archives", metavar="ARCHIVE", nargs="+", help="folders or s3:// URLs")
    add_output(parser, "a .csv, .parquet, .nc or .geojson file")
    parser.add_argument(
        "--speed",
        metavar="M/S",
        type=shared.number_from(0, float),
        help="along the paths, for the travel times (default: each array's own)",
    )
    parser.add_argument(
        "--still",
        action="store_true",
        help="a row for each source that stays put; one array will do, if it moves",
    )
    shared.add_result_filters(parser)


def track(options: argparse.Namespace) -> int:
    """Link detections into tracks, a row for each track and block."""
    # Before Arrow is imported: its own allocator cannot reuse the memory that linking gives back.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    from doaflow.estimators.tracks.table import TrackTable

    write = writer_for(options.output, WRITERS)
    results = _selected(options.archive, options)
    table = TrackTable(
        results, options.summary, options.max_pause, options.min_length, options.min_snr
    )
    write(table)
    if not table.n_tracks:
        tell(f"{options.archive} has no {'tracks' if table.ledger.runs else 'such results'}")
    return DONE


def locate(options: argparse.Namespace) -> int:
    """Cross the bearings of several arrays, or of one that moves, a row for each fix."""
    from doaflow.estimators.fixes.table import find_fixes
    from doaflow.storage.export.table import HeldRows

    write = writer_for(options.output, WRITERS | {".geojson": "to_geojson"})
    results = {}
    for archive, prefix in _prefixes(options.archives).items():
        results[prefix] = _selected(archive, options)
        if not results[prefix].sizes["block"]:
            tell(f"{archive} has no such results")
    try:
        fixes, notes = find_fixes(results, options.speed, options.min_snr, options.still)
    except ValueError as error:
        raise RequestError(f"{', '.join(options.archives)}: {error}") from error
    write(HeldRows(fixes, "Fixes: a row for each" + " still source" * options.still))
    statuses = Counter(fixes["status"].values)
    if misses := fixes.attrs.get("usual_misses"):
        tell(f"each array's usual miss of the others' fixes, clockwise: {misses}")
    if statuses["ambiguous"] and "suspects" not in fixes.attrs:
        remedy = "a turn or another array" if options.still else "another array"
        notes.append(
            f"{statuses['ambiguous']:,} of {statuses.total():,} fixes are ambiguous: their "
            f"bearings also cross elsewhere, and it takes {remedy} to tell which is real"
        )
    for note in notes:
        tell(f"warning: {note}")
    if not statuses:
        when = "on one track or several" if options.still else "at times that fit one signal"
        tell(f"no fixes: no bearings cross, clear of parallel, {when}")
    return DONE


def _selected(archive: str, options: argparse.Namespace) -> "xr.Dataset":
    from doaflow.storage.archive.dataset import open_results

    filters = shared.result_filters_from(options)
    del filters["min_snr"]
    return open_results(archive, **filters)


def _prefixes(archives: list[str]) -> dict[str, str]:
    """What tells each archive's recordings from the others'. One named twice counts once."""
    from doaflow.storage.archive.commits import Archive

    given = {Archive.open(archive).location: archive for archive in archives}
    if len(given) == 1:
        return {archives[0]: ""}
    names = [location.rpartition("/")[2] for location in given]
    names = names if len(set(names)) == len(names) else list(given.values())
    return {
        archive: f"{name.rstrip('/')}/" for archive, name in zip(given.values(), names, strict=True)
    }
