"""Track the fronts at which growth or death jumps, such as the boundary of a canopy.

The density of trees jumps at a front too. If that jump lay somewhere within a band, a tree of
another species would feel a cover that is wrong by a part of the band. It would cross too early or
too late by a part of a step, and as every tree crosses, the scheme would be of first order.

So a front lies between two cohorts of one size, one on each side, and no band spans it. Through a
step, every cohort keeps the rates of its own side. That is exact for the trees that reach the front
just as the step ends, and all others are still ranked rightly against those. Then:

1. `locate` finds those trees: the place in a band at which the switch is now 0.
2. `cross` gives each cohort that has passed the front the other side's rates for the rest of the
   step, and cuts the band with a new pair of cohorts. The old pair is usually merged away.

A switch that is only in summands, such as a least size for basal area, needs no front. The band
that it divides is counted in two parts.
"""

from __future__ import annotations

import math

from . import programs
from .bands import same_sides, share_out, shift
from .chains import (
    ABOVE,
    BELOW,
    BORN,
    DEATH,
    FIRST_GROWTH,
    FIRST_SIDE,
    FIRST_SIZE,
    GROWTH,
    LANES,
    SIZE,
    TREES,
    Floats,
    Integers,
    fill,
    keep_apart,
    part,
    run_over,
    short_part,
)
from .programs import (
    BEYOND,
    FELT,
    FIRST_LEVEL,
    FIRST_SLOPE,
    KEY_ROW,
    LEVEL,
    MEMORY,
    ROOT,
    SIGN,
    SIZE_SLOPE,
    TIMING,
    TRIED_SIDE,
    Stages,
)
from .sums import Flags, down_to, over_tree

# A front is located to this share of its band. Bisection alone would need 14 of the iterations.
_PRECISION, _MOST_ITERATIONS = 1e-4, 30
# An old front is merged away if the band behind it is at most this many times as wide as the one
# that has just crossed. So no band holds more than two or three steps' crossings.
_WIDEST = 1.5
# The lanes of a switch's MEMORY: by how much its slope in time changes when all trees leave its
# side above 0. Then, from the last step, its value before they did and their time beyond it.
_RESPONSE, _UNCORRECTED, _TIME_BEYOND = range(3)
# Trees slide if the far side would drive them back by more than this times their overshoot. The
# margin lets those cross that merely stop there.
_DRIVEN_BACK = 1.1
# The rows of the list of new fronts: the band and the share of it, the switch, the size, date of
# birth and half the density there, and the first cohort of the old front or -1.
_BAND, _SHARE, _SWITCH, _SIZE, _BORN, _DENSITY, _OLD, CUT_ROWS = range(8)


@short_part
def is_ranked(switch: Integers) -> bool:
    """Return whether a switch depends on a sum over larger trees."""
    found = False
    for column in range(FIRST_SLOPE, len(switch)):
        found |= switch[column] >= 0
    return found


@short_part
def has_riders(chain: Floats, n: int, length: int) -> bool:
    """Return whether trees began the step piled on front n, and grow faster below than above."""
    sizes, growth, sides, riders = chain[FIRST_SIZE], chain[FIRST_GROWTH], chain[FIRST_SIDE + n], 0
    for k in range(length - 3):
        is_pile = (sizes[k] == sizes[k + 2]) | (sizes[k + 1] == sizes[k + 3])
        riders += is_pile & (sides[k + 1] != sides[k + 2]) & (growth[k + 2] > growth[k + 1])
    return riders > 0


@short_part
def _within(values: Floats, band: int, share: float) -> float:
    return values[band] + share * (values[band + 1] - values[band])  # type: ignore[no-any-return]


