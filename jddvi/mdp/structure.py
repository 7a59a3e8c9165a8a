"""The structure of a plain table, which a solve looks for once and then remembers.

Which form is fastest depends on the numbers in a table. To JAX, a model in that form would be another pytree
for each table, and its derivative would lack the entries that were left out. So a constructor returns the
plain form, and keeps the other outside the leaves.
"""

import dataclasses
import operator
from contextlib import nullcontext
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from jddvi._base import checks
from jddvi._base.entry import quickly_compiled
from jddvi._base.numerics import is_concrete, is_immutable, to_device
from jddvi.graph.end_components import Loops, Pattern, find_loops
from jddvi.mdp.build.distinct import Matrix, distinct_rows
from jddvi.mdp.build.layouts import store_pairs
from jddvi.mdp.build.pair_tables import PairList, are_few, store_list
from jddvi.mdp.build.rows import Rows, sparse_if_worthwhile
from jddvi.mdp.discounts import with_one_discount
from jddvi.mdp.stored import Model, Stored, unlabelled
from jddvi.transitions import Storage


class Structure(NamedTuple):
    """A faster form of a table, and the roundings that adding up its repeated entries took."""

    transitions: Storage
    roundings: Array | None


@dataclasses.dataclass
class Memo:
    """What is known of a table's structure. It lasts as long as the storage form that it is attached to."""

    is_searched: bool = False
    structure: Structure | None = None
    # The analysis of the plain model, and the one that goes with it in the faster form.
    loops: tuple[Loops | None, Loops | None] = (None, None)


def attach_memo(transitions: Storage) -> None:
    """Let solves look for structure in this table. A copy that JAX rebuilds from leaves has no memo."""
    vars(transitions)["_memo"] = Memo()


def for_solving(mdp: Model) -> Model:
    """The model without its labels, and compressed if its constructor left that to the first solve."""
    memo, mdp = memo_of(mdp), unlabelled(mdp)
    if memo is None or memo.structure is None:
        return mdp
    with jax.core.eval_context() if is_concrete(mdp) else nullcontext():
        compressed, (plain_loops, loops) = with_structure(mdp, memo.structure), memo.loops
    if mdp.stored_loops is not None and mdp.stored_loops is not plain_loops and is_concrete(compressed):
        memo.loops = _, loops = mdp.stored_loops, analysed(compressed).stored_loops
    return dataclasses.replace(compressed, stored_loops=None if mdp.stored_loops is None else loops)


def analysed(mdp: Model) -> Model:
    """The model with the loops of the model that is solved in its place."""
    if mdp.stored_discounts is None or not mdp.is_undiscounted:
        return with_loops(mdp)
    if not is_concrete(mdp) or np.ndim(mdp.discount):
        return mdp
    with jax.core.eval_context():
        return dataclasses.replace(mdp, stored_loops=with_loops(with_one_discount(mdp)).stored_loops)


def memo_of(mdp: Stored) -> Memo | None:
    memo = vars(mdp.transitions).get("_memo")
    if memo is not None and not memo.is_searched:
        memo.structure, memo.is_searched = find_structure(mdp), True
    return memo


def find_structure(mdp: Stored) -> Structure | None:
    """None if the table has no faster form, or cannot be read now."""
    plain, flags = mdp.transitions, (mdp.stored_mask, mdp.stored_terminal)
    if not is_concrete(plain, flags) or (matrix := plain.plain_rows()) is None:
        return None
    if not np.min(matrix.data if sp.issparse(matrix) else matrix, initial=0) >= 0:
        return None  # a sum must not hide the fault from the solve
    matrix, picks = distinct_rows(matrix)
    matrix, roundings = _without_repeats(matrix) if sp.issparse(matrix) else (sparse_if_worthwhile(matrix), 0)

    mask, terminal = jax.tree.map(np.asarray, flags)
    is_listed = (matrix.sum(axis=1) > 0)[picks].reshape(plain.num_states, -1)
    if mask is not None:
        is_listed &= mask | ~mask.any(axis=1, keepdims=True)  # a terminal state allows all if it allows none
    counts = np.count_nonzero(is_listed, axis=1)
    if counts.all() and are_few(counts, plain.num_actions):
        pairs = np.flatnonzero(is_listed)
        listed = PairList.of(pairs, np.zeros(len(pairs), plain.dtype), is_listed.shape)
        found: Storage = store_list(listed, Rows(matrix, picks[pairs]), terminal, None, detect=True)
    else:
        found = store_pairs(Rows(matrix, picks), plain.num_actions, detect=True)
    if len({jax.tree.structure(form) for form in (found, plain)}) == 1:
        return None
    return Structure(*to_device((found, np.int32(roundings) if roundings else None)))


