"""Solve for a stand at rest.

The unknowns are the logarithm of each resident's flow of recruits, the total of each sum, and the
other states. One pass through the lives (`passes.py`) gives the residuals: each recruit must
replace itself, each total must come out as it went in, and the states must not change. Newton's
method finds the root, with a Jacobian from differences that Broyden's formula keeps up to date.

If it finds none, the stand may rest on a jump of recruitment. That adds one unknown and one
residual, which `sliding.py` explains. A smooth general kernel is first put on nodes (`nodes.py`).
"""

from __future__ import annotations

import dataclasses
import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...numerics.cohorts import marching, programs, stand
from . import nodes, problems, sliding
from .forest import EQUILIBRIUM, Floats, Forest, Species, tally_scale
from .passes import CERTIFYING, Passes, growth_when_rare
from .problems import NoResultError

# The residents' recruits, the sums and the states.
Guess = tuple[Floats, Floats, Floats]

_MOST_ITERATIONS = 40
# No step of Newton's method changes an unknown by more than this many times its scale.
_LONGEST_STEP = 1.0
# Nor does it take away more than this much of a resident's share of the stand.
_MOST_LOST = 0.75
# A state's scale is at least this share of its usual size, so that it can reach 0.
_FLOOR = 1e-3
# Before Newton's method judges a point, the total cover is made to agree with itself to this share.
# The guess is not compared with any other point, and need not agree so closely.
_CLOSENESS, _FIRST_CLOSENESS = 1e-3, 0.02
# A member has no steady state to go to once it has moved so many e-folds from the guess. Nor has it
# once it has fallen by the next number, if Newton's method would take away the last many times what
# is left of it.
_FARTHEST, _FALLEN, _OVERDRAWN = 12, 3, 20
# The most by which recruits are lowered for a derivative: without arrivals, and with them. Only
# arrivals make a scarce resident's own residual far from linear in its recruits.
_MOST_NUDGE = (0.5, 0.003)
# A Jacobian is made again at the root, unless the scaled distance from where it was last made,
# times its condition number, is below this. It then still has its first digit in every direction.
_STALE = 0.03
# The passes that give the first guess at the sums on nodes.
_RELAXING = 12
# A matrix with a condition number above this may have a neutral direction.
_ILL_CONDITIONED = 1e9


