"""What is read off the form of typed equations agrees with what the solver learns of them."""

import pytest

from sweeps.analyses.common.typed_model import (
    equations_of,
    is_leslie_gower,
    is_lotka_volterra,
    population_states,
)
from tests.reference.families import FAMILIES, SPECIES
from tests.support.forms import Form

WITH_SPECIES = [name for name, family in FAMILIES.items() if family.populations]


def parsed(model, species):
    return equations_of(
        {"model": model, "species": list(species), "parameters": {}, "derive": {}, "design": {}}
    )


@pytest.mark.parametrize("changes", [(), ("reordered",), ("redundant",)])
@pytest.mark.parametrize("name", WITH_SPECIES)
def test_the_populations_of_published_models_are_found(name, changes):
    model, species = Form(FAMILIES[name], changes).study()
    for states in population_states(parsed(model, species), species):
        assert set(states) == set(FAMILIES[name].populations)


STAGES = {"J[i]": "f[i] * A[i] - g * J[i]", "A[i]": "g * J[i] - A[i] * sum(A[j])"}


@pytest.mark.parametrize(
    "other",
    [
        {"litter[i]": "A[i] - litter[i] * sum(litter[j])"},
        {"trait[i]": "A[i] * (sum(A[j]) - trait[i])"},
        {"quota[i]": "uptake - quota[i]"},
        {"enemy[i]": "enemy[i] * (A[i] - d)"},
        {"food[k]": "food[k] * (1 - food[k] - sum(A[j]))"},
    ],
)
def test_other_states_with_an_index_are_no_stages(other):
    equations = parsed({"rates": other | STAGES}, SPECIES)
    assert population_states(equations, SPECIES) == [["J", "A"], ["J", "A"]]


def test_a_named_species_has_its_seedlings_and_not_its_resource():
    rates = {
        "S": "f * R * P - S",
        "P": "S - m * P",
        "Q": "Q * (R - m)",
        "R": "R * (1 - R - P - Q)",
    }
    assert population_states(parsed({"rates": rates}, "PQ"), "PQ") == [["S", "P"], ["Q"]]


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        ("r[i] * N[i] * (1 - sum(a[i, j] * N[j]) / K[i])", True),
        ("exp(r[i]) * N[i] - N[i]^2 - N[i] * crowd", True),
        ("N[i] * (1 - sum(where(x[j] < x[i], N[j], 0)))", True),
        ("N[i] * (1 - crowd) + arrivals", False),
        ("N[i] * (1 - crowd) + mutation * crowd", False),
        ("N[i] * (N[i] - 0.1) * (1 - crowd)", False),
        ("N[i] * (1 / (1 + crowd) - m)", False),
        ("N[i] * (1 - max(N[j]))", False),
        ("N[i] * where(crowd < 1, 1, -1)", False),
    ],
)
def test_lotka_and_volterras_model_is_known_however_it_is_typed(rate, expected):
    model = {"define": {"crowd": "sum(N[j])"}, "rates": {"N[i]": rate}}
    assert is_lotka_volterra(parsed(model, SPECIES), SPECIES) == expected


@pytest.mark.parametrize(
    ("following", "expected"),
    [
        ("f[i] * N[i] / (1 + crowd)", True),
        ("(1 - g[i]) * s * N[i] + f[i] * g[i] * N[i] / (1 + sum(a[i, j] * g[j] * N[j]))", True),
        ("N[i] * (s + f[i] / (1 + crowd / K))", True),
        ("f[i] * N[i] / (1 + crowd)^2", False),
        ("f[i] * N[i] / (1 + crowd^b)", False),
        ("f[i] * N[i] / (1 + crowd) + arrivals", False),
        ("f[i] * N[i] / (1 + crowd) * N[i] / (A + N[i])", False),
        ("f[i] * N[i] * (1 - crowd) / (1 + crowd)", False),
        ("f[i] * N[i] * exp(-crowd)", False),
        ("N[i] * (1 + r * (1 - crowd))", False),
    ],
)
def test_annual_plants_are_known_by_their_yearly_factor(following, expected):
    model = {"define": {"crowd": "sum(N[j])"}, "next": {"N[i]": following}}
    assert is_leslie_gower(parsed(model, SPECIES), SPECIES) == expected
