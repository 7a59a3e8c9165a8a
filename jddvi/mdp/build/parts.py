"""What every constructor ends with, and the checks on its (S, A) arrays."""

from typing import Any, NamedTuple

import numpy as np

from jddvi._base import checks
from jddvi._base.checks import namespace
from jddvi._base.numerics import is_concrete
from jddvi._base.types import EitherArray, Numbers
from jddvi.mdp.episodes import warn_of_unpaid_rewards
from jddvi.transitions import Storage


class Table(NamedTuple):
    """The checked parts of a stored model. The rewards are None if the storage form holds them."""

    transitions: Storage
    rewards: Any
    action_mask: Any
    terminal: Any
    may_have_structure: bool = False  # whether a solve should look for a faster form


class Options(NamedTuple):
    """The arguments that the constructors share."""

    action_mask: Numbers | None = None
    terminal: Numbers | None = None
    normalize: bool = False
    detect_structure: bool = True


def state_action_rewards(
    rewards: EitherArray, num_states: int, num_actions: int, other_shapes: str = ""
) -> Any:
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


def check_pairs(
    rewards: EitherArray, action_mask: Numbers | None, terminal: Numbers | None, dtype: np.dtype
) -> tuple[Any, Any, Any, Any]:
    """Checked rewards, mask and terminal states, and which (S, A) rows must be distributions."""
    action_mask = checks.check_flags(action_mask, "action_mask", rewards.shape)
    terminal = checks.check_flags(terminal, "terminal", rewards.shape[:1])
    given = checks.cast_rewards(rewards, dtype)
    rewards = checks.check_rewards(given, action_mask, terminal)
    if terminal is not None and is_concrete(given, action_mask, terminal):
        warn_of_unpaid_rewards(checks.apply_flags(given, action_mask, None), terminal)
    in_use = rewards != -np.inf
    return rewards, action_mask, terminal, in_use if terminal is None else in_use & ~terminal[:, None]
