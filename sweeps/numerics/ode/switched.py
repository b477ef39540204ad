"""One attempt at a step of equations that may switch with the time or at thresholds of the states.

Every switch is held as it is at the start of the step, so that the method sees smooth equations.
Switches on the time limit the step beforehand (`time_switches.py`). A threshold of the states
(`filippov.py`) is checked afterwards: a step that went through one is refused, and the next attempt
aims at the crossing, until a step ends within the threshold's band. A step that slid along a
threshold is put back onto it, so that errors do not carry the states out of the band.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

from ..derivatives import jacobian
from ..trace import Symbol, Value, apply, if_less, is_constant, least, most, reference
from . import filippov
from .filippov import ABOVE, BAND, BELOW, SLIDING, dot, has_mode, marked_values, only_if
from .formulas import PRECISION, Rule, TapeFormulas, any_in
from .steps import NO_SCALE, Allowed, Rates, Slack, Step, StepAttempt, Vector, try_step
from .time_switches import TimeSwitches

# A pulse is too short if the rounding of its length could change a state by this share.
_MOST_UNCERTAIN = 1e-5
# The moment at which a state leaves 0 is found to within this many rounding errors of the time.
_ONSET = 1e4
# A step may drift from a threshold that it slides along by this many times its allowed error.
_MOST_DRIFT = 10.0
# A gap is checked against its cubic (see `_Cubic`) at these shares of a step.
_CHECKED_AT = (0.29, 0.62)
# It may differ from the cubic by this share of its distance from 0,
_OF_DISTANCE = 0.1
# plus this share of its change over the step.
_OF_CHANGE = 1e-3
# A step that slides may end with a weight that is this far outside the range from 0 to 1.
_OVERSHOOT = 1e-6
# The share of a state up to which a first-order correction at a threshold is trusted.
_MOST_CORRECTED = 1e-6
# The step that ends on a threshold is often tiny, so the next may be this many times as long.
_GROWTH_AFTER_A_CROSSING = 100.0


def try_switched_step(
    rates: Rates,
    y: Sequence[Symbol],
    t: Symbol,
    wanted: Symbol,
    longest: Value,
    allowed: Allowed,
    explicit: bool,
    per_unit: Vector,
    logarithms: Collection[int] = (),
    populations: Collection[int] = (),
    extras: int = 0,
    tangent: bool = False,
    chooses_first: bool = True,
) -> StepAttempt:
    """Try a step as `try_step` does, in any units and up to the next switch.

    `logarithms` and `populations` are positions in `y`. Its last `extras` entries do not act on the
    others, and with `tangent` they are a small disturbance of them.
    """
    held = _HeldRates(rates(list(y), t), y, t)
    # Without switches, a population near 0 changes in proportion to itself, and so does rounding.
    exact = {*logarithms, *(() if held.has_kinks or held.times or held.modes else populations)}
    noisy = [k for k in range(len(y) - extras) if k not in exact]
    limit = held.times.limit if held.times else None
    task = held, y, t, wanted, longest, allowed, explicit
    tried = try_step(*task, _rounding(held, noisy), limit, per_unit, chooses_first)
    if held.times:
        tried = dataclasses.replace(tried, unresolved=_is_unresolved(held, allowed, logarithms))
    return _at_thresholds(held, tried, allowed, tangent) if held.modes else tried


class Unswitched(NamedTuple):
    """Rates that never jump, with the `slack` and the `limit` that `try_step` would get."""

    rates: Rates
    slack: Slack
    limit: Callable[[Any], Any] | None


def without_jumps(
    rates: Vector, y: Sequence[Symbol], t: Symbol, exact: Collection[int]
) -> Unswitched | None:
    """Return None if the rates may jump. The states in `exact` get no allowance for rounding."""
    held = _HeldRates(rates, y, t)
    if held.modes or held.times.has_jumps:
        return None
    slack = _rounding(held, [k for k in range(len(y)) if k not in exact])
    return Unswitched(held.unheld, slack, held.times.limit if held.times else None)


class _HeldRates:
    """Rates with every switch held as it is at the states `y` and the time `t`."""

    def __init__(self, rates: Vector, y: Sequence[Symbol], t: Symbol) -> None:
        self.y, self.t = list(y), t
        whole = TapeFormulas(rates, t)
        self._constant = marked_values(whole)
        varying = whole.depending_on(state.position for state in y)
        marks = {
            position: operation
            for position, operation in whole.steps.items()
            if filippov.is_mode(operation) and position in varying
        }
        gaps, bands = ([whole.value(mark[k]) for mark in marks.values()] for k in (1, 3))
        # The modes become inputs that no row holds, since they are always replaced.
        self._slots = [t.tape.input(-2 - k) for k in range(len(marks))]
        slots = dict(zip(marks, self._slots, strict=True))
        slotted = TapeFormulas([*rates, *gaps], t).replaced(self._constant | slots)
        self._rates = TapeFormulas(slotted[: len(rates)], t)
        watched = TapeFormulas(slotted, t)
        varying = watched.depending_on(v.position for v in (*y, *self._slots))
        self.times = TimeSwitches(watched, t, varying, slotted[len(rates) :])
        self.has_kinks = any(
            name in ("if_less", "fabs") and any_in(sources[:2], varying)
            for name, *sources in watched.steps.values()
        )
        self._gaps, self._bands = TapeFormulas(gaps, t), TapeFormulas(bands, t)
        self._gradients = TapeFormulas([d for row in jacobian(gaps, [*y, t]) for d in row], t)
        # The weights less ½ of the thresholds that are slid along, and 0 for the others.
        offsets = [
            whole.value(whole.steps[k][2]) for k, v in self._constant.items() if is_constant(v, 0)
        ]
        self._offsets = TapeFormulas(list({repr(reference(v)): v for v in offsets}.values()), t)
        self._marks = list(marks)
        self._modes = TapeFormulas([whole.value(mark[4]) for mark in marks.values()], t)
        self.modes = self.modes_at(self.y, t)

    def __call__(self, point: Vector, now: Any, modes: Vector | None = None) -> Vector:
        """Return the rates at a point within the step, in the modes of its start or in `modes`."""
        slots = zip(self._slots, modes or self.modes, strict=True)
        values = self._inputs(point, now) | {slot.position: mode for slot, mode in slots}
        rates = self._rates.replaced(values, self.times.hold)
        if not (self.times and self._rates.has_limited_domain):
            return rates
        # A step ends a rounding error beyond a flip, where the formula held may give no number.
        plain = zip(rates, self._rates.replaced(values), strict=True)
        return [if_less(abs(rate), math.inf, rate, other) for rate, other in plain]

    def unheld(self, point: Vector, now: Any) -> Vector:
        """Return rates that have no jump to hold, at a point within the step."""
        return self._rates.replaced(self._inputs(point, now))

    def under(self, rule: Rule) -> Vector:
        """Return the rates at the start of the step, with another rule for the time's switches."""
        slots = zip(self._slots, self.modes, strict=True)
        return self._rates.replaced(self._constant | {s.position: mode for s, mode in slots}, rule)

    def modes_at(self, point: Vector, now: Any) -> Vector:
        """Return each threshold's mode: below, sliding or above."""
        return self._at(self._modes, point, now)

    def offsets_at(self, point: Vector, now: Any) -> Vector:
        """Return the weight less ½ of each threshold that is slid along, and 0 for the others."""
        modes = dict(zip(self._marks, self.modes, strict=True))
        return self._offsets.replaced(self._inputs(point, now) | modes, self.times.hold)

    def gaps_at(self, point: Vector, now: Any) -> Vector:
        """Return each threshold's gap, which is positive above it."""
        return self._at(self._gaps, point, now)

    def bands_at(self, point: Vector, now: Any) -> Vector:
        """Return the gap within which a point counts as on each threshold."""
        return self._at(self._bands, point, now)

    def gradients_at(self, point: Vector, now: Any) -> list[Vector]:
        """Return each gap's derivatives by the states and, last, by the time."""
        flat, width = self._at(self._gradients, point, now), len(point) + 1
        return [flat[start : start + width] for start in range(0, len(flat), width)]

    def speeds_at(self, point: Vector, now: Any) -> Vector:
        """Return how fast each gap changes as the states move."""
        motion = [*self(point, now), 1.0]
        return [dot(gradient, motion) for gradient in self.gradients_at(point, now)]

    def _at(self, formulas: TapeFormulas, point: Vector, now: Any) -> Vector:
        return formulas.replaced(self._inputs(point, now), self.times.hold)

    def _inputs(self, point: Vector, now: Any) -> dict[int, Any]:
        pairs = zip([*self.y, self.t], [*point, now], strict=True)
        return self._constant | {symbol.position: value for symbol, value in pairs}


