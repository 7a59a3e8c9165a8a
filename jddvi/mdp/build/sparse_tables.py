"""From SciPy matrices to checked rows, in time and memory proportional to the nonzeros."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from jddvi._base import checks, masks
from jddvi._base.checks import as_array, as_probabilities, as_rewards
from jddvi._base.numerics import is_concrete
from jddvi._base.types import EitherArray
from jddvi.mdp.build import row_sums
from jddvi.mdp.build.layouts import is_large, store_matrix
from jddvi.mdp.build.parts import Options, Table, check_pairs, state_action_rewards
from jddvi.mdp.build.rows import as_matrix, checked_rows
from jddvi.mdp.build.sparse_rewards import forbidden_rows, rewards_of_entries


def sparse_table(matrix: Any, rewards: Any, options: Options) -> Table:
    """See `MDP.from_sparse`."""
    entries = cache(partial(_stack, matrix, "matrix", as_probabilities))
    given = matrix if sp.issparse(matrix) and matrix.ndim == 2 else entries()
    num_rows, num_states = given.shape
    if not num_rows or not num_states or num_rows % num_states:
        raise ValueError(
            f"matrix must have shape (S·A, S), with row s·A + a for state s and action a, not {given.shape}"
        )
    if not is_concrete(options.terminal):
        raise ValueError("from_sparse needs to know the terminal states: pass them as a concrete array")
    probs, shape = as_matrix(given, "matrix"), (num_states, num_rows // num_states)

    rewards = _read_rewards(rewards, shape, by_action=_is_list_of_matrices(matrix))
    dtype = checks.float_type(given, rewards)
    if rewards.shape == probs.shape and (rewards.shape != shape or sp.issparse(rewards)):
        rewards = _expected_rewards(entries(), _entries(rewards, "rewards", as_rewards)).reshape(shape)
    rewards = state_action_rewards(
        as_rewards(rewards), *shape, ", or the layout of the matrix for each transition"
    )
    rewards, mask, terminal, in_use = check_pairs(rewards, options.action_mask, options.terminal, dtype)
    rows = checked_rows(probs, in_use, dtype, options, lambda *pair: _suspect(matrix, entries(), *pair))
    probs, detect = rows.with_terminal(terminal).expanded(), options.detect_structure
    storage = store_matrix(probs, shape[1], detect, is_plain=True)
    return Table(storage, rewards, mask, terminal, detect and is_large(max(probs.nnz, num_rows), num_states))


def _is_list_of_matrices(value: Any) -> bool:
    is_list = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object)
    return is_list and len(value) > 0 and np.ndim(value[0]) == 2


def _stack(matrices: Any, name: str, read: Callable[[object, str], EitherArray]) -> sp.coo_array:
    """One matrix, or one for each action, as entries with row s·A + a."""
    if not _is_list_of_matrices(matrices):
        return _entries(matrices, name, read)
    parts = [_entries(matrix, name, read) for matrix in matrices]
    num_states, num_actions = parts[0].shape[0], len(parts)
    for action, part in enumerate(parts):
        if part.shape != (num_states, num_states):
            raise ValueError(
                f"{name} of action {action} has shape {part.shape}, not (S, S) = {(num_states, num_states)}"
            )
    rows = np.concatenate([part.row.astype(np.int64) * num_actions + a for a, part in enumerate(parts)])
    columns, data = (np.concatenate([getattr(part, field) for part in parts]) for field in ("col", "data"))
    return sp.coo_array((data, (rows, columns)), shape=(num_states * num_actions, num_states))


def _entries(matrix: Any, name: str, read: Callable[[object, str], EitherArray]) -> sp.coo_array:
    if not is_concrete(matrix):
        raise ValueError(f"from_sparse cannot read a traced {name}: use MDP.from_successors")
    if not sp.issparse(matrix):
        matrix = read(matrix, name)
    if matrix.ndim != 2:
        raise ValueError(f"{name} must be (S·A, S), or a list of A matrices (S, S), not {matrix.shape}")
    entries = sp.coo_array(matrix)
    as_array(entries.data, name)
    return entries


def _read_rewards(rewards: Any, shape: tuple[int, int], by_action: bool) -> EitherArray | sp.coo_array:
    """The rewards as an array or a sparse matrix, which is (S·A, S) if they are for each transition."""
    num_states, num_actions = shape
    if sp.issparse(rewards):
        return rewards
    if _is_list_of_matrices(rewards) and any(map(sp.issparse, rewards)):
        return _stack(rewards, "rewards", as_rewards)
    rewards = as_rewards(rewards)
    action_first = rewards.shape == (num_actions, num_states, num_states)
    state_first = rewards.shape == (num_states, num_actions, num_states)
    # Where S = A both fit, and the rewards are taken to be laid out as the probabilities are.
    if action_first and (by_action or not state_first):
        return rewards.swapaxes(0, 1).reshape(-1, num_states)
    return rewards.reshape(-1, num_states) if state_first else rewards


def _expected_rewards(probs: sp.coo_array, rewards: sp.coo_array) -> np.ndarray:
    """The mean reward of each row, NaN where any of its rewards is."""
    possible, sums = probs.data != 0, np.bincount(probs.row, probs.data, probs.shape[0])
    rows, earned = probs.row[possible], rewards_of_entries(probs, rewards, "rewards")[possible]
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        # The check on the sums names a row that is not valid, so it must not make its reward NaN.
        weights = np.nan_to_num(probs.data[possible] / sums[rows], posinf=0, neginf=0)
        means = np.bincount(rows, weights * np.where(earned == -np.inf, 0, earned), len(sums))
    means = means.astype(np.float64)
    means[rows[earned == -np.inf]] = means[forbidden_rows(probs, rewards)] = -np.inf
    means[rewards.row[np.isnan(rewards.data)]] = np.nan
    return means


def _suspect(given: Any, entries: sp.coo_array, state: int, action: int) -> str:
    """Why a row does not sum to 1: see `row_sums.check_row_sums`."""
    num_rows, num_states = entries.shape
    num_actions, probs = num_rows // num_states, entries.data.astype(np.float64)
    columns = entries.col.astype(np.int64) * num_actions + entries.row % num_actions
    if row_sums.sums_to_one(np.bincount(columns, probs, num_rows), num_states).all():
        return row_sums.TRANSPOSED
    in_row = entries.row == state * num_actions + action
    _, distinct = np.unique(entries.col[in_row], return_index=True)
    if row_sums.sums_to_one(probs[in_row][distinct].sum(), len(distinct)):
        return row_sums.REPEATED
    parts = given if _is_list_of_matrices(given) else [given]
    return row_sums.MASKED if any(map(masks.hides_nonzeros, parts)) else ""
