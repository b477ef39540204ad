"""Compile a `Life`, for cohorts and for marching. The lanes of a block are individuals.

**For cohorts** the arithmetic is cut into stages, since a sum needs a value from every cohort
before any of them can go on. Each operation goes into the first stage that has its inputs, and so
is done once. Stage 0 has what depends on parameters alone.

A rate that jumps at a switch would cost the scheme its order. So a cohort holds its side of each
switch in growth or death for a whole step, and `fronts.py` then makes good the crossings. A value f
that is added up over trees is compiled as

    f + Σ over switches of  δ · (f on the other side of the switch − f),

where δ is the share of the cohort's trees that lies on the other side.

**For marching** all sums are known beforehand and the signs of the switches are held fixed, so one
program does. Its derivatives serve the test of stability.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...errors import StudyError
from ..derivatives import along, jacobian
from ..program import MOST_COMPILED, TapeProgram
from ..routine import Routine
from ..trace import Symbol, Tape, Value, if_less, is_constant, needed, reference
from . import chains
from .chains import Integers
from .life import Input, Life, Reference, Replay

# The places in `Stages.results`. Those before BIRTHS are rows of the block, which ends a stage with
# the newest cohort's values, and so are the states' rates, which follow the totals.
BIRTH_SIZE, CROSSED_GROWTH, CROSSED_DEATH, ARRIVALS, ESTABLISHMENT, BIRTHS, FIRST_TOTAL = range(7)
# The places of the last three of `Stages.programs`, which follow the stages.
CROSSED, PREDICT, CORRECT = -3, -2, -1
# The columns of `Stages.sums`: the stage after which it is made, its number in the life, its
# kernel, and the rows of its summand, its key, its value and its running total in one species.
STAGE, SUM_NUMBER, KERNEL, SUMMAND, KEY_ROW, FELT, RUNNING = range(7)
# The columns of `Stages.switches` after STAGE are rows: of its value now and at the start of the
# step, of its slope by size, of δ, of the sign that a cohort has come to, of the place of the
# switch within a band, of the time of crossing, of the side that the program CROSSED reads, and of
# what `fronts.py` remembers. From FIRST_SLOPE on come the rows of its slopes by `Stages.sums`,
# for those that are ranked.
LEVEL, FIRST_LEVEL, SIZE_SLOPE, BEYOND, SIGN, ROOT, TIMING, TRIED_SIDE, MEMORY = range(1, 10)
FIRST_SLOPE = MEMORY + 1
# A number of trees below this is none. Smaller numbers would end as slow subnormal floats.
_FEWEST_TREES = 1e-280


class Stages(NamedTuple):
    """The programs for cohorts, and the rows in which they keep their values. -1 means none."""

    # A row for each, as `chains.run_over` takes it.
    programs: Integers
    row_count: int
    results: Integers
    # Sums with the same stage and key are next to each other.
    sums: Integers
    switches: Integers
    # So many of the switches, from the first, are in growth or death.
    front_count: int


def _sign(value: Value) -> Any:
    return if_less(0.0, value, 1.0, if_less(value, 0.0, -1.0, 0.0))


def _address(tape: Tape, updates: dict[int, Value], rows: int) -> int:
    program = TapeProgram(tape, updates, 0.0, rows)
    if len(program.steps) > MOST_COMPILED:
        raise StudyError(f"the equations come to over {MOST_COMPILED:,} operations: shorten them")
    return program.address


def _or_else(value: Any, other: Value) -> Any:
    """Return a value, or another where it is no number, as with √(size − 1) beyond its switch."""
    return value if value is other else if_less(abs(value), math.inf, value, other)


class _Stager:
    """Traces a life for cohorts, notes the stage at which each value is known, and compiles it."""

    def __init__(self, life: Life) -> None:
        self.life, self.tape = life, Tape()
        self.fronts = life.switches_in([life.growth, life.death])
        first_state = chains.FIRST_SIDE + len(self.fronts)
        first_constant = first_state + len(life.state_rates)
        self._first_rows = {
            "size": chains.SIZE,
            "age": chains.AGE_ROW,
            "time": chains.TIME_ROW,
            "state": first_state,
            "constant": first_constant,
        }
        self.row_count = first_constant + life.constant_count
        self._stage_of_row = {row: int(row < first_constant) for row in range(self.row_count)}
        # The rows that differ between cohorts, and so are kept in the chain.
        self._in_chain = {*range(chains.STEP_ROW), *range(chains.SIZE, first_state)}
        self._stages: list[int] = []
        # By stage and row, the value that is written there.
        self._written: dict[int, dict[int, Reference]] = {}
        self._rows: dict[tuple[str, int], int] = {}
        self.sums: dict[int, tuple[Value, Value | None, Symbol]] = {}
        # By switch, the input for δ.
        self.beyond: dict[int, Symbol] = {}
        self.sides = {k: self.tape.input(chains.FIRST_SIDE + n) for n, k in enumerate(self.fronts)}
        self.trees = self.tape.input(chains.ABOVE) + self.tape.input(chains.BELOW)
        self.own = Replay(life, self._supply)

    def stage(self, value: Value | None) -> int:
        """Return the first stage that can work out this value."""
        for name, *sources in self.tape.operations[len(self._stages) :]:
            if name == "input":
                self._stages.append(self._stage_of_row[sources[0]])
            else:
                self._stages.append(max(self._stages[s] for s in sources if type(s) is int))
        return self._stages[value.position] if isinstance(value, Symbol) else 0

    def new_row(self, in_chain: bool = True, stage: int = 0) -> int:
        self._stage_of_row[self.row_count] = stage
        if in_chain:
            self._in_chain.add(self.row_count)
        self.row_count += 1
        return self.row_count - 1

    def new_input(self, stage: int, in_chain: bool = True) -> Symbol:
        return self.tape.input(self.new_row(in_chain, stage))

    def _supply(self, read: Input, replay: Replay) -> Any:
        if read.kind == "sign":
            return _sign(self.level(read.number))
        if read.kind == "sum":
            return self.sum(read.number)
        return self.tape.input(self._first_rows[read.kind] + read.number)

    def level(self, switch: int) -> Any:
        """Return the difference of a switch's two sides."""
        return self.own(self.life.switches[switch])

    def sum(self, number: int) -> Symbol:
        if number not in self.sums:
            summand, key, kernel = self.life.sums[number]
            value, rank = self.over_cohort(summand), None if key is None else self.own(key)
            stage = max(self.stage(value), self.stage(rank), 1) + 1
            differs = key is not None or kernel is not None
            self.sums[number] = value, rank, self.new_input(stage, differs)
        return self.sums[number][2]

    def on_sides(self, result: Reference, sides: Mapping[int, Value]) -> Any:
        """Return a result on the given sides of some switches, whatever their own signs are."""

        def supply(read: Input, replay: Replay) -> Any:
            is_given = read.kind == "sign" and read.number in sides
            return sides[read.number] if is_given else self._supply(read, replay)

        return Replay(self.life, supply)(result)

    def held(self, result: Reference) -> Any:
        """Return a result on the sides that a cohort holds."""
        return _or_else(self.on_sides(result, self.sides), self.own(result))

    def over_cohort(self, result: Reference) -> Any:
        """Return a result's mean over the trees that a cohort stands for, or 0 if there is none."""
        value = own = self.held(result)
        for switch in self.life.switches_in([result]):
            if switch not in self.beyond:
                self.beyond[switch] = self.new_input(max(self.stage(self.level(switch)), 1) + 1)
            other = if_less(0.0, self.sides.get(switch, self.level(switch)), -1.0, 1.0)
            jump = self.on_sides(result, self.sides | {switch: other}) - own
            value = value + self.beyond[switch] * _or_else(jump, 0.0)
        return if_less(0.0, self.trees, value, 0.0)

    def write(self, value: Value, row: int, stage: int | None = None) -> int:
        """Have a stage write a value to a row, and return the row. By default it is the first."""
        stage = self.stage(value) if stage is None else stage
        self._written.setdefault(stage, {})[row] = reference(value)
        return row

    def row(self, value: Value, in_chain: bool = True) -> int:
        """Return a row that holds a value: in the chain, or else in the block at least."""
        source = reference(value)
        if type(source) is int and self.tape.operations[source][0] == "input":
            row = int(self.tape.operations[source][1])
            if in_chain == (row in self._in_chain):
                return row
        if (repr(source), in_chain) not in self._rows:
            self._rows[repr(source), in_chain] = self.write(value, self.new_row(in_chain))
        return self._rows[repr(source), in_chain]

    def compile(self, count: int) -> Integers:
        """Return so many programs, which write all that has been asked for."""
        operations, programs = self.tape.operations, list[list[int]]()
        self.stage(None)
        # From the last stage back, since each asks the earlier ones for what it needs.
        for stage in reversed(range(count)):
            tape, copies, written = Tape(), dict[int, Symbol](), self._written.get(stage, {})
            # What is already known at an earlier stage becomes an input.
            known = list(operations)
            for position, (name, *_) in enumerate(operations):
                if name != "input" and self._stages[position] < stage < count + PREDICT:
                    known[position] = ("input", -1)
            for position in needed(known, written.values()):
                name, *sources = known[position]
                if name != "input":
                    operands = (copies[s] if type(s) is int else s for s in sources)
                    copies[position] = tape.record(name, *operands)
                elif sources[0] >= 0:
                    copies[position] = tape.input(sources[0])
                else:
                    value = Symbol(self.tape, position)
                    copies[position] = tape.input(self.row(value, self._stages[position] > 0))
            updates = {row: copies[v] if type(v) is int else v for row, v in written.items()}
            reads = [op[1] for op in tape.operations if op[0] == "input"]
            reads, writes = ([r for r in rows if r in self._in_chain] for rows in (reads, updates))
            ends = [3 + len(reads), 3 + len(reads) + len(writes)]
            programs.insert(0, [_address(tape, updates, 0), *ends, *reads, *writes])
        width = max(map(len, programs))
        return np.array([program + [0] * (width - len(program)) for program in programs])


