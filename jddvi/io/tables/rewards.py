"""Rewards from a table of their own: by state, by action, by next state, or by any of those together."""

from collections.abc import Mapping, Sequence

import numpy as np

from jddvi.io.cells.sheet import Sheet
from jddvi.io.common.endings import PAYOFF_ADVICE
from jddvi.io.common.labels import Labels
from jddvi.io.common.messages import warn
from jddvi.io.common.options import Options
from jddvi.io.tables.columns import Columns, read_columns
from jddvi.io.tables.comments import drop_comments_by_labels
from jddvi.io.tables.ignored import warn_of_ignored
from jddvi.io.tables.lookup import look_up
from jddvi.io.tables.quantities import as_rewards, read_numbers
from jddvi.io.tables.sums import differing_column, name_keys
from jddvi.io.tables.transitions import Transitions
from jddvi.mdp.episodes import pays

_ROWS_SAMPLED = 100


def read_rewards(sheet: Sheet, model: Transitions, options: Options) -> np.ndarray:
    """The reward of each row of `model`. Every transition that can happen needs exactly one."""
    every_key = {"state": model.states, "action": model.actions, "next_state": model.next_states}
    known = {name: key.names for name, key in every_key.items()}
    columns = drop_comments_by_labels(read_columns(sheet), known)
    warn_of_ignored(columns, options.discount)
    _warn_of_ignored_keys(columns, known)
    wanted = {name: key for name, key in every_key.items() if name in columns.labels}
    given, has_ended = _read_keys(columns, model, wanted)

    wanted_codes, given_codes = _combined(wanted), _combined(given)
    is_needed = ~model.is_terminal[model.states.codes] & (model.probs > 0)
    is_used = np.isin(given_codes, wanted_codes[is_needed])
    numbers = read_numbers(columns, options.decimal, may_be_blank=~is_used)
    rewards = as_rewards(columns, numbers["reward"], options.minimize)

    codes, first_rows, slots = np.unique(given_codes, return_index=True, return_inverse=True)
    _check_repeats(columns, given, rewards, np.where(is_used, first_rows[slots], np.arange(len(slots))))
    places = np.searchsorted(codes, wanted_codes).clip(max=len(codes) - 1)
    if (is_missing := is_needed & (codes[places] != wanted_codes)).any():
        row, others = np.argmax(is_missing), len(np.unique(wanted_codes[is_missing])) - 1
        raise ValueError(
            f"there is no reward for {name_keys(wanted, row)}, which the model has on "
            f"{model.columns.where(row)}{f', nor for {others} more' if others else ''}. "
            "Add a row, with 0 if it pays nothing."
        )

    is_lost = ~is_used & pays(rewards)
    if "state" in given:
        worth = options.endings.worth(model.states.names, model.is_terminal)
        is_paid = np.False_ if worth is None else rewards == worth[given["state"].codes]
        for row in np.flatnonzero(is_lost & has_ended & ~is_paid)[:1]:
            label = given["state"].of(row)
            columns.warn(row, f"state {label!r} is terminal, so its reward is ignored. {PAYOFF_ADVICE}")
    for row in np.flatnonzero(is_lost & ~has_ended & ~np.isin(given_codes, wanted_codes))[:1]:
        cause = f"the model has no transition for {name_keys(given, row)}"
        if "next_state" not in given:
            raise columns.error(row, f"{cause}. Add its transitions, or remove this row.")
        columns.warn(row, f"{cause}, so its reward is never paid.")  # as in a full (S, A, S) array
    return np.where(is_needed, rewards[first_rows[places]], 0)


def _warn_of_ignored_keys(columns: Columns, known: Mapping[str, Sequence[str]]) -> None:
    """Under a heading such as `move`, the actions go unread, and each reward counts for all of them."""
    absent = [name for name in known if name not in columns.labels]
    if not absent:
        return
    for heading, cells in columns.ignored_cells(np.arange(min(len(columns.lines), _ROWS_SAMPLED))).items():
        labels = set(filter(None, cells))
        for name in absent:
            if labels and labels.issubset(known[name]):
                warn(f"the column {heading!r} is ignored. If it holds the {name}, head it {name!r}.")
                break


def _read_keys(
    columns: Columns, model: Transitions, wanted: dict[str, Labels]
) -> tuple[dict[str, Labels], np.ndarray]:
    """The labels of each row, by the model's numbers, and which rows are those of terminal states."""
    given, has_ended = {}, np.zeros(len(columns.lines), bool)
    for name, key in wanted.items():  # the state comes first
        may_be_blank = has_ended | (name == "next_state" and bool(np.any(model.is_done & (key.codes < 0))))
        given[name] = Labels(key.names, look_up(columns, name, key.names, may_be_blank))
        if name == "state":
            has_ended = model.is_terminal[given[name].codes]
    return given, has_ended


def _combined(keys: dict[str, Labels]) -> np.ndarray:
    """One number for each row's combination of labels."""
    codes = [key.codes + 1 for key in keys.values()]
    return np.asarray(np.ravel_multi_index(codes, [len(key.names) + 1 for key in keys.values()]))


def _check_repeats(
    columns: Columns, keys: dict[str, Labels], rewards: np.ndarray, firsts: np.ndarray
) -> None:
    """`firsts` is the first row with the same labels as each row."""
    for row in np.flatnonzero(rewards != rewards[firsts])[:1]:
        rows = np.flatnonzero(firsts == firsts[row])
        raise columns.error(
            rows, f"{name_keys(keys, row)} has different rewards.{differing_column(columns, rows)}"
        )
    for row in np.flatnonzero((firsts != np.arange(len(firsts))) & (rewards != 0))[:1]:
        rows = np.flatnonzero(firsts == firsts[row])
        columns.warn(rows, f"the reward of {name_keys(keys, row)} is repeated, and is paid only once.")
