import gymnasium
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.envs.toy_text import FrozenLakeEnv

import jddvi
from jddvi.io import from_gymnasium
from tests.io.tables import to_dense

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def lake():
    env = gymnasium.make("FrozenLake-v1")
    env.reset(seed=0)
    return env


class Corridor(gymnasium.Env):
    """An environment of a user's own."""

    def __init__(self):
        self.P, self.position = {0: {0: [(1, 1, 2, False)]}, 1: {0: [(1, 0, 3, True)]}}, 0

    def step(self, action):
        _, self.position, reward, terminated = self.P[self.position][action][0]
        return self.position, reward, terminated, False, {}


class Doubling:
    def step(self, action):
        state, reward, *rest = super().step(action)
        return state, 2 * reward, *rest


class Fee(gymnasium.RewardWrapper):
    fee = 0.5

    def reward(self, reward):
        return reward - self.fee


class Novelty(gymnasium.RewardWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.seen = set()

    def reward(self, reward):
        is_new = self.unwrapped.s not in self.seen
        self.seen.add(self.unwrapped.s)
        return reward + is_new


def subclass(*bases):
    return type("Mine", bases, {})


def patched(env):
    env.step = lambda action: (0, 0, True, False, {})
    return env


@pytest.mark.parametrize(
    ("name", "discount", "state", "value"),
    [("FrozenLake-v1", 0.99, 0, 0.542026), ("CliffWalking-v1", 0.9, 36, -7.458134)],
)
def test_known_values(name, discount, state, value):
    env = gymnasium.make(name)
    values = np.asarray(jddvi.solve(from_gymnasium(env, discount), tol=1e-9).values)
    assert values.shape == (env.observation_space.n,)
    assert values[state] == pytest.approx(value, abs=1e-6)


@pytest.mark.parametrize("name", ["FrozenLake8x8-v1", "CliffWalkingSlippery-v1", "Taxi-v4"])
def test_a_backup_agrees_with_the_table(name):
    env = gymnasium.make(name).unwrapped
    values = np.random.default_rng(0).normal(size=len(env.P))
    expected = [
        [sum(p * (r + (0 if ends else values[t])) for p, t, r, ends in outcomes) for outcomes in row.values()]
        for row in env.P.values()
    ]
    mdp = from_gymnasium(env, 0.95)
    np.testing.assert_allclose(np.asarray(mdp.rewards) + to_dense(mdp) @ values, expected, atol=1e-13)


def test_reward_wrappers_apply_from_the_inside_out():
    env = gymnasium.wrappers.TransformReward(gymnasium.make("CliffWalking-v1"), lambda reward: reward + 3)
    rewards = from_gymnasium(gymnasium.wrappers.ClipReward(env, -10, 10), 0.9).rewards
    np.testing.assert_array_equal(rewards[36], [2, -10, 2, 2])


def test_what_the_table_leaves_out_gets_a_warning():
    with pytest.warns(UserWarning, match="StickyAction is ignored"):
        from_gymnasium(gymnasium.wrappers.StickyAction(gymnasium.make("FrozenLake-v1"), 0.5), 0.9)
    with pytest.warns(UserWarning, match="fickle_passenger is ignored"):
        from_gymnasium(gymnasium.make("Taxi-v4", fickle_passenger=True), 0.9)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: subclass(Doubling, gymnasium.Wrapper)(lake()), "wrapper Mine is ignored"),
        (lambda: subclass(Doubling, wrappers.TimeLimit)(lake(), 5), "wrapper Mine is ignored"),
        (lambda: subclass(Doubling, gymnasium.RewardWrapper)(lake()), "wrapper Mine is ignored"),
        (lambda: subclass(Doubling, Fee)(lake()), "step of the wrapper Mine is ignored"),
        (lambda: wrappers.TimeLimit(subclass(Doubling, FrozenLakeEnv)(), 5), "step of Mine is ignored"),
        (lambda: subclass(Doubling, Corridor)(), "step of Mine is ignored"),
        (lambda: patched(lake()), "wrapper TimeLimit is ignored"),
        (lambda: patched(FrozenLakeEnv()), "step of FrozenLakeEnv is ignored"),
        (lambda: wrappers.FlattenObservation(lake()), "FlattenObservation is ignored: the states"),
        (lambda: wrappers.NormalizeReward(lake()), "NormalizeReward is ignored"),
    ],
)
def test_a_step_that_may_depart_from_the_table_gets_a_warning(make, message):
    with pytest.warns(UserWarning, match=message) as seen:
        from_gymnasium(make(), 0.9)
    assert [warning.filename for warning in seen] == [__file__]


def test_layers_that_change_nothing_are_silent():
    env = wrappers.Autoreset(wrappers.RecordEpisodeStatistics(subclass(gymnasium.Wrapper)(lake())))
    for same in (env, subclass(FrozenLakeEnv)()):
        np.testing.assert_array_equal(from_gymnasium(same, 0.9).rewards, from_gymnasium(lake(), 0.9).rewards)
    np.testing.assert_array_equal(from_gymnasium(Fee(Corridor()), 0.9).rewards, [[1.5], [2.5]])


