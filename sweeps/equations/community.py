"""Typed equations with species as a `Community`, for invasion graphs and evolution.

There are two methods. In general, each set of residents is followed in the one system of all the
species, with the absent ones at exactly 0 (`residents.py`). Under `evolve`, that system has only
the residents and one mutant (`few_types.py`).

For equations of Lotka and Volterra's form, dx/dt = x (r + Ax), nothing has to be followed. Whatever
the residents do, their averages over time solve r + Ax = 0 (Hofbauer & Sigmund 1998, theorem
5.2.3), and an absent species grows at its own r + Ax. Conserved totals would make that solution
one of many, so points that have them are followed after all.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..contract.community import Settled
from ..numerics.derivatives import jacobian
from ..numerics.dynamics import invasion, orbits
from ..numerics.dynamics.invasion import Invader, RareGrowth, invader_among, invader_within, part_of
from ..numerics.dynamics.linearising import growth_of, rates_at
from ..numerics.dynamics.matrices import in_parts
from ..numerics.dynamics.orbits import Effort, Orbits
from ..numerics.dynamics.system import Flags, Floats, System, Vector
from ..numerics.routine import Routine
from ..numerics.trace import Recording
from . import problems
from .few_types import can_be_narrowed, narrow_equations, with_each_mutant
from .language.spec import Equations
from .residents import Residents, Rows, StartingPoints, distinct, ownership
from .solving import in_batches, joined, prepared
from .tracing import TracedEquations, on_meshes, written_out

# The problem that each way of not settling, and each way of having no growth rate, stands for.
_PROBLEMS_OF_RESIDENTS = {
    orbits.UNBOUNDED: problems.SUBSET_UNBOUNDED,
    orbits.NEGATIVE: problems.NEGATIVE,
}
_PROBLEMS_OF_INVADERS = {
    invasion.IMMIGRATES: problems.SUBSET_IMMIGRATION,
    invasion.GOES_NEGATIVE: problems.INVADER_NEGATIVE,
    invasion.DEPENDS_ON_RATIO: problems.DEPENDS_ON_RATIO,
}

# The relative error allowed to each term of the linear algebra: some dozens of roundings.
_ROUNDING = 64 * np.finfo(float).eps
# Beyond this condition number, r + Ax = 0 does not fix one state.
_SINGULAR = 1e12
# In such a system, singular values below this share of the largest count as 0.
_RANK_CUTOFF = 1e-10
# It has solutions if the least residual is within this share of r.
_RESIDUAL = 1e-9


@np.errstate(all="ignore")
def settle_community(
    equations: Equations,
    residents: Flags,
    species: tuple[str, ...],
    values: Mapping[str, Any],
    seeds: NDArray[np.uint64] | None,
    evolving: bool,
) -> Settled:
    """Settle each point's `residents`, given the batch's parameters as `values`."""
    equations = on_meshes(equations, values)
    traced, parts = written_out(equations, species), []
    narrows = evolving and can_be_narrowed(equations)
    # The linear algebra of Lotka and Volterra's form gives every mutant's growth at once.
    narrows = narrows and not has_linear_form(narrow_equations(traced, 1).system)
    for rows, own, own_seeds in in_batches(traced, values, seeds):
        if narrows:
            parts.append(_settle_types(traced, own, residents[rows]))
            continue
        points, problem = prepared(traced, own, own_seeds)
        if evolving:
            points = _with_shared_start(points, residents[rows])
        parts.append(_settle_species(points, problem, residents[rows]))
    answers: Settled = joined(parts)
    return answers


def _settle_species(points: StartingPoints, problem: NDArray[np.int8], residents: Flags) -> Settled:
    """Settle the residents in the system of all the species."""
    system, constants = points.system, points.effort.constants
    is_linear, to_follow = has_linear_form(system), problem == 0
    if is_linear:
        answers = _solved_exactly(system, constants, residents)
        to_follow &= _may_conserve(system, constants)
    else:
        answers = _blank_answers(residents.shape)
    answers["problem"] = problem
    for rows, alike in _followed_together(points, to_follow, residents, is_linear):
        _follow(answers, rows, alike, residents[rows], _AbsentSpecies(alike, residents[rows]))
    return answers


def _settle_types(wide: TracedEquations, values: Mapping[str, Any], residents: Flags) -> Settled:
    """Settle evolving types in narrow systems. The residents come first in each row."""
    answers, counts = _blank_answers(residents.shape), residents.sum(axis=1)
    constants, start = wide.constants_and_start(values)
    for count in np.unique(counts).tolist():
        rows, narrow = np.flatnonzero(counts == count), narrow_equations(wide, count)
        own = with_each_mutant(wide, narrow, count, constants[rows], start[rows])
        trials, problems_of_trials = prepared(narrow, {**values, **own}, None)
        # Rows × mutants. The residents are settled once, in the first trial of their row.
        by_row = np.arange(len(trials)).reshape(len(rows), -1)
        first_trouble = (problems_of_trials[by_row] != 0).argmax(axis=1)
        answers["problem"][rows] = problems_of_trials[by_row[:, 0] + first_trouble]
        members = np.tile(np.arange(len(narrow.species)) < count, (len(rows), 1))
        points = _with_shared_start(trials[by_row[:, 0]], members)
        for some, alike in _followed_together(points, answers["problem"][rows] == 0, members):
            mutants = _Mutants(alike, trials.effort.constants, by_row[some], count)
            _follow(answers, rows[some], alike, members[some], mutants)
    return answers


def _followed_together(
    points: StartingPoints, wanted: Flags, members: Flags, only_with_totals: bool = False
) -> Iterator[tuple[Rows, StartingPoints]]:
    """Yield the `wanted` rows in groups that share one system, and their points with totals."""
    if not len(rows := np.flatnonzero(wanted)):
        return
    for some, alike in points[rows].by_structure():
        totals = alike.effort.totals
        has_totals = np.zeros(len(alike), dtype=bool) if totals is None else totals.count > 0
        followed = np.flatnonzero(has_totals | (not only_with_totals))
        for group in _groups(points.system, members[rows[some[followed]]]):
            yield rows[some[followed[group]]], alike[followed[group]]


def _groups(system: System, members: Flags) -> list[Rows]:
    """Return the rows that are followed together: all, or in loops those of one set of members."""
    if system.is_traced or not len(members):
        return [np.arange(len(members))] if len(members) else []
    first, kind = distinct(members.astype(float))
    groups = []
    for k, row in enumerate(first):
        # Several members may need Newton's method on all their points at once.
        rows, size = np.flatnonzero(kind == k), int(np.sum(members[row] @ ownership(system)))
        groups += [rows[part] for part in in_parts(len(rows), size**2 * (members[row].sum() > 1))]
    return groups


def _residents(points: StartingPoints, members: Flags) -> tuple[Residents, tuple[int, ...]]:
    """Settle the members, and return them with the states that were followed.

    A traced system is compiled once, with all its species. One in loops needs no compiling, and is
    cut down to the members, which are then the same at all points.
    """
    system = points.system
    if system.is_traced:
        return Residents(points, members), tuple(range(system.size))
    kept = tuple(np.flatnonzero(~(~members[0] @ ownership(system))).tolist())
    effort = dataclasses.replace(points.effort, totals=None)
    alone = StartingPoints(part_of(system, kept), effort, points.start[:, kept], points.clock)
    return Residents(alone, members[:, members[0]]), kept


def _with_shared_start(points: StartingPoints, residents: Flags) -> StartingPoints:
    """Divide the start among the resident types, since under `evolve` it is that of one species."""
    owns = ownership(points.system)
    first_type = np.arange(residents.shape[1]) == 0
    sharing = np.where(residents.any(axis=1, keepdims=True), residents, first_type)
    shares = (sharing / sharing.sum(axis=1, keepdims=True)) @ owns
    return dataclasses.replace(points, start=np.where(owns.any(axis=0), shares, 1) * points.start)


def _blank_answers(shape: tuple[int, ...]) -> Settled:
    """Return answers for points × species, in which nothing persists."""
    return {
        "persists": np.zeros(shape[0], dtype=bool),
        "attracts": np.zeros(shape[0], dtype=bool),
        "doubtful": np.zeros(shape[0], dtype=bool),
        "only_compete": np.zeros(shape[0], dtype=bool),
        "growth": np.zeros(shape),
        "error": np.zeros(shape),
        "abundance": np.zeros(shape),
        "problem": np.zeros(shape[0], np.int8),
    }


def _invader(system: System, own: tuple[int, ...], kept: tuple[int, ...]) -> Invader:
    """Return the states `own` as an invader of residents that were followed as the `kept` ones."""
    is_whole = len(kept) == system.size
    return invader_within(system, own) if is_whole else invader_among(system, own, kept)


def _no_growth(count: int, invaders: int) -> RareGrowth:
    shape = count, invaders
    return RareGrowth(np.zeros(shape), np.zeros(shape), np.zeros(shape, np.int8))


class _AbsentSpecies(NamedTuple):
    """The invaders of an invasion graph: each species that is no member."""

    points: StartingPoints
    members: Flags

    def growth(
        self, attractors: Orbits, effort: Effort, rows: Rows, kept: tuple[int, ...]
    ) -> RareGrowth:
        """Return their growth on the attractors of these rows, as points × species."""
        system, members = self.points.system, self.members[rows]
        growth = _no_growth(*members.shape)
        for species, own in enumerate(system.species):
            if len(absent := np.flatnonzero(~members[:, species])):
                stages = self.points.start[rows[absent, None], own]
                found = _invader(system, own, kept).growth(attractors[absent], effort, stages)
                growth.put((absent, species), found)
        return growth


class _Mutants(NamedTuple):
    """The invaders under `evolve`: each mutant in turn, as the last type of a narrow system."""

    points: StartingPoints
    # The constants with each mutant in that place, and for points × mutants their row there.
    constants: Floats
    trials: Rows
    residents: int

    def growth(
        self, attractors: Orbits, effort: Effort, rows: Rows, kept: tuple[int, ...]
    ) -> RareGrowth:
        """Return their growth on the attractors of these rows, as points × types."""
        system, trials = self.points.system, self.trials[rows]
        constants, mutants = self.constants[trials], trials.shape[1]
        # A row is filled up with copies of one mutant, which is tried only once.
        is_new = np.ones(trials.shape, dtype=bool)
        is_new[:, 1:] = (constants[:, 1:] != constants[:, :-1]).any(axis=2)
        source = np.flatnonzero(is_new) // mutants
        tried, which = attractors[source], attractors.which[source]
        # Frequencies have further constants, which the mutants share with their residents.
        further = effort.constants[which, constants.shape[2] :]
        effort = dataclasses.replace(
            effort,
            constants=np.hstack([constants[is_new], further]),
            totals=effort.totals and effort.totals[which],
        )
        tried.which, own = np.arange(len(tried)), system.species[-1]
        stages = self.points.start[rows[source, None], system.species[0]]
        found = _invader(system, own, kept).growth(tried, effort, stages)

        growth = _no_growth(len(rows), self.residents + mutants)
        copied = np.cumsum(is_new).reshape(trials.shape) - 1
        growth.put(np.s_[:, self.residents :], RareGrowth(*(values[copied] for values in found)))
        return growth


def _follow(
    answers: Settled,
    rows: Rows,
    points: StartingPoints,
    members: Flags,
    invaders: _AbsentSpecies | _Mutants,
) -> None:
    """Follow the `members` at these points, and enter the results in their `rows` of `answers`."""
    system = points.system
    start, needs_others = points.start_of(members)
    rates = rates_at(system, points.effort.constants, np.arange(len(start)), start, 0.0)
    immigrates = ((np.abs(rates) > 0) & (~members @ ownership(system))).any(axis=1)
    answers["problem"][rows[immigrates]] = problems.SUBSET_IMMIGRATION
    answers["only_compete"][rows] = answers["doubtful"][rows] = False
    # Where the species share a fixed total, no habitat is empty: a newcomer takes it all at once.
    vacant = needs_others & ~members.any(axis=1)
    answers["persists"][rows[vacant]] = answers["attracts"][rows[vacant]] = True
    answers["growth"][rows[vacant]] = np.inf
    answers["error"][rows[vacant]] = 0
    if not len(others := np.flatnonzero(~immigrates & ~vacant)):
        return

    rows, members = rows[others], members[others]
    residents, kept = _residents(dataclasses.replace(points, start=start)[others], members)
    answers["persists"][rows] = residents.persists
    answers["attracts"][rows] = residents.attracts
    answers["doubtful"][rows] = np.isin(residents.kind, (orbits.UNSETTLED, orbits.UNCERTIFIED))
    mean = np.zeros((len(rows), system.size))
    mean[:, kept] = np.nan_to_num(residents.mean)
    for species, own in enumerate(system.species):
        answers["abundance"][rows, species] = mean[:, own].sum(axis=1)

    def growth_on(attractors: Orbits, effort: Effort, at: Rows) -> RareGrowth:
        return invaders.growth(attractors, effort, others[at], kept)

    persisting = np.flatnonzero(residents.persists)
    rate, error, trouble = residents.growth(growth_on, persisting)
    answers["growth"][rows[persisting]] = rate
    answers["error"][rows[persisting]] = error
    for kind, problem in _PROBLEMS_OF_RESIDENTS.items():
        answers["problem"][rows[residents.kind == kind]] = problem
    for cause, problem in _PROBLEMS_OF_INVADERS.items():
        answers["problem"][rows[persisting[(trouble == cause).any(axis=1)]]] = problem

    has_invaders = np.asarray(~members.all(axis=1))
    for some, elsewhere in residents.growth_elsewhere(growth_on, has_invaders):
        at = rows[some]
        sign = _certain_sign(answers["growth"][at], answers["error"][at])
        disagree = _certain_sign(elsewhere.rate, elsewhere.error) * sign < 0
        answers["doubtful"][at] |= disagree.any(axis=1)


def _certain_sign(rate: Floats, error: Floats) -> Floats:
    """Return each rate's sign, or 0 unless it is surely larger than its error."""
    return np.asarray(np.sign(rate) * (np.abs(rate) > error))


