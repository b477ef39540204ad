"""Compile a `Life`, for cohorts and for marching. The lanes of a block are individuals.

**For cohorts** the arithmetic is cut into stages, since a sum needs a value from every cohort
before any of them can go on. Each operation goes into the first stage that has its inputs, and so
is done once. Stage 0 has what depends on parameters alone.

A rate that jumps at a switch would cost the scheme its order. So each result f is compiled as

    f + Σ over switches of  δ · (f on the other side of the switch − f),

where δ is the share that lies on the other side: of the trees that a cohort stands for, in a sum,
or of the coming step, in growth and death. `stand.py` supplies the shares.

**For marching** all sums are known beforehand and the signs of the switches are held fixed, so one
program does. Its derivatives serve the test of stability.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...errors import StudyError
from ..derivatives import along, jacobian
from ..program import MOST_COMPILED, TapeProgram
from ..routine import Routine
from ..trace import Symbol, Tape, Value, if_less, needed, reference
from .life import Input, Life, Reference, Replay

Integers = NDArray[np.int64]

# The first rows of a block of cohorts. The states follow, and then the constants.
SIZE_ROW, RISK_ROW, AGE_ROW, TIME_ROW, FIRST_STATE_ROW = range(5)
# The places in `Stages.results`. The totals follow, and then the states' rates.
SURVIVAL, BIRTH_SIZE, GROWTH, DEATH, STEP_GROWTH, STEP_DEATH = range(6)
ARRIVALS, ESTABLISHMENT, BIRTHS, FIRST_TOTAL = range(6, 10)


class Stages(NamedTuple):
    """The programs for cohorts, and the rows in which they keep their values."""

    # One for each stage. The last depends on the length of the coming step.
    addresses: Integers
    row_count: int
    results: Integers
    # For each sum: the stage after which it is made, the rows of its summand and its key, its
    # kernel, and the row for its value. -1 stands for no key, or no kernel.
    sums: Integers
    # For each switch in a summand: the stage that gives its value, that row, and the row for δ.
    summed_switches: Integers
    # For each switch in growth or death: its row, and that for the share of the step above 0.
    timed_switches: Integers


def _sign(value: Value) -> Any:
    return if_less(0.0, value, 1.0, if_less(value, 0.0, -1.0, 0.0))


def _address(tape: Tape, updates: dict[int, Value], rows: int) -> int:
    program = TapeProgram(tape, updates, 0.0, rows)
    if len(program.steps) > MOST_COMPILED:
        raise StudyError(f"the equations come to over {MOST_COMPILED:,} operations: shorten them")
    return program.address


class _Stager:
    """Traces a life with its switches blended, and notes the stage at which each input is known."""

    def __init__(self, life: Life) -> None:
        self.life, self.tape = life, Tape()
        first_constant = FIRST_STATE_ROW + len(life.state_rates)
        self._first_rows = {
            "size": SIZE_ROW,
            "age": AGE_ROW,
            "time": TIME_ROW,
            "state": FIRST_STATE_ROW,
            "constant": first_constant,
        }
        self.row_count = first_constant + life.constant_count
        self._stage_of_row = {row: int(row < first_constant) for row in range(self.row_count)}
        self._stages: list[int] = []
        self.sums: dict[int, tuple[Value, Value | None, Symbol]] = {}
        # By switch, the input for its share on the other side.
        self.summed: dict[int, Symbol] = {}
        self.own = Replay(life, self._supply)

    def stage(self, value: Value | None) -> int:
        """Return the first stage that can work out this value."""
        for name, *sources in self.tape.operations[len(self._stages) :]:
            if name == "input":
                self._stages.append(self._stage_of_row[sources[0]])
            else:
                self._stages.append(max(self._stages[s] for s in sources if type(s) is int))
        return self._stages[value.position] if isinstance(value, Symbol) else 0

    def new_input(self, stage: int) -> Symbol:
        self._stage_of_row[self.row_count] = stage
        self.row_count += 1
        return self.tape.input(self.row_count - 1)

    def _supply(self, read: Input, replay: Replay) -> Any:
        if read.kind == "sign":
            return _sign(replay(self.life.switches[read.number]))
        if read.kind == "sum":
            return self.sum(read.number)
        return self.tape.input(self._first_rows[read.kind] + read.number)

    def sum(self, number: int) -> Symbol:
        if number not in self.sums:
            summand, key, _ = self.life.sums[number]
            value, rank = self.over_cohort(summand), None if key is None else self.own(key)
            stage = max(self.stage(value), self.stage(rank), 1) + 1
            self.sums[number] = value, rank, self.new_input(stage)
        return self.sums[number][2]

    def over_cohort(self, result: Reference) -> Any:
        """Return a result's mean over the trees that a cohort stands for."""

        def share(switch: int) -> Symbol:
            if switch not in self.summed:
                stage = max(self.stage(self.own(self.life.switches[switch])), 1) + 1
                self.summed[switch] = self.new_input(stage)
            return self.summed[switch]

        return self.blended(result, share)

    def blended(self, result: Reference, share: Callable[[int], Value]) -> Any:
        """Return a result with the given share of its value beyond each switch."""
        value = own = self.own(result)
        for switch in self.life.switches_in([result]):

            def supply(read: Input, replay: Replay, switch: int = switch) -> Any:
                if read == Input("sign", switch):
                    return if_less(0.0, self.own(self.life.switches[switch]), -1.0, 1.0)
                return self._supply(read, replay)

            jump = Replay(self.life, supply)(result) - own
            # The other side's formula need not give a number here, as with √(size − 1).
            value = value + share(switch) * if_less(abs(jump), math.inf, jump, 0.0)
        return value

    def compile(self, wanted: Sequence[Value], last: int) -> tuple[Integers, list[int]]:
        """Return the address of each stage's program, and the row of each wanted value."""
        operations, row_of = self.tape.operations, dict[str, int]()
        self.stage(None)
        positions = needed(operations, map(reference, wanted))
        updates: list[dict[int, Reference]] = [{} for _ in range(last + 1)]

        def row(source: Reference) -> int:
            """Return the row that holds a value, and have its stage write it there."""
            if type(source) is int and operations[source][0] == "input":
                return int(operations[source][1])
            if repr(source) not in row_of:
                row_of[repr(source)] = self.row_count
                updates[self._stages[source] if type(source) is int else 0][self.row_count] = source
                self.row_count += 1
            return row_of[repr(source)]

        rows = [row(reference(value)) for value in wanted]
        tapes, copies = [Tape() for _ in updates], dict[int, Symbol]()
        for position in positions:
            (name, *sources), stage = operations[position], self._stages[position]
            if name == "input":
                continue
            operands: list[Value] = []
            for source in sources:
                if type(source) is not int:
                    operands.append(source)
                elif source in copies and self._stages[source] == stage:
                    operands.append(copies[source])
                else:
                    operands.append(tapes[stage].input(row(source)))
            copies[position] = tapes[stage].record(name, *operands)
        addresses = [
            _address(tape, {r: copies[v] if type(v) is int else v for r, v in new.items()}, 0)
            for tape, new in zip(tapes, updates, strict=True)
        ]
        return np.array(addresses), rows