@dataclass(eq=False)
class SteadyState:
    """A stand at rest, be it stable or not."""

    forest: Forest
    members: Species
    recruits: Floats
    sums: Floats
    states: Floats
    # The states that are absent, and so were held at 0.
    held: NDArray[np.bool_]
    # The derivatives of the residuals by the unknowns, and the scales of those.
    jacobian: Floats
    scales: Floats
    # The certifying pass: its steps, and what it left.
    record: Floats
    passes: Passes
    kind: int = EQUILIBRIUM
    period: float = math.nan
    # With general kernels: the same state on fewer nodes. `forest` is then the one on nodes.
    coarser: SteadyState | None = None

    def __post_init__(self) -> None:
        lives, count = self.passes.lives.now, len(self.members)
        self.tally = np.zeros((self.forest.count, self.forest.tally_width))
        first_total = marching.FIRST_SUM + len(self.sums)
        columns = [marching.NUMBER, marching.NUMBER, marching.BIRTHS]
        per_recruit = lives[:count, [*columns, *range(first_total, lives.shape[1])]]
        per_recruit[:, stand.RECRUITS] = 1
        self.tally[list(self.members)] = self.recruits[:, None] * per_recruit
        self._invasions: dict[int, tuple[float, float]] = {}

    def in_finer_steps(self) -> SteadyState:
        """Return the same state with a record of about four times as many steps."""
        record = self.passes.record(1e-3 * CERTIFYING)
        return self if record is None else dataclasses.replace(self, record=record)

    def results(self, row: int) -> Floats:
        """Return steps × members: one result of the program for marching, along the record."""
        first = self.passes.lives.now.shape[1] + self.passes.program.first_result
        return self.record[:, : len(self.members), first + row]

    def check(self) -> None:
        """Raise NoResultError if the residents' lives break a rule of the model."""
        steps, forest = self.record[:, : len(self.members)], self.forest
        survival, sizes = np.exp(-steps[..., marching.RISK]), steps[..., marching.SIZE]
        living = steps[..., -2] > 0
        lifetime = self.passes.lives.now[: len(self.members), marching.NUMBER]
        if (self.results(programs.KEY_SLOPE)[living] < 0).any():
            raise NoResultError(problems.FALLING_KEY)
        if ((self.results(programs.M_DEATH) * lifetime)[living] < -forest.rtol).any():
            raise NoResultError(problems.NEGATIVE_DEATH)
        births = self.results(programs.M_BIRTHS) * survival * living
        if (births < -forest.rtol * np.abs(births).max(axis=0)).any():
            raise NoResultError(problems.NEGATIVE_BIRTHS)
        numbers = np.diff(steps[..., marching.NUMBER], axis=0)
        beyond = sizes[1:] > forest.traced.model.largest_size * (1 + 1e-5)
        if ((numbers * beyond).sum(axis=0) > forest.rtol * numbers.sum(axis=0)).any():
            raise NoResultError(problems.OUTGROWN)

    def invasion(self, species: int) -> tuple[float, float]:
        if species not in self._invasions:
            passes = Passes(self.forest, (*self.members, species), self.passes.jumps)
            passes.shares = self.passes.shares
            passes.place(self.recruits, self.sums, self.states)
            rate, error = growth_when_rare(passes)
            if self.coarser:
                error += abs(rate - self.coarser.invasion(species)[0])
            self._invasions[species] = rate, error
        return self._invasions[species]

    def distribution(self, edges: Floats) -> Floats:
        counts = np.zeros((self.forest.count, len(edges)))
        # Each step is filled in with the cubic that has the slopes at its ends.
        u = np.linspace(0, 1, 16, endpoint=False)[:, None]
        basis = [(1 + 2 * u) * (1 - u) ** 2, u * (1 - u) ** 2, u**2 * (3 - 2 * u), u**2 * (u - 1)]
        for place, s in enumerate(self.members):
            life, growth = self.record[:, place], self.results(programs.M_GROWTH)[:, place].clip(0)
            spans = np.diff(life[:, marching.AGE])
            sizes, younger = (
                sum(b * end for b, end in zip(basis, ends, strict=True)).T.ravel()  # type: ignore[union-attr]
                for values, slopes in (
                    (life[:, marching.SIZE], growth),
                    (life[:, marching.NUMBER], np.exp(-life[:, marching.RISK])),
                )
                for ends in [(values[:-1], spans * slopes[:-1], values[1:], spans * slopes[1:])]
            )
            smaller = np.interp(edges, np.maximum.accumulate(sizes), younger)
            counts[s] = self.recruits[place] * (younger[-1] - smaller)
        return counts

    @functools.cached_property
    def layer_sizes(self) -> Floats:
        """Species × layers: the size at which each switch of the canopy is first crossed."""
        layers = self.forest.traced.layers
        sizes = np.full((self.forest.count, len(layers)), np.nan)
        for place, s in enumerate(self.members):
            for layer, switch in enumerate(layers):
                crossings = self.record[self.record[:, place, -1] == switch, place, marching.SIZE]
                sizes[s, layer] = crossings[0] if len(crossings) else np.nan
        return sizes


