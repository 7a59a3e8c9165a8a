"""From the columns of a table to its transitions, as numbers: one entry for each row."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from jddvi.io.cells.headings import heading_key
from jddvi.io.cells.sheet import Sheet
from jddvi.io.common.endings import Endings
from jddvi.io.common.labels import Labels, as_integer, in_order, integer_spellings, is_blank
from jddvi.io.common.messages import warn
from jddvi.io.common.options import Options
from jddvi.io.common.spelling import suggestion
from jddvi.io.tables.columns import Columns, read_columns
from jddvi.io.tables.comments import drop_comments
from jddvi.io.tables.ignored import warn_of_ignored
from jddvi.io.tables.matrix import read_matrix
from jddvi.io.tables.quantities import as_probabilities, as_rewards, blank_rows, read_flags, read_numbers


@dataclass(frozen=True)
class Transitions:
    """The rows of a table, whose probabilities have yet to be summed.

    Attributes:
        actions: in a chain, the one label is empty.
        next_states: −1 where the row names none. It then ends the episode, or is a terminal state's.
        rewards: 0 if they are in another table.
        is_done: whether each row ends the episode.
        is_terminal: (S,).
    """

    columns: Columns
    states: Labels
    actions: Labels
    next_states: Labels
    probs: np.ndarray
    rewards: np.ndarray
    is_done: np.ndarray
    is_terminal: np.ndarray

    @property
    def is_chain(self) -> bool:
        return self.actions.names == [""]

    @property
    def keys(self) -> dict[str, Labels]:
        """The columns that tell one pair from another."""
        return {"state": self.states} | ({} if self.is_chain else {"action": self.actions})

    def with_rewards(self, rewards: np.ndarray) -> "Transitions":
        return dataclasses.replace(self, rewards=rewards)


def read_transitions(sheet: Sheet, options: Options) -> Transitions:
    """Number the states and actions, and read each row's probability and reward."""
    endings = options.endings
    if sheet.is_matrix:
        columns = read_matrix(sheet, options)
    else:
        columns = drop_comments(read_columns(sheet), endings.labels)
    warn_of_ignored(columns, options.discount)
    is_done = read_flags(columns, "done")
    sources, targets = _merge_integer_spellings(
        columns.labels["state"], columns.labels["next_state"], endings
    )
    has_ended = _rows_of_terminal_states(columns, sources, targets, is_done, endings)
    numbers = read_numbers(columns, options.decimal, may_be_blank=has_ended)
    probs = as_probabilities(columns, numbers["probability"])
    rewards = as_rewards(columns, numbers.get("reward", np.zeros(len(probs))), options.minimize)

    states, next_states = _number_states(columns, sources, targets, has_ended | is_done, endings)
    is_terminal = endings.mask(states.names)
    is_terminal[states.codes[has_ended]] = True
    is_terminal |= _states_without_rows(columns, states, next_states, is_terminal, is_done)
    actions = _number_actions(columns, states, probs, may_be_blank=has_ended)
    return Transitions(
        columns.without_cells(), states, actions, next_states, probs, rewards, is_done, is_terminal
    )


def _merge_integer_spellings(sources: Labels, targets: Labels, endings: Endings) -> tuple[Labels, Labels]:
    """Read `1.0` as `1` where a table has both, unless each is a whole state in its own right."""
    twins = integer_spellings(dict.fromkeys([*sources.names, *targets.names]))
    if not twins:
        return sources, targets
    whole = {*sources.names, *endings.labels}.intersection(targets.names)
    if apart := next(filter(whole.issuperset, twins), None):
        warn(f"{apart[0]!r} and {apart[1]!r} count as different states, since the table leads to both.")
        return sources, targets
    return sources.renamed(as_integer), targets.renamed(as_integer)


def _rows_of_terminal_states(
    columns: Columns, sources: Labels, targets: Labels, is_done: np.ndarray, endings: Endings
) -> np.ndarray:
    """The rows of the states that the caller named, and the empty rows that are marked as done."""
    is_named = endings.mask([*dict.fromkeys([*sources.names, *targets.names])])[sources.codes]
    is_empty = blank_rows(columns.cells["probability"], targets.where(is_blank)) & ~is_named
    is_only_row = (np.bincount(sources.codes) == 1)[sources.codes]
    for row in np.flatnonzero(is_empty & ~(is_done & is_only_row))[:1]:
        if is_blank(label := sources.of(row)):
            raise columns.error(
                row,
                "the row has no state, next_state or probability. If it is a note, start it with #.",
            )
        advice = (
            f"If the episode ends there, declare it with --terminal (terminal=[{label!r}] in Python)."
            if label in targets.names and is_only_row[row]
            else "Is the line cut off, or does it use another separator?"
            if columns.sheet.typed is None
            else "If it is a note, start it with # and empty its other cells."
        )
        raise columns.error(row, f"the row of {label[:80]!r} has no next_state and no probability. {advice}")
    return is_named | is_empty


