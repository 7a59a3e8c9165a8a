"""`solve` and `evaluate` at a discount of 1."""

import dataclasses

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jddvi
from experiments import episodic
from jddvi import MDP, ConvergenceWarning, Status
from tests import catalog, reference

S, A, INF = 12, 3, np.inf
SWITCH = np.array([np.eye(2), np.eye(2)[::-1]]).transpose(1, 0, 2)  # action 0 stays, and action 1 switches


def shortest_path_rows():
    """Every step costs, and may reach the last state, which pays nothing for ever."""
    next_states, probs, rewards = catalog.random_rows()
    next_states[..., 0] = next_states[-1] = S - 1
    return next_states, probs, np.where(np.arange(S)[:, None] < S - 1, -0.1 - np.abs(rewards), 0)


ROWS = shortest_path_rows()
DENSE, COSTS, IS_LAST = catalog.to_dense(*ROWS[:2]), ROWS[2], np.arange(S) == S - 1
PATHS = MDP.from_dense(DENSE, COSTS, 1, terminal=IS_LAST)


def iterated(rewards=COSTS):
    values = np.zeros(S)
    for _ in range(2000):
        values = (q := rewards + DENSE @ values).max(1)
    return values, q.argmax(1)


def direct(dense, rewards, worth, weights):
    moves = jnp.einsum("sa,sat->st", weights, dense / dense.sum(-1, keepdims=True)) * ~IS_LAST[:, None]
    return jnp.linalg.solve(np.eye(S) - moves, jnp.where(IS_LAST, worth, (weights * rewards).sum(1)))


def sure_moves(next_states, rewards, **options):
    next_states = np.array(next_states)[..., None]
    return MDP.from_successors(next_states, np.ones(next_states.shape), rewards, 1, **options)


def test_the_policy_crosses_the_frozen_lake_although_staying_safe_ties():
    mdp = jddvi.io.from_gymnasium(gymnasium.make("FrozenLake-v1"), 1.0)
    best = jddvi.solve(mdp)
    assert abs(best.values[0] - 14 / 17) <= best.error_bound < 1e-9
    again = jddvi.evaluate(mdp, best.policy)
    assert_allclose(again.values, best.values, atol=1e-9)
    assert_allclose(jddvi.evaluate(mdp, again.policy).values, best.values, atol=1e-9)


def test_cliff_walking():
    best = jddvi.solve(jddvi.io.from_gymnasium(gymnasium.make("CliffWalking-v1"), 1.0))
    assert abs(best.values[36] + 13) <= best.error_bound < 1e-8


def test_rewards_of_both_signs():
    """Pay 3 to reach a state that pays 2 a step, and ends with the chance 1/4."""
    transitions = [[[0, 1, 0], [0, 0, 1]], [[0, 0.75, 0.25]] * 2, [[0, 0, 1]] * 2]
    mdp = MDP.from_dense(transitions, [[-3, 1], [2, 2], [0, 0]], 1.0, terminal=[False, False, True])
    values, pull = jax.vjp(lambda r: jddvi.solve(mdp.replace(rewards=r)).values, mdp.rewards)
    assert_allclose(values, [5, 8, 0])
    assert_allclose(pull(np.eye(3)[0])[0].sum(1), [1, 4, 0])


@pytest.mark.parametrize(
    ("rewards", "values"),
    [
        ([[0, 0], [0, 0], [1, 0], [0, 0]], [INF, INF, INF, 0]),  # the graph shows it
        ([[0, 0], [0, 3], [-9, -2], [0, 0]], [INF, INF, INF, 0]),  # only the amounts do
    ],
)
def test_an_unbounded_value_names_a_state(rewards, values):
    mdp = sure_moves([[3, 1], [1, 2], [2, 1], [3, 3]], rewards, terminal=np.arange(4) == 3)
    with pytest.warns(ConvergenceWarning, match=r"UNBOUNDED.*state 'a' is \+inf.*unbounded"):
        found = jddvi.solve(mdp.replace(state_labels="abcd"))
    assert_array_equal(found.values, values)


