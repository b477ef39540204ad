"""Exponentials, logarithms, powers and trigonometry, in instructions that work on all lanes.

The C library takes one number at a time. Here each function reduces its argument to a short range
and sums a series there, with selections in place of branches. The methods are the usual ones: see
Muller (2016), Elementary Functions, Birkhäuser. Where a rounding error would show, a number is held
as a `Pair`: its rounded value, and what the rounding left out.

Results are within one unit in the last place, or 1.5 for `sinh` and `cosh`. Those that a double can
hold, such as 10³ or log₁₀ 1000, are exact. Zeros, infinities and NaN are as in C. Only arguments
beyond `LIMITS` are left to the C library. `machine_code.py` turns all this into code.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils

# ln 2 in two parts, of which the first times a small whole number is exact.
LN2 = 0.693147180369123816490, 1.90821492927058770002e-10
# Adding this rounds a number to a whole one, and leaves that in the lowest bits of the sum.
ROUNDER = 1.5 * 2.0**52
# Constants as sums of doubles, for more digits than one can hold.
_HALF_PI = 1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33
_TWO_THIRDS = 0.6666666666666666, 3.700743415417188e-17
_PER_LN2 = 1.4426950408889634, 2.0355273740931033e-17
_PER_LN10 = 0.4342944819032518, 1.098319650216765e-17
# Beyond this, an exponential is 0 or infinite.
_SATURATED = 746.0
# The sizes of arguments up to which these functions hold. The others hold for all.
LIMITS = {"sin": 1e9, "cos": 1e9, "tan": 1e9, "expm1": 700.0, "sinh": 700.0, "cosh": 700.0}


class Lanes:
    """A vector of doubles in LLVM. Arithmetic on it writes instructions with the `builder`."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def like(self, other: Lanes | float) -> Any:
        """Return the LLVM value of another vector, or of a constant in each of these lanes."""
        if isinstance(other, Lanes):
            return other.value
        return ir.Constant(self.value.type, [float(other)] * self.value.type.count)

    def _do(self, name: str, *operands: Lanes | float) -> Lanes:
        return Lanes(self.builder, getattr(self.builder, name)(*map(self.like, operands)))

    def __add__(self, other: Lanes | float) -> Lanes:
        return self._do("fadd", self, other)

    def __sub__(self, other: Lanes | float) -> Lanes:
        return self._do("fsub", self, other)

    def __rsub__(self, other: float) -> Lanes:
        return self._do("fsub", other, self)

    def __mul__(self, other: Lanes | float) -> Lanes:
        return self._do("fmul", self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __rtruediv__(self, other: float) -> Lanes:
        return self._do("fdiv", other, self)

    def __neg__(self) -> Lanes:
        return self._do("fneg", self)

    def __abs__(self) -> Lanes:
        return self.call("fabs")

    def call(self, intrinsic: str, *others: Lanes | float) -> Lanes:
        """Apply one of LLVM's own functions to this and any further operands."""
        kind, operands = self.value.type, [self.value, *map(self.like, others)]
        signature = ir.FunctionType(kind, [kind] * len(operands))
        name = f"llvm.{intrinsic}.v{kind.count}f64"
        function = cgutils.get_or_insert_function(self.builder.module, signature, name)
        return Lanes(self.builder, self.builder.call(function, operands))

    def fma(self, factor: Lanes | float, term: Lanes | float) -> Lanes:
        """Return this × `factor` + `term`, rounded once."""
        return self.call("fma", factor, term)

    def choose(
        self, relation: str, other: Lanes | float, then: Lanes | float, otherwise: Lanes | float
    ) -> Lanes:
        """Return `then` where this relates so to `other`, and else (or for NaN) `otherwise`."""
        holds = self.builder.fcmp_ordered(relation, self.value, self.like(other))
        return Lanes(self.builder, self.builder.select(holds, *map(self.like, (then, otherwise))))

    def on_bits(self, name: str, other: Lanes | int) -> Lanes:
        """Apply an instruction for integers to the bits of this and of `other`."""
        kind = ir.VectorType(ir.IntType(64), self.value.type.count)
        if isinstance(other, Lanes):
            operand = self.builder.bitcast(other.value, kind)
        else:
            operand = ir.Constant(kind, [other] * kind.count)
        bits = getattr(self.builder, name)(self.builder.bitcast(self.value, kind), operand)
        return Lanes(self.builder, self.builder.bitcast(bits, self.value.type))


# A number as a rounded value and a much smaller rest. One of the two may be a constant.
Pair = tuple[Any, Any]


def _sum(a: Any, b: Any) -> Pair:
    """Return a + b exactly (Knuth's two-sum)."""
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)


