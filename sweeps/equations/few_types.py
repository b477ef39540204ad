"""Under `evolve`, write the equations out for the residents and one mutant, and no other type.

Evolution asks about rows of some sixteen types, of which the first few are residents and the rest
are rare mutants. One system of them all would be mostly zeros, and its Jacobians would take most of
the time. But types differ only in their parameters, and mutants do not meet. So each row becomes
several rows of a *narrow* system: the residents first, and each mutant in turn in the last place.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..contract.community import type_names
from ..numerics.trace import on_arrays
from .language.letters import SPECIES
from .language.spec import Equations
from .layout import Floats, Integers, Layout
from .tracing import TracedEquations, written_out

# A narrow system has room for one of a few numbers of residents, since each must be compiled.
_ROOM = (1, 2, 4, 7, 11, 16)
# The number of random states and parameters at which two systems are compared.
_TRIALS = 16


def narrow_equations(wide: Layout, residents: int) -> TracedEquations:
    """Return the equations with room for so many residents and a mutant."""
    counts = (room + 1 for room in _ROOM if room >= residents)
    return written_out(wide.equations, type_names(min([*counts, len(wide.species)])))


def with_each_mutant(
    wide: Layout, narrow: Layout, residents: int, constants: Floats, start: Floats
) -> dict[str, Floats]:
    """Return the narrow system's parameters and starts by name, from the wide system's rows.

    Each wide row gives one row for each of its mutants, in their order.
    """
    equations, (of_constants, of_states) = wide.equations, _sources(wide, narrow, residents)
    parameters = constants.take(of_constants, axis=1).reshape(-1, of_constants.shape[1])
    states = start.take(of_states, axis=1).reshape(-1, of_states.shape[1])
    given = narrow.split(parameters, equations.parameters)
    return {equations.spellings[name]: values for name, values in given.items()} | {
        f"initial_{name}": values for name, values in narrow.split(states, equations.states).items()
    }


@functools.lru_cache(maxsize=256)
def _sources(wide: Layout, narrow: Layout, residents: int) -> tuple[Integers, Integers]:
    """Return mutants × narrow constants, and mutants × narrow states: the place of each if wide.

    The mutant also stands in any place that no resident needs, where it is absent.
    """
    spare = len(narrow.species) - residents
    rows = [
        [*range(residents), *[mutant] * spare] for mutant in range(residents, len(wide.species))
    ]
    key = [wide.constant_count - 1]
    return (
        np.array([_places(wide, wide.parameters, types) + key for types in rows]),
        np.array([_places(wide, wide.states, types) for types in rows]),
    )


def _places(layout: Layout, names: Mapping[str, slice], types: list[int]) -> list[int]:
    """List the flat places of the elements that belong to these types, name by name."""
    places: list[int] = []
    for name, place in names.items():
        own: Any = np.arange(place.start, place.stop).reshape(layout.shape_of(name))
        for axis, runs_over in enumerate(layout.equations.axes[name]):
            own = own.take(types, axis=axis) if runs_over == SPECIES else own
        places += own.ravel().tolist()
    return places


@functools.lru_cache(maxsize=32)
@np.errstate(all="ignore")
def can_be_narrowed(equations: Equations) -> bool:
    """Say whether leaving an absent type out changes nothing, as random trials show.

    It does change the equations if they count all types, as sum(x[j]) does. It also changes the
    random draws, which go by a type's place. Equations in loops are cut down as they run.
    """
    two, three = (written_out(equations, type_names(count)) for count in (2, 3))
    if equations.draws or three.in_loops:
        return False
    random, kept = np.random.RandomState(0), _places(three, three.states, [0, 1])
    x, t = np.zeros((three.size, _TRIALS)), random.uniform(0, 10, _TRIALS)
    x[kept] = random.uniform(0.1, 1, (len(kept), _TRIALS))
    constants = random.uniform(0.1, 1, (three.constant_count, _TRIALS))
    read = constants[[*_places(three, three.parameters, [0, 1]), -1]]
    with_third = three.system.recording.play([*x, *constants, t], on_arrays)
    without = two.system.recording.play([*x[kept], *read, t], on_arrays)
    return all(
        np.allclose(rate, with_third[k], rtol=1e-9, atol=0, equal_nan=True)
        for rate, k in zip(without, kept, strict=True)
    )
