"""Anchored, Anderson, PID and SafeAVI. Cases share one shape, so that each method compiles few times."""

import functools
import inspect
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jddvi
from jddvi import MDP, envs
from tests import catalog, reference

NAMES = ["Anchored", "SafeAVI", "PID", "Anderson"]
each_method = pytest.mark.parametrize("name", NAMES)

# Iterations to 1e-6 in the code of the paper's authors: Maze, Chain Walk, Cliffwalk, at γ = 0.99 and 0.995.
AUTHORS = {
    "VI": [1369, 2760, 483, 601, 1380, 2762],
    "Anchored": [1438, 2898, 711, 1313, 1449, 2899],
    "SafeAVI": [225, 324, 153, 219, 236, 334],
    "PID": [495, 1163, 268, 350, 656, 1452],
    "Anderson": [17, 19, 58, 88, 45, 43],
}
ZERO_REWARDS, ZERO_DISCOUNT = 6, 7


@functools.cache
def chains(dtype):
    """Those six chains and some awkward ones, padded to 50 states with idle ones; and their values."""
    cases = []
    for build, policy in (
        (envs.maze, envs.MAZE_POLICY),
        (envs.chain_walk, envs.CHAIN_WALK_POLICY),
        (envs.cliffwalk, envs.CLIFFWALK_OPTIMAL_POLICY),
    ):
        own_matrix, own_rewards = reference.chain(*reference.stored(build(0.99))[:2], policy)
        matrix, rewards, size = np.eye(50), np.zeros(50), len(policy)
        matrix[:size, :size], rewards[:size] = own_matrix, own_rewards
        cases += [(matrix, rewards, 0.99), (matrix, rewards, 0.995)]
    matrix, rewards, _ = cases[2]
    cases += [
        (matrix, scale * rewards, gamma) for scale, gamma in ((0, 0.99), (1, 0), (1e-20, 0.99), (1e20, 0.99))
    ]
    cases += [(matrix, np.full(50, 2.0), 0.99), (np.roll(np.eye(50), 1, axis=1), rewards, 0.99)]
    cases += [(matrix, rewards, 0.1), (np.eye(50), rewards, 0.5)]  # here PID's gains explode without a limit
    mdps = [
        MDP.from_dense(matrix.astype(dtype), rewards.astype(dtype), gamma) for matrix, rewards, gamma in cases
    ]
    truths = [reference.policy_values(mdp, np.zeros(50, int)) for mdp in mdps]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *mdps), np.array(truths, float)


@functools.cache
def long_run(name, dtype):
    """Normalised errors (case, step), absolute where the values are 0."""
    mdps, truths = chains(dtype)
    with jax.numpy_dtype_promotion("strict"):
        run = jax.vmap(lambda mdp: jddvi.trace(mdp, method=getattr(jddvi, name)(), num_steps=7000))(mdps)
    assert run.history.dtype == dtype
    sizes = abs(truths).sum(-1, keepdims=True)
    return abs(np.asarray(run.history) - truths[:, None]).sum(-1) / np.where(sizes > 0, sizes, 1)


@pytest.mark.parametrize("name", AUTHORS)
def test_iterations_match_the_authors(name):
    reached = long_run(name, np.float64)[:6] <= 1e-6
    assert reached.any(axis=1).all()
    np.testing.assert_allclose(reached.argmax(axis=1), AUTHORS[name], rtol=0.1)


@each_method
@pytest.mark.parametrize(("dtype", "floor"), [(np.float64, 1e-12), (np.float32, 1e-4)])
def test_stays_converged_for_thousands_of_steps(name, dtype, floor):
    errors = long_run(name, dtype)
    assert np.isfinite(errors).all()
    np.testing.assert_array_less(errors[:, 6000:].max(axis=1), floor)
    for case in errors:
        assert case[(case < floor).argmax() :].max() < 100 * floor
    assert not errors[ZERO_REWARDS].any()
    assert errors[ZERO_DISCOUNT, 1:].max() < floor


