"""An adaptive solver for batches of differential equations. docs/solver.md is its manual.

Start at `solve`. It has `driver` trace one attempt at a step, which `repeating` runs for all
points. The two methods of order 5 and the control of their error are in `steps`.
Taylor's method, for smooth equations, is in `taylor`, and gets its terms from `series`.

Typed equations may also switch. `switched` ends a step at each switch, with `time_switches` for
conditions on the time and `filippov` for thresholds of the states. All three rewrite traced rates
by means of `formulas`.
"""
