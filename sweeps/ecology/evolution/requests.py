"""What one point's evolution asks of the community, and how many points ask together.

Evolution at one point is a long chain of small questions, each of which depends on the last answer.
A call of the community for each would be slow. So every function that needs the community is a
generator: it yields a `SettlingRequest`, is sent a `SettlingReply`, and calls other such functions
with `yield from`. `run_together` advances the generators of all points in step, and puts their
requests into one call. No point can see another's, so none depends on its batch.

Most questions come in climbs, where even the arithmetic between two of them would be slow point by
point. So a generator may also yield a `JointTask`, which is done for many points in arrays.
"""

from __future__ import annotations

import enum
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Generator, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..asking import Flags, Floats

Indices = NDArray[np.intp]

SAME_TYPE = 2.0**-13
"""Two types that are nearer than this share of the range are one."""
NEGLIGIBLE_GROWTH = 1e-9
"""A growth rate below this share of the best in the empty habitat counts as 0."""

# A pairwise parameter has at most so many values in one call, which take 4 MiB.
_MOST_PAIRS = 2**19
# In the search for survivors, a size that has more subsets than this is skipped as too costly.
_MOST_SUBSETS = 1024
# The trait of the mutants that only fill up a row. Any value within the range would do.
_FILLER = 0.5


class SettlingRequest(NamedTuple):
    """Sets of residents to settle, each with the mutants whose growth among them is wanted."""

    # Sets × residents, by rising trait.
    residents: Floats
    # Sets × mutants.
    mutants: Floats


class SettlingReply(NamedTuple):
    """The community's answer to a `SettlingRequest`. Sets come first in every array."""

    # Whether the set persists, in a state that attracts. If not, its other values mean nothing.
    holds: Flags
    # Each mutant's growth when rare, and a bound on its error.
    growth: Floats
    error: Floats
    # Each resident's amount.
    abundance: Floats


AskForEach = Callable[[Indices, SettlingRequest], tuple[SettlingReply, Flags]]
"""Puts a request for each of some points, which then come first in every array.

With the reply comes whether each point goes on. One that does not has no result, for a reason that
has been noted.
"""


class JointTask(NamedTuple):
    """Work that one point hands over, to be done together with the like work of others."""

    # Takes a list of `given`, and a function that asks for them by their places in that list.
    # Returns a result for each, which is sent to its generator.
    function: Callable[[list[Any], AskForEach], list[Any]]
    # Only tasks with the same number of types are done together.
    types: int
    given: Any


T = TypeVar("T")
Asking = Generator[SettlingRequest | JointTask, Any, T]
"""The type of a function that asks the community on its way to a result of type T."""


class Trouble(enum.Enum):
    """Why a point has no result: its status, and the message."""

    START = ("invalid", "evolution must `start` between `low` and `high`")
    OUT_OF_RANGE = (
        "invalid",
        "a parameter derived from the trait is not valid for some types: narrow `low` and `high`",
    )
    NOT_A_NUMBER = (
        "invalid",
        "a type's growth or abundance is not a number: narrow `low` and `high`, or check the model",
    )
    UNSETTLED = (
        "not_converged",
        "evolution came to types of which no set settles and keeps the others out",
    )
    ENDLESS = (
        "not_converged",
        "evolution neither ended nor repeated itself: if growth rates are noisy, let the community "
        "give their `error`",
    )


class NoResultError(Exception):
    """Evolution at one point cannot go on. The other points are not affected."""

    def __init__(self, trouble: Trouble) -> None:
        self.trouble = trouble


def growth_among(residents: Floats, mutants: Floats) -> Asking[SettlingReply]:
    """Ask about one set that is known to hold. The reply's numbers have no axis of sets."""
    holds, growth, error, abundance = yield SettlingRequest(residents[None], mutants[None])
    if not holds[0]:
        raise NoResultError(Trouble.UNSETTLED)
    return SettlingReply(holds, growth[0], error[0], abundance[0])


def survivors(x: Floats, abundance: Floats, scale: float) -> Asking[Indices | None]:
    """Return which of the types `x` are left once they have settled, or None if no set is.

    They are the largest subset that holds, and that none of the others invades. Among several of
    one size, it is the one that loses the types of least `abundance`.
    """
    everyone = np.arange(len(x))
    rarest_first = np.argsort(abundance, kind="stable").tolist()
    for losses in range(len(x) + 1):
        if math.comb(len(x), losses) > _MOST_SUBSETS:
            continue
        lost = np.array(list(itertools.combinations(rarest_first, losses)), dtype=np.intp)
        stays = np.ones((len(lost), len(x)), dtype=bool)
        np.put_along_axis(stays, lost, values=False, axis=1)
        kept = np.array([everyone[row] for row in stays])
        reply = yield SettlingRequest(x[kept], x[lost])
        stay_out = (reply.growth <= reply.error + NEGLIGIBLE_GROWTH * scale).all(axis=1)
        if (final := reply.holds & stay_out).any():
            return np.asarray(kept[final.argmax()])
    return None


class SettledRows(NamedTuple):
    """The community's answer for rows of types, each with its residents first and then mutants."""

    holds: Flags
    # Rows × types.
    growth: Floats
    error: Floats
    abundance: Floats
    # 0, or the code of a problem.
    problem: NDArray[np.int16]


RowSettler = Callable[[Indices, Floats, Flags], SettledRows]
"""A call of the community, from each row's point, its types' traits, and which are residents."""


