"""Transitions whose successors lie at a few fixed offsets from the state, as in grids and queues."""

import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jddvi._base.devices import deal, run_starts
from jddvi._base.pytree import static
from jddvi.transitions.base import Storage, choose_actions

# Small models gain little, and they are the ones that get stacked for `vmap`, which needs equal offsets.
MIN_STATES = 1000
MAX_DIAGONALS = 16


class Diagonals(Storage):
    """`probs[k, a, s]` is the probability of moving to s + offsets[k]. A product needs no gather."""

    probs: Array
    offsets: tuple[int, ...] = static()
    state_axis = -1

    @classmethod
    def detect(cls, next_states: np.ndarray, probs: np.ndarray) -> "Diagonals | None":
        """Store two (S, A, B) arrays by diagonals, or return None if that would not pay."""
        num_states, _, branching = probs.shape
        if num_states < MIN_STATES:
            return None
        # A diagonal holds no indices, so even a few more than twice as many are faster.
        limit = min(MAX_DIAGONALS, 2 * branching + 3)
        states = np.arange(num_states, dtype=np.int32)[:, None, None]
        for rows in (slice(None, None, num_states // 64), slice(None)):  # a glance refuses most models
            moves = next_states[rows] - states[rows]
            offsets = np.flatnonzero(np.bincount(moves[probs[rows] != 0] + num_states)) - num_states
            if not 0 < len(offsets) <= limit:
                return None
        diagonals = np.stack([np.sum(probs, axis=-1, where=moves == offset).T for offset in offsets])
        return cls(jax.device_put(diagonals), tuple(offsets.tolist()))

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
        terms = (self.probs[k] * _shift(values, offset)[None] for k, offset in enumerate(self.offsets))
        return functools.reduce(operator.add, terms)

    def transposed(self) -> "Diagonals":
        probs = jnp.stack([_shift(self.probs[k], -offset) for k, offset in enumerate(self.offsets)])
        return Diagonals(probs, tuple(-offset for offset in self.offsets))

    def follow(self, policy: Array) -> "Diagonals":
        if policy.ndim == 1:
            probs = choose_actions(self.probs, policy)
        else:
            probs = jnp.sum(self.probs * policy[None], axis=1, keepdims=True)
        return self.replace(probs=probs)

    def successors(self, state: Array, action: Array) -> tuple[Array, Array]:
        # An offset that leaves the range has probability 0.
        next_states = jnp.clip(state + np.array(self.offsets, np.int32), 0, self.num_states - 1)
        return next_states, self.probs[:, action, state]

    def roundings(self) -> int:
        return len(self.offsets)

    def shares(self, mesh: Mesh) -> "Band":
        return Band(deal(self.probs, self.state_axis, mesh), self.offsets, run_starts(self.num_states, mesh))


class Band(Diagonals):
    """The rows of `Diagonals` from `first_state` on."""

    first_state: Array

    def expect(self, values: Array) -> Array:
        reach, rows = max(map(abs, self.offsets)), self.num_states
        padded = jnp.pad(values, (reach, reach + rows))
        window = lax.dynamic_slice_in_dim(padded, self.first_state, rows + 2 * reach)
        shifted = (window[None, reach + offset :][:, :rows] for offset in self.offsets)
        return functools.reduce(operator.add, (self.probs[k] * x for k, x in enumerate(shifted)))

    def successors(self, state: Array, action: Array) -> tuple[Array, Array]:
        probs, here = self.probs[:, action, state], self.first_state + state
        return jnp.where(probs == 0, here, here + np.array(self.offsets, np.int32)), probs


def _shift(x: Array, offset: int) -> Array:
    """x[..., s + offset], and 0 beyond the ends."""
    return lax.pad(x, np.zeros((), x.dtype), [(0, 0, 0)] * (x.ndim - 1) + [(-offset, offset, 0)])
