"""The blocks of a result dataset, sorted into the recordings and the arrays that they came from."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise, takewhile
from operator import eq
from typing import Any

import numpy as np
import xarray as xr

from ..numerics.array_types import Reals
from .linking import Indexes

SECOND = np.timedelta64(1, "s")
DOUBTFUL = ("ambiguous", "unexplained")
# So many blocks are read at once, which keeps a lazy dataset out of memory.
SLICE = 32_768
_NAMES = ("recording", "method", "analysis")
_OF_THE_ARRAY = ("array_key", "array_x", "array_y", "array_latitude", "array_longitude")
# Clocks in file names are rounded, so a file may seem to start before the last one ends.
_OVERLAP_SECONDS = 1.0


@dataclass(frozen=True)
class Run:
    """One analysis of one recording, at one tone if tones were listed."""

    rows: Indexes
    facts: dict[str, Any]
    """What all its blocks share. What is not known is left out."""
    is_timed: bool

    @property
    def name(self) -> str:
        return self.facts.get("recording", "")


class Ledger:
    """What is known of each block, without its detections."""

    def __init__(self, results: xr.Dataset) -> None:
        if "azimuth" not in results and results.data_vars:
            raise ValueError("this is not a dataset of results: it has no azimuth")
        if "block" not in results.dims:
            results = results.expand_dims("block")
        self._count = count = results.sizes["block"] * ("azimuth" in results)
        self.results = results = results.assign_coords(
            {
                name: ("block", np.broadcast_to(values, results.sizes["block"]))
                for name, values in results.coords.items()
                if not values.ndim
            }
        )
        self.time = self._whole("time", np.datetime64("NaT", "ns")).astype("M8[ns]", copy=False)
        self.start_s, self.end_s = self._whole("start_s", np.nan), self._whole("end_s", np.nan)
        self.heading = self._whole("heading", 0.0)
        self.number = self._whole("block_number", 0).astype(np.int32)
        if "block_number" not in results.variables:
            self.number = results["block"].values[:count]
        self.labels = sorted(
            str(name)
            for name, values in results.coords.items()
            if values.dims == ("block",)
            and values.dtype.kind in "OU"
            and name not in (*_NAMES, *_OF_THE_ARRAY)
        )
        self._read_statuses()
        self.runs = list(self._find_runs()) if count else []
        kinds = {(run.name, *map(run.facts.get, ("method", "frequency"))) for run in self.runs}
        self.has_reanalyses = len(kinds) < len(self.runs)
        self.run_of = np.zeros(count, np.int32)
        for number, run in enumerate(self.runs):
            self.run_of[run.rows] = number

    def read(self, name: str, rows: Indexes) -> np.ndarray:
        """A variable in some blocks, with the blocks first."""
        is_stretch = rows[-1] - rows[0] == len(rows) - 1 and (np.diff(rows) == 1).all()
        taken = slice(int(rows[0]), int(rows[-1]) + 1) if is_stretch else rows
        return self.results.variables[name].transpose("block", ...)[taken].values

    def lengths(self, rows: Indexes) -> Reals:
        return np.nan_to_num(self.end_s[rows] - self.start_s[rows])

    def fact(self, name: str, rows: Indexes, absent: object) -> np.ndarray:
        """One of their runs' facts for each of some blocks."""
        runs = self.run_of[rows]
        starts = np.flatnonzero(np.diff(runs, prepend=-1))
        values = [self.runs[run].facts.get(name, absent) for run in runs[starts].tolist()]
        kind = object if isinstance(absent, str) else float
        return np.repeat(np.array(values, kind), np.diff(starts, append=len(runs)))

    def sequences(self) -> list[list[Run]]:
        """The runs, with those that follow each other on one array put together."""
        sequences = [[run] for run in self.runs if not run.is_timed]
        alike: dict[tuple, list[list[Run]]] = {}
        timed = (run for run in self.runs if run.is_timed)
        for run in sorted(timed, key=lambda run: (self.time[run.rows[0]], run.name)):
            shared = ("method", "frequency", *_OF_THE_ARRAY, *self.labels)
            known = alike.setdefault(tuple(map(run.facts.get, shared)), [])
            before = [each for each in known if self._follows(each[-1], run)]
            if before:
                max(before, key=lambda each: _likeness(each[-1], run)).append(run)
            else:
                known.append([run])
                sequences.append(known[-1])
        return sorted(sequences, key=lambda runs: (runs[0].name, runs[0].rows[0]))

    def _follows(self, earlier: Run, later: Run) -> bool:
        first, last, following = self.time[[earlier.rows[0], earlier.rows[-1], later.rows[0]]]
        lead = (following - last) / SECOND
        slack = min(_OVERLAP_SECONDS, (last - first) / SECOND / 2)
        return earlier.name != later.name and lead > -slack

    def _whole(self, name: str, absent: Any) -> np.ndarray:
        if name not in self.results.variables:
            return np.broadcast_to(absent, self._count)
        values = np.empty(self._count, self.results[name].dtype)
        for rows in self._slices():
            values[rows] = self.read(name, rows)
        is_constant = values.size and (values == values[0]).all()
        return np.broadcast_to(values[:1].copy(), self._count) if is_constant else values

    def _slices(self) -> Iterator[Indexes]:
        for first in range(0, self._count, SLICE):
            yield np.arange(first, min(first + SLICE, self._count), dtype=np.int32)

    def _read_statuses(self) -> None:
        names = ["ok"]
        self.status = np.zeros(self._count, np.int8)
        for rows in self._slices() if "status" in self.results else ():
            texts = self.read("status", rows)
            for name in set(texts) - {"ok"}:
                names += [name] * (name not in names)
                self.status[rows[texts == name]] = names.index(name)
        self.status_names = np.array(names, object)
        self.is_doubtful = np.isin(self.status_names, DOUBTFUL)[self.status]

    def _find_runs(self) -> Iterator[Run]:
        known = {name for name, v in self.results.variables.items() if v.dims == ("block",)}
        stretches: dict[tuple, list[Indexes]] = {}
        for rows in self._slices():
            names = [self.read(name, rows) for name in (*_NAMES, "array_key") if name in known]
            is_new = np.any([texts[1:] != texts[:-1] for texts in names], axis=0)
            tones = np.zeros(len(rows))
            if "frequency" in known:
                tones = np.nan_to_num(self.read("frequency", rows))
            for first, stop in pairwise([0, *np.flatnonzero(is_new) + 1, len(rows)]):
                for tone in np.unique(tones[first:stop]):
                    key = (*(texts[first] for texts in names), tone)
                    stretches.setdefault(key, []).append(
                        rows[first:stop][tones[first:stop] == tone]
                    )
        groups = list(map(np.concatenate, stretches.values()))
        firsts = np.array([rows[0] for rows in groups])
        columns = {
            name: self.read(name, firsts).tolist()
            for name in (*_NAMES, *_OF_THE_ARRAY, "wave_speed", "frequency", *self.labels)
            if name in known
        }
        for number, rows in enumerate(groups):
            facts = {name: v[number] for name, v in columns.items() if v[number] == v[number]}
            is_timed = not np.isnat(self.time[rows]).any()
            order = np.argsort((self.time if is_timed else self.start_s)[rows], kind="stable")
            # A file name that is not UTF-8 reaches Python as surrogates, which no output can hold.
            for name in (name for name, value in facts.items() if isinstance(value, str)):
                facts[name] = (
                    facts[name].encode(errors="backslashreplace").decode().replace("\0", "\\x00")
                )
            yield Run(rows[order], facts, is_timed)


def _likeness(first: Run, second: Run) -> tuple[bool, int]:
    """Arrays of one shape that record side by side are told apart by their files' names."""
    common = sum(
        len(list(takewhile(bool, map(eq, first.name[::step], second.name[::step]))))
        for step in (1, -1)
    )
    return first.facts.get("analysis") == second.facts.get("analysis"), common
