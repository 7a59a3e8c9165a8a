"""The long run of a small chain, by elimination without subtraction (Grassmann, Taksar and Heyman, 1985).

Eliminating state k leaves the chain that is seen only in the other states. Its pivot is the sum of what
leaves k, and never 1 minus what stays. So each share is accurate to a few roundings of its own size, however
slowly the chain mixes, which no iteration can promise.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jddvi._base import varying
from jddvi._base.numerics import divide, matmul, unit_roundoff

MAX_STATES = 256  # the work grows as the cube
MOST_ERROR = 1 / 8  # of a product with D, relative to its vector


class LongRun(NamedTuple):
    """The Cesàro limit P* and the deviation matrix D of a chain. Each is NaN if the dtype cannot hold it."""

    limit: Array
    deviation: Array

    @classmethod
    def of(cls, probs: Array) -> "LongRun":
        """For transition probabilities (S, S), with any closed classes and periods."""
        table, is_root = _eliminated(probs / probs.sum(axis=1, keepdims=True))
        identity = jnp.eye(len(probs), dtype=probs.dtype)
        absorption = jnp.where(is_root[None], jnp.where(is_root[:, None], identity, table), 0)
        visits = jnp.where(is_root[None], identity, table)
        shares = jnp.where(is_root[:, None], divide(visits, visits.sum(axis=1, keepdims=True)), 0)
        limit = matmul(absorption, shares)

        until_a_root, transient = jnp.where(is_root[:, None] | is_root[None], 0, table), identity - limit
        deviation = matmul(transient, matmul(until_a_root, transient))
        is_accurate = unit_roundoff(probs.dtype) * until_a_root.sum(axis=1).max() <= MOST_ERROR
        is_sound = jnp.isfinite(table).all()
        return cls(jnp.where(is_sound, limit, jnp.nan), jnp.where(is_sound & is_accurate, deviation, jnp.nan))


def _eliminated(probs: Array) -> tuple[Array, Array]:
    """Eliminate all states but one root in each closed class. Returns a table (S, S), and the roots.

    In the table, the column of an eliminated state holds the expected visits to it before the chain next
    reaches a root, and the column of a root holds the chance that it is the one reached.
    """
    states, info = jnp.arange(len(probs), dtype=jnp.int32), np.finfo(probs.dtype)

    def eliminate(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, is_left = carry
        leaving = jnp.where(
            is_left[:, None] & is_left[None] & (states[:, None] != states[None]), table, 0
        ).sum(1)
        # The largest pivot comes first, so that the root lies where the chain stays longest.
        k = leaving.argmax().astype(jnp.int32)
        pivot, is_k = leaving[k], (states == k) & (leaving[k] > 0)
        # So small a pivot may stand for terms that have underflowed.
        scale = jnp.where((pivot > 0) & (pivot < info.tiny / info.eps), jnp.nan, divide(1, pivot))
        column, row = jnp.where(is_k, 1, table[:, k]), jnp.where(is_k, 1, table[k]) * scale
        is_path = (column[:, None] != 0) & (row[None] != 0)
        through_k = jnp.where(is_path, jnp.maximum(column[:, None] * row[None], info.tiny), 0)
        return jnp.where(is_k[:, None] | is_k[None], 0, table) + through_k, is_left & ~is_k

    return varying.fori_loop(1, len(probs), eliminate, (probs, jnp.ones(len(probs), bool)))
