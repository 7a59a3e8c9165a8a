"""How to run any method, also one of a user's that has nothing but `init`, `step` and `state.values`."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jddvi._base.entry import is_builtin
from jddvi.bellman import Backup, Operator
from jddvi.methods.base import Traits


def latest_backup(operator: Operator, state: Any) -> tuple[Backup, int]:
    """The state's own backup, or else a new one of its values; and the products that this took."""
    own = getattr(state, "backup", None)
    return (own, 0) if isinstance(own, Backup) else (operator.backup(state.values), operator.cost)


def trusted_backup(operator: Operator, method: object, state: Any) -> tuple[Backup, int]:
    """`latest_backup` for an error bound. That of a user's method may be stale, so it is computed again."""
    backup, cost = latest_backup(operator, state)
    if cost or is_builtin(method):
        return backup, cost
    return operator.backup(backup.values), operator.cost


def products_used(operator: Operator, state: object, num_steps: Array) -> Array:
    """The state's own count, or else one backup for each step."""
    return jnp.asarray(getattr(state, "num_matvecs", num_steps * operator.cost), jnp.int32)


def traits_of(method: object) -> Traits:
    """What a method declares. A subclass may step differently, so it inherits the needs but no promise."""
    traits = getattr(method, "_traits", None)
    if not isinstance(traits, Traits):
        return Traits()
    return traits if "_traits" in vars(type(method)) else Traits(traits.takes_detours, traits.has_inner_loop)


def check_steps(stepper: object, role: str, example: str) -> None:
    """Refuse a method or learner that lacks `init` and `step`."""
    if isinstance(stepper, type):
        raise TypeError(f"{role} must be an instance: write {stepper.__name__}(), with the parentheses")
    if not (callable(getattr(stepper, "init", None)) and callable(getattr(stepper, "step", None))):
        raise TypeError(f"{role} must have init and step, as jddvi.{example}() has, but is {stepper!r}")
