"""Rule out an equilibrium of a set of species by linear algebra, where isoclines are straight.

A species' *isocline* is where its growth per head is 0. In many models that growth depends on the
densities only through one weighted sum, as an annual plant's factor s + f / (1 + Σ aᵢⱼNⱼ) does, and
Ricker's exp(r − Σ aᵢⱼNⱼ). If each operation between the sum and the growth can be undone, then just
one value of the sum gives no growth, and the isocline is a plane.

The planes of a set of species meet in one point. If that has a density below 0, the set has no
equilibrium with all its members, and Newton's method need not look for one. In a community of many
species, that is so of most sets.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..derivatives import jacobian
from ..routine import Routine
from ..trace import Recording, do, if_less
from .matrices import MOST_TRACED, eliminated
from .system import Flags, Floats, System, Vector

# The planes are met a second time, each shifted by up to this share. A density is surely below 0
# only if that changes it by less than the second share. Planes that coincide fail this test.
_SHIFT = 1e-9
_UNCHANGED = 1e-2
_INVERSES = {"neg": "neg", "exp": "log", "log": "exp", "expm1": "log1p", "log1p": "expm1"}


def have_no_equilibrium(
    system: System, constants: Floats, which: NDArray[np.int64], present: Flags
) -> Flags:
    """Mark the points that surely have no equilibrium with just the `present` states above 0."""
    if not len(which) or _planes(system) is None:
        return np.zeros(len(which), dtype=bool)
    return np.asarray(_meeting(system)(constants, which, present=present)["negative"][:, 0] > 0)


class _OfSum(NamedTuple):
    """A value that depends on the states through one sum, which is linear in them."""

    # None if the value depends on them in any other way.
    total: Any
    # The functions that lead back from the value to the sum, in their order.
    undoing: tuple[Callable[[Any], Any], ...] = ()


def _step(name: str, *operands: Any) -> Any:
    """Do one operation of a recording on values of which some may be `_OfSum`."""
    sums = [operand for operand in operands if isinstance(operand, _OfSum)]
    if not sums:
        return do(name, *operands)
    if any(each.total is None for each in sums):
        return _OfSum(None)
    is_first = isinstance(operands[0], _OfSum)
    is_scaled = len(sums) == 1 and (name == "mul" or (name == "div" and is_first))
    if (name in ("add", "sub", "neg") or is_scaled) and not any(each.undoing for each in sums):
        return _OfSum(do(name, *(o.total if isinstance(o, _OfSum) else o for o in operands)))
    if len(sums) > 1 or name not in ("add", "sub", "mul", "div", *_INVERSES):
        return _OfSum(None)
    other = operands[-1] if is_first else operands[0]

    def undo(result: Any) -> Any:
        if name in _INVERSES:
            return do(_INVERSES[name], result)
        if name in ("add", "mul"):
            return do("sub" if name == "add" else "div", result, other)
        if is_first:
            return do("add" if name == "sub" else "mul", result, other)
        return do(name, other, result)

    return _OfSum(sums[0].total, (undo, *sums[0].undoing))


@functools.lru_cache(maxsize=256)
def _planes(system: System) -> Recording | None:
    """Record, for each state, a linear function that is 0 on its isocline, if all have one."""
    if not system.is_traced or system.size > MOST_TRACED or not system.in_species.all():
        return None
    growth, divisible = system.per_capita

    def planes(inputs: Vector) -> Vector:
        states, results = map(_OfSum, inputs[: system.size]), []
        for rate in growth.play([*states, *inputs[system.size :]], _step):
            if not isinstance(rate, _OfSum) or rate.total is None:
                return []
            level = functools.reduce(lambda y, undo: undo(y), rate.undoing, float(system.is_map))
            results.append(rate.total - level)
        return results

    recording = Recording(planes, system.size + system.constants + 1)
    return recording if divisible.all() and len(recording) else None


@functools.lru_cache(maxsize=256)
def _meeting(system: System) -> Routine:
    """Compile the test. Its input `x` is left at 0, where each plane's function is its offset."""
    planes, n = _planes(system), system.size
    assert planes is not None

    def body(p: Vector, x: Vector, present: Vector) -> dict[str, Vector]:
        offsets, rows = planes([*x, *p, 0.0]), []
        for k, slopes in enumerate(jacobian(offsets, x)):
            row = [*slopes, -offsets[k], -offsets[k] * (1 + _SHIFT * math.cos(k + 1.0))]
            # An absent state's equation only says that it is 0.
            rows.append([if_less(0.0, present[k], v, float(j == k)) for j, v in enumerate(row)])
        negative = 0.0
        for (root, shifted), counts in zip(eliminated(rows), present, strict=True):
            negative += if_less(abs(shifted - root), -_UNCHANGED * root, counts, 0.0)
        return {"negative": [negative]}

    return Routine(body, system.constants, {"x": n, "present": n})
