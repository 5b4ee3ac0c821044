"""Two chains that meet: did they cross, or turn back?

Near a slow crossing the detections fit either chain, and linking each to the nearer one makes the
two seem to repel. Sources too close to resolve give one detection between them. So the matter is
settled again from how the chains arrive and leave, without what lies between.
"""

import numpy as np

from ..numerics.array_types import Flags, Reals
from ..numerics.compiled import kernel
from .detections import Detections, Indexes, arc_per_degree, offset
from .motion import N_MODELS, PER_AXIS, SWITCH_PROBABILITY, begin, predict, turn, update
from .smoothing import ANY_RATE, join
from .sphere import transport

# Detections of one block are contested within so many deviations, each of at least so many degrees.
_CONTESTED, _LEAST_DEVIATION = 3.0, 0.2
# Sources further apart than this, in degrees, are not taken to be about to blend.
_WIDEST_BLEND, _SHORTEST_BLEND = 15.0, 3
_CLEAR_RUN = 5  # blocks with both, uncontested, that end an encounter
_APPROACH = (4, 60)  # the fewest and the most detections that show how a chain arrives
_ODDS_TO_SWAP = 3.0


@kernel
def untangle(found: Detections, previous: Indexes) -> Flags:
    """Mend `previous`, and return which detections blend two crossing sources.

    The variances of those are widened, in place, to reach both.
    """
    count = len(previous)
    following, is_blend = np.full(count, -1, np.int32), np.zeros(count, np.bool_)
    for index in range(count):
        if previous[index] >= 0:
            following[previous[index]] = index
    settled_with = np.full(count, -1, np.int32)
    for a in range(count):
        for b in range(a + 1, count):
            if found.block[b] != found.block[a]:
                break
            if min(previous[a], previous[b]) < 0 or _apart(found, a, b) > _WIDEST_BLEND:
                continue
            last_a, last_b = _next_together(found, following, a, b)
            if last_a < 0:
                continue
            is_lull = found.block[last_a] - found.block[a] > _SHORTEST_BLEND
            is_lull &= _apart(found, last_a, last_b) <= _WIDEST_BLEND
            if settled_with[a] != b and (is_lull or _is_contested(found, last_a, last_b)):
                end_a, end_b = _way_out(found, following, settled_with, a, b)
                _settle(found, previous, following, a, b, end_a, end_b)
                last_a, last_b = _next_together(found, following, a, b)
            if is_lull and last_a >= 0:
                _mark_blends(found, is_blend, a, b, last_a, last_b)
    return is_blend


@kernel
def _apart(found: Detections, a: int, b: int) -> float:
    first, second = offset(found.values, a, b, found.is_spherical)
    return max(abs(first), abs(second))


@kernel
def _is_contested(found: Detections, a: int, b: int) -> bool:
    squares, apart = 0.0, offset(found.values, a, b, found.is_spherical)
    for axis in range(found.values.shape[1]):
        variance = found.variances[a, axis] + found.variances[b, axis] + 2 * _LEAST_DEVIATION**2
        squares += apart[axis] ** 2 / variance
    return squares < _CONTESTED**2


@kernel
def _next_together(found: Detections, following: Indexes, a: int, b: int) -> tuple[int, int]:
    """The two chains' detections in the next block that has both, or -1."""
    a, b = following[a], following[b]
    for _ in range(2 * _APPROACH[1]):
        if a < 0 or b < 0:
            break
        if found.block[a] == found.block[b]:
            return a, b
        if found.block[a] < found.block[b]:
            a = following[a]
        else:
            b = following[b]
    return -1, -1


@kernel
def _way_out(
    found: Detections, following: Indexes, settled_with: Indexes, a: int, b: int
) -> tuple[int, int]:
    """The first pair after the encounter that begins after `a` and `b`."""
    end_a, end_b, clear = -1, -1, 0
    while clear < _CLEAR_RUN:
        next_a, next_b = _next_together(found, following, a, b)
        if next_a < 0:
            break
        if clear == 0:
            settled_with[a], settled_with[b] = b, a
            end_a, end_b = next_a, next_b
        if _is_contested(found, next_a, next_b):
            while end_a < next_a:
                settled_with[end_a], settled_with[end_b] = end_b, end_a
                end_a, end_b = _next_together(found, following, end_a, end_b)
            clear = -1
        a, b, clear = next_a, next_b, clear + 1
    return end_a, end_b


