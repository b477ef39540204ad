"""A sample of independent points, as PAWN, δ and PRCC take it.

These methods need no special design, but they rank or sort the whole sample. `HeldSample` keeps the
factors and a block of the output in memory. `StreamedSample`, in `streamed.py`, is for a sample too
large for that. Their base `PointSample` has what is said about either.

PAWN and δ ask how the output changes when a factor is *fixed*. A continuous factor is fixed in
slices of its range. A factor with few values is fixed value by value, in *classes*. So is an
*unordered* factor, which chooses among words.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from ...design.chunks import Region
from ...errors import AnalysisError
from ..common.results import Results
from .dependence import declared_dependences, dependences
from .indices import CommonOptions, IndexArrays, check_design, sign_note, sortable_values
from .sampled import Floats, SampledOutput
from .tile_pass import Centring

# A method's indices for one cell, by name, from the factors (point × factor) and the output.
CellEstimator = Callable[[Floats, Floats], Mapping[str, Floats | float]]
# The shape of each of those indices in one cell.
Shapes = Mapping[str, tuple[int, ...]]

# A value that fewer points share is too rare to be fixed by itself.
FEWEST_IN_A_CLASS = 5
# The most dependences among factors that a warning lists.
_MOST_DEPENDENCES = 5
# What dependent factors do to PAWN and δ.
_IF_DEPENDENT = (
    "An index then includes the effects of the factors that go with its own, so a factor that the "
    "model ignores can rank high."
)

# With fewer points than this, `evenness` has too few stretches to judge by.
_FEWEST_FOR_EVENNESS = 128
# The consecutive points in one such stretch: a power of two, as a Sobol sequence is balanced in
# those.
_STRETCH = 32


def check_sample(results: Results, options: CommonOptions, fewest: int) -> None:
    """Raise AnalysisError unless the design gives at least `fewest` independent points."""
    plugin_kind = [str(results.sample_kind)] if _plugin_design(results) else []
    check_design(results, options, "lhs", "qmc", "table", "sobol", *plugin_kind)
    points = results.data.sizes.get("sample", 1) * (2 if results.sample_kind == "sobol" else 1)
    if points < fewest:
        raise AnalysisError(f"this needs a sample of at least {fewest} points, not {points}")


def _plugin_design(results: Results) -> str | None:
    """Return the description of a design from another package, or None for a built-in one."""
    attrs = results.data[results.factors[0]].attrs if results.factors else {}
    return str(attrs["design"]) if "design_package" in attrs else None


def independent_points(results: Results, output: str, options: CommonOptions) -> SampledOutput:
    """Return the output at independent points only.

    A Sobol design gives its matrices A and B. The other matrices repeat their values.
    """
    if "matrix" in results.point_dims:
        is_base = np.isin(results.data["matrix"].values, ["A", "B"])
        results = results.select(
            results.data.isel(matrix=np.flatnonzero(is_base) if is_base.any() else [0])
        )
    return SampledOutput(results, output, options.missing == "drop")


def factor_columns(results: Results, rows: slice = slice(None)) -> list[Floats]:
    """Read each factor's values at these rows, as numbers."""
    columns = []
    for name in results.factors:
        values = results.data.variables[name].isel(sample=rows).load().transpose("sample", ...)
        columns.append(sortable_values(results, name, values.values).ravel())
    return columns


class FactorLevels(NamedTuple):
    """A factor's distinct values, and the number of points at each."""

    values: Floats
    counts: NDArray[np.intp]


def class_of_level(counts: NDArray[np.intp], unordered: bool, most: int) -> NDArray[np.intp] | None:
    """Return each value's class, or None if the factor is to be fixed in slices.

    `counts` has the points at each value. Words always get classes, since a slice would mix values
    that are neighbours only in a list, and rare words share one. Numbers get classes if there are
    at `most` so many and none is rare.
    """
    rare, numbers = counts < FEWEST_IN_A_CLASS, np.arange(len(counts))
    if unordered:
        return np.unique(np.where(rare, -1, numbers), return_inverse=True)[1]
    return numbers if len(counts) <= most and not rare.any() else None


def can_be_fixed(counts: NDArray[np.intp], unordered: bool) -> bool:
    """Return whether a factor varies, and at most half of its points have a rare word."""
    rare = counts[counts < FEWEST_IN_A_CLASS].sum() if unordered else 0
    return bool(len(counts) > 1 and rare <= counts.sum() / 2)


