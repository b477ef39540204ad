"""Make typed equations into a `Model` like any other.

Every free name in the equations becomes a parameter, and so do the states' starts and the solver's
settings. The outputs are those of `solving.py`. Equations with species also get a `community`, and
with it everything in `ecology/`. The model's `check` refuses what cannot be solved, before any
work, and passes on what `describing.py` learns of the structure.
"""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Collection, Iterator, Sequence, Set
from functools import partial
from typing import Any

import numpy as np

from ..contract.community import Settled
from ..contract.declarations import Dimension, Output, Parameter
from ..contract.model import Model
from ..contract.setting import Fact, Setting, typical_values
from ..contract.states import STATE_DIMENSIONS, StateOutput
from ..errors import StudyError
from ..errors import count as counted
from ..numerics.notice import CompileNotice
from ..numerics.ode.solve import ATOL, RTOL, check_times
from . import solving, terms, timing
from .community import settle_community
from .describing import late_times, remarks
from .elements import operation_count
from .eviction import losses
from .language.letters import Index
from .language.spec import (
    DEFAULT_START,
    MECHANISMS,
    MOST_STATES,
    START_TIME,
    THIRD,
    Equations,
    MeshDimension,
    cells_parameters,
    dims_along,
)
from .layout import Layout
from .pair import PAIR_OUTPUTS
from .partition import growth_by_causes
from .problems import PROBLEMS
from .states import outputs as every_state
from .tracing import TracedEquations, membership_of, on_meshes, two_of, written_out

# One point may hold at most this many numbers, which is 512 MiB in each thread.
_MOST_NUMBERS = 2**26
# `sweeps verify` gives a mesh so many times the cells. With 3, each old midpoint is a new one.
_FINER = 3
# More states take seconds to write out, so `sweeps check` does not describe their structure.
_MOST_DESCRIBED = 24
_RUN_LENGTH = Parameter(
    "steps over which chaos or a random environment is averaged",
    default=65_536,
    at_least=1024,
    integer=True,
    fixed=True,
    tighten=4,
)

# The rest serve a rough estimate of a point's cost, which only sizes the chunks.
_SECONDS_PER_OPERATION = 1.5e-10
# The solver's own operations in each evaluation of the rates.
_OPERATIONS_PER_STEP = 20
# What an evaluation in loops takes, however short they are.
_SECONDS_PER_LOOP = 5e-7
# A draw calls the C library, one point at a time.
_OPERATIONS_PER_DRAW = 300
# Evaluations of the rates that any point needs, and those that finding an attractor adds.
_BASE_STEPS = 1_500
_MAP_STEPS = 200
_SETTLING_STEPS = 2_500
_SETTLING_STEPS_IN_LOOPS = 6_000
_SETTLING_STEPS_IF_FORCED = 60_000
_SETTLING_STEPS_OF_MAP = 500
# A random environment needs about so many whole runs instead.
_RUNS_IF_RANDOM = 3


def as_model(
    equations: Equations, species: Sequence[str], given: Collection[str], evolving: bool
) -> Model:
    """Return the model of these equations.

    Args:
        equations: the equations, read and checked.
        species: those that the study lists, if it does.
        given: the names that have a value in the study.
        evolving: whether the species are the types of `evolve`.
    """
    notice, with_times = CompileNotice(), "times" in given

    # A function is stochastic if it names `seed`, so each of the two has a twin that does.
    def solve(outputs: Set[str], species: tuple[str, ...], **values: Any) -> dict[str, Any]:
        """Equations typed in the study."""
        seeds = values.pop("seed") if equations.draws else None
        with notice.watching():
            return solving.solve(equations, values, outputs, species, seeds)

    def solve_with_seed(
        outputs: Set[str], species: tuple[str, ...], seed: Any, **values: Any
    ) -> dict[str, Any]:
        """Equations typed in the study, in a random environment."""
        return solve(outputs, species, seed=seed, **values)

    def settle(residents: Any, /, species: tuple[str, ...], **values: Any) -> Settled:
        seeds = values.pop("seed") if equations.draws else None
        with notice.watching():
            return settle_community(equations, residents, species, values, seeds, evolving)

    def settle_with_seed(
        residents: Any, /, species: tuple[str, ...], seed: Any, **values: Any
    ) -> Settled:
        return settle(residents, species, seed=seed, **values)

    community = settle_with_seed if equations.draws else settle
    return Model(
        function=solve_with_seed if equations.draws else solve,
        parameters=_parameters(equations, species, with_times),
        outputs=_outputs(equations, species, with_times),
        dimensions={
            **STATE_DIMENSIONS,
            **_dimensions(equations),
            "time": Dimension("time", units=equations.units.get("t", ""), values="times"),
            "mechanism": Dimension("mechanism", values=MECHANISMS),
            THIRD: Dimension("species", values=lambda setting: setting.species),
        },
        problems=PROBLEMS,
        cost=partial(_cost, equations),
        check=partial(_check, equations, given),
        nogil=True,
        community=community if equations.has_attractor and equations.has_species else None,
    )


