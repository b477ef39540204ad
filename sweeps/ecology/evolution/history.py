"""The living types of one point's evolution, and the path of each lineage for the branching tree.

The tree's time is the distance that the fastest type has moved. In real time, almost the whole
picture would be spent beside the places of rest.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..asking import Floats
from .requests import Indices

EVENTS = ("founded", "branches", "arrives", "moves", "dies", "merges", "lives")
"""What happens at a node. A lineage runs from one of the first three to one of the last three."""
_MOVES = EVENTS.index("moves")
# The time shown between a rest and the invasion that ends it, so that the rest can be seen.
_PAUSE = 0.02


@dataclass
class _Lineage:
    """One line of the tree."""

    beginning: str
    # The time and the trait at each step.
    nodes: list[tuple[float, float]]
    end: str = "lives"

    def path(self) -> Floats:
        """Return nodes × (time, trait), with at least two nodes: its beginning and its end."""
        return np.array(self.nodes if len(self.nodes) > 1 else self.nodes * 2)


class History:
    """The lineages so far. `x` holds the traits of the living ones, in rising order."""

    def __init__(self, start: float) -> None:
        self.x = np.array([start])
        self._time = 0.0
        self._living = [_Lineage("founded", [(0.0, start)])]
        self._all = list(self._living)

    def move(self, x: Floats, pause: float = 0.0) -> None:
        """Move the living types to `x`."""
        self._time += pause + max(map(abs, (x - self.x).tolist()), default=0.0)
        self.x = x
        for lineage, trait in zip(self._living, x.tolist(), strict=True):
            lineage.nodes.append((self._time, trait))

    def pause(self) -> None:
        """Let a little time pass with no change."""
        self.move(self.x, _PAUSE)

    def keep(self, kept: Indices, merging: bool = False) -> None:
        """End every living lineage but those `kept`. They die, or merge with a neighbour."""
        for i, lineage in enumerate(self._living):
            if i not in kept:
                lineage.end = "merges" if merging else "dies"
        self._living = [self._living[i] for i in kept]
        self.x = self.x[kept]

    def invade(self, trait: float, parent: int | None, kept: Indices) -> None:
        """Add a type that branches from the living type `parent`, or with None arrives from afar.

        `kept` indexes the survivors among the residents and the invader together, by rising trait.
        """
        self.pause()
        slot = int(np.searchsorted(self.x, trait))
        after = np.insert(self.x, slot, trait)
        origin = trait if parent is None else float(self.x[parent])
        newcomer = _Lineage("arrives" if parent is None else "branches", [(self._time, origin)])
        self._living.insert(slot, newcomer)
        self.x = np.insert(self.x, slot, origin)
        if parent is not None and parent >= slot:
            parent += 1
        if parent is not None and parent not in kept and slot in kept:
            # A mutant that replaces its parent carries its lineage on, and the tree does not fork.
            self._living[slot], self._living[parent] = self._living[parent], newcomer
        else:
            self._all.append(newcomer)
        self.move(after, _PAUSE if parent is None else 0.0)
        self.keep(kept)

    def tree(self, most_nodes: int) -> tuple[Floats, Floats, list[int]]:
        """Return each node's time, trait and code of event, one lineage after another.

        If there are more than `most_nodes`, those that bend their path least are left out.
        """
        paths = [lineage.path() for lineage in self._all]
        codes = []
        for lineage, path in zip(self._all, paths, strict=True):
            moves = [_MOVES] * (len(path) - 2)
            codes += [EVENTS.index(lineage.beginning), *moves, EVENTS.index(lineage.end)]
        nodes, events = np.concatenate(paths), np.array(codes)
        while (surplus := len(nodes) - most_nodes) > 0:
            # A node's bend is twice the area of the triangle that it makes with its neighbours.
            before, after = nodes[1:-1] - nodes[:-2], nodes[2:] - nodes[1:-1]
            bends = np.pad(np.abs(before[:, 0] * after[:, 1] - before[:, 1] * after[:, 0]), 1)
            # Two neighbours never go at once, as each may be dispensable only beside the other.
            candidates = np.flatnonzero(events == _MOVES)[::2]
            straightest = candidates[np.argsort(bends[candidates], kind="stable")]
            dropped = straightest[: min(surplus, 1 + len(candidates) // 3)]
            nodes, events = np.delete(nodes, dropped, axis=0), np.delete(events, dropped)
        return nodes[:, 0], nodes[:, 1], events.tolist()
