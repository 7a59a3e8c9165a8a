"""States that are sure to reach the goal, and the first policy of those that are not."""

from fractions import Fraction

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jddvi
from experiments import episodic
from jddvi import MDP
from jddvi.graph.end_components import find_loops
from jddvi.mdp.structure import model_pattern
from jddvi.solvers.total.criterion import Total
from tests import catalog
from tests.solvers import enumeration
from tests.solvers.enumeration import A, Chain, Model, S, distance

ENCODINGS = "terminal values", "rewards"


def reachability(next_states, probs, terminal, worth, encoding, form="successors"):
    """`worth` is that of the terminal states, or is paid on entering them."""
    probs = np.broadcast_to(probs, next_states.shape)
    worth = (worth * terminal).astype(probs.dtype)
    if encoding == "rewards":
        paid = (probs * worth[next_states]).sum(-1) * ~terminal[:, None]
        return catalog.build(form, next_states, probs, paid, 1, terminal=terminal)
    return catalog.build(
        form, next_states, probs, 0 * probs[..., 0], 1, terminal=terminal, terminal_values=worth
    )


def corridor(size):
    """The actions try to step left and right. The second successor is where a failed try leads."""
    steps = np.array([[-1, 1], [1, -1]])
    return np.clip(np.arange(size)[:, None, None] + steps, 0, size - 1)


def draw_reachability(rng, dtype, encoding):
    """A goal and a lesser end. The rows are a few roundings away from normalised."""
    next_states, probs = enumeration.draw_rows(rng)
    probs = probs * (1 + np.finfo(dtype).eps * rng.integers(-3, 4, (S, A, 1)))
    goal, other = rng.permutation(S)[:2]
    worth, terminal = np.zeros(S), np.isin(range(S), [goal, other])
    worth[goal] = rng.choice([1, 0.7, 1e-9, 3e9])
    shares = [0, 0, 0.5, 1 - 3 * np.finfo(dtype).eps] + [-1, -np.inf] * (encoding != "rewards")
    worth[other] = worth[goal] * rng.choice(shares)
    return reachability(next_states, probs.astype(dtype), terminal, worth, encoding)


@pytest.mark.filterwarnings("ignore::jddvi.ConvergenceWarning")
@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_bounds_and_policies_in_exact_arithmetic(dtype, encoding):
    partly_sure = 0
    for seed in range(50):
        rng = np.random.default_rng(seed)
        model = Model(mdp := draw_reachability(rng, dtype, encoding))
        truth = model.optimum(Chain.totals)
        found, is_sure = jddvi.solve(mdp), np.asarray(mdp.stored_loops.is_sure)
        assert found.converged or dtype == np.float32
        assert distance(found.values, truth) <= float(found.error_bound)
        attained = model.chain(np.asarray(found.policy)).totals()
        losses = [true - own for true, own in zip(truth, attained, strict=True) if true != own]
        assert max(losses, default=0) <= 2 * float(found.error_bound)

        low, high = (np.asarray(end).tolist() for end in jddvi.value_bounds(mdp, np.zeros(S, dtype)))
        assert all(lo <= true <= hi for lo, true, hi in zip(low, truth, high, strict=True))
        if encoding == "terminal values":
            assert_array_equal(is_sure, (truth == Fraction(model.worth.max().item())) & ~mdp.terminal)
        partly_sure += 0 < is_sure.sum() < S - 2

        policy = enumeration.draw_policy(rng, mdp)
        found = jddvi.evaluate(mdp, policy)
        assert distance(found.values, model.chain(policy).totals()) <= float(found.error_bound)
    assert partly_sure >= 10


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("success", [0.8, 0.6])
def test_the_goal_at_the_end_of_a_corridor(success, encoding):
    """Stepping left is as sure, and takes up to 4³⁰⁰⁰ steps."""
    goal = np.arange(3000) == 2999
    mdp = reachability(corridor(3000), [success, 1 - success], goal, 1, encoding)
    found = jddvi.solve(mdp)
    assert found.converged and found.num_steps == 0 and found.error_bound < 1e-13
    assert (found.values[:-1] == 1).all() and (found.policy[:-1] == 1).all()
    for policy in (np.zeros(3000, int), np.tile([0.9, 0.1], (3000, 1))):
        assert_allclose(jddvi.evaluate(mdp, policy).values[:-1], 1, rtol=1e-14)


