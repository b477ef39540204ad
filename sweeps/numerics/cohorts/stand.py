"""Follow a stand through time, by the method of characteristics.

Each species is a chain of *cohorts*, from the largest to the newest, and one is added at each step.
A cohort follows its own growth curve, so no grid of sizes smears it, and a density that becomes
infinite is merely cohorts that draw together. The trees born between two cohorts form a *band*.
Sums use the trapezoid rule over the bands: each cohort stands for a number of trees in the band
above it, and a number in the band below. Heun's method advances them. Both are of second order, and
`fronts.py` keeps that order where a rate jumps.

When a chain is full, the cohorts that matter least are shared out between their neighbours, so
memory does not grow with time.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..compiling import inline
from . import programs
from .bands import GONE, pool, thin
from .chains import (
    ABOVE,
    AGE_ROW,
    BELOW,
    BORN,
    DEATH,
    FIRST_DEATH,
    FIRST_GROWTH,
    FIRST_SIDE,
    FIRST_SIZE,
    GROWTH,
    LANES,
    ONES,
    SIZE,
    STEP_ROW,
    TIME_ROW,
    TREES,
    WEIGHT,
    Floats,
    Integers,
    dot,
    fill,
    keep_apart,
    outer_part,
    part,
    run_over,
    short_part,
)
from .fronts import cross, has_riders, is_ranked, locate
from .programs import BEYOND, FELT, FIRST_LEVEL, KERNEL, KEY_ROW, LEVEL, STAGE, SUMMAND, Stages
from .sums import Flags, add_ranked, add_through_mesh

# numba compiles a function again for each constant that it is given, unless that is cast first.
_whole: Any = np.int64

# The rows of `Stand.states`.
VALUE, LARGEST, _BEGAN, _FIRST_RATE, _RATE, STATE_ROWS = range(6)
# The columns of `Stand.tally`. The totals follow.
NUMBER, RECRUITS, BIRTHS, FIRST_TOTAL = range(4)
# The places in `Stand.clock`. STEP is the last step that was chosen, and 0 before the first. WORK
# counts the steps of single cohorts. The last two shorten steps after a surprise, and count them.
AGE, FOUNDED, STEP, _BENDING, _STIFFNESS, WORK, _LONGEST, _EXTRA_STEPS = range(8)
# The worst signs of trouble so far: the share of a species above the largest size, a negative death
# rate and negative recruitment as shares of the pace, and a key that falls with size.
OUTGROWN, NEGATIVE_DEATH, NEGATIVE_BIRTHS, FALLING_KEY = range(8, 12)
# 1 once trees have ridden on a canopy's boundary, where the scheme is only of first order.
HAS_RIDERS, CLOCK_LENGTH = range(12, 14)
# The places in `Stand.sizes`: the largest size, a size that is small beside any that matters, the
# length at which a chain is thinned, and the three numbers that give the mesh of general kernels.
LARGEST_SIZE, SMALL_SIZE, FULL_LENGTH, MESH = range(4)
# The columns of `Stand.changes`: a species' mean size and its recruits at the start of the step,
# and three measures of its change per unit of time, in this step and in the last (see `_surprise`).
_MEAN_SIZE, _FIRST_RECRUITS, _THIS_STEP, _LAST_STEP, CHANGE_COLUMNS = 0, 1, 2, 5, 8
# What `advance` logs: each step to one age, only the given ages, or steps to exactly those ages.
EACH_STEP, EACH_STOP, GIVEN_STEPS = range(3)

# A state is followed to a relative accuracy down to this share of its largest value so far.
_LEAST_SHARE = 1e-7
# A step is taken again, shorter, if its surprise times its length is above this times the squared
# fineness. That is about the error of a whole smooth run, and steps are then seldom taken back.
_SURPRISE = 0.04
# Rates that chatter would surprise at every step. So a run may take only so many more steps than
# its pace asks for: a first allowance, and then a multiple of them.
_SPARE_STEPS, _MOST_SLOWING = 200, 3


class Stand(NamedTuple):
    """The trees and the other states of one patch, with room to work."""

    # Species × rows × cohorts, and the number in use.
    chains: Floats
    lengths: Integers
    # Species × rows × lanes, for the programs.
    blocks: Floats
    # False for a species that is rare, and so counts in no sum.
    present: Flags
    states: Floats
    # Each sum over the whole stand.
    sums: Floats
    tally: Floats
    changes: Floats
    clock: Floats
    sizes: Floats
    # Kernels × (species and size of the neighbour) × (species and size of the individual).
    kernels: Floats
    work: Floats
    places: Integers


@short_part
def _add_up(stages: Stages, stand: Stand, first: int) -> None:
    """Make one sum, and with it those that follow and have its key."""
    chains, lengths, present, sums = stand.chains, stand.lengths, stand.present, stages.sums
    columns, whole = sums[first], 0.0
    for s in range(len(lengths)):
        whole += dot(chains[s, columns[SUMMAND]], chains[s, TREES], lengths[s] * present[s])
    stand.sums[columns[programs.SUM_NUMBER]] = whole
    if columns[KERNEL] >= 0:
        weights, mesh = stand.kernels[columns[KERNEL]], stand.sizes[MESH:]
        add_through_mesh(columns, weights, mesh, chains, lengths, present, stand.work)
    elif columns[KEY_ROW] < 0:
        for s in range(len(lengths)):
            fill(stand.blocks[s], columns[FELT], whole)
    else:
        start = stop = 0
        for n in range(len(sums)):
            if sums[n, STAGE] == columns[STAGE] and sums[n, KEY_ROW] == columns[KEY_ROW]:
                start, stop = start if stop else n, n + 1
        if start == first:
            add_ranked(sums[start:stop], chains, lengths, present, stand.places)


@part
def _evaluate(stages: Stages, stand: Stand, rain: Floats, has_moved: bool) -> None:
    """Work out every rate and fill the tally. `rain` is empty unless births come from outside.

    In the middle of a step the cohorts have moved, and the totals are not needed.
    """
    keep_apart(False)
    chains, blocks, lengths, rows = stand.chains, stand.blocks, stand.lengths, stages.results
    tally, state_count = stand.tally, stand.states.shape[1]
    for s in range(len(lengths)):
        fill(blocks[s], _whole(AGE_ROW), stand.clock[AGE])
        fill(blocks[s], _whole(TIME_ROW), stand.clock[AGE] + stand.clock[FOUNDED])
        for r in range(state_count):
            fill(blocks[s], FIRST_SIDE + stages.front_count + r, stand.states[VALUE, r])
    for stage in range(1, len(stages.programs) + programs.CROSSED):
        for s in range(len(lengths)):
            run_over(stages.programs[stage], blocks[s], chains[s], _whole(0), lengths[s])
        for n in range(len(stages.switches)):
            if stages.switches[n, STAGE] == stage:
                locate(stages, n, chains, lengths, stand.present, has_moved)
        for n in range(len(stages.sums)):
            if stages.sums[n, STAGE] == stage:
                _add_up(stages, stand, n)

    for s in range(len(lengths)):
        trees, newest = chains[s, TREES], (lengths[s] - 1) % LANES
        for column in range(BIRTHS, BIRTHS + 1 if has_moved else tally.shape[1]):
            values = chains[s, rows[programs.BIRTHS + column - BIRTHS]]
            tally[s, column] = dot(trees, values, lengths[s])
        if not has_moved:
            tally[s, NUMBER] = dot(trees, chains[s, ONES], lengths[s])
        seeds = rain[s] if len(rain) else tally[s, BIRTHS]
        if stand.present[s]:
            seeds += blocks[s, rows[programs.ARRIVALS], newest]
        tally[s, RECRUITS] = seeds * blocks[s, rows[programs.ESTABLISHMENT], newest]
    for r in range(state_count):
        stand.states[_RATE, r] = blocks[0, rows[len(rows) - state_count + r], 0]


@part
def _pace(stages: Stages, stand: Stand) -> float:
    """Return the rate at which the stand changes, per unit of time, and note any trouble.

    It is the root mean square of relative growth and of death, over trees that are weighed half by
    their number and half by the square of their size. The newest cohort always counts a little.
    """
    keep_apart(False)
    clock, tally, changes = stand.clock, stand.tally, stand.work[1]
    squared, least_death, least_births = clock[_BENDING], 0.0, 0.0
    for s in range(len(stand.lengths)):
        chain, length, number = stand.chains[s], stand.lengths[s], tally[s, NUMBER] + 1e-300
        trees, sizes, growth, death = chain[TREES], chain[SIZE], chain[GROWTH], chain[DEATH]
        weighed, over, falls, negative = chain[WEIGHT], 0.0, 0, 0
        for k in range(length):
            if not sizes[k] > stand.sizes[LARGEST_SIZE]:
                break
            over += trees[k]
        for n in range(len(stages.sums)):
            keys = chain[max(stages.sums[n, KEY_ROW], 0)]
            for k in range(length - 1 if stages.sums[n, KEY_ROW] >= 0 else 0):
                falls += keys[k + 1] - keys[k] > 1e-9 * abs(keys[k + 1])
        clock[FALLING_KEY] = max(clock[FALLING_KEY], min(falls, 1))
        for k in range(length):
            weighed[k] = trees[k] * sizes[k]
        stand.changes[s, _FIRST_RECRUITS] = tally[s, RECRUITS]
        if tally[s, NUMBER] == 0 and tally[s, RECRUITS] == 0:
            continue
        scale = dot(trees, sizes, length) / number + stand.sizes[SMALL_SIZE]
        by_number, by_size = 0.5 / number, 0.5 / (dot(weighed, sizes, length) + 1e-300)
        stand.changes[s, _MEAN_SIZE] = scale
        for k in range(length):
            share = trees[k] * by_number + weighed[k] * sizes[k] * by_size
            weighed[k] = share + (0.1 if k == length - 1 else 0.0)
        for k in range(length):
            change = (growth[k] / (sizes[k] + scale)) ** 2 + death[k] ** 2
            changes[k] = change if weighed[k] > GONE else 0.0
            negative += death[k] < 0
        for k in range(length if negative else 0):
            least_death = min(least_death, death[k] if weighed[k] > GONE else 0.0)
        # A seed need not become a tree, and seeds that leave the patch do not hurry it.
        own = (min(abs(tally[s, BIRTHS]), abs(tally[s, RECRUITS])) / number) ** 2
        own += dot(weighed, changes, length)
        squared = own if not own <= squared else squared
        least_births = min(least_births, tally[s, RECRUITS] / number)
        clock[OUTGROWN] = max(clock[OUTGROWN], over / number)
    for r in range(stand.states.shape[1]):
        scale = abs(stand.states[VALUE, r]) + _LEAST_SHARE * stand.states[LARGEST, r]
        if scale > 0:
            squared = max(squared, (stand.states[_RATE, r] / scale) ** 2)
    pace = math.sqrt(squared)
    if pace > 0:
        clock[NEGATIVE_DEATH] = max(clock[NEGATIVE_DEATH], -least_death / pace)
        clock[NEGATIVE_BIRTHS] = max(clock[NEGATIVE_BIRTHS], -least_births / pace)
    return pace


@short_part
def _predict(stages: Stages, stand: Stand, step: float) -> None:
    """Take Euler's step from a stand that has been evaluated, and add the newest cohorts."""
    lengths, states, fronts = stand.lengths, stand.states, stages.front_count
    stand.clock[AGE] += step
    for s in range(len(lengths)):
        chain, block, recruits = stand.chains[s], stand.blocks[s], stand.tally[s, RECRUITS]
        if stand.tally[s, NUMBER] == 0 and not recruits > 0:
            # A species without trees does not limit the step, so its cohorts must not take it.
            for row in range(SIZE, FIRST_SIDE + fronts):
                chain[row, 0] = chain[row, lengths[s] - 1]
            lengths[s], chain[GROWTH, 0], chain[DEATH, 0] = 1, 0.0, 0.0
        new, half = lengths[s], step / 2 * max(recruits, 0.0)
        chain[BELOW, new - 1] = half
        fill(block, _whole(STEP_ROW), step)
        run_over(stages.programs[programs.PREDICT], block, chain, _whole(0), new)
        _add_newest(stages, stand, s, half)
        for n in range(fronts):
            first, levels = chain[stages.switches[n, FIRST_LEVEL]], chain[stages.switches[n, LEVEL]]
            for k in range(new):
                first[k] = levels[k]
            first[new], chain[FIRST_SIDE + n, new] = np.nan, chain[FIRST_SIDE + n, new - 1]
        if not fronts:
            pool(chain, new + 1)
    for r in range(states.shape[1]):
        states[_BEGAN, r], states[_FIRST_RATE, r] = states[VALUE, r], states[_RATE, r]
        states[VALUE, r] += step * states[_RATE, r]


