"""Draw a fit: the data over the fitted bands, the residuals, and priors beside posteriors.

The first two have a panel for each observed column and species. Data with times are drawn through
time. Others are drawn against their treatment if just one number varies, and else against the
fitted value.
"""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ...contract.fit import LEVEL
from ...design.factors import Factor
from ...errors import AnalysisError, suggest
from ...plot import canvas, style, words
from .posterior import BANDS, NAME, priors_of
from .posterior_checks import prior_shares

# The most panels in one figure. More go on further pages.
_MOST_PANELS = 20
# Beyond this many factors, each gets an interval in place of a histogram, so many to a column.
_MOST_HISTOGRAMS = 40
_ROWS_A_COLUMN = 45
# A panel tells so many treatments apart by colour.
_MOST_COLOURS = 8
# An axis is logarithmic if its positive values span more than this factor.
_WIDE_SPAN = 50
_BINS = 40
_FITTED_ALPHA, _PREDICTED_ALPHA = 0.35, 0.13
_PRIOR = "#B5B5B5"
_PERCENT = f"{100 * LEVEL:g} %"


@canvas.for_scripts
def posterior(
    ds: xr.Dataset,
    output: str | None = None,
    ax: Axes | None = None,
    *,
    species: str | None = None,
    residuals: bool = False,
    legend: bool = True,
) -> Axes:
    """Draw one observed column over its fitted band, or one factor's prior and posterior.

    Args:
        ds: a store's results or its "posterior" analysis.
        output: an observed column, or a factor. Default: the first column.
        ax: the axes to draw on. Default: those of a new figure.
        species: whose rows to draw, if the data are of several species.
        residuals: draw the column's residuals instead.
        legend: whether to add a legend.

    Returns:
        The axes drawn on.

    Raises:
        AnalysisError: `ds` is not of a fit, or has no such column, factor or species.

    Example:
        >>> import sweeps, tempfile
        >>> fit = {"n": 100, "data": {"values": {"y": [1.9, 2.2, 2.0]}},
        ...        "observe": {"y": {"dist": "normal", "sd": 0.2}},
        ...        "factors": {"r": {"low": 0, "high": 5}}}
        >>> study = {"model": lambda r: 2 * r, "design": {"posterior": fit}}
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     ds = sweeps.run(study, f"{folder}/example.zarr", draw=False).load()
        >>> sweeps.plot.posterior(ds, "r").get_xlabel()
        'r'
    """
    data = canvas.analysis_of(ds, NAME)
    columns, factors = list(json.loads(data.attrs["columns"])), data["factor"].values.tolist()
    output = columns[0] if output is None else output
    if output not in (*columns, *factors):
        near = suggest(output, [*columns, *factors])
        raise AnalysisError(f"'{output}' is no observed column, and no factor. {near}")
    if output in columns:
        parts = {whose: part for (c, whose), part in _groups(data).items() if c == output}
        whose = next(iter(parts)) if species is None and len(parts) == 1 else species
        if whose not in parts:
            raise AnalysisError(f"give one `species` of the data. {suggest(species or '', parts)}")
        ax = canvas.axes_or_new(ax)
        handles = (_draw_residuals if residuals else _draw_fit)(ax, data, parts[whose])
    else:
        ax = canvas.axes_or_new(ax)
        handles = _draw_factor(ax, data, output)
    if legend and handles:
        ax.legend(handles=handles, frameon=False)
    return ax


def figures(data: xr.Dataset) -> Iterator[tuple[str, Figure]]:
    groups, factors = list(_groups(data).values()), data["factor"].values.tolist()
    yield from _pages(data, "", groups, _draw_fit, (3.3, 2.5))
    yield from _pages(data, "residuals", groups, _draw_residuals, (3.3, 2.2))
    if len(factors) <= _MOST_HISTOGRAMS:
        yield from _pages(data, "priors", factors, _draw_factor, (2.6, 2.0))
        return
    by_parameter: dict[str, list[str]] = {}
    for name in factors:
        by_parameter.setdefault(name.partition(".")[0], []).append(name)
    if lone := [names[0] for names in by_parameter.values() if len(names) == 1]:
        yield from _pages(data, "priors", lone, _draw_factor, (2.6, 2.0))
    for parameter, names in by_parameter.items():
        if len(names) > 1:
            yield from _interval_pages(data, parameter, names)


