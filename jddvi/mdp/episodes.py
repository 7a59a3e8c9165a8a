"""Terminal states, and what they are worth."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jddvi._base import checks, masks
from jddvi._base.numerics import is_concrete
from jddvi._base.types import Numbers
from jddvi._base.warning import warn
from jddvi.mdp.stored import Stored, pad_states, visible


def zero_at(terminal: Array | None, values: Array) -> Array:
    """An array whose last axis runs over all states, with 0 in the terminal ones."""
    return values if terminal is None else jnp.where(jnp.broadcast_to(terminal, values.shape), 0, values)


def pays(rewards: np.ndarray) -> np.ndarray:
    """Which rewards would be missed if they were ignored. −inf is no amount: it bars an action."""
    return np.isfinite(rewards) & (rewards != 0)


def warn_of_unpaid_rewards(rewards: np.ndarray, terminal: np.ndarray) -> None:
    """Warn of (S, A) rewards that look like what a terminal state is meant to be worth.

    One that most other states pay too is the cost of a step, which no one expects a terminal state to pay.
    """
    states = np.flatnonzero(terminal)
    unpaid = pays(rewards[states])
    if unpaid.any() and not terminal.all():
        others = np.sort(rewards[~terminal], axis=0)
        usual = others[len(others) // 2]
        unpaid &= (rewards[states] != usual) | ((others == usual).mean(axis=0) <= 0.5)
    for index, action in np.argwhere(unpaid)[:1]:
        warn(
            f"State {states[index]} is terminal, so its reward of {rewards[states[index], action]:g} is "
            "never paid. A terminal state is worth its terminal value, which is 0 unless you give one."
        )


def check_terminal_values(mdp: Stored, values: Numbers | None) -> Any:
    """Optional `terminal_values`, as an array over all states that is 0 where they are not terminal."""
    if values is None:
        return None
    terminal: Any = mdp.stored_terminal
    if terminal is not None and is_concrete(terminal):
        terminal = np.asarray(terminal)
    if terminal is None and not mdp.transitions.is_tabulated:
        raise ValueError("a model built from a function has no terminal states to give terminal_values to")
    if terminal is None:
        raise ValueError(
            "terminal_values needs terminal states, and the model has none: build it with terminal="
        )
    if is_concrete(terminal) and _are_all_hidden(mdp, terminal):
        raise ValueError(
            "terminal_values needs terminal states, but this model ends its episodes on transitions. "
            "For an environment, pass terminal_values to from_gymnasium"
        )
    values, mask = masks.split(values)
    given, shape = checks.as_array(values, "terminal_values"), (*terminal.shape[:-1], mdp.num_states)
    if given.shape not in ((), shape[-1:], shape):
        raise ValueError(
            f"terminal_values must be a number or have shape {shape}, one for each state, not {given.shape}"
        )
    xp, terminal = checks.namespace(given, terminal), visible(mdp, terminal, axis=-1)
    given = xp.where(terminal, xp.broadcast_to(given, shape), 0)
    if mask is not None:  # it matters only in the terminal states
        mask = np.broadcast_to(mask, shape) & (terminal if is_concrete(terminal) else True)
        given = masks.apply(given, mask, "terminal_values", None) if mask.any() else given
    stored = checks.cast(given, mdp.dtype)
    checks.refuse(
        ~xp.isfinite(stored) & (given != -np.inf),
        lambda *i: (
            f"the terminal value of state {i[-1]} is {given[i]}: it must be finite in {mdp.dtype}, or -inf"
        ),
    )
    return pad_states(mdp, stored, axis=-1)


def _are_all_hidden(mdp: Stored, terminal: Any) -> bool:
    return bool(terminal.any() and not visible(mdp, terminal, axis=-1).any())
