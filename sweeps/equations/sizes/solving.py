"""Compute the outputs of a size-structured model for a batch of points."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence, Set
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...contract.regimes import UNDEFINED, regime_of
from ...contract.states import MOST_STABLE, MOST_UNSTABLE, rising_order
from ...numerics.cohorts import stand
from . import problems
from .alternatives import alternatives_of
from .following import trajectories
from .forest import Floats, forests_of
from .outcomes import Outcomes, living
from .patches import landscape_through_time
from .problems import NoResultError
from .reading import SizeModel
from .stability import Linearised
from .steady import SteadyState
from .tracing import traced_for

PAIR_OUTPUTS = ("invasion", "invasion_error", "regime")
_SIZE_CLASSES = 100


def class_edges(model: SizeModel) -> Floats:
    """Return the edges of the classes of `distribution`. They are even in ratio, unless from 0."""
    least = model.birth_size.expression
    if isinstance(least, float) and least > 0:
        return np.geomspace(least, model.largest_size, _SIZE_CLASSES + 1)
    return np.linspace(0, model.largest_size, _SIZE_CLASSES + 1)


def amounts(model: SizeModel) -> dict[str, int]:
    """Return the outputs that each species has an amount of, with their columns in a tally."""
    totals = {name: stand.FIRST_TOTAL + k for k, name in enumerate(model.totals)}
    return {"individuals": stand.NUMBER, "births": stand.BIRTHS, **totals}


def _named(model: SizeModel, tally: Floats, states: Floats, prefix: str = "") -> dict[str, Floats]:
    """Split a tally and the states, which may have further axes in front, into outputs."""
    own = slice(None) if model.has_species else 0
    named = {prefix + name: tally[..., own, column] for name, column in amounts(model).items()}
    return named | {prefix + name: states[..., k] for k, name in enumerate(model.states)}


def _point(outcomes: Outcomes, wanted: Set[str], times: Any) -> Iterator[Mapping[str, Any]]:
    """Yield one point's outputs, in groups that are computed only if one of them is wanted."""
    forest = outcomes.forest
    model, own = forest.traced.model, slice(None) if forest.traced.model.has_species else 0
    variables = [*amounts(model), *model.states]
    if wanted & {*variables}:
        times = np.asarray(times, dtype=float)
        if outcomes.has_patches:
            yield _named(model, *landscape_through_time(outcomes.clearing, times))
        else:
            yield _named(model, *trajectories(forest, times))
    of_attractor = {"attractor", "period", "distribution", "layer_size"}
    if wanted & {*of_attractor, *(f"mean_{name}" for name in variables)}:
        state = outcomes.of_the_start
        yield _named(model, state.tally, state.states, "mean_")
        yield {"attractor": state.kind, "period": state.period}
        if "distribution" in wanted:
            edges = class_edges(model)
            larger = state.distribution(np.concatenate([[-np.inf], edges[1:-1], [np.inf]]))
            yield {"distribution": (-np.diff(larger) / np.diff(edges))[own].clip(0)}
        if "layer_size" in wanted and isinstance(state, SteadyState):
            yield {"layer_size": state.layer_sizes[own]}
    if wanted & {*PAIR_OUTPUTS}:
        yield _pair(outcomes)
    of_states = {f"{prefix}_{name}" for prefix in ("state", "unstable") for name in variables}
    of_states |= {"stable_states", "state_attractor", "state_period", "basin_share"}
    if wanted & {*of_states, "recovery_rate"}:
        yield from _every_state(outcomes, "recovery_rate" in wanted)


def _pair(outcomes: Outcomes) -> dict[str, Any]:
    """Return each of two species' growth when rare in the other's own attractor, and the regime."""
    alone = [outcomes.alone(s) for s in (0, 1)]
    rates, errors = np.array([alone[1].invasion(0), alone[0].invasion(1)]).T
    rates[np.abs(rates) <= errors] = 0
    regime = regime_of(rates[0], rates[1], bool(living(alone[0])), bool(living(alone[1])))
    if regime == UNDEFINED:
        raise NoResultError(problems.NO_REGIME)
    return {"invasion": rates, "invasion_error": errors, "regime": regime}


def _every_state(outcomes: Outcomes, with_recovery: bool) -> Iterator[Mapping[str, Any]]:
    """Yield the outputs of `contract/states.py`. Each fills the first slots of its dimension."""
    model, found = outcomes.forest.traced.model, alternatives_of(outcomes)
    yield {"stable_states": len(found.stable)}
    for prefix, states, most in (
        ("state_", found.stable, MOST_STABLE),
        ("unstable_", found.unstable, MOST_UNSTABLE),
    ):
        if not states:
            continue
        tally, others = np.array([s.tally for s in states]), np.array([s.states for s in states])
        values = np.hstack([tally[..., stand.NUMBER], others])
        order = rising_order(np.zeros(len(states), dtype=np.int64), values)[:most]
        yield _named(model, tally[order], others[order], prefix)
        if states is found.stable:
            kept = [found.stable[k] for k in order]
            yield {
                "state_attractor": [state.kind for state in kept],
                "state_period": [state.period for state in kept],
                "basin_share": [found.shares[k] for k in order],
                "recovery_rate": [_recovery(s) if with_recovery else np.nan for s in kept],
            }


def _recovery(state: Any) -> float:
    """Return the slowest decay of a disturbance, which may be a few of an absent species."""
    if not isinstance(state, SteadyState):
        return np.nan
    absent = [-state.invasion(s)[0] for s in range(state.forest.count) if s not in state.members]
    linearised = Linearised(state.in_finer_steps(), with_absent_states=True)
    return float(np.min([linearised.recovery_rate(), *absent]))


@np.errstate(all="ignore")
def solve(
    model: SizeModel,
    values: Mapping[str, Any],
    blanks: Mapping[str, NDArray[Any]],
    species: Sequence[str],
) -> dict[str, Any]:
    """Return the wanted outputs and `problem`. `blanks` has each of them for one point, empty."""
    points = len(values["initial_individuals"])
    results = {name: np.repeat(blank[None], points, axis=0) for name, blank in blanks.items()}
    problem = np.zeros(points, dtype=np.int8)
    traced = traced_for(model, max(1, len(species)))
    for p, forest in enumerate(forests_of(traced, values, species)):
        try:
            for group in _point(Outcomes(forest), blanks.keys(), values.get("times")):
                for name in group.keys() & blanks.keys():
                    place = (p, slice(len(group[name]))) if blanks[name].ndim else p
                    results[name][place] = group[name]
        except NoResultError as error:
            problem[p] = error.code
    return results | {"problem": problem}
