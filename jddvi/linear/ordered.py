"""Sweeps in place, in topological order. One of them solves a model whose only cycles are single states."""

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array, lax

from jddvi._base.numerics import take, to_device
from jddvi._base.pytree import PyTree
from jddvi._base.scalar_loops import fold, read, sequential, write


class OrderedRows(PyTree):
    """A copy of a model's rows in the order of the sweep, each as it is once the state is left.

    Attributes:
        order: (S,), the states, each after its successors, and `places` where each is in that order.
        pair_starts: (S + 1,), the first pair of each place.
        pairs: (L,), each as a·S + s.
        entry_starts: (L + 1,), the first entry of each pair.
        successors: the place to which each entry leads, with the probability `probs`.
        stays: (L,), the expected steps until the state is left.
    """

    order: Array
    places: Array
    pair_starts: Array
    pairs: Array
    entry_starts: Array
    successors: Array
    probs: Array
    stays: Array

    @classmethod
    def of(cls, matrix: sp.csr_array, order: np.ndarray) -> "OrderedRows":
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
        return cls(*to_device(by_state + parts))

    def sweep(self, rewards: Array, stop: Array) -> Array:
        """V(s) = max(stop(s), max_a r(s, a) + Σ_t P(t | s, a) V(t)), for rewards (A, S)."""
        earned = take(rewards.ravel(), self.pairs) * self.stays
        return take(_sweep(self, earned, take(stop, self.order)), self.places)


@sequential
def _sweep(rows: OrderedRows, earned: Array, stop: Array) -> Array:
    def update(place: Array, values: Array) -> Array:
        def add(e: Array, total: Array) -> Array:
            return total + read(rows.probs, e) * read(values, read(rows.successors, e))

        def compare(pair: Array, best: Array) -> Array:
            span = read(rows.entry_starts, pair), read(rows.entry_starts, pair + 1)
            return lax.max(best, fold(*span, add, read(earned, pair)))

        span = read(rows.pair_starts, place), read(rows.pair_starts, place + 1)
        return write(values, place, fold(*span, compare, read(values, place)))

    return fold(jnp.int32(0), jnp.int32(len(stop)), update, stop)


def _padded(x: np.ndarray, length: int) -> np.ndarray:
    return np.pad(x, (0, length - len(x)))
