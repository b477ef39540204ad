"""Size-structured models in studies: their mistakes, inventories, designs and verification."""

import re

import numpy as np
import pytest

import sweeps
from sweeps import Status, StudyError
from sweeps.equations.sizes import problems
from sweeps.equations.sizes.plain import PlainCohorts
from sweeps.equations.sizes.problems import NoResultError
from sweeps.workflow.checking import check
from tests.sizes.forests import (
    DAPHNIA,
    EXPONENT,
    KOHYAMA,
    MEDFLY,
    PINE_AND_HOLLY,
    _prepared,
    outcomes_of,
    point,
    varied,
)
from tests.support.stores import run

thorough = pytest.mark.thorough


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"size": {"D": {"from": 5, "to": 2}}}, "must be at least 0, and below `to`"),
        ({"size": "D"}, "name one measure of size"),
        ({"grwth": 1}, "Did you mean 'growth'"),
        ({"death": "m[i] + z"}, "z has no value"),
        ({"death": "m[j]"}, "the index j of m is not in use"),
        ({"death": "sum(D[i])"}, "no index of its own"),
        ({"death": "max(D[j])"}, "only sum can"),
        ({"death": "m[pine]"}, "must be i, j or k"),
        ({"death": "0.01 * age"}, "only in a model with `disturbance`"),
        ({"define": {"shade": "D^2"}}, "same indices everywhere"),
        ({"define": {"shade[i]": "2 * shade[i]"}}, "circular"),
        ({"rates": {"R[i]": "1"}}, "has no index"),
        ({"totals": {"births": 1}}, "meaning of its own"),
        ({"disturbance": "sum(D[j])"}, "only `age` and parameters"),
        ({"death": "0.02 + t"}, "list the `times`"),
        ({"death": "sum(exp(shade[i] * D[j]))"}, "only their sizes and parameters"),
    ],
)
def test_a_mistake_is_named(changes, message, store):
    with pytest.raises(StudyError, match=re.escape(message)):
        run(varied(PINE_AND_HOLLY, changes), store)


@pytest.mark.parametrize(
    ("summand", "ranked", "plain", "kernels"),
    [
        ("where(D[i] < D[j], D[j], 0)", 1, 0, 0),
        ("where(D[j] < D[i], D[j], 0)", 1, 1, 0),
        ("s[i] * where(sqrt(D[j]) >= sqrt(D[i]) and D[j] > 5, c[j], 0)", 1, 0, 0),
        ("where(D[j] > D[i], (1 - (D[i] / D[j])^12)^2, 0)", 3, 0, 0),
        ("(D[i] - D[j])^2", 0, 3, 0),
        ("where(i == j, 2, 1) * where(D[j] > D[i], D[j], 0)", 2, 0, 0),
        ("exp(-(M[i] - M[j])^2) * D[j]", 0, 2, 0),
        ("plogis(D[j] - D[i]) * D[j]", 0, 0, 1),
    ],
)
def test_a_sum_is_made_in_the_cheapest_way(summand, ranked, plain, kernels):
    traced = outcomes_of(
        varied(PINE_AND_HOLLY, {"define": {"shade[i]": f"sum({summand})"}})
    ).forest.traced
    assert sum(total.key is not None for total in traced.life.sums) == ranked
    assert (len(traced.life.sums), len(traced.kernels)) == (ranked + plain + kernels, kernels)


@thorough
@pytest.mark.parametrize("output", ["mean_individuals", "individuals"])
@pytest.mark.parametrize(
    ("changes", "code"),
    [
        ({"death": "0.02 - 0.0004 * D[i]"}, problems.NEGATIVE_DEATH),
        ({"size": {"D": {"from": 1, "to": 20}}}, problems.OUTGROWN),
        ({"death": "sqrt(10 - D[i]) / 100"}, problems.NOT_A_NUMBER),
        ({"births": "-0.01"}, problems.NEGATIVE_BIRTHS),
        ({"define": {"shade[i]": "sum(where(1 / D[j] > 1 / D[i], 1, 0))"}}, problems.FALLING_KEY),
        ({"disturbance": 0}, problems.BAD_DISTURBANCE),
    ],
)
def test_a_point_that_breaks_a_rule_has_no_result(changes, code, output):
    with pytest.raises(NoResultError) as failure:
        point(varied(PINE_AND_HOLLY, changes, times=[200]), output)
    assert failure.value.code == code


