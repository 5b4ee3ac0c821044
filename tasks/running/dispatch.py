"""Keep a Dask cluster busy with batches of jobs, holding only a few of them at a time."""

import contextvars
import queue
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from distributed import Client

from doaflow.storage.archive.commits import Archive
from doaflow.tasks.planning.jobs import Job, Recipe
from doaflow.tasks.retry import retrying
from doaflow.tasks.running.batch import Batch
from doaflow.tasks.running.dask_stages import DaskStages, leading
from doaflow.tasks.running.submitter import Submitter
from doaflow.tasks.summary import Outcome

Value = TypeVar("Value")
# While one batch waits for the last tasks of a stage, the others have work for the idle cores.
_OVERLAPPING = 3
# Prefect's tasks cost little beside a batch this long, and results still appear steadily.
_BATCH_SECONDS = 10
# For each of the cluster's threads, until its pace is known.
_FIRST_JOBS, _FIRST_WEIGHT = 25, 2**27
_MOST_TRIES = 4
_STOPPING_SECONDS = 5


class Dispatcher:
    def __init__(
        self,
        client: Client,
        recipes: dict[str, Recipe],
        jobs: Sequence[Job],
        advance: Callable[[float, float], None],
    ) -> None:
        """`recipes` are by reduction. `advance` is told the weight done and the total."""
        self._submitter = Submitter(client, recipes, sum(job.weight for job in jobs), advance)
        self._client, self._waiting = client, deque(jobs)
        self._n_begun, self._weight_done, self._start = 0, 0, time.monotonic()
        self._setbacks: list[tuple[Job, Outcome]] = []
        self._ended: queue.SimpleQueue[tuple[DaskStages, Any, BaseException | None]]
        self._ended = queue.SimpleQueue()
        self._under_way: dict[DaskStages, threading.Thread] = {}
        self.outcomes: list[Outcome] = []

    def overlap(self, carry: Callable[[Batch], Value]) -> list[Value]:
        """`carry` is to take a batch through all its stages. The first error stops the rest."""
        values = []
        try:
            while self._waiting or self._under_way:
                while self._waiting and len(self._under_way) < _OVERLAPPING:
                    self._begin(carry, *self._next_batch())
                values.append(self._finish())
            while self._setbacks:
                values += self._repeat_alone(carry, *self._setbacks.pop())
        finally:
            self._submitter.close()
            deadline = time.monotonic() + _STOPPING_SECONDS
            for thread in self._under_way.values():
                thread.join(max(0, deadline - time.monotonic()))
        return values

    def _repeat_alone(
        self, carry: Callable[[Batch], Value], job: Job, outcome: Outcome
    ) -> list[Value]:
        """Dask counts a worker's death against all that it was given, begun or not.

        Alone, a recording has nobody else to blame.
        """
        values, n_others = [], len(self._setbacks)
        for tries in range(2, _MOST_TRIES + 1):
            is_last = tries == _MOST_TRIES or outcome.setback == "killed"
            self._submitter.forget_recipes()
            again = replace(_caught_up(job), may_repeat=not is_last)
            self._begin(carry, f"{job.recording} again", [again])
            values.append(self._finish())
            if len(self._setbacks) == n_others:
                break
            job, outcome = self._setbacks.pop()
        return values

    def _next_batch(self) -> tuple[str, list[Job]]:
        n_threads = self._n_threads()
        if self._weight_done:
            pace = self._weight_done / (time.monotonic() - self._start)
            jobs = leading(self._waiting, len(self._waiting), pace * _BATCH_SECONDS, n_threads)
        else:
            jobs = leading(self._waiting, _FIRST_JOBS * n_threads, _FIRST_WEIGHT * n_threads)
        first, self._n_begun = self._n_begun + 1, self._n_begun + len(jobs)
        return f"{first} to {self._n_begun}" if len(jobs) > 1 else str(first), jobs

    def _n_threads(self) -> int:
        return max(1, sum(self._client.nthreads().values()))  # the cluster may grow

    def _begin(self, carry: Callable[[Batch], Value], title: str, jobs: list[Job]) -> None:
        stages = DaskStages(self._submitter, jobs, self._n_threads(), priority=-self._n_begun)

        def run() -> None:
            try:
                self._ended.put((stages, carry(Batch(title, stages)), None))
            except BaseException as error:  # noqa: BLE001 - `_finish` raises it again
                self._ended.put((stages, None, error))

        # Prefect keeps the flow run and its settings in the context.
        thread = threading.Thread(target=contextvars.copy_context().run, args=[run], daemon=True)
        self._under_way[stages] = thread
        thread.start()

    def _finish(self) -> Any:
        stages, value, error = self._ended.get()
        del self._under_way[stages]
        if error:
            raise error
        for job, outcome in stages.release():
            self._weight_done += job.weight
            if outcome.setback:
                self._setbacks.append((job, outcome))
            else:
                self.outcomes.append(outcome)
        return value


def _caught_up(job: Job) -> Job:
    history = retrying(lambda: job.history.caught_up(Archive.open(job.archive)))
    # A reanalysis has no files to go back to, so it keeps to the version that it was given.
    is_usable = job.source or history.version(job.version)
    return replace(job, history=history) if is_usable else job
