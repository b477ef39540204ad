"""Figures, panels, legends and maps of cells: the parts from which each analysis is drawn.

Each `KEY_figure.py` draws in two ways. Its `figures(data)` makes whole figures for a run to save,
from `panels` and the legends here. Its function for scripts draws one panel on the user's axes, and
is wrapped in `for_scripts`. Sizes are in inches throughout.
"""

from __future__ import annotations

import functools
import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ParamSpec

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colorbar import Colorbar
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from matplotlib.transforms import IdentityTransform
from numpy.typing import NDArray

from ..analyses.common.analyse import run_method
from ..analyses.common.method import AnalysisRequest, method
from ..analyses.common.results import Results
from ..contract.fit import UNCONVERGED_TEXT, rests_on_unconverged_fit
from ..errors import AnalysisError, SweepsWarning
from ..store.class_words import require_codes
from ..study.findings import Findings
from ..study.schema import validate
from . import fitting, measuring, style, words

_Arguments = ParamSpec("_Arguments")

# Hatching of more rectangles than this is stored as pixels, to keep SVG and PDF files small.
_MOST_VECTOR_RECTANGLES = 2000
# A legend beside a figure starts another column when it has more entries per inch of height.
_ENTRIES_PER_INCH = 5


def for_scripts(draw: Callable[_Arguments, Axes]) -> Callable[_Arguments, Axes]:
    """Wrap a public drawing function, so that it uses the study's labels and fits its cell.

    The wrapper also accepts the axes in place of the output, as in `draw(ds, ax)`, which is how
    scripts written for earlier releases call it.
    """

    @functools.wraps(draw)
    def wrapper(*args: Any, **keywords: Any) -> Axes:
        positional = list(args)
        if len(positional) == 2 and isinstance(positional[1], Axes):
            keywords = dict(ax=positional.pop(), **keywords)
        if len(positional) == 2 and positional[1] is None:
            positional.pop()
        given = positional[2] if len(positional) > 2 else keywords.get("ax")
        # A colour bar may take part of the cell, so it is measured first.
        cell = measuring.cell_of(given) if isinstance(given, Axes) else None
        earlier = list(given.figure.axes) if isinstance(given, Axes) else []
        data = positional[0] if positional else keywords["ds"]
        if rests_on_unconverged_fit(getattr(data, "attrs", {})):
            warnings.warn(UNCONVERGED_TEXT, SweepsWarning, stacklevel=2)
        with words.of_study(data):
            ax = draw(*positional, **keywords)
            words.relabel(ax)
        if cell is None and ax.figure.legends:
            fitting.fit_figure(ax.figure)
        else:
            added = [other for other in ax.figure.axes if other not in (ax, *earlier)]
            fitting.fit_panel(ax, added, measuring.cell_of(ax) if cell is None else cell)
        return ax

    return wrapper


def analysis_of(data: xr.Dataset, kind: str, **options: Any) -> xr.Dataset:
    """Return the analysis that a script asks to draw. Options that are None are left out.

    If `data` is a store's results, the analysis is made from them. If it is the analysis already,
    it is returned, provided that the options ask for nothing else.
    """
    require_codes(data)
    chosen = {key: value for key, value in options.items() if value is not None}
    if "analysis" in data.attrs:
        if data.attrs["analysis"] != kind:
            raise AnalysisError(f"this is a {data.attrs['analysis']} analysis, not {kind}")
        analysed = np.ravel(data.attrs.get("outputs", data.attrs.get("output", []))).tolist()
        for key in ("output", "outputs"):
            if analysed and key in chosen and (name := chosen.pop(key)) not in analysed:
                raise AnalysisError(f"this is the analysis of {', '.join(analysed)}, not of {name}")
        if chosen:
            raise AnalysisError(f"to choose {', '.join(chosen)}, pass the results, not an analysis")
        return data
    findings = Findings(f"sweeps.plot.{kind}", {})
    checked = validate(method(kind).Options, chosen, (), findings)
    findings.raise_errors()
    assert checked is not None
    return next(iter(run_method(Results(data), AnalysisRequest(kind, checked)))).data


