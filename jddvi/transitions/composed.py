"""Transitions in which many states and actions share a row: afterstates, shocks and repeated rows."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from jddvi._base.numerics import stored
from jddvi._base.pytree import static
from jddvi.transitions.base import (
    Factors,
    OrderedSweep,
    RowSplitter,
    RowWrapper,
    Staged,
    Storage,
    last_nodes,
    row_matrix,
)
from jddvi.transitions.picks import Picks

# A policy's chain gets a copy of its own rows if there are this many times as many rows as states.
SURPLUS = 1.5
# It also copies short rows that few states share, which spares each product a gather.
MAX_SHORT_ROW = 20  # in stored numbers


class Composed(Staged):
    """P = head · inner. A product applies each of the K rows of `inner` once, and the head picks from those.

    With `has_stays`, the head may also pick K + s, which leads to state s for sure.
    """

    inner: Storage
    has_stays: bool = static(default=False)

    @property
    def dtype(self) -> np.dtype:
        return self.inner.dtype

    def expect(self, values: Array) -> Array:
        means = means_of(self.inner, values)
        return self.head.expect(jnp.concatenate([means, values]) if self.has_stays else means)

    def follow(self, policy: Array) -> Storage:
        chain, num_rows = self.replace(head=self.head.follow(policy)), self.inner.num_states
        if policy.ndim == 2:
            return chain
        picks = chain._picks()[0]
        copy = _copy_of_rows(self.inner, jnp.minimum(picks, num_rows - 1))
        if copy is None or not self.has_stays:
            return copy or chain
        states = jnp.arange(self.num_states, dtype=jnp.int32)
        picks = jnp.where(picks < num_rows, states, picks - num_rows + self.num_states)
        return Composed(Picks(picks[:, None], self.num_states), copy, has_stays=True)

    def ordered_sweep(self, picks: Array | None = None) -> OrderedSweep | None:
        has_no_chance = picks is None and not self.has_stays and self.head.roundings() == 0
        return self.inner.ordered_sweep(self._picks()[0]) if has_no_chance else None

    def successors(self, state: Array, action: Array) -> tuple[Array, Array]:
        picks, weights = self.head.successors(state, action)
        next_states, probs = jax.vmap(self._row)(picks)
        return next_states.ravel(), (weights.astype(self.dtype)[:, None] * probs).ravel()

    def roundings(self) -> Array | int:
        return self.head.roundings() + self.inner.roundings()

    def is_nonnegative(self) -> Array:
        return self.head.is_nonnegative() & self.inner.is_nonnegative()

    def with_uncertainty(self, wrap: RowWrapper, radius: Array) -> Storage:
        if radius.ndim:  # pairs that share a row no longer share nature's choice
            return wrap(self, radius)
        return self.replace(inner=self.inner.with_uncertainty(wrap, radius))

    def reply(self, values: Array) -> "Composed":
        return self.replace(inner=self.inner.reply(values))

    def split(self, split_rows: RowSplitter, rewards: Array | None) -> tuple["Composed", bool]:
        head, inner = (part.split(split_rows, None)[0] for part in (self.head, self.inner))
        return self.replace(head=head, inner=inner), False

    @property
    def row_width(self) -> int:
        return self.inner.row_width

    def draw(self, key: Array, state: Array, action: Array) -> Array:
        head_key, row_key = jax.random.split(key)
        pick, num_rows = self.head.draw(head_key, state, action), self.inner.num_states
        drawn = self.inner.draw(row_key, jnp.minimum(pick, num_rows - 1), jnp.int32(0))
        return jnp.where(pick < num_rows, drawn, pick - num_rows)

    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows = row_matrix(self.inner, self.num_states)
        rows = sp.vstack([rows, sp.eye_array(self.num_states, dtype=self.dtype)], format="csr")
        matrix = (row_matrix(self.head, rows.shape[0]) @ rows).tocoo()
        return matrix.row, matrix.col, matrix.data

    def links(self, columns: Array, first: int) -> list[Array]:
        links = self.inner.links(columns, first)
        rows, first = last_nodes(links, first)
        return links + self.head.links(jnp.concatenate([rows, columns]) if self.has_stays else rows, first)

    def factors(self, rewards: np.ndarray | None) -> Factors:
        assert rewards is not None
        picks = np.minimum(np.asarray(self._picks()).T, self.inner.num_states - 1)
        return Factors(np.arange(picks.size), picks.ravel(), rewards.ravel(), self.inner)

    def _picks(self) -> Array:
        """What a head without chance picks, as (A, S)."""
        count = self.inner.num_states + self.has_stays * self.num_states
        return self.head.expect(jnp.arange(count, dtype=jnp.int32))

    def _row(self, pick: Array) -> tuple[Array, Array]:
        num_rows = self.inner.num_states
        next_states, probs = self.inner.successors(jnp.minimum(pick, num_rows - 1), jnp.int32(0))
        stay = pick - num_rows, jnp.zeros_like(probs).at[0].set(1)
        return jnp.where(pick < num_rows, next_states, stay[0]), jnp.where(pick < num_rows, probs, stay[1])


def means_of(rows: Storage, values: Array) -> Array:
    """The product of a form that has one action, as (K,)."""
    return stored(lambda rows, values: rows.expect(values)[0], rows, values)


def chain_of(picks: Array, rows: Storage) -> Storage:
    """The chain in which state s has the row `picks[s]`."""
    return _copy_of_rows(rows, picks) or Composed(Picks(picks[:, None], len(picks)), rows)


def _copy_of_rows(rows: Storage, picks: Array) -> Storage | None:
    is_short = rows.row_width <= MAX_SHORT_ROW and rows.num_states > len(picks) / SURPLUS
    return rows.select(picks) if is_short or rows.num_states > SURPLUS * len(picks) else None