def _number_states(
    columns: Columns, sources: Labels, targets: Labels, may_lead_nowhere: np.ndarray, endings: Endings
) -> tuple[Labels, Labels]:
    """Each row's state and next state, as indices into the model's labels."""
    _refuse_empty(columns, "state", sources, np.False_)
    _refuse_empty(columns, "next_state", targets, may_lead_nowhere)
    needed = {
        targets.names[code] for code in np.unique(targets.codes[~may_lead_nowhere & targets.where(is_blank)])
    }
    needed.update(endings.labels)
    reached = (label for label in targets.names if not is_blank(label) or label in needed)
    labels = [*sources.names, *reached]
    states = sources.among(dict.fromkeys(labels) if columns.sheet.is_matrix else in_order(labels))
    return states, Labels(states.names, targets.among(states.names).codes)


def _states_without_rows(
    columns: Columns, states: Labels, next_states: Labels, is_terminal: np.ndarray, is_done: np.ndarray
) -> np.ndarray:
    """Which states have no rows. Each must be terminal, or be entered only as an episode ends."""
    has_rows = np.bincount(states.codes, minlength=len(states.names)) > 0
    is_unknown = np.append(~has_rows & ~is_terminal, False)
    for row in np.flatnonzero(is_unknown[next_states.codes] & ~is_done)[:1]:
        label = next_states.of(row)
        known = [states.names[state] for state in np.flatnonzero(has_rows).tolist()]
        others = [
            repr(name) for state in np.flatnonzero(is_unknown)[:7] if (name := states.names[state]) != label
        ]
        raise columns.error(
            row,
            f"state {label!r} appears only as a next_state.{suggestion(label, known)} If the episode ends "
            f"there, declare it with --terminal (terminal=[{label!r}] in Python)."
            + (f" Others with no rows include {', '.join(others)}." if others else ""),
        )
    return ~has_rows


def _number_actions(columns: Columns, states: Labels, probs: np.ndarray, may_be_blank: np.ndarray) -> Labels:
    """Each row's action, as an index into the model's labels. A terminal state's row may have none."""
    chain = Labels([""], np.zeros(len(probs), np.int32))
    actions = columns.labels.get("action", chain)
    if actions.names == [""]:
        return chain
    if _is_note(columns, states, actions, probs, ~may_be_blank):
        warn(f"the column {columns.heading('action')!r} is ignored, since each state sums to 1 without it.")
        return chain
    _refuse_empty(columns, "action", actions, may_be_blank)
    if integer_spellings(actions.names):
        actions = actions.renamed(as_integer)
    # What the empty row of a terminal state has in this column is no action.
    is_void = blank_rows(columns.cells["probability"], may_be_blank) | (may_be_blank & ~actions.where(bool))
    names = actions.used_in(~is_void) if is_void.any() else actions.names
    actions = actions.among(in_order(names or [""]))
    return Labels(actions.names, np.maximum(actions.codes, 0))


def _is_note(
    columns: Columns, states: Labels, actions: Labels, probs: np.ndarray, counted: np.ndarray
) -> bool:
    """Whether a column such as `decision` only describes the outcomes of a chain."""
    if heading_key(columns.heading("action")) in ("action", "actions"):
        return False
    sums = np.bincount(states.codes, probs)[states.codes[counted]]
    some_action = np.zeros(len(states.names), np.int32)
    some_action[states.codes] = actions.codes
    is_no_choice = (some_action[states.codes] != actions.codes) | ~actions.where(bool)
    return bool(np.allclose(sums, 1) and (is_no_choice & counted & (probs > 0)).any())


def _refuse_empty(columns: Columns, name: str, labels: Labels, may_be_empty: np.ndarray | np.bool_) -> None:
    if "" in labels.names:
        for row in np.flatnonzero((labels.codes == labels.names.index("")) & ~may_be_empty)[:1]:
            raise columns.error(row, f"the {name} is empty. Every row below the header needs one.")
