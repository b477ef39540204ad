"""Long programs: interpreted, compiled in pieces and compiled whole, they give the same bits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sweeps.numerics import modules, pieces, program, subroutines
from sweeps.numerics.elimination import sparse_solver
from sweeps.numerics.routine import Routine
from sweeps.numerics.trace import FUNCTIONS, Tape, do, if_less, needed

ODD = [0.0, -0.0, 1.0, -1.0, 0.5, 1e-310, 1e300, np.inf, -np.inf, np.nan]


@pytest.fixture
def run(monkeypatch):
    """Give a function that runs a body as "whole", "interpreted", or so many runs before pieces."""
    monkeypatch.setattr(pieces, "_PIECE", 40)
    kept = modules.file_of
    monkeypatch.setattr(modules, "file_of", lambda s, n: None if "pieces" in n else kept(s, n))

    def run(way, body, x):
        monkeypatch.setattr(program, "LONGEST_WHOLE", 10**6 if way == "whole" else 0)
        monkeypatch.setattr(pieces, "RUNS_INTERPRETED", way if isinstance(way, int) else 10**9)
        monkeypatch.setattr(pieces, "_loaded", {})
        routine = Routine(lambda _, x: body(x), 0, {"x": x.shape[1]})
        found = routine(np.empty((1, 0)), np.zeros(len(x), np.int64), x=x)
        versions = [len(each._versions) for each in pieces._loaded.values()]
        assert versions == {"whole": [], "interpreted": [1]}.get(way, [2])
        return found

    return run


def bits(values):
    return np.where(np.isnan(values), np.nan, values).view(np.int64)


def every_operation(x):
    a, b, c = x
    arithmetic = [a + b, a - b, a * b, a / b, -a, a * c + b, a * c - b, b - a * c, 0.1 * a - 3]
    others = [a**b, a**0.5, a**-1.0, 2**a, if_less(a, b, c, -0.0), do("random", 7.0, abs(c) < 1)]
    functions = [do(name, a) for name in (*FUNCTIONS, "bounded_exp")]
    # The inputs change places, so no update may be written before the others have been read.
    return {"x": [b, c, a], "values": [*arithmetic, *others, *functions, 0.0, np.inf, a]}


@pytest.mark.parametrize("way", ["interpreted", 1])
def test_every_operation_rounds_as_it_does_in_a_whole_program(run, way):
    random = np.random.default_rng(0)
    x = np.concatenate([random.normal(0, 3, (400, 3)), random.choice(ODD, (400, 3))])
    whole, found = run("whole", every_operation, x), run(way, every_operation, x)
    assert_array_equal(bits(found["x"]), bits(x[:, [1, 2, 0]]))
    assert_array_equal(bits(found["values"]), bits(whole["values"]))


def chaotic(x):
    """A ring of logistic maps, in which any other rounding soon shows, and a count of steps."""
    *ring, left = x
    grown = [3.9 * v * (1 - v) for v in ring]
    mixed = [0.99 * v + 0.01 * grown[k - 1] for k, v in enumerate(grown)]
    going = [if_less(0.0, left, new, old) for new, old in zip(mixed, ring, strict=True)]
    return {"x": [*going, left - (left > 0)], "again": [left - 1]}


def test_a_program_is_compiled_in_the_middle_of_its_work_and_no_bit_changes(run):
    x = np.column_stack([np.random.default_rng(0).random((11, 30)), np.full(11, 300.0)])
    whole = run("whole", chaotic, x)["x"]
    for way in ("interpreted", 77):
        assert_array_equal(run(way, chaotic, x)["x"], whole)


def test_a_later_run_starts_with_the_compiled_pieces(monkeypatch, tmp_path):
    monkeypatch.setattr(modules, "cache_folder", lambda _: tmp_path)
    monkeypatch.setattr(program, "LONGEST_WHOLE", 0)
    monkeypatch.setattr(pieces, "RUNS_INTERPRETED", 5)
    x, versions = np.array([[0.3, 0.4, 0.5, 0.6, 9.0]]), []
    for _ in range(2):
        monkeypatch.setattr(pieces, "_loaded", {})
        Routine(lambda _, x: chaotic(x), 0, {"x": 5})(np.empty((1, 0)), np.zeros(1, np.int64), x=x)
        versions += [len(each._versions) for each in pieces._loaded.values()]
    assert versions == [2, 1]


@pytest.mark.parametrize("way", ["interpreted", 1])
def test_a_subroutine_gives_what_its_function_gives(run, way, monkeypatch):
    monkeypatch.setattr(subroutines, "_FEWEST_OPERATIONS", 0)
    monkeypatch.setattr(subroutines, "_FEWEST_PER_ARGUMENT", 0)

    def stages(x, shared):
        outer = x[4] / 3

        def function(v):
            return [np.sin(v[0]) * outer + v[1] / x[4], v[0], outer, 2.0, v[2] / (1 + v[1] ** 2)]

        rates = shared(function, x[:4])
        found, point = [], x[:4]
        for _ in range(12):
            found += rates(point)
            point = [v / 2 + rate for v, rate in zip(point, found[-4:], strict=True)]
        return {"values": found}

    x = np.random.default_rng(0).uniform(0.5, 2, (9, 5))
    found = run(way, lambda x: stages(x, subroutines.shared_if_long), x)["values"]
    in_numpy = stages(list(x.T), lambda function, _: function)["values"]
    assert_allclose(found, np.column_stack(np.broadcast_arrays(*in_numpy)), rtol=1e-13)


def ring(n):
    return np.abs((np.arange(n)[:, None] - np.arange(n) + 1) % n - 1) <= 1


def hub(n):
    """The first state meets all others. Taken in order, it would fill the whole matrix."""
    return np.eye(n, dtype=bool) | (np.arange(n) == 0) | (np.arange(n)[:, None] == 0)


def core_and_tail(n):
    return ring(n) | ((np.arange(n) % 3 > 0) & (np.arange(n)[:, None] % 3 > 0))


@pytest.mark.parametrize("way", ["interpreted", 1])
@pytest.mark.parametrize("pattern", [ring(30), hub(30), core_and_tail(54), np.ones((33, 33), bool)])
def test_linear_systems_are_solved_as_numpy_solves_them(run, way, pattern):
    n, random = len(pattern), np.random.default_rng(0)
    matrices = (random.uniform(-1, 1, (9, n, n)) + n * np.eye(n)) * pattern
    right = random.normal(size=(9, n))

    def twice_solved(x):
        entries = iter(x[n:])
        matrix = [[next(entries) if is_set else 0.0 for is_set in row] for row in pattern]
        solved = sparse_solver(matrix, x[0].tape)
        return {"once": solved(x[:n]), "twice": solved(solved(x[:n]))}

    found = run(way, twice_solved, np.column_stack([right, matrices[:, pattern]]))
    once = np.linalg.solve(matrices, right[..., None])
    assert_allclose(found["once"], once[..., 0], rtol=0, atol=1e-15)
    assert_allclose(found["twice"], np.linalg.solve(matrices, once)[..., 0], rtol=0, atol=1e-16)


@pytest.mark.parametrize("shape", [ring, hub])
def test_a_sparse_system_takes_a_few_operations_for_each_state(shape):
    n, tape = 200, Tape()
    matrix = [
        [tape.input(n * (i + 1) + j) if is_set else 0.0 for j, is_set in enumerate(row)]
        for i, row in enumerate(shape(n))
    ]
    x = sparse_solver(matrix, tape)([tape.input(k) for k in range(n)])
    steps = [tape.operations[k] for k in needed(tape.operations, [v.position for v in x])]
    assert sum(map(len, steps)) < 80 * n
