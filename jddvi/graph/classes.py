"""The closed classes of a chain: the strongly connected components of its graph that no edge leaves."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from jddvi.graph.searches import Graph

TRANSIENT = -1


def number_classes(links: list[np.ndarray], terminal: np.ndarray) -> np.ndarray:
    """Each state's closed class, counted in the order of their lowest states, or `TRANSIENT`.

    `links` are those of `Storage.links` for a chain. A terminal state absorbs, whatever its row holds.
    """
    size = len(terminal)
    states = np.arange(size, dtype=np.int32)
    links = [*links[:-1], np.where(terminal[:, None], states[:, None], links[-1])]
    graph = Graph.of(links, states, np.ones(size, bool), size)
    num_nodes = len(graph.starts) - 1
    edges = sp.csc_array((np.ones(len(graph.sources)), graph.sources, graph.starts), shape=(num_nodes,) * 2)
    count, components = csgraph.connected_components(edges.T, connection="strong")

    is_closed, origins = np.ones(count, bool), components[graph.sources]
    is_closed[origins[origins != np.repeat(components, np.diff(graph.starts))]] = False
    own, lowest = graph.states(components), np.full(count, size, np.int32)
    np.minimum.at(lowest, own, states)
    numbers = np.cumsum(is_closed[own] & (lowest[own] == states)) - 1
    return np.where(is_closed[own], numbers[lowest[own]], TRANSIENT).astype(np.int32)
