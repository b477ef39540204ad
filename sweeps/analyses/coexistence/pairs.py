"""Who invades whom among many species, and how each pair ends.

The design `pairs` runs a two-species model for every ordered pair of a study's species, as a
resident and an invader. This analysis sets the results out as matrices, and counts the pairs that
end in dominance, coexistence or founder control (as in Boettiger 2007, section 4.4).

Over draws, a rate is their median. A sign or an outcome is given only where 95 % of the draws have
it, and is otherwise uncertain. The analysis `probability` has the shares themselves.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import Field

from ...contract.regimes import REGIME_WORDS, UNDEFINED, Regime, regimes_of
from ...contract.status import Status
from ...contract.traits import PAIR_ROLES
from ...errors import AnalysisError, count
from ...store.cf import flags
from ...store.class_codes import NO_CLASS
from ...study.schema import Name, Section
from ..common import axes, draws
from ..common.method import Analysis
from ..common.results import Results
from .rates import (
    BOETTIGER,
    MARGIN,
    SIGN,
    UNCERTAIN,
    VALUE,
    MultiplierCheck,
    Rates,
    Scatter,
    about_panel,
    has_regime,
    labelled_table,
    read_rates,
    sign_notes,
    two_species_dims,
)

# By regime code, then the kinds of cell that have no result.
OUTCOMES = (
    "neither persists",
    "resident wins",
    "invader wins",
    "coexistence",
    "founder control",
    "neutral",
    UNCERTAIN,
    *NO_CLASS.values(),
)
SIGNS = ("cannot invade", "neutral", "invades", UNCERTAIN, *NO_CLASS.values())
# How an unordered pair ends, whichever of the two wins.
KINDS = ("dominance", "coexistence", "founder control", "neutral", "neither persists", "no result")
# The position in KINDS of each of OUTCOMES.
_KIND_OF = np.array([4, 0, 0, 1, 2, 3] + [KINDS.index("no result")] * (1 + len(NO_CLASS)))
# The summary names the pairs of a kind if there are no more than this.
_MOST_NAMED = 5
# A species cannot persist if its rate among its own kind is below 0 by this share of its others.
_CLEARLY_NEGATIVE = 1e-3
# Over draws, a sign or an outcome is given if at least this share of them have it.
_AGREEING = 0.95
# Draws are read about so many points at a time.
_POINTS_AT_ONCE = 2**17
_METHOD = (
    "Each species was tested as a rare invader of every other's monoculture, and each pair was "
    "classed as dominance, coexistence or founder control by which of the two could invade (as in "
    "Boettiger 2007, section 4.4)."
)

HEADLINES = ("pairs",)


class Options(Section):
    output: Name = Field("invasion", description="Growth when rare: positive means it invades.")


def implied(results: Results) -> list[Options]:
    wanted = results.traits.points_are_pairs and "invasion" in results.outputs
    # Draws on a grid would give a page of mostly uncertain matrices, and `probability` says more.
    is_crowded = draws.has_draws(results) and results.axes
    return [Options()] if wanted and not (is_crowded or _has_other_sample(results)) else []


def _has_other_sample(results: Results) -> bool:
    """Return whether the pairs are crossed with a sample that is not of draws, such as Morris's."""
    others = set(results.point_dims) - {*results.axes, *PAIR_ROLES, "replicate"}
    return bool(others) and not draws.has_draws(results)


def check(results: Results, options: Options) -> None:
    if not results.traits.points_are_pairs:
        raise AnalysisError("this needs the design `pairs: true`")
    if _has_other_sample(results):
        raise AnalysisError(
            f"the points of a {results.sample_kind} design are no draws to summarise a pair over: "
            "use `qmc` or `lhs`"
        )
    if not two_species_dims(results, options.output):
        raise AnalysisError(f"{options.output} must be a growth rate for each of two species")


def has_rates(results: Results, output: str) -> bool:
    """Return whether an output can be both species' growth when rare, over a square of pairs."""
    data = results.data
    return (
        output in results.outputs
        and len(results.roles) == 2
        and np.array_equal(data["resident"], data["invader"])
        and not results.kind(output).is_class
        and [data.sizes[dim] for dim in results.own_dims(output)] == [2]
    )


@dataclass(frozen=True)
class _Matrices:
    """The results in each cell of the grid and for each ordered pair."""

    # The invader's rate, by the suffix of its variable's name.
    invasion: Mapping[str, NDArray[Any]]
    # Positions in SIGNS and in OUTCOMES.
    sign: NDArray[np.int8]
    outcome: NDArray[np.int8]
    warnings: list[str]
    # Where the signs come from.
    explanation: list[str]


