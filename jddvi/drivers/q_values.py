"""`q_values`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jddvi._base import checks
from jddvi.bellman.operators import check_model, control_operator
from jddvi.drivers.arguments import unlabelled
from jddvi.mdp.model import MDP, pad_states, zero_at_terminals


def q_values(mdp: MDP, values: Any) -> Array:
    """Q(s, a) = r(s, a) + γ Σ_s' P(s' | s, a) values[s'], as (S, A).

    It is −inf for an action that is not allowed. A terminal state counts as 0, whatever `values` holds.
    """
    check_model(mdp)
    return _q_values(unlabelled(mdp), checks.check_values(values, "values", mdp.num_states, mdp.dtype))


@jax.jit
def _q_values(mdp: MDP, values: Array) -> Array:
    operator = control_operator(mdp)
    q = operator.map_q(lambda q, _: q, zero_at_terminals(mdp, pad_states(mdp, values)))
    return jnp.where(jnp.isfinite(operator.product_error), q, jnp.nan).T[: mdp.num_states]
