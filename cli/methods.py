"""`methods`."""

import argparse

from doaflow.cli import options as shared
from doaflow.cli.terminal import DONE, show


def add_commands(commands: shared.Commands) -> None:
    shared.add_command(commands, "methods", methods)


def methods(options: argparse.Namespace) -> int:
    """List the estimators and what each supports."""
    from doaflow.estimators import METHODS

    width = max(map(len, METHODS))
    for family in dict.fromkeys(method.family for method in METHODS.values()):
        show(family)
        for name, method in METHODS.items():
            if method.family == family:
                show(f"  {name:{width}}  {method.description}")
                show(f"  {'':{width}}  supports: {', '.join(method.supports)}")
    return DONE
