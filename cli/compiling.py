"""`compile`."""

import argparse

from doaflow.cli import options as shared
from doaflow.cli.terminal import DONE, tell


def add_commands(commands: shared.Commands) -> None:
    parser = shared.add_command(commands, "compile", compile_solvers)
    parser.add_argument(
        "--portable", action="store_true", help="for other processors too, as in a container image"
    )


def compile_solvers(options: argparse.Namespace) -> int:
    """Compile the solvers that this installation lacks, so that no later job waits for them."""
    from doaflow.estimators.numerics.compiled import writable_folder
    from doaflow.tasks.compiling.ahead import compile_all

    tell("Compiling the solvers; this takes a few minutes if none is there yet.")
    compile_all(portable=options.portable)
    tell(f"The solvers are ready. New ones are kept in {writable_folder()}")
    return DONE
