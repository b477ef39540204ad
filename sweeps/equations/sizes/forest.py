"""One point of a size-structured study, and the stands that are set up from it."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from ...numerics.cohorts import programs, stand
from ...numerics.cohorts.chains import ABOVE, BELOW, BORN, FIRST_SIDE, LANES, SIZE
from ...numerics.cohorts.fronts import CUT_ROWS
from ...numerics.cohorts.life import Input, Reference, Replay
from ...numerics.interruption import checkpoint
from ...numerics.trace import on_arrays
from . import problems
from .problems import NoResultError
from .tracing import COMPARISONS, NEIGHBOUR, Factor, Formula, TracedSizes

Floats = NDArray[np.float64]
Species = tuple[int, ...]

DEFAULT_START = 0.1
# The classes of the output `attractor`.
EQUILIBRIUM, CYCLE, IRREGULAR = range(3)

# Individuals that start at one size are spread over this share of it. That puts them in an order,
# and mixes the species evenly.
_SPREAD = 1e-9
# Each of these, divided by a run's fineness, is a count: of the cohorts that a species may have, of
# the bands into which its start is cut, and of the points of the mesh for general kernels.
_COHORTS, _START_BANDS, _MESH = 10, 3, 6
_FEWEST_COHORTS, _MOST_MESH = 8, 1024
# An answer is given up after so many steps of single cohorts, which take some ten seconds.
_MOST_WORK = 1.5e8
# The kernel returns after so many, to let the budget or the engine end a run.
_WORK_PER_CALL = 2e6
# Rates below 0 by less than this share of the stand's pace are put down to the scheme's error.
_SLIGHT = 1e-4
_NOTHING, _NO_ROWS = np.zeros(0), np.zeros((1, 0))


class Start(NamedTuple):
    """What a stand begins with."""

    # For each species, its sizes from the largest down, and the number of individuals at each.
    sizes: Sequence[Floats]
    numbers: Sequence[Floats]
    states: Floats


class Attractor(Protocol):
    """What some of a point's species come to in the long run."""

    kind: int
    period: float
    # The means of all the point's species (with the columns of `Stand.tally`), and of the states.
    tally: Floats
    states: Floats
    # The mean of each sum over the whole stand.
    sums: Floats

    def invasion(self, species: int) -> tuple[float, float]:
        """Return an absent species' growth when rare, and a bound on its error."""

    def distribution(self, edges: Floats) -> Floats:
        """Return species × edges: the mean number of individuals that are larger than each."""


class Budget:
    """The steps of single cohorts that one answer may still take. Counting keeps it repeatable."""

    def __init__(self, rtol: float) -> None:
        self._allowed = self._left = _MOST_WORK * max(1.0, math.sqrt(1e-3 / rtol))

    def renew(self) -> None:
        self._left = self._allowed

    def spend(self, steps: float) -> None:
        self._left -= steps
        if self._left < 0:
            raise NoResultError(problems.TOO_FINE)