class PointSample:
    """What the notes and the methods paragraph say of a sample, whether held or streamed."""

    sampled: SampledOutput
    # point × factor, of every point or of a random draw. A choice among words is its place in the
    # alphabetical order.
    x: Floats

    @property
    def size(self) -> int:
        """The number of points, with or without a result."""
        return self.sampled.rows * self.sampled.points_per_row

    @cached_property
    def unordered(self) -> list[bool]:
        """For each factor, whether it chooses among words."""
        results = self.sampled.results
        return [results.categories(name) is not None for name in results.factors]

    @cached_property
    def levels(self) -> list[FactorLevels]:
        return [FactorLevels(*np.unique(column, return_counts=True)) for column in self.x.T]

    def has_classes(self, most: int) -> bool:
        """Return whether any factor is fixed value by value, and not in `most` slices."""
        pairs = zip(self.levels, self.unordered, strict=True)
        return any(
            class_of_level(levels.counts, unordered, most) is not None
            for levels, unordered in pairs
        )

    def class_notes(self, most: int) -> list[str]:
        """Return notes on factors whose values are too rare, or make over `most` classes."""
        sentences, names = [], self.sampled.results.factors
        for name, (_, counts), unordered in zip(names, self.levels, self.unordered, strict=True):
            codes = class_of_level(counts, unordered, most)
            if len(counts) > 1 and not can_be_fixed(counts, unordered):
                sentences.append(
                    f"Too few points share each value of {name} for it to have an index."
                )
            elif codes is not None and codes.max() >= most:
                sentences.append(
                    f"{name} has {codes.max() + 1} values with few points each, which raises its "
                    "index and the level of chance."
                )
        return sentences

    def directions(self) -> list[str]:
        """Return what the sign of an effect means, for each factor that takes two words."""
        results, sentences = self.sampled.results, []
        for name, (places, _) in zip(results.factors, self.levels, strict=True):
            if labels := sorted(results.categories(name) or ()):
                sentences += sign_note(name, [labels[int(place)] for place in places])
        return sentences

    @cached_property
    def dependences(self) -> list[str]:
        """A phrase for each way in which the factors depend on each other.

        A built-in design draws its factors independently unless the study ties them, so only then
        are its values searched. Those of a table, or of another package's design, always are.
        """
        results = self.sampled.results
        phrases = declared_dependences(results.study["design"][results.sample_kind])
        if phrases or results.sample_kind == "table" or _plugin_design(results):
            phrases += dependences(self.x, results.factors, self.unordered)
        return phrases

    def places(self, region: Region) -> Iterator[tuple[int, ...]]:
        """Yield the position of each of a region's cells among all cells."""
        origin = [part.start for part in region] + [0] * len(self.sampled.class_shape)
        for place in np.ndindex(self.sampled.cells(region)):
            yield tuple(a + b for a, b in zip(origin, place, strict=True))

    def collected(
        self,
        by_cell: Iterable[tuple[tuple[int, ...], int, Mapping[str, Any]]],
        shapes: Shapes,
        fewest: int,
    ) -> tuple[dict[str, Floats], IndexArrays]:
        """Gather each cell's position, number of points and indices into arrays over all cells.

        An index that a cell lacks is NaN. With the arrays comes an `IndexArrays` that has only the
        counts of samples, for the caller to add to.
        """
        sampled = self.sampled
        cells = sampled.shape + sampled.class_shape
        arrays = {name: np.full(cells + shape, np.nan) for name, shape in shapes.items()}
        rows = np.empty(cells)
        for cell, points, indices in by_cell:
            rows[cell] = points // sampled.points_per_row
            for name, values in indices.items():
                arrays[name][cell] = values
        labelled = IndexArrays(sampled, sampled.results.factors)
        fewest_rows = -(-fewest // sampled.points_per_row)
        labelled.add_samples(rows[..., 0] if sampled.classes else rows, fewest_rows)
        return arrays, labelled

    @property
    def class_dims(self) -> tuple[str, ...]:
        """The dimension that the classes of a categorical output add to every index."""
        return ("category",) if self.sampled.classes else ()

    def notes(self, if_dependent: str = _IF_DEPENDENT) -> list[str]:
        """Return the warnings about the sample. `if_dependent` says what dependence does."""
        sampled, sentences = self.sampled, []
        if self.dependences:
            listed = "; ".join(self.dependences[:_MOST_DEPENDENCES])
            more = len(self.dependences) - _MOST_DEPENDENCES
            if more > 0:
                listed += f"; and {more:,} more"
            what = "table's columns" if sampled.results.sample_kind == "table" else "factors"
            sentences.append(f"Warning: the {what} are not independent: {listed}. {if_dependent}")
        factors = np.array(sampled.results.factors)
        if len(fixed := factors[[len(levels.counts) == 1 for levels in self.levels]]):
            sentences.append(f"These factors do not vary, and have no index: {', '.join(fixed)}.")
        if sampled.stochastic:
            sentences.append(
                "The model is stochastic. The noise that is left in each point's mean weakens "
                "every index, and more `replicates` leave less."
            )
        if sampled.shares_streams:
            sentences.append(
                "All points share their random streams, whose luck no interval includes."
            )
        return sentences

    def description(self) -> str:
        """Return the sample in words, as in "500 points of a Latin hypercube"."""
        sampled = self.sampled
        kind = str(sampled.results.sample_kind)
        named = {"lhs": "a Latin hypercube", "table": "a table"}
        source = _plugin_design(sampled.results) or named.get(kind, "a scrambled Sobol sequence")
        text = f"{self.size:,} points of {source}"
        if self.dependences:
            text += f" with dependent {'columns' if kind == 'table' else 'factors'}"
        if sampled.replicates > 1:
            text += f", each the mean of {sampled.replicates} replicates"
        if sampled.drop:
            text += ", less those that lacked a result"
        return text


@dataclass(frozen=True)
class HeldSample(PointSample):
    """A sample whose factors are all in memory."""

    sampled: SampledOutput
    x: Floats

    def classes(self, x: Floats, most: int) -> list[NDArray[np.intp] | None]:
        """Return for each factor each point's class, or None if it is fixed in slices."""
        by_factor: list[NDArray[np.intp] | None] = []
        for column, unordered in zip(x.T, self.unordered, strict=True):
            _, codes, counts = np.unique(column, return_inverse=True, return_counts=True)
            classes = class_of_level(counts, unordered, most)
            by_factor.append(None if classes is None else classes[codes])
        return by_factor

    def measurable(self, x: Floats) -> NDArray[np.bool_]:
        """Return which factors can have an index among the points `x`."""
        usable: NDArray[np.bool_] = np.ptp(x, axis=0) > 0
        for i in np.flatnonzero(self.unordered):
            usable[i] = can_be_fixed(np.unique(x[:, i], return_counts=True)[1], True)
        return usable

    def indices(
        self, index: CellEstimator, shapes: Shapes, fewest: int
    ) -> tuple[dict[str, Floats], IndexArrays]:
        """Apply `index(x, y)` to each cell that varies and has `fewest` points; others get NaN."""

        def by_cell() -> Iterator[tuple[tuple[int, ...], int, Mapping[str, Any]]]:
            for cell, y, varies in self._columns():
                kept = ~np.isnan(y)
                enough = varies and kept.sum() >= fewest
                yield cell, int(kept.sum()), index(self.x[kept], y[kept]) if enough else {}

        # The matrices are small, so further threads of BLAS would only wait for one another.
        with threadpool_limits(1, "blas"):
            return self.collected(by_cell(), shapes, fewest)

    def _columns(self) -> Iterator[tuple[tuple[int, ...], Floats, bool]]:
        """Yield each cell's position, its replicates' mean at each point, and if that varies."""
        sampled = self.sampled
        # A cell takes about three arrays of 8 bytes a point.
        for region in sampled.regions(3 * 8 * len(self.x)):
            with sampled.refusing_gaps():
                y = np.concatenate([tile.mean(axis=2) for tile in sampled.tiles(region)])
            centring = Centring(y)
            centred = centring.by_cell(y[:, :, None]).reshape(y.shape[-1], -1)
            known = np.maximum((~np.isnan(centred)).sum(axis=1), 1)
            varies = centring.varies(np.sqrt(np.nansum(centred**2, axis=1) / known))
            for i, cell in enumerate(self.places(region)):
                yield cell, y[..., i].ravel(), bool(varies[i])


def evenness(ranks: Floats) -> float:
    """Return how even a sample is: near 1 for a Sobol sequence, and 0 for random points.

    `ranks` is point × factor, centred on 0. The measure is one minus the variance of the means of
    consecutive stretches, as a share of what chance would give.
    """
    if len(ranks) < _FEWEST_FOR_EVENNESS:
        return 0.0
    stretches = ranks[: len(ranks) // _STRETCH * _STRETCH].reshape(-1, _STRETCH, ranks.shape[1])
    spread, by_chance = (stretches.mean(axis=1) ** 2).sum(), ranks.var(axis=0).sum() / _STRETCH
    return max(0.0, 1 - float(spread / (len(stretches) - 1) / by_chance)) if by_chance else 0.0
