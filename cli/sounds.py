"""`events` and `listen`."""

import argparse
import math
import os
from typing import TYPE_CHECKING

from doaflow.cli import options as shared
from doaflow.cli.export import WRITERS, add_output, writer_for
from doaflow.cli.terminal import DONE, tell

if TYPE_CHECKING:
    from doaflow.tasks.sounds.soundscape import Soundscape

_SLOWEST_PLAYED = 3000  # samples a second


def add_commands(commands: shared.Commands) -> None:
    parser = shared.add_command(commands, "events", events)
    shared.add_archive(parser)
    add_output(parser, "a .csv, .parquet or .nc file, or .txt for a Raven selection table")
    _add_selection(parser)

    parser = shared.add_command(commands, "listen", listen)
    shared.add_archive(parser)
    degrees = shared.number_from(-math.inf, float)
    what = parser.add_mutually_exclusive_group(required=True)
    what.add_argument("--track", metavar="ID", help="from `doaflow track`")
    what.add_argument("--event", metavar="ID", help="from `doaflow events`")
    what.add_argument("--bearing", metavar="DEG", type=degrees, help="clockwise from north")
    what.add_argument("--azimuth", metavar="DEG", type=degrees, help="in the array's own frame")
    kinds = "a .wav or .flac file; complex samples go to .sigmf-meta and .sigmf-data, or .sigmf"
    parser.add_argument("-o", "--output", metavar="FILE", required=True, help=kinds)
    parser.add_argument(
        "--speed-up",
        metavar="N",
        type=shared.number_from(1e-9, float),
        default=1.0,
        help="play N times as fast, to make infrasound or seismic waves audible",
    )
    _add_selection(parser)


def _add_selection(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--max-pause",
        metavar="SECONDS",
        type=shared.number_from(0, float),
        help="the longest silence within a track, as for `doaflow track`",
    )
    shared.add_result_filters(parser)


def events(options: argparse.Namespace) -> int:
    """List the sounds, short and long, with their times, bands and directions."""
    # Before Arrow is imported: its own allocator cannot reuse the memory that linking gives back.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    from doaflow.tasks.running.progress import progress
    from doaflow.tasks.sounds.table import EventTable

    write = writer_for(options.output, WRITERS | {".txt": "to_raven"})
    scape = _selected(options)
    with progress("Timing events") as report:
        table = EventTable(scape, report)
        write(table)
    if not table.n_events:
        tell(f"{options.archive} has no {'events' if scape.ledger.runs else 'such results'}")
    return DONE


def listen(options: argparse.Namespace) -> int:
    """Write the sound of a track, an event or a direction, with the other sources suppressed."""
    from doaflow.storage.export.to_sound import check_ending, write_sound
    from doaflow.tasks.running.progress import progress
    from doaflow.tasks.sounds.events import course_of_event
    from doaflow.tasks.sounds.listen import doubts_about, sound_along

    check_ending(options.output)
    scape = _selected(options)
    if options.track is not None:
        what, course = f"track {options.track}", scape.along_named(options.track)
    elif options.event is not None:
        what, course = f"event {options.event}", course_of_event(scape, options.event)
    elif options.bearing is not None:
        what, course = (
            f"bearing {options.bearing:g}",
            scape.towards(options.bearing, is_bearing=True),
        )
    else:
        what = f"azimuth {options.azimuth:g}"
        course = scape.towards(options.azimuth, is_bearing=False)
    with progress("Listening") as report:
        sound = sound_along(course, what, options.speed_up, report)
        notes = write_sound(sound, options.output)
    if not sound.is_complex and sound.rate and sound.rate < _SLOWEST_PLAYED:
        notes.append(f"few players take {sound.rate:g} samples a second; see --speed-up")
    for note in (*doubts_about(course), *notes):
        tell(f"note: {note}")
    return DONE


def _selected(options: argparse.Namespace) -> "Soundscape":
    from doaflow.storage.archive.selection import Selection
    from doaflow.tasks.sounds.soundscape import Soundscape

    selection = Selection.of(**shared.result_filters_from(options))
    return Soundscape.open(options.archive, selection, options.max_pause)
