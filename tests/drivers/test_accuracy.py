"""Textbook models whose values span many orders of magnitude, and discounts that strain float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax

import jddvi
from experiments import workloads
from jddvi import MDP, ConvergenceWarning, Status
from tests import catalog, reference

f32 = np.float32
TWO_SCALES = workloads.Workload(
    np.array([[[0], [0]], [[1], [1]]]), np.ones((2, 2, 1)), np.array([[-1e10, -1e10], [1, 2]]), 0.9
)


def model(workload, dtype=np.float64):
    next_states, probs, rewards, discount = workload
    return MDP.from_successors(next_states, probs.astype(dtype), rewards.astype(dtype), discount)


def assert_right_in_every_state(solution, truth):
    assert (truth.errors(solution.values) <= truth.allowed).all()
    chosen = truth.q[np.arange(len(truth.q)), np.asarray(solution.policy)]
    assert (truth.values - chosen <= 2 * truth.allowed).all()


@pytest.mark.parametrize(
    ("workload", "dtype"),
    [
        (TWO_SCALES, f32),
        (TWO_SCALES, np.float64),
        (workloads.growth(100, 2.0), f32),
        (workloads.lake(20, 0.1, 0.9, seed=1), f32),
    ],
)
def test_right_in_every_state(workload, dtype):
    mdp = model(workload, dtype)
    solution = jddvi.solve(mdp)
    assert solution.converged
    assert_right_in_every_state(solution, reference.truth(mdp))


def test_a_tolerance_out_of_reach_still_gives_every_state_its_digits():
    mdp = model(workloads.growth(100, 5.0))
    truth = reference.truth(mdp)
    with pytest.warns(ConvergenceWarning, match="PRECISION_LIMIT"):
        strict = jddvi.solve(mdp, tol=1e-6)
    assert truth.values[0] < 1e10 * truth.values[-1]
    for solution in (strict, jddvi.solve(mdp)):
        assert_right_in_every_state(solution, truth)
    low, high = map(np.asarray, jddvi.value_bounds(mdp, strict.values))
    assert (low <= truth.values).all() and (truth.values <= high).all()
    assert (high - low <= 1e-12 * truth.scale).all()


def test_holes_are_worth_exactly_0_and_cost_few_products():
    lake = workloads.lake(20, 0.1, 0.9, seed=1)
    holes = (lake.next_states == np.arange(400)[:, None, None]).all((1, 2))
    solution = jddvi.solve(model(lake, f32))
    assert_array_equal(solution.values[holes], 0)
    assert solution.num_matvecs < 600


def test_under_jit_and_vmap_and_with_progress():
    scales, reports = np.array([[1, 1], [1e-10, 1], [1, 0]]), []
    mdp, rewards = model(TWO_SCALES), TWO_SCALES.rewards * scales[..., None]
    batch = jax.jit(jax.vmap(lambda rewards: jddvi.solve(mdp.replace(rewards=rewards))))(rewards)
    assert batch.converged.all()
    assert_allclose(batch.values, 10 * rewards.max(-1), rtol=1e-10)
    watched = jddvi.solve(mdp, progress=reports.append)
    assert_allclose(watched.values, [-1e11, 20], rtol=1e-10)
    assert reports[-1].num_matvecs == watched.num_matvecs == jddvi.solve(mdp).num_matvecs


def test_a_sum_of_many_ties_is_no_tie():
    rewards = 1 + f32(5e-8) * np.arange(2000, dtype=f32)[None]
    solution = jddvi.solve(
        MDP.from_successors(np.zeros((1, 2000, 1), int), np.ones((1, 2000, 1), f32), rewards, 0)
    )
    assert rewards[0, solution.policy[0]] >= rewards.max() * (1 - 1e-6)


@pytest.mark.parametrize(
    ("method", "terminal"), [(None, [False, False, True]), (jddvi.VI(), [False, False, True]), (None, None)]
)
def test_short_episodes_do_not_pay_for_the_discount(method, terminal):
    chain = f32([[0, 0.8, 0.2], [0.8, 0, 0.2], [0, 0, 1]])
    mdp = MDP.from_dense(chain, f32([-5, -5, 0]), 0.999999, terminal=terminal)
    for tol in (None, 1e-3):
        solution = jddvi.solve(mdp, method=method, tol=tol)
        assert solution.converged
        assert reference.truth(mdp).errors(solution.values).max() <= float(solution.error_bound) <= 1e-3
        assert_allclose(solution.values, [-24.9999, -24.9999, 0], atol=1e-4)


def test_nor_do_their_derivatives():
    mdp = MDP.from_dense(f32([[0.8, 0.2], [0, 1]]), f32([-5, 0]), 0.999999, terminal=[False, True])

    def value(rewards, discount):
        return jddvi.solve(mdp.replace(rewards=rewards, discount=discount)).values[0]

    by_rewards, by_discount = jax.jit(jax.grad(value, (0, 1)))(f32([-5, 0]), mdp.discount)
    assert_allclose([*by_rewards, by_discount], [5, 0, -100], rtol=1e-4)


def test_fewer_than_three_digits_are_reported_with_the_remedy():
    mdp = model(TWO_SCALES._replace(rewards=np.array([[1, 0], [2, 0]]), discount=0.99999), f32)
    with pytest.warns(ConvergenceWarning, match="PRECISION_LIMIT.*float64"):
        solution = jddvi.solve(mdp)
    assert solution.status == Status.PRECISION_LIMIT and solution.error_bound > 1e-3 * solution.values.max()
    assert jddvi.solve(mdp, tol=1.1 * solution.error_bound).converged


def test_a_policy_does_not_wait_for_ever():
    """Action 0 waits for nothing, and action 1 is a step of a walk to a prize."""
    states = np.arange(41)[:, None, None]
    next_states, probs = (
        np.clip(states + np.array([[0, 0], [1, -1]]), 0, 40),
        np.tile([0.45, 0.55], (41, 2, 1)),
    )
    rewards = (states[:, 0] == 39) * np.array([0, 0.45])
    mdp = MDP.from_successors(next_states, probs, rewards, 0.9999, terminal=states.ravel() % 40 == 0)
    best = reference.truth(mdp)
    for tol in (1e-2, 1e-3, 1e-4, 1e-5):
        found = jddvi.solve(mdp, tol=tol)
        assert found.error_bound <= tol
        for policy in (found.policy, jddvi.q_values(mdp, found.values).argmax(1)):
            assert best.errors(reference.truth(mdp, policy).values).max() <= 2 * float(found.error_bound)


def test_the_bound_covers_a_near_tie_that_rounding_the_values_turns_round():
    """Two ways of almost equal worth lead back to state 0, through values that round to one number."""
    next_states = np.array([[[1], [2]], [[0], [0]], [[0], [0]]])
    rewards = f32([[100, 100], [100, 100], [100.002, 100.002]])
    mdp = MDP.from_successors(next_states, np.ones((3, 2, 1), f32), rewards, 0.9999)
    solution, best = jddvi.solve(mdp), reference.truth(mdp)
    assert solution.values[1] == solution.values[2] and solution.policy[0] == 1
    assert (
        5
        < best.errors(reference.truth(mdp, np.zeros(3, int)).values).max()
        <= 2 * float(solution.error_bound)
    )


def test_a_traced_warm_start_that_is_not_finite_gives_way_to_the_default():
    mdp = catalog.build("successors", *catalog.random_rows(), 0.99)
    solve = jax.jit(lambda start: jddvi.solve(mdp, initial_values=start).values)
    for poison in (np.nan, np.inf, -np.inf):
        start = np.where(np.arange(12) == 3, poison, 1.0)
        assert_allclose(solve(start), reference.optimal_values(mdp).astype(float), rtol=1e-9)


def test_a_float32_hessian_keeps_its_digits_near_a_discount_of_1():
    miles = np.arange(90)
    keep = sum(p * np.eye(90)[np.minimum(miles + j, 89)] for j, p in enumerate([0.39, 0.6, 0.01]))
    transitions, counts = (
        np.stack([keep, np.tile(keep[0], (90, 1))], 1),
        np.stack([44 + 0 * miles, miles // 30], 1),
    )
    mdp = MDP.from_dense(f32(transitions), np.zeros((90, 2), f32), 0.9999)

    def rewards(costs):
        return -jnp.stack([costs[1] * (miles / 1000).astype(costs.dtype), jnp.full(90, costs[0])], 1)

    def ours(costs):
        return -jnp.sum(
            f32(counts) * jddvi.solve(mdp.replace(rewards=rewards(costs)), temperature=1).log_policy
        )

    def direct(costs):
        q = reference.truth(mdp.replace(rewards=rewards(f32([10, 2.3]))), temperature=1).q
        # Only the differences from the solution are computed, by Newton's method in float64.
        policy = softmax((q - q.max(1, keepdims=True)).astype(float), axis=1)
        inverse = np.linalg.inv(
            np.eye(90) - float(mdp.discount) * np.einsum("sa,sat->st", policy, transitions)
        )
        moved = jnp.zeros(90)
        for _ in range(4):
            logits = (
                np.log(policy)
                + rewards(costs - np.array([10, 2.3]))
                + float(mdp.discount) * transitions @ moved
            )
            moved += inverse @ (jax.nn.logsumexp(logits, 1) - moved)
        return -jnp.sum(counts * jax.nn.log_softmax(logits))

    found = jax.jit(jax.hessian(ours))(f32([10, 2.3]))
    assert found.dtype == f32
    assert_allclose(found, jax.hessian(direct)(np.array([10, 2.3])), rtol=1e-3)


def test_log_policy_and_its_gradient_with_a_masked_action_and_an_underflow():
    mdp = MDP.from_dense(np.ones((1, 3, 1)), np.zeros((1, 3)), 0.9, action_mask=[[True, True, False]])

    @jax.jit
    @jax.value_and_grad
    def loss(rewards, counts):
        logs = jddvi.solve(mdp.replace(rewards=rewards), temperature=1).log_policy
        return -jnp.where(counts > 0, counts * logs, 0).sum()

    for rewards, counts, value, gradient in (
        ([0.0, 0, 0], [3.0, 1, 0], 4 * np.log(2), [-1, 1, 0]),
        ([0.0, -800, 0], [0.0, 1, 0], 800, [1, -1, 0]),
    ):
        found = loss(np.array([rewards]), np.array([counts]))
        assert_allclose([found[0], *found[1][0]], [value, *gradient], atol=1e-9)
    assert jax.eval_shape(jddvi.solve, mdp).log_policy is None


def test_value_bounds_names_bad_values():
    with pytest.raises(ValueError, match="values is nan in state 1"):
        jddvi.value_bounds(model(TWO_SCALES), [0, np.nan])
