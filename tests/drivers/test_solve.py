import dataclasses
import logging
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jddvi
from experiments import workloads
from jddvi import MDP, ConvergenceWarning, Status
from tests import catalog, reference

NEXT_STATES, PROBS, REWARDS = catalog.random_rows()
POLICY = np.arange(12) % 3


def model(rewards=REWARDS, discount=0.99, dtype=np.float64):
    return MDP.from_successors(NEXT_STATES, PROBS.astype(dtype), np.asarray(rewards, dtype), discount)


def assert_right(solution, truth, accuracy=1e-7):
    assert reference.error(solution.values, truth) <= float(solution.error_bound) <= accuracy
    assert solution.converged


class Plain(NamedTuple):
    values: jax.Array


@dataclasses.dataclass
class Relaxed:
    """A user's method: no pytree, not hashable, and with the least state that is allowed."""

    rate: float

    def init(self, operator, values):
        return Plain(values)

    def step(self, operator, state):
        return Plain(state.values + self.rate * (operator(state.values) - state.values))


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class TracedRelaxed(Relaxed):
    pass


def test_the_values_themselves_and_not_up_to_a_constant():
    solution = jddvi.solve(MDP.from_dense([[0.75, 0.25], [0.25, 0.75]], [1, 3], 0.9))
    assert_allclose(solution.values, [18.181818, 21.818182], atol=1e-6)
    assert solution.status is Status.CONVERGED


@pytest.mark.parametrize("reward", [0, 2])
def test_equal_rewards(reward):
    mdp = model(np.full(12, reward))
    for solution in (jddvi.solve(mdp), jddvi.evaluate(mdp, POLICY)):
        assert_right(solution, reward / (1 - np.longdouble(0.99)))


def test_no_discount_gives_the_best_reward():
    solution = jddvi.solve(model(discount=0))
    assert_allclose(solution.values, REWARDS.max(1))
    assert_array_equal(solution.policy, REWARDS.argmax(1))


def test_one_state_and_one_action():
    assert_allclose(jddvi.solve(MDP.from_dense([[1]], [1], 0.5)).values, [2])


def test_too_few_steps():
    with pytest.warns(ConvergenceWarning, match="MAX_STEPS.*Raise max_steps") as caught:
        solution = jddvi.solve(model(), max_steps=1)
    assert caught[0].filename == __file__
    assert (solution.status, solution.converged, solution.num_steps) == (Status.MAX_STEPS, False, 1)
    assert reference.error(solution.values, reference.optimal_values(model())) <= solution.error_bound


def test_float32_meets_its_limit_soon():
    mdp = model(1 + 0.01 * REWARDS, 0.999, np.float32)
    with pytest.warns(ConvergenceWarning, match="PRECISION_LIMIT.*x64"):
        solution = jddvi.solve(mdp, tol=1e-6)
    assert solution.status == Status.PRECISION_LIMIT and solution.num_steps < 20
    assert reference.error(solution.values, reference.optimal_values(mdp)) <= solution.error_bound < 2e-3


def test_a_bound_that_proves_nothing_does_not_pass_for_converged():
    next_states = np.broadcast_to(np.arange(12)[:, None, None], PROBS.shape)
    mdp = MDP.from_successors(next_states, PROBS.astype(np.float32), REWARDS.astype(np.float32), 1 - 2e-7)
    with pytest.warns(ConvergenceWarning, match="PRECISION_LIMIT"):
        solution = jddvi.solve(mdp, max_steps=1000)
    assert reference.error(solution.values, reference.optimal_values(mdp)) <= solution.error_bound


def test_a_tolerance_of_zero_ends_too():
    with pytest.warns(ConvergenceWarning, match="PRECISION_LIMIT"):
        assert jddvi.solve(model(), tol=0).num_steps < 30


def test_values_that_overflow():
    with pytest.warns(ConvergenceWarning, match="DIVERGED.*scale the rewards"):
        assert jddvi.solve(model(np.full(12, 1e37), dtype=np.float32)).error_bound == np.inf


