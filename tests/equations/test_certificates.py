"""Answers that a search alone gets wrong: odd invaders, other attractors, and extinction at 0/0."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sweeps import Regime
from sweeps.numerics.dynamics import newton
from tests.support.equations import solved

PAIR = ["invasion", "regime"]
EQUILIBRIUM, CYCLE, IRREGULAR = range(3)


def two_sexes(births, **more):
    return {
        "define": {"births[i]": births, "crowd": "sum(F[j] + M[j])"},
        "rates": {
            "F[i]": "births[i] - (f[i] + crowd) * F[i]",
            "M[i]": "births[i] - (m[i] + crowd) * M[i]",
        },
        **more,
    }


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("births", "growth"),
    [
        ("3 * F[i] * M[i] / (F[i] + M[i])", lambda f, m: (3 - f - m) / 2),
        ("1.5 * min(F[i], M[i])", lambda f, m: 1.5 - np.maximum(f, m)),
        pytest.param(
            "1.5 * sqrt(F[i] * M[i])",
            lambda f, m: (np.hypot(f - m, 3) - f - m) / 2,
            marks=pytest.mark.slow,
        ),
    ],
    ids=["harmonic", "scarcer", "geometric"],
)
def test_two_sexes_grow_at_their_own_ratio(births, growth):
    f, m = np.array([0.4, 0.1]), np.array([0.4, 1.1])
    found = solved(two_sexes(births), "ab", None, PAIR, f=f, m=m)
    assert_allclose(found["invasion"][0], growth(f, m) - growth(f, m)[::-1], rtol=1e-8)


@pytest.mark.slow
def test_two_sexes_settle_their_ratio_through_the_seasons():
    births = "3 * (1 + 0.5 * sin(2 * pi * t)) * F[i] * M[i] / (F[i] + M[i])"
    found = solved(two_sexes(births, period=1), "ab", None, PAIR, f=[0.4, 0.1], m=[0.4, 1.1])
    assert_allclose(found["invasion"], [[0.2, -0.2]], rtol=1e-6)


@pytest.mark.slow
def test_a_rate_that_depends_on_the_arriving_ratio_is_not_given():
    # Whichever form is the commoner multiplies, each at its own rate.
    share = "X[i] / (X[i] + Y[i])"
    rates = {
        "X[i]": f"X[i] * (2 * {share} - sum(X[j] + Y[j]))",
        "Y[i]": f"Y[i] * (1 - {share} - sum(X[j] + Y[j]))",
    }
    found = solved({"rates": rates, "populations": ["X", "Y"]}, "ab", None, PAIR)
    assert "depends on the ratio of stages" in found["why"][0]


def test_powers_of_the_density_are_taken_to_their_limit():
    rates = {"N[i]": "N[i]^k - N[i] * (N[i]^0.02 + 0.25 * (sum(N[j]) - N[i]))"}
    found = solved({"rates": rates}, "ab", {"k": [0.6, 0.99, 1, 1.01]})
    assert_allclose(found["invasion"][:, 0], [np.inf, np.inf, 0.75, -0.25], rtol=1e-6)


def test_a_negative_factor_is_no_growth():
    model = {"next": {"N[i]": "5 * N[i] / (1 + sum(alpha[i, j] * N[j]))"}}
    found = solved(model, "ab", {"alpha.a.b": [-0.2, -0.3]}, PAIR, alpha=[[1, 0], [0.5, 1]])
    assert found["invasion"][0, 0] == pytest.approx(np.log(25))
    assert "is negative" in found["why"][1]


def test_a_resident_that_crashes_is_not_dead_and_one_that_underflows_has_no_answer():
    model = {"next": {"N[i]": "f * N[i] * exp(-sum(alpha[i, j] * N[j]))"}}
    f, outputs = np.array([700, 1100, 1e5]), [*PAIR, "invasion_error"]
    found = solved(model, "ab", {"f": f}, outputs, alpha=[[1, 0.3], [500, 1]])
    # A resident's mean is log(f), whatever it does.
    misses = found["invasion"][:2] - np.log(f[:2, None]) * [0.7, -499]
    assert (np.abs(misses) < found["invasion_error"][:2]).all()
    assert (found["regime"][:2] == Regime.FIRST_WINS).all()
    assert "below 1e-308" in found["why"][2]


@pytest.mark.slow
def test_the_attractor_is_the_one_that_the_start_reaches():
    model = {
        "next": {
            "L": "6.6 * A * exp(-0.012 * L - 0.0115 * A)",
            "P": "0.8 * L",
            "A": "P * exp(-c * A) + 0.04 * A",
        }
    }
    c = np.linspace(0.1, 0.9, 33)
    found = solved(model, None, {"c": c}, initial_L=250, initial_P=5, initial_A=100)
    # Chaotic transients let rounding choose, so any of some starts very close by may be the match.
    L, P, A = 250 + 1e-9 * np.arange(16)[:, None], 5, 100
    total = 0
    for step in range(60_000):
        L, P, A = 6.6 * A * np.exp(-0.012 * L - 0.0115 * A), 0.8 * L, P * np.exp(-c * A) + 0.04 * A
        total = total + A * (step >= 30_000)
    assert (np.abs(total / 30_000 / found["mean_A"] - 1).min(axis=0) < 0.03).all()
    assert (found["min_L"] > 0).all()


def test_predator_and_prey_can_die_out_together_at_a_ratio():
    rates = {"N": "N * (1 - N) - a * N * P / (N + P)", "P": "(0.9 * N / (N + P) - 0.3) * P"}
    found = solved({"rates": rates}, None, {"a": [1.2, 2.5]}, initial_N=0.5)
    assert found["attractor"].tolist() == [EQUILIBRIUM] * 2
    assert_allclose([found["mean_N"], found["mean_P"]], [[0.2, 0], [0.4, 0]], rtol=1e-9)


def test_a_population_below_zero_has_no_attractor():
    model = {"next": {"N": "3 * N / (1 + N) - cull"}, "populations": ["N"]}
    found = solved(model, None, {"cull": [0.5, 9]}, initial_N=2)
    assert found["mean_N"][0] == pytest.approx(1)
    assert "goes below 0" in found["why"][1]


@pytest.mark.slow
def test_weak_damping_is_an_equilibrium_and_none_is_not():
    rates = {"N": "N * (1 - N / K - P)", "P": "P * (N - 1)"}
    found = solved({"rates": rates}, None, {"K": [1e3, 1e5]}, initial_N=3, initial_P=1)
    assert found["attractor"].tolist() == [EQUILIBRIUM] * 2
    rates = {"a": "a * (1 - b)", "b": "b * (a - 1)", "c": "1.618 * c * (1 - d)", "d": "d * (c - 1)"}
    found = solved({"rates": rates}, initial_a=2, initial_b=1, initial_c=1.5, initial_d=1)
    assert (found["attractor"], found["max_c"]) == (IRREGULAR, pytest.approx(1.5, rel=0.01))


def test_a_newton_step_that_stops_short_is_not_believed(monkeypatch):
    def stay(system, effort, which, start, *_):
        return start, np.ones(len(start), dtype=bool)

    monkeypatch.setattr(newton, "nearby_roots", stay)
    found = solved({"rates": {"N": "N * (1 - N / K)"}}, K=7, rtol=1e-3)
    assert found["mean_N"] == pytest.approx(7, rel=1e-8)


@pytest.mark.slow
def test_a_chain_of_thousands_of_terms_runs():
    define = {"L0": "N"} | {f"L{k}": f"L{k - 1} * fade" for k in range(1, 1500)}
    found = solved({"rates": {"N": "N - N * L1499"}, "define": define}, fade=0.999)
    assert found["mean_N"] == pytest.approx(0.999**-1499)


def test_a_species_that_needs_mates_leaves_no_descendants_when_rare():
    mates = "N[i] * exp(r * (1 - sum(N[j]) / 1e6)) * N[i] / (N[i] + 5e4)"
    found = solved({"next": {"N[i]": mates}}, "ab", {"r": [1.6, 2.4]}, PAIR)
    assert np.isneginf(found["invasion"]).all()
    assert (found["regime"] == Regime.FOUNDER_CONTROL).all()


@pytest.mark.slow
def test_no_rate_is_a_trace_of_the_density_at_which_it_was_taken():
    stages = {"J[i]": "A[i]^2 / (A[i] + 0.05) * exp(r * (1 - sum(A[j])))", "A[i]": "J[i]"}
    found = solved({"next": stages}, "ab", {"r": [1.6, 2.4, 2.9]}, PAIR)
    assert np.isneginf(found["invasion"]).all()
    rates = {"N[i]": "N[i]^2 * (1 - N[i] - 0.5 * sum(N[j]))"}
    assert solved({"rates": rates}, "ab", None, PAIR)["invasion"].tolist() == [[0, 0]]


def test_the_logarithm_of_a_population_may_be_negative():
    found = solved({"rates": {"x[i]": "log(K[i]) - x[i]"}}, "ab", K=[0.1, 10])
    assert_allclose(found["mean_x"], np.log([[0.1, 10]]))
