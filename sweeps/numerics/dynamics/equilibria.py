"""Find equilibria with Newton's method, and test whether they attract.

`try_equilibria` finishes an orbit's approach to an equilibrium, which would take for ever by
simulation. It starts Newton's method (`newton.py`) from the orbit's present states. A root is
accepted if it is stable, and the orbit is close to it already. An orbit that lingers at an unstable
root is pushed off it.

`interior_equilibria` answers another question: whether there is an equilibrium, stable or not, at
which given populations are all present.
"""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..trace import if_less
from . import certificates, newton
from .columns import in_any_column, largest_in_row, put_rows
from .linearising import Linearised, growth_of, linearise
from .matrices import leading_modes
from .orbits import EQUILIBRIUM, UNSETTLED, Effort, Orbits
from .stability import are_stable
from .system import Flags, Floats, System, Vector

# An orbit has reached a stable equilibrium when it is within this share of each state's value.
_NEAR = 1e-3
# A state that dies out must have fallen to this share of its peak.
_NEAR_ZERO = 1e-5
# Nearer than this to a saddle, the solver's own error decides which way an orbit leaves.
_STUCK = 1e-7
# A disturbance that grows by less than this share per turn or per step takes too long to wait for.
_WEAK = 0.02
# A root below this share of the state's peak is first tried as exactly 0.
_TRACE = 1e-11


def try_equilibria(system: System, orbits: Orbits, effort: Effort, kick: float = 0.0) -> Flags:
    """Settle the orbits that are at a stable equilibrium, and push those stuck at an unstable one.

    `orbits` is changed in place. `kick` is the largest push, as a share of each state, and 0 means
    none. The result marks the orbits that have any equilibrium close by.
    """
    x = system.states(orbits.y, orbits.sign)
    exact, has_root = newton.nearby_roots(
        system, effort, orbits.which, x, orbits.peak, orbits.began_absent
    )
    if not len(rows := np.flatnonzero(has_root)):
        return has_root
    x, exact, peak = (values.take(rows, axis=0) for values in (x, exact, orbits.peak))
    # Rounding leaves a trace of what has died out.
    root = np.where(np.abs(exact) <= _TRACE * peak, 0, exact)
    real, distance = np.abs(exact - x) <= _NEAR * np.abs(exact), _distance(x, root, peak)
    # An orbit that is still far from its root can be neither settled nor pushed.
    kept = np.flatnonzero((distance <= max(_NEAR, kick / 10)) | in_any_column(root != exact))
    rows, real, distance = rows[kept], real.take(kept, axis=0), distance[kept]
    x, exact, peak, root = (values.take(kept, axis=0) for values in (x, exact, peak, root))
    absent = orbits.began_absent.take(rows, axis=0)
    local = linearise(system, effort, orbits.which[rows], root, absent)
    done = _have_arrived(local, x, peak)
    # Or the trace is real, and the start was far above it.
    if (small := ~done & in_any_column(real & (root != exact))).any():
        root[small] = np.where(real, exact, root)[small]
        done[small] = _have_arrived(local[small].moved_to(root[small]), x[small], peak[small])
    _rest(system, orbits, rows[done], root.compress(done, axis=0))

    if kick and (near := ~done & ~small & (distance <= kick / 10)).any():
        _kick(orbits, rows[near], local[near], distance[near], kick)
    return has_root


def _have_arrived(root: Linearised, x: Floats, peak: Floats) -> Flags:
    """Say whether each root is a stable equilibrium, and the orbit at `x` is sure to go there."""
    system = root.system
    done = are_near(x, root.x, peak) & certificates.is_at_rest(root)
    rows = np.flatnonzero(done)
    root, x, peak = root[rows], x.take(rows, axis=0), peak.take(rows, axis=0)
    if system.is_smooth_at_zero:
        stable = are_stable(root.holding_totals().slopes, system.is_map)
    else:
        stable = _is_stable_where_rough(root, x, peak)
    if len(rows := np.flatnonzero(stable & in_any_column(root.x == 0))):
        stable[rows] = certificates.are_too_rare_to_matter(root[rows], x[rows], peak[rows])
    done[done] = stable
    return np.asarray(done)


def _is_stable_where_rough(root: Linearised, x: Floats, peak: Floats) -> Flags:
    """Test stability where the equations take a ratio or a power of states that die out.

    The Jacobian is taken just above 0. Where it depends on the ratio in which two states approach
    0, it proves nothing, and only the orbit's own fall to nothing is accepted.
    """
    system, dying = root.system, (root.x == 0) & ~root.absent
    slopes = root.moved_to(np.where(dying, 1e-60 * peak, root.x)).holding_totals().slopes
    if not (dying @ np.ones(system.size) > 1).any():
        return are_stable(slopes, system.is_map)
    ratios = 10 ** np.cos(2.0 * np.arange(system.size))
    other = root.moved_to(np.where(dying, 1e-60 * peak * ratios, root.x)).holding_totals().slopes
    own, changed = (np.diagonal(matrix, axis1=1, axis2=2) for matrix in (slopes, other))
    rough = dying & (np.abs(own - changed) > 1e-6 * np.abs(own))
    rough &= rough.sum(axis=1, keepdims=True) > 1
    slopes = np.where(rough[:, :, None] | rough[:, None, :], 0, slopes)
    vanished = (~rough | certificates.have_vanished(x, peak)).all(axis=1)
    return np.asarray(vanished & are_stable(slopes, system.is_map))


