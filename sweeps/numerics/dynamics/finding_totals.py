"""Discover what the equations conserve at each point, whatever form they are written in.

The rates are computed at many scattered states. A weighted sum of amounts is conserved if the same
weighted sum of their rates is 0 at all of them, so the totals are the linear dependencies between
the columns of that table. Each rate is first divided by the size of its own terms, which takes the
units out. This is done point by point, since a loss that is set to 0 closes a system.

Frequencies are different. In the replicator equation their sum stays 1 if it starts at 1, but any
other sum changes, and may run away from 1. Such a plane is found from the start that lies on it.

Most models conserve nothing, so a quick screen comes first: `may_have_totals` and
`may_have_frequencies`, at the end of this file. Each is a single recording, which costs about as
much as one step of the solver, and gives a number above 0 wherever a total cannot be ruled out.

An *amount* is a state, or a population times its quota. `totals.py` keeps the totals found here.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..derivatives import along, jacobian
from ..trace import Recording, if_less, least, on_arrays
from .matrices import left_eigenvectors
from .scales import with_term_sizes
from .system import Flags, Floats, System, Vector, dot

# It evaluates a recording: from constants (one row per point) and points × trials × other inputs,
# the states and then the time, it gives points × trials × results.
Evaluator = Callable[[Recording, Floats, Floats], Floats]

# A column is dependent if the others leave less than this share of it. Rounding leaves 1e-15.
_DEPENDENT = 1e-12
# A weight below this share of the largest is rounding.
_NO_WEIGHT = 1e-10
# The weighted rates must cancel to this share of their terms at every trial state.
_CANCELS = 1e-8
# Beside the trial states near the start, there are this many far from it. In those, a loss that is
# negligible at the start comes to stand out.
FAR_TRIALS = 16
# In a far trial, each state is up to this many powers of ten larger or smaller.
_DECADES = 8
# One table of trials holds at most this many numbers, which bounds the memory.
_MOST_HELD = 2_000_000


def compiled(recording: Recording, constants: Floats, inputs: Floats) -> Floats:
    """Evaluate with machine code, whose results never depend on the other points."""
    points, trials, width = inputs.shape
    which = np.repeat(np.arange(points), trials)
    routine = _routine(recording, width, constants.shape[1])
    results = routine(np.ascontiguousarray(constants), which, given=inputs.reshape(-1, width))
    return np.asarray(results["results"].reshape(points, trials, -1))


def with_numpy(recording: Recording, constants: Floats, inputs: Floats) -> Floats:
    """Evaluate without compiling, to describe a model before it runs."""
    *x, t = np.moveaxis(inputs, 2, 0)
    results = recording.play([*x, *constants.T[..., None], t], on_arrays)
    return np.stack([np.broadcast_to(result, t.shape) for result in results], axis=2)


@functools.lru_cache(maxsize=256)
def _routine(recording: Recording, width: int, constants: int) -> Any:
    from ..routine import Routine

    def body(p: Vector, given: Vector) -> dict[str, Vector]:
        return {"results": recording([*given[:-1], *p, given[-1]])}

    return Routine(body, constants, {"given": width})


@functools.lru_cache(maxsize=256)
def _changes(system: System) -> Recording:
    """Record the change of each amount, and then the size of each one's terms."""

    def changes(inputs: Vector) -> Vector:
        rates, sizes = changes_of_amounts(system, inputs[: system.size], inputs[system.size :])
        return [*rates, *sizes]

    return Recording(changes, system.size + system.constants + 1)


@functools.cache
def scatter(size: int, near: int, far: int) -> tuple[Floats, Floats]:
    """Return the factors that turn a start into trial states, and whole times for them."""
    random = np.random.RandomState(0)  # Its stream is frozen, so results stay the same.
    spread = np.repeat([0.5, _DECADES], [near, far])[:, None]
    factors = 10 ** (spread * random.uniform(-1, 1, (near + far, size)))
    return factors, np.arange(near + far, dtype=float)


def _changes_at(
    system: System, constants: Floats, x: Floats, times: Floats, evaluate: Evaluator
) -> tuple[Floats, Floats]:
    """Return the changes and their sizes at points × trials × states, or 0 where they fail."""
    # Whole numbers would all fall in the same season of a yearly cycle.
    times = times if system.is_map else times * 0.618034
    t = np.broadcast_to(times[:, None], (*x.shape[:2], 1))
    results = evaluate(_changes(system), constants, np.concatenate([x, t], axis=2))
    if not (usable := np.abs(results) < 1e200).all():
        results = np.where(usable.all(axis=2, keepdims=True), results, 0)
    half = results.shape[2] // 2
    return results[..., :half], results[..., half:]


