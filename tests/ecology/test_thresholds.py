"""The key `thresholds`, against closed forms, for each kind of model."""

import sys

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq, fsolve

import sweeps
from sweeps import Regime
from sweeps.contract.regimes import REGIME
from tests.support.nearby import BEECH_MAPLE, answers, asking
from tests.support.stores import assert_same_results, run
from tests.support.studies import planned, refusal

NAN = np.nan
COMPETITION = {"rates": {"N[i]": "r[i] * N[i] * (1 - sum(a[i, j] * N[j]) / K[i])"}}


def searched(model, of="grows", vary="all", **parameters):
    return answers(asking(model, "thresholds", of, vary, **parameters))


def grows(births, deaths):
    return {"grows": births > deaths}


def test_beech_and_maple_lose_their_coexistence_at_the_known_mortalities():
    found = answers(BEECH_MAPLE | {"thresholds": {"of": "regime", "vary": "m.maple"}})
    assert_allclose(found.threshold, [[0.10148454, 0.22620360]], rtol=5e-8)
    assert found.beyond.values.tolist() == [[Regime.SECOND_WINS, Regime.FIRST_WINS]]


@pytest.mark.parametrize("unit", [1e-12, 1.0, 3e9, -2.5])
def test_a_threshold_is_as_exact_in_any_unit_and_lies_on_its_own_side(unit):
    found = searched(grows, births=5.3 * unit, deaths=4.1 * unit)
    expected = np.array([[4.1, NAN], [NAN, 5.3]]) * unit
    expected = expected if unit > 0 else expected[:, ::-1]
    assert_allclose(found.threshold, expected, rtol=1e-9)
    assert (abs(found.threshold - expected) <= found.threshold_error).sum() == 2


def test_the_nearest_of_several_changes_is_given_with_the_count_beyond_it():
    found = searched(lambda x: {"n": np.floor(x)}, "n", x=3.4)
    assert_allclose(found.threshold, [[3, 4]], rtol=1e-9)
    assert found.beyond.values.tolist() == [[2, 4]]


def test_the_search_ends_at_the_factor_within():
    found = searched(grows, vary="deaths", within=2, births=4.1, deaths=2.0)
    assert found.search.values.tolist() == [["none_within"] * 2]
    assert_allclose(found.threshold_reach, [[1, 4]])
    assert_allclose(searched(grows, within=2.1, births=4.1, deaths=2.0).threshold[1, 1], 4.1)


def test_a_tie_of_no_width_is_not_what_lies_beyond():
    found = searched(lambda x: {"n": np.sign(np.round(x - 2, 6)) + 1}, "n", x=1.0)
    assert found.beyond[0, 1] == 2
    assert_allclose([found.threshold[0, 1], found.threshold_error[0, 1]], [2, 5e-7], atol=5e-9)


def with_hole(kind):
    def model(x):
        in_hole = (x > 2) & (x < 2.5)
        if kind == "raises" and in_hole.any():
            raise ValueError("no")
        result = {"grows": np.where(in_hole & (kind == "blank"), NAN, x < 3)}
        words = np.where(in_hole, kind, "ok")
        return result | ({"status": words} if kind in ("invalid", "not_converged") else {})

    return model


@pytest.mark.parametrize("kind", ["invalid", "not_converged", "raises", "blank"])
def test_no_threshold_is_guessed_beyond_a_stretch_without_an_answer(kind):
    study = asking(with_hole(kind), "thresholds", "grows")
    found = answers(study | {"design": {"grid": {"x": [1.0, 2.7]}}}).isel(parameter=0, side=1)
    assert found.search.values.tolist() == [kind if kind == "invalid" else "unanswered", "found"]
    assert_allclose(found.threshold, [NAN, 3])
    assert found.beyond.values.tolist() == [-1, 0]
    assert_allclose(found.threshold_reach[0], 2, rtol=1e-4)


