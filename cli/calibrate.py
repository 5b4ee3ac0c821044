"""`calibrate`."""

import argparse
import os

from doaflow.cli import options as shared
from doaflow.cli.terminal import DONE, show, tell
from doaflow.storage.files.errors import RequestError


def add_commands(commands: shared.Commands) -> None:
    parser = shared.add_command(commands, "calibrate", calibrate)
    parser.add_argument("trial", metavar="TRIAL.toml", help="the trial file")
    parser.add_argument(
        "--known",
        metavar="KNOWN.csv",
        required=True,
        help="recordings and their sources' directions",
    )
    parser.add_argument(
        "-o", "--output", metavar="FILE.csv", required=True, help="the table for array.calibration"
    )
    parser.add_argument("--report", metavar="FILE.html", help="plot the errors and the corrections")


def calibrate(options: argparse.Namespace) -> int:
    """Fit a calibration table to recordings of sources in known directions."""
    from doaflow.storage.export.calibration_csv import calibration_csv
    from doaflow.storage.export.table import replacing
    from doaflow.tasks.calibrating import outcome as fitting

    files = [options.trial, options.known, options.output, *filter(None, [options.report])]
    if len(set(map(os.path.realpath, files))) < len(files):
        raise RequestError("the trial file, --known, --output and --report must be different files")
    outcome = fitting.calibrate(options.trial, options.known)
    with replacing(options.output) as path:
        table = calibration_csv(outcome.calibration, outcome.ids, outcome.measured_at)
        path.write_text(table, encoding="utf-8")
    for line in outcome.summary():
        show(line)
    for line in outcome.warnings():
        tell(f"warning: {line}")
    if options.report:
        from doaflow.dashboard.calibration_report import write_calibration_report

        write_calibration_report(outcome, options.report)
    return DONE
