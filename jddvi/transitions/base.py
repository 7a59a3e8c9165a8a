"""What every storage form offers."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jddvi._base import varying
from jddvi._base.devices import deal
from jddvi._base.numerics import take
from jddvi._base.pytree import PyTree

# Splits the rows of a storage form, with their rewards if given, across devices.
RowSplitter = Callable[["Storage", Array | None], "Storage"]


class Product(PyTree, abc.ABC):
    """A matrix that is known by its products with vectors."""

    @property
    @abc.abstractmethod
    def dtype(self) -> np.dtype: ...

    @abc.abstractmethod
    def expect(self, values: Array) -> Array:
        """Σ_s' P(s' | s, a) values[s'], as (A, S)."""

    def astype(self, dtype: np.dtype) -> Self:
        """The same probabilities, rounded to `dtype`."""
        return jax.tree.map(lambda x: x.astype(dtype) if x.dtype == self.dtype else x, self)


class Storage(Product):
    """The probabilities P(s' | s, a) of a model. A policy's chain is a `Storage` with one action.

    A form defines the abstract members and `state_axis`. The others have defaults, which it may replace by
    faster ones. Arrays over actions and states are action-major, (A, S), here and in the operators: a maximum
    over actions then runs along whole vectors.
    """

    if TYPE_CHECKING:  # or it would be listed among the fields
        state_axis: ClassVar[int]  # the axis of each leaf that runs over the states, counted from the end

    @property
    @abc.abstractmethod
    def num_states(self) -> int: ...

    @property
    @abc.abstractmethod
    def num_actions(self) -> int: ...

    @abc.abstractmethod
    def follow(self, policy: Array) -> "Storage":
        """The chain of a policy, given as actions (S,) or as probabilities (A, S)."""

    @abc.abstractmethod
    def successors(self, state: Array, action: Array) -> tuple[Array, Array]:
        """One row, as next states and their probabilities."""

    @abc.abstractmethod
    def roundings(self) -> Array | int:
        """The most roundings that any one term of `expect` goes through."""

    # Products.

    def spread(self, weights: Array) -> Array:
        """Σ_s,a weights[a, s] P(s' | s, a), as (S,): the transpose of `expect`."""
        return varying.transposed(self.expect, weights, like=jnp.zeros_like(weights[0]))

    def transposed(self) -> Product:
        """The transpose of a chain, laid out for many products."""
        return _Transposed(self)

    def map_rows(self, fn: Callable[..., Any], values: Array, rewards: Array | None, *per_state: Any) -> Any:
        """Call `fn(expected, rewards, states, *per_state)` on all states, or on one block of them at a time.

        `expected` is `expect(values)` for those states. Where `rewards` is None, a form that has rewards of
        its own passes those. The last axis of every other array, and of the results, runs over the states.
        """
        return fn(self.expect(values), rewards, jnp.arange(self.num_states, dtype=jnp.int32), *per_state)

    def map_sums(self, fn: Callable[..., Any], rewards: Array | None) -> Any:
        """`map_rows` with each row's sum as `expected`. A negative probability makes some sum NaN."""
        ones = jnp.where(self.is_nonnegative(), jnp.ones(self.num_states, self.dtype), jnp.nan)
        return self.map_rows(fn, ones, rewards)

    def is_nonnegative(self) -> Array:
        """Whether no probability is below zero."""
        return jnp.stack([x.min() >= 0 for x in jax.tree.leaves(self) if x.dtype == self.dtype]).all()

    # Rows that are computed.

    @property
    def is_tabulated(self) -> bool:
        """Whether the rows are stored."""
        return True

    @property
    def batch_shape(self) -> tuple[int, ...] | None:
        """The axes that stacking models has added, if the form can tell. Stored rewards tell otherwise."""
        return None

    def tabulate(self) -> "Storage":
        """The same rows, stored."""
        return self

    def reward(self, state: Array, action: Array) -> Array:
        """One of the form's own rewards, if it has any."""
        raise NotImplementedError

    # Several devices.

    @property
    def devices(self) -> Mesh | None:
        """The mesh that the rows are split across, if any."""
        return None

    def split(self, split_rows: RowSplitter, rewards: Array | None) -> tuple["Storage", bool]:
        """This form across devices, and whether it has taken the rewards (A, S) with it."""
        return split_rows(self, rewards), True

    def shares(self, mesh: Mesh) -> "Storage":
        """One form for each device's run of states, stacked along a new first axis of each leaf."""
        return jax.tree.map(lambda leaf: deal(leaf, self.state_axis, mesh), self)

    @property
    def common(self) -> Any:
        """The part that every device needs whole. `shares` leaves it out."""
        return None

    def with_common(self, common: Any) -> "Storage":
        return self

    # Single rows.

    @property
    def row_width(self) -> int:
        """About how many numbers `draw` reads."""
        return sum(leaf.size for leaf in jax.tree.leaves(self)) // (self.num_states * self.num_actions)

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

    @jax.jit
    def _listed(self) -> tuple[Array, Array, Array]:
        rows = jnp.arange(self.num_states * self.num_actions, dtype=jnp.int32)
        next_states, probs = jax.vmap(self.successors)(*jnp.divmod(rows, self.num_actions))
        return jnp.broadcast_to(rows[:, None], probs.shape), next_states, probs


class _Transposed(Product):
    chain: Storage

    @property
    def dtype(self) -> np.dtype:
        return self.chain.dtype

    def expect(self, values: Array) -> Array:
        return self.chain.spread(values[None])[None]

    def astype(self, dtype: np.dtype) -> "_Transposed":
        return _Transposed(self.chain.astype(dtype))


def dense_by_products(storage: Storage) -> Array:
    """`to_dense` for a form whose single rows are slow to reach."""
    return jax.vmap(storage.expect)(jnp.eye(storage.num_states, dtype=storage.dtype)).transpose(2, 1, 0)


def choose_actions(table: Array, policy: Array) -> Array:
    """`table[k, policy[s], s]` for a table (K, A, S, ...), as (K, 1, S, ...)."""
    num_layers, num_actions, num_states, *rest = table.shape
    # Gathering whole rows by one flat index keeps XLA from transposing the result.
    index_type = np.int32 if num_layers * num_actions * num_states < 2**31 else np.int64
    layers = jnp.arange(num_layers, dtype=index_type)[:, None] * num_actions + policy[None].astype(index_type)
    rows = layers * num_states + jnp.arange(num_states, dtype=index_type)[None]
    return take(table.reshape(-1, *rest), rows[:, None])
