"""The growth of a rare type in a system that is evaluated in loops.

The methods are those of `../dynamics/invasion.py`, with the kernels of `../loops/` beneath them.
Two shortcuts spare a type with hundreds of stages its whole matrix:

- At an equilibrium of a map, the power method brackets the leading eigenvalue from both sides.
- On a cycle, one mixture of stages goes round until its proportions stop changing.

Where a shortcut does not converge, the whole matrix is used after all.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..dynamics import invasion, stepping
from ..dynamics.invasion import GrowthRates, Invader, RareGrowth, judged
from ..dynamics.matrices import in_parts, largest_real_part, spectral_radius
from ..dynamics.orbits import Effort, Orbits
from ..dynamics.rare import RareType
from ..dynamics.scales import fastest_rate
from ..dynamics.system import Floats, System
from ..interruption import checkpoint
from ..loops import evaluating
from ..loops import layout as at
from ..loops.layout import Integers
from .system import LoopFollower, LoopSystem, floats, integers, largest_of_block

# With no more stages than this, a cycle's whole matrix is about as quick as the shortcut.
_FEW_STAGES = 12
# The shortcut on a cycle gets this many turns.
_MOST_TURNS = 100
# A nonlinear type's growth is taken at these densities. It has a limit if each change from one to
# the next is less than this share of the one before.
_DENSITIES = (1e-55, 1e-70, 1e-85, at.RARE)
_SHRINKING = 0.999
# The residents are moved by up to this share, to show what their own error could do to a rate.
_PERTURBATION = 1e-11
# The error of the power method's result: its bracket, and as much again for the equilibrium's.
_POWER_ERROR = 2 * evaluating.BRACKET
# A slope below this is only what the density `RARE` leaves of a slope of 0.
_TRACE = 1e-60


@dataclass(frozen=True, eq=False)
class _RareStages(RareType):
    """A rare type whose form is read from the outline of its system."""

    whole: LoopSystem

    @functools.cached_property
    def equations(self) -> Any:
        return self.whole.recording

    @functools.cached_property
    def places(self) -> Integers:
        """The type's stages among the states of the program."""
        return integers(self.whole.recording.kept[list(self.own)])

    @functools.cached_property
    def is_linear(self) -> bool:
        own = tuple(np.unique(self.whole.in_outline[self.places]).tolist())
        return _is_linear(self.whole.outline, own, self.in_empty_habitat)


@functools.lru_cache(maxsize=256)
def _is_linear(outline: System, own: tuple[int, ...], in_empty_habitat: bool) -> bool:
    others = tuple(k for k in range(outline.size) if k not in own)
    return RareType(outline, own, others, in_empty_habitat).is_linear


