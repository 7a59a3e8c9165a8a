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


def two_outcomes(numbers, layout="coo"):
    """Both lead from state 0 to state 1, which stays where it is."""
    matrix = sp.csr_array((np.array(numbers), [1, 1, 1], [0, 2, 3]), shape=(2, 2))
    return matrix if layout == "csr" else matrix.tocoo()


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("layout", ["coo", "csr"])
def test_outcomes_that_share_a_next_state_keep_their_own_rewards(layout):
    probs, rewards = two_outcomes([0.25, 0.75, 1], layout), two_outcomes([8, 4, 1], layout)
    for mdp in (
        MDP.from_sparse(probs, rewards, 0.9),
        MDP.from_sparse([probs], [rewards], 0.9),
        jddvi.io.from_mdptoolbox([probs], [rewards], 0.9),
    ):
        assert_allclose(mdp.rewards, [[0.25 * 8 + 0.75 * 4], [1]])
    assert probs.nnz == rewards.nnz == 3
    loop = [sp.coo_array((numbers, ([0, 0], [0, 0]))) for numbers in ([0.5, 0.5], [2, 4])]
    assert MDP.from_sparse(*loop, 0.9).rewards == 3


@pytest.mark.parametrize("layout", ["coo", "csr"])
def test_repeated_rewards_that_match_no_outcomes_get_a_warning(layout):
    chain, rewards = np.array([[0, 1], [0, 1]]), two_outcomes([8, 4, 1], layout)
    by_pair = sp.coo_array(([8, 4, 1], ([0, 0, 1], [0, 0, 0])))
    for build in (
        lambda: MDP.from_sparse(sp.csr_array(chain), rewards, 0.9),
        lambda: MDP.from_sparse([chain], [rewards], 0.9),
        lambda: MDP.from_sparse(chain, by_pair, 0.9),
        lambda: MDP.from_dense(chain, rewards, 0.9),
        lambda: MDP.from_dense(chain, [0, 0], 0.9).replace(rewards=by_pair),
        lambda: jddvi.io.from_mdptoolbox([chain], [rewards], 0.9),
        lambda: jddvi.io.from_mdptoolbox([chain], by_pair, 0.9),
        lambda: jddvi.io.from_mdptoolbox([chain], [by_pair], 0.9),
    ):
        with pytest.warns(UserWarning, match=r"repeated entries, the first at \[0, "):
            assert_allclose(build().rewards, [[12], [1]])


def test_a_probability_that_was_listed_twice_is_not_left_to_normalize():
    with pytest.raises(ValueError, match=r"sum to 2, not 1: an entry is repeated[^=]*$"):
        MDP.from_sparse(two_outcomes([1, 1, 1]), [0, 0], 0.9)
