"""Following a policy through a model: the checks and the single step that the drivers for it share."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jddvi._base import checks
from jddvi._base.numerics import is_concrete
from jddvi._base.types import Numbers
from jddvi.mdp import MDP
from jddvi.mdp.discounts import discount_of, terminal_payment
from jddvi.mdp.periods import ModelOrFunction, Models, check_models
from jddvi.mdp.schedules import Schedule
from jddvi.mdp.stored import row_rewards
from jddvi.solvers.finite_horizon.faults import explain_periods

NOT_VALID = "the policy takes an action that is not allowed, or the model is not valid"


def require_policy(policy: Numbers | None, driver: str) -> Numbers:
    if policy is None:
        raise ValueError(f"{driver} needs a policy, such as solve(mdp).policy")
    return policy


def check_periods(
    driver: str, mdp: ModelOrFunction, policy: Numbers, num_steps: int, prepare: Callable[[MDP], MDP]
) -> tuple[Models, MDP, Schedule, int]:
    """The results of `check_models`, the policy of each period, and the number of steps."""
    num_steps = checks.check_count(num_steps, "num_steps", minimum=0)
    models, outline = check_models(mdp, num_steps, prepare)
    schedule = Schedule.checked(outline, require_policy(policy, driver), num_steps, may_be_longer=True)
    return models, outline, schedule, num_steps


def explain(valid: Array, mdp: Any, policy: Numbers, checked: tuple[Models, MDP, Schedule, int]) -> None:
    """Raise the fault of a model or a policy that is known not to be `valid`, both as the user gave them."""
    models, outline, schedule, num_steps = checked
    if is_concrete(valid) and not valid:
        if models.varies:
            explain_periods(mdp, models, schedule, policy, num_steps)
        schedule.explain(outline, policy)
        raise ValueError(NOT_VALID)


def draw_step(
    mdp: MDP, state: Array, choice: Array, action_key: Array, next_key: Array
) -> tuple[Array, Array]:
    """An action by the policy's `choice`, an integer or probabilities (A,), and the state that it reaches.

    That state may be a hidden one.
    """
    if choice.ndim:
        choice = jax.random.choice(action_key, mdp.num_actions, p=choice)
    action = jnp.clip(choice, 0, mdp.num_actions - 1).astype(jnp.int32)
    return action, mdp.transitions.draw(next_key, state, action).astype(jnp.int32)


def is_terminal(mdp: MDP, states: Array) -> Array:
    return jnp.zeros(states.shape, bool) if mdp.stored_terminal is None else mdp.stored_terminal[states]


def step_rewards(mdp: MDP, later: MDP, states: Array, actions: Array, reached: Array, done: Array) -> Array:
    """Of steps (N,) in one model, and 0 if `done`. The `later` one says what a terminal state is worth."""
    table = row_rewards(mdp)
    rewards = jax.vmap(mdp.transitions.reward)(states, actions) if table is None else table[actions, states]
    discounts = jnp.where(done, 0, discount_of(mdp, states, actions))  # a terminal state's may be anything
    return jnp.where(done, 0, rewards + terminal_payment(later, discounts, reached))
