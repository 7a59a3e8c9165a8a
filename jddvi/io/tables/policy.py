"""A policy from a table of states and their actions."""

import numpy as np

from jddvi.io.cells.sheet import Sheet
from jddvi.io.common.labels import Labels, labels_or_numbers
from jddvi.io.tables.columns import read_columns
from jddvi.io.tables.comments import drop_comments_by_labels
from jddvi.io.tables.ignored import warn_of_ignored
from jddvi.io.tables.lookup import look_up
from jddvi.io.tables.quantities import as_probabilities, read_numbers
from jddvi.io.tables.sums import Distributions, check_sums, differing_column
from jddvi.mdp import MDP
from jddvi.mdp.stored import allowed_pairs, is_running


def read_policy(sheet: Sheet, mdp: MDP, *, normalize: bool, decimal: str | None) -> np.ndarray:
    """Read actions (S,), or probabilities (S, A) if the table has that column."""
    state_labels = labels_or_numbers(mdp.state_labels, mdp.num_states)
    action_labels = labels_or_numbers(mdp.action_labels, mdp.num_actions)
    columns = drop_comments_by_labels(read_columns(sheet), {"state": state_labels, "action": action_labels})
    warn_of_ignored(columns)
    allowed = allowed_pairs(mdp)
    needs_action = is_running(mdp)

    states = look_up(columns, "state", state_labels, may_be_blank=False)
    counted = needs_action[states]
    actions = look_up(columns, "action", action_labels, ~counted | (mdp.num_actions == 1)).clip(min=0)
    probs = np.ones(len(states))
    if is_stochastic := "probability" in columns.cells:
        probs = as_probabilities(columns, read_numbers(columns, decimal, ~counted)["probability"])

    for row in np.flatnonzero(counted & (probs > 0) & ~allowed[states, actions])[:1]:
        state, action = state_labels[states[row]], action_labels[actions[row]]
        raise columns.error(row, f"action {action!r} is not allowed in state {state!r}.")
    if (missing := np.flatnonzero(needs_action & (np.bincount(states, minlength=mdp.num_states) == 0))).size:
        others = f", nor for {len(missing) - 1} more" if len(missing) > 1 else ""
        raise ValueError(f"the policy has no row for state {state_labels[missing[0]]!r}{others}.")

    policy = allowed.argmax(axis=1)  # stands in terminal states, where the action has no effect
    if not is_stochastic:
        policy[states[counted]] = actions[counted]
        for state in states[counted & (policy[states] != actions)][:1]:
            rows = np.flatnonzero(states == state)
            raise columns.error(
                rows,
                f"state {state_labels[state]!r} has more than one action.{differing_column(columns, rows)} "
                "To mix actions, add a column 'probability'.",
            )
        return policy

    keys, sums = {"state": Labels(state_labels, states)}, np.bincount(states, probs)
    distributions = Distributions(columns, keys, states, actions, probs, sums)
    check_sums(distributions, counted, "{} has probabilities that sum", normalize=normalize)
    weights = np.zeros(allowed.shape)
    weights[~needs_action, policy[~needs_action]] = 1
    np.add.at(weights, (states[counted], actions[counted]), probs[counted])
    return weights / weights.sum(axis=1, keepdims=True)
