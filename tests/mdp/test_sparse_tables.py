import jax
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import jddvi
from jddvi import MDP
from jddvi.transitions import Ragged, Successors
from tests import catalog

NEXT_STATES, PROBS, REWARDS = catalog.random_rows()
DENSE = catalog.to_dense(NEXT_STATES, PROBS)


@pytest.mark.parametrize("kind", ["matrix", "array"])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "lil", "dok", "dia", "bsr"])
def test_every_format(layout, kind):
    make = getattr(sp, f"{layout}_{kind}")
    for matrix in (make(DENSE.reshape(36, 12)), [make(DENSE[:, action]) for action in range(3)]):
        assert_allclose(MDP.from_sparse(matrix, REWARDS, 0.9).to_dense(), DENSE)


def test_unsorted_and_repeated_entries_add_up_and_are_left_as_they_were():
    matrix = sp.csr_array(
        (PROBS.ravel().copy(), NEXT_STATES.ravel().copy(), np.arange(0, 109, 3)), shape=(36, 12)
    )
    mdp = MDP.from_sparse(matrix, REWARDS, 0.9)
    assert isinstance(mdp.transitions, Successors)
    assert_allclose(mdp.to_dense(), DENSE)
    assert (matrix.indices == NEXT_STATES.ravel()).all() and (matrix.data == PROBS.ravel()).all()


def test_a_negative_entry_does_not_hide_in_a_sum():
    with pytest.raises(ValueError, match="state 0, action 0 is negative"):
        MDP.from_sparse(sp.coo_array(([1.5, -0.5], ([0, 0], [0, 0]))), [0], 0.9)


@pytest.mark.parametrize("num_actions", [2, 3])
def test_rewards_per_transition_in_every_layout(num_actions):
    rng = np.random.default_rng(0)
    probs, rewards = rng.dirichlet(np.ones(3), (3, num_actions)), rng.normal(size=(3, num_actions, 3))
    stacked, listed = sp.csr_array(probs.reshape(-1, 3)), [sp.csr_array(p) for p in probs.swapaxes(0, 1)]
    for matrix, given in [
        (stacked, rewards),
        (stacked, rewards.reshape(-1, 3)),
        (listed, sp.csr_array(rewards.reshape(-1, 3))),
        (listed, list(rewards.swapaxes(0, 1))),
        (stacked, [sp.csr_array(r) for r in rewards.swapaxes(0, 1)]),
        (stacked, list(rewards.swapaxes(0, 1))) if num_actions != 3 else (listed, rewards.swapaxes(0, 1)),
    ]:
        assert_allclose(MDP.from_sparse(matrix, given, 0.9).rewards, (probs * rewards).sum(-1))


def test_names_a_wrong_shape():
    with pytest.raises(ValueError, match=r"\(S·A, S\).*not \(5, 2\)"):
        MDP.from_sparse(sp.csr_array(np.full((5, 2), 0.5)), [0, 0], 0.9)
    with pytest.raises(ValueError, match=r"action 1 has shape \(3, 3\)"):
        MDP.from_sparse([sp.eye_array(2), sp.eye_array(3)], [0, 0], 0.9)
    with pytest.raises(ValueError, match="from_sparse"):
        MDP.from_dense(sp.eye_array(2), [0, 0], 0.9)


@pytest.mark.parametrize(("full_row", "dtype"), [(False, np.float64), (True, np.float64), (True, np.float32)])
def test_memory_follows_the_nonzeros(full_row, dtype):
    n = 100_000
    matrix = sp.eye_array(n, format="csr")
    if full_row:
        matrix = sp.vstack([sp.csr_array(np.full((1, n), 1 / n)), matrix[1:]])
    rewards = np.linspace(0, 1, n)
    mdp = MDP.from_sparse(matrix.astype(dtype), rewards.astype(dtype), 0.9)
    assert isinstance(mdp.transitions, Ragged) == full_row
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(mdp)) < 24 * matrix.nnz

    discount = float(mdp.discount)
    truth = np.asarray(mdp.rewards, float)[:, 0] / (1 - discount)
    if full_row:
        truth[0] = discount * truth[1:].sum() / (n - discount)
    solution = jddvi.solve(mdp)
    # A plain sum over the full row could prove no better than 0.3 in float32.
    assert np.abs(solution.values - truth).max() <= solution.error_bound < 1e4 * np.finfo(dtype).eps + 1e-9