def _ordered_sum(large: Any, small: Any) -> Pair:
    """Return the sum exactly, if the first term is the larger in size, or is 0."""
    total = large + small
    return total, small - (total - large)


def _product(a: Pair, b: Pair) -> Pair:
    high = a[0] * b[0]
    return high, a[0].fma(b[1], a[1].fma(b[0], a[0].fma(b[0], -high)))


def _quotient(a: Pair, b: Pair) -> Pair:
    inverse = 1 / b[0]
    high = a[0] * inverse
    return high, (-high).fma(b[1], (-high).fma(b[0], a[0]) + a[1]) * inverse


def _rounded(pair: Pair) -> Any:
    return pair[0] + pair[1]


def _series(x: Lanes, coefficients: Sequence[float]) -> Lanes:
    """Return Σ coefficients[k]·xᵏ. In Estrin's scheme, products do not wait for each other."""
    terms: list[Any] = list(coefficients[1:])
    power = x
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms = [power.fma(b, a) for a, b in pairs] + terms[len(terms) // 2 * 2 :]
        power = power * power
    return x.fma(terms[0], coefficients[0])


def _clipped(x: Lanes, low: float, high: float) -> Lanes:
    return x.choose("<", low, low, x.choose(">", high, high, x))


def _with_sign_of(x: Lanes, size: Lanes) -> Lanes:
    return size.call("copysign", x)


def _two_to(shifted: Lanes) -> Lanes:
    """Return 2ᵏ, given k + `ROUNDER`."""
    return shifted.on_bits("add", 1023).on_bits("shl", 52)


def _reduced_exp(x: Lanes, rest: Lanes | float) -> tuple[Lanes, Lanes, Lanes]:
    """Return k, r and a tail such that exp(x + rest) = 2ᵏ·(1 + r + tail), with |r| < 0.35."""
    k = x.fma(_PER_LN2[0], ROUNDER) - ROUNDER
    r, lost = _ordered_sum(k.fma(-LN2[0], x), k.fma(-LN2[1], rest))
    higher = _series(r, [1 / math.factorial(n) for n in range(2, 15)])
    return k, r, (r * r).fma(higher, lost.fma(r, lost))


def _exp(x: Lanes, rest: Lanes | float = 0.0) -> Lanes:
    k, r, tail = _reduced_exp(_clipped(x, -_SATURATED, _SATURATED), rest)
    near_one, lost = _ordered_sum(1.0, r)
    # With 2ᵏ in two factors, the result overflows and underflows just where it should.
    half = k.fma(0.5, ROUNDER)
    scaled: Lanes = (near_one + (lost + tail)) * _two_to(half)
    return scaled * _two_to(k - (half - ROUNDER) + ROUNDER)


def _expm1_pair(x: Lanes) -> Pair:
    k, r, tail = _reduced_exp(x, 0.0)
    scale = _two_to(k + ROUNDER)
    whole, lost_one = _sum(scale, -1.0)
    high, lost = _ordered_sum(whole, scale * r)
    return _ordered_sum(high, scale.fma(tail, lost + lost_one))


def _expm1(x: Lanes) -> Lanes:
    return _with_sign_of(x, _expm1_pair(x)[0])


def _sinh(x: Lanes) -> Lanes:
    high, low = _expm1_pair(abs(x))
    above, lost = _sum(high, 1.0)
    share = _quotient((high, low), (above, lost + low))
    return _with_sign_of(x, 0.5 * (high + (share[0] + (share[1] + low))))


def _cosh(x: Lanes) -> Lanes:
    rising = _exp(abs(x))
    return rising.fma(0.5, 0.5 / rising)


def _tanh(x: Lanes) -> Lanes:
    # From 20 on, the result rounds to 1.
    high, low = _expm1_pair(2 * abs(_clipped(x, -20.0, 20.0)))
    above, lost = _sum(high, 2.0)
    return _with_sign_of(x, _rounded(_quotient((high, low), (above, lost + low))))


def _log_pair(x: Lanes, for_a_power: bool = False) -> Pair:
    """Return the logarithm of a finite positive number. A power needs a few more of its digits.

    With x = 2ᵏ·m and m within a factor √2 of 1, log m = 2·(s + s³/3 + …) for s = (m − 1)/(m + 1).
    """
    # The bits of a number below the normal range do not show its exponent until it is scaled up.
    normal = x.choose("<", 2.0**-1022, x * 2.0**54, x)
    # The offset carries into the exponent just where the rest of the number reaches √2.
    exponent = normal.on_bits("add", 0x00095F619980C433).on_bits("lshr", 52)
    m = normal.on_bits("sub", exponent.on_bits("sub", 1023).on_bits("shl", 52))
    k = exponent.on_bits("or_", (1023 + 52) << 52) - x.choose(
        "<", 2.0**-1022, 2.0**52 + 1023 + 54, 2.0**52 + 1023
    )
    s, s_rest = _quotient((m - 1, 0.0), _ordered_sum(1.0, m))
    square = s * s
    high, low = _ordered_sum(k * LN2[0], s + s)
    low = low + k.fma(LN2[1], s_rest * _series(square, [2.0, 2.0, 2.0]))
    if not for_a_power:
        return high, (square * s).fma(_series(square, [2 / n for n in range(3, 25, 2)]), low)
    cube = square * s
    cube_rest = s.fma(s, -square).fma(s, square.fma(s, -cube))
    second, second_rest = _product((cube, cube_rest), _TWO_THIRDS)
    high, lost = _ordered_sum(high, second)
    higher = _series(square, [2 / n for n in range(5, 27, 2)])
    return _ordered_sum(high, (cube * square).fma(higher, low + (lost + second_rest)))


def _log_or_special(x: Lanes, usual: Lanes) -> Lanes:
    """Return `usual` where x is finite and positive, and elsewhere the logarithm of x."""
    at_most_zero = x.choose("==", 0.0, -math.inf, math.nan)
    return x.choose(">", 0.0, x.choose("<", math.inf, usual, x), at_most_zero)


def _log(x: Lanes, factor: Pair | None = None) -> Lanes:
    pair = _log_pair(x)
    return _log_or_special(x, _rounded(_product(pair, factor) if factor else pair))


def _log1p(x: Lanes) -> Lanes:
    above, lost = _sum(x, 1.0)
    high, low = _log_pair(above)
    result = _log_or_special(above, high + lost.fma(1 / above, low))
    return abs(x).choose("<", 2.0**-20, (x * x).fma(x.fma(1 / 3, -0.5), x), result)


def _pow(x: Lanes, y: Lanes) -> Lanes:
    size = abs(x)
    high, low = _log_pair(size, for_a_power=True)
    high = _log_or_special(size, high)
    power = y * high
    rest = abs(power).choose("<", _SATURATED, y.fma(low, y.fma(high, -power)), 0.0)
    # 0 × infinity arises for 0⁰, ∞⁰ and (±1)^∞, which are all 1, as are 1^NaN and NaN⁰.
    power = abs(y).choose("==", math.inf, size.choose("==", 1.0, 0.0, power), power)
    result = _exp(y.choose("==", 0.0, 0.0, x.choose("==", 1.0, 0.0, power)), rest)
    half = 0.5 * y
    if_whole = half.call("rint").choose("==", half, result, _with_sign_of(x, result))
    if_not = x.choose("<", 0.0, size.choose("<", math.inf, math.nan, result), result)
    return y.call("rint").choose("==", y, if_whole, if_not)


def _quarter_turns(x: Lanes) -> tuple[Lanes, Pair, Pair]:
    """Return k + `ROUNDER`, and the sine and cosine of r = x − k·π/2, where |r| ≤ π/4."""
    shifted = x.fma(2 / math.pi, ROUNDER)
    k = shifted - ROUNDER
    second = k * -_HALF_PI[1]
    r, rest = _sum(k.fma(-_HALF_PI[0], x), second)
    rest = rest + k.fma(-_HALF_PI[2], k.fma(-_HALF_PI[1], -second))
    square = r * r
    odd, even = (
        _series(square, [(-1) ** (n // 2) / math.factorial(n) for n in range(first, 20, 2)])
        for first in (3, 4)
    )
    high, lost = _ordered_sum(1.0, -0.5 * square)
    lost = r.fma(r, -square).fma(-0.5, (-r).fma(rest, lost))
    sine = r, (square * r).fma(odd, rest * high)
    return shifted, sine, (high, (square * square).fma(even, lost))


def _if_odd(shifted: Lanes, then: Lanes, otherwise: Lanes) -> Lanes:
    """Choose by whether k is odd, given k + `ROUNDER`."""
    return shifted.on_bits("and_", -2).choose("==", shifted, otherwise, then)


def _sin(x: Lanes, quarters_ahead: int = 0) -> Lanes:
    shifted, sine, cosine = _quarter_turns(x)
    shifted = shifted.on_bits("add", quarters_ahead)
    # The second bit of the number of quarter turns is the sign.
    sign = shifted.on_bits("lshr", 1).on_bits("shl", 63)
    result = _if_odd(shifted, _rounded(cosine), _rounded(sine)).on_bits("xor", sign)
    return result if quarters_ahead else x.choose("==", 0.0, x, result)


def _tan(x: Lanes) -> Lanes:
    shifted, *pairs = _quarter_turns(x)
    (s, s_rest), (c, c_rest) = (_ordered_sum(*pair) for pair in pairs)
    above = _if_odd(shifted, -c, s), _if_odd(shifted, -c_rest, s_rest)
    below = _if_odd(shifted, s, c), _if_odd(shifted, s_rest, c_rest)
    return x.choose("==", 0.0, x, _rounded(_quotient(above, below)))


def _angle(rise: Pair, run: Pair) -> Pair:
    """Return the angle from 0 to π/2 whose tangent is rise / run.

    It is measured from the nearest of 0, π/4 and π/2, which leaves a tangent below √2 − 1.
    """

    def by_range(flat: Any, middle: Any, steep: Any) -> Any:
        upper = rise[0].choose(">", run[0] * (math.sqrt(2) + 1), steep, middle)
        return rise[0].choose("<", run[0] * (math.sqrt(2) - 1), flat, upper)

    gap, total = _sum(rise[0], -run[0]), _sum(rise[0], run[0])
    gap, total = (gap[0], gap[1] + (rise[1] - run[1])), (total[0], total[1] + (rise[1] + run[1]))
    above, below = (
        tuple(map(by_range, *choices))
        for choices in ((rise, gap, (-run[0], -run[1])), (run, total, rise))
    )
    t, rest = _quotient(above, below)
    square, turns = t * t, by_range(0.0, 0.5, 1.0)
    higher = _series(square, [(-1) ** (n // 2) / n for n in range(3, 45, 2)])
    high, lost = _ordered_sum(turns * _HALF_PI[0], t)
    return high, (square * t).fma(higher, turns.fma(_HALF_PI[1], lost + rest * (1 - square)))


def _other_side(x: Lanes) -> Pair:
    """Return √(1 − x²)."""
    square = x * x
    high, low = _ordered_sum(1.0, -square)
    high, low = _ordered_sum(high, low - x.fma(x, -square))
    root = high.call("sqrt")
    return root, ((-root).fma(root, high) + low) * (0.5 / (root + 1e-300))


def _atan(x: Lanes) -> Lanes:
    return _with_sign_of(x, _rounded(_angle((abs(_clipped(x, -1e30, 1e30)), 0.0), (1.0, 0.0))))


def _asin(x: Lanes) -> Lanes:
    return _with_sign_of(x, _rounded(_angle((abs(x), 0.0), _other_side(x))))


def _acos(x: Lanes) -> Lanes:
    high, low = _angle(_other_side(x), (abs(x), 0.0))
    obtuse, lost = _ordered_sum(2 * _HALF_PI[0], -high)
    return x.choose("<", 0.0, obtuse + (lost + (2 * _HALF_PI[1] - low)), high + low)


def rough_power(x: Lanes, y: Lanes) -> Lanes:
    """Return xʸ to within 2 %, for x > 0 and |y| ≤ ⅛. It is quick, and suits the length of a step.

    The bits of a double, read as a whole number, are nearly linear in its logarithm.
    """
    # Between 2¹² and 2¹³, a double's last 52 bits are its excess over 2¹² in fixed point.
    logarithm = x.on_bits("lshr", 12).on_bits("or_", (1023 + 12) << 52) - (2.0**12 + 1022.96)
    power = logarithm * y + (2.0**12 + 1023)
    fraction = power - power.call("floor")
    return (power - 0.34 * fraction * (1 - fraction)).on_bits("shl", 12)


# By their names in C.
FUNCTIONS: dict[str, Callable[..., Lanes]] = {
    "acos": _acos,
    "asin": _asin,
    "atan": _atan,
    "cos": functools.partial(_sin, quarters_ahead=1),
    "cosh": _cosh,
    "exp": _exp,
    "expm1": _expm1,
    "log": _log,
    "log10": functools.partial(_log, factor=_PER_LN10),
    "log1p": _log1p,
    "log2": functools.partial(_log, factor=_PER_LN2),
    "pow": _pow,
    "sin": _sin,
    "sinh": _sinh,
    "tan": _tan,
    "tanh": _tanh,
}
