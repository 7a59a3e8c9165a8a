"""Rewards on each transition, matched to the entries of a sparse matrix of probabilities."""

import numpy as np
import scipy.sparse as sp

from jddvi._base.repeats import warn_of_repeats


def rewards_of_entries(probs: sp.coo_array, rewards: sp.coo_array, name: str) -> np.ndarray:
    """The reward of each entry of `probs`.

    Where both list the same places in the same order, each entry is an outcome with a reward of its own,
    even if two outcomes share a next state.
    """
    if np.array_equal(probs.row, rewards.row) and np.array_equal(probs.col, rewards.col):
        return rewards.data
    warn_of_repeats(rewards, name)
    return rewards.tocsr()[probs.row, probs.col] if probs.nnz else rewards.data[:0]


def forbidden_rows(probs: sp.coo_array, rewards: sp.coo_array) -> np.ndarray:
    """The rows that have a reward of −inf and no transition to earn it on."""
    is_forbidden = np.zeros(probs.shape[0], bool)
    is_forbidden[rewards.row[rewards.data == -np.inf]] = True
    is_forbidden[probs.row[probs.data != 0]] = False
    return is_forbidden