def _pages(
    data: xr.Dataset,
    suffix: str,
    items: Sequence[Any],
    draw: Callable[[Axes, xr.Dataset, Any], list[Any]],
    size: tuple[float, float],
) -> Iterator[tuple[str, Figure]]:
    """Yield figures with a panel for each item. `size` is a panel's, if there are few."""
    for page, first in enumerate(range(0, len(items), _MOST_PANELS), start=1):
        shown = items[first : first + _MOST_PANELS]
        count = len(shown)
        columns = 2 if count == 4 else min(count, 3 if count in (3, 5, 6, 9) else 4)
        columns = min(columns, style.most_panels(count))
        rows, shrink = math.ceil(count / columns), {1: 1.35, 2: 1.0, 3: 0.8, 4: 0.72}[columns]
        inches = (size[0] * shrink * columns + 0.2, size[1] * max(shrink, 0.8) * rows + 0.1)
        figure = canvas.new_figure(inches)
        grid = figure.subplots(rows, columns, squeeze=False).ravel()
        for spare in grid[count:]:
            spare.remove()
        handles: dict[str, Any] = {}
        for ax, item in zip(grid, shown, strict=False):
            handles |= {handle.get_label(): handle for handle in draw(ax, data, item)}
        if len({(ax.get_xlabel(), ax.get_ylabel()) for ax in grid[:count]}) == 1:
            canvas.share_labels(figure, list(grid[:count]))
        canvas.legend_beneath(figure, list(handles.values()))
        yield (suffix if page == 1 else f"{suffix} {page}"), figure


# --- The data -------------------------------------------------------------------------------------


def _groups(data: xr.Dataset) -> dict[tuple[str, str], xr.Dataset]:
    """Return the observations of each column and species, each with its place among them all."""
    names = [name for name, variable in data.data_vars.items() if variable.dims == ("observation",)]
    table = data[names].assign_coords(observation=np.arange(data.sizes["observation"]))
    columns = table["column"].values
    species = table["species"].values if "species" in table else np.full(len(columns), "")
    keys = dict.fromkeys(zip(columns.tolist(), species.tolist(), strict=True))
    return {key: table.isel(observation=(columns == key[0]) & (species == key[1])) for key in keys}


def _varying(part: xr.Dataset) -> list[str]:
    """Return the variables of the treatments that differ among these observations."""
    settings = (str(name) for name in part.data_vars if str(name).startswith("set "))
    return [name for name in settings if len(set(part[name].values.tolist())) > 1]


def _as_shares(part: xr.Dataset) -> Any:
    """Return what a panel's values are divided by: a binomial's trials, and otherwise 1."""
    trials = part["trials"].values if "trials" in part else np.array([np.nan])
    return (
        np.maximum(trials, 1) if np.isfinite(trials).all() else np.ones(part.sizes["observation"])
    )


def _column_label(data: xr.Dataset, part: xr.Dataset) -> str:
    column = str(part["column"].values[0])
    if (_as_shares(part) != 1).any():
        return f"{words.name(column)}, as a share of the trials"
    about = json.loads(data.attrs["columns"])[column]
    return words.label(xr.DataArray(0, name=column, attrs={"units": about["units"]}))


def _is_wide(values: Any) -> bool:
    return bool(values.min() > 0 and values.max() > _WIDE_SPAN * values.min())


def _is_logarithmic(data: xr.Dataset, part: xr.Dataset) -> bool:
    """Return whether to draw these observations on a logarithmic scale.

    Lognormal noise is even on it. But a reader expects a modest time series on a plain one.
    """
    dist = json.loads(data.attrs["columns"])[str(part["column"].values[0])]["dist"]
    if dist == "lognormal" and "time" not in part:
        return True
    return _is_wide(part["observed"].values) and bool((part["predicted_low"].values > 0).all())


