"""How far can one parameter move before a class or a count changes?

On each side of a parameter's value p, the search has three stages.

1. *Scan.* Try p·w^(±k/n) for k = 1 … n, where w is `within` and n is `steps`. Stop at the first
   trial that differs from the point itself, be it by another class or by having none.
2. *Bisect* that last step, for the edge of the stretch on which nothing changes.
3. *Look past the edge.* On a boundary itself a model often has a class of no width, such as a tie,
   and near a bifurcation it may not converge. So `beyond` is read a little further on. If something
   else lies between, its far edge is bisected too: the threshold is the middle of that strip, and
   the error half its width.

The search never goes on through a stretch without an answer, since the output may have changed
anywhere in it. It can miss a stretch of another class that is narrower than one step of the scan.

All trials of a stochastic model share their point's random numbers, so each run has a threshold of
its own. That means something only if the run changes once. So its scan goes on to the end, and a
run that comes back to its first class is `erratic`. Where such a run cannot tell a growth rate from
0, its `regime` is `neutral` and its `assembly` is `undecided`. That band surrounds the true
threshold, and is crossed as a strip however wide it is.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from ...contract.assembly_codes import ASSEMBLY
from ...contract.call import Arrays, ContractError
from ...contract.declarations import Dimension, Output
from ...contract.labelled import is_blank
from ...contract.model import Model, usage_of
from ...contract.nearby import PARAMETER, SIDE, SIDES, Search
from ...contract.papers import EVOLVE, MethodText
from ...contract.question import QuestionOutput
from ...contract.regimes import REGIME_WORDS
from ...contract.values import NO_CODE
from .question import NearbyQuestion
from .trials import INVALID, OUT_OF_RANGE, UNANSWERED, Faults, Floats, Indices, Trials

# Classes or counts, or else the negative code of a trial's fault.
Codes = NDArray[np.int64]

# Each set of species is a class with a name, so there can be only so many species.
_MOST_SPECIES = 12
# Bisection ends at this share of the parameter's value. A stochastic run's threshold scatters far
# more widely than the second.
_PRECISION, _PRECISION_IF_STOCHASTIC = 1e-9, 1e-4
# `beyond` is read so far past the edge, as a share of the value, or else at the next that has an
# answer. The first clears a solver's error. A strip wider than the last is not crossed.
_PAST_THE_EDGE = (1e-4, 1e-3)
# The steps of the scan that go in one call, for a model that pays by the call.
_STEPS_AT_ONCE = 8
# The most halvings of a bracket that go in one call. They take 15 trials, of which 4 are used.
_MOST_HALVINGS_AT_ONCE = 4
# The searches that are under way together, which bounds the memory.
_MOST_SEARCHES = 2**14

# For each of the engine's own sets of classes, the one that a stochastic run has if it cannot tell.
_UNDECIDED = {REGIME_WORDS: REGIME_WORDS.index("neutral"), ASSEMBLY: ASSEMBLY.index("undecided")}
_ENDINGS = {
    UNANSWERED: Search.UNANSWERED,
    INVALID: Search.INVALID,
    OUT_OF_RANGE: Search.RANGE_ENDS,
}


@dataclass(frozen=True, kw_only=True)
class ThresholdQuestion(NearbyQuestion):
    """What a study asks under `thresholds`."""

    key: ClassVar[str] = "thresholds"

    # If only one species' element of the output is watched, that species.
    species: str | None = None
    # The search goes as far as this factor on each side, in so many steps.
    within: float
    steps: int

    def dimensions(self) -> dict[str, Dimension]:
        return super().dimensions() | {SIDE: Dimension("side", values=SIDES)}

    def objection(self, species: Sequence[str], watched: Output | None) -> str | None:
        if self.species is not None and self.species not in species:
            return f"there is no species '{self.species}'. Choose from: {', '.join(species)}."
        if watched and watched.dims and self.species is None and len(species) > _MOST_SPECIES:
            return (
                f"more than {_MOST_SPECIES} species make too many sets: watch one of them, as in "
                f"{self.output}.{species[0]}"
            )
        return super().objection(species, watched)

    def declare(self, watched: Output, species: Sequence[str]) -> dict[str, QuestionOutput]:
        labels = _labels(watched, species)
        if watched.dims and self.species is None:
            labels = _sets_of(species[:_MOST_SPECIES])
        dims, name = (PARAMETER, SIDE), self.output
        return {
            "threshold": QuestionOutput(f"nearest value at which {name} changes", dims=dims),
            "beyond": QuestionOutput(
                f"{name} beyond the threshold",
                dims=dims,
                dtype=int,
                categories=labels,
                may_be_blank=True,
            ),
            "threshold_error": QuestionOutput("error of the threshold", dims=dims, diagnostic=True),
            "threshold_search": QuestionOutput(
                "how the search ended",
                dims=dims,
                categories=tuple(ending.name.lower() for ending in Search),
            ),
            "threshold_reach": QuestionOutput(
                f"farthest value at which {name} was unchanged", dims=dims, diagnostic=True
            ),
        }

    def trials_per_parameter(self) -> int:
        return 2 * (self.steps + 2)

    def methods(self) -> list[MethodText]:
        text = (
            f"Thresholds of {self.output} were sought for one parameter at a time, in {self.steps} "
            f"equal logarithmic steps up to a factor of {self.within:g} on each side, and the "
            "first change was located by bisection. A search ended where the model was invalid "
            "or gave no answer."
        )
        if self.stochastic:
            text += " All trials of one run used the same random numbers."
        return [MethodText(["threshold", EVOLVE], text)]

    def answer(self, model: Model, trials: Trials) -> Arrays:
        shape = (*trials.values.shape, len(SIDES))
        threshold, error, reach = (np.full(shape, np.nan) for _ in range(3))
        beyond = np.full(shape, NO_CODE, np.int64)
        ending = np.full(shape, Search.NOT_VARIED, np.int8)

        def classes(values: NDArray[Any], faults: Faults) -> Codes:
            return self._codes(model, values, faults)

        start = classes(trials.own, trials.own_faults)
        labels = _labels(model.outputs.get(self.output, Output()), usage_of(model).species)
        undecided = _UNDECIDED.get(labels or ()) if self.stochastic else None
        is_sought = np.zeros(shape, dtype=bool)
        is_sought[:, self.places] = trials.matter[:, self.places, None]
        ending[is_sought & (trials.values == 0)[..., None]] = Search.ZERO
        has_no_start = (start < 0)[:, None] | ~np.isfinite(trials.values)
        ending[is_sought & has_no_start[..., None]] = Search.UNANSWERED
        sought = np.argwhere(is_sought & (ending == Search.NOT_VARIED))
        for first in range(0, len(sought), _MOST_SEARCHES):
            at = tuple(sought[first : first + _MOST_SEARCHES].T)
            searches = _Searches(self, trials, classes, undecided, start[at[0]], *at)
            threshold[at], error[at], reach[at], beyond[at], ending[at] = searches.run()
        return {
            "threshold": threshold,
            "beyond": beyond,
            "threshold_error": error,
            "threshold_search": ending,
            "threshold_reach": reach,
        }

    def _codes(self, model: Model, values: NDArray[Any], faults: Faults) -> Codes:
        """Return one code for each row of the watched output, or the row's fault."""
        name, species = self.output, usage_of(model).species
        watched = model.outputs.get(name, Output())
        if values.dtype.kind in "UTO":
            # The engine knows the words of one undeclared output.
            labels = _labels(watched, species) or (REGIME_WORDS if name == "regime" else ())
            words, values = values, np.full(values.shape, np.nan)
            for code, label in enumerate(labels):
                values[words == label] = code
        numbers = np.array(values, dtype=float)
        numbers[faults != 0] = np.nan
        if is_blank(numbers):
            return np.where(faults, faults, UNANSWERED).astype(np.int64)
        by_species = numbers.shape[1:] == (len(species),)
        if by_species and self.species is not None:
            numbers = numbers[:, species.index(self.species)]
        elif by_species and len(species) <= _MOST_SPECIES and _are_flags(numbers, watched):
            sets = (numbers > 0) @ (1 << np.arange(len(species)))
            sets = np.where((numbers < 0).any(axis=1), 1 << len(species), sets)
            numbers = np.where(np.isnan(numbers).any(axis=1), np.nan, sets)
        elif numbers.ndim > 1 or self.species is not None:
            raise ContractError(
                f"`thresholds` needs one class or count at each point, and {name} is not. It also "
                "takes a true or false for each species, or one species' element, as in present.oak"
            )
        is_wrong = (numbers % 1 > 0) | ((numbers < 0) & (name not in model.outputs))
        if is_wrong.any():
            raise ContractError(
                f"`thresholds` needs a class or a count, and {name} is {numbers[is_wrong][0]:g}. "
                f"Return a true or false such as {name} > 0, or ask for `elasticities`"
            )
        has_value = np.isfinite(numbers) & (numbers >= 0)
        return np.where(has_value, numbers, np.where(faults, faults, UNANSWERED)).astype(np.int64)


