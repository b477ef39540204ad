"""The steps that follow the computing: analyse a store, then write its figures and report.

They need the store alone, and run none of a model's code. So they serve the end of a run, and
`sweeps analyse` and `sweeps plot` on another machine, alike. Analyses are kept inside the store.
Tables, figures and the report go in a folder beside it, and can always be made again.
"""

from __future__ import annotations

import json
import shlex
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import xarray as xr

from ..analyses.common.analyse import Analysed, analyse, catching_faults
from ..analyses.common.method import AnalysisRequest, implied_requests, plugin_of, read_requests
from ..analyses.common.results import Results
from ..analyses.common.wording import Wording
from ..analyses.dynamics import cautions
from ..analyses.uncertainty import posterior
from ..contract.traits import traits_of
from ..engine.executors.executor import Executor
from ..errors import RunError, StudyError, SweepsWarning, suggest
from ..report.page import save_report
from ..report.tables import save_tables
from ..store import verified
from ..store.analyses import analysis_errors, analysis_names, remove_analyses, write_analyses
from ..store.arrays import root_attrs
from ..store.folder import Folder
from ..store.inventory import Census, whole_census
from ..store.location import Location, is_full
from ..store.reading import open_analysis, open_results
from ..study.findings import Findings


def analyse_store(
    location: Location, executor: Executor | None = None, all_ok: bool = False
) -> Analysed:
    """Make the analyses of the store's study, and store them in place of any that it has.

    A verification is kept, if it is of the present results. With `all_ok`, the caller has just
    checked that every point is ok.
    """
    verification = verified.current(location)
    study = json.loads(root_attrs(location)["study"])
    # Typed equations and fits get their cautions even if the study asks for no analyses.
    nothing_to_make = study["analyses"] == [] and not (
        traits_of(study).has_equations or posterior.NAME in study["design"]
    )
    analysed = Analysed() if nothing_to_make else make_analyses(location, executor, all_ok)
    analysed.made = {**analysed.made, **verification}
    if study["analyses"] == [] and not analysed.made:
        remove_analyses(location)
        return analysed
    try:
        write_analyses(location, analysed.made, analysed.errors)
    except OSError as error:
        raise RunError(location.explain(error)) from None
    return analysed


def make_analyses(
    location: Location, executor: Executor | None = None, all_ok: bool = False
) -> Analysed:
    """Return the analyses of the store's study, and then its cautions. Nothing is written."""
    data = open_results(location, frozen=True)
    # A worker that cannot see an unfinished store would take its files for ones not yet written.
    results = Results(data, executor if data.attrs["finished"] else None, all_ok)
    requests = [asked for asked in requests_of(location, results) if asked.kind != cautions.NAME]
    # Every other result rests on the fit, so its analysis is always made, and comes first.
    if posterior.implied(results):
        others = [asked for asked in requests if asked.kind != posterior.NAME]
        requests = [AnalysisRequest(posterior.NAME, posterior.Options()), *others]
    return analyse(results, [*requests, AnalysisRequest(cautions.NAME, cautions.Options())])


def requests_of(location: Location, results: Results) -> list[AnalysisRequest]:
    """Return the analyses that the study lists, or with no list those that its design implies."""
    listed, findings = results.study["analyses"], Findings(str(location), {})
    requests = implied_requests(results) if listed is None else read_requests(listed, findings)
    findings.raise_errors()
    return requests


def stored_analyses(location: Location) -> dict[str, xr.Dataset]:
    """Return a store's analyses by name, without a verification that is of earlier results."""
    names = (name for name in analysis_names(location) if name != verified.NAME)
    return {name: open_analysis(location, name) for name in names} | verified.current(location)


