import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from experiments import workloads
from jddvi import MDP
from jddvi.transitions import Diagonals, Ragged, Successors
from tests import catalog


def uneven():
    """Rows of 1 to 90 entries, so that the trees have one, two and three levels."""
    rng = np.random.default_rng(0)
    dense = rng.random((90, 2, 90)) * (rng.random((90, 2, 90)) < rng.random((90, 2, 1)) ** 4)
    dense[0, 0], dense[:, :, 5] = rng.random(90), 0.1
    dense /= dense.sum(-1, keepdims=True)
    return Ragged.from_csr(sp.csr_array(dense.reshape(-1, 90)), 2, width=3), dense


@pytest.fixture(scope="module", params=[*catalog.FORMS, "blocks", "trees"])
def storage_and_dense(request):
    if request.param == "trees":
        return uneven()
    rows = catalog.random_rows(branching=23 if request.param == "blocks" else 3)
    form = "successors" if request.param == "blocks" else request.param
    return catalog.build(form, *rows, 0.9).transitions, catalog.to_dense(*rows[:2])


def test_products_and_chains(storage_and_dense):
    storage, dense = storage_and_dense
    num_states, num_actions, _ = dense.shape
    rng = np.random.default_rng(1)
    x, actions = rng.normal(size=num_states), rng.integers(0, num_actions, num_states, np.int32)
    mixture = rng.dirichlet(np.ones(num_actions), num_states)

    @jax.jit
    def products(storage, x, actions, mixture):
        chains = storage.follow(actions), storage.follow(mixture.T)
        return storage.to_dense(), storage.expect(x).T, [(c.expect(x)[0], c.spread(x[None])) for c in chains]

    table, expected, chains = products(storage, x, actions, mixture)
    assert_allclose(table, dense, atol=1e-15)
    assert_allclose(expected, dense @ x, atol=1e-14)
    matrices = dense[np.arange(num_states), actions], np.einsum("sa,sat->st", mixture, dense)
    assert_allclose(chains, [(matrix @ x, x @ matrix) for matrix in matrices], atol=1e-14)


@pytest.mark.parametrize("count", [1, 4, np.int32(6)])
def test_sweeps(storage_and_dense, count):
    storage, dense = storage_and_dense
    rhs, start = np.random.default_rng(1).normal(size=(2, len(dense)))
    iterates = [start]
    for _ in range(count):
        iterates.append(rhs + 0.9 * dense[:, 0] @ iterates[-1])

    def last_two(storage, count):
        return storage.follow(jnp.zeros(len(dense), jnp.int32)).sweeps(rhs, 0.9, start, count)

    found = jax.jit(last_two, static_argnums=1 if isinstance(count, int) else ())(storage, count)
    assert_allclose(found, iterates[-2:], atol=1e-13)


def test_entries(storage_and_dense):
    storage, dense = storage_and_dense
    rows, next_states, probs = storage.entries()
    flat = dense.reshape(-1, len(dense))
    assert_allclose(sp.coo_array((probs, (rows, next_states)), shape=flat.shape).toarray(), flat, atol=1e-15)


def test_draws_follow_the_row(storage_and_dense):
    storage, dense = storage_and_dense
    draw = jax.jit(jax.vmap(lambda key: storage.draw(key, jnp.int32(0), jnp.int32(0))))
    count, probs = 20_000, dense[0, 0]
    frequencies = np.bincount(draw(jax.random.split(jax.random.key(0), count)), minlength=len(dense)) / count
    assert (np.abs(frequencies - probs) <= 4.5 * np.sqrt(probs * (1 - probs) / count)).all()


def test_grids_and_queues_are_stored_by_diagonals():
    for workload in (workloads.lake(side=32), workloads.tandem_queue(capacity=31)):
        x = np.random.default_rng(0).normal(size=1024)
        for mdp in (workload.mdp(), MDP.from_sparse(workload.csr(), workload.rewards, 0.9)):
            assert isinstance(mdp.transitions, Diagonals)
            assert_allclose(mdp.transitions.expect(x).T.ravel(), workload.csr() @ x, atol=1e-14)
        assert isinstance(MDP.from_successors(*workload, detect_diagonals=False).transitions, Successors)


def test_a_few_stray_successors_rule_diagonals_out():
    workload = workloads.lake(side=32)
    workload.next_states[1:8, 0, 0] = 1000
    assert isinstance(workload.mdp().transitions, Successors)


def test_the_program_does_not_grow_with_the_branching_factor():
    def program_size(branching):
        storage = Successors.from_rows(*catalog.random_rows(branching=branching)[:2])
        return len(jax.jit(Successors.expect).lower(storage, np.ones(12)).as_text().splitlines())

    assert program_size(500) == program_size(20)
