"""Kernels for populations that are structured by size. `equations/sizes/` drives them.

1. `life.py` describes one individual's life as traced arithmetic.
2. `programs.py` compiles it, in the forms that cohorts and marching need.
3. `stand.py` follows a stand through time, as cohorts. It is built from `chains.py` (how they are
   kept), `bands.py` (what lies between two), `sums.py` and `fronts.py` (where rates jump).
4. `marching.py` follows one life through a stand that is at rest.
5. `linearising.py` and `response.py` give that stand's response to a small disturbance, from which
   its stability is read.
"""
