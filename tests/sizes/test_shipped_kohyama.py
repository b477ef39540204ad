"""Kohyama's stand and his patch model of 2006, typed, against the shipped converged schemes.

The stands are one model. The patch models differ in two conventions, which the tests set apart:

- Recruits that are too shaded to grow pile up at the size of birth. Typed, they shade one another
  in turn. Shipped, each feels the whole pile.
- The shipped rate of a declining invader stops at minus the rate of gaps, even where shade kills
  its trees as well.
"""

from collections import Counter

import numpy as np
import pytest

from forest_models import kohyama
from sweeps.equations.sizes.forest import EQUILIBRIUM
from sweeps.equations.sizes.patches import _Mosaic
from tests.sizes.forests import KOHYAMA_2006, KOHYAMA_STAND, outcomes_of, point, varied
from tests.support.evaluate import evaluate

_SETS = [pytest.param(4, marks=pytest.mark.slow), pytest.param(200, marks=pytest.mark.long)]


def random_stand(rng):
    """Two species' rates, within a factor of 2 of those of Kohyama's table."""

    def near(value, *shape):
        return value * 2 ** rng.uniform(-1, 1, shape)

    rates = {"b": near(0.05, 2), "b1": rng.uniform(0.2, 0.4, 2), "b2": near(0.007, 2, 2)}
    return rates | {"d": near(3e-4, 2), "d1": near(0.007, 2, 2), "m": near(0.01, 2)}


def random_landscape(rng):
    """Two species from the whole range of Kohyama's statures and tolerances, and a site."""
    intolerance, b1 = rng.uniform(1, 3, 2), rng.uniform(0.2, 0.4, 2)
    usual = {"b": 0.04, "b2": 0.005, "c": 1e-4, "d1": 0.005}
    rates = {name: value * intolerance for name, value in usual.items()}
    rates["d"] = 1.5e-4 * np.exp(20 * (b1 - 0.2))
    rates = {name: value * 1.3 ** rng.uniform(-1, 1, 2) for name, value in rates.items()}
    return rates | {"b1": b1, "lag": rng.uniform(0, 60), "patch_life": rng.uniform(80, 150)}


@pytest.fixture(autouse=True)
def _quiet():
    with np.errstate(all="ignore"):
        yield


def shipped(model, output, values, finer):
    """An output of the converged scheme with steps so many times finer, or NaN without one."""
    steps = {"size_step": 2 / finer}
    if model is not kohyama.stand:
        steps |= {"age_step": 10 / finer, "max_age": 800}
    found = evaluate(model, outputs=[output], scheme="converged", **values, **steps)
    return found[output][0] * (np.nan if found["problem"][0] else 1)


def shipped_with_error(model, output, values):
    """The finest shipped result, and its change from steps twice as long."""
    middle, fine = (shipped(model, output, values, finer) for finer in (2, 4))
    if np.isnan(fine).any():
        middle, fine = shipped(model, output, values, 1), middle
    return fine, np.abs(fine - middle)


def stalled_land(outcomes, state, values):
    """By species, the share of the land on which a recruit is too shaded to grow at all."""
    if not state.members:
        return np.zeros(2)
    _, log = _Mosaic(outcomes.clearing, state.members, state.steps).run(state.rain(state.steps))
    stalls = log.sums > (1 - values["b1"] * np.log(2)) / values["b2"]
    return outcomes.clearing.grid(state.steps)[1] @ stalls


@pytest.mark.parametrize("sets", _SETS)
def test_the_typed_stand_is_the_shipped_one(sets):
    def is_approached(typed, output, values, scale):
        results = (shipped(kohyama.stand, output, values, finer) for finer in (1, 2, 4, 8))
        return any(np.abs(typed - result).max() < 1e-3 * scale for result in results)

    rng = np.random.default_rng(3)
    for _ in range(sets):
        values = random_stand(rng)
        study = varied(KOHYAMA_STAND, initial_individuals=0.001, **values)
        rates, areas, kind = point(study, "invasion", "mean_basal_area", "attractor")
        assert kind == EQUILIBRIUM
        assert is_approached(rates, "invasion", values, values["m"].max())
        # The shipped stand is run for 40,000 years, which is too short very near a boundary.
        if 40_000 * np.abs(rates).min() > 15:
            assert is_approached(areas, "basal_area", values, max(areas.sum(), 0.01))


def landscape_comparisons(values):
    """Yield each result's name, and whether the models agree on it or else why they differ."""
    outcomes, gaps = (
        outcomes_of(varied(KOHYAMA_2006, **values)),
        1 / (values["patch_life"] - values["lag"]),
    )
    theirs, their_errors = shipped_with_error(kohyama.invasion, "invasion", values)
    for s in (0, 1):
        resident = outcomes.alone(1 - s)
        rate, error = resident.invasion(s)
        if abs(rate - theirs[s]) <= error + their_errors[s] + 1e-3 * gaps:
            yield "invasion", "agree"
        elif rate < theirs[s] < -0.995 * gaps:
            yield "invasion", "rate of gaps"
        else:
            has_pile = stalled_land(outcomes, resident, values).max() > 1e-3
            yield "invasion", "pile" if has_pile and rate * theirs[s] > 0 else "unexplained"
    theirs, their_errors = shipped_with_error(kohyama.steady, "basal_area", values)
    state = outcomes.of_the_start
    areas = state.tally[:, 3]
    if (np.abs(areas - theirs) <= their_errors + 1e-3 * theirs.sum()).all():
        yield "basal area", "agree"
    else:
        has_pile = (stalled_land(outcomes, state, values)[areas > 0] > 1e-3).any()
        yield "basal area", "pile" if has_pile else "unexplained"


@pytest.mark.parametrize("sets", _SETS)
def test_the_typed_patch_model_is_the_shipped_one_where_no_recruits_pile_up(sets):
    rng = np.random.default_rng(4)
    found = [each for _ in range(sets) for each in landscape_comparisons(random_landscape(rng))]
    print(Counter(found))
    verdicts = Counter(verdict for _, verdict in found)
    assert not verdicts["unexplained"]
    assert verdicts["agree"] > len(found) / 2


def _random_landscape_number(number):
    rng = np.random.default_rng(4)
    return [random_landscape(rng) for _ in range(number + 1)][-1]


@pytest.mark.slow
def test_a_pile_that_feels_all_of_itself_gives_the_shipped_basal_areas():
    values = _random_landscape_number(171)
    theirs = shipped(kohyama.steady, "basal_area", values, 2)
    in_turn = KOHYAMA_2006["model"]["define"]
    whole = in_turn | {"B[i]": f"where(D[i] > 2, {in_turn['B[i]']}, sum(area[j]))"}
    gaps = [
        point(varied(KOHYAMA_2006, {"define": terms}, rtol=0.01, **values), "mean_basal_area")[0]
        / theirs
        - 1
        for terms in (in_turn, whole)
    ]
    assert np.abs(gaps[0]).max() > 0.15
    assert np.abs(gaps[1]).max() < 0.03


@pytest.mark.thorough
def test_a_scarce_species_that_coarse_steps_lose_is_kept():
    """The shipped model has 17.007 and 1.175, which moved by 0.018 in its last halving of steps."""
    (areas,) = point(varied(KOHYAMA_2006, **_random_landscape_number(159)), "mean_basal_area")
    assert areas == pytest.approx([17.007, 1.175], abs=0.018)
