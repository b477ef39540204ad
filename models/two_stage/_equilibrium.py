"""The equilibria of the two-stage model with linear shading. Equation numbers are the thesis's."""

from collections.abc import Iterator, Set
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sweeps import Parameter, Problem, Setting, model
from sweeps.contract.community import Settled
from sweeps.contract.grid_form import GridForm, offer_grid_form

from . import _declarations as shared

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Rates = tuple[Floats, Floats, Floats, Floats, Floats, Floats]  # c, g, m, n, alpha, windstorm
Results = dict[str, NDArray[Any]]

_ALL = frozenset(shared.EQUILIBRIUM_OUTPUTS)
# Every subset of the species is tried: about a minute a point at this many.
_MOST_SPECIES = 25
# In the light form γ has rank 2: with only space and light to compete for, no three coexist.
_MOST_IN_LIGHT = 2
_UNKNOWN_CYCLE = 3


def _cost(setting: Setting, subsets: float) -> float:
    if len(setting.species) != 2:
        return 5e-6 + 1.5e-8 * len(setting.species) * subsets
    return 3e-9 if setting.outputs <= {"regime"} else 5e-8


def _check_species(setting: Setting) -> Iterator[tuple[str, str]]:
    if len(setting.species) > _MOST_SPECIES:
        yield (
            "alpha",
            f"every subset of the species is tried, so there can be at most {_MOST_SPECIES}:"
            " use two_stage.light or two_stage.dynamics for more",
        )


def settle(
    residents: Flags,
    /,
    c: Floats,
    g: Floats,
    m: Floats,
    n: Floats,
    alpha: Floats,
    windstorm: Floats,
) -> Settled:
    return _settle(residents, (c, g, m, n, alpha, windstorm), most_together=c.shape[1])


def _settle_in_light(
    residents: Flags,
    /,
    c: Floats,
    g: Floats,
    m: Floats,
    a: Floats,
    b: Floats,
    sigma: Floats,
    windstorm: Floats,
) -> Settled:
    return _settle(residents, (c, g, m, *_shading(a, b, sigma), windstorm), _MOST_IN_LIGHT)


@model(
    revision=1,
    parameters={**shared.LIFE_HISTORY, **shared.SHADING, "windstorm": shared.WINDSTORM},
    outputs=shared.EQUILIBRIUM_OUTPUTS,
    conventions=[shared.SEVERAL_STATES],
    problems={
        **shared.PROBLEMS,
        _UNKNOWN_CYCLE: Problem(
            "not_converged",
            "no equilibrium is stable, so the community cycles: two_stage.dynamics shows who"
            " persists; or leave present and richness out of the outputs",
        ),
    },
    cost=lambda setting: _cost(setting, 2 ** len(setting.species)),
    check=_check_species,
    community=settle,
    nogil=True,
    reference=shared.REFERENCE,
)
def equilibrium(
    c: Floats,
    g: Floats,
    m: Floats,
    n: Floats,
    alpha: Floats,
    windstorm: Floats,
    outputs: Set[str] = _ALL,
) -> Results:
    """Stable states of canopy trees and their shaded juveniles, for any number of species."""
    return _solve((c, g, m, n, alpha, windstorm), outputs, most_together=c.shape[1])


def _regimes_on_grid(shape: tuple[int, int], **rates: Floats) -> Results:
    from ._pair_grid import pair_regimes_on_grid

    in_order = [rates[name] for name in ("c", "g", "m", "n", "alpha", "windstorm")]
    regime, problem = np.empty(shape, np.int8), np.empty(shape, np.int8)
    pair_regimes_on_grid(in_order, regime, problem)
    return {"regime": regime.ravel(), "problem": problem.ravel()}


offer_grid_form(equilibrium, GridForm(frozenset({"regime"}), 2, _regimes_on_grid))


