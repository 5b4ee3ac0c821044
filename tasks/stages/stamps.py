"""Put times and headings on directions, in a way that can be undone when they change."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from doaflow.storage.archive.joined_results import PRIVATE
from doaflow.tasks.reduce.covariances import block_times
from doaflow.tasks.stages.estimate import apply_heading

_UNTURNED = f"{PRIVATE}unturned_"
_TURNED = ("bearing", "bearing_mirror", "azimuth_std", "status")


@dataclass(frozen=True)
class Stamps:
    """The heading and its spread are by block, or one number for all."""

    start_ns: int | None
    heading: np.ndarray | float = 0.0
    spread: np.ndarray | float = 0.0

    def put_on_covariances(self, reduced: xr.Dataset) -> None:
        self._put_times(reduced)
        for name, values in (("heading", self.heading), ("heading_spread", self.spread)):
            reduced.variables[name].values = _by_row(values, reduced)

    def put_on_result(self, result: xr.Dataset, *, turn: bool) -> dict[str, xr.Variable]:
        """Returns what turning has altered, as it was before, to be stored beside it."""
        self._put_times(result)
        heading, spread = _by_row(self.heading, result), _by_row(self.spread, result)
        result.variables["heading"].values = heading
        if not turn or not (heading.any() or spread.any()):
            return {}
        variables = {name: result.variables[name] for name in _TURNED if name in result}
        before = {_UNTURNED + name: variable.copy() for name, variable in variables.items()}
        apply_heading(variables, heading, spread)
        return before

    def _put_times(self, dataset: xr.Dataset) -> None:
        blocks, start_s = (dataset.variables[name].values for name in ("block", "start_s"))
        dataset.variables["time"].values = block_times(self.start_ns, blocks, start_s)


def unturned(stored: xr.Dataset) -> xr.Dataset:
    """A stored result as it was before any heading was put on it."""
    kept = [name for name in _TURNED if _UNTURNED + name in stored]
    for name in kept:
        stored.variables[name].values = stored[_UNTURNED + name].values
    return stored.drop_vars([_UNTURNED + name for name in kept])


def _by_row(values: np.ndarray | float, dataset: xr.Dataset) -> np.ndarray:
    """With listed tones, a result has several rows for each block."""
    by_block = np.atleast_1d(values).astype(float)
    return by_block.repeat(dataset.sizes["block"] // len(by_block))
