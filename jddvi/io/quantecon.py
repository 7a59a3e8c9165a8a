"""A model from QuantEcon's `DiscreteDP`."""

from typing import Any

import numpy as np
import scipy.sparse

from jddvi._base import checks
from jddvi._base.repeats import first_repeat
from jddvi._base.types import Numbers
from jddvi.io.entries import from_entries
from jddvi.io.limits import check_num_pairs
from jddvi.mdp import MDP
from jddvi.mdp.row_sums import without_action_mask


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
    with without_action_mask():
        if ddp.s_indices is None:
            return MDP.from_dense(ddp.Q, ddp.R, ddp.beta, **options)
        return from_entries(*_entries_of_pairs(ddp), ddp.beta, **options)


def _entries_of_pairs(ddp: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The first four arguments of `from_entries`."""
    Q = ddp.Q if scipy.sparse.issparse(ddp.Q) else checks.as_probabilities(ddp.Q, "Q")
    R = checks.as_rewards(ddp.R, "R")
    if Q.ndim != 2 or R.shape != Q.shape[:1] or not R.size:
        raise ValueError(f"For L pairs, R must be (L,) and Q must be (L, S), not {R.shape} and {Q.shape}.")
    num_pairs, num_states = Q.shape
    states = _indices(ddp.s_indices, "s_indices", num_pairs, num_states)
    actions = _indices(ddp.a_indices, "a_indices", num_pairs, np.iinfo(np.int32).max)
    num_actions = int(actions.max()) + 1
    if num_states * num_actions > 2 * num_pairs:
        check_num_pairs(num_states, num_actions)
    pairs = states * num_actions + actions
    if (first := first_repeat(pairs)) is not None:
        raise ValueError(
            f"The pair of state {states[first]} and action {actions[first]} is repeated, in the rows "
            f"{np.flatnonzero(pairs == pairs[first])[:2].tolist()}. Give each choice its own action number."
        )

    rewards = np.full((num_states, num_actions), -np.inf, R.dtype if R.dtype.kind == "f" else float)
    rewards[states, actions] = R
    listed = scipy.sparse.coo_array(Q)
    feasible = ~np.isneginf(R)[listed.row]
    return pairs[listed.row][feasible], listed.col[feasible], listed.data[feasible], rewards


def _indices(given: Any, name: str, num_pairs: int, end: int) -> np.ndarray:
    """Older versions of QuantEcon check none of this."""
    indices = checks.as_array(given, name)
    if indices.shape != (num_pairs,):
        raise ValueError(f"{name} must have the shape of R, ({num_pairs},), not {indices.shape}.")
    checks.refuse(
        ~((indices >= 0) & (indices < end) & (indices == np.floor(indices))),
        lambda i: f"{name}[{i}] is {indices[i]}, but must be a whole number from 0 to {end - 1}",
    )
    return indices.astype(np.int64)  # in a narrow type, state · A would overflow