def test_a_sticky_state():
    moves = [[0.6, 0.3, 0.1, 0], [0, 1 - 1e-15, 1e-15, 0], [0, 0, 0.5, 0.5], [0, 0, 0, 1]]
    found = jddvi.solve(MDP.from_dense(moves, np.zeros(4), 1, terminal=np.arange(4) == 3, terminal_values=1))
    assert found.converged and found.values.tolist() == [1] * 4


@pytest.mark.parametrize("form", [form for form in catalog.FORMS if form != "function"])
def test_every_form(form):
    """From state 1, both actions risk the hole in state 0."""
    next_states, terminal = corridor(12), np.arange(12) % 11 == 0
    next_states[2, 1, 1] = 2
    mdp = reachability(next_states, [0.75, 0.25], terminal, np.arange(12) > 0, "rewards", form)
    found = jddvi.solve(mdp)
    assert find_loops(model_pattern(mdp), None).is_sure.tolist() == [False] * 2 + [True] * 9 + [False]
    assert_allclose(found.values, [0, 0.75, *[1] * 9, 0], atol=1e-12)
    assert (found.policy[1:-1] == 1).all()


def test_a_lake_whose_goal_is_one_of_its_terminal_states():
    lake = episodic.lake(20, holes=0.08, seed=1)
    marked = reachability(*lake.table[:2], lake.terminal, np.arange(400) == 399, "terminal values")
    is_sure = lake.mdp().stored_loops.is_sure
    assert 100 < is_sure.sum() < (~lake.terminal).sum()
    assert_array_equal(is_sure, marked.stored_loops.is_sure)


@pytest.mark.filterwarnings("ignore::jddvi.ConvergenceWarning")
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_a_risk_that_underflows_under_a_policy_still_counts(encoding):
    """State 0 ends in the hole or the goal with equal chances of 1e-50."""
    next_states = np.array([[[0, 0], [0, 1], [0, 2]], *([[state] * 2] * 3 for state in (1, 2))])
    mdp = reachability(next_states, np.float32([1, 1e-25]), np.arange(3) > 0, np.arange(3) == 2, encoding)
    found = jddvi.evaluate(mdp, np.tile(np.float32([1, 1e-25, 1e-25]), (3, 1)))
    assert abs(found.values[0] - 0.5) <= found.error_bound


def test_a_hidden_end_is_no_goal():
    """The discount of state 0 ends half of its episodes."""
    ends = {"terminal": np.arange(3) == 2, "terminal_values": 1}
    moves = np.eye(3)[[[1, 1], [2, 0], [2, 2]]]
    found = jddvi.solve(MDP.from_dense(moves, np.zeros(3), [0.5, 1, 1], **ends))
    assert_allclose(found.values, [0.5, 1, 1])
    assert found.policy[1] == 0


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_derivatives_follow_the_policy_through_sure_states(encoding):
    next_states, terminal = corridor(8), np.arange(8) % 7 == 0
    next_states[2, 1, 1] = 2
    mdp = reachability(next_states, [0.75, 0.25], terminal, np.arange(8) > 0, encoding)
    policy, rng = jddvi.solve(mdp).policy, np.random.default_rng(0)
    way = rng.normal(size=(8, 2)) * ~terminal[:, None], rng.normal(size=8)
    worth = np.zeros(8) if mdp.terminal_values is None else mdp.terminal_values

    def moved(step):
        return mdp.replace(rewards=mdp.rewards + step * way[0], terminal_values=worth + step * way[1])

    up, down = (jddvi.evaluate(moved(step), policy).values for step in (1e-3, -1e-3))
    assert_allclose(jax.jacfwd(lambda x: jddvi.solve(moved(x)).values)(0.0), (up - down) / 2e-3, atol=1e-8)


