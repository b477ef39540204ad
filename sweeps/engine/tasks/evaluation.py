"""Call the model on one batch, and give every point a result or a status.

Points whose parameters are out of range never reach the model, and are `invalid`. The others go in
one call. If that call raises, the batch is split and each part is tried again, down to single
points. So one bad point among n costs about 2·log₂ n further calls, and only that point is
`failed`.

`checked_call` makes one such call, and holds what comes back to the model's contract.
`first_success` tells a model that fails everywhere from one that has merely met some bad points.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from ...contract.call import (
    Arrays,
    Batch,
    ContractError,
    HaltError,
    ProcessLostError,
    call,
    error_text,
)
from ...contract.labelled import is_blank
from ...contract.status import NO_REASON, Status
from ...design.outputs import RENAMED
from ...design.plan import Plan
from ...errors import suggest

R = TypeVar("R")

# A model is given up on only if it fails at this many points, spread over the design.
TRIAL_POINTS = 48
# It is given up on sooner if this many of them crash or time out, since each of those takes long.
_MOST_LOST_PROCESSES = 12
# The parts into which a batch is split after a crash or a timeout. A lost process costs far more
# than a call, so it is narrowed down in fewer steps than halving takes.
_PARTS_AFTER_A_LOSS = 16
# The statuses that a model may give a point, by their words.
_REPORTABLE = {s.word: s for s in (Status.OK, Status.INVALID, Status.NOT_CONVERGED)}


@dataclass
class Evaluated:
    """The results of a batch. Each array has the points on its first axis."""

    outputs: Arrays
    # Each point's `Status`, or None if every point is ok.
    status: NDArray[np.int8] | None = None
    # Each point's code for why it is invalid or did not converge, or None if no point has one.
    reason: NDArray[np.int16] | None = None
    # The error of each point at which the model raised, by the point's row.
    errors: dict[int, str] = field(default_factory=dict)


def evaluate(
    plan: Plan,
    batch: Batch,
    out_of_range: NDArray[np.int16] | None,
    caller: Callable[[Batch], Evaluated],
) -> Evaluated:
    """Return a result or a status for every point of a batch.

    Args:
        plan: the checked study.
        batch: the model's arguments.
        out_of_range: each point's code of `reason`, which is 0 if the point is in range. None if
            all points are.
        caller: calls the model on the batch or a part of it, as `checked_call` does.

    Raises:
        HaltError: if the caller does. Any other exception only fails the point that causes it.
    """
    # A range costs nothing in the usual case, where the whole batch goes through at once.
    rows: Any = range(batch.size) if out_of_range is None else np.flatnonzero(out_of_range == 0)
    result = None
    if out_of_range is not None:
        result = _blank(plan, batch.size, Status.INVALID)
        result.reason = np.where(out_of_range == 0, np.int16(NO_REASON), out_of_range)
    waiting = [rows] if len(rows) else []
    if plan.source.is_program and plan.model.takes == "scalars":
        # A failure then repeats no other point, and each has the whole timeout.
        waiting = [np.array([row]) for row in reversed(rows)]
    while waiting:
        rows = waiting.pop()
        try:
            part = caller(batch if len(rows) == batch.size else batch.take(rows))
        except HaltError:
            raise
        except (Exception, SystemExit) as error:
            rows = np.asarray(rows)
            if len(rows) > 1:
                parts = _PARTS_AFTER_A_LOSS if isinstance(error, ProcessLostError) else 2
                waiting += reversed(np.array_split(rows, min(parts, len(rows))))
                continue
            part = _blank(plan, 1, Status.FAILED)
            part.errors[0] = error_text(error)
        if len(rows) == batch.size:
            return part
        result = result or _blank(plan, batch.size, Status.PENDING)
        _insert(result, rows, part)
    assert result is not None
    return result


def checked_call(plan: Plan, batch: Batch, isolated: Callable[[Batch], Arrays] | None) -> Evaluated:
    """Call the model once, and return the plan's outputs in their stored shapes and types.

    The call goes through `isolated` if that is given. Points that are not ok get fill values. Raise
    ContractError if the model returns what it must not.
    """
    # NumPy's warnings would repeat at every batch; the NaN that they announce stays in the result.
    with np.errstate(all="ignore"):
        returned = isolated(batch) if isolated else call(plan.model, batch)
    return checked_results(plan, returned, batch.size)


def checked_results(plan: Plan, returned: Arrays, size: int) -> Evaluated:
    """Hold what a model returned for `size` points to its contract, as `checked_call` describes."""
    returned = _without_own_codes(plan, returned)
    status, reason = _reported(plan, returned, size)
    ok = None if status is None else status == Status.OK
    outputs = {}
    for name, output in plan.outputs.items():
        if name not in returned:
            raise ContractError(f"the function returned no '{name}'. {suggest(name, returned)}")
        outputs[name] = output.checked(returned[name], size, ok)
        if ok is not None:
            blanked = np.full(outputs[name].shape, output.fill, dtype=output.dtype)
            blanked[ok] = outputs[name][ok]
            outputs[name] = blanked
    return Evaluated(outputs, status, reason)


def _without_own_codes(plan: Plan, returned: Arrays) -> Arrays:
    """Separate what a model reports to the engine from results that only share those names.

    A function may pass on a solver's own `status` or `problem`. Such a value is kept as an output
    under another name (see `RENAMED`) if the plan has that output. It is dropped if it is blank, or
    if it comes from a function that declares no outputs and cannot be one of the engine's codes.
    """
    if RENAMED.keys().isdisjoint(returned):
        return returned
    returned = dict(returned)
    for name in RENAMED.keys() & returned.keys():
        values, stored_name = returned[name], RENAMED[name]
        is_text = values.dtype.kind in "UTO"
        if name == "status" and is_text:
            returned[name] = np.where(values == "", "ok", values)
        elif name == "problem" and plan.model.problems:
            returned[name] = np.nan_to_num(values) if values.dtype.kind == "f" else values
        elif stored_name in plan.outputs:
            returned[stored_name] = returned.pop(name)
        elif is_blank(values) or (not plan.model.outputs and (is_text or name == "status")):
            del returned[name]
    return returned


def _reported(plan: Plan, returned: Arrays, size: int) -> tuple[Any, Any]:
    """Return the statuses and reasons that the model gave, as `problem` codes or `status` words.

    Either is None if the model gave none.
    """
    for key in ("problem", "status"):
        if key in returned and returned[key].shape != (size,):
            raise ContractError(f"`{key}` must have one value per point")
    status = reason = None
    if "status" in returned:
        status = np.zeros(size, dtype=np.int8)
        for word, code in _REPORTABLE.items():
            status[returned["status"].astype(str) == word] = code
        if not status.all():
            raise ContractError(
                f"`status` must be one of {', '.join(_REPORTABLE)}, not "
                f"'{returned['status'][status == 0][0]}'. Return a solver's own under another name."
            )
    if "problem" in returned and np.count_nonzero(returned["problem"]):
        codes = returned["problem"]
        status = np.full(size, Status.OK, dtype=np.int8) if status is None else status
        for code in np.unique(codes[codes != 0]).tolist():
            if code not in plan.model.problems:
                raise ContractError(f"the problem {code} is not among the model's `problems`")
            status[codes == code] = _REPORTABLE[plan.model.problems[code].status]
        reason = np.where(codes == 0, NO_REASON, codes.astype(np.int16))
    return status, reason


def _blank(plan: Plan, size: int, status: Status) -> Evaluated:
    """Return the results of so many points that have this status and no values."""
    outputs = {
        name: np.full((size, *output.shape), output.fill, output.dtype)
        for name, output in plan.outputs.items()
    }
    return Evaluated(outputs, np.full(size, status, np.int8), np.full(size, NO_REASON, np.int16))


def _insert(whole: Evaluated, rows: NDArray[np.intp], part: Evaluated) -> None:
    """Copy the results of a part of a batch to its rows in the whole."""
    assert whole.status is not None
    assert whole.reason is not None
    for name, values in part.outputs.items():
        whole.outputs[name][rows] = values
    whole.status[rows] = Status.OK if part.status is None else part.status
    whole.reason[rows] = NO_REASON if part.reason is None else part.reason
    whole.errors |= {int(rows[row]): error for row, error in part.errors.items()}


def first_success(plan: Plan, attempt: Callable[[Batch], R]) -> tuple[Batch, R] | None:
    """Try single points from all over the design, and return the first batch and result that work.

    Return None if every point tried is out of range. Raise HaltError if the model fails at all the
    others, since the fault is then the model's and not that of any one point.
    """
    errors: list[BaseException] = []
    for position in spread(plan.design.shape, TRIAL_POINTS):
        batch, out_of_range = plan.at([position])
        if out_of_range is not None:
            continue
        try:
            return batch, attempt(batch)
        except HaltError:
            raise
        except (Exception, SystemExit) as error:
            errors.append(error)
        if sum(isinstance(error, ProcessLostError) for error in errors) == _MOST_LOST_PROCESSES:
            break
    if errors:
        raise HaltError(_everything_failed(plan, len(errors), error_text(errors[0])))
    return None


def spread(shape: tuple[int, ...], most: int) -> list[tuple[int, ...]]:
    """Return at most so many positions in an array: the first, the last, and fixed random ones."""
    if math.prod(shape) <= most:
        return list(np.ndindex(shape))
    draws = np.random.default_rng(0).integers(shape, size=(most - 2, len(shape)))
    corners = [(0,) * len(shape), tuple(size - 1 for size in shape)]
    return list(dict.fromkeys([*corners, *map(tuple, draws.tolist())]))


def _everything_failed(plan: Plan, tried: int, error: str) -> str:
    """Return the message for a model that works nowhere, with a hint if it expects scalars."""
    scalar_habits = ("truth value of an array", "0-dimensional arrays", "length-1 arrays")
    hint = ""
    if plan.model.takes == "arrays" and any(habit in error for habit in scalar_habits):
        hint = "\nFor a function of one point at a time: model: {function: …, takes: scalars}"
    return f"the model failed at every point tried ({tried}). The first error:\n{error}{hint}"
