"""Cycles where Newton's method could be slow or wrong: in chaos, and on the edge of extinction."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

from sweeps.numerics import routine
from sweeps.numerics.dynamics import certificates, columns, cycles, shooting, stepping
from sweeps.numerics.dynamics.orbits import CYCLE, EQUILIBRIUM, IRREGULAR, Effort, Orbits
from sweeps.numerics.dynamics.system import System
from sweeps.numerics.trace import Recording
from tests.support.equations import PREDATION, solved

FOOD_CHAIN = {
    "X": "X * (1 - X) - 5 * X * Y / (1 + b * X)",
    "Y": "5 * X * Y / (1 + b * X) - 0.1 * Y * Z / (1 + 2 * Y) - 0.4 * Y",
    "Z": "0.1 * Y * Z / (1 + 2 * Y) - 0.01 * Z",
}
CHAIN_START = {"initial_X": 0.8, "initial_Y": 0.2, "initial_Z": 8}


def flow(rates, size):
    """A system with one constant, from a function of the states and that constant."""
    return System(Recording(lambda v: rates(*v[:-1]), size + 2), size, 1, is_map=False)


def followed(system, constants, start, *stretches):
    """Orbits after stretches of so many steps, and their effort."""
    effort, count = Effort(np.array(constants, float)[:, None], 1e-6, 1024), len(constants)
    starts = np.tile(np.array(start, float), (count, 1))
    orbits = Orbits.starting(system, np.arange(count), starts, np.full(count, np.nan))
    for steps in stretches:
        stepping.plain(system)(orbits, effort, steps=steps)
    return orbits, effort


# Its cycle is the circle of radius √r. That has the period 2π and the multiplier exp(−4πr).
CIRCLE = flow(lambda x, y, r: [x * (r - x * x - y * y) - y, y * (r - x * x - y * y) + x], 2)


@pytest.mark.thorough
def test_a_multiplier_near_1_is_exact_and_any_other_is_close():
    r = np.array([1e-4, 1e-3, 0.02, 0.2])
    orbits, effort = followed(CIRCLE, r, [0.1, 0], 20_000, 100)
    orbits.period[:] = 6.25
    with np.errstate(all="ignore"):
        shot = shooting.shoot(CIRCLE, orbits, effort, cycles.ranges(CIRCLE, orbits), False, 40)
    assert shot.closed.all()
    assert_allclose(orbits.period, 2 * np.pi, rtol=1e-8)
    assert_allclose(np.hypot(*orbits.y.T), np.sqrt(r), rtol=1e-5)
    errors = np.abs(np.linalg.eigvals(shot.matrices)).max(axis=1) - np.exp(-4 * np.pi * r)
    assert (np.abs(errors) < [5e-8, 5e-8, 1e-4, 1e-4]).all()


@pytest.mark.thorough
def test_a_cycle_that_is_found_from_many_turns_has_its_least_period():
    orbits, effort = followed(CIRCLE, [0.5] * 4, [0.1, 0], 400, 100)
    orbits.turns[:] = [1, 2, 9, 32]
    with np.errstate(all="ignore"):
        cycles.try_cycles(CIRCLE, orbits, effort, stage=3, steps=10_000)
    assert (orbits.kind == CYCLE).all()
    assert_allclose(orbits.period, 2 * np.pi, rtol=1e-8)


@pytest.mark.thorough
def test_a_spiral_does_not_reach_a_point_that_it_does_not_go_round():
    orbits, effort = followed(CIRCLE, [-0.002] * 2, [0.03, 0], 100)
    proposed = orbits.copy()
    proposed.low = proposed.high = proposed.y = np.array([[0.0, 0.0], [0.1, 0.0]])
    period = np.full(2, 2 * np.pi)
    with np.errstate(all="ignore"):
        reached = certificates.is_reached(CIRCLE, orbits, proposed, effort, period, stage=2)
    assert reached.tolist() == [True, False]


@pytest.mark.thorough
def test_a_food_chain_doubles_into_chaos_and_few_of_its_repelling_cycles_are_closed(monkeypatch):
    b, fine_laps, lap = [2.05, 2.2, 2.32, 2.385, 2.8, 3.0], [], shooting._lap

    def counted(system, guess, *others):
        result = lap(system, guess, *others)
        fine_laps.extend(guess.period[result.is_fine])
        return result

    monkeypatch.setattr(shooting, "_lap", counted)
    found = solved({"rates": FOOD_CHAIN}, points={"b": b}, **CHAIN_START)
    assert found["attractor"].tolist() == [EQUILIBRIUM, *[CYCLE] * 3, IRREGULAR, IRREGULAR]
    # The search follows a chaotic orbit for a time of about 50,000.
    assert sum(fine_laps) < 20_000

    def field(_, v, b):
        eaten, taken = 5 * v[0] * v[1] / (1 + b * v[0]), 0.1 * v[1] * v[2] / (1 + 2 * v[1])
        return [v[0] * (1 - v[0]) - eaten, eaten - taken - 0.4 * v[1], taken - 0.01 * v[2], v[2]]

    for k, turns in ((1, 1), (2, 2), (3, 4)):
        period = found["period"][k]
        times = 8000 + period * np.array([0, 0.5, 1])
        settings = {"args": (b[k],), "rtol": 1e-10, "atol": 1e-12}
        start, half, end = solve_ivp(
            field, (0, times[-1]), [0.8, 0.2, 8, 0], "LSODA", times, **settings
        ).y.T
        assert_allclose(end[:3], start[:3], rtol=1e-5)
        assert not np.allclose(half[:3], start[:3], rtol=1e-3)
        assert 50 * turns < period < 75 * turns
        assert found["mean_Z"][k] == pytest.approx((end[3] - start[3]) / period, rel=1e-6)


@pytest.mark.thorough
def test_a_rare_rival_that_slowly_loses_amid_chaos_dies_out():
    # W eats as Z does and dies a little faster, so that W / Z falls at exactly the rate 0.01·e.
    rates = FOOD_CHAIN | {
        "Y": FOOD_CHAIN["Y"].replace("* Z", "* (Z + W)"),
        "W": "0.1 * Y * W / (1 + 2 * Y) - 0.01 * (1 + e) * W",
    }
    points = {"e": [5e-4, 2e-3, 1e-2]}
    found = solved({"rates": rates}, points=points, b=3, initial_W=1e-4, **CHAIN_START)
    assert found["attractor"].tolist() == [IRREGULAR] * 3
    assert found["mean_W"].tolist() == [0] * 3


@pytest.mark.thorough
def test_a_trough_keeps_its_digits_without_logarithms():
    # Immigration, though it is 0, keeps the states from being followed as logarithms.
    rates = {name: f"{rate} + arrivals" for name, rate in PREDATION.items()}
    points, outputs = {"K": [4, 6, 8, *np.linspace(22, 30, 17)]}, ["period", "min_N"]
    found = solved({"rates": rates}, None, points, outputs, arrivals=0)
    exact = solved({"rates": PREDATION}, None, points, outputs)
    assert_allclose(found["period"][:3], exact["period"][:3], rtol=1e-9)
    assert_allclose(found["min_N"][:3], exact["min_N"][:3], rtol=3e-8)
    # Troughs of 1e-20 are beyond the solver, and must not give a false period.
    assert (exact["min_N"][3:] < 1e-19).all()
    assert not (np.abs(found["period"] / exact["period"] - 1) > 1e-4).any()


SEASON = "0.5 * sin(2 * pi * t)"
STAGES = {"J": f"(1 + e) * A - J + {SEASON} * J", "A": f"J - A - A * A + {SEASON} * A"}


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("model", "species"),
    [
        ({"rates": STAGES, "period": 1}, None),
        ({"rates": STAGES, "period": 1, "populations": {"oak": ["J", "A"]}}, ["oak"]),
        ({"rates": {"A": "A * (e + 0.5 * sin(pi * t / 5) - A)"}, "period": 10}, None),
        ({"next": {"A": "A * exp(e + 0.5 * cos(pi * t) - A)"}, "period": 2}, None),
    ],
    ids=["states", "species", "logarithm", "map"],
)
def test_a_forced_population_at_its_threshold_has_no_false_tiny_cycle(model, species):
    # To first order in the growth e, the mean of A is e, or 0 if that is negative.
    e = np.array([-1e-4, -1e-5, -1e-6, -1e-8, 1e-7, 1e-6, 1e-5])
    found = solved(model, species, {"e": e}, ["attractor", "mean_A"])
    assert found["attractor"].tolist() == [EQUILIBRIUM] * 4 + [CYCLE] * 3
    assert_allclose(found["mean_A"].ravel(), np.maximum(e, 0), rtol=1e-3)


@pytest.mark.thorough
def test_twice_the_lanes_change_no_bit(monkeypatch):
    found = []
    for seconds in (np.inf, -1):
        monkeypatch.setattr(routine, "_SECONDS_BEFORE_WIDENING", seconds)
        found.append(solved({"rates": PREDATION}, points={"K": np.linspace(1, 6, 45)}))
    for name, values in found[0].items():
        assert_array_equal(found[1][name], values, name)


@pytest.mark.parametrize("shape", [(5, 3), (200, 1), (200, 3), (200, 20), (0, 3)])
def test_work_by_columns_gives_what_numpy_does(shape):
    random = np.random.default_rng(0)
    values = np.where(random.random(shape) < 0.05, np.nan, random.random(shape))
    assert_array_equal(columns.largest_in_row(values), values.max(axis=1))
    assert_array_equal(columns.in_any_column(values > 0.7), (values > 0.7).any(axis=1))
    assert_array_equal(columns.in_every_column(values > 0.2), (values > 0.2).all(axis=1))
    rows = random.permutation(2 * len(values))[: len(values)]
    for given in (values, values[:, ::-1], values > 0.5):
        array, expected = np.zeros((2, 2 * len(values), shape[1]))
        columns.put_rows(array, rows, given)
        expected[rows] = given
        assert_array_equal(array, expected)
