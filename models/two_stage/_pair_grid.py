"""The regimes of two species over a whole grid, at about a nanosecond a point.

Most of the time of conditions 2.18 goes on cases that nearly never arise: a margin within rounding
of zero, rates out of range, immortal juveniles. So a short form of the conditions goes first. It
answers only where none of those cases is near, and `_pair.py` decides all other points.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from sweeps.contract.regimes import FIRST_WINS
from sweeps.numerics.compiling import inline, kernel

from .._regime import COEXISTENCE, EMPTY, FOUNDER_CONTROL, SECOND_WINS, UNDEFINED
from ._pair import Two, regime_and_problem
from ._rates import LARGEST, ROUNDING, SMALLEST, Floats

# The columns that are done at a time: their 13 rates then fit the quickest cache.
_STRIP = 256


def pair_regimes_on_grid(
    rates: Sequence[Floats], regime: NDArray[np.int8], problem: NDArray[np.int8]
) -> None:
    """The regimes of rows × columns of points.

    `rates` has c, g, m, n, alpha and windstorm. Their first two axes are the rows and the columns,
    or have length 1 where those do not change them.
    """
    places, first = [], 0
    for rate in rates:
        rows, columns, elements = *rate.shape[:2], rate[0, 0].size
        steps = (rows > 1) * columns * elements, (columns > 1) * elements
        places += [(first + element, *steps) for element in range(elements)]
        first += rate.size
    values = np.concatenate([rate.ravel() for rate in rates])
    _regimes_by_strips(values, np.array(places, np.uint64), regime, problem)


@kernel
def _regimes_by_strips(
    values: Floats, places: NDArray[np.uint64], regime: NDArray[np.int8], problem: NDArray[np.int8]
) -> None:
    """Work down one strip of columns at a time, with a line of the strip for each of the 13 rates.

    `places` has each rate's first place in `values`, and its steps to the next row and column.
    Only the lines that change are filled again for a new row. Indices are unsigned, so that numba
    need not test their signs.
    """
    (rows, columns), strip = regime.shape, np.empty((13, _STRIP))
    for start in range(0, columns, _STRIP):
        width, left = np.uint64(min(_STRIP, columns - start)), np.uint64(start)
        for row in range(np.uint64(rows)):
            for line in range(13):
                down, across = places[line, 1], places[line, 2]
                first = places[line, 0] + row * down + left * across
                if across and (down or row == 0):
                    for k in range(width):
                        strip[line, k] = values[first + k * across]
                elif down or row == 0:
                    value = values[first]
                    for k in range(width):
                        strip[line, k] = value
            any_unclear = False
            for k in range(width):
                c, g, m, n, first_under, second_under, windstorm = _rates_in(strip, k)
                code = _clear_regime(c, g, m, n, first_under, second_under, windstorm)
                regime[row, left + k], problem[row, left + k] = code, 0
                any_unclear |= code == UNDEFINED
            for k in range(width if any_unclear else np.uint64(0)):
                c, g, m, n, first_under, second_under, windstorm = _rates_in(strip, k)
                regime[row, left + k], problem[row, left + k] = regime_and_problem(
                    c, g, m, n, first_under, second_under, windstorm
                )


@inline
def _rates_in(strip: Floats, k: int) -> tuple[Two, Two, Two, Two, Two, Two, float]:
    """c, g, m, n, the two rows of alpha, and windstorm, at one column of the strip."""
    return (
        (strip[0, k], strip[1, k]),
        (strip[2, k], strip[3, k]),
        (strip[4, k], strip[5, k]),
        (strip[6, k], strip[7, k]),
        (strip[8, k], strip[9, k]),
        (strip[10, k], strip[11, k]),
        strip[12, k],
    )


@inline
def _clear_regime(
    c: Two, g: Two, m: Two, n: Two, first_under: Two, second_under: Two, windstorm: float
) -> int:
    """The regime if the signs of both β and both margins are beyond doubt, and else UNDEFINED."""
    first = _ability(c[0], g[0], m[0] + windstorm, n[0])
    second = _ability(c[1], g[1], m[1] + windstorm, n[1])
    g11, g12 = n[0] + first_under[0], n[0] + first_under[1]
    g21, g22 = n[1] + second_under[0], n[1] + second_under[1]
    a, b = _margin(first, second, g12, g22), _margin(second, first, g21, g11)
    mortality = min(min(g11, g12), min(g21, g22))
    sureness = min(min(_sureness(first), _sureness(second)), min(_sureness(a), _sureness(b)))
    # A NaN from an overflow fails the test of the sizes.
    is_clear = (min(mortality, sureness) > SMALLEST) & (a[1] + b[1] < LARGEST)
    if a[0] > 0:
        code = COEXISTENCE if b[0] > 0 else FIRST_WINS
    else:
        code = SECOND_WINS if b[0] > 0 else FOUNDER_CONTROL
    code = code if max(first[0], second[0]) > 0 else EMPTY
    return code if is_clear & (min(n[0], n[1]) >= 0) else UNDEFINED


@inline
def _ability(c: float, g: float, m: float, n: float) -> Two:
    """β (2.4) as it is rounded, and the size of its terms."""
    gain, loss = g * (c / m), g + n
    return gain - loss, gain + loss


@inline
def _margin(invader: Two, resident: Two, under: float, own: float) -> Two:
    """β₁γ₂₂ − β₂γ₁₂ (2.15, 2.17) as it is rounded, and the size of its terms."""
    shade = under if resident[0] > 0 else 0.0
    return invader[0] * own - resident[0] * shade, invader[1] * own + resident[1] * shade


@inline
def _sureness(difference_and_size: Two) -> float:
    """How far a difference is beyond its own rounding error."""
    return abs(difference_and_size[0]) - ROUNDING * difference_and_size[1]
