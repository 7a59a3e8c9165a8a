import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jddvi
from jddvi import MDP, simulate
from jddvi.mdp.stored import hide_states
from tests import catalog

KEY = jax.random.key(0)
# Action 0 stays, and action 1 goes to the other state.
SWITCH = MDP.from_dense(np.stack([np.eye(2), np.eye(2)[::-1]], axis=1), [[1, 5], [2, 0]], 0.9)
ROWS = catalog.random_rows(num_states=5)


def many(mdp, policy, start, num_steps, count=4000):
    return jax.vmap(lambda key: simulate(key, mdp, policy, start, num_steps))(jax.random.split(KEY, count))


def test_a_path_without_chance():
    path = simulate(KEY, SWITCH, jnp.array([1, 0]), 0, 3)
    assert_array_equal(path.states, [0, 1, 1, 1])
    assert_array_equal(path.actions, [1, 0, 0])
    assert_array_equal(path.rewards, [5, 2, 2])
    assert not path.done.any()


def test_a_policy_by_period_may_be_longer_than_the_path():
    actions = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
    for policy in actions, np.eye(2)[actions]:
        assert_array_equal(simulate(KEY, SWITCH, policy, 0, 3).states, [0, 0, 1, 0])
    empty = simulate(KEY, SWITCH, actions, 1, 0)
    assert empty.states.tolist() == [1] and empty.actions.shape == empty.rewards.shape == (0,)


@pytest.mark.parametrize("form", [*catalog.FORMS, "sharded"])
def test_transitions_have_the_frequencies_of_the_model(form):
    mdp = catalog.build(form.replace("sharded", "successors"), *ROWS, 0.9)
    policy = np.random.default_rng(0).dirichlet(np.full(3, 5), 5)
    path = simulate(KEY, jddvi.shard(mdp) if form == "sharded" else mdp, policy, 2, 10_000)
    states, counts = np.asarray(path.states), np.zeros((5, 3, 5))
    np.add.at(counts, (states[:-1], path.actions, states[1:]), 1)
    expected = counts.sum((1, 2), keepdims=True) * policy[..., None] * catalog.to_dense(*ROWS[:2])
    assert counts.any((1, 2)).all() and (np.abs(counts - expected) <= 4.5 * np.sqrt(expected)).all()
    assert_array_equal(path.rewards, ROWS[2][states[:-1], path.actions])


def test_a_longer_path_begins_with_the_shorter_one():
    short, long = (simulate(KEY, SWITCH, np.full((2, 2), 0.5), 0, steps) for steps in (20, 30))
    assert_array_equal(short.actions, long.actions[:20])


@pytest.mark.parametrize("discount", [0.8, np.linspace(0.1, 0.99, 15).reshape(5, 3)])
def test_the_mean_return_is_the_value_of_the_plan(discount):
    mdp = catalog.build("dense", *ROWS, discount, terminal=np.arange(5) == 4, terminal_values=10.0)
    plan = jddvi.backward_induction(mdp, 4)
    paths = many(mdp, plan.policy, 1, 4)
    factors = np.broadcast_to(discount, (5, 3))[paths.states[:, :-1], paths.actions]
    returns = (np.cumprod(factors, axis=1) / factors * paths.rewards).sum(1)
    assert abs(returns.mean() - plan.values[0, 1]) < 4 * returns.std() / np.sqrt(len(returns))
    assert_array_equal(paths.done, paths.states == 4)
    assert paths.done.any() and not paths.rewards[paths.done[:, :-1]].any()


def test_a_dead_end_and_a_start_in_a_terminal_state_pay_once():
    mdp = MDP.from_dense(
        np.eye(3)[[1, 1, 2]], [1, 0, 0], 0, terminal=[0, 1, 1], terminal_values=[0, -np.inf, 7]
    )
    paths = jax.vmap(lambda start: simulate(KEY, mdp, [0, 0, 0], start, 2))(jnp.arange(3))
    assert_array_equal(paths.rewards, [[-np.inf, 0], [-np.inf, 0], [7, 0]])
    assert_array_equal(paths.done[:, 0], [False, True, True])


def test_a_discount_of_0_cuts_off_a_dead_end():
    mdp = MDP.from_dense(
        [[0, 1.0], [0, 1]], [5.0, 0], [0, 0.9], terminal=[False, True], terminal_values=-np.inf
    )
    key = jax.random.key(0)
    assert jddvi.simulate(key, mdp, [0, 0], 0, 2).rewards.tolist() == [5, 0]
    assert set(jddvi.sample(key, mdp, [0, 0], 20).rewards.tolist()) == {5, -np.inf}


def test_an_episode_that_ends_in_no_state_repeats_the_last():
    line = MDP.from_dense(np.eye(3, dtype=np.float32)[[1, 2, 2]], [3, 4, 0], 0.9, terminal=[0, 0, 1])
    path = simulate(KEY, hide_states(line, 2), [0, 0], 0, 4)
    assert_array_equal(path.states, [0, 1, 1, 1, 1])
    assert_array_equal(path.done, [False, False, True, True, True])
    assert_allclose(path.rewards, [3, 4, 0, 0])
    assert path.rewards.dtype == np.float32


@pytest.mark.parametrize(
    ("policy", "start", "message"),
    [
        (None, 0, "needs a policy"),
        ([0, 0], 2, "initial_state is 2, but the states are 0 to 1"),
        ([0, 0], [0, 1], "use vmap for several paths"),
        ([0, 0], 0.5, "initial_state must be one integer"),
        ([[0, 0]] * 2, 0, r"integer actions of shape \(2,\) or \(3, 2\)"),
        ([[0, 0], [0, 0], [0, 1]], 0, "in period 2, the policy takes action 1 in state 1"),
    ],
)
def test_bad_input_is_named(policy, start, message):
    with pytest.raises(ValueError, match=message):
        simulate(KEY, SWITCH.replace(rewards=[[0, 0], [0, -np.inf]]), policy, start, 3)


def test_bad_traced_input_shows():
    def path(start, action):
        return simulate(KEY, SWITCH, jnp.full(2, action), start, 3)

    paths = jax.jit(jax.vmap(path))(np.array([0, -1, 2**32, 0]), np.array([0, 0, 0, 2]))
    assert_array_equal(paths.rewards, [[1] * 3] + [[np.nan] * 3] * 3)
    assert_array_equal(paths.done[:, 0], [False, True, True, True])
    assert set(np.unique(paths.states)) | set(np.unique(paths.actions)) <= {0, 1}


def test_a_seed_in_the_place_of_a_key_is_named():
    mdp, policy = jddvi.envs.maze(0.9), jddvi.envs.MAZE_POLICY
    for call in (
        lambda: jddvi.simulate(0, mdp, policy, 0, 1),
        lambda: jddvi.sample(0, mdp, policy, 1),
        lambda: jddvi.envs.garnet(0, 3, 1, 1, 1, 0.9),
    ):
        with pytest.raises(TypeError, match=r"such as jax\.random\.key\(0\), not 0"):
            call()
