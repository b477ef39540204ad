"""Move orbits forward in time, together with whatever else must be integrated along them.

A `Follower` compiles the loop of steps for a system and some extra states. Three are made here:

- `plain` has no extra states.
- `summing` integrates the states, from which their means follow.
- `with_tangent` carries a small disturbance v, by dv/dt = J·v, which gives a cycle's stability.

`invasion.py` makes a fourth, for a rare type. A map is simply iterated. A flow takes the adaptive
steps of `../ode/steps.py`: explicit ones at first, and implicit ones once the orbit proves stiff.
No path is stored, only its end and its extremes. For the path itself, see `trajectories.py`.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..derivatives import along
from ..ode.problems import ENDLESS_EVENT, TOO_BRIEF
from ..ode.steps import MOST_STEP_GROWTH, MOST_STRAIN
from ..ode.switched import try_switched_step
from ..routine import Routine
from ..trace import Recording, if_less, least, most
from .columns import put_rows
from .orbits import Effort, Orbits
from .system import Flags, Floats, System, Vector

# Smooth forcing is sampled at least this often. Pulses end a step, however short they are.
STEPS_PER_FORCING = 32
# A state's error is held to rtol of its own size, down to this share of its population's.
_SMALL_SHARE = 1e-3
# A state that is no population may pass through 0, so there that holds down to this share of its
# own largest size.
DEEPEST_TROUGH = 1e-6
# No step is longer than this. At rest, steps would else grow until they overflow.
_LONGEST_STEP = 1e60
# An attempt with such an error was far too long, as a first one from bare ground is.
_WILD_ERROR = 1e4
# It counts as only this part of a step, so that the time scale is found in any units before the
# steps run out.
_WILD_COST = 1 / 16
# A point that needs more steps than this for one period is given up.
MOST_STEPS = 100_000
# The time grows less precise as it goes on, so a pulse is tried in this many periods.
_PERIODS_TRIED = 1024
# The inputs of a flow's loop that no step changes: see `Follower._inputs`.
_SECTION = {"origin", "normal", "near", "is_goal"}
_SETTINGS = {"sign", "end", "longest", "rtol", "relative", "floor", "peak", "per_peak", *_SECTION}

# It takes coordinates, extra states, constants, signs and the time. It gives the coordinates' rates
# and then the extra states'; for a map, next values.
Field = Callable[[Vector, Vector, Vector, Vector, Any], Vector]


@dataclass(frozen=True, eq=False)
class Follower:
    """A compiled loop that moves orbits on, with some extra states beside their own.

    Attributes:
        system: the equations.
        field: gives the rates of the coordinates and of the extra states.
        extras: the number of extra states.
        exact_extremes: whether to look for the extremes between the ends of steps too.
        tangent: whether the extra states are a small disturbance of the coordinates, which jumps
            where the rates do.
    """

    system: System
    field: Field
    extras: int = 0
    exact_extremes: bool = False
    tangent: bool = False

    def __call__(
        self,
        orbits: Orbits,
        effort: Effort,
        *,
        steps: float,
        span: Floats | float = np.inf,
        fine: Flags | bool = False,
        scales: Floats | None = None,
        extras: Floats | None = None,
        floors: ArrayLike = np.inf,
        section: dict[str, Floats] | None = None,
        longest: Floats | float = _LONGEST_STEP,
    ) -> dict[str, Any]:
        """Move the orbits on in place, until `span`, `steps` or `section` stops each.

        Args:
            orbits: the orbits. Their `low` and `high` become those of this stretch.
            effort: the constants and the tolerances.
            steps: the most steps to attempt.
            span: the most time to cover.
            fine: whether to use the tolerance for cycles, for all orbits or for each.
            scales: if given, a coordinate's error is held to the tolerance times these, and not
                times its own size. NaN stands for its own size.
            extras: the extra states at the start.
            floors: an extra state's error is held to the tolerance times its size plus this.
            section: a plane, by its `origin` and `normal`. An orbit stops once it has crossed it
                `turns` times within `near` of the origin. If `is_goal` is 1, there is no plane, and
                a traced flow stops as soon as it has been that near.
            longest: a bound on the length of a flow's steps.

        Returns:
            Arrays by name: the `extras` at the end, the time `taken`, whether each orbit `arrived`
                at the end of its span, and all that `_inputs` lists.
        """
        system, n = self.system, self.system.size
        # A population's error stays relative however rare it becomes.
        usual = np.broadcast_to(system.logarithms * 1.0, orbits.y.shape)
        if (others := ~system.logarithms & ~system.in_populations).any():
            usual = np.where(others, DEEPEST_TROUGH * orbits.sizes(system), usual)
        relative = np.broadcast_to(~system.logarithms, orbits.y.shape)
        if scales is None:
            scales = usual
        else:
            relative, scales = (
                relative & np.isnan(scales),
                np.where(np.isnan(scales), usual, scales),
            )
        end = orbits.t + span
        inputs: dict[str, Any] = {
            "y": np.concatenate(
                [orbits.y, np.empty((len(orbits), 0)) if extras is None else extras], 1
            ),
            "sign": orbits.sign,
            "low": orbits.y,
            "high": orbits.y,
            "t": orbits.t,
            "end": end,
            "left": steps,
        }
        if not system.is_map:
            inputs |= {
                "h": orbits.next_step,
                "longest": np.fmin(orbits.clock / STEPS_PER_FORCING, longest),
                "rtol": np.where(fine, effort.fine_rtol, effort.rtol),
                "relative": relative,
                "peak": orbits.peak,
                "per_peak": 1 / np.where(orbits.peak > 1e-290, orbits.peak, np.inf),
                "floor": np.concatenate(
                    [scales, np.broadcast_to(floors, (len(orbits), self.extras))], 1
                ),
                **(section or {"turns": np.ones(1)}),
            }
        ended = self._run(orbits, effort, inputs)
        if not system.is_map:
            orbits.next_step = ended["h"][:, 0].copy()
        now = ended["t"][:, 0]
        extra = {"extras": ended["y"][:, n:], "taken": now - orbits.t, "arrived": now >= end}
        orbits.y, orbits.t = ended["y"][:, :n].copy(), now.copy()
        orbits.low, orbits.high = ended["low"].copy(), ended["high"].copy()
        return ended | extra

    def _run(self, orbits: Orbits, effort: Effort, inputs: dict[str, Any]) -> dict[str, Any]:
        """Run the compiled loop. A flow begins with the explicit method, which is the faster."""
        if self.system.is_map:
            return self._iterator(effort.constants, orbits.which, **inputs)
        if orbits.stiff.all():
            return self._implicit(effort.constants, orbits.which, **inputs)
        inputs["strain"] = np.where(orbits.stiff, np.inf, 0)
        ended = self._explicit(effort.constants, orbits.which, **inputs)
        orbits.stiff = ended["strain"][:, 0] > MOST_STRAIN
        if len(rows := np.flatnonzero(orbits.stiff)):
            part = {name: values.take(rows, axis=0) for name, values in ended.items()}
            finished = self._implicit(effort.constants, orbits.which[rows], **part)
            for name in finished.keys() - _SETTINGS:
                put_rows(ended[name], rows, finished[name])
        return ended

    @functools.cached_property
    def _recording(self) -> Recording:
        """The field, traced once as a function of one flat list of its arguments."""
        n, m, count = self.system.size, self.system.size + self.extras, self.system.constants
        return Recording(
            lambda v: self.field(v[:n], v[n:m], v[m : m + count], v[m + count : -1], v[-1]),
            m + count + n + 1,
        )

    @property
    def _inputs(self) -> dict[str, int]:
        """The number of values in each array that the compiled loop carries from step to step.

        - `y`, `sign`: the coordinates followed by the extra states, and the coordinates' signs.
        - `low`, `high`: the extremes of the coordinates so far.
        - `t`, `end`, `left`: the time, the time at which to stop, and the steps that remain.
        - `h`, `longest`, `strain`: the next step's length, its bound, and the sign of stiffness.
        - `rtol`, `relative`, `floor`: the error allowed is rtol × (relative × size + floor).
        - `peak`, `per_peak`: each state's largest size so far, and one over that.
        - `origin`, `normal`, `near`, `turns`: the section, and the returns still to wait for.
        - `is_goal`: 1 if it is enough to come near to the origin.
        - `crossings`, `back`: the number of all crossings of the section, and the time of the last.
        """
        n, m = self.system.size, self.system.size + self.extras
        inputs = {"y": m, "sign": n, "low": n, "high": n, "t": 1, "end": 1, "left": 1}
        if self.system.is_map:
            return inputs
        inputs |= dict.fromkeys(("h", "longest", "rtol", "strain", "turns", "crossings", "back"), 1)
        inputs["is_goal"] = 1
        inputs |= dict.fromkeys(("relative", "peak", "per_peak"), n)
        return inputs | {"floor": m, "origin": n, "normal": n, "near": n}

    @functools.cached_property
    def _iterator(self) -> Routine:
        """The loop of a map."""

        def body(p: Vector, y: Vector, sign: Vector, low: Vector, high: Vector, **v: Any) -> Any:
            (t,), (end,), (left,) = v["t"], v["end"], v["left"]
            going = if_less(t, end, if_less(0.0, left, 1.0, 0.0), 0.0)
            following = zip(self._recording([*y, *p, *sign, t]), y, strict=True)
            y = [if_less(0.0, going, new, old) for new, old in following]
            return {
                "y": y,
                "low": list(map(least, y, low)),
                "high": list(map(most, y, high)),
                "t": [t + going],
                "left": [left - going],
                "again": [if_less(t + going, end, left - going, 0.0)],
            }

        return Routine(body, self.system.constants, self._inputs)

    @functools.cached_property
    def _explicit(self) -> Routine:
        return Routine(functools.partial(self._step, True), self.system.constants, self._inputs)

    @functools.cached_property
    def _implicit(self) -> Routine:
        return Routine(functools.partial(self._step, False), self.system.constants, self._inputs)

    def _step(self, explicit: bool, p: Vector, y: Vector, **v: Vector) -> dict[str, Vector]:
        """Trace one attempt at a step of a flow. `p` has the constants, and `v` the rest."""
        n = self.system.size
        t, end, left, rtol, strain, turns = (
            v[name][0] for name in ("t", "end", "left", "rtol", "strain", "turns")
        )

        def going(t: Any, left: Any, turns: Any, strain: Any) -> Any:
            """Return 1 while the orbit has further to go with this method, and else 0."""
            able = if_less(MOST_STRAIN, strain, 0.0, 1.0) if explicit else 1.0
            return if_less(t, end, if_less(0.0, left, if_less(0.0, turns, able, 0.0), 0.0), 0.0)

        def allowed(sizes: Vector) -> Vector:
            """Return the error that each state may have, given its size over the step."""
            own = list(sizes)
            for states in self.system.populations:
                linear = [k for k in states if not self.system.logarithms[k]]
                # Stages may differ in their units, so each counts in shares of its own peak.
                whole = least(sum(sizes[j] * v["per_peak"][j] for j in linear), 1.0)
                for k in linear if len(linear) > 1 else ():
                    own[k] = sizes[k] + _SMALL_SHARE * whole * v["peak"][k]
            own[:n] = [r * size for r, size in zip(v["relative"], own, strict=False)]
            return [
                rtol * (size + floor) + 1e-290 for size, floor in zip(own, v["floor"], strict=True)
            ]

        logarithms = self.system.logarithms
        per_unit = [1.0 if log else w for log, w in zip(logarithms, v["per_peak"], strict=True)]
        tried = try_switched_step(
            lambda point, now: self._recording([*point, *p, *v["sign"], now]),
            y,
            t,
            v["h"][0],
            least(end - t, v["longest"][0]),
            allowed,
            explicit,
            per_unit=per_unit + [0.0] * self.extras,
            logarithms=np.flatnonzero(logarithms).tolist(),
            populations=[k for own in self.system.populations for k in own],
            extras=self.extras,
            tangent=self.tangent,
        )
        active, taken = going(t, left, turns, strain), tried.step
        moved = tried.if_accepted(active, 0.0)

        def if_moved(new: Any, old: Any) -> Any:
            return if_less(0.0, moved, new, old)

        reached = [
            [taken.end[k], *([_turning_point(y[k], taken, k)] if self.exact_extremes else [])]
            for k in range(n)
        ]
        crossed, close, share = _crossing(y[:n], taken.end[:n], v["origin"], v["normal"], v["near"])
        now = if_moved(if_less(tried.h, end - t, t + tried.h, end), t)
        cost = if_less(tried.error, _WILD_ERROR, 1.0, _WILD_COST)
        # A pulse that cannot be resolved uses up all the steps, so the orbit never arrives.
        left = if_less(0.0, active * tried.unresolved, -np.inf, left - active * cost)
        turns = turns - moved * (crossed + v["is_goal"][0]) * close
        if explicit:
            strain = if_less(0.0, active, tried.strain(strain), strain)
        # A last step that was cut short says little of the next one's length.
        following = if_less(now, end, tried.following(MOST_STEP_GROWTH), most(tried.h, v["h"][0]))
        return {
            "y": list(map(if_moved, taken.end, y)),
            "low": [
                if_moved(functools.reduce(least, r, x), x)
                for r, x in zip(reached, v["low"], strict=True)
            ],
            "high": [
                if_moved(functools.reduce(most, r, x), x)
                for r, x in zip(reached, v["high"], strict=True)
            ],
            "t": [now],
            "h": [if_less(0.0, active, following, v["h"][0])],
            "left": [left],
            "strain": [strain],
            "turns": [turns],
            "crossings": [v["crossings"][0] + moved * crossed],
            "back": [if_less(0.0, moved * crossed, t + share * tried.h, v["back"][0])],
            "again": [going(now, left, turns, strain)],
        }


def _crossing(
    before: Vector, after: Vector, origin: Vector, normal: Vector, near: Vector
) -> tuple[Any, Any, Any]:
    """Return flags for an upward crossing of the section and for one near its origin.

    The third result is the share of the step that lies before the crossing.
    """
    heights = [
        sum((w * (x - o) for x, o, w in zip(end, origin, normal, strict=True)), 0.0)
        for end in (before, after)
    ]
    crossed = if_less(heights[0], 0.0, if_less(heights[1], 0.0, 0.0, 1.0), 0.0)
    share = heights[0] / (heights[0] - heights[1] - 1e-300)
    close: Any = 1.0
    for a, b, o, reach in zip(before, after, origin, near, strict=True):
        close = if_less(abs(a + share * (b - a) - o), reach, close, 0.0)
    return crossed, close, share


def _turning_point(start: Any, taken: Any, k: int) -> Any:
    """Return state k's extreme within a step, or its value at the end if it does not turn.

    The interpolant is a quartic in the share of the step. Two iterations of Newton's method find
    where its slope is 0.
    """
    change, (d0, d1, d2) = taken.end[k] - start, (terms[k] for terms in taken.dense)
    c1, c2, c3, c4 = change + d0, d1 - d0, d2 - d1, -d2
    last = change - (d0 + d1 + d2)
    at = c1 / (c1 - last)
    for _ in range(2):
        slope = c1 + at * (2 * c2 + at * (3 * c3 + at * 4 * c4))
        at = least(most(at - slope / (2 * c2 + at * (6 * c3 + at * 12 * c4)), 0.0), 1.0)
    value = start + at * (c1 + at * (c2 + at * (c3 + at * c4)))
    return if_less(c1 * last, 0.0, value, taken.end[k])


@functools.lru_cache(maxsize=256)
def plain(system: System) -> Follower:
    """Return the follower with no extra states."""
    return follower_of(system, "nothing")


@functools.lru_cache(maxsize=256)
def summing(system: System) -> Follower:
    """Return the follower whose extra states are the states' integrals, or for a map their sums."""
    return follower_of(system, "sums")


