"""Make a list of analyses from a store's results, so that one failure does not lose the rest.

`analyse` is what a run calls. For each request it calls the analysis's own `check` and `compute`
(see `method.py`), and adds what every stored analysis carries: its options, its wording and its
notes. This module does not import xarray, so that a process can hold finished analyses without it.
"""

from __future__ import annotations

import contextlib
import pickle
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from ...contract.fit import UNCONVERGED, UNCONVERGED_TEXT, rests_on_unconverged_fit
from ...design.model_warnings import stored_warnings
from ...errors import AnalysisError, SweepsError
from ...store.failures import cause_of
from . import conventions
from .method import Analysis, AnalysisRequest, method
from .wording import Wording

if TYPE_CHECKING:
    import xarray as xr

    from .results import Results

# What a computation or a drawing raises on values that it did not foresee. Trouble with the store,
# the disk or the workers is of other types, and still stops the command.
_UNFORESEEN = (ArithmeticError, AssertionError, AttributeError, LookupError, TypeError, ValueError)


class Packed(Mapping[str, "xr.Dataset"]):
    """Finished analyses by name, kept pickled until one is asked for.

    The process that computed a run can so pass them on, and print their notes, without the time
    that importing xarray takes.
    """

    def __init__(self, datasets: Mapping[str, xr.Dataset]) -> None:
        self.notes = {name: list(data.attrs["notes"]) for name, data in datasets.items()}
        self._pickled = {name: pickle.dumps(data, protocol=5) for name, data in datasets.items()}

    def __getitem__(self, name: str) -> xr.Dataset:
        data: xr.Dataset = pickle.loads(self._pickled[name])
        return data

    def __contains__(self, name: object) -> bool:
        return name in self._pickled

    def __iter__(self) -> Iterator[str]:
        return iter(self._pickled)

    def __len__(self) -> int:
        return len(self._pickled)


@dataclass
class Analysed:
    """The datasets that were made, by name, and a message for each analysis that failed."""

    made: Mapping[str, xr.Dataset] = field(default_factory=dict)
    errors: list[str] = field(default_factory=list)

    def __reduce__(self) -> tuple[Any, ...]:
        """Travel between processes as `Packed`."""
        packed = self.made if isinstance(self.made, Packed) else Packed(self.made)
        return Analysed, (packed, self.errors)


def analyse(results: Results, requests: Iterable[AnalysisRequest]) -> Analysed:
    """Make each requested analysis. One that fails is recorded, and the others go on."""
    datasets: dict[str, xr.Dataset] = {}
    errors: list[str] = []
    for request in requests:
        try:
            with catching_faults(request.kind, errors):
                for analysis in run_method(results, request):
                    datasets[_unused_name(analysis.name, datasets)] = analysis.data
        except AnalysisError as error:
            errors.append(f"{request.kind}: {error}")
    return Analysed(datasets, errors)


def run_method(results: Results, request: AnalysisRequest) -> Iterable[Analysis]:
    """Yield the datasets of one analysis, with all that is needed to draw them alone."""
    module = method(request.kind)
    module.check(results, request.options)
    for analysis in module.compute(results, request.options):
        analysis.data.attrs |= Wording.of(results.data).attrs() | {
            "analysis": request.kind,
            "options": request.options.model_dump_json(exclude_none=True),
            "notes": [
                *stored_warnings(results.data.attrs),
                *analysis.notes,
                *conventions.notes(results, _analysed_outputs(analysis, request)),
            ],
        }
        if rests_on_unconverged_fit(results.data.attrs):
            analysis.data.attrs[UNCONVERGED] = 1
            # The fit's own analysis gives the reasons.
            if "converged" not in analysis.data.attrs:
                analysis.data.attrs["notes"].insert(0, f"Warning: {UNCONVERGED_TEXT}")
        yield analysis


def _analysed_outputs(analysis: Analysis, request: AnalysisRequest) -> set[str]:
    """Return the names of the outputs that went into an analysis."""
    attrs = analysis.data.attrs
    named = (attrs.get("output"), attrs.get("line"), getattr(request.options, "output", None))
    return {name for name in (*named, *attrs.get("outputs", ())) if name}


def _unused_name(name: str, taken: Iterable[str]) -> str:
    """Return the name, numbered if it is taken: a second regime map is regime_map_2."""
    candidates = (name, *(f"{name}_{n}" for n in range(2, 1000)))
    return next(candidate for candidate in candidates if candidate not in taken)


@contextlib.contextmanager
def catching_faults(lead: str, faults: list[str]) -> Iterator[None]:
    """Let one analysis, figure or table fail without the loss of the others.

    An unforeseen error in the block is added to `faults`, after the words in `lead`. The package's
    own errors pass through, since the caller knows what they mean.
    """
    try:
        yield
    except SweepsError:
        raise
    except _UNFORESEEN as error:
        faults.append(f"{lead}: {cause_of(f'{type(error).__name__}: {error}')}")
