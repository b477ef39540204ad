"""Taylor's method: its series, its order, its accuracy, and the points that it must hand on."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

from forest_models import ode
from sweeps.numerics.ode import repeating
from sweeps.numerics.ode.driver import attempt, explicit_first
from sweeps.numerics.ode.series import Expansion, polynomial
from sweeps.numerics.trace import FUNCTIONS, Recording, on_arrays
from tests.numerics.smooth_models import DECEPTIVE, IN_REAL_UNITS, error
from tests.numerics.test_solver import robertson, spiral, spiral_at, squared
from tests.support.equations import PREDATION, solved


def series_of(rates, start, order, unit=1.0):
    """States × terms, worked out with NumPy from the tape."""

    def traced(inputs):
        *y, t = inputs
        expansion = Expansion(rates(y, t), y, t)
        assert expansion.is_smooth
        return [term for own in expansion.series(order, unit).states for term in own]

    terms = Recording(traced, len(start) + 1).play([*start, 0.0], on_arrays)
    return np.reshape(terms, (len(start), order + 1))


SMOOTH = {
    name: function
    for name, function in FUNCTIONS.items()
    if name not in ("ceil", "floor", "rint", "fabs", "tgamma")
} | {
    "power": lambda x: x**2.7,
    "exponential": lambda x: 3.0**x,
    "both": lambda x: x ** (1 + x),
    "quotient": lambda x: (1 - x) / (2 + x * x) - 3 / x + x / 7,
    "multiples": lambda x: 3 * np.exp(x) + 2 * np.exp(-x) * np.exp(-x),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_the_series_of_a_function_is_that_of_cauchys_integral(name):
    function, radius = SMOOTH[name], 0.2
    circle = radius * np.exp(2j * np.pi * np.arange(128) / 128)
    expected = np.fft.fft(function(0.4 + circle + circle**2))[:14].real / 128
    terms = series_of(lambda y, t: [function(0.4 + t + t * t)], [0.0], 14, unit=radius)[0]
    assert_allclose(terms[1:] * np.arange(1, 15) / radius, expected, rtol=1e-9, atol=1e-14)


def test_series_against_closed_forms():
    k = np.arange(21)
    assert_allclose(series_of(lambda y, t: [y[0] * y[0]], [0.5], 20)[0], 0.5 ** (k + 1), rtol=1e-14)
    factorials = np.array([math.factorial(n) for n in k], float)
    assert_allclose(series_of(lambda y, t: [-3 * y[0]], [1.0], 20)[0], (-3.0) ** k / factorials)


@pytest.mark.parametrize("order", [8, 11])
def test_a_step_has_its_order(order):
    terms = series_of(lambda y, t: spiral(y), spiral_at(0), order)
    coarse, fine = (
        np.linalg.norm([polynomial(own, h) for own in terms] - spiral_at(h)) for h in (0.3, 0.15)
    )
    assert np.log2(coarse / fine) == pytest.approx(order + 1, abs=0.5)


def spiralling(y):
    return (spiral(y),)


@pytest.mark.parametrize("rtol", [1e-5, 1e-8, 1e-12])
def test_the_error_follows_the_tolerance_in_a_few_steps(rtol):
    """Order 5 needs over 1,000 steps for 1e-12. The times fall between the ends of steps."""
    times = np.linspace(0, 20, 301)
    limits = {"rtol": rtol, "atol": rtol, "max_steps": 80, "stiff": False}
    (found,), problem = ode.solve(spiralling, [[spiral_at(0)]], [], times, **limits)
    assert problem == 0
    assert np.abs(found[0] - spiral_at(times).T).max() < 3 * rtol


@pytest.fixture
def methods(monkeypatch):
    """The methods that some point has needed, in order."""
    used, run = [], repeating.Attempt.run

    def noted(self, *arguments):
        used.append("Taylor" if self.state_rows > repeating.STATE_ROWS else "order 5")
        run(self, *arguments)

    monkeypatch.setattr(repeating.Attempt, "run", noted)
    return used


@pytest.mark.thorough
@pytest.mark.parametrize("name", IN_REAL_UNITS)
def test_models_in_their_own_units_against_scipy(name, methods):
    exact = IN_REAL_UNITS[name].scipys()
    for rtol in (1e-6, 1e-10):
        methods.clear()
        assert error(IN_REAL_UNITS[name].ours(rtol), exact) < 10 * rtol
        assert methods[0] == "Taylor"


@pytest.mark.thorough
@pytest.mark.parametrize("name", DECEPTIVE)
def test_a_series_that_deceives_does_no_harm(name):
    assert error(DECEPTIVE[name].ours(1e-9), DECEPTIVE[name].scipys()) < 1e-8


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        ("x * (1 - x)", ["Taylor"]),
        ("1 - where(2 > k, x, x^2)", ["Taylor"]),
        ("exp(-((t - 5) / 0.001)^2)", ["Taylor"]),
        ("1 - min(x, 0.7)", ["order 5"]),
        ("1 - abs(x - 0.7)", ["order 5"]),
        ("where(t < 5, 1, 0) - x", ["order 5"]),
        ("1 - sqrt(x - 0.5)", ["Taylor", "order 5"]),
        ("1e6 * (1 - x)", ["Taylor", "order 5"]),
    ],
)
def test_the_method_follows_from_the_equations_and_the_point(rate, expected, methods):
    given = {"times": [10], "initial_x": 0.5, "rtol": 1e-8} | ({"k": 1} if "k" in rate else {})
    found = solved({"rates": {"x": rate}}, outputs=["x"], **given)["x"]
    assert methods == expected
    assert np.isfinite(found).all()
    if "exp" in rate:
        assert found[0, 0] - 0.5 == pytest.approx(0.001 * np.pi**0.5, rel=1e-5)


def test_a_stiff_point_changes_over():
    times = np.geomspace(1e-3, 1e5, 9)
    expected = solve_ivp(
        lambda _, y: robertson(y, 3e7)[0],
        *((0, 1e5), [1, 0, 0], "LSODA", times),
        rtol=1e-12,
        atol=1e-20,
    )
    limits = {"rtol": 1e-9, "atol": 1e-16, "max_steps": 2000, "stiff": False}
    (found,), _ = ode.solve(robertson, [[[1, 0, 0]]], [[3e7]], times, **limits)
    assert_allclose(found[0], expected.y.T, rtol=1e-8)


def test_points_that_blow_up_are_blank_and_no_step_passes_the_pole():
    k = np.array([-1, 0.05, 3, np.nan, 0, np.inf, -1e9])
    (found,), problem = ode.solve(squared, [np.ones((7, 1))], [k], [0, 0.1, 10], stiff=False)
    failed = ~(k < 0.1)
    assert list(problem != 0) == list(failed)
    assert set(problem[failed]) <= set(ode.PROBLEMS)
    assert np.isnan(found[failed]).all()
    exact = 1 / (1 - np.outer(k[~failed], [0, 0.1, 10]))
    assert_allclose(found[~failed, :, 0], exact, rtol=2e-6, atol=1e-9)


def draining(y, k):
    return ([2 - k * np.sqrt(y[0]), y[0] - k * k * y[1]],)


def test_no_point_depends_on_its_batch_or_on_the_number_of_lanes(monkeypatch, methods):
    """Among these points are some for each of the three methods."""
    k, times = np.geomspace(0.1, 300, 40), np.linspace(0, 9, 30)
    start = np.column_stack([np.arange(40) % 3, np.ones(40)])

    def solution(rows):
        return ode.solve(draining, [start[rows]], [k[rows]], times, rtol=1e-7, stiff=False).states[
            0
        ]

    together = solution(slice(None))
    assert methods == ["Taylor", "order 5", "order 5"]
    assert np.isfinite(together).all()
    assert_array_equal(np.concatenate([solution([p]) for p in range(40)]), together)
    monkeypatch.setattr(repeating, "_WORTH_WIDENING", -1.0)
    assert_array_equal(solution(slice(None, None, -1))[::-1], together)


def test_the_times_in_between_change_no_value():
    def last(times):
        found = solved({"rates": PREDATION}, outputs=["N"], K=3, times=times, rtol=1e-9)
        return found["N"][0, -2:]

    assert_array_equal(last([49.5, 50]), last(np.linspace(0, 50, 101).tolist()))


def test_units_change_nothing():
    def prey(scale):
        rates = {name: f"({rate}) / {scale}" for name, rate in PREDATION.items()}
        return solved({"rates": rates}, outputs=["N"], K=3, times=[60 * scale], rtol=1e-12)["N"]

    assert_allclose([prey(1e-40), prey(1e40)], [prey(1.0)] * 2, rtol=1e-10)


def crowded(y):
    return ([-sum(a * b for b in y[k:]) for k, a in enumerate(y)],)


def test_a_series_that_would_cost_too_much_is_not_traced():
    taylor = explicit_first(1e-6)[0]
    assert attempt(crowded, None, ((2,),), (), taylor) is not None
    assert attempt(crowded, None, ((30,),), (), taylor) is None
