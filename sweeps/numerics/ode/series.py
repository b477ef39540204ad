"""The Taylor series of the solution of smooth traced equations, to any order.

If the states' series are known up to some power of the time, so is that of every operation on the
tape, and so that of the rates. Integrating it gives the states' next power. Sums go term by term,
and products and quotients are convolutions. Any other function z = F(a) obeys dz/dt = F′(a)·da/dt,
which is a product again, and `derivatives.py` writes F′ on the tape. See Jorba and Zou (2005),
Experimental Mathematics 14, 99.

Time is counted in a `unit` near the length of the step, so that no term overflows or underflows
whatever the units of the equations are.
"""

from __future__ import annotations

import collections
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..derivatives import TINY, slope_of
from ..trace import Symbol, apply, do, if_less, reference
from .formulas import ROUNDINGS, TapeFormulas, any_in
from .steps import Vector

# A function of the states or the time has no series if it is one of these. The slope of the gamma
# function is known only for some arguments.
_ROUGH = (*ROUNDINGS, "fabs", "random", "tgamma")
_LINEAR = ("add", "sub", "neg", "if_less")
_EXPONENTIALS = ("exp", "bounded_exp")
# These functions can be flat to hundreds of digits, and then change at once as their argument
# nears 0.
_FLAT_TAILED = (*_EXPONENTIALS, "expm1", "tanh", "erfc", "cosh", "sinh")

# The terms of series, by the position of each value on the tape.
_Terms = dict[int, Vector]


class Series(NamedTuple):
    """The terms of each state, of its rate, and of each argument of a function with a flat tail."""

    states: list[Vector]
    rates: list[Vector]
    arguments: list[Vector]


