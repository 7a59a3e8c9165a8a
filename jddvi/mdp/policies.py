"""Checks on a policy that a user passes in."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jddvi._base import checks
from jddvi._base.numerics import is_concrete
from jddvi._base.types import EitherArray, Numbers
from jddvi._base.underflow import cast_probabilities, kept_positive
from jddvi.mdp.labels import check_labels
from jddvi.mdp.model import MDP
from jddvi.mdp.stored import allowed_pairs, pad_states, reward_array


def check_policy(mdp: MDP, policy: Numbers) -> Any:
    """`policy` as int32 actions (S,) or as probabilities (S, A), or a `ValueError` that names its fault.

    Of a traced policy only the shape can be checked; `storage_policy` tells whether it is valid.
    """
    check_labels(mdp, policy=policy)
    is_table = getattr(policy, "ndim", None) == 2
    policy = (checks.as_probabilities if is_table else checks.as_array)(policy, "policy")
    num_states, num_actions = mdp.num_states, mdp.num_actions
    if policy.shape not in ((num_states,), (num_states, num_actions)):
        raise ValueError(
            f"policy must be actions of shape ({num_states},) or probabilities of shape "
            f"({num_states}, {num_actions}), not of shape {policy.shape}"
        )
    if policy.ndim == 1 and not np.issubdtype(policy.dtype, np.integer):
        raise ValueError(f"a policy of shape ({num_states},) must hold integer actions, not {policy.dtype}")
    if is_concrete(policy):
        _check_entries(policy, num_actions)
        if (rewards := reward_array(mdp)) is not None and is_concrete(rewards, mdp.stored_terminal):
            _check_allowed(mdp, policy)
    if policy.ndim == 2:
        return cast_probabilities(policy, mdp.dtype)
    # Clipping keeps an action out of range, where a cast alone could wrap it into range.
    highest = min(num_actions, np.iinfo(policy.dtype).max)
    return (
        checks.namespace(policy).clip(policy, max(-1, np.iinfo(policy.dtype).min), highest).astype(np.int32)
    )


def is_stochastic(policy: Numbers | None) -> bool:
    """Whether a checked policy has probabilities, so that its chain mixes the rows of all actions."""
    return getattr(policy, "ndim", 0) == 2


def storage_policy(mdp: MDP, policy: EitherArray) -> tuple[Array, Array]:
    """A checked policy as `Storage.follow` takes it, safe to index with, and whether it is valid."""
    policy = jnp.asarray(policy)
    if policy.ndim == 1:
        in_range = (policy >= 0) & (policy < mdp.num_actions)
        return pad_states(mdp, jnp.where(in_range, policy, 0)), in_range.all()
    sums = policy.sum(axis=1, keepdims=True)
    tolerance = checks.distribution_tolerance(mdp.num_actions, np.dtype(np.float32))  # it may have been cast
    valid = jnp.all(policy >= 0) & jnp.all(jnp.abs(sums - 1) <= tolerance)
    return pad_states(mdp, kept_positive(policy / sums, policy), fill=1 / mdp.num_actions).T, valid


def _check_entries(policy: np.ndarray, num_actions: int) -> None:
    if policy.ndim == 1:
        checks.refuse(
            (policy < 0) | (policy >= num_actions),
            lambda s: (
                f"the policy takes action {policy[s]} in state {s}, "
                f"but the actions are 0 to {num_actions - 1}"
            ),
        )
        return
    checks.refuse(
        ~(policy >= 0), lambda s, a: f"the policy's probability in state {s}, action {a} is {policy[s, a]}"
    )
    sums = policy.sum(axis=1, dtype=np.float64)
    checks.refuse(
        np.abs(sums - 1) > checks.distribution_tolerance(num_actions, policy.dtype),
        lambda s: f"the policy's probabilities in state {s} sum to {sums[s]:.9g}, not 1",
    )


def _check_allowed(mdp: MDP, policy: np.ndarray) -> None:
    states, actions = np.nonzero(policy) if policy.ndim == 2 else (np.arange(len(policy)), policy)
    barred = ~allowed_pairs(mdp)[states, actions]
    if mdp.stored_terminal is not None:
        barred &= ~np.asarray(mdp.stored_terminal)[states]
    checks.refuse(
        barred,
        lambda i: f"the policy takes action {actions[i]} in state {states[i]}, where it is not allowed",
    )