@thorough
def test_a_state_that_runs_into_a_pole_has_no_result():
    changes = {"rates": {"N": -0.1}, "death": "m[i] + where(D[i] < 5, 0.1 / (1 + N), 0)"}
    with pytest.raises(NoResultError) as failure:
        point(varied(PINE_AND_HOLLY, changes), "mean_individuals")
    assert failure.value.code == problems.NOT_A_NUMBER


@thorough
def test_growth_without_bound_and_arrivals_have_no_long_run():
    for study, output, code in (
        (MEDFLY, "mean_individuals", problems.UNBOUNDED),
        (varied(PINE_AND_HOLLY, {"arrivals": 1e-4}), "invasion", problems.IMMIGRATION),
    ):
        with pytest.raises(NoResultError) as failure:
            point(study, output)
        assert failure.value.code == code


def _from_inventory(tmp_path, text, **parameters):
    (tmp_path / "plot.csv").write_text(text)
    study = varied(PINE_AND_HOLLY, {"units": {"D": "cm"}}, times=[0, 30], **parameters)
    study["parameters"].setdefault("initial_stand", str(tmp_path / "plot.csv"))
    return study | {"outputs": ["individuals", "basal_area"]}


@thorough
def test_an_inventory_by_tree_is_the_one_by_class(tmp_path):
    by_tree = "Species,D (cm)\npine,40\nholly,5\npine,40\nholly,12\n"
    by_class = "species;size;number\npine;40;0,02\nholly;12;0,01\nholly;5;0,01\nholly;20;0\n"
    first = run(_from_inventory(tmp_path, by_tree, inventory_area=100), tmp_path / "a.zarr")
    second = run(_from_inventory(tmp_path, by_class), tmp_path / "b.zarr")
    assert first.basal_area[0].values == pytest.approx(np.pi / 400 * np.array([3200, 169]))
    assert first.basal_area.values == pytest.approx(second.basal_area.values)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("species,size (mm)\npine,40\n", "is in mm"),
        ("species,size\npine,40\noak,12\n", "row 3, column species"),
        ("species,size\npine,400\n", "at most 100"),
        ("species,size\npine,0.4\n", "at least 1"),
        ("species,size,number\npine,40,-1\n", "at least 0"),
        ("species,girth\npine,40\n", "has no column 'size'"),
        ("species,size,D\npine,40,40\n", "has both"),
    ],
)
def test_a_bad_inventory_is_named(text, message, tmp_path, store):
    with pytest.raises(StudyError, match=re.escape(message)):
        run(_from_inventory(tmp_path, text), store)


def test_numbers_that_look_like_tags_get_a_note(tmp_path, store):
    def notes(*numbers):
        text = "species,size,number\n" + "".join(f"pine,40,{n}\n" for n in numbers)
        return " ".join(check(_from_inventory(tmp_path, text), store).notes)

    assert "tags" in notes(101, 102, 103, 104)
    assert "tags" not in notes(101, 102, 103, 50)


@thorough
def test_a_refined_map_and_an_invasion_graph(tmp_path):
    grid = {"f.pine": {"from": 1e-4, "to": 3.3e-3, "steps": 17}}
    study = PINE_AND_HOLLY | {"design": {"grid": grid}, "outputs": ["regime", "persists"]}
    full = run(study, tmp_path / "full.zarr")
    assert list(dict.fromkeys(full.regime.values.tolist()))[:2] == [2, 3]
    expected = {1: [1, 0], 2: [0, 1], 3: [1, 1]}
    assert full.persists.values.tolist() == [expected[code] for code in full.regime.values]
    refined = study | {"design": {"grid": grid, "refine": {"output": "regime", "coarse": 3}}}
    assert (run(refined, tmp_path / "refined.zarr").regime == full.regime).all()


