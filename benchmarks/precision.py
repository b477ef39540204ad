"""Trajectories to many digits: typed equations against heyoka, and against `forest_models.ode`.

The peer is timed at the loosest tolerance that reaches the accuracy asked for, and ours at the
loosest that is as accurate as the peer then is. The accuracy is measured: it is the median
trajectory's largest relative error, at any time and in any state. Times are CPU seconds on one
core. heyoka runs in batch mode, with the fastest of its batch sizes and ways of recording. Install
it with `pip install --only-binary :all: heyoka`.
"""

import functools
import itertools
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from forest_models import ode
from sweeps.numerics.ode import repeating
from tests.support.equations import PREDATION, planned

from .timing import report
from .two_stage import one_core

POINTS, SAMPLE = 2048, 64
TOLERANCES = 10 ** -np.arange(2, 15, 1 / 16)

# It takes the swept parameter's values and a tolerance, and gives points × times × states.
Solver = Callable[[np.ndarray, float], np.ndarray]


@dataclass
class Case:
    """Equations whose parameter `K` is swept from `low` to `high`."""

    title: str
    rates: dict[str, str]
    start: list[float]
    low: float
    high: float
    times: np.ndarray

    def values(self) -> np.ndarray:
        return np.random.default_rng(0).uniform(self.low, self.high, POINTS)

    def evaluated(self, states: Any, k: Any) -> list[Any]:
        """The rates, for states and a parameter of any type that has arithmetic."""
        names = dict(zip(self.rates, states, strict=True)) | {"K": k}
        return [eval(text, names) for text in self.rates.values()]


CYCLES = Case("Rosenzweig–MacArthur", PREDATION, [0.1, 0.1], 1, 4, np.linspace(0, 200, 11))
CHAOS = Case(
    "Hastings–Powell",
    {
        "X": "X * (1 - X) - 5 * X * Y / (1 + K * X)",
        "Y": "5 * X * Y / (1 + K * X) - 0.1 * Y * Z / (1 + 2 * Y) - 0.4 * Y",
        "Z": "0.1 * Y * Z / (1 + 2 * Y) - 0.01 * Z",
    },
    [0.8, 0.2, 8],
    2,
    3.2,
    np.linspace(0, 500, 11),
)
ROBERTSON = Case(
    "Robertson",
    {
        "A": "1e4 * B * C - 0.04 * A",
        "B": "0.04 * A - K * B * B - 1e4 * B * C",
        "C": "K * B * B",
    },
    [1, 0, 0],
    1e7,
    5e7,
    np.geomspace(1e-3, 1e5, 9),
)


def typed(case: Case) -> Solver:
    model = planned({"rates": case.rates}, times=case.times.tolist(), K=1).model

    def solve(k: np.ndarray, rtol: float) -> np.ndarray:
        starts = zip(case.rates, case.start, strict=True)
        given = {f"initial_{name}": np.full(len(k), float(value)) for name, value in starts}
        given |= {"times": case.times, "rtol": rtol, "atol": 1e-3 * rtol, "run_length": 1024}
        found = model(outputs=set(case.rates), species=(), K=k, **given)
        return np.stack([found[name] for name in case.rates], axis=2)

    return solve


def in_python(case: Case, atol_share: float, stiff: bool) -> Solver:
    def rates(y: Any, k: Any) -> list[Any]:
        return [case.evaluated(y, k)]

    def solve(k: np.ndarray, rtol: float) -> np.ndarray:
        start = np.tile(case.start, (len(k), 1))
        found = ode.solve(
            rates, [start], [k], case.times, rtol=rtol, atol=atol_share * rtol, stiff=stiff
        )
        return found.states[0]

    return solve


