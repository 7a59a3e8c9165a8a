"""`q_values`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jddvi._base import checks
from jddvi.bellman.builders import control_operator
from jddvi.drivers.arguments import unlabelled
from jddvi.mdp import MDP
from jddvi.mdp.episodes import pad_states, visible, zero_at
from jddvi.mdp.validation import check_model


def q_values(mdp: MDP, values: Any) -> Array:
    """Q(s, a) = r(s, a) + γ Σ_s' P(s' | s, a) values[s'], as (S, A).

    It is −inf for an action that is not allowed. A terminal state counts as 0, whatever `values` holds.
    """
    check_model(mdp)
    return _q_values(unlabelled(mdp), checks.check_values(values, "values", mdp.num_states, mdp.dtype))


@jax.jit
def _q_values(mdp: MDP, values: Array) -> Array:
    operator = control_operator(mdp)
    q = operator.map_q(lambda q, _: q, zero_at(mdp.stored_terminal, pad_states(mdp, values)))
    return visible(mdp, jnp.where(operator.is_valid, q, jnp.nan).T)
