"""Groups of states whose values differ by little more than rounding.

Near a free loop, a policy may be able to linger for 10²⁰ steps at almost no risk. An upper bound that allows
for rounding at each step then fails. Letting a policy move freely among such states can only raise the
values, and makes those steps part of a free loop, on which the bound is exact.
"""

from typing import Any

import jax
import numpy as np
from jax import Array

from jddvi._base.callbacks import on_host
from jddvi.graph.end_components import Loops, Pattern, lowest_members
from jddvi.graph.searches import Graph


def merge_plateaus(pattern: Pattern, loops: Loops, values: Array, width: Array) -> tuple[Array, Array]:
    """New `groups`, and the pairs that are inside them.

    The largest values count as one within `width`, and the others within proportionally less.
    """
    shapes: Any = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in (loops.groups, loops.is_free_move)]
    return on_host(_merge, tuple(shapes), *pattern.listing(), pattern.signs, loops, values, width)


def _merge(*inputs: Any) -> tuple[np.ndarray, np.ndarray]:
    links, owners, signs, loops, values, width = inputs
    size, is_free = len(values), (signs == 0) & (loops.is_open | loops.is_free_move)
    states = np.flatnonzero(np.bincount(owners[is_free], minlength=size))
    states = states[np.argsort(values[states], kind="stable")]
    levels, sizes = np.full(size, -1), np.abs(values)
    widths = width * (sizes[states] / (sizes.max() or 1))
    levels[states] = np.cumsum(np.diff(values[states], prepend=-np.inf) > widths)
    merged = lowest_members(levels)

    links = [
        np.where((table >= 0) & (table < size), merged.take(table, mode="clip"), table) for table in links
    ]
    graph = Graph.of(links, merged[owners.ravel()], is_free.ravel(), size)
    labels = graph.end_components(graph.nodes(True, is_free.ravel(), inner=True))
    # Where merging closes no loop, it would only loosen the bound.
    return lowest_members(graph.states(labels)[merged]), graph.pairs(labels).reshape(signs.shape) >= 0
