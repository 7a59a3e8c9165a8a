import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jddvi
from jddvi import MDP, closed_classes
from jddvi.mdp.stored import hide_states
from tests import catalog, reference
from tests.mdp import structured

# The shared random models have rewards in every state.
pytestmark = pytest.mark.filterwarnings("error", "ignore:State . is terminal")

MOVES = np.array([[0.5, 0.25, 0, 0.25], [0, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 1]])
CHAIN, ONLY = MDP.from_dense(MOVES, np.zeros(4), 1), np.zeros(4, int)


def sparse_rows():
    """Most rows have one successor, beside others with the probability 0."""
    next_states, probs, rewards = catalog.random_rows()
    probs = probs * ((probs > 0.4) | (probs == probs.max(-1, keepdims=True)))
    return next_states, probs / probs.sum(-1, keepdims=True), rewards


def compare(mdp, dense, allowed):
    """For random policies of both kinds. Returns the most classes that one had."""
    rng, most = np.random.default_rng(0), 0
    for _ in range(10):
        scores = rng.random(allowed.shape) * allowed
        weights = scores * ((scores > 0.8) | (scores == scores.max(1, keepdims=True)))
        for policy in scores.argmax(1), weights / weights.sum(1, keepdims=True):
            truth = reference.closed_classes(reference.chain(dense, 0.0 * allowed, policy)[0])
            assert_array_equal(closed_classes(mdp, policy), truth)
            most = max(most, truth.max() + 1)
    return most


def test_a_transient_state_a_cycle_and_an_absorbing_state():
    classes = closed_classes(CHAIN, ONLY)
    assert classes.tolist() == [-1, 0, 0, 1] and classes.dtype == np.int32


@pytest.mark.parametrize("form", [*catalog.FORMS, "sharded"])
def test_every_form_agrees_with_the_transitive_closure(form):
    rows = sparse_rows()
    mdp = catalog.build(form.replace("sharded", "successors"), *rows, 0.9)
    mdp = jddvi.shard(mdp) if form == "sharded" else mdp
    assert compare(mdp, catalog.to_dense(*rows[:2]), np.ones((12, 3), bool)) > 2


@pytest.mark.parametrize("kind", structured.MAIN)
def test_structured_models_with_masks_and_terminal_states(kind):
    mdp, dense, rewards = structured.KINDS[kind](**structured.ENDS)
    dense = np.where(structured.TERMINAL[:, None, None], np.eye(12)[:, None], dense)
    assert compare(mdp, dense, rewards > -np.inf) >= 3


def test_a_state_that_can_leak_is_transient_and_a_discount_is_no_leak():
    moves = [[0, 1, 0, 0], [0.9, 0, 0, 0.1], [0, 0, 1, 0], [0, 0, 0, 1]]
    leaking = hide_states(MDP.from_dense(moves, np.zeros(4), 0.9, terminal=[0, 0, 0, 1]), 3)
    assert closed_classes(leaking, ONLY[:3]).tolist() == [-1, -1, 0]
    discounted = CHAIN.replace(varying_discount=[0.9, 0.5, 0, 0.1])
    assert closed_classes(discounted, ONLY).tolist() == [-1, 0, 0, 1]


def test_a_chance_too_small_for_the_dtype_still_leads_out():
    moves = np.float32([[[1, 0], [1, 1e-30]], [[0, 1], [0, 1]]])
    mdp = MDP.from_dense(moves, np.zeros(2, np.float32), 0.9)
    assert closed_classes(mdp, np.float32([[1, 1e-30], [1, 0]])).tolist() == [-1, 0]
    assert closed_classes(mdp, np.float32([[1, 0], [1, 0]])).tolist() == [0, 1]


def test_a_long_chain_with_many_classes():
    """A search that took a pass for each step of the line, or for each class, would not end."""
    states = np.arange(200_000)
    targets = np.where(states < 100_000, states + 1, states ^ 1)
    mdp = MDP.from_successors(targets[:, None, None], np.ones((len(states), 1, 1)), 0.0 * states, 0.9)
    assert_array_equal(closed_classes(mdp, 0 * states), np.maximum(states // 2 - 50_000, -1))


def test_traced_input_that_is_not_valid_is_told_from_transient_states():
    def classes(moves, action):
        return closed_classes(MDP.from_dense(moves, np.zeros(4), 1), ONLY + action)

    found = jax.jit(jax.vmap(classes))(np.stack([MOVES, np.eye(4), MOVES / 2, MOVES]), np.array([0, 0, 0, 1]))
    assert found.tolist() == [[-1, 0, 0, 1], [0, 1, 2, 3], [-2] * 4, [-2] * 4]


@pytest.mark.parametrize(
    ("mdp", "policy", "error", "message"),
    [
        (CHAIN, None, ValueError, "needs a policy"),
        (CHAIN, ONLY + 1, ValueError, "takes action 1 in state 0"),
        (lambda t: CHAIN, ONLY, TypeError, "must be a jddvi.MDP, not function"),
        (jax.tree.map(lambda x: x / 2 if x.ndim == 3 else x, CHAIN), ONLY, ValueError, "model is not valid"),
    ],
)
def test_bad_input_is_named(mdp, policy, error, message):
    with pytest.raises(error, match=message):
        closed_classes(mdp, policy)
