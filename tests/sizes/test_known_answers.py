"""Size-structured models against closed forms, published values and scipy."""

import numpy as np
import pytest

from sweeps.equations.sizes.forest import CYCLE, EQUILIBRIUM
from sweeps.equations.sizes.stability import Linearised
from sweeps.equations.sizes.steady import SteadyState, _Balance, solve_steady
from tests.sizes.forests import (
    BARRO_COLORADO,
    DAPHNIA,
    KOHYAMA,
    MEDFLY,
    PINE_AND_HOLLY,
    PPA,
    RED,
    ROACH,
    outcomes_of,
    point,
    varied,
)

# The kernels take some seconds to compile on a new machine.
pytestmark = pytest.mark.thorough


@pytest.fixture(autouse=True)
def _quiet():
    with np.errstate(all="ignore"):
        yield


def test_pine_and_holly():
    outcomes = outcomes_of(PINE_AND_HOLLY)
    alone = [outcomes.alone(s).tally[s, 3] for s in (0, 1)]
    assert alone == pytest.approx([10.68031, 28.62432], abs=1e-5)
    bare = outcomes.together(()).state
    assert [bare.invasion(s)[0] for s in (0, 1)] == pytest.approx([0.0253907, 0.0136252], abs=1e-7)
    invasion, regime, area = point(PINE_AND_HOLLY, "invasion", "regime", "mean_basal_area")
    assert invasion == pytest.approx([-0.0096518, 0.0067839], abs=1e-7)
    assert regime == 2
    assert area[0] == 0
    assert area[1] == pytest.approx(28.62432, rel=1e-6)


def test_the_canopy_diameters_of_the_ppa():
    outcomes = outcomes_of(PPA)
    sizes = [outcomes.alone(s).layer_sizes[s, 0] for s in (0, 1)]
    assert sizes == pytest.approx([0.236830, 0.412514], abs=1e-6)


def test_the_seed_outputs_of_plant():
    """plant expects 0.2194 for the last, and the shipped model too finds 0.21985 at any step."""
    (seeds,) = point(KOHYAMA, "mean_seeds")
    assert seeds == pytest.approx([0.0025, 0.2321, 0.21985], abs=5e-5)
    alone = {"b0": 0.059, "b1": 0.012, "b2": 0.00041, "c1": 0.00044, "d0": 0.00073}
    assert point(varied(KOHYAMA, species=["one"], **alone), "mean_seeds")[0] == pytest.approx(
        0.0753, abs=5e-5
    )


def test_red():
    found = point(RED, "mean_cover", "mean_births", "mean_individuals")
    assert found == pytest.approx([0.2366178, 38.12934, 1089.410], rel=1e-6)


def test_daphnia_whose_density_is_infinite_at_the_largest_size():
    food, births, number, density = point(
        DAPHNIA, "mean_S", "mean_births", "mean_individuals", "distribution"
    )
    assert [food, births] == pytest.approx([1.1552228, 0.2663911], rel=1e-6)
    # Those above x are a share (1 − x / largest)^0.1 of all.
    above = number * np.clip(1 - np.linspace(0, 1, 101) / 0.5360108, 0, None) ** 0.1
    assert density == pytest.approx(-np.diff(above) * 100, rel=1e-3, abs=1e-9)


def test_the_medfly():
    rate, error = outcomes_of(MEDFLY).together(()).state.invasion(0)
    assert rate == pytest.approx(0.41905662, abs=2e-8)
    assert error < 1e-5


def test_the_roach_and_its_predator():
    assert point(ROACH, "mean_R", "mean_P") == pytest.approx([1.56127e-4, 1.27033e-4], rel=1e-5)


def _roach_at_rest(most, guess):
    forest = outcomes_of(varied(ROACH, Rmax=most)).forest
    return solve_steady(forest, (0,), guess, guess[2])


def test_the_thresholds_of_the_roach_and_its_predator():
    for factor in (1 - 2e-6, 1 + 2e-6):
        bare = outcomes_of(varied(ROACH, species=["roach"], Rmax=8.856903e-6 * factor, initial_P=0))
        assert np.sign(bare.together(()).state.invasion(0)[0]) == np.sign(factor - 1)
        guess = np.array([2e-6]), np.array([4e-6, 2e-5]), np.array([9e-6, 0])
        prey = _roach_at_rest(2.536023e-4 * factor, guess).sums[0]
        assert np.sign(2500 * prey / (1 + 500 * prey) - 0.01) == np.sign(factor - 1)
    # The branch with the predator is followed down to its fold.
    state, fold = outcomes_of(ROACH).of_the_start, 8.847567e-5
    for excess in np.geomspace(2.3, 2e-5, 30):
        state = _roach_at_rest(fold * (1 + excess), (state.recruits, state.sums, state.states))
        assert state.states[1] > 0
    beyond = _roach_at_rest(fold * (1 - 2e-5), (state.recruits, state.sums, state.states))
    assert beyond is None or beyond.states[1] == 0


