"""The records of a search for attractors: a batch of orbits, and the settings that they share.

An *orbit* is the path of one point's states from one start. `Orbits` holds many, as arrays with a
row each. The solvers move them on in place, one *stretch* of time after another, and the same
record finally describes the attractor that each has reached.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from .columns import put_rows
from .system import Flags, Floats, System
from .totals import Totals

# The kinds of attractor. The order matters: `kind <= IRREGULAR` means that there is an attractor.
KINDS = ("equilibrium", "cycle", "irregular")
EQUILIBRIUM, CYCLE, IRREGULAR = range(3)
# Ways to have no attractor: still drifting; at a state that fails its certificate; growing without
# bound; or with a population below 0.
UNSETTLED, UNCERTIFIED, UNBOUNDED, NEGATIVE = range(3, 7)


@dataclass(frozen=True)
class Effort:
    """The constants and the numerical settings that a batch of orbits shares.

    Attributes:
        constants: points × constants. An orbit's `which` is its row here.
        rtol: the relative error allowed in a step.
        run_length: the steps over which an irregular attractor is averaged.
        totals: what is conserved, with a row for each row of `constants`. None if nothing is.
    """

    constants: Floats
    rtol: float
    run_length: int
    totals: Totals | None = None

    @property
    def fine_rtol(self) -> float:
        """The tighter tolerance for going round a cycle, as far as rounding allows."""
        return max(1e-4 * self.rtol, 1e-13)


@dataclass
class Orbits:
    """A batch of orbits. Each field has a row per orbit, and some have a column per state."""

    # The orbit's row in `Effort.constants`. Several orbits may share one.
    which: NDArray[np.int64]
    # The present coordinates and their signs: see `system.py`.
    y: Floats
    sign: Floats
    # The period of the forcing, such as a year of seasons. It is NaN if there is no forcing.
    clock: Floats
    t: Floats
    # The length of step to try next, or 0 to have one chosen.
    next_step: Floats
    # Whether the orbit needs the implicit method.
    stiff: Flags
    # Whether each state began at 0.
    began_absent: Flags
    # Each state's largest size so far.
    peak: Floats
    # The extremes of the coordinates over the last stretch.
    low: Floats
    high: Floats
    # How many returns to the start to wait for, before the time is taken for a cycle's period.
    turns: Floats
    # The kind of attractor, or the reason why there is none.
    kind: NDArray[np.int8]
    # A cycle's period, and the states' means over the attractor. They are NaN until known.
    period: Floats
    mean: Floats

    @classmethod
    def starting(cls, system: System, which: NDArray[np.int64], x: Floats, clock: Floats) -> Self:
        """Return unsettled orbits that are at the states `x`, at time 0."""
        # The order of NumPy's sums depends on an array's layout, so that is always the same.
        x = np.ascontiguousarray(x)
        count, (y, sign) = len(which), system.coordinates(x)
        return cls(
            which=which,
            y=y,
            sign=sign,
            clock=clock.copy(),
            t=np.zeros(count),
            next_step=np.zeros(count),
            stiff=np.zeros(count, dtype=bool),
            began_absent=x == 0,
            peak=system.floored(np.abs(x)),
            low=y.copy(),
            high=y.copy(),
            turns=np.ones(count),
            kind=np.full(count, UNSETTLED, np.int8),
            period=np.full(count, np.nan),
            mean=np.full(x.shape, np.nan),
        )

    def __len__(self) -> int:
        return len(self.which)

    def __getitem__(self, rows: NDArray[Any]) -> Self:
        """Return a copy of some rows. Assign it back for changes to it to take effect."""
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return type(self)(*(array.take(rows, axis=0) for array in vars(self).values()))

    def __setitem__(self, rows: NDArray[Any], other: Orbits) -> None:
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        for name, array in vars(self).items():
            put_rows(array, rows, getattr(other, name))

    def part(self, rows: NDArray[np.int64]) -> Self:
        """Return some rising rows, to work on and `put_part` back. Neighbours are not copied."""
        if rows[-1] - rows[0] >= len(rows):
            return self[rows]
        return type(self)(*(array[rows[0] : rows[-1] + 1] for array in vars(self).values()))

    def put_part(self, rows: NDArray[np.int64], part: Orbits) -> None:
        """Put back the result of `part`."""
        if rows[-1] - rows[0] >= len(rows):
            self[rows] = part
            return
        for name, array in vars(self).items():
            array[rows[0] : rows[-1] + 1] = getattr(part, name)

    def copy(self) -> Self:
        return type(self)(*(array.copy() for array in vars(self).values()))

    @property
    def absent(self) -> Flags:
        """Mark the states that have been 0 from the start. No disturbance may bring them in."""
        return np.asarray(self.began_absent & ((self.sign == 0) | (self.y == 0)))

    def sizes(self, system: System) -> Floats:
        """Return each state's largest size over the last stretch."""
        ends = (np.abs(system.states(end, self.sign)) for end in (self.low, self.high))
        return system.floored(np.maximum(*ends))

    def units(self, system: System) -> Floats:
        """Return a large change in each coordinate: its own size, or 1 for a logarithm."""
        sizes = system.floored(np.maximum(np.abs(self.low), np.abs(self.high)))
        return np.where(system.logarithms | (sizes == 0), 1, sizes)

    def move_by(self, system: System, step: Floats) -> None:
        """Add a step to the states. Where it is 0, the coordinate keeps all its digits."""
        y, sign = system.coordinates(system.states(self.y, self.sign) + step)
        self.y, self.sign = np.where(step == 0, self.y, y), np.where(step == 0, self.sign, sign)

    def keep_totals(self, system: System, effort: Effort) -> None:
        """Undo the drift of the conserved totals, which the solver's errors would add up."""
        if effort.totals is None or system.is_map:
            return
        totals = effort.totals[self.which]
        x = system.states(self.y, self.sign)
        kept = totals.without_drift(x)
        moved = (kept != x) & (totals.count > 0)[:, None]
        # A logarithm may lie beyond the range of its state, so it is shifted and not made anew.
        shifted = np.where(system.logarithms, self.y + np.log(kept / x), kept)
        self.y = np.where(moved & np.isfinite(shifted), shifted, self.y)
