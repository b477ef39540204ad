"""What a run says of negative states, of pairs that persist against their regime, and of jumps."""

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

import sweeps
from sweeps.analyses.dynamics.bifurcation import find_jumps
from sweeps.plot.canvas import analysis_of
from sweeps.store.location import location_of
from sweeps.workflow.finishing import stored_analyses
from sweeps.workflow.summary import analysis_lines
from tests.support.equations import LOTKA_VOLTERRA
from tests.support.stores import run

MUTUALISTS = {
    "model": {
        "rates": {"P": "P * (rP + 3 * A / (1 + A) - P)", "A": "A * (rA + 3 * P / (1 + P) - A)"}
    },
    "species": ["P", "A"],
    "parameters": {"initial_P": 2, "initial_A": 2},
    "design": {"grid": {"rP": [-2.5, -1.05, -0.05], "rA": [-0.45, 0.35]}},
}


def summary(store):
    return "\n".join(analysis_lines(stored_analyses(location_of(store))))


def test_a_herd_that_goes_negative_is_in_the_summary_and_the_report_with_no_analyses(tmp_path):
    study = {
        "model": {"next": {"N": "2 * N / (1 + N) - cull"}},
        "parameters": {"initial_N": 1},
        "design": {"grid": {"cull": [0.1, 7]}},
        "analyses": [],
    }
    ds = sweeps.run(study, tmp_path / "herd.zarr", progress=False)
    assert ds.mean_N.values[1] == pytest.approx(-3 - np.sqrt(2))
    note = "N goes below 0 at 1 of 2 points (first at cull = 7)"
    assert note in summary(tmp_path / "herd.zarr")
    assert note in (tmp_path / "herd" / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("outputs", [["mean_x"], ["x"]])
def test_only_a_state_that_began_above_zero_counts_in_any_units(outputs, store):
    study = {
        "model": {"next": {"x": "(x + goal) / 2"}},
        "parameters": {"times": [0, 20]},
        "design": {"grid": {"goal": [1e-12, 0.0, -1e-12], "initial_x": [-1e-11, 1e-11]}},
        "outputs": outputs,
        "analyses": [],
    }
    run(study, store)
    assert "at 1 of 6 points (first at goal = -1e-12, initial_x = 1e-11)" in summary(store)


def test_the_map_stripes_the_cells_where_plain_integration_keeps_both_mutualists(store):
    def both_persist(rP, rA):
        def rates(_, x):
            return x * ([rP, rA] + 3 * x[::-1] / (1 + x[::-1]) - x)

        return bool((solve_ivp(rates, (0, 500), [2, 2], rtol=1e-8).y[:, -1] > 1e-3).all())

    ds = run(MUTUALISTS | {"chunk": 2}, store)
    persist = np.array([[both_persist(rP, rA) for rA in ds.rA.values] for rP in ds.rP.values])
    expected = persist & (ds.regime.values != sweeps.Regime.COEXISTENCE)
    assert expected.sum() == 2
    np.testing.assert_array_equal(sweeps.open(store, "regime_map").together, expected)
    np.testing.assert_array_equal(analysis_of(ds, "regime_map", x="rA").together, expected.T)
    assert "Both species persist together at 2 of 6 points" in summary(store)
    ax = sweeps.plot.regime_map(ds, ax=Figure().add_subplot())
    texts = [text.get_text() for text in ax.get_legend().get_texts()]
    assert texts[0] == "neither persists alone"
    assert texts[-1].startswith("but both persist")
    (stripes,) = (patch for patch in ax.patches if patch.get_hatch())
    cells = [
        [stripes.get_path().contains_point((x, y)) for y in ds.rA.values] for x in ds.rP.values
    ]
    np.testing.assert_array_equal(cells, expected)


@pytest.mark.parametrize(
    ("outputs", "said"),
    [
        (["regime"], "list mean_P and mean_A under `outputs`"),
        (["regime", "community_fate"], "Both species persist together at 2 of 6 points"),
    ],
)
def test_mutualists_without_their_means(outputs, said, store):
    run(MUTUALISTS | {"outputs": outputs, "analyses": []}, store)
    assert said in summary(store)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("model", "outputs"),
    [
        (LOTKA_VOLTERRA, ["regime"]),
        ({"next": {"N[i]": "N[i] * (0.2 + r[i] / (1 + sum(alpha[i, j] * N[j])))"}}, ["regime"]),
        ({"next": {"N[i]": "N[i] * exp(r[i] * (1 - sum(alpha[i, j] * N[j])))"}}, None),
    ],
)
def test_competitors_get_no_caution_though_a_loser_is_not_yet_zero(model, outputs, store):
    grid = {"alpha.a.b": [0.6, 1.0, 1.4], "alpha.b.a": [0.5, 1.0, 1.5]}
    study = {"model": model, "species": ["a", "b"], "parameters": {"r": 2.3, "alpha": 1}}
    run(study | {"design": {"grid": grid}, "outputs": outputs, "analyses": []}, store)
    assert summary(store) == ""


def test_the_budworm_outbreak_is_a_jump_that_no_line_crosses(store):
    model = {"rates": {"N": "r * N * (1 - N / 10) - N^2 / (1 + N^2)"}}
    design = {"grid": {"r": {"from": 0.2, "to": 0.8, "steps": 25}}}
    of_the_start = ["attractor", "mean_N", "min_N", "max_N"]
    ds = run({"model": model, "design": design, "outputs": of_the_start}, store)
    # The low branch ends where r, as a function of the equilibrium, has its maximum.
    N = np.linspace(0.5, 2, 10_000)
    fold = (N / (1 + N**2) / (1 - N / 10)).max()
    data = sweeps.open(store, "bifurcation")
    assert data.jump_after.item() < fold < data.jump_before.item()
    for words in ("jumps between r = 0.55 and 0.575", "other stable states", "initial_N"):
        assert words in summary(store)
    ax = sweeps.plot.bifurcation(ds, ax=Figure().add_subplot())
    assert [line.get_xdata().max() < fold for line in ax.lines] == [True, False]
    assert ax.lines[1].get_xdata().min() > fold
    assert "r = 0.55\nand 0.575" in ax.get_legend().get_texts()[-1].get_text()


X = np.linspace(0.01, 2, 21)


@pytest.mark.parametrize("units", [1e-12, 1, 1e12])
@pytest.mark.parametrize(
    ("x", "y", "expected"),
    [
        (X, np.sqrt(np.maximum(X - X[7], 0)), []),
        (X, np.maximum(1 - abs(X - 1.03) * 2, 0), []),
        (X, 1 / X, []),
        (X, np.exp(12 * X), []),
        (10.0 ** np.arange(6), 10.0 ** np.arange(6), []),
        (X, X + (X > 1.05), [10]),
        (X[::-1], (X + (X > 1.05))[::-1], [9]),
        (X, (1 + X) * (X[0] < X), [0]),
        (X, np.where(X[5] == X, 0, 1 + X), [4, 5]),
        (X[:8], np.array([0, 0, 1, 0, 1, 0, 1, 1.0]), [1, 2, 3, 4, 5]),
        (X, np.where(X[10] == X, np.nan, X + (X > 1.05)), []),
    ],
)
def test_jumps_are_told_from_kinks_roots_and_power_laws(x, y, expected, units):
    variables = {f"{word}_N": ("x", y * units) for word in ("mean", "min", "max")}
    variables["attractor"] = ("x", ["equilibrium"] * len(x))
    data = xr.Dataset(variables, {"x": x}, {"along": "x", "states": ["N"]})
    assert np.flatnonzero(find_jumps(data)).tolist() == expected
