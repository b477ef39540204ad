"""Invasion graphs and evolution, against release 0.2.0: `python -m benchmarks.questions`.

Each study is run whole, store and all, in a process that has already run it once. Each is timed at
two sizes, since a short run is mostly the tenth of a second that it takes to plan and store any.
"""

import tempfile
import warnings
from pathlib import Path

import numpy as np

import sweeps

from .release import here_and_released

ANNUAL_PLANT = (
    "(1 - g[i]) * s * N[i] + lambda[i] * g[i] * N[i] / (1 + sum(alpha[i, j] * g[j] * N[j]))"
)
ALPHA = [
    [0.156, 0.191, 0.046, 0.191, 0.076, 0.096],
    [0.169, 0.229, 0.119, 0.025, 0.156, 0.117],
    [0.079, 0.162, 0.219, 0.102, 0.044, 0.093],
    [0.057, 0.067, 0.155, 0.159, 0.107, 0.197],
    [0.193, 0.150, 0.117, 0.070, 0.246, 0.195],
    [0.113, 0.041, 0.132, 0.160, 0.130, 0.278],
]
INFECTION = {
    "S": "1 - 0.1 * S - S * sum(b * sqrt(v[j]) * I[j])",
    "I[i]": "(b * sqrt(v[i]) * S - v[i] - 0.1) * I[i]",
}
# Real outputs must agree with the release's to this share of their largest value.
AGREEMENT = 1e-6


def annual_plants(points: int) -> dict:
    fecundities = {f"lambda.{name}": {"low": 700, "high": 1400} for name in "abcdef"}
    return {
        "model": {"next": {"N[i]": ANNUAL_PLANT}},
        "species": list("abcdef"),
        "parameters": {"s": 0.3, "g": [0.56, 0.36, 0.7, 0.51, 0.51, 0.65], "alpha": ALPHA},
        "design": {"qmc": {"n": points, "factors": fecundities}},
        "outputs": ["persists"],
        "analyses": [],
    }


def virulence(points: int) -> dict:
    return {
        "model": {"rates": INFECTION},
        "evolve": {"trait": "v", "low": 0.01, "high": 2, "start": 1},
        "design": {"grid": {"b": {"from": 0.5, "to": 2, "steps": points}}},
        "analyses": [],
    }


def differing(folder: str, names: list[str]) -> int:
    """Count the points at which the two stores differ, in status or in one of these outputs."""
    with warnings.catch_warnings():
        # The release's store is told that it has the results of an earlier solver.
        warnings.simplefilter("ignore", sweeps.SweepsWarning)
        here, released = (sweeps.open(Path(folder, f"{side}.zarr")) for side in ("here", "release"))
    differs = np.zeros(here.status.size, dtype=bool)
    for name in ("status", *names):
        new, old = (store[name].values.astype(float) for store in (here, released))
        allowed = AGREEMENT * np.nanmax(np.abs(old))
        agrees = np.isclose(new, old, rtol=0, atol=allowed, equal_nan=True)
        differs |= ~agrees.reshape(len(differs), -1).all(axis=1)
    return int(differs.sum())


def main() -> None:
    evolved = ["richness", "ending", "traits", "abundance", "fitness"]
    for title, study, sizes, outputs in (
        ("persists of six annual plants", annual_plants, (128, 1024), ["persists"]),
        ("the evolution of virulence", virulence, (32, 128), evolved),
    ):
        for points in sizes:
            with tempfile.TemporaryDirectory() as folder:
                here, released = here_and_released(study(points), study(points), folder)
                wrong = differing(folder, outputs)
            print(
                f"{title}, {points} points: {1e3 * here / points:.3g} ms of CPU a point, against "
                f"{1e3 * released / points:.3g} in the release: {released / here:.3g} times as "
                f"fast, and {wrong} points differ",
                flush=True,
            )


if __name__ == "__main__":
    main()