def _is_unresolved(held: _HeldRates, allowed: Allowed, logarithms: Collection[int]) -> Any:
    """Return 1 if a pulse has just ended that was so strong that rounding its length matters.

    The rates are worked out as they were before each flip. That also finds a pulse that was too
    short to hold a single floating-point number.
    """
    unresolved: Any = 0.0
    rates, errors = held(held.y, held.t), allowed([abs(value) for value in held.y])
    for rule, uncertainty in held.times.just_flipped():
        changes = filippov.difference(held.under(rule), rates)
        for k, (y, rate, change) in enumerate(zip(held.y, rates, changes, strict=True)):
            if is_constant(change, 0):
                continue
            scale = 1.0 if k in logarithms else if_less(0.0, abs(y), abs(y), math.inf)
            bearable = errors[k] + _MOST_UNCERTAIN * (scale + abs(rate * held.t))
            effect = if_less(abs(change), math.inf, abs(change) * uncertainty, 0.0)
            unresolved = if_less(bearable, effect, 1.0, unresolved)
    return unresolved


def _rounding(held: _HeldRates, noisy: list[int]) -> Slack:
    """Return the errors of the `noisy` states that come from rounding, so no shorter step helps.

    They matter for a state that is still near 0, whose allowed error is next to nothing.
    """
    rates = held(held.y, held.t)
    sizes = TapeFormulas([rates[k] for k in noisy], held.t).magnitudes([*held.y, held.t])

    def slack(h: Any, end: Vector, memories: Vector) -> Vector:
        errors: Vector = [0.0] * len(end)
        lateness = PRECISION * abs(held.t) * (1 / h)
        for k, size in zip(noisy, sizes, strict=True):
            change = if_less(0.0, abs(held.y[k]), abs(end[k] - held.y[k]), _ONSET * abs(end[k]))
            of_rate = if_less(size, math.inf, 4 * PRECISION * memories[k] * size, 0.0)
            errors[k] = of_rate + lateness * change
        return errors

    return slack


