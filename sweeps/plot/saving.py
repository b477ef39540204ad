"""Draw the figures of a stored analysis, and save them as files.

A run saves PNG and SVG for the screen. For a journal's page, figures are drawn again at the width
of one or two columns, as PDF and SVG. A figure that cannot be drawn costs only itself. `fonts_for`
finds fonts for names in scripts that matplotlib's own font lacks, such as Chinese.
"""

from __future__ import annotations

import contextlib
import importlib
import io
import re
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import matplotlib
import xarray as xr
from matplotlib import font_manager
from matplotlib.figure import Figure

from ..analyses.common.analyse import catching_faults
from ..analyses.common.catalogue import figure_modules
from ..analyses.common.method import plugin_of
from ..contract.fit import rests_on_unconverged_fit
from ..contract.values import TEXT_KINDS
from ..errors import AnalysisError, StudyError, SweepsWarning
from ..store.folder import Folder
from . import fitting, style, words

# The resolution that journals usually ask for.
DOTS_PER_INCH = 300
# With no date, the same figure gives the same file.
_FORMAT_OPTIONS: dict[str, Any] = {
    "png": {"pil_kwargs": {"compress_level": 3}},
    "svg": {"metadata": {"Date": None}},
    "pdf": {"metadata": {"CreationDate": None}},
}
_NO_LAYOUT: Any = {"figure.autolayout": False, "figure.constrained_layout.use": False}

# Characters that may need another font. matplotlib's DejaVu Sans has Latin, Greek and Cyrillic text
# and its signs, so most runs do no search.
_UNUSUAL = re.compile(r"[^\0-\u024f\u0391-\u03c9\u0400-\u045f\u2010-\u2027\u2070-\u208e−]")


def figures_of(data: xr.Dataset) -> Iterator[tuple[str, Figure]]:
    """Yield each figure of a built-in analysis, after the suffix of its file's name."""
    module = importlib.import_module(figure_modules()[data.attrs["analysis"]])
    for suffix, figure in module.figures(data):
        # A figure travels without its notes, so it must say this itself.
        if rests_on_unconverged_fit(data.attrs):
            title = f"This fit has not converged\n{figure.get_suptitle()}".strip()
            figure.suptitle(title, color=style.VERMILION, fontweight="bold", fontsize="medium")
        yield suffix, figure


def save_figures(
    name: str, data: xr.Dataset, folder: Folder, columns: int = 0
) -> tuple[set[str], list[str]]:
    """Save an analysis's figures for the screen, or for so many columns of a journal's page.

    Returns the figures' texts, and a sentence on each figure that could not be drawn.
    """
    texts: set[str] = set()
    faults: list[str] = []

    def files(drawn: Iterable[tuple[str, Figure]]) -> Iterator[tuple[str, str, bytes]]:
        """Yield the suffix, the extension and the content of each file of these figures."""
        for suffix, figure in drawn:
            texts.update(words.relabel(figure))
            if columns:
                style.fit_to_page(figure)
                suffix = f"{suffix} {columns}col"
            fitting.fit_figure(figure)
            for kind in ("pdf", "svg") if columns else ("png", "svg"):
                yield suffix, f".{kind}", _rendered(figure, kind)

    def own_files() -> Iterator[tuple[str, str, bytes]]:
        with catching_faults(f"A figure of {name} could not be drawn, nor any after it", faults):
            for suffix, figure in figures_of(data):
                title = f"{name} {suffix}".strip()
                with catching_faults(f"The figure {title} could not be drawn", faults):
                    yield from files([(suffix, figure)])

    with style.house_style(), style.page(columns), words.of_study(data):
        from_plugin = "package" in data.attrs
        for file in _plugin_files(name, data, files) if from_plugin else own_files():
            folder.save(name, *file)
    return texts, faults


def _rendered(figure: Figure, kind: str) -> bytes:
    """Return the content of a figure's file in one format, such as "png"."""
    content = io.BytesIO()
    figure.savefig(content, format=kind, dpi=DOTS_PER_INCH, **_FORMAT_OPTIONS[kind])
    # The layout is settled, and working it out again would take as long as the drawing.
    # With "none" in its place, matplotlib would still draw everything twice.
    with matplotlib.rc_context(_NO_LAYOUT):
        figure.set_layout_engine(None)
    return content.getvalue()


def _plugin_files(name: str, data: xr.Dataset, files: Any) -> Iterator[tuple[str, str, bytes]]:
    """Yield the files of a plug-in's figures. If it is gone or fails, only warn."""
    if not data.attrs["has_figures"]:
        return
    try:
        analysis = plugin_of(data.attrs)
        with analysis.plugin.blamed(AnalysisError, "failed"):
            yield from files(analysis.module.figures(data.copy(deep=True)))
    except (StudyError, AnalysisError) as error:
        warnings.warn(f"{name} is not drawn: {error}", SweepsWarning, stacklevel=2)


@contextlib.contextmanager
def fonts_for(analyses: Iterable[xr.Dataset]) -> Iterator[str]:
    """Inside the block, let matplotlib fall back on installed fonts that these analyses need.

    The block is given the characters that no font has, so that the caller can warn of them once.
    """
    lacking = set(_UNUSUAL.findall("".join(text for data in analyses for text in _texts(data))))
    families = list(matplotlib.rcParams["font.family"])
    if lacking:
        lacking -= _covered(font_manager.findfont(font_manager.FontProperties()), lacking)
    # Regular faces first, and then by name, so that the choice is the same each time.
    for font in sorted(font_manager.fontManager.ttflist, key=lambda f: (f.weight != 400, f.name)):
        if not lacking:
            break
        # The font Last Resort has a mere box for every character.
        usable = font.style == "normal" and "Last" not in font.name
        if usable and (covered := _covered(font.fname, lacking)):
            families.append(font.name)
            lacking -= covered
    with matplotlib.rc_context({"font.family": families}), contextlib.ExitStack() as stack:
        if lacking:
            stack.enter_context(warnings.catch_warnings())
            warnings.filterwarnings("ignore", r"Glyph \d+|Matplotlib currently does not support")
        yield "".join(sorted(lacking))


def _texts(data: xr.Dataset) -> Iterator[str]:
    """Yield all the text of an analysis that a figure might show."""
    yield str(data.attrs)
    for name, variable in data.variables.items():
        yield f"{name}{variable.attrs}"
        if variable.dtype.kind in TEXT_KINDS:
            yield from map(str, set(variable.values.flat))


def _covered(file: str, characters: set[str]) -> set[str]:
    """Return those of the characters that a font file has."""
    try:
        font = font_manager.get_font(file)
    except (OSError, RuntimeError):
        return set()  # Removed since matplotlib listed it, or of bitmaps only.
    return {character for character in characters if font.get_char_index(ord(character))}
