"""Where a system of equations goes in the long run, and how a rare type grows there.

The two entry points are `settling.settle`, which takes starts to their attractors, and
`invasion.Invader.growth`, which gives the growth rate of a rare type on an attractor. Both work on
a batch of points at once. docs/equations.md describes the method for users.

- `system` and `orbits` have the data that all the others pass around. Read them first.
- `stepping` and `trajectories` move the states forward in time.
- `equilibria`, `cycles` and `irregular` each find one kind of attractor, and `certificates` tests
  what they propose. `newton` and `stability` serve `equilibria`, and `shooting` serves `cycles`.
- `maps` has quicker loops for small maps, and `isoclines` spares the search for some equilibria.
- `rare` and `near_zero` make the equations exact at vanishing densities.
- `populations`, `finding_totals`, `totals` and `scales` learn the equations' structure.
- `linearising` and `matrices` supply Jacobians and eigenvalues.
- `columns` has quicker forms of a few of NumPy's operations.
- `watching` follows further functions of the states.

The few functions that touch a system's equations are `singledispatch`ed. Here they serve traced
systems, and `../arrays/` registers those for systems that are evaluated in loops.

Three rules hold throughout. No tolerance depends on the units of a state or of time. No point's
result depends on the other points of its batch, down to the last bit. And a *flow* is a system of
differential equations, while a *map* gives the next values in discrete time.
"""
