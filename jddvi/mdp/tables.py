"""From the arrays that users pass to checked, normalised rows and (S, A) rewards."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jddvi._base import checks, masks
from jddvi._base.checks import as_array, as_probabilities, as_rewards, namespace
from jddvi._base.numerics import is_concrete
from jddvi.mdp import row_sums
from jddvi.mdp.episodes import warn_of_unpaid_rewards
from jddvi.transitions import Dense, Diagonals, Storage, Successors


class Table(NamedTuple):
    """The checked parts of a stored model."""

    transitions: Storage
    rewards: Any
    action_mask: Any
    terminal: Any


def dense_table(transitions: Any, rewards: Any, action_mask: Any, terminal: Any, normalize: bool) -> Table:
    """See `MDP.from_dense`."""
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

    rows, rewards, action_mask, terminal, _ = _checked_rows(
        probs, rewards, action_mask, terminal, normalize, suspect
    )
    if terminal is not None:
        stay = np.eye(len(rows), dtype=rows.dtype)[:, None]
        rows = namespace(rows, terminal).where(terminal[:, None, None], stay, rows)
    return Table(Dense(rows), rewards, action_mask, terminal)


def successor_table(
    next_states: Any,
    probs: Any,
    rewards: Any,
    action_mask: Any,
    terminal: Any,
    normalize: bool,
    diagonals: bool,
) -> Table:
    """See `MDP.from_successors`."""
    given = probs
    targets, probs = as_array(next_states, "next_states"), as_probabilities(given, "probs")
    if probs.ndim != 3 or targets.shape != probs.shape or not probs.size:
        raise ValueError(
            f"next_states and probs must both have shape (S, A, B), not {targets.shape} and {probs.shape}"
        )
    if not np.issubdtype(targets.dtype, np.integer):
        raise ValueError(f"next_states must hold integers, not {targets.dtype}")
    num_states, _, branching = probs.shape
    probs, rewards, action_mask, terminal, in_use = _checked_rows(
        probs, as_rewards(rewards), action_mask, terminal, normalize, lambda *_: _suspect_masks(given)
    )

    outside = (targets < 0) | (targets > min(num_states - 1, np.iinfo(targets.dtype).max))
    valid = checks.refuse(
        outside & in_use[..., None],
        lambda s, a, b: (
            f"state {s}, action {a} has the successor {targets[s, a, b]}, "
            f"but the states are 0 to {num_states - 1}"
        ),
    )
    next_states = namespace(targets).where(outside, 0, targets).astype(np.int32)
    xp = namespace(probs, valid)
    probs = xp.where(valid, xp.where(outside.any(axis=-1, keepdims=True), 0, probs), np.nan)

    if terminal is not None:
        ends, states = terminal[:, None, None], np.arange(num_states, dtype=np.int32)[:, None, None]
        next_states = namespace(next_states, ends).where(ends, states, next_states)
        probs = namespace(probs, ends).where(ends, np.eye(1, branching, dtype=probs.dtype)[None], probs)
    return Table(store_rows(next_states, probs, diagonals), rewards, action_mask, terminal)


def store_rows(next_states: Any, probs: Any, diagonals: bool) -> Storage:
    """The fastest storage for checked (S, A, B) rows."""
    found = Diagonals.detect(next_states, probs) if diagonals and is_concrete(next_states, probs) else None
    return found or Successors.from_rows(next_states, probs)


def state_action_rewards(rewards: Any, num_states: int, num_actions: int, other_shapes: str = "") -> Any:
    """Rewards given as (S,) or (S, A), as (S, A)."""
    shape = (num_states, num_actions)
    if rewards.shape == (num_states,):
        return namespace(rewards).broadcast_to(rewards[:, None], shape)
    if rewards.shape != shape:
        hint = ": pass their transpose" if rewards.shape == shape[::-1] else ""
        raise ValueError(
            f"rewards must have shape (S,) = ({num_states},) or (S, A) = {shape}{other_shapes}, "
            f"not {rewards.shape}{hint}"
        )
    return rewards


def check_pairs(rewards: Any, action_mask: Any, terminal: Any, dtype: np.dtype) -> tuple[Any, Any, Any, Any]:
    """Checked rewards, mask and terminal states, and which (S, A) rows must be distributions."""
    action_mask = checks.check_flags(action_mask, "action_mask", rewards.shape)
    terminal = checks.check_flags(terminal, "terminal", rewards.shape[:1])
    given = checks.cast_rewards(rewards, dtype)
    rewards = checks.check_rewards(given, action_mask, terminal)
    if terminal is not None and is_concrete(given, action_mask, terminal):
        warn_of_unpaid_rewards(checks.apply_flags(given, action_mask, None), terminal)
    in_use = rewards != -np.inf
    return rewards, action_mask, terminal, in_use if terminal is None else in_use & ~terminal[:, None]


def _checked_rows(
    probs: Any, rewards: Any, action_mask: Any, terminal: Any, normalize: bool, suspect: Callable[..., str]
) -> tuple[Any, Any, Any, Any, Any]:
    """Check and normalise (S, A, B) rows. An invalid row that is not in use becomes zeros."""
    dtype, xp = checks.float_type(probs, rewards), namespace(probs)
    probs = probs.astype(np.float64 if xp is np else dtype)
    with np.errstate(invalid="ignore", over="ignore"):
        sums = probs.sum(axis=-1)
    usable = (sums > 0) & xp.isfinite(sums)
    normalised = xp.where(usable[..., None], probs, 0) / xp.where(usable, sums, 1)[..., None]

    if rewards.shape == probs.shape:
        rewards = _expected_rewards(normalised, rewards, is_empty=(probs == 0).all(axis=-1))
    num_states, num_actions = sums.shape
    rewards = state_action_rewards(
        rewards, num_states, num_actions, f", or {probs.shape} for each transition"
    )
    rewards, action_mask, terminal, in_use = check_pairs(rewards, action_mask, terminal, dtype)

    num_terms = (probs != 0).sum(axis=-1).astype(probs.dtype)
    valid = row_sums.check_row_sums(sums, probs.min(axis=-1), num_terms, in_use, normalize, suspect)
    xp = namespace(normalised, in_use)
    rows = xp.where(valid[..., None], normalised, 0).astype(dtype)
    return xp.where((valid | ~in_use).all(), rows, np.nan), rewards, action_mask, terminal, in_use


def _is_transposed(probs: np.ndarray) -> bool:
    """Whether (S, A, S) sums to 1 along another axis that may be that of the next state."""
    axes = (0, 1) if probs.shape[1] == len(probs) else (0,)
    with np.errstate(invalid="ignore", over="ignore"):
        return any(row_sums.sums_to_one(probs.sum(axis, np.float64), len(probs)).all() for axis in axes)


def _suspect_masks(given: Any) -> str:
    return row_sums.MASKED if masks.hides_nonzeros(given) else ""


def _expected_rewards(probs: Any, rewards: Any, is_empty: Any) -> Any:
    """The mean reward of each row. A reward of −inf bars the action if it can be earned, or no other can."""
    xp = namespace(probs, rewards)
    rewards = rewards.astype(probs.dtype if xp is np else checks.float_type(probs, rewards))
    barring = rewards == -np.inf
    barred = (barring & ((probs > 0) | is_empty[..., None])).any(axis=-1) | barring.all(axis=-1)
    with np.errstate(invalid="ignore"):
        return xp.where(barred, -np.inf, (probs * xp.where(barring, 0, rewards)).sum(axis=-1))
