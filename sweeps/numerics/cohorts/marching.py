"""Follow one life of each species through a stand that is at rest.

At rest, the trees of age a number b·S(a), where b is the flow of recruits and S their survival. A
sum over all trees is then an integral over one life. A sum over larger trees is its total, less the
integral up to the present size. So, given the recruits, the totals and the other states, one pass
from birth to death gives them all again, and a steady state is a root in those few unknowns
(Kirkilionis et al. 2001, Math. Models Methods Appl. Sci. 11: 1101).

Where trees are ranked, all species must pass each height together. Height will not do as the clock,
since a species takes for ever to reach its greatest. The clock τ is therefore the sum of their
ages: each ages at a share of it that is inversely proportional to its growth in height. One that
stops growing takes all the time until it has died out, and then the others go on.

The integrator is Dormand and Prince's of order 5. The signs of the switches are held during a step,
and a step that would change one ends there, so jumps cost no order.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..compiling import kernel
from ..program import run
from .chains import part, short_part
from .programs import (
    FIRST_SUMMAND,
    KEY,
    KEY_SLOPE,
    M_ARRIVALS,
    M_BIRTH_SIZE,
    M_BIRTHS,
    M_DEATH,
    M_ESTABLISHMENT,
    M_GROWTH,
    Marcher,
)

Floats = NDArray[np.float64]
# numba compiles a kernel again for each constant that it is given, unless that is cast first.
_whole: Any = np.int64

# What is integrated for each species. From NUMBER on they are sums over a recruit's life: its
# length, its discounted births times age, and those births. The summands and the totals follow.
SIZE, AGE, RISK, NUMBER, AGED_BIRTHS, BIRTHS, FIRST_SUM = range(7)
# The columns of `Lives.facts`. SHARE is the species' present share of the clock.
RECRUITS, DISCOUNT, ARRIVALS, ESTABLISHMENT, LAST_DEATH, SHARE, PHASE, FACTS = range(8)
# A species waits until the others reach the height at which it is born.
WAITING, LIVING, DONE = range(3)
# A row of the record has, for each species, what is integrated, its block's rows, and then its
# share of the clock and its event. An event is the number of the switch that it is about to cross.
NO_EVENT, IS_BORN = -1, -2
# What `march` returns in place of a number of rows.
FAILED = -1

_TABLEAU = np.array(
    [
        [1 / 5, 0, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84, 0],
        # The difference between the solutions of order 5 and 4.
        [71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40],
    ]
)
# A life takes a hundred steps or so. So many more mean a rate that is stiff, or chatters.
_MOST_STEPS = 5000
# The least growth in height, so that a tree that stands still has a finite share of the clock.
SLOWEST = 1e-100
# A life that has had no births is followed until its survival is exp(−this).
_HOPELESS = 150.0


class Lives(NamedTuple):
    """Some species in one stand, with room to work."""

    # Blocks × rows × lanes. Species s is lane s % 8 of block s // 8.
    blocks: Floats
    facts: Floats
    # Each sum over the whole stand.
    totals: Floats
    # Species × what is integrated: now, at the end of a trial step, and its rates at the 7 stages.
    now: Floats
    trial: Floats
    rates: Floats
    # Species × the rows of its block at birth.
    newborn: Floats
    # Species × kinds of event: how far each was from it before the present step.
    before: Floats


@short_part
def _at(blocks: Floats, row: int, species: int) -> float:
    return blocks[species >> 3, row, species & 7]  # type: ignore[no-any-return]


@short_part
def _has_ranks(program: Marcher) -> bool:
    count = 0
    for m in range(len(program.is_ranked)):
        count += program.is_ranked[m]
    return count > 0


@part
def _rates(program: Marcher, lives: Lives, y: Floats, stage: int) -> None:
    """Run the program at the state y, and put the rates by the common clock into a stage."""
    blocks, facts, rates, first = lives.blocks, lives.facts, lives.rates, program.first_result
    count, is_ranked = len(y), False
    for m in range(len(lives.totals)):
        value = lives.totals[m]
        if program.is_ranked[m]:
            is_ranked, signed = True, False
            for s in range(count):
                value -= facts[s, RECRUITS] * y[s, FIRST_SUM + m]
                signed |= y[s, FIRST_SUM + m] < 0
            # A total that is too small must not end in negative shade, under which trees race.
            if value < 0 and lives.totals[m] >= 0 and not signed:
                value = 0.0
        for s in range(count):
            blocks[s >> 3, 1 + m, s & 7] = value
    for s in range(count):
        blocks[s >> 3, 0, s & 7] = y[s, SIZE]
    for block in range(len(blocks)):
        run(program.address, program.is_ranked, blocks[block])

    slowness = 0.0
    for s in range(count):
        facts[s, SHARE] = 1.0 * (facts[s, PHASE] == LIVING)
        if is_ranked and facts[s, PHASE] == LIVING:
            rise = _at(blocks, first + KEY_SLOPE, s) * _at(blocks, first + M_GROWTH, s)
            facts[s, SHARE] = 1 / max(rise, SLOWEST)
            slowness += facts[s, SHARE]
    for s in range(count):
        if facts[s, PHASE] != LIVING:
            for column in range(y.shape[1]):
                rates[stage, s, column] = 0
            continue
        if is_ranked:
            facts[s, SHARE] /= slowness
        share, growth = facts[s, SHARE], _at(blocks, first + M_GROWTH, s)
        alive = discounted = share * math.exp(-y[s, RISK])
        if facts[s, DISCOUNT]:
            discounted = share * math.exp(-y[s, RISK] - facts[s, DISCOUNT] * y[s, AGE])
        rates[stage, s, SIZE] = 0.0 if growth < 0 else share * growth
        rates[stage, s, AGE], rates[stage, s, NUMBER] = share, alive
        rates[stage, s, RISK] = share * _at(blocks, first + M_DEATH, s)
        rates[stage, s, BIRTHS] = discounted * _at(blocks, first + M_BIRTHS, s)
        rates[stage, s, AGED_BIRTHS] = y[s, AGE] * rates[stage, s, BIRTHS]
        for column in range(FIRST_SUM, y.shape[1]):
            rates[stage, s, column] = alive * _at(
                blocks, first + FIRST_SUMMAND + column - FIRST_SUM, s
            )


@part
def _try_step(program: Marcher, lives: Lives, step: float, small: float) -> float:
    """Take a trial step, and return its relative error. The block is left at its end."""
    now, trial, rates = lives.now, lives.trial, lives.rates
    for stage in range(6):
        for s in range(len(now)):
            for column in range(now.shape[1]):
                change = 0.0
                for earlier in range(6):  # A loop of a fixed length is unrolled.
                    if earlier <= stage:
                        change += _TABLEAU[stage, earlier] * rates[earlier, s, column]
                trial[s, column] = now[s, column] + step * change
        _rates(program, lives, trial, stage + 1)
    worst = 0.0
    for s in range(len(now)):
        for column in range(now.shape[1]):
            error = 0.0
            for stage in range(7):
                error += _TABLEAU[6, stage] * rates[stage, s, column]
            if error != error:
                return np.inf
            scale = abs(trial[s, column]) + (small if column == SIZE else 1.0 * (column == RISK))
            if column == AGED_BIRTHS or not error:
                continue
            error = abs(step * error) / scale
            if column > RISK and not now[s, column]:
                # A sum that starts as a power of age has no relative accuracy in its first step,
                # however short. So that step counts only as the share of a life that it takes.
                grown = (trial[s, SIZE] - now[s, SIZE]) / (abs(trial[s, SIZE]) + small)
                error *= min(grown + abs(trial[s, RISK] - now[s, RISK]), 1.0)
            worst = max(worst, error)
    return worst


@short_part
def _switch(program: Marcher, lives: Lives, s: int, k: int) -> float:
    """Return how far a species is from its next event of one kind: below 0 it is past it."""
    blocks, first = lives.blocks, program.first_result
    if k == program.switch_count:
        if lives.facts[s, PHASE] != WAITING:
            return 1.0
        height = -np.inf
        for other in range(len(lives.facts)):
            if lives.facts[other, PHASE] == LIVING:
                height = max(height, _at(blocks, first + KEY, other))
        return _at(blocks, first + KEY, s) - height
    if lives.facts[s, PHASE] != LIVING:
        return 1.0
    sums = len(lives.totals)
    sign = _at(blocks, 1 + sums + program.state_count + k, s)
    value = _at(blocks, first + FIRST_SUMMAND + sums + program.total_count + k, s)
    return sign * value if sign else -abs(value)


@short_part
def _write(lives: Lives, record: Floats, row: int, species: int, event: int) -> int:
    """Add the present state to the record, if there is room, and return the number of its rows."""
    if row >= len(record):
        return row + 1
    width = lives.now.shape[1]
    for s in range(len(lives.now)):
        for column in range(width):
            record[row, s, column] = lives.now[s, column]
        for column in range(lives.blocks.shape[1]):
            record[row, s, width + column] = _at(lives.blocks, column, s)
        record[row, s, -2] = lives.facts[s, SHARE]
        record[row, s, -1] = event if s == species else NO_EVENT
    return row + 1


@short_part
def _is_over(program: Marcher, lives: Lives, s: int, tolerance: float, may_jump: bool) -> bool:
    """Return whether a life can end here. If so, add the rest of it, as if its rates stayed."""
    y, rates, facts = lives.now[s], lives.rates[0, s], lives.facts[s]
    if not facts[SHARE] > 0:
        return False
    death = _at(lives.blocks, program.first_result + M_DEATH, s)
    fading, lost = death + facts[DISCOUNT], y[RISK] + facts[DISCOUNT] * y[AGE]
    # A tree that has stopped growing keeps its rates, unless it is its own kind that shades it.
    is_still = (
        may_jump and facts[SHARE] > 0.99 and rates[SIZE] * y[AGE] <= 0.01 * tolerance * abs(y[SIZE])
    )
    if facts[RECRUITS] > 0 and _has_ranks(program):
        is_still = False
    if not (is_still or abs(lost) > _HOPELESS):
        if lost < -0.7 * math.log(tolerance) or not fading > 0:
            return False
        if not y[BIRTHS] and may_jump:
            return False
        for column in range(BIRTHS, len(y) if facts[RECRUITS] else FIRST_SUM):
            if abs(rates[column]) > tolerance * fading * facts[SHARE] * abs(y[column]):
                return False
    for column in range(NUMBER, len(y)):
        rate = fading if column in (AGED_BIRTHS, BIRTHS) else death
        if rates[column]:
            y[column] += rates[column] / (facts[SHARE] * max(rate, 1e-200))
    y[AGED_BIRTHS] += rates[BIRTHS] / (facts[SHARE] * max(fading, 1e-120) ** 2)
    facts[LAST_DEATH] = death
    return True


@part
def _bring_in(program: Marcher, lives: Lives) -> int:
    """Start the life of the lowest species that waits, if it is due, and return it or else -1.

    Either way, the first stage is left with the present rates.
    """
    blocks, facts, first, zero = lives.blocks, lives.facts, program.first_result, _whole(0)
    _rates(program, lives, lives.now, zero)
    due: int = _whole(-1)
    lowest = np.inf
    for s in range(len(facts)):
        key = blocks[s >> 3, first + KEY, s & 7]
        if facts[s, PHASE] == WAITING and (due < 0 or key < lowest):
            due, lowest = s, key
    if due < 0:
        return due
    if _has_ranks(program) and _switch(program, lives, due, program.switch_count) > 0:
        for s in range(len(facts)):
            if facts[s, PHASE] == LIVING:
                return -1
    facts[due, PHASE], own = LIVING, blocks[due >> 3, :, due & 7]
    first_sign = 1 + len(lives.totals) + program.state_count
    first_switch = first + FIRST_SUMMAND + len(lives.totals) + program.total_count
    for _ in range(program.switch_count + 1):  # One switch may depend on another.
        for k in range(program.switch_count):
            own[first_sign + k] = np.sign(own[first_switch + k])
        _rates(program, lives, lives.now, zero)
    for row in range(len(own)):
        lives.newborn[due, row] = own[row]
    facts[due, ARRIVALS] = own[first + M_ARRIVALS]
    facts[due, ESTABLISHMENT] = own[first + M_ESTABLISHMENT]
    return due


@part
def _stop_at_event(
    program: Marcher, lives: Lives, step: float, tolerance: float, small: float
) -> tuple[int, int, float]:
    """Shorten a trial step to its first event. Return its species or -1, its kind and its sign."""
    before, earliest, who, which = lives.before, 2.0, _whole(-1), _whole(-1)
    for s in range(len(before)):
        for k in range(before.shape[1]):
            after, ahead = _switch(program, lives, s, k), max(before[s, k], 0.0)
            if after < 0 and ahead / (ahead - after) < earliest:
                earliest, who, which = ahead / (ahead - after), s, k
    if who < 0:
        return who, which, 0.0
    sign = 0.0
    if which < program.switch_count:
        row = program.first_result + FIRST_SUMMAND + len(lives.totals) + program.total_count
        sign = np.sign(_at(lives.blocks, row + which, who))
    if before[who, which] <= 0:
        _try_step(program, lives, 0.0, small)
        return who, which, sign
    # Regula falsi in the Illinois form, aimed just beyond the switch.
    low, high, at_high = 0.0, step, _switch(program, lives, who, which)
    margin = 0.01 * tolerance * (before[who, which] - at_high)
    at_low, at_high, side = before[who, which] + margin, at_high + margin, 0.0
    for _ in range(40 if at_high < 0 else 0):
        length = (low * at_high - high * at_low) / (at_high - at_low)
        _try_step(program, lives, length, small)
        value = _switch(program, lives, who, which) + margin
        if abs(value) < margin:
            break
        if value > 0:
            low, at_low, at_high, side = length, value, at_high / (1 + (side > 0)), 1.0
        else:
            high, at_high, at_low, side = length, value, at_low / (1 + (side < 0)), -1.0
    return who, which, sign


@kernel
def march(program: Marcher, lives: Lives, tolerance: float, small: float, record: Floats) -> int:
    """Follow every life to its end, and return the rows that the record needs, or FAILED.

    The caller fills in the constants, the states, the totals, and each species' recruits and rate
    of discount. `small` is a size that is small beside any that matters.
    """
    blocks, facts, now, first = lives.blocks, lives.facts, lives.now, program.first_result
    count, switches = len(now), program.switch_count
    row: int = _whole(0)
    for s in range(count):
        facts[s, PHASE] = WAITING
        for column in range(now.shape[1]):
            now[s, column] = 0
    _rates(program, lives, now, row)
    for s in range(count):
        now[s, SIZE] = _at(blocks, first + M_BIRTH_SIZE, s)
    before, step, has_changed = lives.before, 1e30, True

    for _ in range(_MOST_STEPS):
        while has_changed:
            due = _bring_in(program, lives)
            has_changed = due >= 0
            row = _write(lives, record, row, due, _whole(IS_BORN))
            if has_changed:
                speed = abs(_at(blocks, first + M_GROWTH, due)) / (abs(now[due, SIZE]) + small)
                speed += abs(_at(blocks, first + M_DEATH, due)) + abs(facts[due, DISCOUNT])
                step = min(step, 0.05 / speed if speed > 0 else 1.0)
        living = 0
        for s in range(count):
            living += facts[s, PHASE] == LIVING
            # No step may leap over much of a life, where a short season of births could lie.
            step = min(step, (abs(now[s, SIZE]) + small) / (lives.rates[0, s, SIZE] + 1e-300))
            for k in range(switches + 1):
                before[s, k] = _switch(program, lives, s, k)
        if not living:
            return row

        error = _try_step(program, lives, step, small) / tolerance
        for _ in range(60):
            if error <= 1:
                break
            step *= max(0.2, 0.85 * error**-0.2)
            error = _try_step(program, lives, step, small) / tolerance
        if error > 1:
            return FAILED
        who, which, sign = _stop_at_event(program, lives, step, tolerance, small)
        for s in range(count):
            for column in range(now.shape[1]):
                now[s, column] = lives.trial[s, column]
                lives.rates[0, s, column] = lives.rates[6, s, column]
        row = _write(lives, record, row, who, which if which < switches else _whole(NO_EVENT))
        if who >= 0:
            if which < switches:
                row_of_sign = 1 + len(lives.totals) + program.state_count + which
                blocks[who >> 3, row_of_sign, who & 7] = sign
            has_changed = True
            continue
        step *= min(4.0, 0.85 * (error + 1e-10) ** -0.2)
        for s in range(count):
            if facts[s, PHASE] == LIVING and _is_over(
                program, lives, s, tolerance, not len(record)
            ):
                facts[s, PHASE], has_changed = DONE, True
            if now[s, AGE] > 1e100:
                return FAILED
    return FAILED
