"""Equations typed in the study, as a model source: `model: {rates: …}` or `{next: …}`.

The source holds only text (see `typed_text.py`), and `equations/` makes a model of it. Most of
`equations/` imports numba, so it is imported only for a study that has equations.
"""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pydantic import Field

from ..contract.model import Model
from ..contract.papers import MethodText
from ..contract.second_method import SecondMethod
from ..contract.section import Section
from ..contract.states import BatchAt, SpecialPoint
from ..contract.traits import EVOLVING
from ..equations.language.expressions import Operation, Position, evaluate
from ..equations.language.reading import KEYS, Reader
from ..equations.language.spec import Equations, Observed
from ..errors import StudyError, nearest
from .source import ModelRequest, ModelSource
from .typed_text import TypedText, given_names, listed_species

# This is part of every identity, so raising it strands all stores. When the solver's results
# change, raise its number in `solver_revisions.py` instead.
_IDENTITY_FORMAT = 1

_Expressions = dict[str, str | float]
# The numbers under each header of a table, and those of each table by its name.
_Columns = dict[str, list[float]]
_Tables = dict[str, _Columns]

# The search for attractors returns to Python after each stage and each of Newton's iterations.
# Where there are cycles, a batch spends about this long on that, however few its points.
_SECONDS_PER_SEARCH = 0.05


class EquationKeys(Section):
    """A model typed as equations."""

    indices: dict[str, dict[str, Any]] = Field(
        {},
        description="name: its letters, `as`, and `values`, `count`, or `from`, `to`, `cells`.",
    )
    define: _Expressions = Field({}, description="Named terms, in any order.")
    rates: _Expressions = Field({}, description="d/dt of each state.")
    next: _Expressions = Field({}, description="Each state's next value, in place of `rates`.")
    random: dict[str, dict[str, Any]] = Field({}, description="Draws made at each step of a map.")
    events: list[dict[str, Any]] | dict[str, Any] = Field(
        [], description="Each has `every`, `at` or `when`, and under `set` the states' new values."
    )
    series: dict[str, dict[str, Any]] = Field(
        {}, description="name: its `file`, `time`, `column` and `between`."
    )
    period: str | float | None = Field(None, description="Of the forcing, if `t` is used.")
    populations: list[str] | dict[str, str | list[str]] = Field(
        [], description="The states that are populations, or each species with its states."
    )
    starts: dict[str, tuple[float, float]] = Field(
        {}, description="state: its lowest and highest trial start, for `basin_share`."
    )
    partition: dict[str, str | list[str]] = Field(
        {}, description="The terms of a random map that are its `environment` and `competition`."
    )
    units: dict[str, str | float] = Field({}, description="name: its units, for labels")
    meanings: dict[str, str] = Field({}, description="name: a few words, for labels")


@dataclass
class TypedEquations(TypedText):
    """A model typed as equations.

    Its `written` ends with whether the species are a plain list, and any columns read from tables.
    """

    reference: str = "equations"
    # The numbers that were read from each table, as JSON. A run from the store reads these.
    files: Mapping[str, bytes] = field(default_factory=dict)

    @classmethod
    def claims(cls, request: ModelRequest) -> bool:
        raw = request.raw
        if not isinstance(raw, dict) or "function" in raw:
            return False
        return any(nearest(key, KEYS) for key in raw)

    @classmethod
    def forms(cls) -> list[dict[str, Any] | type[Section]]:
        return [EquationKeys]

    @classmethod
    def read(cls, request: ModelRequest) -> ModelSource | None:
        species, given = listed_species(request), given_names(request)
        listed = species is not None
        tables: _Tables = {}

        def read_columns(file: str, sheet: str | None, headers: Sequence[str]) -> _Columns:
            name = _table_name(file, sheet)
            columns = tables.setdefault(name, json.loads(request.files.get(name, "{}")))
            if not columns.keys() >= set(headers):
                columns |= request.number_columns(
                    file, sheet, [*dict.fromkeys([*columns, *headers])]
                )
            return columns

        def report(keys: tuple[str | int, ...], message: str) -> None:
            request.error(message, *keys)

        equations = Reader(report, species, given, listed, read_columns).read(request.raw)
        if equations is None:
            return None
        if not equations.has_attractor and "times" not in given:
            raise StudyError(_without_attractor(equations))
        written = json.dumps([request.raw, species, given, listed, *([tables] if tables else [])])
        files = {name: json.dumps(columns).encode() for name, columns in tables.items()}
        source = cls(written, code_hash=identity_of(equations), files=files)
        if tables:
            source.how_it_differs = "the equations, or the numbers in their tables, have changed"

        from ..equations.describing import notes_on

        for note in notes_on(equations, species or [], source.unbound()):
            request.note(note)
        return source

    def unbound(self) -> Model:
        return read_equations(self.written).model

    def seconds_per_call(self) -> float:
        searches = "times" not in json.loads(self.written)[2]
        return max(super().seconds_per_call(), _SECONDS_PER_SEARCH * searches)

    def unused_settings(self, species: tuple[str, ...], outputs: Sequence[str]) -> set[str]:
        from ..equations.settings_in_use import unused_settings

        has_times = "times" in json.loads(self.written)[2]
        return unused_settings(read_equations(self.written).equations, species, outputs, has_times)

    def second_method(self, species: tuple[str, ...]) -> SecondMethod | None:
        from ..equations.simulation.judging import PlainSimulation
        from ..equations.tracing import on_meshes, written_out

        if self.is_replaced:
            return None
        equations = read_equations(self.written).equations

        def simulation(arguments: Mapping[str, Any]) -> PlainSimulation:
            traced = written_out(on_meshes(equations, arguments), species)
            return PlainSimulation(traced.equations, species, traced.system.species)

        return dataclasses.replace(simulation({}), on_meshes=simulation)

    def special_points(
        self, species: tuple[str, ...], batch_at: BatchAt, values: Any
    ) -> list[SpecialPoint]:
        from ..equations.special_points import special_points

        return special_points(read_equations(self.written).equations, species, batch_at, values)

    def methods(self) -> list[MethodText]:
        from ..equations.describing import methods_of

        equations, species, _ = read_equations(self.written)
        return list(methods_of(equations, tuple(species or ())))

    def lines(self) -> Iterator[str]:
        from ..equations.describing import summary_lines

        equations, species, _ = read_equations(self.written)
        return summary_lines(equations, species)