@functools.lru_cache(maxsize=64)
def has_linear_form(system: System) -> bool:
    """Return whether every state is one species, whose growth per head is r + Ax at all times."""
    if not system.is_traced:
        return False
    growth, divisible = system.per_capita
    is_plain = not system.is_map and not system.is_timed and system.size == len(system.species)
    return is_plain and bool(divisible.all()) and growth.is_affine(system.size)


@functools.lru_cache(maxsize=64)
def _coefficients(system: System) -> Routine:
    """Compile the function from a point's constants to its r, followed by its A, row by row."""
    order = [own[0] for own in system.species]

    def coefficients(inputs: Vector) -> Vector:
        growth = system.per_capita[0](inputs)
        rates = [growth[k] for k in order]
        return [*rates, *(d for row in jacobian(rates, [inputs[k] for k in order]) for d in row)]

    recording = Recording(coefficients, system.size + system.constants + 1)
    return Routine(
        lambda p: {"coefficients": recording([*[0.0] * system.size, *p, 0.0])}, system.constants, {}
    )


def _may_conserve(system: System, constants: Floats) -> Flags:
    """Mark the points at which some species does not limit itself, as a fixed total requires."""
    n = len(system.species)
    coefficients = _coefficients(system)(constants, np.arange(len(constants)))["coefficients"]
    return np.asarray((coefficients[:, n :: n + 1] >= 0).any(axis=1))


