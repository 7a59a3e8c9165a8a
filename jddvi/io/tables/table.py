"""From the transitions of a table to a model: the checks on whole pairs and states, and the last steps."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jddvi._base.checks import float_type
from jddvi._base.types import Numbers
from jddvi.io.cells.headings import COUNTS, heading_key
from jddvi.io.common.endings import PAYOFF_ADVICE, Endings
from jddvi.io.common.entries import expected_rewards
from jddvi.io.common.options import Options
from jddvi.io.tables.discounts import with_discount
from jddvi.io.tables.sums import Distributions, check_direction, check_sums
from jddvi.io.tables.transitions import Transitions
from jddvi.io.tables.typos import warn_of_typos
from jddvi.mdp import MDP
from jddvi.mdp.build.pair_tables import PairList, listed_table
from jddvi.mdp.build.parts import Options as ModelOptions
from jddvi.mdp.episodes import pays
from jddvi.mdp.model import assemble
from jddvi.mdp.stored import hide_states


class Parts(NamedTuple):
    """What a model is built from, without the text of its table. The arrays include a hidden end state.

    Attributes:
        listed: the allowed pairs of the states that are not terminal.
        matrix: their rows.
    """

    listed: PairList
    matrix: sp.csr_array
    is_terminal: np.ndarray
    terminal_values: np.ndarray | None
    state_labels: tuple[str, ...]
    action_labels: tuple[str, ...] | None

    def build(self, discount: Numbers) -> MDP:
        terminal = self.is_terminal if self.is_terminal.any() else None
        # The sums have been checked, by their lines.
        options = ModelOptions(terminal=terminal, normalize=True)
        mdp = assemble(listed_table(self.listed, self.matrix, float_type(), options), 0, None)
        mdp = hide_states(mdp, len(self.state_labels)).replace(
            terminal_values=self.terminal_values,
            state_labels=self.state_labels,
            action_labels=self.action_labels,
        )
        return with_discount(mdp, discount)


def checked_parts(table: Transitions, options: Options) -> Parts:
    """Refuse a table that is no model, and warn of rows that may not do what was meant."""
    states, is_terminal = table.states, table.is_terminal
    worth = options.endings.worth(states.names, is_terminal)
    _warn_of_terminal_rows(table, worth)
    next_states = _next_states(table, options.endings)
    num_hidden = int(next_states.max() == len(is_terminal))
    shape = (len(is_terminal) + num_hidden, len(table.actions.names))
    is_terminal = np.pad(is_terminal, (0, num_hidden), constant_values=True)

    pairs, groups = _numbered(states.codes * np.int64(shape[1]) + table.actions.codes, shape[0] * shape[1])
    allowed = ~is_terminal[pairs // shape[1]]
    allowed[groups[np.isneginf(table.rewards) & (table.probs > 0)]] = False
    counted, has_action = allowed[groups], is_terminal.copy()
    has_action[pairs[allowed] // shape[1]] = True
    for row in np.flatnonzero(~has_action[states.codes])[:1]:
        raise table.columns.error(
            row, f"state {states.of(row)!r} has no allowed action: each has an infinite reward or cost."
        )

    sums = np.bincount(groups, table.probs)
    normalize = options.normalize or heading_key(table.columns.heading("probability")) in COUNTS
    distributions = Distributions(table.columns, table.keys, groups, next_states, table.probs, sums)
    check_direction(distributions, counted, normalize=normalize)
    check_sums(distributions, counted, "the probabilities of {} sum", normalize=normalize)
    if not table.columns.sheet.is_matrix:  # there, each label is typed twice and compared
        warn_of_typos(table, sp.csr_array((sums, np.divmod(pairs, shape[1])), shape=shape))

    rows = slice(None) if counted.all() else counted
    groups, probs = (np.cumsum(allowed, dtype=np.int32) - 1)[groups[rows]], table.probs[rows]
    pairs = pairs[allowed]
    listed = PairList.of(pairs, expected_rewards(groups, probs, table.rewards[rows], len(pairs)), shape)
    matrix = sp.csr_array((probs, (groups, next_states[rows])), shape=(len(pairs), shape[0]))
    labels = tuple(states.names), None if table.is_chain else tuple(table.actions.names)
    return Parts(listed, matrix, is_terminal, worth, *labels)


def _numbered(keys: np.ndarray, end: int) -> tuple[np.ndarray, np.ndarray]:
    """`np.unique` with the inverse, for keys below `end`. It does not sort if most of those occur."""
    if end > 4 * len(keys):
        return np.unique(keys, return_inverse=True)
    occurs = np.zeros(end, bool)
    occurs[keys] = True
    return np.flatnonzero(occurs), (np.cumsum(occurs, dtype=np.int32) - 1)[keys]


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
