"""Policies that may change from period to period."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jddvi._base import checks
from jddvi._base.numerics import is_concrete
from jddvi._base.pytree import PyTree, static
from jddvi._base.types import Numbers
from jddvi._base.underflow import cast_probabilities
from jddvi.mdp.labels import check_labels
from jddvi.mdp.model import MDP
from jddvi.mdp.policies import check_policy


class Schedule(PyTree):
    """A policy that is the same in all periods, or has a first axis over them."""

    table: Array
    varies: bool = static()

    @classmethod
    def checked(cls, mdp: MDP, policy: Numbers, periods: int, *, may_be_longer: bool = False) -> "Schedule":
        """Integers are actions and floats are probabilities. `explain` checks the entries by period."""
        check_labels(mdp, policy=policy)
        is_float = getattr(getattr(policy, "dtype", None), "kind", None) == "f"
        table = (checks.as_probabilities if is_float else checks.as_array)(policy, "policy")
        has_actions = jnp.issubdtype(table.dtype, jnp.integer)
        actions, probabilities = (mdp.num_states,), (mdp.num_states, mdp.num_actions)
        shape = actions if has_actions else probabilities
        if may_be_longer and table.shape[1:] == shape:
            table = table[:periods]
        if table.dtype == bool or table.shape not in (shape, (periods, *shape)):
            raise ValueError(
                f"policy must be integer actions of shape {actions} or {(periods, *actions)}, or floating-"
                f"point probabilities of shape {probabilities} or {(periods, *probabilities)}, not "
                f"{table.dtype} of shape {table.shape}"
            )
        if table.shape == shape:
            return cls(check_policy(mdp, table), varies=False)
        if not has_actions:
            return cls(cast_probabilities(table, mdp.dtype), varies=True)
        if table.dtype.itemsize > 4:  # a bare cast could wrap an action into range
            table = table.clip(-1 if table.dtype.kind == "i" else 0, mdp.num_actions)
        return cls(table.astype(np.int32, copy=False), varies=True)

    def at(self, period: Array) -> Array:
        return self.table[period] if self.varies else self.table

    def explain(self, mdp: MDP, given: Any) -> None:
        """Name the fault of the policy as it was `given`. This is slow, so it waits until one is known."""
        if self.varies and is_concrete(given):
            for period, policy in enumerate(np.asarray(given)):
                with in_period(period):
                    check_policy(mdp, policy)


@contextmanager
def in_period(period: int) -> Iterator[None]:
    """Name the period in a `ValueError`."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"in period {period}, {error}") from None