@dataclass(frozen=True, eq=False)
class Forest:
    """A size-structured model with the values of one point."""

    traced: TracedSizes
    # Species × the constants of the tape.
    constants: Floats
    birth_sizes: Floats
    start: Start
    rtol: float

    @property
    def count(self) -> int:
        return len(self.constants)

    @property
    def tally_width(self) -> int:
        return stand.FIRST_TOTAL + len(self.traced.life.totals)

    def is_like(self, other: Forest) -> bool:
        """Return whether another point of the same batch has the same values."""
        mine, theirs = ([f.constants, f.start.states, *f.start.numbers] for f in (self, other))
        return all(map(np.array_equal, mine, theirs))

    @functools.cached_property
    def budget(self) -> Budget:
        return Budget(self.rtol)

    @functools.cached_property
    def small_size(self) -> float:
        """A size that is small beside any that matters, for errors in sizes near 0."""
        return 0.0 if self.birth_sizes.all() else 1e-4 * self.traced.model.largest_size

    def start_of(self, members: Species, factor: float = 1.0) -> Start:
        """Return the start of some species as residents. One that has none gets the default."""
        sizes, numbers = list(self.start.sizes), [factor * n for n in self.start.numbers]
        for s in members:
            if not numbers[s].any():
                sizes[s], numbers[s] = self.birth_sizes[[s]], np.array([factor * DEFAULT_START])
        return Start(sizes, numbers, self.start.states)

    def kernels(self, species: Species, mesh: Floats) -> Floats:
        """Return each general kernel between these species, at the sizes of a mesh."""
        constants, width = self.constants[list(species)].T, len(species) * len(mesh)

        def value(formula: Formula | Factor) -> Any:
            # The axes are the neighbour's species and size, and then the individual's.
            if isinstance(formula, Factor):
                own = evaluated(self.traced, formula.value, constants[:, :, None], size=mesh)
                own = np.broadcast_to(own, (len(species), len(mesh)))
                return own[:, :, None, None] if formula.whose == NEIGHBOUR else own[None, None]
            operands = [value(operand) for operand in formula.operands]
            if formula.function in COMPARISONS:
                return _share_that_holds(formula.function, *operands)
            if formula.function is np.where:
                share, then, otherwise = operands
                mixed = share * then + (1 - share) * otherwise
                plain = np.where(share >= 0.5, then, otherwise)
                return np.where(np.isfinite(mixed), mixed, plain)
            joins = {np.logical_and: np.multiply, np.logical_or: np.maximum}
            return joins.get(formula.function, formula.function)(*operands) * 1.0

        shape = (len(species), len(mesh)) * 2
        matrices = [np.broadcast_to(value(kernel), shape) for kernel in self.traced.kernels]
        return np.array(matrices, dtype=float).reshape(-1, width, width)


def _share_that_holds(comparison: Any, left: Floats, right: Floats) -> Any:
    """Return the share of the neighbour's cell of the mesh in which a comparison holds."""
    excess = left - right if comparison(1, 0) else right - left
    change = np.abs(np.gradient(excess, axis=1)) if excess.shape[1] > 1 else 0.0
    return np.where(change > 0, np.clip(0.5 + excess / change, 0, 1), comparison(left, right))


def evaluated(traced: TracedSizes, result: Reference, constants: Any, **inputs: Any) -> Any:
    """Work out with NumPy a value that depends only on constants, and on `size` or `age`."""

    def supply(read: Input, replay: Replay) -> Any:
        if read.kind == "sign":
            return np.sign(replay(traced.life.switches[read.number]))
        return constants[read.number] if read.kind == "constant" else inputs[read.kind]

    return Replay(traced.life, supply, on_arrays)(result)


def forests_of(
    traced: TracedSizes, values: Mapping[str, Any], species: Sequence[str]
) -> Iterator[Forest]:
    """Yield each point of a batch, given its parameters as `values`."""
    model, count = traced.model, max(1, len(species))
    numbers = np.reshape(values["initial_individuals"], (-1, count))
    constants, own = np.zeros((len(numbers), count, len(traced.constants))), np.arange(count)
    for column, (name, at) in enumerate(traced.constants):
        if not name:
            constants[:, :, column] = own == at[0]
            continue
        place = tuple(own if index is None else np.full(count, index) for index in at)
        parameter = np.asarray(values[model.spellings[name]])
        constants[:, :, column] = parameter[:, *place] if at else parameter[:, None]
    born = evaluated(traced, traced.life.birth_size, np.moveaxis(constants, 2, 0))
    born = np.array(np.broadcast_to(born, numbers.shape), dtype=float)
    states = np.array([values[f"initial_{name}"] for name in model.states], dtype=float)
    states = states.reshape(len(model.states), len(numbers)).T
    inventory = _inventory(values, species)
    for p in range(len(numbers)):
        start = Start(born[p, :, None], numbers[p, :, None], states[p])  # type: ignore[arg-type]
        if inventory:
            area = values["inventory_area"][p]
            start = Start(inventory[0], [n / area for n in inventory[1]], states[p])
        yield Forest(traced, constants[p], born[p], start, float(values["rtol"]))


