"""The CPU time per point of every family of model in the tests, for every question that it answers.

    python -m benchmarks.families [WORD ...]    # only the rows whose names have one of these words

There are three tables: the typed equations of `tests/reference/families/` at random points, the
typed forests of `tests/sizes/forests.py`, and each ready study with its own question, which covers
the shipped models, indices, events, noise and evolution. A cell is one call of the model on up to
1,024 points, after a call that has compiled it. Fewer are taken if they would need over a second.

Beside each time stands its ratio to the estimate by which the engine sizes its batches. The slowest
cells are listed at the end. All of it takes about a quarter of an hour.
"""

import math
import signal
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

import sweeps
from sweeps.contract.registry import installed_studies
from sweeps.engine.tasks.evaluation import checked_call, spread
from sweeps.numerics import notice
from sweeps.workflow.checking import check
from tests.reference.families import FAMILIES, Family
from tests.sizes import forests
from tests.support.forms import Form

MOST_POINTS, ENOUGH_SECONDS, LONGEST_SECONDS = 1024, 0.25, 90
REFUSED = "not offered"
Studies = dict[str, dict[str, Any]]


class Cell(NamedTuple):
    seconds: float
    points: int
    estimate: float

    def __str__(self) -> str:
        if math.isinf(self.seconds):
            return f"over {LONGEST_SECONDS} s"
        return f"{in_units(self.seconds)} ({self.seconds / self.estimate:.2g}×)"


class OutOfTimeError(BaseException):
    """A cell has used up its time."""


def in_units(seconds: float) -> str:
    size, unit = next((s, u) for s, u in ((1, "s"), (1e-3, "ms"), (0, "µs")) if seconds >= s)
    return f"{float(f'{seconds / (size or 1e-6):.2g}'):g} {unit}"


def of_equations(family: Family) -> Studies:
    form = Form(family)
    (model, species), points = form.study(), [form.parameters(k) for k in range(MOST_POINTS)]
    columns = {address: [point[address] for point in points] for address in points[0]}
    study = {"model": model, "species": species, "design": {"table": {"points": columns}}}
    state, times = next(iter(family.states)), np.linspace(0, 100 * family.pace, 11).round()
    parameter = next(address for address in columns if not address.startswith("initial_"))
    studies = {
        "trajectory": {"outputs": [state], "parameters": {"times": np.unique(times).tolist()}},
        "attractor": {"outputs": ["attractor", f"mean_{state}"]},
        "every state": {"outputs": ["stable_states"]},
        "elasticity": {"elasticities": {"of": f"mean_{state}", "vary": [parameter]}},
        "threshold": {"thresholds": {"of": "attractor", "vary": [parameter]}},
    }
    for nearby in ("elasticity", "threshold"):
        studies[nearby]["outputs"] = ["attractor", f"mean_{state}"]
    if family.populations:
        studies |= {"invasion": {"outputs": ["regime"]}, "persists": {"outputs": ["persists"]}}
    return {question: study | keys for question, keys in studies.items()}


def of_forest(study: dict[str, Any]) -> Studies:
    # The points differ by a hair, so that no result can be used twice.
    starts = study.get("parameters", {}).get("initial_individuals", 0.1) + np.arange(64) * 1e-9
    given = {k: v for k, v in study.get("parameters", {}).items() if k != "initial_individuals"}
    study = study | {"parameters": given, "design": {"grid": {"initial_individuals": starts}}}
    studies = {
        "trajectory": {"outputs": ["individuals"], "parameters": given | {"times": [0, 50, 200]}},
        "attractor": {"outputs": ["attractor", "mean_individuals"]},
        "every state": {"outputs": ["stable_states"]},
    }
    if len(study.get("species", ())) == 2:
        studies |= {"invasion": {"outputs": ["regime"]}, "persists": {"outputs": ["persists"]}}
    return {question: study | keys for question, keys in studies.items()}


def tables() -> Iterator[tuple[str, dict[str, Callable[[], Studies]]]]:
    """Yield each table's title, and by each row's name a function that makes its studies."""
    yield "Typed equations", {n: lambda f=f: of_equations(f) for n, f in FAMILIES.items()}
    named = {n.lower(): s for n, s in vars(forests).items() if n.isupper() and isinstance(s, dict)}
    typed = {name: study for name, study in named.items() if "model" in study}
    yield "Typed forests", {n: lambda s=s: of_forest(s) for n, s in typed.items()}
    ready = {name: sweeps.Study(name).to_dict() for name in installed_studies()}
    # A posterior has no points until it is fitted, and a benchmark of its own.
    plain = [name for name, study in ready.items() if "posterior" not in study.get("design", {})]
    yield "Ready studies", {n: lambda n=n: {"its own question": sweeps.Study(n)} for n in plain}


def measure(study: Any) -> Cell | None:
    """Time the model on ever more of the study's points. Return None if it refuses the question."""
    try:
        plan = check(study, "/nonexistent/out.zarr").plan
    except sweeps.StudyError:
        return None
    cell, points = Cell(math.inf, 0, plan.cost), 1 if plan.cost > 1e-2 else 8
    signal.alarm(LONGEST_SECONDS)
    try:
        while True:
            batch, _ = plan.at(spread(plan.design.shape, max(points, 2))[:points])
            # The first call may have to compile a routine that only these points need.
            for _ in range(2):
                start = time.process_time()
                checked_call(plan, batch, None)
                seconds = time.process_time() - start
                cell = Cell(seconds / batch.size, batch.size, plan.cost)
            if seconds > ENOUGH_SECONDS or points >= min(MOST_POINTS, plan.design.points):
                return cell
            points = min(MOST_POINTS, points * (16 if seconds < ENOUGH_SECONDS / 8 else 4))
    except OutOfTimeError:
        return cell
    finally:
        signal.alarm(0)


def out_of_time(*_: Any) -> None:
    raise OutOfTimeError


def main(words: list[str]) -> None:
    signal.signal(signal.SIGALRM, out_of_time)
    cells: dict[str, Cell] = {}
    for title, rows in tables():
        print(f"\n{title}")
        for name, studies in rows.items():
            if words and not any(word in f"{title} {name}" for word in words):
                continue
            row = {question: measure(study) for question, study in studies().items()}
            answered = {question: cell for question, cell in row.items() if cell}
            print(f"{name}: {', '.join(f'{q} {c or REFUSED}' for q, c in row.items())}", flush=True)
            cells |= {f"{name}, {question}": cell for question, cell in answered.items()}
    print("\nThe slowest")
    for name in sorted(cells, key=lambda name: -cells[name].seconds)[:10]:
        print(f"{name}: {cells[name]}, from {cells[name].points} points")


if __name__ == "__main__":
    with notice.shown(False):
        main(sys.argv[1:])
