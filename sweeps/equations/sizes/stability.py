"""The stability of a stand at rest, from the roots of its characteristic equation.

Let the recruits, the sums and the states be disturbed by u·exp(λt). Carried through the lives of
the residents, that comes back as M(λ)·u, and a disturbance that sustains itself has

    det(I − M(λ)) = 0.

The roots to the right of a line are counted by the turns that the determinant makes along it
(Nyquist's criterion), so none that grows can be missed for want of a good first guess.

An individual of species i is displaced in size by ξ, and its kind in relative number by η. With the
rates g and μ, each sum's summand f, and the density n of each age:

    dξ/da = δg − λξ,    dη/da = −δμ − λη,    dC = Σ n·(f·η + δf)·da.

Each δ takes in ξ, the states, and the sums as that individual feels them. For a sum over larger
trees, that is the total less C, plus the trees of other species that have been displaced past it.
At a switch, the individual crosses earlier or later, and gains the difference of the two sides.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ...numerics.cohorts import marching, programs
from ...numerics.cohorts.programs import FIRST_SUMMAND, M_BIRTHS, M_GROWTH
from ...numerics.cohorts.response import Complex, responses
from . import sliding
from .forest import Floats
from .steady import SteadyState

# The frequencies that are tried first, in units of 1 / (the mean age of what matters most).
_FREQUENCIES = np.concatenate([np.arange(0, 7, 0.7), np.geomspace(7, 100, 10)])
# More are added until the logarithm of the determinant changes by less than this between two.
_SMOOTH = 1.0
_MOST_FREQUENCIES, _MOST_PARTS = 600, 64
# Below this, a Jacobian's least singular value is the noise of its differences.
_NEUTRAL = 1e-9


def roots_to_the_right(determinant: Callable[[Floats], Complex], highest: float) -> int | None:
    """Count the roots of a function of λ = iω that tends to 1, or return None if it does not.

    `determinant` takes frequencies in the units of `_FREQUENCIES`, up to the `highest`.
    """
    omega = _FREQUENCIES
    values = determinant(omega)
    while len(omega) < _MOST_FREQUENCIES and np.isfinite(values).all():
        change = np.log(values[1:] / values[:-1])
        gaps, far = np.diff(omega), np.abs(values - 1) > 0.8
        # Far from 1, a delay could take it round 0 between two frequencies unseen.
        may_turn = (far[1:] | far[:-1]) & (gaps > 1.5) & (omega[1:] <= _FREQUENCIES[-1])
        coarse = ((np.abs(change) > _SMOOTH) & (gaps > 1e-7)) | may_turn
        more = (omega[:-1] + gaps / 2)[coarse]
        if far[-3:].any() and 2 * omega[-1] <= highest:
            more = np.append(more, omega[-1] * np.array([1.26, 1.6, 2]))
        if not len(more):
            turned = change.imag.sum() - np.angle(values[-1])
            return round(-turned / np.pi) if values[-1].real > 0 else None
        order = np.argsort(omega := np.append(omega, more))
        omega, values = omega[order], np.append(values, determinant(more))[order]
    return None


class Linearised:
    """The equations above for one steady state.

    The disturbances y are, for each member, ξ and then its η and its births per recruit, and last
    the C of each sum. The unknowns u are as in `steady.py`. A *row* holds the coefficients of y
    and then of u.
    """

    def __init__(self, steady: SteadyState, with_absent_states: bool = False) -> None:
        self.steady, self.life = steady, steady.forest.traced.life
        self.count, self.sum_count = len(steady.members), len(steady.sums)
        self.size = 3 * self.count + self.sum_count
        self.unknowns = self.count + self.sum_count + len(steady.states)
        self.kept = np.ones(self.unknowns, dtype=bool)
        self.kept[self.count + self.sum_count :] = ~steady.held | with_absent_states

        passes, record = steady.passes, steady.record
        first = passes.lives.now.shape[1]
        inputs = record[..., first : first + passes.first_sign + len(self.life.switches)]
        which = np.tile(np.arange(record.shape[1]), len(record))
        constants = steady.forest.constants[list(steady.members or (0,))]
        at = inputs.reshape(len(which), -1)
        slopes = programs.slopes_of(self.life)(constants, which, at=at)["slopes"]
        # Steps × species × results × (the size, the sums and the states).
        self.slopes = slopes.reshape(*record.shape[:2], -1, passes.first_sign)
        self.state_slopes = self.slopes[-1, 0, self.slopes.shape[2] - len(steady.states) :, 1:]
        self.ages = record[:, : self.count, marching.AGE]
        self.time_scale = 1 / max(
            np.abs(self.state_slopes[:, self.sum_count :]).max(initial=0), 1e-300
        )
        # For each resident on a jump of recruitment: the place of its birth among the steps, and
        # the two parts of that row (see `sliding.recruitment_slopes`).
        self._on_jumps: list[tuple[tuple[int, int], Floats, Floats]] = []
        if self.count:
            self._assemble()
            self._steepen(sliding.STEEPNESSES[-1])
            gains = np.abs(np.diff(record[:, : self.count, marching.NUMBER : first], axis=0))
            means = (gains * self.ages[1:, :, None]).sum(axis=0) / (gains.sum(axis=0) + 1e-300)
            self.time_scale = float(np.delete(means, 1, axis=1).max())

    def _assemble(self) -> None:
        """Make the steps that `responses` takes."""
        steady, count, sums, size = self.steady, self.count, self.sum_count, self.size
        record, own = steady.record, np.arange(count)
        first = steady.passes.lives.now.shape[1] + steady.passes.program.first_result
        results, share, events = record[..., first:-2], record[..., -2], record[..., -1].astype(int)
        survival = np.exp(-record[..., marching.RISK])
        density = steady.recruits * survival
        summands = results[..., FIRST_SUMMAND : FIRST_SUMMAND + sums]
        growth, key_slope = results[..., M_GROWTH].clip(0), results[..., programs.KEY_SLOPE]
        ranked = steady.passes.program.is_ranked
        xi, eta, made, running = 3 * own, 3 * own + 1, 3 * own + 2, 3 * count + np.arange(sums)

        # The rows of each individual's size, sums and states: steps × species × inputs × row.
        felt = np.zeros((*share.shape, self.slopes.shape[3], size + self.unknowns))
        felt[:, own, 0, xi] = 1
        others = np.arange(1, felt.shape[2])
        felt[:, :, others, size + count + others - 1] = 1
        felt[:, :, 1 + np.arange(sums), running] = -1.0 * ranked
        rise = np.maximum(key_slope * growth, marching.SLOWEST)
        # Each sum's amount per unit of height, by species.
        packed = summands * ranked * (density * (share > 0) / rise)[..., None]
        for i in own if count > 1 else ():
            passing = packed * (own != i)[:, None]
            felt[:, i, 1 : 1 + sums, 0 : 3 * count : 3] += (
                passing * key_slope[..., None]
            ).transpose(0, 2, 1)
            felt[:, i, 1 : 1 + sums, xi[i]] -= passing.sum(axis=1) * key_slope[:, i, None]
        changes = self.slopes[:, :, M_GROWTH : FIRST_SUMMAND + sums] @ felt
        changes[:, own, 2:, eta] += results[..., M_BIRTHS : FIRST_SUMMAND + sums].transpose(1, 0, 2)
        facts = steady.passes.lives.facts
        seeded = survival * facts[:, marching.ESTABLISHMENT]

        def spread(rates: Floats, at: slice | int) -> Floats:
            """Turn changes of growth, death, births and the summands into those of y."""
            rows = np.zeros((*rates.shape[:-3], size, rates.shape[-1]))
            rows[..., xi, :], rows[..., eta, :] = rates[..., 0, :], -rates[..., 1, :]
            rows[..., made, :] = seeded[at][..., None] * rates[..., 2, :]
            rows[..., running, :] = (density[at][..., None, None] * rates[..., 3:, :]).sum(axis=-3)
            return rows

        by_clock = spread(
            np.where(share[..., None, None] > 0, changes, 0) * share[..., None, None], slice(None)
        )
        spans = np.diff(self.ages, axis=0)
        shares = share.sum(axis=1)
        clock = 2 * spans.sum(axis=1) / np.maximum(shares[1:] + shares[:-1], 1e-300)
        self.steps = (by_clock[1:] + by_clock[:-1]) * (clock / 2)[:, None, None]
        self._trends = (by_clock[1:] - by_clock[:-1]) * clock[:, None, None]
        self.ageing = np.zeros((len(spans), size))
        self.ageing[:, xi] = self.ageing[:, eta] = spans
        self.is_jump = np.zeros(len(spans), dtype=bool)
        passes, born = steady.passes, events[:-1] == marching.IS_BORN
        on_jumps = sliding.recruitment_slopes(
            steady.forest, steady.members, passes.lives, passes.jumps, passes.shares
        )
        for step, i in zip(*np.nonzero(events[:-1] != marching.NO_EVENT), strict=True):
            self.is_jump[step] = True
            if born[step, i] and i in on_jumps:
                smooth, steep = on_jumps[i] @ felt[step, i]
                self._on_jumps.append(((step, made[i]), smooth, steep))
                continue
            if born[step, i]:
                arrivals, taking = (
                    self.slopes[step, i, programs.M_ARRIVALS : M_GROWTH] @ felt[step, i]
                )
                establishment = facts[i, marching.ESTABLISHMENT]
                by_arrivals = establishment * arrivals / steady.recruits[i]
                self.steps[step, made[i]] = by_arrivals + taking / establishment
                continue
            switch = self.slopes[
                step, i, FIRST_SUMMAND + sums + len(self.life.totals) + events[step, i]
            ]
            passed = ranked * ((density[step] * share[step]) @ summands[step]) / share[step, i]
            speed = switch[0] * growth[step, i] - switch[1 : 1 + sums] @ passed
            jump = np.zeros((count, 3 + sums, size + self.unknowns))
            sides = results[step : step + 2, i, M_GROWTH : FIRST_SUMMAND + sums].copy()
            sides[:, 0] = sides[:, 0].clip(0)
            if speed:
                jump[i] = np.outer(sides[1] - sides[0], switch @ felt[step, i]) / speed
            self.steps[step] = spread(jump, step)
        self.start = np.zeros((size, self.unknowns))
        self.start[eta, own] = 1
        self.ends = np.concatenate([made, running])

    def _steepen(self, steepness: float) -> None:
        """Let each jump on which the stand rests be a slope of this steepness."""
        for place, smooth, steep in self._on_jumps:
            self.steps[place] = smooth + steepness * steep

    def _divided(self, parts: int) -> tuple[Floats, Floats, NDArray[np.bool_]]:
        """Return the steps, their ageing and the jumps, with each step cut into so many parts."""
        if parts == 1:
            return self.steps, self.ageing, self.is_jump
        counts = np.where(self.is_jump, 1, parts)
        step = np.repeat(np.arange(len(counts)), counts)
        middles = (np.arange(len(step)) - (np.cumsum(counts) - counts)[step] + 0.5) / counts[step]
        steps = self.steps[step] + (middles - 0.5)[:, None, None] * self._trends[step]
        share = 1 / counts[step, None]
        return steps * share[..., None], self.ageing[step] * share, self.is_jump[step]

    def matrices(self, exponents: Complex, parts: int = 1) -> Complex:
        """Return I − M for each λ. A state's row is λ·δR less the change of its rate."""
        matrices = np.tile(np.eye(self.unknowns, dtype=complex), (len(exponents), 1, 1))
        first_state = self.count + self.sum_count
        if self.count:
            y = responses(exponents, *self._divided(parts), self.start)
            matrices[:, :first_state] -= y[self.ends].transpose(2, 0, 1)
        matrices[:, first_state:] *= exponents[:, None, None]
        matrices[:, first_state:, self.count :] -= self.state_slopes
        return matrices

    def roots_beyond(self, shift: float) -> int | None:
        """Return the number of roots whose real part is above `shift`, if they can be counted."""
        own_rates = np.abs(np.diagonal(self.state_slopes[:, self.sum_count :]))
        poles = (
            (own_rates + 1 / self.time_scale + 2 * abs(shift))[self.kept[-len(own_rates) :]]
            if len(own_rates)
            else own_rates
        )

        def determinant(omega: Floats, parts: int) -> Complex:
            exponents = np.asarray(shift + 1j * omega / self.time_scale, dtype=complex)
            matrices = self.matrices(exponents, parts)[:, self.kept][:, :, self.kept]
            return np.asarray(np.linalg.det(matrices) / (exponents[:, None] + poles).prod(axis=1))

        # Where feedback is strong, the steps themselves can feign a pair of roots at about their
        # own frequency. Shorter ones are then tried.
        parts = 1
        while True:
            count = roots_to_the_right(functools.partial(determinant, parts=parts), 1e7)
            gain = abs(determinant(np.zeros(1), 1)[0]) if count not in (0, 1) else 0.0
            if not parts**2 < min(gain / 3, _MOST_PARTS**2):
                return count
            parts *= 4

    @functools.cached_property
    def growing(self) -> int | None:
        """The number of disturbances that grow, or None if they cannot be counted."""
        for steepness in sliding.STEEPNESSES[:-1] if self._on_jumps else ():
            self._steepen(steepness)
            count = self.roots_beyond(1e-9 / self.time_scale)
            self._steepen(sliding.STEEPNESSES[-1])
            if count is None or count > 1:
                return count
        count = self.roots_beyond(1e-9 / self.time_scale)
        if (
            count is None
            or count > 1
            or not self.count
            or (self.kept[self.count + self.sum_count :] & self.steady.held).any()
        ):
            return count
        # Near a threshold, or between species that are nearly alike, one root is so near 0 that
        # the steps of the record cannot place it. The sign of Newton's Jacobian does.
        scaled = -self.steady.jacobian * self.steady.scales
        scaled /= np.abs(scaled).max(axis=1, keepdims=True)
        is_neutral = np.linalg.svd(scaled, compute_uv=False)[-1] < _NEUTRAL
        return int(not is_neutral and np.linalg.det(scaled) < 0)

    def recovery_rate(self) -> float:
        """Return how fast a small disturbance dies away, by bisection on the line of the count.

        It cannot die faster than the oldest individuals do. NaN means that the count failed.
        """
        if not self.count:
            rates = np.linalg.eigvals(self.state_slopes[:, self.sum_count :]).real
            return -float(rates.max(initial=-np.inf))
        slowest = float(self.steady.passes.lives.facts[:, marching.LAST_DEATH].min())
        # Nearer to that rate than this, the integrals over a life converge too slowly to use.
        limit = 0.85 * slowest
        low, high = 0.0, min(0.25 / self.time_scale, limit)
        while not (count := self.roots_beyond(-high)):
            if count is None or high == limit:
                return np.nan if count is None else slowest
            low, high = high, min(2 * high, limit)
        for _ in range(20):
            if high - low < 1e-3 * high:
                break
            middle = (low + high) / 2
            low, high = (low, middle) if self.roots_beyond(-middle) != 0 else (middle, high)
        return (low + high) / 2