def _table_name(file: str, sheet: str | None) -> str:
    return file if sheet is None else f"{file} [{sheet}]"


def _without_attractor(equations: Equations) -> str:
    """Return the message for a study that lists no `times`, and has no attractor to find."""
    remedy = "list the `times` to record under `parameters`"
    if equations.series or any(event.at and not event.every for event in equations.events):
        cause = "a series" if equations.series else "an event at listed times"
        return f"with {cause}, the equations have no attractor: {remedy}"
    uses = "have events at intervals, and other forcing" if equations.events else "use the time, t"
    return (
        f"the equations {uses}. If they repeat, give their `period` here. If not, they have no "
        f"attractor: {remedy}"
    )


class EquationModel(NamedTuple):
    """A source's text, read."""

    equations: Equations
    # None if they come from a table.
    species: list[str] | None
    model: Model


@functools.lru_cache(maxsize=64)
def read_equations(written: str) -> EquationModel:
    """Read `TypedEquations.written`, which was checked when the source was made."""
    from ..equations.declaring import as_model

    raw, species, given, listed, *tables = json.loads(written)

    def read_columns(file: str, sheet: str | None, _: Sequence[str]) -> Any:
        return tables[0][_table_name(file, sheet)]

    equations = Reader(lambda *_: None, species, given, listed, read_columns).read(raw)
    assert equations is not None
    model = as_model(equations, species or [], given, evolving=species == [EVOLVING])
    return EquationModel(equations, species, model)


def identity_of(equations: Equations) -> str:
    """Return a hash of the equations as JSON, in which a + b is ["add", "a", "b"].

    The text is put together here, since `json` cannot write lists as deep as a long sum's. Stores
    hold the hash, so it must not change for any equations that could already be written. That is
    why the later keys are added only where they are used.
    """

    def as_list(parts: Iterable[str]) -> str:
        return f"[{', '.join(parts)}]"

    def as_call(function: Any, *operands: str | float) -> str:
        return as_list([json.dumps(function.__name__), *map(str, operands)])

    def as_json(value: Any) -> str:
        if isinstance(value, Operation):
            return str(evaluate(value, as_json, as_call))
        if isinstance(value, Observed):
            # A file may be renamed. What counts is its numbers, and which names share its rows.
            numbers = (
                part for name, part in vars(value).items() if name not in ("origin", "headers")
            )
            return json.dumps([origins.index(value.origin), *numbers])
        if dataclasses.is_dataclass(value):
            return as_list(
                as_json(getattr(value, f.name))
                for f in dataclasses.fields(value)
                if f.name != "text"
            )
        if isinstance(value, tuple) and any(map(dataclasses.is_dataclass, value)):
            return as_list(map(as_json, value))
        if isinstance(value, dict):
            entries = (f"{json.dumps(key)}: {as_json(part)}" for key, part in value.items())
            return "{" + ", ".join(entries) + "}"
        return json.dumps([value] if isinstance(value, Position) else value)

    origins = [observed.origin for observed in equations.observed.values()]
    record: list[Any] = [
        _IDENTITY_FORMAT,
        equations.states,
        dict(sorted(equations.terms.items())),
        equations.draws,
        equations.period,
        equations.is_map,
        sorted(equations.constants),
    ]
    if equations.partition:
        record.append(equations.partition)
    if equations.starts:
        record.append({"starts": dict(equations.starts)})
    if equations.populations:
        record.append({"populations": equations.populations, "groups": dict(equations.groups)})
    if not equations.is_plain:
        indices, series = dict(equations.indices), dict(sorted(equations.series.items()))
        record.append({"indices": indices, "events": equations.events, "series": series})
    return hashlib.sha256(as_list(map(as_json, record)).encode()).hexdigest()
