"""The seam for questions: a question takes a model, and gives a model with more outputs.

Who coexists, what does evolution leave, and how near is a threshold? The engine answers by calling
the model many times at each point. It then treats the answers like any other output, so they can be
mapped, sampled and stored with no further code. A study's model is built up in layers, each of
which calls the one before it:

1. the source's own model;
2. a question that *replaces* the model, as `evolve` does. The study's parameters are read against
   the result, which is then bound to the study's `Usage`;
3. the outputs that any model with a community has on request (`ecology/coexistence.py`);
4. the study's other questions, in the order of their keys in `study/schema.py`.

`sources/source.py` stacks the layers. To add a question, subclass `Question`, build its model with
`adding_outputs`, and call the model beneath with `call_for`. `study/questions.py` says how it gets
a key in the study file, and `tests/contract/test_questions.py` has a whole example.
"""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .call import Arrays, Batch, call
from .declarations import Output
from .model import Model, engine_keywords, questions_of, usage_of, with_usage
from .papers import MethodText


class Question(ABC):
    """Something that a study asks of its model at every point.

    A question travels to the workers with the model's source, and is a key of a cache. Make it a
    frozen dataclass of plain values, so that it can be pickled, hashed and compared. As for any
    model, a point's answer must not depend on the other points of its batch.
    """

    # True if the new model has other parameters, and none of the old one's outputs.
    replaces_model: ClassVar[bool] = False
    # About what a batch takes, however few its points. It makes the chunks larger.
    seconds_per_call: ClassVar[float] = 0.0

    @abstractmethod
    def extend(self, model: Model) -> Model:
        """Return the model that gives the answers too. It must be quick, and compute nothing."""

    def needed_outputs(self) -> frozenset[str]:
        """Return the outputs that it reads from the model, whether or not the study keeps them."""
        return frozenset()

    def methods(self) -> list[MethodText]:
        """Return sentences on how the answers are found, which a store keeps for its report."""
        return []

    def attrs(self) -> dict[str, Any]:
        """Return further attributes that a store keeps, for the analyses of the answers."""
        return {}

    def needed_values(self) -> frozenset[str]:
        """Return the study's parameters that it needs in each batch's `study_values`."""
        return frozenset()

    def repeatable_outputs(self) -> Mapping[str, str]:
        """Return the outputs in which hidden randomness would spoil the answers, with its key."""
        return {}

    def answers_for(self, seen: Mapping[str, Output], species: Sequence[str]) -> dict[str, Output]:
        """Declare the answers for a model that declares nothing, once its outputs have been seen.

        An answer that is left out here is inferred like the model's own outputs.
        """
        return {}


def values_needed_by(model: Model) -> frozenset[str]:
    """Return the study's parameters that a batch must carry for the model's questions."""
    return frozenset(name for question in questions_of(model) for name in question.needed_values())


def with_answers(
    model: Model, outputs: Mapping[str, Output], species: Sequence[str]
) -> dict[str, Output]:
    """Return a model's outputs, with those of its questions as they declare them."""
    outputs = dict(outputs)
    for question in () if model.outputs else questions_of(model):
        outputs |= question.answers_for(outputs, species)
    return outputs


@dataclass(frozen=True, kw_only=True)
class QuestionOutput(Output):
    """An output that a question adds."""

    # A set of species may be -1, for "no single end state", at a point that has a result.
    has_gaps: bool = False
    # A class or a count may be -1 at such a point, just as a real number may be NaN.
    may_be_blank: bool = False
    # Other outputs of the question that are kept whenever the study lists this one.
    brings: tuple[str, ...] = ()


# From a batch and the names wanted, it computes those outputs, and may add `problem`.
Answerer = Callable[[Batch, frozenset[str]], Arrays]


def adding_outputs(
    model: Model, added: Mapping[str, QuestionOutput], answer: Answerer, **declarations: Any
) -> Model:
    """Return a bound model with further outputs, which `answer` computes.

    The model itself is called too only if one of its own outputs is wanted. Where both report a
    problem, the model's is kept.

    A model that declares no outputs, such as a program, stays so: the engine finds its outputs by
    trying it, and the answers with them. `answer` should then name the axes of its arrays with
    `labelled.labelled`.

    Args:
        model: the model beneath, bound to the study.
        added: the new outputs.
        answer: what computes them.
        declarations: fields of `Model` to replace, such as `dimensions`, `problems`, `check` and
            `cost`.
    """
    usage = usage_of(model)

    def compute(batch: Batch) -> Arrays:
        listed = usage.outputs if batch.outputs is None else batch.outputs
        wanted = wanted_among(added, listed)
        if not wanted:
            return call(model, batch)
        answers = answer(batch, wanted)
        if listed and listed <= wanted:
            return answers
        if "outputs" in engine_keywords(model):
            batch = with_shared(batch, {"outputs": batch.shared["outputs"] - wanted})
        own = call(model, dataclasses.replace(batch, outputs=listed - wanted))
        if "problem" in own and "problem" in answers:
            answers["problem"] = np.where(own["problem"], own["problem"], answers["problem"])
        return own | answers

    if model.outputs:
        declarations.setdefault("outputs", {**model.outputs, **added})
    return with_usage(model, usage, compute, **declarations)


def wanted_among(added: Mapping[str, QuestionOutput], listed: Set[str]) -> frozenset[str]:
    """Return which of a question's outputs to compute. An empty `listed` means the defaults."""
    if not listed:
        return frozenset(name for name, output in added.items() if not output.on_request)
    named = [name for name in added if name in listed]
    brought = [other for name in named for other in added[name].brings if other in added]
    return frozenset([*named, *brought])


def call_for(model: Model, batch: Batch, outputs: Set[str]) -> Arrays:
    """Call a model for these outputs, whichever the study keeps. It may return others as well.

    To try other values of the parameters, repeat points with `Batch.take` and replace arrays of
    `by_point`. Each copy keeps its point's seed, so all its trials share their random numbers.
    """
    wanted = frozenset(outputs)
    if "outputs" in engine_keywords(model):
        batch = with_shared(batch, {"outputs": wanted})
    return call(model, dataclasses.replace(batch, outputs=wanted))


def with_shared(batch: Batch, arguments: dict[str, Any]) -> Batch:
    """Return the batch with other values for some of its shared arguments.

    The rest are still looked up at each call, which may be due a fresh copy of them.
    """
    others: Any = batch.shared
    return dataclasses.replace(batch, shared=ChainMap(arguments, others))