def test_a_loop_that_pays_does_not_make_up_for_the_risk_of_a_dead_end():
    to = np.eye(5)  # states 1 and 2 are the loop, and state 3 is the dead end
    transitions = [[(to[1] + to[3]) / 2, to[4]], *([to[state]] * 2 for state in (2, 1, 3, 4))]
    ends = {"terminal": np.arange(5) > 2, "terminal_values": [0, 0, 0, -INF, 0]}
    mdp = MDP.from_dense(transitions, [[0, 7], [3, 3], [-2, -2], [0, 0], [0, 0]], 1, **ends)
    with pytest.warns(ConvergenceWarning, match="UNBOUNDED"):
        assert_allclose(jddvi.solve(mdp).values, [7, INF, INF, -INF, 0])


def test_endless_costs_are_worth_minus_infinity_and_are_avoided():
    mdp = sure_moves(
        [[1, 3], [2, 2], [1, 1], [3, 3]], [[9, -1], [1, 1], [-2, -2], [0, 0]], terminal=np.arange(4) == 3
    )
    found = jddvi.solve(mdp)
    assert found.values.tolist() == [-1, -INF, -INF, 0] and found.policy[0] == 1
    assert jddvi.q_values(mdp, found.values)[0].tolist() == [-INF, -1]
    assert_array_equal(jddvi.solve(mdp, initial_values=found.values).values, found.values)


@pytest.mark.parametrize(("leaving", "values"), [(0, [1, 1, 0, 0]), (-INF, [np.nan, np.nan, np.nan, 0])])
def test_rewards_that_cancel_along_a_loop_leave_the_values_unproven(leaving, values):
    rewards = [[0, -INF], [1, -INF], [-1, leaving], [0, 0]]
    with pytest.warns(ConvergenceWarning, match="UNPROVEN.*may cancel"):
        found = jddvi.solve(sure_moves([[1, 1], [2, 2], [1, 3], [3, 3]], rewards, terminal=np.arange(4) == 3))
    assert_allclose(found.values, values, atol=1e-9)
    assert found.error_bound == INF


@pytest.mark.parametrize("cost", [0, 1e-12])
def test_a_lake_on_which_a_policy_can_linger_almost_for_ever(cost):
    """Values that overshoot here stay above 1 for millions of sweeps."""
    (next_states, probs, rewards, _), terminal = episodic.lake(16, holes=0.1, seed=5)
    rewards, dense = (rewards - cost) * ~terminal[:, None], catalog.to_dense(next_states, probs)
    best = jddvi.solve(MDP.from_successors(next_states, probs, rewards, 1, terminal=terminal), tol=1e-8)
    matrix, paid = reference.chain(dense, rewards, np.asarray(best.policy))
    attained = reference.linear_solve(matrix * ~terminal[:, None], paid, 1)
    assert np.abs(attained - np.asarray(best.values)).max() <= float(best.error_bound)
    assert 1 - 1e-7 < attained[0] <= 1


def test_values_that_have_overshot_are_given_up_soon():
    """The count of one solve depends on its rounding. To sit out each stall takes about 50,000 products."""
    lakes = (episodic.lake(40, seed=seed) for seed in (1, 2, 3))
    found = [jddvi.solve(lake.reordered(lake.random_order()).mdp(), tol=1e-6) for lake in lakes]
    assert all(solution.converged for solution in found)
    assert np.mean([solution.num_matvecs for solution in found]) < 30_000


@pytest.mark.parametrize("form", catalog.FORMS)
def test_every_form(form):
    dtype = (np.float64, np.float32)[catalog.FORMS.index(form) % 2]
    best = jddvi.solve(catalog.build(form, ROWS[0], ROWS[1].astype(dtype), COSTS.astype(dtype), 1))
    values, actions = iterated()
    assert_allclose(best.values, values, rtol=1e-9 if dtype == np.float64 else 1e-5)
    assert_array_equal(best.policy, actions)
    assert best.values.dtype == dtype


