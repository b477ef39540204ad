"""The seam between a study's `model:` and a `Model`.

A model may be installed, a Python function, typed equations or a program. Each kind is a subclass
of `ModelSource` that is listed in `kinds.py`. A source's life has four steps:

1. the kind `claims` the key, and `read`s it from a `ModelRequest`;
2. planning adds the study's questions with `asking`, and its usage with `bound`;
3. the source is pickled, and sent to each worker;
4. there, `load` makes the model that the engine calls.

A source also has the model's identity, which keeps the results of two models out of one store.
"""

from __future__ import annotations

import copy
import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol, Self, TypeVar

from ..contract.model import Model, Usage, answering, with_usage
from ..contract.papers import MethodText
from ..contract.question import Question
from ..contract.second_method import SecondMethod
from ..contract.section import Section
from ..contract.states import BatchAt, SpecialPoint
from ..ecology.coexistence import CoexistenceQuestion
from . import solver_revisions

S = TypeVar("S", bound=Section)
TableReader = Callable[[bytes, int], dict[str, list[str]]]
"""From the bytes that a program wrote and its number of points, it gives each column's cells."""

# `load` is called for every batch, so its models are kept, by the plain model's id and what was
# added. Each entry holds the plain model too, so that no other object can take its id.
_loaded: dict[tuple[int, Usage | None, tuple[Question, ...]], tuple[Model, Model]] = {}
# A long-lived process may see any number of studies, so the cache is emptied at this size.
_MOST_LOADED = 64


class ModelRequest(Protocol):
    """What a source may know of a study while it reads `model:`, and how it reports faults.

    The `keys` of its methods lead from `model` to the place of a fault, as in ("rates", "N").
    """

    # The value of `model`, as it is written.
    raw: Any
    # The folder from which the study's paths count.
    folder: Path
    # These sections of the study, as they are written.
    species: Any
    parameters: Mapping[str, Any]
    # The source's `files` as a store kept them, if the study comes from one.
    files: Mapping[str, bytes]
    has_replicates: bool
    # The reader of tables lies in a higher layer. Workers get it with the source, by its name.
    read_results: TableReader

    def names(self) -> frozenset[str]:
        """Return the parameters that the study gives, sweeps or derives."""

    def table_columns(self) -> Mapping[str, bool]:
        """Return the species table's parameters for a program, and if the study names each."""

    def number_columns(
        self, file: str, sheet: str | None, headers: Sequence[str]
    ) -> dict[str, list[float]]:
        """Return these columns of a user's table, or raise a StudyError."""

    def error(self, message: str, *keys: str | int) -> None:
        """Record a fault, and go on."""

    def note(self, message: str) -> None:
        """Tell the user something that does not stop the run."""

    def ask_leave(self, lines: Sequence[str], identity: str) -> None:
        """Raise StudyError if this command comes from a store, and the user does not trust it."""

    def validate(self, kind: type[S], raw: Any, *keys: str | int) -> S | None:
        """Return `raw` as a checked section, or None after recording each of its faults."""


