"""A population typed as one individual's life, as a model source: `model: {size: …, growth: …}`.

The source holds only text (see `typed_text.py`), and `equations/sizes/` makes a model of it. Most
of that imports numba, so it is imported only for a study that needs it.
"""

from __future__ import annotations

import functools
import hashlib
import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from pydantic import Field

from ..contract.model import Model
from ..contract.papers import MethodText
from ..contract.second_method import SecondMethod
from ..contract.section import Section
from ..equations.language.expressions import Chain, Indexed, IndexSum, Operation
from ..equations.language.spec import Definition
from ..equations.sizes.reading import SizeModel, SizeReader
from ..errors import StudyError
from .source import ModelRequest, ModelSource
from .typed_text import TypedText, given_names, listed_species

_Expressions = dict[str, str | float]


class SizeKeys(Section):
    """A size-structured model, typed as one individual's life."""

    size: dict[str, _Expressions] = Field(description="name: {from: at birth, to: the largest}")
    define: _Expressions = Field({}, description="Named terms, in any order.")
    growth: str | float = Field(description="An individual's growth in size, per unit of time.")
    death: str | float = Field(description="An individual's death rate.")
    births: str | float = Field(0, description="An individual's offspring per unit of time.")
    arrivals: str | float = Field(0, description="Recruits from outside, per area and time.")
    establishment: str | float = Field(1, description="The share of both that take root.")
    totals: _Expressions = Field({}, description="name: a value to add up over each species.")
    rates: _Expressions = Field({}, description="d/dt of each other state.")
    disturbance: str | float | None = Field(None, description="The rate of clearing at an `age`.")
    units: dict[str, str | float] = Field({}, description="name: its units, for labels")
    meanings: dict[str, str] = Field({}, description="name: a few words, for labels")


@dataclass
class SizeStructured(TypedText):
    """A size-structured model."""

    reference: str = "size-structured equations"

    @classmethod
    def claims(cls, request: ModelRequest) -> bool:
        raw = request.raw
        return isinstance(raw, dict) and "function" not in raw and bool(raw.keys() & _OWN_KEYS)

    @classmethod
    def forms(cls) -> list[dict[str, Any] | type[Section]]:
        return [SizeKeys]

    @classmethod
    def read(cls, request: ModelRequest) -> ModelSource | None:
        species, given = listed_species(request), given_names(request)

        def report(keys: tuple[str, ...], message: str) -> None:
            request.error(message, *keys)

        model = SizeReader(report, species != [], given, species is not None).read(request.raw)
        if model is None:
            return None
        if model.uses_time and "times" not in given:
            raise StudyError(
                "the model uses the time, t, so it has no attractor: list the `times` to record "
                "under `parameters`"
            )
        source = cls(json.dumps([request.raw, species, given]), code_hash=_identity(model))
        source.unbound()  # It raises at a sum that cannot be made.
        return source

    def unbound(self) -> Model:
        return read_sizes(self.written).model

    def second_method(self, species: tuple[str, ...]) -> SecondMethod | None:
        from ..equations.sizes.plain import PlainCohorts

        if self.is_replaced:
            return None
        return PlainCohorts(read_sizes(self.written).sizes, species)

    def methods(self) -> list[MethodText]:
        from ..equations.sizes.declaring import methods_of

        sizes, species, _ = read_sizes(self.written)
        return list(methods_of(sizes, species))

    def lines(self) -> Iterator[str]:
        from ..equations.sizes.declaring import summary_lines

        return summary_lines(read_sizes(self.written).sizes)


# The keys that no other kind of model has.
_OWN_KEYS = {"size", "growth", "death", "births"}


class ReadSizes(NamedTuple):
    """A source's text, read."""

    sizes: SizeModel
    # Empty if they come from a table.
    species: list[str]
    model: Model


@functools.lru_cache(maxsize=64)
def read_sizes(written: str) -> ReadSizes:
    """Read `SizeStructured.written`, which was checked when the source was made."""
    from ..equations.sizes.declaring import as_model

    raw, species, given = json.loads(written)
    sizes = SizeReader(lambda *_: None, species != [], given, species is not None).read(raw)
    assert sizes is not None
    return ReadSizes(sizes, species or [], as_model(sizes, species or [], given))


def _identity(model: SizeModel) -> str:
    """Return a hash of the equations as nested lists. Stores hold it, so it must never change."""

    def plain(value: Any) -> Any:
        match value:
            case Definition():
                return [value.indices, plain(value.expression)]
            case Operation(function=Chain(steps=steps)):
                return [[step.__name__ for step in steps], *map(plain, value.operands)]
            case Operation():
                return [value.function.__name__, *map(plain, value.operands)]
            case IndexSum():
                return [value.name, plain(value.operand)]
            case Indexed():
                return {value.name: value.indices}
            case dict():
                return {name: plain(part) for name, part in value.items()}
        return value

    parts = [model.size, model.birth_size, model.largest_size, model.life, model.terms]
    parts += [model.totals, model.states, model.disturbance, sorted(model.constants)]
    return hashlib.sha256(json.dumps(list(map(plain, parts)), sort_keys=True).encode()).hexdigest()