def test_a_tie_goes_to_the_lowest_action():
    # The same distribution in three orders, which round differently.
    next_states, probs = (
        np.stack([np.roll(x[:, 0], a, -1) for a in range(3)], 1) for x in (NEXT_STATES, PROBS)
    )
    assert_array_equal(jddvi.solve(MDP.from_successors(next_states, probs, REWARDS[:, 0], 0.99)).policy, 0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("scale", [1e-25, 1e-12, 1e12, 1e25])
def test_the_default_tolerance_is_relative(scale, dtype):
    mdp = model(scale * REWARDS, 0.9, dtype)
    truth = reference.optimal_values(mdp)
    assert_right(jddvi.solve(mdp), truth, (2e-5 if dtype == np.float32 else 2e-10) * np.abs(truth).max())


def test_starting_at_the_solution_or_absurdly_far_from_it():
    mdp = model()
    truth = reference.optimal_values(mdp)
    assert jddvi.solve(mdp, initial_values=jddvi.solve(mdp).values).num_steps <= 1
    for start in (np.full(12, 1e30), 1e30 * np.arange(12)):
        assert_right(jddvi.solve(mdp, initial_values=start), truth)


def test_the_policy_is_greedy_for_the_values():
    mdp = model()
    for solution in (jddvi.solve(mdp, tol=50), jddvi.evaluate(mdp, POLICY)):
        q = REWARDS + 0.99 * (PROBS * np.asarray(solution.values)[NEXT_STATES]).sum(-1)
        assert_allclose(jddvi.q_values(mdp, solution.values), q)
        assert_array_equal(solution.policy, q.argmax(1))


def test_line_does_not_stall():
    solution = jddvi.solve(workloads.line().mdp(), tol=1e-6)
    assert_right(solution, np.longdouble(0.999) ** np.arange(2000)[::-1] / (1 - np.longdouble(0.999)), 1e-6)
    assert solution.num_matvecs <= 5000


def test_ring_does_not_cycle():
    rings = [workloads.ring(seed=seed) for seed in range(600)]
    batch = jax.tree.map(lambda *parts: np.stack(parts), *rings)
    solutions = jax.jit(lambda batch: jax.lax.map(lambda ring: jddvi.solve(ring.mdp(), tol=1e-6), batch))(
        batch
    )
    assert solutions.converged.all()
    for ring, values, policy in zip(
        rings, *jax.device_get((solutions.values, solutions.policy)), strict=True
    ):
        matrix, rewards = reference.chain(catalog.to_dense(*ring[:2]), ring.rewards, policy)
        exact = np.linalg.solve(np.eye(60) - ring.discount * matrix, rewards)
        assert ring.error_bound(exact) < 1e-6  # so the policy is optimal
        assert_allclose(values, exact, rtol=0, atol=1e-6)


@pytest.mark.parametrize("solve", [jddvi.solve, jax.jit(jddvi.solve)], ids=["plain", "jit"])
@pytest.mark.parametrize("discount", [0.999, 1 - 1e-5, 1 - 1e-8])
def test_float32_corrections_reach_float64_accuracy(discount, solve):
    mdp = workloads.clusters(1000, actions=2, leak=1e-9, discount=discount).mdp()
    solution = solve(mdp, max_steps=200)
    matrix, rewards = reference.chain(np.asarray(mdp.to_dense()), np.asarray(mdp.rewards), solution.policy)
    truth = reference.linear_solve(matrix / matrix.sum(1, np.longdouble, keepdims=True), rewards, discount)
    assert_right(solution, truth, max(1e-10, 1e-14 / (1 - discount)) * np.abs(truth).max())
    assert solution.num_matvecs < 5000


@pytest.mark.parametrize("rate", [0.0, 2.5, np.nan])
def test_a_method_that_stalls_or_diverges_is_rescued(rate):
    mdp, method = model(), TracedRelaxed(rate)
    solution = jddvi.solve(mdp, method=method)
    assert_right(solution, reference.optimal_values(mdp))
    assert solution.rescued
    last = jddvi.trace(mdp, method=method, num_steps=50).history[-1]
    assert not np.abs(last - solution.values).max() < 1


def test_policy_iteration_survives_an_evaluator_that_diverges():
    for rate in (0.9, 2.5):
        solution = jddvi.solve(model(), method=jddvi.PolicyIteration(evaluator=TracedRelaxed(rate)))
        assert_right(solution, reference.optimal_values(model()))


def test_a_stale_backup_proves_nothing():
    class Slip(jddvi.VI):
        def step(self, operator, state):
            state = super().step(operator, state)
            return state.replace(backup=state.backup.replace(values=state.values))

    rng = np.random.default_rng(0)
    mdp = MDP.from_dense(rng.dirichlet(np.ones(6), 6), rng.uniform(1, 2, 6), 0.9)
    solution = jddvi.solve(mdp, method=Slip(), tol=1e-6)
    assert reference.error(solution.values, reference.optimal_values(mdp)) <= solution.error_bound <= 1e-6


def test_a_float32_softmax_of_large_logits_is_a_policy():
    rng = np.random.default_rng(0)
    mdp = MDP.from_dense(
        np.float32(rng.dirichlet(np.ones(20), (20, 4))), np.float32(rng.random((20, 4))), 0.9
    )
    logits = np.float32(1000 + rng.normal(size=(20, 4)))
    policy = jnp.exp(logits - jax.nn.logsumexp(logits, 1, keepdims=True))
    assert abs(policy.sum(1) - 1).max() > 1e-5
    for evaluate in (jddvi.evaluate, jax.jit(jddvi.evaluate)):
        solution = evaluate(mdp, policy)
        assert (
            reference.error(solution.values, reference.policy_values(mdp, policy))
            <= solution.error_bound
            < 1e-3
        )
    with pytest.raises(ValueError, match="sum to"):
        jddvi.evaluate(mdp, np.float64(policy))


def test_a_users_plain_class_works_and_a_change_to_it_is_seen():
    mdp, method = model(), Relaxed(1.0)
    solution = jddvi.evaluate(mdp, POLICY, method=method)
    assert_right(solution, reference.policy_values(mdp, POLICY))
    assert not solution.rescued
    for method.rate in (1.0, 0.5):
        steps = jddvi.trace(mdp, method=method, num_steps=1)
        assert_allclose(steps.history[1], method.rate * REWARDS.max(1))
        assert_array_equal(steps.num_matvecs, [0, 3])


def test_methods_with_the_same_fields_are_told_apart():
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Halved(Relaxed):
        def step(self, operator, state):
            return Relaxed(self.rate / 2).step(operator, state)

    assert jax.tree.structure(jddvi.VI()) != jax.tree.structure(jddvi.SafeAVI())
    for method, rate in [(TracedRelaxed(1.0), 1.0), (Halved(1.0), 0.5)]:
        assert_allclose(jddvi.trace(model(), method=method, num_steps=1).history[1], rate * REWARDS.max(1))


def test_vmap_over_every_number():
    mdp, discounts, rates = model(), np.array([0.5, 0.99]), np.array([0.7, 2.5])
    rewards, policies = np.stack([REWARDS, -REWARDS]), np.stack([POLICY, POLICY[::-1]])

    def run(discount, rewards, policy, rate, tol):
        changed = mdp.replace(discount=discount, rewards=rewards)
        return jddvi.evaluate(changed, policy, method=TracedRelaxed(rate), tol=tol)

    solutions = jax.vmap(run)(discounts, rewards, policies, rates, np.array([1e-9, 1e-7]))
    assert_array_equal(solutions.rescued, [False, True])
    for i in range(2):
        truth = reference.policy_values(model(rewards[i], discounts[i]), policies[i])
        assert_right(jax.tree.map(lambda x, i=i: x[i], solutions), truth)


def test_vmap_warns_outside_jit_and_jit_has_no_callback():
    def run(tol):
        return jddvi.solve(model(), tol=tol).status

    with pytest.warns(ConvergenceWarning, match="1 of 2 solves ended with PRECISION_LIMIT"):
        assert_array_equal(jax.vmap(run)(np.array([1e-6, 0])), [Status.CONVERGED, Status.PRECISION_LIMIT])
    assert "callback" not in jax.jit(jax.vmap(run)).lower(np.zeros(2)).as_text()


def test_a_second_call_does_not_compile(caplog):
    jddvi.solve(model())
    other = model(-REWARDS, 0.5).replace(action_labels="abc")
    with jax.log_compiles(), caplog.at_level(logging.WARNING), warnings.catch_warnings(action="ignore"):
        jddvi.solve(other, tol=1e-3)
        jddvi.solve(other.replace(discount=0), tol=1, max_steps=np.int64(3))
        assert not caplog.records
        jax.jit(lambda x: x + 1)(np.zeros(3))
        assert caplog.records


def test_products_are_counted():
    mdp = model(discount=0.5)
    solution = jddvi.solve(mdp, method=jddvi.VI())
    assert solution.num_matvecs == 3 * solution.num_steps
    assert_array_equal(jddvi.trace(mdp, POLICY, method=jddvi.VI(), num_steps=2).num_matvecs, [0, 1, 2])


def test_trace_is_the_plain_iteration():
    matrix, rewards = reference.chain(catalog.to_dense(NEXT_STATES, PROBS), REWARDS, POLICY)
    iterates = [np.arange(12.0)]
    for _ in range(4):
        iterates.append(rewards + 0.99 * matrix @ iterates[-1])
    history = jddvi.trace(
        model(),
        POLICY,
        method=jddvi.VI(),
        num_steps=4,
        initial_values=iterates[0],
        record=lambda v: (v, v.sum()),
    ).history
    assert_allclose(history[0], iterates)
    assert_allclose(history[1], np.sum(iterates, 1))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"policy": np.full(12, 3)}, "action 3 in state 0, but the actions are 0 to 2"),
        ({"policy": np.full(12, -1)}, "action -1 in state 0"),
        ({"policy": np.full(12, 2**32)}, "action 4294967296"),
        ({"policy": np.zeros(11, int)}, r"\(12,\).*\(11,\)"),
        ({"policy": np.zeros(12)}, "integer actions"),
        ({"policy": np.full((12, 3), 0.3)}, "state 0 sum to 0.9"),
        ({"policy": np.tile([2, -1, 0], (12, 1))}, "state 0, action 1 is -1"),
        ({"policy": np.full(12, 2)}, "action 2 in state 4, where it is not allowed"),
        ({"policy": np.full((12, 3), 1 / 3)}, "action 2 in state 4, where it is not allowed"),
        ({"policy": None}, "needs a policy"),
        ({"tol": -1}, "tol"),
        ({"tol": np.nan}, "tol"),
        ({"max_steps": 1.5}, "max_steps"),
        ({"initial_values": np.zeros(3)}, r"initial_values must have shape \(12,\)"),
        ({"initial_values": np.full(12, np.nan)}, "initial_values is nan in state 0"),
        ({"method": jddvi.VI}, r"VI\(\)"),
        ({"method": "vi"}, "init and step"),
    ],
)
def test_bad_arguments_are_named(options, cause):
    rewards = REWARDS.copy()
    rewards[4, 2] = -np.inf
    with pytest.raises(TypeError if "method" in options else ValueError, match=cause):
        jddvi.evaluate(model(rewards), **{"policy": POLICY} | options)


