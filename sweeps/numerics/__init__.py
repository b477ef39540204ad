"""The compiler and the solvers. Nothing here knows of studies, or parses text.

A Python function becomes machine code in four stages:

1. `trace` calls it with symbols in place of numbers, and records its operations on a tape.
2. `derivatives` adds exact derivatives to the tape.
3. `program` turns the tape into code for eight points at once, through `machine_code`. A long
   tape becomes a `listing`, which starts in the `interpreter` and is compiled later, in `pieces`.
   `subroutines` and `elimination` keep the tapes of large systems short.
4. `routine` runs that code on a batch of points.

`ode/` integrates differential equations with these, and `dynamics/` finds attractors and invasion
rates. Hand-written numba kernels use `compiling` instead.
"""
