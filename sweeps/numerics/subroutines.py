"""Trace a long function once, and call it several times on one tape.

A step of an integration evaluates the rates at seven or eight stages. Written out each time, large
equations would be traced and compiled as often. As a *subroutine* they are traced once, on
arguments that stand for any stage, and each call is a single operation:

    ("argument", subroutine, k)   the argument number k. A subroutine's number is above 0.
    ("body", *results)            what the subroutine works out
    ("call", body, *values)       runs it with these values for its arguments
    ("result", call, k)           the result number k of that call

A subroutine may read any earlier value of the tape too, such as the constants. `listing.py` turns
these operations into instructions. They have no derivatives, and cannot be played.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from .trace import Symbol, needed, reference

Vector = list[Any]

# Shorter functions are quick to trace at each call, and run faster that way.
_FEWEST_OPERATIONS = 1000
# A call copies each argument and each result, which must stay a small part of its work.
_FEWEST_PER_ARGUMENT = 8


def shared_if_long(
    function: Callable[[Vector], Vector], start: Sequence[Symbol]
) -> Callable[[Vector], Vector]:
    """Return a function of as many values as `start` has, as a subroutine if it is long.

    At `start` itself it stays written out, so that its derivatives can be taken there.
    """
    tape, at_start = start[0].tape, function(list(start))
    length = len(needed(tape.operations, map(reference, at_start)))
    if length < max(_FEWEST_OPERATIONS, _FEWEST_PER_ARGUMENT * len(start)):
        return function
    first = len(tape.operations)
    arguments = [tape.record("argument", float(first), float(k)) for k in range(len(start))]
    results = function(arguments)
    # Results that depend on no argument are those at the start, and need no call.
    varying = [k for k, result in enumerate(results) if _is_since(result, first)]
    if not varying:
        return function
    body = tape.record("body", *(results[k] for k in varying))

    def called(values: Vector) -> Vector:
        if all(value is own for value, own in zip(values, start, strict=True)):
            return list(at_start)
        call, given = tape.record("call", body, *values), list(results)
        for number, k in enumerate(varying):
            given[k] = tape.record("result", call, float(number))
        return given

    return called


def _is_since(value: Any, position: int) -> bool:
    return isinstance(value, Symbol) and value.position >= position