class Expansion:
    """The operations by which the rates depend on the states `y` and the time `t`.

    Attributes:
        is_smooth: whether the rates have a series. If not, nothing else may be used.
    """

    def __init__(self, rates: Vector, y: Sequence[Symbol], t: Symbol) -> None:
        self._rates, self._y, self._t, self._variables = rates, y, t, [*y, t]
        # For each function, by position: the operands that vary, each with the slope by it.
        self._slopes: dict[int, list[tuple[int, Any]]] = {}
        self.is_smooth = True
        # A slope may hold further functions, as that of a sine does.
        while self._find_slopes():
            pass

    def _find_slopes(self) -> bool:
        """List the operations that vary, and say whether any needed a new slope."""
        slopes = [slope for parts in self._slopes.values() for _, slope in parts]
        results = [*self._rates, *slopes]
        formulas, known = TapeFormulas(results, self._t), len(self._slopes)
        self._value = formulas.value
        self._varying = formulas.depending_on(v.position for v in self._variables)
        wanted = {result.position for result in results if isinstance(result, Symbol)}
        steps = {}
        for position, (name, *sources) in reversed(formulas.steps.items()):
            if position in wanted and position in self._varying and name != "input":
                steps[position] = (name, *sources)
                # A comparison is made only at the start, so its two sides need no series.
                used = sources[2:] if name == "if_less" else sources
                wanted.update(source for source in used if type(source) is int)
        self._steps = dict(reversed(steps.items()))
        for position, (name, *sources) in self._steps.items():
            switches = name == "if_less" and any_in(sources[:2], self._varying)
            if name in _ROUGH or (switches and not _is_seam(*sources)):
                self.is_smooth = False
                return False
            if name not in (*_LINEAR, "mul", "div") and position not in self._slopes:
                result, operands = self._value(position), list(map(self._value, sources))
                self._slopes[position] = [
                    (source, _slope(name, which, result, operands))
                    for which, source in enumerate(sources)
                    if self._varies(source)
                ]
        return len(self._slopes) > known

    def _varies(self, source: int | float) -> bool:
        return type(source) is int and source in self._varying

    @property
    def evaluation(self) -> int:
        """About how many instructions the rates themselves take. A function takes some 25."""
        steps = TapeFormulas(self._rates, self._t).steps
        return sum(25 if k in self._slopes else 1 for k in steps if k in self._varying)

    def operations(self, order: int) -> int:
        """Return about how many operations the series take up to this order."""
        products = sum(map(len, self._slopes.values())) + sum(
            self._varies(sources[1]) and (name == "div" or self._varies(sources[0]))
            for name, *sources in self._steps.values()
            if name in ("mul", "div")
        )
        return order * (len(self._steps) + 3 * len(self._y)) + products * order * (order - 1) // 2

    def series(self, order: int, unit: Any) -> Series:
        """Return the terms for the powers 0 to `order` of the time over `unit`."""
        terms, changes = self._terms([*self._rates, 1.0], order, unit)
        arguments: dict[object, Vector] = {}
        for name, *sources in self._steps.values():
            if name in _FLAT_TAILED:
                arguments[sources[0]] = terms[sources[0]]
            elif name == "pow" and self._varies(sources[1]):
                scale = apply("log", self._value(sources[0]) + TINY)
                arguments[repr(sources)] = [scale * part for part in terms[sources[1]]]
        own = [state.position for state in self._y]
        return Series([terms[k] for k in own], [changes[k] for k in own], [*arguments.values()])

    def along(self, direction: Vector) -> Vector:
        """Return the Jacobian of the rates times a direction, from the slopes that are at hand."""
        terms = self._terms([*direction, 0.0], 2, 1.0)[0]
        return [terms[r.position][1] if self._varies(reference(r)) else 0.0 for r in self._rates]

    def _terms(self, rates: Vector, order: int, unit: Any) -> tuple[_Terms, _Terms]:
        """Return the terms of all that varies, if the states and the time change at these rates.

        The second result has the terms of those rates.
        """
        terms = {position: [self._value(position)] for position in self._varying}
        # The series of the rates of change, per unit of the equations' own time.
        changes: dict[int, Vector] = collections.defaultdict(list)
        slopes, per_unit = self._slopes | self._scaled_exponentials(), 1 / unit

        def term(source: int | float, k: int) -> Any:
            if self._varies(source):
                return terms[int(source)][k]
            return 0.0 if k else self._value(source)

        def product(a: int | float, b: int | float, k: int) -> Any:
            if not (self._varies(a) and self._varies(b)):
                return term(a, k) * term(b, 0) if self._varies(a) else term(a, 0) * term(b, k)
            if a != b:
                return sum(term(a, j) * term(b, k - j) for j in _oldest_first(k))
            half = sum(term(a, j) * term(a, k - j) for j in _oldest_first(k) if 2 * j < k)
            return 2 * half + (0.0 if k % 2 else term(a, k // 2) * term(a, k // 2))

        def quotient(position: int, a: int | float, b: int | float, k: int) -> Any:
            inner = [j for j in _oldest_first(k) if j] if self._varies(b) else []
            known = sum(term(b, j) * term(position, k - j) for j in inner)
            return (term(a, k) - known) * do("div", 1.0, term(b, 0))

        def function(position: int, k: int) -> Any:
            total: Any = 0.0
            for source, slope in slopes[position]:
                if len(changes[source]) < k:
                    changes[source].append(term(source, k) * (k * per_unit))
                for j in _oldest_first(k - 1):
                    total = total + changes[source][j] * term(reference(slope), k - 1 - j)
            return total * (unit * (1 / k))

        for k in range(1, order + 1):
            for variable, rate in zip(self._variables, rates, strict=True):
                changes[variable.position].append(term(reference(rate), k - 1))
                terms[variable.position].append(changes[variable.position][-1] * (unit * (1 / k)))
            for position, (name, *sources) in self._steps.items() if k < order else ():
                if position in slopes:
                    new = function(position, k)
                elif name == "mul":
                    new = product(sources[0], sources[1], k)
                elif name == "div":
                    new = quotient(position, sources[0], sources[1], k)
                elif name == "if_less":
                    a, b, then, otherwise = sources
                    new = if_less(term(a, 0), term(b, 0), term(then, k), term(otherwise, k))
                elif name == "neg":
                    new = -term(sources[0], k)
                else:
                    a, b = (term(source, k) for source in sources)
                    new = a + b if name == "add" else a - b
                terms[position].append(new)
        return terms, changes

    def _scaled_exponentials(self) -> dict[int, list[tuple[int, Any]]]:
        """Return the slopes of the constant multiples of exponentials that have no other use.

        Such a multiple is its own slope, which saves a product in each term of every population.
        """
        uses = collections.Counter(
            s for _, *sources in self._steps.values() for s in sources if type(s) is int
        )
        return {
            position: [(self._steps[inner][1], self._value(position))]
            for position, (name, *sources) in self._steps.items()
            if name == "mul"
            for inner, factor in (sources, sources[::-1])
            if self._varies(inner) and not self._varies(factor) and uses[inner] == 1
            if self._steps.get(inner, ("input",))[0] in _EXPONENTIALS
        }


def _slope(name: str, which: int, result: Symbol, operands: Vector) -> Any:
    """Return a function's slope by one operand, in a form whose own slopes come to an end."""
    if name == "pow" and not which:
        return operands[1] * result / (operands[0] + TINY)
    return slope_of(name, which, result, *operands)


def _is_seam(left: int | float, right: int | float, below: int | float, _: int | float) -> bool:
    """Say whether a comparison only puts 1 in place of f(u)/u where u is next to nothing.

    `dynamics/near_zero.py` writes rates per head in this way. The two sides join smoothly.
    """
    return type(right) is float and 0 < right <= 1e-100 and repr(below) == "1.0"


def _oldest_first(k: int) -> list[int]:
    """Order the products of terms j and k − j so that the sum need not wait for the newest."""
    return sorted(range(k + 1), key=lambda j: (max(j, k - j), j))


def polynomial(terms: Vector, x: Any) -> Any:
    """Return Σ terms[k]·xᵏ. The even and the odd powers are summed side by side, for speed."""
    square, sums = x * x, [0.0, 0.0]
    for k in reversed(range(1, len(terms))):
        sums[k % 2] = sums[k % 2] * square + terms[k]
    return terms[0] + x * (sums[1] + x * sums[0])
