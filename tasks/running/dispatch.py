"""Keep a Dask cluster busy with jobs, holding only a window of them at a time."""

import itertools
import operator
import pickle
import time
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, field, replace
from typing import Any

from distributed import Client, Future, KilledWorker, as_completed, get_worker

from doaflow.storage.archive.commits import Archive
from doaflow.tasks.planning.jobs import Job, Recipe, Variant
from doaflow.tasks.planning.segments import Work
from doaflow.tasks.pulse import beat, listener
from doaflow.tasks.retry import retrying
from doaflow.tasks.stages.graph import Shared, analyse, begin, reduce_all, run_stage
from doaflow.tasks.stages.outcomes import conclude
from doaflow.tasks.summary import Outcome

# Tasks under way for each of the cluster's threads.
_WINDOW_PER_THREAD = 8
_MOST_TRIES = 4
# Dask spends longer on a task than a tiny recording takes, so they go in batches of this weight.
_BATCH_WEIGHT = 2**21
_TOPIC, _SECONDS_BETWEEN_REPORTS = "doaflow-progress", 2.0


@dataclass
class _Flight:
    """A job under way. The futures are held because Dask drops work that nobody refers to."""

    job: Job
    watched: int = 0
    credited: float = 0.0
    share: float = 0.0  # of the job's weight, for each watched future
    shared: Shared | None = None
    results: dict[str, Future] = field(default_factory=dict)


