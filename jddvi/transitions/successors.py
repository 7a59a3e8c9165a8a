"""Transitions stored as a list of successors of the same length for every state and action."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array, lax

from jddvi._base import varying
from jddvi._base.numerics import is_concrete, stored, take, to_device
from jddvi._base.types import EitherArray, T
from jddvi.transitions.base import Storage, rows_of, take_rows
from jddvi.transitions.slots import Slots

# The product unrolls this many successors at most, and loops over such blocks, so that the time to
# compile does not grow with the branching factor.
MAX_BLOCK_WIDTH = 10


class Successors(Storage):
    """`next_states` and `probs`, both (blocks, S, A, block width). Indices must be in range."""

    next_states: Array
    probs: Array
    state_axis = -3

    @classmethod
    def from_rows(cls, next_states: EitherArray, probs: EitherArray) -> "Successors":
        """Lay out two (S, A, B) arrays in blocks."""
        num_states, num_actions, branching = probs.shape
        num_blocks = -(-branching // MAX_BLOCK_WIDTH)
        padding = -branching % num_blocks

        def blocked(rows: EitherArray) -> Array:
            xp: Any = np if is_concrete(rows) else jnp
            padded = xp.pad(rows, ((0, 0), (0, 0), (0, padding))) if padding else rows
            return to_device(padded.reshape(num_states, num_actions, num_blocks, -1).transpose(2, 0, 1, 3))

        return cls(blocked(next_states.astype(np.int32, copy=False)), blocked(probs))

    @property
    def num_states(self) -> int:
        return self.probs.shape[-3]

    @property
    def num_actions(self) -> int:
        return self.probs.shape[-2]

    @property
    def dtype(self) -> np.dtype:
        return self.probs.dtype

    def expect(self, values: Array) -> Array:
        return _expect(self.next_states, self.probs, values)

    def spread(self, weights: Array) -> Array:
        # One scatter is faster than the transposes of all the gathers.
        shares, total = self.probs * weights.T[None, ..., None], jnp.zeros_like(weights[0])
        return total.at[self.next_states].add(shares, mode="promise_in_bounds", wrap_negative_indices=False)

    def map_sums(self, fn: Callable[..., T], rewards: Array | None) -> T:
        # One pass, and no gather.
        sums = _sum_rows(lambda prob: jnp.where(prob < 0, jnp.nan, prob), self.probs)
        return fn(sums, rewards, Slots(jnp.arange(self.num_states, dtype=jnp.int32)))

    def follow(self, policy: Array) -> "Successors":
        if policy.ndim == 1:
            return self.select(rows_of(policy, self.num_actions))
        # Each action's successors become further blocks of the one row.
        weighted = Successors(self.next_states, self.probs * policy.T[None, ..., None])
        return jax.tree.map(lambda x: x.swapaxes(1, 2).reshape(-1, self.num_states, 1, x.shape[-1]), weighted)

    def select(self, rows: Array) -> "Successors":
        return jax.tree.map(lambda x: take_rows(x.reshape(len(x), -1, 1, x.shape[-1]), rows), self)

    def successors(self, state: Array, action: Array) -> tuple[Array, Array]:
        return self.next_states[:, state, action].ravel(), self.probs[:, state, action].ravel()

    def roundings(self) -> int:
        return self.probs.shape[0] + self.probs.shape[-1] - 1

    def plain_rows(self) -> sp.csr_array:
        tables = (np.moveaxis(np.asarray(x), 0, -2) for x in (self.next_states, self.probs))
        return as_csr(*(x.reshape(self.num_states, self.num_actions, -1) for x in tables))


def as_csr(next_states: np.ndarray, probs: np.ndarray) -> sp.csr_array:
    """Two (S, A, B) arrays as a matrix with row s·A + a. It shares their memory, zeros and repeats."""
    ends = np.arange(0, probs.size + 1, probs.shape[-1], dtype=np.int32 if probs.size < 2**31 else np.int64)
    return sp.csr_array((probs.ravel(), next_states.ravel(), ends), shape=(len(ends) - 1, len(probs)))


@jax.jit
def _expect(next_states: Array, probs: Array, values: Array) -> Array:
    return _sum_rows(lambda prob, next_state: prob * take(values, next_state), probs, next_states)


def _sum_rows(term: Callable[..., Array], *tables: Array) -> Array:
    """Σ term(*entries) over the successors of each row, as (A, S)."""

    def block_sum(*blocks: Array) -> Array:
        # XLA compiles an unrolled sum of gathers to one tight loop, and `.sum(-1)` to a much slower one.
        terms = (
            term(*(lax.index_in_dim(block, b, -1, keepdims=False) for block in blocks))
            for b in range(blocks[0].shape[-1])
        )
        return functools.reduce(operator.add, terms)

    flat = [table.reshape(len(table), -1, table.shape[-1]) for table in tables]
    if len(tables[0]) == 1:
        blocks = [table[0] for table in flat]
        total = stored(block_sum, *blocks) if tables[0].shape[2] > 1 else block_sum(*blocks)
    else:
        start = jnp.zeros_like(flat[0][0, :, 0])
        total = varying.scan(lambda total, blocks: (total + block_sum(*blocks), None), start, flat)[0]
    return total.reshape(tables[0].shape[1:3]).T
