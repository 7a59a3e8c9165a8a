"""A storage form whose product lets nature choose each row."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jddvi._base.numerics import stored, take
from jddvi._base.pytree import static
from jddvi._base.types import T
from jddvi.transitions import Composed, Picks, Slots, Storage, Successors
from jddvi.transitions.base import listed_width
from jddvi.transitions.blocks import map_blocks
from jddvi.uncertainty.worst_rows import roundings, worst_rows

WORKING_COPIES = 4  # of a block, which must stay in the cache together


class _Block(NamedTuple):
    """Some states (n,), with their parts of the radius and of the policy."""

    states: Array
    radius: Array
    policy: Array | None


class _Rows(NamedTuple):
    """The rows (B, n·A) of a block, and the radius of each."""

    next_states: Array
    probs: Array
    radius: Array


class UncertainRows(Storage):
    """`expect` is the least expected value over the rows within `radius` of those of `inner`.

    That is monotone and shifts with a constant, as a product does, but is not linear. It lists the rows one
    block at a time, so its memory does not grow with the model.

    Attributes:
        radius: one number, or (S,), or (A, S).
        doomed: the states that nature takes to be worth −inf, whatever their entries among the values.
        optimistic: whether it is the greatest expected value instead.
        destinations: how many states, counted from 0, any row may lead to.
        policy: (A, S), if this is the chain of a stochastic policy. Nature still chooses for each action.
    """

    inner: Storage
    radius: Array
    doomed: Array | None
    optimistic: bool = static()
    destinations: int = static()
    policy: Array | None = None

    @property
    def num_states(self) -> int:
        return self.inner.num_states

    @property
    def num_actions(self) -> int:
        return self.inner.num_actions if self.policy is None else 1

    @property
    def dtype(self) -> np.dtype:
        return self.radius.dtype

    @property
    def is_tabulated(self) -> bool:
        return self.inner.is_tabulated

    def with_common(self, common: object) -> "UncertainRows":
        return self.replace(inner=self.inner.with_common(common))

    def expect(self, values: Array) -> Array:
        return self.map_rows(lambda expected, *_: expected, values, None)

    def map_rows(self, fn: Callable[..., T], values: Array, rewards: Array | None, *per_state: object) -> T:
        destination = self._destination(values)

        # The inner form supplies the blocks of states, and the rewards if it computes them.
        def on_rows(_: Array, rewards: Array, states: Array, block: _Block, *rest: object) -> T:
            return fn(self._expect(values, destination, block), rewards, states, *rest)

        return self.inner.map_rows(on_rows, values, rewards, self._all_states(), *per_state)

    @jax.jit
    def reply(self, values: Array) -> Successors:
        destination, num_actions = self._destination(values), self.inner.num_actions

        def table(rows: _Rows, policy: Array | None) -> Successors:
            parts = self._choose(values, destination, rows)[:2]
            chosen = Successors.from_rows(*(x.T.reshape(-1, num_actions, len(x)) for x in parts))
            return chosen if policy is None else chosen.follow(policy)

        return self._over_blocks(table, self._all_states(), result_axis=-3)

    def follow(self, policy: Array) -> "UncertainRows":
        if policy.ndim == 2:
            return self.replace(policy=policy)
        radius = self.radius
        if radius.ndim == 2:
            radius = Slots(jnp.arange(self.num_states)).entry_of(policy, radius, unlisted=0)
        return self.replace(inner=self.inner.follow(policy), radius=radius)

    def select(self, rows: Array) -> "UncertainRows":
        inner = self.inner.select(rows) or Composed(Picks(rows[:, None], len(rows)), self.inner)
        return self.replace(inner=inner, radius=take(self._all_states().radius.ravel(), rows))

    def successors(self, state: Array, action: Array) -> tuple[Array, Array]:
        raise NotImplementedError("the rows depend on the values: ask their reply")

    @jax.jit
    def roundings(self) -> Array:
        def most(rows: _Rows, _: object) -> Array:
            return roundings(rows.probs, rows.radius).reshape(-1, self.inner.num_actions).max(axis=1)

        fixed = lax.stop_gradient(self)
        return jnp.ceil(fixed._over_blocks(most, fixed._all_states()).max()).astype(jnp.int32)

    def _all_states(self) -> _Block:
        radius = self.radius if self.radius.ndim else jnp.broadcast_to(self.radius, self.num_states)
        return _Block(jnp.arange(self.num_states, dtype=jnp.int32), radius, self.policy)

    @jax.jit
    def _expect(self, values: Array, destination: Array | None, block: _Block) -> Array:
        def expected(rows: _Rows, policy: Array | None) -> Array:
            _, chosen, ahead = self._choose(values, destination, rows)
            by_pair = (chosen * ahead).sum(axis=0).reshape(-1, self.inner.num_actions).T
            return by_pair if policy is None else (policy * by_pair).sum(axis=0, keepdims=True)

        return self._over_blocks(expected, block)

    def _over_blocks(self, fn: Callable[[_Rows, Array | None], T], whole: _Block, result_axis: int = -1) -> T:
        """`fn` of the rows and the policy of each part of a block that fits the cache."""
        num_actions = self.inner.num_actions

        def on_part(_: Array, states: Array, radius: Array, policy: Array | None) -> T:
            actions = jnp.tile(jnp.arange(num_actions, dtype=jnp.int32), len(states))
            next_states, probs = jax.vmap(self.inner.successors, out_axes=1)(
                states.repeat(num_actions), actions
            )
            radius = jnp.broadcast_to(radius, (num_actions, len(states))).T.ravel()
            return fn(_Rows(next_states, probs.astype(self.dtype), radius), policy)

        entries = WORKING_COPIES * num_actions * listed_width(self.inner)
        return map_blocks(on_part, len(whole.states), entries, whole, result_axis)

    def _destination(self, values: Array) -> Array | None:
        """The state that nature prefers among those to which any row may lead."""
        if not self.destinations:
            return None
        states = jnp.arange(self.destinations, dtype=jnp.int32)
        return self._order(values[: self.destinations], states).argmin().astype(jnp.int32)

    def _choose(self, values: Array, destination: Array | None, rows: _Rows) -> tuple[Array, Array, Array]:
        """The successors of each row, nature's probabilities for them, and their values."""
        next_states, probs, radius = rows
        if is_open := destination is not None:
            next_states = jnp.concatenate([next_states, jnp.full_like(next_states[:1], destination)])
            probs = jnp.concatenate([probs, jnp.zeros_like(probs[:1])])
        # In memory, so that every comparison sees the same digits.
        ahead, probs = stored(lambda v, s, p: (take(v, s), p), values, next_states, probs)
        return (
            next_states,
            worst_rows(self._order(ahead, next_states), probs, radius, last_is_open=is_open),
            ahead,
        )

    def _order(self, values: Array, states: Array) -> Array:
        """The values of these states as nature ranks them, which prefers the lowest."""
        if self.doomed is not None:
            values = jnp.where(self.doomed.at[states].get(mode="fill", fill_value=False), -jnp.inf, values)
        return -values if self.optimistic else values
