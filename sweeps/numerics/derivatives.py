"""Exact derivatives of traced values, by forward-mode automatic differentiation.

The tape is walked once, from its inputs on, and the chain rule is applied to each operation:

    z = f(a, b)   gives   dz = ∂f/∂a · da + ∂f/∂b · db.

The derivatives are recorded on the same tape, so they compile like any other value. Those that are
always 0 are never stored, which keeps a sparse Jacobian cheap. For the method, see Griewank and
Walther (2008), Evaluating Derivatives, SIAM.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .trace import Symbol, Value, apply, if_less, needed

# A value's derivatives by the number of the variable. A missing one is 0.
Gradient = dict[int, Any]

# Steps and random draws: their slope is 0 wherever they have one.
_FLAT = ("input", "floor", "ceil", "rint", "random")
# A root has an infinite slope at 0, and an absent species would spread NaN as 0 × infinity. Adding
# this keeps the slope finite there, and changes no digit of any number above 1e-264.
TINY = 1e-280


def jacobian(results: Sequence[Value], variables: Sequence[Symbol]) -> list[list[Any]]:
    """Return the Jacobian, a row per result. Entries that are always 0 are the constant 0."""
    rows = _gradients(results, {v.position: {j: 1.0} for j, v in enumerate(variables)})
    return [[row.get(j, 0.0) for j in range(len(variables))] for row in rows]


def along(
    results: Sequence[Value], variables: Sequence[Symbol], direction: Sequence[Value]
) -> list[Any]:
    """Return the Jacobian times a direction, at about the cost of the results themselves."""
    seeds = {v.position: {0: part} for v, part in zip(variables, direction, strict=True)}
    return [row.get(0, 0.0) for row in _gradients(results, seeds)]


def _gradients(results: Sequence[Value], seeds: Mapping[int, Gradient]) -> list[Gradient]:
    """Return each result's gradient, given those of the variables by their positions."""
    tape = next((result.tape for result in results if isinstance(result, Symbol)), None)
    if tape is None:
        return [{} for _ in results]
    known, wanted = dict(seeds), [r.position for r in results if isinstance(r, Symbol)]
    steps = [(i, tape.operations[i]) for i in needed(tape.operations, wanted)]
    steps = [step for step in steps if step[1][0] not in _FLAT]
    last_use = {s: i for i, operation in steps for s in operation if type(s) is int}
    last_use |= dict.fromkeys(wanted, -1)
    for position, (name, *sources) in steps:
        inner = [known.get(source, {}) if type(source) is int else {} for source in sources]
        if not any(inner):
            continue
        # The gradients of all the partial sums of a long sum would not fit in memory.
        spent = [s for s in sources if type(s) is int and last_use[s] == position]
        for source in spent:
            known.pop(source, None)
        operands = [Symbol(tape, s) if type(s) is int else s for s in sources]
        if name == "if_less":
            (left, right), (then, otherwise) = operands[:2], inner[2:]
            known[position] = {
                j: if_less(left, right, then.get(j, 0.0), otherwise.get(j, 0.0))
                for j in then | otherwise
            }
            continue
        gradient: Gradient = {}
        for which in (which for which, part in enumerate(inner) if part):
            slope = slope_of(name, which, Symbol(tape, position), *operands)
            if not gradient and type(slope) is float and slope == 1:
                # A sum takes over the gradient of its first term. Copies would take cubic time.
                is_free = spent.count(sources[which]) == 1
                gradient = inner[which] if is_free else dict(inner[which])
                continue
            for j, part in inner[which].items():
                gradient[j] = gradient.get(j, 0.0) + slope * part
        known[position] = gradient
    return [known.get(r.position, {}) if isinstance(r, Symbol) else {} for r in results]


def slope_of(name: str, which: int, result: Symbol, a: Any, b: Any = None) -> Any:
    """Return the derivative of `result` = name(a, b) by `a` if `which` is 0, or by `b` if 1."""
    match name:
        case "add":
            return 1.0
        case "sub":
            return -1.0 if which else 1.0
        case "neg":
            return -1.0
        case "mul":
            return a if which else b
        case "div":
            return -result / b if which else 1 / b
        case "pow":
            return result * result.tape.record("log", a) if which else b * (a + TINY) ** (b - 1)
        case "exp" | "bounded_exp":
            return result
        case "expm1":
            return result + 1
        case "log" | "log2" | "log10":
            return {"log": 1, "log2": 1 / math.log(2), "log10": 1 / math.log(10)}[name] / a
        case "log1p":
            return 1 / (1 + a)
        case "sqrt":
            return 0.5 / (result + TINY**0.5)
        case "fabs":
            return if_less(a, 0.0, -1.0, 1.0)
        case "sin" | "sinh" | "cosh":
            return apply({"sin": "cos", "sinh": "cosh", "cosh": "sinh"}[name], a)
        case "cos":
            return -apply("sin", a)
        case "tan":
            return 1 + result * result
        case "tanh":
            return 1 - result * result
        case "asin" | "acos":
            return (1 if name == "asin" else -1) / apply("sqrt", 1 - a * a)
        case "atan":
            return 1 / (1 + a * a)
        case "erfc":
            return -2 / math.sqrt(math.pi) * apply("exp", -a * a)
        case "tgamma":
            return result * digamma(a)
    raise NotImplementedError(name)


def digamma(x: Any) -> Any:
    """Return ψ(x), the slope of log Γ(x), to about 13 digits for x above −2.

    The recurrence ψ(x) = ψ(x + 1) − 1/x moves x up to where the asymptotic series is exact
    (Abramowitz and Stegun 1964, formulas 6.3.5 and 6.3.18).
    """
    far, series = x + 12, 0.0
    for coefficient in (1 / 132, -1 / 240, 1 / 252, -1 / 120, 1 / 12):
        series = (series + coefficient) / (far * far)
    return np.log(far) - 0.5 / far - series - sum(1 / (x + k) for k in range(12))
