"""What a store's record says about a model that was typed as equations.

A store keeps such a model's text. This module parses it again, and reads off what a few notes need:
each state's start, which states count a species' individuals, and whether the model is Lotka and
Volterra's or Leslie and Gower's. Nothing is compiled or solved. The last two come from the form of
the equations alone, by following through each one what is known without any parameter's value (see
`_Form`).
"""

from __future__ import annotations

import functools
import graphlib
import itertools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ...contract.traits import EVOLVING, traits_of
from ...equations.language import expressions
from ...equations.language.expressions import Expression, Indexed, IndexSum, Position
from ...equations.language.letters import SPECIES, summed_letters
from ...equations.language.names import names_in, reference
from ...equations.language.reading import Reader
from ...equations.language.spec import SUMMARIES, Definition, Equations
from ...store.inventory import factor_names
from .results import Results


def equations_of(study: Mapping[str, Any]) -> Equations | None:
    """Read the equations from a store's record of its study. Other kinds of model give None."""
    traits = traits_of(study)
    if not traits.has_equations:
        return None
    # The parser must know which names have values: `e`, say, is a constant only if it has none.
    addresses = [*study["parameters"], *study["derive"], *study["design"].get("grid", ())]
    valued = {address.partition(".")[0] for address in [*addresses, *factor_names(study)]}
    species = study["species"]
    if not traits.has_model_outputs:
        species = [EVOLVING]
        valued.add(study["evolve"]["trait"].removesuffix("[i]"))
    return Reader(lambda *_: None, species, valued, False).read(study["model"])


def starts(results: Results, state: str, block: Mapping[str, slice]) -> xr.Variable:
    """Return a state's start over a block of points. It is NaN where `derive` sets it."""
    data, study, name = results.data, results.study, f"initial_{state}"
    fixed = np.asarray(study["parameters"].get(name, np.nan), dtype=float)
    if any(target.partition(".")[0] == name for target in study["derive"]):
        return xr.Variable((), np.nan)
    if own_dims := _dims_of_state(results, state):
        # Along an index of the model's own, the least start stands for all.
        varies = any(str(key).partition(".")[0] == name for key in data.variables)
        if set(own_dims) != {"species"}:
            return xr.Variable((), np.nan if varies else fixed.min())
    if fixed.ndim and results.traits.points_are_pairs:
        return xr.Variable((), fixed.min())  # Each point has only two of the species.
    start = xr.Variable(("species",)[: fixed.ndim], fixed)
    # Sorting puts a sweep of the whole parameter before one of a single species, which overrides
    # it.
    for swept in sorted(key for key in map(str, data.variables) if key.partition(".")[0] == name):
        values = data[swept].variable.isel(block, missing_dims="ignore").load()
        if whose := swept.partition(".")[2].casefold():
            is_swept = xr.Variable("species", [whose == s.casefold() for s in results.species])
            start = values * is_swept + start * ~is_swept
        else:
            start = values
    return start


def _dims_of_state(results: Results, state: str) -> list[str]:
    """Return the dimensions of a state's own indices, as its outputs in the store show them."""
    names = (prefix + state for prefix in ("", *SUMMARIES))
    dims = next((results.own_dims(name) for name in names if name in results.outputs), ())
    return [dim for dim in dims if dim != "time"]


def population_states(equations: Equations, species: Sequence[str]) -> list[list[str]]:
    """Return, for each of two species, the states that count its individuals.

    A study may say so under `populations`. Otherwise a species is a group of life stages (see
    `_stage_groups`), which leaves out its quotas, traits and litter.
    """
    pair = _Pair(equations, species)
    if equations.groups:
        return [list(equations.groups[name]) for name in equations.named_species]
    if named := equations.named_species:
        others = [state for state in equations.states if state not in named]
        return [
            next((group for group in _stage_groups(pair, [name, *others]) if name in group), [name])
            for name in named
        ]
    indexed = equations.indexed_states
    if listed := [state for state in indexed if state in equations.populations]:
        return [listed, listed]

    groups = _stage_groups(pair, indexed) or [indexed]
    # Papers write the species as i, and their resources with another letter.
    with_i = [g for g in groups if any("i" in equations.states[s].indices for s in g)]
    groups = with_i or groups
    # A species' own enemy or resource meets nothing but that species, whereas a competitor does.
    rates, first_species = pair.rates(indexed), {(state, (0,)) for state in indexed}
    competing = [g for g in groups if any(rates[state].reads - first_species for state in g)]
    stages = [state for state in indexed if any(state in g for g in competing or groups)]
    return [stages, stages]


