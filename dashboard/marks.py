"""Detections as points to draw: all of them, or the foremost where a browser would choke."""

import numpy as np

from doaflow.dashboard.timeline import Rows

MOST_MARKS = 4000
_SLOTS, _LEVELS = 400, 60
_PER_SLOT = 6


class Marks:
    """Beyond MOST_MARKS it keeps, in each slot of time, the highest ranks at distinct heights."""

    def __init__(self) -> None:
        self.count = 0
        self._best = np.full(_SLOTS * _LEVELS, -np.inf)
        self._held: list[Rows] = []

    @property
    def is_thinned(self) -> bool:
        return self.count > MOST_MARKS

    def admit(
        self, across: np.ndarray, up: np.ndarray, rank: np.ndarray
    ) -> tuple[np.ndarray, Rows]:
        """Which of some points could be drawn, and the columns that `add` needs for those.

        `across` and `up` run from 0 to 1.
        """
        self.count += len(rank)
        slot = np.clip(across * _SLOTS, 0, _SLOTS - 1).astype(int)
        cell = slot * _LEVELS + np.clip(up * _LEVELS, 0, _LEVELS - 1).astype(int)
        rank = np.where(np.isnan(rank), -np.inf, rank)
        np.maximum.at(self._best, cell, rank)
        chosen = np.arange(len(rank))
        if self.is_thinned:
            chosen = np.flatnonzero(rank == self._best[cell])
            chosen = chosen[np.unique(cell[chosen], return_index=True)[1]]
        return chosen, {"cell": cell[chosen], "rank": rank[chosen]}

    def add(self, columns: Rows) -> None:
        if len(columns["cell"]):
            self._held.append(columns)

    def columns(self) -> Rows:
        """Empty if there are no points. A column that only some stores have is NaN elsewhere."""
        if not self._held:
            return {}
        joined = {
            name: np.concatenate(
                [held.get(name, np.full(len(held["cell"]), np.nan)) for held in self._held]
            )
            for name in set().union(*self._held)
        }
        if self.is_thinned:
            kept = _foremost(joined["cell"], joined["rank"])
            joined = {name: values[kept] for name, values in joined.items()}
        self._held = [joined]
        return joined


def _foremost(cell: np.ndarray, rank: np.ndarray) -> np.ndarray:
    order = np.argsort(-rank, kind="stable")
    order = order[np.sort(np.unique(cell[order], return_index=True)[1])]
    order = order[np.argsort(cell[order] // _LEVELS, kind="stable")]
    slots = cell[order] // _LEVELS
    return order[np.arange(len(order)) - np.searchsorted(slots, slots) < _PER_SLOT]
