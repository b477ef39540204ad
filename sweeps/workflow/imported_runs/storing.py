"""Make the plan that would have given a table of imported runs, and write them into its store.

A store is laid out from a `Plan`, and the analyses read its study. So `plan_of` writes a small
study around a stand-in model, has it planned like any other, and then puts the real points in place
of the design's. `write_runs` fills that store chunk by chunk, as tasks would.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...contract.declarations import Output, Problem
from ...contract.model import Model
from ...contract.status import NO_REASON, Status
from ...contract.traits import NOT_RUN
from ...design.chunks import Region
from ...design.dependent import subsets
from ...design.plan import Plan
from ...design.planning import make_plan
from ...design.sample import Columns, Sample
from ...design.samples.sobol import matrix_labels
from ...errors import StudyError
from ...sources.imported_runs import ImportedRunsSource
from ...store import creation, failures
from ...store.chunk_io import ChunkIO
from ...store.location import Location
from ...study.findings import Findings
from ...study.inputs import Inputs
from ...study.schema import read_study_keys
from ...study.shapes import Swept
from ...study.study import Study, written
from .recognition import Layout
from .repeats import NO_RUN
from .runs import Column, ImportedRuns
from .stand_in import no_model

_UNKNOWN = "Their model and distributions are not known, and the ranges are those of the data."
_FEWER_RUNS = "no such run was made, as this point has fewer replicates than others"


class _ImportedSample(Sample):
    """A sample whose points come from imported runs, with the dimensions of the design found."""

    def __init__(self, runs: ImportedRuns, layout: Layout, swept: list[Swept]) -> None:
        self.swept, self._layout, self._factors = swept, layout, runs.factors
        self._rows = layout.rows[(0,) * len(layout.axes)][..., 0]
        self._group = {name: "+".join(group) for group in layout.groups for name in group}
        self.whole_dims = tuple(self.coordinates())[1:]  # type: ignore[misc]

    def bind(self, inputs: Inputs, findings: Findings) -> None:
        """Check nothing, since the stand-in model declares no ranges."""

    def coordinates(self) -> dict[str, NDArray[Any]]:
        first, groups = np.arange(len(self._rows)), list(dict.fromkeys(self._group.values()))
        if self._layout.kind == "morris":
            return {"trajectory": first, "step": np.arange(len(groups) + 1)}
        if self._layout.kind == "sobol":
            labels = matrix_labels(groups, self._layout.keys["second_order"])
            return {"sample": first, "matrix": np.array(labels)}
        if self._layout.kind == "shapley":
            return {"sample": first, "matrix": np.array(subsets.labels(groups))}
        return {"sample": first}

    def columns(self, region: tuple[slice, ...]) -> Columns:
        chosen = {name: self._factors[name] for name in self._group}
        return {name: c.written(c.values[self._rows[region]]) for name, c in chosen.items()}

    def factor_attrs(self, name: str) -> dict[str, Any]:
        return {} if self._layout.kind == "table" else {"group": self._group[name]}

    def resolved(self) -> Any:
        if self._layout.kind == "table":
            return {"points": {n: v.tolist() for n, v in self.columns((slice(None),)).items()}}
        factors = {
            name: _factor_keys(self._factors[name]) | ({"group": group} if group != name else {})
            for name, group in self._group.items()
        }
        return {"n": len(self._rows), **self._layout.keys, "factors": factors}


def plan_of(runs: ImportedRuns, layout: Layout, name: str, seed: int) -> Plan:
    """Return the plan of a study called `name` whose design has the runs' points."""
    outputs = {name: _declared_output(column) for name, column in runs.outputs.items()}
    problems = {NOT_RUN: Problem("invalid", _FEWER_RUNS)} if layout.not_made.any() else {}
    model = Model(function=no_model, outputs=outputs, takes="matrix", problems=problems)
    grid = {name: _axis_keys(runs.factors[name], values) for name, values in layout.axes.items()}
    # Enough points to show each factor's type. The real ones take their place below.
    examples = {n: runs.factors[n].labels or (0.5,) for group in layout.groups for n in group}
    length = max(map(len, examples.values()), default=0)
    points = {name: np.resize(values, length).tolist() for name, values in examples.items()}
    sections: dict[str, Any] = {"grid": grid} if grid else {}
    if points:
        sections["table"] = {"points": points}
    study = Study({"model": model, "seed": seed, "design": sections})
    findings = Findings(runs.origin, {})
    plan = make_plan(study, read_study_keys(written(study).data, findings), findings)
    findings.raise_errors()
    assert plan is not None

    replicates = layout.rows.shape[-1] if layout.rows.shape[-1] > 1 else None
    sample = plan.design.sample and _ImportedSample(runs, layout, plan.design.sample.swept)
    design = dataclasses.replace(
        plan.design, kind=layout.kind, sample=sample, replicates=replicates
    )
    for axis in design.axes:
        axis.values = runs.factors[axis.name].written(layout.axes[axis.name])
    own_dims = {*design.sample_dims, *(["replicate"] if replicates else [])}
    if taken := own_dims & {*runs.factors, *runs.outputs}:
        raise StudyError(f"the design has its own dimension '{taken.pop()}': rename that column")
    source = ImportedRunsSource(runs.origin, model)
    resolved = {
        **plan.resolved,
        "name": name,
        "description": " ".join(
            [f"Runs made elsewhere, from {runs.origin}. {_UNKNOWN}", *runs.notes]
        ),
        "model": source.section(),
        "design": design.resolved(["grid", layout.kind or "grid"]),
        "replicates": replicates,
        "common_random_numbers": layout.shares_seeds,
    }
    return dataclasses.replace(
        plan,
        name=name,
        source=source,
        design=design,
        resolved=resolved,
        stochastic=bool(replicates),
        # Seconds a point. Nothing is computed, so memory alone should limit the chunks.
        cost=1e-7,
    )