class TestSoftControl:
    @pytest.mark.parametrize("temperature", [1e-6, 1e-2, 1, 1e3])
    def test_values_and_policy_with_masked_actions(self, temperature):
        mdp = model(np.where(np.arange(3) == POLICY[:, None], -np.inf, REWARDS))
        solution, truth = jddvi.solve(mdp, temperature=temperature), reference.soft_values(mdp, temperature)
        assert_right(solution, truth, 2e-10 * np.abs(truth).max())
        assert solution.num_steps < 15
        assert_allclose(
            solution.policy, jax.nn.softmax(jddvi.q_values(mdp, truth.astype(float)) / temperature), atol=1e-7
        )
        assert_array_equal(solution.policy[np.arange(12), POLICY], 0)

    def test_a_terminal_state_earns_no_entropy(self):
        with pytest.warns(UserWarning, match="never paid"):
            mdp = MDP.from_dense(np.tile([0, 1], (2, 2, 1)), [1, 5], 0.9, terminal=[False, True])
        assert_allclose(jddvi.solve(mdp, temperature=1).values, [1 + np.log(2), 0])

    @pytest.mark.parametrize("temperature", [0, -1, np.nan, np.inf])
    def test_a_bad_temperature_is_named(self, temperature):
        with pytest.raises(ValueError, match="temperature"):
            jddvi.solve(model(), temperature=temperature)
