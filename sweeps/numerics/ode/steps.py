"""One step of an integration: two methods of order 5, and the control of the step's length.

The functions work on any kind of number. They are called with symbols, so that a whole step is
traced and compiled, and tests call them with floats.

- `rosenbrock_step` with `RODAS5P` is linearly implicit and L-stable, so it suits stiff equations.
  It has eight stages (Steinebach 2023, BIT Numerical Mathematics 63, 27).
- `dormand_prince_step` is explicit, and cheaper where the equations are not stiff (Dormand and
  Prince 1980, Journal of Computational and Applied Mathematics 6, 19). Its interpolant and its test
  of stiffness follow Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations.

Each comes with an estimate e of its error, and an interpolant of order 4. `try_step` accepts a step
of length h if

    E = Σ (eᵢ / allowedᵢ)² < 1,

and either way proposes 0.85·h·E^(−1/8) as the next length, within limits.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..derivatives import jacobian
from ..elimination import sparse_solver
from ..subroutines import shared_if_long
from ..trace import Symbol, Value, apply, do, if_less, least, most, needed, reference

# A larger linear system is left to `../elimination.py`, as these operations grow with the cube.
_MOST_IN_ORDER = 16

Vector = list[Any]
Weights = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class RosenbrockMethod:
    """A stiffly accurate method, whose last stage is both its last update and its error estimate.

    Stage i solves (I/γh − J)·kᵢ = f(y + Σ aᵢⱼkⱼ) + Σ cᵢⱼkⱼ/h. With dᵢ = Σ denseᵢⱼkⱼ, the solution a
    fraction θ through the step is (1 − θ)·y₀ + θ·(y₁ + (1 − θ)·(d₀ + θ·(d₁ + θ·d₂))).
    """

    gamma: float
    a: Weights
    c: Weights
    dense: Weights


class Step(NamedTuple):
    """The states at the end of a step, their estimated errors, and the interpolant's d₀, d₁, d₂."""

    end: Vector
    error: Vector
    dense: list[Vector]


def rosenbrock_step(
    method: RosenbrockMethod,
    rates: Callable[[Vector], Vector],
    jacobian: list[Vector],
    y: Vector,
    h: Any,
) -> Step:
    """Take a step of length `h` from `y`, where the rates have this Jacobian."""
    per_h = 1 / h
    shift = per_h * (1 / method.gamma)
    solved = linear_solver(
        [
            [(shift if i == j else 0.0) - d for j, d in enumerate(row)]
            for i, row in enumerate(jacobian)
        ]
    )
    zero = [0.0] * len(y)
    stages: list[Vector] = []
    for a, c in zip(method.a, method.c, strict=True):
        point = combine(y, a, stages)
        carried = combine(zero, c, stages)
        stages.append(solved(combine(rates(point), [per_h], [carried])))
    dense = [combine(zero, weights, stages) for weights in method.dense]
    return Step(combine(point, [1.0], stages[-1:]), stages[-1], dense)


def combine(start: Vector, weights: Sequence[Any], vectors: Sequence[Vector]) -> Vector:
    """Return start + Σ weight · vector, added in order."""
    for weight, vector in zip(weights, vectors, strict=True):
        start = [total + weight * item for total, item in zip(start, vector, strict=True)]
    return start


def linear_solver(matrix: list[Vector]) -> Callable[[Vector], Vector]:
    """Return a function that solves the system for a right side. Both are overwritten."""
    corner = matrix[0][0]
    if len(matrix) > _MOST_IN_ORDER and isinstance(corner, Symbol):
        return sparse_solver(matrix, corner.tape)
    return functools.partial(_substitute, _factor(matrix))


def _factor(matrix: list[Vector]) -> list[Vector]:
    """Factor the matrix into L and U in place, with the pivots' reciprocals on the diagonal.

    There is no pivoting, so that every point takes the same path and zeros cost nothing. A poor
    pivot spoils the error estimate, and the shorter step that follows strengthens the diagonal.
    """
    for k, top in enumerate(matrix):
        top[k] = 1 / top[k]
        for row in matrix[k + 1 :]:
            row[k] = row[k] * top[k]
            for j in range(k + 1, len(row)):
                row[j] = row[j] - row[k] * top[j]
    return matrix


def _substitute(lu: list[Vector], x: Vector) -> Vector:
    """Solve L·U·x = b by forward and back substitution. `x` holds b, and is overwritten."""
    for i, row in enumerate(lu):
        for j in range(i):
            x[i] = x[i] - row[j] * x[j]
    for i, row in reversed(list(enumerate(lu))):
        for j in range(len(x) - 1, i, -1):
            x[i] = x[i] - row[j] * x[j]
        x[i] = x[i] * row[i]
    return x


# The weights of Rodas5P's sixth stage, which the last two stages repeat.
_SIXTH = (
    -7.502846399306121,
    2.561846144803919,
    -11.627539656261098,
    -0.18268767659942256,
    0.030198172008377946,
)