@dataclass(frozen=True, eq=False)
class _LoopRates(GrowthRates):
    rare: _RareStages
    residents: LoopSystem

    @functools.cached_property
    def _follower(self) -> LoopFollower:
        return LoopFollower(
            system=self.residents,
            extras=at.STAGES + 2 * len(self.rare.own),
            loops=self.residents.recording,
            mode=at.INVADED,
            own=self.rare.places,
        )

    def _inflow(self, constants: Floats, which: Any, x: Floats) -> Floats:
        rates = self.residents.recording.output(at.RATES, constants, which, x, 0, self.rare.places)
        return np.asarray(np.abs(rates).sum(axis=1))

    def _slopes(self, constants: Floats, which: Any, x: Floats, rare: Floats) -> Floats:
        return self.residents.recording.jacobians(constants, which, x, self.rare.places, rare)

    def _in_parts(
        self, method: Callable[..., RareGrowth], attractors: Orbits, effort: Effort, units: Floats
    ) -> RareGrowth:
        """Apply a method that holds a matrix for each point, to a few points at a time."""
        growth, m = RareGrowth.unknown(len(attractors)), len(self.rare.own)
        for rows in in_parts(len(attractors), m * (m + self.residents.size)):
            growth.put(rows, method(attractors[rows], effort, units[rows]))
        return growth

    def _eigenvalue(self, attractors: Orbits, effort: Effort, units: Floats) -> RareGrowth:
        constants, which, x = effort.constants, attractors.which, attractors.mean
        factor, flags = np.full(len(x), np.nan), np.zeros((len(x), 4))
        if self.residents.is_map:
            machine = self.residents.recording.machine(self.rare.places)
            arrays = (floats(constants), integers(which), floats(x), floats(units), factor)
            checkpoint()
            evaluating.leading_factors(machine, *arrays)
            flags[:, 0] = self._inflow(constants, which, x)
        growth = judged(np.log(factor), np.full(len(x), _POWER_ERROR), flags)
        if (rest := ~(factor > _TRACE)).any():
            growth.put(rest, self._in_parts(self._by_matrix, attractors[rest], effort, units[rest]))
        return growth

    def _by_matrix(self, attractors: Orbits, effort: Effort, units: Floats) -> RareGrowth:
        """Return a linear type's rate at an equilibrium, from all the eigenvalues of its matrix."""
        constants, which, x = effort.constants, attractors.which, attractors.mean
        is_map, m = self.residents.is_map, len(self.rare.own)
        nearby = x * (1 + _PERTURBATION * np.cos(1.0 + np.arange(x.shape[1])))
        slopes, moved = (
            self._slopes(constants, which, states, at.RARE * units)
            * units[:, None]
            / units[..., None]
            for states in (x, nearby)
        )
        doubt = 10 * np.abs(slopes - moved) + _TRACE
        if (faint := (np.abs(slopes) < _TRACE).all(axis=(1, 2))).any():
            # Only at no density at all does a slope of 0 differ from one that is truly tiny.
            slopes[faint], doubt[faint] = (
                self._slopes(constants, which[faint], x[faint], 0 * units[faint]),
                0,
            )
        error = doubt.sum(axis=2).max(axis=1) + 1e-13 * fastest_rate(slopes)
        if is_map:
            factor = spectral_radius(slopes)
            rate, error = np.log(factor), error / factor + 1e-13
        else:
            rate = largest_real_part(slopes)
        flags = np.zeros((len(x), 4))
        flags[:, 0] = self._inflow(constants, which, x)
        # In a flow, only what one stage does to another can take it below 0.
        flags[:, 1] = ((slopes + doubt < 0) & (is_map | ~np.eye(m, dtype=bool))).any(axis=(1, 2))
        return judged(rate, error, flags)

    def _limit(  # type: ignore[override]
        self, constants: Floats, which: Any, x: Floats, stages: Floats
    ) -> dict[str, Floats]:
        """Return what `GrowthRates` asks of a nonlinear type at these stages.

        Crowding that goes as N^0.02 is still felt at `RARE`. So the slopes are taken at densities
        in equal ratios, and Aitken's formula gives their limit, exactly if one power is left. If
        their steps do not shrink, the limit is infinite. `as_followed` is the change at `RARE`.
        """
        slopes = [self._slopes(constants, which, x, share * stages) for share in _DENSITIES]
        limits = []
        for common, middle, rare in (slopes[1:], slopes[:-1]):
            first, last = middle - common, rare - middle
            is_slow = (np.abs(last) > 1e-12 * np.abs(rare)) & (
                np.abs(last) < _SHRINKING * np.abs(first)
            )
            limits.append(rare + np.where(is_slow, last * last / (first - last), 0))
        change, moved, *raw = (
            (matrix * stages[:, None, :]).sum(axis=2) for matrix in (*limits, *slopes[1:])
        )
        first, last = raw[1] - raw[0], raw[2] - raw[1]
        is_unlimited = np.abs(last) > np.maximum(
            _SHRINKING * np.abs(first), 1e-9 * np.abs(raw[2]) + _TRACE * stages
        )
        rising, falling = ((is_unlimited & (way * last > 0)).any(axis=1) for way in (1, -1))
        flags = np.column_stack(
            [self._inflow(constants, which, x), np.zeros(len(x)), rising, falling]
        )
        return {
            "change": change,
            "slopes": limits[0],
            "moved": moved,
            "flags": flags,
            "as_followed": raw[2],
        }

    def _from_any_ratio(
        self, method: Callable[..., RareGrowth], attractors: Orbits, effort: Effort, units: Floats
    ) -> RareGrowth:
        if self.rare.is_linear:
            return method(attractors, effort, units)
        from_any_ratio = super()._from_any_ratio

        def unless_infinite(attractors: Orbits, effort: Effort, units: Floats) -> RareGrowth:
            limit = self._limit(effort.constants, attractors.which, attractors.y, units)
            flags = limit["flags"]
            growth = judged(np.full(len(flags), np.nan), np.zeros(len(flags)), flags)
            if len(rest := np.flatnonzero(~flags.any(axis=1))):
                growth.put(rest, from_any_ratio(method, attractors[rest], effort, units[rest]))
            if method != self._ratio_at_rest:
                # Along an orbit, the type is followed at one density, and not in the limit.
                gap = (np.abs(limit["change"] - limit["as_followed"]) / units).max(axis=1)
                growth.error[rest] += 2 * gap[rest]
            return growth

        return self._in_parts(unless_infinite, attractors, effort, units)

    def _floquet(self, attractors: Orbits, effort: Effort, units: Floats) -> RareGrowth:
        count, m = units.shape
        period = np.where(np.isnan(attractors.period), attractors.clock, attractors.period)
        stages, rows = np.full((count, m), m**-0.5), np.arange(count)
        total, flags = np.full(count, np.nan), np.zeros((count, 4))
        precision = self._precision(effort)
        for _ in range(_MOST_TURNS if m > _FEW_STAGES else 0):
            before, turn = stages[rows], stepping.once_round(period[rows])
            size, _, flags[rows], stages[rows] = self._follow(
                attractors[rows], effort, before, units[rows], **turn
            )
            # Stages that come back in the same proportions are the leading eigenvector.
            room = 1e-2 * precision * (np.abs(before) + 1e-3 * before.max(axis=1, keepdims=True))
            done = (np.abs(stages[rows] - before) <= room).all(axis=1)
            total[rows[done]] = size[done]
            if not len(rows := rows[~done]):
                break
        growth = judged(total / period, precision * (1 + np.abs(total)) / period, flags)
        if (rest := ~np.isfinite(total)).any():
            whole = self._in_parts(super()._floquet, attractors[rest], effort, units[rest])
            growth.put(rest, whole)
        return growth


@dataclass(frozen=True, eq=False)
class _LoopInvader(Invader):
    rare: _RareStages
    residents: LoopSystem

    def _methods(self, rare: Any) -> GrowthRates:
        return _LoopRates(rare, self.residents)

    def growth(self, attractors: Orbits, effort: Effort, units: Floats) -> RareGrowth:
        # The stages of one block have the same units, whatever their sizes at the start.
        blocks = self.rare.whole.recording.all_blocks[self.rare.places]
        return super().growth(attractors, effort, largest_of_block(np.abs(units), blocks))


@invasion.new_invader.register
def _new_invader(
    system: LoopSystem, own: tuple[int, ...], kept: tuple[int, ...], residents: LoopSystem
) -> Invader:
    return _LoopInvader(_RareStages(system, own, kept), residents)
