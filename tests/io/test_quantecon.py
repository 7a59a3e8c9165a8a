from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
from quantecon.markov import DiscreteDP, random_discrete_dp

from jddvi.io import from_quantecon
from tests import reference


def puterman():
    """The example in DiscreteDP's documentation, with nonsense in the infeasible row."""
    return DiscreteDP([[5, 10], [-1, -np.inf]], [[(0.5, 0.5), (0, 1)], [(0, 1), (7, -3)]], 0.95)


def shuffled_pairs(as_matrix):
    """The same model with its actions called 1 and 4, and a listed pair that is infeasible."""
    Q = as_matrix([(0, 1), (0, 1), (0, 0), (0.5, 0.5)])
    return DiscreteDP([-1, 10, -np.inf, 5], Q, 0.95, [1, 0, 1, 0], [4, 4, 0, 1])


@pytest.mark.parametrize(
    "make",
    [
        puterman,
        lambda: shuffled_pairs(np.array),
        lambda: shuffled_pairs(scipy.sparse.csc_matrix),
        lambda: random_discrete_dp(8, 3, 0.95, k=2, sparse=True, sa_pair=True, random_state=0),
    ],
    ids=["product", "dense pairs", "sparse pairs", "random"],
)
def test_matches_its_own_solver(make):
    ddp = make()
    theirs = ddp.solve(method="policy_iteration")
    mdp = from_quantecon(ddp)
    assert reference.error(theirs.v, reference.optimal_values(mdp)) < 1e-12
    assert reference.error(theirs.v, reference.policy_values(mdp, theirs.sigma)) < 1e-12


def test_rows_that_quantecon_does_not_check():
    ddp = DiscreteDP([[1.0]], [[[0.9]]], 0.5)
    with pytest.raises(ValueError, match=r"state 0.*action 0"):
        from_quantecon(ddp)
    assert from_quantecon(ddp, normalize=True).to_dense().item() == 1


def unchecked_pairs(**changes):
    """Older versions of QuantEcon let such arrays through."""
    arrays = {"R": [3.0, 4, 5], "Q": np.eye(2)[[0, 1, 1]], "s_indices": [0, 1, 1], "a_indices": [0, 0, 1]}
    return SimpleNamespace(beta=0.9, **arrays | changes)


@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"a_indices": [0, 1, 1]}, r"state 1 and action 1 is repeated, in the rows \[1, 2\]"),
        ({"a_indices": [0, -1, 0]}, r"a_indices\[1\] is -1"),
        ({"a_indices": [0, 0.5, 1]}, r"a_indices\[1\] is 0.5"),
        ({"s_indices": [0, 1, -1]}, r"s_indices\[2\] is -1"),
        ({"s_indices": [0, 1, 2]}, r"s_indices\[2\] is 2, but must be .* 0 to 1"),
        ({"s_indices": [0]}, "s_indices must have the shape of R"),
        ({"R": [1.0]}, r"R must be \(L,\)"),
        ({"Q": [[1, 0], [0, 0], [0, 1]]}, "state 1, action 0 sum to 0, not 1: if the action .* of -inf$"),
    ],
)
def test_a_faulty_pair_is_named(changes, message, normalize):
    with pytest.raises(ValueError, match=message):
        from_quantecon(unchecked_pairs(**changes), normalize=normalize)


def test_a_masked_reward_forbids_its_pair():
    with pytest.warns(UserWarning, match="R has masked entries"):
        mdp = from_quantecon(unchecked_pairs(R=np.ma.masked_equal([3, 4, 5], 5)))
    np.testing.assert_array_equal(mdp.rewards, [[3, -np.inf], [4, -np.inf]])


def test_another_object_is_refused():
    with pytest.raises(TypeError, match="DiscreteDP, not tuple"):
        from_quantecon((1, 2))
