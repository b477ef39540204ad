"""Maps that creep: the quick ways to their end give what waiting, or a closed form, does."""

import numpy as np
import pytest

from sweeps.equations.residents import distinct
from sweeps.numerics.dynamics import maps
from sweeps.numerics.dynamics.orbits import CYCLE, EQUILIBRIUM, IRREGULAR
from tests.support.equations import by_species, solved

PLANTS = {"next": {"N[i]": "f[i] * N[i] / (1 + sum(a[i, j] * N[j]))"}}


def test_beside_a_threshold_of_invasion_the_right_species_are_left():
    """The second plant invades if a₂₁ < 1, and both then hold a share that is known."""
    margin = np.outer([1, -1], 10.0 ** np.arange(-6, -0.9, 0.25)).ravel()
    a = np.tile([[1e-3, 5e-4], [1e-3, 1e-3]], (len(margin), 1, 1))
    a[:, 1, 0] *= 1 - margin
    found = solved(PLANTS, "ab", by_species("ab", a=a), ["attractor", "mean_N"], f=3)
    both = np.linalg.solve(a, np.full((len(a), 2, 1), 2.0))[..., 0]
    assert (found["attractor"] == EQUILIBRIUM).all()
    expected = np.where(margin[:, None] > 0, both, [2000, 0])
    np.testing.assert_allclose(found["mean_N"], expected, rtol=1e-7)


def test_of_two_slow_outcomes_the_start_decides():
    """Two plants are nearly alike, and each can hold the ground. The one with more of it wins."""
    lead = np.array([-0.9, -0.3, -0.01, 0.01, 0.3, 0.9])
    for harm in (1.01, 1.001):
        starts = by_species("ab", initial_N=np.column_stack([1 + lead, 1 - lead]))
        found = solved(PLANTS, "ab", starts, ["mean_N"], f=3, a=[[1, harm], [harm, 1]])
        np.testing.assert_allclose(found["mean_N"], np.where(lead[:, None] > 0, [2, 0], [0, 2]))


def test_a_slow_fall_ends_at_the_first_equilibrium_on_its_way():
    """Below that one lie a threshold, and extinction, which is stable too."""
    model = {"next": {"N": "N * (1 + r * (N / (0.8 * K) - 1) * (1 - N / K) / (1 + (N / K)**2))"}}
    points = {"K": np.repeat([0.5, 0.1, 1e-2, 1e-3], 3), "r": np.tile([1e-2, 1e-3, 3e-4], 4)}
    found = solved(model, None, points, ["mean_N"], initial_N=1)
    np.testing.assert_allclose(found["mean_N"], points["K"], rtol=1e-8)


def test_a_population_that_creeps_below_zero_has_no_attractor():
    model = {"next": {"N": "N + 0.001 * (level - N)"}, "populations": ["N"]}
    found = solved(model, None, {"level": [1, -1]}, ["mean_N"], initial_N=2)
    assert found["mean_N"][0] == pytest.approx(1)
    assert "below 0" in found["why"][1]


def test_a_slow_fall_is_not_followed_to_a_root_below_zero():
    a = [[1, 0.99968395, 1.00000334], [1.00024024, 1, 0.99993111], [0.99971404, 1.00063613, 1]]
    found = solved(PLANTS, "abc", None, ["mean_N"], f=3, a=a, initial_N=[0.7244, 2.3043, 0.406])
    assert not (found["mean_N"] < 0).any()


def test_a_slow_drift_is_not_taken_past_a_saddle_on_the_wrong_side():
    """For 100,000 steps the first plant seems to lose to the last two. Then it excludes them."""
    a = [
        [1, 1.0009769, 0.9995222, 0.9979553, 0.9999441],
        [1.0000566, 1, 1.0003294, 0.9994434, 1.0000828],
        [1.0012417, 0.9998609, 1, 1.0007372, 1.0005912],
        [1.0015018, 0.9988197, 1.0023268, 1, 0.9993175],
        [1.0007662, 0.9992168, 0.999674, 0.9976123, 1],
    ]
    start = [2.22528, 4.43276, 6.87269, 0.0144927, 5.59844]
    found = solved(PLANTS, "abcde", None, ["mean_N"], f=3, a=a, initial_N=start)
    np.testing.assert_allclose(found["mean_N"][0], [2, 0, 0, 0, 0])


def test_a_rare_plant_is_not_written_off_in_the_middle_of_a_succession():
    """Three plants replace each other for ever. Only without one of them would the last win."""
    a = [
        [1, 0.9893891, 1.0023626, 1.0303842, 1.0032451],
        [0.975933, 1, 0.9544232, 1.0816866, 1.021524],
        [0.9937395, 1.0136579, 1, 0.9861536, 1.0710552],
        [1.018873, 0.9813188, 1.0212126, 1, 1.0406912],
        [0.9951546, 0.9962028, 0.9786433, 1.0784931, 1],
    ]
    start = [0.61169, 0.0166939, 0.142917, 4.18802, 0.0133576]
    found = solved(PLANTS, "abcde", None, ["mean_N"], f=3, a=a, initial_N=start)
    assert np.isnan(found["mean_N"]).all()


@pytest.mark.thorough
def test_the_loops_find_the_attractors_that_the_plain_search_does(monkeypatch):
    """The delayed logistic map has equilibria, closed curves, and cycles locked on those."""
    model = {"next": {"N": "r * N * (1 - before)", "before": "N"}}
    asked = model, None, {"r": np.linspace(1.001, 2.25, 120)}, ["attractor", "period", "mean_N"]
    quick = solved(*asked, initial_N=0.3, initial_before=0.3)
    monkeypatch.setattr(maps, "can_be_iterated", lambda *_: False)
    plain = solved(*asked, initial_N=0.3, initial_before=0.3)
    assert {*plain["attractor"].tolist()} == {EQUILIBRIUM, CYCLE, IRREGULAR}
    for name in ("attractor", "period"):
        np.testing.assert_array_equal(quick[name], plain[name])
    regular = plain["attractor"] != IRREGULAR
    np.testing.assert_allclose(quick["mean_N"][regular], plain["mean_N"][regular], rtol=1e-9)


def test_rows_are_of_one_kind_just_if_they_are_equal():
    table = np.random.default_rng(0).choice([0.0, -0.0, 1.0, 2.0, np.inf], (3000, 5))
    first, kind = distinct(table)
    np.testing.assert_array_equal(table[first][kind], table)
    assert len(first) == len(np.unique(table + 0.0, axis=0))
    assert len(distinct(np.empty((4, 0)))[0]) == 1