def printed_anchored(bellman, greedy_chain, gamma, start):
    values, k = start, 0
    while True:
        k += 1
        beta = gamma ** (2 * k) * (1 - gamma**2) / (1 - gamma ** (2 * k + 2))
        values = beta * start + (1 - beta) * bellman(values)
        yield values


def printed_safe_avi(bellman, greedy_chain, gamma, start):
    previous, values, k = start, bellman(start), 1
    while True:
        yield values
        ahead = values + (1 - np.sqrt(1 - gamma**2)) / gamma * (values - previous)
        candidate = ahead - (ahead - bellman(ahead)) / (1 + gamma)
        k += 1
        envelope = ((1 + gamma) / 2) ** k * abs(bellman(start) - start).max()
        is_safe = abs(bellman(candidate) - candidate).max() <= envelope
        previous, values = values, candidate if is_safe else bellman(values)


def printed_pid(bellman, greedy_chain, gamma, start):
    previous, values, z, gains, past = start, start, 0, np.array([1.0, 0, 0]), []
    while True:
        residual = bellman(values) - values
        z = 0.95 * z + 0.05 * residual
        terms = np.stack([residual, z, values - previous])
        previous, values = values, values + gains @ terms
        if len(past) >= 2:
            derivatives = -(np.eye(len(start)) - gamma * greedy_chain(previous)) @ past[-1].T
            scale = max(past[-1][0] @ past[-1][0] + 1e-10, 0.05 * (derivatives**2).sum())
            gains = gains - 0.05 * residual @ derivatives / scale
        past.append(terms)
        yield values


def printed_anderson(bellman, greedy_chain, gamma, start):
    past = [start]
    while True:
        images = np.array([bellman(values) for values in past[-6:]])
        residuals = images - past[-6:]
        shares = np.linalg.lstsq((residuals[:-1] - residuals[-1]).T, -residuals[-1])[0]
        past.append(images[-1] + shares @ (images[:-1] - images[-1]))
        yield past[-1]


PRINTED = dict(zip(NAMES, [printed_anchored, printed_safe_avi, printed_pid, printed_anderson], strict=True))


@functools.cache
def control_run(name):
    mdp = MDP.from_successors(*catalog.random_rows(), 0.95)
    start = np.random.default_rng(1).normal(size=mdp.num_states)
    with jax.numpy_dtype_promotion("strict"):
        return (
            mdp,
            start,
            jddvi.trace(mdp, method=getattr(jddvi, name)(), num_steps=1500, initial_values=start),
        )


@each_method
def test_control_follows_the_printed_equations_to_the_optimum(name):
    mdp, start, run = control_run(name)
    transitions, rewards, gamma = (np.asarray(x, float) for x in reference.stored(mdp))

    def q(values):
        return rewards + gamma * transitions @ values

    def greedy_chain(values):
        return transitions[np.arange(len(values)), q(values).argmax(1)]

    printed = PRINTED[name](lambda values: q(values).max(1), greedy_chain, gamma, start)
    np.testing.assert_allclose(run.history[1:21], [next(printed) for _ in range(20)], rtol=1e-7)
    assert reference.error(run.history[-1], reference.optimal_values(mdp)) < 1e-11


@pytest.mark.parametrize(
    ("name", "at_start", "per_step"), [("Anchored", 0, 3), ("Anderson", 3, 3), ("PID", 0, 6)]
)
def test_a_backup_over_three_actions_counts_as_three_products(name, at_start, per_step):
    np.testing.assert_array_equal(control_run(name)[2].num_matvecs, at_start + per_step * np.arange(1501))


