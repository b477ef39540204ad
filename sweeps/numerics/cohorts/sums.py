"""Give every cohort the value of a sum over its neighbours.

As each chain is in order of size, a sum over larger trees is a running sum within a species, and
one merge for each pair of species. Sums that rank by the same key share the merge. Of two trees
that stand still at one height, the older is above. A general kernel is applied on a mesh of sizes.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .chains import (
    ABOVE,
    BELOW,
    BORN,
    SIZE,
    SPARE,
    TREES,
    Floats,
    Integers,
    keep_apart,
    part,
    short_part,
)
from .programs import FELT, KEY_ROW, RUNNING, SUMMAND

Flags = NDArray[np.bool_]


@short_part
def down_to(chain: Floats, columns: Integers, band: int, share: float) -> float:
    """Return one species' part of a sum, from its largest tree to a share of a band."""
    top = chain[columns[SUMMAND], band] * chain[BELOW, band]
    bottom = chain[columns[SUMMAND], band + 1] * chain[ABOVE, band + 1]
    return chain[columns[RUNNING], band] + share * (2 * top + share * (bottom - top))  # type: ignore[no-any-return]


@short_part
def _share_above(keys: Floats, dates: Floats, band: int, key: float, born: float) -> float:
    """Return the share of a band that ranks above a tree."""
    way, width = keys[band] - key, keys[band] - keys[band + 1]
    if not width > 0:
        if way != 0:
            return 1.0 if way > 0 else 0.0
        way, width = born - dates[band], dates[band + 1] - dates[band]
        if not width > 0:
            return 1.0 if way >= 0 else 0.0
    return min(max(way / width, 0.0), 1.0)


@short_part
def over_tree(chain: Floats, length: int, columns: Integers, key: float, born: float) -> float:
    """Return one species' part of a sum, for any tree with this key and date of birth."""
    keys, dates = chain[columns[KEY_ROW]], chain[BORN]
    band, lower = 0, length - 1
    while lower - band > 1:
        middle = (band + lower) >> 1
        if keys[middle] > key or (keys[middle] == key and dates[middle] <= born):
            band = middle
        else:
            lower = middle
    return down_to(chain, columns, band, _share_above(keys, dates, band, key, born))


@short_part
def _merge(
    first: Floats, second: Floats, key_row: int, length: int, other_length: int, places: Integers
) -> None:
    """Find for each cohort of two chains how many of the other chain rank above it."""
    keys, others, mine, theirs = first[key_row], second[key_row], places[0], places[1]
    # Unsigned places need no test for a negative index, and the loop has no branch to mispredict.
    k, j, one = np.uint64(0), np.uint64(0), np.uint64(1)
    while k < np.uint64(length) and j < np.uint64(other_length):
        mine[k], theirs[j] = j, k
        is_above = np.uint64(keys[k] > others[j])
        if keys[k] == others[j]:
            is_above = np.uint64(first[BORN, k] < second[BORN, j])
        k, j = k + is_above, j + (one - is_above)
    for rest in range(np.int64(k), length):
        mine[rest] = other_length
    for rest in range(np.int64(j), other_length):
        theirs[rest] = length


@part
def _feel(
    chain: Floats, length: int, other: Floats, last: int, group: Integers, places: Integers
) -> None:
    """Add another species' part of some sums to each cohort. `last` is its last band."""
    keep_apart(False)
    keys, others, shares = chain[group[0, KEY_ROW]], other[group[0, KEY_ROW]], chain[SPARE]
    for n in range(len(group)):
        columns = group[n]
        felt, running = chain[columns[FELT]], other[columns[RUNNING]]
        values, above, below = other[columns[SUMMAND]], other[ABOVE], other[BELOW]
        for k in range(length):
            # The cast tells the compiler that the index is not negative.
            band: Any = np.int64(np.uint32(min(max(places[k] - 1, 0), last)))
            if not n:
                shares[k] = _share_above(others, other[BORN], band, keys[k], chain[BORN, k])
            top, bottom = values[band] * below[band], values[band + 1] * above[band + 1]
            felt[k] += running[band] + shares[k] * (2 * top + shares[k] * (bottom - top))


@part
def add_ranked(
    group: Integers, chains: Floats, lengths: Integers, present: Flags, places: Integers
) -> None:
    """Make some sums over larger trees that have one key. `places` is room to work."""
    keep_apart(False)
    for s in range(len(lengths)):
        chain = chains[s]
        for n in range(len(group)):
            values, running = chain[group[n, SUMMAND]], chain[group[n, RUNNING]]
            felt, total, counts = chain[group[n, FELT]], 0.0, 1.0 * present[s]
            for k in range(lengths[s]):
                value = values[k] if counts else 0.0
                running[k] = felt[k] = total + value * chain[ABOVE, k]
                total += value * chain[TREES, k]
    for s in range(len(lengths)):
        for other in range(s):
            if not (present[s] or present[other]):
                continue
            _merge(chains[s], chains[other], group[0, KEY_ROW], lengths[s], lengths[other], places)
            for side in range(2):
                a, b = (other, s) if side else (s, other)
                if present[b] and lengths[b] > 1:
                    _feel(chains[a], lengths[a], chains[b], lengths[b] - 2, group, places[side])


@part
def add_through_mesh(
    columns: Integers,
    weights: Floats,
    mesh: Floats,
    chains: Floats,
    lengths: Integers,
    present: Flags,
    work: Floats,
) -> None:
    """Apply a general kernel: share the trees out to a mesh, multiply, and interpolate back.

    `mesh` has the numbers a, b and c, where the k-th point is at the size a + b·(exp(k·c) − 1).
    """
    keep_apart(False)
    points, amounts, felt = len(weights) // len(chains), work[0], work[1]
    for point in range(len(weights)):
        amounts[point] = felt[point] = 0.0
    for s in range(len(chains)):
        chain, places = chains[s], chains[s, columns[RUNNING]]
        for k in range(lengths[s]):
            at = math.log1p((chain[SIZE, k] - mesh[0]) / mesh[1]) / mesh[2]
            places[k] = s * points + (min(at, points - 1.000001) if at > 0 else 0.0)
            if present[s]:
                point, amount = int(places[k]), chain[TREES, k] * chain[columns[SUMMAND], k]
                amounts[point] += amount * (point + 1 - places[k])
                amounts[point + 1] += amount * (places[k] - point)
    for source in range(len(weights)):
        amount = amounts[source]
        for target in range(len(weights) if amount != 0 else 0):
            felt[target] += amount * weights[source, target]
    for s in range(len(chains)):
        for k in range(lengths[s]):
            place = chains[s, columns[RUNNING], k]
            point = int(place)
            rise = (felt[point + 1] - felt[point]) * (place - point)
            chains[s, columns[FELT], k] = felt[point] + rise
