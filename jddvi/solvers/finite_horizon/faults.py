"""Whether the model and the policy of each period are valid, and in which period they are not."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jddvi._base import varying
from jddvi._base.entry import compiled
from jddvi._base.numerics import is_concrete
from jddvi.bellman.builders import undiscounted_operator
from jddvi.bellman.operators import ControlOperator
from jddvi.mdp import MDP
from jddvi.mdp.discounts import has_valid_discounts
from jddvi.mdp.periods import Models
from jddvi.mdp.policies import check_policy, storage_policy
from jddvi.mdp.schedules import Schedule, in_period
from jddvi.solvers.finite_horizon.period import takes_allowed_actions


def are_valid(models: Models, schedule: Schedule, periods: int) -> Array:
    """Whether the policy can be followed through all periods. One model's amounts are left to the caller."""
    models, schedule = lax.stop_gradient((models, schedule))
    if not models.varies:
        mdp, table = models.at(0), schedule.table
        control = undiscounted_operator(mdp)
        if not schedule.varies:
            return control.is_valid & _is_policy(mdp, control, table)
        return control.is_valid & lax.map(lambda policy: _is_policy(mdp, control, policy), table).all()
    if periods == 0:
        return _check_period(models, None, jnp.int32(0))[0]

    def step(valid: Array, t: Array) -> tuple[Array, None]:
        is_model, is_policy = _check_period(models, schedule, t)
        return valid & is_model & is_policy, None

    return varying.scan(step, jnp.array(True), jnp.arange(periods, dtype=jnp.int32))[0]


def has_valid_amounts(mdp: MDP) -> Array:
    """Whether the discounts and the terminal values are valid, which an undiscounted operator cannot tell."""
    valid, worth = has_valid_discounts(mdp), mdp.stored_terminal_values
    return valid if worth is None else valid & (worth < jnp.inf).all()


def explain_periods(fn: Any, models: Models, schedule: Schedule | None, policy: Any, periods: int) -> None:
    """Raise the first fault of models that vary, or of the policy on them, both as the user gave them.

    This is slow, so it waits until a fault is known.
    """
    for period in range(max(periods, 1)):
        found = _check_period(models, schedule if periods else None, jnp.int32(period))
        if is_concrete(found) and not all(found):
            with in_period(period):
                mdp = fn(jnp.int32(period))  # at a concrete period, the constructor names the fault
                if not found[0]:
                    raise ValueError(
                        "the model is not valid: see to its probabilities, next states, rewards, discount "
                        "and terminal values"
                    )
                assert schedule is not None
                if is_concrete(policy):
                    check_policy(mdp, np.asarray(policy)[period] if schedule.varies else policy)
                raise ValueError("the policy is not valid, or takes an action that is not allowed")


@compiled
def _check_period(models: Models, schedule: Schedule | None, t: Array) -> tuple[Array, Array]:
    """Whether the model is valid, and whether the policy is."""
    models, schedule = lax.stop_gradient((models, schedule))
    mdp = models.at(t)
    control = undiscounted_operator(mdp)
    is_policy = jnp.array(True) if schedule is None else _is_policy(mdp, control, schedule.at(t))
    return control.is_valid & has_valid_amounts(mdp), is_policy


def _is_policy(mdp: MDP, control: ControlOperator, policy: Array) -> Array:
    policy, is_policy = storage_policy(mdp, policy)
    return is_policy & takes_allowed_actions(control, policy)
