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
        is_open: (n,), the states whose first slot stands for all actions, if any do.
    """

    states: Array
    actions: Array | None = None
    is_open: Array | None = None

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

    def weights(self, by_action: Array) -> Array:
        """Weights (A,) as those of the slots, in an array that broadcasts to (W, n)."""
        if self.actions is None:
            return by_action[:, None]
        own = jnp.take(by_action, self.actions, mode="fill", fill_value=0)
        return (
            own if self.is_open is None else own.at[0].set(jnp.where(self.is_open, by_action.sum(), own[0]))
        )


def _entry(table: Array, slot: Array) -> Array:
    return jnp.take_along_axis(table, slot[None], 0, mode="promise_in_bounds")[0]
