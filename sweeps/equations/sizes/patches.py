"""A landscape of patches that are cleared, and share their births (Kohyama 1993).

A cleared patch has no individuals, and its other states begin again. At rest, patches of age a
cover a share of the land that is proportional to the chance of reaching that age, and all get one
rain of seed. So one stand, followed from bare ground, gives the whole landscape, and the unknowns
are the species' rains. Each must equal the births that the landscape returns.

They are found by letting the logarithm of each rain follow its surplus, with implicit steps that
lengthen into Newton's method. A rare species grows at the rate r for which its births, each
discounted by exp(−r · the parent's age), average to the rain that made them. The same sum over the
answers to a pulse of seed gives the characteristic equation, whose roots decide stability.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ...numerics.cohorts import stand
from ...numerics.cohorts.response import Complex
from . import problems
from .following import converged
from .forest import EQUILIBRIUM, Floats, Forest, Log, Patch, Species, evaluated, extrapolated
from .problems import NoResultError
from .stability import roots_to_the_right

# The steps in the life of a patch: at first, and at most.
_FEWEST_STEPS, _MOST_STEPS = 24, 3072
# The output `distribution` gets at least so many.
_STEPS_FOR_SIZES = 1536
# Patches are followed until this share of `rtol` of them is left. Old ones hold the most.
_LAST_PATCHES = 1e-4
# The ages at which the rate of clearing is integrated.
_FINE_AGES = 2048
# The search gives up after so many steps, or at a rain this many e-folds from where it began.
_MOST_ITERATIONS, _FARTHEST = 80, 45.0
# The change of a rain's logarithm, for derivatives, and a larger one that is clear of any noise.
_NUDGE, _ROUGH_NUDGE = 1e-5, 0.01
# A declining rain falls by at most so many e-folds in the life of a patch, and stays a number.
_DEEPEST = 200.0
# A species that returns does so with this share of the rain that it had before it was lost.
_RETURNING = 0.1
# Where births jump, the patch that has the start takes so many steps to the others' one.
_FIRST_PARTS = 16
# With steps half as long, a run through time is at least so many times the work.
_NEXT_RUN = 4
# To advance a patch by a single step costs as much as so many steps of cohorts.
_CALL = 300


class Clearing:
    """The ages of the patches at rest, and the steps in which a patch is followed."""

    def __init__(self, forest: Forest) -> None:
        self.forest, limit = forest, -math.log(_LAST_PATCHES * forest.rtol)
        ages = np.append(0, np.geomspace(1e-9, 1e9, 200))
        # The second round finds the end closely, even if all patches are cleared at one age.
        for _ in range(2):
            risk = self._risk(ages)
            if not risk[-1] >= limit:
                raise NoResultError(problems.BAD_DISTURBANCE)
            last = int(np.argmax(risk >= limit))
            if (np.diff(risk[: last + 1]) < 0).any():
                raise NoResultError(problems.BAD_DISTURBANCE)
            end = ages[last]
            ages = np.linspace(0, 1.5 * end, _FINE_AGES)
        self.ages = end * np.linspace(0, 1, 4 * _FINE_AGES + 1) ** 2
        self.risk = self._risk(self.ages)
        survival = np.exp(-self.risk)
        self.mean_life = float(np.trapezoid(survival, self.ages))
        self._density = survival / self.mean_life
        # Steps are short in young patches, where the first cohorts take the canopy, and long in
        # old ones, which are few.
        need = np.cumsum(np.append(0, survival[1:] ** 0.2))
        self._need = need / need[-1]
        self._grids: dict[int, tuple[Floats, Floats]] = {}

    def _risk(self, ages: Floats) -> Floats:
        """Return the rate of clearing summed up to each age, by the midpoint rule."""
        traced, middles = self.forest.traced, (ages[1:] + ages[:-1]) / 2
        assert traced.disturbance is not None
        rates = evaluated(traced, traced.disturbance, self.forest.constants[0], age=middles)
        return np.append(0, np.cumsum(rates * np.diff(ages)))

    @functools.cached_property
    def first_steps(self) -> int:
        """The fewest steps that can follow the species through the life of a usual patch."""
        forest, steps = self.forest, _FEWEST_STEPS
        if not forest.traced.model.has("births"):
            return steps  # There is no search, so a coarse run costs little.
        everyone = tuple(range(forest.count))
        log = Patch(forest, everyone, forest.start_of(everyone), 1.0).run(self.mean_life, 256)
        longest = 1.5 * np.diff(log.ages).max()
        while steps < 8 * _FEWEST_STEPS:
            ages = self.grid(steps)[0]
            if np.diff(ages)[ages[:-1] < self.mean_life].max() <= longest:
                break
            steps *= 2
        return steps

    def grid(self, steps: int) -> tuple[Floats, Floats]:
        """Return the ages of so many steps, and the share of the land that each stands for."""
        if steps not in self._grids:
            ages = np.interp(np.linspace(0, 1, steps + 1), self._need, self.ages)
            self._grids[steps] = ages, _hat_weights(ages, self.ages, self._density)
        return self._grids[steps]


def _hat_weights(ages: Floats, fine: Floats, density: Floats) -> Floats:
    """Return the weights that integrate a density times a function linear between the ages."""
    spans = np.diff(fine)
    middles, mass = fine[:-1] + spans / 2, spans * (density[1:] + density[:-1]) / 2
    place = np.interp(middles, ages, np.arange(len(ages)))
    below = np.minimum(place.astype(int), len(ages) - 2)
    upward = (place - below) * mass
    lower = np.bincount(below, mass - upward, len(ages))
    return np.asarray(lower + np.bincount(below + 1, upward, len(ages)), dtype=float)


@dataclass(eq=False)
class _Mosaic:
    """Some species in the landscape, at one number of steps."""

    clearing: Clearing
    species: Species
    steps: int
    rare: Species = ()

    def patch(self) -> Patch:
        forest = self.clearing.forest
        return Patch(forest, self.species, None, 6 / self.steps, self.rare, self.steps)

    def run(self, rain: Floats, by_age: Floats | None = None) -> tuple[Patch, Log]:
        """Follow a patch under a rain, which is by species, or by step and species."""
        ages, weights = self.clearing.grid(self.steps)
        patch, rains = self.patch(), np.empty((len(ages), len(self.species)))
        rains[:] = rain
        if by_age is None:
            return patch, patch.run_through(ages, rains)
        return patch, patch.run_through(ages, rains, weights, by_age)

    def births(self, rain: Floats) -> Floats:
        return np.asarray(
            self.clearing.grid(self.steps)[1] @ self.run(rain)[1].tally[..., stand.BIRTHS]
        )

    def surplus(self, z: Floats, seeded: NDArray[np.intp]) -> Floats:
        """Return ln(births / rain) of the seeded species, given the logarithms of their rains."""
        rain = np.zeros(len(self.species))
        rain[seeded] = np.exp(z)
        return np.asarray(np.log(np.maximum(self.births(rain)[seeded], 1e-300)) - z)

    def slopes(self, z: Floats, seeded: NDArray[np.intp], surplus: Floats) -> Floats:
        nudge = _ROUGH_NUDGE if self.clearing.forest.traced.life.switches else _NUDGE
        moved = [self.surplus(z + change, seeded) for change in nudge * np.eye(len(z))]
        return np.asarray((np.array(moved) - surplus).T / nudge)

    def balance(self, rain: Floats, may_lose: bool) -> Floats | None:
        """Return the rains that the landscape returns, searching from these.

        With `may_lose` the search goes where slowly changing rains would, and species may die out.
        Without it, it is Newton's method, which also finds a saddle, and returns None if it fails.
        """
        seeded = np.flatnonzero(rain > 0)
        z, pace, slopes = np.log(rain[seeded]), 1.0, None
        first, peak, last_size = z.copy(), z.copy(), math.inf
        # Where rates jump, the births jump a little with the rain, so there may be no exact root.
        noise = (1 / self.steps) ** 2 * bool(self.clearing.forest.traced.life.switches)
        for attempt in range(_MOST_ITERATIONS):
            surplus = self.surplus(z, seeded) if len(z) else z
            size = float(np.abs(surplus).max(initial=0))
            if size < 1e-4 * self.clearing.forest.rtol or size < noise * min(attempt / 4, 10):
                rain = np.zeros(len(self.species))
                rain[seeded] = np.exp(z)
                return rain
            if slopes is None or size > 0.2 * last_size:
                slopes = self.slopes(z, seeded, surplus)
            # Near a balance the steps are Newton's, unless they would lead back to a saddle.
            pace = max(2 * pace, 0.1 / size) if size < last_size * 1.001 else max(pace / 4, 0.5)
            damping = max(1 / pace, 2 * np.linalg.eigvals(slopes).real.max()) * may_lose
            step = np.linalg.lstsq(damping * np.eye(len(z)) - slopes, surplus, rcond=1e-9)[0]
            # A species that no longer affects itself may fall freely, and hold no other up.
            is_falling = (np.abs(slopes).max(axis=0) < 1e-3 * np.abs(surplus)) & (surplus < 0)
            step[~is_falling] *= min(1, 2 / np.abs(step[~is_falling]).max(initial=2))
            z, last_size = z + step.clip(-4, 4), size
            peak = np.maximum(peak, z)
            if (z > first + _FARTHEST).any():
                raise NoResultError(problems.UNBOUNDED)
            lost = is_falling & (z < peak - 12)
            if lost.any():
                if not may_lose:
                    return None
                seeded, z, first, peak, slopes = (
                    seeded[~lost],
                    z[~lost],
                    first[~lost],
                    peak[~lost],
                    None,
                )
        if may_lose:
            raise NoResultError(problems.UNSETTLED)
        return None

    def growing(self, rain: Floats, pulses: int) -> int | None:
        """Return how many disturbances of these rains grow, or None if they cannot be counted."""
        seeded = np.flatnonzero(rain > 0)
        if not len(seeded):
            return 0
        ages, weights = self.clearing.grid(self.steps)
        usual = self.run(rain)[1].tally[:, seeded, stand.BIRTHS]
        # Pulses and answers are spread over a coarser set of ages, by these shares of each step.
        knots = np.linspace(0, self.steps, min(self.steps, pulses) + 1)
        hats = (1 - np.abs(np.arange(len(ages)) - knots[:, None]) / knots[1]).clip(0)
        # The relative births about each age, after a pulse of each species' seed about each age.
        answers = np.zeros((len(seeded), len(seeded), len(knots), len(knots)))
        for column, s in enumerate(seeded):
            for pulse, hat in enumerate(hats):
                rains = np.tile(rain, (len(ages), 1))
                rains[:, s] *= 1 + _ROUGH_NUDGE * hat
                births = self.run(rains)[1].tally[:, seeded, stand.BIRTHS]
                change = (births - usual) / rain[seeded] / _ROUGH_NUDGE
                answers[:, column, pulse] = ((hats * weights) @ change).T
        ages = np.interp(knots, np.arange(len(ages)), ages)
        lags, spans = np.maximum(ages - ages[:, None], 0), np.gradient(ages)
        size = np.abs(answers).sum(axis=(0, 1))
        scale = float((size * lags).sum() / size.sum())

        def determinant(omega: Floats) -> Complex:
            # Each pulse and each answer is spread over its step, which damps high frequencies.
            rates = omega[:, None] / scale
            blur = np.sinc(rates * spans / (2 * np.pi)) ** 2
            turn = np.exp(-1j * rates[..., None] * lags) * blur[:, None] * blur[..., None]
            returned = np.tensordot(turn, answers, axes=([1, 2], [2, 3]))
            return np.asarray(
                np.linalg.det(np.eye(len(seeded)) - returned + 1e-9 * np.eye(len(seeded)))
            )

        return roots_to_the_right(determinant, 1e3)


@dataclass(eq=False)
class Landscape:
    """A landscape of patches at rest."""

    clearing: Clearing
    members: Species
    # By number of steps, the members' rains.
    rains: dict[int, Floats]
    tally: Floats = field(init=False)
    states: Floats = field(init=False)
    sums: Floats = field(init=False)
    kind: int = EQUILIBRIUM
    period: float = math.nan

    def __post_init__(self) -> None:
        forest, tallies, states = self.clearing.forest, [], []
        self.tally = np.zeros((forest.count, forest.tally_width))
        # A landscape without trees still needs a stand, for its states.
        self._species, self._unseen = self.members or (0,), () if self.members else (0,)
        self._invasions: dict[int, tuple[float, float]] = {}
        steps = min(self.rains)
        while steps <= _MOST_STEPS:
            patch, log = _Mosaic(self.clearing, self._species, steps, self._unseen).run(
                self.rain(steps)
            )
            weights = self.clearing.grid(steps)[1]
            tallies.append(np.tensordot(weights, log.tally, 1))
            states.append(weights @ log.states)
            if len(tallies) > 2:
                patch.check(outgrown=1.0)
            if (limits := converged(tallies, states, forest.rtol)) is not None:
                self.tally[list(self.members)] = limits[0][: len(self.members)]
                self.states, self.sums, self.steps = limits[1], weights @ log.sums, steps
                self._check_sizes(patch)
                return
            steps *= 2
        raise NoResultError(problems.TOO_FINE)

    def _check_sizes(self, oldest: Patch) -> None:
        """Raise NoResultError if too many of the landscape's individuals are beyond `to`."""
        forest = self.clearing.forest
        if oldest.stand.clock[stand.OUTGROWN] > forest.rtol:
            largest = np.array([forest.traced.model.largest_size])
            beyond = self._larger_than(largest, self.steps)[:, 0]
            if (beyond > forest.rtol * self.tally[:, stand.NUMBER]).any():
                raise NoResultError(problems.OUTGROWN)

    def rain(self, steps: int) -> Floats:
        """Return the members' rains at a number of steps, starting from those at half as many."""
        if steps not in self.rains:
            rain: Floats | None = self.rain(steps // 2)
            assert rain is not None
            if rain.any():
                rain = _Mosaic(self.clearing, self.members, steps).balance(rain, may_lose=False)
            if rain is None:  # A species lives at one fineness, and not at the next.
                mosaic = _Mosaic(self.clearing, self.members, steps)
                rain = mosaic.balance(self.rain(steps // 2), may_lose=True)
            assert rain is not None
            self.rains[steps] = rain
        return self.rains[steps]

    @functools.cached_property
    def growing(self) -> int | None:
        """The number of disturbances that grow, or None if they cannot be counted."""
        # Coarse steps can feign a cycle, so one is believed only if finer ones show it too.
        for factor in (1, 2, 4):
            steps = factor * min(self.rains)
            mosaic = _Mosaic(self.clearing, self._species, steps, self._unseen)
            self.clearing.forest.budget.renew()
            if (count := mosaic.growing(self.rain(steps), factor * _FEWEST_STEPS)) in (0, 1):
                break
        return count

    def invasion(self, species: int) -> tuple[float, float]:
        if species not in self._invasions:
            self._invasions[species] = self._invade(species)
        return self._invasions[species]

    def _invade(self, species: int) -> tuple[float, float]:
        forest, steps, rates = self.clearing.forest, min(self.rains), []
        forest.budget.renew()
        if forest.traced.model.has("arrivals"):
            arriving = _Mosaic(self.clearing, (species,), steps).run(np.zeros(1))[1]
            if arriving.tally[..., stand.RECRUITS].any():
                raise NoResultError(problems.IMMIGRATION)
        while steps <= _MOST_STEPS:
            mosaic = _Mosaic(self.clearing, (*self.members, species), steps, (species,))
            by_age = np.zeros((len(mosaic.species), 16 * steps))
            rain = np.append(self.rain(steps)[: len(self.members)], 1)
            patch, _ = mosaic.run(rain, by_age)
            ages = np.linspace(0, self.clearing.grid(steps)[0][-1], by_age.shape[1])
            rate, generation = _euler_lotka(ages, by_age[-1])
            rate, doubt = _with_oldest_patches(mosaic, rain, rate, ages, by_age[-1])
            if rate == -math.inf:
                return rate, 0.0
            rates.append(np.array([rate]))
            if len(rates) > 2:
                patch.check(outgrown=1.0)
                (limit,), (error,) = extrapolated(rates)
                if error <= forest.rtol * (abs(limit) + 1 / generation):
                    return float(limit), float(error + doubt + 0.01 * forest.rtol / generation)
            steps *= 2
        raise NoResultError(problems.TOO_FINE)

    def distribution(self, edges: Floats) -> Floats:
        # The smallest classes of size are narrower than a step's growth, unless steps are short.
        return self._larger_than(edges, min(max(2 * self.steps, _STEPS_FOR_SIZES), _MOST_STEPS))

    def _larger_than(self, edges: Floats, steps: int) -> Floats:
        ages, weights = self.clearing.grid(steps)
        counts = np.zeros((self.clearing.forest.count, len(edges)))
        self.clearing.forest.budget.renew()
        if self.members:
            patch = _Mosaic(self.clearing, self.members, steps).patch()
            rains = np.tile(self.rain(self.steps), (2, 1))
            for step in range(1, len(ages)):
                patch.run_through(ages[step - 1 : step + 1], rains)
                counts[list(self.members)] += weights[step] * patch.larger_than(edges)
        return counts


def _euler_lotka(ages: Floats, births: Floats) -> tuple[float, float]:
    """Return the rate at which these births by age are worth 1, and the parents' mean age."""
    ages, logs = ages[births > 0], np.log(births[births > 0])
    if not (ages > 0).any():
        return -math.inf, math.inf
    rate, generation = 0.0, math.inf
    # The logarithm of the sum is convex, so Newton's method cannot fail.
    for _ in range(_MOST_ITERATIONS):
        powers = logs - rate * ages
        terms = np.exp(powers - powers.max())
        surplus, generation = powers.max() + math.log(terms.sum()), terms @ ages / terms.sum()
        rate += surplus / generation
        if abs(surplus) < 1e-7:
            break
    return float(rate), float(generation)


def _with_oldest_patches(
    mosaic: _Mosaic, rain: Floats, rate: float, ages: Floats, births: Floats
) -> tuple[float, float]:
    """Correct the last species' rate of decline for patches that are older than any followed.

    Those are few, but a declining species lives on in them, since they were sown when it was
    common. A patch is therefore followed under a rain that declines at this rate. The seed on the
    land of each age is taken to go on falling with age as it does at the end, which adds a term to
    the Euler–Lotka equation. Nor can the species decline faster than its trees in those patches.

    Returns:
        The rate, and a bound on its error from how the fall is still changing.
    """
    from scipy.optimize import brentq

    clearing = mosaic.clearing
    steps = clearing.grid(mosaic.steps)[0]
    oldest, risks = steps[-1], np.interp(steps, clearing.ages, clearing.risk)
    if -rate * oldest - risks[-1] < math.log(0.01 * clearing.forest.rtol):
        return rate, 0.0
    ages, weights = ages[births > 0], np.log(births[births > 0])
    earlier = min(int(np.searchsorted(steps, 0.75 * oldest)), len(steps) - 2)

    def corrected(last_seed: float, of_seed: float, of_trees: float) -> float:
        def surplus(r: float) -> float:
            beyond = last_seed - r * oldest - math.log(clearing.mean_life * (of_seed + r))
            return float(np.logaddexp.reduce(np.append(weights - r * ages, beyond)))

        found, least = rate, max(rate, -of_seed * (1 - 1e-9))
        if math.isfinite(last_seed) and 0 < of_seed < math.inf and surplus(0) < 0:
            found = brentq(surplus, least, 0, xtol=1e-9 / oldest) if surplus(least) > 0 else least
        return max(found, -of_trees) if of_trees > 0 else found

    now, rains = rate, np.tile(rain, (len(steps), 1))
    for _ in range(2):  # The second rain declines at the rate that the first has corrected.
        rains[:, -1] = np.exp(max(now * oldest, -_DEEPEST) * steps / oldest)
        tally = mosaic.run(rains)[1].tally[:, -1, [stand.BIRTHS, stand.NUMBER]]
        # The logarithms of the seed and the trees on the land of each age, and how fast they fall.
        logs = np.log(tally) - risks[:, None]
        falls = -np.gradient(logs, steps, axis=0, edge_order=2)[[-1, earlier]]
        if falls[0, 1] > 1.05 * falls[1, 1]:
            # Where patches or trees are lost ever faster with age, none lasts to hold the rate up.
            falls[:, 1] = math.nan
        now, before = (corrected(logs[-1, 0], *fall) for fall in falls)
        if now == -math.inf:
            return now, 0.0
    # A fall that dies away as 1 / age has three times its last change to go. The sign is sure.
    return now, min(4 * abs(now - before), 0.9 * abs(now))


def landscape_of(
    clearing: Clearing, members: Species, rain: Floats, may_lose: bool = True
) -> Landscape | None:
    """Return these species' landscape at rest, searching from these rains."""
    forest = clearing.forest
    forest.budget.renew()
    steps = clearing.first_steps
    if not members or not forest.traced.model.has("births"):
        rain = np.zeros(max(1, len(members)))
    while True:
        try:
            mosaic = _Mosaic(clearing, members, steps)
            balanced = mosaic.balance(rain, may_lose) if rain.any() else rain
            if balanced is None:
                return None
            landscape = Landscape(clearing, members, {steps: balanced})
        except NoResultError as error:
            # Long steps may overshoot, or be too long for a state that changes fast.
            is_coarse = error.code in (
                problems.NOT_A_NUMBER,
                problems.UNBOUNDED,
                problems.UNSETTLED,
            )
            if not is_coarse or steps >= 8 * _FEWEST_STEPS:
                raise
            steps *= 4
            continue
        # A scarce species may die out in coarse steps though it lives in truth. If one that was
        # lost can return, the search is made again from there with shorter steps.
        kept = landscape.rain(landscape.steps)
        lost = [p for p in np.flatnonzero(rain > 0).tolist() if not kept[p]]
        returning = [p for p in lost if np.greater(*landscape.invasion(members[p]))]
        if not returning:
            return landscape
        if 8 * steps > _MOST_STEPS:
            raise NoResultError(problems.TOO_FINE)
        rain, steps = (
            np.where(np.isin(range(len(rain)), returning), _RETURNING * rain, kept),
            2 * steps,
        )


def landscape_through_time(clearing: Clearing, times: Floats) -> tuple[Floats, Floats]:
    """Return the landscape's tally and states at these times. All of it starts as a new patch."""
    forest, tallies, states = clearing.forest, [], []
    species, spans = tuple(range(forest.count)), np.diff(times, prepend=0)
    longest = min(clearing.mean_life, times[-1] or 1.0) / 6
    counts = np.ceil(spans / longest).astype(int)
    forest.budget.renew()
    while True:
        ends = np.cumsum(np.append(0, np.repeat(spans / np.maximum(counts, 1), counts)))
        tally, state, work = _mosaic_run(clearing, species, ends, longest, np.cumsum(counts))
        tallies.append(tally)
        states.append(state)
        if (limits := converged(tallies, states, forest.rtol)) is not None:
            return limits
        # The next run is not begun if the budget cannot hold it.
        forest.budget.spend(_NEXT_RUN * work)
        forest.budget.spend(-_NEXT_RUN * work)
        counts, longest = 2 * counts, longest / 2


def _mosaic_run(
    clearing: Clearing, species: Species, ends: Floats, longest: float, wanted: Floats
) -> tuple[Floats, Floats, float]:
    """Follow the first patch and one that is cleared at each step.

    It returns the tally and the states at the `wanted` steps, and the work that it did.

    The land that is cleared at each step is what the patches have lost, so its sum stays 1. The
    seed of the coming step is extrapolated from the last two.

    Where births jump, as at a size of ripeness, the trees of the start cross it together, and the
    seed jumps in time. The first patch then takes shorter steps, which show how much seed there
    really was. What the extrapolation missed is made good in the next step.
    """
    forest, oldest = clearing.forest, clearing.ages[-1]
    fineness = longest / clearing.mean_life
    first = Patch(forest, species, forest.start, fineness / 2)
    patches, founded, cleared = [first], [0.0], [1.0]
    none = np.zeros((1, len(species)))
    opening = first.run_through(np.zeros(1), none)
    rain, trend = opening.tally[0, :, stand.BIRTHS], np.zeros(len(species))
    tallies, states = ([opening.tally[0]], [opening.states[0]]) if wanted[0] == 0 else ([], [])
    life, owed = forest.traced.life, np.zeros(len(species))
    work, may_jump = 0.0, bool(life.switches_in([life.births]))
    for step in range(1, len(ends)):
        began, now = ends[step - 1], ends[step]
        # A patch stands for those that are cleared in one step, and is founded in its middle.
        patches.append(Patch(forest, species, None, fineness / 2))
        founded.append((began + now) / 2)
        patches[-1].stand.clock[stand.FOUNDED] = founded[-1]
        forest.budget.spend(_CALL * len(patches))
        coming = np.maximum(rain + trend * (now - began), 0)
        sown, logs = np.maximum(np.array([rain, coming]) + owed / (now - began), 0), []
        for patch, since in zip(patches, founded, strict=True):
            rains = sown if patch.age or not since else np.array([sown.mean(axis=0), sown[1]])
            ages = np.array([patch.age, now - since])
            if may_jump and patch is first:
                ages, rains = (np.linspace(a, b, _FIRST_PARTS + 1) for a, b in (ages, rains))
            logs.append(patch.run_through(ages, rains))
        survival = np.exp(-np.interp(now - np.array(founded), clearing.ages, clearing.risk))
        shares = np.array(cleared) * survival[:-1]
        shares = np.append(shares, 1 - shares.sum())
        cleared.append(shares[-1] / max(survival[-1], 1e-300))
        tally = np.tensordot(shares, [log.tally[-1] for log in logs], 1)
        if may_jump:
            seed, own = (rain + tally[:, stand.BIRTHS]) / 2, logs[0].tally[..., stand.BIRTHS]
            seed += shares[0] * ((own[1:] + own[:-1]).mean(axis=0) - own[0] - own[-1]) / 2
            owed += (seed - sown.mean(axis=0)) * (now - began)
        rain, trend = tally[:, stand.BIRTHS], (tally[:, stand.BIRTHS] - rain) / (now - began)
        if step in wanted:
            tallies.append(tally)
            states.append(shares @ np.array([log.states[-1] for log in logs]))
            patches[0].check(outgrown=max(forest.rtol / max(shares[0], 1e-300), fineness**2))
        while now - founded[0] > oldest and len(patches) > 1:
            work += patches[0].stand.clock[stand.WORK]
            del patches[0], founded[0], cleared[0]
    work += sum(patch.stand.clock[stand.WORK] for patch in patches)
    return np.array(tallies), np.array(states), float(work)
