"""Integrate a batch of differential equations, each point with its own parameters and steps.

`solve` is the entry point for models written in Python, which import it from `forest_models.ode`.
It checks and flattens the arrays, and `integrate` hands them to the loop in `repeating.py`.
Typed equations call `integrate` directly. The methods are in `steps.py` and `taylor.py`.

Models import this module for its declarations too, so numba is imported only once a solve begins.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...contract.declarations import Parameter
from ...contract.setting import Setting
from .problems import FINEST_ATOL, STIFF, UNSOLVED

Floats = NDArray[np.float64]


RTOL = Parameter(
    "relative tolerance", default=1e-6, at_least=1e-13, at_most=1e-2, fixed=True, tighten=0.01
)
ATOL = Parameter("absolute tolerance", default=1e-9, at_least=0, fixed=True, tighten=0.01)


class Solution(NamedTuple):
    """What `solve` returns.

    Args:
        states: an array (points, times, width) per kept state.
        problem: 0, or a key of `PROBLEMS`, per point. A model returns it as its `problem`.

    >>> (adults,), problem = Solution((np.ones((5, 3, 2)),), np.zeros(5, np.int8))
    >>> adults.shape, bool(problem.any())
    ((5, 3, 2), False)
    """

    states: tuple[Floats, ...]
    problem: NDArray[np.int8]


def solve(
    rates: Callable[..., Sequence[Any]],
    initial: Sequence[ArrayLike],
    parameters: Sequence[ArrayLike],
    times: ArrayLike,
    *,
    rtol: float = RTOL.default,
    atol: float = ATOL.default,
    rare: Callable[..., tuple[Any, Any]] | None = None,
    keep: Sequence[int] | None = None,
    max_steps: int = 1_000_000,
    stiff: bool = True,
) -> Solution:
    """Integrate every point of a batch from time 0. A point with a problem is all NaN.

    Args:
        rates: takes one point's states and then its parameters, and returns each state's rate of
            change. It is traced once, so it must depend on nothing but its arguments. With a
            keyword-only argument `t` it gets the time too.
        initial: an array (points, width) a state, all of one width. The linear solver eliminates
            them in this order, so put first those that depend least on each other.
        parameters: arrays with points first.
        times: when to record, in increasing order.
        rtol, atol: the relative and absolute error allowed in a step.
        max_steps: a point that needs more has a problem.
        rare: for populations. It takes what `rates` takes, and returns their sizes and as many
            numbers that are positive where they grow. A point is solved again with a finer `atol`
            if one grows while too small for it. No recorded value is then negative.
        keep: positions in `initial` of the states to record; all by default.
        stiff: whether to use the implicit method from the start. With False, each point begins with
            an explicit method, and changes over if it proves stiff. That is several times faster
            for most equations, and all the more at tight tolerances.

    Returns:
        The recorded states, and each point's problem.

    Raises:
        ValueError: if the states' shapes differ, or `times` or a tolerance is not valid.

    >>> def decay(n, m):
    ...     return (-m * n,)
    >>> (n,), problem = solve(decay, [[[100.0], [100.0]]], [[0.1, 0.2]], times=[0, 10])
    >>> n[:, -1, 0].round(2).tolist(), problem.tolist()
    ([36.79, 13.53], [0, 0])
    """
    from .driver import IMPLICIT, attempt, explicit_first

    states = [np.asarray(array, dtype=np.float64) for array in initial]
    constants = [np.asarray(array, dtype=np.float64) for array in parameters]
    moments = np.array(times, dtype=np.float64)
    if {array.ndim for array in states} != {2} or len({array.shape for array in states}) > 1:
        raise ValueError("the initial states must all have one shape: (points, width)")
    if fault := _fault(moments):
        raise ValueError(f"times {fault}")
    if not (rtol > 0 and atol >= 0):
        raise ValueError("rtol must be above 0, and atol at least 0")
    (points, width), order = states[0].shape, np.arange(len(states))
    shapes = tuple(s.shape[1:] for s in states), tuple(c.shape[1:] for c in constants)
    columns = [array.reshape(points, math.prod(array.shape[1:])) for array in states + constants]
    methods = [IMPLICIT] if stiff else explicit_first(rtol)
    recorded, problem = integrate(
        [functools.partial(attempt, rates, rare, *shapes, method) for method in methods],
        np.concatenate(columns, axis=1),
        (len(states), width),
        order if keep is None else order[list(keep)],
        moments,
        (rtol, atol, max_steps, -np.inf if rare is None else 0.0),
    )
    return Solution(tuple(recorded), problem)


def integrate(
    attempts: Sequence[Callable[[], Any]],
    inputs: Floats,
    shape: tuple[int, int],
    kept: NDArray[np.int64],
    times: Floats,
    limits: tuple[float, float, int, float],
) -> tuple[Floats, NDArray[np.int8]]:
    """Return the records (kept states × points × times × width), and each point's problem.

    Args:
        attempts: functions that return the program of a step. A point that one leaves unsolved
            goes to the next, and one that is too stiff goes on with the last, which is implicit.
            Each is compiled only if some point needs it, and gives None if it does not suit.
        inputs: a row per point, with its initial states and then its parameters.
        shape: the number of states, and the width of each.
        kept: the numbers of the states to record.
        times: when to record.
        limits: rtol, atol, the most steps, and the least value to record.
    """
    (count, width), (rtol, atol, max_steps, floor) = shape, limits
    recorded = np.empty((len(kept), len(inputs), len(times), width))
    problem = np.full(len(inputs), UNSOLVED if times[-1] > 0 else 0, np.int8)
    settings = (float(rtol), max(float(atol), FINEST_ATOL), int(max_steps), floor, kept * width)
    # Where each stiff point is handed from one method to the next: its states, time and atol.
    reached = np.zeros((len(inputs) if len(attempts) > 1 else 0, count * width + 2))
    inputs, filled = np.ascontiguousarray(inputs), (recorded, problem, reached)
    for make in attempts:
        waiting = (problem == UNSOLVED) | ((problem == STIFF) & (make is attempts[-1]))
        if len(which := np.flatnonzero(waiting)) and (made := make()):
            made.run(which, inputs, times, count * width, *settings, *filled)
    # The start is copied: interpolating to it would need a step, which may be refused.
    if times[0] == 0:
        for array, state in zip(recorded, kept, strict=True):
            array[:, 0] = inputs[:, state * width : (state + 1) * width]
    recorded[:, problem != 0] = np.nan
    return recorded, problem


def check_times(setting: Setting) -> Iterator[tuple[str, str]]:
    """A model's `check` for its parameter `times`.

    Args:
        setting: what the engine knows of the study.

    Yields:
        "times" and what is wrong, unless they start at 0 or later and increase.

    >>> list(check_times(Setting((), frozenset(), {"times": [10, 5]})))
    [('times', 'must start at 0 or later, and increase')]
    """
    if fault := _fault(np.asarray(setting["times"])):
        yield "times", fault


def _fault(times: Floats) -> str:
    """Return what is wrong with the times to record, or "" if nothing is."""
    if times.ndim != 1 or not times.size:
        return "must list at least one time"
    if not (np.isfinite(times).all() and times[0] >= 0 and (np.diff(times) > 0).all()):
        return "must start at 0 or later, and increase"
    return ""
