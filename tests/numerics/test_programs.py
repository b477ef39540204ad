"""Traced functions against NumPy, compiled and interpreted."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from forest_models import ode
from sweeps.numerics import program
from sweeps.numerics.derivatives import jacobian
from sweeps.numerics.ode.steps import dormand_prince_step
from sweeps.numerics.routine import Routine
from sweeps.numerics.trace import FUNCTIONS, do

X = np.linspace(0.05, 0.95, 11)


def computed(function, x=X):
    def body(_, x):
        values = function(x[0])
        return {"values": values, "slopes": [row[0] for row in jacobian(values, x)]}

    found = Routine(body, 0, {"x": 1})(np.empty((1, 0)), np.zeros(len(x), np.int64), x=x)
    return found["values"].T, found["slopes"].T


def everything(x):
    kinks = [np.minimum(x, 0.42), np.maximum(x**2, 0.3), np.where(x > 0.33, 3 * x, -x), x % 0.37]
    return [*(f(x + 0.01) for f in FUNCTIONS.values()), *kinks, 2**x, x**2.5, 1 / x - x * x]


@pytest.mark.parametrize("longest", [program.LONGEST_WHOLE, 0])
def test_functions_and_their_slopes(longest, monkeypatch):
    draws, _ = computed(lambda x: [do("random", x, 1.0)])
    monkeypatch.setattr(program, "LONGEST_WHOLE", longest)
    values, slopes = computed(everything)
    assert_allclose(values, everything(X), rtol=1e-14)
    ahead, behind = (np.array(everything(X + step)) for step in (1e-6, -1e-6))
    assert_allclose(slopes, (ahead - behind) / 2e-6, rtol=1e-7, atol=1e-8)
    assert (computed(lambda x: [do("random", x, 1.0)])[0] == draws).all()
    powers = np.linspace(-300, 300, 1001)
    assert_allclose(
        computed(lambda x: [do("bounded_exp", x)], powers)[0][0], np.exp(powers), rtol=1e-15
    )


def test_min_and_max_keep_a_nan():
    values, _ = computed(
        lambda x: [f(*pair) for f in (np.minimum, np.maximum) for pair in ((x, 1), (1, x))],
        np.array([np.nan]),
    )
    assert np.isnan(values).all()


def test_the_explicit_method_has_its_orders():
    def errors(h):
        taken, _ = dormand_prince_step(lambda y: [-(y[0] ** 2)], [1.0], h)
        d0, d1, d2 = (terms[0] for terms in taken.dense)
        third = 1 + (taken.end[0] - 1 + 2 / 3 * (d0 + (d1 + d2 / 3) / 3)) / 3
        return np.abs([taken.end[0] - 1 / (1 + h), taken.error[0], third - 1 / (1 + h / 3)])

    assert (np.log2(errors(0.02) / errors(0.01)) > [5.7, 4.8, 4.8]).all()


def test_the_public_solver_takes_kinks_and_time():
    def rates(N, R, k, *, t):
        growth = np.minimum(R / (k + R), np.clip(np.cos(t), 0.2, 0.9)) * N
        return growth - 0.3 * N, np.where(R < 1, 1.0, 0.5) - R - growth.sum() * np.max(k)

    k, times = np.array([0.2, 0.7]), [1, 5, 12]
    found = ode.solve(rates, [[[0.1, 0.2]], [[2, 2]]], [[k]], times, rtol=1e-9, atol=1e-12)
    true = solve_ivp(
        lambda t, v: np.concatenate(rates(v[:2], v[2:], k, t=t)),
        *((0, 12), [0.1, 0.2, 2, 2], "DOP853", times),
        rtol=1e-11,
        atol=1e-13,
    )
    assert_allclose(np.concatenate(found.states, axis=2)[0], true.y.T, rtol=1e-6)
