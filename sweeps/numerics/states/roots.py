"""Find a system's equilibria, stable or not, by Newton's method from many guesses.

The guesses come in two rounds. The first covers each *face*: each choice of populations that are
absent, and that stay so. On a face, the guesses are spread evenly over the logarithms of the sizes
in `region.py`. The second round looks where the first is likeliest to have missed one:

- on both sides of each root, since near a fold it has a close partner;
- over the range of the roots, if there are so many that there may well be more;
- along the line between two stable roots, since something must divide their basins.

A root is kept only if it passes the certificate of an equilibrium (`dynamics/certificates.py`).
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ..dynamics import certificates, stepping
from ..dynamics.columns import in_every_column
from ..dynamics.linearising import linearise, rates_at
from ..dynamics.orbits import Effort, Orbits
from ..dynamics.system import Flags, Floats, System
from .newton import newton_step, roots_from
from .recovery import at_equilibria
from .region import Region
from .sorting import Rows, first_alike, of_same_point, spread_evenly

# With no more states than this, any of them may be absent. With more, only whole populations are.
_FEW_STATES = 4
# Every set of so many populations is tried. Of more, only all, none, each alone and all but each.
_FEW_POPULATIONS = 6
# Unless their growth is linear, and there are no more than this many.
_MOST_LINEAR = 11
# The guesses on one face. They are fewer if all faces together would have over `_MOST_GUESSES`.
_GUESSES, _MOST_GUESSES = 16, 192
# A system of more states than this is large. It gets few guesses, as each needs a large matrix.
MANY_STATES = 24
_GUESSES_IF_LARGE = 2
# They are first followed for so many steps.
_RELAXING_STEPS = 100
# The second round's guesses lie these shares away from each root,
_BESIDE = (0.03, -0.03, 0.4, -0.4)
# and at this many places between two stable ones, and then at this many if that finds nothing.
_BETWEEN = (8, 96)
# A point with so many roots gets so many further guesses.
_MANY, _AMONG_MANY = 5, 48
# Two roots are one if each state agrees to this share. Those of a fold are further apart until the
# parameter is within about 1e-14 of it.
_SAME = 1e-7


@dataclass(frozen=True)
class Roots:
    """Equilibria as ragged rows, in the order of their points."""

    which: Rows
    x: Floats
    # Rows × states: for a flow the eigenvalues of the Jacobian, and for a map their logarithms.
    exponents: NDArray[np.complex128]
    # The largest real part of those, which is exactly 0 if it is too small to tell from 0.
    growth: Floats

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(*(array[rows] for array in vars(self).values()))


def find_roots(
    system: System, effort: Effort, region: Region, guesses: tuple[Rows, Floats] | None = None
) -> Roots:
    """Return each point's equilibria. `guesses` are further ones to try, with their points."""
    is_linear = effort.totals is None and _has_linear_growth(system)
    on_faces = (_on_every_face if is_linear else _on_faces)(system, effort, region)
    first = [*on_faces, *([guesses] if guesses else [])]
    roots = _with_roots_from(system, effort, region, first, None)
    is_small = system.size <= MANY_STATES
    if is_small and not is_linear:
        roots = _with_roots_from(
            system, effort, region, [*_beside(roots), _among_many(roots)], roots
        )
    for count in _BETWEEN if is_small else _BETWEEN[:1]:
        if len((guesses := _between(roots, count))[0]):
            roots = _with_roots_from(system, effort, region, [guesses], roots)
    return roots


def roots_near(system: System, effort: Effort, region: Region, which: Rows, x: Floats) -> Roots:
    """Return only the equilibria that these guesses lead to, and those that they could meet.

    An equilibrium meets one beside it at a fold, and one with a further population when that can
    first invade it.
    """
    guesses = [(which, x)]
    for own in map(list, system.populations):
        absent = ~x[:, own].any(axis=1)
        invaded = x[absent]
        invaded[:, own] = region.least[which[absent]][:, own]
        guesses.append((which[absent], invaded))
    roots = _with_roots_from(system, effort, region, guesses, None)
    return _with_roots_from(system, effort, region, _beside(roots[roots.growth <= 0]), roots)


