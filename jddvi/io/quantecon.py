"""A model from QuantEcon's `DiscreteDP`."""

from typing import Any

import numpy as np
import scipy.sparse

from jddvi._base.types import Numbers
from jddvi.io.entries import from_entries
from jddvi.io.limits import check_num_pairs
from jddvi.mdp import MDP


def from_quantecon(
    ddp: Any,
    *,
    terminal: Numbers | None = None,
    terminal_values: Numbers | None = None,
    normalize: bool = False,
) -> MDP:
    """Build the model of a `quantecon.markov.DiscreteDP`, with its `beta` as the discount.

    Actions keep their numbers. A pair that is not listed, or that pays −inf, is not allowed.

    Args:
        ddp: In product form, or as state-action pairs with a dense or sparse `Q`.
        terminal: Boolean (S,), the states in which an episode ends.
        terminal_values: What they are worth, as in `MDP`.
        normalize: Rescale rows of `Q` that do not sum to 1, instead of refusing them.
    """
    if not all(hasattr(ddp, name) for name in ("R", "Q", "beta", "s_indices", "a_indices")):
        raise TypeError(f"Expected a quantecon.markov.DiscreteDP, not {type(ddp).__name__}.")
    options: dict[str, Any] = {
        "terminal": terminal,
        "terminal_values": terminal_values,
        "normalize": normalize,
    }
    if ddp.s_indices is None:
        return MDP.from_dense(ddp.Q, ddp.R, ddp.beta, **options)

    # The indices may come in a narrow integer type, in which state · A would overflow.
    states, actions = np.asarray(ddp.s_indices, np.int64), np.asarray(ddp.a_indices, np.int64)
    num_states, num_actions = ddp.Q.shape[1], int(actions.max()) + 1
    if num_states * num_actions > 2 * len(states):
        check_num_pairs(num_states, num_actions)
    dtype = ddp.R.dtype if np.issubdtype(ddp.R.dtype, np.floating) else float
    rewards = np.full((num_states, num_actions), -np.inf, dtype)
    rewards[states, actions] = ddp.R

    listed = scipy.sparse.coo_array(ddp.Q)
    feasible = ~np.isneginf(ddp.R)[listed.row]
    pairs = (states * num_actions + actions)[listed.row]
    return from_entries(
        pairs[feasible], listed.col[feasible], listed.data[feasible], rewards, ddp.beta, **options
    )