@short_part
def _add_newest(stages: Stages, stand: Stand, s: int, trees: float) -> None:
    chain, new = stand.chains[s], stand.lengths[s]
    chain[SIZE, new] = stand.blocks[s, stages.results[programs.BIRTH_SIZE], 0]
    chain[ABOVE, new], chain[BELOW, new], chain[BORN, new] = trees, 0.0, stand.clock[AGE]
    stand.lengths[s] += 1


@short_part
def _correct(stages: Stages, stand: Stand, step: float) -> None:
    """Take the step again, at the mean of the rates at its two ends."""
    lengths, states, clock = stand.lengths, stand.states, stand.clock
    for s in range(len(lengths)):
        lengths[s] -= 1
        program = stages.programs[programs.CORRECT]
        run_over(program, stand.blocks[s], stand.chains[s], _whole(0), lengths[s])
        _add_newest(stages, stand, s, step / 2 * max(stand.tally[s, RECRUITS], 0.0))
    clock[_BENDING] = 0.0
    for r in range(states.shape[1]):
        change = states[_RATE, r] - states[_FIRST_RATE, r]
        states[VALUE, r] += step / 2 * change
        states[LARGEST, r] = max(states[LARGEST, r], abs(states[VALUE, r]))
        scale = abs(states[VALUE, r]) + _LEAST_SHARE * states[LARGEST, r]
        if scale > 0:
            clock[_BENDING] = max(clock[_BENDING], abs(change) / (step * scale))
            states[_BEGAN, r], states[_FIRST_RATE, r] = step / 2 * change, states[_RATE, r]