def with_heyoka(case: Case, batch: int, on_grid: bool) -> Solver:
    import heyoka

    states = heyoka.make_vars(*case.rates)
    system = list(zip(states, case.evaluated(states, heyoka.par[0]), strict=True))
    start = np.tile(np.array(case.start, float)[:, None], (1, batch))
    grid = np.repeat(case.times[:, None], batch, axis=1)

    @functools.cache
    def integrator(tolerance: float) -> Any:
        return heyoka.taylor_adaptive_batch(system, start, tol=tolerance, fast_math=True)

    def solve(k: np.ndarray, tolerance: float) -> np.ndarray:
        solver = integrator(tolerance)
        found = np.empty((len(k) // batch, len(case.times), len(states), batch))
        state, parameters = solver.state, solver.pars
        for part, values in zip(found, k.reshape(-1, batch), strict=True):
            solver.set_time(0.0)
            state[:], parameters[0] = start, values
            if on_grid:
                part[:] = solver.propagate_grid(grid)[1]
                continue
            for row, moment in zip(part, case.times, strict=True):
                solver.propagate_until(moment)
                row[:] = state
        return found.transpose(0, 3, 1, 2).reshape(len(k), len(case.times), len(states))

    return solve


def in_long_doubles(case: Case, values: np.ndarray) -> np.ndarray:
    """The exact trajectories, from heyoka with 19 digits."""
    import heyoka

    states, long = heyoka.make_vars(*case.rates), np.longdouble
    system = list(zip(states, case.evaluated(states, heyoka.par[0]), strict=True))
    solver = heyoka.taylor_adaptive(
        system, np.array(case.start, long), fp_type=long, compact_mode=True
    )
    found = []
    for k in values:
        solver.time, solver.state[:], solver.pars[0] = long(0), case.start, k
        found.append(solver.propagate_grid(case.times.astype(long))[-1])
    return np.array(found, dtype=float)


def error(found: np.ndarray, exact: np.ndarray) -> float:
    return float(np.median(np.abs(found / exact - 1).max(axis=(1, 2))))


def loosest(solver: Solver, values: np.ndarray, exact: np.ndarray, accuracy: float) -> Any:
    """The loosest tolerance that reaches the accuracy, and the error there."""
    for tolerance in (t for t in TOLERANCES if t < 100 * accuracy):
        reached = error(solver(values[:SAMPLE], tolerance)[: len(exact)], exact)
        if reached <= accuracy:
            return tolerance, reached
    raise AssertionError(f"no tolerance reaches {accuracy:g}")


def least_seconds(works: list[Callable[[], Any]]) -> list[float]:
    """Each work's least CPU time per point. They take turns, so that drift is shared."""
    seconds = np.empty((8, len(works)))
    for turn, which in np.ndindex(seconds.shape):
        start = time.process_time()
        works[which]()
        seconds[turn, which] = time.process_time() - start
    return (seconds.min(axis=0) / POINTS).tolist()


def compare(
    case: Case,
    accuracy: float,
    exact: np.ndarray,
    ours: dict[str, Solver],
    peers: dict[str, Solver],
) -> None:
    """Report each of our solvers against the fastest of the peers."""
    values = case.values()

    def timed(solvers: dict[str, Solver]) -> dict[str, float]:
        works = [functools.partial(solvers[name], values, settings[name][0]) for name in solvers]
        return dict(zip(solvers, least_seconds(works), strict=True))

    settings = {name: loosest(solver, values, exact, accuracy) for name, solver in peers.items()}
    best = min(peers, key=timed(peers).__getitem__)
    # heyoka's error falls in leaps, with its order. Ours must match the error that it reached.
    settings |= {name: loosest(ours[name], values, exact, settings[best][1]) for name in ours}
    seconds = timed(ours | {best: peers[best]})
    for name in ours:
        note = "tolerance {:.1e} and error {:.1e}, against its {:.1e} and {:.1e}"
        title = f"a trajectory of {case.title} to {accuracy:g}, {name}"
        report(
            title, seconds[name], best, seconds[best], note.format(*settings[name], *settings[best])
        )


def against_heyoka(case: Case) -> None:
    exact = in_long_doubles(case, case.values()[:SAMPLE])
    ours = {
        "typed": typed(case),
        "forest_models.ode with stiff=False": in_python(case, 1e-3, stiff=False),
    }
    ways = {"on a grid": True, "stopping at each time": False}
    peers = {
        f"heyoka in batches of {batch}, {way}": with_heyoka(case, batch, ways[way])
        for batch, way in itertools.product((8, 16, 32, 64), ways)
    }
    for accuracy in (1e-10, 1e-5):
        compare(case, accuracy, exact, ours, peers)


def against_python(case: Case) -> None:
    """The exact trajectories are ours at the finest tolerance, of which scipy checks the first."""
    values = case.values()[:SAMPLE]
    exact = in_python(case, 1e-12, stiff=True)(values, 1e-13)
    first = solve_ivp(
        lambda _, y: case.evaluated(y, values[0]),
        *((0, case.times[-1]), case.start, "Radau", case.times),
        rtol=1e-13,
        atol=1e-22,
    )
    assert error(exact[:1], first.y.T) < 3e-12
    # Typed equations scale `atol` to each state. The peer gets the same `atol`, and then its best.
    for name, shares in (("the same atol", [1e-3]), ("its best atol", [1e-6, 1e-7, 1e-9])):
        peers = {
            f"forest_models.ode at {name} ({share:g} rtol)": in_python(case, share, stiff=True)
            for share in shares
        }
        compare(case, 1e-10, exact, {"typed": typed(case)}, peers)


if __name__ == "__main__":
    # A long sweep compiles its short steps for 16 lanes. Here that is done before any is timed.
    repeating._WORTH_WIDENING = -1.0
    with one_core():
        against_python(ROBERTSON)
        against_heyoka(CYCLES)
        against_heyoka(CHAOS)
