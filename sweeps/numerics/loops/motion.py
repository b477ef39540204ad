"""The rates and the jumps of an orbit, together with whatever is carried along it.

An orbit is one vector z: its states, and then the extras of its mode (see `layout.py`).

A small disturbance v follows dv/dt = J·v. A rare type does the same, with J taken at a density of
`RARE` times its own stages. That also holds for two sexes, whose births depend on their ratio: by
Euler's theorem, J(v)·v = f(v) if f is homogeneous of degree 1.

At an event the states become G(x), and v becomes G′·v. If a condition g > 0 sets the event off, the
disturbed orbit meets it later by τ = −∇g·v / (dg/dt), and

    v⁺ = G′·(v + f⁻·τ) − f⁺·τ,

where f⁻ and f⁺ are the rates before and after (Aizerman and Gantmakher's saltation). A rare type
does not move the time of an event by anything that it could itself feel, so for it τ is 0.
"""

from __future__ import annotations

import math

import numpy as np

from . import layout as at
from .calling import callee, small
from .instructions import changes_at, put, run_section, take
from .layout import Floats, Machine

# Events that set each other off at one instant are followed through so many rounds.
_MOST_ROUNDS = 200
# Two times that agree to this share are one, so that 3 × 0.1 is 0.3.
SAME_TIME = 1e-12
# A slope below this is only what the density `RARE` leaves of a slope of 0.
_TRACE = 1e-60


@small
def event_count(machine: Machine) -> int:
    return (len(machine.sections) - at.EVENTS) // at.SECTIONS_PER_EVENT


@small
def _section(event: int, part: int) -> int:
    return at.EVENTS + event * at.SECTIONS_PER_EVENT + part


@callee
def advance(machine: Machine, mode: int, is_map: bool, z: Floats, t: float, result: Floats) -> None:
    """Fill `result` with the rate of each entry of z, or in a map with its next value."""
    m, kept, n = machine.memory, machine.kept, len(machine.kept)
    m[at.TIME] = t
    put(m, at.STATES, kept, z, 0)
    rates = run_section(machine, at.SLOPES if mode == at.DISTURBED else at.RATES)
    take(m, rates, kept, result, 0)
    if mode == at.DISTURBED:
        put(m, changes_at(machine), kept, z, n)
        take(m, run_section(machine, at.TANGENT), kept, result, n)
    elif mode == at.INVADED:
        for k in range(n, len(z)):
            result[k] = z[k] if is_map else 0.0
        _move_rare_type(machine, rates, at.SLOPES, at.TANGENT, z, result)
        if is_map:
            result[n + at.SIZE] += _normalise(machine, result)
        else:
            _take_out_growth(machine, z, result)
    elif mode != at.PLAIN:
        watched = run_section(machine, at.WATCHED) if mode == at.WATCHING else 0
        for k in range(len(z) - n):
            value = m[watched + k] if mode == at.WATCHING else z[k]
            result[n + k] = z[n + k] + value if is_map else value


@callee
def _move_rare_type(
    machine: Machine, without: int, prepare: int, tangent: int, z: Floats, result: Floats
) -> None:
    """Put a rare type's change into the stages of `result`, and add any inflow to its flag.

    `without` is the place of the same equations' results in the type's absence.
    """
    m, own, change = machine.memory, machine.own, changes_at(machine)
    stages = len(machine.kept) + at.STAGES
    units = stages + len(own)
    for j in range(len(own)):
        result[stages - at.STAGES + at.IMMIGRATES] += abs(m[without + own[j]])
        amount = z[stages + j] * z[units + j]
        # A stage that is 0 gets a trace, to be on the right side of a kink such as max(0, N).
        m[at.STATES + own[j]] = at.RARE * max(amount, 1e-30 * z[units + j])
        m[change + own[j]] = amount
    # A change that is only a multiple of the tiny density, as with an Allee effect, is 0. A map's
    # factor can also be truly tiny, so a second round at no density at all must tell.
    for _ in range(2):
        run_section(machine, prepare)
        output, largest = run_section(machine, tangent), 0.0
        for j in range(len(own)):
            result[stages + j] = m[output + own[j]] / z[units + j]
            largest = max(largest, abs(result[stages + j]))
            m[at.STATES + own[j]] = 0.0
        if largest > _TRACE:
            break


@callee
def _normalise(machine: Machine, z: Floats) -> float:
    """Scale a rare type's stages to the length 1, and return the logarithm of their length."""
    n, count = len(machine.kept), len(machine.own)
    first, length = n + at.STAGES, 0.0
    for j in range(first, first + count):
        length = math.hypot(length, z[j])
    for j in range(first, first + count):
        z[j] = z[j] / length if length else 1 / math.sqrt(count)
        z[n + at.NEGATIVE] += z[j] < -1e-6
    return math.log(length)


