"""Mistyped labels that pass every check: a typo in an action's only row just makes a new state or action."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp

from jddvi.io.common.spelling import find_lookalikes, one_typo_from
from jddvi.io.tables.transitions import Transitions

_MAX_SUSPECTS = 100
_MAX_LETTERS = 64
_SHORTHANDS = {"*", '"', "''", "〃", "-", "ditto"}  # for every state, or for that of the row above


def warn_of_typos(table: Transitions, sums: sp.csr_array) -> None:
    """Warn of the likeliest typos. `sums` (S, A) adds up the probabilities of each pair."""
    is_listed, is_whole = sums > 0, (sums > 0.95) > (sums >= 1.05)
    is_entered = table.is_terminal.copy()
    next_states = table.next_states.codes
    is_entered[next_states[(next_states >= 0) & (next_states != table.states.codes)]] = True

    states = table.states
    for twin, typo in _typos(states.names, ~is_entered, is_listed, is_whole):
        table.columns.warn(
            states.codes == typo,
            f"{_differ(states.names, twin, typo)} states, and no other state leads to "
            f"{states.names[typo]!r}. Is it a typing error?",
        )
        break
    for label in sorted(_SHORTHANDS.intersection(states.names)):
        if not is_entered[state := states.names.index(label)]:
            table.columns.warn(
                states.codes == state, f"{label!r} is read as a state of its own, and stands for no other."
            )
    actions = table.actions
    for twin, typo in _typos(
        actions.names, is_listed.sum(axis=0) == 1, is_listed.T.tocsr(), is_whole.T.tocsr()
    ):
        table.columns.warn(
            actions.codes == typo,
            f"{_differ(actions.names, twin, typo)} actions, and only one state has {actions.names[typo]!r}. "
            "Is it a typing error?",
        )
        break


def _typos(
    labels: Sequence[str], is_suspect: np.ndarray, is_listed: sp.csr_array, is_whole: sp.csr_array
) -> Iterator[tuple[int, int]]:
    """Find a label and the suspect that may be a typo for it. The masks have a row for each label."""
    suspects = np.flatnonzero(is_suspect)
    if not len(suspects):
        return
    numbers = {label: number for number, label in enumerate(labels)}
    for twins in find_lookalikes(labels):
        first, second = (numbers[label] for label in twins)
        if is_suspect[first] or is_suspect[second]:
            yield (first, second) if is_suspect[second] else (second, first)

    letters = [letter for letter in sorted(set("".join(labels))) if letter.isalpha()][:_MAX_LETTERS]
    # A typo is rare, so it has few rows.
    for suspect in suspects[np.argsort(is_listed[suspects].sum(axis=1), kind="stable")[:_MAX_SUSPECTS]]:
        for label in one_typo_from(labels[suspect], numbers, letters):
            # The rows of a typo are missing from the label that was meant.
            if not (is_whole[[suspect]] * is_listed[[numbers[label]]]).sum():
                yield numbers[label], suspect


def _differ(labels: Sequence[str], *twins: int) -> str:
    return f"{labels[min(twins)]!r} and {labels[max(twins)]!r} count as different"