def test_the_model_is_never_called_outside_a_declared_range():
    @sweeps.model(
        parameters={"p": sweeps.Parameter("share", at_least=0, at_most=1), "q": sweeps.Parameter()},
        outputs={"high": sweeps.Output(dtype=bool)},
    )
    def share(p, q):
        tried.append(p.max())
        return {"high": p > q}

    tried = []
    found = answers(
        asking(share, "thresholds", "high", "p", p=0.5) | {"design": {"grid": {"q": [0.999, 2]}}}
    )
    assert found.search[:, 0, 1].values.tolist() == ["found", "range_ends"]
    assert_allclose(found.threshold[0, 0, 1], 0.999)
    assert max(tried) <= 1


def test_a_change_passes_through_the_rules_of_derive():
    study = asking(grows, "thresholds", "grows", size=2.0, cost=0.5)
    found = answers(study | {"derive": {"births": "3 * size", "deaths": "cost * size**2"}})
    assert found.parameter.values.tolist() == ["cost", "size"]
    assert_allclose(found.threshold[:, 1], [1.5, 6])


def test_a_function_of_one_point_and_a_function_of_a_matrix_agree_with_one_of_arrays():
    def of_one(births, deaths):
        return {"grows": bool(births > deaths)}

    def of_matrix(x, deaths):
        return {"grows": x[:, 0] > deaths}

    design = {"design": {"grid": {"births": [3.0, 5.0]}}}
    expected = answers(asking(grows, "thresholds", "grows", deaths=4) | design)
    assert np.isfinite(expected.threshold).sum() == 4
    for function, takes in ((of_one, "scalars"), (of_matrix, "matrix")):
        model = {"function": function, "takes": takes}
        found = answers(asking(model, "thresholds", "grows", deaths=4) | design)
        xr.testing.assert_equal(found, expected)


def test_a_point_has_the_same_answer_in_any_batch():
    study = BEECH_MAPLE | {"thresholds": {"of": "regime"}, "elasticities": {"of": "invasion"}}
    study |= {"design": {"grid": {"m.maple": [0.05, 0.17, 0.3]}}}
    xr.testing.assert_equal(answers(study).isel(point=1), answers(study, [(1,)]))


def test_under_pairs_each_pair_varies_only_its_own_species():
    def contest(height):
        return {"taller": height[:, 0] > height[:, 1]}

    study = asking(contest, "thresholds", "taller", height=[10.0, 20.0, 35.0])
    study |= {"species": ["oak", "ash", "elm"], "design": {"pairs": True}}
    found = answers(study, [(2, 0)])
    assert_allclose(found.threshold, [[NAN, 35], [NAN, NAN], [10, NAN]])
    assert found.search[1].values.tolist() == ["not_varied"] * 2


def test_a_parameter_that_is_zero_has_no_threshold_and_all_leaves_it_out():
    assert searched(grows, births=1.0, deaths=0.0).parameter.values.tolist() == ["births"]
    assert (searched(grows, vary="deaths", births=1.0, deaths=0.0).search == "zero").all()


def coin(p, rng):
    return {"heads": np.array([generator.random() for generator in rng]) < p}


def test_all_trials_of_a_stochastic_run_share_its_random_numbers():
    study = asking(coin, "thresholds", "heads", within=1e4, p=0.5) | {"replicates": 12}
    found, seeds = answers(study), planned(study)[0].at([(i,) for i in range(12)])[0].seeds
    drawn = [np.random.default_rng(int(seed)).random() for seed in seeds]
    assert_allclose(found.threshold.max(["side", "parameter"]), drawn, rtol=1e-4)


def test_a_run_that_changes_back_and_forth_has_no_threshold():
    def flicker(p, seed):
        return {"heads": np.sin(40 * p + seed % 7) > 0}

    found = answers(asking(flicker, "thresholds", "heads", p=1.0) | {"replicates": 10})
    assert (found.search == "erratic").all()
    assert np.isnan(found.threshold).all()