def _dimensions(equations: Equations) -> dict[str, Dimension]:
    """Return the dimensions of the model's own indices."""
    settings = {mesh.name: name for name, mesh in cells_parameters(equations.indices).items()}
    dimensions: dict[str, Dimension] = {}
    for name, index in equations.indices.items():
        values = partial(_midpoints, index, settings[name]) if index.ends else index.labels
        meaning, units = equations.meanings.get(name, name), equations.units.get(name, "")
        dimensions |= dict.fromkeys(
            dims_along(name),
            (MeshDimension if index.ends else Dimension)(meaning, units=units, values=values),
        )
    return dimensions


def _midpoints(mesh: Index, parameter: str, setting: Setting) -> tuple[float, ...]:
    assert mesh.ends is not None
    return Index.mesh(mesh.name, mesh.letters, *mesh.ends, int(setting[parameter])).numbers


def _parameters(
    equations: Equations, species: Sequence[str], with_times: bool
) -> dict[str, Parameter]:
    parameters = {}
    for name in equations.parameters:
        meaning, units = equations.meanings.get(name, ""), equations.units.get(name, "")
        if name == START_TIME and equations.has_start_time:
            meaning, units = meaning or "time of the start", units or equations.units.get("t", "")
        dims = equations.dims_of(name)
        parameters[equations.spellings[name]] = Parameter(meaning, dims=dims, units=units)
    populations = (*equations.indexed_states, *equations.named_species, *equations.populations)
    for name in equations.states:
        parameters[f"initial_{name}"] = Parameter(
            f"initial {equations.meanings.get(name, name)}",
            dims=equations.dims_of(name),
            units=equations.units.get(name, ""),
            default=DEFAULT_START,
            at_least=0 if name in populations else None,
        )
    if with_times:
        parameters["times"] = Parameter("times to record", dims=("time",), at_least=0, fixed=True)
    meshes = cells_parameters(equations.indices)
    finer = on_meshes(equations, {name: _FINER * len(mesh) for name, mesh in meshes.items()})
    can_be_finer = Layout(finer, tuple(species) or two_of(species)).size <= MOST_STATES
    for name, mesh in meshes.items():
        parameters[name] = Parameter(
            f"number of cells of {mesh.name}",
            default=len(mesh),
            at_least=1,
            integer=True,
            fixed=True,
            tighten=_FINER if can_be_finer else None,
        )
    return parameters | {"rtol": RTOL, "atol": ATOL, "run_length": _RUN_LENGTH}


def _outputs(equations: Equations, species: Sequence[str], with_times: bool) -> dict[str, Output]:
    outputs = {
        name: output
        for group in solving.OUTPUT_GROUPS
        for name, output in group.declare(equations).items()
        if with_times or "time" not in output.dims
    }
    # Invasion would then fail at most points, and take their other outputs with it.
    if membership_of(equations, species).doubt or _has_immigration(equations, species):
        for name in outputs.keys() & set(PAIR_OUTPUTS):
            outputs[name] = dataclasses.replace(outputs[name], on_request=True)
    # Where each start is slow, the search for every state would take far longer than all the rest.
    is_large = Layout(equations, tuple(species)).size > every_state.MOST_BY_DEFAULT
    if is_large or equations.events or equations.series:
        for name, output in outputs.items():
            if isinstance(output, StateOutput):
                outputs[name] = dataclasses.replace(output, on_one_axis=False)
    return outputs


def _has_immigration(equations: Equations, species: Sequence[str]) -> bool:
    """Return whether the equations let one of two species arrive from nowhere."""
    if not equations.indexed_states and len(equations.named_species) != 2:
        return False
    with contextlib.suppress(StudyError):
        return written_out(equations, two_of(species)).has_immigration
    return False


def _check(
    equations: Equations, given: Collection[str], setting: Setting
) -> Iterator[tuple[str, str]]:
    """Yield each error, note and fact, with the parameter that it is about, or else no name."""
    if "times" in given:
        yield from _check_times(equations, setting)
    for name in cells_parameters(equations.indices):
        if setting[name] > MOST_STATES:
            yield name, f"is past the limit of {MOST_STATES:,}"
            return
    equations = on_meshes(equations, typical_values(setting))
    faults = list(_check_shapes(equations, setting))
    yield from faults
    try:
        for remark in () if faults else _checked_structure(equations, given, setting):
            yield "", remark
    except StudyError as error:
        yield "", str(error)


def _check_shapes(equations: Equations, setting: Setting) -> Iterator[tuple[str, str]]:
    """Check the parameters along a mesh or a third species, whose length a study may choose."""
    keys = {**equations.spellings, **{name: f"initial_{name}" for name in equations.states}}
    for name, key in keys.items():
        shape, given = (
            equations.shape_of(name, len(setting.species)),
            np.shape(setting.typical(key)),
        )
        if any(length not in (1, wanted) for length, wanted in zip(given, shape, strict=False)):
            along = f" ({' × '.join(equations.axes[name])})" if equations.indices else ""
            yield key, f"needs {' × '.join(map(str, shape))} values{along}, or one for all"