@part
def _root(
    switch: Integers,
    sums: Integers,
    chains: Floats,
    lengths: Integers,
    present: Flags,
    s: int,
    band: int,
) -> float:
    """Return the share of a band, from its top, at which a switch is 0.

    The switch is taken as linear in size and in the sums. But a sum over larger trees is not linear
    within the band, since the other species' fronts lie there too, so it is looked up at each try
    of the Illinois method.
    """
    keep_apart(True)
    chain = chains[s]
    levels = chain[switch[LEVEL]]
    low, high, at_low, at_high = 0.0, 1.0, levels[band], levels[band + 1]
    share, small, moved = at_low / (at_low - at_high), _PRECISION * abs(at_low - at_high), 0
    if not 0 < share < 1:
        return 1.0 if abs(at_high) < abs(at_low) else 0.0
    for attempt in range(_MOST_ITERATIONS if is_ranked(switch) else 0):
        level, born = _within(levels, band, share), _within(chain[BORN], band, share)
        for n in range(len(sums)):
            if switch[FIRST_SLOPE + n] < 0:
                continue
            columns = sums[n]
            key = _within(chain[columns[KEY_ROW]], band, share)
            felt = down_to(chain, columns, band, share) if present[s] else 0.0
            for other in range(len(lengths)):
                if other != s and present[other] and lengths[other] > 1:
                    felt += over_tree(chains[other], lengths[other], columns, key, born)
            slope = _within(chain[switch[FIRST_SLOPE + n]], band, share)
            level += slope * (felt - _within(chain[columns[FELT]], band, share))
        if not (abs(level) > small and high - low > _PRECISION):
            break
        if (level > 0) == (at_low > 0):
            low, at_low, at_high, moved = share, level, at_high / (2 if moved > 0 else 1), 1
        else:
            high, at_high, at_low, moved = share, level, at_low / (2 if moved < 0 else 1), -1
        # Another species' trees of one size make a cliff, which only bisection finds quickly.
        share = low + (high - low) * (0.5 if attempt > 5 else at_low / (at_low - at_high))
    return share  # type: ignore[no-any-return]


@part
def locate(
    stages: Stages, n: int, chains: Floats, lengths: Integers, present: Flags, has_moved: bool
) -> None:
    """Find the sign of switch n at each cohort, the bands that it divides, and so each δ.

    Unless the cohorts have moved since `cross`, they are on their own sides of every front.
    """
    keep_apart(False)
    switch, is_front = stages.switches[n], n < stages.front_count
    for s in range(len(lengths)):
        chain, length = chains[s], lengths[s]
        levels, first, signs = chain[switch[LEVEL]], chain[switch[FIRST_LEVEL]], chain[switch[SIGN]]
        beyond = chain[switch[BEYOND]]
        sides = chain[FIRST_SIDE + n] if is_front else signs
        if is_front and has_moved:
            for k in range(length):
                sign = 1.0 if levels[k] > 0 else -1.0 if levels[k] < 0 else 0.0
                # A tree that has stopped on a front stays on its side, whatever rounding says.
                signs[k] = sides[k] if levels[k] == first[k] else sign
                beyond[k] = signs[k] != sides[k]
        else:
            for k in range(length):
                signs[k], beyond[k] = levels[k] > 0, 0.0
            if is_front:
                continue
        for k in range(length - 1):
            if signs[k] == signs[k + 1] or not chain[BELOW, k] + chain[ABOVE, k + 1] > 0:
                continue
            share = _root(switch, stages.sums, chains, lengths, present, s, k)
            chain[switch[ROOT], k] = share
            for end, row, way in ((k, BELOW, 1 - share), (k + 1, ABOVE, share)):
                if chain[row, end] > 0:
                    across = way**2 * chain[row, end] / chain[TREES, end]
                    beyond[end] += across if signs[end] == sides[end] else -across