@pytest.mark.parametrize(("name", "is_control"), [("SafeAVI", True), ("SafeAVI", False), ("PID", False)])
def test_counts_the_products_that_it_makes(name, is_control):
    """A stand-in for the operator counts each product as it runs."""
    made, policy = [], None if is_control else np.zeros(12, int)
    next_states, probs, rewards = catalog.random_rows()
    next_states[:] = np.roll(np.arange(12), 1)[:, None, None]  # a cycle, on which momentum fails
    inner = jddvi.bellman_operator(MDP.from_successors(next_states, probs, rewards, 0.95), policy)

    @jax.tree_util.register_static
    class Counting:
        def __getattr__(self, attribute):
            return getattr(inner, attribute)

        def backup(self, values):
            jax.debug.callback(lambda: made.append(inner.cost))
            return inner.backup(values)

        def linearize(self, backup):
            return SimpleNamespace(matvec=counted_matvec(inner.linearize(backup)))

    def counted_matvec(linear):
        return lambda x: (jax.debug.callback(lambda _: made.append(1), x), linear.matvec(x))[1]

    method, operator = getattr(jddvi, name)(), Counting()
    step = inspect.unwrap(type(method).step)  # without its `jit`, which takes only real operators
    run = jax.jit(
        lambda v: jax.lax.fori_loop(0, 30, lambda _, s: step(method, operator, s), method.init(operator, v))
    )
    claimed = int(run(np.zeros(12)).num_matvecs)
    jax.effects_barrier()
    assert claimed == sum(made)
    if name == "SafeAVI":  # both branches of the safeguard were taken
        assert 0 < claimed // inner.cost - 1 - 30 * (2 if policy is None else 1) < 30


@each_method
def test_one_state_and_its_derivatives_long_after_convergence(name):
    def value(reward, discount):
        mdp = MDP.from_dense(np.ones((1, 1), np.float32), reward[None], discount)
        return jddvi.trace(mdp, method=getattr(jddvi, name)(), num_steps=300).history[-1, 0]

    rewards, discounts = np.array([[1, 0, 3], [0.5, 0.5, 0]], np.float32)
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(value, (0, 1))))(rewards, discounts)
    np.testing.assert_allclose([values, *gradients], [[2, 0, 3], [2, 2, 1], [4, 0, 3]], rtol=1e-5)


@pytest.mark.parametrize("method", [jddvi.PID(1.1, 0.2, 0.1, 0.05, 1e-3), jddvi.Anderson(memory=2)], ids=type)
def test_unrolled_derivatives_match_differences(method):
    mdp = MDP.from_successors(*catalog.random_rows(), 0.9)
    leaves, structure = jax.tree.flatten(method)

    def loss(numbers):
        run = jddvi.trace(
            mdp.replace(discount=numbers[0]), method=structure.unflatten(numbers[1:]), num_steps=8
        )
        return jnp.sum(run.history[-1] ** 2)

    at, both = np.array([0.9, *leaves]), jax.jit(jax.value_and_grad(loss))
    differences = [(both(at + step)[0] - both(at - step)[0]) / 2e-6 for step in 1e-6 * np.eye(len(at))]
    assert np.abs(differences).min() > 1e-4
    np.testing.assert_allclose(both(at)[1], differences, rtol=1e-4)


def test_without_memory_or_adaptation_it_is_value_iteration():
    mdps, _ = chains(np.float64)
    mdp = jax.tree.map(lambda leaf: leaf[0], mdps)
    matrix, rewards = np.asarray(mdp.to_dense())[:, 0], np.asarray(mdp.rewards)[:, 0]
    expected = sum(np.linalg.matrix_power(0.99 * matrix, k) @ rewards for k in range(10))
    for method in jddvi.Anderson(memory=0), jddvi.PID(adaptation_rate=0):
        np.testing.assert_allclose(
            jddvi.trace(mdp, method=method, num_steps=10).history[-1], expected, atol=1e-13
        )


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        (jddvi.Anderson, {"memory": -1}, "memory must be an integer of at least 0"),
        (jddvi.Anderson, {"memory": 2.5}, "memory must be an integer"),
        (jddvi.PID, {"kp": np.nan}, "kp must be finite"),
        (jddvi.PID, {"adaptation_rate": -0.1}, "adaptation_rate must be finite and 0 or more"),
        (jddvi.PID, {"kd": [0.1, 0.2]}, "kd must be one number"),
    ],
)
def test_bad_options_are_named(method, options, message):
    with pytest.raises(ValueError, match=message):
        jddvi.trace(envs.maze(0.9), method=method(**options), num_steps=1)
