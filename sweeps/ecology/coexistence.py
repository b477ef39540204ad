"""Who coexists? The outputs that any model with a community has on request.

At each point, every subset of the species is settled, and each absent species' growth when rare in
it is recorded. Those are the `invasion_rates`. `contract/assembly_codes.py` says how subsets are
numbered. Two things are read from the rates:

- the outcome of assembly, by the invasion graph in `graph.py`;
- for two species, the niche and fitness differences of Carroll, Cardinale & Nisbet (2011), Ecology
  92: 1157. Species i's *sensitivity* is the share of its growth when rare that the other takes:

      S_i = 1 − (growth in the other's monoculture) / (growth in the empty habitat)
      niche_difference = 1 − √(S_1 S_2)
      fitness_ratio = √(S_2 / S_1)

A community that can hold its resident at any density also gives Chesson's measures (`chesson.py`).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence, Set
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..contract import assembly_codes
from ..contract.assembly_codes import MOST_SPECIES, members
from ..contract.call import Arrays, Batch
from ..contract.community import Community
from ..contract.declarations import Dimension
from ..contract.model import Model, cost_of, usage_of
from ..contract.question import Question, QuestionOutput, adding_outputs, wanted_among
from ..contract.setting import Setting
from . import chesson
from .asking import Answers, Flags, Floats, ask

_on_request = partial(QuestionOutput, on_request=True)

COMMUNITY_OUTPUTS = {
    "invasion_rates": _on_request(
        "growth rate when rare",
        dims=("community", "species"),
        brings=("community_fate", "assembly"),
    ),
    "community_fate": _on_request(
        "fate of the community", dims=("community",), categories=assembly_codes.FATES
    ),
    "assembly": _on_request("outcome of assembly", categories=assembly_codes.ASSEMBLY),
    "persists": _on_request("species that persist", dims=("species",), dtype=bool, has_gaps=True),
    "niche_difference": _on_request("niche difference", species_count=2),
    "fitness_ratio": _on_request("fitness ratio", species_count=2),
}
NO_COMMUNITY = (
    "It needs a model with a community: equations with species, a shipped model that lists it, or "
    "a function declared with sweeps.model(community=…)."
)
"""The advice to a study that lists one of these outputs for a model without a community."""

# These need only the empty habitat and the two monocultures.
_NICHE_OUTPUTS = {"niche_difference", "fitness_ratio"}
_SUBSETS = Dimension("residents", values=lambda setting: assembly_codes.names(setting.species))

# A batch is answered in parts with at most so many invasion rates, which take 16 MiB.
_MOST_RATES = 2**21
# A point's arguments are copied for each of its subsets, so one call gets at most this much.
_BYTES_PER_CALL = 16 * 2**20
# A sensitivity nearer 0 than this is 0. Rounding must not turn no effect into help.
_NO_SENSITIVITY = 1e-12


@dataclass(frozen=True)
class CoexistenceQuestion(Question):
    """The question that a study asks by listing one of `COMMUNITY_OUTPUTS`. It has no key."""

    # The outputs that the study's other questions read, besides those that it lists.
    read_by_others: frozenset[str] = frozenset()

    def extend(self, model: Model) -> Model:
        added, listed = offered(model), usage_of(model).outputs
        if not added:
            return model
        declarations: dict[str, Any] = {}
        if wanted_among(added, listed):
            # This holds even if the function declares no outputs. Its own are then not offered.
            declarations["outputs"] = {**model.outputs, **added}
        if used := sorted(added.keys() & (listed | self.read_by_others)):
            declarations["dimensions"] = {"community": _SUBSETS, **model.dimensions}
            declarations["check"] = partial(_check, model, used)
            if model.cost:
                declarations["cost"] = partial(_cost, model)
        return adding_outputs(model, added, partial(_answer, model), **declarations)


def offered(model: Model) -> dict[str, QuestionOutput]:
    """Return the outputs that a model gains by its community. Its own keep their names."""
    if model.community is None:
        return {}
    further = chesson.CHESSON_OUTPUTS if chesson.can_hold_residents(model) else {}
    outputs = COMMUNITY_OUTPUTS | further
    return {name: output for name, output in outputs.items() if name not in model.outputs}


def _check(model: Model, used: Sequence[str], setting: Setting) -> Iterator[tuple[str, str]]:
    """Refuse a study with no species or too many, and else let the model check it."""
    count, outputs = len(setting.species), " and ".join(used)
    if count > MOST_SPECIES:
        advice = f"The limit is {MOST_SPECIES} species: use fewer, or leave it out."
        yield "", f"for {outputs}, {count} species make {2**count:,} subsets to settle. {advice}"
    elif not count:
        yield "", f"list the `species` for {outputs}, as in species: [beech, maple]"
    elif model.check:
        yield from model.check(setting)


def _cost(model: Model, setting: Setting) -> float:
    """Estimate the seconds per point, as one run of the model for every second subset."""
    return float(cost_of(model, setting) * 2 ** max(1, len(setting.species) - 1))


def _answer(model: Model, batch: Batch, wanted: Set[str]) -> Arrays:
    """Compute the wanted outputs and `problem`, for a part of the batch at a time."""
    count = len(usage_of(model).species)
    step = max(1, _MOST_RATES // (count * 2**count))
    parts = [
        _answer_part(model, batch.take(slice(first, first + step)), wanted)
        for first in range(0, batch.size, step)
    ]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _answer_part(model: Model, batch: Batch, wanted: Set[str]) -> Arrays:
    assert model.community is not None
    species, of_chesson = usage_of(model).species, wanted & chesson.CHESSON_OUTPUTS.keys()
    only_niches = wanted - of_chesson <= _NICHE_OUTPUTS
    largest = 1 if only_niches else len(species)
    subsets = _settle_subsets(model.community, batch, species, largest)
    outputs: Arrays = {"invasion_rates": subsets.rates}
    if wanted & _NICHE_OUTPUTS:
        outputs |= _niche_and_fitness_differences(subsets.rates)
    if of_chesson:
        outputs |= chesson.of_community(model.community, batch, species)
    if not only_niches:
        outputs |= _assembly(subsets)
    return {name: outputs[name] for name in wanted} | {"problem": subsets.problem}


class _Subsets:
    """What is known of every subset at every point. At first, none persists."""

    def __init__(self, points: int, species: int) -> None:
        shape = (points, 2**species)
        # Points × subsets × species. A rate is 0 for a resident and where its sign is not certain,
        # and NaN where the subset does not persist.
        self.rates = np.full((*shape, species), np.nan)
        # Points × subsets, with the meanings that they have in `Settled`.
        self.persists = np.zeros(shape, dtype=bool)
        self.attracts = np.zeros(shape, dtype=bool)
        self.doubtful = np.zeros(shape, dtype=bool)
        # For each point, the problem of its first subset that has one.
        self.problem = np.zeros(points, dtype=np.int16)

    def record(
        self,
        points: NDArray[np.intp],
        subsets: NDArray[np.intp],
        residents: Flags,
        answers: Answers,
    ) -> None:
        """Enter the community's answers. Each row of them is one subset at one point."""
        persists = answers.persists | (subsets == 0)
        lacks_a_rate = (np.isnan(answers.growth) & ~residents).any(axis=1)
        doubtful = answers.doubtful | (persists & lacks_a_rate)
        persists &= ~doubtful
        signless = ~(np.abs(answers.growth) > answers.error) & ~np.isinf(answers.growth)
        rates = np.where(residents | signless, 0.0, answers.growth)
        self.rates[points[persists], subsets[persists]] = rates[persists]
        self.persists[points, subsets] = persists
        self.doubtful[points, subsets] = doubtful
        self.attracts[points, subsets] = answers.attracts & persists

        has_problem = answers.problem != 0
        troubled, first_row = np.unique(points[has_problem], return_index=True)
        earlier = self.problem[troubled]
        self.problem[troubled] = np.where(earlier, earlier, answers.problem[has_problem][first_row])


