"""The headline results of the ready studies of size-structured forests."""

import numpy as np
import pytest

from sweeps import Regime
from sweeps.ecology.evolution.course import ENDINGS
from tests.support.ready import ready


@ready("barro-colorado-succession")
def test_fast_trees_give_way_to_slow_ones_and_long_lived_pioneers(found, analysis):
    expected = [6.665, 6.057, 4.926, 0.534, 1.334]
    assert found.basal_area.sel(time=100).values == pytest.approx(expected, rel=0.003, abs=0.002)
    at_rest = [17.5146, 0.23519, 10.8413, 0.02202, 0.43930]
    assert found.mean_basal_area.values == pytest.approx(at_rest, rel=1e-5, abs=1e-5)
    assert analysis("size_distribution").layer_size.shape == (1, 5, 3)


@ready("barro-colorado-sensitivity", {"design.sobol.n": 16})
def test_growth_decides_the_young_forest_and_death_the_old(found, analysis):
    def leader(output):
        shares = analysis(f"sobol/{output}").ST.sel(species="slow").squeeze()
        return shares.idxmax("factor").item()

    assert (leader("basal_area"), leader("mean_basal_area")) == ("G1.slow", "m1.slow")


@ready("canopy-and-understorey")
def test_a_canopy_tree_coexists_only_with_a_much_smaller_one(found, analysis):
    regimes = found.regime.sel({"M.first": 75})
    assert regimes.sel({"M.second": 15}) == Regime.COEXISTENCE
    assert regimes.sel({"M.second": 60}) == Regime.SECOND_WINS
    assert (np.diagonal(found.regime) == Regime.NEUTRAL).all()


@ready("evolution-of-height", {"design.grid.m": [0.005, 0.02, 0.03]})
def test_trees_that_die_young_evolve_to_be_shorter(found, analysis):
    assert (found.richness == 1).all()
    longest_lived, long_lived, short_lived = found.traits.isel(type=0).values
    assert 5 < short_lived < long_lived < longest_lived < 55
    # Where trees reach their full height, a short type invades, grows taller and takes over.
    assert [ENDINGS[code] for code in found.ending.values] == ["cycling", *["uninvadable"] * 2]
