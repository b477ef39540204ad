"""Typed models in their own units, with a plain solution of each by scipy."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

from tests.support.equations import solved

_NAMES = {name: getattr(np, name) for name in ["exp", "log", "sqrt", "sin", "cos", "tanh", "pi"]}


class Example(NamedTuple):
    """Each state's rate and start, the last time, and scipy's method and longest step."""

    states: dict[str, tuple[str, float]]
    end: float
    method: str = "DOP853"
    max_step: float = np.inf

    @property
    def times(self):
        return np.linspace(0, self.end, 14)

    @property
    def study(self):
        """The arguments of `planned` and `solved`."""
        model = {"rates": {name: rate for name, (rate, _) in self.states.items()}}
        starts = {f"initial_{name}": start for name, (_, start) in self.states.items()}
        return {"model": model, "outputs": [*self.states], "times": self.times.tolist(), **starts}

    def ours(self, rtol):
        found = solved(**self.study, rtol=rtol, atol=1e-3 * rtol)
        return np.stack([found[name][0] for name in self.states], axis=1)

    def scipys(self):
        texts, start = zip(*self.states.values(), strict=True)
        code = compile(f"[{', '.join(texts)}]".replace("^", "**"), "rates", "eval")
        found = solve_ivp(
            lambda t, y: eval(code, _NAMES, {"t": t, **dict(zip(self.states, y, strict=True))}),
            *((0, self.end), np.array(start, float), self.method, self.times),
            rtol=3e-14,
            atol=[1e-200 if value else 1e-20 for value in start],
            max_step=self.max_step,
        )
        assert found.success
        return found.y.T


def error(found, exact):
    """The largest error, as a share of its state's largest size."""
    return (np.abs(found - exact) / (np.abs(exact).max(axis=0) + 1e-300)).max()


_CONTACT = "1.3 * (1 + 0.08 * cos(2 * pi * t / 365)) * S * I / 5e6"
_UPTAKE = "1.2e-5 * R / (2e-7 + R) * N"
_GRAZING = "1.5 * (1 - exp(-P)) * Z"
_DROOP = "1.2e-14 * R / (3e-7 + R)"

IN_REAL_UNITS = {
    "measles in people and days": Example(
        {
            "S": (f"5.5e-5 * (5e6 - S) - {_CONTACT}", 1e6),
            "E": (f"{_CONTACT} - E / 8", 0),
            "I": ("E / 8 - I / 5", 10),
            "cases": ("E / 8", 0),
        },
        1500,
    ),
    "a chemostat in moles, cells and seconds": Example(
        {
            "R": (f"3e-6 * (2e-5 - R) - 1e-14 * {_UPTAKE}", 2e-5),
            "N": (f"{_UPTAKE} - 3e-6 * N", 1e4),
        },
        3e6,
        "LSODA",
    ),
    "plankton with Ivlev's grazing": Example(
        {
            "N": (f"0.1 * P + 0.2 * Z + 0.3 * {_GRAZING} - 2 * N / (1 + N) * P", 1.6),
            "P": (f"2 * N / (1 + N) * P - 0.1 * P - {_GRAZING}", 0.3),
            "Z": (f"0.7 * {_GRAZING} - 0.2 * Z", 0.1),
        },
        120,
    ),
    "Droop's algae": Example(
        {
            "R": (f"0.4 * (3e-6 - R) - {_DROOP} * B", 3e-6),
            "Q": (f"{_DROOP} - 1.35 * (Q - 1.6e-15)", 2e-15),
            "B": ("(1.35 * (1 - 1.6e-15 / Q) - 0.4) * B", 1e5),
        },
        40,
        "LSODA",
    ),
    "Gompertz's tumour": Example({"C": ("0.006 * C * log(1e12 / C)", 1e3)}, 1500),
    "a tree's mass in grams": Example({"M": ("1.9 * M^0.75 - 0.04 * M", 0.02)}, 400),
    "a theta-logistic herd": Example({"N": ("0.3 * N * (1 - (N / 4500)^3.7)", 40)}, 60),
    "budworms and their forest": Example(
        {
            "B": ("1.52 * B * (1 - B / (355 * S)) - 43200 * B^2 / ((1.11 * S)^2 + B^2)", 10),
            "S": ("0.095 * S * (1 - S / (25440 * E))", 7000),
            "E": ("0.92 * E * (1 - E) - 0.00195 * B / S * E^2 / (0.0009 + E^2)", 1),
        },
        150,
    ),
    "the repressilator": Example(
        {
            "A": ("216 / (1 + C^2.6) - A", 5),
            "B": ("216 / (1 + A^2.6) - B", 0),
            "C": ("216 / (1 + B^2.6) - C", 15),
        },
        40,
    ),
    "soil carbon through the seasons": Example(
        {
            "L": ("350 - 3 * 2^(0.9 * sin(2 * pi * t)) * L", 0),
            "H": ("0.9 * 2^(0.9 * sin(2 * pi * t)) * L - 0.02 * H", 4000),
            "O": ("0.001 * H - 0.0005 * O", 9000),
        },
        30,
    ),
    "lynx and hares": Example(
        {"H": ("0.55 * H - 2.8e-5 * H * L", 3e4), "L": ("2.6e-5 * H * L - 0.84 * L", 4e3)}, 90
    ),
    "a molecule's bond in metres and seconds": Example(
        {"x": ("v", 3e-11), "v": ("-1.6e19 * exp(-2e10 * x) * (1 - exp(-2e10 * x))", 0)}, 1e-13
    ),
    "a stiff enzyme": Example(
        {
            "S": ("1e3 * C - 1e8 * S * (1e-8 - C)", 1e-4),
            "C": ("1e8 * S * (1e-8 - C) - 1.1e3 * C", 0),
        },
        200,
        "LSODA",
    ),
}

