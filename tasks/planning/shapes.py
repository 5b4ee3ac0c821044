"""What some blocks' covariances depend on, besides their samples and the sensors' positions."""

from dataclasses import asdict

import numpy as np

from doaflow.storage.archive.journal import digest
from doaflow.storage.archive.survey import Span
from doaflow.storage.recordings.recording import RecordingInfo
from doaflow.storage.recordings.timeline import gap_table
from doaflow.tasks.planning.jobs import Recipe
from doaflow.tasks.reduce.framing import BlockPlan

# Any other field of `RecordingInfo` counts, as a whole.
_NO_MATTER = {"name", "format", "n_samples", "start_ns", "positions", "centre", "notes"}
_FOR_TABLES = {"aliases", "unused_ids", "positions_reordered", "traces_reordered"}
# Rows of (channel, the sample from which it holds, value).
_STEPS = ("offsets", "phases")


class Shapes:
    """A shape leaves out what is said of the recording beyond the blocks' own samples."""

    def __init__(self, info: RecordingInfo, plan: BlockPlan, recipe: Recipe) -> None:
        unused = _NO_MATTER if recipe.trial.array.calibration else _NO_MATTER | _FOR_TABLES
        facts = info.model_dump(mode="json", exclude={*unused, "gaps", *_STEPS})
        frames = plan.frames and asdict(plan.frames)
        blocks = plan.span.start, plan.length, plan.step, plan.n_snapshots, plan.factor_dtype.name
        self._common = digest(recipe.processing, facts, frames, blocks)
        self._gaps = gap_table(info.gaps)
        self._steps = [np.array(getattr(info, name), float).reshape(-1, 3) for name in _STEPS]

    def of(self, blocks: Span, needs: Span) -> str:
        if not len(self._gaps) and not any(map(len, self._steps)):
            return digest(self._common, blocks, needs, [], [[] for _ in _STEPS])
        gaps = self._gaps[(self._gaps[:, 1] < needs[1]) & (self._gaps[:, 2] > needs[0])]
        gaps[:, 1:] = gaps[:, 1:].clip(*needs)
        steps = [_in_force(rows, *needs) for rows in self._steps]
        return digest(self._common, blocks, needs, sorted(gaps.tolist()), steps)


def _in_force(steps: np.ndarray, start: int, stop: int) -> list[list[float]]:
    before = steps[steps[:, 1] <= start][::-1]
    at_start = before[np.unique(before[:, 0], return_index=True)[1], ::2]
    return at_start.tolist() + steps[(start < steps[:, 1]) & (steps[:, 1] < stop)].tolist()
