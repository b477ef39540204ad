"""Steady states that are hard to solve for: of alike species, on a jump, on nodes, in patches."""

import numpy as np
import pytest

from sweeps.equations.sizes import communities, settling
from sweeps.equations.sizes.forest import EQUILIBRIUM
from sweeps.equations.sizes.stability import Linearised
from sweeps.equations.sizes.steady import solve_steady
from tests.sizes.forests import HEIGHT, PINE_AND_HOLLY, _prepared, outcomes_of, point, varied

pytestmark = pytest.mark.thorough


@pytest.fixture(autouse=True)
def _nothing_is_followed(monkeypatch):
    monkeypatch.delattr(settling, "follow")
    with np.errstate(all="ignore"):
        yield


def _offspring_by_scipy(heights, recruits, total):
    """Each species' offspring per recruit, and the shade left at the top, by steps in height."""
    from scipy.integrate import solve_ivp

    def rates(nearness, y, top):
        """The clock is −ln(top − height), since the last of the way takes for ever."""
        gap, alive = np.exp(-nearness), heights >= top
        leaves, light = 0.1 * (top - gap) ** 2, np.exp(-0.5 * (total - recruits @ y[2:4]))
        ageing = alive * gap * heights / (0.4 * light * (np.abs(heights - top) + gap))
        held = ageing * np.exp(-y[:2]) * leaves
        return [*ageing * (0.005 + 0.02 * (1 - light)), *held, *held * light]

    y, start = np.zeros(6), 0.5
    for top in heights:
        span = -np.log(top - start), 60
        y = solve_ivp(rates, span, y, "DOP853", args=(top,), rtol=1e-11, atol=1e-12).y[:, -1]
        start = top
    return 0.02 * np.exp(-heights / 15) * y[4:], total - recruits @ y[2:4]


@pytest.mark.parametrize("short", [30, 41.9, 43.18, 43.23])
def test_a_scarce_tall_tree_beside_one_that_is_nearly_alike(short):
    heights = np.array([short, 49.587])
    state, attracts = outcomes_of(varied(HEIGHT, Hmax=heights)).together((0, 1))
    offspring, left = _offspring_by_scipy(heights, state.recruits, state.sums[0])
    assert attracts
    assert [*offspring, left] == pytest.approx([1, 1, 0], abs=3e-6)


def test_rows_with_the_same_residents_are_settled_once_and_get_their_own_results(monkeypatch):
    read, values = _prepared(PINE_AND_HOLLY)
    fixed = {name for name, declared in read.model.parameters.items() if declared.fixed}
    rows = {n: v if n in fixed else np.repeat(v, 4, axis=0) for n, v in values.items()}
    rows["M"][:, 1], rows["M"][3, 0] = [20, 30, 40, 40], 90
    residents, made, outcomes = np.tile([True, False], (4, 1)), [], communities.Outcomes
    monkeypatch.setattr(communities, "Outcomes", lambda f: made.append(f) or outcomes(f))
    together = communities.settle_community(read.sizes, residents, read.species, rows)
    assert len(made) == 2
    assert len(set(together["growth"][:, 1])) == 4
    for p in range(4):
        own = {n: v if n in fixed else v[[p]] for n, v in rows.items()}
        alone = communities.settle_community(read.sizes, residents[:1], read.species, own)
        assert all(np.array_equal(alone[name][0], together[name][p]) for name in alone)


# Growth and death are fixed, so a recruit's crown and seed over its life have closed forms.
_SPACE = {
    "model": {
        "size": {"D": {"from": 1, "to": 100}},
        "define": {"cover": "sum(0.01 * D[j]^q)"},
        "growth": "G[i] * (1 - D[i] / 100)",
        "death": "m[i]",
        "births": "f[i] * D[i]",
        "establishment": "where(cover < 1, 1, 0)",
    },
    "species": ["ash", "elm"],
    "parameters": {"G": [0.5, 0.3], "m": [0.03, 0.02], "f": [0.02, 0.03], "q": 1},
}
_G, _M, _F = (np.array(_SPACE["parameters"][name]) for name in "Gmf")


def _sizes_in_a_life(rate=0.0):
    return 100 / (_M + rate) - 99 / (_M + rate + _G / 100)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"establishment": "where(cover < 1, 0.9, 0.01)"},
        {"establishment": "where(sum(where(D[j] > D[i], 0.01 * D[j], 0)) >= 1, 0, 1)"},
    ],
)
def test_a_stand_rests_on_a_jump_of_establishment_and_is_invaded_there(changes):
    names = "attractor", "mean_individuals", "invasion"
    kind, numbers, rates = point(varied(_SPACE, changes), *names)
    assert kind == EQUILIBRIUM
    assert numbers == pytest.approx([0, (100 / _sizes_in_a_life() / _M)[1]], rel=1e-6)
    # An invader's seed takes root as often as the resident's, which just replaces itself.
    taking = 1 / (_F * _sizes_in_a_life())[::-1]
    assert taking * _F * _sizes_in_a_life(rates) == pytest.approx(1, abs=1e-6)


def test_each_species_rests_on_a_jump_of_its_own():
    own = {"establishment": "where(sum(where(i == j, D[j], 0)) < K[i], 1, 0)"}
    (numbers,) = point(varied(_SPACE, own, K=[100, 200]), "mean_individuals")
    assert numbers == pytest.approx([100, 200] / _sizes_in_a_life() / _M, rel=1e-6)


def test_species_that_arrive_share_the_room_as_they_arrive():
    planted = {"births": 0, "establishment": 1, "arrivals": "where(cover < 1, 10 * f[i], 0)"}
    (numbers,) = point(varied(_SPACE, planted), "mean_individuals")
    assert numbers == pytest.approx(100 * _F / (_F @ _sizes_in_a_life()) / _M, rel=1e-6)


