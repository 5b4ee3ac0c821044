"""Which recording goes on from which, where several arrays of one shape record side by side."""

import heapq
from bisect import bisect, bisect_left, insort
from collections.abc import Sequence
from itertools import takewhile
from operator import eq
from typing import NamedTuple

# Clocks in file names are rounded, so a file may seem to start before the last one ends.
_OVERLAP_SECONDS = 1.0
_CANDIDATES = 8  # names on either side, in each of two orders


class Stint(NamedTuple):
    """A recording, with the seconds at which its first and last blocks start."""

    name: str
    analysis: str
    first: float
    last: float


def chained(stints: Sequence[Stint]) -> list[list[int]]:
    """Their numbers in sequences. Each continues the finished one with the likest name.

    They come in the order of their starts.
    """
    sequences: list[list[int]] = []
    running: list[tuple[float, int]] = []
    # Names that share a beginning are neighbours in the first, and an ending, in the second.
    finished: dict[int, list[tuple[str, int]]] = {1: [], -1: []}
    for number, stint in enumerate(stints):
        while running and running[0][0] < stint.first:
            sequence = heapq.heappop(running)[1]
            for step, names in finished.items():
                insort(names, (stints[sequences[sequence][-1]].name[::step], sequence))
        near = set()
        for step, names in finished.items():
            at = bisect(names, (stint.name[::step], -1))
            near |= {each for _, each in names[max(at - _CANDIDATES, 0) : at + _CANDIDATES]}
        ends = {each: stints[sequences[each][-1]] for each in sorted(near)}
        scores = {
            each: _likeness(end, stint) for each, end in ends.items() if end.name != stint.name
        }
        if scores:
            sequence = max(scores, key=scores.__getitem__)
            for step, names in finished.items():
                del names[bisect_left(names, (ends[sequence].name[::step], sequence))]
        else:
            sequence = len(sequences)
            sequences.append([])
        sequences[sequence].append(number)
        slack = min(_OVERLAP_SECONDS, (stint.last - stint.first) / 2)
        heapq.heappush(running, (stint.last - slack, sequence))
    return sequences


def _likeness(first: Stint, second: Stint) -> tuple[bool, int]:
    common = sum(
        len(list(takewhile(bool, map(eq, first.name[::step], second.name[::step]))))
        for step in (1, -1)
    )
    return first.analysis == second.analysis, common