def require_one_panel(panel_dims: Sequence[Any]) -> None:
    """Raise AnalysisError if there are dimensions that would each need several panels."""
    if panel_dims:
        raise AnalysisError(
            f"one panel cannot show {panel_dims[0]} too: select a value of it first"
        )


def new_figure(size: tuple[float, float], for_script: bool = False) -> Figure:
    """Return an empty figure. A script's belongs to pyplot, so that notebooks show it."""
    if not for_script:
        return Figure(figsize=style.fitted_size(size), layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(figsize=size, layout="constrained")


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (5.5, 4.0)) -> Axes:
    return new_figure(size, for_script=True).add_subplot() if ax is None else ax


def panels(
    data: xr.Dataset,
    dims: Sequence[str],
    size: tuple[float, float] = (3.7, 3.3),
    beside: float = 1.4,
    for_script: bool = False,
    unshared: str = "",
) -> tuple[Figure, list[tuple[Axes, xr.Dataset]]]:
    """Return a figure, and a titled panel with its data for each combination of `dims`.

    `size` is that of a lone panel, and several are each smaller. `beside` is the width kept free
    for a legend. The panels have the same scales, but for the `unshared` sides, such as "x".
    """
    places = list(itertools.product(*(range(data.sizes[dim]) for dim in dims)))
    if len(dims) == 2 and 1 < data.sizes[dims[1]] <= 4:
        columns = data.sizes[dims[1]]  # One dimension runs down the page, and the other across.
    elif len(places) == 4:
        columns = 2
    else:
        columns = min(len(places), 3 if len(places) <= 9 else 4)
    columns = min(columns, style.most_panels(len(places)))
    rows = math.ceil(len(places) / columns)
    shrink, margin = 1.0, 0.0
    if len(places) > 1:
        shrink, margin = (0.72 if columns <= 2 else 0.58), 0.6
    inches = (size[0] * shrink * columns + beside + margin, size[1] * shrink * rows + margin)
    figure = new_figure(inches, for_script)
    sharing: Any = {f"share{side}": side not in unshared for side in "xy"}
    grid = figure.subplots(rows, columns, squeeze=False, **sharing).ravel()
    remove_spare_panels(grid, len(places), columns)
    parts = []
    for ax, place in zip(grid, places, strict=False):
        part = data.isel(dict(zip(dims, place, strict=True)))
        ax.set_title("\n".join(words.value_label(data[d], part[d].item()) for d in dims))
        parts.append((ax, part))
    return figure, parts


def remove_spare_panels(grid: Any, used: int, columns: int) -> None:
    """Remove the unused end of a flat grid of panels, and number the ticks of those above it."""
    for spare in range(used, len(grid)):
        grid[spare].remove()
        grid[spare - columns].tick_params(labelbottom=True)


def share_labels(figure: Figure, axes: Sequence[Axes]) -> None:
    """Replace the axis labels of several panels by one pair for the whole figure."""
    if len(axes) > 1:
        size = axes[0].xaxis.label.get_fontsize()
        across = axes[0].get_xlabel()
        figure.supxlabel(across if style.is_narrow() else across.replace("\n", " "), fontsize=size)
        tall = figure.get_figheight() > 4
        text = axes[0].get_ylabel()
        figure.supylabel(text.replace("\n", " ") if tall else text, fontsize=size, ma="center")
        for ax in axes:
            ax.set(xlabel="", ylabel="")


def legend_beside(figure: Figure, handles: Sequence[Any], title: str | None = None) -> None:
    """Add a figure's legend on its right, or beneath it in a journal's single column."""
    if style.is_narrow():
        legend_beneath(figure, handles, title)
    elif handles:
        columns = math.ceil(len(handles) / (figure.get_figheight() * _ENTRIES_PER_INCH))
        legend = figure.legend(
            handles=handles, loc="outside right center", title=title, ncols=columns
        )
        legend.set_alignment("left")


