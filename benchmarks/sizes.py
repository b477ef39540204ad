"""Steady states of a size-structured forest against a scipy shooting script, on one core.

Times are of the processor. The two sides take turns, so that a change in the machine's load is
shared. Ours includes the test of stability and a simulation from the start, which the script lacks.
"""

import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, fsolve

from tests.sizes.forests import PINE_AND_HOLLY, point

from .timing import report


def seconds(work: Callable[[], Any], repeats: int) -> float:
    """The mean processor time of `work`."""
    start = time.process_time()
    for _ in range(repeats):
        work()
    return (time.process_time() - start) / repeats


def shooting() -> list[float]:
    """Pine's and holly's invasion rates as a script would find them, with no test of stability."""
    values = {name: np.broadcast_to(v, 2) for name, v in PINE_AND_HOLLY["parameters"].items()}
    G, M, s, m, c, f = (values[name] for name in ("G", "M", "s", "m", "c", "f"))
    solve = partial(solve_ivp, t_span=(0, 2000), method="DOP853", rtol=1e-8, atol=1e-12)

    def life(k: int, recruits: float, total: float, **options: Any) -> Any:
        def rates(age: float, y: Any) -> list[float]:
            size, risk, below = y
            shade, area = max(total - below, 0), np.pi / 4 * size**2 * np.exp(-risk)
            growth = G[k] * (1 - size / M[k]) * np.exp(-s[k] * shade)
            return [growth, m[k] + c[k] * shade, recruits * area]

        return solve(rates, y0=[1, 0, 0], **options)

    def invasion(k: int) -> float:
        def residuals(z: Any) -> list[float]:
            area = life(1 - k, *np.exp(z)).y[2, -1]
            return [np.log(area) - z[1], np.log(f[1 - k] * area) - z[0]]

        recruits, total = np.exp(fsolve(residuals, np.log([0.005, 20]), xtol=1e-7, epsfcn=1e-9))
        sizes, _, below = life(1 - k, recruits, total, t_eval=np.linspace(0, 1000, 8001)).y

        def surplus(rate: float) -> float:
            def rates(age: float, y: Any) -> list[float]:
                shade = max(total - np.interp(y[0], sizes, below, right=total), 0)
                seeds = f[k] * np.pi / 4 * y[0] ** 2 * np.exp(-y[1] - rate * age)
                return [
                    G[k] * (1 - y[0] / M[k]) * np.exp(-s[k] * shade),
                    m[k] + c[k] * shade,
                    seeds,
                ]

            return float(np.log(solve(rates, y0=[1, 0, 0]).y[2, -1]))

        return float(brentq(surplus, -0.012, 0.03, xtol=1e-9))

    return [invasion(0), invasion(1)]


def main() -> None:
    ours = partial(point, PINE_AND_HOLLY, "invasion")
    gap = np.abs(ours()[0] / shooting() - 1).max()
    rounds = [(seconds(ours, 40), seconds(shooting, 1)) for _ in range(7)]
    own, theirs = map(statistics.median, zip(*rounds, strict=True))
    work = "two steady states and their invasion rates"
    report(work, own, "scipy shooting", theirs, f"they agree to {gap:.1g}")


if __name__ == "__main__":
    main()
