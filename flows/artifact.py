"""What a run shows in Prefect's pages: its progress, and then its summary."""

import re
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from uuid import UUID

import httpx
from prefect import get_run_logger
from prefect.artifacts import (
    create_markdown_artifact,
    create_progress_artifact,
    update_progress_artifact,
)
from prefect.client.orchestration import get_client
from prefect.client.schemas.filters import TaskRunFilter

from doaflow.flows.watch import repeating
from doaflow.tasks.pipeline import Pipeline
from doaflow.tasks.summary import Outcome, Summary

_MOST_ROWS = 500
_RECORDING_SECONDS = 10


@contextmanager
def showing_progress(pipeline: Pipeline) -> Iterator[None]:
    """A run that is over within seconds gets no bar."""
    lock, bar, shown = threading.Lock(), None, -1

    def show(percent: int) -> None:
        nonlocal bar, shown
        # A lost server is for the flow to report, and a bar may skip a step.
        with lock, suppress(httpx.HTTPError):
            if bar is None:
                bar = create_progress_artifact(
                    percent, "doaflow-progress", "share of the work done"
                )
            elif percent > shown:
                update_progress_artifact(bar, percent)
            shown = max(shown, percent)

    with repeating(lambda: show(int(100 * pipeline.share_done))):
        yield
    with lock:
        is_shown = bar is not None
    if is_shown:
        show(100)


def publish(summary: Summary) -> None:
    logger = get_run_logger()
    logger.info("%s", summary.headline)
    for line in summary.details():
        logger.warning("%s", line)
    create_markdown_artifact(summary_markdown(summary), "doaflow-summary", summary.headline)


def summary_markdown(summary: Summary) -> str:
    """File names and reasons are set as code, where they are neither markup nor links."""
    text = "\n".join([f"archive: {summary.archive}", *summary.details()])
    fence = _ticks_around(text, least=3)
    page = f"## {summary.headline}\n\n{fence}text\n{text}\n{fence}\n{_table(summary)}"
    return page.encode(errors="backslashreplace").decode()


def _table(summary: Summary) -> str:
    if not summary.recordings:
        return ""
    rows = sorted(summary.recordings, key=lambda outcome: not outcome.failures)
    lines = ["", "| recording | outcome | methods | blocks | detections |", "|" + " --- |" * 5]
    lines += [f"| {' | '.join(_cells(outcome))} |" for outcome in rows[:_MOST_ROWS]]
    if len(rows) > _MOST_ROWS:
        lines += ["", f"… and {len(rows) - _MOST_ROWS:,} more."]
    return "\n".join([*lines, ""])


def _cells(outcome: Outcome) -> list[str]:
    verdict = "still being written" if outcome.is_waiting else "archived"
    if outcome.failures:
        verdict = f"failed: {_code(outcome.failures[0].reason)}"
    counts = (f"{number:,}" for number in (outcome.n_blocks, outcome.n_detections))
    return [_code(outcome.recording), verdict, ", ".join(outcome.methods), *counts]


def _code(text: str) -> str:
    """Renderers differ on how a bar in a cell is escaped, so it gets a look-alike."""
    line = " ".join(text.replace("|", "\N{BROKEN BAR}").split())
    ticks = _ticks_around(line, least=1)
    return f"{ticks} {line} {ticks}"


def _ticks_around(text: str, least: int) -> str:
    return "`" * max([least, *(len(run) + 1 for run in re.findall("`+", text))])


def await_record(task_run_id: UUID | None) -> None:
    """The server records task runs a little late, and an embedded one is about to be stopped."""
    finished = TaskRunFilter.model_validate(
        {"id": {"any_": [task_run_id]}, "state": {"type": {"any_": ["COMPLETED"]}}}
    )
    deadline = time.monotonic() + _RECORDING_SECONDS
    with get_client(sync_client=True) as client:
        while not client.read_task_runs(task_run_filter=finished) and time.monotonic() < deadline:
            time.sleep(0.05)
