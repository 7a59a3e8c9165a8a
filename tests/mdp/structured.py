"""Small models of each kind of structure, each with the full array that it stands for."""

from unittest import mock

import numpy as np
import scipy.sparse as sp

from jddvi import MDP
from jddvi.mdp.build import pair_tables

DISCOUNT = 0.9


def distributions(rng, num_rows, size, count=3):
    rows = np.zeros((num_rows, size))
    np.add.at(
        rows,
        (np.arange(num_rows)[:, None], rng.integers(0, size, (num_rows, count))),
        rng.random((num_rows, count)),
    )
    return rows / rows.sum(axis=1, keepdims=True)


def afterstate_arrays(seed=0):
    rng = np.random.default_rng(seed)
    rewards = np.where(rng.random((12, 4)) < [0, 0.3, 0.3, 0.3], -np.inf, rng.normal(size=(12, 4)))
    return rng.integers(0, 5, (12, 4)), distributions(rng, 5, 12), rewards


def shock_arrays(seed=0, shape=(4,)):
    rng = np.random.default_rng(seed)
    rewards = np.where(rng.random((4, 3, 4)) < [0, 0.3, 0.3, 0.3], -np.inf, rng.normal(size=(4, 3, 4)))
    return rng.integers(0, 4, shape), rng.dirichlet(np.ones(3), 3), rewards


def pair_arrays(seed=0):
    """One state has 30 of the 40 actions, two have 7 or 8, and the others up to 3, in no order."""
    rng = np.random.default_rng(seed)
    counts = [30, 1, 2, 7, 3, 1, 8, 2, 2, 1, 3, 2]
    actions = np.concatenate([np.append(rng.permutation(39)[: count - 1], 39) for count in counts])
    order = rng.permutation(len(actions))
    states = np.repeat(np.arange(12), counts)
    return states[order], actions[order], distributions(rng, len(order), 12), rng.normal(size=len(order))


def from_pairs_as_a_list(*args, **options):
    """As a large model would be."""
    with mock.patch.object(pair_tables, "MIN_ENTRIES", 0):
        return MDP.from_pairs(*args, **options)


def afterstates(convert=np.asarray, seed=0, **options):
    picks, outcomes, rewards = afterstate_arrays(seed)
    return (
        MDP.from_afterstates(picks, convert(outcomes), rewards, DISCOUNT, **options),
        outcomes[picks],
        rewards,
    )


def shocks(shape=(4,), seed=0, **options):
    choices, chain, rewards = shock_arrays(seed, shape)
    dense = np.einsum("xzay,zw->xzayw", np.eye(4)[np.broadcast_to(choices, rewards.shape)], chain)
    mdp = MDP.from_shocks(choices, chain, rewards, DISCOUNT, **options)
    return mdp, dense.reshape(12, 4, 12), rewards.reshape(12, 4)


def pairs(build=from_pairs_as_a_list, seed=0, **options):
    states, actions, matrix, listed = pair_arrays(seed)
    dense, rewards = np.zeros((12, 40, 12)), np.full((12, 40), -np.inf)
    dense[states, actions], rewards[states, actions] = matrix, listed
    return build(states, actions, sp.csr_array(matrix), listed, DISCOUNT, **options), dense, rewards


KINDS = {
    "afterstates": afterstates,
    "sparse afterstates": lambda **options: afterstates(sp.csr_array, **options),
    "shocks": shocks,
    "shocks with choices by state": lambda **options: shocks((4, 3, 4), **options),
    "listed pairs": pairs,
    "few pairs": lambda **options: pairs(MDP.from_pairs, **options),
}
MAIN = ["afterstates", "shocks", "listed pairs"]
TERMINAL = np.isin(np.arange(12), [3, 7, 9])
ENDS = {"terminal": TERMINAL, "terminal_values": np.where(np.arange(12) == 9, -np.inf, np.arange(12.0))}
