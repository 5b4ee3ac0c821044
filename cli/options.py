"""Options that several commands share."""

import argparse
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    from doaflow.tasks.request import Cluster

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"
Command = Callable[[argparse.Namespace], int]


def add_command(commands: Commands, name: str, command: Command) -> argparse.ArgumentParser:
    """The command's docstring is its help."""
    text = command.__doc__ or ""
    parser = commands.add_parser(name, help=text[:1].lower() + text[1:-1], description=text)
    parser.set_defaults(command=command)
    return parser


def add_archive(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("archive", metavar="ARCHIVE", help="a folder or an s3:// URL")


def add_cluster(parser: argparse.ArgumentParser) -> None:
    group = parser.add_mutually_exclusive_group()
    group.add_argument(
        "--workers",
        metavar="N",
        type=number_from(1, int),
        help="local worker processes (default: one for each core)",
    )
    group.add_argument("--scheduler", metavar="ADDRESS", help="use an existing Dask cluster")
    parser.add_argument(
        "--dask-dashboard",
        metavar="PORT",
        type=port_number,
        nargs="?",
        const=8787,
        help="watch the local workers in Dask's dashboard, on 127.0.0.1 (default: %(const)s)",
    )


def cluster_from(options: argparse.Namespace) -> "Cluster":
    from doaflow.tasks.request import Cluster

    return Cluster(
        workers=options.workers, scheduler=options.scheduler, dask_dashboard=options.dask_dashboard
    )


def add_no_prefect(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--no-prefect", action="store_true", help="do the same work without Prefect's start-up cost"
    )


def add_recording_filters(parser: argparse.ArgumentParser) -> None:
    repeated: dict[str, Any] = {"action": "append", "default": []}
    parser.add_argument("--recording", metavar="GLOB", help="only these recordings", **repeated)
    parser.add_argument(
        "--label", metavar="NAME=VALUE", type=assignment, help="only with this label", **repeated
    )
    parser.add_argument("--start", metavar="TIME", help="from this time on (ISO 8601, UTC)")
    parser.add_argument("--end", metavar="TIME", help="before this time")


def labels_from(options: argparse.Namespace) -> dict[str, list[str]]:
    labels: dict[str, list[str]] = {}
    for name, value in options.label:
        labels.setdefault(name, []).append(value)
    return labels


def add_result_filters(parser: argparse.ArgumentParser) -> None:
    repeated: dict[str, Any] = {"action": "append", "default": []}
    parser.add_argument("--method", metavar="NAME", help="only this method", **repeated)
    parser.add_argument(
        "--analysis", metavar="ID", help="only this analysis; `status` lists them", **repeated
    )
    parser.add_argument(
        "--band", metavar="LOW-HIGH", help="only this one of analysis.bands", **repeated
    )
    add_recording_filters(parser)
    parser.add_argument(
        "--min-snr",
        metavar="DB",
        type=number_from(-math.inf, float),
        help="only detections at least this strong",
    )


def result_filters_from(options: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `Selection.of`."""
    names = ("method", "analysis", "recording", "start", "end", "min_snr", "band")
    return {name: getattr(options, name) for name in names} | {"labels": labels_from(options)}


def assignment(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name and equals):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    return name, value


def number_from(least: float, kind: type[float] | type[int]) -> Callable[[str], float]:
    def number(text: str) -> float:
        value = kind(text)
        if not math.isfinite(value) or value < least:
            bound = f" of at least {least}" if math.isfinite(least) else ""
            raise argparse.ArgumentTypeError(f"{text} is not a finite number{bound}")
        return value

    return number


def port_number(text: str) -> int:
    if not 0 <= int(text) < 2**16:
        raise argparse.ArgumentTypeError(f"{text} is not a port")
    return int(text)
