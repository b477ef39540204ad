"""Pass through the lives of some species in a stand at rest, and find a rare one's growth there.

A pass (`numerics/cohorts/marching.py`) takes the flows of recruits, the total of each sum and the
other states. It gives what a recruit of each species adds to the births and the sums in its life.

A rare species grows at the rate r that solves the Euler–Lotka equation

    establishment · ∫ births(a) · survival(a) · exp(−r·a) da = 1,

or declines as fast as its oldest individuals die, if that is slower.
"""

from __future__ import annotations

import math

import numpy as np

from ...numerics.cohorts import marching, programs
from ...numerics.interruption import checkpoint
from . import problems
from .forest import Floats, Forest, Species
from .problems import NoResultError
from .sliding import Jump, blend

# The tolerance of a pass, as a share of `rtol`. Passes are cheap, and evolution needs the digits.
_PASS_TOLERANCE = 1e-4
_LOOSEST, _TIGHTEST = 1e-6, 1e-11
# The last pass is so much tighter. It is the certificate, and its steps serve `stability.py`.
CERTIFYING = 0.02
# A pass with this tolerance takes a third of the steps. It serves only to aim a proper one.
_ROUGH = 1e-4
# Rough passes aim at an invasion rate at most so often, and until a recruit's discounted offspring
# are within this share of 1. The next step of Newton's method then leaves about its square.
_MOST_AIMS, _WELL_AIMED = 6, 0.015
_MOST_ITERATIONS = 40
# A search is given up after so many steps per species, or ten passes that fail.
_MOST_STEPS = 60_000
_NO_RECORD = np.zeros((0, 0, 0))


