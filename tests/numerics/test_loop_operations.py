"""Each form of an instruction of a program of loops, against NumPy."""

import ctypes

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sweeps.numerics.loops import layout as at
from sweeps.numerics.loops.operations import address_of

ROOM = 400
ELEMENTWISE = {
    "copy": lambda a: a,
    "sub": np.subtract,
    "div": np.divide,
    "min": np.minimum,
    "max": np.maximum,
    "less": np.less,
    "at_most": np.less_equal,
    "equal": np.equal,
    "select": lambda a, b, c: np.where(a > 0, b, c),
    "flush": lambda a: np.where(np.abs(a) < 1e-200, 0, a),
    "log": np.log,
}
OPERANDS = {"copy": 1, "select": 3, "flush": 1, "log": 1}


def done(operation, memory, lengths, strides, in_place=False):
    """Return the memory after one instruction, and each array's places. Each has its `ROOM`."""
    starts = [0, 0, ROOM] if in_place else [ROOM * k for k in range(len(strides))]
    code = np.zeros(at.WIDTH, np.int64)
    code[: at.RESULT] = address_of(operation, lengths, strides, in_place), *lengths
    code[at.RESULT : at.RESULT + 3 * len(strides)] = np.column_stack([starts, strides]).ravel()
    after = memory.copy()
    function = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)(int(code[at.FUNCTION]))
    function(after.ctypes.data, code.ctypes.data)
    i, j = np.indices(lengths)
    return after, [
        s + i * outer + j * inner for s, (outer, inner) in zip(starts, strides, strict=True)
    ]


@pytest.mark.parametrize("operation", ELEMENTWISE)
def test_elementwise_operations_write_their_results_and_nothing_else(operation):
    values = [0.0, 1.0, -2.5, 3.0, 0.7, 1e-250, np.inf, np.nan]
    memory = np.random.default_rng(0).choice(values, 4 * ROOM)
    for lengths in ((1, 1), (3, 5), (2, 8), (3, 21)):
        operands = [(1, 3), (30, 1), (2, 0)][: OPERANDS.get(operation, 2)]
        after, (result, *read) = done(operation, memory, lengths, [(30, 1), *operands])
        expected = memory.copy()
        with np.errstate(all="ignore"):
            expected[result] = ELEMENTWISE[operation](*(memory[places] for places in read))
        assert_allclose(after, expected, rtol=3e-16)


@pytest.mark.parametrize(
    "strides",
    [
        pytest.param([(1, 0), (30, 1), (0, 1)], id="dot"),
        pytest.param([(0, 0), (1, 11), (1, 0)], id="gathered dot"),
        pytest.param([(0, 1), (30, 1), (1, 0)], id="columns"),
        pytest.param([(30, 1), (0, 1), (1, 0)], id="outer product"),
        pytest.param([(0, 1), (30, 1), (30, 1)], id="vector"),
        pytest.param([(1, 11), (30, 1), (0, 1)], id="scalar"),
    ],
)
def test_sums_of_products(strides):
    # Whole numbers, so that the order of a sum does not show.
    memory = np.random.default_rng(0).integers(-2, 3, 3 * ROOM).astype(float)
    for lengths in ((1, 1), (3, 5), (4, 8), (11, 29)):
        after, (result, a, b) = done("accumulate", memory, lengths, strides)
        expected = memory.copy()
        np.add.at(expected, result, memory[a] * memory[b])
        assert_array_equal(after, expected)


def test_a_running_maximum_takes_in_every_element():
    memory = np.random.default_rng(0).normal(size=2 * ROOM)
    after, (_, _, read) = done("max", memory, (9, 20), [(0, 1), (0, 1), (20, 1)], True)
    assert_array_equal(after[:20], np.maximum(memory[:20], memory[read].max(axis=0)))


@pytest.mark.parametrize("count", [1, 2, 7, 8, 9])
def test_the_row_of_a_time_in_a_table(count):
    memory, times = np.zeros(4 * ROOM), np.arange(-1, 12, 0.5)
    memory[ROOM : ROOM + len(times)] = times
    memory[2 * ROOM : 3 * ROOM], memory[3 * ROOM] = np.arange(ROOM), count
    after, _ = done("row", memory, (1, len(times)), [(0, 1), (0, 1), (0, 0), (0, 0)])
    assert_array_equal(after[: len(times)], np.clip(np.floor(times), 0, count - 1))