def _settle_subsets(
    community: Community, batch: Batch, species: Sequence[str], largest: int
) -> _Subsets:
    """Settle each subset of at most `largest` species. The others are left as not persisting."""
    membership = members(len(species))
    settled = _Subsets(batch.size, len(species))

    def settle(points: NDArray[np.intp], subsets: NDArray[np.intp]) -> Answers:
        answers = ask(community, batch.take(points), membership[subsets], species)
        settled.record(points, subsets, membership[subsets], answers)
        return answers

    empty = settle(np.arange(batch.size), np.zeros(batch.size, dtype=np.intp))
    # Where species only compete, one that declines in the empty habitat persists in no subset.
    hopeless = empty.only_compete[:, None] & (settled.rates[:, 0] < 0)
    hopeless_bits = hopeless @ (1 << np.arange(len(species)))
    wanted = (np.arange(len(membership)) & hopeless_bits[:, None]) == 0
    wanted &= (settled.problem == 0)[:, None] & (membership.sum(axis=1) <= largest)
    wanted[:, 0] = False

    points, subsets = np.nonzero(wanted)
    row_bytes = sum(values[:1].nbytes for values in batch.by_point.values()) + 8 * len(species)
    step = max(1, _BYTES_PER_CALL // row_bytes)
    for first in range(0, len(points), step):
        settle(points[first : first + step], subsets[first : first + step])
    return settled


def _assembly(subsets: _Subsets) -> Arrays:
    """Return `assembly`, `community_fate` and `persists`, from each point's invasion graph."""
    from .graph import classify  # It imports numba.

    assembly, fates = classify(subsets.rates, subsets.persists, subsets.attracts, subsets.doubtful)
    end_state = (fates == assembly_codes.END_STATE).argmax(axis=1)
    persists = members(subsets.rates.shape[2])[end_state].astype(np.int8)
    persists[assembly == assembly_codes.ALL_COEXIST] = 1
    # The later classes have no single end state.
    persists[assembly > assembly_codes.SOME_EXCLUDED] = -1
    return {"assembly": assembly, "community_fate": fates, "persists": persists}


def _niche_and_fitness_differences(rates: Floats) -> dict[str, Floats]:
    """Apply this module's formulas. They give NaN unless both grow alone and neither is helped."""
    # The first species invades subset 2, which is the second alone, and the second subset 1.
    alone, among = rates[:, 0], rates[:, [2, 1], [0, 1]]
    with np.errstate(all="ignore"):
        sensitivity = 1 - among / alone
        sensitivity[np.abs(sensitivity) < _NO_SENSITIVITY] = 0
        defined = (alone > 0) & np.isfinite(alone + among) & (sensitivity >= 0)
        first, second = np.where(defined.all(axis=1, keepdims=True), sensitivity, np.nan).T
        return {
            "niche_difference": 1 - np.sqrt(first * second),
            "fitness_ratio": np.where(first > 0, np.sqrt(second / first), np.nan),
        }