def _across(ax: Axes, data: xr.Dataset, part: xr.Dataset) -> tuple[Any, bool]:
    """Set up a panel's horizontal axis. Return its values, and whether they are the fitted ones."""
    varying = _varying(part)
    if "species" in part:
        ax.set_title(words.name(part["species"].values[0]))
    if "time" in part and np.ptp(part["time"].values):
        ax.set_xlabel(words.name(data.attrs["time_column"]))
        ax.xaxis.set_major_locator(ticker.MaxNLocator("auto", steps=[1, 2, 5, 10]))
        return part["time"].values, False
    is_fitted = len(varying) != 1 or part[varying[0]].dtype.kind not in "if"
    if is_fitted:
        x = part["fitted"].values / _as_shares(part)
        ax.set_xlabel(f"fitted {_column_label(data, part)}")
    else:
        x = part[varying[0]].values
        ax.set_xlabel(words.name(varying[0].removeprefix("set ")))
    if _is_wide(x) or (is_fitted and x.min() > 0 and np.ptp(x) and _is_logarithmic(data, part)):
        style.log_scale(ax, "x", x)
    return x, is_fitted


def _runs(part: xr.Dataset) -> list[tuple[Any, Any, str]]:
    """Return each run's observations as a mask, with its colour and any label for the legend."""
    runs, varying = part["run"].values, _varying(part)
    distinct = list(dict.fromkeys(runs.tolist()))
    if not 1 < len(distinct) <= _MOST_COLOURS:
        return [(runs == run, style.BLUE, "") for run in distinct]
    described = []
    for run, colour in zip(distinct, style.colours(len(distinct)), strict=True):
        own = runs == run
        levels = {name.removeprefix("set "): part[name].values[own][0] for name in varying}
        values = (f"{words.name(name)} = {words.shown_value(v)}" for name, v in levels.items())
        described.append((own, colour, ", ".join(values)))
    return described


def _draw_bands(ax: Axes, x: Any, bands: dict[str, Any], colour: Any, with_new_data: bool) -> None:
    for name, alpha in (("predicted", _PREDICTED_ALPHA), ("fitted", _FITTED_ALPHA)):
        if with_new_data or name == "fitted":
            low, high = bands[f"{name}_low"], bands[f"{name}_high"]
            ax.fill_between(x, low, high, color=colour, alpha=alpha, lw=0)
    ax.plot(x, bands["fitted"], color=colour, lw=1.1)


def _dots(count: int) -> dict[str, Any]:
    """Return the look of so many observations, which are smaller and fainter as they crowd."""
    return {
        "s": 11 if count < 100 else 6,
        "alpha": 1 if count < 100 else 0.55,
        "lw": 0,
        "zorder": 3,
    }