def test_a_sweep_keeps_the_fingerprint_unless_it_changes_what_is_sure():
    def fingerprint(mdp):
        return tuple(model_pattern(mdp).fingerprint().tolist())

    rng, terminal, goal = np.random.default_rng(0), np.arange(8) % 7 == 0, np.arange(8) == 7
    for encoding in ENCODINGS:
        sweep = [reachability(corridor(8), [p, 1 - p], terminal, goal / p, encoding) for p in rng.random(9)]
        assert len(set(map(fingerprint, sweep))) == 1
        ends = [reachability(corridor(8), 0.5, terminal, 1 + goal * x, encoding) for x in (-0.5, 0, 0.5)]
        assert len(set(map(fingerprint, ends))) == 3

    moves = rng.dirichlet(np.ones(8), (8, 2))
    for sign in (-1, 1):
        rewards = sign * rng.random((9, 8, 2)) * ~terminal[:, None]
        sweep = [MDP.from_dense(moves, r, 1, terminal=terminal, terminal_values=5) for r in rewards]
        assert len(set(map(fingerprint, sweep))) == 1


def test_a_batch_in_which_the_ceiling_and_the_goal_change():
    mdp = reachability(corridor(5), [1.0, 0.0], np.arange(5) % 4 == 0, np.arange(5), "terminal values")
    worth = np.outer([0, 0, 3, -1], np.eye(5)[0]) + np.outer([4, 7, 2, -2], np.eye(5)[4])
    found = jax.jit(jax.vmap(lambda x: jddvi.solve(mdp.replace(terminal_values=x))))(worth)
    assert_allclose(found.values[:, 2], [4, 7, 3, 0], atol=1e-12)
    assert found.policy[:3, 2].tolist() == [1, 1, 0]


@pytest.mark.parametrize(
    ("cost", "ruin", "goal", "may_wait"),
    [(1, None, 0, True), (1, None, -99, False), (0, 0, 1, False), (0, 0, 1, True), (0, -1, 1, False)],
)
def test_the_first_policy_heads_for_the_goal(cost, ruin, goal, may_wait):
    state, next_states = np.arange(50), corridor(50)
    if may_wait:
        next_states = np.concatenate([next_states, np.tile(state[:, None, None], 2)], axis=1)
    terminal = (state == 49) | ((state == 0) & (ruin is not None))
    ends = {"terminal": terminal, "terminal_values": np.where(state == 0, ruin or 0, goal)}
    probs = np.broadcast_to([0.8, 0.2], next_states.shape)
    mdp = MDP.from_successors(next_states, probs, -cost * ~terminal, 1, **ends)
    total = Total.prepare(mdp, None, find_loops(model_pattern(mdp), None))
    choice = total.quotient.backup(total.first_values(None))
    assert ((choice.trial_actions == 1) & ~choice.stops)[~terminal].all()


def test_a_kept_analysis_is_that_of_the_latest_rewards_only():
    """The two states may swap for ever, which is best only if it is free."""
    moves, terminal = np.eye(3)[[[1, 2], [0, 2], [2, 2]]], np.arange(3) == 2
    costly = MDP.from_dense(moves, [[-1, -5], [-1, -2], [0, 0]], 1, terminal=terminal)
    free = costly.replace(rewards=[[0, -5], [0, -2], [0, 0]])
    edited = jax.tree.map(np.array, costly)
    for mdp, values in [(costly, [-3, -2, 0]), (free, [0, 0, 0]), (edited, [-3, -2, 0])] * 2:
        assert_allclose(jddvi.solve(mdp).values, values)
    edited.stored_rewards[:2, 0] = 0
    assert_allclose(jddvi.solve(edited).values, 0)
