"""Sweeps in place, with successors first. One solves a model whose only cycles are single states."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array, lax

from jddvi._base import varying
from jddvi._base.numerics import divide, magnitude, take, to_device, unit_roundoff
from jddvi._base.pytree import PyTree, static
from jddvi._base.scalar_loops import fold, read, sequential, write

# Sweeps around cycles are given up unless, after the first few, the changes shrink at this rate.
FIRST_SWEEPS, SLOWEST_RATE = 12, 0.75
SETTLED = 4  # roundings of each value


class OrderedRows(PyTree):
    """A copy of a model's rows in the order of the sweep, each as it is once the state is left.

    Attributes:
        is_acyclic: whether each state comes after all its successors, and not only after most.
        order: (S,), the states, and `places` where each is in that order.
        pair_starts: (S + 1,), the first pair of each place.
        pairs: (L,), each as a·S + s.
        entry_starts: (L + 1,), the first entry of each pair.
        successors: the place to which each entry leads, with the probability `probs`.
        stays: (L,), the expected steps until the state is left.
    """

    is_acyclic: bool = static()
    order: Array
    places: Array
    pair_starts: Array
    pairs: Array
    entry_starts: Array
    successors: Array
    probs: Array
    stays: Array

    @classmethod
    def of(cls, matrix: sp.csr_array, order: np.ndarray, is_acyclic: bool) -> "OrderedRows":
        """From a matrix with row s·A + a. Pairs that never leave their state are left out."""
        size, num_actions = len(order), matrix.shape[0] // len(order)
        places = np.empty(size, np.int32)
        places[order] = np.arange(size)
        sums, owners = matrix @ np.ones(size, matrix.dtype), np.arange(len(matrix.indptr) - 1, dtype=np.int32)
        is_move = matrix.indices != np.repeat(owners // num_actions, np.diff(matrix.indptr))
        moves = sp.csr_array(
            (matrix.data * is_move, places[matrix.indices], matrix.indptr.copy()), matrix.shape
        )
        moves.eliminate_zeros()
        leaving = moves @ np.ones(size, matrix.dtype)

        is_kept = (leaving > 0).reshape(size, num_actions)[order]
        rows = owners.reshape(size, num_actions)[order][is_kept]
        moves, (states, actions) = moves[rows], np.divmod(rows, num_actions)
        probs = moves.data / np.repeat(leaving[rows], np.diff(moves.indptr))
        starts = np.append(0, is_kept.sum(axis=1).cumsum())
        by_state = [x.astype(np.int32) for x in (order, places, starts)]
        # Powers of 2 let models of one size share their programs.
        pairs, entries = min(1 << len(rows).bit_length(), len(owners)), 1 << len(probs).bit_length()
        parts = [
            _padded((actions * size + states).astype(np.int32), pairs),
            _padded(moves.indptr.astype(np.int32), pairs + 1),
            _padded(moves.indices.astype(np.int32, copy=False), entries),
            _padded(probs, entries),
            _padded(sums[rows] / leaving[rows], pairs),
        ]
        return cls(is_acyclic, *to_device(by_state + parts))

    def solve(self, rewards: Array, stop: Array, guess: Array) -> tuple[Array, Array]:
        """V(s) = max(stop(s), max_a r(s, a) + Σ_t P(t | s, a) V(t)) for rewards (A, S), and the sweeps taken.

        With cycles, they start from `guess`, and V is NaN if they are slow to settle.
        """
        earned, stop = take(rewards.ravel(), self.pairs) * self.stays, take(stop, self.order)
        if self.is_acyclic:
            return take(_sweep(self, earned, stop, stop), self.places), jnp.int32(1)
        settled = SETTLED * unit_roundoff(stop.dtype)

        def goes_on(now: _Sweeps) -> Array:
            allowed = SLOWEST_RATE ** (now.num_sweeps - FIRST_SWEEPS).astype(stop.dtype)
            return (now.change > settled) & (now.change <= allowed)

        def step(now: _Sweeps) -> _Sweeps:
            values = _sweep(self, earned, stop, now.values)
            change = divide(values - now.values, jnp.abs(values) + jnp.abs(now.values))
            return _Sweeps(values, magnitude(change), now.num_sweeps + 1)

        start = _Sweeps(take(guess, self.order), jnp.ones((), stop.dtype), jnp.int32(0))
        last = varying.while_loop(goes_on, step, start)
        return jnp.where(last.change <= settled, take(last.values, self.places), jnp.nan), last.num_sweeps


class _Sweeps(NamedTuple):
    values: Array
    change: Array  # the largest in the last sweep, relative to its own state's value
    num_sweeps: Array


@sequential
def _sweep(rows: OrderedRows, earned: Array, stop: Array, values: Array) -> Array:
    def update(place: Array, values: Array) -> Array:
        def add(e: Array, total: Array) -> Array:
            return total + read(rows.probs, e) * read(values, read(rows.successors, e))

        def compare(pair: Array, best: Array) -> Array:
            span = read(rows.entry_starts, pair), read(rows.entry_starts, pair + 1)
            return lax.max(best, fold(*span, add, read(earned, pair)))

        span = read(rows.pair_starts, place), read(rows.pair_starts, place + 1)
        return write(values, place, fold(*span, compare, read(stop, place)))

    return fold(jnp.int32(0), jnp.int32(len(stop)), update, values)


def _padded(x: np.ndarray, length: int) -> np.ndarray:
    return np.pad(x, (0, length - len(x)))