def _draw_fit(ax: Axes, data: xr.Dataset, part: xr.Dataset) -> list[Any]:
    """Draw one column and species over its bands, and return the legend's entries."""
    (x, is_fitted), scale = _across(ax, data, part), _as_shares(part)
    observed, dots = part["observed"].values / scale, _dots(len(x))
    through_time = "time" in part and bool(np.ptp(part["time"].values))
    runs = _runs(part) if through_time else [(np.ones(len(x), bool), style.BLUE, "")]
    with_new_data = len(runs) <= 2
    for own, colour, label in runs:
        places = part["observation"].values[own]
        curves = np.flatnonzero(np.isin(data.get("curve_of", []), places))
        if through_time and len(curves) and not np.ptp(scale[own]):
            bands = {key: data[f"curve_{key}"].values[curves[0]] / scale[own][0] for key in BANDS}
            _draw_bands(ax, data["curve_time"].values, bands, colour, with_new_data)
        elif np.ptp(scale[own]):
            # Each observation has its own number of trials, and so a band of its own width.
            bands = {key: (part[key].values / scale)[own] for key in BANDS}
            _draw_bars(ax, x[own], bands, width=4)
        else:
            along, first = np.unique(x[own], return_index=True)
            bands = {key: (part[key].values / scale)[own][first] for key in BANDS}
            if len(along) == 1 or (is_fitted and len(along) <= _MOST_COLOURS):
                _draw_bars(ax, along, bands, width=9)
            else:
                _draw_bands(ax, along, bands, colour, with_new_data)
        ax.scatter(x[own], observed[own], color=colour if label else style.BOUNDARY, **dots)
    if _is_logarithmic(data, part):
        style.log_scale(ax, "y", observed)
    ax.set_ylabel(_column_label(data, part))
    handles = [
        Line2D([], [], color=style.BOUNDARY, marker="o", ms=3.3, lw=0, mew=0, label="observed"),
        Line2D([], [], color=style.BLUE, lw=1.1, label="median of the model"),
        Patch(color=style.BLUE, alpha=_FITTED_ALPHA + 0.1, lw=0, label=f"{_PERCENT}, the model"),
    ]
    if with_new_data:
        label = f"{_PERCENT}, new data"
        handles.append(Patch(color=style.BLUE, alpha=_PREDICTED_ALPHA, lw=0, label=label))
    return handles + [Line2D([], [], color=ink, label=label) for _, ink, label in runs if label]


def _draw_bars(ax: Axes, x: Any, bands: dict[str, Any], width: float) -> None:
    """Draw the bands of separate treatments, between which a line would mean nothing."""
    for name, alpha in (("predicted", _PREDICTED_ALPHA), ("fitted", _FITTED_ALPHA)):
        low, high = bands[f"{name}_low"], bands[f"{name}_high"]
        ax.vlines(x, low, high, color=style.BLUE, alpha=alpha, lw=width)
    ax.plot(x, bands["fitted"], "_", color=style.BLUE, ms=width)


def _draw_residuals(ax: Axes, data: xr.Dataset, part: xr.Dataset) -> list[Any]:
    """Draw one column's and species' residuals, and return the legend's entries."""
    from scipy.special import ndtri

    x, _ = _across(ax, data, part)
    residuals, edge = part["residual"].values, float(ndtri((1 + LEVEL) / 2))
    band = ax.axhspan(-edge, edge, color=style.BLUE, alpha=_PREDICTED_ALPHA, lw=0)
    band.set_label(f"where {_PERCENT} should lie")
    ax.axhline(0, color=style.BLUE, lw=0.8)
    runs = _runs(part) if "time" in part else [(np.ones(len(x), bool), style.BLUE, "")]
    for own, colour, label in runs:
        ax.scatter(
            x[own], residuals[own], color=colour if label else style.BOUNDARY, **_dots(len(x))
        )
    reach = max(3.0, 1.08 * np.abs(residuals).max())
    ax.set(ylim=(-reach, reach), ylabel=f"residual of {words.name(part['column'].values[0])} (sd)")
    dot: Any = {"marker": "o", "ms": 3.3, "lw": 0, "mew": 0}
    return [band, *(Line2D([], [], color=ink, label=text, **dot) for _, ink, text in runs if text)]


# --- The factors ----------------------------------------------------------------------------------


def _bin_edges(prior: Factor, draws: Any) -> tuple[Any, bool]:
    """Return bins that span the draws and some of the prior, and whether they are logarithmic."""
    low, high = np.quantile(draws, [0.002, 0.998])
    least, most = prior.at_score(np.array([-3.0, 3.0]))
    if not prior.continuous:
        step = math.ceil((high - low + 1) / _BINS)
        return np.arange(max(least, low - 2) - 0.5, min(most, high + 2) + step, step), False
    is_log = low > 0 and (high > 8 * low) and getattr(prior, "dist", "").startswith("log")
    is_log = is_log or (low > 0 and _is_wide(np.array([np.median(draws), high])))
    ends = np.array([low, high, max(least, 1e-300) if is_log else least, most])
    low, high, least, most = np.log(ends) if is_log else ends
    margin = 0.6 * (high - low) or 1e-6 * abs(high) or 1e-6
    first, last = max(low - margin, min(least, low)), min(high + margin, max(most, high))
    edges = np.linspace(first, last, _BINS + 1)
    return (np.exp(edges) if is_log else edges), is_log


