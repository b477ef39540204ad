"""Record the arithmetic that a Python function does, so that it can be analysed and compiled.

The function is called once with a `Symbol` in place of each number. Every operation on a symbol,
NumPy's included, adds an entry to a `Tape`. For inputs x and y, `x * y + 1` leaves:

    0 ("input", 0), 1 ("input", 1), 2 ("mul", 0, 1), 3 ("add", 2, 1.0)

An operand that is an int is a position on the tape, and one that is a float is a constant. A tape
has no branches: the only way to choose is `if_less`, which computes both outcomes and selects one.
So one tape serves every point of a sweep, and a yes-or-no "flag" is a value of 1 or 0.

A `Recording` is a finished tape that can be played again: on other symbols, on constants, or with
other arithmetic altogether. That is how the solvers rewrite and examine equations.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from .garbage import seldom_collected

# An operation's name, then its operands: positions on the tape (int) or constants (float).
Operation = tuple[Any, ...]

# `bounded_exp` holds its argument within this, so that a product of two results is still normal.
EXP_BOUND = 300.0


def _special(name: str, in_scipy: str) -> Callable[[Any], Any]:
    """Return a function of the C library that NumPy lacks. It imports scipy only when called."""

    def call(x: Any) -> Any:
        if isinstance(x, Symbol):
            return x.tape.record(name, x)
        import scipy.special

        return getattr(scipy.special, in_scipy)(x)

    call.__name__ = name
    return call


def _bounded_exp(power: Any) -> Any:
    return np.exp(np.clip(power, -EXP_BOUND, EXP_BOUND))


# Functions of one value, by their names in C.
FUNCTIONS: dict[str, Any] = {
    "acos": np.arccos,
    "asin": np.arcsin,
    "atan": np.arctan,
    "ceil": np.ceil,
    "cos": np.cos,
    "cosh": np.cosh,
    "exp": np.exp,
    "expm1": np.expm1,
    "fabs": np.absolute,
    "floor": np.floor,
    "log": np.log,
    "log10": np.log10,
    "log1p": np.log1p,
    "log2": np.log2,
    "rint": np.rint,
    "sin": np.sin,
    "sinh": np.sinh,
    "sqrt": np.sqrt,
    "tan": np.tan,
    "tanh": np.tanh,
    "erfc": _special("erfc", "erfc"),
    "tgamma": _special("tgamma", "gamma"),
}


class Tape:
    """A list of operations in the order of their doing. A repeated operation is recorded once."""

    def __init__(self) -> None:
        self.operations: list[Operation] = []
        self._seen: dict[Operation, Symbol] = {}

    def input(self, row: int) -> Symbol:
        """Return the symbol for the input with this number."""
        return self.of_symbols(("input", row))

    def record(self, name: str, *operands: Value) -> Symbol:
        """Add an operation, and return the symbol for its result."""
        operation = (name, *[o.position if type(o) is Symbol else float(o) for o in operands])
        # Constants are known by their text, since 1.0 equals position 1, and −0.0 equals 0.0.
        key = tuple([part.hex() if type(part) is float else part for part in operation])
        if (symbol := self._seen.get(key)) is None:
            symbol = self._seen[key] = Symbol(self, len(self.operations))
            self.operations.append(operation)
        return symbol

    def of_symbols(self, operation: Operation) -> Symbol:
        """Add an operation that has no constant. This is most of all tracing, so it is direct."""
        if (symbol := self._seen.get(operation)) is None:
            symbol = self._seen[operation] = Symbol(self, len(self.operations))
            self.operations.append(operation)
        return symbol


class Symbol:
    """A stand-in for a number: the result of the operation at `position` on the `tape`.

    Sums with 0, and products with 0 or 1, leave nothing on the tape. A comparison gives 1 or 0. As
    in NumPy, it gives 0 where either side is NaN.
    """

    __slots__ = ("position", "tape")

    def __init__(self, tape: Tape, position: int) -> None:
        self.tape, self.position = tape, position

    def _binary(self, name: str, left: Any, right: Any) -> Any:
        if not (_is_value(left) and _is_value(right)):
            return NotImplemented  # An array then applies the operation to each of its elements.
        return self.tape.record(name, left, right)

    def __add__(self, other: Any) -> Any:
        if type(other) is Symbol:
            return self.tape.of_symbols(("add", self.position, other.position))
        return self if is_constant(other, 0) else self._binary("add", self, other)

    def __sub__(self, other: Any) -> Any:
        return self if is_constant(other, 0) else self._binary("sub", self, other)

    def __rsub__(self, other: Any) -> Any:
        return -self if is_constant(other, 0) else self._binary("sub", other, self)

    def __mul__(self, other: Any) -> Any:
        if type(other) is Symbol:
            return self.tape.of_symbols(("mul", self.position, other.position))
        if is_constant(other, 0):
            return 0.0
        if is_constant(other, -1):
            return -self
        return self if is_constant(other, 1) else self._binary("mul", self, other)

    __radd__, __rmul__, __and__, __rand__ = __add__, __mul__, __mul__, __mul__

    def __truediv__(self, other: Any) -> Any:
        return self._binary("div", self, other)

    def __rtruediv__(self, other: Any) -> Any:
        return 0.0 if is_constant(other, 0) else self._binary("div", other, self)

    def __mod__(self, other: Any) -> Any:
        return self - other * apply("floor", self / other) if _is_value(other) else NotImplemented

    def __pow__(self, power: Any) -> Any:
        # A small whole power becomes products, which are far cheaper than `pow`.
        if isinstance(power, int | float) and power in range(1, 17):
            return self if power == 1 else self * self ** (power - 1)
        return self._binary("pow", self, power)

    def __rpow__(self, base: Any) -> Any:
        return self._binary("pow", base, self)

    def __neg__(self) -> Symbol:
        return self.tape.record("neg", self)

    def __pos__(self) -> Symbol:
        return self

    def __abs__(self) -> Symbol:
        return self.tape.record("fabs", self)

    def __lt__(self, other: Any) -> Any:
        return if_less(self, other, 1.0, 0.0) if _is_value(other) else NotImplemented

    def __gt__(self, other: Any) -> Any:
        return if_less(other, self, 1.0, 0.0) if _is_value(other) else NotImplemented

    def __le__(self, other: Any) -> Any:
        return at_most(self, other) if _is_value(other) else NotImplemented

    def __ge__(self, other: Any) -> Any:
        return at_most(other, self) if _is_value(other) else NotImplemented

    def __invert__(self) -> Any:
        return 1 - self

    def __or__(self, other: Any) -> Any:
        return most(self, other) if _is_value(other) else NotImplemented

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return call_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Any:
        return call_function(function, inputs, options)

    def __getattr__(self, name: str) -> Callable[[], Any]:
        """Provide methods such as `exp`, which NumPy calls on each object in an array."""
        if name == "bounded_exp":
            return lambda: self.tape.record(name, self)
        for key, ufunc in FUNCTIONS.items():
            if ufunc.__name__ == name:
                return lambda: self.tape.record(key, self)
        raise AttributeError(name)

    def _branch(self, *_: object) -> NoReturn:
        raise TypeError(
            "the rates are traced once for all points, so they cannot branch on a value or convert"
            " it to a float: use np.where, np.minimum, np.maximum and NumPy's functions"
        )

    __bool__ = __float__ = __eq__ = __ne__ = _branch


Value = Symbol | float


def _is_value(value: object) -> bool:
    return type(value) in (Symbol, float) or isinstance(value, Real | np.bool_)


def is_constant(value: object, constant: float) -> bool:
    """Say whether the value is known, while tracing, to equal this number."""
    return type(value) is not Symbol and _is_value(value) and bool(value == constant)


def reference(value: Value) -> int | float:
    """Return a value as an operand: a symbol's position as an int, or a constant as a float."""
    return value.position if isinstance(value, Symbol) else float(value)


