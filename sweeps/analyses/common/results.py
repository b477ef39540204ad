"""A store's results as analyses see them: labelled, lazy, and read a block at a time.

`Results` wraps the dataset that `sweeps.open` gives, and answers what every analysis asks of it:
which dimensions tell points apart, which are the model's own, and what the study was. The variable
`status` has exactly the dimensions of the points, and each output has those and then its own.
"""

from __future__ import annotations

import json
import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import xarray as xr

from ...contract.nearby import answers_in
from ...contract.record import added_outputs
from ...contract.traits import PAIR_ROLES, Traits, traits_of
from ...contract.values import ValueKind
from ...design.chunks import Chunks
from ...errors import AnalysisError, suggest
from ...store import inventory
from ...store.class_codes import UNSET_LABEL
from ...store.class_words import require_codes
from .reduction import StepRunner

# How much of one output a block holds. This bounds an analysis's memory, whatever the store's size.
BLOCK_BYTES = 16 * 2**20
# Each chunk is a file to open. Without this limit, a store of tiny chunks would be a single block,
# which no worker could share.
_MOST_CHUNKS = 512


@dataclass(frozen=True)
class Results:
    """The dataset that `sweeps.open` gives, or a selection from it."""

    data: xr.Dataset
    # Where the steps of reductions run. None means threads of this process.
    executor: StepRunner | None = None
    # True if the run has just found every point ok, so that `status` need not be read again.
    all_ok: bool = False
    # A cache for `conventions.py`, so that all analyses share one count of the points.
    shares: dict[tuple[str, int], str] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        require_codes(self.data)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the lazy dataset alone: a worker reads the values from the store itself."""
        return Results, (self.data, None, self.all_ok)

    def select(self, data: xr.Dataset) -> Results:
        """Return results for a selection from this dataset, on the same executor."""
        return self if data is self.data else Results(data, self.executor, self.all_ok)

    @cached_property
    def study(self) -> dict[str, Any]:
        """The resolved study: the only source of a design's settings."""
        if "study" not in self.data.attrs or "status" not in self.data:
            raise AnalysisError("these are not a store's results: pass what sweeps.open gives")
        return dict(json.loads(self.data.attrs["study"]))

    @cached_property
    def traits(self) -> Traits:
        """What the study's kinds of model and design imply for an analysis."""
        return traits_of(self.study)

    @property
    def sample_kind(self) -> str | None:
        """The key of the sampling design, such as "sobol". None for a grid alone."""
        return self.traits.sample_kind

    def kind(self, name: str) -> ValueKind:
        """Return whether a variable holds real numbers, counts or classes."""
        return ValueKind.stored(self.data[name].dtype, self.data[name].attrs)

    @property
    def point_dims(self) -> tuple[str, ...]:
        """The grid's axes, the sample's dimensions, the roles of a pair, then `replicate`."""
        _ = self.study  # Raises a clear error if the dataset is not a store's.
        return tuple(map(str, self.data["status"].dims))

    @property
    def axes(self) -> list[str]:
        """The grid's axes, without any of which a script has selected one value."""
        return [dim for dim in self.point_dims if dim in self.study["design"].get("grid", ())]

    @property
    def roles(self) -> list[str]:
        """`resident` and `invader` under `pairs`, but not one of which a species is selected."""
        is_pairs = self.traits.points_are_pairs
        return [dim for dim in self.point_dims if is_pairs and dim in PAIR_ROLES]

    @property
    def factors(self) -> list[str]:
        """The sample's factors, in the order written. Each has an attribute `group`."""
        return inventory.factor_names(self.study)

    @property
    def outputs(self) -> list[str]:
        """The outputs that the study asked for, without those kept only for a note.

        Thresholds and elasticities are left out too. They have analyses of their own, and others
        take them only by name.
        """
        answers = answers_in(self.study)
        return [name for name in self.outputs_with_answers if name not in answers]

    @property
    def outputs_with_answers(self) -> list[str]:
        """The outputs that the study asked for, its thresholds and elasticities included."""
        added = added_outputs(self.study)
        return [name for name in self.study["outputs"] if name in self.data and name not in added]

    @property
    def species(self) -> list[str]:
        return list(self.study["species"])

    def own_dims(self, output: str) -> tuple[str, ...]:
        """Return the model's own dimensions of an output, such as time and species."""
        return tuple(str(dim) for dim in self.data[output].dims if dim not in self.point_dims)

    def categories(self, name: str) -> list[str] | None:
        """Return a categorical variable's classes in the order of their codes, or else None."""
        labels = self.kind(name).labels
        return None if labels is None else list(labels)

    def outcomes(self, output: str) -> list[str] | None:
        """Return an output's categories, and then the name of code −1 if that is a result."""
        labels, unset = self.categories(output), self.data[output].attrs.get(UNSET_LABEL)
        return [*labels, unset] if labels and unset else labels

    def require_output(self, name: str) -> None:
        if name not in self.outputs_with_answers:
            raise AnalysisError(
                f"the study keeps no output '{name}'. {suggest(name, self.outputs)}"
            )

    def require_axis(self, name: str) -> None:
        if name not in self.axes:
            raise AnalysisError(f"the grid has no axis '{name}'. {suggest(name, self.axes)}")

    def blocks(
        self, output: str, whole: Collection[str] = (), size: int | None = None
    ) -> Iterator[dict[str, slice]]:
        """Return selections for `isel` that tile the points, in C order.

        A block is made of whole chunks of the store, so that none is decompressed twice, and spans
        all of each dimension in `whole`. Within those limits it holds about `size` bytes of the
        output, and no more than BLOCK_BYTES or _MOST_CHUNKS.
        """
        variable, dims = self.data[output], self.point_dims
        shape = tuple(self.data.sizes[dim] for dim in dims)
        chunk_lengths = variable.encoding.get("preferred_chunks", {})
        smallest = tuple(
            length if dim in whole else min(length, chunk_lengths.get(dim, 1))
            for dim, length in zip(dims, shape, strict=True)
        )
        point_bytes = variable.nbytes // max(1, math.prod(shape))
        room = min(BLOCK_BYTES, size or BLOCK_BYTES)
        how_many_fit = max(1, room // (point_bytes * math.prod(smallest)))
        if chunk_lengths:
            how_many_fit = min(how_many_fit, _MOST_CHUNKS)
        multiples = Chunks.of_about(how_many_fit, Chunks(shape, smallest).counts).block
        block = tuple(length * times for length, times in zip(smallest, multiples, strict=True))
        return (dict(zip(dims, region, strict=True)) for region in Chunks(shape, block))
