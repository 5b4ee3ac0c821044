"""Keep a Dask cluster busy with jobs, holding only a window of them at a time."""

import itertools
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from typing import Any

from distributed import Client, Future, as_completed

from doaflow.tasks.graph import Reduced, analyse, begin, reduce_all, run_stage
from doaflow.tasks.jobs import Job, Recipe, Variant
from doaflow.tasks.outcomes import conclude
from doaflow.tasks.summary import Outcome
from doaflow.tasks.work import Work

# Recordings and segments under way for each of the cluster's threads.
_WINDOW_PER_THREAD = 8


@dataclass
class _Flight:
    """A job under way. The futures are held because Dask drops work that nobody refers to."""

    job: Job
    watched: int = 1
    credited: float = 0.0
    share: float = 0.0  # of the job's weight, for each watched future
    reduced: Reduced | None = None
    results: dict[str, Future] = field(default_factory=dict)


class Dispatcher:
    def __init__(self, client: Client, recipe: Recipe | None) -> None:
        self._client = client
        # Sent once, and as a task so that it survives the worker that holds it.
        self._recipe = client.submit(_same, recipe, pure=False)
        self._finished = as_completed(loop=client.loop)
        self._flights: dict[Any, _Flight] = {}
        self._run_id = uuid.uuid4().hex[:12]
        self._order = itertools.count()

    def outcomes(
        self, jobs: Sequence[Job], advance: Callable[[float, float], None]
    ) -> Iterator[Outcome]:
        """Each job's outcome as it comes. `advance` is told the weight done and the total."""
        waiting = iter(jobs)
        done, total = 0.0, sum(job.weight for job in jobs)
        for count in itertools.count():
            if count % 100 == 0:  # the cluster may grow
                window = _WINDOW_PER_THREAD * max(1, sum(self._client.nthreads().values()))
            for job in itertools.islice(waiting, max(0, window - len(self._flights))):
                self._watch(
                    self._submit("begin", begin, job, self._recipe), _Flight(job, watched=0)
                )
            if not self._flights:
                return
            future = next(self._finished)
            flight = self._flights.pop(future.key)
            flight.watched -= 1
            outcome = self._step(flight, future)
            credit = flight.job.weight - flight.credited if outcome else flight.share
            flight.credited += credit
            done += credit
            advance(done, total)
            if outcome:
                yield outcome

    def _step(self, flight: _Flight, future: Future) -> Outcome | None:
        if flight.reduced is not None:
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

        flight.reduced = reduce_all(work, handle, call)
        watched = [each for each in flight.reduced.covariances if isinstance(each, Future)]
        for variant in flight.job.variants:
            segments, flight.results[variant.id] = analyse(handle, variant, flight.reduced, call)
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


def _same(recipe: Recipe | None) -> Recipe | None:
    return recipe


def _conclude(flight: _Flight) -> Outcome:
    assert flight.reduced
    shared = [flight.reduced.files, *flight.reduced.samples, *flight.reduced.covariances]
    for future in shared:
        if isinstance(future, Future) and future.status == "error":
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
