"""Models of many states: the first run against release 0.2.0, and its growth with their number.

Times are CPU seconds of a study of four points in a new process, with an empty cache. To run one
part, name it: release (which takes the release a minute), kinds or growth.
"""

import os
import sys
import tempfile
from typing import Any

import numpy as np

from .release import ROOT, cpu_seconds, released_source
from .timing import report

Study = dict[str, Any]


def study_of(model: Study, axis: str, values: list[float], *outputs: str, **more: Any) -> Study:
    design = {"grid": {axis: values}}
    return {"model": model, "design": design, "outputs": outputs, "analyses": [], **more}


def life_cycle(n: int) -> Study:
    rates = {"N0": f"r * N{n - 1} / (1 + N{n - 1}) - N0"}
    rates |= {f"N{i}": f"N{i - 1} - N{i}" for i in range(1, n)}
    return study_of({"rates": rates}, "r", [2, 3, 4, 5], "attractor", "mean_N0")


def stiff_chain(n: int) -> Study:
    """The trajectory of a life cycle whose stages' rates span four powers of ten."""
    rates = life_cycle(n)["model"]["rates"]
    rates |= {f"N{i}": f"{10 ** (i % 5)} * (N{i - 1} - N{i})" for i in range(1, n)}
    return study_of({"rates": rates}, "r", [2, 3, 4, 5], "N0", parameters={"times": [10, 100]})


def competitors(n: int) -> Study:
    """Species that all meet, so that the equations grow with the square of their number."""
    model = {"rates": {"N[i]": "N[i] * (r[i] - d * N[i] - sum(alpha[i, j] * N[j]))"}}
    values = {"r": np.linspace(1, 2, n).tolist(), "alpha": 1 / n}
    more = {"species": [f"s{k}" for k in range(n)], "parameters": values}
    return study_of(model, "d", [0.2, 0.5, 1, 2], "attractor", "mean_N", **more)


def ring_of_patches(n: int) -> Study:
    """The invasion rates of two consumers, with a resource in each patch."""
    rates, m = {}, n // 3
    for k in range(m):
        dispersal = f"d[i] * (N{(k - 1) % m}[i] + N{(k + 1) % m}[i] - 2 * N{k}[i])"
        rates[f"R{k}"] = f"{1 + k / m:.3f} - R{k} - R{k} * sum(u[j] * N{k}[j])"
        rates[f"N{k}[i]"] = f"(u[i] * R{k} - 0.3) * N{k}[i] + {dispersal}"
    more = {"species": ["a", "b"], "parameters": {"d": [0.1, 0.3], "u": 1}}
    return study_of({"rates": rates}, "u.b", [0.8, 0.9, 1.1, 1.2], "invasion", **more)


def food_web(n: int) -> Study:
    """A third of the species are plants. Each other eats three of those before it."""
    random, plants = np.random.default_rng(0), n // 3
    diets = {i: random.choice(i, 3, replace=False).tolist() for i in range(plants, n)}
    food = {i: " + ".join(f"B{j}" for j in diet) for i, diet in diets.items()}
    rates = {f"B{i}": f"B{i} * (1 - B{i} / K)" for i in range(plants)}
    rates |= {f"B{i}": f"B{i} * (0.6 * F{i} / (1 + F{i}) - 0.05 - B{i})" for i in diets}
    for i, diet in diets.items():
        for j in diet:
            rates[f"B{j}"] += f" - B{j} * B{i} / (1 + F{i})"
    model = {"define": {f"F{i}": text for i, text in food.items()}, "rates": rates}
    return study_of(model, "K", [1, 2, 3, 4], "attractor", "mean_B0")


def lattice_of_maps(n: int) -> Study:
    following = {
        f"N{i}": f"0.9 * N{i} * exp(r * (1 - N{i} / {1 + i / n:.3f}))"
        f" + 0.05 * (N{(i - 1) % n} + N{(i + 1) % n})"
        for i in range(n)
    }
    return study_of({"next": following}, "r", [1, 1.5, 2.3, 2.4], "attractor", "mean_N0")


def indexed_patches(n: int) -> Study:
    """A model with an index of its own, which is run in loops."""
    model = {
        "indices": {"patch": {"as": ["p", "q"], "count": n}},
        "rates": {"N[p]": "r * N[p] * (1 - sum(exp(-(p - q) ** 2) * N[q])) + 0.01"},
    }
    return study_of(model, "r", [2, 3, 4, 5], "attractor", "mean_N")


def first_run(study: Study, source: Any = ROOT) -> float:
    with tempfile.TemporaryDirectory() as folder:
        os.environ |= {"SWEEPS_CACHE": os.path.join(folder, "cache"), "OMP_NUM_THREADS": "1"}
        return cpu_seconds(source, study, os.path.join(folder, "out.zarr"))


def release() -> None:
    for kind in (life_cycle, competitors):
        ours, released = (first_run(kind(60), source) for source in (ROOT, released_source()))
        name = kind.__name__.replace("_", " ")
        report(f"the first run of 60 states, {name}", ours, "the release", released)


def kinds() -> None:
    for kind in (
        stiff_chain,
        ring_of_patches,
        food_web,
        lattice_of_maps,
        indexed_patches,
    ):
        name = kind.__name__.replace("_", " ")
        print(f"the first run of 60 states, {name}: {first_run(kind(60)):.2g} s", flush=True)


def growth() -> None:
    for kind, counts in ((life_cycle, (4, 60, 200, 400)), (competitors, (30, 60, 120))):
        times = ", ".join(f"{n}: {first_run(kind(n)):.2g} s" for n in counts)
        print(f"by the number of states, {kind.__name__.replace('_', ' ')}: {times}", flush=True)


if __name__ == "__main__":
    for work in (release, kinds, growth):
        if work.__name__ in sys.argv[1:] or not sys.argv[1:]:
            work()