def _at_thresholds(
    held: _HeldRates, tried: StepAttempt, allowed: Allowed, tangent: bool
) -> StepAttempt:
    """Refuse a step that went through a threshold, and finish one that reached or slid along it."""
    y, t, h, end = held.y, held.t, tried.h, tried.step.end
    now, size = t + h, len(y) // 2 if tangent else len(y)
    # First find the share of the step before its first crossing, and whether it ends in a band.
    share: Any = 1.0
    arrived: Any = 0.0
    within = [held.gaps_at(_interpolated(y, tried.step, s), t + s * h) for s in _CHECKED_AT]
    for mode, before, after, band, first, last, *inner in zip(
        held.modes,
        held.gaps_at(y, t),
        held.gaps_at(end, now),
        held.bands_at(end, now),
        held.speeds_at(y, t),
        held.speeds_at(end, now),
        *within,
        strict=True,
    ):
        aside = has_mode(abs(mode), ABOVE)
        # A threshold at 0 has no band, so the way that the step came serves as a scale too.
        slack = band + BAND * abs(before)
        cubic = _Cubic(most(mode * before, 0.0), mode * after, mode * h * first, mode * h * last)
        crossing = cubic.first_zero(slack)
        for s, gap in zip(_CHECKED_AT, inner, strict=True):
            # The states may be easy to follow while a function of them is not.
            crossing = if_less(
                cubic.room(gap) + 2 * slack,
                abs(cubic(s) - mode * gap),
                least(crossing, 0.5),
                crossing,
            )
        share = if_less(0.0, aside, least(crossing, share), share)
        arrived = arrived + if_less(abs(after), slack, aside, 0.0)
    # Sliding ends with a kink, where a weight reaches 0 or 1. A step ends just beyond that.
    for before, after in zip(held.offsets_at(y, t), held.offsets_at(end, now), strict=True):
        before, after = if_less(after, 0.0, -before, before), abs(after)
        aim = (0.5 + 0.5 * _OVERSHOOT - before) / (after - before)
        share = if_less(0.5 + _OVERSHOOT, after, if_less(0.0, aim, least(aim, share), share), share)
    # A state that arrives at a threshold at 0 is set to exactly 0.
    end = [
        if_less(abs(after), 2 * BAND * abs(before), if_less(0.0, arrived, 0.0, after), after)
        for before, after in zip(y, end, strict=True)
    ]

    # Then put a sliding step back onto its thresholds, and count the distance as an error.
    projected = _projected(held, end, now, size)
    modes = held.modes_at(projected, now)
    slid = [has_mode(mode, SLIDING) for mode in held.modes]
    left = dot(slid, [1 - has_mode(mode, SLIDING) for mode in modes])
    errors = allowed([most(abs(a), abs(b)) for a, b in zip(y, end, strict=True)])
    drift: Any = 0.0
    for a, b, error in zip(projected[:size], end, errors, strict=False):
        drift = most(if_less(NO_SCALE, abs(a), abs(a - b) / (_MOST_DRIFT * error), 0.0), drift)
    end = [if_less(0.0, left, b, a) for a, b in zip(projected, end, strict=True)]
    end = _saltation(held, end, now, modes, size)

    error = if_less(0.0, left, tried.error, tried.error + drift * drift)
    return dataclasses.replace(
        tried,
        step=tried.step._replace(end=end),
        error=error,
        share=share,
        leap=only_if(arrived, _GROWTH_AFTER_A_CROSSING * h),
    )


