"""`inspect` and `init`."""

import argparse
from pathlib import Path

from doaflow.cli import options as shared
from doaflow.cli.terminal import DONE, show, tell
from doaflow.storage.files.errors import RequestError


def add_commands(commands: shared.Commands) -> None:
    parser = shared.add_command(commands, "inspect", inspect)
    parser.add_argument("file", metavar="FILE")

    parser = shared.add_command(commands, "init", init)
    parser.add_argument("files", metavar="FILE", nargs="+")
    parser.add_argument(
        "-o", "--output", metavar="TRIAL.toml", default="trial.toml", help="default: %(default)s"
    )


def inspect(options: argparse.Namespace) -> int:
    """Say what a recording holds and what looks wrong with it."""
    from doaflow.storage.recordings.describe import describe_file

    show(describe_file(options.file).rstrip("\n"))
    return DONE


def init(options: argparse.Namespace) -> int:
    """Write a commented trial file from what recordings say of themselves."""
    from doaflow.storage.recordings.template import WARNING, draft_trial

    target = Path(options.output)
    if target.exists():
        raise RequestError(f"{target} exists already; name another file with -o")
    text = draft_trial(options.files, target.absolute().parent)
    with target.open("x", encoding="utf-8") as file:
        file.write(text)
    for line in text.splitlines():
        if line.startswith(f"# {WARNING}"):
            tell(line.removeprefix("# "))
    tell(f"Wrote {target}. Fill in what it asks for, then: doaflow run {target} --out archive")
    return DONE
