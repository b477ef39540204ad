"""Make a size-structured model into a `Model` like any other, and put it into words."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Collection, Iterator, Sequence, Set
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...contract.community import Settled
from ...contract.declarations import SPECIES_DIMS, Dimension, Output, Parameter
from ...contract.model import Model
from ...contract.papers import EVOLVE, MethodText
from ...contract.regimes import INVASION, REGIME
from ...contract.setting import Fact, Note, Setting
from ...contract.states import ATTRACTORS, STATE_DIMENSIONS, StateOutput, declare_states
from ...contract.tables import FlexibleTable
from ...ecology.coexistence import COMMUNITY_OUTPUTS
from ...errors import StudyError
from ...numerics.notice import CompileNotice
from ...numerics.ode.solve import check_times
from ..language.expressions import INDICES
from . import solving
from .communities import settle_community
from .following import LONG_RUN_TOLERANCE
from .forest import DEFAULT_START
from .nodes import can_solve
from .problems import PROBLEMS
from .reading import SizeModel
from .solving import PAIR_OUTPUTS, amounts, class_edges
from .tracing import TracedSizes, traced_for

# The scheme for cohorts is of second order, so a tenth of the tolerance costs ten times the work.
# Steady states that are solved for get about a thousandth of it.
_RTOL = Parameter(
    "relative tolerance", default=1e-3, at_least=1e-8, at_most=0.1, fixed=True, tighten=0.1
)
# The other headers that an inventory's column of numbers may have.
_NUMBER_HEADERS = ("number", "count", "stems", "trees", "individuals", "density")
# An inventory whose largest individual is below this share of `to` gets a note on its units.
_SUSPICIOUSLY_SMALL = 0.02
# From so many rows on, numbers that count upwards get a note, as they may be tags.
_FEWEST_TAGS = 4
# Rough seconds per point and species, which only size the chunks.
_SECONDS_TO_SOLVE, _SECONDS_TO_FOLLOW, _SECONDS_THROUGH_TIME = 0.005, 0.3, 0.03


def as_model(model: SizeModel, species: Sequence[str], given: Collection[str]) -> Model:
    """Return the `Model`. `species` are those that the study lists, if it does."""
    notice, with_times = CompileNotice(), "times" in given
    declared = _outputs(model, _typical(model, species), with_times)
    dimensions = _dimensions(model, _typical(model, species))

    answered: set[Any] = set()

    @contextlib.contextmanager
    def watching(*question: Any) -> Iterator[None]:
        """Look out for slow compiling, until a question has been answered once.

        The thread that looks costs as much as a tenth of a steady state.
        """
        with contextlib.nullcontext() if question in answered else notice.watching():
            yield
        answered.add(question)

    def solve(outputs: Set[str], species: tuple[str, ...], **values: Any) -> dict[str, Any]:
        """A size-structured model typed in the study."""
        lengths = {"species": len(species), "time": len(values.get("times", ()))}
        lengths |= {
            n: len(d.values)
            for n, d in dimensions.items()
            if isinstance(d.values, Sequence) and n != "time"
        }
        blanks = {name: _blank(declared[name], lengths) for name in outputs & declared.keys()}
        with watching(frozenset(outputs), species):
            return solving.solve(model, values, blanks, species)

    def settle(residents: Any, /, species: tuple[str, ...], **values: Any) -> Settled:
        with watching(species):
            return settle_community(model, residents, species, values)

    columns = {"species": "stand_species"} if model.has_species else {}
    columns |= dict.fromkeys(["size", model.size], "stand_size")
    columns |= {h: "stand_number" for h in _NUMBER_HEADERS if h not in columns}
    meaning = "the individuals at the start: a row for each, or for each class of size"
    return Model(
        function=solve,
        parameters=_parameters(model, with_times),
        outputs=declared,
        dimensions=dimensions,
        tables={"initial_stand": FlexibleTable(meaning, columns, optional=("stand_number",))},
        problems=PROBLEMS,
        cost=partial(_cost, model),
        check=partial(_check, model, given),
        community=settle if model.has_species and not model.uses_time else None,
    )


def _typical(model: SizeModel, species: Sequence[str]) -> TracedSizes:
    """Trace the model for its listed species, or for two if their number is not known yet."""
    return traced_for(model, len(species) or 1 + model.has_species)


def _blank(output: Output, lengths: dict[str, int]) -> NDArray[Any]:
    """Return one point of an output, with no value in it."""
    shape = tuple(lengths[dim] for dim in output.dims)
    if output.categories or output.dtype is int:
        return np.full(shape, -1 if output.dims else 0, dtype=np.int16)
    return np.full(shape, np.nan)


def _dimensions(model: SizeModel, traced: TracedSizes) -> dict[str, Dimension]:
    edges, size = class_edges(model), model.meanings.get(model.size, model.size)
    middles = ((edges[1:] + edges[:-1]) / 2).tolist()
    return {
        "time": Dimension("time", units=model.units.get("t", ""), values="times"),
        "size": Dimension(size, units=model.units.get(model.size, ""), values=middles),
        "layer": Dimension("boundary of the canopy", values=range(1, len(traced.layers) + 1)),
        "stand_row": Dimension("row of the inventory"),
        **STATE_DIMENSIONS,
    }


def _parameters(model: SizeModel, with_times: bool) -> dict[str, Parameter]:
    meanings, units = model.meanings, model.units
    parameters = {
        model.spellings[name]: Parameter(
            meanings.get(name, ""), dims=SPECIES_DIMS[:rank], units=units.get(name, "")
        )
        for name, rank in model.parameters.items()
    }
    parameters["initial_individuals"] = Parameter(
        "newborn individuals at the start",
        dims=SPECIES_DIMS[: model.has_species],
        units=units.get("individuals", ""),
        default=DEFAULT_START,
        at_least=0,
    )
    for name in model.states:
        parameters[f"initial_{name}"] = Parameter(
            f"initial {meanings.get(name, name)}", units=units.get(name, ""), default=DEFAULT_START
        )
    row = partial(Parameter, dims=("stand_row",), default=None, fixed=True)
    if model.has_species:
        parameters["stand_species"] = row("species", choices="species")
    least = model.birth_size.expression
    parameters["stand_size"] = row(
        f"{meanings.get(model.size, model.size)} at the start",
        units=units.get(model.size, ""),
        at_least=least if isinstance(least, float) else 0,
        at_most=model.largest_size,
    )
    parameters["stand_number"] = row("individuals", units=units.get("individuals", ""), at_least=0)
    parameters["inventory_area"] = Parameter("area of the inventory", default=1, above=0)
    if with_times:
        parameters["times"] = Parameter("times to record", dims=("time",), at_least=0, fixed=True)
    return parameters | {"rtol": _RTOL}


def _variables(model: SizeModel) -> dict[str, Output]:
    """Return each amount by species, and each other state, as it is at one moment."""
    own = SPECIES_DIMS[: model.has_species]
    return {
        name: Output(
            model.meanings.get(name, name if name in model.states else name.replace("_", " ")),
            dims=() if name in model.states else own,
            units=model.units.get(name, ""),
        )
        for name in (*amounts(model), *model.states)
    }


def _outputs(model: SizeModel, traced: TracedSizes, with_times: bool) -> dict[str, Output]:
    variables, outputs, time = _variables(model), dict[str, Output](), model.units.get("t", "")
    own, size_units = SPECIES_DIMS[: model.has_species], model.units.get(model.size, "")
    if not model.uses_time:
        outputs["attractor"] = Output("attractor", categories=ATTRACTORS)
        outputs["period"] = Output("period of the cycle", units=time)
        for name, output in variables.items():
            outputs[f"mean_{name}"] = dataclasses.replace(output, meaning=f"mean {output.meaning}")
        per_size = f"{variables['individuals'].units}/{size_units}"
        outputs["distribution"] = Output(
            f"individuals per unit of {model.meanings.get(model.size, model.size)}",
            dims=(*own, "size"),
            units=per_size if size_units and variables["individuals"].units else "",
            on_request=True,
        )
        if traced.layers and traced.can_march:
            meaning = "size at a boundary of the canopy"
            outputs["layer_size"] = Output(meaning, dims=(*own, "layer"), units=size_units)
    for name, output in variables.items() if with_times else ():
        dims = ("time", *output.dims)
        outputs[name] = dataclasses.replace(output, dims=dims, on_request=name == "births")
    if model.uses_time:
        return outputs
    if model.has_species:
        # A species that arrives from outside has no growth rate when rare.
        on_request = model.has("arrivals") or not model.has("births")
        rate = dataclasses.replace(INVASION, units=time and f"1/{time}", on_request=on_request)
        meaning = "bound on the error of the growth rate when rare"
        outputs["invasion"] = rate
        outputs["invasion_error"] = dataclasses.replace(
            rate, meaning=meaning, diagnostic=True, on_request=True
        )
        outputs["regime"] = dataclasses.replace(REGIME, on_request=on_request)
    if not model.disturbance:
        for name, output in declare_states(variables, time).items():
            # The search takes as long as some dozens of points, so a study must ask for it.
            assert isinstance(output, StateOutput)
            if not name.startswith(("state_min_", "state_max_")):
                outputs[name] = dataclasses.replace(output, on_one_axis=False)
    return outputs


def _check(model: SizeModel, given: Collection[str], setting: Setting) -> Iterator[tuple[str, str]]:
    """Yield each error, note and fact, with the parameter that it is about, or else no name."""
    if "times" in given:
        yield from check_times(setting)
    try:
        traced = traced_for(model, max(1, len(setting.species)))
    except StudyError as error:
        yield "", str(error)
        return
    yield from (("", fact) for fact in _structure(traced))
    area = float(setting.typical("inventory_area"))
    if (sizes := setting["stand_size"]) is None:
        if area != 1:
            yield "inventory_area", "has no effect without `initial_stand`"
        return
    if (setting.typical("initial_individuals") != DEFAULT_START).any():
        yield "initial_individuals", "has no effect beside `initial_stand`: keep one of them"
    if model.has_species and setting["stand_species"] is None:
        yield "stand_size", "needs `stand_species` too: give both as the table `initial_stand`"
    if np.max(sizes) < _SUSPICIOUSLY_SMALL * model.largest_size:
        yield (
            "",
            Note(
                f"the largest size in `initial_stand` is {np.max(sizes):g}, where the "
                f"model allows {model.largest_size:g}. Check the table's units."
            ),
        )
    if (numbers := setting["stand_number"]) is not None:
        if len(numbers) >= _FEWEST_TAGS and (np.diff(numbers) == 1).all():
            text = "the numbers in `initial_stand` rise by 1 in each row, and are read as counts"
            yield "", Note(f"{text}. If they are the trees' tags, give that column another header.")
    else:
        advice = "" if area != 1 else " For a larger plot, give `inventory_area`."
        text = f"each row of `initial_stand` is one individual, on an area of {area:g}"
        yield "", Note(f"{text}.{advice}") if advice else Fact(text)


def _structure(traced: TracedSizes) -> Iterator[Fact | Note]:
    """Say how the sums were understood, and how the long run will be found."""
    sums = traced.life.sums
    counts = {
        "over all individuals": sum(s.key is None and s.kernel is None for s in sums),
        "over larger individuals": sum(s.key is not None for s in sums),
        "with a general kernel": sum(s.kernel is not None for s in sums),
    }
    if sums:
        yield Fact("sums: " + ", ".join(f"{n} {kind}" for kind, n in counts.items() if n))
    if not traced.model.uses_time:
        is_solved = can_solve(traced) or traced.disturbance is not None
        yield Fact(
            "steady states are " + ("solved for" if is_solved else "followed, which is slow")
        )
    if any(operation[0] in ("floor", "ceil", "rint") for operation in traced.life.operations):
        yield Note("jumps from floor, ceil or round are not located, and are slow: use where(…)")


def _cost(model: SizeModel, setting: Setting) -> float:
    count = max(1, len(setting.species))
    through_time = setting.outputs & {*amounts(model), *model.states}
    seconds = _SECONDS_THROUGH_TIME * bool(through_time) * (10 if model.disturbance else 1)
    if setting.outputs != through_time or not setting.outputs:
        is_solved = _typical(model, setting.species).can_march or model.disturbance
        searches = (
            30 if any(name.startswith(("state", "stable_")) for name in setting.outputs) else 1
        )
        seconds += searches * (_SECONDS_TO_SOLVE if is_solved else _SECONDS_TO_FOLLOW)
    return count * seconds


def summary_lines(model: SizeModel) -> Iterator[str]:
    """Say what each name was taken for."""
    patches = ", in patches that are cleared" if model.disturbance else ""
    yield (
        f"size-structured: {model.size} from {model.birth_size.text} to "
        f"{model.largest_size:g}{patches}"
    )
    ranks_by_title = {
        "totals": dict.fromkeys(model.totals, 0),
        "states": dict.fromkeys(model.states, 0),
        "terms": {name: len(term.indices) for name, term in model.terms.items()},
        "parameters": model.parameters,
        "constants": dict.fromkeys(sorted(model.constants), 0),
    }
    for title, ranks in ranks_by_title.items():
        if ranks:
            yield f"{title}: " + ", ".join(
                f"{name}[{', '.join(INDICES[:rank])}]" if rank else name
                for name, rank in ranks.items()
            )


def methods_of(model: SizeModel, species: Sequence[str]) -> Iterator[MethodText]:
    """Yield sentences on how each output is computed."""
    variables = [*amounts(model), *model.states]
    invading = (*PAIR_OUTPUTS, *COMMUNITY_OUTPUTS, EVOLVE)
    own = ("attractor", "period", "distribution", "layer_size", "stable_states")
    long_run = (*own, *(f"mean_{name}" for name in variables), *invading)
    cohorts = "followed as cohorts by a scheme of second order, with steps halved and the results "
    cohorts += "extrapolated until they agreed"
    yield MethodText(variables, f"Each stand was {cohorts} to a relative tolerance of {{rtol:g}}.")
    following = (
        f"the stand was {cohorts} to {LONG_RUN_TOLERANCE} times a relative tolerance of "
        "{rtol:g}, with means taken over a long window"
    )
    if model.disturbance:
        text = (
            f"For the landscape at rest, a patch was {cohorts} to a relative tolerance of "
            "{rtol:g}, under the seed rain that the landscape returns. Stability was read from the "
            "roots of the characteristic equation."
        )
    elif can_solve(_typical(model, species)):
        text = (
            "Steady states were solved for by Newton's method on integrals over one life, to a "
            "relative tolerance of {rtol:g}. One was accepted if its characteristic equation had "
            f"no growing root and a simulation from the start led to it. Otherwise {following}."
        )
    else:
        text = f"For the long run, {following}."
    yield MethodText(long_run, text)
    yield MethodText(
        invading,
        "An invasion rate is a species' growth when rare: the root of its Euler–Lotka equation "
        "where the residents' steady state was solved for, and otherwise the mean growth of rare "
        "cohorts among them.",
    )
