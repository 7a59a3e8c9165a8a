"""From the arrays that users pass to checked, normalised rows and (S, A) rewards."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jddvi._base import checks, masks
from jddvi._base.checks import as_array, as_probabilities, as_rewards, namespace
from jddvi._base.numerics import is_concrete
from jddvi._base.types import EitherArray, Numbers
from jddvi._base.underflow import cast_probabilities
from jddvi.mdp.build import row_sums
from jddvi.mdp.build.layouts import MAX_PLAIN_DIAGONALS, is_large, store_diagonals
from jddvi.mdp.build.parts import Options, Table, check_pairs, state_action_rewards
from jddvi.transitions import Dense, Successors
from jddvi.transitions.successors import as_csr

# Smaller full arrays are solved as they are, so that all of one shape share their compiled programs.
MIN_DENSE_ENTRIES = 2**22


def dense_table(
    transitions: Numbers, rewards: Numbers, options: Options, min_entries: int = MIN_DENSE_ENTRIES
) -> Table:
    """See `MDP.from_dense`. A solve looks for structure in an array of at least `min_entries`."""
    probs, rewards = as_probabilities(transitions, "transitions"), as_rewards(rewards)
    if probs.ndim == 2 and probs.shape[0] == probs.shape[1]:
        rewards = rewards[:, None] if rewards.shape == probs.shape else rewards
        probs = probs[:, None]
    if probs.ndim == 3 and probs.shape[0] != probs.shape[1] == probs.shape[2]:
        num_actions, num_states, _ = probs.shape
        raise ValueError(
            f"transitions have shape {probs.shape}, which looks like (A, S, S), but must be (S, A, S) = "
            f"{(num_states, num_actions, num_states)}: pass transitions.transpose(1, 0, 2)"
        )
    if probs.ndim != 3 or probs.shape[0] != probs.shape[2] or not probs.size:
        raise ValueError(f"transitions must have shape (S, A, S) or (S, S), not {probs.shape}")

    def suspect(*_: int) -> str:
        return row_sums.TRANSPOSED if _is_transposed(probs) else _suspect_masks(transitions)

    rows, rewards, action_mask, terminal, _ = _checked_rows(probs, rewards, options, suspect)
    if terminal is not None:
        stay = np.eye(len(rows), dtype=rows.dtype)[:, None]
        rows = namespace(rows, terminal).where(terminal[:, None, None], stay, rows)
    return Table(
        Dense(rows), rewards, action_mask, terminal, options.detect_structure and rows.size >= min_entries
    )


def successor_table(next_states: Numbers, probs: Numbers, rewards: Numbers, options: Options) -> Table:
    """See `MDP.from_successors`."""
    given = probs
    targets, probs = as_array(next_states, "next_states"), as_probabilities(given, "probs")
    if probs.ndim != 3 or targets.shape != probs.shape or not probs.size:
        raise ValueError(
            f"next_states and probs must both have shape (S, A, B), not {targets.shape} and {probs.shape}"
        )
    if not np.issubdtype(targets.dtype, np.integer):
        raise ValueError(f"next_states must hold integers, not {targets.dtype}")
    (num_states, _, branching), rewards = probs.shape, as_rewards(rewards)

    def suspect(*_: int) -> str:
        return _suspect_masks(given)

    probs, rewards, action_mask, terminal, in_use = _checked_rows(probs, rewards, options, suspect)
    next_states, outside, valid = _checked_targets(targets, in_use)
    if not is_concrete(outside) or outside.any():
        xp = namespace(probs, valid, outside)
        probs = xp.where(valid, xp.where(outside[..., None], 0, probs), np.nan)

    if terminal is not None:
        ends, states = terminal[:, None, None], np.arange(num_states, dtype=np.int32)[:, None, None]
        next_states = namespace(next_states, ends).where(ends, states, next_states)
        probs = namespace(probs, ends).where(ends, np.eye(1, branching, dtype=probs.dtype)[None], probs)
    detect, storage = options.detect_structure and is_large(probs.size, num_states), None
    if detect and is_concrete(next_states, probs):
        storage = store_diagonals(as_csr(next_states, probs), probs.shape[1], MAX_PLAIN_DIAGONALS)
    return Table(storage or Successors.from_rows(next_states, probs), rewards, action_mask, terminal, detect)


def _checked_targets(targets: EitherArray, in_use: EitherArray) -> tuple[Any, Any, Any]:
    """Successors that are safe to index with, the rows that had others, and whether those are unused."""
    num_states = len(targets)
    outside = (targets < 0) | (targets > min(num_states - 1, np.iinfo(targets.dtype).max))
    valid = checks.refuse(
        outside & in_use[..., None],
        lambda s, a, b: (
            f"state {s}, action {a} has the successor {targets[s, a, b]}, "
            f"but the states are 0 to {num_states - 1}"
        ),
    )
    return namespace(targets).where(outside, 0, targets).astype(np.int32), outside.any(axis=-1), valid


def _checked_rows(
    probs: EitherArray, rewards: EitherArray, options: Options, suspect: Callable[..., str]
) -> tuple[Any, ...]:
    """Normalised (S, A, B) rows, and the results of `check_pairs`. An unused invalid row becomes zeros."""
    dtype = checks.float_type(probs, rewards)
    rewards = _pair_rewards(probs, rewards)
    rewards, action_mask, terminal, in_use = check_pairs(
        rewards, options.action_mask, options.terminal, dtype
    )
    rows, valid = row_sums.Normalised.of(probs, dtype).checked(in_use, options.normalize, suspect)
    rows = rows if rows.dtype == dtype else cast_probabilities(rows, dtype)
    if not is_concrete(valid) or not valid.all():  # else the rows stay concrete beside traced rewards
        rows = namespace(rows, in_use).where((valid | ~in_use).all(), rows, np.nan)
    return rows, rewards, action_mask, terminal, in_use


def _pair_rewards(probs: EitherArray, rewards: EitherArray) -> EitherArray:
    """Rewards in any of their shapes, as (S, A)."""
    if rewards.shape == probs.shape:
        rows = row_sums.Normalised.of(probs, checks.float_type(probs, rewards))
        return _expected_rewards(rows.probs, rewards, is_empty=(probs == 0).all(axis=-1))
    num_states, num_actions, _ = probs.shape
    return state_action_rewards(rewards, num_states, num_actions, f", or {probs.shape} for each transition")


def _is_transposed(probs: np.ndarray) -> bool:
    """Whether (S, A, S) sums to 1 along another axis that may be that of the next state."""
    axes = (0, 1) if probs.shape[1] == len(probs) else (0,)
    with np.errstate(invalid="ignore", over="ignore"):
        return any(row_sums.sums_to_one(probs.sum(axis, np.float64), len(probs)).all() for axis in axes)


def _suspect_masks(given: Numbers) -> str:
    return row_sums.MASKED if masks.hides_nonzeros(given) else ""


def _expected_rewards(probs: EitherArray, rewards: EitherArray, is_empty: EitherArray) -> EitherArray:
    """The mean reward of each row. A reward of −inf bars the action if it can be earned, or no other can."""
    xp = namespace(probs, rewards)
    rewards = rewards.astype(probs.dtype if xp is np else checks.float_type(probs, rewards))
    barring = rewards == -np.inf
    barred = (barring & ((probs > 0) | is_empty[..., None])).any(axis=-1) | barring.all(axis=-1)
    with np.errstate(invalid="ignore"):
        return xp.where(barred, -np.inf, (probs * xp.where(barring, 0, rewards)).sum(axis=-1))
