"""An order in which to eliminate the states of a chain, and what that will cost. It is found on the host.

Strongly connected components come in topological order, so a graph without cycles needs no elimination at
all. Within a component, the reverse Cuthill-McKee order keeps neighbours near each other. Hubs, which are
linked to far more states than others are, would spoil both, and so come last.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

HUB_RATIO = 16  # of a hub's degree to the mean


class Order(NamedTuple):
    """It serves every chain whose transitions are among those of the graph.

    Attributes:
        states: (S,), in the order of their elimination. Unless on a cycle or from a hub, edges lead forward.
        fill: a bound on the entries that elimination adds.
        work: an estimate of the entries that it touches.
        depth: about the most steps between two states of a component.
    """

    states: np.ndarray
    fill: float
    work: float
    depth: float

    @property
    def is_acyclic(self) -> bool:
        """Whether the only cycles are single states that stay put."""
        return self.work == 0


def elimination_order(graph: sp.csr_array) -> Order:
    """For a matrix (S, S) whose stored entries are the edges. None may repeat, or SciPy never returns."""
    size, sources = graph.shape[0], _sources(graph)
    labels = _components(graph)
    if labels.max() == size - 1:
        return Order(np.argsort(-labels).astype(np.int32), 0, 0, 0)

    # A state that stays put is no column of the factors.
    moves = np.bincount(sources[sources != graph.indices], minlength=size) > 0
    graph = _kept(graph, (sources != graph.indices) & moves[graph.indices])
    sources, targets = _sources(graph), graph.indices
    degrees = np.diff(graph.indptr) + np.bincount(targets, minlength=size)
    is_hub = degrees > HUB_RATIO * degrees[moves].mean()
    is_ordinary = ~is_hub[sources] & ~is_hub[targets]
    if is_hub.any():
        labels = _components(_kept(graph, is_ordinary))

    is_inner = is_ordinary & (labels[sources] == labels[targets])
    inner = _kept(graph, is_inner)
    states = csgraph.reverse_cuthill_mckee(inner + inner.T, symmetric_mode=True)
    states = states[np.argsort(-np.where(is_hub, -1, labels)[states], kind="stable")]
    places = np.empty(size, np.int32)
    places[states] = np.arange(size)
    rows, columns, hubs = places[sources], places[targets], np.count_nonzero(is_hub)

    # Eliminating a state adds its row of U to those of the front. It has the exits of its component so far.
    front = _front(rows[is_inner], columns[is_inner], size) + hubs
    exits = np.bincount(rows[is_ordinary & ~is_inner], minlength=size)
    before = np.cumsum(exits) - exits
    is_first = np.diff(labels[states], prepend=-1) != 0
    lengths = np.minimum(front + before + exits - np.maximum.accumulate(before * is_first), size) + 1.0
    search = hubs * _front(rows[~is_hub[targets]], columns[~is_hub[targets]], size).sum() if hubs else 0
    depth = np.bincount(labels[states], 1 / np.maximum(front, 1)).max()
    return Order(states.astype(np.int32), (front + lengths).sum(), front @ lengths + search, depth)


def _components(graph: sp.csr_array) -> np.ndarray:
    """Labels of the strongly connected components that never rise along an edge."""
    labels = csgraph.connected_components(graph, connection="strong")[1]
    # SciPy numbers them so, but does not promise to.
    is_sorted = (np.repeat(labels, np.diff(graph.indptr)) >= labels[graph.indices]).all()
    return labels if is_sorted else np.zeros_like(labels)


def _front(rows: np.ndarray, columns: np.ndarray, size: int) -> np.ndarray:
    """For each place, how many later ones are linked to it or to an earlier one."""
    first = np.arange(size, dtype=np.int32)
    np.minimum.at(first, np.maximum(rows, columns), np.minimum(rows, columns))
    return np.cumsum(np.bincount(first, minlength=size) - 1)


def _sources(graph: sp.csr_array) -> np.ndarray:
    return np.repeat(np.arange(graph.shape[0], dtype=np.int32), np.diff(graph.indptr))


def _kept(graph: sp.csr_array, is_kept: np.ndarray) -> sp.csr_array:
    starts = np.concatenate([[0], np.cumsum(is_kept, dtype=np.int32)])[graph.indptr].astype(np.int32)
    return sp.csr_array((np.ones(starts[-1], bool), graph.indices[is_kept], starts), shape=graph.shape)
