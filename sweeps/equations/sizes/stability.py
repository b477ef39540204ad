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

import cmath
import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ...numerics.cohorts import linearising, marching, programs
from ...numerics.cohorts.linearising import ETA, MADE, PER_SPECIES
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
        gaps, far = omega[1:] - omega[:-1], np.abs(values - 1) > 0.8
        # Far from 1, a delay could take it round 0 between two frequencies unseen.
        may_turn = (far[1:] | far[:-1]) & (gaps > 1.5) & (omega[1:] <= _FREQUENCIES[-1])
        coarse = ((np.abs(change) > _SMOOTH) & (gaps > 1e-7)) | may_turn
        more = (omega[:-1] + gaps / 2)[coarse]
        if far[-3:].any() and 2 * omega[-1] <= highest:
            more = np.append(more, omega[-1] * np.array([1.26, 1.6, 2]))
        if not len(more):
            turned = change.imag.sum() - cmath.phase(values[-1])
            return round(-turned / np.pi) if values[-1].real > 0 else None
        order = np.argsort(omega := np.append(omega, more))
        omega, values = omega[order], np.append(values, determinant(more))[order]
    return None


class Linearised:
    """The equations above for one steady state, as `numerics/cohorts/linearising.py` lays them out.

    The unknowns are the logarithms of the recruits, the sums and the states.
    """

    def __init__(self, steady: SteadyState, with_absent_states: bool = False) -> None:
        self.steady, life = steady, steady.forest.traced.life
        self.count, self.sum_count = len(steady.members), len(steady.sums)
        self.size = PER_SPECIES * self.count + self.sum_count
        self.unknowns = self.count + self.sum_count + len(steady.states)
        self.kept = np.ones(self.unknowns, dtype=bool)
        self.kept[self.count + self.sum_count :] = ~steady.held | with_absent_states

        passes, record = steady.passes, steady.record
        first, (rows, width) = passes.lives.now.shape[1], record.shape[:2]
        inputs = record[..., first : first + passes.first_sign + len(life.switches)]
        which = np.array(passes.species * rows)
        at = inputs.reshape(len(which), -1)
        slopes = programs.slopes_of(life)(steady.forest.constants, which, at=at)["slopes"]
        # Steps × species × results × (the size, the sums and the states).
        slopes = np.ascontiguousarray(slopes).reshape(rows, width, -1, passes.first_sign)
        self.state_slopes = slopes[-1, 0, slopes.shape[2] - len(steady.states) :, 1:]
        # For each resident on a jump of recruitment: the place of its birth among the steps, and
        # the two parts of that row (see `sliding.recruitment_slopes`).
        self._on_jumps: list[tuple[tuple[int, int], Floats, Floats]] = []
        if not self.count:
            fastest = np.abs(self.state_slopes[:, self.sum_count :]).max(initial=1e-300)
            self.time_scale = float(1 / fastest)
            return
        self._assemble(slopes)
        # The greatest of the mean ages at which a life adds to its numbers, births and sums.
        held = record[..., marching.NUMBER : first]
        gains = np.abs(held[1:] - held[:-1])
        gains[..., marching.AGED_BIRTHS - marching.NUMBER] = 0
        aged = (gains * record[1:, :, marching.AGE, None]).sum(axis=0)
        self.time_scale = float((aged / (gains.sum(axis=0) + 1e-300)).max())

    def _assemble(self, slopes: Floats) -> None:
        """Make the steps that `responses` takes."""
        steady, count, size, passes = self.steady, self.count, self.size, self.steady.passes
        length, inputs, width = len(slopes) - 1, slopes.shape[3], size + self.unknowns
        self.steps = linearising.Steps(
            np.zeros((length, size, width)),
            np.zeros((length, size, width)),
            np.zeros((length, size)),
            np.zeros(length, dtype=bool),
            np.zeros(count, dtype=np.int64),
            np.zeros((count, inputs, width)),
        )
        work = np.zeros((4, max(size, inputs), width))
        lives, record = passes.lives, steady.record
        linearising.linearise(passes.program, record, slopes, lives.facts, self.steps, work)
        self.start = np.zeros((size, self.unknowns))
        for i in range(count):
            self.start[PER_SPECIES * i + ETA, i] = 1
        first_running = PER_SPECIES * count
        self.ends = [*range(MADE, first_running, PER_SPECIES), *range(first_running, size)]
        if passes.jumps:
            on_jumps = sliding.recruitment_slopes(
                steady.forest, steady.members, lives, passes.jumps, passes.shares
            )
            for i, rows in on_jumps.items():
                smooth, steep = rows @ self.steps.newborn[i]
                self._on_jumps.append(((self.steps.births[i], self.ends[i]), smooth, steep))
            self._steepen(sliding.STEEPNESSES[-1])

    def _steepen(self, steepness: float) -> None:
        """Let each jump on which the stand rests be a slope of this steepness."""
        for place, smooth, steep in self._on_jumps:
            self.steps.changes[place] = smooth + steepness * steep

    def _divided(self, parts: int) -> tuple[Floats, Floats, NDArray[np.bool_]]:
        """Return the steps, their ageing and the jumps, with each step cut into so many parts."""
        changes, trends, ageing, is_jump = self.steps[:4]
        if parts == 1:
            return changes, ageing, is_jump
        counts = np.where(is_jump, 1, parts)
        step = np.repeat(np.arange(len(counts)), counts)
        middles = (np.arange(len(step)) - (np.cumsum(counts) - counts)[step] + 0.5) / counts[step]
        changes = changes[step] + (middles - 0.5)[:, None, None] * trends[step]
        share = 1 / counts[step, None]
        return changes * share[..., None], ageing[step] * share, is_jump[step]

    def matrices(self, exponents: Complex, parts: int = 1) -> Complex:
        """Return I − M for each λ. A state's row is λ·δR less the change of its rate."""
        matrices = np.zeros((len(exponents), self.unknowns, self.unknowns), dtype=complex)
        matrices.reshape(len(exponents), -1)[:, :: self.unknowns + 1] = 1
        first_state = self.count + self.sum_count
        if self.count:
            y = responses(exponents, *self._divided(parts), self.start)
            matrices[:, :first_state] -= y[self.ends].transpose(2, 0, 1)
        if first_state < self.unknowns:
            matrices[:, first_state:] *= exponents[:, None, None]
            matrices[:, first_state:, self.count :] -= self.state_slopes
        return matrices

    def roots_beyond(self, shift: float) -> int | None:
        """Return the number of roots whose real part is above `shift`, if they can be counted."""
        first_state = self.count + self.sum_count

        def determinant(omega: Floats, parts: int) -> Complex:
            exponents = np.asarray(shift + 1j / self.time_scale * omega, dtype=complex)
            matrices = self.matrices(exponents, parts)
            if first_state == self.unknowns:
                return np.asarray(np.linalg.det(matrices))
            # Each state's row grows with λ. It is divided by a factor with no root to the right.
            own_rates = np.abs(np.diagonal(self.state_slopes[:, self.sum_count :]))
            poles = (own_rates + 1 / self.time_scale + 2 * abs(shift))[self.kept[first_state:]]
            kept = np.linalg.det(matrices[:, self.kept][:, :, self.kept])
            return np.asarray(kept / (exponents[:, None] + poles).prod(axis=1))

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
        is_saddle = np.linalg.det(scaled) < 0
        return int(is_saddle and np.linalg.svd(scaled, compute_uv=False)[-1] >= _NEUTRAL)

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
