"""Linear algebra on stacks of small matrices, shaped points × rows × columns.

NumPy raises an error for a whole stack if one matrix is singular or not finite. Here such a matrix
gives NaN, and the others are not affected. The smallest sizes use closed formulas, which are
faster.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..trace import do, if_less
from .system import Floats, Vector, dot

# A stack of matrices holds at most this many numbers, or else a single matrix.
_MOST_HELD = 4_000_000
# The largest matrix whose linear algebra is traced and compiled. The code grows with its cube.
MOST_TRACED = 8


def in_parts(count: int, numbers_each: int) -> list[NDArray[np.int64]]:
    """Cut so many rows into parts whose matrices fit in a bounded memory."""
    step = max(1, _MOST_HELD // max(1, numbers_each))
    return [np.arange(first, min(first + step, count)) for first in range(0, count, step)]


def solved(matrices: Floats, vectors: Floats) -> Floats:
    """Return the x with matrix · x = vector, for each point."""
    if matrices.shape[1] == 1:
        return vectors / matrices[:, 0]
    try:
        return np.asarray(np.linalg.solve(matrices, vectors[..., None])[..., 0], np.float64)
    except np.linalg.LinAlgError:
        regular = np.linalg.slogdet(matrices)[0] != 0
        solutions = np.full(vectors.shape, np.nan)
        solutions[regular] = np.linalg.solve(matrices[regular], vectors[regular, :, None])[..., 0]
        return solutions


def eliminated(rows: list[Vector]) -> list[Vector]:
    """Trace Gaussian elimination with partial pivoting, and return the rows of the solution.

    Each row of the matrix ends in its right sides. A tape cannot branch, so two rows are exchanged
    by choosing each of their entries.
    """
    n, rows = len(rows), list(rows)
    for k in range(n):
        for i in range(k + 1, n):
            sizes = abs(rows[k][k]), abs(rows[i][k])
            pairs = list(zip(rows[k][k:], rows[i][k:], strict=True))
            rows[k] = rows[k][:k] + [if_less(*sizes, lower, upper) for upper, lower in pairs]
            rows[i] = rows[i][:k] + [if_less(*sizes, upper, lower) for upper, lower in pairs]
        per_pivot, later = do("div", 1.0, rows[k][k]), slice(k + 1, None)
        rows[k] = rows[k][: k + 1] + [entry * per_pivot for entry in rows[k][later]]
        for i in range(k + 1, n):
            pairs = list(zip(rows[i][later], rows[k][later], strict=True))
            rows[i] = rows[i][: k + 1] + [a - rows[i][k] * b for a, b in pairs]
    solution: list[Vector] = []
    for k in reversed(range(n)):
        sides = enumerate(rows[k][n:])
        solution.insert(
            0, [b - dot(rows[k][k + 1 : n], [x[j] for x in solution]) for j, b in sides]
        )
    return solution


def eigenvalues(matrices: Floats) -> Any:
    """Return each matrix's eigenvalues, as points × eigenvalues."""
    if matrices.shape[1] == 1:
        return matrices[:, 0]
    if matrices.shape[1] == 2:
        a, b, c, d = matrices.reshape(-1, 4).T
        half = (a + d) / 2
        gap = np.sqrt((((a - d) / 2) ** 2 + b * c).astype(complex))
        # The smaller comes from the determinant, since a difference would lose its digits.
        large = half + np.where(half < 0, -gap, gap)
        return np.column_stack([large, (a * d - b * c) / np.where(large == 0, 1, large)])
    finite = np.isfinite(matrices).all(axis=(1, 2))
    values = np.full(matrices.shape[:2], np.nan, dtype=complex)
    values[finite] = np.linalg.eigvals(matrices[finite])
    return values


def largest_real_part(matrices: Floats) -> Floats:
    """Return the growth rate of the fastest mode of each linear flow."""
    return np.asarray(eigenvalues(matrices).real.max(axis=1))


def spectral_radius(matrices: Floats) -> Floats:
    """Return the factor per step of the fastest mode of each linear map."""
    return np.asarray(np.abs(eigenvalues(matrices)).max(axis=1))


def leading_modes(matrices: Floats, is_map: bool) -> tuple[Any, Any]:
    """Return the eigenvalue of each matrix that grows fastest, and its eigenvector."""
    finite = np.asarray(np.isfinite(matrices).all(axis=(1, 2)))
    values, vectors = np.linalg.eig(np.where(finite[:, None, None], matrices, 0))
    rows, lead = np.arange(len(values)), (np.abs(values) if is_map else values.real).argmax(axis=1)
    # Always complex, so that rounding does not depend on whether another point has such a mode.
    value, vector = values[rows, lead].astype(complex), vectors[rows, :, lead].astype(complex)
    return np.where(finite, value, np.nan), vector


def left_eigenvectors(matrices: Floats) -> Floats:
    """Return the left eigenvectors as rows. Complex ones are NaN, and rounding noise is 0."""
    finite = np.isfinite(matrices).all(axis=(1, 2), keepdims=True)
    vectors = np.linalg.eig(np.where(finite, matrices, 0).transpose(0, 2, 1))[1].transpose(0, 2, 1)
    real = np.where(np.abs(vectors.real) > 1e-10, vectors.real, 0)
    return np.where(finite & (vectors.imag == 0).all(axis=2, keepdims=True), real, np.nan)
