"""What every storage form offers."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from jax.sharding import Mesh

from jddvi._base import varying
from jddvi._base.devices import place_shares
from jddvi._base.numerics import take
from jddvi._base.pytree import PyTree
from jddvi._base.types import EitherArray, T
from jddvi.transitions.slots import Slots

# A reduction over more entries than this, or a sixteenth of that with many actions, needs all cores.
MAX_QUICK_ENTRIES, MANY_ACTIONS = 2**22, 64

# Splits the rows of a storage form, with their rewards if given, across devices.
RowSplitter = Callable[["Storage", Array | None], "Storage"]
# Makes the rows of a storage form uncertain, within a radius that is one number, (S,) or (A, S).
RowWrapper = Callable[["Storage", Array], "Storage"]
# From b and γ to an x that nearly solves x = b + γPx.
OrderedSweep = Callable[[Array, Array], Array]


class Factors(NamedTuple):
    """L pairs s·A + a, each with its reward and with the number of its row among `rows`."""

    pairs: np.ndarray
    picks: np.ndarray
    rewards: EitherArray
    rows: "Storage"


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

    def sweeps(self, rhs: Array, discount: Array, x: Array, count: Array | int) -> tuple[Array, Array]:
        """Of a chain: the last two results of `count` ≥ 1 sweeps x ← rhs + γPx. A traced count is even."""

        def sweep(_: object, x: Array) -> Array:
            return rhs + discount * self.expect(x)[0]

        x = varying.fori_loop(1, count, sweep, x)  # a loop that carried both would copy one
        return x, sweep(None, x)

    def ordered_sweep(self, picks: Array | None = None) -> OrderedSweep | None:
        """The Gauss-Seidel sweep of a chain whose moves go one way. State s has the row `picks[s]`, or s."""
        return None


class Storage(Product):
    """The probabilities P(s' | s, a) of a model. A policy's chain is a `Storage` with one action.

    A form defines the abstract members and `state_axis`. The others have defaults, which it may replace by
    faster ones. Arrays over actions and states are indexed (A, S), here and in the operators, whichever way a
    form lays them out. A form with one action may also be the rows that another picks from; its "states" are
    then those rows, and their successors may be more or fewer.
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

    @property
    def compiles_quickly(self) -> bool:
        """Whether a solve gains more by compiling sooner than by taking its maxima on several cores."""
        most = MAX_QUICK_ENTRIES if self.num_actions < MANY_ACTIONS else MAX_QUICK_ENTRIES // 16
        return self.num_states * self.num_actions <= most

    # Products.

    def spread(self, weights: Array) -> Array:
        """Σ_s,a weights[a, s] P(s' | s, a), as (S,): the transpose of `expect`."""
        return varying.transposed(self.expect, weights, like=jnp.zeros_like(weights[0]))

    def transposed(self) -> Product:
        """The transpose of a chain, laid out for many products."""
        return _Transposed(self)

    def map_rows(self, fn: Callable[..., T], values: Array, rewards: Array | None, *per_state: object) -> T:
        """Call `fn(expected, rewards, states, *per_state)` on all states, or on one block of them at a time.

        `expected` is `expect(values)` for those states. Where `rewards` is None, a form that has rewards of
        its own passes those. The last axis of every other array, and of the results, runs over the states.
        """
        return fn(self.expect(values), rewards, jnp.arange(self.num_states, dtype=jnp.int32), *per_state)

    def reduce_rows(
        self, fn: Callable[..., T], values: Array, rewards: Array | None, *per_state: object
    ) -> T:
        """`map_rows` for `fn(expected, rewards, slots, *per_state)`, whose results have no action axis.

        A form may then leave out the actions that are not allowed, also from an array (A, S) among
        `per_state`. `slots` tells which are there.
        """

        def on_rows(expected: Array, rewards: Array, states: Array, *rest: object) -> T:
            return fn(expected, rewards, Slots(states), *rest)

        return self.map_rows(on_rows, values, rewards, *per_state)

    def map_rewards(
        self, fn: Callable[..., Array], values: Array, rewards: Array | None, *per_state: object
    ) -> Array:
        """`map_rows` for a `fn` that gives new rewards, in a layout of the form's. −inf must stay so."""
        return self.map_rows(fn, values, rewards, *per_state)

    def map_sums(self, fn: Callable[..., T], rewards: Array | None) -> T:
        """`reduce_rows` with each row's sum as `expected`. A negative probability makes some sum NaN."""
        ones = jnp.where(self.is_nonnegative(), jnp.ones(self.num_states, self.dtype), jnp.nan)
        return self.reduce_rows(fn, ones, rewards)

    def is_nonnegative(self) -> Array:
        """Whether no probability is below zero."""
        return jnp.stack([x.min() >= 0 for x in jax.tree.leaves(self) if x.dtype == self.dtype]).all()

    def select(self, rows: Array) -> "Storage | None":
        """A copy of the rows s·A + a (n,), as a form with one action, if it can make one."""
        return None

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

    # Rows that are shared, and pairs that are listed.

    def factors(self, rewards: np.ndarray | None) -> Factors | None:
        """The pairs and the rows that they pick, if the form has those. `rewards` (S, A) replace its own."""
        return None

    def plain_rows(self) -> np.ndarray | sp.csr_array | None:
        """The concrete matrix with row s·A + a, if the form may hold structure that it does not use."""
        return None

    def action_mask(self) -> Array | None:
        """Which actions (S, A) the form has, if not all."""
        return None

    def with_rewards(self, rewards: Array) -> "Storage":
        """For a table that holds the model's rewards: the same with these (A, S) in their place."""
        raise NotImplementedError

    @property
    def own_rewards(self) -> Array | None:
        """The array in which the form stores rewards, if it does."""
        return None

    @property
    def shock_chain(self) -> Array | None:
        """The chain (Z, Z), if the rows are those of an exogenous shock."""
        return None

    # Rows that are uncertain.

    def with_uncertainty(self, wrap: RowWrapper, radius: Array) -> "Storage":
        """This form with `wrap` around the parts that hold whole rows. Its `expect` is then not linear."""
        return wrap(self, radius)

    def reply(self, values: Array) -> "Storage":
        """Of a chain `with_uncertainty`: the plain chain of the rows that nature picks for these values."""
        raise NotImplementedError

    # Several devices.

    @property
    def devices(self) -> Mesh | None:
        """The mesh that the rows are split across, if any."""
        return None

    def split(self, split_rows: RowSplitter, rewards: Array | None) -> tuple["Storage", bool]:
        """This form across devices, and whether it has taken the rewards (A, S) with it."""
        return split_rows(self, rewards), True

    def shares(self, mesh: Mesh) -> tuple["Storage", object]:
        """A form for each device's run of states, stacked along a first axis, and what all need whole."""
        return jax.tree.map(lambda leaf: place_shares(leaf, self.state_axis, mesh), self), None

    def with_common(self, common: Any) -> "Storage":
        """One of the `shares`, with the part that they have in common."""
        return self

    # Single rows.

    @property
    def row_width(self) -> int:
        """About how many numbers `draw` reads."""
        return stored_numbers(self) // (self.num_states * self.num_actions)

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

    def links(self, columns: Array, first: int) -> list[Array]:
        """The form as a graph: tables that list the nodes to which each row leads, padded with −1.

        `columns` gives the node of each column. The rows of the tables are the nodes from `first` on. The
        last table has the form's own, in the order of `map_rewards`, and any others have its inner rows.
        """
        _, next_states, probs = self._listed()
        table = jnp.where(probs > 0, take(columns, next_states), -1)
        return [table.reshape(self.num_states, self.num_actions, -1).swapaxes(0, 1).reshape(table.shape)]

    @jax.jit
    def _listed(self) -> tuple[Array, Array, Array]:
        rows = jnp.arange(self.num_states * self.num_actions, dtype=jnp.int32)
        next_states, probs = jax.vmap(self.successors)(*jnp.divmod(rows, self.num_actions))
        return jnp.broadcast_to(rows[:, None], probs.shape), next_states, probs


class Staged(Storage):
    """A form whose `head` has a row for each state and action, and reads the results of earlier stages."""

    head: Storage

    @property
    def num_states(self) -> int:
        return self.head.num_states

    @property
    def num_actions(self) -> int:
        return self.head.num_actions

    @property
    def devices(self) -> Mesh | None:
        return self.head.devices

    def to_dense(self) -> Array:
        return dense_by_products(self)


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


def stored_numbers(matrix: Product) -> int:
    """The probabilities and indices that a product reads."""
    return sum(np.size(leaf) for leaf in jax.tree.leaves(matrix))


def listed_width(storage: Storage) -> int:
    """The length of a row as `successors` gives it."""
    return _first_row.eval_shape(storage).size


@jax.jit
def _first_row(storage: Storage) -> Array:
    return storage.successors(jnp.int32(0), jnp.int32(0))[1]


def last_nodes(links: list[Array], first: int) -> tuple[Array, int]:
    """The nodes of the rows of the last table, and the first node after them."""
    end = first + sum(map(len, links))
    return jnp.arange(end - len(links[-1]), end, dtype=jnp.int32), end


def row_matrix(storage: Storage, num_columns: int) -> sp.csr_array:
    """The entries of a form, with row s·A + a."""
    rows, columns, probs = storage.entries()
    return sp.csr_array(
        (probs, (rows, columns)), shape=(storage.num_states * storage.num_actions, num_columns)
    )


def rows_of(policy: Array, num_actions: int) -> Array:
    """The row s·A + a of each state's action."""
    index_type = np.int32 if len(policy) * num_actions < 2**31 else np.int64
    return jnp.arange(len(policy), dtype=index_type) * num_actions + policy.astype(index_type)


def take_rows(layers: Array, rows: Array) -> Array:
    """`layers[:, rows]`. One flat index keeps XLA from transposing the result."""
    num_layers, num_rows, *rest = layers.shape
    index_type = np.int32 if num_layers * num_rows < 2**31 else np.int64
    starts = jnp.arange(num_layers, dtype=index_type)[:, None] * num_rows
    taken = take(layers.reshape(num_layers * num_rows, -1), (starts + rows[None].astype(index_type)).ravel())
    return taken.reshape(num_layers, len(rows), *rest)
