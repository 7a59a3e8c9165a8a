"""Transitions stored as a full array."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jddvi._base.numerics import matmul, take
from jddvi._base.types import T
from jddvi.transitions.base import MAX_QUICK_ENTRIES, Storage, rows_of
from jddvi.transitions.slots import Slots


class Dense(Storage):
    """`probs[s, a, s']`."""

    probs: Array
    state_axis = -3

    @property
    def num_states(self) -> int:
        return self.probs.shape[-3]

    @property
    def num_actions(self) -> int:
        return self.probs.shape[-2]

    @property
    def dtype(self) -> np.dtype:
        return self.probs.dtype

    @property
    def compiles_quickly(self) -> bool:
        return self.probs.size <= MAX_QUICK_ENTRIES  # the sums of the rows are a reduction too

    def expect(self, values: Array) -> Array:
        rows = self.probs.reshape(-1, self.probs.shape[-1])
        return matmul(rows, values).reshape(self.num_states, self.num_actions).T

    def follow(self, policy: Array) -> "Dense":
        if policy.ndim == 1:
            # Taken along the axis of the actions, the rows would be copied once more.
            rows = self.probs.reshape(-1, self.probs.shape[-1]).at[rows_of(policy, self.num_actions), None]
            return Dense(rows.get(mode="promise_in_bounds", wrap_negative_indices=False))
        return Dense(jnp.einsum("as,sat->st", policy, self.probs, precision=lax.Precision.HIGHEST)[:, None])

    def select(self, rows: Array) -> "Dense":
        return Dense(take(self.probs.reshape(-1, 1, self.probs.shape[-1]), rows))

    def map_sums(self, fn: Callable[..., T], rewards: Array | None) -> T:
        return fn(self._sums_and_counts()[0].T, rewards, Slots(jnp.arange(self.num_states, dtype=jnp.int32)))

    def successors(self, state: Array, action: Array) -> tuple[Array, Array]:
        return jnp.arange(self.probs.shape[-1], dtype=jnp.int32), self.probs[state, action]

    def roundings(self) -> Array:
        # Adding a zero is exact, and adding the least normal number errs by less than u² in all.
        return self._sums_and_counts()[1].max()

    def to_dense(self) -> Array:
        return self.probs

    def plain_rows(self) -> np.ndarray:
        return np.asarray(self.probs).reshape(-1, self.probs.shape[-1])

    @jax.jit
    def _sums_and_counts(self) -> tuple[Array, Array]:
        """Of each row's nonzero entries, in one pass. A negative one makes the sum NaN."""
        probs = lax.stop_gradient(self.probs)
        terms = jnp.where(probs < 0, jnp.nan, probs), (probs > np.finfo(self.dtype).tiny).astype(jnp.int32)
        zeros = np.zeros((), self.dtype), np.int32(0)
        # Left with one result, XLA would store the terms, which are as large as the model.
        return lax.optimization_barrier(
            lax.reduce(terms, zeros, lambda a, b: (a[0] + b[0], a[1] + b[1]), [2])
        )
