"""Grids of 10⁸ and 10⁹ regimes: the whole command against its peers, and the engine's overhead.

xyzpy and EMA Workbench run a smaller grid in memory on every core at once, each in a process that
has done its imports. They are credited with linear time, and with drawing and storing nothing.
"""

import multiprocessing
import os
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import zarr
from zarr.codecs import ZstdCodec

import sweeps
from forest_models.two_stage._pair import pair_regimes

from . import grid_peers as peers
from .commands import call, run_study
from .grid_peers import STEPS
from .timing import interleaved_medians, report

CORES = len(os.sched_getaffinity(0))


def study(steps: int) -> dict:
    ranges = {"m.maple": peers.MORTALITY, "alpha.beech.maple": peers.SHADING}
    grid = {name: {"from": low, "to": high, "steps": steps} for name, (low, high) in ranges.items()}
    return sweeps.Study("beech-maple").set({"design.grid": grid, "outputs": ["regime"]}).to_dict()


def in_process(study: dict, store: Path) -> np.ndarray:
    options = {"overwrite": True, "draw": False, "progress": False}
    return sweeps.run(study | {"analyses": []}, store, **options)["regime"]


def bare(store: Path, rows_a_chunk: int = 500, rows_a_call: int = 4) -> None:
    """The kernel on arguments that are reused as far as they can be, and one array written."""
    mortality, shading = peers.axes(STEPS)
    shape = {"shape": (STEPS, STEPS), "chunks": (rows_a_chunk, STEPS), "dtype": "int8"}
    array = zarr.create_array(store, **shape, compressors=ZstdCodec(level=1), overwrite=True)

    def work(starts: range) -> None:
        values = [10, 22.6], [10, 11], [0.1, 0.17], [0.1, 0.1], [[10, 4], [11, 10]], 0
        size = rows_a_call * STEPS
        c, g, m, n, alpha, wind = (np.repeat(np.array([v], float), size, axis=0) for v in values)
        alpha[:, 0, 1] = np.tile(shading, rows_a_call)
        chunk, problem = np.empty((rows_a_chunk, STEPS), np.int8), np.empty(size, np.int8)
        for start in starts:
            for row in range(0, rows_a_chunk, rows_a_call):
                swept = mortality[start + row : start + row + rows_a_call]
                m.reshape(rows_a_call, STEPS, 2)[..., 1] = swept[:, None]
                regime = chunk[row : row + rows_a_call].ravel()
                pair_regimes(c, g, m, n, alpha, wind, regime, problem)
            array[start : start + rows_a_chunk] = chunk

    shares = [range(0, STEPS, rows_a_chunk)[core::CORES] for core in range(CORES)]
    with ThreadPoolExecutor(CORES) as pool:
        list(pool.map(work, shares))


def agree(name: str, ours: np.ndarray, theirs: np.ndarray) -> None:
    if wrong := np.count_nonzero(np.asarray(ours) != theirs):
        raise SystemExit(f"{name} differs from us in {wrong:,} cells")


def main(folder: Path) -> None:
    ours, theirs, full = folder / "ours.zarr", folder / "theirs.zarr", study(STEPS)
    engine, kernel = interleaved_medians(
        partial(in_process, full, ours), partial(bare, theirs), repeats=9
    )
    agree("the bare kernel", sweeps.open(ours)["regime"], zarr.open_array(theirs)[:])
    print(f"engine overhead, in one process: {engine:.3g} s over {kernel:.3g} s", end=" ")
    print(f"for the kernel and a bare write, ratio {engine / kernel:.3g}")

    smaller = {"xyzpy": (peers.with_xyzpy, 1000), "EMA Workbench": (peers.with_ema_workbench, 150)}
    script = partial(call, sys.executable, "-m", "benchmarks.grid_peers", theirs)
    with ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn")) as pool:

        def on_every_core(peer: Callable[[int], np.ndarray], steps: int) -> np.ndarray:
            return list(pool.map(peer, [steps] * CORES))[-1]

        works = [partial(on_every_core, *work) for work in smaller.values()]
        command, scripted, *others = interleaved_medians(
            partial(run_study, full, ours), script, *works, repeats=7
        )
        agree("the script", sweeps.open(ours)["regime"], zarr.open_array(theirs)[:])
        work = f"10⁸ regimes, whole command, {CORES} cores"
        report(work, command, "NumPy + Dask + zarr script", scripted)
        for (name, (peer, steps)), seconds in zip(smaller.items(), others, strict=True):
            agree(name, in_process(study(steps), ours), on_every_core(peer, steps))
            each = seconds / steps**2
            note = f"{each * 1e6:.3g} µs per point per core"
            report(work, command, name, each * STEPS**2 / CORES, note)


def billion(folder: Path, steps: int = 32_000) -> None:
    ours, theirs = folder / "ours.zarr", folder / "theirs.zarr"
    script = partial(call, sys.executable, "-m", "benchmarks.grid_peers", theirs, steps)
    command, scripted = interleaved_medians(partial(run_study, study(steps), ours), script)
    regimes, array = sweeps.open(ours)["regime"], zarr.open_array(theirs)
    for start in range(0, steps, 2000):
        agree("the script", regimes[start : start + 2000], array[start : start + 2000])
    work = f"10⁹ regimes, whole command, {CORES} cores"
    report(work, command, "NumPy + Dask + zarr script", scripted)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        billion(Path(scratch))
        main(Path(scratch))
