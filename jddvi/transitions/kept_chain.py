"""A policy's chain that is kept between improvements, so that only the rows of new actions are copied."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jddvi._base.pytree import PyTree
from jddvi.transitions.base import Storage, rows_of, stored_numbers

# A smaller table stays in the cache, and shorter rows are copied as fast as they are kept.
MIN_NUMBERS, MIN_ROW_WIDTH = 2**20, 8


class KeptChain(PyTree):
    """The rows of a table that `policy` takes, in float32."""

    policy: Array
    rows: Storage

    @classmethod
    def empty(cls, table: Storage) -> "KeptChain | None":
        """That of no policy, if keeping a chain saves time with this table."""
        has_own_rows = hasattr(table, "state_axis") and table.num_actions > 1
        if not has_own_rows or stored_numbers(table) < MIN_NUMBERS or table.row_width < MIN_ROW_WIDTH:
            return None
        policy = jnp.full(table.num_states, -1, jnp.int32)
        shapes = jax.eval_shape(_copy, table, policy)
        return shapes and cls(policy, jax.tree.map(jnp.zeros_like, shapes))

    def updated(self, table: Storage, policy: Array) -> "KeptChain":
        """The chain of another policy of the same table."""
        has_changed = policy != self.policy
        # A copy has a fixed size, so the other states all read row 0, which is then in the cache.
        copy = _copy(table, jnp.where(has_changed, rows_of(policy, table.num_actions), 0))
        by_state = jnp.expand_dims(has_changed, range(1, -table.state_axis))

        def merged(new: Array, old: Array) -> Array:
            return jnp.where(lax.broadcast_to_rank(by_state, new.ndim), new, old)

        return KeptChain(policy, jax.tree.map(merged, copy, self.rows))


def _copy(table: Storage, rows: Array) -> Storage | None:
    copy = table.select(rows)
    return copy and copy.astype(np.dtype(np.float32))
