"""Put one set of residents per point to a model's community, and check what comes back.

A community may be a user's function, so it gets only the arguments that it takes, and may leave out
the optional keys of `Settled`. The rest of `ecology/` sees a complete and checked `Answers`.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..contract.call import Batch, ContractError, read_only
from ..contract.community import Community
from ..errors import suggest

Flags = NDArray[np.bool_]
Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Answers:
    """A community's answer, with every key of `Settled`, which says what each means."""

    persists: Flags
    growth: Floats
    error: Floats
    attracts: Flags
    abundance: Floats
    doubtful: Flags
    only_compete: Flags
    problem: NDArray[np.int16]


class _AnswerKey(NamedTuple):
    """What one key of `Settled` must hold."""

    dtype: type
    # It is points × species, and not one value per point.
    by_species: bool
    # None if the key is required.
    default: Any = None


_KEYS = {
    "persists": _AnswerKey(bool, by_species=False),
    "growth": _AnswerKey(float, by_species=True),
    "error": _AnswerKey(float, by_species=True, default=0.0),
    "attracts": _AnswerKey(bool, by_species=False, default=True),
    "abundance": _AnswerKey(float, by_species=True, default=np.nan),
    "doubtful": _AnswerKey(bool, by_species=False, default=False),
    "only_compete": _AnswerKey(bool, by_species=False, default=False),
    "problem": _AnswerKey(np.int16, by_species=False, default=0),
}


def ask(community: Community, batch: Batch, residents: Flags, species: Sequence[str]) -> Answers:
    """Settle the `residents`, which are points × species, at each point of the batch."""
    arguments = _arguments(community, batch, species)
    with np.errstate(all="ignore"):
        return _checked(community(read_only(residents), **arguments), residents)


def _arguments(community: Community, batch: Batch, species: Sequence[str]) -> dict[str, Any]:
    """Return those of the batch's arguments that the community takes.

    `**parameters` gets all of the model's parameters, but the engine's `outputs`, `species` and
    `seed` go only to a community that names them.
    """
    # Evolution asks thousands of times, so a plain function's signature is read only once.
    read: Any = _keywords if inspect.isfunction(community) else _keywords.__wrapped__
    named, takes_any = read(community)
    by_point = {name: read_only(values) for name, values in batch.by_point.items()}
    available = {**batch.shared, **by_point}
    arguments = {
        name: value
        for name, value in available.items()
        if name in named or (takes_any and not _is_the_engines(name, value))
    }
    if "species" in named and "species" not in by_point:
        arguments["species"] = tuple(species)
    if "seed" in named and "seed" not in available:
        arguments["seed"] = batch.seeds
    return arguments


@functools.lru_cache(maxsize=16)
def _keywords(community: Any) -> tuple[frozenset[str], bool]:
    """Return the names of a community's arguments, and whether it takes `**parameters`."""
    named = inspect.signature(community).parameters
    return frozenset(named), any(each.kind is each.VAR_KEYWORD for each in named.values())


def _is_the_engines(name: str, value: Any) -> bool:
    """Return whether this is the engine's `outputs` or `species`, and no parameter so named."""
    return name in ("outputs", "species") and isinstance(value, frozenset | tuple)


def _checked(returned: Any, residents: Flags) -> Answers:
    """Return the answer with its defaults filled in, or raise ContractError at its first fault."""
    if not isinstance(returned, Mapping):
        raise ContractError("the model's `community` must return a dict with persists and growth")
    for name in returned.keys() - _KEYS.keys():
        raise ContractError(
            f"the model's `community` returned an unknown '{name}'. {suggest(name, _KEYS)}"
        )
    arrays: dict[str, Any] = {}
    for name, key in _KEYS.items():
        required = key.default is None
        if required and name not in returned:
            raise ContractError(f"the model's `community` returned no '{name}'")
        values = np.asarray(returned.get(name, key.default))
        shape = residents.shape if key.by_species else residents.shape[:1]
        # An optional key may be one value for all.
        if values.shape != shape and (values.ndim or required):
            wanted = "points × species" if key.by_species else "one value per point"
            raise ContractError(
                f"the community's '{name}' has shape {values.shape}, not {shape} ({wanted})"
            )
        if key.dtype is bool and values.dtype != bool and not np.isin(values, (0, 1)).all():
            raise ContractError(f"the community's '{name}' must be true or false")
        values = values.astype(key.dtype, copy=False)
        arrays[name] = values if values.ndim else np.broadcast_to(values, shape)
    return Answers(**arrays)
