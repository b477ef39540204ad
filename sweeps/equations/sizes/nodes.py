"""Rewrite a smooth general kernel as ordinary sums, so that its steady states can be solved for.

In `sum(plogis(H[j] - H[i]) * leaves[j])`, the individual enters through one value, H[i]. At a fixed
value of that, the sum is an ordinary one over all neighbours. So it is taken at some *nodes* in the
range of that value, and an individual feels the polynomial through those. With Chebyshev's nodes,
the error for a smooth kernel falls geometrically with their number (Berrut & Trefethen 2004, SIAM
Review 46: 501, who also give the barycentric formula that is used here).

The result is a life without general kernels, so all of `steady.py` and `stability.py` applies.

A kernel may be vanishingly small at some nodes, where its sum could not be had to a relative
accuracy. So a *floor*, the kernel's root mean square over the nodes, is added to it at every node.
The floor's own sum takes the place of the kernel's among the life's sums, and is subtracted again.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from ...numerics.cohorts.life import Input, Life, Reference, Replay, Sum
from ...numerics.trace import Tape, do, if_less, reference
from .forest import Floats, Forest, evaluated
from .tracing import COMPARISONS, OWN, Factor, Formula, TracedSizes

# The numbers of nodes that are tried, in turn.
NODE_COUNTS = (14, 20, 30, 44, 64)
# The nodes lie on a scale that is this many times finer at the bottom of the range than at the top.
# That suits both a kernel in the ratio of two sizes and one in their difference.
_STRETCH = 8.0
# The range of an individual's value is found from so many sizes.
_SAMPLES = 65


class TooSharpError(Exception):
    """A kernel changes too sharply with size for the most nodes. Its stand must be followed."""


def _parts(formula: Formula | Factor) -> list[Formula | Factor]:
    inner = () if isinstance(formula, Factor) else formula.operands
    return [formula, *(part for operand in inner for part in _parts(operand))]


def _own_value(kernel: Formula) -> Reference | None:
    """Return the one value through which the individual enters a kernel, if it is smooth in it."""
    parts = _parts(kernel)
    own = {part for part in parts if isinstance(part, Factor) and part.whose == OWN}
    has_jump = any(isinstance(part, Formula) and part.function in COMPARISONS for part in parts)
    return own.pop().value if len(own) == 1 and not has_jump else None


@functools.lru_cache(maxsize=32)
def can_solve(traced: TracedSizes) -> bool:
    """Return whether a stand's steady states are solved for, be it directly or on nodes."""
    if traced.can_march or traced.model.uses_time or traced.disturbance is not None:
        return traced.can_march
    is_ranked = any(total.key is not None for total in traced.life.sums)
    return not is_ranked and all(_own_value(kernel) is not None for kernel in traced.kernels)


def _angles(count: int) -> Floats:
    """Return the angles whose cosines are the nodes, from −1 to 1."""
    return np.pi * (np.arange(count) + 0.5) / count


def _weights(count: int) -> Floats:
    return np.asarray((-1.0) ** np.arange(count) * np.sin(_angles(count)))


def _kernel_at(formula: Formula | Factor, own: Any, value: Replay) -> Any:
    """Trace a kernel, with the life's individual as the neighbour of one with this value."""
    if isinstance(formula, Factor):
        return own if formula.whose == OWN else value(formula.value)
    operands = [_kernel_at(operand, own, value) for operand in formula.operands]
    return if_less(0.0, *operands) if formula.function is np.where else formula.function(*operands)


@functools.lru_cache(maxsize=32)
def _traced_on_nodes(traced: TracedSizes, count: int) -> TracedSizes:
    """Rewrite a life. Each kernel adds two constants: where its range begins, and its width."""
    life, tape, inputs = traced.life, Tape(), list[Input]()
    nodes, weights = np.cos(_angles(count)).tolist(), _weights(count).tolist()
    ways = [math.expm1((node + 1) / 2 * math.log1p(_STRETCH)) / _STRETCH for node in nodes]
    general = [k for k, total in enumerate(life.sums) if total.kernel is not None]

    def read(kind: str, number: int) -> Any:
        if Input(kind, number) not in inputs:
            inputs.append(Input(kind, number))
        return tape.input(inputs.index(Input(kind, number)))

    def span(kernel: int) -> list[Any]:
        return [read("constant", life.constant_count + 2 * kernel + part) for part in (0, 1)]

    def supply(wanted: Input, replay: Replay) -> Any:
        if wanted.kind != "sum" or (kernel := life.sums[wanted.number].kernel) is None:
            return read(*wanted)
        (low, width), own = span(kernel), _own_value(traced.kernels[kernel])
        assert own is not None
        way = np.minimum(np.maximum((replay(own) - low) / width, 0.0), 1.0)
        place = np.log(1 + _STRETCH * way) * (2 / math.log1p(_STRETCH)) - 1
        shares = [weight / (place - node) for weight, node in zip(weights, nodes, strict=True)]
        first = len(life.sums) + general.index(wanted.number) * count
        felt = sum(share * read("sum", first + n) for n, share in enumerate(shares))
        return felt / sum(shares) - read(*wanted)

    value = Replay(life, supply, do)
    sums = [Sum(reference(value(total.summand))) for total in life.sums]
    for k in general:
        summand, _, kernel = life.sums[k]
        assert kernel is not None
        low, width = span(kernel)
        at_nodes = [_kernel_at(traced.kernels[kernel], low + width * x, value) for x in ways]
        floor = np.sqrt(sum(each * each for each in at_nodes) / count + 1e-300)
        sums[k] = Sum(reference(value(summand) * floor))
        sums += [Sum(reference(value(summand) * (each + floor))) for each in at_nodes]
    single = ("birth_size", "growth", "death", "births", "arrivals", "establishment")
    results: dict[str, Any] = {name: reference(value(getattr(life, name))) for name in single}
    for name in ("switches", "totals", "state_rates"):
        results[name] = [reference(value(result)) for result in getattr(life, name)]
    constants = life.constant_count + 2 * len(traced.kernels)
    rewritten = Life(tape.operations, inputs, constants, sums, **results)
    return dataclasses.replace(traced, life=rewritten, kernels=[], can_march=True)


def on_nodes(forest: Forest, count: int) -> Forest:
    """Return a forest whose kernels are on so many nodes, which span all its species' sizes."""
    traced, spans = forest.traced, []
    sizes = np.linspace(forest.birth_sizes, traced.model.largest_size, _SAMPLES)
    for kernel in traced.kernels:
        own = _own_value(kernel)
        assert own is not None
        values = evaluated(traced, own, forest.constants.T, size=sizes)
        low, high = np.min(values), np.max(values)
        spans += [low, high - low or 1.0]
    constants = np.hstack([forest.constants, np.tile(spans, (forest.count, 1))])
    return dataclasses.replace(forest, traced=_traced_on_nodes(traced, count), constants=constants)


def moved_to(count: int, sums: Floats, traced: TracedSizes) -> Floats:
    """Return the sums of a life on nodes, interpolated to another number of nodes."""
    first = len(traced.life.sums)
    old = sums[first:].reshape(sum(total.kernel is not None for total in traced.life.sums), -1)
    orders = np.arange(old.shape[1])
    series = old @ np.cos(np.outer(_angles(len(orders)), orders)) * np.where(orders, 2, 1)
    return np.append(sums[:first], series @ np.cos(np.outer(orders, _angles(count))) / len(orders))
