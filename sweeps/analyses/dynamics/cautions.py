"""Warn of typed equations' results that are right, but that a reader could easily mistake.

There are three: a state that goes below 0, a pair that persists together where its regime says
otherwise, and a regime that is left blank. Every run looks for them, whatever its `analyses`, and
keeps nothing if it finds none.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ...contract.status import Status
from ...contract.traits import PAIR_ROLES
from ...contract.values import value_text
from ...errors import count
from ...study.schema import Section
from ..common.method import Analysis
from ..common.reduction import reduce
from ..common.results import Results
from ..common.typed_model import equations_of, starts
from ..maps.mixtures import BLOCK_POINTS, Mixtures

NAME = "cautions"

# A state that dies out may end this share of its start, or of its greatest value, below 0.
_ROUNDING = 1e-9
# A step of the solver may overshoot 0 by a few times its tolerance.
_TOLERANCES = 10
# A note names this many states, or values of a point, and abridges the rest.
_MOST_NAMED = 4


class Options(Section):
    """The cautions have no options."""


class _Marked(NamedTuple):
    """How many points a caution applies to, and the first of them."""

    points: int
    # Its position along each dimension.
    first: dict[str, int]


def check(results: Results, options: Options) -> None:
    """Accept any results: those of other kinds of model simply get no cautions."""


def compute(results: Results, options: Options) -> Iterator[Analysis]:
    equations = equations_of(results.study) if results.traits.has_equation_outputs else None
    if equations is None:
        return
    points, notes = {}, []
    negative = {}
    for state in equations.states:
        if outputs := _lowest_outputs(results, state):
            mark = partial(_is_negative, results, state, equations.is_map)
            if (marked := _count_marked(results, outputs[-1], mark)).points:
                negative[state], points[f"{state} goes below 0"] = marked, marked.points
    if negative:
        notes.append(_negative_note(results, negative))

    for output in [name for name in ("regime", "invasion") if name in results.outputs][:1]:
        if (marked := _count_marked(results, output, partial(_is_blank, results, output))).points:
            points["a resident has several attractors"] = marked.points
            notes.append(
                f"At {_where(results, marked)} a species alone has several attractors, and the "
                "other can invade only some. So there is no one invasion rate and no one regime, "
                "and those are left blank. The points' other outputs are kept."
            )

    mixtures = Mixtures.of(results)
    if mixtures and mixtures.has_evidence:
        marked = _count_marked(results, "regime", mixtures.hidden, BLOCK_POINTS)
        if marked.points:
            points["both persist, but regime is not coexistence"] = marked.points
            notes.append(_mixture_note(results, marked))
    cannot_tell = mixtures and mixtures.lacking and "community_fate" not in results.outputs
    if mixtures and cannot_tell and not mixtures.is_ruled_out:
        notes.append(
            "`regime` tells only whether each species can invade when rare. The form of these "
            "equations does not rule out that the two, once common, also persist together at "
            "points where it is not coexistence. To look for such points, list "
            f"{' and '.join(mixtures.lacking)} under `outputs` and start both species common."
        )
    if notes:
        counts = np.array(list(points.values()), dtype=np.int64)
        data = xr.Dataset({"points": ("caution", counts)}, {"caution": np.array([*points], str)})
        yield Analysis(NAME, data, notes)


def tables(data: xr.Dataset) -> dict[str, Any]:
    """Return no tables, as the notes say it all."""
    return {}


def _lowest_outputs(results: Results, state: str) -> list[str]:
    """Return the kept outputs that say the most about how low a state goes."""
    settled = [f"{statistic}_{state}" for statistic in ("min", "mean", "max")]
    kept = [name for name in settled if name in results.outputs][:1]
    return [*kept, state] if state in results.outputs else kept


def _is_blank(results: Results, output: str, block: Mapping[str, slice]) -> NDArray[np.bool_]:
    """Mark the points that have a result, but no regime or no rate of some invader."""
    values, status = (results.data[name].variable.isel(block).load() for name in (output, "status"))
    blank = values < 0 if output == "regime" else values.isnull().any("species")
    return np.asarray((blank & (status == Status.OK)).transpose(*results.point_dims).values)


def _is_negative(
    results: Results, state: str, is_map: bool, block: Mapping[str, slice]
) -> NDArray[np.bool_]:
    """Mark the points at which a state that was above 0 is below it by more than any error."""

    def read(name: str) -> Any:
        return results.data[name].variable.isel(block).load()

    def tolerance(name: str) -> float:
        """Return the error that this setting of the solver allows. A map has no solver."""
        setting = results.study["parameters"].get(name)
        return _TOLERANCES * setting if isinstance(setting, float) and not is_map else 0.0

    is_ok = read("status") == Status.OK
    marked = is_ok & False
    for name in _lowest_outputs(results, state):
        if not ((values := read(name)) < 0).any():
            continue
        start: Any = starts(results, state, block)
        if name == state:
            least, greatest = (
                values.reduce(extreme.reduce, "time") for extreme in (np.fmin, np.fmax)
            )
            error = _ROUNDING * abs(greatest) + tolerance("atol")
        else:
            least = values
            greatest = read(f"max_{state}") if f"max_{state}" in results.outputs else values
            error = (_ROUNDING + tolerance("rtol")) * abs(greatest)
        was_positive = (start > 0) | start.isnull() | ((start == 0) & (greatest > 0))
        below = was_positive & (least < -error - _ROUNDING * start.fillna(0))
        marked = marked | below.any([dim for dim in below.dims if dim not in results.point_dims])
    return np.asarray((marked & is_ok).transpose(*results.point_dims).values)


@dataclass(frozen=True)
class _Counting:
    """A reduction that counts the points that `mark` picks out, and keeps the first."""

    results: Results
    output: str
    mark: Callable[[Mapping[str, slice]], NDArray[np.bool_]]
    block_bytes: int | None

    def blocks(self) -> Iterator[dict[str, slice]]:
        return self.results.blocks(self.output, size=self.block_bytes)

    def step(self, block: dict[str, slice]) -> _Marked:
        marked = self.mark(block)
        place = np.unravel_index(marked.argmax(), marked.shape)
        first = {dim: block[dim].start + int(k) for dim, k in zip(block, place, strict=True)}
        return _Marked(int(np.count_nonzero(marked)), first)

    def merge(self, total: _Marked, part: _Marked) -> _Marked:
        firsts = (marked.first for marked in (total, part) if marked.points)
        first = min(firsts, key=lambda place: tuple(place.values()), default={})
        return _Marked(total.points + part.points, first)


def _count_marked(
    results: Results, output: str, mark: Any, block_bytes: int | None = None
) -> _Marked:
    return reduce(_Counting(results, output, mark, block_bytes), _Marked(0, {}), results.executor)


def _where(results: Results, marked: _Marked) -> str:
    """Say how many points were found, and give the values of the first."""
    data, values = results.data, []
    roles = PAIR_ROLES if results.traits.points_are_pairs else ()
    for name in [*results.axes, *roles, *results.factors]:
        value = data[name].variable.isel(marked.first, missing_dims="ignore").values.item()
        values.append(f"{name} = {value_text(value, digits=6)}")
    if len(values) > _MOST_NAMED:
        values[_MOST_NAMED:] = ["…"]
    example = f" (first at {', '.join(values)})" if values else ""
    return f"{marked.points:,} of {count(data['status'].size, 'point')}{example}"


def _negative_note(results: Results, negative: Mapping[str, _Marked]) -> str:
    parts = [f"{state} goes below 0 at {_where(results, at)}" for state, at in negative.items()]
    if len(parts) > _MOST_NAMED:
        parts[_MOST_NAMED:] = [f"so do {count(len(parts) - _MOST_NAMED, 'more state')}"]
    return (
        f"{'; '.join(parts)}. The values are kept, as a state may be meant to change sign. But a "
        "population or a resource has run out there, and what follows has no meaning: let its "
        "losses stop at 0, as max(0, …) does in a map."
    )


def _mixture_note(results: Results, marked: _Marked) -> str:
    return (
        f"Both species persist together at {_where(results, marked)}, although `regime` is not "
        "coexistence there. The regime tells only whether each can invade when rare, and these "
        "two persist only if both are common already. So the outcome depends on the start, and "
        "other starts may show this at more points."
    )