@part
def _surprise(stages: Stages, stand: Stand, step: float, pace: float) -> float:
    """Return by how much a species' rates have changed beyond what the last step foretold.

    Many trees of one size, as in the first generation or a class of an inventory, make rates jump
    in time: when they pass others, reach the canopy, or begin to seed. A step cannot tell when that
    was, and errs by about the jump times its length. The jump shows in the share of trees that
    cross a canopy's boundary, in their growth and death, or in the recruits.
    """
    keep_apart(False)
    changes, worst = stand.work[1], 0.0
    for s in range(len(stand.lengths)):
        chain, length, own = stand.chains[s], stand.lengths[s] - 1, stand.changes[s]
        weights, crossed, recruits = chain[WEIGHT], 0.0, stand.tally[s, RECRUITS]
        for n in range(stages.front_count):
            if is_ranked(stages.switches[n]):
                crossed += dot(weights, chain[stages.switches[n, BEYOND]], length)
                if has_riders(chain, n, length):
                    stand.clock[HAS_RIDERS] = 1
        mean_size = own[_MEAN_SIZE]
        for k in range(length):
            change = abs(chain[GROWTH, k] - chain[FIRST_GROWTH, k]) / (chain[SIZE, k] + mean_size)
            change += abs(chain[DEATH, k] - chain[FIRST_DEATH, k])
            changes[k] = change if weights[k] > GONE else 0.0
        number = stand.tally[s, NUMBER] + max(recruits, own[_FIRST_RECRUITS]) / pace + 1e-300
        seeded = (recruits - own[_FIRST_RECRUITS]) / number
        # Heun's method errs by a quarter of a jump in a rate, on average.
        measures = crossed * pace, dot(weights, changes, length) / 4, seeded / 4
        for n, measure in enumerate(measures):
            own[_THIS_STEP + n] = measure / step
            worst = max(worst, abs(measure - step * own[_LAST_STEP + n]))
    return worst


