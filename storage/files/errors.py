"""Errors whose message is meant for the user: each names the file and the cause.

A parser says only what is wrong, as a `Fault`; whoever opened the file adds its name.
"""

from collections.abc import Iterator
from contextlib import contextmanager


class DoaflowError(Exception):
    """A fault in what doaflow was given, as opposed to a bug in doaflow."""


class RequestError(DoaflowError):
    """The trial file, the archive or the arguments are unusable, so nothing can be done."""


class RecordingError(DoaflowError):
    """One recording cannot be processed, and trying again will not help until it changes."""


class PassingError(RecordingError):
    """This recording is tried again by the next run, since the cure does not change its files."""


class Fault(ValueError):
    """The cause of a failure in the user's terms, still without the file's name."""


class MissingExtra(Fault):
    """The fault is the installation's, so the file must not be remembered as bad."""


@contextmanager
def blaming(name: object, error: type[DoaflowError] | type[Fault]) -> Iterator[None]:
    """Raise any Fault from inside as `error`, headed by `name`."""
    try:
        yield
    except Fault as fault:
        if isinstance(fault, MissingExtra) and error in (RecordingError, Fault):
            error = MissingExtra if error is Fault else PassingError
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
        if isinstance(error, NotImplementedError):
            raise Fault(f"it uses an unsupported feature ({detail})") from error
        raise Fault(f"damaged {what} ({detail})") from error