def _with_roots_from(
    system: System,
    effort: Effort,
    region: Region,
    guesses: list[tuple[Rows, Floats]],
    known: Roots | None,
) -> Roots:
    """Return the known roots together with the new ones that these guesses lead to."""
    which, x = (np.concatenate(parts) for parts in zip(*guesses, strict=True))
    if effort.totals is not None:
        x = effort.totals[which].restored(x, x == 0)[0]
        totals = dataclasses.replace(effort.totals, may_be_lost=False)
        effort = dataclasses.replace(effort, totals=totals)
    x, converged = roots_from(system, effort, region, which, x)
    which, x, before = which[converged], x[converged], 0 if known is None else len(known.which)
    if known is not None:
        which, x = np.concatenate([known.which, which]), np.concatenate([known.x, x])

    def is_same(some: Rows, others: Rows) -> Any:
        other = x.take(others, axis=0)
        return in_every_column(np.abs(x.take(some, axis=0) - other) <= _SAME * np.abs(other))

    new = np.flatnonzero(first_alike(which, is_same) == np.arange(len(which)))[before:]
    local = linearise(system, effort, which[new], x[new], np.zeros(x[new].shape, dtype=bool))
    local = local[certificates.is_at_rest(local) & _has_totals(effort, local.which, local.x)]
    roots = Roots(local.which, local.x, *at_equilibria(local))
    if known is not None:
        pairs = zip(vars(known).values(), vars(roots).values(), strict=True)
        roots = Roots(*map(np.concatenate, pairs))
    return roots[np.argsort(roots.which, kind="stable")]


def _has_totals(effort: Effort, which: Rows, x: Floats) -> Any:
    """Mark the states that have their point's conserved totals, as bare ground may not."""
    if effort.totals is None:
        return True
    restored, void = effort.totals[which].restored(x, x == 0)
    return ~void & in_every_column(np.abs(restored - x) <= _SAME * np.abs(x))


@functools.lru_cache(maxsize=256)
def _faces(system: System) -> Flags:
    """Return faces × states: whether the state is present on that face."""
    groups = (
        [(k,) for k in range(system.size)] if system.size <= _FEW_STATES else system.populations
    )
    count = len(groups)
    if count <= _FEW_POPULATIONS:
        choices = np.array(list(itertools.product((False, True), repeat=count)), dtype=bool)
    else:
        each = np.eye(count, dtype=bool)
        choices = np.vstack([np.zeros((1, count), dtype=bool), ~each, each, np.ones(count, bool)])
    present = np.ones((len(choices) + 1, system.size), dtype=bool)
    for absent, own in zip(choices.T, groups, strict=True):
        present[np.ix_(np.flatnonzero(absent), np.array(own))] = False
    present[-1] = False
    return np.asarray(np.unique(present, axis=0)[::-1])