@functools.lru_cache(maxsize=256)
def with_tangent(system: System) -> Follower:
    """Return the follower whose extra states are a small disturbance of the coordinates."""
    return follower_of(system, "tangent")


@functools.singledispatch
def follower_of(system: System, carried: str) -> Follower:
    """Make the follower that carries "nothing", the "sums" of the states, or a "tangent"."""

    def with_sums(y: Vector, sums: Vector, p: Vector, sign: Vector, t: Any) -> Vector:
        x, rates = system.field(y, p, sign, t)
        return [*rates, *(map(sum, zip(sums, x, strict=True)) if system.is_map else x)]

    def disturbed(y: Vector, tangent: Vector, p: Vector, sign: Vector, t: Any) -> Vector:
        rates = system.field(y, p, sign, t)[1]
        return [*rates, *along(rates, y, tangent)]

    if carried == "sums":
        return Follower(system, with_sums, system.size, exact_extremes=True)
    if carried == "tangent":
        return Follower(system, disturbed, system.size, tangent=True)
    return Follower(system, lambda y, _, p, sign, t: system.field(y, p, sign, t)[1])


def with_brief_pulses(
    problem: NDArray[np.int8], system: System, start: Floats, clock: Floats, effort: Effort
) -> NDArray[np.int8]:
    """Return the points' problems, with `TOO_BRIEF` or `ENDLESS_EVENT` where that is the reason.

    To the search for attractors, an orbit that a pulse or an event halts looks like one that blew
    up.
    """
    may_halt = system.has_jumps or (system.is_traced and not system.is_map and ~np.isnan(clock))
    if not len(failed := np.flatnonzero((problem != 0) & may_halt)):
        return problem
    orbits = Orbits.starting(system, failed, start[failed], clock[failed])
    span = np.nan_to_num(_PERIODS_TRIED * orbits.clock, nan=np.inf)
    followed = plain(system)(orbits, effort, steps=MOST_STEPS, span=span)
    problem = problem.copy()
    halted = failed[np.isneginf(followed["left"][:, 0])]
    problem[halted] = ENDLESS_EVENT if system.has_jumps else TOO_BRIEF
    return problem


def once_round(period: Floats, fine: Flags | bool = True) -> dict[str, Any]:
    """Return a follower's arguments for going once round a cycle, by default finely."""
    return {"steps": MOST_STEPS, "span": period, "fine": fine}


def spans(orbits: Orbits, steps: int, is_map: bool) -> dict[str, Any]:
    """Return a follower's arguments for about this many steps, in whole periods of any forcing."""
    per_period = orbits.clock if is_map else STEPS_PER_FORCING
    if np.isnan(orbits.clock).all():
        return {"steps": steps}
    return {
        "steps": MOST_STEPS * np.ceil(steps / STEPS_PER_FORCING),
        "span": orbits.clock * np.ceil(steps / per_period),
    }