class Passes:
    """Passes through the lives of some species, in a stand at rest.

    Args:
        forest: the point.
        species: the residents, and then any that are rare.
        jumps: those of recruitment on which the stand rests (`sliding.py`).
    """

    def __init__(self, forest: Forest, species: Species, jumps: tuple[Jump, ...] = ()) -> None:
        checkpoint()
        life, count = forest.traced.life, len(species)
        self.forest, self.program = forest, programs.marcher_of(life)
        self.species, self.jumps, self.shares = species, jumps, np.zeros(len(jumps))
        self.tolerance = min(max(forest.rtol * _PASS_TOLERANCE, _TIGHTEST), _LOOSEST)
        self.first_state = 1 + len(life.sums)
        self.first_sign = self.first_state + len(life.state_rates)
        # Spare lanes repeat the last species.
        lanes = np.array(species + species[-1:] * (-count % 8))
        blocks = np.zeros((len(lanes) // 8, self.program.row_count, 8))
        constants = forest.constants[lanes].reshape(len(blocks), 8, -1).transpose(0, 2, 1)
        blocks[:, self.first_sign + len(life.switches) : self.program.first_result] = constants
        blocks[:, 0] = forest.birth_sizes[lanes].reshape(-1, 8)
        # The sum over larger individuals, if there is just one, and the slope of its excess.
        ranked = [k for k, total in enumerate(life.sums) if total.key is not None]
        self.cover, self._slope = ranked[0] if len(ranked) == 1 else None, -2.0
        # Whether each pass first finds, to its own tolerance, the total that agrees with itself.
        self.finds_cover = self.cover is not None and bool(forest.traced.layers)
        self._steps_left = _MOST_STEPS * count
        shape = (count, marching.FIRST_SUM + len(life.sums) + len(life.totals))
        self.lives = marching.Lives(
            blocks,
            np.zeros((count, marching.FACTS)),
            np.zeros(len(life.sums)),
            np.zeros(shape),
            np.zeros(shape),
            np.zeros((7, *shape)),
            np.zeros((count, self.program.row_count)),
            np.zeros((count, len(life.switches) + 1)),
        )

    def place(self, recruits: Floats, sums: Floats, states: Floats) -> None:
        """Set the stand. Species beyond those with `recruits` are rare."""
        self.lives.facts[: len(recruits), marching.RECRUITS] = recruits
        self.lives.totals[:] = sums
        if len(states):
            self.lives.blocks[:, self.first_state : self.first_sign] = states[:, None]

    def run(self, closeness: float = math.inf) -> bool:
        """Make a pass, and return whether it came to an end.

        The total cover is first moved until it comes out as it went in, to within `closeness`.
        """
        return self._consistent(self.tolerance, _NO_RECORD, closeness) >= 0

    def run_roughly(self) -> bool:
        return self._march(_ROUGH, _NO_RECORD) >= 0

    def record(self, tightening: float = CERTIFYING) -> Floats | None:
        """Make a tighter pass, and return its steps."""
        lives, rows = self.lives, 400 * len(self.lives.now)
        while True:
            record = np.empty((rows, len(lives.now), lives.now.shape[1] + len(lives.blocks[0]) + 2))
            rows = self._consistent(max(self.tolerance * tightening, 1e-13), record, math.inf)
            if rows <= len(record):
                return record[:rows] if rows >= 0 else None

    def _march(self, tolerance: float, record: Floats) -> int:
        rows = marching.march(self.program, self.lives, tolerance, self.forest.small_size, record)
        self._steps_left -= rows if rows >= 0 else _MOST_STEPS // 10
        if self.jumps:
            blend(self.forest, self.species, self.lives, self.jumps, self.shares)
        return rows if self._steps_left >= 0 else marching.FAILED

    def _consistent(self, tolerance: float, record: Floats, closeness: float) -> int:
        """March, with the total cover moved until it comes out as it went in.

        In deep shade, a pass magnifies an error in that total many times, and far from linearly.
        If few seedlings reach a layer of the canopy, its boundary even leaps with the sixth digit.
        Newton's method cannot follow so narrow a valley, but a bracket in that one unknown can.
        """
        lives, cover = self.lives, self.cover
        if self.finds_cover:  # The leap of a boundary leaves the total a little noisy.
            closeness = tolerance * (3 if self.forest.traced.layers else 0.03)
        low, high, earlier = 0.0, math.inf, None
        for attempt in range(3 * _MOST_ITERATIONS):
            rows = self._march(tolerance, record)
            if cover is None or rows < 0 or closeness == math.inf:
                return rows
            total = float(lives.totals[cover])
            again = lives.facts[:, marching.RECRUITS] @ lives.now[:, marching.FIRST_SUM + cover]
            excess = float(again) - total
            if min(float(again), total) < 0 and not self.forest.traced.layers:
                return rows  # The bracket is for a sum of amounts.
            low, high = (total, high) if excess > 0 else (low, total)
            if abs(excess) <= closeness * total or high - low <= 1e-14 * total:
                return rows
            if earlier is not None and (slope := (excess - earlier[1]) / (total - earlier[0])) < 0:
                self._slope = slope
            earlier, proposed = (total, excess), total - excess / self._slope
            is_slow = attempt > 4 and attempt % 2 and high < math.inf
            if is_slow or not low < proposed < min(high, 10 * total or math.inf):
                proposed = (low + high) / 2 if high < math.inf else 2 * total or 1.0
            lives.totals[cover] = proposed if again or low else 0.0
        return marching.FAILED

    def state_rates(self) -> Floats:
        count = self.program.state_count
        return self.lives.blocks[0, self.program.row_count - count :, 0].copy()


def _aimed_rate(passes: Passes) -> float:
    """Return a first guess at the last species' growth when rare. It is 0 if there is no better."""
    life, facts = passes.lives.now[-1], passes.lives.facts[-1]
    rate = 0.0
    for _ in range(0 if passes.finds_cover else _MOST_AIMS):
        facts[marching.DISCOUNT] = rate
        if not passes.run_roughly():
            return 0.0
        offspring = float(life[marching.BIRTHS] * facts[marching.ESTABLISHMENT])
        if not 0 < offspring < 1e60:
            return 0.0
        surplus, least = math.log(offspring), -float(facts[marching.LAST_DEATH])
        proposed = rate + surplus * float(life[marching.BIRTHS] / life[marching.AGED_BIRTHS])
        if not least < min(proposed, 0):
            proposed, surplus = least + 0.25 * (rate - least), math.inf
        rate = proposed
        if abs(surplus) < _WELL_AIMED:
            return rate
    return 0.0


def growth_when_rare(passes: Passes) -> tuple[float, float]:
    """Solve the Euler–Lotka equation of the last species, by Newton's method on its logarithm."""
    life, facts = passes.lives.now[-1], passes.lives.facts[-1]
    rate, low, high = _aimed_rate(passes), -math.inf, math.inf
    for _ in range(2 * _MOST_ITERATIONS):
        facts[marching.DISCOUNT] = rate
        if not passes.run():
            raise NoResultError(problems.UNSETTLED)
        if facts[marching.ARRIVALS] * facts[marching.ESTABLISHMENT]:
            raise NoResultError(problems.IMMIGRATION)
        offspring = float(life[marching.BIRTHS] * facts[marching.ESTABLISHMENT])
        if facts[marching.LAST_DEATH] < 0 or offspring < 0:
            code = problems.NEGATIVE_BIRTHS if offspring < 0 else problems.NEGATIVE_DEATH
            raise NoResultError(code)
        if low == -math.inf:
            low = -float(facts[marching.LAST_DEATH])
            if rate < min(low, 0):  # The aim was beyond the least rate that there can be.
                rate, low = 0.0, -math.inf
                continue
        if offspring == 0 and rate <= 0:
            return low, passes.tolerance * abs(low)
        low, high = (rate, high) if offspring > 1 else (low, rate)
        proposed = math.nan
        if 0 < offspring < 1e60:
            generation = float(life[marching.AGED_BIRTHS] / life[marching.BIRTHS])
            proposed = rate + math.log(offspring) / generation
            error = 30 * passes.tolerance * (1 / generation + abs(proposed))
            # What a step leaves is of the order of its square.
            if math.log(offspring) ** 2 < passes.tolerance:
                return proposed, error
        if high - low < passes.tolerance * abs(low):
            return high, passes.tolerance * abs(low)
        if not low < proposed < high:
            unlimited = 4 * rate + 1 / float(life[marching.AGE])
            proposed = unlimited if high == math.inf else low + 0.25 * (high - low)
        rate = proposed
    raise NoResultError(problems.UNSETTLED)
