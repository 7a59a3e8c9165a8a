"""From the transitions of a table to a model: the checks on whole pairs and states, and the last steps."""

from typing import Any, NamedTuple

import numpy as np

from jddvi.io.endings import PAYOFF_ADVICE, Endings
from jddvi.io.entries import expected_rewards, from_entries
from jddvi.io.headings import COUNTS, heading_key
from jddvi.io.options import Options
from jddvi.io.slips import warn_of_slips
from jddvi.io.sums import Distributions, check_sums
from jddvi.io.transitions import Transitions
from jddvi.mdp import MDP
from jddvi.mdp.episodes import hide_states, pays


class Parts(NamedTuple):
    """What a model is built from, without the text of its table. The arrays include a hidden end state."""

    pairs: np.ndarray
    next_states: np.ndarray
    probs: np.ndarray
    rewards: np.ndarray
    allowed: np.ndarray
    is_terminal: np.ndarray
    terminal_values: np.ndarray | None
    state_labels: tuple[str, ...]
    action_labels: tuple[str, ...] | None

    def build(self, discount: Any) -> MDP:
        mdp = from_entries(
            self.pairs,
            self.next_states,
            self.probs,
            self.rewards,
            discount,
            action_mask=None if self.allowed.all() else self.allowed,
            terminal=self.is_terminal if self.is_terminal.any() else None,
            normalize=True,  # the sums have been checked, by their lines
        )
        return hide_states(mdp, len(self.state_labels)).replace(
            terminal_values=self.terminal_values,
            state_labels=self.state_labels,
            action_labels=self.action_labels,
        )


def checked_parts(table: Transitions, options: Options) -> Parts:
    """Refuse a table that is no model, and warn of rows that may not do what was meant."""
    states, is_terminal = table.states, table.is_terminal
    worth = options.endings.worth(states.names, is_terminal)
    _warn_of_terminal_rows(table, worth)
    next_states = _next_states(table, options.endings)
    num_hidden = int(next_states.max() == len(is_terminal))
    shape = (len(is_terminal) + num_hidden, len(table.actions.names))
    is_terminal = np.pad(is_terminal, (0, num_hidden), constant_values=True)

    pairs = states.codes * shape[1] + table.actions.codes
    allowed = np.zeros(shape[0] * shape[1], bool)
    allowed[pairs] = True
    allowed[pairs[np.isneginf(table.rewards) & (table.probs > 0)]] = False
    counted = allowed[pairs] & ~is_terminal[states.codes]
    allowed = allowed.reshape(shape) | is_terminal[:, None]
    for row in np.flatnonzero(~allowed.any(axis=1)[states.codes])[:1]:
        raise table.columns.error(
            row, f"state {states.of(row)!r} has no allowed action: each has an infinite reward or cost."
        )

    sums = np.bincount(pairs, table.probs, allowed.size)
    normalize = options.normalize or heading_key(table.columns.heading("probability")) in COUNTS
    distributions = Distributions(table.columns, table.keys, pairs, next_states, table.probs, sums)
    check_sums(distributions, counted, "the probabilities of {} sum", normalize=normalize)
    warn_of_slips(table, sums.reshape(shape))

    rows = slice(None) if counted.all() else counted
    pairs, probs = pairs[rows], table.probs[rows]
    rewards = expected_rewards(pairs, probs, table.rewards[rows], allowed.size).reshape(shape)
    labels = tuple(states.names), None if table.is_chain else tuple(table.actions.names)
    return Parts(pairs, next_states[rows], probs, rewards, allowed, is_terminal, worth, *labels)


def _next_states(table: Transitions, endings: Endings) -> np.ndarray:
    """Each row's next state, which is S where the episode ends outside a terminal state."""
    next_states = table.next_states.codes
    is_terminal = np.append(table.is_terminal, False)
    ends_elsewhere = table.is_done & ~is_terminal[next_states] & ~is_terminal[table.states.codes]
    if not ends_elsewhere.any():
        return next_states
    if endings.default:
        raise table.columns.error(
            np.argmax(ends_elsewhere),
            "the episode ends here, but not in a terminal state, so terminal_values would not be paid. Name "
            "the state in terminal=, or add the value to the reward.",
        )
    return np.where(ends_elsewhere, np.int32(len(table.is_terminal)), next_states)


def _warn_of_terminal_rows(table: Transitions, worth: np.ndarray | None) -> None:
    """A row of a terminal state is ignored, which matters unless it stays there and pays nothing."""
    rows = np.flatnonzero(table.is_terminal[table.states.codes])
    states, next_states = table.states.codes[rows], table.next_states.codes[rows]
    rewards = table.rewards[rows]
    is_lost = pays(rewards) & (rewards != (0 if worth is None else worth[states]))
    leaves = (next_states >= 0) & (next_states != states) & (table.probs[rows] > 0) & ~table.is_done[rows]
    for state in states[is_lost | leaves][:1]:
        others = len(np.unique(states[is_lost | leaves])) - 1
        table.columns.warn(
            rows[(is_lost | leaves) & (states == state)],
            f"state {table.states.names[state]!r} is terminal, so its rows are ignored"
            + (f", as are those of {others} more." if others else ".")
            + (f" {PAYOFF_ADVICE}" if is_lost.any() else ""),
        )
