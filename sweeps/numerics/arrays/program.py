"""Turn equations on whole arrays into the instructions that `../loops/` runs.

Each node gets its own stretch of the memory, and one instruction for its two longest loops. A view
gets neither: it is only another way to step through its operand. So the time to make a program
does not grow with the length of its axes.
"""

from __future__ import annotations

import functools
import math
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..loops import layout as at
from ..loops import operations
from ..loops.layout import Floats, Integers, Machine
from . import calculus
from .graph import CONSTANT, DIRECTED, TIMED, VARYING, Axes, Graph, Node, needed

# Parameters beyond this many share bits of `READS`, which only costs some needless work.
_BITS = 62
# A Jacobian is put together from its shared sums if there are at least so many states for each of
# them, and if each state takes so many products. Otherwise that costs about as much as it saves.
_STATES_PER_SUM = 12
_PRODUCTS_PER_STATE = 32
# The numbers in a cache line. A vector that straddles two takes twice as long to read, so rows of
# at least the second length are padded to whole lines.
_LINE, _LONG_ROW = 8, 32
_STARTS = {"min": math.inf, "max": -math.inf, "mul": 1.0}


class Block(NamedTuple):
    """A value, and the axes along which it is written out. It is repeated along any it lacks."""

    node: Node
    axes: Axes


class Jump(NamedTuple):
    """An event, which has either a schedule or a condition."""

    # The states after it.
    states: Sequence[Block]
    # Its interval or NaN, and then its times.
    schedule: Sequence[Node] = ()
    # Its condition, and a margin that rises through 0 as that comes to hold. Each is one number.
    holds: Node | None = None
    margin: Node | None = None


class Inputs:
    """The arrays that the kernels put into the memory, as nodes of a graph.

    Args:
        states, constants: the axes of each named array, in the order in which they are laid out.
    """

    def __init__(self, graph: Graph, states: Sequence[Axes], constants: Sequence[Axes]) -> None:
        self.graph, self.end = graph, at.STATES
        self.time = graph.input(at.TIME, (), TIMED)
        self.time_change = graph.input(at.TIME_CHANGE, (), DIRECTED)
        self.states = [self._next(axes, VARYING) for axes in states]
        self.changes = [self._next(axes, DIRECTED) for axes in states]
        self.constants = [
            self._next(axes, CONSTANT, 1 << k % _BITS) for k, axes in enumerate(constants)
        ]

    def _next(self, axes: Axes, level: int, reads: int = 0) -> Node:
        node = self.graph.input(self.end, axes, level, reads)
        self.end += node.size
        return node


class _Operand(NamedTuple):
    """Where an array begins in the memory, and how far it moves along each letter."""

    place: int
    strides: Mapping[str, int]


