"""A model's second form, which computes a block of a grid from its axes alone.

A batch has a row of every argument for each point. For a closed form, to fill and read those rows
takes several times as long as the arithmetic. On a grid most of them repeat, so a shipped model may
also offer a `GridForm`, whose arguments are left to be broadcast, as NumPy's are. It must give the
same results as the model's function, to the last bit.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence, Set
from typing import Any, NamedTuple

from .call import Arrays
from .model import Model


class GridForm(NamedTuple):
    """A way of computing some of a model's outputs over a block of rows × columns of points."""

    outputs: frozenset[str]
    species_count: int
    # It takes the block's shape, and each parameter by name. A parameter's first two axes are the
    # block's, or have length 1 where it does not change. It returns the outputs and `problem`, with
    # the points on one axis, row after row.
    compute: Callable[..., Arrays]


# By the model's function itself, so that a function that wraps it does not inherit the form.
_FORMS: list[tuple[Callable[..., Any], GridForm]] = []


def offer_grid_form(model: Model, form: GridForm) -> None:
    """Let the engine use this form of the model, wherever it gives all that a study keeps."""
    _FORMS.append((model.function, form))


def grid_form_of(model: Model, outputs: Set[str], species: Sequence[str]) -> GridForm | None:
    """Return the model's form that gives these outputs for these species, if it has one."""
    for function, form in _FORMS:
        fits = outputs <= form.outputs and len(species) == form.species_count
        if function is model.function and fits:
            return form
    return None
