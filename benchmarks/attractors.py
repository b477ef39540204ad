"""The search for attractors, against release 0.2.0: a chaotic food chain, and two regime maps.

In the maps, the residents change along both axes, so none is settled once for many points. Times
are CPU seconds, after compiling. The answers must be the release's.
"""

import copy
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import sweeps

from .equations import typed_maps
from .release import ROOT, cpu_seconds, here_and_released
from .timing import report

# Hastings and Powell (1991), Ecology 72, 896. Along b it rests, cycles, doubles and turns chaotic.
FOOD_CHAIN = {
    "model": {
        "rates": {
            "X": "X * (1 - X) - 5 * X * Y / (1 + b * X)",
            "Y": "5 * X * Y / (1 + b * X) - 0.1 * Y * Z / (1 + 2 * Y) - 0.4 * Y",
            "Z": "0.1 * Y * Z / (1 + 2 * Y) - 0.01 * Z",
        }
    },
    "parameters": {"initial_X": 0.8, "initial_Y": 0.2, "initial_Z": 8},
    # The release has no others. Unless told, a study of one axis now also lists every stable state.
    "outputs": [
        "attractor",
        "period",
        *(f"{w}_{x}" for x in "XYZ" for w in ("mean", "min", "max")),
    ],
    "design": {"grid": {"b": {"from": 2, "to": 3.2, "steps": 256}}},
    "analyses": [],
}
# The same with default outputs and analyses. It then lists every stable state, from 75 starts at
# each point, and places the special points along b. The release did neither.
WITH_EVERY_STATE = {key: FOOD_CHAIN[key] for key in ("model", "parameters", "design")}


def studies() -> Iterator[tuple[str, dict[str, Any], int]]:
    """Each study, with the steps of a smaller one that compiles all that it needs."""
    yield "the Hastings–Powell chain", FOOD_CHAIN, 16
    yield "the Hastings–Powell chain with its default outputs", WITH_EVERY_STATE, 16
    for title, study in typed_maps():
        if "both axes" in title:
            yield title, study, 24


def agreement(here: Any, released: Any) -> str:
    """Check the classes and the numbers of two stores against each other, and say how they differ.

    Whether an orbit falls into a narrow window of the chaos in time is a matter of rounding, and
    so are the last digits of a chaotic mean. All else must agree.
    """
    both = ((here.status == sweeps.Status.OK) & (released.status == sweeps.Status.OK)).values
    assert both.mean() > 0.999
    name = "regime" if "regime" in here else "attractor"
    same = both & (here[name] == released[name]).values
    if name == "regime":
        assert (same == both).all()
        worst = np.abs(here.invasion - released.invasion).values[same].max()
        assert worst < 1e-6
        return f"equal regimes, rates within {worst:.1g}; {(~both).sum()} points without both"
    assert same.mean() > 0.98
    means = [np.abs(here[f"mean_{x}"] / released[f"mean_{x}"] - 1).values for x in "XYZ"]
    chaotic = (here.attractor == 2).values
    regular, irregular = (np.max(means, axis=0)[same & rows].max() for rows in (~chaotic, chaotic))
    assert regular < 1e-6
    assert irregular < 0.02
    return (
        f"{same.sum()} of {same.size} attractors of one kind, with means within {regular:.1g}, "
        f"or {irregular:.1g} on chaos"
    )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "This store should be run again")
    for title, study, steps in studies():
        small, points = copy.deepcopy(study), 1
        for axis in small["design"]["grid"].values():
            points, axis["steps"] = points * axis["steps"], steps
        with tempfile.TemporaryDirectory() as folder:
            # A few programs are compiled only once a run has proved long, and then kept on disk.
            cpu_seconds(ROOT, study, str(Path(folder, "first.zarr")))
            now, before = here_and_released(study, small, folder)
            stores = (sweeps.open(Path(folder, name)) for name in ("here.zarr", "release.zarr"))
            note = f"{now:.3g} s against {before:.3g} s in all; {agreement(*stores)}"
        report(f"a point, {title}", now / points, "0.2.0", before / points, note)
