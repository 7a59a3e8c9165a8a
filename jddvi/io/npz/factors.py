"""The arrays of formats 3 and 5, which keep shared rows, shocks and lists of pairs as they are."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from jddvi._base.checks import float_type
from jddvi._base.repeats import first_repeat
from jddvi._base.types import EitherArray
from jddvi.io.npz.archives import check_indices, check_lengths, damaged
from jddvi.mdp import MDP
from jddvi.mdp.build.pair_lists import MAX_ACTIONS
from jddvi.mdp.build.pair_tables import PairList, listed_table
from jddvi.mdp.build.parts import Options
from jddvi.mdp.model import assemble
from jddvi.transitions.base import row_matrix

DENSE_SHARE = 2 / 3  # with more nonzeros than this, a full array is the smaller
SCHEMA = {
    "num_actions": ("iu", 0),
    "rewards": ("f", 1),
    "pair_rows": ("iu", 1),
    "row_lengths": ("iu", 1),
    "shock_chain": ("f", 2),
}


def arrays_of(mdp: MDP) -> dict[str, EitherArray | np.int64] | None:
    """The pairs and their rows, or None for a model without such structure."""
    rewards = None if mdp.stored_rewards is None else np.asarray(mdp.stored_rewards)
    if (factors := mdp.transitions.factors(rewards)) is None:
        return None
    num_pairs, chain = mdp.num_states * mdp.num_actions, factors.rows.shock_chain
    kept = factors.pairs < num_pairs
    rows = (
        sp.csr_array((0, 0), dtype=mdp.dtype)
        if chain is not None
        else row_matrix(factors.rows, mdp.transitions.num_states)
    )
    return {
        "num_actions": np.int64(mdp.num_actions),
        "pairs": factors.pairs[kept].astype(np.int32 if num_pairs < 2**31 else np.int64),
        "rewards": factors.rewards[kept],
        "pair_rows": factors.picks[kept],
        "row_lengths": np.diff(rows.indptr),
        "next_states": rows.indices.astype(np.int32),
        "probabilities": rows.data,
        "shock_chain": np.zeros((0, 0), mdp.dtype) if chain is None else np.asarray(chain),
    }


def check_sizes(arrays: dict[str, np.ndarray]) -> None:
    num_states, num_actions = len(arrays["terminal"]), int(arrays["num_actions"])
    lengths, chain = arrays["row_lengths"], arrays["shock_chain"]
    if not (0 < num_actions <= MAX_ACTIONS and num_states):
        raise damaged(f"it has {num_states} states and {num_actions} actions")
    check_lengths(arrays, "pairs", "rewards", "pair_rows")
    check_lengths(arrays, "next_states", "probabilities")
    check_indices(arrays, row_lengths=len(arrays["next_states"]) + 1)
    check_indices(arrays, pair_rows=num_states + 1 if chain.size else len(lengths))
    if lengths.sum() != len(arrays["next_states"]):
        raise damaged("'row_lengths' do not add up to the length of 'next_states'")
    if (index := first_repeat(arrays["pairs"])) is not None:
        raise damaged(f"'pairs' holds {arrays['pairs'][index]} twice")
    if chain.size and (num_states % len(chain) or arrays["num_hidden_states"] or not _is_grid(arrays)):
        raise damaged(f"a 'shock_chain' of shape {chain.shape} does not fit its states and pairs")


def model_of(arrays: dict[str, np.ndarray], terminal: Any, normalize: bool) -> MDP:
    """The model, with its hidden states and a discount of 0."""
    num_hidden = int(arrays["num_hidden_states"])
    shape = len(arrays["terminal"]) + num_hidden, int(arrays["num_actions"])
    picks, rewards, chain = arrays["pair_rows"].astype(np.int32), arrays["rewards"], arrays["shock_chain"]
    options = {"terminal": terminal, "normalize": normalize}
    if chain.size:
        choices, rewards = (x.reshape(-1, len(chain), shape[1]) for x in (picks // len(chain), rewards))
        choices = choices[:1] if (choices == choices[0]).all() else choices
        return MDP.from_shocks(choices, chain, rewards, 0, **options)

    ends = np.append(0, np.cumsum(arrays["row_lengths"], dtype=np.int64))
    entries = arrays["probabilities"], arrays["next_states"], ends
    rows = sp.csr_array(entries, shape=(len(ends) - 1, shape[0]))
    if not _is_grid(arrays):
        listed = PairList.of(arrays["pairs"], rewards, shape)
        table = listed_table(listed, rows, float_type(rows, rewards), Options(**options), picks)
        return assemble(table, 0, None)
    # Without the empty rows at the end, since the constructor adds its own.
    rows = rows[: max(1, int(np.searchsorted(ends, ends[-1])))]
    outcomes = rows.toarray() if rows.nnz > DENSE_SHARE * np.prod(rows.shape) else rows
    picks, rewards = (np.pad(x.reshape(-1, shape[1]), ((0, num_hidden), (0, 0))) for x in (picks, rewards))
    return MDP.from_afterstates(picks, outcomes, rewards, 0, **options)


def _is_grid(arrays: dict[str, np.ndarray]) -> bool:
    """Whether every pair is listed, in order."""
    pairs, count = arrays["pairs"], len(arrays["terminal"]) * int(arrays["num_actions"])
    return len(pairs) == count and np.array_equal(pairs, np.arange(count))
