"""`demo`."""

import argparse
import math
import shlex
from pathlib import Path

from doaflow.cli import options as shared
from doaflow.cli.process import carry_out
from doaflow.cli.terminal import DONE, show, show_table, tell

_ROWS = 12


def add_commands(commands: shared.Commands) -> None:
    parser = shared.add_command(commands, "demo", demo)
    parser.add_argument("--out", metavar="DIR", default="doaflow-demo", help="default: %(default)s")
    shared.add_cluster(parser)
    shared.add_no_prefect(parser)


def demo(options: argparse.Namespace) -> int:
    """Simulate a small trial, process it, compare with the truth, and write sounds and a report."""
    from doaflow.tasks.demo import METHODS, write_trial
    from doaflow.tasks.request import Run

    folder = Path(options.out).absolute()
    tell(f"Simulating two moving sources and a line of microphones in {folder}")
    trial, archive = write_trial(folder), folder / "archive"
    request = Run(trial=str(trial), archive=str(archive), methods=list(METHODS), settle_seconds=0)
    if status := carry_out(request, options):
        return status
    _show_comparison(archive)
    _show_tracks(archive)
    _write_sounds(archive, folder)
    _write_report(archive, folder / "report.html")
    return DONE


def _show_tracks(archive: Path) -> None:
    from doaflow.estimators import track
    from doaflow.storage import open_results
    from doaflow.tasks.demo import METHODS

    tracks = track(open_results(archive, method=METHODS[0]), summary=True).to_dataframe()
    show(f"\nThe tracks of {METHODS[0]}:\n")
    show_table(
        ["track", "from", "lasting s", "azimuth", "error bar"],
        (
            [
                each.track,
                f"{each.first_time:%H:%M:%S}",
                f"{each.duration:.0f}",
                f"{each.first_azimuth:.1f} to {each.last_azimuth:.1f}",
                f"{each.azimuth_std:.2f}",
            ]
            for each in tracks.itertuples()
        ),
    )


def _write_sounds(archive: Path, folder: Path) -> None:
    from doaflow.storage.archive.selection import Selection
    from doaflow.storage.export.to_sound import write_sound
    from doaflow.tasks.demo import METHODS
    from doaflow.tasks.sounds.listen import sound_along
    from doaflow.tasks.sounds.soundscape import Soundscape

    scape = Soundscape.open(str(archive), Selection.of(method=METHODS[0]))
    show("\nEach one's sound, with the other suppressed:\n")
    for _, tracks in scape.streams():
        for track in tracks:
            path = folder / f"{track.name}.wav"
            sound = sound_along(scape.along(track, tracks), f"track {track.name}")
            write_sound(sound, str(path))
            show(str(path))


def _write_report(archive: Path, report: Path) -> None:
    from doaflow.dashboard.report import write_report
    from doaflow.storage.archive.catalogue import Catalogue
    from doaflow.storage.archive.selection import Selection

    write_report(Catalogue.open(archive), Selection(), report)
    show(f"\nTo explore: doaflow dashboard {shlex.quote(str(archive))}")
    show(f"The report is {report}")


def _show_comparison(archive: Path) -> None:
    from doaflow.tasks.demo import METHODS, compare

    comparisons = {method: compare(archive, method) for method in METHODS}
    first = comparisons[METHODS[0]]
    columns = [first.truth, *(comparison.found for comparison in comparisons.values())]

    def row(block: int) -> list[str]:
        angles = (column[block, source] for source in (0, 1) for column in columns)
        cells = ("     -" if math.isnan(angle) else f"{angle:6.1f}" for angle in angles)
        return [f"{first.seconds[block]:6.2f}", *cells]

    show("\nAzimuth in degrees, for a sample of the blocks:\n")
    header = ["time s", *(f"{name:>6}" for s in "AB" for name in (f"true {s}", *METHODS))]
    show_table(header, map(row, range(0, len(first.seconds), len(first.seconds) // _ROWS)))
    show()
    for method, comparison in comparisons.items():
        right = comparison.count_is_right
        show(
            f"{method}: {comparison.rms_error:.2f} degrees RMS; the right number of sources "
            f"in {right.sum()} of {right.size} blocks"
        )
