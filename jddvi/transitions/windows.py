"""Transitions with long rows whose successors are neighbours, as where demand or infection is random."""

import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array, lax

from jddvi._base.numerics import matmul, take, to_device
from jddvi.transitions.base import Storage, rows_of
from jddvi.transitions.composed import Composed
from jddvi.transitions.picks import Picks

VECTOR_WIDTH, MAX_FOLDS = 8, 8


class Windows(Storage):
    """`probs[s, a]`, read flat, holds the probabilities of the states from `starts[s, a]` on.

    A product reads the values in slices, and so is vectorised. It adds the folds, and then the lanes.

    Attributes:
        starts: (S, A, 1, 1). Each window must lie within the states.
        probs: (S, A, folds, lanes).
    """

    starts: Array
    probs: Array
    state_axis = -4

    @classmethod
    def from_csr(cls, matrix: sp.csr_array, num_actions: int) -> "Windows":
        """Store a matrix with row s·A + a and sorted entries, of which `window_shape` fits the columns."""
        shape, (num_rows, num_columns) = window_shape(matrix), matrix.shape
        width = shape[0] * shape[1]
        starts = np.minimum(_ends_of_rows(matrix)[0], num_columns - width).astype(np.int32)
        places = matrix.indices - np.repeat(starts, np.diff(matrix.indptr))
        probs = sp.csr_array((matrix.data, places, matrix.indptr), shape=(num_rows, width)).toarray()
        return to_device(cls(starts.reshape(-1, num_actions, 1, 1), probs.reshape(-1, num_actions, *shape)))

    @property
    def num_states(self) -> int:
        return self.probs.shape[-4]

    @property
    def num_actions(self) -> int:
        return self.probs.shape[-3]

    @property
    def dtype(self) -> np.dtype:
        return self.probs.dtype

    def expect(self, values: Array) -> Array:
        rows, (folds, lanes) = self._as_rows(), self.probs.shape[-2:]
        numbers = lax.GatherDimensionNumbers(offset_dims=(1,), collapsed_slice_dims=(), start_index_map=(0,))

        def fold(k: int) -> Array:
            starts = rows.starts[:, 0, 0] + k * lanes
            return rows.probs[:, 0, k] * lax.gather(
                values, starts, numbers, (lanes,), mode="promise_in_bounds"
            )

        sums = matmul(functools.reduce(operator.add, map(fold, range(folds))), jnp.ones(lanes, self.dtype))
        return sums.reshape(self.num_states, self.num_actions).T

    def follow(self, policy: Array) -> Storage:
        if policy.ndim == 1:
            return self.select(rows_of(policy, self.num_actions))
        rows = jnp.arange(policy.size, dtype=jnp.int32).reshape(self.num_states, -1)
        return Composed(Picks(rows, self.num_states).follow(policy), self._as_rows())

    def select(self, rows: Array) -> "Windows":
        return jax.tree.map(lambda x: take(x, rows), self._as_rows())

    def successors(self, state: Array, action: Array) -> tuple[Array, Array]:
        probs = self.probs[state, action].ravel()
        return self.starts[state, action, 0, 0] + jnp.arange(len(probs), dtype=jnp.int32), probs

    def roundings(self) -> int:
        return self.probs.shape[-2] + self.probs.shape[-1] - 1

    def _as_rows(self) -> "Windows":
        return jax.tree.map(lambda x: x.reshape(-1, 1, *x.shape[-2:]), self)


def window_shape(matrix: sp.csr_array) -> tuple[int, int]:
    """The folds and lanes of a window that holds any row of a matrix with sorted entries."""
    first, last = _ends_of_rows(matrix)
    width = int((last - first).max()) + 1
    lanes = VECTOR_WIDTH * -(-width // (VECTOR_WIDTH * MAX_FOLDS))
    return -(-width // lanes), lanes


def _ends_of_rows(matrix: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last column of each row, and 0 for an empty one."""
    is_filled = np.diff(matrix.indptr) > 0
    first, last = np.zeros((2, len(is_filled)), np.int32)
    first[is_filled] = matrix.indices[matrix.indptr[:-1][is_filled]]
    last[is_filled] = matrix.indices[matrix.indptr[1:][is_filled] - 1]
    return first, last
