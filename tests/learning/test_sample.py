import importlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jddvi
from jddvi.mdp.stored import hide_states
from tests import catalog

KEY, NUM_SAMPLES = jax.random.key(0), 30_000
NEXT_STATES, PROBS, REWARDS = catalog.random_rows()
POLICY = np.array([np.roll([0.7, 0.3, 0], state) for state in range(12)])
DENSE = catalog.to_dense(NEXT_STATES, PROBS)


def assert_frequencies(indices, probs):
    """Nothing impossible was drawn, and a χ² test passes."""
    counts = np.zeros(probs.shape)
    np.add.at(counts, tuple(map(np.asarray, indices)), 1)
    assert not counts[probs == 0].any()
    assert stats.chisquare(counts[probs > 0], counts.sum() * probs[probs > 0]).pvalue > 1e-4


@pytest.mark.parametrize("form", catalog.FORMS)
def test_states_actions_and_next_states_have_the_right_joint_distribution(form):
    mdp = catalog.build(form, NEXT_STATES, PROBS, REWARDS, 0.9)
    states, rewards, next_states, terminated = map(np.asarray, jddvi.sample(KEY, mdp, POLICY, NUM_SAMPLES))
    matches = REWARDS[states] == rewards[:, None]  # each reward tells its action
    assert matches.any(axis=1).all()
    assert not terminated.any()
    assert_frequencies((states, matches.argmax(axis=1), next_states), POLICY[..., None] * DENSE / 12)


def test_terminal_and_hidden_states_end_an_episode_and_learning_finds_the_values():
    terminal, policy = np.isin(np.arange(12), [4, 11]), np.arange(11) % 3
    mdp = hide_states(catalog.build("successors", NEXT_STATES, PROBS, REWARDS, 0.9, terminal=terminal), 11)
    transitions = jddvi.sample(KEY, mdp, policy, NUM_SAMPLES)
    states, rewards, next_states, terminated = map(np.asarray, transitions)

    rows = np.where(terminal[:11, None], np.eye(12)[:11], DENSE[np.arange(11), policy])
    assert rows[:, 11].any()
    expected = np.stack([rows[:, :11] * ~terminal[:11], rows[:, :11] * terminal[:11]], axis=-1)
    expected[np.arange(11), np.arange(11), 1] += rows[:, 11]
    assert_frequencies((states, next_states, terminated.astype(int)), expected / 11)
    earned = np.where(terminal[:11], 0, REWARDS[np.arange(11), policy])
    np.testing.assert_array_equal(rewards, earned[states])

    truth = np.linalg.solve(np.eye(11) - 0.9 * expected[..., 0], earned)
    values = jddvi.learn(jddvi.Dyna(), transitions, num_states=11, discount=0.9).values
    np.testing.assert_allclose(values, truth, atol=0.05 * np.abs(truth).max())


def test_batches_do_not_change_the_samples_and_a_traced_bad_policy_gives_nan(monkeypatch):
    mdp = catalog.build("dense", NEXT_STATES, PROBS, REWARDS, 0.9)
    whole = jddvi.sample(KEY, mdp, POLICY, NUM_SAMPLES)
    monkeypatch.setattr(importlib.import_module("jddvi.learning.sample"), "BATCH_ENTRIES", 100)
    batched = jax.jit(jax.vmap(lambda policy: jddvi.sample(KEY, mdp, policy, 43)))(
        np.stack([POLICY, 2 * POLICY])
    )
    for field, of_batches in zip(whole, batched, strict=True):
        np.testing.assert_array_equal(np.asarray(of_batches)[0], np.asarray(field)[:43])
    assert np.isnan(np.asarray(batched.rewards)[1]).all()


def test_memory_does_not_follow_samples_times_states():
    def draw(transitions):
        mdp = jddvi.MDP.from_dense(transitions, jnp.zeros(1000), 0.9)
        return jddvi.sample(KEY, mdp, np.zeros(1000, int), 10**6)

    compiled = jax.jit(draw).lower(jax.ShapeDtypeStruct((1000, 1000), float)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 10**8  # a row for each sample takes 8e9


def test_an_action_that_a_function_bars_is_refused():
    mdp = jddvi.MDP.from_function(lambda s, a: (s[None], jnp.ones(1), jnp.where(a, -jnp.inf, 1.0)), 2, 2, 0.9)
    with pytest.raises(ValueError, match="not allowed"):
        jddvi.sample(KEY, mdp, [0, 1], 0)


@pytest.mark.parametrize(
    ("policy", "num_samples", "message"),
    [(None, 5, "needs a policy"), ([3] * 12, 5, "takes action 3"), ([0] * 12, 1e3, "num_samples must be")],
)
def test_bad_arguments_are_named(policy, num_samples, message):
    with pytest.raises(ValueError, match=message):
        jddvi.sample(KEY, catalog.build("dense", NEXT_STATES, PROBS, REWARDS, 0.9), policy, num_samples)
