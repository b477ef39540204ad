"""Forests through time where rates jump: the scheme's order, and the honesty of its certificate."""

import contextlib

import numpy as np
import pytest

from sweeps.equations.sizes.forest import Patch, tally_scale
from sweeps.equations.sizes.problems import NoResultError
from sweeps.numerics.cohorts.stand import RECRUITS
from tests.sizes import stands
from tests.sizes.forests import BARRO_COLORADO, outcomes_of, point, varied

pytestmark = pytest.mark.thorough


def _drawn(kind, count, seed=0):
    rng = np.random.default_rng(seed)
    return [kind(rng) for _ in range(count)]


def _run(study, fineness):
    """Return times × species × (individuals, births, totals) from one run."""
    forest = outcomes_of(study).forest
    patch = Patch(forest, tuple(range(forest.count)), forest.start, fineness)
    return np.delete(patch.run_to(study["parameters"]["times"], fineness).tally, RECRUITS, -1)


def _error(found, exact):
    return np.max(np.abs(found - exact) / (tally_scale(exact) + 1e-300))


def _certified(study, rtol):
    names = "individuals", "births", *study["model"].get("totals", ())
    return np.stack(point(varied(study, rtol=rtol), *names), axis=-1)


def _order(errors):
    """Return the order of points × levels of errors, whose steps halve."""
    return -np.polyfit(np.arange(np.shape(errors)[1]), np.log2(errors).mean(axis=0), 1)[0]


def _shipped(studies):
    coarse, fine = (stands.shipped_ppa(studies, dt) for dt in (1 / 16, 1 / 32))
    limits = [fine[name] + (fine[name] - coarse[name]) / 3 for name in ("individuals", "births")]
    return np.stack(limits, axis=-1)[:, studies[0]["parameters"]["times"]]


def test_two_species_in_one_canopy_approach_the_shipped_ppa_at_second_order():
    studies = _drawn(stands.one_canopy, 6)
    errors = [
        [_error(_run(study, fineness), exact) for fineness in (0.24, 0.12, 0.06)]
        for study, exact in zip(studies, _shipped(studies), strict=True)
    ]
    assert _order(errors) > 1.85
    assert np.max(errors, axis=0)[-1] < 3e-4


def test_the_order_is_two_through_the_closing_of_two_layers():
    """Coarse runs take more steps than their share here, so the order shows only in fine ones."""
    changes = []
    for study in _drawn(stands.four_layers, 4):
        forest = outcomes_of(study).forest
        patches = (Patch(forest, (*range(5),), forest.start, 0.03 / 2**n) for n in range(5))
        numbers = [patch.run(40.0, 10_000).tally[-1, :, 0] for patch in patches]
        changes.append(np.abs(np.diff(np.log(numbers), axis=0)).max(axis=1))
    assert _order(changes) > 1.85


@pytest.mark.parametrize("kind", stands.KINDS[2:])
def test_the_order_is_two_but_for_trees_that_ride_on_the_boundary(kind):
    errors = []
    for study in _drawn(kind, 4):
        exact = _run(study, 0.012)
        errors.append([_error(_run(study, 0.24 / 2**level), exact) for level in range(4)])
    assert _order(errors) > (1 if kind is stands.scorched else 1.8)


@pytest.mark.parametrize("count", [2, pytest.param(20, marks=pytest.mark.long)])
@pytest.mark.parametrize("kind", stands.KINDS)
def test_the_error_is_within_rtol(kind, count):
    for study in _drawn(kind, count, seed=2):
        exact = _run(study, 0.012)
        for rtol in (0.03, 0.01, 1e-3):
            # Trees that ride on a boundary may leave the default tolerance out of reach.
            excused = [NoResultError] if rtol == 1e-3 and _may_ride(study) else []
            with contextlib.suppress(*excused):
                assert _error(_certified(study, rtol), exact) < rtol


def _may_ride(study):
    values = study["parameters"]
    pairs = (("G_L", "G_D"), ("G3", "G4"))
    return any(np.any(values[b] > values[a]) for a, b in pairs if a in values)


def test_runs_that_agree_by_chance_do_not_certify_trees_that_ride_on_the_boundary():
    study = _drawn(stands.scorched, 7, seed=2)[6]
    assert _error(_certified(study, 1e-3), _run(study, 0.012)) < 1e-3


def _by_single_trees(study, step):
    """Return each species' number at the last time, by Euler's steps of small groups of trees."""
    values = {
        name: np.broadcast_to(v, 2) for name, v in study["parameters"].items() if name != "times"
    }
    kinds, sizes = (
        np.tile([0, 1], 200),
        np.linspace(1e-9, 0, 400) + study["model"]["size"]["D"]["from"],
    )
    numbers, smallest = values["initial_individuals"][kinds] / 200, sizes[-1]
    for count in range(round(study["parameters"]["times"][-1] / step)):
        order = np.argsort(-sizes, kind="stable")
        kinds, sizes, numbers = kinds[order], sizes[order], numbers[order]
        crowns = numbers * values["alpha"][kinds] * sizes**2
        lit = np.clip((1 - np.cumsum(crowns) + crowns) / (crowns + 1e-300), 0, 1)
        seeds = np.bincount(kinds, lit * crowns * values["F"][kinds])
        sizes = sizes + step * (lit * values["G_L"][kinds] + (1 - lit) * values["G_D"][kinds])
        death = lit * values["mu_L"][kinds] + (1 - lit) * values["mu_D"][kinds]
        new = [0, 1] if count % 2 else [1, 0]
        numbers = np.append(numbers * np.exp(-step * death), step * seeds[new])
        kinds, sizes = np.append(kinds, new), np.append(sizes, [smallest] * 2)
    return np.bincount(kinds, numbers)


