"""`report` and `dashboard`."""

import argparse

from doaflow.cli import options as shared
from doaflow.cli.terminal import DONE, tell


def add_commands(commands: shared.Commands) -> None:
    parser = shared.add_command(commands, "report", report)
    shared.add_archive(parser)
    parser.add_argument("-o", "--output", metavar="FILE.html", required=True, help="where to write")
    shared.add_result_filters(parser)

    parser = shared.add_command(commands, "dashboard", dashboard)
    shared.add_archive(parser)
    parser.add_argument(
        "--port",
        metavar="N",
        type=shared.port_number,
        default=5006,
        help="0 for any free one (default: %(default)s)",
    )
    parser.add_argument(
        "--host",
        metavar="ADDRESS",
        default="127.0.0.1",
        help="where to listen; there is no login (default: %(default)s)",
    )
    parser.add_argument(
        "--allow-host",
        metavar="NAME",
        action="append",
        default=[],
        help="answer only to this name and to localhost, wherever it listens; may be repeated",
    )


def report(options: argparse.Namespace) -> int:
    """Draw the current results in one self-contained HTML file."""
    from doaflow.dashboard.report import write_report
    from doaflow.storage.archive.catalogue import Catalogue
    from doaflow.storage.archive.selection import Selection

    selection = Selection.of(**shared.result_filters_from(options))
    catalogue = Catalogue.open(options.archive)
    write_report(catalogue, selection, options.output)
    if not catalogue.results(selection):
        tell(f"{options.archive} has no such results")
    return DONE


def dashboard(options: argparse.Namespace) -> int:
    """Explore an archive in a browser, following it as it is written."""
    from doaflow.dashboard import server
    from doaflow.storage.archive.catalogue import Catalogue

    catalogue = Catalogue.open(options.archive)
    if not server.is_loopback(options.host):
        tell(
            f"warning: the dashboard has no login, so anyone who can reach {options.host!r} "
            "can read the whole archive"
        )
    server.serve(
        catalogue,
        options.host,
        options.port,
        lambda url: tell(f"Dashboard at {url} (Ctrl-C stops)"),
        options.allow_host,
    )
    return DONE
