"""Under `evolve`, systems of the residents and one mutant answer as that of all the types does."""

import numpy as np
import pytest

from sweeps.contract.community import type_names
from sweeps.equations import community
from sweeps.equations.few_types import can_be_narrowed
from sweeps.sources.typed_equations import read_equations
from tests.support.equations import planned

TYPES = 5
SIMILAR = "exp(-(x[i] - x[j])**2 * 8)"
MODELS = {
    "pairs": ({"next": {"N[i]": f"3 * N[i] / (1 + sum(a[i, j] * {SIMILAR} * N[j]))"}}, {}),
    "total": (
        {
            "rates": {
                "S": "sum((x[j] + 0.1) * I[j]) - S * sum(x[j] / (1 + x[j]) * I[j])",
                "I[i]": "(x[i] / (1 + x[i]) * S - x[i] - 0.1) * I[i]",
            }
        },
        {"initial_S": 9.0},
    ),
    "frequencies": (
        {
            "define": {"w[i]": f"x[i] - 2 * sum({SIMILAR} * p[j])"},
            "rates": {"p[i]": "p[i] * (w[i] - sum(w[j] * p[j]))"},
        },
        {"initial_p": 1.0},
    ),
}


def _equations(model):
    given = {"x": 0.5, **({"a": 1} if "a[i, j]" in str(model) else {})}
    return read_equations(planned(model, "ab", **given).source.written).equations


@pytest.mark.thorough
@pytest.mark.parametrize("name", MODELS)
def test_narrow_systems_give_the_answers_of_the_wide_one(name, monkeypatch):
    model, starts = MODELS[name]
    equations, random = _equations(model), np.random.default_rng(0)
    residents = np.arange(TYPES) < random.integers(0, 4, (40, 1))
    x = random.uniform(0.1, 1.5, residents.shape)
    # Rows are filled up with copies of one mutant.
    x[::2, -1] = x[::2, -2]
    values = {"x": x, "a": random.uniform(0.5, 1, (40, TYPES, TYPES)), "rtol": 1e-6}
    for state in equations.states:
        shape = (40, *equations.shape_of(state, TYPES))
        values[f"initial_{state}"] = np.full(shape, starts.get(f"initial_{state}", 0.1))
    given = equations, residents, type_names(TYPES), values | {"run_length": 1024}, None, True

    assert can_be_narrowed(equations)
    narrow = community.settle_community(*given)
    monkeypatch.setattr(community, "can_be_narrowed", lambda _: False)
    wide = community.settle_community(*given)
    for key in ("persists", "attracts", "doubtful", "problem"):
        np.testing.assert_array_equal(narrow[key], wide[key])
    assert not wide["problem"].any()
    kept = wide["persists"]
    assert kept[residents.any(axis=1)].sum() > 5
    np.testing.assert_allclose(narrow["abundance"][kept], wide["abundance"][kept], atol=1e-9)
    mutants = kept[:, None] & ~residents
    np.testing.assert_allclose(narrow["growth"][mutants], wide["growth"][mutants], atol=1e-9)


@pytest.mark.parametrize("crowding", ["sum(N[j] + 0.01)", "sum(N[j]) * sum(x[j])"])
def test_equations_that_count_absent_types_are_not_narrowed(crowding):
    assert not can_be_narrowed(_equations({"next": {"N[i]": f"x[i] * N[i] / (1 + {crowding})"}}))
