"""The reasons for which the solver gives up on a point, and what the user is told of each.

A problem is a small whole number per point, and 0 means none. A model that uses the solver lists
`PROBLEMS` among its own.
"""

from ...contract.declarations import Problem

# The absolute tolerance is never finer than this, which leaves room above the smallest double.
FINEST_ATOL = 1e-290
# The steps became too short or too many.
STALLED = 91
# A population that would grow again fell below what `FINEST_ATOL` can control.
VANISHED = 92
# A pulse is shorter than the precision of the time allows.
TOO_BRIEF = 93
# An event's condition still holds after it.
ENDLESS_EVENT = 94
# Never reported: the point is solved again with the implicit method.
STIFF = -1
# Never reported: Taylor's method has not solved the point, so another starts from the beginning.
UNSOLVED = -2

# Only typed equations have pulses and events.
PULSE_PROBLEMS = {
    ENDLESS_EVENT: Problem(
        "invalid",
        "an event's condition still holds after it, so it would never stop: let its `set` make the"
        " condition false",
    ),
    TOO_BRIEF: Problem(
        "not_converged",
        "a pulse is too short for the precision of the time at which it comes: make it longer and"
        " weaker, or count the time from nearer to it",
    ),
}

PROBLEMS = {
    STALLED: Problem(
        "not_converged",
        "the solution blew up, or needs too many steps: check the rates, or end `times` sooner",
    ),
    VANISHED: Problem(
        "not_converged",
        "a population became too rare to represent, and would then grow again:"
        " add immigration, or end `times` sooner",
    ),
}
