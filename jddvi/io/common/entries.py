"""What every reader ends with: a flat list of transitions, made into a model."""

from typing import Any

import numpy as np
import scipy.sparse

from jddvi._base.types import Numbers
from jddvi.mdp import MDP
from jddvi.mdp.discounts import check_discount_shape


def expected_rewards(pairs: np.ndarray, probs: np.ndarray, rewards: np.ndarray, num_pairs: int) -> np.ndarray:
    """Average the rewards of each pair's transitions. What cannot happen pays nothing, even if infinite."""
    possible = probs != 0
    pairs, probs, rewards = pairs[possible], probs[possible], rewards[possible]
    totals = np.bincount(pairs, probs, num_pairs)
    with np.errstate(invalid="ignore", over="ignore"):  # the constructor names what is not finite
        averages = np.bincount(pairs, probs * rewards, num_pairs) / np.where(totals == 0, 1, totals)
    # A reward that all of a pair's transitions share comes back exactly.
    shared = np.zeros(num_pairs)
    shared[pairs] = rewards
    return np.where(np.bincount(pairs, rewards != shared[pairs], num_pairs) == 0, shared, averages)


def discount_field(discount: Numbers, num_states: int, num_actions: int) -> dict[str, Any]:
    """The argument for `replace`, to which an array given as `discount` would mean a batch of models."""
    discount = check_discount_shape(discount, num_states, num_actions)
    return {"varying_discount" if discount.ndim else "discount": discount}


def from_entries(
    pairs: np.ndarray,
    next_states: np.ndarray,
    probs: np.ndarray,
    rewards: np.ndarray,
    discount: Numbers,
    **options: Any,
) -> MDP:
    """Build a model from rewards (S, A) and transitions listed with `pairs` = state · A + action."""
    matrix = scipy.sparse.coo_array((probs, (pairs, next_states)), shape=(rewards.size, len(rewards)))
    return MDP.from_sparse(matrix, rewards, discount, **options)