@dataclass(frozen=True, eq=False)
class LoopProgram:
    """A model's equations as a program of loops. Nothing large is made until it is first run."""

    inputs: Inputs
    # The rates of change, or a map's next values.
    rates: Sequence[Block]
    jumps: Sequence[Jump] = ()
    watched: Sequence[Block] = ()

    @property
    def size(self) -> int:
        """The number of states."""
        return sum(node.size for node in self.inputs.states)

    @functools.cached_property
    def results(self) -> list[Node]:
        """Every node that moves the states."""
        moving = [
            block.node
            for blocks in (self.rates, *(j.states for j in self.jumps))
            for block in blocks
        ]
        return [
            *moving,
            *(node for jump in self.jumps for node in (jump.holds, *jump.schedule) if node),
        ]

    @functools.cached_property
    def operations(self) -> frozenset[str]:
        return frozenset(node.operation for node in needed(self.results))

    @functools.cached_property
    def is_timed(self) -> bool:
        return self.inputs.time in needed(self.results)

    @functools.cached_property
    def _sections(self) -> list[tuple[list[Block], list[Node]]]:
        """For each section after the constant one, its output and the nodes that it works out."""
        with self.inputs.graph.lock:
            return self._derived_sections()

    def _derived_sections(self) -> list[tuple[list[Block], list[Node]]]:
        inputs, rates = self.inputs, list(self.rates)
        seeds = dict(zip(inputs.states, inputs.changes, strict=True))

        def nodes_of(blocks: Sequence[Block]) -> list[Node]:
            return [block.node for block in blocks]

        def like(blocks: Sequence[Block], nodes: Sequence[Node]) -> list[Block]:
            return [Block(node, block.axes) for node, block in zip(nodes, blocks, strict=True)]

        def whole(blocks: Sequence[Block]) -> tuple[list[Block], list[Node]]:
            return list(blocks), needed(nodes_of(blocks))

        tangent, for_tangent = whole(like(rates, calculus.changes(nodes_of(rates), seeds)))
        switches = calculus.time_switches([*self.results, *nodes_of(self.watched)])
        sections = [
            whole(rates),
            (rates, needed([*nodes_of(rates), *(n for n in for_tangent if n.level < DIRECTED)])),
            (tangent, [n for n in for_tangent if n.level in (CONSTANT, DIRECTED)]),
            whole(like(rates, calculus.term_sizes(nodes_of(rates)))),
            whole([Block(node, node.axes) for node in switches]),
            whole(self.watched),
        ]
        for jump in self.jumps:
            moved = [*jump.states, Block(jump.margin or inputs.graph.node(0.0), ())]
            timed = seeds | {inputs.time: inputs.time_change}
            sections += [
                whole([Block(node, ()) for node in jump.schedule]),
                whole([Block(jump.holds, ())] if jump.holds else []),
                whole(jump.states),
                whole(like(moved, calculus.changes(nodes_of(moved), timed))),
            ]
        return sections

    @functools.cached_property
    def memory_size(self) -> int:
        """The count of numbers in one point's memory."""
        lengths, nodes = self.inputs.graph.lengths, {n for _, own in self._sections for n in own}
        outputs = (block.axes for blocks, _ in self._sections for block in blocks)
        held = sum(node.size for node in nodes if node.operation != "view")
        return held + sum(math.prod(lengths[axis] for axis in axes) for axes in outputs)

    @functools.cached_property
    def work(self) -> tuple[int, int]:
        """The count of operations on single numbers: once per point, and in the rates."""
        lengths, counts = self.inputs.graph.lengths, [0, 0]
        for node in (n for n in self._sections[0][1] if n.operands and n.operation != "view"):
            axes = {*node.axes, *(node.detail if node.operation == "contract" else ())}
            counts[node.level > CONSTANT] += math.prod(lengths[axis] for axis in axes)
        return counts[0], counts[1]

    @functools.cached_property
    def _written(self) -> _Writer:
        sections = self._sections
        with self.inputs.graph.lock:
            return _Writer(self.inputs, sections)

    @property
    def shared_sums(self) -> Integers:
        """The table of sums that `evaluating.jacobians` takes."""
        return self._written.sums

    @functools.cached_property
    def _memories(self) -> threading.local:
        return threading.local()

    def machine(self, kept: Integers, own: Integers, blocks: Integers) -> Machine:
        """Return the program with this thread's memory, which keeps its constants between calls."""
        if not hasattr(self._memories, "own"):
            written = self._written
            self._memories.own = written, written.new_memory()
        written, memory = self._memories.own
        return Machine(written.code, written.sections, memory, written.bits, kept, own, blocks)


