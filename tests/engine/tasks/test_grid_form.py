"""A model's form for whole grids gives what its function gives, at every point."""

import numpy as np
import pytest
import xarray as xr

import sweeps
from forest_models import two_stage
from forest_models.two_stage import _pair_grid
from sweeps.contract.grid_form import grid_form_of
from sweeps.engine.tasks import batches
from tests.support.stores import run

pytestmark = pytest.mark.thorough


def axis(low, high, steps):
    return {"from": low, "to": high, "steps": steps}


GRIDS = {
    "two parameters": {"m.maple": axis(0.05, 30, 23), "alpha.beech.maple": axis(1, 20, 300)},
    "one parameter": {"m.beech": axis(0.05, 12, 23), "m.maple": axis(0.05, 30, 70)},
    "one axis": {"windstorm": axis(0, 25, 700)},
    "three axes": {"n": [0, 0.1, 2], "c.beech": axis(0.01, 20, 9), "g.maple": axis(1, 20, 65)},
    "invalid points": {"g.beech": [1, 1e200], "alpha.maple.beech": axis(-3, 12, 76)},
}


@pytest.mark.parametrize("name", GRIDS)
def test_a_grid_has_the_same_results_in_either_form(name, monkeypatch, tmp_path):
    changes = {"design.grid": GRIDS[name], "outputs": ["regime"], "analyses": [], "chunk": 4000}
    study = sweeps.Study("beech-maple").set(changes)
    by_rows = run(study, tmp_path / "rows.zarr")
    blocks, compute = [], _pair_grid.pair_regimes_on_grid
    monkeypatch.setattr(batches, "_POINTS_PER_BLOCK", 150)
    monkeypatch.setattr(
        _pair_grid, "pair_regimes_on_grid", lambda *given: blocks.append(compute(*given))
    )
    xr.testing.assert_equal(run(study, tmp_path / "grid.zarr"), by_rows)
    assert len(blocks) > 1
    assert len(np.unique(by_rows.regime)) > 1


def test_ties_and_extreme_rates_are_decided_as_the_function_decides_them():
    rng, points = np.random.default_rng(0), 200_000
    # Small whole numbers give many exact ties, and one rate in 50 is far out of scale.
    shapes = {"c": (2,), "g": (2,), "m": (2,), "n": (2,), "alpha": (2, 2), "windstorm": ()}
    lowest = {"n": 0, "alpha": -1, "windstorm": 0}
    rates = {}
    for name, shape in shapes.items():
        size = (points, *shape)
        scale = np.where(rng.random(size) < 0.02, 10.0 ** rng.integers(-300, 300, size), 1)
        rates[name] = rng.integers(lowest.get(name, 1), 4, size) * scale
    rates["c"] *= 3
    expected = two_stage.equilibrium(**rates, outputs={"regime"})
    form = grid_form_of(two_stage.equilibrium, {"regime"}, "ab")
    # In a column of its own, each point is judged by the short form of the conditions first.
    found = form.compute((points, 1), **{name: values[:, None] for name, values in rates.items()})
    assert len(np.unique(expected["regime"])) == 7
    for name in ("regime", "problem"):
        np.testing.assert_array_equal(found[name], expected[name])


def test_the_form_serves_only_its_own_outputs_and_species():
    assert grid_form_of(two_stage.equilibrium, {"regime", "adults"}, "ab") is None
    assert grid_form_of(two_stage.equilibrium, {"regime"}, "abc") is None
    assert grid_form_of(two_stage.light, {"regime"}, "ab") is None
