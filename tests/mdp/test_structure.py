"""Afterstates, shocks and lists of pairs behave as the full arrays that they stand for."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import jddvi
from experiments import field
from jddvi import MDP
from jddvi.solvers.checkpoint import signature
from tests import catalog, reference
from tests.mdp import structured
from tests.mdp.structured import DISCOUNT, ENDS, KINDS, MAIN

pytestmark = pytest.mark.filterwarnings("ignore:State .* is terminal")


def both(kind, **options):
    mdp, dense, rewards = KINDS[kind](**options)
    return mdp, MDP.from_dense(dense, rewards, DISCOUNT, **options)


def mixed_policy(mdp):
    weights = np.random.default_rng(0).random(mdp.rewards.shape) * (np.asarray(mdp.rewards) > -np.inf)
    return weights / weights.sum(axis=1, keepdims=True)


def size(mdp):
    return sum(leaf.nbytes for leaf in jax.tree.leaves(mdp))


@pytest.mark.parametrize("options", [{}, ENDS], ids=["continuing", "episodic"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_arrays_and_the_file_show_the_same_model(kind, options, tmp_path):
    mdp, plain = both(kind, **options)
    jddvi.io.save(tmp_path / "model.npz", mdp)
    for model in (mdp, jddvi.io.load(tmp_path / "model.npz")):
        assert_array_equal(model.rewards, plain.rewards)
        assert_allclose(model.to_dense(), plain.to_dense(), atol=1e-15)
        assert_array_equal(model.terminal_values, plain.terminal_values)


@pytest.mark.parametrize("options", [{}, ENDS], ids=["continuing", "episodic"])
@pytest.mark.parametrize("kind", MAIN)
def test_the_drivers_agree_with_the_full_array(kind, options):
    mdp, plain = both(kind, **options)
    best, mixed = jddvi.solve(plain), mixed_policy(plain)
    for run in (
        jddvi.solve,
        lambda m: jddvi.solve(m, temperature=0.5),
        lambda m: jddvi.evaluate(m, mixed.argmax(axis=1)),
        lambda m: jddvi.evaluate(m, mixed),
    ):
        ours, theirs = run(mdp), run(plain)
        assert ours.converged
        assert_allclose(ours.values, theirs.values, rtol=1e-9)
        assert_allclose(ours.policy, theirs.policy, atol=1e-8)
    assert_allclose(jddvi.q_values(mdp, best.values), jddvi.q_values(plain, best.values), rtol=1e-12)


@pytest.mark.parametrize("kind", MAIN)
def test_samples_follow_the_rows_and_pay_their_rewards(kind):
    mdp, plain = both(kind, terminal=structured.TERMINAL)
    policy, count = mixed_policy(plain).argmax(axis=1), 60_000
    states, rewards, next_states, _ = jddvi.sample(jax.random.key(0), mdp, policy, count)
    matrix, earned = reference.chain(np.asarray(plain.to_dense()), np.asarray(plain.rewards), policy)
    assert_array_equal(rewards, earned[states])
    counts = sp.coo_array((np.ones(count), (states, next_states)), shape=(12, 12)).toarray()
    assert_allclose(counts / counts.sum(axis=1, keepdims=True), matrix, atol=0.03)


@pytest.mark.parametrize("kind", MAIN)
def test_a_checkpoint_does_not_depend_on_the_structure(kind, tmp_path):
    mdp, plain = both(kind, **ENDS)
    first = jddvi.solve(plain, checkpoint=tmp_path / "saved.npz", tol=1e-8)
    assert jddvi.solve(mdp, checkpoint=tmp_path / "saved.npz", tol=1e-7).num_steps == 0 < first.num_steps


@pytest.mark.parametrize(
    ("build", "arrays"),
    [(MDP.from_afterstates, structured.afterstate_arrays()), (MDP.from_shocks, structured.shock_arrays())],
    ids=["afterstates", "shocks"],
)
def test_probabilities_can_be_estimated_in_a_batch(build, arrays):
    indices, probs, rewards = arrays
    logits, direction = np.log(probs + 0.1), np.random.default_rng(1).normal(size=probs.shape)

    def model(step, indices):
        return build(indices, jax.nn.softmax(logits + step * direction), rewards, DISCOUNT)

    def total(step, indices):
        return jddvi.solve(model(step, indices)).values.sum()

    steps = np.array([0.0, 0.3])
    slopes = jax.jit(jax.vmap(jax.grad(total), (0, None)))(steps, indices)
    exact = [[reference.optimal_values(model(x + h, indices)).sum() for x in steps] for h in (1e-6, -1e-6)]
    assert_allclose(slopes, np.subtract(*exact).astype(float) / 2e-6, rtol=1e-6)


def test_the_rewards_of_pairs_have_the_occupancy_as_their_derivative():
    states, actions, matrix, rewards = structured.pair_arrays()

    def first_value(rewards):
        solution = jddvi.solve(structured.from_pairs_as_a_list(states, actions, matrix, rewards, DISCOUNT))
        return solution.values[0], solution.policy

    slopes, policy = jax.jit(jax.vmap(jax.grad(first_value, has_aux=True)))(np.stack([rewards, -rewards]))
    for slope, chosen in zip(slopes, np.asarray(policy), strict=True):
        is_taken = chosen[states] == actions
        chain = matrix[is_taken][np.argsort(states[is_taken])]
        assert_allclose(slope, is_taken * np.linalg.inv(np.eye(12) - DISCOUNT * chain)[0, states], atol=1e-9)


@pytest.mark.parametrize("kind", ["listed pairs", "few pairs"])
def test_a_pair_that_is_not_listed_stays_masked(kind):
    mdp, plain = both(kind)
    is_listed = np.asarray(plain.rewards) > -np.inf
    assert_array_equal(mdp.action_mask, is_listed)
    rewards = np.random.default_rng(0).normal(size=(12, 40))
    truth = reference.optimal_values(plain.replace(rewards=np.where(is_listed, rewards, -np.inf)))
    assert_allclose(jddvi.solve(mdp.replace(rewards=rewards)).values, truth.astype(float), rtol=1e-9)
    with pytest.raises(ValueError, match="takes action 38 in state 1, where it is not allowed"):
        jddvi.evaluate(mdp, np.where(np.arange(12) == 1, 38, 39))
    assert (
        jax.jit(jddvi.evaluate)(mdp, np.where(np.arange(12) == 1, 38, 39)).status
        == jddvi.Status.INVALID_MODEL
    )


@pytest.mark.parametrize("build", [MDP.from_pairs, structured.from_pairs_as_a_list])
def test_a_terminal_state_needs_no_pair(build):
    options = {"terminal": [False, False, True], "terminal_values": 10, "num_actions": 20}
    mdp = build([1, 0, 0], [7, 7, 3], np.eye(3)[[2, 1, 2]], [1, 1, 0], DISCOUNT, **options)
    assert_array_equal(mdp.rewards[2], np.zeros(20))
    assert_allclose(jddvi.solve(mdp).values, [10, 10, 10])
    assert_allclose(jddvi.evaluate(mdp, [3, 7, 11]).values, [9, 10, 10])
    plain = MDP.from_dense(mdp.to_dense(), mdp.rewards, DISCOUNT, terminal=mdp.terminal, terminal_values=10)
    assert_allclose(
        signature(jddvi.bellman_operator(mdp)), signature(jddvi.bellman_operator(plain)), rtol=1e-14
    )


def test_memory_follows_the_structure_also_on_disk(tmp_path):
    hub = np.append(np.zeros(5000, int), np.arange(1, 5000))  # state 0 has every action, and the others one
    moves = sp.csr_array((np.ones(9999), (np.arange(9999), np.arange(9999) % 5000)))
    for mdp, most in [
        (MDP.from_pairs(hub, np.arange(9999) % 5000, moves, np.ones(9999), DISCOUNT), 500_000),
        (MDP.from_shocks(*field.household(30, 40)), 30 * 40 * 30 * 18),
        (MDP.from_afterstates(*field.car_rental(10, 5)), 121 * (121 * 13 + 11 * 18)),
    ]:
        jddvi.io.save(tmp_path / "model.npz", mdp)
        assert max(size(mdp), (tmp_path / "model.npz").stat().st_size) < most
        assert size(jddvi.io.load(tmp_path / "model.npz")) <= 1.01 * size(mdp)


def test_stacks_and_float32():
    for kind in ("afterstates", "shocks"):
        models = [KINDS[kind](seed=seed)[0] for seed in range(2)]
        single = jax.tree.map(
            lambda x: x.astype(np.float32) if x.dtype == float else x, catalog.stack(models)
        )
        values = jax.vmap(jddvi.solve)(single).values
        assert values.dtype == np.float32
        assert_allclose(values, np.array([reference.optimal_values(m) for m in models], float), rtol=1e-4)


def test_options_of_shocks_may_have_the_axes_of_the_rewards():
    mask = np.random.default_rng(0).random((12, 4)) < [1, 0.5, 0.5, 0.5]
    flat = ENDS | {"action_mask": mask}
    shaped = {name: x.reshape(4, 3, *x.shape[1:]) for name, x in flat.items()}
    assert jax.tree.all(jax.tree.map(np.array_equal, *(structured.shocks(**x)[0] for x in (flat, shaped))))


EYE, ZEROS = np.eye(2), np.zeros((2, 2))
FAULTS = {
    r"afterstates must be \(S, A\) and outcomes \(K, S\)": (
        MDP.from_afterstates,
        [[0], [0]],
        np.eye(3),
        [0, 0],
    ),
    "afterstates must hold integers": (MDP.from_afterstates, ZEROS, EYE, ZEROS),
    "state 1, action 0 has the afterstate 2, but the afterstates are 0 to 1": (
        MDP.from_afterstates,
        [[0], [2]],
        EYE,
        [0, 0],
    ),
    "has the afterstate -1": (MDP.from_afterstates, [[0], [-1]], EYE, [0, 0]),
    "probabilities of afterstate 1 sum to 0.5": (MDP.from_afterstates, [[0], [1]], np.diag([1, 0.5]), [0, 0]),
    "probability of afterstate 0 is negative": (
        MDP.from_afterstates,
        [[0], [0]],
        sp.csr_array([[2, -1.0]]),
        [0, 0],
    ),
    r"rewards must be \(X, Z, A\) and chain \(Z, Z\)": (MDP.from_shocks, [0], EYE, np.zeros((2, 3, 1))),
    r"choices of shape \(3,\) do not broadcast": (MDP.from_shocks, [0, 0, 0], EYE, np.zeros((2, 2, 2))),
    "state 0, action 1 has the choice 2": (MDP.from_shocks, [0, 2], EYE, np.zeros((2, 2, 2))),
    "shock 0 sum to 1.1.*transposed": (MDP.from_shocks, [0], [[0.9, 0.2], [0.1, 0.8]], np.zeros((1, 2, 1))),
    r"rewards must be \(L,\) and matrix must be \(L, S\)": (MDP.from_pairs, [0, 1], [0, 0], EYE, [0]),
    r"states\[1\] is 2": (MDP.from_pairs, [0, 2], [0, 0], EYE, [0, 0]),
    r"actions\[0\] is -1": (MDP.from_pairs, [0, 1], [-1, 0], EYE, [0, 0]),
    "state 0 and action 4 is repeated": (MDP.from_pairs, [0, 0], [4, 4], EYE, [0, 0]),
    "state 1 has no allowed action": (MDP.from_pairs, [0, 0], [0, 1], EYE, [0, 0]),
    "reward of state 1, action 5 is nan": (MDP.from_pairs, [1, 0], [5, 0], EYE, [np.nan, 0]),
    "probabilities of state 1, action 5 sum to 2": (MDP.from_pairs, [1, 0], [5, 0], np.diag([2, 1]), [0, 0]),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named(message):
    build, *arrays = FAULTS[message]
    with pytest.raises(ValueError, match=message):
        build(*arrays, DISCOUNT)


@pytest.mark.parametrize(
    ("build", "rewards"), [(MDP.from_afterstates, ZEROS), (MDP.from_shocks, np.zeros((2, 2, 2)))]
)
def test_a_traced_fault_makes_the_model_invalid_unless_its_action_is_masked(build, rewards):
    status = jax.jit(lambda *arrays: jddvi.solve(build(*arrays, DISCOUNT)).status)
    masked = np.where(np.arange(2) == 1, -np.inf, rewards.reshape(-1, 2)).reshape(rewards.shape)
    good, outside = np.array([[0, 1], [0, 1]]), np.array([[0, 2**32], [0, -1]])
    for indices, probs in [(outside, EYE), (good, np.diag([1, 0.9])), (good, np.array([[1, 0], [2.0, -1]]))]:
        assert status(indices, probs, rewards) == jddvi.Status.INVALID_MODEL
    assert status(outside, EYE, masked) == jddvi.Status.CONVERGED
    with warnings.catch_warnings(
        action="ignore"
    ):  # the action's row is not valid, so it cannot be allowed again
        again = build(outside, EYE, masked, DISCOUNT).replace(rewards=jnp.zeros(rewards.size // 2))
        assert jddvi.solve(again).status == jddvi.Status.INVALID_MODEL
