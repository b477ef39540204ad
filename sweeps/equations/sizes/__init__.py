"""Populations that are structured by size, typed as one individual's life.

1. `reading.py` reads the text, and `tracing.py` turns it into a `Life` for `numerics/cohorts/`.
2. `forest.py` holds one point of a study, and sets up stands from it.
3. `following.py` follows a stand through time, and `patches.py` a landscape of stands.
4. `passes.py` goes through the lives in a stand at rest, and gives invasion of it. `steady.py`
   solves for that stand, with `sliding.py` if it rests on a jump and `nodes.py` for a general
   kernel. `stability.py` tests it, and `settling.py` finds which attractor a start leads to.
5. `solving.py` gives a batch's outputs, and `communities.py` answers `ecology/`. `declaring.py`
   makes the `Model`.
6. `plain.py` checks results by a plain simulation, for `sweeps verify`.
"""