def with_structure(mdp: Model, structure: Structure) -> Model:
    """The same model in the faster form, still without the analysis of its loops."""
    transitions, roundings = structure
    mdp = dataclasses.replace(mdp, transitions=transitions, entry_roundings=roundings, stored_loops=None)
    if transitions.own_rewards is None:
        return mdp
    rewards = _listed_rewards(transitions, mdp.stored_rewards, mdp.stored_mask, mdp.stored_terminal)
    transitions = transitions.replace(rewards=rewards)
    return dataclasses.replace(mdp, transitions=transitions, stored_rewards=None, stored_mask=None)


@jax.jit
def _listed_rewards(
    transitions: Storage, rewards: Array, mask: Array | None, terminal: Array | None
) -> Array:
    """They are NaN if a reward allows an action that has no row, so that the solve finds that fault."""
    rewards = checks.apply_flags(rewards, mask, terminal)
    listed = transitions.with_rewards(rewards.T).own_rewards
    assert listed is not None
    return jnp.where((listed != -jnp.inf).sum() == (rewards != -jnp.inf).sum(), listed, jnp.nan)


def _without_repeats(given: sp.csr_array) -> tuple[Matrix, int]:
    """With sorted entries, none of them 0 or repeated; and the most additions that any one took."""
    matrix = given.copy()
    matrix.eliminate_zeros()
    lengths = np.diff(matrix.indptr)
    matrix.sum_duplicates()
    return matrix, int((lengths - np.diff(matrix.indptr)).max())


def with_loops(mdp: Model) -> Model:
    """The model with its analysis, if it is an episodic table with no discount.

    A model without terminal states is more likely meant for a finite horizon or an average, which need none.
    """
    if not (mdp.is_undiscounted and mdp.transitions.is_tabulated and mdp.stored_terminal is not None):
        return mdp if mdp.stored_loops is None else dataclasses.replace(mdp, stored_loops=None)
    if not is_concrete(mdp) or np.ndim(mdp.discount):
        return mdp
    with jax.core.eval_context():
        loops = pattern_and_loops(mdp)[1]
    return dataclasses.replace(mdp, stored_loops=loops._replace(ceiling=None))


def pattern_and_loops(mdp: Stored) -> tuple[Pattern, Loops]:
    """The model's table keeps the latest of these, so that a solve need not check the analysis again."""
    table, parts = mdp.transitions, _parts_of_pattern(mdp)
    known_parts, rest, loops = vars(table).get("_loops", (None,) * 3)
    if known_parts and all(map(operator.is_, parts, known_parts)):
        return Pattern(table, *rest), loops
    pattern = model_pattern(mdp)
    loops = find_loops(pattern, mdp.stored_loops)
    if table.is_tabulated and is_immutable(table, parts, loops.fingerprint):
        vars(table)["_loops"] = parts, pattern[1:], loops
    return pattern, loops


def model_pattern(mdp: Stored) -> Pattern:
    return Pattern(mdp.transitions, *_model_signs(mdp.transitions, *_parts_of_pattern(mdp)))


def _parts_of_pattern(mdp: Stored) -> tuple[Array | None, ...]:
    return mdp.stored_rewards, mdp.stored_mask, mdp.stored_terminal, mdp.stored_terminal_values


@quickly_compiled
def _model_signs(
    transitions: Storage,
    rewards: Array | None,
    mask: Array | None,
    terminal: Array | None,
    worth: Array | None,
) -> tuple[Any, ...]:
    rewards = None if rewards is None else checks.apply_flags(rewards, mask, terminal).T
    return Pattern.of(transitions, rewards, terminal, worth)[1:]
