"""Parsers say what is wrong; whoever opened the file adds its name."""

from collections.abc import Iterator
from contextlib import contextmanager

from doaflow.storage.errors import DoaflowError


class Fault(ValueError):
    """The cause of a failure in the user's terms, still without the file's name."""


@contextmanager
def blaming(name: object, error: type[DoaflowError] | type[Fault]) -> Iterator[None]:
    """Raise any Fault from inside as `error`, headed by `name`."""
    try:
        yield
    except Fault as fault:
        raise error(f"{name}: {fault}") from fault


@contextmanager
def library_errors(what: str) -> Iterator[None]:
    """Turn what a third-party parser raises on damaged bytes into a Fault.

    Such parsers raise nearly every built-in type, OSError included. A true I/O error has an
    error number, and passes through so that it is retried.
    """
    try:
        yield
    except (Fault, DoaflowError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno is not None:
            raise
        detail = " ".join(str(error).split())[:200] or type(error).__name__
        raise Fault(f"damaged {what} ({detail})") from error
