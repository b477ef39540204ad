"""The compiled loops that run equations on whole arrays, one point at a time.

These kernels are the same for every model, so they are compiled once and kept on disk. A model is
only data to them: the list of instructions that `../arrays/` makes of its equations.

- `layout` says how those instructions and their memory are laid out.
- `operations` writes the machine code of each kind, and `instructions` runs them.
- `calling` keeps the calls between kernels cheap.
- `evaluating` gives rates, Jacobians and a rare type's growth at given states.
- `motion` gives the rates and the jumps of an orbit and of whatever is carried along it.
- `steps` has the formulas of one step, and `following` moves orbits on with them.
"""