@part
def _time_crossings(
    switch: Integers, chain: Floats, sides: Floats, length: int, top: int, bottom: int
) -> tuple[int, int]:
    """Give a run of cohorts that have crossed a switch the share of the step that came before.

    In general that is where the line between the switch's two values meets 0. But a sum over larger
    trees bends at the front, so its value beyond is no guide. The crossings are then spread evenly
    between the old front, at the start of the step, and the new one, at its end. The measure is the
    switch's first value if that fell at one rate for the whole run, as when a canopy closes, and
    otherwise the first size.

    Returns:
        The band with the new front and the first cohort of the old front. Either may be -1.
    """
    keep_apart(True)
    levels, first, timing = chain[switch[LEVEL]], chain[switch[FIRST_LEVEL]], chain[switch[TIMING]]
    sizes, band, old, leader = chain[FIRST_SIZE], -1, -1, top
    goes_up = bottom < length - 2 and sides[bottom + 1] == sides[bottom]
    goes_down = top > 0 and sides[top - 1] == sides[top]
    if goes_up != goes_down:
        band, leader, old = (bottom, top, top - 1) if goes_up else (top - 1, bottom, bottom)
        if not (0 <= old < length - 2 and sizes[old] == sizes[old + 1]):
            old = -1
        if not (band < length - 2 and chain[BELOW, band] + chain[ABOVE, band + 1] > 0):
            band = -1
    measure, origin, reach = first, 0.0, 0.0
    if band >= 0 and is_ranked(switch):
        reach = _within(first, band, chain[switch[ROOT], band])
        is_even = abs(first[leader]) + abs(levels[leader] + reach) < 0.25 * abs(reach)
        width = _within(sizes, band, chain[switch[ROOT], band]) - sizes[leader]
        if old >= 0 and width != 0 and not is_even:
            measure, origin, reach = sizes, sizes[leader], width
    for k in range(top, bottom + 1):
        share = (measure[k] - origin) / reach if reach else first[k] / (first[k] - levels[k])
        timing[k] = min(share, 1.0) if share > 0 else 0.0
    return band, old


@part
def _make_good(stages: Stages, block: Floats, chain: Floats, k: int, step: float) -> None:
    """Give a cohort the rates beyond each switch that it has crossed, from the time of crossing.

    If the far side's growth drives it back, it slides along the front: it ends the step there, on
    its old side, and has the far side's rates for just so long as that takes. A switch on the whole
    stand, such as a limit to its basal area, is driven back as it was at its last crossing.
    """
    keep_apart(True)
    switches, rows, lane = stages.switches, stages.results, k % LANES
    for n in range(stages.front_count):
        fill(block, switches[n, TRIED_SIDE], chain[FIRST_SIDE + n, k])
    growth, death, gain, risk = chain[GROWTH, k], chain[DEATH, k], 0.0, 0.0
    # How far the cohort is from the size at which the switches were evaluated.
    offset = step / 2 * (growth - chain[FIRST_GROWTH, k])
    while True:
        next_switch, earliest = -1, math.inf
        for n in range(stages.front_count):
            is_due = chain[switches[n, SIGN], k] != block[switches[n, TRIED_SIDE], 0]
            if is_due and chain[switches[n, TIMING], k] < earliest:
                next_switch, earliest = n, chain[switches[n, TIMING], k]
        if next_switch < 0:
            break
        switch, side = switches[next_switch], chain[FIRST_SIDE + next_switch, k]
        fill(block, switch[TRIED_SIDE], chain[switch[SIGN], k])
        run_over(stages.programs[programs.CROSSED], block, chain, k - lane, k + 1)
        faster = block[rows[programs.CROSSED_GROWTH], lane] - growth
        deadlier = block[rows[programs.CROSSED_DEATH], lane] - death
        time, slope = (1 - earliest) * step, chain[switch[SIZE_SLOPE], k]
        past = chain[switch[LEVEL], k] + slope * (offset + gain)
        memory, is_shared = block[switch[MEMORY]], slope == 0 and not is_ranked(switch)
        driven_back = -(side * memory[_RESPONSE] if is_shared else slope * faster) * time / past
        if driven_back > _DRIVEN_BACK and side * past < 0:
            chain[switch[SIGN], k] = side
            fill(block, switch[TRIED_SIDE], side)
            time /= driven_back
        else:
            growth, death = growth + faster, death + deadlier
        # After a very short time, the response would be lost in the step's own error.
        if is_shared and time > step / 50:
            memory[_UNCORRECTED], memory[_TIME_BEYOND] = past, side * time
        gain, risk = gain + time * faster, risk + time * deadlier
    survival = math.exp(-risk)
    chain[SIZE, k] = max(chain[SIZE, k] + gain, block[rows[programs.BIRTH_SIZE], 0])
    chain[ABOVE, k] *= survival
    chain[BELOW, k] *= survival


