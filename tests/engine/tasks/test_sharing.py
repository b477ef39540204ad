"""A chunk that proves far slower than its estimate is split, and shared among the cores."""

import collections
import threading
import time

import numpy as np
import pytest
import xarray as xr

import sweeps
from sweeps.engine.executors.executor import Threads
from sweeps.engine.searches import loop
from sweeps.engine.tasks import batches, pace, placement, sharing
from sweeps.numerics import interruption
from sweeps.numerics.interruption import OverdueError, checkpoint, slices, timed
from sweeps.store import failures
from sweeps.store.location import location_of
from tests.support.stores import run

CHAIN = {
    "model": {
        "rates": {
            "X": "X * (1 - X) - a * X * Y / (1 + b * X)",
            "Y": "a * X * Y / (1 + b * X) - 0.4 * Y",
        }
    },
    "parameters": {"initial_X": 0.8, "initial_Y": 0.2, "times": [0, 10, 200]},
    "design": {"grid": {"a": [4, 5, 6], "b": {"from": 0.5, "to": 3, "steps": 40}}},
    "outputs": ["X", "attractor", "mean_Y"],
    "analyses": [],
}


@pytest.fixture
def impatient(monkeypatch):
    """Make every batch of more than eight points overdue at its first checkpoint."""
    monkeypatch.setattr(pace.Pace, "slow_after", lambda self, points: 0.0)
    monkeypatch.setattr(pace, "_TIMES_STOPPED", 1e9)
    monkeypatch.setattr(interruption, "_SECONDS_BETWEEN_SLOW_KERNELS", 0.0)


@pytest.fixture
def pieces(monkeypatch):
    """The thread and the number of points of each piece that is computed."""
    computed, compute = [], sharing.finished_batches

    def noted(job, region, columns, rows):
        computed.append((threading.get_ident(), len(rows)))
        return compute(job, region, columns, rows)

    monkeypatch.setattr(sharing, "finished_batches", noted)
    return computed


def spin(seconds):
    end = time.thread_time() + seconds
    while time.thread_time() < end:
        pass


def test_a_call_is_stopped_at_a_checkpoint_once_its_time_is_up():
    with timed(0.05):
        checkpoint()
        spin(0.06)
        with pytest.raises(OverdueError):
            checkpoint()
    checkpoint()


def test_a_call_whose_time_goes_on_python_is_not_stopped():
    with timed(0.01) as stopwatch:
        for _ in range(100):
            spin(0.0003)
            checkpoint()
    assert stopwatch.seconds > 0.01
    assert not stopwatch.grows_with_points


def test_compiling_is_not_held_against_a_call():
    with timed(0.05) as stopwatch:
        spin(0.06)
        stopwatch.discount_compiling()
        checkpoint()
        assert stopwatch.seconds < 0.05


@pytest.mark.parametrize("points", [0, 1, 64, 65, 100_000])
def test_slices_cover_the_points_once(points):
    with timed(60):
        parts = list(slices(points))
    assert [row for part in parts for row in range(points)[part]] == list(range(points))
    assert all(part.start % 64 == 0 for part in parts)
    assert len(list(slices(points))) == min(points, 1)


@pytest.mark.thorough
@pytest.mark.parametrize("workers", [False, True])
def test_shared_points_have_the_same_results(workers, request, pieces, monkeypatch, tmp_path):
    whole = run(CHAIN | {"chunk": 80}, tmp_path / "whole.zarr")
    assert not pieces
    request.getfixturevalue("impatient")
    advanced = []
    monkeypatch.setattr(loop.Progress, "advance", lambda self, points: advanced.append(points))
    if workers:
        from distributed import Client

        local = {"processes": False, "n_workers": 2, "dashboard_address": "127.0.0.1:0"}
        with Client(**local, protocol="tcp://", host="127.0.0.1", set_as_default=False) as client:
            shared = run(CHAIN | {"chunk": 80}, tmp_path / "shared.zarr", client=client)
    else:
        shared = run(CHAIN | {"chunk": 80}, tmp_path / "shared.zarr")
    xr.testing.assert_equal(shared, whole)
    assert sum(points for _, points in pieces) == sum(advanced) == 120
    assert max(advanced) == 8


@pytest.mark.thorough
def test_a_refined_map_is_the_same_when_shared(request, pieces, tmp_path):
    grid = {"a": {"from": 0.5, "to": 6, "steps": 17}, "b": {"from": 0.5, "to": 3, "steps": 17}}
    design = {"grid": grid, "refine": {"output": "attractor", "coarse": 5}}
    study = CHAIN | {"design": design, "outputs": ["attractor"], "parameters": {}}
    whole = run(study, tmp_path / "whole.zarr")
    request.getfixturevalue("impatient")
    xr.testing.assert_equal(run(study, tmp_path / "shared.zarr"), whole)
    assert pieces


def slow_model(calls, failing=()):
    """A kernel that takes 2 ms a point, and says that it takes a tenth of that."""

    @sweeps.model(outputs={"y": sweeps.Output("y")}, cost=2e-4, nogil=True)
    def model(a):
        calls.append(a.copy())
        time.sleep(0.002 * len(a))
        if np.isin(a, failing).any():
            raise ValueError("no root")
        return {"y": a}

    return model


@pytest.fixture
def brief(monkeypatch):
    """Shorten the engine's times, so that a batch has 50 points and is slow after 0.08 s."""
    for module in (pace, batches):
        monkeypatch.setattr(module, "SLOW_SECONDS", 0.05)
    for module in ("sweeps.design.plan", pace.__name__, sharing.__name__):
        monkeypatch.setattr(f"{module}.BATCH_SECONDS", 0.01)
    monkeypatch.setattr(placement, "cores", lambda: 2)


@pytest.mark.thorough
def test_a_kernel_that_cannot_be_stopped_is_shared_after_its_first_batch(brief, pieces, store):
    failing = [70, 399]
    study = {"design": {"grid": {"a": [*range(400)]}}, "chunk": 400, "analyses": []}
    with pytest.warns(UserWarning, match="failed"):
        ds = run(study | {"model": slow_model([], failing)}, store)
    assert len({thread for thread, _ in pieces}) == 2
    assert sum(points for _, points in pieces) == 400
    # The model returns its own argument, whose memory each batch uses again.
    np.testing.assert_array_equal(ds.y, np.where(np.isin(ds.a, failing), np.nan, ds.a))
    recorded = failures.read(location_of(store), (0,))
    assert [failure.parameters["a"] for failure in recorded] == failing


@pytest.mark.thorough
def test_few_chunks_are_given_up_when_all_are_slow(brief, pieces, monkeypatch, store):
    monkeypatch.setattr(sharing, "_MOST_GIVEN_UP", 1)
    calls = []
    study = {"design": {"grid": {"a": [*range(1500)]}}, "chunk": 300, "analyses": []}
    ds = run(study | {"model": slow_model(calls)}, store)
    assert (ds.y == ds.a).all()
    assert sum(points for _, points in pieces) == 600
    sizes = collections.Counter(map(len, calls))
    assert sizes[50] <= 2


def test_tasks_of_a_quick_run_go_singly_until_it_proves_slow():
    both = threading.Barrier(2, timeout=30)
    began, met = time.monotonic(), []

    def task(context, item):
        both.wait()
        return time.monotonic() - began

    Threads(2, singly_until=began + 0.1).map(task, None, range(2), met.append)
    assert min(met) >= 0.1
