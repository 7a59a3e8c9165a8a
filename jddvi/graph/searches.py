"""Searches on the graph of a model, on the host. Only whether a probability is positive matters here."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from jddvi.graph.pruning import Pruning

PLAIN_ROUNDS = 2  # most searches are over after these, and need no local ones


class Graph(NamedTuple):
    """The nodes are the S states, then the inner rows of a storage form, and last the L state-action pairs.

    A state leads to one of its pairs by choice, and any other node to its successors by chance. A set of
    nodes is a Boolean array.

    Attributes:
        sources: the first node of each edge, in the order of their second nodes.
        starts: where the edges into each node begin.
        owners: the state of each pair.
        is_used: the pairs that have edges to their successors. A search must leave out the others.
    """

    sources: np.ndarray
    starts: np.ndarray
    owners: np.ndarray
    is_used: np.ndarray
    num_states: int

    @classmethod
    def of(cls, links: Sequence[np.ndarray], owners: np.ndarray, is_used: np.ndarray, size: int) -> "Graph":
        """From `Storage.links` for `size` states."""
        # To give the padding a column, and cut that off, is faster than to pick out the other entries.
        columns = np.concatenate([table.ravel() for table in links])
        columns += 1
        columns[len(columns) - links[-1].size :].reshape(links[-1].shape)[~is_used] = 0
        widths = np.repeat([0, *(table.shape[1] for table in links)], [size + 1, *map(len, links)])
        rows = np.cumsum(widths, dtype=np.int32 if len(columns) + len(widths) < 2**31 else np.int64)
        shape = len(rows) - 1, len(rows) - len(owners)
        into = sp.csr_array((np.ones(len(columns), bool), columns, rows), shape=shape).tocsc()
        into.sum_duplicates()  # SciPy's strong components need distinct edges
        starts = into.indptr[1:] - into.indptr[1]
        starts = np.concatenate([starts, starts[-1] + np.arange(1, len(owners) + 1, dtype=starts.dtype)])
        return cls(np.concatenate([into.indices[into.indptr[1] :], owners]), starts, owners, is_used, size)

    def nodes(self, states: np.ndarray | bool, pairs: np.ndarray | bool, inner: bool = False) -> np.ndarray:
        nodes = np.full(len(self.starts) - 1, inner)
        self.states(nodes)[:], self.pairs(nodes)[:] = states, pairs
        return nodes

    def states(self, nodes: np.ndarray) -> np.ndarray:
        return nodes[: self.num_states]

    def pairs(self, nodes: np.ndarray) -> np.ndarray:
        return nodes[len(nodes) - len(self.owners) :]

    def by_pair(self, states: np.ndarray) -> np.ndarray:
        """The pairs of these states."""
        return states.take(self.owners) if states.any() else np.zeros(len(self.owners), bool)

    def distances(self, goals: np.ndarray, within: np.ndarray) -> np.ndarray:
        """The fewest edges from each node to a goal along the nodes `within`, and −1 if there is no path."""
        root, distances = len(goals), np.full(len(goals), -1, np.int32)
        if not goals.any():
            return distances
        order, parents = csgraph.breadth_first_order(self._reversed(within, goals), root)
        # The search lists the nodes level by level, so a level ends with the last child of the one before.
        last_children = np.bincount(parents.take(order[1:]), minlength=root + 1).take(order).cumsum().data
        ends, end, last = [0], 0, len(order) - 1
        while end < last:
            ends.append(end := last_children[end])
        distances[order[1:]] = np.repeat(np.arange(len(ends) - 1, dtype=np.int32), np.diff(ends))
        return distances

    def approaching(self, distances: np.ndarray) -> np.ndarray:
        """The pairs that are on a shortest way from their state to a goal."""
        return (self.pairs(distances) >= 0) & (self.pairs(distances) + 1 == distances.take(self.owners))

    def surely_reaching(self, goals: np.ndarray, within: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nodes from which some policy reaches a goal with probability 1, and their `distances` then."""
        left, rounds = self._pruning(within, goals), itertools.count()
        while True:
            is_left = left.support > 0
            distances = self.distances(goals, is_left)
            self._cut(left, np.flatnonzero(is_left & (distances < 0)), next(rounds), goals)
            if np.array_equal(is_left := left.support > 0, distances >= 0):
                return is_left, distances

    def end_components(self, within: np.ndarray) -> np.ndarray:
        """A label for each maximal end component among these nodes, and −1 for the nodes in none.

        An end component is a set of states and pairs that a policy can visit for ever, all and only those.
        """
        if self.pairs(within).any():
            left, rounds = self._pruning(within), itertools.count()
            while self.pairs(is_left := left.support > 0).any():
                edges = self._reversed(is_left)
                labels = csgraph.connected_components(edges, connection="strong")[1]
                is_leaving = self.nodes(False, False)
                crosses = labels.take(edges.indices) != np.repeat(labels, np.diff(edges.indptr))
                is_leaving[edges.indices[crosses]] = True
                self.states(is_leaving)[:] = False
                self._cut(left, np.flatnonzero(is_leaving), next(rounds))
                if np.array_equal(self.pairs(left.support) > 0, self.pairs(is_left)):
                    return np.where(left.support > 0, labels[:-1], -1)
        return np.full(len(within), -1, np.int32)

    def _pruning(self, within: np.ndarray, goals: np.ndarray | None = None) -> Pruning:
        """These nodes, without those that cannot avoid a state that has no pair and is no goal."""
        support = within.astype(np.int32)
        self.states(support)[:] *= np.bincount(self.owners[self.pairs(within)], minlength=self.num_states)
        if goals is not None:
            support[goals] += 1
        left = Pruning(self.sources, self.starts, support, len(self.owners))
        left.remove(np.flatnonzero(self.states(support) == 0))
        return left

    def _cut(self, left: Pruning, nodes: np.ndarray, num_round: int, goals: np.ndarray | None = None) -> None:
        """Remove what a round has found. In a chain, each round would find only the next link."""
        before, after = self.states(left.support).copy(), self.states(left.support)
        left.remove(nodes)
        if num_round >= PLAIN_ROUNDS:
            left.peel(np.flatnonzero((after > 0) & (after < before)), goals)

    def _reversed(self, within: np.ndarray, roots: np.ndarray | None = None) -> sp.csr_array:
        """The edges out of these nodes, reversed, and one more node that leads to the `roots`."""
        sources, starts = self.sources, self.starts
        if (self.nodes(True, self.is_used, inner=True) & ~within).any():
            is_kept = within.take(sources)
            counts = np.zeros(len(sources) + 1, starts.dtype)
            np.cumsum(is_kept, out=counts[1:])
            sources, starts = sources[is_kept], counts.take(starts)
        if roots is not None:
            sources = np.concatenate([sources, np.flatnonzero(roots)], dtype=sources.dtype)
        ends = np.concatenate([starts, [len(sources)]], dtype=starts.dtype)
        return sp.csr_array((np.broadcast_to(1.0, len(sources)), sources, ends), shape=(len(starts),) * 2)