@pytest.mark.parametrize(("kind", "place"), [(stands.waiting_seedlings, 0), (stands.scorched, 2)])
def test_trees_that_pile_up_do_as_single_trees_would(kind, place):
    study = varied(_drawn(kind, 3)[place], times=[100])
    coarse, fine = (_by_single_trees(study, step) for step in (0.025, 0.0125))
    assert point(study, "individuals")[0][0] == pytest.approx(2 * fine - coarse, rel=3e-3)


def _by_size(growth, death, **more):
    model = {"size": {"x": {"from": 0, "to": 100}}, "growth": growth, "death": death}
    model |= {"births": 0, **more}
    return {"model": model, "parameters": {"times": [20], "rtol": 1e-4}}


def test_trees_that_slide_along_a_switch_have_each_side_for_its_share_of_the_time():
    """At size 5 they are a quarter of the time above, to shrink as much as they grow."""
    study = _by_size("where(x < 5, 1, -3)", "where(x < 5, 0.1, 0.3)", totals={"length": "x"})
    number, length = point(study, "individuals", "length")
    assert number == pytest.approx(0.1 * np.exp(-0.1 * 5 - 0.15 * 15), rel=1e-4)
    assert length / number == pytest.approx(5, rel=1e-4)


def test_a_stand_that_reaches_a_limit_stays_on_it():
    study = _by_size(1, "where(sum(x[j]) > 5, 1, 0)", totals={"length": "x"})
    number, length = point(varied(study, initial_individuals=1, rtol=1e-3), "individuals", "length")
    assert [number[0], length[0]] == pytest.approx([5 / 20, 5], rel=1e-3)


def test_arrivals_that_begin_late_on_bare_ground():
    study = varied(_by_size(1, 0.1, arrivals="where(t > 7.3, 1, 0)"), initial_individuals=0)
    assert point(study, "individuals")[0] == pytest.approx(10 * -np.expm1(-1.27), rel=1e-4)


def test_trees_that_stop_at_a_curved_switch_stay_beyond_it():
    adults = {"adults": "where(x^2 < 30, 0, 1)"}
    study = _by_size("where(x^2 < 30, 1 + x / 10, 0)", 0.1, arrivals=1, totals=adults)
    age = 10 * np.log1p(30**0.5 / 10)
    exact = 10 * (np.exp(-0.1 * age) - np.exp(-2)) + 0.1 * np.exp(-2)
    assert point(study, "adults")[0] == pytest.approx(exact, rel=1e-4)


def test_a_formula_that_has_no_value_beyond_its_switch():
    study = _by_size("where(x < 4, 1 + sqrt(4 - x), 1)", 0, totals={"length": "x"})
    exact = 0.1 * (4 + 20 - (4 - 2 * np.log(3)))
    assert point(study, "length")[0] == pytest.approx(exact, rel=1e-4)


def test_an_event_that_is_briefer_than_a_step_is_exact():
    study = _by_size(1, "where(t > 7.3 and t < 7.31, 50, 0)")
    assert _run(study, 0.5)[0, 0, 0] == pytest.approx(0.1 * np.exp(-0.5), rel=1e-9)


def test_a_first_generation_that_begins_to_seed_at_once_keeps_the_order():
    """No offspring matures by year 20, so the number is that of the parents and their own seed."""
    study, errors = _by_size(1, 0.1, births="where(x > 13.7, 5, 0)"), []
    for age in np.linspace(10.5, 15, 8):
        study["model"]["births"] = "where(x > m, 5, 0)"
        exact = 0.1 * np.exp(-2) * (1 + 5 * (20 - age))
        runs = (_run(varied(study, m=age), 0.24 / 2**level) for level in range(5))
        errors.append([abs(run[0, 0, 0] - exact) for run in runs])
    assert _order(errors) > 1.8


def test_times_that_are_closer_than_the_steps_do_not_feign_convergence():
    study = _by_size(1, "0.1 * x", totals={"length": "x^3"}, arrivals=1)
    close, far = (point(varied(study, times=t), "length")[0] for t in (np.arange(101) / 50, [2]))
    assert close[-1] == pytest.approx(far[-1], rel=1e-4)


def test_an_inventory_of_single_trees_is_thinned_and_stays_accurate():
    rng = np.random.default_rng(0)
    table = {"stand_size": 1 + rng.exponential(6, 3000), "inventory_area": 3}
    table["stand_species"] = rng.choice(BARRO_COLORADO["species"], 3000)
    study = varied(BARRO_COLORADO, times=[0, 10, 50], **table)
    forest = outcomes_of(study).forest
    kept, thinned = (Patch(forest, (*range(5),), forest.start, 0.05, steps=n) for n in (400, 0))
    exact = np.delete(kept.run_to([0, 10, 50]).tally, RECRUITS, -1)
    thinned.run_to([50])
    assert thinned.stand.lengths.max() < 300 < 1000 < kept.stand.lengths.min()
    assert _error(_certified(study, 1e-3), exact) < 1e-3


def test_a_point_does_not_depend_on_its_batch():
    studies = [varied(study, rtol=0.03) for study in _drawn(stands.one_canopy, 3)]
    together = stands.batch(studies, "births")()
    assert (together[2] == stands.batch(studies[2:], "births")()[0]).all()


def test_a_long_run_of_four_layers_ends_at_rest():
    study = varied(BARRO_COLORADO, times=[3000], rtol=0.01)
    late, at_rest = point(study, "basal_area", "mean_basal_area")
    assert late[0] == pytest.approx(at_rest, rel=0.01)
