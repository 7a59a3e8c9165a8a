"""From a model, and perhaps a policy, to its operator."""

import dataclasses
import math
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jddvi._base.entry import compiled, transferring
from jddvi._base.numerics import unit_roundoff
from jddvi._base.types import Numbers
from jddvi._base.underflow import penalty
from jddvi.bellman.operators import ControlOperator, Operator, PolicyOperator
from jddvi.bellman.policy import policy_operator
from jddvi.bellman.robust import RobustControlOperator
from jddvi.bellman.rounding import accumulated, measure_product_error
from jddvi.mdp.discounts import with_one_discount
from jddvi.mdp.ends import Ends
from jddvi.mdp.episodes import zero_at
from jddvi.mdp.model import MDP
from jddvi.mdp.policies import check_policy, storage_policy
from jddvi.mdp.stored import row_rewards, unlabelled
from jddvi.mdp.validation import check_model, check_temperature
from jddvi.uncertainty.ball import L1Ball, uncertain_rows


@transferring
def bellman_operator(
    mdp: MDP, policy: Numbers | None = None, *, temperature: ArrayLike | None = None
) -> Operator:
    """Build the Bellman operator T of a policy, or the Bellman optimality operator if there is no policy.

    In a state that cannot avoid a dead end, its fixed point is a finite number that stands for −inf. At a
    discount of 1, TV is the terminal value in a terminal state, and T may have many fixed points or none.
    If the discounts vary, the operator's `discount` is the largest, and its vectors have one more entry, for
    a hidden absorbing state that accounts for the smaller discounts.

    Args:
        mdp: the model.
        policy: actions (S,) or probabilities (S, A). Its chain P^π is gathered once, here.
        temperature: τ > 0, for soft control, or to add τ times its entropy to the rewards of a policy.

    Returns:
        An `Operator`. With a policy, or for a model with one action, it is a `PolicyOperator`.

    Raises:
        ValueError: if the policy or the temperature is not valid.

    Example:
        >>> moves = [[[1, 0], [0, 1]], [[0, 1], [1, 0]]]  # actions: stay, switch
        >>> mdp = jddvi.MDP.from_dense(moves, rewards=[0, 1], discount=0.9)
        >>> operator = jddvi.bellman_operator(mdp)
        >>> print(operator(jnp.array([0.0, 10.0])).round())
        [ 9. 10.]
    """
    check_model(mdp)
    policy = None if policy is None else check_policy(mdp, policy)
    return _operator(with_one_discount(unlabelled(mdp)), policy, check_temperature(mdp, temperature))


@compiled
def _operator(mdp: MDP, policy: Array | None, temperature: Array | None) -> Operator:
    operator, ends = build_operator(mdp, policy, temperature)
    if not mdp.is_undiscounted or ends.terminal is None:
        return operator
    return operator.replace(pinned=(ends.terminal, ends.pin(jnp.zeros(operator.num_states, mdp.dtype))))


def build_operator(
    mdp: MDP, policy: Array | None, temperature: Array | None, uncertainty: L1Ball | None = None
) -> tuple[Operator, Ends]:
    """`bellman_operator` for arguments that are already checked, and the states whose values are known."""
    seen = (
        mdp if uncertainty is None else dataclasses.replace(mdp, transitions=uncertain_rows(mdp, uncertainty))
    )
    if policy is None and mdp.num_actions > 1:
        ends = Ends.of(seen)
        return control_operator(mdp, temperature, ends.doomed, uncertainty), ends
    # With one action there is nothing to choose, so every method applies.
    policy, valid = storage_policy(mdp, jnp.zeros(mdp.num_states, jnp.int32) if policy is None else policy)
    ends = Ends.of(seen, policy)
    control = control_operator(mdp, temperature, ends.doomed, uncertainty, avoids=False)
    chain = policy_operator(control, policy, valid)
    assert chain.rewards is not None
    return chain.replace(rewards=zero_at(ends.doomed, chain.rewards)), ends


