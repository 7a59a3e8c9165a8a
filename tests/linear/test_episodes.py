"""Total and discounted rewards of long and acyclic models, against closed forms and direct solves."""

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from gymnasium.envs.toy_text.frozen_lake import generate_random_map
from numpy.testing import assert_allclose
from scipy.sparse.linalg import spsolve

import jddvi
from experiments import episodic
from experiments.bench.problems import Pairs
from experiments.bench.reference import total_values
from jddvi import MDP
from tests import catalog
from tests.linear import chains
from tests.linear.chains import in_order

LONG = 3000
STATES = np.arange(LONG)
GOAL = STATES == LONG - 1


def with_costs(size, success):
    goal = np.arange(size) == size - 1
    return chains.model(*chains.corridor(size, success), -1.0 * ~goal, 1, terminal=goal)


def test_the_steps_of_a_fair_walk():
    mdp, steps = with_costs(LONG, 0.5), LONG * (LONG - 1) - STATES * (STATES + 1)
    for found in (jddvi.solve(mdp), jax.jit(jddvi.solve)(mdp), jddvi.evaluate(mdp, np.full((LONG, 2), 0.5))):
        assert found.converged
        assert_allclose(in_order(found.values), -steps, rtol=1e-12)


def test_a_shortest_path_of_100_000_states():
    best = jddvi.solve(with_costs(100_000, 1.0), max_steps=50)
    assert best.converged and best.num_matvecs < 1000
    assert_allclose(in_order(best.values), np.arange(-99_999, 1), rtol=0, atol=1e-6)


@pytest.mark.parametrize("success", [0.5, 0.55, 0.8])
def test_a_corridor_between_ruin_and_a_goal(success):
    """Most states are worth 1 to within rounding, and a policy can linger among them for ever so long."""
    ends = {"terminal": STATES % (LONG - 1) == 0, "terminal_values": 1.0 * GOAL}
    best = jddvi.solve(chains.model(*chains.corridor(LONG, success), np.zeros(LONG), 1, **ends))
    odds = np.r_[0, np.cumsum(((1 - success) / success) ** STATES[:-1])]
    assert best.converged and best.error_bound < 1e-7
    assert_allclose(in_order(best.values), odds / odds[-1], rtol=1e-12)


