"""Steps without chance: each state and action leads to one place."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jddvi._base.devices import place_shares, run_length
from jddvi._base.numerics import take
from jddvi._base.pytree import static
from jddvi.transitions.base import Storage
from jddvi.transitions.successors import Successors


class Picks(Storage):
    """State s and action a lead to `targets[s mod period, a]`. A short period spares the gather.

    Attributes:
        is_listed: (S, A), if some pairs break the period by leading to `elsewhere`.
    """

    targets: Array
    total_states: int = static()
    is_listed: Array | None = None
    elsewhere: Any = None

    @classmethod
    def of(cls, targets: Any, elsewhere: np.int32) -> "Picks":
        """Store int32 targets (S, A) with their period, if they have one. `elsewhere` is above all others."""
        size, is_listed = len(targets), targets != elsewhere
        fullest = np.count_nonzero(is_listed, axis=0).argmax()
        first = is_listed[:, fullest].argmax()
        for period in 1 + np.flatnonzero(targets[first + 1 :, fullest] == targets[first, fullest])[:1]:
            if size % period == 0:
                runs = targets.reshape(size // period, period, -1)
                pattern = runs.min(axis=0)
                if ((runs == pattern).reshape(size, -1) | ~is_listed).all():
                    return cls(pattern, size) if is_listed.all() else cls(pattern, size, is_listed, elsewhere)
        return cls(targets, size)

    @property
    def num_states(self) -> int:
        return self.total_states

    @property
    def num_actions(self) -> int:
        return self.targets.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        # A probability of 1 is exact in any, and a product keeps the dtype of its vector.
        return np.dtype(np.float32)

    def expect(self, values: Array) -> Array:
        return self._table(lambda targets: take(values, targets)).T

    def follow(self, policy: Array) -> Storage:
        if policy.ndim == 2:
            return Successors.from_rows(self._table()[:, None], policy.T[:, None])
        targets = self._target(jnp.arange(self.num_states, dtype=jnp.int32), policy)
        return Picks(targets[:, None], self.num_states)

    def successors(self, state: Array, action: Array) -> tuple[Array, Array]:
        return self._target(state, action)[None], jnp.ones(1, self.dtype)

    def roundings(self) -> int:
        return 0

    def is_nonnegative(self) -> Array:
        return jnp.array(True)

    def shares(self, mesh: Mesh) -> tuple["Picks", None]:
        return Picks(place_shares(self._table(), -2, mesh), run_length(self.num_states, mesh)), None

    def _table(self, fn: Callable[[Array], Array] = lambda targets: targets) -> Array:
        """`fn` of each pair's target, as (S, A)."""
        table = jnp.tile(fn(self.targets), (self.num_states // len(self.targets), 1))
        return table if self.is_listed is None else jnp.where(self.is_listed, table, fn(self.elsewhere))

    def _target(self, state: Array, action: Array) -> Array:
        def entry(table: Array) -> Array:
            row = state if len(table) == self.num_states else state % len(table)
            return table.at[row, action].get(mode="promise_in_bounds", wrap_negative_indices=False)

        target = entry(self.targets)
        return target if self.is_listed is None else jnp.where(entry(self.is_listed), target, self.elsewhere)