def control_operator(
    mdp: MDP,
    temperature: Array | None = None,
    doomed: Array | None = None,
    uncertainty: L1Ball | None = None,
    *,
    avoids: bool = True,
) -> ControlOperator:
    """The control operator, with its rounding errors measured on the model as it is now.

    If it `avoids` the `doomed` states, actions that may lead to one are masked, unless a state has no others.
    """
    rows = mdp.transitions if uncertainty is None else uncertain_rows(mdp, uncertainty, doomed)
    doomed = doomed if avoids else None
    rewards, terminal_rewards = jax.tree.map(jnp.asarray, row_rewards(mdp)), None
    if (terminal_values := Ends.given(mdp).values) is not None:
        # A terminal state stays where it is, so this reward at every step adds up to its value.
        terminal_rewards = (1 - mdp.discount) * terminal_values

        def adjusted(risks: Array, rewards: Array, _: object, terminal_rewards: Array) -> Array:
            return (rewards if doomed is None else _avoiding(rewards, risks < 0)) + terminal_rewards[None]

        dangers = jnp.zeros_like(terminal_rewards) if doomed is None else penalty(doomed, mdp.dtype)
        rewards = rows.map_rewards(adjusted, dangers, rewards, terminal_rewards)
    discount, zero = jnp.asarray(mdp.discount), jnp.zeros((), mdp.dtype)
    product_error = measure_product_error(*lax.stop_gradient((mdp.transitions, rewards, mdp.row_sums)))
    if mdp.entry_roundings is not None:  # they move both a product and the sum that normalises it
        product_error += 3 * accumulated(mdp.entry_roundings, mdp.dtype)
    valid, soft_error = discount == 1 if mdp.is_undiscounted else (discount >= 0) & (discount < 1), zero
    if temperature is not None:
        temperature = jnp.asarray(temperature)
        valid &= (temperature > 0) & jnp.isfinite(temperature)
        roundings = 2 * mdp.num_actions + 32 * (1 + math.log(mdp.num_actions))
        soft_error = temperature * roundings * unit_roundoff(mdp.dtype)
    if uncertainty is not None:
        valid &= jnp.all(jnp.asarray(uncertainty.radius) >= 0)
        product_error += accumulated(rows.roundings(), mdp.dtype)
    fields = (
        rows,
        None if rewards is None else rewards.T,
        discount,
        zero,
        jnp.where(valid, product_error, jnp.nan),
        soft_error,
        mdp.stored_terminal,
        terminal_rewards,
        temperature,
    )
    return (
        ControlOperator(*fields)
        if uncertainty is None
        else RobustControlOperator(*fields, uncertainty.optimistic)
    )


def undiscounted_operator(mdp: MDP, temperature: Array | None = None) -> ControlOperator:
    """The control operator at γ = 1, whatever the model's discount, and without its terminal values."""
    one = jnp.ones((), mdp.dtype)
    plain = dataclasses.replace(mdp, discount=one, is_undiscounted=True, stored_terminal_values=None)
    return control_operator(plain, temperature)


def operator_without_discount(mdp: MDP, policy: Array | None) -> Operator:
    """For control, or for a checked policy. With one action there is nothing to choose."""
    if policy is None and mdp.num_actions > 1:
        return undiscounted_operator(mdp)
    return chain_without_discount(mdp, jnp.zeros(mdp.num_states, jnp.int32) if policy is None else policy)


def chain_without_discount(mdp: MDP, policy: Array) -> PolicyOperator:
    return cast(PolicyOperator, policy_operator(undiscounted_operator(mdp), *storage_policy(mdp, policy)))


def _avoiding(rewards: Array, risky: Array) -> Array:
    """Rewards (A, S) with the risky actions masked. In a state that has no others, each pays 0 instead."""
    safe = jnp.where(risky & (rewards < jnp.inf), -jnp.inf, rewards)
    is_trapped = (safe == -jnp.inf).all(axis=0, keepdims=True)
    return jnp.where(is_trapped & (rewards > -jnp.inf), 0, safe)
