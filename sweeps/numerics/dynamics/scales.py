"""Sizes that the equations themselves supply, so that no constant stands for large or small.

A rate is small if it is small beside its own terms. A change is slow if it is slow beside the
fastest one in the Jacobian. A population is large if its density changes the balance of two terms.
None of these depends on the units of any state, or of time.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..derivatives import TINY, slope_of
from ..trace import Recording, Symbol, do, if_less, most, on_arrays

Floats = NDArray[np.float64]

# These operations jump, so they pass on no rounding error of their arguments.
_STEPS = ("floor", "ceil", "rint", "random")
# At this share of any plausible start, each term is a pure power of the population's size.
_RARE = 1e-40
# Two terms whose ratio changes by a lower power of the density than this never come to balance.
_LEAST_POWER = 0.05
# A ratio that changes by less than this share at ten times the density has a far lower power still.
_LIKE = 0.01
# The most numbers that a look at the equations with NumPy holds at once.
_MOST_HELD = 4_000_000
# With no more rows than this, its arrays stay in the processor's cache.
_CACHED_ROWS = 2048
# Larger Jacobians are looked at one at a time, so that each stays in the processor's cache.
_MANY_STATES = 40


class _Sized(NamedTuple):
    """A value, and what it would come to if none of its terms cancelled another."""

    value: Any
    size: Any


def with_term_sizes(
    recording: Recording, states: Sequence[Any], others: Sequence[Any]
) -> tuple[list[Any], list[Any]]:
    """Return the results, and what each would come to if none of its terms cancelled another.

    For r·N − m·N that is |r·N| + |m·N|. `others` are the recording's inputs after the states. They,
    and values made of them alone, count with their own size.
    """

    def step(name: str, *operands: Any) -> Any:
        if not any(isinstance(operand, _Sized) for operand in operands):
            return do(name, *operands)
        values, sizes = zip(*map(sized, operands), strict=True)
        value = do(name, *values)
        if name in ("add", "sub", "neg", "fabs"):
            return _Sized(value, sum(sizes))
        if name in ("mul", "div"):
            return _Sized(value, do(name, sizes[0], sizes[1] if name == "mul" else abs(values[1])))
        if name == "if_less":
            return _Sized(value, if_less(values[0], values[1], sizes[2], sizes[3]))
        if name in _STEPS or not isinstance(value, Symbol) or not isinstance(operands[0], _Sized):
            return _Sized(value, abs(value))
        # A function passes on the rounding of its argument, as log(K / N) does where it is 0.
        return _Sized(value, most(abs(slope_of(name, 0, value, *values)) * sizes[0], abs(value)))

    def sized(value: Any) -> _Sized:
        return value if isinstance(value, _Sized) else _Sized(value, abs(value))

    results = list(map(sized, recording.play([*map(sized, states), *others], step)))
    return [result.value for result in results], [result.size for result in results]


def fastest_rate(slopes: Floats) -> Floats:
    """Return, for each Jacobian, the rate of its fastest feedback through one or two states.

    That is the largest √|Jᵢⱼ·Jⱼᵢ|, in which the states' units cancel.
    """
    if slopes.shape[1] > _MANY_STATES:
        each = (np.sqrt(np.abs(matrix)) for matrix in slopes)
        return np.array([(own * own.T).max() for own in each], float)
    # With the points last, since NumPy is slow along a short axis.
    roots = np.sqrt(np.abs(slopes.transpose(1, 2, 0), order="C"))
    return np.asarray((roots * roots.transpose(1, 0, 2)).max(axis=(0, 1), initial=0))


def traced_fastest_rate(slopes: Sequence[Sequence[Any]]) -> Any:
    """Trace `fastest_rate`, from the rows of one Jacobian."""
    loops = (abs(slopes[i][j] * slopes[j][i]) for i in range(len(slopes)) for j in range(i))
    through_two = do("sqrt", functools.reduce(most, loops, 0.0))
    return functools.reduce(most, (abs(row[k]) for k, row in enumerate(slopes)), through_two)


@functools.singledispatch
def balancing_densities(
    recording: Recording, x: Floats, scaled: NDArray[np.bool_], constants: Floats
) -> tuple[Floats, Floats]:
    """Return the least and the greatest multiple of the `scaled` states at which two terms balance.

    In N / (N + A) − d − cN these are N = dA and N = d / c: between them lies all that density
    does. Each pair of terms that is added or compared is measured at two tiny densities, which
    gives the power of the density in their ratio, and so the density at which that ratio is 1.
    The multiples are given as powers of ten, and are NaN if the equations are linear.
    """
    lowest, highest = np.full((2, len(x)), np.nan)
    rows_at_once = max(1, min(_CACHED_ROWS, _MOST_HELD // (2 * len(recording) + 1)))
    for first in range(0, len(x), rows_at_once):
        rows = slice(first, first + rows_at_once)
        rare = np.where(scaled[rows], _RARE * np.array([1.0, 10.0])[:, None, None], 1) * x[rows]
        # Each input in one piece, with the points last.
        inputs = [*np.moveaxis(rare, 2, 0).copy(), *constants[rows].T.copy(), 0.0]

        def step(name: str, *operands: Any, rows: slice = rows) -> Any:
            # What only keeps a divisor from 0 is no term of the model.
            is_guard = name == "add" and any(type(o) is float and o == TINY for o in operands)
            if not is_guard and name not in ("mul", "div", "neg", "fabs", "pow", "sqrt", "random"):
                # The argument of exp, tanh and their like is compared with 1.
                ratio = np.abs(np.divide(operands[0], operands[1] if operands[1:] else 1.0))
                # Most sums are of like terms, whose ratio stays the same and needs no logarithm.
                if ratio.ndim == 2 and (np.abs(ratio[1] - ratio[0]) > _LIKE * ratio[0]).any():
                    before, after = np.log10(ratio)
                    power = np.where(np.abs(after - before) > _LEAST_POWER, after - before, np.nan)
                    balance = np.log10(_RARE) - before / power
                    lowest[rows] = np.fmin(lowest[rows], balance)
                    highest[rows] = np.fmax(highest[rows], balance)
            return on_arrays(name, *operands)

        recording.play(inputs, step)
    # Rounded, so that the last bits of NumPy's logarithms cannot reach a result.
    return np.round(lowest + 1e-4, 1), np.round(highest + 1e-4, 1)
