"""End a step where a condition on the time flips, so that no pulse is stepped over.

A comparison, a rounding, or the kink of `abs`, `min` or `max` keeps its outcome while a *margin*
stays positive: for `t < 50` that is 50 − t. If the margin depends on the time alone, interval
arithmetic bounds it and its slope over the step that is planned. The step is safe if the margin
stays positive, and otherwise for as long as the margin would last at its steepest fall. That is
exact for a margin that is linear in time, and converges as Newton's method does for any other.

All stages of a step use the outcomes that hold at its start, so the solver sees smooth equations
and keeps its order. A smooth pulse has no outcome to flip. For those, steps end at *landmarks*,
such as the centre of a bell curve, where the error estimate cannot fail to notice the pulse.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from ..derivatives import along
from ..trace import Symbol, apply, do, if_less, is_constant, least, most
from .formulas import PRECISION, ROUNDINGS, Rule, TapeFormulas, bounds, is_kink, tests_nan
from .steps import Vector

# This stands in for the spacing of floating-point numbers at time 0. Its square does not underflow.
_INSTANT = 1e-150
# The rounds of the search for a safe length. Each goes on from where the last stopped, and what
# they leave is found by the next step.
_ROUNDS = 4
# The values that round to n lie between n plus these.
_ROUNDED_FROM = {"floor": (0.0, 1.0), "ceil": (-1.0, 0.0), "rint": (-0.5, 0.5)}
# These operations can turn a sine wave into a train of narrow pulses.
_SHARPENING = ("exp", "bounded_exp", "erfc", "expm1", "pow", "div", "cosh", "tanh", "atan")


class TimeSwitches:
    """The switches on the time `t` in some rates, for a step that starts at `t`.

    `varying` has the positions of the operations that depend on a state, and `gaps` are the
    thresholds of the states.
    """

    def __init__(
        self, rates: TapeFormulas, t: Symbol, varying: Collection[int], gaps: Vector
    ) -> None:
        self._rates, self._t, self._varying = rates, t, varying
        self._timed = rates.depending_on([t.position]).difference(varying)
        # This symbol is the time within the step. No row holds it: it is always replaced.
        self._clock = t.tape.input(-1)
        self._start = t + (PRECISION * abs(t) + _INSTANT)
        self._margins: dict[int, Symbol] = {}
        # By position: a rounding's value, or 1 or 0 for a comparison.
        self._outcomes: dict[int, Any] = {}
        # A jump's position, a margin of it, and its outcome where that margin is negative.
        self._jumps: list[tuple[int, Symbol, Any]] = []
        self._sharpened = self._under_sharpening()
        self._compared = self._under_comparison(gaps)
        if self._timed:
            rates.replaced({t.position: self._clock}, self._learn)

    def __bool__(self) -> bool:
        """Say whether the rates have any switch or landmark to watch."""
        return bool(self._margins)

    @property
    def has_jumps(self) -> bool:
        """Whether any switch must be held within a step, and not just end it."""
        return bool(self._jumps)

    def hold(self, position: int, name: str, operands: Vector) -> Any:
        """Keep each jump as it is at the start of the step: a rule for `TapeFormulas.replaced`."""
        return _held(self._outcomes, position, name, operands)

    def limit(self, planned: Any) -> Any:
        """Return the planned length of the step, or less if a switch could flip before its end."""
        clock, margins = self._clock, list(self._margins.values())
        slopes = along(margins, [clock], [1.0])
        values, both = TapeFormulas(margins, clock), TapeFormulas([*margins, *slopes], clock)
        sizes = values.magnitudes([clock])
        # A step goes beyond a flip by the margin's rounding error, which then cannot undo it.
        noises = [PRECISION * size + 1e-300 for size in self._at_start(sizes)]
        # Two formulas that are equal at all times, as for two like species, never change places.
        # They are known by a margin that is lost in rounding both now and at some later time.
        excess = [abs(m) - 4 * PRECISION * size for m, size in zip(margins, sizes, strict=True)]
        later = TapeFormulas(excess, clock).replaced({clock.position: self._t + 0.618 * planned})
        alive = list(map(most, self._at_start(excess), later))
        reached, reach, end = self._start, planned, self._t + planned
        for _ in range(_ROUNDS):
            ranges = bounds(both, clock, reached, reached + reach)
            safe = reach
            for k, margin in enumerate(values.replaced({clock.position: reached})):
                lowest, fall = ranges[k][0], -ranges[len(margins) + k][0]
                lasts = if_less(fall, 1e-300, reach, most((margin + noises[k]) / fall, 0.0))
                lasts = if_less(-noises[k], lowest, reach, lasts)
                matters = if_less(abs(margin), math.inf, if_less(alive[k], 1e-300, 0.0, 1.0), 0.0)
                safe = if_less(0.0, matters, least(lasts, safe), safe)
            reached = reached + safe
            # A shorter range has tighter bounds.
            shorter = apply("sqrt", most(safe, self._start - self._t) * reach)
            reach = if_less(safe, reach, shorter, 4 * reach)
        return if_less(reached, end, reached - self._t, planned)

    def just_flipped(self) -> Iterator[tuple[Rule, Any]]:
        """For each jump, yield a rule that reverses it, and the uncertainty of when it flipped.

        The uncertainty is the time that rounding errors amount to. It is 0 unless the jump has only
        just flipped.
        """
        for position, margin, other in self._jumps:
            (slope,) = along([margin], [self._clock], [1.0])
            if is_constant(slope, 0):
                continue
            (size,) = TapeFormulas([margin], self._clock).magnitudes([self._clock])
            margin, slope, size = self._at_start([margin, slope, size])

            rule = functools.partial(_held, self._outcomes | {position: other})
            noise = PRECISION * size
            # A margin that only touches 0 has next to no slope, and has not flipped.
            uncertainty = if_less(
                1e-9 * size, slope * abs(self._start), do("div", noise, slope), 0.0
            )
            yield rule, if_less(margin, 8 * noise, uncertainty, 0.0)

    def _at_start(self, values: Vector) -> Vector:
        """Return these functions of the time at the start of the step."""
        return TapeFormulas(values, self._clock).replaced({self._clock.position: self._start})

    def _learn(self, position: int, name: str, operands: Vector) -> Any:
        """Note an operation's margins, and return its smooth form if it is a switch."""
        sources = self._rates.steps[position][1:]
        timed = [type(s) is int and s in self._timed for s in sources]
        if position in self._compared:
            # Between its turning points, a pulse cannot pass a threshold of the states and return.
            for operand in itertools.compress(operands, timed):
                self._compare(along([operand], [self._clock], [1.0])[0], 0.0)
        if name == "if_less":
            left, right, then, otherwise = operands
            if not any(timed[:2]) or not all(map(self._is_free_of_states, sources[:2])):
                return None
            if tests_nan(sources[:2]):
                return do(name, *self._at_start([left, right]), then, otherwise)
            # `min` and `max` need no holding, and must not give the wrong one by a rounding error.
            less = self._compare(left, right, None if is_kink(sources) else position)
            return if_less(0.0, less, then, otherwise)
        if position not in self._timed:
            return None
        value = operands[0]
        if name in ROUNDINGS:
            return self._round(name, value, position)
        if name == "fabs":
            return if_less(0.0, self._compare(value, 0.0), -value, value)
        is_square = name == "mul" and all(timed) and sources[0] == sources[1]
        if is_square or (name in ("pow", "tanh", "atan", "cosh", "erfc") and timed[0]):
            self._compare(value, 0.0)
        elif name in ("exp", "bounded_exp", "expm1"):
            # Here a logistic curve is on its way, and t × exp(−t) is at its peak.
            self._compare(value, -1.0)
        elif name in ("sin", "cos") and position in self._sharpened:
            self._round("rint" if name == "sin" else "floor", value * (1 / math.pi))
        return None

    def _is_free_of_states(self, source: int | float) -> bool:
        return type(source) is not int or source not in self._varying

    def _compare(self, left: Any, right: Any, jump: int | None = None) -> Any:
        """Watch a comparison and return its outcome. With its position, `jump`, it is held."""
        less = do("if_less", *self._at_start([left, right]), 1.0, 0.0)
        self._watch((2 * less - 1) * (right - left), jump, less, 1 - less)
        return less

    def _round(self, name: str, value: Any, jump: int | None = None) -> Any:
        """Watch a rounding and return its outcome. With its position, `jump`, it is held."""
        whole = apply(name, self._at_start([value])[0])
        below, above = _ROUNDED_FROM[name]
        self._watch(value - (whole + below), jump, whole, whole - 1)
        self._watch((whole + above) - value, jump, whole, whole + 1)
        return whole

    def _watch(self, margin: Any, jump: int | None, outcome: Any, beyond: Any) -> None:
        """Note a margin. For a jump, note its `outcome`, and the one `beyond` the flip."""
        # What depends on the time only through other switches changes when they do.
        if (
            isinstance(margin, Symbol)
            and self._clock.position in TapeFormulas([margin], margin).steps
        ):
            self._margins[margin.position] = margin
            if jump is not None:
                self._outcomes[jump] = outcome
                self._jumps.append((jump, margin, beyond))

    def _under_comparison(self, gaps: Vector) -> set[int]:
        """Return the positions of the functions of the states that feed a kink or a threshold."""
        feeding = {gap.position for gap in gaps if isinstance(gap, Symbol)}
        for position, (name, *sources) in reversed(self._rates.steps.items()):
            if name == "input" or position not in self._varying:
                continue
            if position in feeding or name == "fabs" or name in ROUNDINGS:
                feeding.update([position, *(s for s in sources if type(s) is int)])
            elif name == "if_less" and not tests_nan(sources[:2]):
                sides = [s for s in sources[:2] if not self._is_free_of_states(s)]
                feeding.update([position, *sides] if sides else [])
        return feeding.intersection(self._varying)

    def _under_sharpening(self) -> set[int]:
        """Return the positions of all functions of time that feed a sharpening operation."""
        feeding: set[int] = set()
        for position, (name, *sources) in reversed(self._rates.steps.items()):
            timed = [s for s in sources if type(s) is int and s in self._timed]
            if name == "input" or not timed:
                continue
            if name == "div" and position not in feeding:
                feeding.update(s for s in timed if s == sources[1])
            elif position in feeding or name in _SHARPENING or (name == "mul" and len(timed) == 2):
                feeding.update(timed)
        return feeding


def _held(outcomes: Mapping[int, Any], position: int, name: str, operands: Vector) -> Any:
    """Return the operation with its outcome fixed, or None if it is none of these jumps."""
    if position not in outcomes:
        return None
    if name == "if_less":
        return if_less(0.0, outcomes[position], *operands[2:])
    return outcomes[position]
