"""Starts that come late to a known attractor are spared the full search, and lose no state."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sweeps.numerics.dynamics import cycles, shooting
from sweeps.numerics.dynamics.orbits import CYCLE, IRREGULAR
from sweeps.numerics.states import basins
from tests.equations.test_shooting import CHAIN_START, FOOD_CHAIN, flow, followed
from tests.support.equations import solved

STATES = ["state_period", "state_min_Z", "state_max_Z", "basin_share"]


def chain(b, outputs=STATES):
    starts = {name: [value] * len(b) for name, value in CHAIN_START.items()}
    return solved({"rates": FOOD_CHAIN}, None, starts | {"b": b}, outputs)


@pytest.mark.thorough
def test_a_cycle_within_the_range_of_chaos_is_found():
    found = chain([2 + 1.2 * 111 / 255, 2 + 1.2 * 112 / 255])
    assert found["state_attractor"][:, :3].tolist() == [[IRREGULAR, CYCLE, -1]] * 2
    assert_allclose(found["state_period"][:, 1], [143.46, 72.04], atol=0.01)
    assert (found["state_min_Z"][:, 0] < found["state_min_Z"][:, 1]).all()
    assert (found["state_max_Z"][:, 0] > found["state_max_Z"][:, 1]).all()


@pytest.mark.thorough
def test_starts_that_draw_near_to_one_cycle_and_turn_off_to_another_count_for_that():
    # Of the 64 starts, plain integration with rtol = 1e-10 to t = 34,000 takes 13 to the short one.
    found = chain([2.540110033444816])
    assert_allclose(found["state_period"][0, :2], [511.92, 73.31], atol=0.01)
    assert_allclose(64 * found["basin_share"][0, :2], [51, 13], atol=2)


@pytest.mark.thorough
def test_late_starts_on_one_attractor_need_no_search_of_their_own(monkeypatch):
    searched, settle = [], basins.settle

    def counting(system, which, *rest):
        searched.extend(which)
        return settle(system, which, *rest)

    monkeypatch.setattr(basins, "settle", counting)
    found = chain([2.2, 3.0], ["attractor", *STATES])
    assert found["state_attractor"][:, :2].tolist() == [[CYCLE, -1], [IRREGULAR, -1]]
    assert found["basin_share"][:, 0].tolist() == [1, 1]
    assert not searched


@pytest.mark.thorough
def test_the_states_are_the_same_alone_and_with_the_studys_own_attractor():
    together, alone = chain([2.2, 2.46, 3.0], ["attractor", *STATES]), chain([2.46])
    for name in STATES:
        assert_array_equal(together[name][1], alone[name][0])


@pytest.mark.thorough
def test_a_guess_beyond_a_fold_of_cycles_is_soon_given_up(monkeypatch):
    def rates(x, y, gap):
        # There are two cycles near the unit circle if the gap is below 0, and none if it is above.
        growth = -gap - (x * x + y * y - 1) ** 2
        return [x * growth - y, y * growth + x]

    system, laps, lap = flow(rates, 2), [], shooting._lap
    monkeypatch.setattr(shooting, "_lap", lambda *given: laps.append(1) or lap(*given))
    orbits, effort = followed(system, [-1e-6, 1e-6], [1.002, 0], 30)
    orbits.period[:] = 2 * np.pi
    with np.errstate(all="ignore"):
        shot = shooting.shoot(system, orbits, effort, cycles.ranges(system, orbits), False, 100)
    assert shot.closed.tolist() == [True, False]
    assert len(laps) < 30