class _Writer:
    """The instructions of a program, and the places of its values."""

    def __init__(self, inputs: Inputs, sections: Sequence[tuple[list[Block], list[Node]]]) -> None:
        self._graph, self._end = inputs.graph, inputs.end
        self._operands: dict[Node, _Operand] = {}
        self._known: list[tuple[int, Any]] = []
        bits = [np.full(node.size, node.reads) for node in inputs.constants]
        self.bits = np.concatenate(bits).astype(np.int64)

        begun, begun_code = self._output([Block(self._graph.node(1.0), ())])
        constant = needed(node for _, nodes in sections for node in nodes if node.level == CONSTANT)
        codes, outputs = [[*self._worked_out(constant), *begun_code]], [begun]
        for number, (blocks, nodes) in enumerate(sections, start=at.RATES):
            varying = [node for node in nodes if node.level > CONSTANT]
            by_node = [list(self._worked_out([node])) for node in varying]
            code = [part for own in by_node for part in own]
            if number == at.TANGENT:
                ends = np.cumsum([sum(map(len, own)) for own in by_node])
                self.sums = self._shared_sums(varying, ends, sum(n.size for n in inputs.states))
            output, copies = self._output(blocks)
            if number >= at.EVENTS and (number - at.EVENTS) % at.SECTIONS_PER_EVENT == at.SCHEDULE:
                codes[0], copies = [*codes[0], *copies], []
            codes.append([*code, *copies])
            outputs.append(output)
        counts = np.array([sum(map(len, code)) for code in codes])
        self.code = np.concatenate([part for code in codes for part in code])
        self.sections = np.column_stack([counts.cumsum() - counts, counts.cumsum(), outputs])

    def _shared_sums(self, nodes: Sequence[Node], ends: Integers, states: int) -> Integers:
        """Return the table of a tangent's few sums, or an empty one if it would save no time.

        `evaluating.jacobians` describes the table. `ends` counts the instructions up to each node.
        """
        lengths, rows, products = self._graph.lengths, list[Any](), 0
        for node, end in zip(nodes, ends, strict=True):
            if node.operation == "contract":
                products += math.prod(lengths[axis] for axis in {*node.axes, *node.detail})
                if (len(rows) + node.size) * _STATES_PER_SUM <= states:
                    place, strides = self._of(node)
                    steps = [strides[axis] for axis in node.axes]
                    rows += [(end, place + np.dot(k, steps)) for k in np.ndindex(node.shape)]
        is_worthwhile = products >= _PRODUCTS_PER_STATE * states
        return np.array(rows if is_worthwhile else [], np.int64).reshape(-1, 2)

    def new_memory(self) -> Floats:
        room = np.zeros(self._end + _LINE)
        skip = -(room.ctypes.data // 8) % _LINE
        memory = room[skip : skip + self._end]
        for place, values in self._known:
            memory[place : place + np.size(values)] = np.ravel(values)
        return memory

    def _room(self, axes: Axes, place: int | None = None, size: int = 1) -> _Operand:
        """Lay out an array with these axes, at a new place unless one is given."""
        strides, stride = {}, 1
        for axis in reversed(axes):
            strides[axis], stride = stride, stride * self._graph.lengths[axis]
        if place is None:
            place, self._end = self._end, self._end + max(stride, size)
        return _Operand(place, strides)

    def _aligned_room(self, axes: Axes) -> _Operand:
        """Lay out an array at a new place. If its rows are long, each begins a cache line."""
        if not axes or (length := self._graph.lengths[axes[-1]]) < _LONG_ROW:
            return self._room(axes)
        strides, stride = {axes[-1]: 1}, length + -length % _LINE
        for axis in reversed(axes[:-1]):
            strides[axis], stride = stride, stride * self._graph.lengths[axis]
        place = self._end + -self._end % _LINE
        self._end = place + stride
        return _Operand(place, strides)

    def _of(self, node: Node) -> _Operand:
        """Return where a node lies, giving it a place if it has none yet."""
        if node not in self._operands:
            if node.operation == "input":
                operand = self._room(node.axes, node.detail)
            elif node.operation == "view":
                operand = self._read_through(node)
            elif node.operation in ("number", "table"):
                operand = self._room(node.axes, size=np.size(node.detail))
                self._known.append((operand.place, node.detail))
            else:
                operand = self._aligned_room(node.axes)
            self._operands[node] = operand
        return self._operands[node]

    def _read_through(self, view: Node) -> _Operand:
        """Return how a view or a shift steps through its operand."""
        (source,) = view.operands
        (place, steps), strides = self._of(source), dict.fromkeys(view.axes, 0)
        for axis, (letter, by) in zip(source.axes, view.detail, strict=True):
            place += by * steps[axis]
            if letter:
                strides[letter] += steps[axis]
        return _Operand(place, strides)

    def _output(self, blocks: Sequence[Block]) -> tuple[tuple[int, int], list[Integers]]:
        """Return the place and the size of an output, and the instructions that fill it."""
        sources, first = [self._of(block.node) for block in blocks], self._end
        copies = [
            self._loops(
                "copy", self._ranges(block.axes), [self._room(block.axes), source], block.node.reads
            )
            for block, source in zip(blocks, sources, strict=True)
        ]
        return (first, self._end - first), copies

    def _ranges(self, axes: Iterable[str]) -> dict[str, range]:
        return {axis: range(self._graph.lengths[axis]) for axis in axes}

    def _worked_out(self, nodes: Iterable[Node]) -> Iterator[Integers]:
        """Yield the instructions of these nodes."""
        for node in nodes:
            result = self._of(node)
            if not node.operands or node.operation == "view":
                continue
            operation, ranges = node.operation, self._ranges(node.axes)
            operands = [self._of(operand) for operand in node.operands]
            if operation == "shift":
                # What lies beyond the ends is never written, and so stays 0.
                operation, operands = "copy", [self._read_through(node)]
                for letter, by in (entry for entry in node.detail if entry[0]):
                    span, length = ranges[letter], self._graph.lengths[letter]
                    ranges[letter] = range(max(span.start, -by), min(span.stop, length - by))
            elif operation in ("contract", "reduce"):
                start = self._of(self._graph.node(_STARTS.get(node.detail, 0.0)))
                yield self._loops("copy", ranges, [result, start], node.reads)
                ranges = self._ranges(_nesting(node))
                if operation == "reduce":
                    operands = [result, *operands]
                operation = "accumulate" if operation == "contract" else node.detail
            yield self._loops(operation, ranges, [result, *operands], node.reads)

    def _loops(
        self, operation: str, ranges: Mapping[str, range], operands: list[_Operand], reads: int
    ) -> Integers:
        """Return the instructions for a nest of loops, whose last is the innermost."""
        count, in_place = len(operands), operands[1] is operands[0]
        operands = [*operands, *[_Operand(0, {})] * (4 - count)]
        places = np.array([operand.place for operand in operands])
        loops = [(1, np.zeros(4, np.int64))] * 2
        for axis, span in ranges.items():
            strides = np.array([operand.strides.get(axis, 0) for operand in operands])
            places = places + span.start * strides * bool(span)
            # Two loops that run through every operand without a gap are one.
            if len(loops) > 2 and (loops[-1][1] == len(span) * strides).all():
                loops[-1] = (loops[-1][0] * len(span), strides)
            elif len(span) != 1:
                loops.append((len(span), strides))
        *further, (outer, outer_strides), (inner, inner_strides) = loops
        starts = places[None]
        for length, strides in further:
            starts = (starts[:, None] + np.arange(length)[:, None] * strides).reshape(-1, 4)
        code = np.empty((len(starts) if outer and inner else 0, at.WIDTH), np.int64)
        both = list(zip(outer_strides.tolist(), inner_strides.tolist(), strict=True))[:count]
        function = operations.address_of(operation, (outer, inner), both, in_place)
        code[:, : at.RESULT] = function, outer, inner
        code[:, at.RESULT : at.READS : 3] = starts[: len(code)]
        code[:, at.RESULT + 1 : at.READS : 3] = outer_strides
        code[:, at.RESULT + 2 : at.READS : 3] = inner_strides
        code[:, at.READS] = reads | at.ALWAYS
        return code


def _nesting(reduction: Node) -> Axes:
    """Return the order of a reduction's loops, which is that of its wide operand's memory."""
    wide = reduction.operands[0]
    others = {axis for operand in reduction.operands for axis in operand.axes} - set(wide.axes)
    return (*sorted(others), *wide.axes)