def apply(name: str, value: Value) -> Any:
    """Apply the function of that name in `FUNCTIONS` to a symbol or a constant."""
    if isinstance(value, Symbol):
        return value.tape.record(name, value)
    with np.errstate(all="ignore"):
        return float(FUNCTIONS[name](value))


def if_less(left: Value, right: Value, then: Value, otherwise: Value) -> Any:
    """Return `then` where left < right, and `otherwise` elsewhere, also where either is NaN."""
    if repr(reference(then)) == repr(reference(otherwise)):
        return then
    for operand in (left, right):
        if isinstance(operand, Symbol):
            return operand.tape.record("if_less", left, right, then, otherwise)
    return then if left < right else otherwise


def at_most(a: Value, b: Value) -> Any:
    """Return 1 where a <= b, and 0 elsewhere, also where either is NaN."""
    return if_less(b, a, 0.0, _if_number(a, _if_number(b, 1.0)))


def _if_number(value: Value, then: Value) -> Any:
    """Return `then`, but 0 for a NaN: the one value that is neither above -inf nor below inf."""
    return if_less(-math.inf, value, then, if_less(value, math.inf, then, 0.0))


def _equal(a: Value, b: Value) -> Any:
    return if_less(a, b, 0.0, at_most(a, b))


def least(a: Value, b: Value) -> Any:
    """Return the smaller value, or `b` if either is NaN. It is cheaper than `minimum`."""
    return if_less(a, b, a, b)


