"""The operator that the total and the average reward share."""

import jax.numpy as jnp
from jax import Array

from jddvi.bellman import Operator, PolicyOperator
from jddvi.bellman.builders import policy_operator, undiscounted_operator
from jddvi.mdp import MDP
from jddvi.mdp.policies import storage_policy


def operator_without_discount(mdp: MDP, policy: Array | None) -> Operator:
    """For control, or for a checked policy. With one action there is nothing to choose."""
    if policy is None and mdp.num_actions > 1:
        return undiscounted_operator(mdp)
    return chain_without_discount(mdp, jnp.zeros(mdp.num_states, jnp.int32) if policy is None else policy)


def chain_without_discount(mdp: MDP, policy: Array) -> PolicyOperator:
    return policy_operator(undiscounted_operator(mdp), *storage_policy(mdp, policy))
