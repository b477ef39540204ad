"""Fits whose posterior is known, and what is said of those that should not be trusted."""

import html
import json

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import sweeps
import sweeps.plot
from sweeps.engine.evaluating import PointEvaluator
from sweeps.engine.fitting import likelihood
from sweeps.engine.fitting.formulas import Formulas
from sweeps.engine.tasks.task import Job
from sweeps.workflow.checking import check
from tests.support.fits import (
    X,
    Y,
    between,
    fit_study,
    gaps_from_hare_and_lynx,
    line_study,
    log_between,
    normal,
)
from tests.support.shell import sweeps_in
from tests.support.stores import run


def fitted(study, store):
    results = run(study, store)
    return results, sweeps.open(store, "posterior")


def evaluator(checked):
    plan = checked.fit.plan
    return PointEvaluator(Job(plan, checked.location, plan.chunks())).at_values


def test_a_line_has_its_closed_form_and_is_then_swept(store):
    results, fit = fitted(line_study(n=4000, design={"grid": {"x": [0, 10]}}), store)
    rows = np.column_stack([np.ones(6), X])
    covariance = np.linalg.inv(rows.T @ rows / 0.25 + np.diag([1 / 4, 1]))
    mean, sd = covariance @ (rows.T @ Y / 0.25 + [0, 1]), np.sqrt(np.diag(covariance))
    assert fit.attrs["converged"] is True
    assert fit.attrs["warnings"] == []
    assert (abs(fit["mean"] - mean) < 0.07 * sd).all()
    assert fit["sd"].values == pytest.approx(sd, rel=0.05)
    assert fit["high"].values == pytest.approx(mean + 1.96 * sd, abs=0.15 * sd.max())
    assert (results.y.sel(x=10) == results.a + 10 * results.b).all()
    spread = np.sqrt(np.diag(rows @ covariance @ rows.T) + 0.25)
    assert fit.residual.values == pytest.approx((Y - rows @ mean) / spread, abs=0.1)
    assert fit.predicted_high.values == pytest.approx(rows @ mean + 1.96 * spread, abs=0.15)


def test_modes_bounds_and_idle_factors_are_named_and_the_modes_have_their_weights(store):
    study = fit_study(
        lambda a, b, c: {"y": a**2, "z": b},
        {"y": [3.9, 4.1, None, 4.0], "z": [0.2, -0.3, 0.5, None]},
        {"y": {"dist": "normal", "sd": 0.2}, "z": {"dist": "normal", "sd": 1}},
        {"a": normal(0.25, 1), "b": between(1, 5), "c": between(0, 1)},
    )
    results, fit = fitted(study, store)
    # The likelihood is the same at ±2, so the prior alone weighs them.
    assert float((results.a > 0).mean()) == pytest.approx(1 / (1 + np.exp(-1)), abs=0.05)
    modes, idle, bound = fit.attrs["warnings"]
    assert "2 separate modes" in modes
    assert "a is about 2 and -2" in modes
    assert idle.startswith("The data do not inform c:")
    assert bound.startswith("b presses on the lower bound")
    assert "to 6 observations, in 2 independent parts; 2 missing" in fit.attrs["notes"][0]


def hot(a):
    if (a > 1.1).any():
        raise ValueError("too hot")
    return {"y": a}


def test_where_the_model_fails_the_posterior_is_cut_off_and_says_so(store):
    observe = {"y": {"dist": "normal", "sd": 0.1}}
    results, fit = fitted(fit_study(hot, {"y": [1.05]}, observe, {"a": between(0, 1.12)}), store)
    assert stats.kstest(results.a, stats.truncnorm(-10, 0.5, 1.05, 0.1).cdf).pvalue > 0.001
    (warning,) = fit.attrs["warnings"]
    assert "The model failed near the fit" in warning
    assert "ValueError: too hot" in warning


@pytest.mark.slow
def test_a_fit_that_has_not_converged_exits_1_and_says_so_in_the_report(tmp_path):
    code = "def line(a, b, x=0.0):\n    return {'y': a * b * x, 'steep': a > b}\n"
    (tmp_path / "m.py").write_text(code)
    study = line_study("m.py:line", steps=20, n=100, top={"analyses": ["probability"]})
    (tmp_path / "s.yaml").write_text(json.dumps(study))
    done = sweeps_in(tmp_path, "run", "s.yaml")
    assert done.code == 1
    assert "posterior: NOT CONVERGED: after 20 steps the chains still disagree" in done.out
    page = html.unescape((tmp_path / "results/s/report.html").read_text("utf-8"))
    assert '<p class="warning">NOT CONVERGED' in page
    assert "The fit did NOT converge." in page
    figures = sorted((tmp_path / "results/s").glob("*.svg"))
    assert {"posterior", "probability"} <= {path.stem for path in figures}
    assert all("This fit has not converged" in path.read_text("utf-8") for path in figures)
    indices = sweeps.open(tmp_path / "results/s.zarr", "probability")
    assert "NOT converged" in indices.attrs["notes"][0]
    with pytest.warns(sweeps.SweepsWarning, match="NOT converged"):
        sweeps.plot.probability(indices, ax=Figure().add_subplot())
    with pytest.warns(sweeps.SweepsWarning, match="NOT converged"):
        run(tmp_path / "s.yaml", tmp_path / "results/s.zarr")