def legend_beneath(figure: Figure, handles: Sequence[Any], title: str | None = None) -> None:
    """Add a legend beneath a figure, in as many columns as fit. The figure grows by it."""
    if not handles:
        return
    look: Any = {"handles": handles, "title": title, "columnspacing": 1.2, "handlelength": 1.6}
    for columns in range(min(len(handles), 4), 0, -1):
        legend = figure.legend(loc="lower center", ncols=columns, **look)
        box = legend.get_window_extent()
        if box.width <= 0.97 * figure.bbox.width or columns == 1:
            break
        legend.remove()
    # A legend "outside" would share its strip with a label that several panels have in common.
    inches = box.height / figure.dpi + 0.08
    figure.set_figheight(figure.get_figheight() + inches)
    share = inches / figure.get_figheight()
    legend.set_in_layout(False)
    figure.set_layout_engine("constrained", rect=(0, share, 1, 1 - share))
    for text in figure.texts:
        if text.get_text() == figure.get_supxlabel():
            figure.supxlabel(text.get_text(), fontsize=text.get_fontsize(), y=share + 0.005)
            lines = 1.8 + 1.2 * text.get_text().count("\n")
            below = lines * float(text.get_fontsize()) / 72 / figure.get_figheight() + share
            figure.set_layout_engine("constrained", rect=(0, below, 1, 1 - below))


def legend_outside(ax: Axes, handles: Sequence[Any]) -> None:
    """Add a legend to the right of a script's single panel."""
    ax.legend(handles=handles, loc="center left", bbox_to_anchor=(1.01, 0.5), frameon=False)


def colour_bar(image: Any, axes: Sequence[Axes], **look: Any) -> Colorbar:
    """Add one colour bar beside these panels."""
    # Given a list, even of one panel, matplotlib makes a bar that `tight_layout` cannot place.
    return axes[0].figure.colorbar(image, ax=axes if len(axes) > 1 else axes[0], **look)


def class_patch(name: str, text: str, colour: Any) -> Patch:
    """Return a legend's entry for a class, hatched according to its stored `name`."""
    hatch = style.HATCHES.get(name)
    edge = style.HATCH_COLOUR if hatch else style.BOUNDARY
    return Patch(
        facecolor=colour, edgecolor=edge, lw=0.4, hatch=hatch, label=words.class_name(name, text)
    )


def draw_cells(
    ax: Axes, x: NDArray[Any], y: NDArray[Any], values: NDArray[Any], **look: Any
) -> Any:
    """Draw an x × y array as cells with the edges `x` and `y`, and return the image."""
    if x[0] > x[-1]:
        x, values = x[::-1], values[::-1]
    if y[0] > y[-1]:
        y, values = y[::-1], values[:, ::-1]
    drawn = ax.add_image(CellImage(ax, x, y, values, **look))
    ax.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
    return drawn


def draw_numbers(
    ax: Axes, x: NDArray[Any], y: NDArray[Any], values: NDArray[Any], **scale: Any
) -> Any:
    """Draw cells on a colour scale. Those that are infinite or have no value get other colours."""
    drawn = draw_cells(ax, x, y, np.ma.masked_invalid(values), **scale)
    if (finite := np.isfinite(values)).all():
        return drawn
    # 0 for NaN, 1 for +∞ and 2 for −∞.
    kinds = np.ma.masked_array((values > 0) + 2 * (values < 0), finite)
    colours = ListedColormap([style.NO_RESULT, *style.INFINITE.values()])
    draw_cells(ax, x, y, kinds, cmap=colours, vmin=-0.5, vmax=2.5)
    hatch_cells(ax, x, y, np.isnan(values), style.HATCHES["not computed"])
    return drawn


def off_scale_patches(values: NDArray[Any]) -> list[Patch]:
    """Return the legend of the cells that `draw_numbers` cannot put on its colour scale."""
    kinds = zip(style.INFINITE.items(), (np.inf, -np.inf), strict=True)
    patches = [class_patch(text, text, ink) for (text, ink), at in kinds if (values == at).any()]
    if np.isnan(values).any():
        patches.append(class_patch("not computed", "no value", style.NO_RESULT))
    return patches


