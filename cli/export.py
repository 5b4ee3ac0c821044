"""`export`."""

import argparse
import io
import sys
from importlib import import_module
from pathlib import Path

from doaflow.cli import options as shared
from doaflow.cli.terminal import DONE, tell
from doaflow.storage.errors import RequestError

# The module of storage/ whose `write(table, path)` serves each file name ending.
_WRITERS = {
    "": "export_csv",
    ".csv": "export_csv",
    ".txt": "export_csv",
    ".parquet": "export_parquet",
    ".nc": "export_netcdf",
}


def add_commands(commands: shared.Commands) -> None:
    parser = shared.add_command(commands, "export", export)
    shared.add_archive(parser)
    parser.add_argument(
        "-o",
        "--output",
        metavar="FILE",
        help="a .csv, .parquet or .nc file (default: CSV on standard output)",
    )
    shared.add_result_filters(parser)


def export(options: argparse.Namespace) -> int:
    """Write the current results as CSV, Parquet or NetCDF, a row for each source and block."""
    from doaflow.storage.catalogue import Catalogue
    from doaflow.storage.export import Table, replacing
    from doaflow.storage.export_csv import csv_pieces
    from doaflow.storage.selection import Selection

    ending = Path(options.output or "").suffix.lower()
    if ending not in _WRITERS:
        raise RequestError(f"{options.output}: name the format by ending in .csv, .parquet or .nc")
    selection = Selection.of(**shared.result_filters_from(options))
    table = Table(Catalogue.open(options.archive), selection)
    if options.output:
        with replacing(options.output) as path:
            import_module(f"doaflow.storage.{_WRITERS[ending]}").write(table, path)
    else:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")
        sys.stdout.writelines(csv_pieces(table))
    if not table.results:
        tell(f"{options.archive} has no such results")
    return DONE
