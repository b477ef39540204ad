"""The beech–maple regime grid as one would compute it without this package.

python -m benchmarks.grid_peers STORE [STEPS]    # the hand-written NumPy, Dask and zarr script
"""

import sys

import numpy as np

STEPS = 10_000
MORTALITY, SHADING = (0.05, 0.4), (1.0, 20.0)
# By whether beech and maple can invade: founder control, second wins, first wins, coexistence.
CODES = (4, 2, 1, 3)


def invade(m, alpha):
    """Conditions 2.18 with every constant folded in, for numbers or arrays."""
    beech, maple = 10 * (10 / 0.1) - 10.1, 11 * (22.6 / m) - 11.1
    return beech * 10.1 > maple * (0.1 + alpha), maple * 10.1 > beech * 11.1


def regime(m: float, alpha: float) -> int:
    first, second = invade(m, alpha)
    return CODES[2 * first + second]


def regimes(m: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    first, second = invade(m, alpha)
    second = second.astype(np.int8)
    return np.where(first, 1 + 2 * second, 4 - 2 * second)


def axes(steps: int) -> tuple[np.ndarray, np.ndarray]:
    return np.linspace(*MORTALITY, steps), np.linspace(*SHADING, steps)


def with_xyzpy(steps: int) -> np.ndarray:
    """In memory. Its process pool is far slower than its plain loop for so cheap a function."""
    import xyzpy

    m, alpha = axes(steps)
    combos = {"m": m.tolist(), "alpha": alpha.tolist()}
    return xyzpy.Runner(regime, "regime").run_combos(combos, verbosity=0)["regime"].values


def with_ema_workbench(steps: int) -> np.ndarray:
    from ema_workbench import Model, RealParameter, ScalarOutcome, Scenario, perform_experiments

    model = Model("regime", function=lambda m, alpha: {"regime": regime(m, alpha)})
    model.uncertainties = [RealParameter("m", *MORTALITY), RealParameter("alpha", *SHADING)]
    model.outcomes = [ScalarOutcome("regime")]
    m, alpha = (axis.tolist() for axis in axes(steps))
    scenarios = [Scenario(f"{x} {y}", m=x, alpha=y) for x in m for y in alpha]
    _, outcomes = perform_experiments(model, scenarios, log_progress=True)
    return outcomes["regime"].reshape(steps, steps)


def script(store: str, steps: int) -> None:
    """The store, each regime's share, and the map as PNG and SVG. No status, checks or resuming."""
    import dask
    import dask.array as da
    from matplotlib.figure import Figure

    m, alpha = axes(steps)
    # The quickest chunks have about 2.5 million cells, and the picture has 2,000 along each side.
    height, thinning = 10 * round(250_000 / steps), steps // 2000
    rows = da.from_array(m[:, None], chunks=(height, 1))
    grid = rows.map_blocks(regimes, alpha, chunks=(height, steps), dtype=np.int8)
    written = grid.to_zarr(store, overwrite=True, compute=False)
    shares = [(grid == code).mean() for code in CODES]
    _, shares, picture = dask.compute(written, shares, grid[::thinning, ::thinning])
    print(shares)
    figure = Figure(figsize=(5.2, 3.3), layout="constrained")
    ax = figure.add_subplot(xlabel="m.maple", ylabel="alpha.beech.maple")
    look = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}
    ax.imshow(picture.T, extent=(*MORTALITY, *SHADING), interpolation_stage="data", **look)
    for kind in ("png", "svg"):
        figure.savefig(f"{store}.{kind}", dpi=300)


if __name__ == "__main__":
    script(sys.argv[1], int(sys.argv[2]) if sys.argv[2:] else STEPS)