class ModelSource(Protocol):
    """Where a study's model comes from. It must hold all that a worker needs to make the model.

    A kind must give `reference`, `code_hash`, `claims`, `read`, `unbound` and `section`. The rest
    have defaults. The engine never tests a source's class. It reads the *traits* below, which a
    kind sets once, as attributes of its class, and whose defaults are the cautious ones.
    """

    # Identity.

    # The model's name in messages and reports.
    reference: str
    # The results of two different hashes never share a store.
    code_hash: str
    # The store keeps these files. A run from the store looks in `folder` for what they lack.
    files: Mapping[str, bytes] = {}
    folder: str = ""

    # Traits.

    # The model is the package's own or an installed one, with tests of its own. It is not examined
    # for faults before a run, and if it is `nogil` it may run in a worker's own process.
    trusted: bool = False
    # A short run may call the model in the process that asked for the run.
    inline: bool = False
    # Each call starts a program, which takes time however few its points.
    is_program: bool = False
    # What a user is told when a store has another `code_hash`.
    how_it_differs: str = "the model's code has changed"

    # What a study adds. A kind does not set these.

    usage: Usage | None = None
    questions: tuple[Question, ...] = ()

    @classmethod
    def claims(cls, request: ModelRequest) -> bool:
        """Return whether `request.raw` is of this kind, be it rightly written or not."""

    @classmethod
    def read(cls, request: ModelRequest) -> ModelSource | None:
        """Return the source, or None after recording errors. A lone error may be a StudyError."""

    @classmethod
    def forms(cls) -> list[dict[str, Any] | type[Section]]:
        """Return the ways to write `model:` of this kind, for the JSON Schema."""
        return []

    def unbound(self) -> Model:
        """Return the plain model: the same object at every call in one process, and quickly."""

    def model_for(self, species: tuple[str, ...]) -> Model:
        """Return the plain model for these species. Few kinds need them before they are called."""
        return self.unbound()

    def section(self) -> dict[str, Any]:
        """Return `model` for the store's record. With `files`, it is enough to read it again."""

    def compared(self, section: dict[str, Any]) -> dict[str, Any]:
        """Return the part of a `section` that must match a store's, which may be of any kind."""
        return section

    def lines(self) -> Iterable[str]:
        """Describe the model for `sweeps check`."""
        return [self.reference]

    def seconds_per_call(self) -> float:
        """Estimate what a batch takes however few its points, if that is to size the chunks."""
        return max((question.seconds_per_call for question in self.questions), default=0.0)

    def methods(self) -> list[MethodText]:
        """Say how the engine solves the model. A model that solves itself has nothing to say."""
        return []

    def attrs(self) -> dict[str, Any]:
        """Return the attributes in which a store records the model, beside its `section`."""
        # Latin-1 turns any bytes into text, and back.
        files = json.dumps({name: code.decode("latin-1") for name, code in self.files.items()})
        attrs: dict[str, Any] = {"model": self.reference, "model_hash": self.code_hash}
        if revision := solver_revisions.CURRENT.get(self.reference):
            attrs["model_hash"] = solver_revisions.recorded_hash(self.code_hash, revision)
            attrs[solver_revisions.ATTRIBUTE] = revision
        of_questions = [method for question in self.questions for method in question.methods()]
        if methods := [*self.methods(), *of_questions]:
            attrs["model_methods"] = json.dumps(methods)
        for question in self.questions:
            attrs |= question.attrs()
        return attrs | {"model_files": files}

    def change_since(self, attrs: Mapping[str, Any]) -> str | None:
        """Return why this is not the model that a store's attributes record, or None if it is."""
        revision = solver_revisions.stored_revision(attrs)
        if attrs["model_hash"] != solver_revisions.recorded_hash(self.code_hash, revision):
            return self.how_it_differs
        if revision > solver_revisions.CURRENT.get(self.reference, 1):
            return "its points come from a newer solver: upgrade forest-sweeps"
        return None

    def unused_settings(self, species: tuple[str, ...], outputs: Sequence[str]) -> set[str]:
        """Return the model's numerical settings that are known to affect none of these outputs."""
        return set()

    def second_method(self, species: tuple[str, ...]) -> SecondMethod | None:
        """Return another way to the model's results, for `sweeps verify`, if there is one."""
        return None

    def special_points(
        self, species: tuple[str, ...], batch_at: BatchAt, values: Any
    ) -> list[SpecialPoint] | None:
        """Return the folds and their like among these rising values of a study's one axis.

        With None, `engine/special_points.py` finds them from the model's outputs.
        """
        return None

    def trouble_here(self) -> str | None:
        """Return why this process would not run the model that the run began with, or None."""
        return None

    def for_children(self) -> Self:
        """Return the source as it is sent to child processes, which this process outlives."""
        return self

    def settle(self) -> None:
        """Let `import` and `pickle` find the model's code, in a process that holds nothing else."""

    def error_log(self) -> Path | None:
        """Return where a settled process keeps the error output of the call that it is in."""
        return None

    def asking(self, question: Question) -> Self:
        """Return a copy of the source whose model also answers this question."""
        source = copy.copy(self)
        source.questions = (*self.questions, question)
        return source

    def replacing(self, old: Question, new: Question) -> Self:
        """Return a copy of the source with another question in the place of one that it has."""
        source = copy.copy(self)
        source.questions = tuple(new if asked is old else asked for asked in self.questions)
        return source

    def bound(self, usage: Usage) -> Self:
        """Return a copy of the source whose model is bound to one study's usage."""
        source = copy.copy(self)
        source.usage = usage
        return source

    def load(self) -> Model:
        """Return the model that the study runs."""
        plain = self.unbound() if self.usage is None else self.model_for(self.usage.species)
        return bound_model(plain, self.usage, self.questions)


def bound_model(model: Model, usage: Usage | None, questions: tuple[Question, ...] = ()) -> Model:
    """Return a plain model as a study uses it: the same object for the same arguments.

    Without a usage it is the model against which the study's parameters are read, so only the
    questions that replace it are applied.
    """
    key = (id(model), usage, questions)
    if (entry := _loaded.get(key)) is None:
        if len(_loaded) >= _MOST_LOADED:
            _loaded.clear()
        entry = _loaded[key] = model, _layered(model, usage, questions)
    return entry[1]


def _layered(model: Model, usage: Usage | None, questions: tuple[Question, ...]) -> Model:
    """Stack the layers that `contract/question.py` describes."""
    for question in questions:
        if question.replaces_model:
            model = question.extend(model)
    if usage is None:
        return model
    adding = [question for question in questions if not question.replaces_model]
    needed = frozenset(name for question in adding for name in question.needed_outputs())
    model = with_usage(model, usage)
    for question in (CoexistenceQuestion(needed), *adding):
        model = question.extend(model)
    return answering(model, questions)


def stored_files(attrs: Mapping[str, Any]) -> dict[str, bytes]:
    """Return a source's `files` from the attributes of a store."""
    return {name: code.encode("latin-1") for name, code in json.loads(attrs["model_files"]).items()}
