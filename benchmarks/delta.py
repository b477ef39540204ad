"""Borgonovo's δ of 20,000 imported rows and five factors, against release 0.2.0.

Both sides run the whole command `sweeps analyse`, and are timed in CPU seconds. The output is a
sum of normal factors, for which δ is an integral that quadrature gives.
"""

import os
import resource
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import sweeps

from .commands import call
from .release import ROOT, released_source
from .timing import report

ROWS, WEIGHTS = 20_000, np.arange(1.0, 6.0)
FACTORS = list("abcde")


def exact(weight: float) -> float:
    """Half the mean area between the output's density and its density given one factor."""
    whole = np.linalg.norm(WEIGHTS)
    y, step = np.linspace(-8 * whole, 8 * whole, 4001, retstep=True)
    x = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)[:, None]
    given = stats.norm.pdf(y, weight * x, np.sqrt(whole**2 - weight**2))
    return float(np.abs(given - stats.norm.pdf(y, 0, whole)).sum(axis=1).mean() * step / 2)


def cpu_seconds(source: Path, table: Path, analysis: str) -> tuple[float, Path]:
    """The command's CPU time with the engine in `source`, and its store."""
    store = table.with_name(f"{source.name}-{analysis}.zarr")
    command = [sys.executable, "-c", "import sweeps.cli; sweeps.cli.main()", "analyse", table]
    command += ["--factors", ",".join(FACTORS), "--outputs", "y", "--analyses", analysis]
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    call(*command, "-o", store, cwd=source)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, store


def analysed(source: Path, table: Path) -> tuple[float, float, float]:
    """The time of the whole command, its excess over a quick analysis, and δ's largest error."""
    # The first command also leaves the bytecode.
    rest = min(cpu_seconds(source, table, name)[0] for name in ("pawn", "prcc"))
    seconds, store = cpu_seconds(source, table, "delta")
    errors = sweeps.open(store, "delta/y")["delta"].values - [exact(w) for w in WEIGHTS]
    return seconds, seconds - rest, float(np.abs(errors).max())


if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = "1"  # Threads that wait would count as CPU time.
    with tempfile.TemporaryDirectory() as folder:
        table, x = Path(folder, "runs.csv"), np.random.default_rng(0).normal(size=(ROWS, 5))
        pd.DataFrame(x, columns=FACTORS).assign(y=x @ WEIGHTS).to_csv(table, index=False)
        ours, theirs = (analysed(source, table) for source in (ROOT, released_source()))
        note = f"largest errors {ours[2]:.2g} and {theirs[2]:.2g}"
        report(f"δ of {ROWS:,} rows, whole command", ours[0], "0.2.0", theirs[0], note)
        report("the same, beyond a command with a quick analysis", ours[1], "0.2.0", theirs[1])