@functools.lru_cache(maxsize=32)
def stages_of(life: Life) -> Stages:
    """Compile a life for cohorts."""
    stager = _Stager(life)
    own, tape = stager.own, stager.tape
    survival = tape.record("bounded_exp", -tape.input(RISK_ROW))
    rates = [own(life.growth), own(life.death)]
    later = [own(life.arrivals), own(life.establishment)]
    later += [stager.over_cohort(result) for result in (life.births, *life.totals)]
    later += [own(rate) for rate in life.state_rates]
    for number in range(len(life.sums)):
        stager.sum(number)
    timed = {k: own(life.switches[k]) for k in life.switches_in([life.growth, life.death])}
    summed = {k: own(life.switches[k]) for k in stager.summed}
    sums = [stager.sums[number] for number in range(len(life.sums))]
    known = [survival, *rates, *later, *timed.values(), *(total for _, _, total in sums)]
    last = 1 + max(map(stager.stage, [*known, *stager.summed.values()]))
    above = {k: stager.new_input(last) for k in timed}
    over_step = [
        stager.blended(rate, lambda k: if_less(0.0, timed[k], 1 - above[k], above[k]))
        for rate in (life.growth, life.death)
    ]

    groups: list[Sequence[Value]] = [[survival, own(life.birth_size), *rates, *over_step, *later]]
    groups += [[value, 0.0 if key is None else key, total] for value, key, total in sums]
    groups += [[value, stager.summed[k]] for k, value in summed.items()]
    groups += [[value, above[k]] for k, value in timed.items()]
    addresses, flat = stager.compile([value for group in groups for value in group], last)
    remaining = iter(flat)
    rows = iter([[next(remaining) for _ in group] for group in groups])
    results, sum_table = next(rows), []
    for described, (_, _, total) in zip(life.sums, sums, strict=True):
        summand, key, into = next(rows)
        kernel = -1 if described.kernel is None else described.kernel
        key = -1 if described.key is None else key
        sum_table.append([stager.stage(total) - 1, summand, key, kernel, into])
    summed_table = [[stager.stage(stager.summed[k]) - 1, *next(rows)] for k in summed]
    return Stages(
        addresses,
        stager.row_count,
        np.array(results),
        np.array(sum_table, dtype=np.int64).reshape(-1, 5),
        np.array(summed_table, dtype=np.int64).reshape(-1, 3),
        np.array(list(rows), dtype=np.int64).reshape(-1, 2),
    )