def publish(
    location: Location,
    analyses: Mapping[str, xr.Dataset],
    census: Census | None = None,
    errors: Sequence[str] | None = None,
    path: Path | None = None,
    columns: Sequence[int] = (),
) -> None:
    """Write tables, figures and the report at `path`, or in the folder beside the store.

    Each of `columns` adds the figures at that width of a journal's page.
    """
    folder = Folder(path or location.figures_folder, location.check_lock)
    errors = analysis_errors(location) if errors is None else errors
    census = census or whole_census(location)
    faults: list[str] = []
    try:
        _clear(folder, analyses)
        results = open_results(location, frozen=True)
        undrawable = _save_exhibits(results, analyses, folder, columns, faults) if analyses else ""
        # If a font is missing here, the report takes SVG, whose text a browser sets in its own
        # fonts.
        pictures = ".svg" if undrawable else ".png"
        save_report(location, results, analyses, errors, census, folder, pictures, faults)
    except OSError as error:
        advice = "Check that you may write there, and close any program that has it open"
        if is_full(error):
            advice = "Free some space or quota"
        raise RunError(
            f"{error.filename or folder.path} cannot be written: {error.strerror or error}. The "
            f"results are safe. {advice}, then: sweeps plot {shlex.quote(str(location))}"
        ) from None
    for fault in faults:
        warnings.warn(fault, SweepsWarning, stacklevel=2)
    if undrawable:
        warnings.warn(
            f"no installed font has {undrawable[:20]}, so the PNG figures show boxes; the SVG "
            "figures and the report have the text. Install a font such as Noto Sans for that "
            "script, delete matplotlib's fontlist cache, and draw again with `sweeps plot`.",
            SweepsWarning,
            stacklevel=2,
        )


def _clear(folder: Folder, analyses: Mapping[str, xr.Dataset]) -> None:
    """Remove what was last written, but for figures whose plug-in is not here to draw again."""
    orphans = {name for name, data in analyses.items() if _lacks_its_plugin(data)}
    kept = {
        file: analysis
        for file, analysis in folder.files.items()
        if analysis in orphans and not file.endswith(".csv") and (folder.path / file).exists()
    }
    folder.files = {file: analysis for file, analysis in folder.files.items() if file not in kept}
    folder.clear()
    # The next file that is saved puts them back on the folder's list.
    folder.files |= kept


def _lacks_its_plugin(data: xr.Dataset) -> bool:
    try:
        return "package" in data.attrs and not plugin_of(data.attrs)
    except StudyError:
        return True


def _save_exhibits(
    results: xr.Dataset,
    analyses: Mapping[str, xr.Dataset],
    folder: Folder,
    columns: Sequence[int],
    faults: list[str],
) -> str:
    """Save each analysis's tables and figures, and return the characters that no font could draw.

    A table or figure that cannot be made adds a sentence to `faults`, and stops no other.
    """
    from ..plot.saving import fonts_for, save_figures

    texts: set[str] = set()
    labels = json.loads(results.attrs["study"]).get("labels", {})
    if verified.NAME in analyses:
        # A verification is not made again when the labels change, so it gets the new ones here.
        verdict = analyses[verified.NAME].assign_attrs(Wording(labels).attrs())
        analyses = {**analyses, verified.NAME: verdict}
    with fonts_for(analyses.values()) as lacking:
        for name, data in analyses.items():
            with catching_faults(f"A table of {name} could not be made", faults):
                save_tables(name, data, folder)
            # A width of 0 is the ordinary figure, for a screen.
            for width in (0, *columns):
                drawn, undrawn = save_figures(name, data, folder, width)
                texts |= drawn
                faults += [fault for fault in undrawn if fault not in faults]
    # A label that matches no name and no drawn text is probably misspelt.
    if labels and not faults:
        known = texts.union(*map(_names, (results, *analyses.values())))
        for key in labels:
            if not {key, key.replace("_", " ")} & known:
                text = f"labels: nothing is called '{key}'. {suggest(key, sorted(known))}"
                warnings.warn(text, SweepsWarning, stacklevel=3)
    return lacking


def _names(data: xr.Dataset) -> set[str]:
    """Return every name in some results or an analysis that a study's `labels` may replace."""
    study = json.loads(data.attrs.get("study", "{}"))
    names = {
        *map(str, data.variables),
        data.attrs.get("trait_name", ""),
        *study.get("species", ()),
        *study.get("parameters", ()),
    }
    for variable in data.variables.values():
        names |= {variable.attrs.get("parameter", ""), *variable.attrs.get("flag_labels", ())}
        if variable.dtype.kind in "OU":
            names |= set(map(str, variable.values.flat))
    return names - {""}
