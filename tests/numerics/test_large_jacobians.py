"""Jacobians of large systems, and the quick proofs of their stability, against NumPy."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sweeps.equations.tracing import written_out
from sweeps.numerics.dynamics.linearising import growth_of, rates_and_slopes, rates_at
from sweeps.sources.typed_equations import read_equations
from tests.support.indexed import trees

NESTED_SUMS = {
    "indices": {"size": {"as": ["x", "y"], "from": 0, "to": 2, "cells": 45}},
    "define": {"C": "integral(y * n[y])", "D": "integral(n[y] ** 2 / (a + C * y))"},
    "rates": {"n[x]": "integral(exp(-(x - y) ** 2) * n[y] / (1 + D * y)) - C * x * n[x]"},
}
RING = {"rates": {f"N{k}": f"a * N{k} * (1 - N{(k + 3) % 20}) + N{k // 2}" for k in range(20)}}


@pytest.mark.parametrize(
    ("model", "species", "sums"),
    [(trees(43), ["fir", "ash"], True), (NESTED_SUMS, [], True), (RING, [], False)],
)
def test_a_jacobian_equals_the_differences_of_the_rates(model, species, sums):
    equations = read_equations(json.dumps([model, species, ["s0", "g0", "f0", "q", "a"], []]))
    system, random = (
        written_out(equations.equations, tuple(species)).system,
        np.random.default_rng(0),
    )
    assert sums == (not system.is_traced and len(system.recording.program.shared_sums) > 1)
    n, constants = system.size, random.uniform(0.1, 0.5, (1, system.constants))
    x = random.uniform(0.05, 0.2, (2, n))
    slopes = rates_and_slopes(system, constants, np.zeros(2, np.int64), x)[2]
    ahead, behind = (
        rates_at(system, constants, np.zeros(n, np.int64), x[1] + step * np.eye(n), 0.0)
        for step in (1e-5, -1e-5)
    )
    assert_allclose(slopes[1], (ahead - behind).T / 2e-5, rtol=1e-7, atol=1e-10)


def test_the_stability_of_large_maps_is_that_of_their_eigenvalues():
    random, n = np.random.default_rng(0), 45
    radii = np.tile([0.3, 0.99, 0.99999, 1.00001, 1.01, 3], 3)
    matrices = random.normal(size=(len(radii), n, n))
    # Some are positive, and in others a disturbance grows for a long time before it decays.
    matrices[:6], matrices[6:12] = np.abs(matrices[:6]), np.triu(matrices[6:12])
    matrices *= (radii / np.abs(np.linalg.eigvals(matrices)).max(axis=1))[:, None, None]
    assert_array_equal(growth_of(matrices - np.eye(n), is_map=True) > 0, radii > 1)
