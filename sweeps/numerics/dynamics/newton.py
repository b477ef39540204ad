"""Newton's method for equilibria, in the two forms that the search needs.

`nearby_roots` starts from an orbit's present states x, and repeats the damped step

    (μ·I − J)·δ = f(x),   x ← x + δ,

where f is the change of the states and J its Jacobian. The small μ keeps the matrix regular on a
line of equilibria. With a larger μ each is an implicit step of the length 1/μ, by which the method
can follow a slow drift to its end. `interior_roots` starts from a rough guess, and keeps chosen
states above 0.

Each is stated twice. The statement in NumPy serves any system. The one after it traces the same
iteration, for a small system with no conserved totals, and runs some ten times faster as machine
code. They differ only in rounding, and which of them a point gets depends on that point alone.
Neither proves anything: whatever they propose must still pass the tests in `certificates.py`.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..derivatives import jacobian
from ..routine import Routine
from ..trace import at_most, do, if_less, least, most
from . import certificates
from .linearising import linearise
from .matrices import MOST_TRACED, eliminated, solved
from .orbits import Effort
from .scales import fastest_rate, traced_fastest_rate, with_term_sizes
from .system import Flags, Floats, System, Vector

Rows = NDArray[np.int64]

# Either method has converged once its step is below this share of each state.
_CONVERGED = 1e-11

# From an orbit, it gets this many iterations, as each only halves the distance to a singular root.
_MOST_ITERATIONS = 70
# It gives up once it has moved a state by more than this share of itself, plus that of its peak.
_STRAYED, _STRAYED_OF_PEAK = 0.2, 1e-3
# μ is the first share of the fastest rate for so many iterations, and then falls tenfold in each.
_FIRST_DAMPING, _DAMPED_ITERATIONS, _LEAST_DAMPING = 1e-7, 4, 1e-15
# No step is taken where the rates are within this share of their terms, which is their rounding.
_ROUNDING = 2e-15
# A state that falls to this share of where it began has converged to 0.
_FALLEN = 1e-12
# A state that is 0 but for the rounding of the others never converges. It is enough that its step
# stays below this share of its peak, for more than so many iterations.
_QUIET, _QUIET_ITERATIONS = 1e-15, 3

# The search for an interior equilibrium gets this many iterations from its rough guess.
_INTERIOR_ITERATIONS = 60
# One of those iterations changes the logarithm of a state by at most this much.
_LONGEST_STEP = 1.5
# A state that falls to this share of its guess is on its way to an equilibrium without it.
_GONE = 1e-10


def nearby_roots(
    system: System,
    effort: Effort,
    which: Rows,
    start: Floats,
    peak: Floats,
    began_absent: Flags,
    drift: float = 0.0,
    iterations: int = _MOST_ITERATIONS,
) -> tuple[Floats, Flags]:
    """Return the root that Newton's method finds from each start, and mark where it found one.

    A point gives up when it strays, since the root would then not be one that the orbit is near.
    But with a `drift` above 0, it goes as far as the equations take it. μ is then at least that
    many times f, in shares of `peak` or of a state that has outgrown it. So a step moves no state
    by much over 1 / `drift` of that.
    """
    given = {"start": start, "peak": peak, "began_absent": began_absent}
    given |= {"drift": np.full(len(start), drift), "limit": np.full(len(start), iterations)}
    return _roots(_nearby_with_numpy, _nearby_compiled, system, effort, which, given)


def interior_roots(
    system: System, effort: Effort, which: Rows, guess: Floats, positive: Flags, absent: Flags
) -> tuple[Floats, Flags]:
    """Return the root that Newton's method finds from each guess, and mark where it found one.

    The `absent` states are held at 0. For the `positive` states, the method works on their
    logarithms and their growth per head, which have no root where one of them is 0.
    """
    given = {"start": np.where(absent, 0, guess), "positive": positive, "absent": absent}
    return _roots(_interior_with_numpy, _interior_compiled, system, effort, which, given)


def _roots(
    with_numpy: Callable[..., tuple[Floats, Flags]],
    compiled: Callable[[System], Routine],
    system: System,
    effort: Effort,
    which: Rows,
    given: dict[str, Any],
) -> tuple[Floats, Flags]:
    """Give each point to the statement of a method that suits it."""
    if not system.is_traced or system.size > MOST_TRACED or not len(which):
        return with_numpy(system, effort, which, **given)
    if effort.totals is None:
        ended = compiled(system)(effort.constants, which, x=given["start"], **given)
        return ended["x"], ended["found"][:, 0] > 0
    roots, found = np.empty(given["start"].shape), np.empty(len(which), dtype=bool)
    has_totals = effort.totals[which].count > 0
    if len(rows := np.flatnonzero(has_totals)):
        own = {name: values[rows] for name, values in given.items()}
        roots[rows], found[rows] = with_numpy(system, effort, which[rows], **own)
    if len(rows := np.flatnonzero(~has_totals)):
        own = {name: values[rows] for name, values in given.items()}
        plain = Effort(effort.constants, effort.rtol, effort.run_length)
        roots[rows], found[rows] = _roots(with_numpy, compiled, system, plain, which[rows], own)
    return roots, found


def _nearby_with_numpy(
    system: System,
    effort: Effort,
    which: Rows,
    start: Floats,
    peak: Floats,
    began_absent: Flags,
    drift: Floats,
    limit: Rows,
) -> tuple[Floats, Flags]:
    root, found = start.copy(), np.zeros(len(start), dtype=bool)
    rows, identity = np.arange(len(start)), np.eye(system.size)
    calm = np.zeros(len(start), dtype=int)
    for iteration in range(1, limit.max(initial=0) + 1):
        x, largest, began = root[rows], peak[rows], start[rows]
        local = linearise(system, effort, which[rows], x, began_absent[rows]).holding_totals()
        # A long implicit step, in effect, which a line of equilibria does not make singular.
        share = max(_FIRST_DAMPING * 0.1 ** max(0, iteration - _DAMPED_ITERATIONS), _LEAST_DAMPING)
        damping = share * np.maximum(fastest_rate(local.slopes), system.is_map) + 1e-300
        # In shares of each state's peak, so that the choice of pivots does not depend on units.
        units = np.where(largest > 0, largest, 1)
        matrix = local.slopes * (units[:, None, :] / units[:, :, None])
        change = local.change / units
        paces = np.abs(local.change) / np.maximum(units, np.abs(x))
        damping = np.fmax(damping, drift[rows] * paces.max(axis=1))
        step = units * solved(damping[:, None, None] * identity - matrix, change)
        step[certificates.is_at_rest(local, _ROUNDING)] = 0
        root[rows] = x = x + step
        room = _STRAYED * np.abs(began) + _STRAYED_OF_PEAK * largest
        room[drift[rows] > 0] = np.inf
        near = (np.abs(x - began) <= room).all(axis=1)
        fallen = np.abs(x) <= _FALLEN * np.abs(began)
        converged = (np.abs(step) <= _CONVERGED * np.abs(x)) | fallen
        quiet = (converged | (np.abs(step) <= _QUIET * largest)).all(axis=1)
        calm[rows] = np.where(quiet, calm[rows] + 1, 0)
        done = converged.all(axis=1) | (calm[rows] > _QUIET_ITERATIONS)
        found[rows[near & done]] = True
        if not len(rows := rows[near & ~done]):
            break
    return root, found


@functools.lru_cache(maxsize=256)
def _nearby_compiled(system: System) -> Routine:
    def body(p: Vector, x: Vector, start: Vector, peak: Vector, **v: Vector) -> dict[str, Vector]:
        iteration, (share,), (calm,) = v["iteration"][0] + 1, v["share"], v["calm"]
        change, sizes, slopes = _traced_linearisation(system, p, x, v["began_absent"])
        share = if_less(_DAMPED_ITERATIONS, iteration, 0.1 * share, _FIRST_DAMPING)
        pace = most(traced_fastest_rate(slopes), float(system.is_map))
        damping = most(share, _LEAST_DAMPING) * pace + 1e-300
        units, (drift,) = [if_less(0.0, largest, largest, 1.0) for largest in peak], v["drift"]
        for rate, unit, value in zip(change, units, x, strict=True):
            damping = most(drift * abs(rate) / most(unit, abs(value)), damping)
        shares = _solved_in_units(slopes, [-damping] * system.size, change, units)
        at_rest = _all_within(change, (_ROUNDING * size for size in sizes))
        step = [if_less(0.0, at_rest, 0.0, u * d) for u, d in zip(units, shares, strict=True)]
        x = [value + d for value, d in zip(x, step, strict=True)]

        near, converged, quiet = 1.0, 1.0, 1.0
        for value, d, began, largest in zip(x, step, start, peak, strict=True):
            room = _STRAYED * abs(began) + _STRAYED_OF_PEAK * largest
            near *= at_most(abs(value - began), if_less(0.0, drift, np.inf, room))
            left = if_less(_FALLEN * abs(began), abs(value), abs(d), 0.0)
            converged = if_less(_CONVERGED * abs(value), left, 0.0, converged)
            quiet = if_less(most(_CONVERGED * abs(value), _QUIET * largest), left, 0.0, quiet)
        calm = (calm + 1) * quiet
        done = if_less(_QUIET_ITERATIONS, calm, 1.0, converged)
        return {
            "x": x,
            "iteration": [iteration],
            "share": [share],
            "calm": [calm],
            "found": [near * done],
            "again": [near * (1 - done) * (v["limit"][0] - iteration)],
        }

    inputs = dict.fromkeys(("x", "start", "peak", "began_absent"), system.size)
    return Routine(
        body,
        system.constants,
        inputs | dict.fromkeys(("drift", "limit", "iteration", "share", "calm"), 1),
    )


def _interior_with_numpy(
    system: System, effort: Effort, which: Rows, start: Floats, positive: Flags, absent: Flags
) -> tuple[Floats, Flags]:
    x, found = start.copy(), np.zeros(len(which), dtype=bool)
    rows, identity = np.arange(len(which)), np.eye(system.size)
    for _ in range(_INTERIOR_ITERATIONS):
        now, logs, gone = x[rows], positive[rows], absent[rows]
        local = linearise(system, effort, which[rows], now, gone).holding_totals()
        unit = np.where(gone | (now == 0), 1, np.abs(now))
        change = np.where(gone, 0, local.change / unit)
        matrix = local.slopes * unit[:, None, :] / unit[:, :, None]
        step = solved(matrix + identity * (gone - logs * change)[:, None, :], -change)
        done = (np.abs(step) <= _CONVERGED).all(axis=1)
        found[rows[done]] = True
        step /= np.maximum(1, np.abs(step * logs).max(axis=1, keepdims=True) / _LONGEST_STEP)
        x[rows] = now = np.where(logs, now * np.exp(step), now + step * unit)
        lost = ~np.isfinite(now).all(axis=1) | (logs & (now < _GONE * start[rows])).any(axis=1)
        if not len(rows := rows[~done & ~lost]):
            break
    return x, found


@functools.lru_cache(maxsize=256)
def _interior_compiled(system: System) -> Routine:
    def body(p: Vector, x: Vector, positive: Vector, absent: Vector, **v: Vector) -> Any:
        iteration = v["iteration"][0] + 1
        change, _, slopes = _traced_linearisation(system, p, x, absent)
        units, diagonal = [], []
        for k, (value, log, gone) in enumerate(zip(x, positive, absent, strict=True)):
            units.append(if_less(0.0, abs(value) * (1 - gone), abs(value), 1.0))
            change[k] = if_less(0.0, gone, 0.0, change[k])
            diagonal.append(gone - log * change[k] * (1 / units[k]))
        step = _solved_in_units(slopes, diagonal, change, units)
        done = _all_within(step, [_CONVERGED] * system.size)
        longest = functools.reduce(
            most, (abs(d * log) for d, log in zip(step, positive, strict=True))
        )
        cut = least(_LONGEST_STEP / longest, 1.0)

        moved, going = [], _INTERIOR_ITERATIONS - iteration
        for value, d, unit, log, guess in zip(x, step, units, positive, v["start"], strict=True):
            new = if_less(0.0, log, value * do("bounded_exp", cut * d), value + cut * d * unit)
            going = if_less(
                abs(new), np.inf, if_less(new, _GONE * guess, 1 - log, 1.0) * going, 0.0
            )
            moved.append(new)
        again = (1 - done) * going
        return {"x": moved, "iteration": [iteration], "found": [done], "again": [again]}

    inputs = dict.fromkeys(("x", "start", "positive", "absent"), system.size)
    return Routine(body, system.constants, inputs | {"iteration": 1})


def _traced_linearisation(
    system: System, p: Vector, x: Vector, may_be_absent: Vector
) -> tuple[Vector, Vector, list[Vector]]:
    """Trace what `linearise` gives: the change, the sizes of its terms, and the Jacobian's rows."""
    change, sizes = with_term_sizes(system.recording, x, [*p, 0.0])
    slopes = jacobian(change, x)
    for k, value in enumerate(x if system.is_map else ()):
        change[k], sizes[k], slopes[k][k] = (
            change[k] - value,
            sizes[k] + abs(value),
            slopes[k][k] - 1,
        )
    absent = [
        flag * at_most(abs(value) + abs(rate), 0.0)
        for flag, value, rate in zip(may_be_absent, x, change, strict=True)
    ]
    for row, own in zip(slopes, absent, strict=True):
        for j, other in enumerate(absent):
            row[j] = if_less(0.0, own, 0.0, if_less(0.0, other, 0.0, row[j]))
    return change, sizes, slopes


def _solved_in_units(
    slopes: list[Vector], diagonal: Vector, change: Vector, units: Vector
) -> Vector:
    """Trace the δ with (J + diagonal)·δ = −f, in shares of each state's unit."""
    rows = []
    for k, row in enumerate(slopes):
        per_unit = 1 / units[k]
        scaled = [slope * (unit * per_unit) for slope, unit in zip(row, units, strict=True)]
        scaled[k] = row[k] + diagonal[k]
        rows.append([*scaled, -change[k] * per_unit])
    return [solution for (solution,) in eliminated(rows)]


def _all_within(values: Vector, bounds: Iterable[Any]) -> Any:
    """Trace a flag that is 1 if each value is a number, and no larger than its bound."""
    flag = if_less(sum(map(abs, values)), np.inf, 1.0, 0.0)
    for value, bound in zip(values, bounds, strict=True):
        flag = if_less(bound, abs(value), 0.0, flag)
    return flag
