"""One array's events: its spells of detections, with the short ones timed by their samples."""

import base64
import hashlib
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from doaflow.estimators.numerics.array_types import Flags, Integers, Reals
from doaflow.estimators.tracks.follow import Track
from doaflow.estimators.tracks.ledger import SECOND
from doaflow.estimators.tracks.streams import Stream
from doaflow.storage.files.errors import RequestError
from doaflow.tasks.sounds.course import Course
from doaflow.tasks.sounds.detections import read_detections
from doaflow.tasks.sounds.soundscape import Soundscape
from doaflow.tasks.sounds.spells import SURE, spells_of
from doaflow.tasks.sounds.takes import DIRECTION
from doaflow.tasks.sounds.timing import CONTRAST, bursts_along, shortest_pause

# A spell is short, and its samples are read, up to so many blocks or seconds, whichever is more.
_SHORT_BLOCKS, _SHORT_SECONDS = 10, 5.0
# A burst with less of the sensors' new power than this, and than a quarter of what another has,
# leaked in from elsewhere. One with the second share bears out a detection that was in doubt.
_LEAKED, _BORNE_OUT = 0.1, 0.5


class Events(NamedTuple):
    """The arrays run along the events."""

    spell: Integers
    part: Integers
    """Counts those of one spell."""
    first: Integers
    stop: Integers
    """Its detections, as a range of the spells' members."""
    start: Reals
    end: Reals
    """By the stream's clock."""
    is_timed: Flags

    def chosen(self, which: np.ndarray | slice) -> "Events":
        return Events._make(column[which] for column in self)


