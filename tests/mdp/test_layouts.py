"""Structure that a large table hides is found, and changes nothing but speed and memory."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from quantecon.markov import DiscreteDP

import jddvi
from experiments import field, workloads
from jddvi import MDP
from jddvi.mdp.build import distinct
from jddvi.mdp.structure import for_solving
from jddvi.transitions import Composed, Dense, Pairs, Ragged, Successors, Windows
from tests import catalog


def sliding(size=400, actions=3, width=60):
    """Long rows of neighbours, all different."""
    rng = np.random.default_rng(0)
    starts = rng.integers(0, size - width + 1, (size, actions, 1))
    probs = rng.dirichlet(np.ones(width), (size, actions))
    return workloads.workload(starts + np.arange(width), probs, rng.normal(size=(size, actions)), 0.9)


def nearby_choices(size=300):
    """The action is the next state, and only near ones are allowed."""
    gaps = np.arange(size) - np.arange(size)[:, None]
    rewards = np.where(np.abs(gaps) < 5, np.random.default_rng(0).normal(size=gaps.shape), -np.inf)
    return workloads.workload(np.broadcast_to(np.arange(size)[:, None], (size, size, 1)), 1.0, rewards, 0.9)


MODELS = {
    "growth": (lambda: workloads.growth(400, 1.0), Composed),
    "household": (lambda: field.household(80, 5, 0.9).flat(), Composed),
    "car rental": (lambda: field.car_rental(10, 4).flat(), Composed),
    "engine": (lambda: field.engine(1000, 0.99), Composed),
    "windows": (sliding, Windows),
    "nearby choices": (nearby_choices, Pairs),
}


def quantecon(model):
    states, actions = np.nonzero(model.rewards > -np.inf)
    rows = model.csr()[states * model.rewards.shape[1] + actions]
    return DiscreteDP(model.rewards[states, actions], rows, model.discount, states, actions)


def matrix_of(mdp):
    rows, next_states, probs = mdp.transitions.entries()
    return sp.csr_array(
        (probs, (rows, next_states)), shape=(mdp.num_states * mdp.num_actions, mdp.num_states)
    )


@pytest.mark.parametrize("name", MODELS)
def test_a_table_is_solved_as_quantecon_solves_it_and_saved_whole(name, tmp_path):
    build, form = MODELS[name]
    program = quantecon(build())
    mdp, theirs = jddvi.io.from_quantecon(program), program.solve("pi")
    assert type(mdp.transitions) is form
    ours = jddvi.solve(mdp, tol=1e-8)
    assert_allclose(ours.values, theirs.v, rtol=0, atol=1e-8)
    assert_array_equal(ours.policy, theirs.sigma)

    jddvi.io.save(tmp_path / "model.npz", mdp)
    loaded, pairs = (
        jddvi.io.load(tmp_path / "model.npz"),
        program.s_indices * mdp.num_actions + program.a_indices,
    )
    assert type(for_solving(loaded).transitions) is form
    for model in (mdp, loaded):
        matrix = matrix_of(model)
        assert matrix.nnz == program.Q.nnz and abs(matrix[pairs] - program.Q).max() < 1e-15


@pytest.mark.filterwarnings("ignore:State .* is terminal")
@pytest.mark.parametrize("name", MODELS)
def test_every_constructor_keeps_the_rows_with_masks_and_terminal_states(name):
    model, form = MODELS[name][0](), MODELS[name][1]
    mask, terminal = model.rewards > -np.inf, np.arange(len(model.rewards)) % 50 == 7
    arrays = model.next_states, model.probs, np.where(mask, model.rewards, 5), model.discount
    options = {"action_mask": mask, "terminal": terminal}
    plain = MDP.from_successors(*arrays, **options, detect_structure=False)
    assert type(for_solving(plain).transitions) is Successors
    unreadable = np.where(mask[..., None], arrays[0], -1), np.where(mask[..., None], arrays[1], np.nan)
    values = np.random.default_rng(0).normal(size=len(terminal))
    expected = np.where(
        terminal[:, None],
        0,
        model.rewards + model.discount * (model.csr() @ (values * ~terminal)).reshape(mask.shape),
    )
    for mdp in (
        MDP.from_successors(*unreadable, *arrays[2:], **options),
        MDP.from_sparse(sp.coo_array(model.csr()), *arrays[2:], **options),
    ):
        compressed = mdp.compress()
        assert type(compressed.transitions) is type(for_solving(mdp).transitions) is form
        assert_array_equal(compressed.rewards, plain.rewards)
        assert_array_equal(compressed.action_mask, mask)
        assert_allclose(jddvi.q_values(compressed, values), np.where(mask, expected, -np.inf), atol=1e-12)


def test_a_large_full_array_shares_its_rows_and_a_smaller_one_stays_as_it_is():
    for cars, form in ((10, Dense), (24, Composed)):
        model = field.car_rental(cars, 5)
        dense = model.outcomes[model.afterstates]
        mdp = for_solving(MDP.from_dense(dense, model.rewards, model.discount))
        assert type(mdp.transitions) is form
        assert_allclose(
            mdp.transitions.expect(np.arange(len(dense), dtype=float)).T, dense @ np.arange(len(dense))
        )
    assert (
        type(for_solving(MDP.from_dense(dense, model.rewards, 0.9, detect_structure=False)).transitions)
        is Dense
    )


def test_a_chain_copies_its_rows_from_many_and_keeps_its_terminal_states():
    rng = np.random.default_rng(0)
    rows, picks, rewards = rng.dirichlet(np.ones(10), 40), rng.integers(0, 40, (10, 3)), rng.random((10, 3))
    options = {"terminal": np.arange(10) % 4 == 1}
    rewards[options["terminal"]] = 0
    mdp = MDP.from_afterstates(picks, rows, rewards, 0.9, **options)
    chain = mdp.transitions.follow(jnp.zeros(10, int))
    assert chain.inner.num_states == 10
    expected = np.where(options["terminal"][:, None], np.eye(10), rows[picks[:, 0]])
    assert_allclose(chain.to_dense()[:, 0], expected, atol=1e-15)


def test_shared_rows_of_very_unequal_length():
    rng = np.random.default_rng(0)
    rows = np.eye(200)[rng.integers(0, 200, 400)]
    rows[:3] = rng.dirichlet(np.ones(200), 3)
    picks, rewards = rng.integers(0, 400, (200, 6)), rng.normal(size=(200, 6))
    picks[0] = 0
    mdp = MDP.from_afterstates(picks, sp.csr_array(rows), rewards, 0.9)
    assert type(mdp.transitions.inner) is Ragged
    assert_allclose(jddvi.solve(mdp).values, DiscreteDP(rewards, rows[picks], 0.9).solve("pi").v, rtol=1e-9)
    drawn = jax.vmap(lambda key: mdp.transitions.draw(key, 0, 0))(jax.random.split(jax.random.key(0), 20_000))
    assert_allclose(np.bincount(drawn, minlength=200) / 20_000, rows[0], atol=0.005)


@pytest.mark.parametrize("convert", [np.asarray, sp.csr_array])
def test_rows_that_differ_by_less_than_a_hash_can_see_are_kept_apart(convert, monkeypatch):
    monkeypatch.setattr(distinct, "CHUNK_ENTRIES", 16)
    kinds = np.array([[1, 0, 0], [1, 1e-30, 0], [1, 0, 1e-30], [1, 2e-30, 0], [0, 0, 0], [np.nan, 0, 1]])
    matrix = kinds[np.random.default_rng(0).choice(6, 100, p=[0.5, 0.1, 0.1, 0.1, 0.1, 0.1])]
    rows, picks = distinct.distinct_rows(convert(matrix))
    assert rows.shape[0] < 100
    assert_array_equal(sp.csr_array(rows).toarray()[picks], matrix)


def test_a_faulty_row_among_repeats_is_named_by_its_first_pair():
    model = field.car_rental(10, 4).flat()
    model.probs[[60, 70], 4] /= 2
    with pytest.raises(ValueError, match=r"state 60, action 4 sum to 0.5.*\(1 more like it\)"):
        MDP.from_successors(*model)


def test_an_action_that_only_its_reward_bars_can_be_allowed_again():
    model = nearby_choices()
    opened = MDP.from_successors(*model).replace(rewards=np.broadcast_to(np.arange(300.0), (300, 300)))
    assert_allclose(jddvi.solve(opened).values, 2990)


def test_large_models_of_one_kind_stack():
    def deterministic(seed):
        rng = np.random.default_rng(seed)
        return workloads.workload(rng.integers(0, 20_000, (20_000, 4, 1)), 1.0, rng.random((20_000, 4)), 0.9)

    for models in (
        [deterministic(seed) for seed in range(3)],
        [workloads.random_sparse(3000, branching=8, seed=seed) for seed in range(3)],
    ):
        assert catalog.stack([MDP.from_successors(*model).compress() for model in models]).discount.shape == (
            3,
        )


def test_the_callers_arrays_are_neither_changed_nor_kept():
    model = workloads.random_sparse(3000, branching=8)
    model.next_states[:] = model.next_states[..., ::-1]
    copies = [np.copy(x) for x in model]
    mdp = MDP.from_successors(*model)
    assert all(map(np.array_equal, model, copies))
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(mdp)]
    assert not any(np.shares_memory(leaf, given) for leaf in leaves for given in model[:3])
