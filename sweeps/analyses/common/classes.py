"""Give each point one class, name the classes, and count them.

A class is the value of a categorical output, such as `regime`, or the set of species for which a
true-or-false output holds, such as `present`. Either is one integer, its code: the category's
number, or a bit for each species. A point without a result has a negative code that says why (see
`store/class_codes.py`). Where a cell of a map has several points, as with replicates, they vote.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ...contract.assembly_codes import ASSEMBLY
from ...contract.regimes import REGIME_WORDS, Regime
from ...contract.status import Status, all_ok
from ...contract.traits import has_unequal_replicates
from ...design.outputs import MOST_SPECIES_IN_A_SET
from ...errors import AnalysisError
from ...store.class_codes import NO_CLASS, NO_ONE_SET, class_codes

if TYPE_CHECKING:
    from .results import Results

# The words for the regime `empty`.
NEITHER = "neither persists"
# The code of a replicate that was never run, and so has no vote.
_NO_VOTE = -5

# `few_changes` compares this many bytes at once, as one 64-bit integer.
_WORD_BYTES = 8
# `few_changes` gives up beyond this many changes per element, as its short cut needs them rare.
_FEW_CHANGES = 0.01


def classifiable(results: Results) -> list[str]:
    """Return the outputs that give each point one class, the best one to map first.

    That is the refined output, then `regime`, then other categories, and last sets of species.
    """
    names = [
        name
        for name in results.outputs
        if results.kind(name).is_class and (not results.own_dims(name) or _is_set(results, name))
    ]
    refined = results.traits.refined_output
    return sorted(
        names, key=lambda name: (name != refined, name != "regime", bool(results.own_dims(name)))
    )


def _is_set(results: Results, name: str) -> bool:
    """Return whether an output is true or false for each of few enough species."""
    return (
        results.own_dims(name) == ("species",)
        and results.kind(name).is_flag
        and results.data.sizes["species"] <= MOST_SPECIES_IN_A_SET
    )


def empty_label(results: Results) -> str:
    """Return the words for the regime `empty`.

    Typed equations may describe mutualists that persist only together, so they get "alone" added.
    """
    # A study's own label for the class is filed under the shorter words.
    is_relabelled = NEITHER in results.study.get("labels", {})
    return f"{NEITHER} alone" if results.traits.has_equations and not is_relabelled else NEITHER


def regime_label(word: str, species: Sequence[str], empty: str = NEITHER) -> str:
    """Return the words for a regime in a legend, with the winner's name if it has one.

    >>> regime_label("second_wins", ["beech", "maple"]), regime_label("founder_control", [])
    ('maple wins', 'founder control')
    """
    if word in REGIME_WORDS[1:3] and len(species) == 2:
        return f"{species[REGIME_WORDS.index(word) - 1]} wins"
    return empty if word == "empty" else word.replace("_", " ")


@dataclass(frozen=True)
class ClassNames:
    """The names of one output's classes, by code."""

    categories: tuple[str, ...]
    species: tuple[str, ...]
    # The species of each bit if the classes are sets of species, and otherwise None.
    members: tuple[str, ...] | None
    empty: str = field(default=NEITHER, compare=False)

    def name(self, code: int) -> str:
        """Return a class's name as the store has it: "first_wins", or "beech + maple"."""
        if code < 0:
            return NO_CLASS[code]
        if self.members is None:
            return self.categories[code] if code < len(self.categories) else NO_ONE_SET
        if code >> len(self.members):
            return NO_ONE_SET
        present = (name for bit, name in enumerate(self.members) if code >> bit & 1)
        return " + ".join(present) or "none"

    def precedence(self, code: int) -> tuple[int, list[str]]:
        """Return a key by which to break a tied vote: the least wins.

        Codes depend on the order in which a study lists its species. The key uses their names
        instead, so that listing them in another order gives the same map.
        """
        if code >= 0 and self.members is not None:
            return 0, sorted(self.name(code).split(" + "))
        if code in (Regime.FIRST_WINS, Regime.SECOND_WINS) and self._is_regime:
            return Regime.FIRST_WINS, [self.label(code)]
        return code, []

    @property
    def _is_regime(self) -> bool:
        return self.categories == tuple(REGIME_WORDS)

    def label(self, code: int) -> str:
        """Return a class's name for a legend, such as "beech wins"."""
        if code >= 0 and (self._is_regime or self.categories == ASSEMBLY):
            return regime_label(self.name(code), self.species, self.empty)
        return self.name(code)


