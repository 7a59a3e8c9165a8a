"""The bound, the policy and the status of a total reward, against every policy in exact arithmetic."""

from collections import Counter

import numpy as np
import pytest

import jddvi
from jddvi import Status
from tests.solvers import enumeration
from tests.solvers.enumeration import Chain, Model, distance

pytestmark = [
    pytest.mark.filterwarnings("ignore::jddvi.ConvergenceWarning"),
    pytest.mark.usefixtures("each_solver"),
]


def check_values(found, truth, may_fall_short):
    is_unbounded, has_no_sum = truth == np.inf, truth != truth
    if found.status == Status.UNBOUNDED:
        assert (is_unbounded | has_no_sum)[np.asarray(found.values) == np.inf].all()
    if found.error_bound < np.inf:
        assert not is_unbounded.any() and distance(found.values, truth) <= float(found.error_bound)
    if not (may_fall_short or has_no_sum.any()):
        assert found.status == (Status.UNBOUNDED if is_unbounded.any() else Status.CONVERGED)
        assert np.array_equal(np.asarray(found.values) == np.inf, is_unbounded)


def check_control(seed, dtype, form="successors"):
    rng = np.random.default_rng(seed)
    mdp = enumeration.draw_model(rng, dtype, form)
    model, limits = Model(mdp), enumeration.draw_limits(rng, mdp)
    truth = model.optimum(Chain.totals)
    found = jddvi.solve(mdp, **limits)
    check_values(found, truth, may_fall_short="max_steps" in limits or dtype == np.float32)
    attained = model.chain(np.asarray(found.policy)).totals()
    if found.error_bound < np.inf:
        losses = [true - own for true, own in zip(truth, attained, strict=True) if true != own]
        assert max(losses, default=0) <= 2 * float(found.error_bound)
    if mdp.stored_loops is not None:
        assert (attained[np.asarray(mdp.stored_loops.is_unbounded)] == np.inf).all()
    return found.status


def check_evaluation(seed, dtype):
    rng = np.random.default_rng(seed)
    mdp = enumeration.draw_model(rng, dtype)
    policy, limits = enumeration.draw_policy(rng, mdp), enumeration.draw_limits(rng, mdp)
    found = jddvi.evaluate(mdp, policy, **limits)
    truth = Model(mdp).chain(policy).totals()
    check_values(found, truth, may_fall_short="max_steps" in limits or dtype == np.float32)
    return found.status


def check_intervals(seed, dtype):
    rng = np.random.default_rng(seed)
    model = Model(mdp := enumeration.draw_model(rng, dtype))
    truth = model.optimum(Chain.totals)
    low, high = (np.asarray(end).tolist() for end in jddvi.value_bounds(mdp, rng.normal(size=len(truth))))
    assert all(lo <= true <= hi or true != true for lo, true, hi in zip(low, truth, high, strict=True))
    return np.isfinite([low, high]).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_control(dtype):
    seen = Counter(check_control(seed, dtype) for seed in range(60))
    assert seen[Status.CONVERGED] > 20 and seen[Status.UNBOUNDED] and seen[Status.MAX_STEPS]


def test_evaluation():
    seen = Counter(check_evaluation(seed, np.float64) for seed in range(100))
    assert seen[Status.CONVERGED] > 30 and seen[Status.UNBOUNDED]


def test_value_bounds():
    assert sum(check_intervals(seed, np.float64) for seed in range(30)) > 8
