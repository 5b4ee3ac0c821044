"""Hand tasks to Dask and wait for them, from several threads, keeping count of what is done."""

import itertools
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from distributed import Client, Future, as_completed, get_worker

from doaflow.tasks.planning.jobs import Job, Recipe
from doaflow.tasks.pulse import beat, listener

_SECONDS_BETWEEN_REPORTS = 2.0


class Submitter:
    def __init__(
        self,
        client: Client,
        recipes: dict[str, Recipe],
        total: float,
        advance: Callable[[float, float], None],
    ) -> None:
        self._client, self._recipes, self._total, self._advance = client, recipes, total, advance
        self._lock = threading.Lock()
        self._sent: dict[str, Future] = {}
        self._waits: set[as_completed] = set()
        self._is_closed = False
        self._done = 0.0
        self._weights: dict[Any, float] = {}  # by the key of a task that is under way
        self._partly_done: dict[Any, float] = {}
        self._run_id, self._order = uuid.uuid4().hex[:12], itertools.count()
        self._topic = f"doaflow-progress-{self._run_id}"
        client.subscribe_topic(self._topic, self._hear)

    def submit(
        self, priority: int, function: Callable[..., Any], *arguments: Any, name: str
    ) -> Future:
        key = f"{name}-{self._run_id}{next(self._order):x}"
        call = _reporting, self._topic, function, *arguments
        return self._client.submit(*call, key=key, priority=priority)

    def recipe_for(self, job: Job) -> Future | None:
        """Sent once, and as a task so that it survives the worker that holds it."""
        with self._lock:
            if job.reduction in self._recipes and job.reduction not in self._sent:
                recipe = self._recipes[job.reduction]
                self._sent[job.reduction] = self._client.submit(_same, recipe, pure=False)
            return self._sent.get(job.reduction)

    def forget_recipes(self) -> None:
        """A worker's death may have been counted against them too."""
        self._sent.clear()

    @contextmanager
    def waiting(self) -> Iterator[as_completed]:
        """For futures to be added to and taken from. It ends early if the run is stopped."""
        futures = as_completed(loop=self._client.loop)
        self._waits.add(futures)
        try:
            self.refuse_closed()
            yield futures
            self.refuse_closed()
        finally:
            self._waits.discard(futures)

    def refuse_closed(self) -> None:
        if self._is_closed:
            raise CancelledError("the run has stopped")

    def expect(self, future: Future, weight: float) -> None:
        """Count a task's own reports towards the progress, until it is credited."""
        self._weights[future.key] = weight

    def credit(self, weight: float, future: Future | None = None) -> None:
        with self._lock:
            if future is not None:
                self._weights.pop(future.key, None)
                self._partly_done.pop(future.key, None)
            self._done += weight
            self._show()

    def close(self) -> None:
        self._is_closed = True
        for futures in self._waits.copy():
            futures.clear()
        self._sent.clear()
        if self._client.status == "running":
            self._client.unsubscribe_topic(self._topic)

    def _hear(self, event: tuple[float, tuple[str, float]]) -> None:
        key, share = event[1]
        if (weight := self._weights.get(key)) is not None:  # or it has ended
            self._partly_done[key] = share * weight
            self._show()

    def _show(self) -> None:
        beat()
        done = self._done + sum(self._partly_done.copy().values())
        self._advance(min(done, self._total), self._total)  # a repeated stage counts twice


def _reporting(topic: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Run a task on a worker, and tell the client now and then how far a long one has got."""
    worker, last = get_worker(), time.monotonic()

    def report(share: float) -> None:
        nonlocal last
        if time.monotonic() - last >= _SECONDS_BETWEEN_REPORTS:
            last = time.monotonic()
            worker.log_event(topic, (worker.get_current_task(), share))

    listener.set(report)
    return function(*arguments)


def _same(recipe: Recipe) -> Recipe:
    return recipe