def is_lotka_volterra(equations: Equations, species: Sequence[str]) -> bool:
    """Return whether two densities are the only states, with growth per head linear in them.

    That is so if each rate is a polynomial of degree 2 at most, which is 0 when its own state is.
    """
    forms = [] if equations.is_map else _of_two_densities(equations, species)
    return bool(forms) and all(form.degree <= 2 and not form.divisor for form in forms)


def is_leslie_gower(equations: Equations, species: Sequence[str]) -> bool:
    """Return whether a map has just two densities, with factors like s + f / (1 + aN).

    That is the model of annual plants, with or without a seed bank. Each factor is a ratio of two
    linear functions, so the isoclines are straight, as Lotka and Volterra's are. Nothing that
    depends on density is subtracted, so crowding cannot overshoot and make cycles.
    """
    forms = _of_two_densities(equations, species) if equations.is_map else []
    return bool(forms) and all(
        form.degree <= 2 and form.divisor == 1 and not form.subtracts for form in forms
    )


def _of_two_densities(equations: Equations, species: Sequence[str]) -> list[_Form]:
    """Return the forms of the equations if there are just two states, which each stay at 0."""
    if equations.uses_time or equations.draws or not equations.is_plain:
        return []
    pair = _Pair(equations, species)
    states = pair.elements(equations.states.values())
    if len(states) != 2 or any(pair.forms([state], [state])[0].value != 0 for state in states):
        return []
    return pair.forms(states, absent=())


def _stage_groups(pair: _Pair, candidates: Sequence[str]) -> list[list[str]]:
    """Return the groups of these states that could each be a population by itself.

    The states of a group give rise to each other, as juveniles and adults do, and all stay at 0
    once all are 0. A quota is taken up even at 0, and litter is made by something else, so neither
    is in any group.
    """
    states = _staying_absent(pair, candidates)
    # Entry [a, b] says that b can leave 0 because of a: at first directly, and then by any path.
    leads_to = np.eye(len(states), dtype=bool)
    for column, state in enumerate(states):
        if (rate := pair.rates([state], absent=[state])[state]).value != 0:
            leads_to[:, column] |= [pair.first(source) in rate.reads for source in states]
    for between in range(len(states)):
        leads_to |= leads_to[:, between, None] & leads_to[between]
    groups = dict.fromkeys(tuple(itertools.compress(states, row)) for row in leads_to & leads_to.T)
    ordered = ([state for state in pair.equations.states if state in group] for group in groups)
    return [group for group in ordered if _staying_absent(pair, group) == group]


def _staying_absent(pair: _Pair, candidates: Sequence[str]) -> list[str]:
    """Return the largest set of these states whose equations all give 0 when all of them are 0."""
    states = list(candidates)
    while True:
        rates = pair.rates(states, absent=states)
        staying = [state for state in states if rates[state].value == 0]
        if staying == states:
            return states
        states = staying


# A state or a term, and the positions of the species at its indices.
_Element = tuple[str, tuple[int, ...]]


class _Form(NamedTuple):
    """What is known of an expression, whatever positive values its parameters and states have."""

    # Its value if that is certain, as that of r * N is when N is absent. Otherwise NaN.
    value: float = math.nan
    # As a ratio of two polynomials in the states, the degree of the upper one. It is infinite if
    # the expression is no such ratio.
    degree: float = 0
    # The states on which it depends.
    reads: frozenset[_Element] = frozenset()
    # The degree of the lower polynomial.
    divisor: float = 0
    # Whether anything that depends on the states is subtracted in it.
    subtracts: bool = False


