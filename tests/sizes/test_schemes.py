"""The order of the scheme for cohorts, its error, and agreement with the shipped models."""

import numpy as np
import pytest

from forest_models import kohyama, ppa
from sweeps.equations.sizes.forest import Patch
from tests.sizes.forests import KOHYAMA, PINE_AND_HOLLY, PPA, outcomes_of, point, varied
from tests.support.evaluate import evaluate

pytestmark = pytest.mark.thorough


def _arriving(growth, death, total):
    model = {"size": {"x": {"from": 0, "to": 100}}, "growth": growth, "death": death}
    model |= {"arrivals": 1, "totals": {"total": total}}
    return {"model": model, "parameters": {"initial_individuals": 0}}


def _integral(function, *breaks):
    from scipy.integrate import quad

    return quad(function, 0, 20, points=breaks or None, epsabs=1e-13, epsrel=1e-13)[0]


def _after_jump(age):
    late = max(age - 7.3, 0)
    return (min(age, 7.3) + 3 * late) ** 2 * np.exp(-0.1 * min(age, 7.3) - 0.05 * late)


# Each is a study, and its total in year 20.
_EXACT = {
    "rates jump with size": lambda: (
        _arriving("where(x < 7.3, 1, 3)", "where(x < 7.3, 0.1, 0.05)", "x^2"),
        _integral(_after_jump, 7.3),
    ),
    "a total jumps with size": lambda: (
        _arriving(1, 0.1, "where(x > 7.3, x, 0)"),
        _integral(lambda a: a * np.exp(-0.1 * a) * (a > 7.3), 7.3),
    ),
    "trees stop growing": lambda: (
        _arriving("where(x < 7.3, 1, 0)", 0.1, "x^2"),
        _integral(lambda a: min(a, 7.3) ** 2 * np.exp(-0.1 * a), 7.3),
    ),
    "the density is infinite": lambda: (
        _arriving("0.5 * (10 - x)", 0.1, "x^2"),
        _integral(lambda a: (10 - 10 * np.exp(-0.5 * a)) ** 2 * np.exp(-0.1 * a)),
    ),
}


def _totals(study, time, levels, column=3):
    forest = outcomes_of(study).forest
    everyone = tuple(range(forest.count))
    patches = (Patch(forest, everyone, forest.start, 0.24 / 2**level) for level in levels)
    return np.array([patch.run_to([time]).tally[0, :, column] for patch in patches])


def _order(errors):
    return -np.polyfit(np.arange(len(errors)), np.log2(errors), 1)[0]


@pytest.mark.parametrize("case", _EXACT)
def test_second_order_against_a_closed_form(case):
    study, exact = _EXACT[case]()
    assert _order(np.abs(_totals(study, 20.0, range(5))[:, 0] - exact)) > 1.8
    for rtol in (1e-2, 1e-3, 1e-4, 1e-5):
        assert point(varied(study, times=[20], rtol=rtol), "total")[0] == pytest.approx(
            exact, rel=rtol
        )


def test_second_order_where_rates_jump_with_cover():
    numbers = _totals(varied(PPA, initial_individuals=[1, 0]), 150.0, range(5), column=0)
    assert _order(np.abs(np.diff(numbers[:, 0]))) > 1.8


def test_second_order_for_two_species_that_shade_each_other():
    areas = _totals(PINE_AND_HOLLY, 200.0, range(6))
    assert _order(np.abs(np.diff(areas, axis=0)).max(axis=1)) > 1.8


def test_a_long_run_needs_no_more_memory_and_ends_at_the_steady_state():
    study = varied(PINE_AND_HOLLY, f=[8e-4, 4e-4])
    forest = outcomes_of(study).forest
    patch = Patch(forest, (0, 1), forest.start, 0.06)
    room = sum(array.nbytes for array in patch.stand)
    (tally,) = patch.run_to([30_000.0]).tally
    assert sum(array.nbytes for array in patch.stand) == room
    assert tally[:, 3] == pytest.approx(point(study, "mean_basal_area")[0], rel=5e-3)


def random_ppa(rng):
    """Two species' rates for the PPA, within a factor of 2 of Boettiger's."""
    usual = {"G_L": 0.03, "G_D": 0.007, "mu_L": 0.05, "mu_D": 0.15, "F": 1, "alpha": 4}
    return {name: value * 2 ** rng.uniform(-1, 1, 2) for name, value in usual.items()}


def random_kohyama(rng):
    """Three species' rates for Kohyama's model, within about 30 % of plant's."""
    values = KOHYAMA["parameters"]
    drawn = {n: np.array(values[n]) * 1.3 ** rng.uniform(-1, 1, 3) for n in ("b2", "c1", "d0")}
    drawn |= {n: np.array(values[n]) * 1.1 ** rng.uniform(-1, 1, 3) for n in ("b0", "b1")}
    return values | drawn | {"m": rng.uniform(5, 30), "recruits": 10 ** rng.uniform(-2, 1)}


def shipped_kohyama(values, steps):
    same = {name: value for name, value in values.items() if name != "m"}
    same |= {"mean_interval": values["m"], "max_age": 5 * values["m"], "steps": steps}
    return evaluate(kohyama.metacommunity, species=tuple(KOHYAMA["species"]), **same)[
        "seed_output"
    ][0]


_SETS = [pytest.param(12), pytest.param(200, marks=pytest.mark.long)]


@pytest.mark.parametrize("sets", _SETS)
def test_the_typed_ppa_is_the_shipped_one(sets):
    rng = np.random.default_rng(1)
    for _ in range(sets):
        values = random_ppa(rng)
        by_canopy = {name: np.tile(values[name][:, None], 2) for name in ("G_D", "mu_D")}
        shipped = evaluate(ppa.equilibrium, species=("early", "late"), **values | by_canopy)
        with np.errstate(all="ignore"):
            outcomes = outcomes_of(varied(PPA, **values))
            sizes = [outcomes.alone(s).layer_sizes[s, 0] for s in (0, 1)]
        assert np.nan_to_num(sizes) == pytest.approx(shipped["canopy_diameter"][0], rel=1e-5)
        rates, regime = point(varied(PPA, **values), "invasion", "regime")
        assert regime == shipped["regime"][0]
        assert (np.sign(rates) == np.sign(shipped["invasion"][0])).all()


@pytest.mark.parametrize("sets", _SETS)
def test_typed_kohyama_is_the_shipped_one(sets):
    rng = np.random.default_rng(2)
    for _ in range(sets):
        values = random_kohyama(rng)
        coarse, fine = (shipped_kohyama(values, steps) for steps in (400, 800))
        (seeds,) = point(varied(KOHYAMA, **values), "mean_seeds")
        assert seeds == pytest.approx(fine + (fine - coarse) / 3, rel=1e-3, abs=1e-5 * fine.max())
