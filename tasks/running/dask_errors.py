"""Dask reports bad settings and certificates with nearly every type of exception."""

from collections.abc import Iterator
from contextlib import contextmanager

from doaflow.storage.files.errors import DoaflowError, RequestError


@contextmanager
def dask_errors(what: str) -> Iterator[None]:
    """Raise whatever goes wrong inside as one line, headed by `what`."""
    try:
        yield
    except DoaflowError:
        raise
    except Exception as error:
        causes: list[BaseException] = [error]
        while (cause := causes[-1].__cause__) and cause not in causes:
            causes.append(cause)
        texts = dict.fromkeys(_text(each) for each in (causes[0], causes[-1]))
        raise RequestError(f"{what}: {': '.join(texts)}") from error


def _text(error: BaseException) -> str:
    return " ".join(str(error).split())[:300].rstrip(".") or type(error).__name__
