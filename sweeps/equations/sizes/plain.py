"""A plain simulation of a size-structured model, by which `sweeps verify` checks the solver.

It shares only the parser with the solver. Each step adds a cohort of identical individuals, every
sum is taken over all pairs of cohorts as it is written, and the midpoint rule advances them. No
switch is located and nothing is solved for. Each run is made twice, with steps that differ by half,
and a stored value agrees if it is within the tolerance and the difference between the two.

A landscape of patches is, through time, a list of such stands with one more cleared at each step.
At rest it is one stand, followed from bare ground under the seed that it returns.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...contract.second_method import Opinion
from ..language.expressions import CONSTANTS, Expression, Indexed, IndexSum, Operation, evaluate
from ..language.spec import Definition
from .reading import AGE, SizeModel, summed_letter

Floats = NDArray[np.float64]

# A step is this share of the time in which the stand changes, in the coarser run.
_COARSE = 0.2
# The coarser run's most cohorts of a species, and its steps to an attractor.
_COHORTS, _STEPS = 50, 800
# A run that is less sure than this of a value can neither confirm nor refute it.
_TOO_UNSURE = 0.15
# The work of one evaluation, in seconds: its fixed part, and that for each pair of cohorts.
_SECONDS, _SECONDS_PER_PAIR, _MOST_SECONDS = 2e-4, 1e-8, 30.0
# A patch is followed until the chance that it lasts so long is exp(−this).
_LAST_RISK = 14.0
# The ages at which the rate of clearing is added up. They are under 1 % apart, in any usual units.
_AGES = np.append(0, np.geomspace(1e-5, 1e7, 3000))
# A lone species' rain of seed is sought with at most so many runs, until it returns to this share.
# It has died out if it falls short at a rain that is exp(−the last) times the first.
_MOST_RAINS, _RAIN_RETURNS, _LEAST_RAIN = 25, 1e-3, 20.0
_ORDERINGS = (np.less, np.less_equal, np.greater, np.greater_equal)


class _UnsureError(Exception):
    """The simulation cannot judge a value. The message says why."""


def _applied(function: Any, *values: Any) -> Any:
    """Apply a function. A cohort is half above itself, so a comparison may hold by half."""
    if function in _ORDERINGS:
        is_pair = np.shape(values[0]) != np.shape(values[1]) and all(map(np.ndim, values))
        return np.where((values[0] == values[1]) & is_pair, 0.5, function(*values))
    if function is np.where:
        share, then, otherwise = values
        return np.where(share == 0.5, (then + otherwise) / 2, np.where(share, then, otherwise))
    return {np.logical_and: np.multiply, np.logical_or: np.maximum}.get(function, function)(*values)


class _Stand:
    """Cohorts as flat arrays. The last of each species is a probe at the size of birth."""

    def __init__(self, check: _PointCheck, members: Sequence[int], fineness: float) -> None:
        self.check, self.model, self.fineness, self.time = check, check.model, fineness, 0.0
        self.members, self.rare, self.founded = list(members), -1, 0.0
        # The seed that reaches a patch, by species. A lone stand has its own.
        self.rain: Floats | None = None
        self.states = np.array([float(check.values[f"initial_{n}"]) for n in self.model.states])
        self.species, self.sizes, self.numbers = np.zeros(0, int), np.zeros(0), np.zeros(0)
        # The stand's age when each cohort was born.
        self.sown = np.zeros(0)
        self.largest, self.last_step = np.abs(self.states), math.inf
        everyone = np.arange(check.count)
        self.born = self._rates([self.model.birth_size], everyone, 0.0 * everyone, 0.0 * everyone)[
            0
        ]

    def add(self, species: Any, sizes: Any, numbers: Any) -> None:
        species, sizes, numbers = (a[numbers > 0] for a in (species, sizes, numbers))
        self.species, self.sizes = np.append(self.species, species), np.append(self.sizes, sizes)
        self.numbers = np.append(self.numbers, numbers)
        self.sown = np.append(self.sown, np.full(len(numbers), self.time))

    def sow(self, s: int, sizes: Floats, numbers: Floats) -> None:
        """Add a species' start. Individuals of one size are put into slightly different cohorts."""
        parts = max(1, round(4 / self.fineness / len(sizes)))
        edges = np.linspace(0, 1, parts + 1) ** 2
        spread = 1e-9 * self.model.largest_size * (1 - (edges[1:] + edges[:-1]) / 2)
        sizes = (sizes[:, None] + spread).ravel()
        self.add(np.full(len(sizes), s), sizes, np.outer(numbers, np.diff(edges)).ravel())

    def _rates(self, lines: Sequence[Definition], species: Any, sizes: Any, numbers: Any) -> Any:
        """Work out some lines of the model for each of these cohorts."""
        model, values, terms = self.model, self.check.values, dict[str, Any]()
        numbers = numbers * (species != self.rare)
        self.check.seconds += _SECONDS + _SECONDS_PER_PAIR * len(sizes) ** 2
        if self.check.seconds > _MOST_SECONDS:
            raise _UnsureError("the simulation takes too long")

        def value(node: Expression, axes: Mapping[str, int]) -> Any:
            """Return a node's value. Each letter runs along an axis, counted from the last."""

            def along(array: Any, letter: str) -> Any:
                return np.reshape(array, (-1, *[1] * axes[letter]))

            def leaf(part: Any) -> Any:
                if isinstance(part, IndexSum):
                    letter, axis = summed_letter(part, axes), max(axes.values(), default=-1) + 1
                    each = value(part.operand, {**axes, letter: axis})
                    return (each * numbers.reshape(-1, *[1] * axis)).sum(axis=0)
                name, letters = (
                    (part.name, part.indices) if isinstance(part, Indexed) else (part, ())
                )
                if name == model.size:
                    return along(sizes, (letters or list(axes))[0])
                if name in model.terms:
                    term = model.terms[name]
                    if len(letters) > 1:
                        own = zip(term.indices, letters, strict=True)
                        return value(term.expression, {a: axes[b] for a, b in own})
                    if name not in terms:
                        terms[name] = value(term.expression, dict.fromkeys(term.indices, 0))
                    return along(terms[name], letters[0]) if letters else terms[name]
                if name in model.parameters:
                    at = tuple(along(species, letter) for letter in letters)
                    return np.asarray(values[model.spellings[name]])[at]
                if name in model.states:
                    return self.states[list(model.states).index(name)]
                if name in axes:
                    return along(species, name)
                if name in ("t", AGE):
                    return self.time + self.founded * (name == "t")
                return CONSTANTS[name]

            return (
                evaluate(node, leaf, _applied)
                if isinstance(node, Operation | float)
                else leaf(node)
            )

        each = [value(line.expression, dict.fromkeys(line.indices, 0)) for line in lines]
        return np.array([np.broadcast_to(values, sizes.shape) for values in each], dtype=float)

    def _now(self) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """Return the growth and death of cohorts and probes, recruits, states' rates, outputs."""
        model, count = self.model, self.check.count
        species = np.append(self.species, np.arange(count))
        numbers = np.append(self.numbers, np.zeros(count))
        lines = [*model.life.values(), *model.totals.values(), *model.states.values()]
        rates = self._rates(lines, species, np.append(self.sizes, self.born), numbers)
        growth, death, births, arrivals, establishment = rates[:5]
        amounts = [np.ones(len(species)), births, *rates[5 : 5 + len(model.totals)]]
        sums = np.array([np.bincount(species, numbers * each, count) for each in amounts])
        seeds = (sums[1] if self.rain is None else self.rain) + arrivals[-count:]
        recruits = seeds * establishment[-count:] * np.isin(np.arange(count), self.members)
        outputs = np.append(sums.ravel(), self.states)
        return growth, death, recruits.clip(0), rates[5 + len(model.totals) :, 0], outputs

    def step(self, longest: float) -> tuple[float, Floats]:
        """Take a step, and return its length and the outputs at its middle."""
        growth, death, recruits, change, _ = self._now()
        count, old = self.check.count, len(self.sizes)
        shares = self.numbers / np.bincount(self.species, self.numbers, count)[self.species]
        shares = np.append(shares, 0.1 * np.isin(np.arange(count), self.members))
        sizes = np.append(self.sizes, self.born)
        scale = (
            sizes
            + shares @ sizes / shares.sum()
            + 1e-3 * self.model.largest_size * (not self.born.all())
        )
        pace = math.sqrt(shares @ ((growth / scale) ** 2 + death**2) / shares.sum())
        self.largest = np.maximum(self.largest, np.abs(self.states))
        speeds = np.abs(change) / (np.abs(self.states) + 1e-3 * self.largest + 1e-300)
        step = min(self.fineness / max(pace, *speeds, 1e-300), longest, 1.2 * self.last_step)
        self.last_step = step if step < longest else self.last_step
        began = self.species, self.sizes, self.numbers, self.states, self.sown

        def move(
            span: float, growth: Floats, death: Floats, recruits: Floats, change: Floats
        ) -> None:
            self.species, self.states, self.sown = began[0], began[3] + span * change, began[4]
            self.sizes = np.maximum(began[1] + span * growth[:old], self.born[began[0]])
            self.numbers = began[2] * np.exp(-span * death[:old])
            newborn = self.born + span / 2 * growth[-count:].clip(0)
            self.add(
                np.arange(count), newborn, span * recruits * np.exp(-span / 2 * death[-count:])
            )
            self.time += step / 2

        move(step / 2, growth, death, recruits, change)
        *middle, outputs = self._now()
        move(step, *middle)
        if not np.isfinite(outputs).all():
            raise _UnsureError("the simulation gives no number")
        self._merge()
        return step, outputs

    def _merge(self) -> None:
        """Join the two most alike cohorts of each species that has too many."""
        for s in self.members:
            own = np.flatnonzero((self.species == s) & (self.numbers > 0))
            if len(own) > _COHORTS * _COARSE / self.fineness:
                own = own[np.argsort(self.sizes[own])]
                n, x = self.numbers[own], self.sizes[own]
                shares = (n[1:] + n[:-1]) / n.sum() + (n * x**2)[1:] / (n @ x**2 + 1e-300)
                gaps = np.diff(x) / (x[1:] + 1e-300)
                k = int(np.argmin(shares * (gaps**2 + shares**2)))
                pair = slice(k, k + 2)
                self.sizes[own[k]] = n[pair] @ x[pair] / n[pair].sum()
                self.sown[own[k]] = n[pair] @ self.sown[own[pair]] / n[pair].sum()
                self.numbers[own[pair]] = n[pair].sum(), 0
        alive = self.numbers > 0
        self.species, self.sizes = self.species[alive], self.sizes[alive]
        self.numbers, self.sown = self.numbers[alive], self.sown[alive]

    def run_to(self, age: float, youth: float) -> Floats:
        """Advance to an age, and return the outputs there.

        A young stand may close fast, so a step is short beside its age with `youth` added.
        """
        while self.time < age * (1 - 1e-12):
            longest = self.fineness * (self.time + youth)
            self.step(min(age - self.time, longest))
        return self._now()[-1]

    def long_run(self) -> tuple[Floats, Floats]:
        """Return the outputs' means over the last third of a long run, and over the one before."""
        steps = [self.step(math.inf) for _ in range(round(_STEPS * _COARSE / self.fineness))]
        spans, outputs = (np.array(part) for part in zip(*steps, strict=True))
        thirds = np.array_split(np.arange(len(spans)), 3)
        weights = [spans[k] * np.hanning(len(k)) for k in thirds]
        return tuple(np.average(outputs[thirds[k]], 0, weights[k]) for k in (2, 1))  # type: ignore[return-value]