@pytest.mark.thorough
def test_a_wrong_model_and_a_wrong_prior_are_named(store):
    times = np.arange(40.0)
    study = fit_study(
        lambda a, times: {"y": a[:, None] + 0 * times},
        {"t": times, "y": 5 + np.sin(times / 6.4)},
        {"y": {"dist": "normal", "sd": 0.2}},
        {"a": normal(0, 0.5)},
        {"time": "t"},
        n=200,
    )
    conflict, outside, streaks = fitted(study, store)[1].attrs["warnings"]
    assert conflict.startswith("a lies far in the prior's tail")
    assert "values of y lie outside the model's 95 % band" in outside
    assert streaks.startswith("The residuals of y run in streaks")


@pytest.mark.thorough
def test_the_search_finds_one_narrow_optimum_among_many(store):
    rng = np.random.default_rng(3)
    times = np.sort(rng.uniform(0, 100, 30))
    study = fit_study(
        lambda w, phase, times: {"y": 2 * np.sin(w[:, None] * times + phase[:, None])},
        {"t": times, "y": 2 * np.sin(1.3 * times + 2) + 0.5 * rng.normal(size=30)},
        {"y": {"dist": "normal", "sd": "s"}},
        {"w": between(0, 5), "phase": between(0, 6.28), "s": log_between(0.05, 5)},
        {"time": "t", "start": 0},
    )
    results, _ = fitted(study, store)
    assert abs(results.w - 1.3).max() < 0.02


def rare_link(a, b):
    """`a` bears on z only where hardly any of its prior lies, and where the data put it."""
    return {"y": a, "z": b + 5 * (a > 4.5)}


@pytest.mark.thorough
def test_parts_that_prove_not_to_be_independent_are_fitted_together(store):
    noise = {"dist": "normal", "sd": 0.05}
    factors = {"a": normal(0, 1), "b": normal(0, 5)}
    study = fit_study(rare_link, {"y": [5.0], "z": [6.0]}, {"y": noise, "z": noise}, factors)
    checked = check(study, store)
    evidence = checked.fit.evidence(evaluator(checked))
    assert len(likelihood.split(evidence, np.random.default_rng(0))[0]) == 2
    results, _ = fitted(study, store)
    assert float(results.b.mean()) == pytest.approx(1, abs=0.01)


@pytest.mark.thorough
def test_a_whole_number_has_its_exact_probabilities(store):
    prior = {"dist": "integer", "low": 1, "high": 12}
    study = fit_study(
        lambda k: {"y": 1.0 * k}, {"y": [3, 6]}, {"y": {"dist": "poisson"}}, {"k": prior}
    )
    results, fit = fitted(study, store)
    exact = stats.poisson.pmf([[3], [6]], np.arange(1, 13)).prod(axis=0)
    shares = np.bincount(results.k.values.astype(int), minlength=13)[1:] / 1000
    assert shares == pytest.approx(exact / exact.sum(), abs=0.04)
    assert fit.attrs["warnings"] == []


@pytest.mark.thorough
def test_a_forecast_starts_when_the_data_do(store):
    years = np.array([1990.0, 1992, 1995, 1999])
    study = fit_study(
        {"rates": {"N": "r * N"}},
        {"year": [1988, *years], "N": [None, *(50 * np.exp(0.1 * (years - 1988)))]},
        {"N": {"dist": "lognormal", "sigma": 0.01}},
        {"r": between(0, 1), "initial_N": log_between(1, 1e3)},
        {"time": "year"},
        {"parameters": {"times": [2000, 2010]}, "outputs": ["N"]},
    )
    results, _ = fitted(study, store)
    assert float(results.initial_N.median()) == pytest.approx(50, rel=0.005)
    forecast = results.initial_N * np.exp(22 * results.r)
    assert results.N.sel(time=2010).values == pytest.approx(forecast.values, rel=1e-5)