def _combined(function: Any, *operands: _Form | float) -> _Form:
    """Return the form of an operation's result, from the forms of its operands."""
    forms = [part if isinstance(part, _Form) else _Form(part) for part in operands]
    values, degrees = [form.value for form in forms], [form.degree for form in forms]

    # Some operations give 0 from one operand of 0, whatever the other is.
    has_zero_factor = function in (np.multiply, np.minimum) and 0 in values
    has_zero_base = function in (np.divide, np.float_power) and values[0] == 0 and values[1] != 0
    if function is np.where:
        value = values[1] if values[1] == values[2] else math.nan
    elif has_zero_factor or has_zero_base:
        value = 0.0
    elif any(map(math.isnan, values)):
        value = math.nan
    else:
        with np.errstate(all="ignore"):
            value = float(function(*values))

    divisors = [form.divisor for form in forms]
    divisor = sum(divisors)
    if function in (np.add, np.subtract, np.negative, np.positive):
        # Each term is brought to the common divisor.
        degree = max(form.degree + divisor - form.divisor for form in forms)
    elif function is np.multiply:
        degree = sum(degrees)
    elif function is np.divide and degrees[1] < math.inf:
        degree, divisor = degrees[0] + divisors[1], divisors[0] + degrees[1]
    elif function is np.where and not degrees[0] and not divisor:
        degree = max(degrees)
    elif function is np.float_power and values[1] in (1, 2):
        degree, divisor = degrees[0] * values[1], divisors[0] * values[1]
    else:
        degree, divisor = math.inf if any(degrees) or divisor else 0, 0
    subtracts = function in (np.subtract, np.negative) and bool(forms[-1].reads)
    subtracts |= any(form.subtracts for form in forms)
    reads = frozenset().union(*(form.reads for form in forms))
    return _Form(value, degree, reads, divisor, subtracts)


class _Pair:
    """Equations written out for two species, and worked through on forms in place of numbers.

    Only the indices of species are written out. One element stands for all along any other index.
    """

    def __init__(self, equations: Equations, species: Sequence[str]) -> None:
        self.equations, self._species = equations, list(species[:2])
        # Terms are worked out in order, and not by recursion, as a chain of them may be very long.
        terms = equations.terms
        needs = {name: terms.keys() & names_in(term.expression) for name, term in terms.items()}
        order = graphlib.TopologicalSorter(needs).static_order()
        self._terms = self.elements(terms[name] for name in order)

    def _of_species(self, letters: Iterable[str]) -> list[str]:
        return [letter for letter in letters if self.equations.letters.axes[letter] == SPECIES]

    def elements(self, definitions: Iterable[Definition]) -> list[_Element]:
        """Return each of these states or terms, once for each species at each of its indices."""
        return [
            (definition.name, at)
            for definition in definitions
            for at in itertools.product(range(2), repeat=len(self._of_species(definition.indices)))
        ]

    def first(self, state: str) -> _Element:
        """Return a state's element for the first species, or its only one."""
        return state, (0,) * self.equations.axes[state].count(SPECIES)

    def rates(self, states: Sequence[str], absent: Collection[str] = ()) -> dict[str, _Form]:
        """Return `forms` by the names of states, all taken for the first species."""
        forms = self.forms([self.first(s) for s in states], {self.first(s) for s in absent})
        return dict(zip(states, forms, strict=True))

    def forms(self, states: Sequence[_Element], absent: Collection[_Element]) -> list[_Form]:
        """Return the form of these states' equations, when the `absent` states are 0."""
        known = {
            element: _Form(0.0 if element in absent else math.nan, 1, frozenset([element]))
            for element in self.elements(self.equations.states.values())
        }

        def form_of(definition: Definition, at: tuple[int, ...]) -> _Form:
            letters = dict(zip(self._of_species(definition.indices), at, strict=True))
            return self._evaluate(definition.expression, letters, known)

        for name, at in self._terms:
            known[name, at] = form_of(self.equations.terms[name], at)
        return [form_of(self.equations.states[name], at) for name, at in states]

    def _evaluate(
        self, expression: Expression, letters: Mapping[str, int], known: Mapping[_Element, _Form]
    ) -> _Form:
        """Return an expression's form. `letters` has the species that each index stands for."""

        def leaf(node: str | Indexed | IndexSum) -> _Form:
            if isinstance(node, Position):
                return _Form()
            if isinstance(node, IndexSum):
                over = self._of_species(summed_letters(node, letters))
                terms = (
                    self._evaluate(
                        node.operand, {**letters, **dict(zip(over, at, strict=True))}, known
                    )
                    for at in itertools.product(range(2), repeat=len(over))
                )
                join = functools.partial(_combined, expressions.REDUCTIONS[node.name])
                return functools.reduce(join, terms)
            # An index is a letter or a species' name. Parameters and draws are not in `known`.
            name, indices = reference(node, self._species)
            second = self._species[-1].casefold()
            along = zip(indices, self.equations.axes.get(name, ()), strict=True)
            named = (index for index, axis in along if axis == SPECIES)
            at = tuple(letters.get(index, int(index.casefold() == second)) for index in named)
            return known.get((name, at), _Form())

        form = expressions.evaluate(expression, leaf, _combined)
        return form if isinstance(form, _Form) else _Form(form)