def _interpolated(start: Vector, step: Step, share: float) -> Vector:
    """Return the states at this share of the way through a step."""
    return [
        y + share * (end - y + (1 - share) * (d0 + share * (d1 + share * d2)))
        for y, end, d0, d1, d2 in zip(start, step.end, *step.dense, strict=True)
    ]


class _Cubic:
    """A gap as a function of the share of a step, from its values and slopes at the two ends."""

    def __init__(self, start: Any, end: Any, first: Any, last: Any) -> None:
        self._start, self._end, self._first, self._last = start, end, first, last
        self._square = 3 * (end - start) - 2 * first - last
        self._cube = 2 * (start - end) + first + last

    def __call__(self, s: Any) -> Any:
        return self._start + s * (self._first + s * (self._square + s * self._cube))

    def room(self, gap: Any) -> Any:
        """Return by how much a true gap may differ from the cubic without hiding a crossing."""
        distance = least(least(self._start, abs(self._end)), abs(gap))
        change = abs(self._end - self._start) + abs(self._first) + abs(self._last)
        return _OF_DISTANCE * distance + _OF_CHANGE * change

    def first_zero(self, slack: Any) -> Any:
        """Return the share at which the gap first falls to 0, or 1 if it stays above −`slack`."""
        start, first, square, cube = self._start, self._first, self._square, self._cube
        # It may dip through the threshold and come back.
        lowest = -first / (square + apply("sqrt", square * square - 3 * cube * first))
        dips = if_less(abs(lowest - 0.5), 0.5, if_less(self(lowest), -slack, 1.0, 0.0), 0.0)
        beyond, depth = if_less(0.0, dips, lowest, 1.0), if_less(0.0, dips, self(lowest), self._end)
        # The parabola through that point gives a first guess, and Newton's method improves it.
        bend = (depth - start - first * beyond) / (beyond * beyond)
        root = apply("sqrt", first * first - 4 * bend * start)
        share = if_less(first, 0.0, 2 * start / (root - first), (first + root) / (-2 * bend))
        for _ in range(2):
            better = share - self(share) / (first + share * (2 * square + 3 * share * cube))
            share = if_less(abs(better - share), 0.5 * share, better, share)
        share = if_less(0.0, share, if_less(share, beyond, share, 0.5 * beyond), 0.5 * beyond)
        return if_less(depth, -slack, share, 1.0)


