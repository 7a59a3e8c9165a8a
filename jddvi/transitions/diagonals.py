"""Transitions whose successors lie at a few fixed offsets from the state, as in grids and queues."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array, lax
from jax.sharding import Mesh

from jddvi._base import varying
from jddvi._base.devices import place_shares, run_starts
from jddvi._base.numerics import IS_JAXLIB_0_10, stored, to_device
from jddvi._base.pytree import static
from jddvi.transitions.base import OrderedSweep, Storage, take_rows
from jddvi.transitions.one_way import sweep_band

MAX_SELECTED = 8  # reading this many actions in order is faster than gathering one


class Diagonals(Storage):
    """`probs[k, a, s]` is the probability of moving to s + offsets[k]. A product needs no gather."""

    probs: Array
    offsets: tuple[int, ...] = static()
    state_axis = -1

    @classmethod
    def from_csr(cls, matrix: sp.csr_array, num_actions: int, offsets: np.ndarray) -> "Diagonals":
        """Store a matrix with row s·A + a, whose entries lie at these ascending offsets."""
        diagonal = np.zeros(offsets[-1] - offsets[0] + 1, np.int32)
        diagonal[offsets - offsets[0]] = np.arange(len(offsets))
        states = np.arange(matrix.shape[0]) // num_actions
        # An entry that is 0 may lie anywhere.
        parts = matrix.data, diagonal.take(moves(matrix, states) - offsets[0], mode="clip"), matrix.indptr
        rows = sp.csr_array(parts, shape=(matrix.shape[0], len(offsets))).toarray()
        return cls(to_device(rows.reshape(-1, num_actions, len(offsets)).T), tuple(offsets.tolist()))

    @property
    def num_states(self) -> int:
        return self.probs.shape[-1]

    @property
    def num_actions(self) -> int:
        return self.probs.shape[-2]

    @property
    def dtype(self) -> np.dtype:
        return self.probs.dtype

    def expect(self, values: Array) -> Array:
        # Padded once, so that the loop over the states has no test for the ends.
        margins = self._reach, self._reach + max(0, self.num_states - len(values))
        before, after = (jnp.zeros_like(values, shape=size) for size in margins)
        return self._sum_shifted(stored(lambda *parts: jnp.concatenate(parts), before, values, after))

    def transposed(self) -> "Diagonals":
        probs = jnp.stack([_shift(self.probs[k], -offset) for k, offset in enumerate(self.offsets)])
        return Diagonals(probs, tuple(-offset for offset in self.offsets))

    def sweeps(self, rhs: Array, discount: Array, x: Array, count: Array | int) -> tuple[Array, Array]:
        # After jaxlib 0.10, writing into a padded vector is slower than padding anew.
        if not IS_JAXLIB_0_10 or (isinstance(count, int) and count % 2):
            return super().sweeps(rhs, discount, x, count)

        # Two padded vectors take turns, so that no sweep has to pad or to copy one.
        def sweep(source: Array, target: Array) -> Array:
            image = rhs + discount * self._sum_shifted(source)[0]
            return lax.dynamic_update_slice(target, image, [self._reach])

        def twice(_: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
            x = sweep(last[1], last[0])
            return x, sweep(x, last[1])

        padded = jnp.pad(x, self._reach)
        x, ahead = varying.fori_loop(0, count // 2, twice, (padded, padded))
        return x[self._reach : self._reach + len(rhs)], ahead[self._reach : self._reach + len(rhs)]

    def ordered_sweep(self, picks: Array | None = None) -> OrderedSweep | None:
        first, last = self.offsets[0], self.offsets[-1]
        is_band = first < last and self.offsets == tuple(range(first, last + 1))
        if not is_band or first < 0 < last or jax.default_backend() != "cpu":
            return None
        rows = jnp.arange(self.num_states, dtype=jnp.int32) if picks is None else picks
        return functools.partial(sweep_band, self.probs[:, 0], rows, first=first)

    def follow(self, policy: Array) -> "Diagonals":
        if policy.ndim == 1:
            probs = self._choose(policy)
        else:
            probs = jnp.sum(self.probs * policy[None], axis=1, keepdims=True)
        return self.replace(probs=probs)

    def successors(self, state: Array, action: Array) -> tuple[Array, Array]:
        # An offset that leaves the range has probability 0.
        probs = self.probs[:, action, state]
        return jnp.where(probs == 0, 0, self._number(state) + np.array(self.offsets, np.int32)), probs

    def roundings(self) -> int:
        return len(self.offsets)

    def shares(self, mesh: Mesh) -> tuple["Band", None]:
        starts = run_starts(self.num_states, mesh)
        return Band(place_shares(self.probs, self.state_axis, mesh), self.offsets, starts), None

    def _choose(self, actions: Array) -> Array:
        if self.num_actions <= MAX_SELECTED:
            cases = jnp.split(self.probs, self.num_actions, axis=1)
            return lax.select_n(jnp.broadcast_to(actions, cases[0].shape), *cases)
        rows = actions * self.num_states + jnp.arange(self.num_states, dtype=jnp.int32)
        return take_rows(self.probs.reshape(len(self.probs), -1), rows)[:, None]

    @property
    def _reach(self) -> int:
        return max(map(abs, self.offsets))

    def _number(self, row: Array) -> Array:
        return row

    @jax.jit
    def _sum_shifted(self, window: Array) -> Array:
        """`expect`, for values that begin `_reach` places before the first state."""

        def term(k: int) -> Array:
            start = self._reach + self.offsets[k]
            shifted = lax.slice(window, [start], [start + self.num_states])
            return lax.mul(
                lax.index_in_dim(self.probs, k, keepdims=False), lax.broadcast(shifted, [self.num_actions])
            )

        return functools.reduce(lax.add, map(term, range(len(self.offsets))))


class Band(Diagonals):
    """The rows of `Diagonals` from `first_state` on."""

    first_state: Array

    def expect(self, values: Array) -> Array:
        reach, rows = self._reach, self.num_states
        padded = jnp.pad(values, (reach, reach + rows))
        return self._sum_shifted(lax.dynamic_slice_in_dim(padded, self.first_state, rows + 2 * reach))

    def _number(self, row: Array) -> Array:
        return self.first_state + row


def moves(rows: sp.csr_array, states: np.ndarray) -> np.ndarray:
    """Next state minus state, for each entry of the rows of these states."""
    return rows.indices - np.repeat(states.astype(np.int32), np.diff(rows.indptr))


def _shift(x: Array, offset: int) -> Array:
    """x[..., s + offset], and 0 beyond the ends."""
    return lax.pad(x, np.zeros((), x.dtype), [(0, 0, 0)] * (x.ndim - 1) + [(-offset, offset, 0)])