@pytest.mark.parametrize("half_width", [0.001, 0.2])
def test_the_band_in_which_a_run_cannot_tell_is_crossed_to_its_middle(half_width):
    @sweeps.model(outputs={"regime": REGIME}, parameters={"x": sweeps.Parameter()})
    def estimated(x, seed):
        clear = np.where(x < 2, Regime.COEXISTENCE, Regime.FIRST_WINS)
        return {"regime": np.where((abs(x - 2) < half_width) | (x < 0.5), Regime.NEUTRAL, clear)}

    study = asking(estimated, "thresholds", "regime", x=1.0) | {"species": ["oak", "ash"]}
    found = answers(study | {"replicates": 10}, [(0,)]).isel(parameter=0)
    assert_allclose([found.threshold[1], found.threshold_error[1]], [2, half_width], atol=3e-4)
    assert found.beyond[1] == Regime.FIRST_WINS
    assert found.search[0] == "unanswered"


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"of": "regim"}, "Did you mean 'regime'"),
        ({"of": "invasion"}, "is a real number"),
        ({"of": "regime.beech"}, "does not have one value for each species"),
        ({"of": "persists.oak"}, "there is no species 'oak'"),
        ({"vary": "m.mapel"}, "Did you mean 'maple'"),
        ({"vary": "mm"}, "no parameter 'mm'"),
        ({"vary": []}, "vary"),
        ({"within": 1}, "within"),
    ],
)
def test_a_faulty_question_is_refused_with_what_to_change(changes, words):
    assert words in refusal(BEECH_MAPLE | {"thresholds": {"of": "regime"} | changes})


def test_what_cannot_be_varied_or_repeated_is_refused():
    study = asking(grows, "thresholds", "grows", "deaths", births=1.0)
    assert "vary what its rule reads (births)" in refusal(study | {"derive": {"deaths": "births"}})
    assert "set `replicates`" in refusal(asking(coin, "thresholds", "heads", p=0.5))
    worded = asking(lambda soil: {"wet": soil == "clay"}, "thresholds", "wet", "soil", soil="clay")
    assert "is not a number" in refusal(worded)


@pytest.mark.thorough
def test_hidden_randomness_is_refused(store):
    def hidden(p):
        return {"heads": np.random.default_rng().random(len(p)) < p}

    with pytest.raises(sweeps.RunError, match="could not tell chance from"):
        run(asking(hidden, "thresholds", "heads", p=0.5), store)


@pytest.mark.thorough
def test_typed_competition_has_the_thresholds_of_lotka_and_volterra():
    study = asking(
        COMPETITION, "thresholds", "regime", r=[1, 2], K=[900, 1200], a=[[1, 0.5], [0.8, 1]]
    )
    found = answers(study | {"species": ["oak", "ash"]})
    assert_allclose(found.threshold.sel(parameter="K.oak"), [600, 1500], rtol=1e-6)
    assert_allclose(found.threshold.sel(parameter="a.ash.oak"), [NAN, 4 / 3], rtol=1e-6)
    assert found.beyond.sel(parameter="K.oak").values.tolist() == [2, 1]
    assert (found.search.sel(parameter=["r.oak", "r.ash"]) == "none_within").all()


@pytest.mark.thorough
def test_the_budworm_has_two_stable_states_between_its_folds():
    model = {"rates": {"N": "r * N * (1 - N / 10) - N**2 / (1 + N**2)"}}
    found = searched(model, "stable_states", r=0.5)
    assert_allclose(found.threshold, [[0.3839707, 0.5595250]], rtol=1e-6)
    assert found.beyond.values.tolist() == [[1, 1]]


@pytest.mark.thorough
def test_an_element_along_an_index_has_the_threshold_that_scipy_finds():
    def growth_of_ash(oak_in_valley):
        moves = 0.1 * np.array([[-1, 1], [1, -1]])
        oak = fsolve(lambda n: n * ([1, oak_in_valley] - n) + moves @ n, [1, 1], xtol=1e-12)
        return np.linalg.eigvalsh(np.diag([0.6, 0.7] - oak) + moves).max()

    rate = "N[i, p] * (r[i, p] - sum(N[j, p])) + d * (sum(N[i, q]) - 2 * N[i, p])"
    patch = {"as": ["p", "q"], "values": ["ridge", "valley"]}
    model = {"indices": {"patch": patch}, "rates": {"N[i, p]": rate}}
    study = asking(model, "thresholds", "regime", "r.oak.valley", r=[[1, 0.2], [0.6, 0.7]], d=0.1)
    found = answers(study | {"species": ["oak", "ash"]})
    assert_allclose(found.threshold, [[NAN, brentq(growth_of_ash, 0.2, 1)]], rtol=1e-6)