@short_part
def _may_go(chain: Floats, fronts: int, old: int, band: int, size: float, born: float) -> bool:
    """Return whether an old front can be merged away, given the new one's size and birth."""
    is_fine = True
    for k in range(old - 1, old + 2):
        is_fine &= k == band or same_sides(chain, fronts, k, k + 1)
    near, far = (old, old - 1) if old < band else (old + 1, old + 2)
    is_fine &= chain[BELOW, min(near, far)] + chain[ABOVE, max(near, far)] > 0
    for row, front in ((SIZE, size), (BORN, born)):
        is_fine &= abs(chain[row, far] - chain[row, near]) <= _WIDEST * abs(
            chain[row, near] - front
        )
    return is_fine  # type: ignore[no-any-return]


@part
def _cut(chain: Floats, fronts: int, length: int, cuts: Floats, count: int) -> int:
    """Put a pair of cohorts at each new front, from the lowest up. Return the new length."""
    keep_apart(True)
    untouched, last_band, last_share = length, -1, 1.0
    for c in range(count):
        band, old, row = int(cuts[_BAND, c]), int(cuts[_OLD, c]), FIRST_SIDE + int(cuts[_SWITCH, c])
        size, born, side = cuts[_SIZE, c], cuts[_BORN, c], chain[row, band + 1]
        # A band that has just been cut is now only its upper part.
        extent = last_share if band == last_band else 1.0
        share, density = cuts[_SHARE, c] / extent if extent else 0.0, cuts[_DENSITY, c] * extent
        next_band = cuts[_BAND, c + 1] if c + 1 < count else -1
        goes = old > next_band + 1 and band > next_band and max(old + 2, band + 1) < untouched
        goes = goes and _may_go(chain, fronts, old, band, size, born)
        if chain[row, band] == side or not (goes or length + 2 <= chain.shape[1]):
            continue
        last_band, last_share, untouched = band, cuts[_SHARE, c], band
        chain[BELOW, band] *= share
        chain[ABOVE, band + 1] *= 1 - share
        trees, old_size, old_born, upper, behind = 0.0, 0.0, 0.0, band + 1, old + 1
        if goes:
            for k in (old, old + 1):
                trees += chain[ABOVE, k] + chain[BELOW, k]
            old_size, old_born = (chain[SIZE, old] + chain[SIZE, old + 1]) / 2, chain[BORN, old]
        if goes and old < band:
            shift(chain, fronts, old + 2, band + 1, -2)
            upper, behind, untouched = band - 1, old - 1, old - 1
        else:
            shift(chain, fronts, band + 1, old if goes else length, 2)
        for k in (upper, upper + 1):
            chain[SIZE, k], chain[BORN, k] = size, born
            for other in range(FIRST_SIDE, FIRST_SIDE + fronts):
                chain[other, k] = chain[other, upper + 2]
        chain[row, upper] = chain[row, upper - 1]
        chain[ABOVE, upper], chain[BELOW, upper] = share * density, 0.0
        chain[ABOVE, upper + 1], chain[BELOW, upper + 1] = 0.0, (1 - share) * density
        if goes:
            share_out(chain, behind, behind + 1, trees, old_size, old_born)
        else:
            length += 2
    return length


