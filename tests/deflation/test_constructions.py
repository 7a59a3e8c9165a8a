import jax
import numpy as np
import pytest

import jddvi
from tests.deflation.chains import CHAINS, REWARDS, SIZE, dense, distance, model, spectrum

KINDS = ["schur", "wielandt", "hotelling"]
SOLVERS = {"QR": jddvi.QRIteration(num_iterations=600), "Arnoldi": jddvi.Arnoldi(num_vectors=12)}
PAIRINGS = [*((kind, "QR") for kind in KINDS), ("hotelling", "Arnoldi")]


def deflate(mdp, kind, solver="QR"):
    return jddvi.deflate(mdp, rank=4, deflation=kind, eigensolver=SOLVERS[solver])


@pytest.mark.parametrize("name", CHAINS)
@pytest.mark.parametrize(("kind", "solver"), PAIRINGS)
def test_what_is_left_has_the_next_eigenvalue_as_its_radius(kind, solver, name):
    deflation, matrix = deflate(model(name), kind, solver), CHAINS[name]
    assert abs(spectrum(matrix - dense(deflation))[0]) == pytest.approx(abs(spectrum(matrix)[4]), abs=1e-7)
    duality = np.asarray(deflation.left) @ np.asarray(deflation.right).T
    np.testing.assert_allclose(duality, np.diag([1, 1, 1, name != "split pair"]), atol=1e-11)
    if name not in ("repeated", "split pair"):  # a Krylov space may miss a copy; the pair is tested below
        assert distance(deflation.eigenvalues, spectrum(matrix)[:4]) < 1e-8


@pytest.mark.parametrize(("kind", "solver"), PAIRINGS)
def test_half_a_complex_pair_is_left_out(kind, solver):
    deflation, expected = deflate(model("split pair"), kind, solver), spectrum(CHAINS["split pair"])
    assert expected[3].conjugate() == expected[4] != expected[3]
    assert distance(deflation.eigenvalues, [*expected[:3], 0]) < 1e-8


def test_each_deflation_has_its_own_left_vectors():
    matrix = CHAINS["whole pair"]
    schur, wielandt, hotelling = (deflate(model("whole pair"), kind) for kind in KINDS)
    np.testing.assert_array_equal(schur.left, schur.right)
    left = np.asarray(wielandt.left)
    assert (np.abs(left - np.median(left, axis=1, keepdims=True)).max(axis=0) > 1e-8).sum() == 3  # the pivots

    values, vectors = np.linalg.eig(matrix)
    top = np.argsort(-np.abs(values))[:4]
    printed = vectors[:, top] @ np.diag(values[top]) @ np.linalg.inv(vectors)[top]
    np.testing.assert_allclose(dense(hotelling), printed.real, atol=1e-9)


def test_with_terminal_states_the_chain_ends_there():
    terminal = np.arange(SIZE) < 2
    mdp = jddvi.MDP.from_dense(CHAINS["real"], np.where(terminal, 0, REWARDS), 0.9, terminal=terminal)
    expected = spectrum(CHAINS["real"][2:, 2:])[:4]
    assert abs(expected[0]) < 0.99
    assert distance(deflate(mdp, "schur").eigenvalues, expected) < 1e-8


def test_a_traced_model_that_is_not_valid_gives_nan():
    found = jax.jit(lambda matrix: jddvi.deflate(jddvi.MDP.from_dense(matrix, REWARDS, 0.9)).block)
    assert np.isnan(found(0.5 * CHAINS["real"])).all()


def test_a_model_with_several_actions_needs_a_policy():
    with pytest.raises(ValueError, match="needs a policy"):
        jddvi.deflate(jddvi.envs.maze(0.9))
