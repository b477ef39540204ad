"""The equations near a state: their values, the sizes of their terms, and their Jacobian.

Near x, the change of the states is f(x + δ) ≈ f(x) + J·δ. Newton's method needs f and J, and the
eigenvalues of J tell whether an equilibrium is stable. The sizes of the terms (see `scales.py`)
tell whether f is 0 but for rounding. For a map, f is taken as the next value less the present one,
so that an equilibrium is a root of f for maps and flows alike.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..derivatives import jacobian
from ..routine import Routine
from ..trace import Symbol
from .matrices import eigenvalues
from .orbits import Effort
from .scales import fastest_rate, with_term_sizes
from .system import Flags, Floats, System, Vector

# An eigenvalue is not known better than this share of the largest.
_ROUNDING = 1e-13
# Beyond this many states, the code for a Jacobian leaves out the entries that are always 0.
_FEW_STATES = 12
# Beyond this many states, up to so many squarings of a matrix take less time than its eigenvalues.
_MANY_STATES = 40
_MOST_SQUARINGS = 12


@dataclass(frozen=True)
class Linearised:
    """The equations at the states `x`, with a row per point.

    `change` is f, `term_sizes` is what f would be if no terms cancelled, and `slopes` is J.
    """

    system: System
    effort: Effort
    which: NDArray[np.int64]
    x: Floats
    # States that are 0 and stay so. No disturbance may bring them in, so their slopes are 0.
    absent: Flags
    change: Floats
    term_sizes: Floats
    slopes: Floats

    def __getitem__(self, rows: NDArray[Any]) -> Linearised:
        arrays: Any = (self.which, self.x, self.absent, self.change, self.term_sizes, self.slopes)
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return Linearised(self.system, self.effort, *(array.take(rows, 0) for array in arrays))

    def moved_to(self, x: Floats) -> Linearised:
        """Return the same points' equations at other states."""
        return linearise(self.system, self.effort, self.which, x, self.absent)

    def holding_totals(self) -> Linearised:
        """Return the equations with each conserved total pulled back: see `Totals.attracting`."""
        if self.effort.totals is None:
            return self
        totals, rate = self.effort.totals[self.which], np.ones(len(self.x))
        if not self.system.is_map:
            # The whole Jacobian is rounding if the totals alone fix the state.
            rate = fastest_rate(self.slopes)
            turnover = totals.turnover(self.x, self.term_sizes)
            rate = np.where(rate > 1e-6 * turnover, rate, turnover)
        change, slopes = totals.attracting(self.x, self.change, self.slopes, rate, self.absent)
        return replace(self, change=change, slopes=slopes)


def linearise(
    system: System, effort: Effort, which: NDArray[np.int64], x: Floats, may_be_absent: Flags
) -> Linearised:
    """Evaluate the equations and their Jacobian at `x`, with the constants in the rows `which`.

    A state in `may_be_absent` counts as absent if it is 0 and does not change.
    """
    change, sizes, slopes = rates_and_slopes(system, effort.constants, which, x)
    if system.is_map:
        change, sizes = change - x, sizes + np.abs(x)
        np.einsum("kii->ki", slopes)[:] -= 1
    if (absent := may_be_absent & (x == 0) & (change == 0)).any():
        slopes[absent] = slopes.swapaxes(1, 2)[absent] = 0
    return Linearised(system, effort, which, x, absent, change, sizes, slopes)


@functools.singledispatch
def rates_and_slopes(
    system: System, constants: Floats, which: Any, x: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return the rates or a map's next values, the sizes of their terms, and their Jacobian.

    The arrays are new, so the caller may change them.
    """
    (routine, places), n = _with_slopes(system), system.size
    evaluated = routine(constants, which, x=x)
    if len(places) < n * n:
        slopes = np.zeros((len(x), n * n))
        slopes[:, places] = evaluated["slopes"]
    else:
        slopes = evaluated["slopes"]
    return evaluated["rates"], evaluated["sizes"], slopes.reshape(-1, n, n)


@functools.singledispatch
def rates_at(system: System, constants: Floats, which: Any, x: Floats, t: Any) -> Floats:
    """Return the rates, or a map's next values, at the states `x` and the time `t`."""
    return np.asarray(_rates(system)(constants, which, x=x, t=t)["rates"])


@functools.lru_cache(maxsize=256)
def _rates(system: System) -> Routine:
    inputs = {"x": system.size, "t": 1}
    return Routine(lambda p, x, t: {"rates": system.rates(x, p, t[0])}, system.constants, inputs)


@functools.lru_cache(maxsize=256)
def _with_slopes(system: System) -> tuple[Routine, NDArray[np.int64]]:
    """Return the code for `rates_and_slopes`, and the flat places of the slopes that it gives."""
    places: list[int] = []

    def body(p: Vector, x: Vector, t: Vector) -> dict[str, Vector]:
        rates, sizes = with_term_sizes(system.recording, x, [*p, *t])
        slopes = [d for row in jacobian(rates, x) for d in row]
        is_small = system.size <= _FEW_STATES
        places.extend(k for k, d in enumerate(slopes) if is_small or type(d) is Symbol or d != 0)
        return {"rates": rates, "sizes": sizes, "slopes": [slopes[k] for k in places]}

    routine = Routine(body, system.constants, {"x": system.size, "t": 1})
    return routine, np.array(places, np.int64)


def growth_of(slopes: Floats, is_map: bool) -> Floats:
    """Return a number above 0 if some disturbance grows by more than rounding can explain."""
    if is_map and slopes.shape[1] > _MANY_STATES:
        growth = np.array([*map(_sign_by_squaring, slopes)], float)
        doubtful = growth == 0
        growth[doubtful] = _growth_by_eigenvalues(slopes[doubtful], is_map)
        return growth
    return _growth_by_eigenvalues(slopes, is_map)


def _sign_by_squaring(slopes: Floats) -> int:
    """Return −1 if powers of a map's Jacobian prove it stable, 1 if unstable, and else 0.

    A power with a norm below 1 has no eigenvalue above 1. One whose trace, which is the sum of its
    eigenvalues, is larger than their number must have one.
    """
    moving = np.flatnonzero(slopes.any(axis=0) | slopes.any(axis=1))
    power, largest = slopes[np.ix_(moving, moving)] + np.eye(len(moving)), 0.0
    for _ in range(_MOST_SQUARINGS):
        sizes = np.abs(power)
        if not 0.5 < (norm := sizes.sum(axis=0).max(initial=0)) < 1e30:
            return -1 if norm <= 0.5 else 0
        largest = max(largest, norm)
        # The second term is far above any rounding that the products have left in the trace.
        if abs(power.trace()) > 2 * len(power) + 1e-4 * largest:
            return 1
        # Products below the smallest normal number would be a hundred times slower.
        power[sizes < 1e-150] = 0
        power = power @ power
    return 0


def _growth_by_eigenvalues(slopes: Floats, is_map: bool) -> Floats:
    values = eigenvalues(slopes + is_map * np.eye(slopes.shape[1]))
    largest = np.abs(values).max(axis=1)
    slack = _ROUNDING * np.maximum(fastest_rate(slopes), largest)
    return np.asarray((largest - 1 if is_map else values.real.max(axis=1)) - slack)
