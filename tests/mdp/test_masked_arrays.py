"""The mask of an `np.ma` array is used, or the user is told."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal

import jddvi
from jddvi import MDP
from jddvi.io import from_mdptoolbox
from jddvi.mdp.policies import check_policy

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

P = np.array([[[0.5, 0.5], [1, 0]], [[0.25, 0.75], [0, 1]]])
R = np.ma.array([[1.0, 50], [2, 3]], mask=[[0, 1], [0, 0]])
FORBIDDEN = [[1, -np.inf], [2, 3]]
NEXT_STATES = np.broadcast_to(np.arange(2), P.shape)
MODEL = MDP.from_dense(P, R.data, 0.9)

every_builder = pytest.mark.parametrize(
    "build",
    [
        lambda probs, rewards: MDP.from_dense(probs, rewards, 0.9),
        lambda probs, rewards: MDP.from_successors(NEXT_STATES, probs, rewards, 0.9),
        lambda probs, rewards: MDP.from_sparse(probs.reshape(4, 2), rewards, 0.9),
        lambda probs, rewards: from_mdptoolbox(
            probs.swapaxes(0, 1), rewards.swapaxes(0, 1) if rewards.ndim == 3 else rewards, 0.9
        ),
    ],
    ids=["dense", "successors", "sparse", "toolbox"],
)


def test_a_masked_reward_forbids_its_action_in_replace():
    with pytest.warns(UserWarning, match="masked entries"):
        assert_array_equal(MODEL.replace(rewards=R).rewards, FORBIDDEN)


@every_builder
def test_a_masked_reward_forbids_its_action(build):
    by_transition = np.ma.stack([R, R], axis=-1)
    for rewards in (R, by_transition):
        with pytest.warns(UserWarning, match=r"masked entries, the first at \[0, [01]") as seen:
            assert_array_equal(build(P, rewards).rewards, FORBIDDEN)
        assert [warning.filename for warning in seen] == [__file__]


@every_builder
def test_a_mask_that_changes_nothing_is_silent(build):
    mdp = build(np.ma.masked_equal(P, 0), np.ma.masked_invalid(FORBIDDEN))
    assert_array_equal(mdp.rewards, FORBIDDEN)
    assert_array_equal(mdp.to_dense(), P)
    assert_array_equal(build(P, np.ma.array(R.data)).rewards, R.data)


@every_builder
def test_a_masked_probability_is_zero_and_is_blamed_for_the_sum(build):
    with pytest.warns(UserWarning, match="count as 0"):
        assert_array_equal(build(np.ma.masked_equal(np.where(P, P, 7), 7), R.data).to_dense(), P)
    with pytest.warns(UserWarning), pytest.raises(ValueError, match=r"0\.75, not 1: masked [^=]*$"):
        build(np.ma.masked_equal(P, 0.25), R.data)


@pytest.mark.parametrize("rewards", [list(R), [[1, np.ma.masked], (2, 3)], [R[0], np.array([2, 3])]])
def test_masks_inside_lists(rewards):
    with pytest.warns(UserWarning, match="masked"):
        assert_array_equal(MDP.from_dense(P, rewards, 0.9).rewards, FORBIDDEN)


def test_masks_in_one_item_for_each_action_or_beside_a_tracer():
    matrices = [sp.csr_array(P[:, 0]), np.ma.masked_equal(P[:, 1], 0)]
    with pytest.warns(UserWarning, match=r"R\[1\] has masked"):
        assert_array_equal(from_mdptoolbox(matrices, list(R.T), 0.9).rewards, FORBIDDEN)
    with pytest.warns(UserWarning, match="masked"):
        rewards = jax.jit(lambda row: MDP.from_dense(P, [R[0], row], 0.9).rewards)(R.data[1])
    assert_array_equal(rewards, FORBIDDEN)


def test_a_policy_never_takes_a_masked_action():
    with pytest.warns(UserWarning, match="policy has masked"):
        assert_array_equal(check_policy(MODEL, np.ma.masked_equal([[1.0, 9], [0, 1]], 9)), np.eye(2))


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("policy", lambda x: check_policy(MODEL, x)),
        ("terminal", lambda x: MDP.from_dense(P, [0, 0], 0.9, terminal=x)),
        ("action_mask", lambda x: MDP.from_dense(P, [0, 0], 0.9, action_mask=[x, [1, 1]])),
        ("next_states", lambda x: MDP.from_successors([[x], [x]], P[:, :1], [0, 0], 0.9)),
        ("terminal_values", lambda x: MDP.from_dense(P, [0, 0], 0.9, terminal=[1, 0], terminal_values=x)),
        ("values", lambda x: jddvi.q_values(MODEL, x)),
        ("state", jddvi.Grid((2,)).to_coordinates),
    ],
)
def test_a_mask_with_no_meaning_is_reported(name, call):
    with pytest.warns(UserWarning, match=f"^{name} has masked entries.*mask is ignored"):
        call(np.ma.masked_equal([0, 1], 0))


def test_a_mask_over_no_number_is_refused():
    with pytest.raises(ValueError, match="discount is masked"):
        MDP.from_dense(P, R.data, np.ma.masked)
    with pytest.raises(ValueError, match=r"initial_values has masked entries, the first at \[1\]"):
        jddvi.solve(MODEL, initial_values=np.ma.masked_invalid([0, np.nan]))


def test_terminal_values_may_be_masked_in_the_other_states():
    worth = np.ma.masked_invalid([np.nan, 9])
    assert_array_equal(
        MDP.from_dense(P, [1, 0], 0.9, terminal=[0, 1], terminal_values=worth).terminal_values, [0, 9]
    )