@pytest.mark.thorough
def test_a_map_is_drawn_through_the_years_that_were_not_counted(store):
    study = fit_study(
        {"next": {"N": "K - N"}},
        {"year": [2001, 2003, 2004], "N": [10, 10, 990]},
        {"N": {"dist": "poisson"}},
        {"K": between(20, 2000)},
        {"time": "year"},
        {"parameters": {"initial_N": 10}, "outputs": ["N"]},
        n=100,
    )
    curve = fitted(study, store)[1].curve_fitted[0]
    assert curve.curve_time.values.tolist() == [2001, 2002, 2003, 2004]
    assert curve.values == pytest.approx([10, 990, 10, 990], rel=0.02)


@pytest.mark.slow
def test_steady_states_under_treatments(store):
    harvest = np.array([0.1, 0.2, 0.4, 0.6])
    study = fit_study(
        {"rates": {"N": "r * N * (1 - N / K) - h * N"}},
        {"h": harvest, "stock": 3e4 * (1 - harvest / 0.8)},
        {"stock": {"is": "mean_N", "dist": "normal", "sd": 100}},
        {"r": between(0.61, 3), "K": log_between(1e3, 1e6)},
        {"set": {"h": "h"}},
        {"parameters": {"h": 0}, "outputs": ["mean_N"]},
        n=200,
    )
    assert fitted(study, store)[1]["median"].values == pytest.approx([0.8, 3e4], rel=0.003)


@pytest.mark.thorough
def test_formulas_give_what_the_model_does(store):
    checked = check("competition-experiment", store)
    fit = checked.fit
    evaluate = evaluator(checked)
    evidence = fit.evidence(evaluate)
    assert isinstance(evidence.predictor, Formulas)
    values = evidence.values_at(np.random.default_rng(0).standard_normal((5, 15)))
    (quick,) = evidence.predictor(fit.targets)(values).values
    (by_running,) = fit.predictor(fit.plan, evaluate)(fit.targets)(values).values
    assert quick == pytest.approx(by_running, rel=1e-13)
    # The last row is the legume among 64 of its own kind.
    own = dict(zip(fit.posterior.factors, values.T, strict=True))
    assert quick[:, -1] == pytest.approx(
        own["lambda.legume"] / (1 + 64 * own["alpha.legume.legume"])
    )


@pytest.mark.long
@pytest.mark.parametrize("seed", range(10))
def test_hare_and_lynx_from_any_seed(seed, store):
    _, fit = fitted(sweeps.Study("hare-and-lynx").set({"seed": seed, "outputs": ["H"]}), store)
    print(seed, gaps_from_hare_and_lynx(fit))
    assert fit.attrs["converged"]
    assert max(gaps_from_hare_and_lynx(fit)) < 0.1


def logistic(r, K, start, times):
    return {"N": K[:, None] / (1 + (K / start - 1)[:, None] * np.exp(-r[:, None] * times))}


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The fit has NOT")
def test_intervals_cover_what_was_drawn_from_the_priors(store):
    medians, sigmas = np.array([0.3, 500, 20, 0.2]), np.array([0.7, 1, 1, 0.5])
    factors = {
        name: {"dist": "lognormal", "median": median, "sigma": sigma}
        for name, median, sigma in zip(
            ["r", "K", "start", "s"], medians.tolist(), sigmas.tolist(), strict=True
        )
    }
    observe, times = {"N": {"dist": "lognormal", "sigma": "s"}}, np.arange(0.0, 24, 2)
    rng, covered, converged = np.random.default_rng(0), [], 0
    for seed in range(200):
        truth = medians * np.exp(sigmas * rng.standard_normal(4))
        seen = logistic(*truth[:3, None], times)["N"][0] * np.exp(truth[3] * rng.normal(size=12))
        data, top = {"time": "t"}, {"seed": seed, "analyses": []}
        study = fit_study(logistic, {"t": times, "N": seen}, observe, factors, data, top)
        results = run(study, store, overwrite=True)
        low, high = np.quantile([results[name] for name in factors], [0.05, 0.95], axis=1)
        covered.append((low < truth) & (truth < high))
        converged += json.loads(results.attrs["fit"])["converged"]
    shares = np.mean(covered, axis=0)
    print(shares, converged)
    assert ((shares >= 0.85) & (shares <= 0.95)).all()


def test_data_that_no_draw_could_have_given_stop_the_run(store):
    observe, factors = {"y": {"dist": "lognormal", "sigma": 1}}, {"a": between(1, 2)}
    with pytest.raises(sweeps.RunError, match="none of 4,096 draws from the priors could have"):
        run(fit_study(lambda a: {"y": -a}, {"y": [1.0]}, observe, factors), store)
