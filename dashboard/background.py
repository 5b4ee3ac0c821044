"""Slow work done beside the server, so that the page goes on answering."""

from collections.abc import Callable
from concurrent.futures import Future
from threading import Thread
from typing import Generic, TypeVar

from bokeh.document import Document

Value = TypeVar("Value")
_POLL_MS = 100


class Background(Generic[Value]):
    """One job runs at a time. Of those asked for meanwhile, only the latest follows it."""

    def __init__(self, document: Document) -> None:
        self._document = document
        self._next: tuple[Callable[[], Value], Callable[[Future[Value]], None]] | None = None
        self._is_busy = False

    def ask(self, job: Callable[[], Value], on_done: Callable[[Future[Value]], None]) -> None:
        self._next = job, on_done
        if not self._is_busy:
            self._start()

    def _start(self) -> None:
        assert self._next
        (job, on_done), self._next, self._is_busy = self._next, None, True
        future: Future[Value] = Future()

        def work() -> None:
            try:
                future.set_result(job())
            except Exception as error:  # noqa: BLE001 - `on_done` gets it from the future
                future.set_exception(error)

        def poll() -> None:
            if not future.done():
                self._document.add_timeout_callback(poll, _POLL_MS)
                return
            self._is_busy = False
            if self._next:
                self._start()
            on_done(future)

        # Not a pool's thread, which Ctrl-C would have to wait for.
        Thread(target=work, daemon=True).start()
        poll()
