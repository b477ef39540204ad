"""The operations of a program of loops that call the C library, and its random draws."""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..compiling import inline
from ..machine_code import MIX
from ..trace import FUNCTIONS
from . import layout as at

_RANDOM = at.OPERATIONS.index("random")
_INCREMENT = np.uint64(MIX[0])
_ROUNDS = tuple((np.uint64(shift), np.uint64(factor)) for shift, factor in MIX[1])


@inline
def function_of(operation: int, a: float, b: float) -> Any:
    """Return a power, a random draw as `../machine_code.py` makes it, or one of `FUNCTIONS`."""
    if operation == at.POW:
        return a**b
    if operation == _RANDOM:
        bits = np.uint64(0)
        for source in (b, a, b):
            bits = (bits ^ np.float64(source).view(np.uint64)) + _INCREMENT
            for shift, factor in _ROUNDS:
                bits = (bits ^ (bits >> shift)) * factor
        return (np.float64(bits >> np.uint64(12)) + 0.5) * 2.0**-52
    return _function(operation - at.BOUNDED_EXP - 1, a)


def _function_by_number(typing_context: Any, number: Any, value: Any) -> Any:
    """Give kernels the C library's function that has this place in `FUNCTIONS`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()])
        chosen, *others = (
            cgutils.get_or_insert_function(builder.module, kind, n) for n in FUNCTIONS
        )
        for place, function in enumerate(others, start=1):
            matches = builder.icmp_signed("==", arguments[0], arguments[0].type(place))
            chosen = builder.select(matches, function, chosen)
        return builder.call(chosen, arguments[1:])

    return types.float64(types.int64, types.float64), generate


_function = intrinsic(_function_by_number)
