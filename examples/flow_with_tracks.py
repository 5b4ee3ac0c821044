"""A flow of your own that runs a trial as a subflow, and then acts on its tracks.

python examples/flow_with_tracks.py trial.toml archive
"""

import sys

from doaflow.estimators import track
from doaflow.flows import run  # before Prefect, whose usage reporting it turns off
from doaflow.storage import open_results

# isort: split
from prefect import flow, task

GATE = (60, 80)  # the bearings of interest, in degrees


@task
def crossings(archive: str) -> list[str]:
    """When each track first pointed at the gate."""
    rows = track(open_results(archive)).to_dataframe()
    firsts = rows[rows["bearing"].between(*GATE)].groupby("track")["time"].min()
    return [f"track {name} reached the gate at {time:%H:%M:%S}" for name, time in firsts.items()]


@task
def alert(message: str) -> None:
    print(message)  # or a notification block, a webhook, a row in a database


@flow
def watch_the_gate(trial: str, archive: str) -> None:
    summary = run(trial, archive)
    if summary.n_archived:
        for message in crossings(archive):
            alert(message)


if __name__ == "__main__":
    watch_the_gate(*sys.argv[1:])