def _inventory(
    values: Mapping[str, Any], species: Sequence[str]
) -> tuple[list[Floats], list[Floats]] | None:
    """Return each species' distinct sizes in `initial_stand` and their numbers, if it is given."""
    if values.get("stand_size") is None:
        return None
    sizes = np.asarray(values["stand_size"], dtype=float)
    numbers = np.ones(len(sizes)) if values["stand_number"] is None else values["stand_number"]
    by_species = []
    for name in species or [None]:  # type: ignore[list-item]
        rows = numbers > 0
        if name is not None:
            rows &= np.asarray(values["stand_species"]) == name
        falling, which = np.unique(-sizes[rows], return_inverse=True)
        by_species.append((-falling, np.bincount(which, numbers[rows]).astype(float)))
    return [own for own, _ in by_species], [own for _, own in by_species]


@functools.lru_cache(maxsize=64)
def _one_class(bands: int) -> Floats:
    """Return the cohorts of one tree's worth of a size: their places in its spread, and numbers."""
    # Bands are thinnest at the top, since a crowded start is survived only by its leaders.
    depth = np.linspace(0, 1, bands + 1) ** 2
    halves = np.diff(depth) / 2
    return np.array([1 - depth, np.append(0, halves), np.append(halves, 0)])


def _aligned(*shape: int) -> Floats:
    """Return zeros that begin at a line of the processor's cache, as vector instructions like."""
    values = np.zeros(math.prod(shape) + LANES)
    start = -values.__array_interface__["data"][0] // values.itemsize % LANES
    return values[start : start - LANES].reshape(shape)


class Log(NamedTuple):
    """A stand at a run of moments, which come first in each array."""

    ages: Floats
    tally: Floats
    states: Floats
    sums: Floats


