"""From a model, and perhaps a policy, to its operator."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jddvi._base.numerics import magnitude, unit_roundoff
from jddvi.bellman.operators import ControlOperator, Operator, PolicyOperator
from jddvi.bellman.rounding import accumulated, measure_product_error
from jddvi.mdp.episodes import zero_at
from jddvi.mdp.model import MDP, row_rewards
from jddvi.mdp.policies import check_policy, storage_policy
from jddvi.mdp.validation import check_model, check_temperature


def bellman_operator(mdp: MDP, policy: Any = None, *, temperature: Any = None) -> Operator:
    """The operator that evaluates `policy`, or the control operator if there is none.

    Args:
        mdp: the model.
        policy: actions (S,) or probabilities (S, A). Its chain P^π is gathered once, here.
        temperature: τ > 0, for soft control.
    """
    check_model(mdp)
    policy = None if policy is None else check_policy(mdp, policy)
    return build_operator(mdp, policy, check_temperature(mdp, temperature, policy))


def build_operator(mdp: MDP, policy: Any, temperature: Any) -> Operator:
    """`bellman_operator` for arguments that are already checked."""
    control = control_operator(mdp, temperature)
    if policy is not None:
        return policy_operator(control, *storage_policy(mdp, policy))
    if mdp.num_actions == 1:  # nothing to choose, so every method applies
        return policy_operator(control, jnp.zeros(control.num_states, jnp.int32), jnp.array(True))
    return control


def control_operator(mdp: MDP, temperature: Any = None) -> ControlOperator:
    """The control operator, with its rounding errors measured on the model as it is now."""
    rewards = jax.tree.map(jnp.asarray, row_rewards(mdp))
    discount, zero = jnp.asarray(mdp.discount), jnp.zeros((), mdp.dtype)
    product_error = measure_product_error(*lax.stop_gradient((mdp.transitions, rewards)))
    valid, soft_error = (discount >= 0) & (discount < 1), zero
    if temperature is not None:
        temperature = jnp.asarray(temperature)
        valid &= (temperature > 0) & jnp.isfinite(temperature)
        roundings = 2 * mdp.num_actions + 32 * (1 + math.log(mdp.num_actions))
        soft_error = temperature * roundings * unit_roundoff(mdp.dtype)
    product_error = jnp.where(valid, product_error, jnp.nan)
    return ControlOperator(
        mdp.transitions, rewards, discount, zero, product_error, soft_error, mdp.stored_terminal, temperature
    )


def policy_operator(control: ControlOperator, policy: Array, valid: Array) -> PolicyOperator:
    """The operator of a policy, given as `Storage.follow` takes it."""

    def earned(rewards: Array, policy: Array, terminal: Array | None) -> tuple[Array, Array]:
        rewards = zero_at(terminal, rewards)
        if policy.ndim == 1:
            chosen = jnp.take_along_axis(rewards, policy[None], 0, mode="promise_in_bounds")[0]
            return chosen, jnp.abs(chosen)
        barred = rewards == -jnp.inf
        terms = policy * jnp.where(barred, 0, rewards)
        return terms.sum(axis=0), jnp.where(barred & (policy > 0), jnp.inf, jnp.abs(terms)).sum(axis=0)

    rewards, sizes = control.transitions.map_rows(
        lambda _, rewards, __, *rest: earned(rewards, *rest),
        jnp.zeros(control.num_states, control.dtype),
        control.rewards,
        policy,
        control.terminal,
    )
    chain, size = control.transitions.follow(policy), magnitude(lax.stop_gradient(sizes))
    product_error, reward_error = control.product_error, jnp.zeros_like(size)
    if policy.ndim == 2:
        mixing = 2 * control.cost + 2  # to normalise the policy, and to average over its actions
        product_error += accumulated(chain.roundings() + mixing, control.dtype)
        reward_error = accumulated(mixing, control.dtype) * size
    product_error = jnp.where(valid & jnp.isfinite(size), product_error, jnp.nan)
    return PolicyOperator(chain, rewards, control.discount, control.target, product_error, reward_error)
