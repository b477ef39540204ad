"""Change one species' chain: cut a band, take cohorts out, and keep the cohorts in order of size.

Band k holds the trees between cohorts k and k + 1. At a share u of the way down it, size and date
of birth are linear in u, and so is the density of trees, which is

    2 · (BELOW[k] · (1 − u) + ABOVE[k + 1] · u).
"""

from __future__ import annotations

import math

from .chains import (
    ABOVE,
    BELOW,
    BORN,
    DEATH,
    FIRST_SIDE,
    SIZE,
    Floats,
    keep_apart,
    part,
    short_part,
)

# The largest trees are dropped while they are less than this share of their species.
GONE = 1e-13


@short_part
def same_sides(chain: Floats, fronts: int, first: int, second: int) -> bool:
    """Return whether two cohorts are on one side of each of so many switches."""
    are_same = True
    for row in range(FIRST_SIDE, FIRST_SIDE + fronts):
        are_same &= chain[row, first] == chain[row, second]
    return are_same


@part
def shift(chain: Floats, fronts: int, start: int, stop: int, by: int) -> None:
    """Move the cohorts from `start` up to `stop` by so many places."""
    keep_apart(True)
    for row in range(SIZE, FIRST_SIDE + fronts):
        source, target = chain[row, start:stop], chain[row, start + by :]
        if by < 0:
            for k in range(len(source)):
                target[k] = source[k]
        else:
            for k in range(len(source) - 1, -1, -1):
                target[k] = source[k]


@short_part
def share_out(
    chain: Floats, upper: int, lower: int, trees: float, size: float, born: float
) -> None:
    """Add trees to the band between two cohorts, so that their mean size is kept."""
    gap, span = chain[SIZE, upper] - chain[SIZE, lower], chain[BORN, lower] - chain[BORN, upper]
    upward = 0.5
    if gap > 0:
        upward = min(max((size - chain[SIZE, lower]) / gap, 0.0), 1.0)
    elif span > 0:
        upward = (chain[BORN, lower] - born) / span
    chain[BELOW, upper] += upward * trees
    chain[ABOVE, lower] += (1 - upward) * trees


@part
def pool(chain: Floats, length: int) -> None:
    """Give cohorts that have passed each other their common mean size.

    Trees of one species can pass only where shade speeds their growth. They would then swap ranks
    and rates for ever, and so move on together at their mean rate.
    """
    keep_apart(False)
    sizes, passed = chain[SIZE], 0
    for k in range(length - 1):
        passed += sizes[k + 1] > sizes[k]
    for k in range(1, length if passed else 0):
        if not sizes[k] > sizes[k - 1]:
            continue
        top, mean, trees = k, sizes[k], chain[ABOVE, k] + chain[BELOW, k]
        while top and mean > sizes[top - 1]:
            top -= 1
            more = chain[ABOVE, top] + chain[BELOW, top]
            trees += more
            mean += (sizes[top] - mean) * (more / trees if trees > 0 else 1.0)
        for pooled in range(top, k + 1):
            sizes[pooled] = mean


@part
def thin(chain: Floats, fronts: int, length: int, cost: Floats, small: float) -> int:
    """Remove about a fifth of a species' cohorts, keeping its number and its mean size.

    A cohort's removal costs its share of the species, times the gaps to its two neighbours. A gap
    is measured in relative size and in the share of trees, since either may matter to the rates.
    Where the density jumps, as at the edge of a gap, it also costs the way that trees are moved.

    Trees in shade count for more. They may be few, but they are the next canopy, and their chance
    of reaching it changes steeply with size. So their gaps are also measured in the risk that they
    run beyond the safest older trees', and their share is the largest that any older trees have for
    as long a span of births.

    The cohorts at a front stay. `cost` is room to work, and `small` a negligible size. The new
    length is returned.
    """
    keep_apart(False)
    sizes, above, below = chain[SIZE], chain[ABOVE], chain[BELOW]
    born, death = chain[BORN], chain[DEATH]
    number, first, second = 1e-300, 0.0, 1e-300
    for k in range(length):
        trees, size = above[k] + below[k], abs(sizes[k])
        number, first, second = number + trees, first + trees * size, second + trees * size**2
    by_number, by_size, least = 1 / number, 1 / second, 0.1 * first / number + small
    top, dropped, promise, safest = 0, 0.0, 0.0, math.inf
    for k in range(length - 1):
        size = abs(sizes[k])
        weight = by_number + size**2 * by_size
        share = (above[k] + below[k]) * weight
        dropped += share
        if dropped < GONE:
            top = k
        if k:
            before, after = born[k] - born[k - 1], born[k + 1] - born[k]
            if before > 0 and after > 0:
                promise = max(promise, share / (before + after))
            safest = min(safest, death[k])
            scale = 1 / (size + least)
            upper, lower = (sizes[k - 1] - sizes[k]) * scale, (sizes[k] - sizes[k + 1]) * scale
            # Three times the shift in the trees' summed size, if each band's density is linear.
            moved = upper * (above[k + 1] + below[k]) - lower * (below[k - 1] + above[k])
            risks = before * after * (death[k] - safest) ** 2
            cost[k] = share * (upper * lower + share**2) + weight * abs(moved) / 3
            cost[k] += promise * (before + after) * risks / 3
            if not (same_sides(chain, fronts, k - 1, k) and same_sides(chain, fronts, k, k + 1)):
                cost[k] = math.inf
    # The limit is found by bisection of its logarithm, so that a quarter of the costs lie below it.
    low, high, costs = -120.0, 10.0, cost[top + 1 : length - 2]
    for _ in range(12):
        middle, cheap = (low + high) / 2, 0
        limit = math.exp(middle)
        for k in range(len(costs)):
            cheap += costs[k] <= limit
        low, high = (middle, high) if cheap < length // 4 - top else (low, middle)
    # A chain that is nearly all fronts must give some of them up.
    kept, limit, was_removed = 0, math.exp(high) if high < 10 else math.inf, False
    for k in range(top, length):
        was_removed = top < k < length - 2 and not was_removed and not cost[k] > limit
        if was_removed:
            share_out(chain, kept - 1, k + 1, above[k] + below[k], sizes[k], chain[BORN, k])
            continue
        for row in range(SIZE, FIRST_SIDE + fronts):
            chain[row, kept] = chain[row, k]
        kept += 1
    return kept
