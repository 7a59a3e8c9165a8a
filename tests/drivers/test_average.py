"""`solve_average`, `evaluate_average` and `stationary_distribution`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import jddvi
from experiments import workloads
from jddvi import MDP, ConvergenceWarning, Status
from tests import catalog

S, A = 12, 3
SWITCH = np.array([np.eye(2), np.eye(2)[::-1]]).transpose(1, 0, 2)  # action 0 stays, and action 1 switches
NEXT_STATES, PROBS, REWARDS = catalog.random_rows()
NEXT_STATES[..., 0] = (np.arange(S)[:, None] + 1) % S  # so that every policy visits every state
DENSE = catalog.to_dense(NEXT_STATES, PROBS)
MODEL = MDP.from_dense(DENSE, REWARDS, 0.5)
RNG = np.random.default_rng(0)
WEIGHTS, MIXED = RNG.normal(size=S), RNG.dirichlet(np.ones(A), S)


def linear_program(dense, rewards):
    """The best gain, and the long-run share of each pair."""
    size, num_actions = rewards.shape
    balance = (np.eye(size)[:, None] - dense).reshape(-1, size).T
    sides = np.vstack([balance, np.ones(rewards.size)]), np.append(np.zeros(size), 1)
    tolerances = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    best = linprog(-rewards.ravel(), None, None, *sides, options=tolerances)
    return -best.fun, best.x.reshape(size, num_actions)


def direct(dense, rewards, policy):
    """The gain, the relative values and the stationary distribution of a chain with one closed class."""
    moves = jnp.einsum("sa,sat->st", policy, dense / dense.sum(-1, keepdims=True))
    inverse = jnp.linalg.inv((np.eye(S) - moves).at[:, 0].set(1))
    unknowns = inverse @ (policy * rewards).sum(1)
    return unknowns[0], unknowns.at[0].set(0), inverse[0]


def test_a_cycle():
    mdp = MDP.from_dense(SWITCH, [[1, 5], [1, 0]], 1.0)
    best = jddvi.solve_average(mdp)
    assert abs(best.gain - 2.5) <= best.error_bound < 1e-12
    assert_allclose(best.values, [0, -2.5])
    staying = jddvi.evaluate_average(mdp, [0, 1])
    assert staying.gain == pytest.approx(1) and staying.policy.tolist() == [1, 0]
    slopes = jax.grad(lambda r: jddvi.solve_average(mdp.replace(rewards=r)).gain)(mdp.rewards)
    assert_allclose(slopes, [[0, 0.5], [0, 0.5]])


def test_a_long_cycle():
    rewards = np.sin(np.arange(200.0))
    mdp = MDP.from_dense(np.roll(np.eye(200), 1, axis=1), rewards, 1)
    assert jddvi.solve_average(mdp).gain == pytest.approx(rewards.mean(), abs=1e-12)


def test_a_queue_has_the_gain_of_its_linear_program():
    queue = workloads.tandem_queue(11)
    best = jddvi.solve_average(MDP.from_successors(*queue), tol=1e-8)
    dense = catalog.to_dense(queue.next_states, queue.probs)
    assert best.gain == pytest.approx(linear_program(dense, queue.rewards)[0], abs=1e-7)
    assert_allclose((queue.rewards + dense @ best.values).max(1) - best.values, best.gain, rtol=0, atol=1e-8)


@pytest.mark.parametrize("form", catalog.FORMS)
def test_every_form_matches_the_linear_program(form):
    dtype = (np.float32, np.float64)[catalog.FORMS.index(form) % 2]
    mdp = catalog.build(form, NEXT_STATES, PROBS.astype(dtype), REWARDS.astype(dtype), 0.5)
    (gain, shares), best = linear_program(DENSE, REWARDS), jddvi.solve_average(mdp)
    assert best.gain.dtype == dtype and best.policy.tolist() == shares.argmax(1).tolist()
    assert best.gain == pytest.approx(gain, abs=1e-9 if dtype == np.float64 else 1e-5)


def test_a_gain_that_depends_on_the_start_says_so_soon():
    with pytest.warns(ConvergenceWarning, match="MULTICHAIN.*multichain"):
        found = jddvi.solve_average(MDP.from_dense(np.eye(2), [0, 1], 1.0))
    assert found.gain == 0.5 <= found.error_bound and found.num_steps < 10


def test_a_batch():
    found = jax.jit(jax.vmap(lambda c: jddvi.solve_average(MODEL.replace(rewards=c * REWARDS))))(
        np.array([1, -1, np.nan])
    )
    assert found.status.tolist() == [Status.CONVERGED, Status.CONVERGED, Status.INVALID_MODEL]
    assert_allclose(found.gain, [*(linear_program(DENSE, c * REWARDS)[0] for c in (1, -1)), np.nan])


def test_a_run_that_is_cut_short_can_go_on():
    with pytest.warns(ConvergenceWarning, match="MAX_STEPS.*initial_values"):
        early = jddvi.solve_average(MODEL, max_steps=1)
    reports = []
    best = jddvi.solve_average(MODEL, initial_values=early.values, progress=reports.append)
    assert reports[1].error_bound == pytest.approx(early.error_bound) and reports[-1].finished
    assert abs(best.gain - early.gain) <= early.error_bound
    with pytest.warns(ConvergenceWarning, match=r"PRECISION_LIMIT.*above it\.$"):
        jddvi.solve_average(MODEL, tol=1e-30)


def test_derivatives_are_those_of_a_dense_solve():
    point = DENSE, REWARDS, np.log(MIXED)
    way = DENSE * RNG.normal(size=DENSE.shape), *RNG.normal(size=(2, S, A))

    def ours(dense, rewards, policy):
        mdp = MDP.from_dense(dense, rewards, 1)
        found = jddvi.evaluate_average(mdp, policy)
        return found.gain, found.values, jddvi.stationary_distribution(mdp, policy)

    def two_orders(fn):
        def total(dense, rewards, logits):
            gain, values, shares = fn(dense, rewards, jax.nn.softmax(logits))
            return gain + (values + shares) @ WEIGHTS

        return jax.jit(lambda: jax.jvp(jax.value_and_grad(total, (0, 1, 2)), point, way))()

    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-8), two_orders(ours), two_orders(direct))


def test_stationary_distributions():
    chain = MDP.from_dense([[0.9, 0.1], [0.3, 0.7]], [0, 0], 0.9)
    assert_allclose(jddvi.stationary_distribution(chain, [0, 0]), [0.75, 0.25])
    shares = jax.jit(jax.vmap(jddvi.stationary_distribution, (None, 0)))
    found = shares(MDP.from_dense(SWITCH, [0, 0], 0.9), np.array([[1, 1], [0, 1], [0, 0]]))
    assert_allclose(found, [[0.5, 0.5], [1, 0], [np.nan, np.nan]], atol=1e-12)


def test_the_shares_of_several_classes_have_derivatives():
    def ruin(down, start):
        rows = jnp.array([[1, 0, 0], [down, 0.5, 0.5 - down], [0, 0, 1]])
        return jddvi.stationary_distribution(MDP.from_dense(rows, np.zeros(3), 1), [0, 0, 0], start)[0]

    share, (by_chance, by_start) = jax.jit(jax.value_and_grad(ruin, (0, 1)))(0.2, np.array([0.5, 0.5, 0]))
    assert_allclose([share, by_chance, *by_start], [0.7, 1, 1, 0.4, 0], atol=1e-12)


@pytest.mark.parametrize("start", [None, [1, 0, 0]])
@pytest.mark.parametrize("back", [0, 3e-9], ids=["transient", "recurrent"])
def test_mass_that_moves_too_rarely_for_float32_is_never_a_wrong_number(back, start):
    rows = np.array([[0.5, 0.5, 0], [0.5, 0.5, 1e-9], [back, 0, 1]], np.float32)
    shares = jddvi.stationary_distribution(MDP.from_dense(rows, np.zeros(3, np.float32), 1), [0] * 3, start)
    weights = np.array([3, 3, 1] if back else [0, 0, 1])
    assert_allclose(shares, weights / weights.sum(), rtol=1e-5)

    rows, start = np.pad(rows, (0, 300)), start and np.pad(start, (0, 300))
    rows[3:, 0] = 1
    mdp = MDP.from_dense(rows, np.zeros(303, np.float32), 1)
    shares = jddvi.stationary_distribution(mdp, [0] * 303, start)
    assert_allclose(shares, np.pad(weights / weights.sum(), (0, 300)), rtol=1e-5)
