"""Spread trials evenly, and merge the results that turn out to be the same.

A point has any number of equilibria or attractors. They are kept as *ragged rows*: arrays with a
row for each, beside an array `which` that gives each row's point.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Rows = NDArray[np.int64]


@functools.lru_cache(maxsize=64)
def spread_evenly(count: int, size: int) -> NDArray[np.float64]:
    """Return `count` points in the unit cube of `size` dimensions, the same at every call.

    They are a Latin hypercube: along each dimension they are the centres of `count` equal cells.
    The cells are paired by ranking the multiples of an irrational number, the square root of a
    prime, which fills the cube more evenly than chance does.

    >>> spread_evenly(4, 1).ravel().tolist()
    [0.125, 0.375, 0.625, 0.875]
    """
    primes: list[int] = []
    candidate = 2
    while len(primes) < size - 1:
        if all(candidate % prime for prime in primes):
            primes.append(candidate)
        candidate += 1
    multiples = np.arange(1, count + 1)[:, None] * np.sqrt(primes) % 1
    ranks = np.column_stack([np.arange(count), multiples.argsort(axis=0).argsort(axis=0)])
    return np.asarray((ranks + 0.5) / count)


def first_alike(which: Rows, is_same: Callable[[Rows, Rows], NDArray[np.bool_]]) -> Rows:
    """Return, for each row, the first row of its own point that is the same as it.

    `is_same` compares two lists of rows, pair by pair. In each round, the first row of every point
    that is still unmatched takes all that are like it, so there are as many rounds as kinds.

    >>> x = np.array([1, 2, 1, 1])
    >>> first_alike(np.array([0, 0, 0, 1]), lambda a, b: x[a] == x[b]).tolist()
    [0, 1, 0, 3]
    """
    first, left = np.arange(len(which)), np.argsort(which, kind="stable")
    while len(left):
        leads = np.append(True, np.diff(which[left]) != 0)
        leaders, left = left[leads][np.cumsum(leads) - 1][~leads], left[~leads]
        same = is_same(left, leaders)
        first[left[same]] = leaders[same]
        left = left[~same]
    return first


def of_same_point(which: Rows, points: Rows) -> list[Rows]:
    """Return the first row of each of the `points`, then the second of each, and so on.

    `which` must not fall. A point that has run out of rows repeats its last.

    >>> [rows.tolist() for rows in of_same_point(np.array([0, 0, 1]), np.array([0, 1]))]
    [[0, 2], [1, 2]]
    """
    counts = np.bincount(which)
    first, counts = (np.cumsum(counts) - counts)[points], counts[points]
    return [first + np.minimum(k, counts - 1) for k in range(counts.max(initial=0))]