def run_together(courses: Sequence[Asking[T]], settle: RowSettler, width: int) -> list[Any]:
    """Run one generator per point to its end.

    Every row that `settle` gets has `width` types, since a model may have to be compiled again for
    each number of species.

    Returns:
        For each point, its generator's result, or else a `Trouble` or the code of a problem.
    """
    community, results = _Community(settle, width), {}
    tasks: dict[int, JointTask] = {}
    # A generator is started by sending it None.
    replies: dict[int, Any] = dict.fromkeys(range(len(courses)))
    while True:
        requests = {}
        for point in sorted(replies.keys() - community.failures.keys()):
            try:
                wanted = courses[point].send(replies[point])
            except StopIteration as end:
                results[point] = end.value
            except NoResultError as error:
                results[point] = error.trouble
            else:
                if isinstance(wanted, JointTask):
                    tasks[point] = wanted
                else:
                    requests[point] = wanted
        # A task takes many calls, so it waits for every point that may yet join it. Types mostly
        # grow in number, and so those with the fewest go first.
        if requests:
            replies = community.replies(requests)
        elif tasks:
            function, types, _ = min(tasks.values(), key=lambda task: task.types)
            points = sorted(p for p, task in tasks.items() if task[:2] == (function, types))
            ask = partial(community.ask_for_each, np.array(points))
            done = function([tasks.pop(point).given for point in points], ask)
            replies = dict(zip(points, done, strict=True))
        else:
            results |= community.failures
            return [results[point] for point in range(len(courses))]


class _Community:
    """Puts the requests of many points to a `RowSettler`, and notes the points that fail."""

    def __init__(self, settle: RowSettler, width: int) -> None:
        self._settle, self._width = settle, width
        # By point, a `Trouble` or the code of a problem.
        self.failures: dict[int, Trouble | int] = {}

    def replies(self, requests: dict[int, SettlingRequest]) -> dict[int, SettlingReply]:
        """Answer one request of each point."""
        by_shape = defaultdict(list)
        for point, request in requests.items():
            by_shape[request.residents.shape, request.mutants.shape].append(point)
        stacks = []
        for points in by_shape.values():
            parts = zip(*(requests[point] for point in points), strict=True)
            stacks.append((np.array(points), SettlingRequest(*map(np.array, parts))))
        return {
            point: SettlingReply(*own)
            for points, (reply, _) in zip(by_shape.values(), self._answers(stacks), strict=True)
            for point, *own in zip(points, *reply, strict=True)
        }

    def ask_for_each(
        self, points: Indices, places: Indices, request: SettlingRequest
    ) -> tuple[SettlingReply, Flags]:
        """Serve as `AskForEach` for a task of these `points`."""
        return self._answers([(points[places], request)])[0]

    def _answers(
        self, stacks: list[tuple[Indices, SettlingRequest]]
    ) -> list[tuple[SettlingReply, Flags]]:
        """Answer in one call some stacks of requests, each with its points first in its arrays."""
        blocks = [_as_rows(request, self._width) for _, request in stacks]
        lengths = [len(block) for block in blocks]
        traits = np.concatenate(blocks)
        points = np.concatenate(
            [own.repeat(n // len(own)) for (own, _), n in zip(stacks, lengths, strict=True)]
        )
        counts = np.repeat([request.residents.shape[-1] for _, request in stacks], lengths)
        is_resident = np.arange(self._width) < counts[:, None]

        step = _MOST_PAIRS // self._width**2
        parts = (slice(first, first + step) for first in range(0, len(traits), step))
        answers = [self._settle(points[part], traits[part], is_resident[part]) for part in parts]
        rows = SettledRows(*map(np.concatenate, zip(*answers, strict=True)))
        is_number = np.where(is_resident, np.isfinite(rows.abundance), ~np.isnan(rows.growth))
        lacks_a_number = rows.holds & ~is_number.all(axis=1)
        # A point's first problem is the reason, if it has any.
        for row in np.flatnonzero(rows.problem):
            self.failures.setdefault(int(points[row]), int(rows.problem[row]))
        for row in np.flatnonzero(lacks_a_number):
            self.failures.setdefault(int(points[row]), Trouble.NOT_A_NUMBER)

        replies, fails = [], lacks_a_number | (rows.problem != 0)
        for (own, request), length, end in zip(stacks, lengths, np.cumsum(lengths), strict=True):
            part = slice(end - length, end)
            goes_on = ~fails[part].reshape(len(own), -1).any(axis=1)
            replies.append((_as_reply(request, rows, part), goes_on))
        return replies


def _as_rows(request: SettlingRequest, width: int) -> Floats:
    """Lay a stack of requests out as rows of `width` traits.

    A set with more mutants than fit beside it is repeated, in consecutive rows.
    """
    (points, sets, residents), mutants = request.residents.shape, request.mutants.shape[-1]
    room = width - residents
    rows_per_set = max(1, math.ceil(mutants / room))
    padded = np.full((points, sets, rows_per_set * room), _FILLER)
    padded[..., :mutants] = request.mutants
    rows = np.empty((points, sets, rows_per_set, width))
    rows[..., :residents] = request.residents[:, :, None]
    rows[..., residents:] = padded.reshape(points, sets, rows_per_set, room)
    return rows.reshape(-1, width)


def _as_reply(request: SettlingRequest, rows: SettledRows, own: slice) -> SettlingReply:
    """Undo `_as_rows`: gather the stack's `own` rows into one answer for each of its sets."""
    (points, sets, residents), mutants = request.residents.shape, request.mutants.shape[-1]
    holds: Any = rows.holds[own].reshape(points, sets, -1)
    return SettlingReply(
        holds=holds.all(axis=2),
        growth=rows.growth[own, residents:].reshape(points, sets, -1)[..., :mutants],
        error=rows.error[own, residents:].reshape(points, sets, -1)[..., :mutants],
        abundance=rows.abundance[own].reshape(*holds.shape, -1)[:, :, 0, :residents],
    )