class Marcher(NamedTuple):
    """The program for marching.

    Its block has the size in row 0, and then the sums, the states, the switches' signs and the
    constants. Its results follow, in the order of `marching_results`.
    """

    address: int
    row_count: int
    first_result: int
    state_count: int
    switch_count: int
    total_count: int
    # For each sum, whether it counts only larger neighbours.
    is_ranked: NDArray[np.bool_]


# The places among the results of marching. Then come the summands, the totals, the switches and the
# states' rates.
KEY, KEY_SLOPE, M_BIRTH_SIZE, M_ARRIVALS, M_ESTABLISHMENT, M_GROWTH, M_DEATH, M_BIRTHS = range(8)
FIRST_SUMMAND = 8


def _marching_width(life: Life) -> int:
    """Return the number of a marching program's inputs, other than the constants."""
    return 1 + len(life.sums) + len(life.state_rates) + len(life.switches)


def marching_results(life: Life, inputs: Sequence[Symbol]) -> list[Value]:
    """Trace the results of marching from its inputs."""
    first_state = 1 + len(life.sums)
    first_rows = {
        "size": 0,
        "sum": 1,
        "state": first_state,
        "sign": first_state + len(life.state_rates),
        "constant": _marching_width(life),
    }
    value = Replay(life, lambda read, _: inputs[first_rows[read.kind] + read.number])
    size, growth, birth_size = inputs[0], value(life.growth), value(life.birth_size)
    key = next((value(total.key) for total in life.sums if total.key is not None), size)
    summands = [total.summand for total in life.sums]
    return [
        key,
        *along([key], [size], [1.0]),
        birth_size,
        value(life.arrivals),
        value(life.establishment),
        if_less(birth_size, size, growth, if_less(growth, 0.0, 0.0, growth)),
        *map(value, [life.death, life.births, *summands, *life.totals]),
        *map(value, [*life.switches, *life.state_rates]),
    ]


@functools.lru_cache(maxsize=32)
def marcher_of(life: Life) -> Marcher:
    """Compile a life for marching."""
    tape, first_result = Tape(), _marching_width(life) + life.constant_count
    results = marching_results(life, [tape.input(row) for row in range(first_result)])
    rows = first_result + len(results)
    return Marcher(
        _address(tape, dict(enumerate(results, start=first_result)), rows),
        rows,
        first_result,
        len(life.state_rates),
        len(life.switches),
        len(life.totals),
        np.array([total.key is not None for total in life.sums], dtype=bool),
    )


@functools.lru_cache(maxsize=32)
def slopes_of(life: Life) -> Routine:
    """Compile the derivatives of the results of marching by the size, the sums and the states."""
    varied = 1 + len(life.sums) + len(life.state_rates)

    def body(constants: list[Symbol], at: list[Symbol]) -> dict[str, list[Value]]:
        rows = jacobian(marching_results(life, [*at, *constants]), at[:varied])
        return {"slopes": [slope for row in rows for slope in row]}

    return Routine(body, life.constant_count, {"at": _marching_width(life)})
