"""Follow selection on one trait through branching and extinction: the study key `evolve`.

The method is adaptive dynamics (Dieckmann & Law 1996; Geritz et al. 1998). Mutations are rare, so
the resident *types* settle before each mutant appears, and a mutant's *fitness* is its growth when
rare among them. From one founder, two phases alternate until nothing can invade:

1. small mutations move the types until they rest (`selection.py`, `climbing.py`);
2. the whole range is scanned, and a type that can invade is let in (`course.py`).

`history.py` records the tree, and `question.py` makes all this into a model that a study can run.
One point's evolution is a generator that yields whatever it needs to know of the community, so
that many points can share each call, and climb together (`requests.py`).

Outside `question.py`, traits are scaled to the study's range: `x` is 0 at `low` and 1 at `high`.
Growth rates are compared with `scale`, the best growth in the empty habitat. So no constant here
depends on a model's units.
"""
