"""The form of a program of loops: what `../arrays/program.py` writes, and the kernels read.

All of one point's numbers lie in one flat *memory*. It begins with the time, a change in the time,
the states, a change in the states, and the constants. Every value that the equations work out has
its own stretch after those.

An *instruction* is two nested loops over that memory. It is a row of whole numbers: the address of
the function that does it (see `operations.py`), the lengths of the two loops, and for the result
and each of three operands, where it begins and how far it moves in each loop. A stride of 0 repeats
an operand, or gathers a sum in the result.

A *section* is a run of instructions that fills one output, such as the rates.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

# Places in the memory. The change in the states and the constants follow the states.
TIME, TIME_CHANGE, STATES = range(3)

# The columns of an instruction. `READS` has a bit for each parameter on which its result depends.
FUNCTION, OUTER, INNER, RESULT, READS, WIDTH = 0, 1, 2, 3, 15, 16
# The bit of `READS` that every instruction has, and that is set only for a memory's first point.
ALWAYS = 1 << 62

# The columns of the table of sections: its instructions, and the place and size of its output.
BEGIN, END, OUTPUT, LENGTH = range(4)
(
    CONSTANT,  # all that depends on no state and not on the time
    RATES,  # the rates of change, or a map's next values
    SLOPES,  # the rates again, with all else that `TANGENT` needs
    TANGENT,  # the Jacobian times the change in the states
    SIZES,  # what the rates would be if none of their terms cancelled
    SWITCHES,  # whole numbers that change wherever the rates switch with the time
    WATCHED,  # further functions of the states
    EVENTS,  # the first section of the first event
) = range(8)
(
    SCHEDULE,  # its interval or NaN, and then its times. It is empty if the event has a condition.
    HOLDS,  # 1 if its condition holds
    JUMP,  # the states after it
    JUMP_TANGENT,  # the change in those, and last the change in the margin of its condition
    SECTIONS_PER_EVENT,
) = range(5)

# What is carried along an orbit: nothing, the states' integrals, a small disturbance, a rare type,
# or the integrals of the watched functions.
PLAIN, SUMMING, DISTURBED, INVADED, WATCHING = range(5)
# A rare type is carried as the logarithm of its size, four flags, its stages, and their units.
SIZE, IMMIGRATES, NEGATIVE, STAGES = 0, 1, 2, 5
# It is put in at this share of its units. No digit of a smooth slope differs from its value at 0.
RARE = 1e-100

# The columns of an orbit's row of controls, named as in `dynamics/stepping.py`.
CONTROLS = ("t", "end", "left", "h", "longest", "rtol", "turns", "crossings", "back", "stiff")
T, STOP, LEFT, H, LONGEST, RTOL, TURNS, CROSSINGS, BACK, STIFF = range(len(CONTROLS))


class Machine(NamedTuple):
    """A program with a memory of its own, as it is handed to a kernel."""

    code: Integers
    sections: Integers
    memory: Floats
    # For each constant, the bit of `READS` of its parameter.
    bits: Integers
    # The states that are followed. All others are 0.
    kept: Integers
    # The stages of a rare type, if one is carried.
    own: Integers
    # For each kept state, the number of its block: those of one name and one species.
    blocks: Integers
