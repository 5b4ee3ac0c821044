"""`run` and `reanalyze` for scripts, notebooks and other people's flows. See docs/pipeline.md.

Prefect and Dask are imported on first use, once Prefect's usage reporting has been turned off.
"""

import os
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any, TypeVar

from doaflow.storage.files.errors import RequestError
from doaflow.storage.files.locations import absolute

if TYPE_CHECKING:
    from distributed import Client

    from doaflow.storage.archive.selection import Moment
    from doaflow.tasks.request import Cluster, Reanalysis, Run
    from doaflow.tasks.summary import Summary

Location = str | os.PathLike[str]
Model = TypeVar("Model")
_DASHBOARD_PORT = 8787


def run(
    trial: Location,
    archive: Location,
    *,
    methods: str | Iterable[str] = (),
    settle: float = 2.0,
    no_samples: bool = False,
    retry_failed: bool = False,
    replace: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    client: "Client | None" = None,
    dask_dashboard: bool | int = False,
    no_prefect: bool = False,
) -> "Summary":
    """Archive the directions in a trial's new and changed recordings, as `doaflow run` does.

    Bad recordings are in the summary's `failures`, and the rest is archived. An unusable trial
    file, archive or argument raises `doaflow.storage.DoaflowError`.

    Args:
        archive: a folder or an s3:// URL.
        methods: instead of the trial file's.
        settle: files changed within so many seconds are left for the next run.
        no_samples: do not keep the samples in the archive.
        retry_failed: try bad recordings again, changed or not.
        replace: supersede archived recordings of the same name from another folder.
        workers, scheduler, client: so many local processes, or the Dask cluster at an address, or
            a Dask client. By default the current client, or else a local worker for each core.
        dask_dashboard: show the local workers in Dask's dashboard: True for port 8787, or a port.
        no_prefect: do the same work without a flow run.
    """
    from doaflow.tasks.request import Run

    request = _checked(
        Run,
        trial=os.path.abspath(trial),
        archive=absolute(archive),
        methods=_listed(methods),
        settle_seconds=settle,
        keep_samples=not no_samples,
        retry_failed=retry_failed,
        replace=replace,
    )
    return _carry_out(
        request, _cluster(workers, scheduler, client, dask_dashboard), client, no_prefect
    )


def reanalyze(
    archive: Location,
    methods: str | Iterable[str],
    *,
    settings: Mapping[str, Any] | None = None,
    recording: str | Iterable[str] = (),
    labels: Mapping[str, object] | None = None,
    start: "Moment | None" = None,
    end: "Moment | None" = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: "Client | None" = None,
    dask_dashboard: bool | int = False,
    no_prefect: bool = False,
) -> "Summary":
    """Apply other methods or settings to an archive, as `doaflow reanalyze` does.

    Args:
        settings: keys of the trial file's [analysis] to change, or a `calibration` table's path.
            None gives a key its default.
        recording, labels, start, end: only the recordings that match, as in `open_results`.

    The rest is as for `run`.
    """
    from doaflow.storage.archive.selection import Selection
    from doaflow.storage.archive.zarr_format import plain
    from doaflow.storage.files.times import format_time
    from doaflow.tasks.request import Reanalysis

    wanted = Selection.of(recording=recording, labels=labels, start=start, end=end)
    changes = dict(settings or {})
    if changes.get("calibration") is not None:
        changes["calibration"] = absolute(changes["calibration"])
    request = _checked(
        Reanalysis,
        archive=absolute(archive),
        methods=_listed(methods),
        settings=plain(changes),
        recordings=wanted.recordings,
        labels=wanted.labels,
        start=None if wanted.start is None else format_time(wanted.start),
        end=None if wanted.end is None else format_time(wanted.end),
    )
    return _carry_out(
        request, _cluster(workers, scheduler, client, dask_dashboard), client, no_prefect
    )


def _carry_out(
    request: "Run | Reanalysis", cluster: "Cluster", client: "Client | None", no_prefect: bool
) -> "Summary":
    with client.as_current() if client else nullcontext():
        if no_prefect:
            from doaflow.tasks.pipeline import process

            return process(request, cluster)
        from doaflow.flows.launch import launch_from_python

        return launch_from_python(request, cluster)


def _cluster(
    workers: int | None, scheduler: str | None, client: "Client | None", dashboard: bool | int
) -> "Cluster":
    from doaflow.tasks.request import Cluster

    if sum(each is not None for each in (workers, scheduler, client)) > 1:
        raise RequestError("give only one of workers, scheduler and client")
    port = (_DASHBOARD_PORT if dashboard else None) if isinstance(dashboard, bool) else dashboard
    return _checked(Cluster, workers=workers, scheduler=scheduler, dask_dashboard=port)


def _checked(kind: type[Model], **fields: Any) -> Model:
    from pydantic import ValidationError

    try:
        return kind(**fields)
    except ValidationError as error:
        fault = error.errors()[0]
        name = str(fault["loc"][0]).removesuffix("_seconds")
        raise RequestError(f"{name} is {fault['input']!r:.60}: {fault['msg'].lower()}") from error


def _listed(names: str | Iterable[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)