def _on_faces(system: System, effort: Effort, region: Region) -> list[tuple[Rows, Floats]]:
    """Return the first round's guesses."""
    faces, everywhere, guesses = _faces(system), np.arange(len(region.start)), []
    count = min(_GUESSES, max(2, _MOST_GUESSES // len(faces)))
    if is_large := system.size > MANY_STATES:
        count = _GUESSES_IF_LARGE
    for present in faces:
        start, rows = np.where(present, region.start, 0), everywhere
        if not system.per_capita[1][~present].all():
            rates = rates_at(system, effort.constants, everywhere, start, 0.0)
            rows = np.flatnonzero(in_every_column(rates[:, ~present] == 0))
        if not present.any():
            guesses.append((rows, start[rows]))
            continue
        # Where a state may be negative there is twice as far to look.
        shares = np.zeros((count, system.size))
        shares[:, present] = spread_evenly(count, int(present.sum()))
        least, greatest = region.least[rows, None], region.greatest[rows, None]
        x = np.where(present, least * np.exp(shares * np.log(greatest / least)), 0)
        which, flat = rows.repeat(count), x.reshape(-1, system.size)
        guesses.append((which, _relaxed(system, effort, which, flat) if is_large else flat))
        if len(signed := np.flatnonzero((region.signed[rows] & present).any(axis=1))):
            guesses += _with_signs(rows[signed], x[signed], region)
    return guesses


@functools.lru_cache(maxsize=256)
def _has_linear_growth(system: System) -> bool:
    """Say whether there are too many populations for `_faces`, but of Lotka and Volterra's form."""
    if not (system.is_traced and _FEW_POPULATIONS < system.size <= _MOST_LINEAR):
        return False
    growth, per_head = system.per_capita
    return bool(per_head.all()) and growth.is_affine(system.size)


def _on_every_face(system: System, effort: Effort, region: Region) -> list[tuple[Rows, Floats]]:
    """Return each face's one equilibrium, which with linear growth is one step from anywhere."""
    everywhere, guesses = np.arange(len(region.start)), []
    for present in map(np.array, itertools.product((True, False), repeat=system.size)):
        x = np.where(present, region.start, 0)
        x += newton_step(system, effort, everywhere, x)
        rows = np.flatnonzero(in_every_column((x > 0) | region.signed | ~present))
        guesses.append((rows, x[rows]))
    return guesses


def _relaxed(system: System, effort: Effort, which: Rows, x: Floats) -> Floats:
    """Follow guesses for a while. Scattered values are far from any shape over many cells."""
    if effort.totals is not None:
        x = effort.totals[which].restored(x, x == 0)[0]
    orbits = Orbits.starting(system, which, x, np.full(len(which), np.nan))
    stepping.plain(system)(orbits, effort, steps=_RELAXING_STEPS)
    return np.where(x == 0, 0, system.states(orbits.y, orbits.sign))


def _with_signs(rows: Rows, x: Floats, region: Region) -> list[tuple[Rows, Floats]]:
    """Return the guesses `x` (points × guesses × states) with some signed states made negative."""
    _, count, n = x.shape
    # The guesses take the 2ⁿ − 1 patterns of signs in turn. Three passes give a plane all of them.
    passes, guesses = 1 if n == 1 else 3, []
    for shift in range(passes):
        patterns = (np.arange(count) + shift) % (2 ** min(n, 16) - 1) + 1
        negative = (patterns[:, None] >> np.arange(n) % 4) & 1 == 1
        flipped = np.where(negative & region.signed[rows, None], -x, x)
        guesses.append((rows.repeat(count), flipped.reshape(-1, n)))
    return guesses


def slanting(size: int, number: int) -> Floats:
    """Return one of a series of directions that are unlikely to lie along any special line."""
    return np.asarray(np.cos((1.0 + number) * np.arange(size) * 2.0) * 0.8 ** (np.arange(size) % 3))


def _beside(roots: Roots) -> list[tuple[Rows, Floats]]:
    """Return guesses on either side of each root, on its own face."""
    roots, n = roots[(roots.x != 0).any(axis=1)], roots.x.shape[1]
    factors = np.array([1 + share * slanting(n, k // 2) for k, share in enumerate(_BESIDE)])
    return [(roots.which.repeat(len(factors)), (roots.x[:, None] * factors).reshape(-1, n))]


def _among_many(roots: Roots) -> tuple[Rows, Floats]:
    """Return guesses that are spread evenly over the range of the roots, where there are many."""
    points, n = np.flatnonzero(np.bincount(roots.which) >= _MANY), roots.x.shape[1]
    x = roots.x[np.array(of_same_point(roots.which, points) or [points])]
    low, high = x.min(axis=0)[:, None], x.max(axis=0)[:, None]
    guesses = low + 1.2 * spread_evenly(_AMONG_MANY, n) * (high - low)
    return points.repeat(_AMONG_MANY), guesses.reshape(-1, n)


def _between(roots: Roots, count: int) -> tuple[Rows, Floats]:
    """Return guesses on the line from each stable root to the next, if no known root divides them.

    A root may do so if it is unstable, has all that is present at either, and lies between them in
    the state in which they differ most.
    """
    stable = np.flatnonzero(roots.growth < 0)
    stable = stable[np.lexsort((roots.x[stable, 0], roots.which[stable]))]
    pairs = np.flatnonzero(np.diff(roots.which[stable]) == 0)
    which, one, other = (
        roots.which[stable[pairs]],
        roots.x[stable[pairs]],
        roots.x[stable[pairs + 1]],
    )
    apart = np.nan_to_num(np.abs(one - other) / (np.abs(one) + np.abs(other))).argmax(axis=1)
    at, divided = (np.arange(len(which)), apart), np.zeros(len(which), dtype=bool)
    for rows in of_same_point(roots.which, which):
        x = roots.x[rows]
        has_all = in_every_column((x != 0) | (one == 0) & (other == 0))
        divided |= (roots.growth[rows] > 0) & has_all & ((x - one)[at] * (other - x)[at] > 0)
    shares = spread_evenly(count, 1)
    x = (1 - shares) * one[~divided, None] + shares * other[~divided, None]
    return which[~divided].repeat(count), x.reshape(-1, roots.x.shape[1])