class _Balance:
    """The residuals of a stand at rest, as a function of the vector of unknowns.

    That holds the logarithms of the recruits, the sums, the states that are not absent, and last,
    for each jump on which the stand rests, the logit of the share of time on its upper side.
    """

    def __init__(
        self,
        forest: Forest,
        members: Species,
        usual_states: Floats,
        jumps: tuple[sliding.Jump, ...] = (),
    ) -> None:
        # A stand without trees still needs a life, to work out the rates of its states.
        self.passes, self.members = Passes(forest, members or (0,), jumps), members
        self.count, self.free = len(members), usual_states > 0
        self.floors = _FLOOR * usual_states[self.free]
        # The tallest of several species may feel no shade but the error in the total cover.
        self.passes.finds_cover |= self.count > 1
        first_state = self.count + len(forest.traced.life.sums)
        self.sums = slice(self.count, first_state)
        self.states = slice(first_state, first_state + len(self.floors))

    def split(self, z: Floats) -> Guess:
        states = np.zeros(len(self.free))
        if len(states):
            states[self.free] = z[self.states]
        return np.exp(z[: self.count]), z[self.sums], states

    def place(self, z: Floats) -> None:
        self.passes.place(*self.split(z))
        if self.passes.jumps:
            self.passes.shares = 1 / (1 + np.exp(-z[self.states.stop :]))

    def scales(self, z: Floats, residual: Floats) -> Floats:
        scales, sums = np.ones(len(z)), z[self.sums]
        scales[self.sums] = np.maximum(np.abs(sums), np.abs(sums + residual[self.sums]))
        if len(self.floors):
            scales[self.states] = np.maximum(np.abs(z[self.states]), self.floors)
        scales[scales == 0] = 1
        return scales

    def __call__(self, z: Floats) -> Floats:
        self.place(z)
        return self.after_pass(z) if self.passes.run() else np.full(len(z), np.nan)

    def with_own_cover(self, z: Floats, closeness: float = _CLOSENESS) -> Floats:
        """Move the total cover in `z` to what its recruits give, and return the residuals there."""
        self.place(z)
        if not self.passes.run(closeness if self.count else math.inf):
            return self(z)
        z[self.sums] = self.passes.lives.totals
        return self.after_pass(z)

    def after_pass(self, z: Floats) -> Floats:
        passes, residual = self.passes, np.empty(len(z))
        lives, facts = passes.lives.now[: self.count], passes.lives.facts[: self.count]
        recruits, sums = facts[:, marching.RECRUITS], z[self.sums]
        seeds = lives[:, marching.BIRTHS] + facts[:, marching.ARRIVALS] / recruits
        residual[: self.count] = np.log(seeds * facts[:, marching.ESTABLISHMENT])
        made = recruits @ lives[:, marching.FIRST_SUM : marching.FIRST_SUM + len(sums)]
        residual[self.sums] = made - sums
        if len(self.floors):
            residual[self.states] = passes.state_rates()[self.free]
        for k, jump in enumerate(passes.jumps, start=self.states.stop):
            residual[k] = sliding.offsets(passes.forest, passes.lives, jump)[jump.lead]
        return residual

    def shares(self) -> Floats:
        """Return each resident's share of the sums in the last pass, as a mean over those."""
        if self.count < 2:
            return np.ones(self.count)
        lives, last = self.passes.lives, marching.FIRST_SUM + len(self.passes.lives.totals)
        made = np.abs(
            lives.facts[:, marching.RECRUITS, None] * lives.now[:, marching.FIRST_SUM : last]
        )
        shares = (made / (made.sum(axis=0) + 1e-300)).sum(axis=1) + 1e-300
        return np.asarray(shares / shares.sum())

    def jacobian(self, z: Floats, residual: Floats, scales: Floats) -> Floats:
        """Return the derivatives at `z`, where the last pass must have been made.

        Recruits are lowered and totals raised. Both leave some shade above the tallest tree, so all
        columns are from one side of the kink at which that shade is held at 0. A scarce resident is
        lowered by more of itself, so that its effect stands out from the error of a pass.
        """
        nudge, jacobian = 0.3 * math.sqrt(self.passes.tolerance), np.empty((len(z), len(z)))
        steps, most = nudge * scales, _MOST_NUDGE[self.passes.forest.traced.model.has("arrivals")]
        steps[: self.count] = -np.minimum(nudge / self.shares(), most)
        for k, step in enumerate(steps.tolist()):
            moved = z.copy()
            moved[k] += math.log1p(step) if k < self.count else step
            jacobian[:, k] = (self(moved) - residual) / step
        return jacobian


