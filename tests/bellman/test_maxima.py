import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jddvi.bellman.maxima import maximum, maximum_near


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("num_actions", [1, 2, 5, 1000])
def test_the_best_value_the_lowest_tie_and_a_varied_one(num_actions, dtype):
    rng, states = np.random.default_rng(0), np.arange(500, dtype=np.int32)
    q = rng.choice([-np.inf, -3, 1, 1, 2], (num_actions, 500)) * 10.0 ** rng.integers(-25, 25, 500)
    q = np.where(
        np.arange(num_actions)[:, None] == num_actions - 1, np.abs(q).min(axis=0).clip(max=1), q
    ).astype(dtype)
    rounded = np.where(rng.random(q.shape) < 0.5, np.nextafter(q, dtype(-np.inf)), q)

    best, lowest, varied = jax.jit(maximum)(rounded, states, dtype(0))
    assert_array_equal(best, rounded.max(axis=0))
    assert_array_equal(rounded[varied, states], best)
    assert_array_equal(lowest, q.argmax(axis=0))
    ties = np.zeros_like(q)
    assert len(set(jax.jit(maximum)(ties, states, dtype(0))[2].tolist())) >= min(num_actions, 300)


def test_a_nan_shows_and_leaves_the_actions_in_range():
    q = np.ones((3000, 2))
    q[1234, 0], q[:, 1] = np.nan, -np.inf
    best, *actions = jax.jit(maximum)(q, np.arange(2), 1.0)
    assert_array_equal(best, [np.nan, -np.inf])
    assert (np.array(actions) < 3000).all()
    best, action = jax.jit(maximum_near)(q, np.arange(2), np.ones(2))
    assert_array_equal(best, [np.nan, -np.inf])
    assert (action < 3000).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("num_actions", [1, 2, 5, 1000])
def test_one_pass_finds_the_best_value_and_an_action_as_good_as_the_guess_allows(num_actions, dtype):
    rng, states, eps = np.random.default_rng(0), np.arange(500, dtype=np.int32), np.finfo(dtype).eps
    level = rng.choice([-1, 1], 500) * 10.0 ** rng.integers(-15, 15, 500)
    q = (level * (1 + eps * rng.integers(0, 4 * num_actions, (num_actions, 500)))).astype(dtype)
    q[:-1][rng.random(q[:-1].shape) < 0.3] = -np.inf
    for miss in (-3, -1e-3, 0, 1e-3, 1):
        guess = (level * (1 + miss)).astype(dtype)
        best, action = jax.jit(maximum_near)(q, states, guess)
        assert_array_equal(best, q.max(axis=0))
        assert (best - q[action, states] <= 2.5 * num_actions * eps * np.abs(best - guess)).all()
    ties = np.zeros_like(q)
    assert len(set(jax.jit(maximum_near)(ties, states, ties[0])[1].tolist())) >= min(num_actions, 300)