def test_a_long_free_loop_counts_as_one_state():
    """Moves cost in the left half, and are free in the right. The last one costs, but the goal pays more."""
    rewards = np.where(STATES < LONG // 2, -1.0, 0.0)[:, None] - np.outer(STATES == LONG - 2, [0, 1])
    mdp = chains.model(*chains.corridor(LONG, 1.0), rewards, 1, terminal=GOAL, terminal_values=5.0 * GOAL)
    best = jddvi.solve(mdp)
    assert best.converged and (in_order(best.policy)[:-1] == 1).all()
    assert_allclose(in_order(best.values), 4 + GOAL - np.maximum(LONG // 2 - STATES, 0), rtol=1e-12)


def test_a_rare_event_gets_its_policy_and_its_gradient(each_solver):
    state, next_states = np.arange(60), chains.corridor(60, 1.0)[0][:, [1, 1]]
    up = np.float32(0.42 * (1 + 0.1 * np.random.default_rng(0).uniform(-1, 1, (60, 2))))
    ends = {"terminal": state % 59 == 0, "terminal_values": np.float32(state > 0)}

    def chance(shift):
        probs = jnp.stack([up + shift, 1 - up - shift], -1)
        best = jddvi.solve(MDP.from_successors(next_states, probs, np.zeros(60, np.float32), 1, **ends))
        return best.values[1], best

    def exact(p):
        return 1 / (1 + np.cumprod(((1 - p) / p)[1:-1]).sum())

    (slope, best), most = jax.jit(jax.grad(chance, has_aux=True))(np.float32(0)), np.float64(up.max(1))
    assert exact(most) < 1e-6
    assert_allclose([best.values[1], exact(np.float64(up[state, best.policy]))], exact(most), rtol=1e-3)
    assert_allclose(slope, (exact(most + 1e-7) - exact(most - 1e-7)) / 2e-7, rtol=1e-2)


@pytest.mark.parametrize("worth", [1.0, 0.7])
def test_the_derivatives_of_a_sure_state_that_is_hardly_ever_left(worth, each_solver):
    def value(worth, shift):
        swap = jnp.array([[-1, 1, 0], [1, -1, 0], [0, 0, 0]])
        moves = np.array([[0.3, 0.7, 0], [0.6, 0.4 - 1e-15, 1e-15], [0, 0, 1]]) + shift * swap
        mdp = MDP.from_dense(moves, np.zeros(3), 1, terminal=np.arange(3) == 2, terminal_values=worth)
        return jddvi.solve(mdp).values[0]

    slopes = jax.jit(jax.jacfwd(value, (0, 1)))(worth, 0.0)
    assert_allclose(slopes, [np.nan if each_solver == "iteration" else 1, 0], atol=1e-12)


ACYCLIC = {
    "retransmission": episodic.retransmission(chunks=40, tries=3, levels=3),
    "scheduling": episodic.scheduling(jobs=8),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", ACYCLIC)
def test_one_sweep_solves_an_acyclic_model(name, dtype):
    (next_states, probs, rewards, _), terminal = model = ACYCLIC[name]
    truth = total_values(Pairs.of(model.table), terminal)
    mdp = chains.model(next_states, probs.astype(dtype), rewards.astype(dtype), 1, terminal=terminal)
    best = jddvi.solve(mdp)
    assert best.converged and best.num_steps == 0
    batch = jax.vmap(lambda scale: jddvi.solve(mdp.replace(rewards=scale * mdp.rewards)).values)
    found = [best.values, jddvi.evaluate(mdp, best.policy).values, *batch(np.array([1, 2], dtype))]
    assert_allclose(in_order(found), np.outer([1, 1, 1, 2], truth), rtol=100 * np.finfo(dtype).eps)


def test_the_row_of_an_action_that_is_not_allowed_closes_no_cycle():
    is_end = STATES % (LONG - 1) == 0
    mdp = chains.model(
        *chains.corridor(LONG, 1.0), np.where(is_end[:, None], 0, [-np.inf, -1]), 1, terminal=is_end
    )
    assert jddvi.solve(mdp).num_steps == 0
    # What was learnt of that graph must not be used once the action is allowed.
    both = jddvi.solve(mdp.replace(rewards=-1.0 * ~mdp.terminal))
    assert both.converged
    assert_allclose(in_order(both.values), -np.minimum(STATES, STATES[::-1]))


@pytest.mark.parametrize("form", catalog.FORMS)
def test_each_storage_form_is_eliminated(form):
    """Waiting costs 1 a step, and the last state ends the episode with a discount of its own."""
    size = 100
    next_states, probs = chains.corridor(size, 0.5)
    mdp = catalog.build(form, next_states, np.broadcast_to(probs, next_states.shape), -np.ones((size, 2)), 1)
    best = jddvi.solve(mdp.replace(varying_discount=1.0 * (np.arange(size) < size - 1)))
    assert best.converged and best.num_matvecs < 200
    assert_allclose(best.values, np.arange(size) * np.arange(1, size + 1) - size * (size - 1) - 1, rtol=1e-12)


def test_only_the_states_that_the_graph_leaves_open_are_iterated():
    model = episodic.lake(70, holes=0.02)
    mdp, truth = model.mdp(), total_values(Pairs.of(model.table), model.terminal)
    restricted, whole = jddvi.solve(mdp), jddvi.solve(mdp, progress=lambda _: None)
    for best in (restricted, whole):
        assert best.converged and np.abs(best.values - truth).max() <= best.error_bound < 1e-9
    assert_allclose(jddvi.evaluate(mdp, restricted.policy).values, truth, atol=1e-9)


@pytest.mark.parametrize("has_end", [False, True])
def test_a_long_chain_at_a_discount_near_1(has_end):
    discount, rewards = 1 - 1e-6, np.sin(STATES / 100) * ~GOAL
    mdp = chains.model(
        *chains.corridor(LONG, 0.5), rewards, discount, **({"terminal": GOAL} if has_end else {})
    )
    moves = sp.diags_array(
        [np.full(LONG - 1, 0.5), np.r_[0.5, np.zeros(LONG - 2), 0.5], np.full(LONG - 1, 0.5)],
        offsets=[-1, 0, 1],
    ).tolil()
    if has_end:
        moves[-1, -2:] = [0, 1]
    system, start = (sp.eye_array(LONG) - discount * moves).tocsc(), 1.0 * (STATES == 5)

    best = jddvi.solve(mdp, tol=1e-3)
    assert best.converged and best.num_matvecs < 200
    assert np.abs(in_order(best.values) - spsolve(system, rewards)).max() <= best.error_bound
    visits = jddvi.occupancy(mdp, best.policy, start[chains.shuffle(LONG)])
    assert_allclose(in_order(visits), spsolve(system.T, start), rtol=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_a_policy_that_lingers_on_a_narrow_lake_does_not_widen_the_bound(seed):
    tiles = np.random.default_rng(seed).choice(["F", "H"], (60, 5), p=[0.96, 0.04])
    tiles[0, 0], tiles[-1, -1] = "S", "G"
    mdp = jddvi.io.from_gymnasium(gymnasium.make("FrozenLake-v1", desc=list(map("".join, tiles))), 1.0)
    assert jddvi.solve(mdp, tol=1e-8).converged


def test_a_wide_lake_that_is_traced_keeps_its_tight_bound():
    lake = gymnasium.make("FrozenLake-v1", desc=generate_random_map(24, 0.93, 0))
    assert jax.jit(lambda mdp: jddvi.solve(mdp, tol=1e-9))(jddvi.io.from_gymnasium(lake, 1.0)).converged


@pytest.mark.parametrize(("dtype", "chance"), [(np.float32, 1e-9), (np.float64, 1e-20)])
def test_an_evaluation_improves_the_action_of_a_state_with_a_tiny_value(dtype, chance):
    """State 0 may wait for free, or try for the goal in two ways. State 1 has an even chance."""
    ruin, goal = np.eye(4)[2], np.eye(4)[3]
    rows = [
        [np.eye(4)[0], ruin + chance * goal, ruin + 2 * chance * goal],
        [(ruin + goal) / 2] * 3,
        [ruin] * 3,
        [goal] * 3,
    ]
    options = {"terminal": [False, False, True, True], "terminal_values": goal}
    mdp = jddvi.MDP.from_dense(np.array(rows, dtype), np.zeros(4, dtype), 1, **options)
    assert [jddvi.evaluate(mdp, [action, 0, 0, 0]).policy[0] for action in range(3)] == [2, 2, 2]


@pytest.mark.parametrize(("limit", "is_watched"), [(20, False), (100, False), (100, True)])
def test_a_fair_gambler_wins_in_proportion_to_the_fortune(limit, is_watched):
    """All stakes tie. The narrow model is eliminated at once, and the wide one when iteration has failed."""
    reports = []
    found = jddvi.solve(episodic.gambler(2000, limit, 0.5).mdp(), progress=is_watched and reports.append)
    assert found.converged and (limit > 20 or found.num_steps < 5)
    assert np.abs(found.values[:-1] - np.arange(2000) / 2000).max() <= found.error_bound < 1e-7
    counts = [(report.num_steps, report.num_matvecs) for report in reports]
    assert counts == sorted(counts) and bool(counts) == is_watched


def test_the_work_of_a_second_solver_counts_though_it_fails_too(monkeypatch):
    monkeypatch.setattr("jddvi.solvers.total.solve._second_solver", lambda _, encloser, run: encloser.linear)
    reports = []
    with pytest.warns(jddvi.ConvergenceWarning, match="UNPROVEN"):
        found = jddvi.solve(episodic.gambler(2000, 100, 0.5).mdp(), progress=reports.append)
    assert found.num_steps == max(report.num_steps for report in reports)
    assert found.num_matvecs == max(report.num_matvecs for report in reports)
