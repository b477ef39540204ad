"""A stand that rests on a jump of `establishment` or `arrivals`.

Suppose that seedlings take root only while the cover is below 1. Below that the stand thickens,
and above it thins, so it comes to rest at a cover of exactly 1, where neither side's formula holds.
It is then on each side for some share of the time, and its recruits are the mean of the two sides
with those shares. This is a sliding equilibrium (Filippov 1988, Differential Equations with
Discontinuous Righthand Sides). The share is one more unknown, and its equation is that a newborn
finds the switch at 0. Every species whose newborns find the same switch there, rare or not, has the
same share.

A jump is the limit of an ever steeper slope, and that is how its stability is judged. Seedlings
that take long to fill the room that they are given overshoot it, and the stand then cycles across
the jump. That shows as instability at some steepness, so several are tried.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...numerics.cohorts import marching, programs
from ...numerics.cohorts.life import Input, Life
from ...numerics.routine import Routine
from ...numerics.trace import Symbol, Value
from .forest import Floats, Forest, Species
from .tracing import TracedSizes

# The slopes that stand for a jump in the test of stability, as the relative change of the recruits
# for a relative change of the switch's terms.
STEEPNESSES = (3.0, 10.0, 30.0, 100.0, 1000.0)
# Two species' newborns find a switch the same if it differs by less than this share of its terms.
_SAME = 1e-10
# The first guess at a share of time is kept this far from 0 and 1.
_MARGIN = 1e-4


class Jump(NamedTuple):
    """A switch of recruitment on which a stand rests."""

    switch: int
    # The place, among the residents, of one whose newborns find the switch at 0.
    lead: int
    # The size of the switch's terms that depend on the stand.
    scale: float
    # For each resident, whether its newborns' switch is the same function of the stand.
    residents: tuple[bool, ...]


@functools.lru_cache(maxsize=32)
def switches_of_recruitment(traced: TracedSizes) -> list[int]:
    """Return the switches at which recruitment may jump, and no rate of a whole life does.

    A boundary of the canopy is among them, since a newborn that is on it leaves it at once.
    """
    life = traced.life
    others = [life.growth, life.death, life.births, *life.totals, *life.state_rates]
    shared = life.switches_in([*others, *(total.summand for total in life.sums)])
    ranked = {Input("sum", k) for k, total in enumerate(life.sums) if total.key is not None}
    return [
        switch
        for switch in life.switches_in([life.establishment, life.arrivals])
        if switch not in shared or life.reads([life.switches[switch]]) & ranked
    ]


def _first_sign(life: Life) -> int:
    """Return the row of a block for marching that has the sign of the first switch."""
    return 1 + len(life.sums) + len(life.state_rates)


def _result_of(life: Life, switch: int) -> int:
    """Return a switch's place among the results of marching."""
    return programs.FIRST_SUMMAND + len(life.sums) + len(life.totals) + switch


@functools.lru_cache(maxsize=32)
def _results_of(life: Life) -> Routine:
    def body(constants: list[Symbol], at: list[Symbol]) -> dict[str, list[Value]]:
        return {"results": programs.marching_results(life, [*at, *constants])}

    return Routine(body, life.constant_count, {"at": _first_sign(life) + len(life.switches)})


def _on_both_sides(
    forest: Forest, species: Species, lives: marching.Lives, switch: int, name: str
) -> Floats:
    """Return (below, above) × species × the newborns' "results" of marching, or their "slopes"."""
    life, count = forest.traced.life, len(species)
    at = np.tile(lives.newborn[:, : _first_sign(life) + len(life.switches)], (2, 1))
    at[:, _first_sign(life) + switch] = np.repeat([-1, 1], count)
    routine = (_results_of if name == "results" else programs.slopes_of)(life)
    values: Floats = routine(forest.constants, np.tile(species, 2), at=at)[name]
    return values.reshape(2, count, *([-1] if name == "results" else [-1, _first_sign(life)]))


def _seeds(lives: marching.Lives, results: Floats) -> Floats:
    """Return sides × species: the births and the arrivals, per area and time."""
    births = lives.facts[:, marching.RECRUITS] * lives.now[:, marching.BIRTHS]
    return np.asarray(births + results[..., programs.M_ARRIVALS])


def offsets(forest: Forest, lives: marching.Lives, jump: Jump) -> Floats:
    """Return how far above a jump each species' newborns are, as a share of its scale."""
    life = forest.traced.life
    row = programs.marcher_of(life).first_result + _result_of(life, jump.switch)
    return lives.newborn[:, row] / jump.scale


