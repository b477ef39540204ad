"""Examine and rewrite part of a tape: the tools with which the solver handles switches.

`TapeFormulas` holds some traced results. It can work them out again with parts replaced, which is
how a condition is held fixed, and it can estimate their rounding errors.

`bounds` does interval arithmetic (Moore 1966, Interval Analysis). It bounds a formula while one
variable runs through a range, by mapping bounds on each operation's operands to bounds on its
result, as in [a, b] − [c, d] = [a − d, b − c]. The bounds may be too wide, by less the shorter the
range is, but apart from rounding they are never too narrow. A bound that is NaN says nothing.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

from ..derivatives import along
from ..trace import Symbol, Value, apply, do, if_less, least, most, needed, reference
from .steps import Vector

# A rule takes an operation's position, name and new operands. It gives a value, or None to decline.
Rule = Callable[[int, str, Vector], Any]

# Twice the relative spacing of floating-point numbers.
PRECISION = 2.0**-51
# The two sides of a `min` or `max` count as tied within this share of their sizes.
_CLOSE = 1e-6
# The operations that round to a whole number, and so jump.
ROUNDINGS = ("floor", "ceil", "rint")


class TapeFormulas:
    """Some results, and the operations that lead to them on the tape of the symbol `anchor`."""

    def __init__(self, results: Sequence[Value], anchor: Symbol) -> None:
        self.results, self.tape = list(results), anchor.tape
        operations = self.tape.operations
        self.steps = {i: operations[i] for i in needed(operations, map(reference, results))}

    def value(self, source: int | float) -> Any:
        """Return the symbol at a position of the tape, or the constant itself."""
        return Symbol(self.tape, source) if type(source) is int else source

    def depending_on(self, positions: Iterable[int]) -> set[int]:
        """Return these positions, and those of all operations that depend on one of them."""
        dependent = set(positions)
        for position, (name, *sources) in self.steps.items():
            if name != "input" and any_in(sources, dependent):
                dependent.add(position)
        return dependent

    def replaced(self, values: Mapping[int, Any], rule: Rule | None = None) -> Vector:
        """Return the results with `values` at some positions, and with `rule` applied elsewhere."""
        new = dict(values)

        def current(source: int | float) -> Any:
            return new[source] if type(source) is int and source in new else self.value(source)

        for position, (name, *sources) in self.steps.items():
            if name == "input" or position in new:
                continue
            operands = [new[s] if type(s) is int and s in new else self.value(s) for s in sources]
            if rule is not None and (ruled := rule(position, name, operands)) is not None:
                new[position] = ruled
            elif any_in(sources, new):
                new[position] = do(name, *operands)
        return [current(reference(result)) for result in self.results]

    def magnitudes(self, variables: Iterable[Symbol]) -> Vector:
        """Return how large each result would be if none of its terms cancelled.

        Times the machine's precision, that is about the error that rounding leaves in the result.
        Parts that depend on none of the `variables` count with their own size.
        """
        varying = self.depending_on(variable.position for variable in variables)
        sizes: dict[int, Any] = {}

        def size(source: int | float) -> Any:
            return sizes[source] if type(source) is int and source in sizes else abs(value(source))

        value = self.value
        for position, (name, *sources) in self.steps.items():
            if position not in varying or name == "input":
                continue
            if name in ("add", "sub", "neg", "fabs"):
                sizes[position] = sum(map(size, sources))
            elif name == "if_less":
                sizes[position] = if_less(*map(value, sources[:2]), *map(size, sources[2:]))
                if is_kink(sources):
                    # Close to a kink, rounding decides which of the two values is picked.
                    (a, b), both = map(value, sources[:2]), sum(map(size, sources[:2]))
                    sizes[position] = if_less(abs(a - b), _CLOSE * both, both, sizes[position])
            elif name == "mul":
                a, b = sources
                sizes[position] = size(a) * abs(value(b))
                if type(b) is int and b in sizes:
                    sizes[position] = most(abs(value(a)) * size(b), sizes[position])
            elif name == "div" and not (type(sources[1]) is int and sources[1] in sizes):
                sizes[position] = size(sources[0]) / abs(value(sources[1]))
            else:
                sizes[position] = abs(value(position))
                for source in {s for s in sources if type(s) is int and s in sizes}:
                    (carried,) = along([value(position)], [value(source)], [sizes[source]])
                    sizes[position] = most(abs(carried), sizes[position])
        return [size(reference(result)) for result in self.results]

    @property
    def has_limited_domain(self) -> bool:
        """Whether a root, a logarithm or the like could give NaN just beyond a switch."""
        limited = ("sqrt", "pow", "log", "log2", "log10", "log1p", "asin", "acos")
        return any(operation[0] in limited for operation in self.steps.values())


def is_kink(sources: Sequence[int | float]) -> bool:
    """Whether an `if_less` with these operands picks one of the two values that it compares."""
    return {*map(repr, sources[:2])} == {*map(repr, sources[2:])}


def tests_nan(sides: Sequence[int | float]) -> bool:
    """Whether a comparison is with an infinity, which only tells numbers from NaN."""
    return any(type(side) is float and math.isinf(side) for side in sides)


def any_in(sources: Sequence[int | float], positions: Collection[int]) -> bool:
    """Whether any operand is at one of these positions. A constant is at none."""
    for source in sources:  # noqa: SIM110 (A generator takes three times as long.)
        if type(source) is int and source in positions:
            return True
    return False


# A lower and an upper bound.
Bounds = tuple[Any, Any]

# Functions that never fall, so that the bounds of the operand give those of the result.
_RISING = ("exp", "bounded_exp", "expm1", "sinh", "tanh", "atan", "floor", "ceil", "rint")
# Rising functions that are defined only from some value on.
_RISING_FROM = {"sqrt": 0.0, "log": 0.0, "log2": 0.0, "log10": 0.0, "log1p": -1.0}


def bounds(formulas: TapeFormulas, variable: Symbol, low: Any, high: Any) -> list[Bounds]:
    """Return bounds on each result for all values of the variable from `low` to `high`."""
    known: dict[int, Bounds] = {variable.position: (low, high)}

    def of(source: int | float) -> Bounds:
        if type(source) is int and source in known:
            return known[source]
        return formulas.value(source), formulas.value(source)

    for position, (name, *sources) in formulas.steps.items():
        if name == "input" or not any_in(sources, known):
            continue
        if name == "mul" and repr(sources[0]) == repr(sources[1]):
            nearest, farthest = _absolute(of(sources[0]))
            known[position] = nearest * nearest, farthest * farthest
        else:
            known[position] = _operation(name, *map(of, sources))
    return [of(reference(result)) for result in formulas.results]


def _operation(name: str, a: Bounds, *others: Bounds) -> Bounds:
    """Return bounds on one operation's result, from the bounds on its operands."""
    low, high = a
    match name, others:
        case "add", (b,):
            return low + b[0], high + b[1]
        case "sub", (b,):
            return low - b[1], high - b[0]
        case "neg", _:
            return -high, -low
        case "mul", (b,):
            return _hull(*(x * y for x in a for y in b))
        case "div", (b,):
            quotients = _hull(*(do("div", x, y) for x in a for y in b))
            return _unbounded_unless(_absolute(b)[0], quotients)
        case "pow", (b,):
            # A power is monotonic on either side of 0, so 0 joins the ends if it lies between them.
            bases = low, high, least(most(low, 0.0), high)
            return _hull(*(do("pow", x, y) for x in bases for y in b))
        case "if_less", (b, then, otherwise):
            either = _hull(*then, *otherwise)
            lower, upper = (
                if_less(high, b[0], then[k], if_less(low, b[1], either[k], otherwise[k]))
                for k in range(2)
            )
            return lower, upper
        case "fabs", _:
            return _absolute(a)
        case "cosh", _:
            return _hull(*(apply(name, x) for x in _absolute(a)))
        case "sin" | "cos", _:
            peak = math.pi / 2 if name == "sin" else 0.0
            lower, upper = _hull(apply(name, low), apply(name, high))
            return (
                if_less(0.0, _passes(a, peak + math.pi, 2 * math.pi), -1.0, lower),
                if_less(0.0, _passes(a, peak, 2 * math.pi), 1.0, upper),
            )
        case "tan", _:
            regular = 1 - _passes(a, math.pi / 2, math.pi)
            return _unbounded_unless(regular, (apply(name, low), apply(name, high)))
        case "asin" | "acos", _:
            return _hull(apply(name, most(low, -1.0)), apply(name, least(high, 1.0)))
    if name in _RISING_FROM:
        return do(name, most(low, _RISING_FROM[name])), do(name, high)
    return (do(name, low), do(name, high)) if name in _RISING else (-math.inf, math.inf)


def _hull(*values: Any) -> Bounds:
    """Return the least and the largest of the values, or NaN twice if any of them is NaN."""
    values = tuple({repr(reference(value)): value for value in values}.values())
    total = sum(map(abs, values))
    lower, upper = (
        if_less(-1.0, total, functools.reduce(pick, values), math.nan) for pick in (least, most)
    )
    return lower, upper


def _absolute(a: Bounds) -> Bounds:
    """Return bounds on the absolute value."""
    return most(most(a[0], -a[1]), 0.0), most(-a[0], a[1])


def _passes(a: Bounds, first: float, period: float) -> Any:
    """Count the values `first` + k × `period` that lie in the range."""
    before, after = (apply("floor", (x - first) * (1 / period)) for x in a)
    return after - before


def _unbounded_unless(positive: Any, a: Bounds) -> Bounds:
    """Return the bounds where `positive` is above 0, and else the whole number line."""
    return if_less(0.0, positive, a[0], -math.inf), if_less(0.0, positive, a[1], math.inf)
