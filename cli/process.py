"""`run`, `reanalyze` and `schedule`."""

import argparse
import gc
import os
import tomllib
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

from doaflow.cli import options as shared
from doaflow.cli.terminal import DONE, SOME_FAILED, tell
from doaflow.storage.files.locations import absolute

if TYPE_CHECKING:
    from doaflow.tasks.request import Reanalysis, Run


def add_commands(commands: shared.Commands) -> None:
    parser = shared.add_command(commands, "run", run)
    _add_run_options(parser, settle_seconds=2)
    parser.add_argument(
        "--retry-failed", action="store_true", help="try bad recordings again, changed or not"
    )
    shared.add_no_prefect(parser)

    parser = shared.add_command(commands, "reanalyze", reanalyze)
    shared.add_archive(parser)
    parser.add_argument(
        "--method", metavar="NAME", nargs="+", action="extend", required=True, help="one or more"
    )
    parser.add_argument(
        "--set",
        metavar="KEY=VALUE",
        type=shared.assignment,
        action="append",
        default=[],
        help="change a key of [analysis], such as n_sources=2 or n_sources=default",
    )
    shared.add_recording_filters(parser)
    shared.add_cluster(parser)
    shared.add_no_prefect(parser)

    parser = shared.add_command(commands, "schedule", schedule)
    _add_run_options(parser, settle_seconds=10)
    when = parser.add_mutually_exclusive_group(required=True)
    when.add_argument("--cron", metavar="EXPR", help="such as '0 * * * *'")
    when.add_argument(
        "--every",
        metavar="SECONDS",
        type=shared.number_from(1, float),
        help="at once, and then this often",
    )
    parser.add_argument("--timezone", default="UTC", help="of --cron (default: %(default)s)")
    parser.add_argument(
        "--hang-after",
        metavar="SECONDS",
        type=shared.number_from(1, float),
        default=3600,
        help="fail a run that gets nowhere for this long (default: %(default)s)",
    )
    parser.add_argument(
        "--port",
        type=shared.port_number,
        default=4200,
        help="of the embedded server's pages (default: %(default)s; 0 for any free one)",
    )


def _add_run_options(parser: argparse.ArgumentParser, settle_seconds: int) -> None:
    parser.add_argument("trial", metavar="TRIAL.toml", help="the trial file")
    parser.add_argument("--out", metavar="ARCHIVE", required=True, help="a folder or an s3:// URL")
    parser.add_argument(
        "--method",
        metavar="NAME",
        action="append",
        default=[],
        help="instead of the trial file's; repeat it for several",
    )
    shared.add_cluster(parser)
    parser.add_argument(
        "--no-samples", action="store_true", help="do not keep the ingested samples in the archive"
    )
    parser.add_argument(
        "--settle",
        metavar="SECONDS",
        type=shared.number_from(0, float),
        default=settle_seconds,
        help="files changed more recently are left for the next run (default: %(default)s)",
    )
    parser.add_argument(
        "--replace",
        action="store_true",
        help="supersede archived recordings of the same name that came from another folder",
    )


def run(options: argparse.Namespace) -> int:
    """Archive the directions in a trial's new and changed recordings."""
    return carry_out(_run_from(options, retry_failed=options.retry_failed), options)


def reanalyze(options: argparse.Namespace) -> int:
    """Apply other methods or settings to an archive's covariances or samples."""
    from doaflow.tasks.request import Reanalysis

    request = Reanalysis(
        archive=absolute(options.archive),
        methods=options.method,
        settings=_settings_from(options.set),
        recordings=options.recording,
        labels=shared.labels_from(options),
        start=options.start,
        end=options.end,
    )
    return carry_out(request, options)


def schedule(options: argparse.Namespace) -> int:
    """Run a trial again and again, picking up files as they arrive."""
    from doaflow.flows.schedule import serve_schedule, timetable

    serve_schedule(
        _run_from(options, may_be_empty=True, hang_seconds=options.hang_after),
        shared.cluster_from(options),
        timetable(options.cron, options.every, options.timezone),
        options.port,
    )
    return DONE


def carry_out(request: "Run | Reanalysis", options: argparse.Namespace) -> int:
    gc.set_threshold(50_000)  # or half a second goes on searching the libraries as they load
    if options.no_prefect:
        from doaflow.tasks.running import forkserver

        # Started first, so that the workers' imports run beside this process's own.
        with nullcontext() if options.scheduler else forkserver.running():
            from doaflow.tasks.pipeline import process

            summary = process(request, shared.cluster_from(options))
    else:
        from doaflow.flows.launch import launch

        summary = launch(request, shared.cluster_from(options))
    for line in (*summary.details(with_doubts=False), f"{summary.archive}: {summary.headline}"):
        tell(line)
    return SOME_FAILED if summary.failures or summary.earlier_failures else DONE


def _run_from(options: argparse.Namespace, **others: Any) -> "Run":
    from doaflow.tasks.request import Run

    return Run(
        trial=os.path.abspath(options.trial),
        archive=absolute(options.out),
        methods=options.method,
        keep_samples=not options.no_samples,
        settle_seconds=options.settle,
        replace=options.replace,
        **others,
    )


def _settings_from(assignments: list[tuple[str, str]]) -> dict[str, Any]:
    """Dotted keys nest. Values are read as in a trial file, but words need no quotes."""
    settings: dict[str, Any] = {}
    for key, text in assignments:
        if key in ("calibration", "array.calibration"):
            settings["calibration"] = None if text == "default" else absolute(text.strip("\"'"))
            continue
        *tables, name = key.split(".")
        inner = settings
        for table in tables:
            if not isinstance(inner.get(table), dict):
                inner[table] = {}
            inner = inner[table]
        try:
            inner[name] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            inner[name] = None if text == "default" else text
    return settings