def _solved_exactly(system: System, constants: Floats, residents: Flags) -> Settled:
    """Settle each point's residents by solving r + Ax = 0 among them."""
    count, n = residents.shape
    coefficients = _coefficients(system)(constants, np.arange(count))["coefficients"]
    r, a = coefficients[:, :n], coefficients[:, n:].reshape(count, n, n)
    x, x_error = np.zeros((count, n)), np.zeros((count, n))
    persists, attracts = np.ones(count, dtype=bool), np.ones(count, dtype=bool)
    doubtful, sizes = np.zeros(count, dtype=bool), residents.sum(axis=1)
    # The sets of one size are solved together.
    for size in np.unique(sizes[sizes > 0]):
        rows = np.flatnonzero(sizes == size)
        own = rows[:, None], np.nonzero(residents[rows])[1].reshape(-1, size)
        block = a[rows[:, None, None], own[1][:, :, None], own[1][:, None, :]]
        root, error, doubtful[rows] = _solutions(block, -r[own])
        persists[rows] = positive = (root > error).all(axis=1)
        x[own], x_error[own] = root, error
        jacobians = root[positive, :, None] * block[positive]
        attracts[rows[positive]] = growth_of(jacobians, is_map=False) <= 0
    return {
        "persists": persists,
        "growth": r + _times(a, x),
        "error": _ROUNDING * np.abs(r) + _times(np.abs(a), x_error + _ROUNDING * np.abs(x)),
        "attracts": attracts,
        "abundance": x,
        "doubtful": doubtful,
        "only_compete": (a <= 0).all(axis=(1, 2)),
    }


