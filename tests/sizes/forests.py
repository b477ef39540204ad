"""Size-structured models with known answers, and a quick way to compute one point of them."""

import json

import numpy as np

from sweeps.contract.declarations import REQUIRED
from sweeps.equations.sizes.forest import forests_of
from sweeps.equations.sizes.outcomes import Outcomes
from sweeps.equations.sizes.problems import NoResultError
from sweeps.equations.sizes.tracing import traced_for
from sweeps.sources.size_structured import read_sizes

PINE_AND_HOLLY = {
    "model": {
        "size": {"D": {"from": 1, "to": 100}},
        "define": {"shade[i]": "sum(where(D[j] > D[i], pi / 4 * D[j]^2, 0))"},
        "growth": "G[i] * (1 - D[i] / M[i]) * exp(-s[i] * shade[i])",
        "death": "m[i] + c[i] * shade[i]",
        "births": "f[i] * pi / 4 * D[i]^2",
        "totals": {"basal_area": "pi / 4 * D[i]^2"},
    },
    "species": ["pine", "holly"],
    "parameters": {
        "G": [1, 0.4],
        "M": [100, 25],
        "s": [0.05, 0.01],
        "m": 0.02,
        "c": [0.002, 0.0005],
        "f": [1e-4, 4e-4],
    },
}
PPA = {
    "model": {
        "size": {"D": {"from": 0, "to": 100}},
        "define": {"cover[i]": "sum(where(D[j] > D[i], alpha[j] * D[j]^2, 0))"},
        "growth": "where(cover[i] < 1, G_L[i], G_D[i])",
        "death": "where(cover[i] < 1, mu_L[i], mu_D[i])",
        "births": "where(cover[i] < 1, F[i] * alpha[i] * D[i]^2, 0)",
    },
    "species": ["early", "late"],
    "parameters": {
        "G_L": [0.03, 0.015],
        "G_D": 0.008,
        "mu_L": 0.05,
        "mu_D": [0.15, 0.075],
        "F": 1,
        "alpha": 4,
    },
}
KOHYAMA = {
    "model": {
        "size": {"D": {"from": 2, "to": 1000}},
        "define": {
            "B[i]": "sum(where(D[j] > D[i], pi / 4 * D[j]^2 * (1 - (D[i] / D[j])^12)^2, 0))"
        },
        "growth": "max(0, D[i] * (b0[i] - b1[i] * ln(D[i]) - b2[i] * B[i]))",
        "death": "max(0, c1[i] * B[i] - c0)",
        "arrivals": "recruits",
        "disturbance": "pi / 2 * age / m^2",
        "totals": {"seeds": "d0[i] * pi / 4 * D[i]^2 * exp(-d1 * B[i])"},
    },
    "species": ["tall", "middle", "short"],
    "parameters": {
        "b0": [0.042, 0.063, 0.052],
        "b1": [0.0085, 0.014, 0.015],
        "b2": [0.00022, 0.00046, 0.0003],
        "c0": 0.008,
        "c1": [0.00018, 0.00044, 0.00051],
        "d0": [0.00014, 0.0025, 0.0088],
        "d1": 0.044,
        "m": 10,
        "recruits": 20,
    },
}
_GROWTH_2006 = "max(0, b[i] * D[i] * (1 - b1[i] * ln(D[i]) - {}))"
# `kohyama.stand`, with reciprocal shading.
KOHYAMA_STAND = {
    "model": {
        "size": {"D": {"from": 2, "to": 1000}},
        "define": {
            "area[i]": "pi / 4 * D[i]^2",
            "shade[i]": "sum(where(D[j] > D[i], b2[i, j] * area[j], 0))",
            "crowding[i]": "sum(d1[i, j] * area[j])",
        },
        "growth": _GROWTH_2006.format("shade[i]"),
        "death": "m[i]",
        "births": "d[i] * area[i]",
        "establishment": "max(0, 1 - crowding[i])",
        "totals": {"basal_area": "area[i]"},
    },
    "species": ["first", "second"],
}
# `kohyama.steady` and its kin, without advance regeneration.
KOHYAMA_2006 = {
    "model": {
        "size": {"D": {"from": 2, "to": 1000}},
        "define": {"area[i]": "pi / 4 * D[i]^2", "B[i]": "sum(where(D[j] > D[i], area[j], 0))"},
        "growth": _GROWTH_2006.format("b2[i] * B[i]"),
        "death": "c[i] * B[i]",
        "births": "d[i] * area[i] * max(0, 1 - d1[i] * B[i])",
        "disturbance": "where(age > lag, 1 / (patch_life - lag), 0)",
        "totals": {"basal_area": "area[i]"},
    },
    "species": ["first", "second"],
}
HEIGHT = {
    "model": {
        "size": {"H": {"from": 0.5, "to": 60}},
        "define": {
            "leaves[i]": "0.1 * H[i]^2",
            "light[i]": "exp(-0.5 * sum(where(H[j] > H[i], leaves[j], 0)))",
        },
        "growth": "0.4 * (1 - H[i] / Hmax[i]) * light[i]",
        "death": "0.005 + 0.02 * (1 - light[i])",
        "births": "0.02 * exp(-Hmax[i] / 15) * leaves[i] * light[i]",
    },
    "species": ["short", "tall"],
}
RED = {
    "model": {
        "size": {"m": {"from": 1, "to": 1e6}},
        "define": {"E": "sum(0.396 * m[j]^0.749 / 1e4)", "g[i]": "0.0838 * m[i]^0.7134"},
        "growth": "g[i]",
        "death": 0.035,
        "births": "g[i] * (1 - E) / 9",
        "totals": {"cover": "0.396 * m^0.749 / 1e4"},
    },
}
DAPHNIA = {
    "model": {
        "size": {"x": {"from": 0, "to": 1}},
        "define": {"f": "S / (1 + S)"},
        "growth": "max(f - x, 0)",
        "death": "mu",
        "births": "0.75 * f * x^2",
        "rates": {"S": "0.5 * S * (1 - S / K) - f * sum(x[j]^2)"},
    },
    "parameters": {"K": 3, "mu": 0.1},
}
MEDFLY = {
    "model": {
        "size": {"age": {"from": 0, "to": 200}},
        "growth": 1,
        "death": "0.00095 * exp(0.0581 * age)",
        "births": "where(age > 11, 47 * exp(-0.04 * (age - 11)), 0)",
    },
    "species": ["medfly"],
}
ROACH = {
    "model": {
        "size": {"l": {"from": 7, "to": 300}},
        "define": {"f": "R / (R + 1.5e-5)", "B": "sum(where(l[j] < 27, 9e-6 * l[j]^3, 0))"},
        "growth": "0.006 * (300 * f - l)",
        "death": "0.01 + where(l < 27, 5000 * P / (1 + 500 * B), 0)",
        "births": "where(l > 110, 0.003 * f * l^2, 0)",
        "rates": {
            "R": "0.1 * (Rmax - R) - sum(1e-4 * f * l[j]^2)",
            "P": "(2500 * B / (1 + 500 * B) - 0.01) * P",
        },
    },
    "parameters": {"Rmax": 3e-4, "initial_R": 3e-4, "initial_P": 1e-4, "initial_individuals": 1e-3},
}
EXPONENT = {
    "model": {
        "size": {"s": {"from": 0.05, "to": 2}},
        "define": {
            "intake[i]": "R * s[i]^q[i]",
            "n[i]": "0.5 * intake[i] - 0.1 * s[i]",
            "kappa[i]": "where(s[i] <= 1, 1, 1 - 3 * (s[i] - 1)^2 + 2 * (s[i] - 1)^3)",
        },
        "growth": "kappa[i] * n[i]",
        "death": 0.01,
        "births": "(1 - kappa[i]) * max(n[i], 0) / 0.05",
        "rates": {"R": "0.1 * (2 - R) - sum(intake[j])"},
    },
}
_BY_LAYER = "where(cover[i] < 1, {0}1[i], where(cover[i] < 2, {0}2[i], where(cover[i] < 3, {0}3[i], {0}4[i])))"  # noqa: E501
BARRO_COLORADO = {
    "model": {
        "size": {"D": {"from": 1, "to": 1000}},
        "define": {"cover[i]": "sum(where(D[j] > D[i], 0.7854 * D[j]^1.24 / 1e4, 0))"},
        "growth": _BY_LAYER.format("G"),
        "death": _BY_LAYER.format("mu"),
        "arrivals": "F[i]",
        "totals": {"basal_area": "where(D[i] >= 5, pi / 4 * (D[i] / 100)^2, 0)"},
    },
    "species": ["slow", "fast", "pioneer", "breeder", "intermediate"],
    "parameters": {
        "G1": [0.246028, 0.434277, 0.442383, 0.24152, 0.32687],
        "G2": [0.068289, 0.221993, 0.16079, 0.094283, 0.123125],
        "G3": [0.040415, 0.089384, 0.088258, 0.040931, 0.060104],
        "G4": [0.036858, 0.067679, 0.067557, 0.036925, 0.049945],
        "mu1": [0.0174, 0.02851, 0.01576, 0.03148, 0.02227],
        "mu2": [0.0097, 0.02614, 0.00877, 0.0289, 0.01592],
        "mu3": [0.01037, 0.04981, 0.01479, 0.03492, 0.02272],
        "mu4": [0.01641, 0.06728, 0.02423, 0.04557, 0.03323],
        "F": [65.37, 20.83, 6.22, 16.83, 6.24],
        "initial_individuals": 0,
    },
}