@kernel
def _settle(
    found: Detections, previous: Indexes, following: Indexes, a: int, b: int, end_a: int, end_b: int
) -> None:
    """Exchange the chains' tails if each arrival agrees better with the other's departure."""
    banks = np.empty((5, N_MODELS, 1 + PER_AXIS * found.values.shape[1]))
    for number, index in enumerate((a, b, end_a, end_b)):
        if not _approach(found, previous if number < 2 else following, index, banks[number]):
            return
    start, end = found.steps[found.block[a]], found.steps[found.block[end_a]]
    odds = 1.0
    for arrival, arrived in enumerate((a, b)):
        for departure, departed in enumerate((end_a, end_b)):
            predict(banks[arrival], end - start, banks[4], SWITCH_PROBABILITY)
            if found.is_spherical:
                transport(banks[4], found.values[arrived], found.values[departed])
            agreement = join(banks[4], banks[2 + departure])
            odds *= 1 / agreement if arrival == departure else agreement
    if not odds > _ODDS_TO_SWAP:
        return
    before = abs(turn(found.values[a, 0] - found.values[b, 0]))
    after = abs(turn(found.values[end_a, 0] - found.values[end_b, 0]))
    closest = start + (end - start) * before / (before + after + 1e-9)
    while following[a] != end_a and found.steps[found.block[following[a]]] <= closest:
        a = following[a]
    while following[b] != end_b and found.steps[found.block[following[b]]] <= closest:
        b = following[b]
    following[a], following[b] = following[b], following[a]
    previous[following[a]], previous[following[b]] = a, b


@kernel
def _approach(found: Detections, away: Indexes, index: int, bank: Reals) -> bool:
    """Run a bank up to a detection from the side that `away` leads to, if it has enough there."""
    path, count = np.empty(_APPROACH[1], np.int64), 0
    while index >= 0 and count < len(path):
        path[count], index, count = index, away[index], count + 1
    variances = np.empty(found.values.shape[1])
    for place in range(count - 1, -1, -1):
        here = path[place]
        for axis in range(len(variances)):
            variances[axis] = found.variances[here, axis] + _LEAST_DEVIATION**2
        if place == count - 1:
            begin(bank, found.values[here], variances, ANY_RATE)
        else:
            elapsed = found.steps[found.block[here]] - found.steps[found.block[path[place + 1]]]
            predict(bank, abs(elapsed), bank, SWITCH_PROBABILITY)
            if found.is_spherical:
                transport(bank, found.values[path[place + 1]], found.values[here])
            update(bank, found.values[here], variances)
    return count >= _APPROACH[0]


@kernel
def _mark_blends(
    found: Detections, is_blend: Flags, a: int, b: int, end_a: int, end_b: int
) -> None:
    """If two chains changed places while one was unheard, what lay about them was of both."""
    before = turn(found.values[b, 0] - found.values[a, 0])
    after = turn(found.values[end_b, 0] - found.values[end_a, 0])
    if before * after >= 0:
        return
    reach = max(abs(before), abs(after)) / 2
    start, end = found.steps[found.block[a]], found.steps[found.block[end_a]]
    first = found.values[a, 0] + before / 2
    drift = turn(found.values[end_a, 0] + after / 2 - first)
    for index in range(a, end_a):
        step = found.steps[found.block[index]]
        middle = first + drift * (step - start) / (end - start)
        if start < step < end and abs(turn(found.values[index, 0] - middle)) <= reach:
            is_blend[index] = True
            # Their errors do not average out, so each counts for its share of one detection.
            arc = reach * arc_per_degree(found, index)
            found.variances[index, 0] += arc**2 * (found.block[end_a] - found.block[a]) / 4