def trial_sizes(start: Floats, absent: Flags) -> Floats:
    """Return a size for each state. One that starts at 0 borrows the largest start."""
    if (sizes := np.abs(start)).all():
        return np.where(absent, 0, sizes)
    largest = sizes.max(axis=1, keepdims=True)
    return np.where(absent, 0, np.where(sizes > 0, sizes, np.where(largest > 0, largest, 1)))


def _suspects(
    screen: Callable[[System], Recording],
    system: System,
    constants: Floats,
    x: Floats,
    evaluate: Evaluator,
    numbers_per_point: int,
) -> list[NDArray[np.int64]]:
    """Return the points that the screen does not rule out, in parts of bounded size."""
    rows = np.arange(len(x))
    if system.size <= _MOST_SCREENED:
        at_start = np.column_stack([x, np.zeros(len(x))])[:, None]
        rows = np.flatnonzero(evaluate(screen(system), constants, at_start)[:, 0, 0])
    step = max(1, _MOST_HELD // numbers_per_point)
    return [rows[first : first + step] for first in range(0, len(rows), step)]


@functools.singledispatch
def conserved_weights(
    system: System,
    constants: Floats,
    start: Floats,
    absent: Flags,
    evaluate: Evaluator = compiled,
) -> Floats:
    """Return the weights of each point's totals, as points × totals × amounts."""
    width = system.size + len(system.quotas)
    sizes, parts = trial_sizes(start, absent), []
    factors, times = scatter(system.size, width + 2, FAR_TRIALS)
    for rows in _suspects(may_have_totals, system, constants, sizes, evaluate, width * len(times)):
        unused = absent[rows][:, [*range(system.size), *(a for a, _ in system.quotas)]]
        tried = _changes_at(
            system, constants[rows], sizes[rows, None, :] * factors, times, evaluate
        )
        parts.append((rows, dependencies(system, *tried, unused)))
    weights = np.zeros((len(start), max((part.shape[1] for _, part in parts), default=0), width))
    for rows, part in parts:
        weights[rows, : part.shape[1]] = part
    return weights


def dependencies(system: System, changes: Floats, sizes: Floats, unused: Flags) -> Floats:
    """Return the weights under which the columns of `changes` cancel, by Gram-Schmidt elimination.

    Each dependent column is written in terms of the independent ones before it, so each total has
    one amount that no other total has. States that nothing depends on come last, so that they are
    such amounts. `unused` marks the amounts that are absent.
    """
    points, _, width = changes.shape
    units = sizes[:, : width + 2].max(axis=1, keepdims=True)
    units = np.where(units > 0, units, sizes.max(axis=1, keepdims=True) + 1e-300)
    rows = (sizes / units).max(axis=2, keepdims=True) + 1e-300
    columns = np.ascontiguousarray((changes / units / rows).transpose(0, 2, 1))
    reach = (sizes / units / rows).max(axis=1)
    # Each column as a combination of the original ones.
    recipes = np.tile(np.eye(width), (points, 1, 1))
    order = [*range(system.size, width), *np.argsort(system.unread, kind="stable")]
    dependent = np.zeros((points, width), dtype=bool)
    for place, k in enumerate(order):
        column, later = columns[:, k], order[place + 1 :]
        length = (column * column).sum(axis=1)
        rounding = _DEPENDENT * (np.abs(recipes[:, k]) * reach).max(axis=1)
        dependent[:, k] = np.sqrt(length) <= rounding
        shares = np.ascontiguousarray(columns[:, later] * column[:, None]).sum(axis=2)
        shares = np.where(dependent[:, k, None], 0, shares / length[:, None])[..., None]
        columns[:, later] -= shares * column[:, None]
        recipes[:, later] -= shares * recipes[:, k, None]

    largest = np.abs(recipes).max(axis=2, keepdims=True)
    weights = np.where(np.abs(recipes) > _NO_WEIGHT * largest, recipes, 0) / units
    weights /= np.abs(weights).max(axis=2, keepdims=True)
    # Too few trials that gave numbers would make any columns look dependent.
    dependent &= ~unused & (sizes.any(axis=2).sum(axis=1) > width + 1)[:, None]
    for k in np.flatnonzero(dependent.any(axis=0)):
        dependent[:, k] &= _cancel(weights[:, k], changes, sizes)
    first = np.argsort(~dependent, axis=1, kind="stable")[:, : dependent.sum(axis=1).max()]
    return np.take_along_axis(np.where(dependent[..., None], weights, 0), first[..., None], axis=1)


def _cancel(weights: Floats, changes: Floats, sizes: Floats) -> Flags:
    """Mark the points at which the weighted changes add up to 0 in every trial."""
    net = np.abs((weights[:, None] * changes).sum(axis=2))
    gross = (np.abs(weights[:, None]) * sizes).sum(axis=2)
    return np.asarray((net <= _CANCELS * gross).all(axis=1))


@functools.lru_cache(maxsize=256)
def _slopes(system: System) -> Recording:
    """Record the rates, and then their Jacobian row by row."""

    def slopes(inputs: Vector) -> Vector:
        rates = system.recording(inputs)
        return [*rates, *(d for row in jacobian(rates, inputs[: system.size]) for d in row)]

    return Recording(slopes, system.size + system.constants + 1)


@functools.singledispatch
def frequency_weights(
    system: System, constants: Floats, start: Floats, evaluate: Evaluator = compiled
) -> Floats:
    """Return points × states: weights w with w·start = 1 if the equations keep w·x at 1, or else 0.

    Such a w is a left eigenvector of the Jacobian at the start, so those are the candidates.
    """
    n, weights = system.size, np.zeros(start.shape)
    if n == 1:
        return weights
    for rows in _suspects(may_have_frequencies, system, constants, start, evaluate, n * n):
        x = start[rows]
        sizes = trial_sizes(x, np.zeros(x.shape, dtype=bool))
        at_start = np.column_stack([x, np.zeros(len(x))])[:, None]
        results = evaluate(_slopes(system), constants[rows], at_start)[:, 0]
        change = (results[:, :n] - system.is_map * x) / sizes
        # On the plane, no state can rise unless another falls.
        noise = 1e-12 * np.abs(results[:, n :: n + 1]).max(axis=1, keepdims=True)
        mixed = (change <= noise).any(axis=1) & (change >= -noise).any(axis=1)
        rows, sizes = rows[mixed], sizes[mixed]
        if not len(rows):
            continue
        slopes = results[mixed, n:].reshape(-1, n, n) * sizes[:, None, :] / sizes[:, :, None]
        # Equal weights come first, since eigenvectors are arbitrary if eigenvalues coincide.
        equal = np.broadcast_to(system.in_populations * 1.0, sizes.shape)
        vectors = left_eigenvectors(slopes)
        for candidate in (equal, *np.moveaxis(vectors / sizes[:, None, :], 1, 0)):
            candidate = candidate / (candidate * start[rows]).sum(axis=1, keepdims=True)
            plausible = (candidate >= 0).all(axis=1) & ((candidate > 0).sum(axis=1) > 1)
            plausible &= np.isfinite(candidate).all(axis=1) & ~weights[rows].any(axis=1)
            if plausible.any():
                at, tried = rows[plausible], candidate[plausible]
                held = keeps_frequencies(system, constants[at], sizes[plausible], tried, evaluate)
                weights[at[held]] = tried[held]
    return weights


@functools.singledispatch
def unheld_frequencies(system: System, constants: Floats, start: Floats) -> Flags:
    """Mark the points whose frequencies would run away, as the system cannot hold their sum."""
    return np.zeros(len(start), dtype=bool)


def keeps_frequencies(
    system: System, constants: Floats, sizes: Floats, weights: Floats, evaluate: Evaluator
) -> Flags:
    """Say whether w·x stays the same where it is 1, and only there."""
    factors, times = scatter(system.size, 6, 0)
    x, counted = sizes[:, None, :] * factors, weights[:, None, :] > 0
    sums = (x * weights[:, None, :]).sum(axis=2, keepdims=True)

    def is_kept(total: float) -> Flags:
        tried = _changes_at(
            system, constants, np.where(counted, total * x / sums, x), times, evaluate
        )
        return _cancel(weights, *(table[..., : system.size] for table in tried))

    kept = is_kept(1.0)
    return kept & ~is_kept(0.7) if kept.any() else kept


# The work of the screen grows with the cube of the states, and beyond this many it saves little.
_MOST_SCREENED = 8
# A column is suspect if the others leave less than this share of it. Rounding leaves 1e-15.
_SUSPECT = 1e-7
# It is plainly independent if they leave this share. The weights of true frequencies, which are
# about 1, then come out right to 1e-3, and one below the second value is plainly negative.
_PLAIN = 1e-5
_NEGATIVE = -1e-2


def changes_of_amounts(system: System, x: Vector, others: Vector) -> tuple[Vector, Vector]:
    """Return the change of each state and each stored quota, and the sizes of their terms."""
    rates, sizes = with_term_sizes(system.recording, x, others)
    if system.is_map:
        rates = [after - before for after, before in zip(rates, x, strict=True)]
        sizes = [size + abs(before) for size, before in zip(sizes, x, strict=True)]
    stored = [x[a] * rates[b] + x[b] * rates[a] for a, b in system.quotas]
    their_sizes = [abs(x[a]) * sizes[b] + abs(x[b]) * sizes[a] for a, b in system.quotas]
    return [*rates, *stored], [*sizes, *their_sizes]


@functools.lru_cache(maxsize=256)
def may_have_totals(system: System) -> Recording:
    """Record whether the changes at some states near the given one are linearly dependent."""
    n, carriers = system.size, [*range(system.size), *(a for a, _ in system.quotas)]
    factors = (10 ** np.random.RandomState(0).uniform(-0.5, 0.5, (len(carriers) + 1, n))).tolist()

    def look(inputs: Vector) -> Vector:
        tried = [
            changes_of_amounts(
                system, [f * x for f, x in zip(row, inputs, strict=False)], inputs[n:]
            )
            for row in factors
        ]
        units = [1 / (size + 1e-300) for size in tried[0][1]]
        columns = [[changes[k] * unit for changes, _ in tried] for k, unit in enumerate(units)]
        # An absent state has no change, and no total either.
        suspect = zip(_dependent(columns)[0], carriers, strict=True)
        return [sum(if_less(0.0, inputs[k], flag, 0.0) for flag, k in suspect)]

    return Recording(look, n + system.constants + 1)


@functools.lru_cache(maxsize=256)
def may_have_frequencies(system: System) -> Recording:
    """Record whether f, Jf, J²f, … at a start are linearly dependent.

    Here f is the change of the states and J its Jacobian. If w·x stays at 1, all of those vectors
    are perpendicular to w, so they must be dependent. In a chemostat they always are. But if all
    except the last are plainly independent they fix w, and frequencies have no negative weights.

    A state that stays at 0 is left out, and there is then one vector fewer to look at.
    """
    n = system.size

    def share_of(part: Any, state: Any) -> Any:
        return if_less(0.0, abs(part) + abs(state), part / abs(state), part)

    def look(inputs: Vector) -> Vector:
        x = inputs[:n]
        change, sizes = (part[:n] for part in changes_of_amounts(system, x, inputs[n:]))
        rates, columns = system.recording(inputs), []
        for _ in range(n):
            # In shares of each state, and of the size that the column would have uncancelled.
            per_state = list(map(share_of, change, x))
            scale = 1 / sum(map(abs, map(share_of, sizes, x)), 1e-300)
            columns.append([share * scale for share in per_state])
            change = sizes = along(rates, x, [c * scale for c in change])
        flags, rests = _dependent(columns)
        # What those columns leave of a vector of ones is w, in shares of each state.
        weights = _without(rests[:-1], [1.0] * n)
        lowest = functools.reduce(least, weights)
        for column, (_, per_length) in zip(columns, rests[:-1], strict=False):
            lowest = if_less(per_length * (1 + dot(column, column)), _PLAIN**-2, lowest, 0.0)
        present = sum(if_less(0.0, abs(value), 1.0, 0.0) for value in x)
        counted = sum(if_less(float(k), present, flag, 0.0) for k, flag in enumerate(flags))
        return [if_less(lowest, _NEGATIVE, 0.0, counted)]

    return Recording(look, n + system.constants + 1)


def _dependent(columns: list[Vector]) -> tuple[Vector, list[tuple[Vector, Any]]]:
    """Flag each column that those before it nearly make up, or that is NaN (Gram and Schmidt).

    The second result has what they leave of each column, with one over its squared length.
    """
    flags, rests = [], list[tuple[Vector, Any]]()
    for column in columns:
        rest = _without(rests, column)
        left = dot(rest, rest)
        flags.append(if_less(_SUSPECT**2 * (1 + dot(column, column)), left, 0.0, 1.0))
        rests.append((rest, 1 / (left + 1e-300)))
    return flags, rests


def _without(rests: list[tuple[Vector, Any]], column: Vector) -> Vector:
    """Return the part of a column that is perpendicular to the `rests` from `_dependent`."""
    for earlier, per_length in rests:
        share = dot(column, earlier) * per_length
        column = [c - share * e for c, e in zip(column, earlier, strict=True)]
    return column
