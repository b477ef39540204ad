"""The functions that run on all lanes at once, against the C library in extended precision."""

import ctypes
import functools
import platform
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sweeps.numerics import elementary, machine_code
from sweeps.numerics.program import TapeProgram
from sweeps.numerics.routine import Routine
from sweeps.numerics.trace import FUNCTIONS, Tape, do

NUMPY = FUNCTIONS | {"pow": np.power}
OF_ONE = sorted(elementary.FUNCTIONS.keys() - {"pow"})
SIZES = [0, 5e-324, 1e-310, 2.3e-308, 1e-160, 1e-17, 0.5, 1, 1.5, 2, 3, 20, 700, 709.78, 709.79]
SIZES += [710.4, 711, 745.1, 745.2, 1e9, 1e10, 2.0**52 + 1, 2.0**53, 1e300, 1.797e308, np.inf]
SPECIAL = np.array([*SIZES, *np.negative(np.array(SIZES)), np.nan])
COUNT = 20_000

needs_long_doubles = pytest.mark.skipif(
    np.finfo(np.longdouble).eps > 1e-18, reason="the reference needs more digits than a double"
)
pytestmark = pytest.mark.skipif(
    not machine_code._has_fused_products(), reason="this processor gets the C library's functions"
)


@functools.cache
def routine(name, operands):
    return Routine(lambda _, x: {"y": [do(name, *x)]}, 0, {"x": operands})


def computed(name, *operands):
    x = np.column_stack(operands).astype(float)
    found = routine(name, len(operands))(np.empty((1, 0)), np.zeros(len(x), np.int64), x=x)
    return found["y"][:, 0]


def worst_error(name, *operands):
    """In units of the last place. Zeros, infinities, NaN and signs must be just as in C."""
    found = computed(name, *operands)
    with np.errstate(all="ignore"):
        exact = NUMPY[name](*(x.astype(np.longdouble) for x in operands))
        rounded = exact.astype(float)
    usual, numbers = np.isfinite(rounded) & (exact != 0), ~np.isnan(rounded)
    assert_array_equal(found[~usual], rounded[~usual])
    assert_array_equal(np.signbit(found[numbers]), np.signbit(rounded[numbers]))
    return (np.abs(found[usual] - exact[usual]) / np.spacing(np.abs(rounded[usual]))).max()


def arguments():
    random = np.random.default_rng(0)
    any_bits = random.integers(0, 0x7FF0 << 48, COUNT).view(float)
    near = 10 ** random.uniform(-17, 0, COUNT)
    turns = np.rint(10 ** random.uniform(0, 9, COUNT)) * (np.pi / 2)
    ranges = [random.uniform(0, top, COUNT) for top in (1, 3, 40, 750)]
    sizes = np.concatenate([any_bits, near, 1 - near, 1 + near, turns, *ranges])
    return np.concatenate([sizes, -sizes, SPECIAL])


@needs_long_doubles
@pytest.mark.parametrize("name", OF_ONE)
def test_a_function_is_right_to_the_last_place(name):
    assert worst_error(name, arguments()) < (1.5 if name in ("sinh", "cosh") else 1)


@needs_long_doubles
def test_powers_are_right_to_the_last_place():
    random, x = np.random.default_rng(1), arguments()
    with np.errstate(all="ignore"):
        up_to_overflow = random.uniform(-750, 750, len(x)) / np.log(np.abs(x))
    for y in (random.uniform(-4, 4, len(x)), up_to_overflow, np.rint(up_to_overflow)):
        assert worst_error("pow", x, y) < 1
    assert worst_error("pow", *(grid.ravel() for grid in np.meshgrid(SPECIAL, SPECIAL))) < 1


def test_results_that_a_double_can_hold_are_exact():
    """A user may compare or round them, as in floor(log10(N))."""
    n, x = np.arange(23), np.random.default_rng(2).lognormal(0, 20, 1000)
    tens = np.array([float(10**k) for k in range(23)])
    assert_array_equal(computed("log10", tens), n)
    assert_array_equal(computed("pow", 10 + 0 * n, n), tens)
    assert_array_equal(computed("pow", x, 1 + 0 * x), x)
    twos = np.arange(-1074, 1024)
    assert_array_equal(computed("log2", np.ldexp(1.0, twos)), twos)
    assert_array_equal(computed("pow", 2 + 0 * twos, twos), np.ldexp(1.0, twos))
    whole = np.arange(1.0, 5000)
    assert_array_equal(computed("pow", whole**2, 0.5 + 0 * whole), whole)
    assert_array_equal(computed("pow", -whole, 3 + 0 * whole), -whole * whole * whole)


@pytest.mark.parametrize("name", elementary.LIMITS)
def test_a_lane_beyond_the_limit_leaves_its_neighbours_alone(name):
    x = np.random.default_rng(3).uniform(-5, 5, 800)
    mixed = np.where(np.arange(800) % 8, x, 1e12)
    assert_array_equal(computed(name, mixed)[mixed == x], computed(name, x)[mixed == x])


def test_a_rough_power_is_within_two_per_cent():
    x = 10 ** np.random.default_rng(4).uniform(-300, 300, 5000)
    for y in (-1 / 8, -1 / 21):
        assert_allclose(computed("rough_power", x, y + 0 * x), x**y, rtol=0.02)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="reads x86 assembly")
def test_logarithms_and_powers_have_no_scalar_code():
    tape = Tape()
    x, y = tape.input(0), tape.input(1)
    program = TapeProgram(tape, {0: np.log(x) + x**y + np.exp(y)}, 0.0, 2)
    module = machine_code.module_of("f", program.steps, program.updates, program.flag)
    assert not any(f.is_declaration and not f.name.startswith("llvm.") for f in module.functions)
    code = machine_code.toolchain()[0].emit_assembly(module)
    assert not re.search(r"^\s+v?(?:fn?m)?(?:add|sub|mul|div)\d*sd\s", code, re.MULTILINE)


def test_sixteen_lanes_give_the_same_bits():
    tape = Tape()
    x, y = tape.input(0), tape.input(1)
    results = [do("pow", x, y), *(do(name, x) for name in OF_ONE)]
    program = TapeProgram(tape, dict(enumerate(results, start=2)), 0.0, 2 + len(results))
    kind = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p)
    block = np.zeros((program.rows, 16))
    block[:2] = np.random.default_rng(5).uniform(-1, 1, (2, 16))
    block[0, [3, 12]] = 1e12, 705.0
    kind(program.wide_address)(block.ctypes.data, None)
    expected = [computed("pow", *block[:2]), *(computed(name, block[0]) for name in OF_ONE)]
    assert_array_equal(block[2:], expected)
