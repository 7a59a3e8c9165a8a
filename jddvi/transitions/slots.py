"""Which actions the rows of a block stand for, where a storage form leaves out those that are not allowed."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

LEFT_OVER = 2**31 - 1


class Slots(NamedTuple):
    """Describes arrays (W, n) that hold W actions for each of n states.

    Attributes:
        states: (n,).
        actions: (W, n), ascending in each state, with `LEFT_OVER` in the slots that it does not need. None
            if slot a holds action a.
    """

    states: Array
    actions: Array | None = None

    def action_in(self, slot: Array) -> Array:
        """The action in one slot (n,) of each state. A slot that is left over counts as the first."""
        if self.actions is None:
            return slot
        action = _entry(self.actions, slot)
        return jnp.where(action == LEFT_OVER, self.actions[0], action)

    def entry_of(self, action: Array, table: Array, *, unlisted: Array | float) -> Array:
        """What a table (W, n) holds for one action (n,) of each state."""
        if self.actions is None:
            return _entry(table, action)
        slot = jnp.minimum((self.actions < action[None]).sum(axis=0, dtype=jnp.int32), len(table) - 1)
        return jnp.where(_entry(self.actions, slot) == action, _entry(table, slot), unlisted)

    def spread(self, by_action: Array) -> Array:
        """Numbers (A,) as an array that broadcasts to (W, n). A slot that is left over gets any."""
        return by_action[:, None] if self.actions is None else jnp.take(by_action, self.actions, mode="clip")


def _entry(table: Array, slot: Array) -> Array:
    return jnp.take_along_axis(table, slot[None], 0, mode="promise_in_bounds")[0]
