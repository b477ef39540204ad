"""Straight isoclines rule out just the sets whose one equilibrium has a density below 0."""

import numpy as np
import pytest

from sweeps.numerics.dynamics.isoclines import have_no_equilibrium
from sweeps.numerics.dynamics.system import System
from sweeps.numerics.trace import Recording

SPECIES = 4
# Each has no growth where the crowding c is 1, and only there.
STRAIGHT = {
    "seed bank": (True, lambda n, c: 0.25 * n + 3 * n / (1 + 3 * c)),
    "Ricker": (True, lambda n, c: n * np.exp(2 * (1 - c))),
    "Gompertz": (False, lambda n, c: -n * np.log(c)),
    "Smith": (False, lambda n, c: n * (4 / (c / 2 + 1.5) - 2)),
}
OTHERS = {
    "two levels": (False, lambda n, c: n * (1 - c) * (c - 0.2)),
    "a power": (False, lambda n, c: n * (1 - (c - 2) ** 2.5)),
    "Allee": (True, lambda n, c: 4 * n * n / (1 + n) / (1 + c)),
    "arrivals": (False, lambda n, c: 1 - c),
}


def _ruled_out(is_map, equation, alpha, present):
    def equations(v):
        rows = (v[SPECIES * (k + 1) : SPECIES * (k + 2)] for k in range(SPECIES))
        sums = (sum(a * n for a, n in zip(row, v, strict=False)) for row in rows)
        return list(map(equation, v, sums))

    recording = Recording(equations, SPECIES + SPECIES**2 + 1)
    system = System(recording, SPECIES, SPECIES**2, is_map, tuple((k,) for k in range(SPECIES)))
    constants = alpha.reshape(len(alpha), -1)
    return have_no_equilibrium(system, constants, np.arange(len(alpha)), present)


def _sets():
    random = np.random.default_rng(0)
    units = 10 ** random.uniform(-6, 6, (500, 1, SPECIES))
    alpha = random.uniform(-0.1, 1, (500, SPECIES, SPECIES)) / units
    return alpha, random.random((500, SPECIES)) < 0.7


@pytest.mark.parametrize("name", STRAIGHT)
def test_a_set_is_ruled_out_just_if_its_root_has_a_density_below_zero(name):
    alpha, present = _sets()
    expected = [
        (np.linalg.solve(a[np.ix_(own, own)], np.ones(own.sum())) < 0).any()
        for a, own in zip(alpha, present, strict=True)
    ]
    np.testing.assert_array_equal(_ruled_out(*STRAIGHT[name], alpha, present), expected)


@pytest.mark.parametrize("name", OTHERS)
def test_no_set_is_ruled_out_under_other_equations(name):
    assert not _ruled_out(*OTHERS[name], *_sets()).any()


def test_species_that_are_alike_have_a_line_of_equilibria_and_are_not_ruled_out():
    random = np.random.default_rng(1)
    alpha = random.uniform(0.1, 1, (500, 1, SPECIES)) * (
        1 + 1e-16 * random.normal(size=(500, 4, 4))
    )
    assert not _ruled_out(*STRAIGHT["seed bank"], alpha, np.ones((500, SPECIES), bool)).any()
