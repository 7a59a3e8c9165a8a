"""A policy from a table of states and their actions."""

from collections.abc import Sequence
from typing import TextIO

import numpy as np

from jddvi._base.checks import row_tolerance
from jddvi.io.columns import Columns, read_columns
from jddvi.io.labels import as_spreadsheet_text, clean, labels_or_numbers, read_labels, suggestion
from jddvi.io.numbers import check_probabilities, read_numbers
from jddvi.mdp import MDP

_NAMES = {"state": (), "action": ("actions", "policy"), "probability": ("prob", "p")}


def read_policy(text: TextIO, mdp: MDP, *, normalize: bool, decimal: str | None) -> np.ndarray:
    """Read actions (S,), or probabilities (S, A) if the table has that column."""
    columns = read_columns(text, _NAMES, optional="probability")
    state_labels = labels_or_numbers(mdp.state_labels, mdp.num_states)
    action_labels = labels_or_numbers(mdp.action_labels, mdp.num_actions)
    allowed = ~np.isneginf(np.asarray(mdp.rewards))
    needs_action = np.ones(mdp.num_states, bool) if mdp.terminal is None else ~np.asarray(mdp.terminal)

    states = _look_up(columns, "state", state_labels, may_be_empty=np.False_)
    counted = needs_action[states]
    actions = _look_up(columns, "action", action_labels, may_be_empty=~counted | (mdp.num_actions == 1))
    probs = np.ones(len(states))
    if is_stochastic := "probability" in columns.cells:
        probs = check_probabilities(columns, *read_numbers(columns, ["probability"], decimal))

    for row in np.flatnonzero(counted & (probs > 0) & ~allowed[states, actions])[:1]:
        state, action = state_labels[states[row]], action_labels[actions[row]]
        raise columns.error(row, f"action {action!r} is not allowed in state {state!r}.")
    num_rows = np.bincount(states, minlength=mdp.num_states)
    if (missing := np.flatnonzero(needs_action & (num_rows == 0))).size:
        others = f", nor for {len(missing) - 1} more" if len(missing) > 1 else ""
        raise ValueError(f"the policy has no row for state {state_labels[missing[0]]!r}{others}.")

    def state_error(state: int, cause: str) -> ValueError:
        return columns.error(states == state, f"state {state_labels[state]!r} {cause}")

    policy = allowed.argmax(axis=1)  # stands in terminal states, where the action has no effect
    if not is_stochastic:
        policy[states[counted]] = actions[counted]
        for state in states[counted & (policy[states] != actions)][:1]:
            raise state_error(state, "has more than one action. To mix actions, add a column 'probability'.")
        return policy

    weights = np.zeros(allowed.shape)
    weights[~needs_action, policy[~needs_action]] = 1
    np.add.at(weights, (states[counted], actions[counted]), probs[counted])
    sums = weights.sum(axis=1)
    for state in np.flatnonzero(sums == 0 if normalize else np.abs(sums - 1) > row_tolerance(num_rows))[:1]:
        advice = " If they are rounded, give --normalize (normalize=True in Python)." if sums[state] else ""
        raise state_error(state, f"has probabilities that sum to {sums[state]:.15g}, not 1.{advice}")
    return weights / sums[:, None]


def _look_up(
    columns: Columns, name: str, known: Sequence[str], may_be_empty: np.ndarray | np.bool_
) -> np.ndarray:
    """Each row's number for its label, which may carry the apostrophe that `jddvi solve` gave it."""
    labels, codes = read_labels(columns, name, allow_empty=True)
    plain = {clean(label): number for number, label in enumerate(known)}
    guarded = {clean(as_spreadsheet_text(label)): number for number, label in enumerate(known)}
    is_our_output = all(label in guarded for label in labels if label)
    numbers = guarded if is_our_output else guarded | plain

    found = np.array([numbers.get(label, -1) for label in labels])[codes]
    is_empty = np.array([not label for label in labels])[codes]
    for row in np.flatnonzero((found < 0) & ~(is_empty & may_be_empty))[:1]:
        label = labels[codes[row]]
        cause = (
            f"the model has no {name} {label!r}.{suggestion(label, known)}"
            if label
            else f"the {name} is empty."
        )
        raise columns.error(row, cause)
    return np.maximum(found, 0)