# In each of these, the series at the start of a step says little of what happens within it.
DECEPTIVE = {
    "an invader from 1e-200": Example(
        {"R": ("1 - R - R * N", 1), "N": ("N * (2 * R - 1)", 1e-200)}, 520
    ),
    "a population that rises from nothing and falls back": Example(
        {"a": ("-1", 20), "N": ("a * N", 1e-87), "total": ("1 + N", 1)}, 45
    ),
    "a narrow thermal niche under warming": Example(
        {"T": ("0.01", 1), "G": ("exp(-((T - 20) / 0.1)^2)", 1)}, 5000, max_step=5
    ),
    "a window between two steep thresholds": Example(
        {"T": ("1", 1), "G": ("tanh(30 * (T - 50)) - tanh(30 * (T - 52))", 1)}, 200, max_step=0.1
    ),
    "a window between two Hill functions": Example(
        {"T": ("1", 1), "G": ("(T / 50)^60 / (1 + (T / 50)^60) / (1 + (T / 60)^60)", 1)},
        2000,
        max_step=2,
    ),
    "a series that vanishes at the start": Example({"a": ("1", 0), "x": ("a^16 * a^14", 1)}, 2),
    "a series that ends": Example({"x": ("v", 0), "v": ("-9.81", 30)}, 100),
    "a state at rest": Example({"N": ("N * (1 - N)", 1), "x": ("N - 1", 0)}, 1e6),
    "a root of a state that starts at 0": Example({"W": ("2 - sqrt(W)", 0)}, 20),
    "a power of a state that starts at 0": Example({"W": ("2 - W^1.5", 0)}, 5),
    "a power of a state that stays at 0": Example(
        {"N": ("N^0.7 - N", 0), "x": ("1 - x + sqrt(N)", 3)}, 5
    ),
    "a kink that is written as a root": Example(
        {"a": ("-1", 1), "x": ("sqrt(a * a)", 1)}, 3, max_step=0.1
    ),
    "a chain of stages that start empty": Example(
        {"x0": ("-x0", 1)} | {f"x{k}": (f"x{k - 1} - x{k}", 0) for k in range(1, 20)}, 30
    ),
    "a term that is only rounding error": Example(
        {"a": ("-0.3 * a", 1), "x": ("a * 0.1 * 3 - a * 0.3 + 1e-3 * a", 0)}, 30
    ),
    "a relaxation oscillation": Example(
        {"x": ("v", 2), "v": ("100 * (1 - x^2) * v - x", 0)}, 200, "LSODA"
    ),
}