@dataclass(frozen=True)
class Classes:
    """Reads one output as classes. An output that has none raises AnalysisError."""

    results: Results
    output: str

    def __post_init__(self) -> None:
        self.results.require_output(self.output)
        if self.output not in (usable := classifiable(self.results)):
            hint = f" Choose from: {', '.join(usable)}." if usable else ""
            raise AnalysisError(
                f"{self.output} does not give each point one class. Declare a category with "
                f"sweeps.Output(categories=…), or return booleans.{hint}"
            )

    @property
    def is_set(self) -> bool:
        """Whether each class is a set of species."""
        return bool(self.results.own_dims(self.output))

    def read(self, block: Mapping[str, Any]) -> NDArray[Any]:
        """Return the codes of a block of points, over the dimensions of `status`."""
        data, dims = self.results.data, self.results.point_dims
        values = data[self.output].variable.isel(block).load().transpose(*dims, ...).values
        refined = self.results.traits.refined_output == self.output
        stored = data["status"].variable.isel(block)
        status = all_ok(stored.shape) if self.results.all_ok else stored.values
        codes = class_codes(values, status, refined=refined)
        if self.output == "regime" and self.results.traits.has_equations:
            # It is left blank where a resident has several attractors that disagree.
            codes = np.where((values < 0) & (status == Status.OK), len(REGIME_WORDS), codes)
        if "replicate" in dims and has_unequal_replicates(data):
            return np.where(status == Status.INVALID, _NO_VOTE, codes)
        return codes

    @cached_property
    def names(self) -> ClassNames:
        results = self.results
        members = tuple(results.data["species"].values.tolist()) if self.is_set else None
        categories = tuple(results.categories(self.output) or ())
        return ClassNames(categories, tuple(results.species), members, empty_label(results))

    def name(self, code: int) -> str:
        return self.names.name(code)

    def precedence(self, code: int) -> tuple[int, list[str]]:
        return self.names.precedence(code)

    def label(self, code: int) -> str:
        return self.names.label(code)


def tally(codes: NDArray[Any], over: tuple[int, ...]) -> dict[int, Any]:
    """Return, for each code that is present, its count along the axes in `over`."""
    if len(over) == codes.ndim and (by_runs := _tally_runs(codes.ravel("K"))):
        return by_runs
    low, high = int(codes.min()), int(codes.max())
    # To try each code of a narrow range is cheaper than the sort that np.unique does.
    candidates = range(low, high + 1) if high - low < 16 else np.unique(codes).tolist()
    axis = None if len(over) == codes.ndim else over
    counts = {code: np.count_nonzero(codes == code, axis=axis) for code in candidates}
    return {code: count for code, count in counts.items() if np.any(count)}


def _tally_runs(codes: NDArray[Any]) -> dict[int, Any] | None:
    """Count the codes from the lengths of their runs, or return None if runs are many."""
    if (changes := few_changes(codes)) is None:
        return None
    starts = np.append(0, changes + 1)
    present, which = np.unique(codes[starts], return_inverse=True)
    lengths = np.bincount(which, np.diff(starts, append=len(codes))).astype(np.int64)
    return dict(zip(present.tolist(), lengths, strict=True))


def most_likely(
    codes: NDArray[Any], over: tuple[int, ...], precedence: Callable[[int], Any]
) -> tuple[NDArray[Any], NDArray[Any], int]:
    """Take a vote along the axes in `over`.

    Returns each cell's commonest code, that code's share of the votes, and the number of cells in
    which the vote is tied. A tie goes to the code with the least `precedence`.
    """
    shape = [size for axis, size in enumerate(codes.shape) if axis not in over]
    best, best_count = np.zeros(shape, dtype=codes.dtype), np.zeros(shape, dtype=np.int64)
    tied, counts = np.zeros(shape, dtype=bool), tally(codes, over)
    votes = codes.size // best.size - counts.pop(_NO_VOTE, 0)
    for code in sorted(counts, key=precedence):
        count = counts[code]
        tied = np.where(count > best_count, False, tied | (count == best_count))
        best[count > best_count] = code
        best_count = np.maximum(best_count, count)
    return best, best_count / np.maximum(votes, 1), int(tied.sum())


def few_changes(flat: NDArray[Any], step: int = 1) -> NDArray[np.intp] | None:
    """Return each i at which element i differs from element i + step.

    A map is mostly long runs of one class. So eight bytes are compared at a time, and only the few
    words that differ are looked into. Returns None if the changes may be many.

    >>> few_changes(np.repeat(np.int8([3, 1, 2]), [500, 500, 1])).tolist()
    [499, 999]
    """
    if flat.dtype.kind not in "iub":
        return None
    first, second, per_word = flat[:-step], flat[step:], _WORD_BYTES // flat.itemsize
    whole = len(first) - len(first) % per_word
    differ = first[:whole].view(np.uint64) != second[:whole].view(np.uint64)
    if np.count_nonzero(differ) > _FEW_CHANGES * len(flat):
        return None
    places = (np.flatnonzero(differ)[:, None] * per_word + np.arange(per_word)).ravel()
    places = np.append(places, np.arange(whole, len(first)))
    return np.asarray(places[first[places] != second[places]])
