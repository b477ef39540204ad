"""Two species, in closed form. Equation numbers are the thesis's."""

import numpy as np
from numpy.typing import NDArray

from sweeps.numerics.compiling import inline, kernel

from .._regime import COEXISTENCE, EMPTY, SECOND_WINS, UNDEFINED, classify
from ._declarations import IMMORTAL_JUVENILES, OUT_OF_SCALE
from ._rates import (
    LARGEST,
    SMALLEST,
    Floats,
    colonising_ability,
    growth_when_rare,
    signed,
    states_of,
)

Two = tuple[float, float]


@inline
def _margin(
    invader: tuple[float, float], resident: tuple[float, float], under: float, own: float
) -> tuple[float, bool]:
    """β₁γ₂₂ − β₂γ₁₂ (2.15, 2.17), and whether it is within range.

    `under` and `own` are the invader's and the resident's γ beneath the resident. A resident
    that cannot persist casts no shade.
    """
    shade = under if resident[0] > 0 else 0.0
    size = invader[1] * own + resident[1] * shade
    return signed(invader[0] * own - resident[0] * shade, size), (size > SMALLEST) & (
        size < LARGEST
    )


@inline
def regime_and_problem(
    c: Two, g: Two, m: Two, n: Two, first_under: Two, second_under: Two, windstorm: float
) -> tuple[int, int]:
    """Conditions 2.18, from each species' rates and its row of alpha.

    `&` in place of `and` lets the caller's loop use vector code.
    """
    first = colonising_ability(c[0], g[0], m[0] + windstorm, n[0])
    second = colonising_ability(c[1], g[1], m[1] + windstorm, n[1])
    g11, g12 = n[0] + first_under[0], n[0] + first_under[1]
    g21, g22 = n[1] + second_under[0], n[1] + second_under[1]
    a, a_in_range = _margin(first, second, g12, g22)
    b, b_in_range = _margin(second, first, g21, g11)
    mortal = (g11 > 0) & (g12 > 0) & (g21 > 0) & (g22 > 0) & (n[0] >= 0) & (n[1] >= 0)
    code = (0 if a_in_range & b_in_range else OUT_OF_SCALE) if mortal else IMMORTAL_JUVENILES
    outcome = classify(a, b, (first[0] > 0) | (second[0] > 0))
    return UNDEFINED if code else outcome, code


@kernel
def pair_regimes(
    c: Floats,
    g: Floats,
    m: Floats,
    n: Floats,
    alpha: Floats,
    windstorm: Floats,
    regime: NDArray[np.int8],
    problem: NDArray[np.int8],
) -> None:
    """The regime of each point. Flat arrays let the loop use vector code."""
    c, g, m, n, alpha = c.ravel(), g.ravel(), m.ravel(), n.ravel(), alpha.ravel()
    for p in range(len(regime)):
        i, j = 2 * p, 2 * p + 1
        regime[p], problem[p] = regime_and_problem(
            (c[i], c[j]),
            (g[i], g[j]),
            (m[i], m[j]),
            (n[i], n[j]),
            (alpha[2 * i], alpha[2 * i + 1]),
            (alpha[2 * j], alpha[2 * j + 1]),
            windstorm[p],
        )


@kernel
def pair_states(
    c: Floats,
    g: Floats,
    m: Floats,
    n: Floats,
    alpha: Floats,
    windstorm: Floats,
    regime: NDArray[np.int8],
    beta: Floats,
    invasion: Floats,
    adults: Floats,
    juveniles: Floats,
    states: NDArray[np.int32],
) -> None:
    """Invasion rates, and the densities (2.12, 2.14) of the regime already found."""
    for p in range(len(regime)):
        outcome = regime[p]
        states[p] = states_of(outcome)
        if outcome == UNDEFINED:
            for i in range(2):
                beta[p, i] = invasion[p, i] = adults[p, i] = juveniles[p, i] = np.nan
            continue
        death = (m[p, 0] + windstorm[p], m[p, 1] + windstorm[p])
        ability = (
            colonising_ability(c[p, 0], g[p, 0], death[0], n[p, 0]),
            colonising_ability(c[p, 1], g[p, 1], death[1], n[p, 1]),
        )
        own = (n[p, 0] + alpha[p, 0, 0], n[p, 1] + alpha[p, 1, 1])
        under = (n[p, 0] + alpha[p, 0, 1], n[p, 1] + alpha[p, 1, 0])
        margin = (
            _margin(ability[0], ability[1], under[0], own[1])[0],
            _margin(ability[1], ability[0], under[1], own[0])[0],
        )
        for i in range(2):
            beta[p, i] = ability[i][0]
            resident = max(ability[1 - i][0], 0.0)
            scale = 1 / (resident + own[1 - i])
            gaps, cover = own[1 - i] * scale, resident * scale
            shaded = n[p, i] * gaps + under[i] * cover
            invasion[p, i] = growth_when_rare(
                c[p, i], g[p, i] * gaps, death[i], shaded, margin[i] * scale
            )

        # Cover per unit of gap.
        if outcome == COEXISTENCE:
            # γ₁₁γ₂₂ − γ₁₂γ₂₁, as a sum of positive terms, which cannot cancel in a thin wedge.
            determinant = (own[0] * margin[0] + under[0] * margin[1]) / ability[0][0]
            ratio = (margin[0] / determinant, margin[1] / determinant)
        elif outcome == SECOND_WINS:
            ratio = (0.0, ability[1][0] / own[1])
        else:
            ratio = (0.0 if outcome == EMPTY else ability[0][0] / own[0], 0.0)
        for i in range(2):
            adults[p, i] = ratio[i] / (1 + (ratio[0] + ratio[1]))
            juveniles[p, i] = ratio[i] * death[i] / g[p, i]