def _are_flags(numbers: Floats, watched: Output) -> bool:
    """Return whether an output is true or false. A program's flags come as 1 and 0."""
    return watched.dtype is bool or bool((np.isnan(numbers) | np.isin(numbers, (0, 1))).all())


def _labels(watched: Output, species: Sequence[str]) -> tuple[str, ...] | None:
    """Return the names of an output's classes, or None for a count."""
    if watched.categories == "species":
        return (*species, "none")
    if watched.categories:
        return tuple(watched.categories)
    return ("false", "true") if watched.dtype is bool else None


def _sets_of(species: Sequence[str]) -> tuple[str, ...]:
    """Return the name of each set of species, by a code in which bit i stands for species i."""
    sets = (
        " + ".join(name for bit, name in enumerate(species) if code >> bit & 1) or "none"
        for code in range(1 << len(species))
    )
    return (*sets, "no single end state")


class _Searches:
    """Many searches that take their steps together. Each is one side of a parameter at a point."""

    def __init__(
        self,
        question: ThresholdQuestion,
        trials: Trials,
        classes: Callable[[NDArray[Any], Faults], Codes],
        undecided: int | None,
        start: Codes,
        points: Indices,
        which: Indices,
        sides: Indices,
    ) -> None:
        self._question, self._trials, self._classes = question, trials, classes
        self._start, self._points, self._which = start, points, which
        self._value = trials.values[points, which]
        # Above a negative value lie those nearer 0.
        self._grows = (sides == 1) == (self._value > 0)
        # The class of a run that cannot tell, and the scan's first trial that has a third class.
        self._undecided = undecided
        self._decided_at = np.full(len(start), np.nan)
        self._decided = np.full(len(start), UNANSWERED, np.int64)

    def run(self) -> tuple[Floats, Floats, Floats, Codes, NDArray[Any]]:
        """Return each search's threshold, error and reach, the class beyond, and how it ended."""
        start, stochastic = self._start, self._question.stochastic
        near, far, code, erratic = self._scan()
        rows = np.flatnonzero((code != start) & ~erratic)
        self._bisect(rows, near, far, code, lambda tried, at: tried != start[at])

        past, past_code = self._look_past(rows, far)
        erratic[rows] |= stochastic & (past_code[rows] == start[rows])
        if self._undecided is not None:
            bands = rows[code[rows] == self._undecided]
            past[bands], past_code[bands] = self._decided_at[bands], self._decided[bands]
            code[bands] = UNANSWERED
        strips = np.flatnonzero((past_code >= 0) & (past_code != start) & (past_code != code))
        inner = far.copy()
        far[strips], code[strips] = past[strips], past_code[strips]
        self._bisect(strips, inner, far, code, lambda tried, at: tried == past_code[at])

        ending = np.where(code == start, Search.NONE_WITHIN, Search.FOUND)
        for fault, name in _ENDINGS.items():
            ending[code == fault] = name
        ending[erratic] = Search.ERRATIC
        found = ending == Search.FOUND
        threshold = np.where(found, near / 2 + far / 2, np.nan)
        error = np.where(found, np.abs(far - near) / 2, np.nan)
        return threshold, error, near, np.where(found, code, NO_CODE), ending

    def _at(self, rows: Indices, values: Floats) -> Codes:
        return self._classes(*self._trials.at(self._points[rows], self._which[rows], values))

    def _outwards(self, rows: Indices, values: Floats, factors: Any) -> Floats:
        """Return the values of these searches, moved away from their points by the factors."""
        return np.asarray(np.where(self._grows[rows], values * factors, values / factors))

    def _scan(self) -> tuple[Floats, Floats, Codes, NDArray[np.bool_]]:
        """Return the two ends of the first step that changes, and the code at its far end.

        A search that meets no change keeps its point's own code. The last array marks the
        stochastic runs that came back to that code further on.
        """
        question, start = self._question, self._start
        near, far, code = self._value.copy(), self._value.copy(), start.copy()
        reverts = np.zeros(len(start), dtype=bool)
        ladder = [question.within ** (k / question.steps) for k in range(1, question.steps + 1)]
        at_once = 1 if self._trials.one_by_one else _STEPS_AT_ONCE
        for first in range(0, len(ladder), at_once):
            # Which searches go on must not depend on how many steps are taken at once.
            goes_on = (code >= 0) & ~reverts if question.stochastic else code == start
            if not (rows := np.flatnonzero(goes_on)).size:
                break
            factors = np.array(ladder[first : first + at_once])[:, None]
            values = self._outwards(rows, self._value[rows], factors)
            codes = self._at(np.tile(rows, len(factors)), values.ravel()).reshape(values.shape)
            for value, tried in zip(values, codes, strict=True):
                is_open, is_same = code[rows] == start[rows], tried == start[rows]
                if question.stochastic:
                    reverts[rows] |= ~is_open & is_same & (code[rows] >= 0)
                    tells = ~is_same & (tried != self._undecided) & np.isnan(self._decided_at[rows])
                    self._decided_at[rows[tells]] = value[tells]
                    self._decided[rows[tells]] = tried[tells]
                near[rows[is_open & is_same]] = value[is_open & is_same]
                far[rows[is_open]], code[rows[is_open]] = value[is_open], tried[is_open]
        return near, far, code, reverts

    def _bisect(
        self,
        rows: Indices,
        near: Floats,
        far: Floats,
        code: Codes,
        is_far: Callable[[Codes, Indices], NDArray[np.bool_]],
    ) -> None:
        """Narrow these searches' brackets in place. `code` stays that of the far end."""
        precision = _PRECISION_IF_STOCHASTIC if self._question.stochastic else _PRECISION
        ahead, their_codes = np.empty((0, len(near))), np.empty((0, len(near)), np.int64)
        # The limit is for values so small that floats cannot split them further.
        for _ in range(math.ceil(math.log2(self._question.within / precision)) + 1):
            # Trials without an answer are often the dearest, and their edge is not reported.
            share = np.where(code[rows] < 0, _PAST_THE_EDGE[0] / 2, precision)
            rows = rows[np.abs(far[rows] - near[rows]) > share * np.abs(near[rows])]
            if not rows.size:
                return
            middle = near[rows] / 2 + far[rows] / 2
            if not (ahead[:, rows] == middle).any(axis=0).all():
                ahead, their_codes = self._ahead(rows, near, far)
            tried = their_codes[(ahead[:, rows] == middle).argmax(axis=0), rows]
            goes_far = is_far(tried, rows)
            near[rows[~goes_far]] = middle[~goes_far]
            far[rows[goes_far]], code[rows[goes_far]] = middle[goes_far], tried[goes_far]

    def _ahead(self, rows: Indices, near: Floats, far: Floats) -> tuple[Floats, Codes]:
        """Try all the middles that the next few halvings may need. Return them and their codes.

        Near a bifurcation a call takes as long for one trial as for dozens, so a quick model gets
        several halvings in a call. The bisection itself is the same whatever their number. Both
        results are trials × all searches.
        """
        affordable = self._trials.cheap_trials / len(rows)
        halvings = int(np.clip(math.log2(affordable + 1), 1, _MOST_HALVINGS_AT_ONCE))
        edges = np.stack([near[rows], far[rows]])
        for _ in range(halvings):
            edges = np.insert(edges, range(1, len(edges)), edges[:-1] / 2 + edges[1:] / 2, axis=0)
        middles = np.full((len(edges) - 2, len(near)), np.nan)
        codes = np.zeros(middles.shape, np.int64)
        middles[:, rows] = edges[1:-1]
        tried = self._at(np.tile(rows, len(middles)), edges[1:-1].ravel())
        codes[:, rows] = tried.reshape(len(middles), -1)
        return middles, codes

    def _look_past(self, rows: Indices, edge: Floats) -> tuple[Floats, Codes]:
        """Return the first value just past each of these edges that has an answer, and its code."""
        past, code = edge.copy(), np.full(len(edge), UNANSWERED, np.int64)
        for share in _PAST_THE_EDGE:
            if (rows := rows[code[rows] < 0]).size:
                past[rows] = self._outwards(rows, edge[rows], 1 + share)
                code[rows] = self._at(rows, past[rows])
        return past, code
