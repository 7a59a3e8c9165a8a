"""`q_values`."""

import jax.numpy as jnp
from jax import Array

from jddvi._base.entry import compiled, transferring
from jddvi._base.types import Numbers
from jddvi.bellman.builders import control_operator
from jddvi.graph.reach import may_reach
from jddvi.mdp import MDP
from jddvi.mdp.discounts import with_one_discount
from jddvi.mdp.ends import Ends
from jddvi.mdp.stored import pad_states, unlabelled, visible
from jddvi.mdp.validation import check_model, check_state_values


@transferring
def q_values(mdp: MDP, values: Numbers) -> Array:
    """Compute the action values `Q(s, a) = r(s, a) + γ Σ_s' P(s' | s, a) values[s']`.

    A terminal state counts with its terminal value, whatever `values` holds. If the discounts vary, γ is that
    of the state-action pair.

    Args:
        mdp: the model.
        values: (S,), such as those of a `Solution`.

    Returns:
        An array (S, A). It is −inf for an action that is masked, or that may lead to a state worth −inf.

    Raises:
        ValueError: if `values` has the wrong shape or is not finite. −inf is accepted in a model that has
            terminal values or a discount of 1.

    Example:
        >>> moves = [[[1, 0], [0, 1]], [[0, 1], [1, 0]]]  # actions: stay, switch
        >>> mdp = jddvi.MDP.from_dense(moves, rewards=[0, 1], discount=0.9)
        >>> print(jddvi.q_values(mdp, [0, 10]).round())
        [[ 0.  9.]
         [10.  1.]]
    """
    check_model(mdp)
    return _q_values(with_one_discount(unlabelled(mdp)), check_state_values(mdp, values, "values"))


@compiled
def _q_values(mdp: MDP, values: Array) -> Array:
    operator, values = control_operator(mdp), pad_states(mdp, values)
    ends = Ends.given(mdp, values)
    q = operator.map_q(lambda q, _: q, ends.pin(values))
    if ends.terminal is not None and ends.values is not None and ends.doomed is not None:
        q = jnp.where(ends.terminal[None] & (q > -jnp.inf), ends.values[None], q)
        q = jnp.where(may_reach(mdp.transitions, ends.doomed), -jnp.inf, q)
    return visible(mdp, jnp.where(operator.is_valid, q, jnp.nan).T)