def _are_on(forest: Forest, lives: marching.Lives, jump: Jump) -> NDArray[np.bool_]:
    """Mark the species on a jump. A rare one is if its newborns find it as those of the lead do."""
    found = offsets(forest, lives, jump)
    are_on = np.abs(found - found[jump.lead]) <= _SAME
    are_on[: len(jump.residents)] = jump.residents
    return np.asarray(are_on)


def blend(
    forest: Forest, species: Species, lives: marching.Lives, jumps: tuple[Jump, ...], shares: Floats
) -> None:
    """After a pass, give the species on each jump the mean recruitment of its two sides."""
    for jump, share in zip(jumps, shares, strict=True):
        results = _on_both_sides(forest, species, lives, jump.switch, "results")
        taking = np.array([[1 - share], [share]]) * results[..., programs.M_ESTABLISHMENT]
        arriving = (taking * results[..., programs.M_ARRIVALS]).sum(axis=0)
        on, mean = _are_on(forest, lives, jump), taking.sum(axis=0)
        lives.facts[on, marching.ESTABLISHMENT] = mean[on]
        lives.facts[on, marching.ARRIVALS] = (arriving / np.where(mean == 0, 1, mean))[on]


def candidates(
    forest: Forest, members: Species, lives: marching.Lives
) -> Iterator[tuple[tuple[Jump, ...], Floats]]:
    """Yield the sets of jumps on which a stand might rest, with a guess at their shares.

    `lives` holds a pass through a stand near that rest. Each jump is tried alone, nearest first.
    If species find a switch at different values, as when each counts its own kind, it is also
    tried with all of them on it.
    """
    life, found = forest.traced.life, list[tuple[Jump, float]]()
    for switch in switches_of_recruitment(forest.traced):
        results = _on_both_sides(forest, members, lives, switch, "results")
        slopes = _on_both_sides(forest, members, lives, switch, "slopes")
        terms = slopes[0, :, _result_of(life, switch), 1:] * lives.newborn[:, 1 : _first_sign(life)]
        functions = np.column_stack([results[0, :, _result_of(life, switch)], terms])
        below, above = _seeds(lives, results) * results[..., programs.M_ESTABLISHMENT]
        shares = (lives.facts[:, marching.RECRUITS] - below) / (above - below)
        is_taken = below == above
        for lead, scale in enumerate(np.abs(terms).sum(axis=1).tolist()):
            if scale > 0 and not is_taken[lead]:
                same = (np.abs(functions - functions[lead]) <= _SAME * scale).all(axis=1)
                jump = Jump(switch, lead, scale, tuple(same.tolist()))
                found.append((jump, float(shares[lead].clip(_MARGIN, 1 - _MARGIN))))
                is_taken |= same
    found.sort(key=lambda each: abs(offsets(forest, lives, each[0])[each[0].lead]))
    together = (
        [each for each in found if each[0].switch == switch]
        for switch in switches_of_recruitment(forest.traced)
    )
    for chosen in (*([each] for each in found), *(some for some in together if len(some) > 1)):
        yield tuple(jump for jump, _ in chosen), np.array([share for _, share in chosen])


def recruitment_slopes(
    forest: Forest, members: Species, lives: marching.Lives, jumps: tuple[Jump, ...], shares: Floats
) -> dict[int, tuple[Floats, Floats]]:
    """Return how the recruits of each resident on a jump answer to what its newborns feel.

    By its place, there are two rows of relative changes, by the size, the sums and the states. The
    first is at a fixed share of time. The second is from the change of the share, per steepness.
    """
    life, recruits, rows = forest.traced.life, lives.facts[:, marching.RECRUITS], {}
    for jump, share in zip(jumps, shares, strict=True):
        results = _on_both_sides(forest, members, lives, jump.switch, "results")
        slopes = _on_both_sides(forest, members, lives, jump.switch, "slopes")
        seeds, taking = _seeds(lives, results), results[..., programs.M_ESTABLISHMENT]
        below, above = (
            taking[..., None] * slopes[:, :, programs.M_ARRIVALS]
            + seeds[..., None] * slopes[:, :, programs.M_ESTABLISHMENT]
        )
        rises = np.diff(seeds * taking, axis=0)[0] / recruits
        by_share = slopes[0, :, _result_of(life, jump.switch)] / jump.scale / abs(rises[jump.lead])
        for place in np.flatnonzero(_are_on(forest, lives, jump)).tolist():
            smooth = ((1 - share) * below[place] + share * above[place]) / recruits[place]
            rows[place] = smooth, rises[place] * by_share[place]
    return rows
