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
from jddvi.transitions import Factors, Pairs
from jddvi.transitions.pairs import slots_per_state

LISTED_SHARE = 1 / 4  # a model stays a list of pairs if that needs at most this share of S·A slots


class PairList(NamedTuple):
    """L different pairs s·A + a in any order, with their rewards, in a model of the shape (S, A)."""

    pairs: np.ndarray
    rewards: Any
    shape: tuple[int, int]

    def place(self, index: int, _: int = 0) -> str:
        return row_sums.name_pair(*divmod(int(self.pairs[index]), self.shape[1]))

    def counts(self) -> np.ndarray:
        return np.bincount(self.pairs // self.shape[1], minlength=self.shape[0])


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
            listed = PairList(pairs, rewards.ravel()[pairs], rewards.shape)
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

    grid_picks = np.full(np.prod(listed.shape), NO_ROW, np.int32)
    grid_picks[listed.pairs] = rows.picks
    mask = (
        _scattered(listed._replace(rewards=np.ones(len(listed.pairs), bool)), False) | (counts == 0)[:, None]
    )
    storage = _as_grid(Rows(rows.matrix, grid_picks), listed.shape[1], terminal, options)
    rewards = checks.apply_flags(_scattered(listed, -np.inf), None, terminal)
    return Table(storage, rewards, None if mask.all() else mask, terminal)


def _checked_rewards(listed: PairList, terminal: Any, dtype: np.dtype) -> tuple[PairList, Any]:
    """`check_pairs` for a list: with 0 for the rewards of terminal states, and which rows must be valid."""
    given, states = listed.rewards, listed.pairs // listed.shape[1]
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
    has_action[states[is_allowed] if xp is np else states] = True
    checks.refuse(
        ~has_action & ~is_terminal,
        lambda s: f"state {s} has no allowed action, and is not terminal: none is listed, or each pays -inf",
    )
    rewards = xp.where(has_ended & (is_allowed | ~has_action[states]), 0, rewards)
    return listed._replace(rewards=rewards), is_allowed & ~has_ended


def _are_few(counts: np.ndarray, num_actions: int) -> bool:
    num_pairs = len(counts) * num_actions
    return (
        num_pairs >= MIN_ENTRIES and slots_per_state(np.maximum(counts, 1)).sum() <= LISTED_SHARE * num_pairs
    )


def _as_grid(rows: Rows, num_actions: int, terminal: Any, options: Options, width: int | None = None) -> Any:
    if terminal is not None:
        states = np.repeat(np.arange(len(terminal)), num_actions)
        rows = rows.with_stays(states, terminal[states])
    return store_pairs(rows, num_actions, options.detect_structure, width)


def _as_list(listed: PairList, rows: Rows, terminal: Any, options: Options) -> Table:
    (pairs, rewards, shape), is_open = listed, None
    if terminal is not None:
        is_open = listed.counts() == 0
        extra = (0, int(is_open.sum()))  # one pair stands for all actions of such a state
        pairs = np.append(pairs, np.flatnonzero(is_open) * shape[1])
        rewards, states = checks.namespace(rewards).pad(rewards, extra), pairs // shape[1]
        rows = Rows(rows.matrix, np.pad(rows.picks, extra)).with_stays(states, terminal[states])
    kept, order = rows.in_use(), np.argsort(pairs, kind="stable")
    matrix, picks = rows.only(kept, len(kept) + 1)
    factors = Factors(
        pairs[order], picks[order], rewards[order], store_matrix(matrix, 1, options.detect_structure)
    )
    return Table(Pairs.of(factors, shape, terminal, is_open), None, None, terminal)


def _scattered(listed: PairList, fill: float) -> Any:
    """The rewards of a list as (S, A)."""
    xp = checks.namespace(listed.rewards)
    table = xp.full(np.prod(listed.shape), fill, listed.rewards.dtype)
    if xp is not np:
        return table.at[listed.pairs].set(listed.rewards, unique_indices=True).reshape(listed.shape)
    table[listed.pairs] = listed.rewards
    return table.reshape(listed.shape)