class _Newton:
    """The linear equations of one step, with unknowns and residuals scaled to be about 1."""

    def __init__(self, jacobian: Floats, scales: Floats) -> None:
        self.jacobian, self.scales = jacobian, scales
        scaled = jacobian * scales
        # The size of the largest term in each residual.
        self.terms = np.abs(scaled).max(axis=1, initial=1e-300)
        scaled /= self.terms[:, None]
        try:
            inverse = np.linalg.inv(scaled)
            self.condition = float(np.abs(inverse).sum())
        except np.linalg.LinAlgError:
            self.condition = math.inf
        if not self.condition < _ILL_CONDITIONED:
            inverse = np.linalg.pinv(scaled, rcond=1e-11)
        # From residuals to a scaled step. There is none along a neutral direction.
        self.inverse = -inverse / self.terms


def solve_steady(
    forest: Forest, members: Species, guess: Guess, usual_states: Floats
) -> SteadyState | None:
    """Return a steady state with all these members, or None if Newton's method finds none.

    Args:
        forest: the point.
        members: the residents.
        guess: their recruits, the sums and the states.
        usual_states: the size of each state. One of 0 is absent, and stays so.

    Raises:
        TooSharpError: there seems to be one, but the most nodes do not give it to `rtol`.
    """
    if forest.traced.kernels:
        return _solve_on_nodes(forest, members, guess, usual_states)
    balance = _Balance(forest, members, usual_states)
    z = np.concatenate([np.log(guess[0]), guess[1] * bool(members), guess[2][balance.free]])
    steady = _root(balance, z.copy())
    if steady or not (members and sliding.switches_of_recruitment(forest.traced)):
        return steady
    balance = _Balance(forest, members, usual_states)
    balance.place(z)
    if not balance.passes.run():
        return None
    for jumps, shares in sliding.candidates(forest, members, balance.passes.lives):
        logits = np.log(shares / (1 - shares))
        if steady := _root(_Balance(forest, members, usual_states, jumps), np.append(z, logits)):
            return steady
    return None


def _solve_on_nodes(
    forest: Forest, members: Species, guess: Guess, usual_states: Floats
) -> SteadyState | None:
    """Solve with ever more nodes, until the amounts and the sums that are felt agree to `rtol`."""
    traced, last = forest.traced, None
    for attempt, count in enumerate(nodes.NODE_COUNTS):
        rewritten = nodes.on_nodes(forest, count)
        if last is None:
            start = guess[0], _own_sums(rewritten, members, guess), guess[2]
        else:
            start = last.recruits, nodes.moved_to(count, last.sums, traced), last.states
        steady = solve_steady(rewritten, members, start, usual_states)
        if steady is None and attempt:  # The fewest nodes may be too few for any solution.
            return None
        if steady and last:
            kinds = (
                (steady.sums, start[1], np.abs(steady.sums).max()),
                (steady.tally, last.tally, tally_scale(steady.tally)),
                (steady.states, last.states, np.abs(steady.states)),
            )
            if all((np.abs(a - b) <= forest.rtol * size).all() for a, b, size in kinds):
                last.coarser, steady.coarser = None, last
                return steady
        last = steady
    raise nodes.TooSharpError


def _own_sums(forest: Forest, members: Species, guess: Guess) -> Floats:
    """Return roughly the sums that some recruits give, by moving part of the way to each pass's."""
    sums = np.zeros(len(forest.traced.life.sums))
    passes = Passes(forest, members or (0,))
    for attempt in range(_RELAXING * bool(members)):
        passes.place(guess[0], sums, guess[2])
        if not passes.run_roughly():
            break
        made = guess[0] @ passes.lives.now[:, marching.FIRST_SUM : marching.FIRST_SUM + len(sums)]
        sums += (made - sums) / (1 + attempt / 2)
    return sums