def _declared_output(column: Column) -> Output:
    if column.labels == (False, True):
        return Output(dtype=bool)
    return Output(units=column.units, categories=column.labels or None)


def _factor_keys(column: Column) -> dict[str, Any]:
    """Return a factor as a study would give it, with the range or the words that the data have."""
    if column.labels:
        return {"dist": "choice", "values": list(column.labels)}
    low, high = float(column.values.min()), float(column.values.max())
    return {"dist": "uniform", "low": low, "high": high}


def _axis_keys(column: Column, values: NDArray[np.float64]) -> Any:
    """Return an axis as a study would give it.

    Values whose steps agree to 0.1 %, on a linear or a logarithmic scale, become a range, so that
    figures give them that scale.
    """
    if not column.labels and len(values) > 2:
        ends = {"from": float(values[0]), "to": float(values[-1]), "steps": len(values)}
        scales = ("linear", "log") if values[0] > 0 else ("linear",)
        for scale in scales:
            steps = np.diff(np.log(values) if scale == "log" else values)
            if np.ptp(steps) < 1e-3 * steps.mean():
                return ends | {"scale": scale}
    return column.written(values).tolist()


def write_runs(location: Location, plan: Plan, runs: ImportedRuns, layout: Layout) -> None:
    """Write the runs into a new store, replacing any that is there.

    A point with no run, or with a missing output, is `failed`. A place that only pads a point with
    fewer replicates than others is `invalid`.
    """
    chunks, _ = creation.prepare_store(location, plan, overwrite=True)
    io, rows = ChunkIO(location, plan, chunks), layout.rows.reshape(plan.design.shape)
    complete, not_made = runs.complete, layout.not_made.reshape(plan.design.shape)
    for index, region in enumerate(chunks):
        chunk_rows = rows[region]
        ok = (chunk_rows != NO_RUN) & complete[chunk_rows]
        chunk: dict[str, Any] = {"status": np.where(ok, Status.OK, Status.FAILED).astype(np.int8)}
        if not_made[region].any():
            chunk["status"][not_made[region]] = Status.INVALID
            chunk["reason"] = np.where(not_made[region], NOT_RUN, NO_REASON).astype(np.int16)
        for name, kept in plan.outputs.items():
            values = np.where(ok, runs.outputs[name].values[chunk_rows], kept.fill)
            chunk[name] = values.astype(kept.dtype)
        if io.owns_factors(index):
            io.write_factors(index, plan.design.columns(region))
        if places := np.argwhere(~ok & ~not_made[region]).tolist():
            failed = [_failure(plan, runs, region, p, int(chunk_rows[tuple(p)])) for p in places]
            failures.write(location, chunks.position(index), failed)
        io.write(index, chunk)
    creation.mark_finished(location, True)


def _failure(
    plan: Plan, runs: ImportedRuns, region: Region, at: list[int], row: int
) -> failures.Failure:
    """Return the record of a failed point, at the offsets `at` within a chunk's region."""
    position = [part.start + offset for part, offset in zip(region, at, strict=True)]
    columns = plan.design.columns(tuple(slice(i, i + 1) for i in position))
    error = f"No run: {runs.origin} has no row for this point"
    if row != NO_RUN:
        lacking = ", ".join(name for name, c in runs.outputs.items() if np.isnan(c.values[row]))
        error = f"No result: row {runs.row_numbers[row]} of {runs.origin} has no {lacking}"
    return failures.Failure(position, {name: v.item() for name, v in columns.items()}, error)
