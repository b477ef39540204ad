"""Steady states that are hard to solve for: of alike species, on a jump, or with patches."""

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