def _write_steps(stager: _Stager, birth_size: int, predict: int, correct: int) -> None:
    """Write the two halves of Heun's step: at the first rates, and then at the mean of both."""
    read, step = stager.tape.input, stager.tape.input(chains.STEP_ROW)
    moved = chains.SIZE, chains.ABOVE, chains.BELOW
    now = [read(row) for row in (*moved, chains.GROWTH, chains.DEATH)]
    first = [read(row) for row in range(chains.FIRST_SIZE, chains.FIRST_DEATH + 1)]
    for row, value in enumerate(now, start=chains.FIRST_SIZE):
        stager.write(value, row, predict)
    means = [0.5 * (before + after) for before, after in zip(first[3:], now[3:], strict=True)]
    for stage, (size, above, below, growth, death) in (
        (predict, now),
        (correct, first[:3] + means),
    ):
        # A growth that is no number must show in the numbers of trees, which are always output.
        survival = stager.tape.record("bounded_exp", growth - growth - step * death)
        size = size + step * growth
        stager.write(if_less(size, read(birth_size), read(birth_size), size), chains.SIZE, stage)
        for row, trees in ((chains.ABOVE, above * survival), (chains.BELOW, below * survival)):
            stager.write(if_less(trees, _FEWEST_TREES, 0.0, trees), row, stage)


