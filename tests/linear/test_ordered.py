"""Ordered sweeps on models that are only nearly acyclic, against direct solves."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import jddvi
from experiments import episodic
from experiments.bench.problems import Pairs
from experiments.bench.reference import total_values
from jddvi.graph.order import sweep_order
from jddvi.linear.choice import ordered_rows
from tests.linear import chains
from tests.linear.chains import in_order

DEPTH, WIDTH = 8, 300


def shuffled(model, dtype=np.float64):
    (next_states, probs, rewards, _), terminal = model
    mdp = chains.model(next_states, probs.astype(dtype), rewards.astype(dtype), 1, terminal=terminal)
    assert not ordered_rows(mdp).is_acyclic
    return mdp


def check(solution, model, rtol=1e-12):
    truth = total_values(Pairs.of(model.table), model.terminal)
    assert solution.converged
    assert np.abs(in_order(solution.values) - truth).max() <= solution.error_bound
    assert_allclose(in_order(solution.values), truth, rtol=rtol)


@pytest.mark.parametrize("seed", range(5))
def test_the_order_puts_successors_first_but_for_the_edge_that_closes_a_cycle(seed):
    rng = np.random.default_rng(seed)
    edges = np.triu(rng.random((60, 60)) < 0.1, 1) | np.eye(60, k=1, dtype=bool)
    names = np.r_[0, 1 + rng.permutation(59)]
    edges[-1, 0] = True
    assert names[sweep_order(sp.csr_array(edges[names][:, names]))].tolist() == list(range(60))[::-1]


@pytest.mark.parametrize("back", [1, 2])
def test_a_graph_with_many_short_cycles_has_no_order(back):
    assert sweep_order(sp.csr_array(np.eye(50, k=1) + np.eye(50, k=-back))) is None


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_few_sweeps_solve_a_plan_that_may_start_again(dtype):
    model = episodic.rework(DEPTH, WIDTH)
    best = jddvi.solve(mdp := shuffled(model, dtype))
    assert best.num_steps == 0
    check(best, model, rtol=100 * np.finfo(dtype).eps)
    assert_allclose(jddvi.evaluate(mdp, best.policy).values, best.values, rtol=1e4 * np.finfo(dtype).eps)


def test_other_entries_agree_with_the_sweeps():
    mdp = shuffled(episodic.rework(DEPTH, WIDTH))
    best, (low, high) = jddvi.solve(mdp), jddvi.value_bounds(mdp, np.zeros(mdp.num_states))
    traced = jax.jit(lambda rewards: jddvi.solve(mdp.replace(rewards=rewards)))(mdp.rewards)
    for other in (traced, jddvi.solve(mdp, initial_values=-best.values), jddvi.solve(mdp, progress=id)):
        assert other.converged
        assert_allclose(other.values, best.values, rtol=1e-10)
    assert (low <= best.values).all() and (best.values <= high).all()
    slope = jax.grad(lambda scale: jddvi.solve(mdp.replace(rewards=scale * mdp.rewards)).values.sum())(1.0)
    assert_allclose(slope, best.values.sum(), rtol=1e-10)


def test_deflation_takes_over_if_the_plan_nearly_always_starts_again():
    model = episodic.rework(DEPTH, WIDTH, rejected=0.999)
    with jax.debug_nans():
        best = jddvi.solve(shuffled(model))
    assert best.num_steps > 0
    check(best, model, rtol=1e-10)


def test_deflation_takes_over_if_only_the_bound_is_slow_to_settle():
    """The initial values are right already. Most steps are free, so a bound has to count them."""
    model = episodic.rework(DEPTH, WIDTH, rejected=0.999)
    model.table.rewards[WIDTH:] = 0
    mdp = shuffled(model)
    check(jddvi.solve(mdp, initial_values=jddvi.solve(mdp).values), model, rtol=1e-10)


def test_a_free_loop_is_left_to_deflation():
    """Two states of the first layer can swap at no cost, and so are worth 0."""
    (next_states, probs, rewards, _), terminal = episodic.rework(DEPTH, WIDTH)
    next_states[1, 0], next_states[2, 0], rewards[1:3, 0] = 2, 1, 0
    best = jddvi.solve(shuffled(episodic.episodic(next_states, probs, rewards, terminal)))
    assert best.num_steps > 0
    terminal[1:3] = True
    check(best, episodic.episodic(next_states, probs, rewards, terminal), rtol=1e-10)
