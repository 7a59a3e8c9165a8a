"""`stationary_distribution`: where a policy spends its time in the long run."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jddvi._base.entry import quickly_compiled, transferring
from jddvi._base.numerics import is_concrete
from jddvi._base.types import Numbers
from jddvi._base.user_code.tracing import is_traced
from jddvi._base.warning import warn
from jddvi.bellman.builders import chain_without_discount
from jddvi.linear.base import LinearSolver
from jddvi.linear.choice import linear_solver
from jddvi.linear.undiscounted import limit
from jddvi.mdp import MDP
from jddvi.mdp.policies import check_policy, is_stochastic
from jddvi.mdp.stored import pad_states, visible
from jddvi.mdp.structure import for_solving
from jddvi.mdp.validation import check_distribution, check_model
from jddvi.solvers.solution import state_name
from jddvi.solvers.status import ConvergenceWarning


@transferring
def stationary_distribution(mdp: MDP, policy: Numbers, initial_distribution: Numbers | None = None) -> Array:
    """Compute the long-run share of time that a policy spends in each state.

    This is the limit of `(1/T) Σ_{t<T} Pr(s_t = s)`, which exists for periodic chains too. The model's
    discount is not used. A terminal state counts as absorbing, so the shares sum to 1, unless a transition
    can end the episode in none of the model's states. They have implicit derivatives.

    Elimination gives each share of a small or narrow chain to a few roundings of its own size. Those of a
    large and wide one are within 1e-6 in float64 and 1e-3 in float32, summed over the states.

    Args:
        mdp: the model.
        policy: integer actions (S,), or probabilities (S, A).
        initial_distribution: probabilities (S,). It is needed if the chain has several closed classes.

    Returns:
        The shares (S,). They are NaN if a traced model is not valid, or if the chain mixes so slowly that
            this accuracy cannot be shown.

    Raises:
        ValueError: if the policy or `initial_distribution` is not valid, or if the chain has several closed
            classes and no initial distribution. Under `jit` and `vmap`, the last gives NaN instead.

    Example:
        >>> moves = [[[1, 0], [0, 1]], [[0, 1], [1, 0]]]  # actions: stay, switch
        >>> mdp = jddvi.MDP.from_dense(moves, rewards=[0, 1], discount=0.9)
        >>> print(jddvi.stationary_distribution(mdp, [1, 1]).round(3))
        [0.5 0.5]
    """
    check_model(mdp)
    if policy is None:
        raise ValueError("stationary_distribution needs a policy, such as solve(mdp).policy")
    start = None if initial_distribution is None else check_distribution(mdp, initial_distribution)
    solved, policy = for_solving(mdp), check_policy(mdp, policy)
    linear = linear_solver(mdp, solved.transitions, mixes=is_stochastic(policy), searches=False)
    *trials, last = [linear] if is_traced(solved, policy, start) else linear.stages(mdp.dtype)
    for solver in trials:
        with jax.debug_nans(False):  # here NaN asks for the next solver
            shares, apart = _shares(solved, solver, policy, start)
        if np.asarray(apart)[0] >= 0 or not np.isnan(shares).any():
            break
    else:
        shares, apart = _shares(solved, last, policy, start)
    if is_concrete(apart) and np.asarray(apart)[0] >= 0:
        first, second = (
            state_name(state, mdp.state_labels) if state < mdp.num_states else "the end of an episode"
            for state in np.asarray(apart).tolist()
        )
        raise ValueError(
            f"the policy's chain has several closed classes: {first} never leads to {second}. Its long run "
            "depends on where it starts, so pass initial_distribution"
        )
    if is_concrete(found := lax.stop_gradient(shares)) and np.isnan(found).any():
        wider = "Build the model in float64, or if" if mdp.dtype == np.float32 else "If"
        warn(
            "The stationary distribution is NaN, since it could not be proven: the chain mixes too slowly "
            f"for {mdp.dtype}, or the model or the policy is not valid. {wider} the chain nearly falls apart "
            "into classes, solve each by itself.",
            ConvergenceWarning,
        )
    return shares


@quickly_compiled
def _shares(mdp: MDP, linear: LinearSolver, policy: Array, start: Array | None) -> tuple[Array, Array]:
    """The shares; and a state of each of two closed classes, or −1 twice."""
    chain = chain_without_discount(mdp, policy)
    uniform = jnp.full(mdp.num_states, 1 / mdp.num_states, mdp.dtype)
    shares, roots, _ = limit(
        linear, chain, pad_states(mdp, uniform if start is None else start), chain.is_valid
    )
    if start is not None:
        return visible(mdp, shares), jnp.full(2, -1)
    # The hidden states count as one class, and only if the chain can end there.
    has_ending = (shares[mdp.num_states :] > 0).any()
    roots = jnp.append(visible(mdp, roots), has_ending)
    first, last = roots.argmax(), len(roots) - 1 - roots[::-1].argmax()
    apart = jnp.where(roots.sum() > 1, jnp.stack([first, last]), -1)
    return visible(mdp, shares * jnp.where(apart[0] < 0, 1, jnp.nan).astype(mdp.dtype)), apart
