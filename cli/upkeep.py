"""`status`, `verify` and `clean`."""

import argparse
from collections import Counter
from typing import TYPE_CHECKING

from doaflow.cli import options as shared
from doaflow.cli.terminal import DONE, SOME_FAILED, show, show_table

if TYPE_CHECKING:
    from doaflow.storage.archive.records import Result


def add_commands(commands: shared.Commands) -> None:
    shared.add_archive(shared.add_command(commands, "status", status))

    parser = shared.add_command(commands, "verify", verify)
    shared.add_archive(parser)
    parser.add_argument(
        "--repair",
        action="store_true",
        help="mend records, and mark stores for the next run to remake",
    )

    parser = shared.add_command(commands, "clean", clean)
    shared.add_archive(parser)
    parser.add_argument(
        "--superseded", action="store_true", help="also delete what no current result needs"
    )
    parser.add_argument(
        "--older-than",
        metavar="SECONDS",
        type=shared.number_from(0, float),
        help="spare unfinished work written to more recently (default: an hour)",
    )


def status(options: argparse.Namespace) -> int:
    """Say what an archive holds, and which recordings failed."""
    from doaflow.storage.archive.catalogue import Catalogue
    from doaflow.storage.archive.space import usage
    from doaflow.tasks.summary import count, describe

    catalogue = Catalogue.open(options.archive)
    failures = catalogue.failures()
    show(
        f"{catalogue.archive.location}: {count(len(catalogue.recordings()), 'recording')} "
        f"with results, {len({failure.recording for failure in failures}):,} failed"
    )
    current = Counter(result.analysis for result in catalogue.results())
    if analyses := catalogue.analyses():
        show()
        show_table(
            (
                "analysis",
                "recordings",
                "current for",
                "blocks",
                "detections",
                "archived",
                "settings",
            ),
            (_analysis_row(results, current[name]) for name, results in analyses.items()),
        )
    statuses: Counter[str] = Counter()
    for segment in (segment for result in catalogue.results() for segment in result.results):
        statuses.update(segment.summary.statuses)
    if statuses:
        show("\nBlocks by status: " + ", ".join(f"{n:,} {s}" for s, n in statuses.most_common()))
    used = usage(catalogue)
    kinds = ", ".join(f"{kind} {_amount(size)}" for kind, size in used.by_kind.items() if size)
    show(f"\nSize: {_amount(sum(used.by_kind.values()))}" + (f" ({kinds})" if kinds else ""))
    show(f"`doaflow clean --superseded` would free {_amount(used.superseded)}.")
    if failures:
        show("\nFailed:")
    for failure in failures:
        show(f"  {describe(failure)}{'' if failure.is_permanent else ' (will be tried again)'}")
    return DONE


def _amount(size: int) -> str:
    for power, unit in ((12, "TB"), (9, "GB"), (6, "MB"), (3, "kB")):
        if size >= 10**power:
            return f"{size / 10**power:.1f} {unit}"
    return f"{size} B"


def _analysis_row(results: list["Result"], n_current: int) -> tuple[str, ...]:
    from doaflow.tasks.summary import telling_settings

    blocks, detections = sum(r.n_blocks for r in results), sum(r.n_detections for r in results)
    numbers = (f"{number:,}" for number in (len(results), n_current, blocks, detections))
    last = results[-1]
    return last.analysis, *numbers, f"{last.committed[:19]}Z", telling_settings(last)


def verify(options: argparse.Namespace) -> int:
    """Check every store and record in an archive against its checksum."""
    from doaflow.storage.archive import upkeep
    from doaflow.storage.archive.commits import Archive
    from doaflow.tasks.running.progress import progress
    from doaflow.tasks.summary import count

    with progress("verifying") as advance:
        verdict = upkeep.verify(
            Archive.open(options.archive), repair=options.repair, advance=advance
        )
    for problem in verdict.mended:
        show(f"mended: {problem}")
    for problem in verdict.problems:
        show(problem)
    checked = f"{count(verdict.n_stores, 'store')} and {count(verdict.n_records, 'record')} checked"
    if not verdict.problems:
        show(f"{checked}: all intact" + (" again" if verdict.mended else ""))
        return SOME_FAILED if verdict.mended else DONE
    repeat = "repeat the run or reanalysis that made them"
    cure = repeat if options.repair else f"pass --repair, then {repeat}"
    show(f"{checked}: {len(verdict.problems):,} damaged. To mend them, {cure}.")
    return SOME_FAILED


def clean(options: argparse.Namespace) -> int:
    """Delete the half-written stores that killed runs left and, if asked, superseded ones."""
    from doaflow.storage.archive import upkeep
    from doaflow.storage.archive.catalogue import Catalogue
    from doaflow.storage.archive.space import free_superseded
    from doaflow.tasks.summary import count

    age = upkeep.ABANDONED_AFTER_SECONDS if options.older_than is None else options.older_than
    catalogue = Catalogue.open(options.archive)
    show(f"Removed {count(upkeep.clean(catalogue, age), 'abandoned store')}.")
    if options.superseded:
        freed = free_superseded(catalogue, age)
        show(f"Freed {_amount(sum(freed.values()))} in {count(len(freed), 'superseded store')}.")
    return DONE
