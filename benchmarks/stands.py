"""Typed forests through time against the shipped kernels, in batches as a sweep computes them.

Times are of the processor. Each side is run just finely enough that the largest error in the batch
is within the accuracy that is stated. Only the typed side also checks its own error.
"""

import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from forest_models import kohyama
from tests.sizes.forests import BARRO_COLORADO, KOHYAMA, PINE_AND_HOLLY, PPA, point, varied
from tests.sizes.stands import batch, one_canopy, shipped_ppa
from tests.sizes.test_schemes import random_kohyama
from tests.support.evaluate import evaluate

from .timing import report

POINTS = 16
Run = Callable[[], Any]


def seconds(work: Run, repeats: int = 3) -> float:
    """The least processor time of `work`."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def cheapest(runs: list[Run], exact: Any, accuracy: float) -> tuple[float, float]:
    """The time for a point, and the error, of the first of ever finer runs that is accurate enough.

    An error is a share of the species' own value, or of 1 % of the commonest species'.
    """
    scale = np.maximum(exact, 0.01 * exact.max(axis=-1, keepdims=True))
    for run in runs:
        if (error := float(np.max(np.abs(run().reshape(exact.shape) - exact) / scale))) <= accuracy:
            break
    return seconds(run) / len(exact), error


def compare(work: str, ours: list[Run], theirs: list[Run], exact: Any, accuracy: float) -> None:
    (own, own_error), (peer, error) = (cheapest(runs, exact, accuracy) for runs in (ours, theirs))
    note = f"errors of {own_error:.1g} and {error:.1g}"
    report(f"{work}, to {accuracy:g}", own, "shipped", peer, note)


def typed(studies: list[Any], output: str) -> list[Run]:
    tolerances = (0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3, 3e-4)
    return [batch([varied(study, rtol=rtol) for study in studies], output) for rtol in tolerances]


def the_ppa(rng: np.random.Generator) -> None:
    studies = [varied(one_canopy(rng), times=[300]) for _ in range(POINTS)]

    def shipped(dt: float) -> Any:
        return shipped_ppa(studies, dt)["births"][:, -1]

    exact = (4 * shipped(1 / 64) - shipped(1 / 32)) / 3
    steps = [partial(shipped, 1 / n) for n in (0.5, 1, 2, 3, 4, 6, 8, 12, 16, 24)]
    for accuracy in (2e-2, 5e-3):
        compare("the PPA for 300 years", typed(studies, "births"), steps, exact, accuracy)


def one_point_of_the_ppa() -> None:
    """Both times include the Python around one call."""
    studies = [varied(PPA, times=[300], initial_individuals=0.01)]
    studies[0]["parameters"] |= {n: np.broadcast_to(v, 2) for n, v in PPA["parameters"].items()}

    def shipped(dt: float) -> Any:
        return shipped_ppa(studies, dt)["births"][:, -1]

    steps = [partial(shipped, dt) for dt in (2, 1, 0.5)]
    compare("one point of the PPA", typed(studies, "births"), steps, shipped(1 / 32), 5e-3)


def kohyama_1993(rng: np.random.Generator) -> None:
    sets = [random_kohyama(rng) for _ in range(POINTS)]
    values = {name: np.array([own[name] for own in sets]) for name in sets[0]}
    interval = values.pop("m")
    values = {name: v.reshape(POINTS, -1) * np.ones(3) for name, v in values.items()}

    def shipped(steps: int) -> Any:
        ages = {"mean_interval": interval, "max_age": 5 * interval, "steps": steps}
        return evaluate(kohyama.metacommunity, species=3, **values, **ages)["seed_output"]

    exact = (4 * shipped(1600) - shipped(800)) / 3
    steps = [partial(shipped, n) for n in (100, 140, 200, 280, 400, 560, 800)]
    studies = [varied(KOHYAMA, **own) for own in sets]
    compare("Kohyama 1993", typed(studies, "mean_seeds"), steps, exact, 1e-3)


def main() -> None:
    the_ppa(np.random.default_rng(0))
    one_point_of_the_ppa()
    kohyama_1993(np.random.default_rng(0))
    succession = batch([varied(BARRO_COLORADO, times=np.arange(0, 601, 25))], "basal_area")
    print(f"Barro Colorado for 600 years: {seconds(succession):.3g} s")
    for years in (2_000, 100_000):
        study = varied(PINE_AND_HOLLY, times=[years], rtol=0.03)
        point(varied(study, times=[1]), "basal_area")
        tracemalloc.start()
        point(study, "basal_area")
        print(f"{years:,} years: at most {tracemalloc.get_traced_memory()[1] / 1e3:.0f} kB")
        tracemalloc.stop()


if __name__ == "__main__":
    main()