def test_barro_colorado():
    at_rest, layers, early = point(
        varied(BARRO_COLORADO, times=[100]), "mean_basal_area", "layer_size", "basal_area"
    )
    assert at_rest == pytest.approx(
        [17.5146, 0.23519, 10.8413, 0.02202, 0.43930], rel=1e-5, abs=1e-5
    )
    assert layers == pytest.approx(np.tile([17.8679, 8.0407, 3.5368], (5, 1)), abs=1e-4)
    assert early[0] == pytest.approx([6.665, 6.057, 4.926, 0.534, 1.334], abs=0.002)


_SHY = varied(PINE_AND_HOLLY, {"arrivals": 1e-4, "establishment": "exp(-0.01 * shade[i])"})


@pytest.mark.parametrize("study", [_SHY, BARRO_COLORADO, PPA, DAPHNIA, ROACH])
def test_the_response_at_frequency_0_is_the_jacobian_of_the_steady_state(study):
    state = outcomes_of(study).of_the_start
    balance = _Balance(state.forest, state.members, np.abs(state.states))
    balance.passes.finds_cover = False  # The total cover is then an unknown like the others.
    z = np.concatenate([np.log(state.recruits), state.sums, state.states])
    differences = -balance.jacobian(z, balance(z), state.scales) * state.scales
    response = Linearised(state).matrices(np.zeros(1, complex))[0].real * state.scales
    worst = np.abs(response - differences).max(axis=1) / np.abs(differences).max(axis=1)
    assert worst.max() < 0.01


# Adults of one kind, after a delay: A′(t) = b·A(t − 10)·exp(−A(t − 10)) − m·A, Nicholson's flies.
_FLIES = {
    "model": {
        "size": {"age": {"from": 0, "to": 1000}},
        "define": {"A": "sum(where(age[j] > 10, 1, 0))"},
        "growth": 1,
        "death": "where(age > 10, 0.2, 0)",
        "births": "where(age > 10, b * exp(-A), 0)",
        "totals": {"adults": "where(age > 10, 1, 0)"},
    },
}


def _rightmost_root(b):
    """λ + m = m·(1 − ln(b/m))·exp(−10λ), by Lambert's function."""
    from scipy.special import lambertw

    return lambertw(2 * (1 - np.log(b / 0.2)) * np.exp(2)).real / 10 - 0.2


@pytest.mark.parametrize("b", [0.3, 0.6, 1.5, 2.4, 2.55, 5])
def test_stability_and_recovery_are_those_of_a_delay_equation(b):
    adults = np.log(b / 0.2)
    guess = np.array([0.2 * adults]), np.array([adults]), np.zeros(0)
    state = solve_steady(outcomes_of(varied(_FLIES, b=b)).forest, (0,), guess, np.zeros(0))
    linearised, root = Linearised(state), _rightmost_root(b)
    assert linearised.growing == (2 if root > 0 else 0)
    if -0.17 < root < 0:
        assert Linearised(state.in_finer_steps()).recovery_rate() == pytest.approx(
            -root, rel=0.01, abs=5e-5
        )


def _flies_by_steps(b, rare_b):
    """The adults' mean and period, and a rare kind's growth, by small steps of the delay."""
    from scipy.signal import lfilter

    lag, decay = 500, np.exp(-0.2 * 0.02)
    weights = [0.01, 0.01 * decay], [1, -decay]
    adults, rare = [np.ones(lag + 1)], [np.ones(lag + 1)]
    for _ in range(300):
        seeds = b * adults[-1] * np.exp(-adults[-1]), rare_b * rare[-1] * np.exp(-adults[-1])
        for past, made in zip((adults, rare), seeds, strict=True):
            past.append(lfilter(*weights, made, zi=[past[-1][-1] - 0.01 * made[0]])[0])
    x, y = (np.concatenate([part[1:] for part in past[150:]]) for past in (adults, rare))
    rises = np.flatnonzero((x[:-1] < x.mean()) & (x[1:] >= x.mean()))
    first, last = rises[0], rises[-1]
    span = 0.02 * (last - first)
    return x[first:last].mean(), span / (len(rises) - 1), np.log(y[last] / y[first]) / span


def test_cohorts_that_cycle_say_so_and_are_invaded_on_the_cycle():
    births = {"births": "where(age > 10, b[i] * exp(-A), 0)"}
    outcomes = outcomes_of(varied(_FLIES, births, ["common", "rare"], b=[4, 3]))
    cycle, (mean, period, rate) = outcomes.alone(0), _flies_by_steps(4, 3)
    assert cycle.kind == CYCLE
    assert [cycle.tally[0, 3], cycle.period] == pytest.approx([mean, period], rel=3e-3)
    found, error = cycle.invasion(1)
    assert abs(found - rate) < error < 0.02 * abs(rate)


def test_a_general_kernel_agrees_with_the_running_sum():
    shade = {"shade[i]": "sum(where(D[j] - D[i] > 0, pi / 4 * D[j]^2, 0))"}
    outcomes = outcomes_of(varied(PINE_AND_HOLLY, {"define": shade}))
    holly = outcomes.alone(1)
    assert outcomes.forest.traced.kernels
    assert (holly.kind, isinstance(holly, SteadyState)) == (EQUILIBRIUM, False)
    assert [holly.tally[1, 3], holly.invasion(0)[0]] == pytest.approx(
        [28.62432, -0.0096518], rel=1e-3
    )


