"""Transitions computed by a rule, one block of states at a time."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jddvi._base.checks import row_tolerance
from jddvi._base.devices import run_length, run_starts
from jddvi._base.numerics import matmul, take
from jddvi._base.pytree import static
from jddvi._base.types import T
from jddvi._base.underflow import kept_positive
from jddvi._base.user_code.tracing import Frozen
from jddvi.transitions.base import Storage
from jddvi.transitions.blocks import map_blocks
from jddvi.transitions.successors import Successors


class Row(NamedTuple):
    """What the rule gives for one state and action, normalised and safe to index with.

    The checks end in one `weight` instead of in `probs`. Probabilities that do not depend on the state or
    on the action are then handled once for a whole block.
    """

    next_states: Array
    probs: Array
    reward: Array
    weight: Array  # 1; 0 if the action is barred; NaN if the row is not a distribution over the states


class Function(Storage):
    """`fn(state, action) -> (next_states, probs, reward)`, for `num_rows` states from `first_state` on.

    With a `policy` it is that policy's chain. Rows beyond `total_states` repeat the last state's.
    """

    fn: Frozen
    total_states: int = static()
    total_actions: int = static()
    num_rows: int = static()
    branching: int = static()
    float_type: np.dtype = static()
    cache_bytes: int = static()
    normalize: bool = static()
    first_state: Array | None = None
    policy: Array | None = None

    @property
    def num_states(self) -> int:
        return self.num_rows

    @property
    def num_actions(self) -> int:
        return self.total_actions if self.policy is None else 1

    @property
    def dtype(self) -> np.dtype:
        return self.float_type

    @property
    def batch_shape(self) -> tuple[int, ...] | None:
        return self.fn.batch_shape

    @property
    def is_tabulated(self) -> bool:
        return False

    def map_rows(self, fn: Callable[..., T], values: Array, rewards: Array | None, *per_state: object) -> T:
        def summary(row: Row) -> tuple[Array, Array]:
            return row.weight * _total(row.probs * take(values, row.next_states)), row.reward

        def on_block(rows: Array, policy: Array | None, stored: Array | None, *rest: object) -> T:
            expected, computed = self._over_actions(summary, rows, policy)
            if policy is not None and policy.ndim == 2:
                expected, computed = (
                    jnp.sum(policy * x, axis=0, keepdims=True)
                    for x in (expected, jnp.where(policy > 0, computed, 0))
                )
            return fn(expected, computed if stored is None else stored, self._states(rows), *rest)

        return self._map_blocks(on_block, (self.policy, rewards, *per_state), result_axis=-1)

    @jax.jit
    def expect(self, values: Array) -> Array:
        return self.map_rows(lambda expected, *_: expected, values, None)

    def follow(self, policy: Array) -> Storage:
        chain = self.replace(policy=policy)
        fits = self.num_rows * chain._entries_per_state() * (4 + self.dtype.itemsize) <= self.cache_bytes
        return chain.tabulate() if fits else chain

    def tabulate(self) -> Successors:
        def on_block(rows: Array, policy: Array | None) -> Successors:
            parts = self._over_actions(_distribution, rows, policy)
            table = Successors.from_rows(*(part.swapaxes(0, 1) for part in parts))
            return table.follow(policy) if policy is not None and policy.ndim == 2 else table

        return self._map_blocks(on_block, (self.policy,), result_axis=-3)

    def row(self, state: Array, action: Array) -> tuple[Array, Array, Array]:
        """The next states, probabilities and expected reward of one of the model's actions."""
        row = self._checked_row(state, action)
        return *_distribution(row), row.reward

    def reward(self, state: Array, action: Array) -> Array:
        return self._checked_row(state, action).reward

    def successors(self, state: Array, action: Array) -> tuple[Array, Array]:
        if self.policy is None or self.policy.ndim == 1:
            return self.row(state, action if self.policy is None else self.policy[state])[:2]
        next_states, probs = self._over_actions(_distribution, jnp.asarray(state)[None], None)
        return next_states.ravel(), (probs * self.policy[:, state, None, None]).ravel()

    def roundings(self) -> int:
        return self._entries_per_state() // self.num_actions + 1

    def is_nonnegative(self) -> Array:
        return jnp.array(True)  # a negative probability turns its row into NaN

    def astype(self, dtype: np.dtype) -> "Function":
        return self  # the rule computes in its own dtype, so another would save nothing

    @property
    def row_width(self) -> int:
        return self.branching

    def shares(self, mesh: Mesh) -> tuple["Function", Frozen]:
        size, starts = run_length(self.num_rows, mesh), run_starts(self.num_rows, mesh)
        return self.replace(fn=None, num_rows=size, first_state=starts), self.fn

    def with_common(self, common: Frozen | None) -> "Function":
        return self.replace(fn=common)

    def _checked_row(self, row: Array, action: Array) -> Row:
        next_states, probs, reward = self.fn(self._states(row), action)
        probs, reward = probs.astype(self.dtype), reward.astype(self.dtype)

        total = _total(jnp.where(probs >= 0, probs, jnp.nan))
        if self.normalize:
            valid = (total > 0) & (total < jnp.inf)
        else:
            valid = jnp.abs(total - 1) <= row_tolerance(self.branching)
        probs = jnp.where(valid, probs, 0)
        probs = kept_positive(probs / jnp.where(valid, total, 1), probs)

        if reward.ndim:  # as in a table, −inf bars the action unless its transition cannot happen
            barring = reward == -jnp.inf
            barred = jnp.any(barring & (probs > 0)) | barring.all()
            reward = jnp.where(barred, -jnp.inf, _total(probs * jnp.where(barring, 0, reward)))
        clipped = jnp.clip(next_states, 0, min(self.total_states - 1, np.iinfo(next_states.dtype).max))
        weight = jnp.where(valid & jnp.all(clipped == next_states), 1, jnp.nan)
        weight = jnp.where(reward == -jnp.inf, 0, weight).astype(self.dtype)
        return Row(clipped.astype(jnp.int32), probs, reward, weight)

    def _over_actions(self, fn: Callable[[Row], T], rows: Array, policy: Array | None) -> T:
        """`fn` of each row of a block, as (A, block, ...); or (1, block, ...) for a policy of actions."""

        def one(row: Array, action: Array) -> T:
            return fn(self._checked_row(row, action))

        if policy is not None and policy.ndim == 1:
            return jax.tree.map(lambda x: x[None], jax.vmap(one)(rows, policy))
        actions = jnp.arange(self.total_actions, dtype=jnp.int32)
        return jax.vmap(jax.vmap(one, (0, None)), (None, 0))(rows, actions)

    def _map_blocks(self, fn: Callable[..., T], per_state: tuple[object, ...], result_axis: int) -> T:
        return map_blocks(fn, self.num_rows, self._entries_per_state(), per_state, result_axis)

    def _states(self, rows: Array) -> Array:
        if self.first_state is None:
            return rows
        return self.first_state + jnp.minimum(rows, self.total_states - 1 - self.first_state)

    def _entries_per_state(self) -> int:
        return self.branching * (
            1 if self.policy is not None and self.policy.ndim == 1 else self.total_actions
        )


def _distribution(row: Row) -> tuple[Array, Array]:
    return row.next_states, row.weight * row.probs


def _total(terms: Array) -> Array:
    return matmul(terms, jnp.ones(len(terms), terms.dtype))
