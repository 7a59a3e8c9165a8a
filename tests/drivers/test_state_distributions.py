import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jddvi
from jddvi import MDP, state_distributions
from jddvi.mdp.stored import hide_states
from jddvi.transitions import Dense
from tests import catalog, reference
from tests.mdp import structured

# The shared random models have rewards in every state.
pytestmark = pytest.mark.filterwarnings("error", "ignore:State . is terminal")

S, A, T = 12, 3, 4
ROWS = catalog.random_rows()
DENSE = catalog.to_dense(*ROWS[:2])
RNG = np.random.default_rng(0)
START, MIXED, ACTIONS = (
    RNG.dirichlet(np.ones(S)),
    RNG.dirichlet(np.ones(A), (T, S)),
    RNG.integers(0, A, (T, S)),
)
HALVING = MDP.from_dense([[[0.5, 0.5], [1, 0]], [[0, 1], [0, 1]]], [[0, 0], [0, -np.inf]], 0.9)


def products(dense, policies, start=START):
    rows = [start]
    for policy in policies:
        rows.append(rows[-1] @ reference.chain(dense, np.zeros(dense.shape[:2]), policy)[0])
    return np.array(rows)


@pytest.mark.parametrize("form", [*catalog.FORMS, "sharded"])
def test_every_form_agrees_with_dense_products(form):
    mdp = catalog.build(form.replace("sharded", "successors"), *ROWS, 0.9)
    mdp = jddvi.shard(mdp) if form == "sharded" else mdp
    assert_allclose(state_distributions(mdp, ACTIONS[0], START, T), products(DENSE, [ACTIONS[0]] * T), 1e-13)
    assert_allclose(state_distributions(mdp, MIXED, START, T), products(DENSE, MIXED), 1e-13)


@pytest.mark.parametrize("kind", structured.MAIN)
def test_structured_models_with_masks_and_terminal_states(kind):
    mdp, dense, rewards = structured.KINDS[kind](**structured.ENDS)
    dense = np.where(structured.TERMINAL[:, None, None], np.eye(S)[:, None], dense)
    # A terminal state may take any action.
    weights = RNG.random((T, *rewards.shape)) * ((rewards > -np.inf) | structured.TERMINAL[:, None])
    mixed, actions = weights[0] / weights[0].sum(1, keepdims=True), weights.argmax(-1)
    assert_allclose(state_distributions(mdp, mixed, START, T), products(dense, [mixed] * T), 1e-13)
    assert_allclose(state_distributions(mdp, actions, START, T), products(dense, actions), 1e-13)


def test_a_policy_may_be_longer_than_the_horizon_which_may_be_0():
    policy = [[1, 0], [0, 0], [1, 0]]
    assert state_distributions(HALVING, policy, [1, 0], 2).tolist() == [[1, 0], [1, 0], [0.5, 0.5]]
    assert state_distributions(HALVING, policy, [1, 0], 0).tolist() == [[1, 0]]


def test_mass_leaves_by_a_hidden_state_and_not_by_a_discount():
    line = MDP.from_dense(np.eye(3)[[1, 2, 2]], np.zeros(3), [0.5, 0, 0.9], terminal=[0, 0, 1])
    found = state_distributions(hide_states(line, 2), [0, 0], [0.75, 0.25], 2)
    assert found.tolist() == [[0.75, 0.25], [0, 0.75], [0, 0]]


def test_float32_keeps_its_mass_over_a_long_horizon():
    """The rows sum to 1 − 2e-8, which no product in float32 shows, and the ring is too long to settle."""
    ring = np.float32(0.1 * np.eye(100) + 0.9 * np.roll(np.eye(100), 1, axis=1))
    mdp = MDP.from_dense(ring, np.zeros(100, np.float32), 1)
    found = state_distributions(mdp, np.zeros(100, int), np.eye(100)[0], 5000)
    assert found.dtype == np.float32
    assert_allclose(np.sum(np.asarray(found), axis=1, dtype=float), 1, rtol=1e-6)
    truth = np.linalg.matrix_power(ring / ring.sum(1, float, keepdims=True), 5000)[0]
    assert_allclose(found[-1], truth, rtol=1e-5)


@pytest.mark.parametrize("is_mixed", [False, True])
def test_derivatives_are_those_of_normalised_rows(is_mixed):
    mask, terminal = (np.arange(S)[:, None] + np.arange(A)) % 5 > 0, np.arange(S) == 7
    mdp, weights = (
        MDP.from_dense(DENSE, np.zeros(S), 0.9, action_mask=mask, terminal=terminal),
        np.cos(range(S)),
    )
    policy = MIXED[0] * mask / (MIXED[0] * mask).sum(1, keepdims=True)
    actions = policy.argmax(1)

    def ours(probs, policy, start):
        model = dataclasses.replace(mdp, transitions=Dense(probs))  # past the constructor's own division
        return (state_distributions(model, policy if is_mixed else actions, start, T)[-1] @ weights) ** 2

    def plain(probs, policy, start):
        policy = policy * mask if is_mixed else np.eye(A)[actions]
        rows = probs / probs.sum(-1, keepdims=True)
        matrix = jnp.einsum("sa,sat->st", policy / policy.sum(1, keepdims=True), rows)
        matrix = jnp.where(terminal[:, None], np.eye(S), matrix)
        return (start @ jnp.linalg.matrix_power(matrix, T) @ weights) ** 2

    def two_orders(f):
        point = mdp.to_dense(), policy, START
        direction = jax.tree.map(lambda x: np.sin(np.arange(x.size)).reshape(x.shape), point)
        return jax.tree.leaves(jax.jit(lambda: jax.jvp(jax.value_and_grad(f, (0, 1, 2)), point, direction))())

    for found, truth in zip(two_orders(ours), two_orders(plain), strict=True):
        assert_allclose(found, truth, rtol=0, atol=1e-13)


def test_traced_input_that_is_not_valid_gives_nan():
    def last(stay, discount, action, start):
        mdp = MDP.from_dense(jnp.array([[[stay, 0.5], [1, 0]], [[0, 1], [0, 1]]]), HALVING.rewards, discount)
        return state_distributions(mdp, jnp.array([0, action]), start, 2)[-1, 0]

    good = 0.5, 0.9, 0, (1.0, 0.0)
    faults = [(0, 0.6), (1, 1.5), (2, 1), (2, 2), (3, (0.5, 0.4)), (3, (1.5, -0.5))]
    cases = [good, *((*good[:i], bad, *good[i + 1 :]) for i, bad in faults)]
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(last)))(*map(np.array, zip(*cases, strict=True)))
    assert_array_equal(values, [0.25] + [np.nan] * 6)
    assert_array_equal(np.delete(slopes, 1), [0.5] + [np.nan] * 5)  # the constructor drops a faulty row


@pytest.mark.parametrize(
    ("policy", "start", "steps", "message"),
    [
        (None, [1, 0], 2, "needs a policy"),
        ([0, 0], [1, 1], 2, "initial_distribution sums to 2"),
        ([0, 0], 0, 2, r"initial_distribution must have shape \(2,\)"),
        ([0, 0], [1, 0], -1, "num_steps must be an integer of at least 0"),
        ([[0, 0]], [1, 0], 2, r"integer actions of shape \(2,\) or \(2, 2\)"),
        ([[0, 0], [0, 1]], [1, 0], 2, "in period 1, the policy takes action 1 in state 1"),
    ],
)
def test_bad_input_is_named(policy, start, steps, message):
    with pytest.raises(ValueError, match=message):
        state_distributions(HALVING, policy, start, steps)