def most(a: Value, b: Value) -> Any:
    """Return the larger value, or `b` if either is NaN. It is cheaper than `maximum`."""
    return if_less(b, a, a, b)


def minimum(a: Value, b: Value) -> Any:
    """Return the smaller value. As NumPy's does, it keeps a NaN on either side."""
    # Where neither is above -inf, each is -inf or NaN, and their sum is the answer.
    return if_less(-math.inf, b, least(b, a), if_less(-math.inf, a, b, a + b))


def maximum(a: Value, b: Value) -> Any:
    """Return the larger value. As NumPy's does, it keeps a NaN on either side."""
    return if_less(b, math.inf, most(b, a), if_less(a, math.inf, b, a + b))


def needed(operations: Sequence[Operation], results: Iterable[int | float]) -> list[int]:
    """Return the positions of the operations that the results depend on, in order."""
    wanted = {result for result in results if isinstance(result, int)}
    for position in range(max(wanted, default=-1), -1, -1):
        if position in wanted and operations[position][0] != "input":
            for source in operations[position]:
                if type(source) is int:
                    wanted.add(source)
    return sorted(wanted)


def _power(base: Any, exponent: Any) -> Any:
    traced = isinstance(base, Symbol) or isinstance(exponent, Symbol)
    return base**exponent if traced else float(np.float_power(base, exponent))


# For these, NumPy's loops over objects would want a truth value, or a method that floats lack.
_BY_ELEMENT: dict[np.ufunc, Callable[..., Any]] = {
    **{ufunc: functools.partial(apply, name) for name, ufunc in FUNCTIONS.items()},
    **dict.fromkeys((np.minimum, np.fmin), minimum),
    **dict.fromkeys((np.maximum, np.fmax, np.logical_or), maximum),
    np.fabs: abs,
    np.float_power: _power,
    np.equal: _equal,
    np.not_equal: lambda a, b: 1 - _equal(a, b),
    np.less: operator.lt,
    np.less_equal: operator.le,
    np.greater: operator.gt,
    np.greater_equal: operator.ge,
    np.logical_and: operator.mul,
    np.logical_not: lambda a: 1 - a,
    np.sign: lambda a: if_less(0.0, a, 1.0, if_less(a, 0.0, -1.0, 0.0)),
    np.heaviside: lambda a, half: if_less(0.0, a, 1.0, if_less(a, 0.0, 0.0, half)),
}


