"""`export`."""

import argparse
import io
import sys

from doaflow.cli import options as shared
from doaflow.cli.terminal import DONE, tell


def add_commands(commands: shared.Commands) -> None:
    parser = shared.add_command(commands, "export", export)
    shared.add_archive(parser)
    parser.add_argument("-o", "--output", metavar="FILE", help="default: standard output")
    shared.add_result_filters(parser)


def export(options: argparse.Namespace) -> int:
    """Write the current results as CSV, a row for each source and block."""
    from doaflow.storage.catalogue import Catalogue
    from doaflow.storage.export import Table, replacing, write_csv
    from doaflow.storage.selection import Selection

    selection = Selection.of(**shared.result_filters_from(options))
    table = Table(Catalogue.open(options.archive), selection)
    if options.output:
        with (
            replacing(options.output) as path,
            open(path, "w", encoding="utf-8", newline="") as file,
        ):
            write_csv(table, file)
    else:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")
        write_csv(table, sys.stdout)
    if not table.results:
        tell(f"{options.archive} has no such results")
    return DONE
