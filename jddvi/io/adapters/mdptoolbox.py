"""A model from the arrays that pymdptoolbox takes."""

from typing import Any

import numpy as np
import scipy.sparse

from jddvi._base import checks, masks
from jddvi._base.types import Matrices, Numbers
from jddvi.io.common.entries import expected_rewards
from jddvi.mdp import MDP
from jddvi.mdp.build.row_sums import without_action_mask
from jddvi.mdp.build.sparse_rewards import forbidden_rows, rewards_of_entries
from jddvi.mdp.labels import ordered_by


@ordered_by("P")
def from_mdptoolbox(
    P: Matrices,
    R: Matrices,
    discount: Numbers,
    *,
    terminal: Numbers | None = None,
    terminal_values: Numbers | None = None,
    normalize: bool = False,
) -> MDP:
    """Build a model from the `transitions` and `reward` of pymdptoolbox, where the action comes first.

    Args:
        P: An array (A, S, S), or a list, tuple or object array of A matrices (S, S), dense or sparse.
            Sparse matrices stay sparse.
        R: An array (S,), (S, A) or (A, S, S); or a list, tuple or object array with one item for each
            action, of shape (S,), (S, 1), (1, S) or (S, S), dense or sparse. An action that pays −inf is not
            allowed, and needs no row in `P`.
        discount: γ, in [0, 1]: a number, (S,) or (S, A).
        terminal: Boolean (S,), the states in which an episode ends.
        terminal_values: What they are worth, as in `MDP`.
        normalize: Rescale rows that do not sum to 1, instead of refusing them.

    Returns:
        The model, with the same numbers for its states and actions.

    Raises:
        ValueError: The shapes do not fit or are ambiguous, or a row of `P` is not a distribution.

    Example:
        >>> stay, swap = np.eye(2), np.eye(2)[::-1]
        >>> mdp = jddvi.io.from_mdptoolbox([stay, swap], np.array([[0.0, 1.0], [2.0, 0.0]]), 0.9)
        >>> mdp.rewards.tolist()
        [[0.0, 1.0], [2.0, 0.0]]
    """
    matrices = _transition_matrices(P)
    rewards = _rewards(R, matrices)
    options: dict[str, Any] = {
        "terminal": terminal,
        "terminal_values": terminal_values,
        "normalize": normalize,
    }
    with without_action_mask():
        if any(map(scipy.sparse.issparse, matrices)):
            return MDP.from_sparse(matrices, rewards, discount, **options)
        return MDP.from_dense(np.ma.stack(matrices, axis=1), rewards, discount, **options)


def _as_matrix(item: Any) -> Any:
    """A sparse matrix, or an array that still has its mask for the constructor to read."""
    if scipy.sparse.issparse(item):
        return item
    data, mask = masks.split(item)
    return np.ma.array(np.asarray(data), mask=np.ma.nomask if mask is None else mask)


def _is_list(items: object) -> bool:
    if isinstance(items, np.ndarray):
        return items.dtype == object and items.ndim == 1
    # SciPy's dok format is a dict.
    return isinstance(items, list | tuple | dict) and not scipy.sparse.issparse(items)


def _items(items: Any) -> list[Any]:
    if isinstance(items, dict) and set(items) != set(range(len(items))):
        raise ValueError(f"The keys of a dict must be the numbers 0, 1, 2, ..., not {list(items)[:10]}.")
    return [items[index] for index in range(len(items))]  # by index, so that a dict works too


def _transition_matrices(P: Any) -> list[Any]:
    expected = "P must be (A, S, S), or a list of A matrices (S, S)"
    if not _is_list(P) and np.ndim(P) != 3:
        raise ValueError(f"{expected}, but its shape is {np.shape(P)}. For a single action, pass [P].")
    matrices = [_as_matrix(matrix) for matrix in _items(P)]
    shapes = sorted({matrix.shape for matrix in matrices})
    if len(shapes) != 1 or len(shapes[0]) != 2:
        raise ValueError(f"{expected}, but its items have the shapes {shapes}.")
    num_rows, num_columns = shapes[0]
    if num_rows != num_columns:
        advice = ""
        if len(matrices) == num_columns:
            advice = " That looks like (S, A, S), which MDP.from_dense takes."
        elif len(matrices) == num_rows:
            advice = " That looks like MATLAB's (S, S, A): pass np.transpose(P, (2, 0, 1))."
        raise ValueError(f"{expected}, but its shape is {(len(matrices), *shapes[0])}.{advice}")
    return matrices


def _rewards(R: Any, matrices: list[Any]) -> np.ndarray:
    """Return the rewards as (S,) or (S, A)."""
    num_actions, num_states = len(matrices), matrices[0].shape[0]
    is_for_each_action = any(np.ndim(item) > 0 for item in _items(R)) if _is_list(R) else np.ndim(R) == 3
    if is_for_each_action and len(R) == num_actions:
        items = _items(R)
        if num_states == num_actions > 1 and isinstance(items[0], list | tuple) and np.ndim(items[0]) == 1:
            raise ValueError(
                f"With {num_states} states and as many actions, a list of lists may be R[state][action] or "
                "R[action][state]. Pass np.array(R) for the first, or np.array(R).T for the second."
            )
        columns = [_action_rewards(items[a], matrices[a], f"R[{a}]") for a in range(num_actions)]
        return np.stack(columns, axis=1)

    if _is_list(R) and any(np.ndim(item) > 1 for item in _items(R)):
        raise ValueError(f"R has {len(R)} matrices, but P has {num_actions} actions.")
    rewards = _as_matrix(_items(R) if _is_list(R) else R)
    if rewards.shape in ((num_states,), (num_states, num_actions)):
        return checks.as_rewards(rewards, "R")
    advice = " Pass R.T." if rewards.shape == (num_actions, num_states) else ""
    raise ValueError(
        f"R must be (S,), (S, A) or (A, S, S), with S = {num_states} and A = {num_actions}, "
        f"but its shape is {rewards.shape}.{advice}"
    )


def _action_rewards(rewards: Any, matrix: Any, name: str) -> np.ndarray:
    """Return one action's expected rewards (S,)."""
    num_states, is_sparse = matrix.shape[0], scipy.sparse.issparse(rewards)
    rewards = rewards if is_sparse else checks.as_rewards(rewards, name)
    is_by_state = rewards.shape in ((num_states,), (num_states, 1), (1, num_states))
    if is_by_state and not (is_sparse and rewards.shape == matrix.shape):
        return checks.as_rewards(rewards, name).reshape(num_states)
    if rewards.shape != matrix.shape:
        raise ValueError(
            f"{name} must be (S,) or (S, S), with S = {num_states}, but its shape is {rewards.shape}."
        )
    probs = scipy.sparse.coo_array(matrix if scipy.sparse.issparse(matrix) else matrix.filled(0))
    listed = scipy.sparse.coo_array(rewards)
    paid = rewards_of_entries(probs, listed, name)
    means = expected_rewards(probs.row, probs.data, paid, num_states)
    means[forbidden_rows(probs, listed)] = -np.inf
    return means.astype(np.result_type(paid, probs.data, 0.0))
