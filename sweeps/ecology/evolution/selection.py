"""How fast small mutations move each type: the canonical equation of Dieckmann & Law (1996).

With the same rate and size of mutation for all types, and up to a common factor of time,

    dx_i/dt = (N_i / ΣN) · ∂f(y; x)/∂y  at y = x_i,

where N_i is type i's abundance, and f(y; x) is the growth of a rare mutant y among the residents x.
Abundance counts because a commoner type has more mutants. The slope is the *selection gradient*.

It is found by finite differences, from mutants one and two steps to each side of the resident. At
a kink or a jump of f there is no one gradient. Each side then has a slope of its own, which counts
only if its mutants grow.

Selection is measured for many points at once, which all have the same number of types.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..asking import Flags, Floats
from .requests import AskForEach, Indices, SettlingRequest

# The next three are shares of the best growth in the empty habitat.
MOST_BIAS = 1e-4
"""The most that the growth of a resident's exact copy, which should be 0, is taken to be off.

Up to this it is the model's numerical error, and is subtracted. A larger value is the model's way
of breaking a tie between equal types, and is ignored.
"""
# Differences of growth below this are rounding.
_ROUNDING = 1e-14
# Growth is clipped to this, so that infinite rates still have finite differences.
_LARGEST_GROWTH = 1e6

# The mutants of a resident, in steps from it: its exact copy, two above, and two below.
_STENCIL = np.array([0.0, 1.0, 2.0, -1.0, -2.0])
# The side of each, as an index of (up, down), and the end of the range on each side.
_SIDE_OF_MUTANT = [0, 0, 0, 1, 1]
_ENDS = np.array([1.0, 0.0])
# The weights of the last four in the central differences of the first, third and fourth order.
_CENTRAL = np.array([[8 / 12, -1 / 12, -8 / 12, 1 / 12], [-2, 1, 2, -1], [-4, 1, -4, 1]])
# Their weights in the second-order rise of fitness over one step up, and over one step down.
_ONE_SIDED = np.array([[2, -0.5, 0, 0], [0, 0, 2, -0.5]])
# The sum of one side's weights, without their signs: errors of growth add up by this factor.
_ONE_SIDED_ERROR = 2.5
# Fitness is smooth if its third and fourth differences are within these shares of the mutants'
# largest growth. Both are 0 for a parabola, and like the growth itself at a kink or a jump.
_MOST_THIRD = 0.05
_MOST_FOURTH = 0.02
# A step is at most this share of the gap to a neighbour, so that no mutant passes halfway to it.
_STEP_OF_GAP = 1 / 4
# For the Jacobian, each resident is moved by this share of its step.
_NUDGE = 1 / 8


class MutationScale(NamedTuple):
    """How finely selection is measured: at one point, or with points first in each field."""

    # The step from a resident to its mutants: one for all types, or one each.
    mutation: Any
    # The best growth in the empty habitat.
    scale: Any
    # Whether the model's `error` is taken off each side's slope, as it must be for tiny mutations.
    discounts_error: Any


class SelectionSpeeds(NamedTuple):
    """The selection on a set of residents at each point. Every array begins points × types."""

    # The right side of the canonical equation.
    velocity: Floats
    # The derivatives of the velocity by the traits, with the abundances held as they are.
    jacobian: Floats
    # The slope of fitness on going away from each type, up and then down.
    slopes: Floats
    # Whether fitness is smooth around each type.
    smooth: Flags
    abundance: Floats
    # The step that was used for each.
    mutations: Floats

    def at(self, rows: Any) -> SelectionSpeeds:
        """Return a copy of the selection at some points, or at one without the axis of points."""
        return SelectionSpeeds._make(values.take(rows, axis=0) for values in self)

    def without(self, pinned: Flags) -> SelectionSpeeds:
        """Return the selection with no velocity for the types that are `pinned`."""
        return self._replace(
            velocity=np.where(pinned, 0.0, self.velocity),
            jacobian=np.where(pinned[..., None], 0.0, self.jacobian),
        )


def selection_at(
    x: Floats, fineness: MutationScale, ask: AskForEach, places: Indices
) -> tuple[SelectionSpeeds, Flags, Flags]:
    """Measure the selection on the residents `x`, which are points × types.

    One request holds all that is needed: each point's set itself, then the sets with each type
    nudged up, then those with each nudged down. `places` are the points' numbers for `ask`.

    Returns:
        The selection; whether the residents hold together, without which it means nothing; and
        whether each point goes on.
    """
    (points, count), scale = x.shape, fineness.scale[:, None]
    gaps = np.full((points, count + 1), np.inf)
    gaps[:, 1:-1] = x[:, 1:] - x[:, :-1]
    mutations = np.minimum(fineness.mutation, np.minimum(gaps[:, :-1], gaps[:, 1:]) * _STEP_OF_GAP)
    moves = np.eye(2 * count + 1, count, -1) - np.eye(2 * count + 1, count, -1 - count)
    sets = (x[:, None] + moves * (mutations * _NUDGE)[:, None]).clip(0, 1)
    # Points × sets × types × (up, down). Steps are shorter near an end, to stay within the range.
    steps = np.minimum(mutations[:, None, :, None], np.abs(_ENDS - sets[..., None]) / 2)
    mutants = sets[..., None] + steps[..., _SIDE_OF_MUTANT] * _STENCIL
    reply, goes_on = ask(places, SettlingRequest(sets, mutants.reshape(points, len(moves), -1)))

    # Points × sets × types × the four true mutants.
    bound, most_bias = (share * scale[..., None, None] for share in (_LARGEST_GROWTH, MOST_BIAS))
    growth = reply.growth.reshape(mutants.shape).clip(-bound, bound)
    bias = growth[..., :1]
    growth = growth[..., 1:] - np.where(np.abs(bias) <= most_bias, bias, 0.0)
    growth[~reply.holds] = 0
    error = reply.error[:, 0].reshape(points, count, -1)[..., 1:].max(axis=2)
    largest, rounding = np.abs(growth[:, 0]).max(axis=2), _ROUNDING * scale

    discount = fineness.discounts_error[:, None] * _ONE_SIDED_ERROR * error
    rises = _weighted(growth, _ONE_SIDED) - rounding[..., None, None] - discount[:, None, :, None]
    slopes = np.divide(rises, steps, out=np.zeros_like(rises), where=steps > 0)
    differences = _weighted(growth, _CENTRAL)
    smooth = (
        (np.abs(differences[:, 0, :, 1]) <= _MOST_THIRD * largest + rounding)
        & (np.abs(differences[:, 0, :, 2]) <= _MOST_FOURTH * largest + rounding)
        # Central differences need equal steps on both sides.
        & (steps == mutations[:, None, :, None]).all(axis=(1, 3))
    )
    central = differences[..., 0] / mutations[:, None]
    one_sided = np.maximum(slopes[..., 0], 0) - np.maximum(slopes[..., 1], 0)
    gradients = np.where(smooth[:, None], central, one_sided)

    abundance, gradient = reply.abundance[:, 0].copy(), gradients[:, 0]
    total = abundance.sum(axis=1, keepdims=True)
    shares = np.where(total > 0, abundance / total, 1 / count)
    held_at_an_end = ((x == 0) | (x == 1)) & (gradient == 0)
    neutral = largest <= error + rounding
    weights = np.where(held_at_an_end | neutral, 0.0, shares)
    jacobian = weights[..., None] * _derivatives(sets, gradients, reply.holds)
    # Rounding has been taken off the one-sided slopes already.
    is_felt = np.abs(gradient) * mutations > np.where(smooth, rounding, 0.0)
    velocity = np.where(is_felt, weights * gradient, 0.0)
    selection = SelectionSpeeds(velocity, jacobian, slopes[:, 0], smooth, abundance, mutations)
    return selection, reply.holds[:, 0], goes_on


def _weighted(growth: Floats, weights: Floats) -> Floats:
    """Sum the four mutants' growth by each row of weights, in an order that no batch can change."""
    terms = growth[..., None, :] * weights
    return np.asarray(terms[..., 0] + terms[..., 1] + terms[..., 2] + terms[..., 3])


def _derivatives(sets: Floats, gradients: Floats, holds: Flags) -> Floats:
    """Return points × types × types: the derivative of each gradient by each resident's trait.

    The differences are central, one-sided where only one nudge can be used, and 0 with neither.
    """
    points, _, count = sets.shape
    # Points × (up, down) × the nudged type × the type under selection.
    shape = points, 2, count, count
    nudged, before = gradients[:, 1:].reshape(shape), gradients[:, :1]
    nudges = (sets[:, 1:] - sets[:, :1]).reshape(shape).diagonal(axis1=2, axis2=3)
    # A nudge that kills a type, or ends the selection on one, shows nothing of this state.
    ends_selection = (before != 0) & (nudged.diagonal(axis1=2, axis2=3) == 0)
    usable = holds[:, 1:].reshape(points, 2, count) & ~ends_selection
    signs = usable * np.array([[1.0], [-1.0]])
    spans = (signs * nudges).sum(axis=1)
    differences = (signs[..., None] * (nudged - before[:, None])).sum(axis=1).transpose(0, 2, 1)
    return np.ascontiguousarray(differences / np.where(spans > 0, spans, np.inf)[:, None])
