"""Compute a system's states at given times, for a study that lists `times`.

A map is iterated. A flow goes to the solver in `../ode/`, in the coordinates of `system.py`: with
Taylor's method if its rates are smooth, with Dormand and Prince's if not, and with the implicit
one at the points that prove stiff.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..ode.driver import Method, explicit_first, flat_attempt, per_scale
from ..ode.problems import STALLED
from ..ode.repeating import Attempt
from ..ode.solve import integrate
from ..trace import if_less
from . import stepping
from .orbits import Effort, Orbits
from .system import Floats, System, Vector

# A point that needs more attempts at a step than this is given up, as in `ode.solve`.
MOST_STEPS = 1_000_000


@functools.singledispatch
def trajectories(
    system: System, start: Floats, clock: Floats, effort: Effort, times: Floats, atol: float
) -> tuple[Floats, NDArray[np.int8]]:
    """Return points × times × states, and 0 or the solver's problem for each point.

    `atol` is a share of each state's own scale, so that the result holds in any units.
    """
    if system.is_map:
        orbits = Orbits.starting(system, np.arange(len(start)), start, clock)
        x = np.empty((len(start), len(times), system.size))
        for k, span in enumerate(np.diff(times, prepend=0)):
            stepping.plain(system)(orbits, effort, steps=span, span=span)
            x[:, k] = orbits.y
        return x, np.where(np.isfinite(x).all(axis=(1, 2)), 0, STALLED).astype(np.int8)

    y, sign = system.coordinates(start)
    forced, logs = not np.isnan(clock).all(), np.flatnonzero(system.logarithms).tolist()
    (x,), problem = integrate(
        [functools.partial(_attempt, system, forced, way) for way in explicit_first(effort.rtol)],
        np.column_stack([y, effort.constants, sign, clock, np.abs(start)]),
        (1, system.size),
        np.zeros(1, dtype=np.int64),
        times,
        (effort.rtol, atol, MOST_STEPS, -np.inf),
    )
    if logs:
        where = True if len(logs) == system.size else system.logarithms
        np.exp(x, out=x, where=where)
        if (sign != 1).any():
            x *= sign[:, None, :]
        problem[np.isinf(x[:, -1]).any(axis=1)] = STALLED
        if times[0] == 0:
            x[:, 0] = start
    return x, problem


@functools.lru_cache(maxsize=64)
def _attempt(system: System, forced: bool, method: Method) -> Attempt | None:
    """Trace an attempt whose parameters are the constants, the signs, the period and the scales."""
    count, n = system.constants, system.size
    # The populations that are no logarithms, and so can fall below the absolute tolerance.
    linear = [own for own in system.populations if not system.logarithms[list(own)].all()]

    def field(y: Vector, p: Vector, t: Any) -> tuple[Vector, Vector]:
        return system.field(y, p[:count], p[count : count + n], t)

    def rare(y: Vector, p: Vector, t: Any) -> Vector:
        """Return the sizes of those populations, and then their growth."""
        x, rates = field(y, p, t)
        rates = [r * v if log else r for r, v, log in zip(rates, x, system.logarithms, strict=True)]
        # Each stage counts in shares of its own scale, as `atol` does.
        weights = list(map(per_scale, p[-n:]))
        sizes, changes = (
            [sum(v[k] * weights[k] for k in own) for own in linear] for v in (x, rates)
        )
        growth = [if_less(size, 0.0, -c, c) for size, c in zip(sizes, changes, strict=True)]
        # One that is just arriving from outside is no smaller than its tolerance for long.
        return [*(if_less(0.0, abs(size), abs(size), np.inf) for size in sizes), *growth]

    return flat_attempt(
        lambda y, p, t: field(y, p, t)[1],
        rare if linear else None,
        size=n,
        parameters=count + 2 * n + 1,
        method=method,
        logarithms=np.flatnonzero(system.logarithms).tolist(),
        longest=(lambda p: p[count + n] / stepping.STEPS_PER_FORCING) if forced else None,
        typed=True,
        populations=[k for own in linear for k in own],
    )
