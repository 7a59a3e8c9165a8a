"""Terminal values and dead ends. tests/solvers draws random models with both."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import jddvi
from jddvi import MDP, Status
from tests import catalog, reference

INF = np.inf
# States: start, ledge, goal and pit. From the start, jump to the ledge, which may give way, or walk.
TRANSITIONS = np.array([[[0, 1, 0, 0], [0.5, 0, 0.5, 0]], [[0, 0, 0.9, 0.1]] * 2, *np.zeros((2, 2, 4))])
REWARDS, TERMINAL = np.array([[5.0, -1], [0, 1], [0, 0], [0, 0]]), np.array([False, False, True, True])
CLIFF = MDP.from_dense(TRANSITIONS, REWARDS, 0.9, terminal=TERMINAL, terminal_values=[0, 0, 10, -INF])
WALK = (-1 + 0.45 * 10) / 0.55


def test_a_terminal_value_is_paid_once():
    rows = [[[1], [0]], [[1], [1]]], np.ones((2, 2, 1)), [[-4, 1], [0, 0]]
    mdp = MDP.from_successors(*rows, 0.9, terminal=[False, True], terminal_values=[np.nan, 90])
    assert_allclose(jddvi.solve(mdp).values, [77, 90], rtol=1e-12)
    assert_allclose(jddvi.solve(mdp.replace(discount=0.5, terminal_values=20)).values, [6, 20], rtol=1e-12)
    assert_array_equal(mdp.terminal_values, [0, 90])


def test_every_constructor_takes_them():
    options = {"terminal": TERMINAL, "terminal_values": 3}
    for mdp in (
        MDP.from_dense(TRANSITIONS, REWARDS, 0.9, **options),
        MDP.from_sparse(sp.csr_array(TRANSITIONS.reshape(8, 4)), REWARDS, 0.9, **options),
        MDP.from_successors(np.tile(np.arange(4), (4, 2, 1)), TRANSITIONS, REWARDS, 0.9, **options),
    ):
        assert_array_equal(mdp.terminal_values, [0, 0, 3, 3])


def test_a_dead_end_is_avoided_where_possible():
    solution = jddvi.solve(CLIFF)
    assert solution.converged and solution.error_bound < 1e-8
    assert_allclose(solution.values, [WALK, -INF, 10, -INF])
    assert_array_equal(solution.policy, [1, 0, 0, 0])
    q = jddvi.q_values(CLIFF, solution.values)
    assert_allclose(q, [[-INF, WALK], [-INF, -INF], [10, 10], [-INF, -INF]])
    assert jddvi.solve(CLIFF, initial_values=solution.values).num_steps <= 1


def test_a_policy_that_risks_a_dead_end_is_worth_minus_infinity_and_is_improved():
    solution = jddvi.evaluate(CLIFF, np.zeros(4, int))
    assert solution.converged and solution.policy[0] == 1
    assert_array_equal(solution.values, [-INF, -INF, 10, -INF])
    assert_allclose(jddvi.solve(CLIFF, initial_values=solution.values).values[0], WALK)


def test_a_grid_that_includes_zero_capital():
    capital = np.linspace(0, 45, 60)
    consumption = capital[:, None] ** 0.33 + 0.975 * capital[:, None] - capital
    rewards = np.where(consumption > 0, -1 / np.where(consumption > 0, consumption, 1), -INF)

    def model(first, **options):
        next_states = np.tile(np.arange(60 - first)[:, None], (60 - first, 1, 1))
        return MDP.from_successors(
            next_states, np.ones(next_states.shape), rewards[first:, first:], 0.99, **options
        )

    found = jddvi.solve(model(0, terminal=capital == 0, terminal_values=-INF))
    assert found.converged and found.values[0] == -INF
    assert_allclose(found.values[1:], reference.optimal_values(model(1)).astype(float), rtol=1e-10)


def test_soft_control_gives_a_risky_action_no_probability():
    soft = jddvi.solve(CLIFF, temperature=1)
    assert_allclose(soft.values, [WALK, -INF, 10, -INF])
    assert_allclose(soft.policy, [[0, 1], [0.5, 0.5], [0.5, 0.5], [0.5, 0.5]])
    assert_array_equal(soft.log_policy[0], [-INF, 0])


def test_first_and_second_derivatives_beside_a_dead_end():
    def ours(x):
        mdp = CLIFF.replace(terminal_values=jnp.array([0, 0, x[0], -INF]), discount=x[1])
        return jddvi.solve(mdp).values[::2] @ np.array([1.0, 2.0])

    def direct(x):
        return (-1 + x[1] / 2 * x[0]) / (1 - x[1] / 2) + 2 * x[0]

    def derivatives(fn):
        return jax.jit(jax.jacfwd(lambda x: (jax.grad(fn)(x),) * 2, has_aux=True))(np.array([10, 0.9]))

    for found, expected in zip(derivatives(ours), derivatives(direct), strict=True):
        assert_allclose(found, expected, atol=1e-8)


def test_traced_terminal_values_may_be_dead_ends_or_not_valid():
    worth = np.array([[0, 0, 10, pit] for pit in (-INF, -20, np.nan, INF)])
    batch = jax.jit(jax.vmap(lambda worth: jddvi.solve(CLIFF.replace(terminal_values=worth))))(worth)
    assert_allclose(batch.values[:2, 0], [WALK, 5 + 0.9 * (1 + 0.9 * 7)])
    assert_array_equal(batch.status, [Status.CONVERGED] * 2 + [Status.INVALID_MODEL] * 2)
    assert np.isnan(batch.values[2:]).all()


def test_trace_starts_from_them():
    history = jddvi.trace(CLIFF, method=jddvi.VI(), num_steps=1).history
    assert_allclose(history, [[0, -INF, 10, -INF], [3.5, -INF, 10, -INF]])


def test_samples_carry_them():
    mdp = CLIFF.replace(terminal_values=[0, 0, 10, -20])
    policy = np.array([1, 1, 0, 0])
    log = jddvi.sample(jax.random.key(0), mdp, policy, 200)
    states, next_states = np.asarray(log.states), np.asarray(log.next_states)
    worth = np.array([0, 0, 10, -20])
    expected = np.where(TERMINAL[states], worth[states], REWARDS[states, 1] + 0.9 * worth[next_states])
    assert_allclose(log.rewards, expected)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"terminal_values": [0, 0, np.nan, 0]}, "terminal value of state 2 is nan"),
        ({"terminal_values": INF}, "terminal value of state 2 is inf"),
        ({"terminal_values": -1e300}, r"state 2 is -1e\+300: it must be finite in float32"),
        ({"terminal_values": [1, 2]}, r"shape \(4,\)"),
        ({"terminal_values": 1, "terminal": None}, "needs terminal states"),
    ],
)
def test_bad_terminal_values_are_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        MDP.from_dense(
            np.eye(4, dtype=np.float32), np.zeros(4, np.float32), 0.9, **{"terminal": TERMINAL} | options
        )


def test_minus_infinity_is_no_value_where_there_are_no_dead_ends():
    with pytest.raises(ValueError, match="values is -inf"):
        jddvi.q_values(catalog.build("dense", *catalog.random_rows(), 0.9), np.full(12, -INF))