def test_a_reward_that_reads_the_state_is_the_one_that_a_step_pays():
    inner = gymnasium.make("CliffWalking-v1")
    cliff = inner.unwrapped
    env = Fee(wrappers.TransformReward(inner, lambda reward: reward + cliff.s / 8 - cliff.lastaction))
    env.cliff = cliff
    rewards = from_gymnasium(env, 0.9).rewards
    assert not hasattr(cliff, "s")
    paid = np.zeros(rewards.shape)
    for state, action in np.ndindex(paid.shape):
        env.reset()
        cliff.s = state
        paid[state, action] = env.step(action)[1]
    np.testing.assert_array_equal(rewards, paid)


def test_a_reward_wrapper_may_look_the_state_up_in_the_map():
    class Holes(gymnasium.RewardWrapper):
        def reward(self, reward):
            return -1.0 if self.unwrapped.desc.flat[self.unwrapped.s] == b"H" else reward

    env = Holes(lake())
    expected = [
        [sum(p * (-1 if t in (5, 7, 11, 12) else r) for p, t, r, _ in outcomes) for outcomes in row.values()]
        for row in env.unwrapped.P.values()
    ]
    np.testing.assert_allclose(from_gymnasium(env, 0.99).rewards, expected, rtol=0, atol=1e-15)


def test_a_reward_wrapper_with_a_memory_gets_a_warning_and_keeps_it():
    env = Novelty(lake())
    with pytest.warns(UserWarning, match="Novelty keeps state of its own"):
        from_gymnasium(env, 0.9)
    assert (env.seen, env.unwrapped.s) == (set(), 0)


@pytest.mark.parametrize(
    ("make", "bonus", "message"),
    [
        (lake, lambda env: env.np_random.random() < 1e-9, "is random"),
        (lake, lambda env, calls=iter(range(10**6)): next(calls), "keeps state"),  # noqa: B008
        (lake, lambda env: env.get_wrapper_attr("_elapsed_steps"), "reads attributes"),
        (Corridor, lambda env: getattr(env, "position", 0) == 1, "reads attributes"),
    ],
)
def test_a_reward_that_the_table_cannot_hold_gets_a_warning(make, bonus, message):
    env = make()
    with pytest.warns(UserWarning, match=f"TransformReward .*{message}"):
        from_gymnasium(wrappers.TransformReward(env, lambda reward: reward + bonus(env)), 0.9)


def test_the_rows_of_a_final_state_are_no_surprise():
    table = [[[(1, 1, 2, True)]], [[(1, 0, -7, False)]]]
    np.testing.assert_array_equal(from_gymnasium(table, 0.9, terminal_values=5).rewards, [[2], [0]])
    with pytest.raises(ValueError, match="no transition of P ends an episode"):
        from_gymnasium([[[(1, 0, 2, False)]]], 0.9, terminal_values=5)


def test_a_table_with_keys_of_its_own():
    table = {
        "start": {"wait": [(1, "start", -1, False)], "go": [(1, "near", -2, False)]},
        "near": {"go": [(1, "goal", 10, True)]},
        "goal": {},
    }
    mdp = from_gymnasium(table, 0.5)
    assert (mdp.state_labels, mdp.action_labels) == (("start", "near", "goal"), ("wait", "go"))
    np.testing.assert_array_equal(mdp.rewards, [[-1, -2], [-np.inf, 10], [0, 0]])
    np.testing.assert_array_equal(mdp.terminal, [False, False, True])


@pytest.mark.parametrize(
    ("env", "message"),
    [
        (gymnasium.make("Blackjack-v1"), "BlackjackEnv has no transition table P"),
        ("FrozenLake-v1", "gymnasium.make"),
        ({}, "P is empty"),
        ([[[(1, 1, 0, False)]]], r"P\[0\]\[0\] leads to state 1, which is not in P"),
        ([[[(1, 0, 0)]]], r"P\[0\]\[0\] must be a list of \(probability"),
        ([[[(1, 0, False, 5)]]], r"P\[0\]\[0\] must be .*: terminated is 5"),
        ([[[(1, 0, 0, "False")]]], "terminated is 'False'"),
        ([[[(0.9, 0, 0, True)]]], "state 0.*action 0"),
        ([[[(1, 1, 0, False)]], []], "state 1 has no allowed action: list one"),
        ({"a": {"x": [(0, "a", 0, False)]}}, "state 'a', action 'x' sum to 0, not 1: leave out"),
        ({"a": {"x": [(2, "a", 0, False), (-1, "a", 0, False)]}}, "state 'a', action 'x' is negative"),
        (wrappers.TransformReward(Corridor(), lambda reward: 1 / 0), "TransformReward cannot be applied"),
    ],
)
def test_a_mistake_is_named(env, message):
    with pytest.raises(ValueError, match=message):
        from_gymnasium(env, 0.9)
