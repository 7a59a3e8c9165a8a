"""What every storage form offers."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jddvi._base.numerics import take
from jddvi._base.pytree import PyTree


class Storage(PyTree):
    """The probabilities P(s' | s, a) of a model. A policy's chain is a `Storage` with one action.

    Arrays over actions and states are action-major, (A, S), here and in the operators: a maximum over
    actions then runs along whole vectors.
    """

    @property
    def num_states(self) -> int:
        raise NotImplementedError

    @property
    def num_actions(self) -> int:
        raise NotImplementedError

    @property
    def dtype(self) -> np.dtype:
        raise NotImplementedError

    @property
    def is_tabulated(self) -> bool:
        """Whether the rows are stored. If they are computed, `tabulate()` stores them."""
        return True

    def expect(self, values: Array) -> Array:
        """Σ_s' P(s' | s, a) values[s'], as (A, S)."""
        raise NotImplementedError

    def spread(self, weights: Array) -> Array:
        """Σ_s,a weights[a, s] P(s' | s, a), as (S,): the transpose of `expect`."""
        return jax.vjp(self.expect, jnp.zeros_like(weights[0]))[1](weights)[0]

    def transposed(self) -> "Storage":
        """For a chain, a storage whose `expect` is this one's `spread`, laid out for many such products."""
        return _Transposed(self)

    def follow(self, policy: Array) -> "Storage":
        """The chain of a policy, given as actions (S,) or as probabilities (A, S)."""
        raise NotImplementedError

    def successors(self, state: Array, action: Array) -> tuple[Array, Array]:
        """One row, as next states and their probabilities."""
        raise NotImplementedError

    def roundings(self) -> Array | int:
        """The most roundings that any one term of `expect` goes through."""
        raise NotImplementedError

    def is_nonnegative(self) -> Array:
        """Whether no probability is below zero."""
        raise NotImplementedError

    def astype(self, dtype: np.dtype) -> "Storage":
        """The same probabilities, rounded to `dtype`."""
        return jax.tree.map(lambda x: x.astype(dtype) if x.dtype == self.dtype else x, self)

    def map_rows(self, fn: Callable[..., Any], values: Array, *per_state: Any) -> Any:
        """Call `fn(expected, rewards, states, *per_state)` on all states, or on one block of them at a time.

        `expected` is `expect(values)` for those states, and `rewards` is None unless the storage computes
        them. In `per_state` and in what `fn` returns, the last axis of each array runs over the states.
        """
        return fn(self.expect(values), None, jnp.arange(self.num_states, dtype=jnp.int32), *per_state)

    def map_sums(self, fn: Callable[..., Any], *per_state: Any) -> Any:
        """`map_rows` with each row's sum as `expected`. A negative probability makes some sum NaN."""
        ones = jnp.where(self.is_nonnegative(), jnp.ones(self.num_states, self.dtype), jnp.nan)
        return self.map_rows(fn, ones, *per_state)

    def draw(self, key: Array, state: Array, action: Array) -> Array:
        """Sample one next state."""
        next_states, probs = self.successors(state, action)
        return jax.random.choice(key, next_states, p=probs)

    def to_dense(self) -> Array:
        """The probabilities as (S, A, S)."""
        rows, next_states, probs = self._listed()
        flat = jnp.zeros((self.num_states * self.num_actions, self.num_states), self.dtype)
        return flat.at[rows, next_states].add(probs).reshape(self.num_states, self.num_actions, -1)

    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The nonzero entries as (row, next state, probability), with row s·A + a. Repeats add up."""
        rows, next_states, probs = (np.asarray(part).ravel() for part in self._listed())
        kept = probs != 0
        return rows[kept], next_states[kept], probs[kept]

    def _listed(self) -> tuple[Array, Array, Array]:
        rows = jnp.arange(self.num_states * self.num_actions, dtype=jnp.int32)
        next_states, probs = jax.vmap(self.successors)(*jnp.divmod(rows, self.num_actions))
        return jnp.broadcast_to(rows[:, None], probs.shape), next_states, probs


class _Transposed(Storage):
    chain: Storage

    @property
    def dtype(self) -> np.dtype:
        return self.chain.dtype

    def expect(self, values: Array) -> Array:
        return self.chain.spread(values[None])[None]

    def astype(self, dtype: np.dtype) -> Storage:
        return _Transposed(self.chain.astype(dtype))


def choose_actions(table: Array, policy: Array) -> Array:
    """`table[k, policy[s], s]` for a table (K, A, S, ...), as (K, 1, S, ...)."""
    num_layers, num_actions, num_states, *rest = table.shape
    # Gathering whole rows by one flat index keeps XLA from transposing the result.
    index_type = np.int32 if num_layers * num_actions * num_states < 2**31 else np.int64
    layers = jnp.arange(num_layers, dtype=index_type)[:, None] * num_actions + policy[None].astype(index_type)
    rows = layers * num_states + jnp.arange(num_states, dtype=index_type)[None]
    return take(table.reshape(-1, *rest), rows[:, None])
