import mdptoolbox.example
import mdptoolbox.mdp
import numpy as np
import pytest
import scipy.sparse

from jddvi.io import from_mdptoolbox
from tests import reference

RNG = np.random.default_rng(0)
P = RNG.dirichlet(np.ones(3), (2, 3))
BY_STATE, BY_PAIR, BY_TRANSITION = RNG.normal(size=3), RNG.normal(size=(3, 2)), RNG.normal(size=(2, 3, 3))


def object_array(items):
    array = np.empty(len(items), object)
    for index, item in enumerate(items):
        array[index] = item
    return array


def containers(matrices):
    sparse = [scipy.sparse.csr_matrix(matrix) for matrix in matrices]
    mixed = [matrices[0], scipy.sparse.coo_array(matrices[1])]
    as_matrix = [matrix.todense() for matrix in sparse]
    return [
        matrices,
        matrices.tolist(),
        as_matrix,
        tuple(sparse),
        mixed,
        *map(object_array, (matrices, sparse)),
    ]


def dense(matrices):
    return (
        matrices if isinstance(matrices, np.ndarray) else np.array([matrix.toarray() for matrix in matrices])
    )


@pytest.mark.parametrize(
    "example",
    [
        mdptoolbox.example.small,
        mdptoolbox.example.forest,
        lambda: mdptoolbox.example.forest(S=10, is_sparse=True),
        lambda: mdptoolbox.example.rand(3, 2),
        lambda: mdptoolbox.example.rand(6, 3, is_sparse=True),
    ],
    ids=["small", "forest", "sparse forest", "rand", "sparse rand"],
)
def test_bundled_examples_match_its_own_solver(example):
    np.random.seed(0)
    transitions, rewards = example()
    # Its sparse code uses attributes that SciPy has removed.
    theirs = mdptoolbox.mdp.PolicyIteration(dense(transitions), dense(rewards), 0.9)
    theirs.run()
    mdp = from_mdptoolbox(transitions, rewards, 0.9)
    assert reference.error(theirs.V, reference.optimal_values(mdp)) < 1e-12
    assert reference.error(theirs.V, reference.policy_values(mdp, theirs.policy)) < 1e-12


def test_every_container_of_transitions_and_of_rewards_per_transition():
    for transitions in containers(P):
        for rewards in containers(BY_TRANSITION):
            mdp = from_mdptoolbox(transitions, rewards, 0.9)
            np.testing.assert_allclose(mdp.rewards, (P * BY_TRANSITION).sum(axis=2).T, atol=1e-15)
        np.testing.assert_allclose(mdp.to_dense(), P.transpose(1, 0, 2), atol=1e-15)


def test_every_shape_of_rewards():
    for rewards in (BY_STATE, list(BY_STATE), tuple(BY_STATE), BY_STATE.astype(object)):
        np.testing.assert_array_equal(from_mdptoolbox(P, rewards, 0.9).rewards.T, [BY_STATE, BY_STATE])
    sparse = scipy.sparse.csr_matrix(BY_PAIR)
    for rewards in (
        BY_PAIR,
        BY_PAIR.tolist(),
        sparse,
        sparse.todense(),
        BY_PAIR.T.tolist(),
        list(BY_PAIR.T),
        [column[:, None] for column in BY_PAIR.T],
        [sparse[:, 0].T, sparse[:, 1]],
    ):
        np.testing.assert_array_equal(from_mdptoolbox(P, rewards, 0.9).rewards, BY_PAIR)


@pytest.mark.parametrize(
    "layout", ["dok_array", "dok_matrix", "lil_array", "lil_matrix", "dia_array", "bsr_array"]
)
def test_every_sparse_format(layout):
    make = getattr(scipy.sparse, layout)
    transitions = list(map(make, P))
    for rewards in (make(BY_PAIR), [make(column[None]) for column in BY_PAIR.T]):
        np.testing.assert_array_equal(from_mdptoolbox(transitions, rewards, 0.9).rewards, BY_PAIR)
    mdp = from_mdptoolbox(transitions, object_array(list(map(make, BY_TRANSITION))), 0.9)
    np.testing.assert_allclose(mdp.rewards, (P * BY_TRANSITION).sum(axis=2).T, atol=1e-15)
    with pytest.raises(ValueError, match=r"pass \[P\]"):
        from_mdptoolbox(transitions[0], BY_STATE, 0.9)


@pytest.mark.parametrize("forbidding", [[-np.inf] * 3, [0, -np.inf, 0]])
def test_an_action_that_pays_minus_infinity_needs_no_row(forbidding):
    transitions, rewards = P.copy(), BY_TRANSITION.copy()
    transitions[1, 2], rewards[1, 2] = 0, forbidding
    expected = (P * BY_TRANSITION).sum(axis=2).T
    expected[2, 1] = -np.inf
    for pair in zip(containers(transitions), containers(rewards), strict=True):
        np.testing.assert_allclose(from_mdptoolbox(*pair, 0.9).rewards, expected, atol=1e-15)


def test_as_many_states_as_actions():
    transitions, rewards = np.full((2, 2, 2), 0.5), [[1, 2], [3, 4]]
    np.testing.assert_array_equal(from_mdptoolbox(transitions, np.array(rewards), 0.9).rewards, rewards)
    np.testing.assert_array_equal(from_mdptoolbox(transitions, [1, 2], 0.9).rewards, [[1, 1], [2, 2]])
    with pytest.raises(ValueError, match=r"may be R\[state\]\[action\] or R\[action\]\[state\]"):
        from_mdptoolbox(transitions, rewards, 0.9)


def test_large_sparse_input_stays_sparse():
    identity = scipy.sparse.identity(200_000, format="csr")  # 320 GB if dense
    assert np.all(np.asarray(from_mdptoolbox([identity], [3 * identity], 0.9).rewards) == 3)


@pytest.mark.parametrize(
    ("transitions", "rewards", "message"),
    [
        (P.transpose(1, 0, 2), BY_PAIR, r"\(3, 2, 3\).*from_dense"),
        (P.transpose(1, 2, 0), BY_PAIR, r"\(3, 3, 2\).*MATLAB"),
        ({"wait": P[0]}, BY_STATE, r"keys of a dict must be .* not \['wait'\]"),
        (P[0], BY_STATE, r"pass \[P\]"),
        ([P[0], np.eye(2)], BY_STATE, r"shapes \[\(2, 2\), \(3, 3\)\]"),
        (P, BY_PAIR.T, r"S = 3 and A = 2.*\(2, 3\).*R\.T"),
        (P, [P[0]], "R has 1 matrices, but P has 2 actions"),
        (P, [P[0], np.eye(2)], r"R\[1\] must be"),
        (P * np.array([1, 0.9])[:, None, None], BY_STATE, "state 0.*action 1"),
        (P * np.array([1, 0])[:, None, None], BY_STATE, "sum to 0, not 1: if the action .* reward of -inf"),
        (P.transpose(0, 2, 1), BY_STATE, "seems to be transposed"),
        (np.array([P[0], P[1], P[1]]).transpose(1, 2, 0), BY_STATE, "seems to be transposed"),
    ],
)
def test_a_mistake_is_named(transitions, rewards, message):
    with pytest.raises(ValueError, match=message):
        from_mdptoolbox(transitions, rewards, 0.9)