class _Landscape:
    """Patches that are cleared, and share their births."""

    def __init__(self, check: _PointCheck, fineness: float) -> None:
        assert check.model.disturbance is not None
        self.check, self.fineness, self.count = check, fineness, check.count
        # A stand with an array for its age works out the rate of clearing at all ages at once.
        stand, nobody = _Stand(check, (), fineness), np.zeros(len(_AGES) - 1, int)
        stand.time = (_AGES[1:] + _AGES[:-1]) / 2
        (rates,) = stand._rates([check.model.disturbance], nobody, nobody, nobody)
        self._risks = np.append(0, np.cumsum(rates * np.diff(_AGES)))
        self.mean_life = float(np.trapezoid(np.exp(-self._risks), _AGES))

    def _risk(self, ages: Any) -> Any:
        return np.interp(ages, _AGES, self._risks)

    def _life(self, stand: _Stand) -> Iterator[tuple[float, Floats]]:
        """Follow a patch from bare ground. Yield each step's share of the land, and its outputs."""
        oldest = float(np.interp(_LAST_RISK, self._risks, _AGES))
        while (age := stand.time) < oldest * (1 - 1e-9):
            # A step is short beside the patch's age, and beside the life that is left to it.
            left = float(np.interp(self._risk(age) + 1, self._risks, _AGES)) - age
            longest = self.fineness * min((age + 1e-3 * self.mean_life) / 2, left)
            step, outputs = stand.step(min(max(longest, 1e-3 * age), oldest - age))
            yield step * math.exp(-self._risk(age + step / 2)) / self.mean_life, outputs

    def means(self, members: Sequence[int], rain: Floats) -> Floats:
        """Return the outputs' means over the land at rest, under a rain of seed."""
        stand = _Stand(self.check, members, self.fineness)
        stand.rain = rain
        shares, outputs = zip(*self._life(stand), strict=True)
        return np.asarray(np.average(outputs, 0, shares))

    def own_rain(self, s: int, guess: float | None) -> float:
        """Return the rain of seed that a lone species returns, by secants in its logarithm."""
        if guess == 0:
            return 0.0
        first = z = math.log(guess or 0.1 / self.mean_life)
        slope, earlier = -0.5, None
        for _ in range(_MOST_RAINS):
            births = self.means([s], math.exp(z) * np.eye(self.count)[s])[self.count + s]
            if not births > 0 or z < first - _LEAST_RAIN:
                return 0.0
            if abs(surplus := math.log(births) - z) < _RAIN_RETURNS:
                return math.exp(z)
            if earlier is not None:
                slope = min((surplus - earlier[1]) / (z - earlier[0]), -1e-3)
            earlier, z = (z, surplus), z + min(max(-surplus / slope, -4), 2)
        raise _UnsureError("the simulated rain of seed does not settle")

    def invasion(self, s: int, resident_rain: float) -> tuple[float, float]:
        """Return one of two species' growth when rare, and that without the oldest patches.

        It is the rate at which the seed from one unit of its rain, discounted by the ages of the
        parents, is worth that unit.
        """
        stand = _Stand(self.check, (0, 1), self.fineness)
        stand.rare, stand.rain = s, np.where(np.arange(2) == s, 1.0, resident_rain)
        parts = []
        for share, _ in self._life(stand):
            # The seed at the end of a step stands for that up to the middle of the next.
            births = stand._rates(
                [stand.model.life["births"]], stand.species, stand.sizes, stand.numbers
            )
            own = stand.species == s
            seed = (births[0] * stand.numbers)[own]
            parts.append((share, stand.time, stand.time - stand.sown[own], seed))
        shares = np.convolve([part[0] for part in parts], [0.5, 0.5])[1:]
        seed = np.concatenate([share * part[3] for share, part in zip(shares, parts, strict=True)])
        ages = np.concatenate([part[2] for part in parts])
        risks = np.concatenate([np.full(len(part[3]), self._risk(part[1])) for part in parts])
        younger = seed * (risks < 0.7 * _LAST_RISK)
        return _discount_rate(ages, seed), _discount_rate(ages, younger)

    def through_time(self, first: _Stand, times: list[float]) -> Iterator[Floats]:
        """Yield the outputs' means over the land at each time. All of it starts as `first`."""
        stands, cleared, now = [first], [1.0], 0.0
        outputs, births = first.run_to(0.0, 0.0), slice(self.count, 2 * self.count)
        trend, step = np.zeros(self.count), self.fineness * self.mean_life / 8
        for time in times:
            while now < time * (1 - 1e-12):
                # The seed of the coming step is extrapolated, so it must change little in one.
                seed = outputs[births]
                pace = np.abs(trend).sum() / (seed.sum() + 1e-300)
                step = min(1.3 * step, self.fineness * min(self.mean_life, time / 2))
                step = max(min(step, self.fineness / (pace + 1e-300)), step / 2)
                span = min(step, time - now)
                # The land that is cleared in a step is one patch, founded in its middle.
                stands.append(_Stand(self.check, range(self.count), self.fineness))
                stands[-1].founded, now = now + span / 2, now + span
                each = []
                for stand in stands:
                    stand.rain = np.maximum(seed + trend * span / 2, 0)
                    each.append(stand.run_to(now - stand.founded, min(self.mean_life, time) / 20))
                lasting = np.exp(-self._risk([stand.time for stand in stands]))
                shares = np.append(cleared * lasting[:-1], 1 - cleared @ lasting[:-1])
                cleared.append(shares[-1] / lasting[-1])
                outputs = shares @ each
                trend = (outputs[births] - seed) / span
                while self._risk(stands[0].time) > _LAST_RISK:
                    del stands[0], cleared[0]
            yield outputs


