"""To JAX, a large model from a plain constructor is the same kind of pytree as a small one."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import jddvi
from jddvi import MDP
from jddvi.mdp import structure
from jddvi.mdp.structure import for_solving
from jddvi.transitions import Dense, Diagonals, Pairs, Successors, Windows
from tests import catalog, reference

SIZE, ACTIONS = 170, 400


def masked_rows(seed):
    rng, shape = np.random.default_rng(seed), (SIZE, ACTIONS, 2)
    mask = (rng.random(shape[:2]) < 0.05) | (np.arange(ACTIONS) == 0)
    next_states = (rng.integers(0, SIZE, (*shape[:2], 1)) + np.arange(2)) % SIZE
    return next_states, np.full(shape, 0.5), rng.random(shape[:2]), mask


def masked(constructor, seed=0, discount=0.9, **options):
    next_states, probs, rewards, mask = masked_rows(seed)
    options = {"action_mask": mask} | options
    if constructor == "successors":
        return MDP.from_successors(next_states, probs, rewards, discount, **options)
    dense = catalog.to_dense(next_states, probs)
    if constructor == "dense":
        return MDP.from_dense(dense, rewards, discount, **options)
    return MDP.from_sparse(sp.csr_array(dense.reshape(-1, SIZE)), rewards, discount, **options)


@pytest.mark.parametrize("constructor", ["dense", "successors", "sparse"])
def test_masked_models_stack_and_have_a_gradient_although_a_solve_lists_their_pairs(constructor):
    models = [masked(constructor, seed) for seed in range(2)]
    truths = [np.float64(reference.optimal_values(mdp)) for mdp in models]
    assert type(for_solving(models[0]).transitions) is Pairs
    assert_allclose(jddvi.solve(models[0]).values, truths[0], rtol=1e-9)

    def first_value(mdp):
        return jddvi.solve(mdp).values[0]

    values, slopes = jax.vmap(jax.value_and_grad(first_value, allow_int=True))(catalog.stack(models))
    assert_allclose(values, [truth[0] for truth in truths], rtol=1e-9)
    assert_allclose(slopes.rewards.sum(axis=(1, 2)), 10)


def test_the_gradient_of_a_large_dense_model_covers_the_probabilities_that_are_0():
    chain = (np.eye(2048) + np.roll(np.eye(2048), 1, 1)) / 2
    mdp = MDP.from_dense(chain, np.arange(2048) / 2048, 0.9)
    values = np.linalg.solve(np.eye(2048) - 0.9 * chain, mdp.rewards[:, 0])
    assert type(for_solving(mdp).transitions) is Diagonals
    slopes = jax.grad(lambda mdp: jddvi.solve(mdp).values[0])(mdp)
    assert_allclose(slopes.to_dense()[0, 0], 0.9 / 0.55 * (values - chain[0] @ values), atol=1e-8)


def test_only_a_few_diagonals_show_in_the_leaves():
    def band(width):
        next_states = np.minimum(np.arange(1000)[:, None, None] + np.arange(width), 999)
        return MDP.from_successors(next_states, np.full(next_states.shape, 1 / width), np.ones(1000), 0.9)

    assert type(band(16).transitions) is type(for_solving(band(17)).transitions) is Diagonals
    assert type(band(17).transitions) is Successors


MODELS = {
    "plain": lambda: masked("successors"),
    "compressed": lambda: masked("successors").compress(),
    "sharded": lambda: jddvi.shard(masked("successors")),
    "discounts by state": lambda: masked("successors", discount=np.linspace(0.5, 0.9, SIZE)).compress(),
}


@pytest.mark.parametrize("build", MODELS.values(), ids=MODELS)
def test_a_model_with_new_rewards_is_a_carry(build):
    mdp = build()
    halved = jax.lax.scan(lambda mdp, _: (mdp.replace(rewards=mdp.rewards / 2), None), mdp, length=1)[0]
    assert_array_equal(2 * halved.rewards, mdp.rewards)
    assert jax.tree.structure(mdp.replace(rewards=np.ones(SIZE))) == jax.tree.structure(mdp)


def test_a_stack_of_lists_of_pairs_takes_new_rewards():
    mdp = masked("successors").compress()
    batch = catalog.stack([mdp, mdp])
    changed = batch.replace(rewards=jnp.stack([mdp.rewards, mdp.rewards + 1]))
    assert jax.tree.structure(changed) == jax.tree.structure(batch)
    assert_array_equal(changed.rewards[1], mdp.rewards + 1)


def test_an_episodic_model_keeps_its_tree_wherever_it_was_built():
    def build(cost):
        return MDP.from_dense([[0.5, 0.5], [0, 1]], jnp.array([cost, 0]), 1, terminal=[False, True])

    for mdp in (build(-1.0), jax.jit(build)(-1.0)):
        assert jax.tree.structure(mdp.replace(rewards=[-2, 0])) == jax.tree.structure(mdp)


def test_the_derivative_of_a_list_of_pairs_says_why_it_has_no_table_of_rewards():
    mdp = masked("successors").compress()
    slopes = jax.grad(lambda mdp: mdp.discount**2, allow_int=True)(mdp)
    with pytest.raises(ValueError, match="rewards needs the model's indices"):
        _ = slopes.rewards


def test_structure_is_sought_once_and_also_where_only_the_rewards_are_traced(monkeypatch):
    searches, find = [], structure.find_structure
    monkeypatch.setattr(structure, "find_structure", lambda mdp: searches.append(mdp) or find(mdp))
    mdp, (next_states, probs, rewards, mask), forms = masked("successors"), masked_rows(0), []

    def first_value(mdp):
        forms.append(type(for_solving(mdp).transitions))
        return jddvi.solve(mdp).values[0]

    slopes = jax.jit(jax.grad(lambda rewards: first_value(mdp.replace(rewards=rewards))))(rewards)
    assert_allclose(slopes.sum(), 10)
    assert not slopes[~mask].any()
    first_value(pickle.loads(pickle.dumps(mdp.replace(discount=0.5))))
    assert len(searches) == 1
    jax.eval_shape(
        lambda r: first_value(MDP.from_successors(next_states, probs, r, 0.9, action_mask=mask)), rewards
    )
    jax.eval_shape(first_value, mdp)
    assert forms == [Pairs, Pairs, Pairs, Successors]


def test_a_reward_that_allows_an_action_without_a_row_is_a_fault_in_any_form():
    next_states, probs, rewards, mask = masked_rows(0)
    mdp = MDP.from_successors(next_states, probs * mask[..., None], np.where(mask, rewards, -np.inf), 0.9)
    assert type(for_solving(mdp).transitions) is Pairs
    with pytest.warns(jddvi.ConvergenceWarning, match="INVALID_MODEL"):
        jddvi.solve(mdp.replace(rewards=rewards))


def test_the_bound_counts_the_rounding_of_entries_that_compression_adds_up():
    rng, states = np.random.default_rng(0), np.arange(400)[:, None, None]
    next_states = np.maximum(states - np.arange(60) + rng.integers(0, 2, (400, 3, 1)), 0).clip(max=399)
    mdp = MDP.from_successors(next_states, rng.dirichlet(np.ones(60), (400, 3)), rng.random((400, 3)), 0.9)
    compressed = mdp.compress()
    assert type(compressed.transitions) is Windows
    errors = [
        jddvi.bellman_operator(model).product_error
        for model in (
            compressed,
            jax.tree.map(lambda x: 0 * x if x is compressed.entry_roundings else x, compressed),
        )
    ]
    assert errors[0] - errors[1] >= 2 * 59 * 2.0**-53
    solution = jddvi.solve(mdp)
    assert reference.error(solution.values, reference.optimal_values(mdp)) <= solution.error_bound


def test_compress_leaves_what_it_cannot_read_or_improve():
    small, large = jddvi.envs.maze(0.9), masked("dense")
    negative = jax.tree.map(lambda x: x.at[0, 0, 0].set(-1) if x.ndim == 3 else x, large)
    for mdp in (small, negative, catalog.stack([large, large]), jddvi.shard(large)):
        assert mdp.compress() is mdp
    assert type(jax.eval_shape(MDP.compress, large).transitions) is Dense


def test_the_total_reward_of_a_compressed_model_follows_new_rewards():
    terminal = np.arange(SIZE) % 10 == 0
    next_states, probs, rewards, mask = masked_rows(0)
    next_states[..., 0], costs = 0, -rewards * ~terminal[:, None]
    mdp = MDP.from_successors(next_states, probs, costs, 1, action_mask=mask, terminal=terminal)
    assert type(for_solving(mdp).transitions) is Pairs
    assert for_solving(mdp).stored_loops is for_solving(mdp).stored_loops
    for model in (mdp, mdp.replace(rewards=-costs)):
        values = np.asarray(jddvi.solve(model).values)
        q = np.asarray(model.rewards) + (probs * values[next_states]).sum(-1)
        assert_allclose(np.where(terminal, 0, q.max(1)), values, atol=1e-10)
