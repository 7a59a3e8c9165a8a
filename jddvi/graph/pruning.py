"""Taking nodes out of a graph, together with all that cannot avoid them.

A call to NumPy or SciPy costs as much as hundreds of steps in Python, and a deep graph would need one for
each state. So wide steps are taken on arrays, and narrow ones node by node.
"""

import functools
from collections import Counter
from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp

WIDE = 128  # nodes, or edges into one node, from which arrays are faster
SEARCH_SHARE, LEAST_SEARCH = 32, 2000  # local searches give up after 1/32 of the edges, or after this many


class Pruning:
    """The nodes that are left during one search. The edges are as in a `Graph`.

    Attributes:
        support: how many successors each node may lose: a state all its pairs, and any other node only one.
    """

    def __init__(self, sources: np.ndarray, starts: np.ndarray, support: np.ndarray, num_pairs: int) -> None:
        self.sources, self.starts, self.support = sources, starts, support
        self._first_pair = len(support) - num_pairs
        self._views = sources.data, starts.data, support.data  # these give Python's own integers

    def remove(self, nodes: np.ndarray) -> None:
        """Take out these distinct nodes, and then all that cannot avoid them."""
        support, starts = self.support, self.starts
        support[nodes] = 0
        while len(nodes):
            if len(nodes) < WIDE:
                nodes = np.array(self._remove_singly(nodes.tolist(), WIDE, set()), int)
            counts = starts[nodes + 1] - starts[nodes]
            edges = np.repeat(starts[nodes] + counts - np.cumsum(counts), counts)
            parents = self.sources[edges + np.arange(len(edges))]
            parents, losses = np.unique(parents[support.take(parents) > 0], return_counts=True)
            support[parents] -= losses
            nodes = parents[support[parents] <= 0]

    def peel(self, states: np.ndarray, goals: np.ndarray | None) -> None:
        """Find small closed sets around states that have lost a pair, and remove the ways into them.

        With `goals`, a closed set that has none is removed itself. Either makes more states lose a pair. The
        smallest searches go first, as in the lock-step search of Chatterjee and Henzinger.
        """
        sources, starts, support = self._views
        is_goal = (np.zeros(len(support), bool) if goals is None else goals).data
        queue, failures = _Queue(), Counter[int]()
        queue.add(states.tolist(), support)
        credit = budget = max(len(sources) // SEARCH_SHARE, LEAST_SEARCH)
        while credit > 0 and (task := queue.pop(support)):
            state, level = task
            while True:
                limit = 4 ** (level + 1)
                found, is_closed, work = self._explore(state, min(limit, credit), is_goal)
                credit -= work
                if len(found) <= limit or is_closed:
                    break
                # Each fourth goes on at once, since many states may wait that are all in the same closed set.
                level += 1
                failures[level] += 1
                if failures[level] % 4:
                    queue.put(state, level)
                    break
            if not is_closed:
                continue
            lost = found
            if goals is None:
                queue.drop(found)
                lost = {
                    parent for node in found for parent in sources[starts[node] : starts[node + 1]]
                } - found
            if stack := [node for node in lost if support[node] > 0]:
                for node in stack:
                    support[node] = 0
                credit, touched = budget, set[int]()
                self._remove_singly(stack, len(sources) + len(support), touched)
                queue.add(touched, support)
                failures.clear()

    def _explore(self, state: int, limit: int, is_goal: memoryview) -> tuple[set[int], bool, int]:
        """Nodes that a state leads to, whether those are all and none is a goal, and the edges tried."""
        (targets, starts), support = self._forward, self._views[2]
        found, stack, work = {state}, [state], 1
        for node in stack:
            if len(found) > limit or is_goal[node]:
                return found, False, work
            successors = targets[starts[node] : starts[node + 1]]
            work += len(successors)
            for successor in successors:
                if support[successor] > 0 and successor not in found:
                    found.add(successor)
                    stack.append(successor)
        return found, True, work

    def _remove_singly(self, stack: list[int], width: int, touched: set[int]) -> list[int]:
        """Go on from removed nodes until the work is this wide, and return the nodes still to go on from.

        The states that lose a pair and keep another are added to `touched`.
        """
        (sources, starts, support), first_pair = self._views, self._first_pair
        while 0 < len(stack) < width:
            node = stack.pop()
            parents = sources[starts[node] : starts[node + 1]]
            if len(parents) >= width:
                return [*stack, node]
            for parent in parents:
                if parent >= first_pair and support[parent] > 0:  # its one parent is its state
                    support[parent] = 0
                    parent = sources[starts[parent]]
                if (left := support[parent]) > 0:
                    support[parent] = left - 1
                    if left == 1:
                        stack.append(parent)
                    else:
                        touched.add(parent)
        return stack

    @functools.cached_property
    def _forward(self) -> tuple[memoryview, memoryview]:
        """The second node of each edge, and where the edges out of each node begin."""
        parts = np.ones(len(self.sources), bool), self.sources, self.starts
        edges = sp.csc_array(parts, shape=(len(self.support),) * 2).tocsr()
        return edges.indices.data, edges.indptr.data


class _Queue:
    """States that wait for a local search, each at one level. The lowest level comes first."""

    def __init__(self) -> None:
        self._levels: dict[int, int] = {}
        self._stacks: list[list[int]] = [[] for _ in range(32)]

    def add(self, states: Iterable[int], support: memoryview) -> None:
        """At the first level whose search has room for their pairs."""
        for state in states:
            self.put(state, (support[state].bit_length() + 2) // 2)

    def put(self, state: int, level: int) -> None:
        if self._levels.get(state) != level:
            self._levels[state] = level
            self._stacks[level].append(state)

    def drop(self, states: Iterable[int]) -> None:
        for state in states:
            self._levels.pop(state, None)

    def pop(self, support: memoryview) -> tuple[int, int] | None:
        for level, stack in enumerate(self._stacks):
            while stack:
                if self._levels.get(state := stack.pop()) == level:
                    del self._levels[state]
                    if support[state] > 0:
                        return state, level
        return None
