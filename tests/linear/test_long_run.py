"""Shares and gains of long, slow and weakly linked chains, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy import stats

import jddvi
from jddvi import MDP
from jddvi.mdp.stored import hide_states
from tests import catalog
from tests.linear import chains
from tests.linear.chains import gain_slopes, in_order, shares_of

LONG = 2000
ignores_status = pytest.mark.filterwarnings("ignore::jddvi.ConvergenceWarning")


def test_a_perishable_stock_whose_best_policy_has_a_period():
    state, order, demand = np.ogrid[:121, :11, :101]
    fresh, old = divmod(state, 11)
    kept, unmet = np.maximum(fresh - demand, 0), np.maximum(demand - fresh, 0)
    cost = 3 * order + 5 * np.maximum(unmet - old, 0) + 7 * np.maximum(old - unmet, 0) + kept
    for mean in (2, 4.5, 7.5):
        chances = np.diff(stats.gamma(4, scale=mean / 4).cdf(np.r_[0, np.arange(100) + 0.5, np.inf]))
        probs = np.broadcast_to(chances, cost.shape)
        mdp = catalog.build("function", 11 * order + kept, probs, -cost @ chances, 0.99)
        policy = np.asarray(jddvi.solve(mdp).policy)
        lazy = (np.asarray(mdp.to_dense())[np.arange(121), policy] + np.eye(121)) / 2
        shares = jddvi.stationary_distribution(mdp, policy, np.full(121, 1 / 121))
        assert_allclose(shares, np.linalg.matrix_power(lazy, 4096).mean(0), rtol=0, atol=1e-9)


@ignores_status
@pytest.mark.parametrize("size", [12, 600])
def test_weakly_linked_blocks(size):
    for link in (1e-6, 1e-9, 1e-14):
        mdp, shares = chains.linked_blocks(size, link)
        assert_allclose(in_order([shares_of(mdp), gain_slopes(mdp)]), [shares] * 2, rtol=1e-10)


@ignores_status
@pytest.mark.parametrize("depth", [8, 150], ids=["slow", "with a barrier below the range"])
def test_two_wells_in_float32(depth):
    mdp, shares = chains.wells(LONG, depth, np.float32)
    assert_allclose(in_order([shares_of(mdp), gain_slopes(mdp)]), [shares] * 2, rtol=1e-4, atol=1e-30)


def test_an_order_in_which_the_barrier_underflows_gives_nan():
    """A traced model is eliminated in the order of its numbers. The wells of the second are equally deep."""
    up = 0.5 / (1 + np.exp(np.diff(150 * np.sin(np.linspace(0, np.pi, LONG)))))
    for mdp, _ in (chains.wells(LONG, 150, np.float32), chains.birth_death(up, 0.5 - up, np.float32)):
        assert np.isnan(jax.jit(shares_of)(mdp)).all()


def test_a_state_that_is_rarely_entered_and_holds_most_of_the_time():
    up, down = np.r_[1e-9, np.full(LONG - 2, 0.2)], np.r_[1e-7, np.full(LONG - 2, 0.4)]
    mdp, shares = chains.birth_death(up, down, np.float32)
    assert shares[0] > 0.97
    assert_allclose(in_order([shares_of(mdp), jax.jit(shares_of)(mdp)]), [shares] * 2, rtol=1e-4, atol=1e-18)


def test_a_slow_transient_state_has_no_share():
    moves = np.float32([[0, 0.6, 0.4, 0], [0, 1, 0, 0], [0, 0, 1 - 1e-7, 1e-7], [0, 0, 0, 1]])
    mdp = MDP.from_dense(moves, np.zeros(4, np.float32), 0.9)
    assert_allclose(shares_of(mdp, [1, 0, 0, 0]), [0, 0.6, 0, 0.4], rtol=1e-6)


@pytest.mark.parametrize("size", [LONG, 10 * LONG])
def test_a_queue(size):
    mdp, shares = chains.queue(size, 0.95)
    assert_allclose(in_order(shares_of(mdp)), shares, rtol=1e-8, atol=1e-300)
    best = jddvi.solve_average(mdp)
    assert best.converged and abs(best.gain + 19) < 1e-10


def test_rounding_does_not_add_up_along_a_chain_in_float32():
    mdp, shares = chains.queue(LONG, 0.95, np.float32)
    assert_allclose(in_order(shares_of(mdp)), shares, rtol=1e-5, atol=1e-30)
    mdp, shares = chains.birth_death(*[np.full(99_999, 0.3)] * 2, np.float32)
    assert_allclose(in_order(shares_of(mdp)), shares, rtol=1e-5)


def test_a_batch_of_queues():
    models, shares = zip(*(chains.queue(LONG, load) for load in (0.5, 0.95, 1.1)), strict=True)
    batch = catalog.stack(models)
    assert_allclose(in_order(jax.vmap(shares_of)(batch)), shares, rtol=1e-8, atol=1e-150)
    best = jax.vmap(jddvi.solve_average)(batch)
    assert best.converged.all()
    assert_allclose(best.gain, -np.dot(shares, np.arange(LONG)), rtol=0, atol=1e-6)


@pytest.mark.parametrize("success", [1.0, 0.8])
def test_the_average_on_a_corridor(success):
    mdp = chains.model(*chains.corridor(1000, success), np.r_[0.01, np.zeros(998), 1])
    best, traced = jddvi.solve_average(mdp), jax.jit(jddvi.solve_average)(mdp)
    assert best.converged and best.num_steps < 10
    assert traced.converged  # although it may turn only one state in each step
    assert_allclose([best.gain, traced.gain], (2 * success - 1) / success)


@pytest.mark.parametrize("hub", ["column", "row"])
def test_a_long_chain_with_a_hub(hub):
    """An age that is reset, and the same chain backward in time. Their shares are geometric."""
    size, keep = 2 * LONG, 0.999
    shares = keep ** np.arange(size) / np.sum(keep ** np.arange(size))
    resets = np.r_[np.full(size - 1, 1 - keep), 1]
    moves = sp.eye_array(size, k=1) * keep + sp.coo_array(
        (resets, (np.arange(size), np.zeros(size, int))), (size,) * 2
    )
    if hub == "row":
        moves = sp.diags_array(1 / shares) @ moves.T @ sp.diags_array(shares)
    order = chains.shuffle(size)
    assert_allclose(
        shares_of(MDP.from_sparse(moves.tocsr()[order][:, order], np.zeros(size), 0.9)),
        shares[order],
        rtol=1e-9,
    )


@ignores_status  # the gain itself has a wide bound
@pytest.mark.parametrize(("dtype", "link", "rtol"), [(np.float32, 1e-5, 1e-4), (np.float64, 1e-14, 1e-12)])
def test_the_slope_of_the_gain_in_a_weak_link(dtype, link, rtol):
    """The chain leaves one half with the chance t·link and the other with 2·link. Its gain is t / (t + 2)."""
    within, across = (np.kron(x, np.full((3, 3), 1 / 3)).astype(dtype) for x in (np.eye(2), 1 - np.eye(2)))
    rewards = np.array([-0.5, 0, 0.5, 0.5, 1, 1.5], dtype)

    def gain(t):
        leaving = link * jnp.array([t, 2], dtype).repeat(3)[:, None]
        return jddvi.solve_average(
            MDP.from_dense((1 - leaving) * within + leaving * across, rewards, 0.9)
        ).gain

    for derivative in (jax.grad, jax.jacfwd):
        assert_allclose(derivative(gain)(dtype(1)), 2 / 9, rtol=rtol)


def test_the_gain_of_a_large_episodic_chain_has_a_forward_derivative():
    """Its limit is 0, which no residual can be small against."""
    size, rng = 300, np.random.default_rng(0)
    moves, rewards = rng.dirichlet(np.ones(size), size), np.r_[0, rng.random(size - 1)]
    mdp = MDP.from_dense(moves, rewards, 1, terminal=np.arange(size) == 0)
    slopes = jax.jvp(lambda r: jddvi.solve_average(mdp.replace(rewards=r)).values, (rewards,), (rewards,))[1]
    assert_allclose(slopes[1:], np.linalg.solve(np.eye(size - 1) - moves[1:, 1:], rewards[1:]), rtol=1e-8)


@pytest.mark.parametrize(("dtype", "weak", "error"), [(np.float32, 1e-8, 1e-4), (np.float64, 1e-15, 1e-10)])
def test_a_chain_too_wide_to_eliminate_is_right_or_nan(dtype, weak, error):
    mdp, shares = chains.linked_blocks(20_000, 1.0, dtype)
    assert np.abs(in_order(shares_of(mdp)) - shares).sum() < error
    mdp, _ = chains.linked_blocks(20_000, weak, dtype)
    with pytest.warns(jddvi.ConvergenceWarning, match="could not be proven"):
        assert np.isnan(shares_of(mdp)).all()
    assert np.isnan(gain_slopes(mdp)).all()


def test_an_ending_is_a_closed_class_only_if_the_policy_can_reach_it(each_solver):
    """Action 1 ends the episode from state 0, in none of the model's states."""
    moves = np.array([[[0, 1, 0], [0, 0, 1]], [[1, 0, 0], [0, 1, 0]], [[0, 0, 1], [0, 0, 1]]])
    mdp = hide_states(MDP.from_dense(moves, np.zeros(3), 0.9, terminal=np.arange(3) == 2), 2)
    assert_allclose(jddvi.stationary_distribution(mdp, [0, 0]), [0.5, 0.5])
    with pytest.raises(ValueError, match="state 1 never leads to the end of an episode"):
        jddvi.stationary_distribution(mdp, [1, 1])


def test_a_traced_chain_with_strict_dtypes():
    mdp, shares = chains.queue(300, 0.9, np.float32)
    with jax.numpy_dtype_promotion("strict"):
        assert_allclose(in_order(jax.jit(shares_of)(mdp)), shares, rtol=1e-4)
