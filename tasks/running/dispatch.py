"""Keep a Dask cluster busy with jobs, holding only a window of them at a time."""

import itertools
import pickle
import uuid
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, field, replace
from typing import Any

from distributed import Client, Future, KilledWorker, as_completed

from doaflow.storage.archive.commits import Archive
from doaflow.tasks.planning.jobs import Job, Recipe, Variant
from doaflow.tasks.planning.segments import Work
from doaflow.tasks.pulse import beat
from doaflow.tasks.retry import retrying
from doaflow.tasks.stages.graph import Shared, analyse, begin, reduce_all, run_stage
from doaflow.tasks.stages.outcomes import conclude
from doaflow.tasks.summary import Outcome

# Recordings and segments under way for each of the cluster's threads.
_WINDOW_PER_THREAD = 8
_MOST_TRIES = 4


@dataclass
class _Flight:
    """A job under way. The futures are held because Dask drops work that nobody refers to."""

    job: Job
    watched: int = 1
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
        self._flights: dict[Any, _Flight] = {}
        self._run_id = uuid.uuid4().hex[:12]
        self._order = itertools.count()

    def outcomes(
        self, jobs: Sequence[Job], advance: Callable[[float, float], None]
    ) -> Iterator[Outcome]:
        """Each job's outcome as it comes. `advance` is told the weight done and the total."""
        self._total = sum(job.weight for job in jobs)
        setbacks = yield from self._round(jobs, advance)
        for job, setback in setbacks:
            # Dask counts a worker's death against all that it was given, begun or not. Alone, a
            # recording has nobody else to blame.
            for tries in range(2, _MOST_TRIES + 1):
                is_last = tries == _MOST_TRIES or isinstance(setback, KilledWorker)
                self._sent.clear()
                again = replace(_caught_up(job), may_repeat=not is_last)
                if not (repeated := (yield from self._round([again], advance))):
                    break
                ((job, setback),) = repeated

    def _round(
        self, jobs: Sequence[Job], advance: Callable[[float, float], None]
    ) -> Generator[Outcome, None, list[tuple[Job, BaseException]]]:
        """Returns the jobs that met a setback."""
        waiting, setbacks = iter(jobs), []
        for count in itertools.count():
            if count % 100 == 0:  # the cluster may grow
                window = _WINDOW_PER_THREAD * max(1, sum(self._client.nthreads().values()))
            for job in itertools.islice(waiting, max(0, window - len(self._flights))):
                begun = self._submit("begin", _begin, pickle.dumps(job), self._recipe_for(job))
                self._watch(begun, _Flight(job, watched=0))
            if not self._flights:
                break
            future = next(self._finished)
            flight = self._flights.pop(future.key)
            flight.watched -= 1
            beat()
            outcome = self._step(flight, future)
            if outcome and outcome.setback:
                setbacks.append((flight.job, outcome.setback))
                self._done -= flight.credited
                continue
            credit = flight.job.weight - flight.credited if outcome else flight.share
            flight.credited += credit
            self._done += credit
            advance(self._done, self._total)
            if outcome:
                yield outcome
        return setbacks

    def _recipe_for(self, job: Job) -> Future | None:
        """Sent once, and as a task so that it survives the worker that holds it."""
        if job.reduction in self._recipes and job.reduction not in self._sent:
            recipe = self._recipes[job.reduction]
            self._sent[job.reduction] = self._client.submit(_same, recipe, pure=False)
        return self._sent.get(job.reduction)

    def _step(self, flight: _Flight, future: Future) -> Outcome | None:
        if flight.shared is not None:
            return None if flight.watched else _conclude(flight)
        if error := _error_of(future):
            return conclude(flight.job, [], [(None, error)])
        begun = future.result()
        if isinstance(begun, Outcome):
            return begun
        self._lay_out(flight, begun, future)
        return None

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
        return self._client.submit(function, *arguments, key=key, priority=-order)

    def _watch(self, future: Future, flight: _Flight) -> None:
        flight.watched += 1
        self._flights[future.key] = flight
        self._finished.add(future)


def _begin(job: bytes, recipe: Recipe | None) -> Outcome | Work:
    """As bytes, a long recording's history is not taken apart again at each hop."""
    return begin(pickle.loads(job), recipe)


def _same(recipe: Recipe) -> Recipe:
    return recipe


def _caught_up(job: Job) -> Job:
    history = retrying(lambda: job.history.caught_up(Archive.open(job.archive)))
    # A reanalysis has no files to go back to, so it keeps to the version that it was given.
    is_usable = job.source or history.latest.version == job.version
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