@short_part
def _take_back(stand: Stand) -> None:
    """Undo `_predict`, but for the age."""
    for s in range(len(stand.lengths)):
        stand.lengths[s] -= 1
        chain, length = stand.chains[s], stand.lengths[s]
        for row in range(BELOW + 1 - SIZE):
            for k in range(length):
                chain[SIZE + row, k] = chain[FIRST_SIZE + row, k]
        chain[BELOW, length - 1] = 0.0
    for r in range(stand.states.shape[1]):
        stand.states[VALUE, r] = stand.states[_BEGAN, r]


@short_part
def _is_kept(stages: Stages, stand: Stand, step: float, pace: float, fineness: float) -> bool:
    """Return whether a step has brought little surprise, and limit the next one."""
    clock, excess = stand.clock, _surprise(stages, stand, step, pace) * step
    excess /= _SURPRISE * fineness**2
    clock[_EXTRA_STEPS] = max(clock[_EXTRA_STEPS] + 1 - _MOST_SLOWING * step / clock[STEP], 0.0)
    if excess > 1 and clock[_EXTRA_STEPS] < _SPARE_STEPS and step > 1e-9 * clock[AGE]:
        clock[_LONGEST] = step / min(1.3 * math.sqrt(excess), 4)
        return False
    clock[_LONGEST] = min(2 * (clock[_LONGEST] or np.inf), 4 * clock[STEP])
    for s in range(len(stand.lengths)):
        for n in range(_LAST_STEP - _THIS_STEP):
            stand.changes[s, _LAST_STEP + n] = stand.changes[s, _THIS_STEP + n]
    return True


