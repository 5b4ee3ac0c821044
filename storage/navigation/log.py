"""A platform's log as it is read, and as it is applied to blocks."""

import hashlib
from dataclasses import dataclass

import numpy as np

from doaflow.storage.files.errors import Fault
from doaflow.storage.files.times import SECOND
from doaflow.storage.navigation.series import QUANTITIES, Series

PLACES = ("x", "y"), ("longitude", "latitude")
_SAMPLES = 32  # of each block


@dataclass(frozen=True, eq=False)
class Logbook:
    """What a file holds, at seconds after `origin_ns`, or into each recording if that is None.

    Beside `QUANTITIES` it may have `course`, `speed` in m/s, `variation` in degrees east, and
    `magnetic`, which is 1 or 0 where the file says which north its headings are from.
    """

    origin_ns: int | None
    series: dict[str, Series]
    notes: tuple[str, ...] = ()

    @property
    def place_names(self) -> tuple[str, ...]:
        return next((pair for pair in PLACES if self.series.keys() >= set(pair)), ())


@dataclass(frozen=True, eq=False)
class NavigationLog(Logbook):
    """The array's own true heading, and whichever other `QUANTITIES` are known."""

    def summary(self) -> dict[str, object]:
        """Stands for the log in provenance, where a long one would outweigh the results."""
        digest = hashlib.sha256()
        for each in self.series.values():
            digest.update(np.r_[each.seconds, each.values, each.dropouts].astype("<f8").tobytes())
        rows = len(self.series["heading"])
        return {"origin_ns": self.origin_ns, "rows": rows, "sha256": digest.hexdigest()}

    def shift(self, start_ns: int | None) -> float:
        """The log's seconds at the start of a recording."""
        if self.origin_ns is None:
            return 0.0
        if start_ns is None:
            raise Fault("the log is in UTC but the recording's start is unknown; set start_time")
        return (start_ns - self.origin_ns) / SECOND

    def over(
        self, start_ns: int | None, starts: np.ndarray, ends: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Each quantity's mean over each span of a recording, and the `heading_spread`.

        They are NaN where not logged. A heading is of no use without the pitch and roll, if the
        log has those elsewhere.
        """
        times = self.shift(start_ns) + starts[:, None]
        times = times + np.outer(ends - starts, (np.arange(_SAMPLES) + 0.5) / _SAMPLES)
        sampled = {name: each.at(times, QUANTITIES[name]) for name, each in self.series.items()}
        means = {name: values.mean(axis=1) for name, values in sampled.items()}
        for group in (("heading", "pitch", "roll"), *PLACES):
            names = [name for name in group if name in means]
            is_lost = np.isnan([means[name] for name in names]).any(axis=0)
            means |= {name: np.where(is_lost, np.nan, means[name]) for name in names}
        means |= {n: (means[n] + 180) % 360 - 180 for n in ("roll", "longitude") if n in means}
        spread = sampled["heading"].std(axis=1)
        return means | {"heading": means["heading"] % 360, "heading_spread": spread}
