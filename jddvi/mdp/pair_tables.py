"""From concrete rows, one for each of all pairs or of a list of them, to the parts of a model."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jddvi._base import checks
from jddvi._base.numerics import is_concrete
from jddvi.mdp import row_sums
from jddvi.mdp.distinct import Matrix
from jddvi.mdp.episodes import warn_of_unpaid_rewards
from jddvi.mdp.layouts import store_matrix, store_pairs
from jddvi.mdp.parts import Options, Table, check_pairs
from jddvi.mdp.rows import MIN_ENTRIES, NO_ROW, Rows, checked_rows
from jddvi.transitions import Factors, Pairs, Storage
from jddvi.transitions.pairs import slots_per_state

LISTED_SHARE = 1 / 4  # a model stays a list of pairs if that needs at most this share of S·A slots


class PairList(NamedTuple):
    """L different pairs in any order, with their rewards, in a model of the shape (S, A)."""

    states: np.ndarray
    actions: np.ndarray
    rewards: Any
    shape: tuple[int, int]

    @classmethod
    def of(cls, pairs: np.ndarray, rewards: Any, shape: tuple[int, int]) -> "PairList":
        """From the numbers s·A + a."""
        states, actions = np.divmod(pairs.astype(np.int64, copy=False), shape[1])
        return cls(states, actions, rewards, shape)

    def place(self, index: int, _: int = 0) -> str:
        return row_sums.name_pair(self.states[index], self.actions[index])

    def counts(self) -> np.ndarray:
        return np.bincount(self.states, minlength=self.shape[0])

    def as_table(self, entries: Any, unlisted: Any) -> Any:
        """An entry for each pair, as (S, A)."""
        table = checks.namespace(entries).full(self.shape, unlisted, entries.dtype)
        if not is_concrete(entries):
            return table.at[self.states, self.actions].set(entries, unique_indices=True)
        table[self.states, self.actions] = entries
        return table


def grid_table(
    matrix: Matrix,
    rewards: Any,
    dtype: np.dtype,
    options: Options,
    suspect: Callable[[int, int], str],
    width: int | None = None,
) -> Table:
    """For a matrix with row s·A + a, rewards (S, A) and concrete terminal states. See `store_matrix`."""
    rewards, mask, terminal, in_use = check_pairs(rewards, options.action_mask, options.terminal, dtype)
    rows = checked_rows(matrix, in_use, dtype, options, suspect)
    if options.detect_structure and is_concrete(rewards):
        # An action that only its reward bars stays listed, since `replace` can allow it again.
        is_listed = (rows.picks != NO_ROW).reshape(rewards.shape) & (True if mask is None else mask)
        if terminal is not None:
            is_allowed = rewards[terminal] > -np.inf
            is_listed[terminal] = is_allowed & ~is_allowed.all(axis=1, keepdims=True)
        if _are_few(np.count_nonzero(is_listed, axis=1), rewards.shape[1]):
            pairs = np.flatnonzero(is_listed)
            listed = PairList.of(pairs, rewards.ravel()[pairs], rewards.shape)
            return _as_list(listed, Rows(rows.matrix, rows.picks[pairs]), terminal, options)
    return Table(_as_grid(rows, rewards.shape[1], terminal, options, width), rewards, mask, terminal)


def listed_table(
    listed: PairList, matrix: Matrix, dtype: np.dtype, options: Options, picks: np.ndarray | None = None
) -> Table:
    """For a matrix with the row of each listed pair, or of which they pick one. Other pairs are masked.

    A terminal state that has no pairs allows every action.
    """
    terminal = checks.check_flags(options.terminal, "terminal", listed.shape[:1])
    if not is_concrete(terminal):
        raise ValueError("a list of pairs needs to know the terminal states: pass them as a concrete array")
    listed, in_use = _checked_rewards(listed, terminal, dtype)

    def suspect(index: int, _: int) -> str:
        return "" if matrix[[index if picks is None else picks[index]]].sum() else checks.FORBID_THE_ACTION

    rows = checked_rows(matrix, in_use[:, None], dtype, options, suspect, listed.place, picks)
    counts = listed.counts()
    if _are_few(counts, listed.shape[1]):
        return _as_list(listed, rows, terminal, options)

    rows = Rows(rows.matrix, listed.as_table(rows.picks, NO_ROW).ravel())
    rewards = checks.apply_flags(listed.as_table(listed.rewards, -np.inf), None, terminal)
    mask = listed.as_table(np.ones(len(listed.states), bool), False)
    mask[counts == 0] = True
    return Table(
        _as_grid(rows, listed.shape[1], terminal, options), rewards, None if mask.all() else mask, terminal
    )


def _checked_rewards(listed: PairList, terminal: Any, dtype: np.dtype) -> tuple[PairList, Any]:
    """`check_pairs` for a list: with 0 for the rewards of terminal states, and which rows must be valid."""
    given, states = listed.rewards, listed.states
    rewards, xp = checks.cast(given, dtype), checks.namespace(given)
    is_terminal = np.zeros(listed.shape[0], bool) if terminal is None else terminal
    has_ended, is_allowed = is_terminal[states], rewards != -np.inf
    if xp is np:
        checks.refuse(
            ~np.isfinite(rewards) & (given != -np.inf) & ~has_ended,
            lambda i: f"the reward of {listed.place(i)} is {given[i]}, which is not finite in {dtype}",
        )
        if terminal is not None:
            best = np.full(listed.shape[0], -np.inf)
            np.fmax.at(best, states, rewards)
            warn_of_unpaid_rewards(best[:, None], terminal)
    has_action = np.zeros(listed.shape[0], bool)
    has_action[states[is_allowed] if xp is np and not is_allowed.all() else states] = True
    checks.refuse(
        ~has_action & ~is_terminal,
        lambda s: f"state {s} has no allowed action, and is not terminal: none is listed, or each pays -inf",
    )
    if terminal is not None:
        rewards = xp.where(has_ended & (is_allowed | ~has_action[states]), 0, rewards)
    return listed._replace(rewards=rewards), is_allowed & ~has_ended


def _are_few(counts: np.ndarray, num_actions: int) -> bool:
    num_pairs = len(counts) * num_actions
    num_slots = slots_per_state(np.maximum(counts, 1)).sum()
    return num_pairs >= MIN_ENTRIES and num_slots <= LISTED_SHARE * num_pairs


def _as_grid(
    rows: Rows, num_actions: int, terminal: Any, options: Options, width: int | None = None
) -> Storage:
    if terminal is not None:
        states = np.repeat(np.arange(len(terminal)), num_actions)
        rows = rows.with_stays(states, terminal[states])
    return store_pairs(rows, num_actions, options.detect_structure, width)


def _as_list(listed: PairList, rows: Rows, terminal: Any, options: Options) -> Table:
    (states, actions, rewards, shape), is_open = listed, None
    if terminal is not None:
        is_open = listed.counts() == 0
        extra = (0, int(is_open.sum()))  # one pair stands for all actions of such a state
        states, actions = np.append(states, np.flatnonzero(is_open)), np.pad(actions, extra)
        rewards = checks.namespace(rewards).pad(rewards, extra)
        rows = Rows(rows.matrix, np.pad(rows.picks, extra)).with_stays(states, terminal[states])
    pairs, kept = states * shape[1] + actions, rows.in_use()
    order, (matrix, picks) = np.argsort(pairs, kind="stable"), rows.only(kept, len(kept) + 1)
    inner = store_matrix(matrix, 1, options.detect_structure)
    storage = Pairs.of(Factors(pairs[order], picks[order], rewards[order], inner), shape, terminal, is_open)
    return Table(storage, None, None, terminal)