@short_part
def _note_stiffness(stand: Stand) -> None:
    """Compare the states' rates at the end of a step with those at its first try."""
    states, stand.clock[_STIFFNESS] = stand.states, 0.0
    for r in range(states.shape[1]):
        if abs(states[_BEGAN, r]) > 1e-7 * abs(states[VALUE, r]):
            stiffness = (states[_FIRST_RATE, r] - states[_RATE, r]) / states[_BEGAN, r]
            stand.clock[_STIFFNESS] = max(stand.clock[_STIFFNESS], stiffness)


@inline
def _step(
    stages: Stages, stand: Stand, step: float, pace: float, fineness: float, rain: Floats
) -> bool:
    """Take one step of Heun's method from a stand that has been evaluated, and evaluate it.

    A step of 0 needs no earlier evaluation, and in a new stand it puts the fronts in. Given a
    `pace`, a step that surprises is taken back, and then False is returned.
    """
    lengths, clock, fronts = stand.lengths, stand.clock, stages.front_count
    age, is_kept, has_moved = clock[AGE], True, step > 0 or (clock[WORK] == 0 and fronts > 0)
    if step:
        _predict(stages, stand, step)
    # One call of `_evaluate` serves both evaluations, as each copy takes seconds to compile.
    while True:
        _evaluate(stages, stand, rain, has_moved)
        if not has_moved:
            break
        has_moved = False
        if pace > 0 and not _is_kept(stages, stand, step, pace, fineness):
            _take_back(stand)
            clock[AGE], is_kept = age, False
            continue
        if step:
            _correct(stages, stand, step)
        for s in range(len(lengths)):
            chain, length = stand.chains[s], lengths[s]
            if fronts:
                block, places = stand.blocks[s], stand.places[0]
                length = cross(stages, block, chain, length, step, stand.work, places)
            pool(chain, length)
            # The next step needs room for a cohort, and for a pair at each front.
            is_full = step > 0 and length >= stand.sizes[FULL_LENGTH]
            if is_full or length + 2 * fronts >= chain.shape[1]:
                length = thin(chain, fronts, length, stand.work[0], stand.sizes[SMALL_SIZE])
            lengths[s] = length
    if step and is_kept:
        _note_stiffness(stand)
    # A step costs as much as 20 cohorts, and so do 8,000 entries of a general kernel.
    clock[WORK] += 20 + stand.kernels.size / 400
    for length in lengths:
        clock[WORK] += length
    return is_kept


