"""`occupancy`: where a policy spends its discounted time."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jddvi._base import checks
from jddvi._base.types import Numbers
from jddvi.bellman import PolicyOperator
from jddvi.drivers.arguments import Problem
from jddvi.mdp import MDP
from jddvi.mdp.episodes import pad_states, visible


def occupancy(mdp: MDP, policy: Numbers, initial_distribution: Numbers) -> Array:
    """The discounted visits Σ_t γ^t Pr(s_t = s) to each state, as (S,).

    They sum to 1/(1 − γ), where a terminal state counts as staying put, and their dot product with the
    policy's rewards is its expected value. They come from the deflated solve behind reverse-mode
    derivatives, are differentiable themselves, and are NaN if that solve fails or the model is not valid.

    Args:
        mdp: the model.
        policy: integer actions (S,), or probabilities (S, A).
        initial_distribution: probabilities (S,).
    """
    if policy is None:
        raise ValueError("occupancy needs a policy, such as solve(mdp).policy")
    problem = Problem.checked(mdp, policy, None, None, None)
    start = checks.check_values(initial_distribution, "initial_distribution", mdp.num_states, mdp.dtype)
    if isinstance(start, np.ndarray):
        checks.refuse(start < 0, lambda s: f"initial_distribution is negative in state {s}: {start[s]}")
        if abs(start.sum(dtype=np.float64) - 1) > checks.row_tolerance(len(start)):
            raise ValueError(f"initial_distribution sums to {start.sum():.9g}, not 1")
    return _occupancy(problem, start)


@jax.jit
def _occupancy(problem: Problem, start: Array) -> Array:
    criterion, start = problem.criterion(), pad_states(problem.mdp, start)
    chain = cast(PolicyOperator, criterion.operator)

    def values(rewards: Array) -> Array:
        return jnp.add(*criterion.solve_linear(chain, rewards, chain.is_valid))

    (visits,) = jax.linear_transpose(values, start)(start)
    # Rounding can leave a rarely visited state just below 0. Lift it, and keep its derivative.
    lift = jnp.where(jnp.all(start >= 0), jnp.maximum(-visits, 0), 0)
    return visible(problem.mdp, visits + lax.stop_gradient(lift))
