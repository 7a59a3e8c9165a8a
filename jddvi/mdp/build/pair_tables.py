"""From concrete rows, one for each of a list of pairs, to the parts of a model."""

from typing import Any, NamedTuple

import numpy as np

from jddvi._base import checks
from jddvi._base.numerics import is_concrete
from jddvi._base.types import EitherArray
from jddvi.mdp.build import row_sums
from jddvi.mdp.build.distinct import Matrix
from jddvi.mdp.build.layouts import store_matrix, store_pairs
from jddvi.mdp.build.parts import Options, Table
from jddvi.mdp.build.rows import MIN_ENTRIES, NO_ROW, Rows, checked_rows
from jddvi.mdp.episodes import warn_of_unpaid_rewards
from jddvi.transitions import Factors, Pairs
from jddvi.transitions.pairs import slots_per_state

LISTED_SHARE = 1 / 4  # a model stays a list of pairs if that needs at most this share of S·A slots


class PairList(NamedTuple):
    """L different pairs in any order, with their rewards, in a model of the shape (S, A)."""

    states: np.ndarray
    actions: np.ndarray
    rewards: EitherArray
    shape: tuple[int, int]

    @classmethod
    def of(cls, pairs: np.ndarray, rewards: EitherArray, shape: tuple[int, int]) -> "PairList":
        """From the numbers s·A + a."""
        states, actions = np.divmod(pairs.astype(np.int64, copy=False), shape[1])
        return cls(states, actions, rewards, shape)

    def place(self, index: int, _: int = 0) -> str:
        return row_sums.name_pair(self.states[index], self.actions[index])

    def counts(self) -> np.ndarray:
        return np.bincount(self.states, minlength=self.shape[0])

    def as_table(self, entries: EitherArray, unlisted: float) -> Any:
        """An entry for each pair, as (S, A)."""
        table = checks.namespace(entries).full(self.shape, unlisted, entries.dtype)
        if not is_concrete(entries):
            return table.at[self.states, self.actions].set(entries, unique_indices=True)
        table[self.states, self.actions] = entries
        return table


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
    if are_few(counts, listed.shape[1]):
        return _as_list(listed, rows, terminal, options)

    rows = Rows(rows.matrix, listed.as_table(rows.picks, NO_ROW).ravel())
    rewards = checks.apply_flags(listed.as_table(listed.rewards, -np.inf), None, terminal)
    mask = listed.as_table(np.ones(len(listed.states), bool), False)
    mask[counts == 0] = True
    storage = store_pairs(rows.with_terminal(terminal), listed.shape[1], options.detect_structure)
    return Table(storage, rewards, None if mask.all() else mask, terminal)


def _checked_rewards(listed: PairList, terminal: np.ndarray | None, dtype: np.dtype) -> tuple[PairList, Any]:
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


def are_few(counts: np.ndarray, num_actions: int) -> bool:
    """Whether states that allow these numbers of actions are best stored as a list of pairs."""
    num_pairs = len(counts) * num_actions
    num_slots = slots_per_state(np.maximum(counts, 1)).sum()
    return num_pairs >= MIN_ENTRIES and num_slots <= LISTED_SHARE * num_pairs


def store_list(
    listed: PairList, rows: Rows, terminal: np.ndarray | None, is_open: np.ndarray | None, detect: bool
) -> Pairs:
    """The form for pairs of which each state has at least one. `Pairs` describes the flags."""
    pairs, kept = listed.states * listed.shape[1] + listed.actions, rows.in_use()
    order, (matrix, picks) = np.argsort(pairs, kind="stable"), rows.only(kept, len(kept) + 1)
    factors = Factors(pairs[order], picks[order], listed.rewards[order], store_matrix(matrix, 1, detect))
    return Pairs.of(factors, listed.shape, terminal, is_open)


def _as_list(listed: PairList, rows: Rows, terminal: np.ndarray | None, options: Options) -> Table:
    (states, actions, rewards, shape), is_open = listed, None
    if terminal is not None:
        is_open = listed.counts() == 0
        extra = (0, int(is_open.sum()))  # one pair stands for all actions of such a state
        states, actions = np.append(states, np.flatnonzero(is_open)), np.pad(actions, extra)
        rewards = checks.namespace(rewards).pad(rewards, extra)
        rows = Rows(rows.matrix, np.pad(rows.picks, extra)).with_stays(states, terminal[states])
    storage = store_list(
        PairList(states, actions, rewards, shape), rows, terminal, is_open, options.detect_structure
    )
    return Table(storage, None, None, terminal)
