"""The bound, the policy and the status of an average reward, against every policy in exact arithmetic."""

from collections import Counter

import numpy as np
import pytest

import jddvi
from jddvi import Status
from tests.solvers import enumeration
from tests.solvers.enumeration import Chain, Model, S, distance, exact

pytestmark = [
    pytest.mark.filterwarnings("ignore::jddvi.ConvergenceWarning"),
    pytest.mark.usefixtures("each_solver"),
]


def check_gain(found, truth, limits):
    assert distance(found.gain, truth) <= float(found.error_bound) < np.inf
    if found.status == Status.MULTICHAIN:
        assert min(truth) < max(truth)
    elif "max_steps" not in limits and found.gain.dtype == np.float64:
        assert found.converged


def check_control(seed, dtype, form="successors"):
    rng = np.random.default_rng(seed)
    mdp = enumeration.draw_model(rng, dtype, form)
    model, limits = Model(mdp), enumeration.draw_limits(rng, mdp)
    found = jddvi.solve_average(mdp, **limits)
    check_gain(found, model.optimum(Chain.gains), limits)
    assert distance(found.gain, model.chain(np.asarray(found.policy)).gains()) <= float(found.error_bound)
    return found.status


def check_evaluation(seed, dtype):
    rng = np.random.default_rng(seed)
    mdp = enumeration.draw_model(rng, dtype)
    policy, limits = enumeration.draw_policy(rng, mdp), enumeration.draw_limits(rng, mdp)
    found = jddvi.evaluate_average(mdp, policy, **limits)
    check_gain(found, Model(mdp).chain(policy).gains(), limits)
    return found.status


def check_shares(seed, dtype):
    rng = np.random.default_rng(seed)
    mdp = enumeration.draw_model(rng, dtype)
    policy, start = enumeration.draw_policy(rng, mdp), rng.dirichlet(np.ones(S))
    chain, truth = Model(mdp).chain(policy), np.zeros(S)
    for group in chain.classes:
        truth[group] = exact(start) @ chain.extended(exact(group)) * chain.stationary(group)
    tolerance = {"rtol": 0, "atol": 1e-9 if dtype == np.float64 else 1e-3}
    np.testing.assert_allclose(jddvi.stationary_distribution(mdp, policy, start), truth, **tolerance)
    if len(chain.classes) == 1:
        np.testing.assert_allclose(jddvi.stationary_distribution(mdp, policy), truth, **tolerance)
    else:
        with pytest.raises(ValueError, match=r"several closed classes.*pass initial_distribution"):
            jddvi.stationary_distribution(mdp, policy)
    return len(chain.classes)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_control(dtype):
    seen = Counter(check_control(seed, dtype) for seed in range(50))
    assert seen[Status.CONVERGED] > 15 and seen[Status.MULTICHAIN] and seen[Status.MAX_STEPS]


def test_evaluation():
    seen = Counter(check_evaluation(seed, np.float64) for seed in range(100))
    assert seen[Status.CONVERGED] > 30 and seen[Status.MULTICHAIN]


def test_stationary_distributions():
    assert {check_shares(seed, np.float64) for seed in range(100)} >= {1, 2, 3}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_two_gains_are_told_apart_and_a_transient_state_costs_no_digits(dtype):
    moves = np.array([[0.3, 0.7, 0, 0], [0.6, 0.4, 0, 0], [0, 0, 1, 0], [0.2, 0.3, 0.4, 0.1]], dtype)
    rewards = np.array([0.1, 0.9, 0.7, 0.3], dtype)
    assert jddvi.solve_average(jddvi.MDP.from_dense(moves, rewards, 0.9)).status == Status.MULTICHAIN
    moves[2] = moves[3]
    found = jddvi.solve_average(jddvi.MDP.from_dense(moves, rewards, 0.9))
    assert found.converged and found.error_bound < 100 * np.finfo(dtype).eps