def _of_single_values(results: Results, output: str, shown: Mapping[str, Any]) -> _Matrices:
    """Return the matrices of a design with one set of parameters in each cell."""
    dims = (*results.axes, *PAIR_ROLES)
    rates = read_rates(results, output, shown, dims)
    outcome = _outcomes(results, shown, rates, dims)
    distinct = ~np.eye(outcome.shape[-1], dtype=bool)
    multipliers = MultiplierCheck(results, output)
    multipliers.see(rates, ~distinct)
    scatter = Scatter()
    scatter.see(rates.replicates[..., distinct, :, :])
    return _Matrices(
        {"": rates.layers[VALUE, ..., 1]},
        _coded(1 + rates.layers[SIGN, ..., 1], rates.status, SIGNS),
        outcome,
        multipliers.notes() + scatter.notes(),
        sign_notes(results),
    )


def _over_draws(results: Results, output: str, shown: Mapping[str, Any]) -> _Matrices:
    """Return the median rates, and the signs and outcomes on which nearly all draws agree."""
    part, dims = draws.selected(results, shown), (*results.axes, *PAIR_ROLES)
    agreed = draws.by_cell(part, output, dims, partial(_agreed, part, output), PAIR_ROLES)
    medians = draws.medians(part, [output])
    return _Matrices(
        {end: medians[output + end].values[..., 1] for end in ("", "_low", "_high")},
        agreed["sign"],
        agreed["outcome"],
        multiplier_notes(part, output),
        [
            f"Rates are medians of {draws.draws_text(results)}. A sign or an outcome is given only "
            f"where {_AGREEING:.0%} of the draws have it: `probability` has the shares."
        ],
    )


def _agreed(results: Results, output: str, block: draws.Block) -> draws.Arrays:
    """Return a block's signs and outcomes, which are UNCERTAIN unless enough draws agree."""
    outcomes, signs = outcomes_of_draws(results, output, block)
    agreed = {}
    for name, codes, labels in (("outcome", outcomes, OUTCOMES), ("sign", signs, SIGNS)):
        agreed[name] = np.full(codes.shape[:-1], labels.index(UNCERTAIN), np.int8)
        for code in range(len(labels)):
            agreed[name][(codes == code).mean(axis=-1) >= _AGREEING] = code
    return agreed


