"""`occupancy`: where a policy spends its discounted time."""

from typing import cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jddvi._base.entry import quickly_compiled, transferring
from jddvi._base.types import Numbers
from jddvi.bellman import PolicyOperator
from jddvi.mdp import MDP
from jddvi.mdp.discounts import largest_discount
from jddvi.mdp.stored import pad_states, unlabelled, visible
from jddvi.mdp.validation import check_discounted, check_distribution
from jddvi.solvers.discounted.criterion import Discounted
from jddvi.solvers.problem import Problem


@transferring
def occupancy(mdp: MDP, policy: Numbers, initial_distribution: Numbers) -> Array:
    """Compute a policy's discounted state occupancy, `Σ_t γ^t Pr(s_t = s)`.

    A terminal state counts as absorbing, so the visits sum to 1/(1 − γ). They sum to less if a transition can
    end the episode in none of the model's states. Their dot product with the policy's rewards is its expected
    value, apart from terminal values. They are differentiable.

    If the discounts vary, γ^t is the product of those on the way, and a terminal state has the largest one.

    Args:
        mdp: the model, with a discount below 1.
        policy: integer actions (S,), or probabilities (S, A).
        initial_distribution: probabilities (S,).

    Returns:
        The discounted visits to each state, (S,). They are NaN if the linear solve behind them fails, or if
            a traced model is not valid.

    Raises:
        ValueError: if the discount is 1, `initial_distribution` is not a distribution over the states, or the
            policy is not valid, as in `evaluate`.

    Example:
        >>> moves = [[[1, 0], [0, 1]], [[0, 1], [1, 0]]]  # actions: stay, switch
        >>> mdp = jddvi.MDP.from_dense(moves, rewards=[0, 1], discount=0.9)
        >>> print(jddvi.occupancy(mdp, [1, 0], initial_distribution=[1, 0]).round())
        [1. 9.]
    """
    if policy is None:
        raise ValueError("occupancy needs a policy, such as solve(mdp).policy")
    problem = Problem.checked(mdp, policy, None, None, None)
    check_discounted(mdp, "occupancy", "Use stationary_distribution for the long-run share of time")
    visits = _occupancy(problem, check_distribution(mdp, initial_distribution))
    return visits if mdp.stored_discounts is None else _with_moving_horizon(unlabelled(mdp), visits)


@quickly_compiled
def _occupancy(problem: Problem, start: Array) -> Array:
    criterion, start = Discounted.of(problem), pad_states(problem.mdp, start)
    chain = cast(PolicyOperator, criterion.operator)

    def values(rewards: Array) -> Array:
        return jnp.add(*criterion.solve_linear(chain, rewards, chain.is_valid))

    (visits,) = jax.linear_transpose(values, start)(start)
    # Rounding can leave a rarely visited state just below 0. Lift it, and keep its derivative.
    lift = jnp.where(jnp.all(start >= 0), jnp.maximum(-visits, 0), 0)
    return visible(problem.mdp, visits + lax.stop_gradient(lift))


@quickly_compiled
def _with_moving_horizon(mdp: MDP, visits: Array) -> Array:
    """The visits to a terminal state depend on the largest discount, which a solve holds fixed."""
    gap = 1 - largest_discount(mdp)
    return (
        visits if mdp.terminal is None else visits * jnp.where(mdp.terminal, lax.stop_gradient(gap) / gap, 1)
    )
