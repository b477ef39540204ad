"""Search for every attractor and every unstable equilibrium, at a batch of points.

1. Newton's method finds equilibria from many guesses (`roots.py`). Those that are stable count,
   however small their basins.
2. *Probes* look for other attractors (`basins.py`): the study's own start, starts far below and far
   above it, and starts beside each unstable equilibrium, round which a cycle may lie.
3. *Trial starts* are spread evenly over a box, and the share that ends on each attractor measures
   its basin (Menck et al. 2013, Nature Physics 9, 89). They may find further attractors too.

It is a search and no proof: docs/states.md lists what it can miss.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...contract.states import MOST_UNSTABLE, places_within, rising_order
from ..dynamics.columns import in_every_column
from ..dynamics.linearising import linearise
from ..dynamics.orbits import CYCLE, EQUILIBRIUM, UNSETTLED, Effort, Orbits
from ..dynamics.system import Flags, Floats, System
from . import recovery
from .basins import MEANINGLESS, Basins, Settled
from .region import Region, region_of
from .roots import MANY_STATES, Roots, find_roots, slanting
from .sorting import Rows, first_alike, spread_evenly

TRIAL_STARTS = 64
"""The trial starts at each point of a small system."""
# By default they reach this factor beyond each state's greatest size on any attractor or
# equilibrium.
_BOX = 2.0
# A probe lies this share away from an unstable equilibrium. A state that is 0 there gets this share
# of its least size.
_ASIDE = 0.01
# At a neutral state, a value below this share of its least size is rounding.
_TRACE = 1e-9
# A cycle is neutral if a disturbance changes by less than this share in one turn.
_NEUTRAL, _NEUTRAL_IN_A_MAP = 1e-5, 1e-10
# Below this, the logarithm of a multiplier says only that a disturbance is gone in one turn.
_AT_ONCE = -690
# A flow's cycle closes to within so many times the tolerance of its steps, with a margin.
_CLOSING = 300


@dataclass(frozen=True)
class States:
    """What the search finds, as ragged rows in the order of their points and their first states."""

    attractors: Orbits
    # Each state's extremes on each attractor.
    least: Floats
    greatest: Floats
    share: Floats
    recovery: Floats
    unstable: Roots
    # For each point, the kind of orbit from its own start, which may be a reason for no attractor.
    own_kind: NDArray[np.int8]


def trial_count(system: System) -> int:
    """Return the number of trial starts: fewer if the system is large, or is not compiled whole."""
    return TRIAL_STARTS if system.is_traced and system.size <= MANY_STATES else TRIAL_STARTS // 4


def find_states(
    system: System,
    effort: Effort,
    start: Floats,
    clock: Floats,
    box: tuple[Floats, Floats],
    variables: Sequence[slice],
    *,
    trials: int,
    given_up: Flags,
    settled: Settled | None = None,
) -> States:
    """Search each point.

    Args:
        system: the equations.
        effort: a row of constants and totals for each point, and the tolerances.
        start: the study's start, with no state at 0.
        clock: the period of the forcing, which is NaN at all points or at none.
        box: the lowest and the highest trial start of each state, or NaN to have them chosen.
        variables: the states of each named variable.
        trials: the number of trial starts, which is even.
        given_up: the points at which to try no other start if the study's own never settles. Each
            would take the longest run that there is, and the caller may have no use for them.
        settled: the attractors of the study's start, if the caller has them.
    """
    region = region_of(system, effort.constants, start, box, variables)
    if np.isnan(clock).all():
        roots = find_roots(system, effort, region)
    else:
        roots = Roots(np.zeros(0, np.int64), start[:0], start[:0].astype(complex), np.zeros(0))
    basins = Basins(system, effort, clock, region, roots)
    own_kind = basins.of_own_start(settled)[1]
    searched = np.flatnonzero((own_kind != UNSETTLED) | ~given_up)

    others = roots[np.setdiff1d(np.arange(len(roots.which)), basins.from_roots, assume_unique=True)]
    basins.of(*_probes(region, searched, others[np.isin(others.which, searched)]))
    low, high = _box(region, roots, basins)
    # Neighbouring points follow each other, since eight orbits run together until the last arrives,
    # and theirs from the same start take about as long.
    starts = low[searched] + spread_evenly(trials, system.size)[:, None] * (high - low)[searched]
    ends = basins.of(searched, starts)

    known, counted = basins.known, np.zeros(len(start))
    counted[searched] = (ends != MEANINGLESS).sum(axis=0)
    share = np.bincount(ends[ends >= 0], minlength=len(known)) / counted[known.which]
    rate = _recovery_rates(system, effort, known, roots.growth[basins.from_roots])
    unstable = _unstable(others, known[np.arange(len(basins.from_roots), len(known))], region)

    first = _merged_if_weak(system, known, rate, basins.rough.fine_rtol)
    share = np.asarray(np.bincount(first, share, len(known)), dtype=float)
    rows = np.flatnonzero(first == np.arange(len(known)))
    rows = rows[rising_order(known.which[rows], known.mean[rows])]
    attractors = known[rows]
    # Exactly at a threshold, rounding leaves a trace of the population that is about to enter.
    is_trace = np.abs(attractors.mean) < _TRACE * region.least[attractors.which]
    attractors.mean[is_trace & (rate[rows] == 0)[:, None]] = 0
    return States(
        attractors, *basins.extremes(attractors), share[rows], rate[rows], unstable, own_kind
    )


def _merged_if_weak(system: System, known: Orbits, rate: Floats, fine_rtol: float) -> Rows:
    """Return the first attractor that each cannot be told from, because it attracts so weakly.

    On a line of equilibria, or in a nest of neutral cycles, each start has its own end, and all
    count as one. A flow's cycle is closed only to within a tolerance, so its place is uncertain by
    that tolerance over the share of a disturbance that one turn removes.
    """
    uncertain = np.where(rate == 0, np.inf, 0)
    if not system.is_map:
        is_cycle = (known.kind == CYCLE) & (rate > 0)
        uncertain[is_cycle] = (_CLOSING * fine_rtol / (rate * known.period))[is_cycle]

    def is_same(some: Rows, others: Rows) -> NDArray[np.bool_]:
        share, means = np.minimum(uncertain[some], uncertain[others]), known.mean[others]
        is_near = in_every_column(
            np.abs(known.mean[some] - means) < share[:, None] * np.abs(means) + 1e-300
        )
        return np.asarray((share == np.inf) | (share > 0) & is_near)

    return first_alike(known.which, is_same)


def _probes(region: Region, points: Rows, unstable: Roots) -> tuple[Rows, Floats]:
    """Return the points of the probes, but for the study's own start, and two starts for each."""
    # Of many equilibria, those with few unstable directions lie nearest to the attractors.
    unstable = unstable[np.lexsort(((unstable.exponents.real > 0).sum(axis=1), unstable.which))]
    unstable = unstable[places_within(unstable.which) < MOST_UNSTABLE]
    x, rare = unstable.x, _ASIDE * region.least[unstable.which]
    aside = _ASIDE * slanting(x.shape[1], 0)
    signs = np.where(region.signed[unstable.which], -1, 1)
    below = [
        _ASIDE * region.least[points],
        np.where(x == 0, signs * rare * (1 + 50 * aside), x * (1 - aside)),
    ]
    above = [region.greatest[points], np.where(x == 0, rare, x * (1 + aside))]
    return np.append(points, unstable.which), np.stack(
        [np.concatenate(below), np.concatenate(above)]
    )