def draw_classes(
    ax: Axes,
    x: NDArray[Any],
    y: NDArray[Any],
    positions: NDArray[Any],
    names: Sequence[str],
    colours: Sequence[Any],
) -> None:
    """Draw cells by their position in `names`, and hatch the classes that are no result."""
    draw_cells(ax, x, y, positions, cmap=ListedColormap(colours), vmin=-0.5, vmax=len(names) - 0.5)
    for position, name in enumerate(names):
        if name in style.HATCHES:
            hatch_cells(ax, x, y, positions == position, style.HATCHES[name])


def hatch_cells(
    ax: Axes,
    x: NDArray[Any],
    y: NDArray[Any],
    mask: NDArray[Any],
    hatch: str,
    colour: str = style.HATCH_COLOUR,
) -> None:
    """Hatch the cells that an x × y mask marks. `x` and `y` are the cells' edges."""
    corners = np.array(list(_rectangles(x, y, mask))).reshape(-1, 4, 2)
    if len(corners):
        outline = Path.make_compound_path_from_polys(corners)
        look: Any = {"fill": False, "lw": 0, "edgecolor": colour, "hatch": hatch}
        ax.add_artist(PathPatch(outline, rasterized=len(corners) > _MOST_VECTOR_RECTANGLES, **look))


def _rectangles(x: NDArray[Any], y: NDArray[Any], mask: NDArray[Any]) -> Iterator[Any]:
    """Yield the corners of one rectangle for each run of marked cells along y."""
    columns, ends = np.nonzero(np.diff(mask, axis=1, prepend=False, append=False))
    for i, low, high in zip(columns[::2], ends[::2], ends[1::2], strict=True):
        yield (x[i], y[low]), (x[i + 1], y[low]), (x[i + 1], y[high]), (x[i], y[high])


class CellImage(AxesImage):
    """An image of cells with any edges, on axes with any scale.

    Each pixel looks up its cell, so the cost does not grow with the grid as that of matplotlib's
    mesh does. `values` is x × y, and `x` and `y` are the cells' edges, in rising order.
    """

    def __init__(
        self, ax: Axes, x: NDArray[Any], y: NDArray[Any], values: NDArray[Any], **look: Any
    ) -> None:
        limits = look.pop("vmin", None), look.pop("vmax", None)
        extent = (x[0], x[-1], y[0], y[-1])
        super().__init__(ax, origin="lower", extent=extent, interpolation="nearest", **look)
        self._edges = x, y
        self.set_data(values.T)
        self.set_clim(*limits)
        self.autoscale_None()
        self.set_clip_path(ax.patch)

    def make_image(self, renderer: Any, magnification: float = 1.0, unsampled: bool = False) -> Any:
        """Return the panel's pixels and their place. matplotlib calls this to draw."""
        ax: Any = self.axes
        left, bottom, right, top = np.round(ax.bbox.extents * magnification)
        across = (np.arange(left, right) + 0.5) / magnification
        up = (np.arange(bottom, top) + 0.5) / magnification
        to_data = ax.transData.inverted().transform
        x = to_data(np.column_stack([across, np.full(len(across), ax.bbox.y0)]))[:, 0]
        y = to_data(np.column_stack([np.full(len(up), ax.bbox.x0), up]))[:, 1]
        columns, in_column, beyond_x = _cells_of_pixels(self._edges[0], x)
        rows, in_row, beyond_y = _cells_of_pixels(self._edges[1], y)

        # Colour each visible cell once, and then copy its four bytes to all of its pixels.
        values: Any = self.get_array()
        shown = values.take(rows, axis=0).take(columns, axis=1)
        colours = np.ascontiguousarray(self.to_rgba(shown, self.get_alpha(), bytes=True))
        pixels = colours.view(np.uint32).take(in_row, axis=0).take(in_column, axis=1)
        pixels[beyond_y] = pixels[:, beyond_x] = 0
        image = pixels.view(np.uint8) if pixels.size else None
        return image, left / magnification, bottom / magnification, IdentityTransform()


def _cells_of_pixels(edges: NDArray[Any], places: NDArray[Any]) -> tuple[Any, Any, Any]:
    """Return the visible cells, which of them each pixel shows, and the pixels in none."""
    cells = np.searchsorted(edges, places) - 1
    nearest = cells.clip(0, len(edges) - 2)
    return *np.unique(nearest, return_inverse=True), cells != nearest
