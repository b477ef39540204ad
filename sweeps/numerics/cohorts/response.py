"""The response of a stand at rest to a disturbance that goes as exp(λt).

Along the pass of `marching.py`, the disturbances y of each species' size and number, and of the
running sums, obey a linear equation in which only the diagonal depends on λ:

    dy = (A − λ·da)·y + U·u.

Here u is the disturbance of the unknowns, and da is the ageing of the species that each element of
y belongs to. The diagonal is integrated exactly and the rest to second order, so a step may be long
beside the period of the disturbance. `linearising.py` makes A and U.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from ..compiling import kernel
from .chains import short_part

Floats = NDArray[np.float64]
Complex = NDArray[np.complex128]


@short_part
def _turns(exponents: Complex, age: float, into: Complex) -> None:
    """Write exp(−λ·age) for each λ. Those of one call mostly have the same real part."""
    fading = 1.0
    for n in range(len(exponents)):
        if not age:
            into[n] = 1
            continue
        if not n or exponents[n].real != exponents[n - 1].real:
            fading = math.exp(-exponents[n].real * age)
        angle = exponents[n].imag * age
        into[n] = complex(fading * math.cos(angle), -fading * math.sin(angle))


@kernel
def responses(
    exponents: Complex, steps: Floats, ageing: Floats, is_jump: NDArray[np.bool_], start: Floats
) -> Complex:
    """Return y at the end of life for each λ, with a column for each unknown.

    Args:
        exponents: the values of λ.
        steps: for each step, A and U side by side.
        ageing: for each step, da.
        is_jump: the steps that take no time, where A and U give the change outright.
        start: y at birth.
    """
    size, unknowns = start.shape
    count = len(exponents)
    # The last axis runs over all columns and all λ, in real and imaginary parts, so that the
    # products with A are long loops of real numbers.
    y = np.zeros((size, unknowns, count), np.complex128)
    mean, push = np.zeros_like(y), np.zeros_like(y)
    flat_mean = mean.reshape(size, unknowns * count).view(np.float64)
    flat_push = push.reshape(size, unknowns * count).view(np.float64)
    # Over a step with the exponent z: exp(−z), its mean, and the mean of its integral.
    factors = np.zeros((3, size, count), np.complex128)
    turn = np.zeros(count, np.complex128)
    for i in range(size):
        for u in range(unknowns):
            for n in range(count):
                y[i, u, n] = start[i, u]
    for step in range(len(steps)):
        for i in range(size):
            own = 0.0 if is_jump[step] else steps[step, i, i]
            if not i or ageing[step, i] != ageing[step, i - 1]:
                _turns(exponents, ageing[step, i], turn)
            scale = np.exp(own)
            for n in range(count):
                z = exponents[n] * ageing[step, i] - own
                norm = z.real**2 + z.imag**2
                factors[0, i, n] = turn[n] * scale
                if norm < 1e-8:
                    factors[1, i, n], factors[2, i, n] = 1 - z * 0.5, 0.5 - z * (1 / 6)
                else:
                    inverse = z.conjugate() * (1 / norm)
                    factors[1, i, n] = (1 - factors[0, i, n]) * inverse
                    factors[2, i, n] = (1 - factors[1, i, n]) * inverse
            for u in range(unknowns):
                for n in range(count):
                    mean[i, u, n] = factors[1, i, n] * y[i, u, n]
        for again in range(1 if is_jump[step] else 2):
            for i in range(size * again):
                for u in range(unknowns):
                    for n in range(count):
                        mean[i, u, n] += factors[2, i, n] * push[i, u, n]
            for i in range(size):
                for u in range(unknowns):
                    for n in range(count):
                        push[i, u, n] = steps[step, i, size + u]
                for j in range(size):
                    weight = steps[step, i, j]
                    if weight and (j != i or is_jump[step]):
                        for n in range(flat_mean.shape[1]):
                            flat_push[i, n] += weight * flat_mean[j, n]
        for i in range(size):
            for u in range(unknowns):
                for n in range(count):
                    y[i, u, n] = factors[0, i, n] * y[i, u, n] + factors[1, i, n] * push[i, u, n]
    return y