def _box(region: Region, roots: Roots, basins: Basins) -> tuple[Floats, Floats]:
    """Return the lowest and the highest trial start of each state, as points × states."""
    low, high = np.zeros((2, *region.start.shape))
    least, greatest = basins.extremes(basins.known)
    which = np.concatenate([roots.which, basins.known.which])
    for k in range(low.shape[1]):
        np.minimum.at(low[:, k], which, _BOX * np.append(roots.x[:, k], least[:, k]))
        np.maximum.at(high[:, k], which, _BOX * np.append(roots.x[:, k], greatest[:, k]))
    high = np.where(high == low, region.greatest, high)
    return np.where(np.isnan(region.low), low, region.low), np.where(
        np.isnan(region.high), high, region.high
    )


def _recovery_rates(system: System, effort: Effort, known: Orbits, of_roots: Floats) -> Floats:
    """Return each attractor's recovery rate. The first rows are roots, whose growth is given."""
    growth = np.append(of_roots, np.full(len(known) - len(of_roots), np.nan))
    is_forced, unknown = ~np.isnan(known.clock), np.isnan(growth)
    if len(rows := np.flatnonzero(unknown & (known.kind == EQUILIBRIUM) & ~is_forced)):
        x, none = known.mean[rows], np.zeros((len(rows), system.size), dtype=bool)
        if not system.is_smooth_at_zero:
            x = np.where(x == 0, 1e-60 * known.peak[rows], x)
        growth[rows] = recovery.at_equilibria(
            linearise(system, effort, known.which[rows], x, none)
        )[1]
    if len(rows := np.flatnonzero((known.kind == CYCLE) | (known.kind == EQUILIBRIUM) & is_forced)):
        exponent, invasion = recovery.on_cycles(system, known[rows], effort)
        fastest = np.maximum(exponent.real, invasion)
        period = np.fmax(known.period[rows], known.clock[rows])
        fastest[fastest * period < _AT_ONCE] = -np.inf
        least = _NEUTRAL_IN_A_MAP if system.is_map else _NEUTRAL
        growth[rows] = np.where(np.abs(fastest) * period < least, 0, fastest)
    # An orbit has gone there, so a rate that says otherwise comes from a kink, and means nothing.
    return np.where(growth > 0, np.nan, 0 - growth)


def _unstable(others: Roots, reached: Orbits, region: Region) -> Roots:
    """Return the roots that are not neutral, and that no orbit has come to rest at."""
    reached, others = reached[reached.kind == EQUILIBRIUM], others[others.growth != 0]
    which, x = np.append(reached.which, others.which), np.concatenate([reached.mean, others.x])

    def is_same(some: Rows, first: Rows) -> NDArray[np.bool_]:
        room = 1e-6 * (np.abs(x[first]) + 1e-3 * region.least[which[first]])
        return np.asarray(
            in_every_column(np.abs(x[some] - x[first]) <= room) & (first < len(reached))
        )

    if len(reached):
        others = others[first_alike(which, is_same)[len(reached) :] >= len(reached)]
    return others[rising_order(others.which, others.x)]