def varied(study, model=None, species=None, **parameters):
    """Return a study with some keys of its model, its species or its parameters replaced."""
    return {
        "model": study["model"] | (model or {}),
        "species": study.get("species", []) if species is None else species,
        "parameters": study.get("parameters", {}) | parameters,
    }


def _prepared(study):
    """Return a study's source, read, and the model's arguments for its one point."""
    species, given = study.get("species", []), study.get("parameters", {})
    read = read_sizes(json.dumps([study["model"], species, sorted(given)]))
    values = {}
    for name, declared in read.model.parameters.items():
        value = given.get(name, declared.default)
        assert value is not REQUIRED, name
        if declared.fixed:
            values[name] = None if value is None else np.asarray(value)
        else:
            shape = (1, *[len(species)] * len(declared.dims))
            values[name] = np.array(np.broadcast_to(value, shape), dtype=float)
    return read, values


def point(study, *outputs):
    """Return these outputs at the study's one point, or raise NoResultError."""
    read, values = _prepared(study)
    results = read.model(outputs=frozenset(outputs), species=tuple(read.species), **values)
    if results["problem"][0]:
        raise NoResultError(int(results["problem"][0]))
    return [results[name][0] for name in outputs]


def outcomes_of(study):
    """Return the solver's own view of the study's one point."""
    read, values = _prepared(study)
    traced = traced_for(read.sizes, max(1, len(read.species)))
    return Outcomes(next(forests_of(traced, values, read.species)))