def _times(matrices: Floats, vectors: Floats) -> Floats:
    """Multiply each matrix by its vector."""
    # Summed in order, so that no result depends on the number of points.
    return np.asarray(sum(matrices[:, :, j] * vectors[:, j, None] for j in range(vectors.shape[1])))


def _solutions(matrices: Floats, targets: Floats) -> tuple[Floats, Floats, Flags]:
    """Solve each linear system.

    Returns:
        The solutions, or NaN if a matrix is singular; bounds on their errors; and whether a
        singular system has a whole line of solutions.
    """
    regular = np.isfinite(np.linalg.slogdet(matrices)[1])
    inverse, root = np.full(matrices.shape, np.nan), np.full(targets.shape, np.nan)
    inverse[regular] = np.abs(np.linalg.inv(matrices[regular]))
    root[regular] = np.linalg.solve(matrices[regular], targets[regular, :, None])[..., 0]
    sizes = np.abs(matrices)
    # This measure of condition does not depend on the species' units.
    regular &= (inverse * sizes.transpose(0, 2, 1)).max(axis=(1, 2)) < _SINGULAR
    error = _ROUNDING * _times(inverse, _times(sizes, np.abs(root)) + np.abs(targets))
    root[~regular], on_a_line = np.nan, np.zeros(len(root), dtype=bool)
    if (singular := ~regular & np.isfinite(matrices).all(axis=(1, 2))).any():
        on_a_line[singular] = _has_a_solution(matrices[singular], targets[singular])
    return root, error, on_a_line


def _has_a_solution(matrices: Floats, targets: Floats) -> Flags:
    """Return whether each singular system has any solution, from its scaled least-squares one."""
    matrices = matrices / (np.abs(matrices).max(axis=1, keepdims=True) + 1e-300)
    scale = np.abs(matrices).max(axis=2) + 1e-300
    matrices, targets = matrices / scale[..., None], np.clip(targets / scale, -1e300, 1e300)
    nearest = _times(matrices, _times(np.linalg.pinv(matrices, _RANK_CUTOFF), targets))
    return np.asarray(
        np.abs(nearest - targets).max(axis=1) <= _RESIDUAL * np.abs(targets).max(axis=1)
    )