def _draw_factor(ax: Axes, data: xr.Dataset, name: str) -> list[Any]:
    """Draw one factor's posterior over its prior, each as its probability in a bin."""
    own, prior = data.sel(factor=name), priors_of(json.loads(data.attrs["priors"]))[name]
    draws = own["draws"].values
    edges, is_log = _bin_edges(prior, draws)
    before = np.diff(np.clip(prior_shares(prior, edges), 0, 1))
    after = np.histogram(draws, edges)[0] / len(draws)
    handles = [
        ax.stairs(before, edges, fill=True, color=_PRIOR, label="prior"),
        ax.stairs(after, edges, fill=True, color=style.BLUE, alpha=0.6, label="posterior"),
    ]
    if is_log:
        style.log_scale(ax, "x", edges)
    else:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(4, integer=not prior.continuous))
    units = f" ({words.literal(own['units'].item())})" if own["units"].item() else ""
    ax.set(xlim=(edges[0], edges[-1]), yticks=[], xlabel=words.factors([name])[0] + units)
    ax.spines[["left", "top", "right"]].set_visible(False)
    if caution := own["caution"].item():
        ax.set_title(caution, color=style.VERMILION, fontsize="small")
    return handles


def _interval_pages(
    data: xr.Dataset, parameter: str, names: Sequence[str]
) -> Iterator[tuple[str, Figure]]:
    """Yield figures with the intervals of one parameter's elements, a row for each."""
    most = _ROWS_A_COLUMN * min(4, style.most_panels(4))
    pages = np.array_split(np.array(names), math.ceil(len(names) / most))
    for page, shown in enumerate(pages, start=1):
        columns = np.array_split(shown, math.ceil(len(shown) / _ROWS_A_COLUMN))
        figure = canvas.new_figure((2.0 + 1.8 * len(columns), 0.8 + 0.15 * len(columns[0])))
        grid = figure.subplots(1, len(columns), sharex=True, squeeze=False).ravel()
        span = data.sel(factor=shown)[["prior_low", "prior_high", "low", "high"]].to_array().values
        for ax, column in zip(grid, columns, strict=True):
            own, rows = data.sel(factor=column), np.arange(len(column))
            inks = [style.VERMILION if caution else style.BLUE for caution in own["caution"].values]
            ax.hlines(rows, own["prior_low"], own["prior_high"], color=_PRIOR, lw=4.5, alpha=0.5)
            ax.hlines(rows, own["low"], own["high"], color=inks, lw=1.2)
            ax.scatter(own["median"], rows, color=inks, s=9, zorder=3)
            parts = (name.partition(".")[2].split(".") for name in column)
            ax.set_yticks(rows, [", ".join(map(words.name, part)) for part in parts], size="small")
            ax.set(ylim=(len(columns[0]) - 0.4, -0.6), xlabel=words.name(parameter))
            if _is_wide(span):
                style.log_scale(ax, "x", span)
        handles = [
            Line2D([], [], color=_PRIOR, lw=4.5, alpha=0.5, label=f"prior, {_PERCENT}"),
            Line2D([], [], color=style.BLUE, marker="o", ms=3, label=f"posterior, {_PERCENT}"),
        ]
        if data["caution"].sel(factor=shown).values.any():
            label = "shaped by its prior"
            handles.append(Line2D([], [], color=style.VERMILION, marker="o", ms=3, label=label))
        canvas.legend_beneath(figure, handles)
        yield f"priors {parameter}" + (f" {page}" if page > 1 else ""), figure