def _root(balance: _Balance, z: Floats) -> SteadyState | None:
    """Return the steady state to which Newton's method leads from `z`, if there is one."""
    count, tolerance = balance.count, balance.passes.tolerance
    is_sum, stays_positive, is_logarithm = np.zeros((3, len(z)), dtype=bool)
    is_logarithm[:count] = is_logarithm[balance.states.stop :] = True
    is_sum[balance.sums], stays_positive[balance.states] = True, z[balance.states] > 0
    residual, first = balance.with_own_cover(z, _FIRST_CLOSENESS), z.copy()
    # `travelled` is the scaled distance from where the Jacobian was last made.
    jacobian, travelled, weights = None, 0.0, balance.shares()
    for _ in range(_MOST_ITERATIONS):
        if not np.isfinite(residual).all():
            return None
        scales = balance.scales(z, residual)
        if is_fresh := jacobian is None:
            jacobian, travelled = balance.jacobian(z, residual, scales), 0.0
            if not np.isfinite(jacobian).all():
                return None
        assert jacobian is not None
        newton = _Newton(jacobian, scales)
        step = newton.inverse @ residual
        length = float(np.abs(step).max(initial=0))
        if length < 100 * tolerance or (
            length < 0.01 and (np.abs(residual) < tolerance * newton.terms).all()
        ):
            is_stale = (travelled + length) * newton.condition > _STALE
            return _certified(balance, z + step * scales, newton, is_stale)
        if (
            is_fresh
            and length > _OVERDRAWN
            and ((step < -_OVERDRAWN) & (z < first - _FALLEN))[:count].any()
        ):
            return None
        # What the residents fill together is nearly fixed, so their shares of it change linearly.
        shifts = step[:count] - weights @ step[:count]
        lost = max([_MOST_LOST, *(-shifts).tolist()])
        damping = min(1.0, _LONGEST_STEP / length, _MOST_LOST / lost)
        for _ in range(5 if is_fresh else 1):
            trial = z + damping * step * scales
            if count > 1:
                trial[:count] += np.log1p(damping * shifts) - damping * shifts
            if len(balance.floors):
                trial[stays_positive & (trial < _FLOOR * z)] = 0
            trial[is_sum & (np.abs(trial) < 1e-9 * scales)] = 0
            after = balance.with_own_cover(trial)
            # A step is good if the next one, by the same Jacobian, would be shorter.
            following = newton.inverse @ after
            if following @ following < (1 - 0.4 * damping) ** 2 * (step @ step):
                break
            damping /= 3
        else:
            if is_fresh:
                return None
            jacobian, residual = None, balance(z)
            continue
        moved = (trial - z) / scales
        surprise = after - residual - jacobian @ (trial - z)
        jacobian = jacobian + surprise[:, None] * (moved / scales / max(moved @ moved, 1e-300))
        z, residual, travelled = trial, after, travelled + math.sqrt(moved @ moved)
        weights = balance.shares()
        if damping < 1:
            jacobian = None
        if (np.abs(z - first) > _FARTHEST)[is_logarithm].any():
            return None
    return None


def _certified(balance: _Balance, z: Floats, newton: _Newton, is_stale: bool) -> SteadyState | None:
    """Return the steady state if a tighter pass confirms it, with the correction that it gives."""
    passes, scales, allowed = balance.passes, newton.scales, 0.01 * balance.passes.forest.rtol
    sums, states = z[balance.sums], z[balance.states]
    sums[np.abs(sums) < 1e-9 * scales[balance.sums]] = 0
    states[np.abs(states) < _FLOOR * balance.floors] = 0
    if balance.members and is_stale:  # Stability may hang on small differences.
        jacobian = balance.jacobian(z, balance(z), scales)
        if not np.isfinite(jacobian).all():
            return None
        newton = _Newton(jacobian, scales)
    for _ in range(3):
        balance.place(z)
        if (record := passes.record()) is None:
            return None
        residual = balance.after_pass(z)
        step = newton.inverse @ residual
        # The second test is for a residual that no step can remove.
        if (np.abs(step) < allowed).all() and (np.abs(residual) <= allowed * newton.terms).all():
            (recruits, _, states), sums = balance.split(z), passes.lives.totals.copy()
            return SteadyState(
                passes.forest,
                balance.members,
                recruits,
                sums,
                states,
                ~balance.free,
                newton.jacobian,
                scales,
                record,
                passes,
            )
        if not np.abs(step).max() < 0.1:
            return None
        z = z + step * scales * (z != 0)
    return None
