"""A model from a table with one row for each transition."""

import warnings
from collections.abc import Sequence
from typing import Any, TextIO

import numpy as np

from jddvi._base.checks import row_tolerance
from jddvi.io.columns import Columns, heading_key, read_columns
from jddvi.io.endings import Endings
from jddvi.io.entries import expected_rewards, from_entries
from jddvi.io.labels import find_lookalikes, number_labels, read_labels, suggestion
from jddvi.io.limits import check_num_pairs
from jddvi.io.numbers import check_probabilities, read_numbers
from jddvi.mdp import MDP

_NAMES = {
    "state": ("current_state", "from_state", "from"),
    "action": ("actions",),
    "next_state": ("to_state", "successor", "next", "to"),
    "probability": ("prob", "p"),
    "reward": ("rewards",),
}
_EPISODE_END_HEADINGS = ("terminal", "terminated", "done", "isterminal")


def read_table(
    text: TextIO,
    discount: Any,
    *,
    endings: Endings,
    normalize: bool,
    minimize: bool,
    decimal: str | None,
) -> MDP:
    """Read a table of transitions. See `load` for the arguments."""
    names = _NAMES | {"reward": ("rewards", "cost", "costs")} if minimize else _NAMES
    columns = read_columns(text, names, optional="action")
    _warn_of_episode_ends(columns, endings)
    probs, rewards = read_numbers(columns, ("probability", "reward"), decimal)
    probs = check_probabilities(columns, probs)
    rewards = _as_rewards(columns, rewards, minimize)
    state_labels, states, next_states, is_terminal = _read_states(columns, endings)
    action_labels, actions = _read_actions(columns)

    shape = (len(state_labels), len(action_labels) if action_labels else 1)
    check_num_pairs(*shape)
    num_pairs = shape[0] * shape[1]
    pairs = states * shape[1] + actions
    allowed = np.zeros(num_pairs, bool)
    allowed[pairs] = True
    allowed[pairs[np.isneginf(rewards) & (probs > 0)]] = False
    counted = allowed[pairs] & ~is_terminal[states]
    allowed = allowed.reshape(shape) | is_terminal[:, None]

    for row in np.flatnonzero(~allowed.any(axis=1)[states])[:1]:
        label = state_labels[states[row]]
        raise columns.error(
            row, f"state {label!r} has no allowed action: each has an infinite reward or cost."
        )
    _check_sums(columns, pairs, probs, counted, normalize, state_labels, action_labels)

    pairs, next_states, probs, rewards = (array[counted] for array in (pairs, next_states, probs, rewards))
    mdp = from_entries(
        pairs,
        next_states,
        probs,
        expected_rewards(pairs, probs, rewards, num_pairs).reshape(shape),
        discount,
        action_mask=None if allowed.all() else allowed,
        terminal=is_terminal if is_terminal.any() else None,
        terminal_values=endings.worth(state_labels),
        normalize=normalize,
    )
    return mdp.replace(state_labels=state_labels, action_labels=action_labels)


def _warn_of_episode_ends(columns: Columns, endings: Endings) -> None:
    for heading in columns.ignored:
        if heading_key(heading) in _EPISODE_END_HEADINGS and not endings.labels:
            warnings.warn(
                f"The column {heading!r} is ignored. Name the states that end an episode with --terminal "
                "(terminal= in Python).",
                stacklevel=2,
            )


def _as_rewards(columns: Columns, numbers: np.ndarray, minimize: bool) -> np.ndarray:
    rewards = -numbers if minimize else numbers
    for row in np.flatnonzero(np.isposinf(rewards))[:1]:
        cause = "a cost cannot be -inf" if minimize else "a reward cannot be +inf"
        raise columns.error(row, f"{cause}. The opposite sign marks an action that is not allowed.")
    return rewards


