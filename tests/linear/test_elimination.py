"""The long run of small chains, against closed forms and rational arithmetic."""

from fractions import Fraction

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jddvi
from jddvi import MDP
from jddvi.linear.elimination import MAX_STATES, LongRun

SIZE = 8
long_run = jax.jit(LongRun.of)


def exact_inverse(matrix):
    table = np.hstack([matrix, np.eye(len(matrix), dtype=int).astype(object)])
    for k in range(len(matrix)):  # the matrices here are diagonally dominant
        table[k] /= table[k, k]
        for i in set(range(len(matrix))) - {k}:
            table[i] -= table[i, k] * table[k]
    return table[:, len(matrix) :]


def exact_long_run(probs):
    """From the Laurent series (I − γP)⁻¹ = P*/(1 − γ) + D + O(1 − γ), at two discounts very near 1."""
    chain = np.vectorize(lambda p: Fraction(float(p)), [object])(probs)
    chain, gap = chain / chain.sum(1, keepdims=True), Fraction(1, 10**200)
    near, far = (exact_inverse(np.eye(len(probs), dtype=int) - (1 - g) * chain) for g in (gap, 2 * gap))
    return np.float64(2 * gap * (near - far)), np.float64(2 * far - near)


def draw_chain(rng, dtype):
    """With weak links, and often with transient states, several closed classes or a period."""
    weights = rng.random((SIZE, SIZE)) * (rng.random((SIZE, SIZE)) < rng.choice([0.1, 0.3]))
    weights *= np.where(rng.random((SIZE, SIZE)) < 0.4, 10.0 ** -rng.integers(0, 16), 1)
    weights[np.arange(SIZE), rng.integers(0, SIZE, SIZE)] += 1
    return (weights / weights.sum(1, keepdims=True)).astype(dtype)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_each_result_is_right_or_nan(dtype):
    rng, eps, known = np.random.default_rng(0), np.finfo(dtype).eps, np.zeros(2)
    for _ in range(25):
        probs = draw_chain(rng, dtype)
        (limit, deviation), (true_limit, true_deviation) = long_run(probs), exact_long_run(probs)
        known += np.isfinite([limit, deviation]).all(axis=(1, 2))
        if np.isfinite(limit).all():
            assert_allclose(limit, true_limit, rtol=10 * eps, atol=1e-30)
        if np.isfinite(deviation).all():
            assert_allclose(deviation, true_deviation, rtol=0, atol=100 * eps * np.abs(true_deviation).max())
    assert known[0] >= 24 and known[1] >= 15


def birth_death(energy, dtype):
    """A shuffled chain whose shares are proportional to exp(−energy), and those shares."""
    up = 0.5 / (1 + np.exp(np.diff(energy)))
    moves = np.diag(up, 1) + np.diag(0.5 - up, -1)
    order, weights = np.random.default_rng(0).permutation(len(energy)), np.exp(energy.min() - energy)
    moves = (moves + np.diag(1 - moves.sum(1)))[order][:, order]
    mdp = MDP.from_dense(moves.astype(dtype), (order < 5).astype(dtype), 0.9)
    return mdp, (weights / weights.sum())[order]


def shares_and_slopes(mdp):
    slopes = jax.grad(lambda rewards: jddvi.solve_average(mdp.replace(rewards=rewards)).gain)(mdp.rewards)
    return jddvi.stationary_distribution(mdp, np.zeros(mdp.num_states, int)), slopes[:, 0]


def wells(size, depth):
    x = np.linspace(0, 1, size)
    return depth * ((4 * x - 2) ** 2 - 1) ** 2 + 4 * x


def test_two_wells_in_float32():
    energy = wells(200, 8)
    mdp, shares = birth_death(energy, np.float32)
    barrier = np.float32(np.random.default_rng(0).permutation(200) == 100)
    for found in shares_and_slopes(mdp.replace(rewards=barrier)):
        assert_allclose(found, shares, rtol=1e-3, atol=1e-30)