def _kick(orbits: Orbits, rows: Any, root: Linearised, distance: Floats, kick: float) -> None:
    """Push orbits off an unstable equilibrium that they would take too long to leave."""
    system, present = root.system, root.x != 0
    # A rare species that can grow does so by itself.
    slopes = root.holding_totals().slopes * (present[:, :, None] & present[:, None, :])
    if not (unstable := growth_of(slopes, system.is_map) > 0).any():
        return
    rows, root, slopes = rows[unstable], root[unstable], slopes[unstable]
    matrices = slopes + system.is_map * np.eye(system.size) * present[unstable, None]
    value, direction = leading_modes(matrices, system.is_map)
    # A spiral, or a map's flip, leads to the same place whichever way it is left.
    spiral = (value.imag != 0) | (value.real < 0)
    weak = np.abs(value) < 1 + _WEAK if system.is_map else value.real < _WEAK * np.abs(value.imag)
    size = np.where(spiral & weak, kick, _NEAR * (distance[unstable] <= _STUCK))
    rows, step = rows[size > 0], push(direction, np.abs(root.x), size)[size > 0]
    moved = orbits[rows]
    moved.move_by(system, step)
    moved.stiff[:], moved.next_step[:] = False, 0
    orbits[rows] = moved


def rest_if_near(system: System, orbits: Orbits, known: Orbits) -> Flags:
    """Settle the orbits that have reached a known equilibrium, and say which they are."""
    # A large start must not widen what counts as near to 0.
    x, peak = system.states(orbits.y, orbits.sign), np.minimum(orbits.peak, known.peak)
    done = (known.kind == EQUILIBRIUM) & are_near(x, known.mean, peak)
    done &= orbits.kind == UNSETTLED
    _rest(system, orbits, np.flatnonzero(done), known.mean[done])
    return np.asarray(done)


def are_near(x: Floats, root: Floats, peak: Floats) -> Flags:
    """Mark the orbits whose states `x` have reached an equilibrium, if that is stable."""
    return _distance(x, root, peak) <= _NEAR


def traced_are_near(x: Vector, root: Vector, peak: Vector) -> Any:
    """Trace `are_near` for one orbit, as a flag that is 0 if any state is no number."""
    flag = if_less(sum(map(abs, x)), np.inf, 1.0, 0.0)
    for value, goal, largest in zip(x, root, peak, strict=True):
        room = if_less(0.0, abs(goal), _NEAR * abs(goal), _NEAR_ZERO * largest)
        flag = if_less(room, abs(value - goal), 0.0, flag)
    return flag


def _distance(x: Floats, root: Floats, peak: Floats) -> Floats:
    """Return the largest relative distance of any state from the root.

    Where the root is 0, the distance is scaled so that `_NEAR_ZERO` of the peak counts as `_NEAR`.
    """
    room = np.where(root == 0, _NEAR_ZERO / _NEAR * peak, np.abs(root)) + 1e-300
    return np.asarray(largest_in_row(np.abs(x - root) / room))


def _rest(system: System, orbits: Orbits, rows: Any, root: Floats) -> None:
    """Record that the orbits in these rows have settled at the equilibrium `root`."""
    orbits.kind[rows], (y, sign) = EQUILIBRIUM, system.coordinates(root)
    for array, values in ((orbits.mean, root), (orbits.sign, sign)):
        put_rows(array, rows, values)
    for array in (orbits.y, orbits.low, orbits.high):
        put_rows(array, rows, y)


def push(directions: Any, units: Floats, size: Any) -> Floats:
    """Return a step along each eigenvector, which moves no state by more than `size` × its `units`.

    An eigenvector has no sign of its own. It is turned so that the first state that it moves goes
    up, so on the divide between two outcomes, the first state listed is favoured.
    """
    shares = np.where(units > 0, directions / np.where(units > 0, units, 1), 0)
    largest = np.abs(shares).max(axis=1, keepdims=True)
    first = (np.abs(shares) > 1e-6 * largest).argmax(axis=1)[:, None]
    lead = np.take_along_axis(shares, first, axis=1)
    step = (shares * np.abs(lead) / lead / largest).real * units * np.reshape(size, (-1, 1))
    return np.asarray(np.nan_to_num(step))


@functools.singledispatch
def interior_equilibria(
    system: System,
    effort: Effort,
    which: NDArray[np.int64],
    guess: Floats,
    positive: Flags,
    absent: Flags,
) -> tuple[Floats, Flags, Flags]:
    """Return an equilibrium from each `guess`, whether it was found, and whether it is stable.

    The `absent` states are held at 0, and the `positive` ones above it. The root has the study's
    conserved totals: with other totals, species could meet that never do.
    """
    if effort.totals is not None:
        effort = replace(effort, totals=replace(effort.totals, may_be_lost=False))
    x, has_root = newton.interior_roots(system, effort, which, guess, positive, absent)
    stable = has_root.copy()
    if len(rows := np.flatnonzero(has_root)):
        roots = linearise(system, effort, which[rows], x[rows], absent[rows])
        has_root[rows] = certificates.is_at_rest(roots)
        stable[rows] = are_stable(roots.holding_totals().slopes, system.is_map)
    return x, has_root, stable