def outcomes_of_draws(
    results: Results, output: str, block: draws.Block
) -> tuple[NDArray[np.int8], NDArray[np.int8]]:
    """Return each draw's positions in OUTCOMES and in SIGNS, as cells × draws.

    The block must hold every pair, since a species' rate among its own kind tells whether it lives.
    """
    dims = (*results.axes, "sample", *PAIR_ROLES)
    cells = math.prod(span.stop - span.start for span in block.values())
    step = max(1, _POINTS_AT_ONCE // (cells * results.data.sizes.get("replicate", 1)))
    outcomes, signs = [], []
    for first in range(0, results.data.sizes["sample"], step):
        some = block | {"sample": slice(first, first + step)}
        rates = read_rates(results, output, some, dims)
        outcomes.append(_outcomes(results, some, rates, dims))
        signs.append(_coded(1 + rates.layers[SIGN, ..., 1], rates.status, SIGNS))
    joined = [np.moveaxis(np.concatenate(parts, axis=-3), -3, -1) for parts in (outcomes, signs)]
    return joined[0], joined[1]


def multiplier_notes(results: Results, output: str) -> list[str]:
    """Refuse rates over draws that are growth multipliers, as the first draws show them."""
    sizes = results.data.sizes
    step = max(1, _POINTS_AT_ONCE * sizes["sample"] // results.data["status"].size)
    block = {**axes.shown_positions(sizes, [], results.axes), "sample": slice(0, step)}
    multipliers = MultiplierCheck(results, output)
    rates = read_rates(results, output, block, (*results.axes, "sample", *PAIR_ROLES))
    multipliers.see(rates, np.eye(sizes["resident"], dtype=bool))
    return multipliers.notes()


def compute(results: Results, options: Options) -> Iterator[Analysis]:
    source, grid = results.data, results.axes
    shown = axes.shown_positions(source.sizes, [], grid)
    read = _over_draws if draws.has_draws(results) else _of_single_values
    matrices = read(results, options.output, shown)
    names, outcome = source["resident"].values, matrices.outcome
    distinct = ~np.eye(len(names), dtype=bool)
    invades = (matrices.sign == SIGNS.index("invades")) & distinct

    # Each pair is run in both orders. It counts once, and only if the two orders agree.
    mirrored = np.swapaxes(outcome, -1, -2)
    decided = np.isin(mirrored, (Regime.FIRST_WINS, Regime.SECOND_WINS))
    agree = outcome == np.where(
        decided, Regime.FIRST_WINS + Regime.SECOND_WINS - mirrored, mirrored
    )
    kinds = np.where(agree, _KIND_OF[outcome], KINDS.index("no result"))
    upper = np.triu(distinct)
    counts = np.stack([(kinds[..., upper] == k).sum(axis=-1) for k in range(len(KINDS))], axis=-1)

    kind_names = [*KINDS[:-1], "uncertain" if draws.has_draws(results) else KINDS[-1]]
    cells, by_species = (*grid, *PAIR_ROLES), (*grid, "species")
    about = {k: v for k, v in source[options.output].attrs.items() if k in ("long_name", "units")}
    data = xr.Dataset(
        {
            **{f"invasion{end}": (cells, v, dict(about)) for end, v in matrices.invasion.items()},
            "sign": (cells, matrices.sign, flags(SIGNS)),
            "outcome": (cells, outcome, flags(OUTCOMES)),
            "pairs": ((*grid, "kind"), counts, {"long_name": "number of pairs"}),
            "invades": (by_species, invades.sum(axis=-2), {"long_name": "species that it invades"}),
            "invaded_by": (
                by_species,
                invades.sum(axis=-1),
                {"long_name": "species that invade it"},
            ),
            "excludes": (
                by_species,
                ((outcome == Regime.FIRST_WINS) & agree & distinct).sum(axis=-1),
                {"long_name": "species that it excludes"},
            ),
        },
        dict.fromkeys((*PAIR_ROLES, "species"), names)
        | {"kind": kind_names}
        | {dim: (dim, source[dim].values[shown[dim]], source[dim].attrs) for dim in grid},
        {"method": _METHOD, "references": [BOETTIGER]},
    )
    notes = matrices.warnings + [
        about_panel(
            data, grid, place, _summary(names, np.where(upper, kinds[place], -1), kind_names)
        )
        for place in np.ndindex(kinds.shape[:-2])
    ]
    known = (outcome < len(REGIME_WORDS)) & (mirrored < len(REGIME_WORDS))
    if differing := int((known & ~agree & upper).sum()):
        notes.append(f"{differing} pairs end differently in their two orders, and have no result.")
    if missing := int(((matrices.sign >= SIGNS.index(UNCERTAIN)) & distinct).sum()):
        left_out = count(missing, "invasion")
        notes.append(f"The counts by species leave out {left_out} of unknown sign.")
    notes += matrices.explanation + axes.thinning_note(source.sizes, shown)
    yield Analysis("pairs", data, notes)


def _coded(codes: NDArray[Any], status: NDArray[Any], labels: Sequence[str]) -> NDArray[np.int8]:
    """Return positions in `labels`, which end with UNCERTAIN and the kinds of missing result.

    A code that is NaN becomes UNCERTAIN, and a cell that is not ok gets the label of its status.
    """
    uncertain = labels.index(UNCERTAIN)
    codes = np.where(np.isnan(codes), uncertain, codes)
    return np.where(status == Status.OK, codes, uncertain + np.maximum(status, 1)).astype(np.int8)


def _outcomes(
    results: Results, shown: Mapping[str, Any], rates: Rates, dims: Sequence[str]
) -> NDArray[np.int8]:
    """Return each cell's code in OUTCOMES: the model's own regime, or that of the two rates.

    The model's regime is used only if there is one for each cell, and so not with replicates.
    """
    if has_regime(results) and set(results.point_dims) == set(dims):
        regime = results.data["regime"].variable.isel(shown).load().transpose(*dims).values
        undefined = (rates.status == Status.OK) & (regime < 0)
        return _coded(regime, np.where(undefined, Status.FAILED, rates.status), OUTCOMES)

    # A species that declines among its own kind has left an empty habitat. Its rate there is of
    # the size of its others, and not just the model's error about 0.
    value, margin = rates.layers[VALUE, ..., 1], rates.layers[MARGIN, ..., 1]
    sizes = np.median(np.where(np.isfinite(value), np.abs(value), 0), axis=-2)
    absent = np.diagonal(value + 2 * margin, axis1=-2, axis2=-1) < -_CLEARLY_NEGATIVE * sizes
    first, second = np.moveaxis(rates.layers[SIGN], -1, 0)
    empty = np.where(np.isnan(rates.empty), absent[..., None] & absent[..., None, :], rates.empty)
    # A species ties with itself, whatever the model's error.
    itself = np.eye(first.shape[-1], dtype=bool)
    regime = regimes_of(
        np.where(itself, 0, first), np.where(itself, 0, second), empty != 1, empty != 1
    )
    return _coded(np.where(regime == UNDEFINED, np.nan, regime), rates.status, OUTCOMES)


def _summary(names: NDArray[Any], kinds: NDArray[Any], kind_names: Sequence[str]) -> str:
    """Count the pairs of each kind in a sentence, and name those of the rare kinds."""
    parts = []
    for code, kind in enumerate(kind_names):
        pairs = [f"{names[i]} and {names[j]}" for i, j in np.argwhere(kinds == code)]
        named = f" ({'; '.join(pairs)})" if code and len(pairs) <= _MOST_NAMED else ""
        parts += [f"{kind} {len(pairs):,}{named}"] if pairs else []
    return f"Of {(kinds >= 0).sum():,} pairs: {', '.join(parts)}."


def tables(data: xr.Dataset) -> dict[str, Any]:
    rates = [name for name in ("invasion", "invasion_low", "invasion_high") if name in data]
    return {
        "": labelled_table(data[[*rates, "sign", "outcome"]]),
        "counts": labelled_table(data[["pairs"]]),
        "species": labelled_table(data[["invades", "invaded_by", "excludes"]]),
    }