@short_part
def _is_first_crossing(switches: Integers, chain: Floats, n: int, k: int) -> bool:
    """Return whether a cohort has crossed none of the switches before switch n."""
    is_first = True
    for earlier in range(n):
        is_first &= chain[switches[earlier, SIGN], k] == chain[FIRST_SIDE + earlier, k]
    return is_first


@short_part
def _slides_as_one(switch: Integers, chain: Floats, n: int, k: int) -> bool:
    """Return whether cohort k has the value of a switch that the one before it has slid along."""
    levels, sides = chain[switch[LEVEL]], chain[FIRST_SIDE + n]
    return levels[k] == levels[k - 1] and sides[k] == sides[k - 1]  # type: ignore[no-any-return]


@part
def cross(
    stages: Stages,
    block: Floats,
    chain: Floats,
    length: int,
    step: float,
    cuts: Floats,
    crossed: Integers,
) -> int:
    """Take one species across its fronts at the end of a step, and return its new length.

    `cuts` and `crossed` are room to work. A step of 0 only sets the sides and cuts the bands.
    """
    keep_apart(True)
    count, crossed_count, fronts = 0, 0, stages.front_count
    for n in range(fronts):
        switch, sides = stages.switches[n], chain[FIRST_SIDE + n]
        signs, timed, front, old = chain[switch[SIGN]], -1, -1, -1
        memory = block[switch[MEMORY]]
        if memory[_TIME_BEYOND]:
            change = chain[switch[FIRST_LEVEL], 0] - memory[_UNCORRECTED]
            memory[_RESPONSE], memory[_TIME_BEYOND] = change / memory[_TIME_BEYOND], 0.0
        for k in range(length):
            lower = min(k + 1, length - 1)
            if signs[k] == sides[k] == signs[lower] == sides[lower]:
                continue
            if signs[k] != sides[k] and _is_first_crossing(stages.switches, chain, n, k):
                crossed[crossed_count], crossed_count = k, crossed_count + 1
            # A run is timed as soon as it is next, since the front may be in the band above it.
            top = k if signs[k] != sides[k] and k > timed else lower
            if signs[top] != sides[top] and top > timed:
                timed = top
                while timed + 1 < length and sides[top] == sides[timed + 1] != signs[timed + 1]:
                    timed += 1
                front, old = _time_crossings(switch, chain, sides, length, top, timed)
            has_trees = chain[BELOW, k] + chain[ABOVE, lower] > 0
            if signs[k] == signs[lower] or not has_trees or count == cuts.shape[1]:
                continue
            share, place = chain[switch[ROOT], k], count
            while place and (cuts[_BAND, place - 1], cuts[_SHARE, place - 1]) < (1.0 * k, share):
                for row in range(CUT_ROWS):
                    cuts[row, place] = cuts[row, place - 1]
                place -= 1
            cuts[_BAND, place], cuts[_SHARE, place], cuts[_SWITCH, place] = k, share, n
            cuts[_SIZE, place] = _within(chain[SIZE], k, share)
            cuts[_BORN, place] = _within(chain[BORN], k, share)
            cuts[_DENSITY, place] = (1 - share) * chain[BELOW, k] + share * chain[ABOVE, lower]
            cuts[_OLD, place], count = old if front == k else -1, count + 1
    for k in crossed[:crossed_count]:
        if step > 0 and k < length - 1:
            _make_good(stages, block, chain, k, step)
        for n in range(fronts):
            switch = stages.switches[n]
            # The newest cohort has had no time to be driven back, so it does as the one before it.
            has_slid = step > 0 and k == length - 1 and _slides_as_one(switch, chain, n, k)
            if not has_slid:
                chain[FIRST_SIDE + n, k] = chain[switch[SIGN], k]
    return _cut(chain, fronts, length, cuts, count)