class Symbols(np.ndarray[Any, Any]):
    """An array of symbols that np.minimum, np.where and comparisons accept."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return call_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Any:
        return call_function(function, inputs, options)

    def clip(self, min: Any = None, max: Any = None, **_: Any) -> Any:  # type: ignore[override]
        above = self if min is None else np.maximum(self, min)
        return above if max is None else np.minimum(above, max)


def call_ufunc(
    ufunc: np.ufunc, method: str, inputs: Sequence[Any], options: Mapping[str, Any]
) -> Any:
    """Call a NumPy ufunc on symbols, or on arrays that hold some."""
    if ufunc in _BY_ELEMENT:
        ufunc = np.frompyfunc(_BY_ELEMENT[ufunc], ufunc.nin, 1, identity=None)
    plain = {k: _plain(v) for k, v in options.items() if k != "dtype"}
    # In `rate += …` the left side may hold floats, which a symbol does not fit.
    if any(array.dtype != object for array in plain.get("out", ())):
        del plain["out"]
    return _traced(getattr(ufunc, method)(*map(_plain, inputs), **plain))


def call_function(function: Any, inputs: Sequence[Any], options: Mapping[str, Any]) -> Any:
    """Call any other NumPy function on symbols, replacing those that would branch on a value."""
    if function is np.where and len(inputs) == 3:
        choose = np.frompyfunc(functools.partial(if_less, 0.0), 3, 1)
        return _traced(choose(*map(_plain, inputs)))
    if function is np.clip:
        return _traced(np.asarray(_plain(inputs[0]), object).view(Symbols).clip(*inputs[1:]))
    if function in (np.min, np.amin, np.max, np.amax):
        ufunc = np.minimum if function in (np.min, np.amin) else np.maximum
        axis = {"axis": inputs[1] if len(inputs) > 1 else None}
        return call_ufunc(ufunc, "reduce", inputs[:1], axis | dict(options))
    return _traced(function(*map(_plain, inputs), **{k: _plain(v) for k, v in options.items()}))


def _plain(value: Any) -> Any:
    """Turn symbols into ordinary arrays of objects, so that NumPy does not call back here."""
    if isinstance(value, list | tuple):
        return type(value)(map(_plain, value))
    if isinstance(value, Symbol):
        return np.array(value, dtype=object)
    return value.view(np.ndarray) if isinstance(value, Symbols) else value


def _traced(value: Any) -> Any:
    """Turn arrays of objects back into `Symbols`. It undoes `_plain`."""
    if isinstance(value, list | tuple):
        return type(value)(map(_traced, value))
    is_array = isinstance(value, np.ndarray) and value.dtype == object
    return value.view(Symbols)[()] if is_array else value


_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "pow": operator.pow,
    "neg": operator.neg,
}
_ON_NUMBERS: dict[str, Callable[..., Any]] = _ARITHMETIC | {
    "bounded_exp": _bounded_exp,
    "rough_power": np.power,
}


class Recording:
    """A traced function, which takes a list of `count` values and returns a list.

    Attributes:
        reads: the numbers of the inputs that the results depend on.
        draws: whether the function draws random numbers.
    """

    @seldom_collected()
    def __init__(self, function: Callable[[list[Symbol]], Sequence[Value]], count: int) -> None:
        tape = Tape()
        self._results = [reference(r) for r in function([tape.input(i) for i in range(count)])]
        self._steps = [(i, tape.operations[i]) for i in needed(tape.operations, self._results)]
        self.reads = frozenset(step[1] for _, step in self._steps if step[0] == "input")
        self.draws = self.uses("random")

    def uses(self, *operations: str) -> bool:
        """Say whether the results depend on an operation with one of these names."""
        return any(step[0] in operations for _, step in self._steps)

    def __len__(self) -> int:
        return len(self._steps)

    def __call__(self, inputs: Sequence[Value]) -> list[Any]:
        """Return the function's results for these symbols or constants."""
        return self.play(inputs, do)

    def play(self, inputs: Sequence[Any], step: Callable[..., Any]) -> list[Any]:
        """Go through the operations with `step(name, *operands)` in place of the arithmetic.

        The inputs may be of any type that `step` takes. Constants reach it as floats.
        """
        values: dict[int, Any] = {}
        for position, operation in self._steps:
            if len(operation) == 3:  # The commonest kind is spared a list.
                name, a, b = operation
                values[position] = step(
                    name, values[a] if type(a) is int else a, values[b] if type(b) is int else b
                )
            elif operation[0] == "input":
                values[position] = inputs[operation[1]]
            else:
                values[position] = step(*[values[s] if type(s) is int else s for s in operation])
        return [values[result] if type(result) is int else result for result in self._results]

    def is_affine(self, count: int) -> bool:
        """Say whether each result is a constant plus multiples of the first `count` inputs."""
        # Each value's degree as a polynomial in those inputs. 2 also stands for "no polynomial".
        degrees: dict[int, int] = {}
        for position, (name, *sources) in self._steps:
            if name == "input":
                degrees[position] = int(sources[0] < count)
                continue
            parts = [degrees[source] if type(source) is int else 0 for source in sources]
            # A divisor and a comparison must not depend on them.
            fixed = {"add": [], "sub": [], "neg": [], "div": parts[1:], "if_less": parts[:2]}
            if name in fixed and not any(fixed[name]):
                degrees[position] = max(parts)
            else:
                degrees[position] = sum(parts) if name == "mul" else 2 * any(parts)
        return max(degrees.values(), default=0) <= 1


def do(name: str, *operands: Any) -> Any:
    """Do the named operation. On constants it gives infinity or NaN, as machine code would."""
    if name == "if_less":
        return if_less(*operands)
    if len(operands) == 2:
        a, b = operands
        if type(a) is Symbol and type(b) is Symbol:
            return a.tape.of_symbols((name, a.position, b.position))
    symbol = next((operand for operand in operands if type(operand) is Symbol), None)
    if symbol is not None:
        plain = _ARITHMETIC.get(name) or functools.partial(symbol.tape.record, name)
        return plain(*operands)
    if name in FUNCTIONS:
        return apply(name, *operands)
    with np.errstate(all="ignore"):
        return float(_ON_NUMBERS[name](*map(np.float64, operands)))


def on_arrays(name: str, *operands: Any) -> Any:
    """Do one operation with NumPy, to look at a recording without compiling it.

    Random draws are not those of the compiled code: they only spread over (0, 1) as those do.
    """
    if name == "if_less":
        return np.where(np.less(*operands[:2]), *operands[2:])
    if name == "random":
        return 0.5 + 0.499 * np.sin(operands[0] + 1e3 * np.sin(operands[1]))
    function = FUNCTIONS.get(name) or _ON_NUMBERS[name]
    return function(*map(np.asarray, operands))