def test_a_batch_whose_loops_differ_from_those_of_the_model_as_it_was_built():
    free, paying = COSTS * (np.arange(S) > 5)[:, None], np.abs(COSTS)
    solve = jax.jit(jax.vmap(lambda r: jddvi.solve(PATHS.replace(rewards=r))))
    found = solve(np.stack([2 * COSTS, free, paying, COSTS * np.nan]))
    assert found.status.tolist() == [Status.CONVERGED] * 3 + [Status.INVALID_MODEL]
    assert_allclose(found.values[:3], [iterated(r)[0] for r in (2 * COSTS, free, paying)], atol=1e-9)
    assert np.isnan(found.values[3]).all()


def test_leaves_that_change_a_loop_are_noticed():
    mdp = MDP.from_dense(SWITCH, [[-1, -2], [0, 0]], 1, terminal=[False, True])
    assert jddvi.solve(mdp).values[0] == -2
    waiting_is_free = dataclasses.replace(mdp, stored_rewards=mdp.stored_rewards.at[0, 0].set(0))
    assert jddvi.solve(waiting_is_free).values[0] == 0


def test_derivatives_are_those_of_a_dense_solve():
    rng = np.random.default_rng(0)
    weights, greedy = rng.normal(size=S), np.eye(A)[iterated()[1]]
    point = DENSE, COSTS, np.zeros(())
    way = DENSE * rng.normal(size=DENSE.shape), rng.normal(size=COSTS.shape), np.ones(())

    def ours(dense, rewards, worth):
        mdp = MDP.from_dense(dense, rewards, 1, terminal=IS_LAST, terminal_values=worth)
        return jddvi.solve(mdp).values @ weights

    def two_orders(fn):
        return jax.jit(lambda: jax.jvp(jax.grad(fn, (0, 1, 2)), point, way))()

    expected = two_orders(lambda *parts: direct(*parts, greedy) @ weights)
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-8), two_orders(ours), expected)


def test_the_policy_gradient():
    logits = np.random.default_rng(0).normal(size=(S, A))
    found = jax.jit(jax.jacfwd(lambda x: jddvi.evaluate(PATHS, jax.nn.softmax(x)).values))(logits)
    assert_allclose(
        found, jax.jacfwd(lambda x: direct(DENSE, COSTS, 0, jax.nn.softmax(x)))(logits), atol=1e-9
    )


@pytest.mark.parametrize("method", [jddvi.VI(), jddvi.PolicyIteration(jddvi.AdaptiveDDVI(rank=2))])
def test_methods(method):
    assert_allclose(jddvi.solve(PATHS, method=method, tol=1e-9).values, iterated()[0], atol=1e-9)


def test_value_iteration_takes_plain_backups_beside_a_free_loop():
    mdp = sure_moves(
        [[0, 1], [1, 2], [2, 3], [3, 3]], [[0, 0], [0, 0], [-1, 1], [0, 0]], terminal=np.arange(4) == 3
    )
    found = jddvi.solve(mdp, method=jddvi.VI(), initial_values=np.zeros(4))
    assert found.values.tolist() == [1, 1, 1, 0] and found.num_steps == 3


def test_what_needs_a_discount_says_so():
    with pytest.raises(ValueError, match="DDVI needs a discount below 1"):
        jddvi.solve(PATHS, method=jddvi.DDVI())
    with pytest.raises(ValueError, match="with the evaluator VI needs a discount below 1"):
        jddvi.solve(PATHS, method=jddvi.PolicyIteration(jddvi.VI()))
    with pytest.raises(ValueError, match="temperature needs a discount below 1"):
        jddvi.solve(PATHS, temperature=1.0)


def test_progress_and_a_checkpoint(tmp_path):
    reports, path = [], tmp_path / "checkpoint"
    first = jddvi.solve(PATHS, progress=reports.append, checkpoint=path)
    assert [report.finished for report in reports] == [False] * (len(reports) - 1) + [True]
    assert len(reports) > 2 and reports[-1].error_bound == first.error_bound
    again = jddvi.solve(PATHS, checkpoint=path)
    assert again.num_steps == 0 < first.num_steps
    assert_allclose(again.values, iterated()[0], rtol=1e-9)
    with pytest.raises(ValueError, match="discount"):
        jddvi.solve(PATHS.replace(discount=0.9), checkpoint=path)
