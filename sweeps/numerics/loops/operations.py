"""Write the machine code that does one instruction of a program of loops.

`layout.py` describes the instructions. Each *form* of instruction has a small function of its own,
`void f(memory, instruction)`, which is compiled when a model first needs it, and is kept on disk
for all others. A form is an operation, and how the inner loop goes:

- "once": there is only one element.
- "scalar": one element after another. This serves short loops, and those with a running result.
- "vector": eight elements at a time. Each operand lies in a row, is one number, or is gathered. The
  last eight overlap those before, so that every element is rounded alike.

A sum of products ("accumulate") has two more ways, since it is most of a large model's work:

- "dot": the inner loop adds up to one result, in eight partial sums.
- "columns": the inner loop adds a multiple of a matrix's column to the result, and skips it if the
  multiple is 0, as for an absent species. Four columns go at once where they share the result.

The form depends only on the instruction's lengths and strides, so only on the model.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir

from .. import elementary, modules
from ..machine_code import LANES, Emitter
from . import layout as at

# A constant factor below this is taken as 0. The tails of a kernel would else give products below
# the smallest normal number, on which a processor is a hundred times slower.
_NEGLIGIBLE = 1e-200
# The columns that go at once. The result is then read and written a quarter as often.
_COLUMNS = 4
_COMPARISONS = {"less": "<", "at_most": "<=", "equal": "=="}
# These read a table, at a place that they work out.
_LOOKING_UP = ("take", "row")
# How a vector of an operand is read, by its stride: as one number, as a row, or else gathered.
_SAME, _ROW, _GATHERED = "s", "r", "g"

_INT, _LONG, _DOUBLE = ir.IntType(32), ir.IntType(64), ir.DoubleType()
_KIND = ir.FunctionType(ir.VoidType(), [_DOUBLE.as_pointer(), _LONG.as_pointer()])


def address_of(
    operation: str, lengths: tuple[int, int], strides: Sequence[tuple[int, int]], in_place: bool
) -> int:
    """Return the address of the function for an instruction.

    Args:
        operation: its name.
        lengths: those of the outer and the inner loop.
        strides: for the result and then each operand, its strides in the two loops.
        in_place: whether the result is also an operand.
    """
    reads = "".join({0: _SAME, 1: _ROW}.get(inner, _GATHERED) for _, inner in strides)
    is_long = lengths[1] >= LANES
    if lengths == (1, 1):
        way = "once"
    elif operation == "accumulate" and reads == _ROW + _ROW + _SAME:
        return _address(operation, "columns" if strides[0][0] == 0 else "column", reads)
    elif operation == "accumulate" and is_long and reads[0] == _SAME:
        return _address(operation, "dot", reads)
    elif is_long and reads[0] == _ROW and not in_place and operation not in _LOOKING_UP:
        return _address(operation, "vector", reads)
    else:
        way = "scalar"
    return _address(operation, way, _GATHERED * len(strides))


@functools.cache
def _address(operation: str, way: str, reads: str) -> int:
    name = f"loops_{operation}_{way}_{reads}"

    def write(module: Any) -> None:
        builder = modules.new_function(module, name, _KIND)
        getattr(_Writer(builder, operation, reads), way)()
        builder.ret_void()

    return modules.addresses(__file__, name, write)[0]


class _Writer:
    """Writes one function. Its arrays are numbered: 0 is the result, and the operands follow.

    A *place* is an index into the memory. Values are vectors of one or of `LANES` elements.
    """

    def __init__(self, builder: Any, operation: str, reads: str) -> None:
        self._builder, self._operation, self._reads = builder, operation, reads
        self._memory, instruction = builder.function.args

        def column(number: int) -> Any:
            return builder.load(builder.gep(instruction, [_LONG(number)]))

        self._outer, self._inner = column(at.OUTER), column(at.INNER)
        self._starts, self._outer_strides, self._strides = (
            [column(at.RESULT + 3 * k + part) for k in range(len(reads))] for part in range(3)
        )
        self._emitters = {lanes: Emitter(builder, None, lanes) for lanes in (1, LANES)}

    def once(self) -> None:
        self._element(self._starts, 1)

    def scalar(self) -> None:
        self._each_row(lambda row: self._rest(row, _LONG(0)))

    def vector(self) -> None:
        builder, last = self._builder, self._builder.sub(self._inner, _LONG(LANES))

        def eight(row: list[Any], i: Any) -> None:
            first = builder.select(builder.icmp_signed("<", i, last), i, last)
            self._element(self._along(row, first), LANES)

        def overlapping(row: list[Any]) -> None:
            self._loop(_LONG(0), self._inner, LANES, functools.partial(eight, row))

        # A sum must take in each element only once.
        self._each_row(self._in_turn if self._operation == "accumulate" else overlapping)

    def dot(self) -> None:
        builder, whole = self._builder, self._rounded_down(self._inner, LANES)

        def product(row: list[Any], i: Any, lanes: int) -> Any:
            places = self._along(row, i)
            return builder.fmul(self._load(places, 1, lanes), self._load(places, 2, lanes))

        def add_up(row: list[Any]) -> None:
            def added(lanes: int) -> Callable[[Any, Any], Any]:
                return lambda i, total: builder.fadd(total, product(row, i, lanes))

            sums = self._loop(_LONG(0), whole, LANES, added(LANES), self._constant(0.0, LANES))
            while (half := sums.type.count // 2) > 0:
                sums = builder.fadd(*(self._lanes(sums, range(k, k + half)) for k in (0, half)))
            total = self._loop(whole, self._inner, 1, added(1), sums)
            self._store(builder.fadd(self._load(row, 0, 1), total), row[0])

        self._each_row(add_up)

    def column(self, first: Any = None) -> None:
        """Add one column at a time, from number `first` on."""

        def unless_zero(row: list[Any]) -> None:
            with self._builder.if_then(self._is_nonzero(row)):
                self._in_turn(row)

        self._each_row(unless_zero, first)

    def columns(self) -> None:
        builder, whole = self._builder, self._rounded_down(self._inner, LANES)

        def group(first: Any) -> None:
            rows = [self._row(builder.add(first, _LONG(k))) for k in range(_COLUMNS)]
            with builder.if_then(functools.reduce(builder.or_, map(self._is_nonzero, rows))):
                self._loop(_LONG(0), whole, LANES, adding(rows, LANES))
                self._loop(whole, self._inner, 1, adding(rows, 1))

        def adding(rows: list[list[Any]], lanes: int) -> Callable[[Any], None]:
            factors = [self._load(row, 2, lanes) for row in rows]

            def add(i: Any) -> None:
                places = [self._along(row, i) for row in rows]
                a, b, c, d = (
                    builder.fmul(self._load(own, 1, lanes), factor)
                    for own, factor in zip(places, factors, strict=True)
                )
                total = builder.fadd(builder.fadd(a, b), builder.fadd(c, d))
                self._store(builder.fadd(self._load(places[0], 0, lanes), total), places[0][0])

            return add

        grouped = self._rounded_down(self._outer, _COLUMNS)
        self._loop(_LONG(0), grouped, _COLUMNS, group)
        self.column(grouped)

    def _in_turn(self, row: list[Any]) -> None:
        """Do an inner loop eight elements at a time, and those that are left one at a time."""
        whole = self._rounded_down(self._inner, LANES)
        self._loop(_LONG(0), whole, LANES, lambda i: self._element(self._along(row, i), LANES))
        self._rest(row, whole)

    def _rest(self, row: list[Any], first: Any) -> None:
        self._loop(first, self._inner, 1, lambda i: self._element(self._along(row, i), 1))

    def _element(self, places: list[Any], lanes: int) -> None:
        """Do the operation on so many elements, which begin at these places."""
        self._store(self._result(places, lanes), places[0])

    def _result(self, places: list[Any], lanes: int) -> Any:
        builder, name, emitter = self._builder, self._operation, self._emitters[lanes]
        x, *others = (self._load(places, k, lanes) for k in range(1, len(places)))
        zero = self._constant(0.0, lanes)
        if name in _COMPARISONS:
            holds = builder.fcmp_ordered(_COMPARISONS[name], x, *others)
            return builder.select(holds, self._constant(1.0, lanes), zero)
        match name:
            case "copy":
                return x
            case "accumulate":
                return builder.fadd(self._load(places, 0, lanes), builder.fmul(x, *others))
            case "min" | "max":
                # As in NumPy, a NaN on either side is kept.
                wins = builder.fcmp_ordered("<" if name == "min" else ">", x, *others)
                is_nan = builder.fcmp_unordered("uno", x, x)
                return builder.select(builder.or_(is_nan, wins), x, *others)
            case "select":
                return emitter.instruction("if_less", zero, x, *others)
            case "flush":
                size, least = emitter.instruction("fabs", x), self._constant(_NEGLIGIBLE, lanes)
                return emitter.instruction("if_less", size, least, zero, x)
            case "take":
                return self._at(builder.add(places[2], self._whole_number(x)))
            case "row":
                return self._row_in_table(x, places[2], self._whole_number(others[1]))
        if lanes == 1 and name in elementary.FUNCTIONS:
            return emitter.lane_by_lane(name, x, *others)  # On one number, C's is the quicker.
        return emitter.instruction(name, x, *others)

    def _row_in_table(self, time: Any, table: Any, count: Any) -> Any:
        """Return the last of so many rising times that is not after `time`, or else the first."""
        builder = self._builder
        # A bisection, which settles one binary digit of the row at a time.
        digits = builder.sub(_LONG(64), builder.ctlz(count, ir.IntType(1)(0)))

        def refined(done: Any, low: Any) -> Any:
            digit = builder.shl(_LONG(1), builder.sub(digits, builder.add(done, _LONG(1))))
            tried = builder.add(low, digit)
            tried = builder.select(builder.icmp_signed("<", tried, count), tried, low)
            has_come = builder.fcmp_ordered("<=", self._at(builder.add(table, tried)), time)
            return builder.select(builder.extract_element(has_come, _INT(0)), tried, low)

        row = builder.sitofp(self._loop(_LONG(0), digits, 1, refined, _LONG(0)), _DOUBLE)
        return builder.insert_element(self._constant(0.0, 1), row, _INT(0))

    def _loop(
        self, start: Any, stop: Any, step: int, body: Callable[..., Any], carried: Any = None
    ) -> Any:
        """Write `for i in range(start, stop, step): body(i)`.

        If a value is `carried`, the body also takes it and returns its next. The last is returned.
        """
        builder, before = self._builder, self._builder.block
        test, inside, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(test)
        builder.position_at_end(test)
        firsts = [start] if carried is None else [start, carried]
        variables = [builder.phi(first.type) for first in firsts]
        builder.cbranch(builder.icmp_signed("<", variables[0], stop), inside, after)
        builder.position_at_end(inside)
        result = body(*variables)
        following = builder.add(variables[0], _LONG(step)), result
        for variable, first, later in zip(variables, firsts, following, strict=False):
            variable.add_incoming(first, before)
            variable.add_incoming(later, builder.block)
        builder.branch(test)
        builder.position_at_end(after)
        return variables[-1]

    def _each_row(self, body: Callable[[list[Any]], None], first: Any = None) -> None:
        """Write the outer loop. Its body takes the places at which the inner loop begins."""
        start = _LONG(0) if first is None else first
        self._loop(start, self._outer, 1, lambda number: body(self._row(number)))

    def _row(self, number: Any) -> list[Any]:
        add, mul = self._builder.add, self._builder.mul
        pairs = zip(self._starts, self._outer_strides, strict=True)
        return [add(start, mul(number, stride)) for start, stride in pairs]

    def _along(self, row: list[Any], i: Any) -> list[Any]:
        """Return the places of element `i` of an inner loop."""
        add, mul = self._builder.add, self._builder.mul
        return [
            place if read == _SAME else add(place, i if read == _ROW else mul(i, stride))
            for place, read, stride in zip(row, self._reads, self._strides, strict=True)
        ]

    def _load(self, places: list[Any], array: int, lanes: int) -> Any:
        builder, place, read = self._builder, places[array], self._reads[array]
        if lanes == 1 or read == _ROW:
            return self._at(place, lanes)
        if read == _SAME:
            return self._lanes(self._at(place), [0] * lanes)
        vector = self._constant(0.0, lanes)
        for lane in range(lanes):
            own = builder.add(place, builder.mul(_LONG(lane), self._strides[array]))
            number = builder.extract_element(self._at(own), _INT(0))
            vector = builder.insert_element(vector, number, _INT(lane))
        return vector

    def _at(self, place: Any, lanes: int = 1) -> Any:
        return self._builder.load(self._pointer(place, ir.VectorType(_DOUBLE, lanes)), align=8)

    def _store(self, value: Any, place: Any) -> None:
        self._builder.store(value, self._pointer(place, value.type), align=8)

    def _pointer(self, place: Any, kind: Any) -> Any:
        return self._builder.bitcast(self._builder.gep(self._memory, [place]), kind.as_pointer())

    def _lanes(self, vector: Any, lanes: Sequence[int]) -> Any:
        """Return a vector of these elements of another."""
        chosen = ir.Constant(ir.VectorType(_INT, len(lanes)), list(lanes))
        return self._builder.shuffle_vector(vector, vector, chosen)

    def _constant(self, value: float, lanes: int) -> Any:
        return self._emitters[lanes].value(value)

    def _whole_number(self, value: Any) -> Any:
        return self._builder.fptosi(self._builder.extract_element(value, _INT(0)), _LONG)

    def _is_nonzero(self, row: list[Any]) -> Any:
        """Return whether the second operand is other than 0. NaN is."""
        factor = self._builder.extract_element(self._at(row[2]), _INT(0))
        return self._builder.fcmp_unordered("!=", factor, _DOUBLE(0.0))

    def _rounded_down(self, count: Any, multiple: int) -> Any:
        """Round down to a multiple of a power of two."""
        return self._builder.and_(count, _LONG(-multiple))