@small
def _take_out_growth(machine: Machine, z: Floats, rates: Floats) -> None:
    """Move a rare type's growth from its stages to its size, so that they keep their length."""
    n, along, square = len(machine.kept), 0.0, 0.0
    stages = range(n + at.STAGES, n + at.STAGES + len(machine.own))
    for j in stages:
        along, square = along + rates[j] * z[j], square + z[j] * z[j]
    rates[n + at.SIZE] = along / square
    for j in stages:
        rates[j] -= along / square * z[j]


@callee
def next_time(machine: Machine, event: int, t: float) -> float:
    """Return the first time after `t` at which a timed event is due, or infinity."""
    m, section = machine.memory, _section(event, at.SCHEDULE)
    first, length = machine.sections[section, at.OUTPUT], machine.sections[section, at.LENGTH]
    soonest, t = np.inf, t * (1 + SAME_TIME)
    for k in range(first + 1, first + length):
        due, interval = m[k], m[first]
        if interval > 0:
            due += interval * np.floor((t - due) / interval)
            due += interval if due <= t else 0.0
        if t < due < soonest:
            soonest = due
    return soonest


@callee
def holding(machine: Machine, z: Floats, t: float, first: int) -> int:
    """Return the first event from number `first` on whose condition holds, or −1."""
    m = machine.memory
    for event in range(first, event_count(machine)):
        section = _section(event, at.HOLDS)
        if machine.sections[section, at.LENGTH]:
            m[at.TIME] = t
            put(m, at.STATES, machine.kept, z, 0)
            if m[run_section(machine, section)] > 0:
                return event
    return -1


@callee
def _jump(machine: Machine, mode: int, event: int, z: Floats, t: float, delay: float) -> float:
    """Apply one event to z, and return the logarithm of a rare type's growth in it."""
    m, kept, n = machine.memory, machine.kept, len(machine.kept)
    m[at.TIME], m[at.TIME_CHANGE] = t, delay
    put(m, at.STATES, kept, z, 0)
    after, tangent = (
        run_section(machine, _section(event, at.JUMP)),
        _section(event, at.JUMP_TANGENT),
    )
    take(m, after, kept, z, 0)
    if mode == at.DISTURBED:
        put(m, changes_at(machine), kept, z, n)
        take(m, run_section(machine, tangent), kept, z, n)
    elif mode == at.INVADED:
        _move_rare_type(machine, after, _section(event, at.JUMP), tangent, z, z)
        return _normalise(machine, z)
    return 0.0


@callee
def _delay(machine: Machine, event: int, z: Floats, t: float, rates: Floats) -> float:
    """Return how much later the disturbed orbit meets an event's condition."""
    m, kept, section = machine.memory, machine.kept, _section(event, at.JUMP_TANGENT)
    last = machine.sections[section, at.LENGTH] - 1
    m[at.TIME], m[at.TIME_CHANGE] = t, 1.0
    put(m, at.STATES, kept, z, 0)
    put(m, changes_at(machine), kept, rates, 0)
    speed = m[run_section(machine, section) + last]
    m[at.TIME_CHANGE] = 0.0
    put(m, changes_at(machine), kept, z, len(kept))
    return float(-m[run_section(machine, section) + last] / speed) if speed > 0 else 0.0


@callee
def apply_events(
    machine: Machine,
    mode: int,
    z: Floats,
    before: float,
    t: float,
    crossed: int,
    scratch: Floats,
) -> float:
    """Apply the events of a flow that are due at `t`, after a step from the time `before`.

    Timed events come first, in their order. Then come those whose conditions hold, until none
    does. `crossed` is the event whose condition ended the step, or −1.

    The result is the logarithm of a rare type's growth, or NaN if the events do not end.
    """
    n, growth, delay = len(machine.kept), 0.0, 0.0
    if mode == at.DISTURBED and crossed >= 0:
        advance(machine, at.PLAIN, False, z, t, scratch)
        delay = _delay(machine, crossed, z, t, scratch)
        for k in range(n):
            z[n + k] += delay * scratch[k]
    for event in range(event_count(machine)):
        if next_time(machine, event, before) <= t * (1 + SAME_TIME):
            growth += _jump(machine, mode, event, z, t, delay)
    event, rounds = holding(machine, z, t, 0), 0
    while event >= 0:
        growth += _jump(machine, mode, event, z, t, delay)
        event = holding(machine, z, t, event + 1)
        if event < 0:
            event, rounds = holding(machine, z, t, 0), rounds + 1
            if rounds > _MOST_ROUNDS:
                return np.nan
    if delay != 0:
        advance(machine, at.PLAIN, False, z, t, scratch)
        for k in range(n):
            z[n + k] -= delay * scratch[k]
    return growth
