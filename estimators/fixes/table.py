"""Fixes as a table, and what keeps results from giving any."""

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations

import numpy as np
import xarray as xr

from ..tracks.ledger import SECOND, Ledger, Run
from ..tracks.streams import Columns, Stream, streams_of
from .ghosts import fixes_of
from .rays import Place, Rays, place_of
from .surfaces import Ellipsoid, Plane

_POOR_FIT = 3.0
_MOST_NAMED = 3
_COLUMNS: dict[str, tuple[str | type, str | None, str]] = {
    "time": ("M8[ns]", None, "when the signal left the source, UTC"),
    "x": (float, "m", "east"),
    "y": (float, "m", "north"),
    "latitude": (float, "degree", "north, on WGS 84"),
    "longitude": (float, "degree", "east, on WGS 84"),
    "major": (float, "m", "the longer half-axis of the one-deviation ellipse"),
    "minor": (float, "m", "the shorter half-axis of the one-deviation ellipse"),
    "orientation": (float, "degree", "of the longer axis, clockwise from north"),
    "n_arrays": (int, None, "arrays whose bearings cross here"),
    "arrays": (object, None, "their recordings, between semicolons"),
    "misfit": (float, None, "RMS miss of the bearings over their error bars; 0 for two arrays"),
    "status": (object, None, "ok, ambiguous or doubtful"),
    "method": (object, None, "the estimator"),
    "frequency": (float, "Hz", "the listed tone"),
}
_Located = tuple[Stream, Place, str]


def locate(
    *results: xr.Dataset, speed: float | None = None, min_snr: float | None = None
) -> xr.Dataset:
    """Cross the bearings of two or more located arrays.

    The dataset has a variable along `row` for each column of `doaflow locate`. Recordings that
    cannot be used are named in a warning, or in a ValueError if too few are left.

    Args:
        results: from `open_results`, for one archive or for each of several.
        speed: along the paths, in m/s, in place of each array's own.
        min_snr: use only detections at least this strong, in decibels.
    """
    names = [f"{number}/" if len(results) > 1 else "" for number in range(len(results))]
    fixes, notes = find_fixes(dict(zip(names, results, strict=True)), speed, min_snr)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return fixes


def find_fixes(
    results: Mapping[str, xr.Dataset], speed: float | None, min_snr: float | None
) -> tuple[xr.Dataset, list[str]]:
    """The fixes, and notes on what was left out. The keys go before the recordings' names."""
    if speed is not None and not 0 < speed < math.inf:
        raise ValueError(f"the speed must be a positive number of metres a second, not {speed}")
    ledgers = {prefix: Ledger(dataset) for prefix, dataset in results.items()}
    notes: list[str] = []
    surface = _surface_for(ledgers, notes)
    located = _located_streams(ledgers, min_snr, speed, notes)
    batches = [
        batch for group in _groups(located) for batch in _batches(group, surface, speed, notes)
    ]
    others = ("latitude", "longitude") if surface.names == Plane.names else Plane.names
    variables = {}
    for name, (kind, units, meaning) in _COLUMNS.items():
        if name not in others:
            values = np.concatenate([np.empty(0, kind), *(batch[name] for batch in batches)])
            about = {"long_name": meaning} | ({"units": units} if units else {})
            variables[name] = ("row", values, about)
    fixes = xr.Dataset(variables)
    return fixes.isel(row=np.argsort(fixes["time"].values, kind="stable")), notes


def _surface_for(ledgers: Mapping[str, Ledger], notes: list[str]) -> Plane:
    """Raises ValueError unless arrays in two places were listening at the same time."""
    runs = [(prefix + run.name, run, of) for prefix, of in ledgers.items() for run in of.runs]
    if unplaced := [name for name, run, _ in runs if not place_of(run)]:
        remedy = "add array.location to the trial file and run it again, which reprocesses nothing"
        notes.append(f"no location for {_some(unplaced)}: {remedy}")
    if untimed := [name for name, run, _ in runs if not run.is_timed]:
        remedy = "give recordings.start_time or recordings.name_pattern"
        notes.append(f"no clock time for {_some(untimed)}: {remedy}")
    names: dict[bool, list[str]] = {}
    periods: dict[Place, list[tuple[str, np.datetime64, np.datetime64, float]]] = {}
    for name, run, ledger in runs:
        if (place := place_of(run)) and run.is_timed:
            names.setdefault(place[1], []).append(name)
            first, last = ledger.time[run.rows[[0, -1]]]
            last += np.timedelta64(round(1e9 * ledger.lengths(run.rows[-1:])[0]), "ns")
            periods.setdefault(place[0], []).append((name, first, last, _least_speed(run, ledger)))
    if len(names) > 1:
        raise ValueError(
            f"the kinds of coordinates are mixed: latitude and longitude for {_some(names[True])}, "
            f"but x and y for {_some(names[False])}; give every array.location in the same way"
        )
    if len(periods) < 2:
        known = "".join(f"only one place, that of {_some(each)}" for each in names.values())
        causes = "; ".join(filter(None, [known, *notes])) or "there are no results"
        raise ValueError(f"a fix needs arrays in two places: {causes}")
    surface = Ellipsoid() if True in names else Plane()
    _refuse_separate_periods(surface, periods)
    return surface


