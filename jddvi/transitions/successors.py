"""Transitions stored as a list of successors of the same length for every state and action."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jddvi._base import varying
from jddvi._base.numerics import is_concrete, take
from jddvi.transitions.base import Storage, choose_actions

# The product unrolls this many successors at most, and loops over such blocks, so that the time to
# compile does not grow with the branching factor.
MAX_BLOCK_WIDTH = 10
# A table beyond a core's cache is read one action at a time. Fused with the maximum over actions, it would
# be read as more streams than a CPU prefetches.
CACHED_ENTRIES = 2**18


class Successors(Storage):
    """`next_states` and `probs`, both (blocks, A, S, block width). Indices must be in range."""

    next_states: Array
    probs: Array
    state_axis = -2

    @classmethod
    def from_rows(cls, next_states: Any, probs: Any) -> "Successors":
        """Lay out two (S, A, B) arrays in blocks."""
        num_states, num_actions, branching = probs.shape
        num_blocks = -(-branching // MAX_BLOCK_WIDTH)
        padding = -branching % num_blocks

        def blocked(rows: Any) -> Array:
            xp: Any = np if is_concrete(rows) else jnp
            padded = xp.pad(rows, ((0, 0), (0, 0), (0, padding))) if padding else rows
            return jax.device_put(
                padded.reshape(num_states, num_actions, num_blocks, -1).swapaxes(0, 2).copy()
            )

        return cls(blocked(next_states.astype(np.int32)), blocked(probs))

    @property
    def num_states(self) -> int:
        return self.probs.shape[-2]

    @property
    def num_actions(self) -> int:
        return self.probs.shape[-3]

    @property
    def dtype(self) -> np.dtype:
        return self.probs.dtype

    def expect(self, values: Array) -> Array:
        return _expect(self.next_states, self.probs, values)

    def spread(self, weights: Array) -> Array:
        # One scatter is faster than the transposes of all the gathers.
        shares, total = self.probs * weights[None, ..., None], jnp.zeros_like(weights[0])
        return total.at[self.next_states].add(shares, mode="promise_in_bounds", wrap_negative_indices=False)

    def map_sums(self, fn: Callable[..., Any], rewards: Array | None) -> Any:
        # One pass, and no gather.
        sums = _sum_rows(lambda prob: jnp.where(prob < 0, jnp.nan, prob), self.probs)
        return fn(sums, rewards, jnp.arange(self.num_states, dtype=jnp.int32))

    def follow(self, policy: Array) -> "Successors":
        if policy.ndim == 1:
            return jax.tree.map(lambda x: choose_actions(x, policy), self)
        # Each action's successors become further blocks of the one row.
        shape = (-1, 1, *self.probs.shape[2:])
        return Successors(
            self.next_states.reshape(shape), (self.probs * policy[None, :, :, None]).reshape(shape)
        )

    def successors(self, state: Array, action: Array) -> tuple[Array, Array]:
        return self.next_states[:, action, state].ravel(), self.probs[:, action, state].ravel()

    def roundings(self) -> int:
        return self.probs.shape[0] + self.probs.shape[-1] - 1


@jax.jit
def _expect(next_states: Array, probs: Array, values: Array) -> Array:
    return _sum_rows(lambda prob, next_state: prob * take(values, next_state), probs, next_states)


def _sum_rows(term: Callable[..., Array], *tables: Array) -> Array:
    """Σ term(*entries) over the successors of each row."""

    def block_sum(*blocks: Array) -> Array:
        # XLA compiles an unrolled sum of gathers to one tight loop, and `.sum(-1)` to a much slower one.
        terms = (term(*(block[..., b] for block in blocks)) for b in range(blocks[0].shape[-1]))
        return functools.reduce(operator.add, terms)

    if len(tables[0]) == 1:
        blocks = [table[0] for table in tables]
        if len(blocks[0]) > 1 and blocks[0].size >= CACHED_ENTRIES:
            return lax.map(lambda rows: block_sum(*rows), blocks)
        return block_sum(*blocks)
    start = jnp.zeros_like(tables[0][0, ..., 0])
    return varying.scan(lambda total, blocks: (total + block_sum(*blocks), None), start, tables)[0]
