"""Answer `ecology/` for a size-structured model: settle sets of residents, and invade them.

Consecutive rows of a call often have much in common, and then share their work. The subsets of one
point share its monocultures. Under `evolve`, one set of residents comes in many rows, each with
other mutants, and is settled once.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...contract.community import Settled
from ...numerics.cohorts import stand
from . import problems
from .forest import Forest, Species, forests_of
from .outcomes import Outcomes
from .problems import NoResultError
from .reading import SizeModel
from .tracing import traced_for

# The troubles that leave a set of residents undecided. Any other spoils the whole point.
_DOUBTS = (problems.UNBOUNDED, problems.UNSETTLED, problems.TOO_FINE, problems.PATCHES_CYCLE)
# At most so many rows are joined, which bounds the memory of their tallies.
_MOST_JOINED = 64


@np.errstate(all="ignore")
def settle_community(
    model: SizeModel,
    residents: NDArray[np.bool_],
    species: Sequence[str],
    values: Mapping[str, Any],
) -> Settled:
    """Settle each row's residents, and give the other species' growth when rare among them."""
    rows, count = residents.shape
    persists, attracts, doubtful = np.zeros((3, rows), dtype=bool)
    growth, error, abundance = np.zeros((3, rows, count))
    problem = np.zeros(rows, dtype=np.int8)
    last: Outcomes | None = None

    def fail(where: int | slice, failure: NoResultError) -> None:
        doubtful[where] = failure.code in _DOUBTS
        problem[where] = 0 if failure.code in _DOUBTS else failure.code

    forests = forests_of(traced_for(model, count), values, species)
    for own, members, forest in _joined_rows(forests, residents):
        try:
            if last is None or not last.forest.is_like(forest):
                last = Outcomes(forest)
            found = last.together(members)
        except NoResultError as failure:
            fail(own, failure)
            continue
        if found is None:
            continue
        for before, p in enumerate(range(own.start, own.stop)):
            try:
                for s in np.flatnonzero(~residents[p]).tolist():
                    growth[p, s], error[p, s] = found.state.invasion(before * count + s)
            except NoResultError as failure:
                fail(p, failure)
                continue
            persists[p], attracts[p] = True, found.attracts
            abundance[p] = found.state.tally[:count, stand.NUMBER]
    return {
        "persists": persists,
        "growth": growth,
        "error": error,
        "attracts": attracts,
        "abundance": abundance,
        "doubtful": doubtful,
        "problem": problem,
    }


def _joined_rows(
    forests: Iterator[Forest], residents: NDArray[np.bool_]
) -> Iterator[tuple[slice, Species, Forest]]:
    """Yield each run of rows that settle alike, its residents, and a forest of all its species."""
    run, first, members = list[Forest](), 0, tuple[int, ...]()
    for p, forest in enumerate(forests):
        own = tuple(np.flatnonzero(residents[p]).tolist())
        if run and not (
            own == members and len(run) < _MOST_JOINED and _settle_alike(run[0], forest, own)
        ):
            yield slice(first, p), members, _joined(run)
            run, first = [], p
        run.append(forest)
        members = own
    if run:
        yield slice(first, len(residents)), members, _joined(run)


def _settle_alike(first: Forest, second: Forest, members: Species) -> bool:
    """Return whether two forests agree in all that these residents' attractor depends on.

    The least size of birth sets the scale of small sizes. The first steps of a patch, and the nodes
    of a general kernel, are chosen for all the species together.
    """

    def settled_by(forest: Forest) -> list[Any]:
        numbers = [forest.start.numbers[s] for s in members]
        return [forest.constants[list(members)], forest.birth_sizes, forest.start.states, *numbers]

    is_alike = all(map(np.array_equal, settled_by(first), settled_by(second)))
    return is_alike and first.traced.disturbance is None and not first.traced.kernels


def _joined(forests: list[Forest]) -> Forest:
    """Return one forest with the species of each of these in turn."""
    if len(forests) == 1:
        return forests[0]
    start = forests[0].start._replace(
        sizes=[sizes for forest in forests for sizes in forest.start.sizes],
        numbers=[numbers for forest in forests for numbers in forest.start.numbers],
    )
    return dataclasses.replace(
        forests[0],
        constants=np.vstack([forest.constants for forest in forests]),
        birth_sizes=np.concatenate([forest.birth_sizes for forest in forests]),
        start=start,
    )
