"""Orders in which to eliminate or to sweep the states. They are found on the host.

For elimination, strongly connected components come in topological order, so a graph without cycles needs no
work at all. Within a component, the reverse Cuthill-McKee order keeps neighbours near each other. Hubs, which
are linked to far more states than others are, would spoil both, and so come last.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

HUB_RATIO = 16  # of a hub's degree to the mean
MOST_BACK_EDGES = 1 / 8  # of all edges, in a graph that is nearly acyclic
SAMPLED_EDGES = 1000
MOST_RESCANS = 1000  # of each edge, on average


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
        return bool(self.work == 0)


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


def sweep_order(graph: sp.csr_array) -> np.ndarray | None:
    """The states as a depth-first search finishes them, if nearly every edge then leads to an earlier one."""
    size, degrees = graph.shape[0], np.diff(graph.indptr).astype(np.int64)
    if degrees @ degrees > MOST_RESCANS * graph.nnz:  # SciPy reads a row anew whenever it returns to it
        return None
    sources = _sources(graph)
    some_sources, some_targets = (x[:: 1 + graph.nnz // SAMPLED_EDGES] for x in (sources, graph.indices))
    has_reverse = (graph[some_targets, some_sources] != 0) & (some_targets != some_sources)
    if has_reverse.mean() > 2 * MOST_BACK_EDGES:  # one edge of each such pair leads back, in any order
        return None
    # The search has one root. So a path of further nodes leads to each state in turn.
    path = sp.eye_array(size, dtype=bool), sp.eye_array(size, k=1, dtype=bool)
    whole = sp.block_array([[graph, None], path], format="csr")
    visited, parents = csgraph.depth_first_order(whole, size)
    places, last = np.argsort(visited), np.arange(len(visited))
    # A node is finished right after its last descendant, which is that of its last child.
    np.maximum.at(last, places[parents[visited[1:]]], last[1:].copy())
    while not np.array_equal(last, further := last[last]):
        last = further
    finished = visited[::-1][np.argsort(last[::-1], kind="stable")]
    states = finished[finished < size]
    places = np.argsort(states)
    is_back = places[graph.indices] > places[sources]
    return states if is_back.mean() <= MOST_BACK_EDGES else None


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
