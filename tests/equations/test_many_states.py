"""Models of many states, whose steps use subroutines and sparse elimination, against SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from tests.support.equations import solved

TIMES = [0.5, 5.0, 30.0]


def followed(rates, start):
    ends = solve_ivp(rates, (0, TIMES[-1]), start, "Radau", TIMES, rtol=1e-10, atol=1e-13)
    return ends.y.T


@pytest.mark.thorough
def test_stiff_competitors_that_all_meet_in_seasons():
    n, random = 36, np.random.default_rng(0)
    alpha, r = random.uniform(0, 0.05, (n, n)) + np.eye(n), np.geomspace(0.3, 3e4, n)
    model = {"rates": {"N[i]": "r[i] * N[i] * (1 + sin(t) / 4 - sum(alpha[i, j] * N[j]))"}}
    names = [f"s{k}" for k in range(n)]
    given = {
        "r": r.tolist(),
        "alpha": alpha.tolist(),
        "initial_N": 0.1,
        "times": TIMES,
        "rtol": 1e-8,
    }
    found = solved(model | {"period": "2 * pi"}, names, outputs=["N"], **given)["N"][0]
    true = followed(lambda t, x: r * x * (1 + np.sin(t) / 4 - alpha @ x), np.full(n, 0.1))
    assert_allclose(found, true, rtol=1e-6)


@pytest.mark.thorough
def test_a_stiff_ring_of_patches_that_is_listed_species_by_species():
    m, room = 30, 1 + np.arange(30) / 30

    def spread(name, k):
        return f"({name}{(k - 1) % m} + {name}{(k + 1) % m} - 2 * {name}{k})"

    rates = {
        f"R{k}": f"R{k} * (1 - R{k} / {room[k]} - C{k}) + 2000 * {spread('R', k)}" for k in range(m)
    }
    rates |= {f"C{k}": f"C{k} * (R{k} - {k / m}) + 0.1 * {spread('C', k)}" for k in range(m)}
    starts = {f"initial_{name}": 0.2 for name in rates}
    found = solved({"rates": rates}, outputs=list(rates), times=TIMES, rtol=1e-8, **starts)

    def plain(_, x):
        x = x.reshape(2, m)
        (R, C), mixing = x, np.roll(x, 1, axis=1) + np.roll(x, -1, axis=1) - 2 * x
        growth = [R * (1 - R / room - C), C * (R - np.arange(m) / m)]
        return (growth + [[2000], [0.1]] * mixing).ravel()

    true = followed(plain, np.full(2 * m, 0.2))
    assert_allclose(np.column_stack([found[name][0] for name in rates]), true, rtol=1e-6)