@model(
    revision=1,
    parameters={
        **shared.LIFE_HISTORY,
        "a": shared.DARK_MORTALITY,
        "b": Parameter(
            "fall in juvenile mortality in full light",
            dims=shared.SPECIES,
            units=shared.RATE,
            at_least=0,
        ),
        "sigma": shared.OPACITY,
        "windstorm": shared.WINDSTORM,
    },
    outputs=shared.EQUILIBRIUM_OUTPUTS,
    conventions=[shared.SEVERAL_STATES],
    problems={
        **shared.PROBLEMS,
        shared.IMMORTAL_JUVENILES: Problem(
            "invalid", "juveniles must die in any light: keep b below a"
        ),
    },
    cost=lambda setting: 4e-9 + _cost(setting, len(setting.species) ** 2 / 2),
    community=_settle_in_light,
    nogil=True,
    reference=shared.REFERENCE,
)
def light(
    c: Floats,
    g: Floats,
    m: Floats,
    a: Floats,
    b: Floats,
    sigma: Floats,
    windstorm: Floats,
    outputs: Set[str] = _ALL,
) -> Results:
    """Stable states when juvenile mortality falls linearly with the light that crowns let by."""
    return _solve((c, g, m, *_shading(a, b, sigma), windstorm), outputs, _MOST_IN_LIGHT)


def _shading(a: Floats, b: Floats, sigma: Floats) -> tuple[Floats, Floats]:
    from ._rates import linear_shading

    n, alpha = np.empty(a.shape), np.empty((*a.shape, a.shape[1]))
    linear_shading(a, b, sigma, n, alpha)
    n.flags.writeable = alpha.flags.writeable = False  # One compiled kernel serves both models.
    return n, alpha


def _settle(residents: Flags, rates: Rates, most_together: int) -> Settled:
    from ._residents import settle_residents

    residents = np.array(residents, order="C")  # One compiled kernel serves every caller.
    persists, attracts, doubtful = np.zeros((3, len(residents)), np.bool_)
    growth, error, cover = np.zeros((3, *residents.shape))
    problem = np.zeros(len(residents), np.int8)
    flags = persists, attracts, doubtful
    settle_residents(residents, *rates, most_together, *flags, growth, error, cover, problem)
    return {
        "persists": persists,
        "growth": growth,
        "error": error,
        "attracts": attracts,
        "abundance": cover,
        "doubtful": doubtful,
        # Even with a negative alpha: γ is positive, so γy = β needs every β above 0.
        "only_compete": np.ones_like(persists),
        "problem": problem,
    }


def _solve(rates: Rates, outputs: Set[str], most_together: int) -> Results:
    points, species = rates[0].shape
    results: Results = {"problem": np.empty(points, np.int8)}
    if species == 2:
        from ._pair import pair_regimes

        results["regime"] = np.empty(points, np.int8)
        pair_regimes(*rates, results["regime"], results["problem"])
        if outputs <= {"regime"}:
            return results

    beta, adults, juveniles = (np.empty((points, species)) for _ in range(3))
    states = np.empty(points, np.int32)
    if species == 2:
        from ._pair import pair_states

        results["invasion"] = invasion = np.empty((points, 2))
        pair_states(*rates, results["regime"], beta, invasion, adults, juveniles, states)
    else:
        from ._community import community_states

        community_states(*rates, most_together, beta, adults, juveniles, states, results["problem"])
    results |= {"beta": beta, "adults": adults, "juveniles": juveniles, "stable_states": states}
    return with_census(results, outputs)


def with_census(results: Results, outputs: Set[str]) -> Results:
    """Add who is present, which is not nobody where no state is stable.

    With up to three species that can persist alone, they can then only be cycling all together.
    With more, the equilibria do not tell which of them take part.
    """
    if not outputs & {"present", "richness"}:
        return results
    present = results["adults"] > 0
    (cycling,) = np.nonzero(results["stable_states"] == 0)
    present[cycling] = results["beta"][cycling] > 0
    richness = np.einsum("ps->p", present.view(np.int8), dtype=np.int32)
    results["problem"][cycling[richness[cycling] > 3]] = _UNKNOWN_CYCLE
    return results | {"present": present, "richness": richness}
