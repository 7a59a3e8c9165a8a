"""Searches on the graph of a model, on the host. Only whether a probability is positive matters here."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph


class Graph(NamedTuple):
    """The nodes are the S states, then the inner rows of a storage form, and last the L state-action pairs.

    A state leads to one of its pairs by choice, and any other node to its successors by chance. A set of
    nodes is a Boolean array.

    Attributes:
        sources: the first node of each edge, in the order of `targets`.
        targets: the second node of each edge, ascending.
        starts: where the edges into each node begin.
        owners: the state of each pair.
    """

    sources: np.ndarray
    targets: np.ndarray
    starts: np.ndarray
    owners: np.ndarray
    num_states: int

    @classmethod
    def of(cls, links: Sequence[np.ndarray], owners: np.ndarray, is_used: np.ndarray, size: int) -> "Graph":
        """From `Storage.links` for `size` states. Only the pairs that are used get edges."""
        links = [*links[:-1], np.where(is_used[:, None], links[-1], -1)]
        counts = [np.count_nonzero(table >= 0, axis=1) for table in links]
        num_nodes = size + sum(map(len, links))
        used = np.flatnonzero(is_used)
        chance = np.repeat(np.arange(size, num_nodes, dtype=np.int32), np.concatenate(counts))
        sources = np.concatenate([owners[used], chance])
        targets = np.concatenate([num_nodes - len(owners) + used, *(table[table >= 0] for table in links)])
        into = sp.csr_array((np.ones(len(sources), bool), (targets, sources)), shape=(num_nodes, num_nodes))
        targets = np.repeat(np.arange(num_nodes, dtype=np.int32), np.diff(into.indptr))
        return cls(into.indices, targets, into.indptr, owners, size)

    def nodes(self, states: np.ndarray | bool, pairs: np.ndarray | bool, inner: bool = False) -> np.ndarray:
        nodes = np.full(len(self.starts) - 1, inner)
        self.states(nodes)[:], self.pairs(nodes)[:] = states, pairs
        return nodes

    def states(self, nodes: np.ndarray) -> np.ndarray:
        return nodes[: self.num_states]

    def pairs(self, nodes: np.ndarray) -> np.ndarray:
        return nodes[len(nodes) - len(self.owners) :]

    def distances(self, goals: np.ndarray, within: np.ndarray) -> np.ndarray:
        """The fewest edges from each node to a goal along the nodes `within`, and −1 if there is no path."""
        root, distances = len(goals), np.full(len(goals), -1, np.int32)
        if not goals.any():
            return distances
        order, parents = csgraph.breadth_first_order(self._reversed(within[self.sources], goals), root)
        places = np.empty(root + 1, np.int32)
        places[order] = np.arange(len(order))
        # The search lists the nodes level by level, and so their parents in ascending order.
        parent_places, ends = places[parents[order[1:]]], [np.int32(0)]
        while ends[-1] < len(parent_places):
            ends.append(np.int32(parent_places.searchsorted(ends[-1], "right")))
        distances[order[1:]] = np.repeat(np.arange(len(ends) - 1, dtype=np.int32), np.diff(ends))
        return distances

    def surely_reaching(self, goals: np.ndarray, within: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nodes from which some policy reaches a goal with probability 1, and their `distances` then."""
        support = self._support(within) + goals * len(goals)
        while True:
            distances = self.distances(goals, support > 0)
            if not self._remove(
                support, np.flatnonzero((support > 0) & (distances < 0)), cut_off=support <= 0
            ):
                return support > 0, distances

    def end_components(self, within: np.ndarray) -> np.ndarray:
        """A label for each maximal end component among these nodes, and −1 for the nodes in none.

        An end component is a set of states and pairs that a policy can visit for ever, all and only those.
        """
        support = self._support(within)
        self._remove(support, np.zeros(0, np.int32), cut_off=support <= 0)
        while self.states(support > 0).any():
            is_kept = (support > 0)[self.sources] & (support > 0)[self.targets]
            labels = csgraph.connected_components(self._reversed(is_kept), connection="strong")[1][:-1]
            sources, targets = self.sources[is_kept], self.targets[is_kept]
            leaving = sources[(labels[sources] != labels[targets]) & (sources >= self.num_states)]
            if not self._remove(support, np.unique(leaving)):
                return np.where(support > 0, labels, -1)
        return np.full(len(support), -1, np.int32)

    def _support(self, within: np.ndarray) -> np.ndarray:
        """How many successors each node may lose: a state all its pairs, and any other node only one."""
        support = within.astype(np.int64)
        self.states(support)[:] *= np.bincount(self.owners[self.pairs(within)], minlength=self.num_states)
        return support

    def _remove(self, support: np.ndarray, nodes: np.ndarray, cut_off: np.ndarray | None = None) -> bool:
        """Take nodes out of `support`, and then all that cannot avoid them or the states that are `cut_off`.

        Returns whether any node was left to take out.
        """
        before = np.count_nonzero(support > 0)
        if cut_off is not None:
            nodes = np.concatenate([nodes, np.flatnonzero(self.states(cut_off))])
        support[nodes] = 0
        while len(nodes):
            counts = self.starts[nodes + 1] - self.starts[nodes]
            ends = np.cumsum(counts)
            parents = self.sources[
                np.repeat(self.starts[nodes] + counts - ends, counts) + np.arange(ends[-1])
            ]
            parents, losses = np.unique(parents[support[parents] > 0], return_counts=True)
            support[parents] -= losses
            nodes = parents[support[parents] <= 0]
        return bool(np.count_nonzero(support > 0) < before)

    def _reversed(self, is_kept: np.ndarray, roots: np.ndarray | None = None) -> sp.csr_array:
        """These edges, reversed, and one more node that leads to the `roots`."""
        extra = np.zeros(0, np.int32) if roots is None else np.flatnonzero(roots).astype(np.int32)
        indices = np.concatenate([self.sources[is_kept], extra])
        starts = np.concatenate([[0], np.cumsum(is_kept, dtype=np.int32)])[self.starts]
        parts = np.ones(len(indices)), indices, np.append(starts, len(indices)).astype(np.int32)
        return sp.csr_array(parts, shape=(len(starts), len(starts)))
