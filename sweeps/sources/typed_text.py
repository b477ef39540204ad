"""What the kinds of model that are typed in the study have in common.

Such a source holds only text: the section, and the little that its reader needs to know of the
study. Each process reads that text once. `typed_equations.py` and `size_structured.py` build on it.
"""

from __future__ import annotations

import json
import re
from dataclasses import dataclass
from typing import Any

from .source import ModelRequest, ModelSource


@dataclass
class TypedText(ModelSource):
    """A model typed in the study. Its identity leaves out its spacing, units and labels."""

    # A JSON list: the section; the species, or null for a table's; the parameters that the study
    # names; and whatever else the kind needs. As text it can be the key of a cache.
    written: str
    code_hash: str = ""

    trusted = True
    inline = True
    how_it_differs = "the equations have changed"

    def section(self) -> dict[str, Any]:
        return dict(json.loads(self.written)[0])

    def compared(self, section: dict[str, Any]) -> dict[str, Any]:
        """Compare nothing, since the identity stands for the equations."""
        return {}

    @property
    def is_replaced(self) -> bool:
        """Whether a question replaces the model, so that no single run of it gives the outputs."""
        return any(question.replaces_model for question in self.questions)


def listed_species(request: ModelRequest) -> list[str] | None:
    """Return the species that the study lists, which may be none, or None for those of a table."""
    if request.species is None or isinstance(request.species, list):
        return [str(name).strip() for name in request.species or ()]
    return None


def given_names(request: ModelRequest) -> list[str]:
    """Return the names that have a value in the study, in order."""
    # A table's header may hold units or an element, and `columns` may rename it.
    names = {re.split(r"[ (\[]", name)[0] for name in request.names()}
    if isinstance(request.species, dict) and isinstance(request.species.get("columns"), dict):
        names |= {name.partition(".")[0] for name in request.species["columns"]}
    return sorted(names)