def _check_times(equations: Equations, setting: Setting) -> Iterator[tuple[str, str]]:
    faults = list(check_times(setting))
    yield from faults
    if not faults:
        yield from timing.series_faults(equations, setting)
        yield from (("times", note) for note in late_times(setting, equations.has_start_time))
    if equations.is_map and (np.asarray(setting["times"]) % 1).any():
        yield "times", "a map has whole steps: list whole numbers"


def _checked_structure(equations: Equations, given: Collection[str], setting: Setting) -> list[str]:
    """Return remarks on the equations for the study's species, or raise StudyError at a fault."""
    traced = written_out(equations, setting.species)
    _check_size(traced)
    if equations.named_species and len(setting.species) != len(equations.named_species):
        raise StudyError("`pairs` needs species that share their equations, as in N[i]")
    is_small = traced.size <= _MOST_DESCRIBED and not traced.in_loops
    if not (
        is_small or equations.partition or traced.in_loops or len(equations.indexed_states) > 1
    ):
        return []

    of_states = {
        *solving.attractor_outputs(equations),
        *equations.states,
        *terms.declare(equations),
        *every_state.declare(equations),
    }
    # Under `evolve` no outputs are named, and everything depends on the species.
    needs_species = not setting.outputs or not setting.outputs <= of_states
    if traced.membership.doubt and needs_species:
        raise StudyError(traced.membership.request())
    if equations.partition:
        growth_by_causes(traced)  # It raises if growth does not have the form that this needs.
    said: list[str] = remarks(traced, setting, given) if is_small else []
    if traced.in_loops:
        said.append(Fact(f"{counted(traced.size, 'state')}, computed in loops"))
    return [*said, *losses(traced, typical_values(setting))]


def _check_size(traced: TracedEquations) -> None:
    """Refuse equations that are too large, before anything large is made."""
    fewer = "use fewer species" + (", cells or values" if traced.equations.indices else "")
    if traced.size > MOST_STATES:
        raise StudyError(f"{traced.size:,} states are past the limit of {MOST_STATES:,}: {fewer}")
    if not traced.in_loops:
        return
    if traced.equations.partition:
        raise StudyError(f"these equations are too large for `partition`: {fewer}")
    program = traced.arrays.program()
    if (numbers := program.memory_size) > _MOST_NUMBERS or program.work[1] > _MOST_NUMBERS:
        raise StudyError(
            f"the equations come to {max(numbers, program.work[1]):,} operations, past the limit "
            f"of {_MOST_NUMBERS:,}: {fewer}, or `define` a sum that repeats"
        )


def _cost(equations: Equations, setting: Setting) -> float:
    """Estimate the seconds per point."""
    traced = written_out(on_meshes(equations, typical_values(setting)), setting.species)
    count, draws = len(setting.species), sum(math.prod(traced.shape_of(n)) for n in equations.draws)
    operations = _OPERATIONS_PER_STEP + operation_count(traced)
    if traced.in_loops and traced.size <= MOST_STATES:
        with contextlib.suppress(StudyError):
            return _cost_in_loops(traced, setting)
    operations += _OPERATIONS_PER_DRAW * draws
    if setting.outputs <= terms.with_trajectories(equations):
        settling = 0
    elif equations.draws:
        settling = _RUNS_IF_RANDOM * setting["run_length"]
    elif equations.period:
        settling = _SETTLING_STEPS_IF_FORCED
    else:
        settling = _SETTLING_STEPS_OF_MAP if equations.is_map else _SETTLING_STEPS
    if "stable_states" in setting.outputs:
        settling *= every_state.COST
    if "partition" in setting.outputs:
        # Each species in turn is the invader, in two more runs.
        settling *= 1 + 2 * count
    return _SECONDS_PER_OPERATION * operations * (settling + _BASE_STEPS)


def _cost_in_loops(traced: TracedEquations, setting: Setting) -> float:
    """Estimate the seconds per point of equations on whole arrays."""
    equations, (once, each) = traced.equations, traced.arrays.program().work
    evaluation = _SECONDS_PER_LOOP + _SECONDS_PER_OPERATION * (each + 50 * traced.size)
    evaluations, matrices = float(_MAP_STEPS if equations.is_map else _BASE_STEPS), 0.0
    if equations.draws:
        evaluations += _RUNS_IF_RANDOM * setting["run_length"]
    elif not setting.outputs <= terms.with_trajectories(equations):
        evaluations += _SETTLING_STEPS_IN_LOOPS if equations.period else 0
        # Mutual invasion settles each resident once for many points. A start needs its own Newton.
        if not setting.outputs <= set(PAIR_OUTPUTS):
            evaluations, matrices = evaluations + 6 * traced.size, 4 * float(traced.size) ** 3
    if "stable_states" in setting.outputs:
        evaluations *= every_state.COST_IN_LOOPS
        matrices *= every_state.COST_IN_LOOPS
    return float(evaluation * evaluations + _SECONDS_PER_OPERATION * (once + matrices))