class Bulletin:
    def __init__(self, scape: Soundscape, stream: Stream, tracks: list[Track]) -> None:
        self.scape, self.stream, self.tracks = scape, stream, tracks
        self.found = read_detections(scape, stream, tracks)
        self.spells = spells_of(stream, tracks, self.found["evidence"])
        ledger, rows = stream.ledger, stream.rows
        # Each block's start and end in seconds, on one clock through all the recordings.
        self.opens = ledger.start_s[rows]
        if ledger.runs[ledger.run_of[rows[0]]].is_timed:
            self.opens = (ledger.time[rows] - ledger.time[rows[0]]) / SECOND
        self.closes = self.opens + ledger.end_s[rows] - ledger.start_s[rows]
        self.blocks = stream.found.block[self.spells.members]
        self._window = max(_SHORT_BLOCKS, int(np.nan_to_num(_SHORT_SECONDS / stream.hop)))

    @cached_property
    def candidates(self) -> Events:
        """The spells that may hold events, each taken whole."""
        return self._whole(np.flatnonzero(self._is_sure | self._is_examined))

    def events(
        self, spells: Integers, advance: Callable[[float], None] = lambda share: None
    ) -> Events:
        """Those of some spells, in order of their starts."""
        is_kept, parts = self._is_sure[spells], []
        examined = np.flatnonzero(self._is_examined[spells])
        for done, place in enumerate(examined.tolist()):
            advance(done / len(examined))
            if timed := self._timed(int(spells[place])):
                is_kept[place] = False
                parts.append(timed)
        parts.append(self._whole(spells[is_kept]))
        joined = Events(*map(np.concatenate, zip(*parts, strict=True)))
        return joined.chosen(np.lexsort((joined.spell, joined.start)))

    def names(self, events: Events) -> list[str]:
        """Each is made from its spell's first detection, so that nothing later changes it."""
        ledger = self.stream.ledger
        firsts = self.spells.members[self.spells.edges[events.spell]]
        rows = self.stream.rows[self.stream.found.block[firsts]]
        estimators = ledger.fact("analysis" if ledger.has_reanalyses else "method", rows, "")
        places = ledger.number[rows].tolist(), self.stream.source[firsts].tolist()
        keys = zip(ledger.fact("recording", rows, ""), estimators, *places, strict=True)
        digests = (hashlib.sha256(ascii(key).encode()).digest()[:10] for key in keys)
        return [
            f"e{base64.b32encode(digest)[:9].decode().lower()}{f'-{part + 1}' if part else ''}"
            for digest, part in zip(digests, events.part.tolist(), strict=True)
        ]

    def named(self, name: str) -> tuple[int, int] | None:
        """An event's range of the spells' members. No other spell's samples are read."""
        stems = self.names(self.candidates)
        if (stem := name.partition("-")[0]) not in stems:
            return None
        events = self.events(self.candidates.spell[[stems.index(stem)]])
        ranges = zip(events.first.tolist(), events.stop.tolist(), strict=True)
        return dict(zip(self.names(events), ranges, strict=True)).get(name)

    def course(self, first: int, stop: int, places: range | None = None) -> Course:
        """On a range of the spells' members, through their blocks or some of those."""
        members, blocks = self.spells.members[first:stop], self.blocks[first:stop]
        through = np.array(places or range(blocks[0], blocks[-1] + 1))
        latest = blocks.searchsorted(through, "right") - 1
        aim = np.column_stack([self.found[name][members[latest]] for name in DIRECTION])
        aim = aim.astype(float)
        own = np.where(blocks[latest] == through, self.stream.source[members[latest]], -1)
        return self.scape.course(self.stream.rows[through], aim, own)

    def _whole(self, spells: Integers) -> Events:
        first, stop = self.spells.edges[spells], self.spells.edges[spells + 1]
        start, end = self.opens[self.blocks[first]], self.closes[self.blocks[stop - 1]]
        return Events(spells, 0 * spells, first, stop, start, end, np.zeros(len(spells), bool))

    def _any(self, by_detection: Flags) -> Flags:
        return np.logical_or.reduceat(by_detection[self.spells.members], self.spells.edges[:-1])

    @cached_property
    def _is_sure(self) -> Flags:
        return (self.spells.track >= 0) | self._any(self.found["evidence"] >= SURE)

    @cached_property
    def _is_examined(self) -> Flags:
        """A faint detection in a doubtful block is not worth reading samples for."""
        ledger, rows = self.stream.ledger, self.stream.rows[self.stream.found.block]
        has_samples = np.zeros(len(ledger.runs), bool)
        for run in np.unique(ledger.run_of[self.stream.rows]).tolist():
            result = self.scape.result_of(run)
            has_samples[run] = bool(result.samples) and self.scape.take_of(run).can_be_heard
        can_be_timed = has_samples[ledger.run_of[rows]] & np.isfinite(ledger.end_s[rows])
        return ~self._any(~can_be_timed) & (self._is_sure | self._any(~ledger.is_doubtful[rows]))

    def _timed(self, spell: int) -> Events | None:
        """None if the samples say no more than the blocks do."""
        first, stop = self.spells.edges[spell : spell + 2].tolist()
        spans: list[list[float]] = []
        is_timed = False
        for start, end, pause, is_burst in self._spans(spell, first, stop):
            is_timed |= is_burst
            if spans and start - spans[-1][1] < pause:
                spans[-1][1] = end
            else:
                spans.append([start, end])
        if not is_timed:
            return None
        starts, ends = np.array(spans).T
        blocks = self.blocks[first:stop]
        firsts = first + self.closes[blocks].searchsorted(starts, "right")
        stops = first + self.opens[blocks].searchsorted(ends)
        # What lies wholly in blocks without a detection has no direction of its own.
        kept, count = firsts < stops, int((firsts < stops).sum())
        spells, parts, marks = np.full(count, spell), np.arange(count), np.ones(count, bool)
        found = Events(spells, parts, firsts[kept], stops[kept], starts[kept], ends[kept], marks)
        return found if count else None

    def _spans(
        self, spell: int, first: int, stop: int
    ) -> Iterator[tuple[float, float, float, bool]]:
        """Starts and ends, with the shortest pause after each and whether it is from the samples.

        A long spell is read only for as long as its onsets show that it comes and goes.
        """
        members, blocks = self.spells.members[first:stop], self.blocks[first:stop]
        low = float(np.fmin.reduce(self.found["low_frequency"][members]))
        band = low, float(np.fmax.reduce(self.found["high_frequency"][members]))
        begin, end = int(blocks[0]), int(blocks[-1]) + 1
        for place in range(begin, end, self._window):
            places = range(place, min(place + self._window, end))
            is_bout = end - begin > self._window
            if is_bout and not self._comes_and_goes(places, band):
                yield self.opens[place], self.closes[end - 1], 1e-9, False
                return
            course = self.course(first, stop, places)
            rate = course.tape.info.sample_rate or np.nan
            origin, pause = (
                self.opens[place] - course.start[0] / rate,
                shortest_pause(course) / rate,
            )
            # A sound may reach a little way into a block that did not detect it.
            beyond = (self.closes[place] - self.opens[place]) / 2
            earliest = self.opens[place] - beyond * (place == begin)
            latest = self.closes[places[-1]] + beyond * (places.stop == end)
            bursts = [
                each
                for each in bursts_along(course, band)
                if each.stop > course.start[0] and each.start < course.stop[-1]
                if not is_bout or (each.peak > CONTRAST and each.share > _LEAKED)
            ]
            least = min(_LEAKED, max((each.share for each in bursts), default=0) / 4)
            least = least if self._is_sure[spell] else _BORNE_OUT
            spans = np.array([each[:2] for each in bursts if each.share >= least]).reshape(-1, 2)
            spans = (origin + spans / rate).clip(earliest, latest)
            spans = spans[spans[:, 0] < spans[:, 1]]
            clear = blocks[self.found["evidence"][members] >= SURE]
            clear = clear[(clear >= place) & (clear < places.stop), None]
            is_covered = (spans[:, 0] < self.closes[clear]) & (spans[:, 1] > self.opens[clear])
            if len(spans) and 2 * is_covered.any(axis=1).sum() >= len(clear):
                yield from ((start, end, pause, True) for start, end in spans.tolist())
            else:  # the bursts, if any, ride on a source that was there all along
                yield self.opens[place], self.closes[places[-1]], pause, False

    def _comes_and_goes(self, places: range, band: tuple[float, float]) -> bool:
        ledger, rows = self.stream.ledger, self.stream.rows[places.start : places.stop]
        runs, numbers = ledger.run_of[rows].tolist(), ledger.number[rows].tolist()
        n_rising = sum(
            self.scape.take_of(run).has_onsets(number, band)
            for run, number in zip(runs, numbers, strict=True)
        )
        return 2 * n_rising >= len(rows)


def course_of_event(scape: Soundscape, name: str) -> Course:
    for stream, tracks in scape.streams():
        bulletin = Bulletin(scape, stream, tracks)
        if members := bulletin.named(name):
            return bulletin.course(*members)
    raise RequestError(
        f"{scape.archive.location} has no event {name!r}; `doaflow events` lists them, and needs "
        "the same filters to give the same ids"
    )