# fmt: off
RODAS5P = RosenbrockMethod(
    gamma=0.21193756319429014,
    a=(
        (),
        (3.0,),
        (2.849394379747939, 0.45842242204463923),
        (-6.954028509809101, 2.489845061869568, -10.358996098473584),
        (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
        _SIXTH,
        (*_SIXTH, 1.0),
        (*_SIXTH, 1.0, 1.0),
    ),
    c=(
        (),
        (-14.155112264123755,),
        (-17.97296035885952, -2.859693295451294),
        (147.12150275711716, -1.41221402718213, 71.68940251302358),
        (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
        (24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125,
         -0.6610691825249471),
        (30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783,
         -19.097331116725623, -28.087943162872662),
        (37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047,
         -40.06618937091002, -54.66780262877968, -9.48861652309627),
    ),
    dense=(
        (25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204,
         0.524948541321073, 1.1241088310450404, 0.4272876194431874, -0.17202221070155493),
        (-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796,
         20.176138334709044, 15.98066361424651, -6.789040303419874, -6.710236069923372),
        (11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643,
         -52.072871366152654, -59.78993625266729, -0.15582684282751913, 4.883087185713722),
    ),
)
# fmt: on


# Dormand and Prince's weights of the earlier stages in each stage. The last row gives the result.
_A = (
    (),
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0.0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
# The stages' weights in the difference between the results of order 5 and order 4.
_ERROR = (71 / 57600, 0.0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
# The stages' weights in the highest term of the interpolant.
_DENSE = (
    -12715105075 / 11282082432,
    0.0,
    87487479700 / 32700410799,
    -10690763975 / 1880347072,
    701980252875 / 199316789632,
    -1453857185 / 822651844,
    69997945 / 29380423,
)
# A step is stable up to about 3.3 over the fastest rate. Near that, stability sets its length.
_NEAR_THE_LIMIT = 2.5

# The test takes a weight for each state that removes its unit. It is above 0 if the step was stiff.
Strained = Callable[[Vector], Any]


def dormand_prince_step(
    rates: Callable[[Vector], Vector], y: Vector, h: Any
) -> tuple[Step, Strained]:
    """Return the step, with the interpolant of a `RosenbrockMethod`, and its test of stiffness."""
    points: list[Vector] = []
    stages: list[Vector] = []
    for weights in _A:
        points.append(combine(y, weights, stages))
        stages.append([h * slope for slope in rates(points[-1])])
    zero = [0.0] * len(y)
    change = combine(points[-1], [-1.0], [y])
    first = combine(stages[0], [-1.0], [change])
    last = combine(zero, _DENSE, stages)
    middle = combine(last, [1.0, -1.0, -1.0], [change, stages[-1], first])
    dense = [first, middle, [-term for term in last]]

    def strained(weights: Vector) -> Any:
        # The last two stages are at the same time, so their difference shows the fastest rate.
        slopes, places = (
            sum(((b - a) * w) ** 2 for a, b, w in zip(*v[-2:], weights, strict=False))
            for v in (stages, points)
        )
        return slopes - _NEAR_THE_LIMIT**2 * places

    return Step(points[-1], combine(zero, _ERROR, stages), dense), strained


# It takes the states and the time.
Rates = Callable[[Vector, Any], Vector]
# It takes each state's size over a step, and gives the error that it may have.
Allowed = Callable[[Vector], Vector]
# It takes a step's length and end, and for how long an error in each rate adds up. It gives a
# further error that each state may have.
Slack = Callable[[Any, Vector, Vector], Vector]

# A point is stiff once its *strain* is above this. Each explicit step at the limit of stability
# adds 1 to the strain, and each other step takes away ¼.
MOST_STRAIN = 6.0
# The next step is this share of the length that would just meet the tolerance, so few are refused.
_SAFETY = 0.85
# After a refused step, the next is at least this share of its length.
_MOST_SHRINKING = 0.2
# After an accepted step, the next is at most this many times as long.
MOST_STEP_GROWTH = 6.0
# An allowed error below this only keeps a division safe: the state is 0, and has no scale yet.
NO_SCALE = 1e-280


@dataclass(frozen=True)
class StepAttempt:
    """An attempt at a step of length `h`. The fields with defaults are for switches."""

    h: Any
    step: Step
    # The sum of squares of the errors over those allowed. The step is accurate if it is below 1.
    error: Any
    # For an explicit step: above 0 if stability held it back.
    strained: Any
    # The length that the step would have had, if a switch on the time cut it short; else 0.
    planned: Any = 0.0
    # The share of the step that lies before a threshold of the states. Below 1, it is refused.
    share: Any = 1.0
    # A length to try next if the step has ended on such a threshold; else 0.
    leap: Any = 0.0
    # It is 1 if the step spans a pulse that is too short for the precision of the time.
    unresolved: Any = 0.0
    # The length for a first step from these states.
    first: Any = 0.0

    def if_accepted(self, then: Value, otherwise: Value) -> Any:
        """Return `then` if the step is accurate and crosses no threshold, and else `otherwise`."""
        return if_less(self.share, 1.0, otherwise, if_less(self.error, 1.0, then, otherwise))

    def following(self, most_growth: Value, rough: bool = False) -> Any:
        """Return the length of the next attempt. A `rough` one may be 2 % off, and is quicker."""
        # The squared error goes as h¹⁰. Its eighth root serves nearly as well as its tenth, and
        # takes only three square roots.
        if rough:
            factor = _SAFETY * do("rough_power", self.error, -1 / 8)
        else:
            factor = _SAFETY / apply("sqrt", apply("sqrt", apply("sqrt", self.error)))
        length = self.h * least(most(factor, _MOST_SHRINKING), most_growth)
        for longer in (self.planned, self.leap):
            if isinstance(longer, Symbol):
                # A step that a switch cut short, and that was easy, says nothing about the next.
                length = if_less(4 * _SAFETY, factor, most(longer, length), length)
        aimed = if_less(self.error, 1.0, self.share * self.h, length)
        return if_less(self.share, 1.0, aimed, length)

    def strain(self, before: Value) -> Any:
        """Return the point's strain after this attempt: see `MOST_STRAIN`."""
        return self.if_accepted(most(before + if_less(0.0, self.strained, 1.0, -0.25), 0.0), before)


def try_step(
    rates: Rates,
    y: Sequence[Symbol],
    t: Symbol,
    wanted: Symbol,
    longest: Value,
    allowed: Allowed,
    explicit: bool,
    slack: Slack | None = None,
    limit: Callable[[Any], Any] | None = None,
    per_unit: Vector | None = None,
    chooses_first: bool = True,
) -> StepAttempt:
    """Try one step from the states `y` at the time `t`.

    Args:
        rates: the equations.
        wanted: the length to try, or 0 for a first step, whose length is chosen here.
        longest: a bound on the length.
        allowed: gives the error that each state may have.
        explicit: whether to use Dormand and Prince's method, or else Rodas5P.
        slack: gives a further error to allow for rounding. It comes with tolerances that are free
            of units, and with it the first implicit step is free of them too.
        limit: takes the planned length, and may give a shorter one.
        per_unit: one over each state's usual size. With it, a state that has died away cannot hide
            stiffness.
        chooses_first: if False, an attempt with a `wanted` of 0 is refused, and the caller goes on
            with its `first`. No later attempt then has to wait for that length to be worked out.
    """
    size, slopes = len(y), rates(list(y), t)
    # Time as one more state keeps a method's order.
    timed = reads(slopes, t)
    start = [*y, t] if timed else list(y)

    def extended(point: Vector) -> Vector:
        return [*rates(point[:size], point[-1]), 1.0] if timed else rates(point[:size], t)

    # The first step changes no state by more than a thousand times its allowed error.
    weights = [if_less(NO_SCALE, e, 1 / e, 0.0) for e in allowed([abs(value) for value in y])]
    speed = sum((abs(f) * weight for f, weight in zip(slopes, weights, strict=True)), 1e-300)
    first = 1e3 / speed
    if not explicit:
        matrix = jacobian(extended(start), start)
        if slack:
            first = 1e3 / most(1e4 * sum(abs(matrix[k][k]) for k in range(size)), speed)
        else:
            first = 0.1 / sum((abs(d) for line in matrix for d in line[:size]), start=1e-300)
    planned = least(if_less(0.0, wanted, wanted, first) if chooses_first else wanted, longest)
    h = limit(planned) if limit else planned
    at_stages = shared_if_long(extended, start)
    if explicit:
        taken, test = dormand_prince_step(at_stages, start, h)
        strained, memories = test(per_unit or weights), [h] * size
    else:
        taken, strained = rosenbrock_step(RODAS5P, at_stages, matrix, start, h), 0.0
        # A state that relaxes quickly soon forgets.
        memories = [h / (1 + h * abs(matrix[k][k])) for k in range(size)]
    taken = Step(taken.end[:size], taken.error[:size], [terms[:size] for terms in taken.dense])
    further = slack(h, taken.end, memories) if slack else [0.0] * size
    error = squared_error(list(y), taken, allowed, further)
    cut_from = if_less(h, planned, planned, 0.0) if limit else 0.0
    return StepAttempt(h, taken, error, strained, cut_from, first=first)


def reads(results: Vector, variable: Symbol) -> bool:
    """Say whether any of the results depends on the variable."""
    return variable.position in needed(variable.tape.operations, map(reference, results))


def squared_error(start: Vector, taken: Step, allowed: Allowed, slack: Vector) -> Any:
    """Return the sum of squares of the errors over those allowed, or infinity after an overflow.

    A mean is more usual than a sum, but states that stay at 0 must not loosen the tolerance.
    """
    sizes = [most(abs(before), abs(after)) for before, after in zip(start, taken.end, strict=True)]
    parts = zip(taken.error, allowed(sizes), slack, strict=True)
    total = sum((e / (scale + more)) ** 2 for e, scale, more in parts)
    return if_less(sum(map(abs, taken.end)), math.inf, total, math.inf)