class Patch:
    """A stand of some of a point's species, which can be advanced.

    Args:
        forest: the point.
        species: those that the stand has room for.
        start: what it begins with. By default it has no individuals.
        fineness: the share of its time of change that one step takes. Every other approximation is
            made in proportion, so the error falls with its square.
        rare: those of the species that count in no sum, and get no arrivals.
        steps: the most that it will take, if that is known. No cohort is then merged.
        room: the most cohorts of one species that will be copied into it.
    """

    def __init__(
        self,
        forest: Forest,
        species: Species,
        start: Start | None,
        fineness: float,
        rare: Species = (),
        steps: int = 0,
        room: int = 0,
    ) -> None:
        self.forest, self.species, self.fineness = forest, species, fineness
        self._stages = programs.stages_of(forest.traced.life)
        firsts, fronts = [self._chain(s, start) for s in species], self._stages.front_count
        longest = max(room, *(first.shape[1] for first in firsts))
        # A longer start, such as an inventory of single trees, is thinned over the first steps.
        full = _FEWEST_COHORTS + math.ceil(_COHORTS / fineness) + 4 * fronts
        if steps:
            full = longest + (steps + 1) * (1 + min(fronts, 2)) + 4 * fronts
        self.stand = self._empty(max(full, longest + 2 * fronts) + 2 * fronts + 2, full, rare)
        for s, first in enumerate(firsts):
            self.stand.lengths[s] = first.shape[1]
            self.stand.chains[s, SIZE : BELOW + 1, : first.shape[1]] = first
        states = (start or forest.start).states
        self.stand.states[stand.VALUE], self.stand.states[stand.LARGEST] = states, np.abs(states)

    def _chain(self, s: int, start: Start | None) -> Floats:
        """Return the size and the two numbers of each first cohort. The last is for recruits."""
        newest = np.array([[self.forest.birth_sizes[s]], [0], [0]])
        if start is None or not start.numbers[s].any():
            return newest
        sizes, numbers = start.sizes[s], start.numbers[s]
        spreads = _SPREAD * (sizes + self.forest.small_size)
        if len(sizes) == 1:
            chain = _one_class(math.ceil(_START_BANDS / self.fineness)).copy()
            chain[0] *= spreads[0]
            chain[0] += sizes[0]
            chain[1:] *= numbers[0]
            return np.concatenate([chain, newest], axis=1)
        # A few large trees may cast most of the shade, so a class counts by its area too.
        areas = numbers * (sizes + self.forest.small_size) ** 2
        shares = np.maximum(numbers / numbers.sum(), areas / areas.sum())
        counts = np.ceil(shares * _START_BANDS / self.fineness).astype(int).clip(1)
        chain = np.concatenate([*map(_one_class, counts.tolist()), newest], axis=1)
        row = np.repeat(np.arange(len(sizes)), counts + 1)
        chain[0, :-1] = np.minimum.accumulate(sizes[row] + spreads[row] * chain[0, :-1])
        chain[1:, :-1] *= numbers[row]
        return chain

    def _empty(self, room: int, full: int, rare: Species) -> stand.Stand:
        forest, stages, count = self.forest, self._stages, len(self.species)
        life, largest = forest.traced.life, forest.traced.model.largest_size
        room = -(-room // LANES) * LANES
        blocks = _aligned(count, stages.row_count, LANES)
        first = FIRST_SIDE + stages.front_count + len(life.state_rates)
        blocks[:, first : first + life.constant_count] = forest.constants[self.species, :, None]

        lowest = float(forest.birth_sizes.min())
        unit = max(lowest, largest / 100)
        points = min(math.ceil(_MESH / self.fineness), _MOST_MESH)
        spacing = math.log1p((largest - lowest) / unit) / points
        kernels = np.zeros((0, 0, 0))
        if forest.traced.kernels:
            mesh = lowest + unit * np.expm1(spacing * np.arange(points + 1))
            kernels = forest.kernels(self.species, mesh)
        return stand.Stand(
            _aligned(count, stages.row_count, room),
            np.zeros(count, np.int64),
            blocks,
            np.array([s not in rare for s in self.species]),
            np.zeros((stand.STATE_ROWS, len(life.state_rates))),
            np.zeros(len(life.sums)),
            np.zeros((count, forest.tally_width)),
            np.zeros((count, stand.CHANGE_COLUMNS)),
            np.zeros(stand.CLOCK_LENGTH),
            np.array([largest, forest.small_size, full, lowest, unit, spacing]),
            kernels,
            np.zeros((CUT_ROWS, max(room, kernels.shape[1]))),
            np.zeros((2, room), np.int64),
        )

    def refined(self, fineness: float, rare: Species = ()) -> Patch:
        """Return a copy that goes on with other steps, and with some rare species as newborns."""
        old, count, used = self.stand, len(self.species), int(self.stand.lengths.max())
        start = self.forest.start_of(rare)
        was_rare = tuple(s for s, is_in in zip(self.species, old.present, strict=True) if not is_in)
        empty = [n if s in rare else 0 * n for s, n in enumerate(start.numbers)]
        species, start = (*self.species, *rare), start._replace(numbers=empty)
        copy = Patch(self.forest, species, start, fineness, (*was_rare, *rare), room=used)
        new = copy.stand
        kept = slice(SIZE, FIRST_SIDE + self._stages.front_count)
        new.chains[:count, kept, :used] = old.chains[:, kept, :used]
        new.lengths[:count], new.chains[count:, BORN] = old.lengths, old.clock[stand.AGE]
        new.states[:], new.clock[: stand.WORK] = old.states, old.clock[: stand.WORK]
        return copy

    @property
    def age(self) -> float:
        return float(self.stand.clock[stand.AGE])

    def run(self, until: float, steps: int) -> Log:
        """Advance to an age, or by so many steps if that comes first."""
        return self._advance(stand.EACH_STEP, np.array([until]), steps + 1)

    def run_to(self, ages: Floats, longest: float = 1.0) -> Log:
        """Return the stand at these ages. No step is over `longest` times the gap between two."""
        stops, logs = np.append(self.age, ages), []
        while len(stops) > 1:
            log = self._advance(stand.EACH_STOP, stops, len(stops), longest=longest)
            logs.append([values[1:] for values in log])
            stops = stops[len(log.ages) - 1 :]
        return Log(*(logs[0] if len(logs) == 1 else map(np.concatenate, zip(*logs, strict=True))))

    def run_through(
        self, ages: Floats, rain: Floats, weights: Floats = _NOTHING, by_age: Floats = _NO_ROWS
    ) -> Log:
        """Step from the first of these ages to each of the others, under births from outside."""
        return self._advance(stand.GIVEN_STEPS, ages, len(ages), rain, weights, by_age)

    def _advance(
        self,
        mode: int,
        stops: Floats,
        rows: int,
        rain: Floats = _NO_ROWS,
        weights: Floats = _NOTHING,
        by_age: Floats = _NO_ROWS,
        longest: float = 1.0,
    ) -> Log:
        own = self.stand
        first_state = 1 + own.tally.size
        first_sum = first_state + own.states.shape[1]
        log = np.zeros((rows, first_sum + len(own.sums)))
        checkpoint()
        work = float(own.clock[stand.WORK])
        limits = longest, work + _WORK_PER_CALL
        done = stand.advance(
            self._stages, own, mode, stops, self.fineness, limits, rain, log, weights, by_age
        )
        if done < 0:
            self.check(outgrown=1.0)
            has_soared = np.nanmax(np.abs(log[:-done, 1:]), initial=0) > 1e60
            raise NoResultError(problems.UNBOUNDED if has_soared else problems.NOT_A_NUMBER)
        self.forest.budget.spend(own.clock[stand.WORK] - work)
        log = log[:done]
        tally = log[:, 1:first_state].reshape(done, *own.tally.shape)
        return Log(log[:, 0], tally, log[:, first_state:first_sum], log[:, first_sum:])

    def check(self, outgrown: float | None = None) -> None:
        """Raise NoResultError if the run has broken a rule. `outgrown` is the share allowed."""
        clock = self.stand.clock
        limits = (
            (stand.FALLING_KEY, 0.0, problems.FALLING_KEY),
            (stand.NEGATIVE_DEATH, _SLIGHT, problems.NEGATIVE_DEATH),
            (stand.NEGATIVE_BIRTHS, _SLIGHT, problems.NEGATIVE_BIRTHS),
            (stand.OUTGROWN, self.forest.rtol if outgrown is None else outgrown, problems.OUTGROWN),
        )
        for place, limit, code in limits:
            if clock[place] > limit:
                raise NoResultError(code)

    def scale(self, place: int, factor: float) -> None:
        """Multiply the numbers of the species at this place in the stand."""
        self.stand.chains[place, ABOVE : BELOW + 1] *= factor

    def larger_than(self, edges: Floats) -> Floats:
        """Return the stand's species × edges: the number of individuals above each size."""
        counts = np.zeros((len(self.species), len(edges)))
        for s, length in enumerate(self.stand.lengths):
            sizes, above, below = self.stand.chains[s, SIZE : BELOW + 1, :length]
            counts[s] = np.interp(-edges, -sizes, np.cumsum(above + below) - below, left=0)
        return counts


def extrapolated(levels: Sequence[Floats], is_uneven: bool = False) -> tuple[Floats, Floats]:
    """Return the limit of results whose steps halve, and a bound on its error.

    The limit is Richardson's for a scheme of second order. Its change since the level before is a
    bound even if the order is only 1, and so is the last change in the results themselves. The
    smaller is taken, but as either can be small by chance, never less than a share of the other.

    Where the error falls unevenly, since events come at any moment of a step, that is not enough.
    The bound is then twice the larger of the limit's change and the finest result's own error.
    Without the factor, 1 in 200 results for random forests was beyond it, by up to 70 %.
    """
    coarse, middle, fine = levels[-3:]
    limit, earlier = fine + (fine - middle) / 3, middle + (middle - coarse) / 3
    of_limit, of_result = np.abs(limit - earlier), np.abs(fine - middle)
    if is_uneven:
        return limit, 2 * np.maximum(of_limit, of_result / 3)
    least = np.maximum(of_limit / 3, of_result / 50)
    return limit, np.maximum(np.minimum(of_limit, of_result), least)


def tally_scale(tally: Floats) -> Floats:
    """Return what each species' errors are measured against: its largest value in any row.

    The last two axes are the species and the tally's columns. A species that is never 1 % of the
    largest is measured against that.
    """
    largest = np.abs(tally).reshape(-1, *tally.shape[-2:]).max(axis=0)
    return np.asarray(np.maximum(largest, 0.01 * largest.max(axis=0)))
