"""The compiled tests of stability and Newton's methods agree with LAPACK and with NumPy."""

import dataclasses

import numpy as np
import pytest

from sweeps.numerics.dynamics import newton, stability
from sweeps.numerics.dynamics.linearising import growth_of
from sweeps.numerics.dynamics.orbits import Effort
from sweeps.numerics.dynamics.system import System
from sweeps.numerics.dynamics.totals import Totals
from sweeps.numerics.trace import Recording

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def _with_growth(random, count, n, is_map, growth):
    """Random Jacobians in wild units, whose fastest mode grows at exactly these rates."""
    matrices = random.normal(size=(count, n, n)) * (random.random((count, n, n)) < 0.8)
    values = np.linalg.eigvals(matrices)
    if is_map:
        matrices *= ((1 + growth) / (np.abs(values).max(axis=1) + 1e-9))[:, None, None]
        matrices -= np.eye(n)
    else:
        matrices += (growth - values.real.max(axis=1))[:, None, None] * np.eye(n)
        matrices *= 10 ** random.uniform(-6, 6, (count, 1, 1))
    units = 10 ** random.uniform(-6, 6, (count, n))
    return matrices * units[:, :, None] / units[:, None, :]


@pytest.mark.parametrize("is_map", [False, True])
@pytest.mark.parametrize("n", [3, 5])
def test_squarings_tell_stability_as_eigenvalues_do(n, is_map, monkeypatch):
    random, count = np.random.default_rng(n), 4000
    growth = random.choice([-1, 1], count) * 10 ** random.uniform(-15, -0.1, count)
    slopes = _with_growth(random, count, n, is_map, growth)
    # Absent states, a state that nothing reads, and slopes that are no numbers.
    slopes[::7, 1], slopes[::7, :, 1], slopes[::11, :, 2] = 0, 0, 0
    slopes[5::97, 0, 2], slopes[6::97, 1, 1], slopes[8] = np.nan, np.inf, 0
    np.testing.assert_array_equal(
        stability.are_stable(slopes, is_map), growth_of(slopes, is_map) <= 0
    )

    left_open = []
    monkeypatch.setattr(
        stability, "growth_of", lambda *given: left_open.extend(given[0]) or growth_of(*given)
    )
    clear = _with_growth(random, count, n, is_map, np.sign(growth) * 0.01)
    stability.are_stable(clear, is_map)
    assert len(left_open) < 0.05 * count


@pytest.mark.parametrize("is_map", [False, True])
def test_two_slow_modes_that_nearly_coincide_do_not_mislead_the_squarings(is_map):
    random, count = np.random.default_rng(0), 4000
    growth = random.choice([-1, 1], count) * 10 ** random.uniform(-6, -2, count)
    jordan = np.tile([[0.0, 1, 0], [0, 0, 0], [0, 0, -0.5]], (count, 1, 1))
    jordan[:, 0, 0], jordan[:, 1, 1] = growth, -np.abs(growth)
    basis = np.linalg.qr(random.normal(size=(count, 3, 3)))[0]
    slopes = basis @ jordan @ basis.transpose(0, 2, 1)
    np.testing.assert_array_equal(stability.are_stable(slopes, is_map), growth < 0)


def _competitors(is_map):
    """Three competitors, and points whose interior equilibrium is known. It may not be positive."""

    def equations(v):
        crowding = [sum(v[3 + 3 * i + j] * v[j] for j in range(3)) for i in range(3)]
        if is_map:
            return [2 * v[i] / (1 + crowding[i]) for i in range(3)]
        return [v[i] * (1 - crowding[i] ** 3) for i in range(3)]

    random = np.random.default_rng(1)
    units = 10 ** random.uniform(-5, 5, (300, 1, 3))
    alpha = np.maximum(random.uniform(0, 0.9, (300, 3, 3)), np.eye(3)) / units
    roots = np.linalg.solve(alpha, np.ones((300, 3, 1)))[..., 0]
    system = System(Recording(equations, 13), 3, 9, is_map)
    return system, Effort(alpha.reshape(-1, 9), 1e-6, 1024), roots, units[:, 0]


@pytest.mark.parametrize("is_map", [False, True])
def test_both_statements_of_newtons_methods_find_the_same_roots(is_map, monkeypatch):
    system, effort, exact, units = _competitors(is_map)
    which, nobody = np.arange(len(exact)), np.zeros(exact.shape, dtype=bool)
    is_interior = (exact > 0).all(axis=1)
    assert 0.05 < is_interior.mean() < 0.95
    for method in (newton.interior_roots, newton._interior_with_numpy):
        roots, found = method(system, effort, which, 0.4 * units, ~nobody, nobody)
        assert not found[~is_interior].any()
        assert found[is_interior].mean() > 0.9
        np.testing.assert_allclose(roots[found], exact[found], rtol=1e-10)

    random = np.random.default_rng(2)
    start = np.abs(exact) * np.exp(random.normal(size=exact.shape) * 0.1)
    start[::3, 0], start[1::5, 1] = 0, 1e-7 * units[1::5, 1]
    given = system, effort, which, start, np.maximum(start, units), start == 0
    compiled = [newton.nearby_roots(*given, drift) for drift in (0, 8)]
    assert 0.2 < compiled[0][1].mean() < 0.9 < compiled[1][1].mean()
    monkeypatch.setattr(newton, "MOST_TRACED", 0)
    for drift, (roots, found) in zip((0, 8), compiled, strict=True):
        same, also = newton.nearby_roots(*given, drift)
        np.testing.assert_array_equal(found, also)
        np.testing.assert_allclose((roots / units)[found], (same / units)[found], atol=1e-13)
        assert not roots[::3, 0].any()


def test_a_root_does_not_depend_on_whether_other_points_have_totals():
    system, effort, exact, _ = _competitors(is_map=False)
    start, weights = 1.01 * np.abs(exact), np.zeros((len(exact), 1, 3))
    weights[::2] = 1
    mixed = dataclasses.replace(effort, totals=Totals.starting_from(system, weights, start))
    alone, among = (
        newton.nearby_roots(system, each, np.arange(len(exact)), start, start, start == 0)[0]
        for each in (effort, mixed)
    )
    np.testing.assert_array_equal(alone[1::2], among[1::2])
    assert (alone[::2] != among[::2]).any()