def test_a_tail_that_underflows_is_harmless_and_a_barrier_that_does_is_flagged():
    queue, shares = birth_death(np.arange(200.0), np.float32)
    assert_allclose(jddvi.stationary_distribution(queue, np.zeros(200, int)), shares, rtol=1e-4, atol=1e-30)
    apart, _ = birth_death(150 * np.sin(np.linspace(0, np.pi, 200)), np.float32)
    with pytest.warns(jddvi.ConvergenceWarning, match="NaN"):
        assert np.isnan(jddvi.stationary_distribution(apart, np.zeros(200, int))).all()


@pytest.mark.filterwarnings("ignore::jddvi.ConvergenceWarning")  # the gain itself has a wide bound
@pytest.mark.parametrize(("dtype", "link", "rtol"), [(np.float32, 1e-5, 1e-4), (np.float64, 1e-14, 1e-12)])
def test_the_slope_of_the_gain_in_a_weak_link(dtype, link, rtol):
    """The chain leaves one half with the chance t·link and the other with 2·link. Its gain is t / (t + 2)."""
    within, across = (np.kron(x, np.full((3, 3), 1 / 3)).astype(dtype) for x in (np.eye(2), 1 - np.eye(2)))
    rewards = np.array([-0.5, 0, 0.5, 0.5, 1, 1.5], dtype)

    def gain(t):
        leaving = link * jax.numpy.array([t, 2], dtype).repeat(3)[:, None]
        moves = (1 - leaving) * within + leaving * across
        return jddvi.solve_average(MDP.from_dense(moves, rewards, 0.9)).gain

    for derivative in (jax.grad, jax.jacfwd):
        assert_allclose(derivative(gain)(dtype(1)), 2 / 9, rtol=rtol)


def test_a_slow_transient_state_has_no_share():
    moves = np.float32([[0, 0.6, 0.4, 0], [0, 1, 0, 0], [0, 0, 1 - 1e-7, 1e-7], [0, 0, 0, 1]])
    mdp = MDP.from_dense(moves, np.zeros(4, np.float32), 0.9)
    assert_allclose(jddvi.stationary_distribution(mdp, [0] * 4, [1, 0, 0, 0]), [0, 0.6, 0, 0.4], rtol=1e-6)


@pytest.mark.filterwarnings("ignore::jddvi.ConvergenceWarning")
def test_beyond_that_size_the_shares_and_the_slopes_of_the_gain_pass_one_check():
    size = MAX_STATES + 44
    mdp, shares = birth_death(np.arange(size) / 2, np.float64)
    assert_allclose(shares_and_slopes(mdp), [shares] * 2, atol=1e-10)
    mdp, _ = birth_death(wells(size, 12), np.float32)
    barrier = np.float32(np.random.default_rng(0).permutation(size) == size // 2)
    assert np.isnan(shares_and_slopes(mdp.replace(rewards=barrier))).all()


def test_a_large_chain_with_one_state_that_is_hardly_ever_entered_or_left():
    up, down = np.r_[1e-9, np.full(1998, 0.2)], np.r_[1e-7, np.full(1998, 0.4)]  # state 0 has 98% of the time
    moves = np.diag(up, 1) + np.diag(down, -1)
    mdp = MDP.from_sparse(np.float32(moves + np.diag(1 - moves.sum(1))), np.zeros(2000, np.float32), 0.9)
    for start in (None, np.eye(2000)[5]):
        with pytest.warns(jddvi.ConvergenceWarning, match="mixes too slowly"):
            assert np.isnan(jddvi.stationary_distribution(mdp, np.zeros(2000, int), start)).all()


def test_the_gain_of_a_large_episodic_chain_has_a_forward_derivative():
    """Its limit is 0, which no residual can be small against."""
    size, rng = MAX_STATES + 1, np.random.default_rng(0)
    moves, rewards = rng.dirichlet(np.ones(size), size), np.r_[0, rng.random(size - 1)]
    mdp = MDP.from_dense(moves, rewards, 1, terminal=np.arange(size) == 0)
    slopes = jax.jvp(lambda r: jddvi.solve_average(mdp.replace(rewards=r)).values, (rewards,), (rewards,))[1]
    assert_allclose(slopes[1:], np.linalg.solve(np.eye(size - 1) - moves[1:, 1:], rewards[1:]), rtol=1e-8)
