"""Find where two species persist together although their `regime` is not coexistence.

The regime asks only whether each species can invade the other when rare. Mutualists, and
competitors with an Allee effect, may fail that test and still hold a stable mixture once both are
common. The attractor from the study's own start shows this, and so does the invasion graph. Neither
proves that there is no mixture at the other points.

The regime map stripes such cells, and `dynamics/cautions.py` counts them for a run's summary.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ...contract.assembly_codes import ALL_COEXIST, ALTERNATIVE_STATES, END_STATE
from ...contract.regimes import Regime
from ...contract.status import Status
from ...equations.language.spec import DEFAULT_START, Equations
from ..common.reduction import reduce
from ..common.results import Results
from ..common.typed_model import (
    equations_of,
    is_leslie_gower,
    is_lotka_volterra,
    population_states,
    starts,
)

# The regimes whose words say that the two do not end up together.
_APART = (Regime.EMPTY, Regime.FIRST_WINS, Regime.SECOND_WINS, Regime.FOUNDER_CONTROL)
# A species that is dying out may still be above 0 when the search ends, at a few millionths of its
# start. One that persists must have kept more of it than this.
_LEAST_SHARE_OF_START = 1e-4
# Points read at once. `regime` has one byte for each, and the means beside it have many.
BLOCK_POINTS = 2**18


@dataclass(frozen=True)
class Mixtures:
    """The evidence that a store holds on mixtures that its regimes do not show."""

    results: Results
    equations: Equations

    @classmethod
    def of(cls, results: Results) -> Mixtures | None:
        """Return the evidence in these results, or None unless they have a typed model's regime."""
        if not results.traits.has_equation_outputs or "regime" not in results.outputs:
            return None
        equations = equations_of(results.study)
        return cls(results, equations) if equations else None

    @cached_property
    def _populations(self) -> list[list[str]]:
        return population_states(self.equations, self.results.species)

    @property
    def lacking(self) -> list[str]:
        """The means that the study would also have to keep, to show whether both live."""
        kept = self.results.outputs
        if all(any(f"mean_{state}" in kept for state in states) for states in self._populations):
            return []
        wanted = dict.fromkeys(f"mean_{states[0]}" for states in self._populations)
        return [name for name in wanted if name not in kept]

    @property
    def has_evidence(self) -> bool:
        """Whether the study kept both species' means, or the invasion graph."""
        return not self.lacking or bool({"assembly", "community_fate"} & {*self.results.outputs})

    @property
    def is_ruled_out(self) -> bool:
        """Whether the model's isoclines are straight, so that `regime` shows every mixture."""
        forms = is_lotka_volterra, is_leslie_gower
        return any(has_form(self.equations, self.results.species) for has_form in forms)

    def hidden(self, block: Mapping[str, slice]) -> NDArray[np.bool_]:
        """Mark the points of a block at which the pair persists against its regime's words."""
        regime = self._read("regime", block)
        together = np.zeros(regime.shape, dtype=bool)
        apart = np.isin(regime, _APART) & (self._read("status", block) == Status.OK)
        if apart.any() and not self.lacking:
            together |= self._lives(0, block) & self._lives(1, block)
            if "invasion" in self.results.outputs:
                # At a rate of exactly 0, a loser dwindles so slowly that its mean proves nothing.
                for species in range(2):
                    together &= self._read("invasion", block, species) != 0
        if apart.any() and "assembly" in self.results.outputs:
            assembly = self._read("assembly", block)
            # Where neither lives alone, only a mixture can be the alternative to bare ground.
            together |= (assembly == ALTERNATIVE_STATES) & (regime == Regime.EMPTY)
            together |= assembly == ALL_COEXIST
        if apart.any() and "community_fate" in self.results.outputs:
            # The last community is that of both species.
            together |= self._read("community_fate", {**block, "community": -1}) == END_STATE
        return np.asarray(apart & together)

    def _lives(self, species: int, block: Mapping[str, slice]) -> NDArray[np.bool_]:
        """Mark the points at which some stage of a species is well above 0, and none is below."""
        positive, possible = [], []
        for state in self._populations[species]:
            if f"mean_{state}" not in self.results.outputs:
                continue
            index = species if state in self.equations.indexed_states else None
            mean = self._read(f"mean_{state}", block, index)
            start: Any = starts(self.results, state, block)
            start = start.isel({"species": index}, missing_dims="ignore")
            size = start.set_dims(
                dict(zip(self.results.point_dims, mean.shape, strict=True))
            ).values
            positive.append(mean > _LEAST_SHARE_OF_START * np.where(size > 0, size, DEFAULT_START))
            possible.append(mean >= 0)
        return np.asarray(np.any(positive, axis=0) & np.all(possible, axis=0))

    def _read(self, name: str, block: Mapping[str, Any], species: int | None = None) -> Any:
        """Return a variable over a block's points, for one species if it has that dimension.

        Along an index of the model's own, such as patches, it is the greatest value.
        """
        where = {**block} if species is None else {**block, "species": species}
        variable = self.results.data[name].variable.isel(where).load()
        if own := [dim for dim in variable.dims if dim not in self.results.point_dims]:
            variable = variable.max(own, skipna=False)
        return variable.transpose(*self.results.point_dims).values

    def cells(self, shown: Mapping[str, NDArray[np.intp]]) -> xr.Variable:
        """Mark the shown cells of a map in which most of the points are `hidden`."""
        sizes = self.results.data.sizes
        thin = {dim: places for dim, places in shown.items() if len(places) < sizes[dim]}
        part = self.results.select(self.results.data.isel(thin)) if thin else self.results
        dims = [dim for dim in part.point_dims if dim in shown]
        marks = np.zeros([len(shown[dim]) for dim in dims], dtype=np.int8)
        reduce(_CellVotes(Mixtures(part, self.equations), dims), marks, part.executor)
        return xr.Variable(dims, marks).transpose(*shown)


@dataclass(frozen=True)
class _CellVotes:
    """A reduction that marks the cells, over `dims`, in which most points are `hidden`."""

    mixtures: Mixtures
    dims: list[str]

    def blocks(self) -> Iterator[dict[str, slice]]:
        results = self.mixtures.results
        voters = [dim for dim in results.point_dims if dim not in self.dims]
        return results.blocks("regime", voters, BLOCK_POINTS)

    def step(self, block: dict[str, slice]) -> tuple[tuple[slice, ...], NDArray[np.bool_]]:
        voters = tuple(axis for axis, dim in enumerate(block) if dim not in self.dims)
        marked = self.mixtures.hidden(block).mean(axis=voters) > 0.5
        return tuple(block[dim] for dim in self.dims), marked

    def merge(self, total: NDArray[np.int8], part: tuple[Any, Any]) -> NDArray[np.int8]:
        where, marked = part
        total[where] = marked
        return total