@short_part
def _choose_step(clock: Floats, pace: float, fineness: float, left: float, longest: float) -> float:
    """Return the next step towards an age that is `left` away, or NaN if there is none."""
    # Steps lengthen gradually, and the first is short, since nothing is known of bending.
    step, last = fineness / pace, clock[STEP]
    step = min(step, last * (1 + 2 * fineness) if last else 0.1 * min(step, fineness * left))
    if clock[_STIFFNESS] * step > 1:
        step = max(1 / clock[_STIFFNESS], last / 2)
    if not 0 < step < np.inf:
        return np.nan
    clock[STEP], step = step, min(step, longest)
    return left / math.ceil(left / step - 1e-9) if left < 4 * step else step


@outer_part
def advance(
    stages: Stages,
    stand: Stand,
    mode: int,
    stops: Floats,
    fineness: float,
    limits: tuple[float, float],
    rain: Floats,
    log: Floats,
    weights: Floats,
    by_age: Floats,
) -> int:
    """Advance a stand, and return the number of rows written to the `log`, negated after a failure.

    A row has the age, the tally, the states and the sums. The first is the present state.

    Args:
        mode: EACH_STEP, EACH_STOP or GIVEN_STEPS.
        stops: the one age to stop at with EACH_STEP, and otherwise the age for each row.
        fineness: a step is this share of the time over which the stand changes.
        limits: with EACH_STOP, the longest step as a share of the time between two stops, and the
            WORK at which the call returns early.
        rain: rows × species, the births that reach the patch. Without columns they are its own.
        weights, by_age: unless `by_age` has no columns, each row's births are added to it with this
            weight, by species and the parent's age. The columns span the ages up to the last stop.
    """
    chains, lengths, clock = stand.chains, stand.lengths, stand.clock
    row, tally = 0, stand.tally.reshape(stand.tally.size)
    for s in range(len(lengths) if clock[WORK] == 0 else 0):
        run_over(stages.programs[0], stand.blocks[s], chains[s], _whole(0), chains.shape[2])
    while row < len(log):
        step, pace, stop = 0.0, 0.0, stops[0 if mode == EACH_STEP else row]
        left = stop - clock[AGE]
        if row and mode == GIVEN_STEPS:
            step = clock[STEP] = left
        elif row and left > 1e-12 * clock[AGE]:
            longest = np.inf
            if mode == EACH_STOP:
                longest = min(limits[0] * (stop - stops[row - 1]), clock[_LONGEST] or np.inf)
            pace = _pace(stages, stand)
            step = _choose_step(clock, pace, fineness, left, longest)
            if not step > 0:
                return -row
            # On bare ground, the time to the next stop is all that sets a scale.
            pace = pace or 1 / (stop - stops[row - 1] if mode == EACH_STOP else left)
        elif row and mode == EACH_STEP:
            return row
        seeds = rain[min(row, len(rain) - 1)]
        if not _step(stages, stand, step, pace * (mode == EACH_STOP), fineness, seeds):
            continue
        if mode == GIVEN_STEPS and row % 8 == 1:
            _pace(stages, stand)

        log[row, 0], column = clock[AGE], 1
        for values in (tally, stand.states[VALUE], stand.sums):
            for value in values:
                log[row, column] = value
                column += 1
                if not abs(value) < 1e250:
                    return -row - 1
        if mode == EACH_STOP and row and stop - clock[AGE] > 1e-12 * clock[AGE]:
            if clock[WORK] > limits[1]:
                return row
            continue
        for s in range(len(lengths) * (by_age.shape[1] > 0)):
            scale = (by_age.shape[1] - 1.000001) / stops[-1]
            for k in range(lengths[s]):
                births = weights[row] * chains[s, TREES, k]
                births *= chains[s, stages.results[programs.BIRTHS], k]
                place = (clock[AGE] - chains[s, BORN, k]) * scale
                by_age[s, int(place)] += births * (int(place) + 1 - place)
                by_age[s, int(place) + 1] += births * (place - int(place))
        row += 1
    return len(log)