def _read_states(
    columns: Columns, endings: Endings
) -> tuple[tuple[str, ...], np.ndarray, np.ndarray, np.ndarray]:
    """Return the labels, each row's state and next state, and which states are terminal."""
    sources, source_codes = read_labels(columns, "state")
    targets, target_codes = read_labels(columns, "next_state")
    numbers = number_labels(sources + targets)
    labels = tuple(numbers)
    states = np.array([numbers[label] for label in sources])[source_codes]
    next_states = np.array([numbers[label] for label in targets])[target_codes]
    is_terminal = endings.mask(labels)

    is_known = is_terminal.copy()
    is_known[states] = True
    for row in np.flatnonzero(~is_known[next_states])[:1]:
        label = labels[next_states[row]]
        others = [repr(labels[state]) for state in np.flatnonzero(~is_known)[:7] if labels[state] != label]
        raise columns.error(
            row,
            f"state {label!r} appears only as a next_state.{suggestion(label, sources)} If the episode ends "
            f"there, declare it with --terminal (terminal=[{label!r}] in Python)."
            + (f" Others with no rows include {', '.join(others)}." if others else ""),
        )
    _warn_of_strays(set(sources).difference(targets), labels)
    return labels, states, next_states, is_terminal


def _warn_of_strays(never_entered: set[str], labels: Sequence[str]) -> None:
    """A slip in the state of an action's only row passes every check, and takes the action away."""
    for twins in find_lookalikes(labels) if never_entered else ():
        if not never_entered.isdisjoint(twins):
            warnings.warn(
                f"{twins[0]!r} and {twins[1]!r} count as different states, and nothing leads to one of them. "
                "Is it a typing error?",
                stacklevel=2,
            )
            return


def _read_actions(columns: Columns) -> tuple[tuple[str, ...] | None, np.ndarray]:
    if "action" not in columns.cells or np.all(columns.cells["action"] == ""):
        return None, np.zeros(len(columns.lines), int)
    labels, codes = read_labels(columns, "action")
    numbers = number_labels(labels)
    return tuple(numbers), np.array([numbers[label] for label in labels])[codes]


def _check_sums(
    columns: Columns,
    pairs: np.ndarray,
    probs: np.ndarray,
    counted: np.ndarray,
    normalize: bool,
    state_labels: Sequence[str],
    action_labels: Sequence[str] | None,
) -> None:
    """Refuse the first pair whose probabilities do not sum to 1, by its lines and labels."""
    sums = np.bincount(pairs, probs)[pairs]
    is_off = counted & (np.abs(sums - 1) > row_tolerance(np.bincount(pairs)[pairs]))
    if not is_off.any():
        return
    suspicion = _suspicion(columns, state_labels, action_labels)
    refused = is_off & ((sums == 0) | np.isinf(sums)) if normalize else is_off
    for row in np.flatnonzero(refused)[:1]:
        state, action = divmod(pairs[row], len(action_labels) if action_labels else 1)
        pair = f"state {state_labels[state]!r}" + (
            f", action {action_labels[action]!r}" if action_labels else ""
        )
        advice = (
            "Leave out the rows of an action that is not allowed."
            if sums[row] == 0
            else "Look for a missing or repeated row. If they are rounded, or are counts, give --normalize "
            "(normalize=True in Python)."
        )
        raise columns.error(
            pairs == pairs[row],
            f"the probabilities of {pair} sum to {sums[row]:.15g}, not 1. {suspicion}{advice}",
        )
    if suspicion:
        warnings.warn(f"{suspicion}That may be why the probabilities had to be normalized.", stacklevel=2)


def _suspicion(columns: Columns, state_labels: Sequence[str], action_labels: Sequence[str] | None) -> str:
    """A sentence on what, other than rounding, may have split or merged the rows of a pair."""
    for kind, labels in (("actions", action_labels or ()), ("states", state_labels)):
        if twins := next(find_lookalikes(labels), None):
            return f"{twins[0]!r} and {twins[1]!r} count as different {kind}. "
    if action_labels is None and columns.ignored:
        return f"No column holds actions, and {', '.join(map(repr, columns.ignored))} was ignored. "
    return ""