def _discount_rate(ages: Floats, seed: Floats) -> float:
    """Return the rate r at which the sum of seed · exp(−r · age) is 1."""
    from scipy.optimize import brentq
    from scipy.special import logsumexp

    if not (seed > 0).any():
        raise _UnsureError("a simulated invader bears no seed")
    ages, logs = ages[seed > 0], np.log(seed[seed > 0])
    bound = (np.abs(logs).max() + math.log(len(logs)) + 1) / ages.min()
    return float(brentq(lambda r: logsumexp(logs - r * ages), -bound, bound, xtol=1e-14 * bound))


@dataclass
class _PointCheck:
    """The simulation at one point. Each method returns values and how unsure it is of them."""

    model: SizeModel
    species: tuple[str, ...]
    values: Mapping[str, Any]
    seconds: float = 0.0

    def __post_init__(self) -> None:
        self.count = max(1, len(self.species))
        self._answers: dict[str, tuple[Floats, Floats] | str] = {}
        # How far each answer moved between the last two thirds of its run.
        self._drifts: dict[str, Floats] = {}
        # With patches, each species' rain of seed when alone, as the last run found it.
        self._rains: dict[int, float] = {}

    def _started(self, members: Sequence[int], fineness: float, default: float = 0.0) -> _Stand:
        stand, values = _Stand(self, members, fineness), self.values
        for s in members:
            sizes, numbers = stand.born[[s]], np.reshape(values["initial_individuals"], -1)[[s]]
            if values.get("stand_size") is not None:
                sizes, numbers = np.asarray(values["stand_size"]), values["stand_number"]
                numbers = np.broadcast_to(1 if numbers is None else numbers, sizes.shape)
                own = np.asarray(values["stand_species"]) == self.species[s] if self.species else 1
                numbers = numbers * own / values["inventory_area"]
            if not numbers.any():
                sizes, numbers = stand.born[[s]], np.array([default])
            stand.sow(s, sizes, numbers)
        return stand

    def _through_time(self, fineness: float) -> tuple[Floats, Floats]:
        stand = self._started(range(self.count), fineness)
        times = np.asarray(self.values["times"], dtype=float).tolist()
        if self.model.disturbance:
            rows = np.array(list(_Landscape(self, fineness).through_time(stand, times)))
        else:
            rows = np.array([stand.run_to(time, time / 50) for time in times])
        return rows, rows

    def _means(self, fineness: float, rain: Floats | None) -> tuple[Floats, Floats]:
        if not self.model.disturbance:
            return self._started(range(self.count), fineness).long_run()
        if rain is None and self.model.has("births"):
            raise _UnsureError("a landscape is checked under its own seed: keep `mean_births`")
        rain = np.zeros(self.count) if rain is None else np.reshape(rain, -1)
        means = _Landscape(self, fineness).means(range(self.count), rain)
        return means, means

    def _invasion(self, fineness: float) -> tuple[Floats, Floats]:
        if self.model.disturbance:
            landscape = _Landscape(self, fineness)
            for s in (0, 1):
                self._rains[s] = landscape.own_rain(s, self._rains.get(s))
            pair = np.array([landscape.invasion(s, self._rains[1 - s]) for s in (0, 1)])
            return pair[:, 0], pair[:, 1]
        rates = np.zeros((2, 2))
        for invader in (0, 1):
            stand = self._started([1 - invader], fineness, default=0.1)
            late, earlier = (means[1 - invader] for means in stand.long_run())
            if not abs(late - earlier) <= _TOO_UNSURE * late:
                raise _UnsureError("a simulated resident has not settled")
            stand.members, stand.rare = [0, 1], invader
            stand.sow(invader, stand.born[[invader]], np.ones(1))
            times, logs = [], [0.0]
            for _ in range(round(_STEPS / 2 * _COARSE / fineness)):
                stand.step(math.inf)
                total = stand.numbers[stand.species == invader].sum()
                stand.numbers[stand.species == invader] /= total
                times.append(stand.time)
                logs.append(logs[-1] + np.log(total))
            for row, k in enumerate(np.array_split(np.arange(len(times)), 3)[:0:-1]):
                rates[row, invader] = np.polyfit(np.array(times)[k], np.array(logs)[k + 1], 1)[0]
        return rates[0], rates[1]

    def _answer(self, name: str, run: Any) -> tuple[Floats, Floats]:
        if name not in self._answers:
            try:
                with np.errstate(all="ignore"):
                    (coarse, _), (fine, earlier) = run(_COARSE), run(_COARSE / 2)
                self._drifts[name] = fine - earlier
                self._answers[name] = fine, 2 * np.abs(fine - coarse) + 3 * np.abs(fine - earlier)
            except _UnsureError as error:
                self._answers[name] = str(error)
        if isinstance(answer := self._answers[name], str):
            raise _UnsureError(answer)
        return answer

    def _simulated(self, output: str, results: Mapping[str, Any]) -> tuple[Floats, Floats]:
        if output == "invasion":
            return self._answer(output, self._invasion)
        amounts = ["individuals", "births", *self.model.totals]
        if output in (*amounts, *self.model.states):
            name, answer = output, self._answer("time", self._through_time)
        else:
            run = functools.partial(self._means, rain=results.get("mean_births"))
            name, answer = output.removeprefix("mean_"), self._answer("means", run)
        if name in amounts:
            first = amounts.index(name) * self.count
            return answer[0][..., first : first + self.count], answer[1][
                ..., first : first + self.count
            ]
        place = len(amounts) * self.count + list(self.model.states).index(name)
        return answer[0][..., place], answer[1][..., place]

    def _is_drifting(self) -> bool:
        """Return whether any mean was still rising, as a rare species' may for a long time."""
        answer = self._answers["means"]
        return (
            not isinstance(answer, str) and (self._drifts["means"] > 1e-3 * answer[0]).any().item()
        )

    def opinions(self, results: Mapping[str, Any], tolerance: float) -> Sequence[Opinion]:
        opinions = []
        for output in filter(PlainCohorts(self.model, self.species).covers, results):
            try:
                value, error = (np.ravel(part) for part in self._simulated(output, results))
            except _UnsureError as reason:
                opinions.append(Opinion(output, None, str(reason)))
                continue
            stored = np.ravel(results[output])
            scale = max(np.abs(stored).max(), np.abs(value).max())
            excess = np.abs(stored - value) - error - tolerance * scale
            worst = int(np.argmax(excess))
            if not error.max() <= _TOO_UNSURE * scale:
                opinions.append(Opinion(output, None, "the simulation has not settled"))
            elif excess[worst] > 0 and output.startswith("mean_") and self._is_drifting():
                opinions.append(Opinion(output, None, "the simulation still drifts"))
            elif excess[worst] > 0:
                detail = f"{stored[worst]:.4g} in the store and {value[worst]:.4g} simulated"
                opinions.append(Opinion(output, False, detail))
            else:
                opinions.append(Opinion(output, True))
        return opinions


@dataclass(frozen=True)
class PlainCohorts:
    """The second method of a size-structured model."""

    model: SizeModel
    species: tuple[str, ...]
    name: str = "a plain simulation"

    def covers(self, output: str) -> bool:
        variables = ("individuals", "births", *self.model.totals, *self.model.states)
        return (
            output == "invasion" or output in variables or output.removeprefix("mean_") in variables
        )

    def at(self, arguments: Mapping[str, Any]) -> _PointCheck:
        return _PointCheck(self.model, self.species, arguments)
