"""What the default does differently for some storage forms. None of it may change an answer."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import solve_triangular

import jddvi
from experiments import field, workloads
from jddvi import MDP
from jddvi.bellman.builders import control_operator
from jddvi.mdp.measured import with_row_sums
from jddvi.transitions import kept_chain
from tests import catalog, reference

ONE_WAY = [range(2), range(11), range(2, 5), range(-9, 1), range(-3, -1)]


def check(solution, mdp):
    truth = reference.truth(mdp)
    assert solution.converged
    assert truth.errors(solution.values).max() <= float(solution.error_bound)
    assert (truth.errors(solution.values) <= truth.allowed).all()


def sweeps_of(solution, mdp):
    return solution.num_matvecs - solution.num_steps * mdp.num_actions


@pytest.mark.parametrize("offsets", ONE_WAY, ids=str)
def test_an_ordered_sweep_solves_the_triangle(offsets):
    mdp, rng = catalog.wearing(40, offsets, 0.99), np.random.default_rng(0)
    policy, rhs = np.int32(rng.random(40) < 0.2), rng.normal(size=40)
    system = np.eye(40) - 0.99 * np.asarray(mdp.to_dense())[np.arange(40), policy]
    found = mdp.transitions.follow(jnp.asarray(policy)).ordered_sweep()(rhs, 0.99)
    assert_allclose(found, solve_triangular(system, rhs, lower=offsets[0] < 0), rtol=1e-12)


def test_other_chains_have_no_ordered_sweep():
    two_ways, mixed = catalog.wearing(40, range(-1, 2), 0.9), catalog.wearing(40, range(2), 0.9)
    assert two_ways.transitions.follow(jnp.zeros(40, jnp.int32)).ordered_sweep() is None
    assert mixed.transitions.follow(jnp.full((2, 40), 0.5)).ordered_sweep() is None


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("offsets", ONE_WAY[1:4], ids=str)
def test_wear_in_either_direction(offsets, dtype):
    mdp = catalog.wearing(300, offsets, 0.999 if dtype == np.float64 else 0.99, dtype)
    check(jddvi.solve(mdp), mdp)


@pytest.mark.parametrize("size", [3000, 30_000])
def test_the_sweeps_of_a_wearing_engine_do_not_grow_with_its_life(size):
    model = field.engine(size)
    solution = jddvi.solve(mdp := model.mdp(), tol=1e-6)
    assert solution.converged
    assert model.error_bound(np.asarray(solution.values)) < 2e-6
    assert sweeps_of(solution, mdp) < 40 * solution.num_steps


@pytest.mark.parametrize("form", ["successors", "diagonals", "shared", "pairs"])
def test_the_policy_that_is_left_to_the_end_has_the_lowest_ties(form):
    next_states, probs, rewards = (np.tile(x, (1, 2, 1)[: x.ndim]) for x in catalog.random_rows(branching=2))
    mdp = catalog.build(form, next_states, probs, rewards, 0.9)
    assert jddvi.bellman_operator(mdp).has_quick_trials
    assert_array_equal(jddvi.solve(mdp).policy, reference.truth(mdp).q[:, :3].argmax(axis=1))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_actions_that_differ_by_a_few_roundings_do_not_stall_a_solve(dtype):
    """Staying put is nearly as good as leaving. A policy that cannot tell them apart overshoots forever."""
    size, num_actions, discount = 64, 512, 1 - 2.0**-7
    targets = np.repeat(np.arange(size)[:, None], num_actions, axis=1)
    targets[2:, 0] = 1
    rewards = np.repeat(0.7 - np.arange(size)[:, None] * 4 * np.finfo(dtype).eps, num_actions, axis=1)
    rewards[0], rewards[1], rewards[2:, 0] = -1, 0.7, 0.7
    mdp = MDP.from_successors(
        targets[..., None], np.ones((size, num_actions, 1), dtype), rewards.astype(dtype), discount
    )
    assert jddvi.bellman_operator(mdp).has_quick_trials
    truth, tol = reference.optimal_values(mdp), 2.0**19 * np.finfo(dtype).eps
    staying = rewards[:, 1] / (1 - discount)
    solution = jddvi.solve(mdp, tol=tol, initial_values=np.asarray(staying, dtype))
    assert reference.error(solution.values, truth) <= float(solution.error_bound) <= tol
    assert solution.num_steps < 10


def long_rows(size=400, discount=0.99):
    """Full rows, of which most of the mass stays near."""
    rng, states = np.random.default_rng(0), np.arange(size)
    probs = rng.random((size, 2, size)) * np.exp(-np.abs(states[:, None, None] - states) / 8)
    return probs / probs.sum(-1, keepdims=True), rng.normal(size=(size, 2)), discount


@pytest.mark.parametrize("discount", [0.9, 0.9999])
def test_short_cycles_on_long_rows(discount):
    mdp = MDP.from_dense(*long_rows(discount=discount))
    solution = jddvi.solve(mdp, tol=1e-7)
    assert solution.converged
    assert reference.error(solution.values, reference.optimal_values(mdp)) <= solution.error_bound


def test_kept_row_sums_give_the_same_rounding_error_and_leave_the_model_alone():
    mdp = MDP.from_dense(*long_rows())
    kept = with_row_sums(mdp)
    assert_allclose(kept.row_sums[0], 1, rtol=1e-14)
    assert with_row_sums(mdp.replace(discount=0.5)).row_sums is kept.row_sums
    assert control_operator(kept).product_error == control_operator(mdp).product_error
    assert mdp.row_sums is None


@pytest.mark.filterwarnings("ignore::jddvi.ConvergenceWarning")
@pytest.mark.parametrize("change", [(0.01, 0), (-2, 2)], ids=["sum", "sign"])
def test_kept_row_sums_hide_no_fault(change):
    mdp = MDP.from_dense(*long_rows(), detect_structure=False)
    assert jddvi.solve(mdp).converged
    probs = np.array(mdp.transitions.probs)
    probs[7, 1, :2] += change
    faulty = dataclasses.replace(mdp, transitions=mdp.transitions.replace(probs=jnp.asarray(probs)))
    if min(change) >= 0:  # the sum of a row that no policy can take does not matter
        assert jddvi.solve(faulty.replace(rewards=np.where([True, False], mdp.rewards, -np.inf))).converged
    assert jddvi.solve(faulty).status == jddvi.Status.INVALID_MODEL


@pytest.mark.filterwarnings("ignore::jddvi.ConvergenceWarning")
def test_a_numpy_table_is_checked_at_each_solve():
    mdp = jax.tree.map(np.array, MDP.from_dense(*long_rows()))
    assert jddvi.solve(mdp).converged
    mdp.transitions.probs[7] *= 2
    assert jddvi.solve(mdp).status == jddvi.Status.INVALID_MODEL


@pytest.mark.parametrize("form", ["dense", "successors", "windows"])
def test_a_kept_chain_has_the_rows_of_each_policy_in_turn(form, monkeypatch):
    monkeypatch.setattr(kept_chain, "MIN_NUMBERS", 0)
    table = catalog.build(form, *catalog.random_rows(branching=12), 0.9).transitions
    rng, states = np.random.default_rng(0), np.arange(table.num_states)
    kept, policy = kept_chain.KeptChain.empty(table), np.zeros(table.num_states, np.int32)
    for share in (0, 1, 0.3, 0):
        policy = np.where(rng.random(len(policy)) < share, (policy + 1) % table.num_actions, policy)
        kept = kept.updated(table, jnp.asarray(policy))
        assert_allclose(kept.rows.to_dense()[:, 0], table.to_dense()[states, policy], rtol=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("mode", ["plain", "progress", "vmap"])
def test_solves_that_keep_their_chain(mode, dtype):
    """In float64, the last discount is too near 1 for the chain that is kept."""
    model = workloads.random_sparse(7000, actions=4)
    discounts, tol = ([0.5, 0.99, 1 - 1e-6], 1e-2) if dtype == np.float64 else ([0.5, 0.9], 1e-3)
    mdp = MDP.from_successors(model.next_states, model.probs.astype(dtype), model.rewards.astype(dtype), 0.9)
    assert kept_chain.KeptChain.empty(mdp.transitions) is not None

    def solve(discount):
        progress = (lambda _: None) if mode == "progress" else False
        return jddvi.solve(mdp.replace(discount=discount), tol=tol, progress=progress)

    if mode == "vmap":
        solutions = jax.jit(jax.vmap(solve))(jnp.array(discounts, dtype))
    else:
        solutions = catalog.stack([solve(discount) for discount in discounts])
    assert solutions.converged.all()
    assert solutions.num_steps.max() < 10
    for discount, values in zip(discounts, solutions.values, strict=True):
        assert model._replace(discount=discount).error_bound(np.asarray(values, np.float64)) < 2 * tol


def test_each_evaluation_of_a_batch_ends_where_it_would_alone():
    mdp, policy = catalog.wearing(60, range(-1, 2), 0.5), np.zeros(60, int)

    def evaluate(discount):
        return jddvi.evaluate(mdp.replace(discount=discount), policy, tol=1e-4)

    discounts = jnp.array([0.5, 0.9, 0.99])
    batch, alone = (
        jax.jit(jax.vmap(evaluate))(discounts),
        catalog.stack(list(map(jax.jit(evaluate), discounts))),
    )
    assert len(set(batch.num_steps.tolist())) == 3
    assert_array_equal(batch.num_matvecs, alone.num_matvecs)
    assert_allclose(batch.values, alone.values, rtol=1e-10)
