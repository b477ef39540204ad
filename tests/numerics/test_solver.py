import platform
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from forest_models import ode
from sweeps.numerics import machine_code
from sweeps.numerics.ode.driver import IMPLICIT, attempt
from sweeps.numerics.ode.steps import RODAS5P, rosenbrock_step


def spiral(y):
    """r′ = r(1 − r²) at unit angular speed: nonlinear, coupled, and solvable."""
    u, v = y
    pull = 1 - u * u - v * v
    return [u * pull - v, v * pull + u]


def spiral_at(t):
    return np.array([np.cos(t), np.sin(t)]) / np.sqrt(1 + 3 * np.exp(-2 * t))


def spiral_step(y, h):
    u, v = y
    matrix = [[1 - 3 * u * u - v * v, -2 * u * v - 1], [1 - 2 * u * v, 1 - u * u - 3 * v * v]]
    return rosenbrock_step(RODAS5P, spiral, matrix, list(y), h)


def order(error_at, coarse):
    return np.log2(np.linalg.norm(error_at(coarse)) / np.linalg.norm(error_at(coarse / 2)))


def test_the_method_converges_at_order_five():
    def error(h):
        y = spiral_at(0)
        for _ in range(round(2 / h)):
            y = spiral_step(y, h).end
        return y - spiral_at(2)

    assert order(error, 1 / 32) == pytest.approx(5, abs=0.1)


def test_the_error_estimate_and_the_interpolant_are_of_order_four():
    def interpolation_error(h, s=0.3):
        start, taken = spiral_at(0), spiral_step(spiral_at(0), h)
        d = np.array(taken.dense)
        inside = (1 - s) * start + s * (taken.end + (1 - s) * (d[0] + s * (d[1] + s * d[2])))
        return inside - spiral_at(s * h)

    assert order(lambda h: spiral_step(spiral_at(0), h).error, 1 / 128) == pytest.approx(5, abs=0.1)
    assert order(interpolation_error, 1 / 128) == pytest.approx(5, abs=0.1)


def test_a_very_stiff_mode_is_gone_after_one_step():
    assert (
        abs(rosenbrock_step(RODAS5P, lambda y: [-1e12 * y[0]], [[-1e12]], [1.0], 1.0).end[0])
        < 1e-10
    )


def robertson(y, k):
    slow, fast, back = 0.04 * y[0], k * y[1] ** 2, 1e4 * y[1] * y[2]
    return ([back - slow, slow - fast - back, fast],)


def van_der_pol(y, mu):
    return ([y[1], mu * (1 - y[0] ** 2) * y[1] - y[0]],)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("rates", "start", "parameter", "times", "rtol"),
    [
        (robertson, [1, 0, 0], 3e7, np.geomspace(1e-3, 1e6, 19), 5e-6),
        (van_der_pol, [2, 0], 100.0, np.linspace(10, 100, 10), 5e-6),
    ],
)
def test_stiff_problems_against_radau(rates, start, parameter, times, rtol):
    expected = solve_ivp(
        lambda _, y: rates(y, parameter)[0],
        (0, times[-1]),
        start,
        "Radau",
        times,
        rtol=1e-9,
        atol=1e-14,
    )
    (found,), problem = ode.solve(rates, [[start]], [[parameter]], times, atol=1e-12)
    assert problem == 0
    assert_allclose(found[0], expected.y.T, rtol=rtol, atol=1e-12)


def every_operation(y, k):
    u, v = y
    return (
        [
            np.exp(-u * v) - k * np.sqrt(u) + 2**-v - abs(u - 3) / (1 + v),
            np.log(1 + u) + 1 / v - v**1.5 * u**k - -u,
        ],
    )


def test_every_operation_and_its_derivative():
    """A wrong Jacobian would cut the order, and with it the steps allowed here would run out."""
    times = np.linspace(0.1, 0.5, 5)
    expected = solve_ivp(
        lambda _, y: every_operation(y, 0.3)[0],
        (0, 0.5),
        [2, 1],
        "DOP853",
        times,
        rtol=1e-13,
        atol=0,
    )
    found = ode.solve(
        every_operation, [[[2, 1]]], [[0.3]], times, rtol=1e-11, atol=0, max_steps=200
    )
    assert_allclose(found.states[0][0], expected.y.T, rtol=1e-10)


def squared(y, k):
    return (k * y * y,)


def test_points_that_blow_up_are_blank_and_leave_their_neighbours_alone():
    k = np.array([-1, 0.05, 3, np.nan, 0, np.inf, -1e9] * 3)
    (found,), problem = ode.solve(squared, [np.ones((21, 1))], [k], [0, 0.1, 10])
    failed = ~(k < 0.1)
    assert list(problem != 0) == list(failed)
    assert set(problem[failed]) <= set(ode.PROBLEMS)
    assert np.isnan(found[failed]).all()
    exact = 1 / (1 - np.outer(k[~failed], [0, 0.1, 10]))
    assert_allclose(found[~failed, :, 0], exact, rtol=2e-6, atol=1e-9)


def test_running_out_of_steps_is_a_problem():
    (found,), problem = ode.solve(squared, [[[1.0]]], [[-1.0]], [100], max_steps=3)
    assert "too many steps" in ode.PROBLEMS[problem[0]].message
    assert np.isnan(found).all()


def test_nothing_to_integrate():
    assert ode.solve(squared, [[[2.0]]], [[1.0]], [0]).states[0] == 2
    assert ode.solve(squared, [np.ones((0, 1))], [[]], [1]).states[0].shape == (0, 1, 1)


@pytest.mark.parametrize("times", [[], [1, 1], [2, 1], [-1, 1], [np.inf], 5])
def test_bad_times_are_refused(times):
    with pytest.raises(ValueError, match="times must"):
        ode.solve(squared, [[[1.0]]], [[1.0]], times)


def test_rates_that_cannot_be_traced_are_refused():
    with pytest.raises(TypeError, match="cannot branch"):
        ode.solve(lambda y: ([y[0] if y[0] > 0 else 0.0],), [[[1.0]]], [], [1])
    with pytest.raises(ValueError, match="must match the states"):
        ode.solve(lambda y: (y, y), [[[1.0]]], [], [1])


def test_functions_that_differ_in_a_constant_do_not_share_compiled_code():
    for rate in (1.0, 2.0):
        found = ode.solve(lambda y, k=rate: (-k * y,), [[[1.0]]], [], [1])
        assert found.states[0] == pytest.approx(np.exp(-rate), rel=1e-6)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="reads x86 assembly")
def test_the_step_has_no_scalar_arithmetic():
    program = attempt(robertson, None, ((3,),), ((),), IMPLICIT).program
    module = machine_code.module_of("step", program.steps, program.updates, program.flag)
    code = machine_code.toolchain()[0].emit_assembly(module)
    kinds = re.findall(r"^\s+v?(?:fn?m)?(?:add|sub|mul|div)\d*([sp])d\s", code, re.MULTILINE)
    assert kinds.count("p") > 300
    assert "s" not in kinds