@pytest.mark.parametrize(
    ("changes", "growing"),
    [
        ({}, 0),
        # Seedlings that are slow to fill their room overshoot it.
        ({"define": {"cover": "sum(0.001 * D[j]^2)"}}, 2),
        # A threshold of survival repels.
        ({"establishment": "where(cover < 1, 0, 1)"}, 1),
    ],
)
def test_the_stability_of_a_stand_on_a_jump(changes, growing):
    forest, nothing = outcomes_of(varied(_SPACE, changes)).forest, np.zeros(0)
    state = solve_steady(forest, (0,), (np.array([0.1]), np.ones(1), nothing), nothing)
    assert state.sums == pytest.approx([1])
    assert Linearised(state).growing == growing


@pytest.mark.parametrize("births", [0.2, 1e-3, 1e-6, 0])
def test_a_doomed_species_lasts_in_the_oldest_patches(births):
    """With no competition, clearing only adds to death."""
    model = {"size": {"x": {"from": 0, "to": 1000}}, "growth": 1, "death": 0.05, "births": "b[i]"}
    study = {"model": model | {"disturbance": 0.25}, "species": ["ash", "elm"]}
    rate, error = outcomes_of(varied(study, b=births)).together(()).state.invasion(0)
    assert rate == pytest.approx(births - 0.3, rel=1e-3)
    assert abs(rate - (births - 0.3)) < error < 0.003


def _life_by_small_steps(values, s, kernel, neighbours, ages):
    """A pine's or holly's sizes and survival among fixed neighbours, by the trapezoid rule."""
    G, M, shy, m, c = (np.broadcast_to(values[name], 2)[s] for name in "GMsmc")
    sizes = np.ones(len(ages))

    def integral(rates):
        return np.append(0, np.cumsum(np.diff(ages) * (rates[1:] + rates[:-1]) / 2))

    for _ in range(25):
        shade = kernel(sizes[:, None], neighbours[0]) @ neighbours[1]
        sizes = M - (M - 1) * np.exp(-integral(G / M * np.exp(-shy * shade)))
    return sizes, np.exp(-integral(m + c * shade))


@pytest.mark.parametrize(
    ("text", "kernel"),
    [
        ("plogis((D[j] - D[i]) / 5)", lambda own, other: 1 / (1 + np.exp((own - other) / 5))),
        ("D[j] / (D[i] + D[j])", lambda own, other: other / (own + other)),
    ],
)
def test_a_smooth_kernel_is_solved_for_as_quadrature_has_it(text, kernel):
    study = varied(PINE_AND_HOLLY, {"define": {"shade[i]": f"sum({text} * pi / 4 * D[j]^2)"}})
    holly, values = outcomes_of(study).alone(1), study["parameters"]
    rate, error = holly.invasion(0)
    ages = 2000 * np.linspace(0, 1, 301) ** 2
    widths = 2000 * 2 * np.linspace(0, 1, 301) / 300
    crowns = np.ones(len(ages)), np.zeros(len(ages))
    for _ in range(25):
        sizes, survival = _life_by_small_steps(values, 1, kernel, crowns, ages)
        areas = holly.recruits[0] * np.pi / 4 * sizes**2 * survival * widths
        crowns = (sizes + crowns[0]) / 2, (areas + crowns[1]) / 2
    assert areas.sum() == pytest.approx(holly.tally[1, 3], rel=1e-4)
    assert values["f"][1] * areas.sum() == pytest.approx(holly.recruits[0], rel=1e-4)
    sizes, survival = _life_by_small_steps(values, 0, kernel, crowns, ages)
    seed = values["f"][0] * np.pi / 4 * sizes**2 * survival * widths
    assert seed @ np.exp(-rate * ages) == pytest.approx(1, abs=3e-4)
    assert error < 1e-3 * abs(rate)


def test_every_output_of_a_stand_on_nodes():
    shade = {"shade[i]": "sum(plogis((D[j] - D[i]) / 10) * pi / 4 * D[j]^2)"}
    study = varied(PINE_AND_HOLLY, {"define": shade, "arrivals": 1e-3}, times=[4000])
    numbers, late, density = point(study, "mean_individuals", "individuals", "distribution")
    assert numbers.all()
    assert late[0] == pytest.approx(numbers, rel=3e-3)
    assert density @ np.diff(np.geomspace(1, 100, 101)) == pytest.approx(numbers, rel=1e-6)


def test_of_two_species_that_are_nearly_alike_the_one_that_invades_wins():
    """The resource is so quick that the coarse stand shows only a few centuries."""
    model = {
        "size": {"M": {"from": 0.01, "to": 20_000}},
        "define": {"uptake[i]": "u[i] * M[i]^0.75 * N / (N + K[i])"},
        "growth": "200 * uptake[i] * (1 - (M[i] / 5000)^0.25)",
        "death": "m[i] + 0.02 * M[i]^-0.25",
        "births": "where(M[i] > 50, 0.815671 * uptake[i], 0)",
        "rates": {"N": "73.8254 - 0.5 * N - sum(uptake[j])"},
    }
    values = {"u": [4.60989e-3, 1.94735e-3], "K": [40.2016, 9.7218], "m": [9.12344e-3, 1.05443e-2]}
    study = varied(
        {"model": model}, species=["ash", "pine"], initial_N=50, initial_individuals=100, **values
    )
    rates, numbers = point(study, "invasion", "mean_individuals")
    assert -1e-4 < rates[0] < 0 < rates[1] < 1e-4
    assert numbers[0] == 0 < numbers[1]