def _projected(held: _HeldRates, point: Vector, now: Any, size: int) -> Vector:
    """Move the point back onto the thresholds along which it slid, and its tangent along them.

    It moves in the direction of the rates' jumps, which keeps any conserved total. The entries
    after the first `size` are the tangent.
    """
    slid = [has_mode(mode, SLIDING) for mode in held.modes]
    base = [mode + flag * BELOW for mode, flag in zip(held.modes, slid, strict=True)]
    jumps = [
        filippov.difference(
            *(held(point, now, [*base[:k], side, *base[k + 1 :]])[:size] for side in (ABOVE, BELOW))
        )
        for k in range(len(base))
    ]
    gradients = [row[:size] for row in held.gradients_at(point, now)]
    effects = [[dot(gradient, jump) for jump in jumps] for gradient in gradients]

    def moved(vector: Vector, gaps: Vector) -> Vector:
        amounts = filippov.balance(effects, gaps, slid)
        new = list(vector)
        for flag, amount, jump in zip(slid, amounts, jumps, strict=True):
            new = [v + only_if(flag, amount * j) for v, j in zip(new, jump, strict=True)]
        # On a threshold at 0, what is left after the cancellation is rounding error.
        return [if_less(abs(a), BAND * abs(b), 0.0, a) for a, b in zip(new, vector, strict=True)]

    states, tangent = moved(point[:size], held.gaps_at(point, now)), point[size:]
    return states + (moved(tangent, [dot(row, tangent) for row in gradients]) if tangent else [])


def _saltation(held: _HeldRates, point: Vector, now: Any, modes: Vector, size: int) -> Vector:
    """Return the states, and any tangent after them, beyond the thresholds that the step reached.

    A neighbouring orbit reaches a threshold sooner or later by (∇gap · tangent) / (d gap / dt), and
    for that time its rates differ by their jump. The orbit itself is early or late in the same way,
    by the little that is left of the gap.
    """
    result, before = point, held(point, now)[:size]
    gradients, speeds = held.gradients_at(point, now), held.speeds_at(point, now)
    for k, gap in enumerate(held.gaps_at(point, now)):
        old, new = held.modes[k], modes[k]
        jump = filippov.difference(
            held(point, now, [*held.modes[:k], new, *held.modes[k + 1 :]])[:size], before
        )
        reached = has_mode(abs(old), ABOVE) * abs(new - old) * abs(speeds[k])
        changes = [gap / speeds[k] * j for j in jump]
        # An orbit that grazes the threshold has no such correction.
        changes = [
            if_less(abs(c), _MOST_CORRECTED * abs(v), c, 0.0)
            for c, v in zip(changes, point, strict=False)
        ]
        if tangent := point[size:]:
            changes += [dot(gradients[k][:size], tangent) / speeds[k] * j for j in jump]
        result = [v + only_if(reached, c) for v, c in zip(result, changes, strict=True)]
    return result