@pytest.mark.thorough
def test_a_set_of_species_and_one_species_can_be_watched(store):
    study = BEECH_MAPLE | {"thresholds": {"of": "persists", "vary": "m.maple"}}
    found = run(study, store)
    assert [found.beyond.flag_labels[i] for i in found.beyond.values[0]] == ["maple", "beech"]
    assert "“beech + maple” to “beech”" in sweeps.open(store, "thresholds").notes[0]
    one = answers(study | {"thresholds": {"of": "persists.maple", "vary": "m.maple"}})
    assert_allclose(one.threshold, [[NAN, 0.22620360]], rtol=5e-8)


PROGRAM = """\
import csv, sys
rows = list(csv.DictReader(sys.stdin))
print("grows,rate")
for row in rows:
    rate = float(row["births"]) / float(row["deaths.oak"])
    print(f"{'TRUE' if rate > 1 else 'FALSE'},{rate:.6g}")
"""


@pytest.mark.thorough
def test_a_program_answers_both_questions_and_its_store_resumes_and_grows(tmp_path, store):
    (tmp_path / "forest.py").write_text(PROGRAM)
    model = {"command": [sys.executable, "-S", "forest.py"], "files": [str(tmp_path / "forest.py")]}
    study = asking(model, "thresholds", "grows", deaths=[4.1, 7.0]) | {"species": ["oak", "ash"]}
    study |= {"elasticities": {"of": "rate"}, "analyses": []}
    run(study | {"design": {"grid": {"births": [5.3]}}}, store)
    found = run(study | {"design": {"grid": {"births": [5.3, 3.0]}}}, store)
    assert found.parameter.values.tolist() == ["births", "deaths.oak", "deaths.ash"]
    assert_allclose(found.threshold[0], [[4.1, NAN], [NAN, 5.3], [NAN, NAN]])
    assert_array_equal(found.beyond[1], [[-1, 1], [1, -1], [-1, -1]])
    assert (abs(found.elasticity - np.array([1, -1, 0])) <= found.elasticity_error).all()
    assert found.elasticity_error.max() < 0.01


@pytest.mark.slow
def test_workers_give_the_same_answers_as_this_process(tmp_path, store):
    study = BEECH_MAPLE | {"thresholds": {"of": "regime"}, "elasticities": {"of": "invasion"}}
    study |= {"derive": {"g.maple": "1.1 * g.beech"}, "analyses": []}
    study |= {"design": {"grid": {"m.maple": [0.05, 0.17, 0.3]}}}
    run(study, store)
    run(study | {"chunk": 1}, tmp_path / "workers.zarr", workers=1)
    assert_same_results(store, tmp_path / "workers.zarr")


@pytest.mark.thorough
def test_a_store_runs_again_from_its_own_study_and_refuses_another_question(tmp_path, store):
    study = BEECH_MAPLE | {"thresholds": {"of": "regime"}, "outputs": ["invasion"], "analyses": []}
    assert {"regime", "threshold", "beyond"} <= set(run(study, store))
    run(store, tmp_path / "again.zarr")
    assert_same_results(store, tmp_path / "again.zarr")
    with pytest.raises(sweeps.StoreError, match=r"thresholds\.within"):
        run(study | {"thresholds": {"of": "regime", "within": 2}}, store)


def test_several_halvings_in_a_call_give_the_same_thresholds_in_fewer_calls():
    def searched(cost):
        calls = []

        @sweeps.model(outputs={"bands": sweeps.Output("bands", dtype=int)}, cost=cost, nogil=True)
        def bands(a, b):
            calls.append(len(a))
            return {"bands": (a * b > 1.37).astype(int) + (a > 1.37003 / b) + 2 * (a < 0.61)}

        found = answers(asking(bands, "thresholds", "bands", a=1.0, b=1.1))
        return found, len(calls)

    (singly, many_calls), (together, few_calls) = searched(1.0), searched(1e-6)
    assert few_calls < many_calls / 2
    for name in ("threshold", "threshold_error", "beyond"):
        np.testing.assert_array_equal(together[name], singly[name])
    assert np.isfinite(singly["threshold"]).sum() == 3