class Dispatcher:
    def __init__(self, client: Client, recipes: dict[str, Recipe]) -> None:
        """`recipes` are by reduction. A reanalysis of covariances has none."""
        self._client = client
        self._recipes = recipes
        self._sent: dict[str, Future] = {}
        self._done = self._total = 0.0
        self._finished = as_completed(loop=client.loop)
        self._flights: dict[Any, Sequence[_Flight]] = {}
        self._partly_done: dict[Any, float] = {}  # the weight, by running task
        self._run_id = uuid.uuid4().hex[:12]
        self._order = itertools.count()

    def outcomes(
        self, jobs: Sequence[Job], advance: Callable[[float, float], None]
    ) -> Iterator[Outcome]:
        """Each job's outcome as it comes. `advance` is told the weight done and the total."""
        self._total = sum(job.weight for job in jobs)

        def show() -> None:
            advance(self._done + sum(self._partly_done.copy().values()), self._total)

        def hear(event: tuple[float, tuple[str, float]]) -> None:
            key, share = event[1]
            if flights := self._flights.get(key):  # or it has ended, or is another run's
                self._partly_done[key] = share * (flights[0].share or flights[0].job.weight)
                beat()
                show()

        self._client.subscribe_topic(_TOPIC, hear)
        setbacks = yield from self._round(jobs, show)
        for job, setback in setbacks:
            # Dask counts a worker's death against all that it was given, begun or not. Alone, a
            # recording has nobody else to blame.
            for tries in range(2, _MOST_TRIES + 1):
                is_last = tries == _MOST_TRIES or isinstance(setback, KilledWorker)
                self._sent.clear()
                again = replace(_caught_up(job), may_repeat=not is_last)
                if not (repeated := (yield from self._round([again], show))):
                    break
                ((job, setback),) = repeated

    def _round(
        self, jobs: Sequence[Job], show: Callable[[], None]
    ) -> Generator[Outcome, None, list[tuple[Job, BaseException]]]:
        """Returns the jobs that met a setback."""
        waiting, setbacks = deque(jobs), []
        for count in itertools.count():
            if count % 100 == 0:  # the cluster may grow
                window = _WINDOW_PER_THREAD * max(1, sum(self._client.nthreads().values()))
            while waiting and len(self._flights) < window:
                batch = _next_batch(waiting, len(waiting) // window)
                begun = self._submit(
                    "begin", _begin, pickle.dumps(batch), self._recipe_for(batch[0])
                )
                self._watch(begun, *map(_Flight, batch))
            if not self._flights:
                break
            future = next(self._finished)
            flights = self._flights.pop(future.key)
            self._partly_done.pop(future.key, None)
            beat()
            for flight, outcome in self._step(flights, future):
                if outcome and outcome.setback:
                    setbacks.append((flight.job, outcome.setback))
                    self._done -= flight.credited
                    continue
                credit = flight.job.weight - flight.credited if outcome else flight.share
                flight.credited += credit
                self._done += credit
                show()
                if outcome:
                    yield outcome
        return setbacks

    def _recipe_for(self, job: Job) -> Future | None:
        """Sent once, and as a task so that it survives the worker that holds it."""
        if job.reduction in self._recipes and job.reduction not in self._sent:
            recipe = self._recipes[job.reduction]
            self._sent[job.reduction] = self._client.submit(_same, recipe, pure=False)
        return self._sent.get(job.reduction)

    def _step(
        self, flights: Sequence[_Flight], future: Future
    ) -> Iterator[tuple[_Flight, Outcome | None]]:
        """The flights that a finished future concerns, with the outcomes of those that it ends."""
        for flight in flights:
            flight.watched -= 1
        if flights[0].shared is not None:
            yield flights[0], None if flights[0].watched else _conclude(flights[0])
            return
        error = _error_of(future)
        results = (
            [conclude(f.job, [], [(None, error)]) for f in flights] if error else future.result()
        )
        for place, (flight, begun) in enumerate(zip(flights, results, strict=True)):
            if isinstance(begun, Work):
                self._lay_out(flight, begun, self._submit("work", operator.getitem, future, place))
            yield flight, begun if isinstance(begun, Outcome) else None

    def _lay_out(self, flight: _Flight, work: Work, handle: Future) -> None:
        def call(stage: Callable[..., Any], *arguments: Any) -> Future:
            return self._submit(stage.__name__, run_stage, stage, *arguments)

        flight.shared = shared = reduce_all(work, handle, call)
        watched = list(shared.reduced.values())
        for variant in flight.job.variants:
            segments, flight.results[variant.id] = analyse(work, handle, variant, shared, call)
            watched += [*segments, flight.results[variant.id]]
        for future in watched:
            self._watch(future, flight)
        flight.share = flight.job.weight / (len(watched) + 1)

    def _submit(self, name: str, function: Callable[..., Any], *arguments: Any) -> Future:
        order = next(self._order)
        key = f"{name}-{self._run_id}{order:x}"
        return self._client.submit(_reporting, function, *arguments, key=key, priority=-order)

    def _watch(self, future: Future, *flights: _Flight) -> None:
        for flight in flights:
            flight.watched += 1
        self._flights[future.key] = flights
        self._finished.add(future)


def _reporting(function: Callable[..., Any], *arguments: Any) -> Any:
    """Run a task on a worker, and tell the client now and then how far a long one has got."""
    worker, last = get_worker(), time.monotonic()

    def report(share: float) -> None:
        nonlocal last
        if time.monotonic() - last >= _SECONDS_BETWEEN_REPORTS:
            last = time.monotonic()
            worker.log_event(_TOPIC, (worker.get_current_task(), share))

    listener.set(report)
    return function(*arguments)


def _next_batch(waiting: deque[Job], most: int) -> list[Job]:
    """One job, or up to `most` small ones that share a recipe."""
    batch = [waiting.popleft()]
    while waiting and len(batch) < most and waiting[0].reduction == batch[0].reduction:
        if sum(job.weight for job in (*batch, waiting[0])) > _BATCH_WEIGHT:
            break
        batch.append(waiting.popleft())
    return batch


def _begin(batch: bytes, recipe: Recipe | None) -> list[Outcome | Work]:
    """As bytes, a long recording's history is not taken apart again at each hop."""
    return [begin(job, recipe) for job in pickle.loads(batch)]


def _same(recipe: Recipe) -> Recipe:
    return recipe


def _caught_up(job: Job) -> Job:
    history = retrying(lambda: job.history.caught_up(Archive.open(job.archive)))
    # A reanalysis has no files to go back to, so it keeps to the version that it was given.
    is_usable = job.source or history.version(job.version)
    return replace(job, history=history) if is_usable else job


def _conclude(flight: _Flight) -> Outcome:
    shared = flight.shared
    assert shared
    for future in (shared.checksums, *shared.reduced.values(), *shared.headings.values()):
        if future.status == "error":
            return conclude(flight.job, [], [(None, future.exception())])
    results = []
    errors: list[tuple[Variant | None, BaseException]] = []
    for variant in flight.job.variants:
        future = flight.results[variant.id]
        if error := _error_of(future):
            errors.append((variant, error))
        else:
            results.append(future.result())
    return conclude(flight.job, results, errors)


def _error_of(future: Future) -> BaseException | None:
    try:
        future.result()
    except CancelledError:
        raise  # the cluster has gone, which is no fault of this recording
    except Exception as error:  # noqa: BLE001 - `conclude` reports it or raises it again
        return error
    return None
