"""From SciPy matrices to checked rows, in time and memory proportional to the nonzeros."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from jddvi._base import checks
from jddvi._base.checks import as_array
from jddvi._base.numerics import is_concrete
from jddvi.mdp.tables import Table, check_pairs, state_action_rewards, store_rows
from jddvi.transitions import Ragged, Storage
from jddvi.transitions.ragged import best_width, pack


def sparse_table(
    matrix: Any, rewards: Any, action_mask: Any, terminal: Any, normalize: bool, diagonals: bool
) -> Table:
    """See `MDP.from_sparse`."""
    by_action = _is_list_of_matrices(matrix)
    entries = _stack(matrix, "matrix")
    num_rows, num_states = entries.shape
    if not num_rows or not num_states or num_rows % num_states:
        raise ValueError(
            f"matrix must have shape (S·A, S), with row s·A + a for state s and action a, not {entries.shape}"
        )
    if not is_concrete(terminal):
        raise ValueError("from_sparse needs to know the terminal states: pass them as a concrete array")
    shape = (num_states, num_rows // num_states)

    # Taken before repeats add up, so that a negative entry cannot hide in a sum.
    smallest = np.zeros(num_rows)
    np.fmin.at(smallest, entries.row, entries.data)
    probs = entries.astype(np.float64).tocsr()
    probs.eliminate_zeros()
    lengths = np.diff(probs.indptr)
    rows = np.repeat(np.arange(num_rows), lengths)
    sums = np.bincount(rows, probs.data, num_rows).astype(np.float64)
    with np.errstate(invalid="ignore", divide="ignore"):
        probs.data = np.nan_to_num(probs.data / sums[rows], posinf=0, neginf=0)

    rewards = _read_rewards(rewards, shape, by_action)
    dtype = checks.float_type(entries, rewards)
    if rewards.shape == probs.shape != shape:
        rewards = _expected_rewards(probs, rows, rewards).reshape(shape)
    rewards = state_action_rewards(
        as_array(rewards, "rewards"), *shape, ", or the layout of the matrix for each transition"
    )
    rewards, action_mask, terminal, in_use = check_pairs(rewards, action_mask, terminal, dtype)
    valid = checks.check_row_sums(
        sums.reshape(shape), smallest.reshape(shape), lengths.reshape(shape), in_use, normalize
    )

    ends = np.zeros(num_rows, bool) if terminal is None else np.repeat(terminal, shape[1])
    probs.data[(ends | ~valid.ravel())[rows]] = 0
    loops = np.flatnonzero(ends)
    probs = probs + sp.csr_array((np.ones(len(loops)), (loops, loops // shape[1])), shape=probs.shape)
    probs.eliminate_zeros()
    return Table(store_csr(probs.astype(dtype), diagonals), rewards, action_mask, terminal)


def store_csr(matrix: sp.csr_array, diagonals: bool) -> Storage:
    """The fastest storage for a checked (S·A, S) matrix."""
    num_rows, num_states = matrix.shape
    lengths = np.diff(matrix.indptr)
    width = best_width(lengths)
    # Padding is simpler and, up to about twice the entries, as fast.
    if lengths.max() > 2 * width + 2:
        return Ragged.from_csr(matrix, num_rows // num_states, width)
    width = max(1, int(lengths.max()))
    table = pack(np.repeat(np.arange(num_rows), lengths), matrix.indices, matrix.data, num_rows, width)
    next_states, probs = (part.reshape(num_states, -1, width) for part in table)
    return store_rows(next_states, probs, diagonals)


def _is_list_of_matrices(value: Any) -> bool:
    is_list = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object)
    return is_list and len(value) > 0 and np.ndim(value[0]) == 2


def _stack(matrices: Any, name: str) -> sp.coo_array:
    """One matrix, or one for each action, as entries with row s·A + a."""
    if not _is_list_of_matrices(matrices):
        return _entries(matrices, name)
    parts = [_entries(matrix, name) for matrix in matrices]
    num_states, num_actions = parts[0].shape[0], len(parts)
    for action, part in enumerate(parts):
        if part.shape != (num_states, num_states):
            raise ValueError(
                f"{name} of action {action} has shape {part.shape}, not (S, S) = {(num_states, num_states)}"
            )
    rows = np.concatenate([part.row.astype(np.int64) * num_actions + a for a, part in enumerate(parts)])
    columns, data = (np.concatenate([getattr(part, field) for part in parts]) for field in ("col", "data"))
    return sp.coo_array((data, (rows, columns)), shape=(num_states * num_actions, num_states))


def _entries(matrix: Any, name: str) -> sp.coo_array:
    if not is_concrete(matrix):
        raise ValueError(f"from_sparse cannot read a traced {name}: use MDP.from_successors")
    if not sp.issparse(matrix):
        matrix = as_array(matrix, name)
    if matrix.ndim != 2:
        raise ValueError(f"{name} must be (S·A, S), or a list of A matrices (S, S), not {matrix.shape}")
    entries = sp.coo_array(matrix)
    as_array(entries.data, name)
    return entries


def _read_rewards(rewards: Any, shape: tuple[int, int], by_action: bool) -> Any:
    """The rewards as an array or a sparse matrix, which is (S·A, S) if they are for each transition."""
    num_states, num_actions = shape
    if sp.issparse(rewards):
        return rewards
    if _is_list_of_matrices(rewards) and any(map(sp.issparse, rewards)):
        return _stack(rewards, "rewards")
    rewards = as_array(rewards, "rewards")
    action_first = rewards.shape == (num_actions, num_states, num_states)
    state_first = rewards.shape == (num_states, num_actions, num_states)
    # Where S = A both fit, and the rewards are taken to be laid out as the probabilities are.
    if action_first and (by_action or not state_first):
        return rewards.swapaxes(0, 1).reshape(-1, num_states)
    return rewards.reshape(-1, num_states) if state_first else rewards


def _expected_rewards(probs: sp.csr_array, rows: np.ndarray, rewards: Any) -> np.ndarray:
    """The mean reward of each row, NaN where any of its rewards is."""
    listed = _entries(rewards, "rewards").astype(np.float64)
    earned = listed.tocsr()[rows, probs.indices] if len(rows) else np.zeros(0)
    with np.errstate(invalid="ignore"):
        means = np.bincount(rows, probs.data * earned, probs.shape[0]).astype(np.float64)
    means[np.bincount(listed.row[listed.data == -np.inf], minlength=len(means)) == probs.shape[1]] = -np.inf
    means[listed.row[np.isnan(listed.data)]] = np.nan
    return means