@functools.lru_cache(maxsize=32)
def stages_of(life: Life) -> Stages:
    """Compile a life for cohorts."""
    stager = _Stager(life)
    own, row = stager.own, stager.row
    stager.write(stager.trees, chains.TREES)
    stager.write(1.0, chains.ONES)
    rates = [stager.held(life.growth), stager.held(life.death)]
    for rate, place in zip(rates, (chains.GROWTH, chains.DEATH), strict=True):
        stager.write(rate, place, max(stager.stage(rate), 1))
    of_newest = [own(life.arrivals), own(life.establishment)]
    totals = [stager.over_cohort(result) for result in (life.births, *life.totals)]
    state_rates = [own(rate) for rate in life.state_rates]

    sums = []
    for number, described in enumerate(life.sums):
        felt = stager.sum(number)
        summand, key, _ = stager.sums[number]
        kernel = -1 if described.kernel is None else described.kernel
        is_whole = key is None and kernel < 0
        rows = [row(summand), -1 if key is None else row(key), row(felt, not is_whole)]
        sums.append([stager.stage(felt) - 1, number, kernel, *rows, stager.new_row()])
    sums.sort(key=lambda columns: (columns[STAGE], columns[KEY_ROW]))
    ranked = [stager.sum(each[SUM_NUMBER]) if each[KEY_ROW] >= 0 else None for each in sums]

    used = [*stager.fronts, *(k for k in stager.beyond if k not in stager.fronts)]
    levels = [stager.level(k) for k in used]
    values = [*rates, *of_newest, *totals, *state_rates, *levels]
    last = 1 + max(1, *map(stager.stage, values), *(columns[STAGE] for columns in sums))
    tried = {k: stager.new_input(last, in_chain=False) for k in stager.fronts}
    switches = []
    for k, level in zip(used, levels, strict=True):
        (by_size,) = along([level], [stager.tape.input(chains.SIZE)], [1.0])
        slopes = [0.0 if felt is None else along([level], [felt], [1.0])[0] for felt in ranked]
        beyond = row(stager.beyond[k]) if k in stager.beyond else stager.new_row()
        columns = [max(stager.stage(level), 1), row(level), stager.new_row()]
        columns += [row(by_size) if k in tried else -1, beyond]
        columns += [stager.new_row() for _ in (SIGN, ROOT, TIMING)]
        columns += [row(tried[k], in_chain=False) if k in tried else -1]
        columns += [stager.new_row(in_chain=False)]
        switches.append(columns + [-1 if is_constant(slope, 0) else row(slope) for slope in slopes])

    results = [row(own(life.birth_size), in_chain=False)]
    for rate, otherwise in zip((life.growth, life.death), rates, strict=True):
        crossed = _or_else(stager.on_sides(rate, tried), otherwise) if tried else 0.0
        results.append(stager.write(crossed, stager.new_row(in_chain=False), last))
    results += [row(value, in_chain=False) for value in of_newest]
    results += [row(value) for value in totals]
    results += [row(value, in_chain=False) for value in state_rates]
    _write_steps(stager, results[BIRTH_SIZE], last + 1, last + 2)
    return Stages(
        stager.compile(last + 3),
        stager.row_count,
        np.array(results),
        np.array(sums, dtype=np.int64).reshape(-1, RUNNING + 1),
        np.array(switches, dtype=np.int64).reshape(-1, FIRST_SLOPE + len(sums)),
        len(stager.fronts),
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