def _least_speed(run: Run, ledger: Ledger) -> float:
    if "wave_speed" in run.facts or "speed" not in ledger.results:
        return run.facts.get("wave_speed", np.inf)
    return float(np.fmin.reduce(ledger.read("speed", run.rows), axis=None, initial=np.inf))


def _refuse_separate_periods(
    surface: Plane, periods: Mapping[Place, list[tuple[str, np.datetime64, np.datetime64, float]]]
) -> None:
    for (here, ours), (there, theirs) in combinations(periods.items(), 2):
        baseline = surface.between(np.array([here]), np.array([there]))[2].item()
        # Twice the time from array to array, since a path may be slower than the waves on it.
        travel = 2 * baseline / min(period[3] for period in (*ours, *theirs))
        starts, ends = (np.array([period[end] for period in theirs]) for end in (1, 2))
        for _, first, last, _ in ours:
            if (np.maximum(starts - last, first - ends) / SECOND <= travel).any():
                return
    spans = (
        f"{_some(p[0] for p in each)} from {min(p[1] for p in each).astype('M8[s]')} "
        f"to {max(p[2] for p in each).astype('M8[s]')}"
        for each in periods.values()
    )
    raise ValueError(f"the arrays have no common period (UTC): {'; '.join(spans)}")


def _located_streams(
    ledgers: Mapping[str, Ledger], min_snr: float | None, speed: float | None, notes: list[str]
) -> list[_Located]:
    located, unturned, instant = [], [], []
    for prefix, ledger in ledgers.items():
        for stream in streams_of(ledger, min_snr):
            run = ledger.runs[ledger.run_of[stream.rows[stream.found.block[0]]]]
            if not ((place := place_of(run)) and run.is_timed):
                continue
            if not stream.frame:
                unturned.append(prefix + run.name)
                continue
            located.append((stream, place[0], prefix))
            if not (speed or "wave_speed" in run.facts or stream.second == "speed"):
                instant.append(prefix + run.name)
    if unturned:
        notes.append(f"detections without a bearing are left out, from {_some(unturned)}")
    if instant:
        notes.append(f"no speed is known for {_some(instant)}, so travel times are taken as zero")
    return located


def _kind(stream: Stream) -> tuple[str, float]:
    facts = stream.ledger.runs[stream.ledger.run_of[stream.rows[0]]].facts
    return facts.get("method", ""), facts.get("frequency", 0.0)


def _groups(located: Sequence[_Located]) -> list[list[_Located]]:
    """Like is crossed with like, in method and in tone, wherever some array has a choice."""
    kinds = [_kind(stream) for stream, _, _ in located]
    places = [place for _, place, _ in located]
    has_choice = [
        len({(place, kind[part]) for place, kind in zip(places, kinds, strict=True)})
        > len(set(places))
        for part in (0, 1)
    ]
    # Two tones are two signals, even if each array heard only one.
    has_choice[1] |= all(kind[1] for kind in kinds)
    groups: dict[tuple, list[_Located]] = {}
    for each, kind in zip(located, kinds, strict=True):
        key = tuple(part for part, counts in zip(kind, has_choice, strict=True) if counts)
        groups.setdefault(key, []).append(each)
    return list(groups.values())


def _batches(
    group: Sequence[_Located], surface: Plane, speed: float | None, notes: list[str]
) -> Iterable[Columns]:
    methods, tones = (sorted(set(part)) for part in zip(*(_kind(e[0]) for e in group), strict=True))
    if len({place for _, place, _ in group}) < 2:
        tone = f" at {tones[0]:g} Hz" if tones[0] else ""
        notes.append(f"only one array has detections by {' or '.join(methods)}{tone}")
        return
    epoch = min(stream.ledger.time[stream.rows[0]] for stream, _, _ in group)
    rays = Rays.of(group, epoch, speed)
    for members, found, has_rival in fixes_of(rays, surface):
        is_member = members >= 0
        n_arrays = is_member.sum(axis=1)
        misfit = np.sqrt(found.squares * (n_arrays > 2) / np.maximum(n_arrays - 2, 1))
        is_weak = (is_member & ~rays.is_doubtful[members]).sum(axis=1) < 2
        status = np.select([has_rival, is_weak | (misfit > _POOR_FIT)], [1, 2], 0)
        major, minor, orientation = found.ellipse()
        names = np.where(is_member, rays.recording[members], "").tolist()
        yield {
            "time": epoch + np.rint(1e6 * found.time).astype("m8[us]"),
            **dict(zip(surface.names, found.points.T, strict=True)),
            # Bearings that miss by more than their error bars have shown those to be too short.
            "major": major * np.maximum(misfit, 1),
            "minor": minor * np.maximum(misfit, 1),
            "orientation": orientation,
            "n_arrays": n_arrays,
            "arrays": np.array([";".join(sorted(filter(None, row))) for row in names], object),
            "misfit": misfit,
            "status": np.array(["ok", "ambiguous", "doubtful"], object)[status],
            "method": np.full(len(members), ";".join(methods), object),
            "frequency": np.full(len(members), tones[-1] or np.nan),
        }


def _some(names: Iterable[str]) -> str:
    distinct = list(dict.fromkeys(name or "a dataset" for name in names))
    more = len(distinct) - _MOST_NAMED
    return ", ".join(distinct[:_MOST_NAMED]) + (f" and {more:,} more" if more > 0 else "")