@pytest.mark.long
def test_invasibility_sobol_and_a_bifurcation_diagram(tmp_path):
    sizes = {"from": 20, "to": 90, "steps": 5}
    study = varied(PINE_AND_HOLLY, G=0.6, s=0.03, c=0.001, f=4e-4) | {"outputs": ["invasion"]}
    grid = {"design": {"grid": {"M.pine": sizes, "M.holly": sizes}}}
    run(study | grid | {"analyses": [{"invasibility": {"trait": "M"}}]}, tmp_path / "grid.zarr")
    assert sweeps.open(tmp_path / "grid.zarr", "invasibility").data_vars

    sobol = {
        "sobol": {"n": 16, "factors": {"f.holly": {"around": 0.2}, "m.pine": {"around": 0.01}}}
    }
    run(PINE_AND_HOLLY | {"design": sobol, "outputs": ["invasion"]}, tmp_path / "sobol.zarr")
    first, second = sweeps.open(tmp_path / "sobol.zarr", "sobol/invasion").ST.sel(species="holly")
    assert first > 10 * second

    # Daphnia needs more food than the 1.155 at which it rests.
    axis = {"design": {"grid": {"K": [0.8, 1.0, 1.5, 2.0]}}, "outputs": ["state_S", "unstable_S"]}
    found = run(
        {"model": DAPHNIA["model"], "parameters": {"mu": 0.1}} | axis, tmp_path / "axis.zarr"
    )
    assert found.state_S[:, 0].values == pytest.approx([0.8, 1, 1.1552228, 1.1552228], rel=1e-5)
    special = sweeps.open(tmp_path / "axis.zarr", "bifurcation").special_at.values
    assert special == pytest.approx([1.1552228], rel=1e-4)


@pytest.mark.slow
def test_the_exponent_evolves_as_in_pspmanalysis(store):
    found = run(EXPONENT | {"evolve": {"trait": "q", "low": 0.8, "high": 0.98, "most": 2}}, store)
    assert found.richness == 1
    assert found.traits.values[0] == pytest.approx(0.938266, rel=1e-4)
    (resource,) = point(varied(EXPONENT, species=["one"], q=0.938266), "mean_R")
    assert resource == pytest.approx(0.215593, abs=1e-6)


@pytest.mark.slow
def test_a_new_forest_runs_draws_and_is_verified(tmp_path, monkeypatch):
    from sweeps.cli.library import new

    monkeypatch.chdir(tmp_path)
    new("mine", forest=True)
    found = run(sweeps.Study("mine.yaml"), tmp_path / "mine.zarr", draw=True)
    assert (found.status, found.regime) == (Status.OK, 3)
    assert {"community.png", "size_distribution.png"} <= {p.name for p in tmp_path.glob("mine/*")}
    verdict = sweeps.verify(tmp_path / "mine.zarr")
    assert verdict.attrs["holds"]
    assert verdict.agreed.sel(output=["basal_area", "invasion"]).values.tolist() == [1, 1]


_CLEARED = varied(PINE_AND_HOLLY, {"disturbance": "pi / 2 * age / 60^2"}, f=[4e-4, 1e-3])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("study", "output"),
    [
        (varied(DAPHNIA, times=[10, 30]), "S"),
        (DAPHNIA, "mean_births"),
        (KOHYAMA, "mean_seeds"),
        (varied(_CLEARED, times=[0, 20, 60]), "basal_area"),
        (_CLEARED, "invasion"),
    ],
)
def test_the_plain_simulation_confirms_a_result_and_refutes_a_wrong_one(study, output):
    read, values = _prepared(study)
    own = {n: v if read.model.parameters[n].fixed else v[0] for n, v in values.items()}
    check, (result,) = PlainCohorts(read.sizes, tuple(read.species)).at(own), point(study, output)
    assert check.opinions({output: result}, 0.02)[0].agrees
    assert check.opinions({output: 1.2 * result}, 0.02)[0].agrees is False