def test_a_smooth_kernel_against_quadrature():
    """With growth 1, the density n solves (ln n)′ = −0.05 − 0.02·∫ exp(−(x − y)²/50)·n(y) dy."""
    model = {
        "size": {"x": {"from": 0, "to": 200}},
        "growth": 1,
        "death": "0.05 + 0.02 * sum(exp(-(x[i] - x[j])^2 / 50))",
        "arrivals": 1,
    }
    x = np.linspace(0, 200, 1001)
    kernel, n = np.exp(-((x[:, None] - x) ** 2) / 50), np.exp(-0.1 * x)
    widths = np.convolve(np.diff(x), [0.5, 0.5])
    for _ in range(40):
        death = 0.05 + 0.02 * kernel @ (n * widths)
        n = (n + np.exp(-np.append(0, np.cumsum((death[1:] + death[:-1]) * 0.1)))) / 2
    assert point({"model": model}, "mean_individuals")[0] == pytest.approx(n @ widths, rel=3e-3)


# Without size in any rate, the numbers follow Lotka and Volterra's equations.
_LOTKA_VOLTERRA = {
    "model": {
        "size": {"x": {"from": 0, "to": 1000}},
        "growth": 1,
        "death": "0.5 + sum(alpha[i, j])",
        "births": 1.5,
    },
    "species": ["ash", "elm"],
}


def test_every_state_of_founder_control():
    study = varied(_LOTKA_VOLTERRA, alpha=[[1, 1.5], [1.2, 1]])
    names = "stable_states", "state_individuals", "unstable_individuals", "recovery_rate"
    count, stable, unstable, recovery, shares, rates = point(
        study, *names, "basin_share", "invasion"
    )
    assert count == 2
    assert rates == pytest.approx([-0.5, -0.2], rel=1e-5)
    assert stable[:2] == pytest.approx(np.array([[0, 1], [1, 0]]), abs=1e-6)
    assert unstable[:2] == pytest.approx(np.array([[0, 0], [0.625, 0.25]]), abs=1e-5)
    assert np.isnan(unstable[2:]).all()
    assert recovery[:2] == pytest.approx([0.5, 0.2], rel=1e-3)
    assert shares[:2].sum() == 1


def test_a_species_with_a_threshold_is_found_though_its_start_dies():
    model = {"death": "0.2 + 0.01 * (N - 5) * (N - 150) / 100 + 1.3", "define": {"N": "sum(1)"}}
    study = varied(_LOTKA_VOLTERRA, model)
    assert not point(study, "mean_individuals")[0].any()
    assert outcomes_of(study).alone(0).tally[0, 0] == pytest.approx(150, rel=1e-5)


def test_clearing_at_a_constant_rate_adds_to_death_if_patches_do_not_differ():
    model = {"death": 0.5, "births": "b[i]", "arrivals": "a", "disturbance": 0.25}
    study = varied(_LOTKA_VOLTERRA, model, b=[0.3, 0.6], a=1, times=[0, 1, 4])
    mean, through_time = point(study, "mean_individuals", "individuals")
    loss = 0.75 - np.array([0.3, 0.6])
    assert mean == pytest.approx(1 / loss, rel=3e-4)
    exact = 1 / loss + (0.1 - 1 / loss) * np.exp(-loss * np.array([[0], [1], [4]]))
    assert through_time == pytest.approx(exact, rel=1e-3)
    bare = outcomes_of(varied(study, b=[0.6, 1.0], a=0)).together(()).state
    assert [bare.invasion(s)[0] for s in (0, 1)] == pytest.approx([-0.15, 0.25], rel=1e-3)


def test_species_that_differ_in_height_are_ranked_by_it():
    """Measuring one species' diameter in other units, with the same heights, changes no rate."""
    model = {
        "size": {"D": {"from": "u[i]", "to": 400}},
        "define": {
            "H[i]": "D[i] / u[i]",
            "shade[i]": "sum(where(H[j] > H[i], pi / 4 * H[j]^2, 0))",
        },
        "growth": "u[i] * G[i] * (1 - H[i] / M[i]) * exp(-s[i] * shade[i])",
        "births": "f[i] * pi / 4 * H[i]^2",
    }
    (rates,) = point(varied(PINE_AND_HOLLY, model, u=[1, 7]), "invasion")
    assert rates == pytest.approx([-0.0096518, 0.0067839], abs=1e-7)


def test_species_born_at_different_sizes_rest_where_the_cohorts_go():
    study = varied(PINE_AND_HOLLY, {"size": {"D": {"from": "b[i]", "to": 100}}}, b=[2, 1])
    study = varied(study, f=[5e-4, 4e-4], times=[30_000])
    mean, late = point(study, "mean_basal_area", "basal_area")
    assert mean.all()
    assert late[0] == pytest.approx(mean, rel=3e-3)
