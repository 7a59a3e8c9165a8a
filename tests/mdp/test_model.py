import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import jddvi
from jddvi import MDP, Status
from jddvi.mdp.stored import hide_states
from tests import catalog, reference

CONSTRUCTORS = ["dense", "successors", "sparse"]
P = np.array([[[0.5, 0.5], [1, 0]], [[0.25, 0.75], [0, 1]]])
R = np.array([[1.0, 0.0], [2.0, 3.0]])


def construct(constructor, transitions, rewards=R, discount=0.9, **options):
    transitions = np.asarray(transitions)
    if constructor == "dense":
        return MDP.from_dense(transitions, rewards, discount, **options)
    if constructor == "sparse":
        matrix = sp.csr_array(transitions.reshape(-1, len(transitions)))
        return MDP.from_sparse(matrix, rewards, discount, **options)
    next_states = np.broadcast_to(np.arange(len(transitions)), transitions.shape)
    return MDP.from_successors(next_states, transitions, rewards, discount, **options)


def changed(array, index, value):
    array = array.copy()
    array[index] = value
    return array


@pytest.mark.parametrize("constructor", CONSTRUCTORS)
class TestEveryConstructor:
    def test_keeps_the_model(self, constructor):
        mdp = construct(constructor, P)
        assert (mdp.num_states, mdp.num_actions, mdp.dtype) == (2, 2, np.float64)
        assert_array_equal(mdp.to_dense(), P)
        assert_array_equal(mdp.rewards, R)

    def test_copies_its_input(self, constructor):
        transitions, rewards = P.copy(), R.copy()
        mdp = construct(constructor, transitions, rewards)
        other = mdp.replace(rewards=rewards)
        transitions[:], rewards[:] = 7, 7
        assert_array_equal(mdp.to_dense(), P)
        assert_array_equal([mdp.rewards, other.rewards], [R, R])

    @pytest.mark.parametrize(
        ("row", "cause"),
        [
            ([0.5, 0.4], "sum to 0.9.*normalize=True"),
            ([1.5, -0.5], "negative"),
            ([np.nan, 1], "NaN"),
            ([np.inf, 0], "infinite"),
            ([0, 0], "sum to 0.*mask"),
        ],
    )
    def test_names_a_bad_row(self, constructor, row, cause):
        with pytest.raises(ValueError, match=f"state 1, action 0.*{cause}"):
            construct(constructor, changed(P, (1, 0), row))

    @pytest.mark.parametrize("reward", [np.nan, np.inf])
    def test_names_a_bad_reward(self, constructor, reward):
        with pytest.raises(ValueError, match="reward of state 1, action 0"):
            construct(constructor, P, changed(R, (1, 0), reward))
        with pytest.raises(ValueError, match="reward of state 1, action 0"):
            construct(constructor, P, changed(np.zeros_like(P), (1, 0, 1), reward))

    @pytest.mark.parametrize("discount", [1.5, -0.1, np.nan, "high", [0.5, 1.1], [0.5, 0.9, 0.9]])
    def test_names_a_bad_discount(self, constructor, discount):
        with pytest.raises(ValueError, match="discount"):
            construct(constructor, P, discount=discount)

    def test_refuses_a_discount_that_rounds_to_one(self, constructor):
        with pytest.raises(ValueError, match="rounds to 1 in float32"):
            construct(constructor, P.astype(np.float32), R.astype(np.float32), 1 - 1e-9)

    def test_accepts_float32_thirds_as_exact_ones(self, constructor):
        mdp = construct(constructor, np.full((3, 1, 3), 1 / 3, np.float32), np.ones(3))
        assert mdp.dtype == np.float64
        assert_allclose(mdp.to_dense(), 1 / 3, rtol=1e-15)

    def test_normalizes_on_request(self, constructor):
        assert_allclose(construct(constructor, 3 * P, normalize=True).to_dense(), P)
        with pytest.raises(ValueError, match="sum to 0"):
            construct(constructor, changed(P, (0, 0), 0), normalize=True)

    def test_integers_become_floats(self, constructor):
        mdp = construct(constructor, np.eye(2, dtype=int)[:, None], [1, 2], 0)
        assert mdp.rewards.dtype == mdp.discount.dtype == mdp.to_dense().dtype == np.float64

    @pytest.mark.parametrize(
        "barring", [{"rewards": [[0, -1]], "action_mask": [[False, True]]}, {"rewards": [[-np.inf, -1]]}]
    )
    def test_an_action_that_is_not_allowed_needs_no_row(self, constructor, barring):
        solution = jddvi.solve(construct(constructor, [[[0], [1]]], **barring))
        assert_allclose(solution.values, [-10])
        assert solution.policy[0] == 1

    def test_names_a_state_with_no_action(self, constructor):
        mask = np.array([[True, True], [False, False]])
        with pytest.raises(ValueError, match="state 1 has no allowed action"):
            construct(constructor, P, action_mask=mask)
        mdp = construct(constructor, changed(P, 1, np.nan), action_mask=mask, terminal=[False, True])
        assert_array_equal(mdp.to_dense()[1], [[0, 1], [0, 1]])
        assert_array_equal(mdp.rewards[1], [0, 0])

    def test_a_terminal_state_is_worth_nothing(self, constructor):
        with pytest.warns(UserWarning, match="State 1 is terminal, so its reward of 5 is never paid"):
            mdp = construct(constructor, [[[0, 1]], [[0, 1]]], [1, 5], terminal=[False, True])
        for model in (mdp, mdp.replace(rewards=[1, 7])):
            values = jddvi.solve(model).values
            assert_allclose(values[0], 1)
            assert values[1] == 0
        assert_array_equal(jddvi.q_values(mdp, [3, 4]), [[1], [0]])

    @pytest.mark.filterwarnings("error::UserWarning")
    def test_the_cost_of_a_step_is_no_surprise_in_a_terminal_state(self, constructor):
        rewards = [[-1, -2], [-1, -2], [-100, -2], [-1, 0]]
        mdp = construct(constructor, np.full((4, 2, 4), 0.25), rewards, terminal=np.arange(4) == 3)
        assert_array_equal(mdp.rewards, [*rewards[:3], [0, 0]])

    def test_an_action_with_no_row_is_forbidden_by_a_reward_on_a_transition(self, constructor):
        rewards = changed(np.ones_like(P), (1, 0, 1), -np.inf)
        assert_array_equal(
            construct(constructor, changed(P, (1, 0), 0), rewards).rewards, [[1, 1], [-np.inf, 1]]
        )
        with pytest.raises(ValueError, match="state 1, action 0 is NaN"):
            construct(constructor, changed(P, (1, 0), [np.nan, 0]), rewards)

    def test_refuses_indices_for_flags(self, constructor):
        with pytest.raises(ValueError, match=r"terminal must be a Boolean array of shape \(2,\)"):
            construct(constructor, P, terminal=[1])
        with pytest.raises(ValueError, match="terminal must hold True or False"):
            construct(constructor, P, terminal=[0, 2])

    def test_suggests_transposing_the_rewards(self, constructor):
        with pytest.raises(ValueError, match=r"\(3, 2\).*not \(2, 3\).*transpose"):
            construct(constructor, np.full((3, 2, 3), 1 / 3), np.zeros((2, 3)))

    def test_a_reward_of_minus_infinity_counts_only_where_it_can_be_earned(self, constructor):
        rewards = np.where(P > 0, 1.0, -np.inf)
        assert_array_equal(construct(constructor, P, rewards).rewards, np.ones((2, 2)))
        assert construct(constructor, P, changed(rewards, (0, 0, 1), -np.inf)).rewards[0, 0] == -np.inf


@pytest.mark.parametrize("reward_form", [np.array, sp.csr_array, sp.coo_matrix])
def test_rewards_per_transition(reward_form):
    chain, rewards = np.array([[0.5, 0.5], [0, 1]]), np.array([[2.0, 4], [0, 0]])
    for mdp in (
        MDP.from_dense(chain, reward_form(rewards), 0.5),
        MDP.from_sparse(sp.csc_array(chain), reward_form(rewards), 0.5),
        MDP.from_sparse([sp.lil_matrix(chain)], [reward_form(rewards)], 0.5),
        MDP.from_successors([[[0, 1]], [[0, 1]]], chain[:, None], rewards[:, None], 0.5),
    ):
        assert_allclose(jddvi.solve(mdp).values, [4, 0], atol=1e-9)


@pytest.mark.parametrize("constructor", ["dense", "sparse"])
def test_a_transposed_matrix_is_not_left_to_normalize(constructor):
    transposed = P.transpose(2, 1, 0)
    with pytest.raises(ValueError, match=r"seems to be transposed[^=]*$"):
        construct(constructor, transposed)
    with pytest.warns(UserWarning, match="seems to be transposed"):
        construct(constructor, transposed, normalize=True)


def test_errors_about_a_function_advise_only_what_it_can_do():
    def stay(prob):
        return MDP.from_function(
            lambda s, a: (s[None], jnp.full(1, prob), 1.0 * s), 1, 1, 0.9, check=not prob
        )

    with pytest.raises(
        ValueError, match=r"sum to 0, not 1: if the action is not allowed, give it a reward of -inf$"
    ):
        stay(0.0)
    with pytest.raises(ValueError, match="built from a function has no terminal states"):
        stay(1.0).replace(terminal_values=1)


def test_actions_first_gets_both_shapes_and_the_transpose():
    with pytest.raises(ValueError, match=r"\(2, 3, 3\).*\(3, 2, 3\).*transpose"):
        MDP.from_dense(np.full((2, 3, 3), 1 / 3), np.zeros(3), 0.9)


@pytest.mark.parametrize("successor", [2, -1, 2**32])
def test_names_a_successor_out_of_range(successor):
    with pytest.raises(ValueError, match=f"state 1, action 0 has the successor {successor}"):
        MDP.from_successors([[[0]], [[successor]]], np.ones((2, 1, 1)), [0, 0], 0.9)


def test_a_repeated_successor_adds_up():
    mdp = MDP.from_successors([[[1, 0, 1]], [[1, 1, 1]]], np.full((2, 1, 3), 1 / 3), [0, 0], 0.9)
    assert_allclose(mdp.to_dense()[:, 0], [[1 / 3, 2 / 3], [0, 1]])


def test_traced_faults_give_invalid_model():
    @jax.jit
    def run(next_states, probs, rewards, discount, policy):
        mdp = MDP.from_successors(next_states, probs, rewards, discount)
        return jddvi.solve(mdp), jddvi.evaluate(mdp, policy)

    next_states = np.broadcast_to(np.arange(2), P.shape)
    good = {"next_states": next_states, "probs": P, "rewards": R, "discount": 0.9, "policy": np.array([1, 1])}
    assert all(solution.status == Status.CONVERGED for solution in run(**good))
    for fault in [
        *({"next_states": changed(next_states, (1, 0, 1), state)} for state in (2, -1)),
        *({"probs": changed(P, (1, 0), row)} for row in ([0.5, 0.4], [1.5, -0.5], [np.nan, 1], [0, 0])),
        *({"rewards": changed(R, 1, row)} for row in ([np.nan, 0], [np.inf, 0], -np.inf)),
        *({"discount": discount} for discount in (1.0, -0.1, np.nan)),
    ]:
        for solution in run(**good | fault):
            assert solution.status == Status.INVALID_MODEL, fault
            assert (
                not solution.converged and solution.error_bound == np.inf and np.isnan(solution.values).all()
            )
    for fault in [
        {"policy": np.array([1, 2])},
        {"policy": np.array([-1, 1])},
        {"rewards": changed(R, (0, 1), -np.inf)},
    ]:
        assert [solution.status for solution in run(**good | fault)] == [
            Status.CONVERGED,
            Status.INVALID_MODEL,
        ]


def test_leaves_that_were_changed_later_are_checked_again():
    mdp = construct("dense", P)
    with pytest.warns(jddvi.ConvergenceWarning, match="INVALID_MODEL"):
        jddvi.solve(jax.tree.map(lambda leaf: 0.9 * leaf, mdp))
    unbarred = construct("dense", changed(P, (0, 0), 0), changed(R, (0, 0), -np.inf)).replace(rewards=R)
    with pytest.warns(jddvi.ConvergenceWarning, match="allowed action has no row"):
        jddvi.solve(unbarred)


def test_the_bound_holds_for_a_float32_model_cast_to_float64():
    rows = [part.astype(np.float32) if part.dtype == float else part for part in catalog.random_rows()]
    mdp = jax.tree.map(lambda leaf: leaf.astype(float), catalog.build("dense", *rows, 0.999))
    solution = jddvi.solve(mdp)
    assert 1e-9 < reference.error(solution.values, reference.optimal_values(mdp)) <= solution.error_bound


@pytest.mark.parametrize("dtype", ["bfloat16", "float16", "complex64", "int32"])
def test_a_dtype_that_cannot_be_solved_in_is_named(dtype):
    with pytest.raises((TypeError, ValueError), match=dtype):
        jddvi.solve(jax.tree.map(lambda leaf: leaf.astype(dtype), construct("dense", P)))


def test_a_float64_model_is_refused_once_x64_is_off():
    mdp = construct("dense", P)
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"float64.*x64"):
        jddvi.solve(mdp)


def test_replace():
    mdp = construct("dense", P, action_mask=[[True, False], [True, True]])
    assert_array_equal(mdp.replace(rewards=[4, 5]).rewards, [[4, -np.inf], [5, 5]])
    assert_array_equal(mdp.replace(rewards=-mdp.rewards).rewards, [[-1, -np.inf], [-2, -3]])
    barred = construct("dense", P, changed(R, (0, 0), -np.inf))
    assert_array_equal(barred.replace(rewards=R).rewards, R)
    assert mdp.replace(discount=0).discount.dtype == np.float64
    assert mdp.discount == 0.9
    with pytest.raises(ValueError, match="discount"):
        mdp.replace(discount=1.5)
    with pytest.raises(ValueError, match="state_labels must be 2 different names"):
        mdp.replace(state_labels=["a", "a"])
    with pytest.raises(TypeError, match="to change terminal, build a new model"):
        mdp.replace(terminal=[True, False])
    with pytest.raises(AttributeError):
        mdp.discount = 0.5


def test_a_batch_of_models():
    models = [catalog.build("successors", *catalog.random_rows(seed), 0.9) for seed in range(2)]
    batch = catalog.stack(models)
    assert (batch.num_states, batch.num_actions, batch.rewards.shape) == (12, 3, (2, 12, 3))
    assert_array_equal(batch.to_dense()[1], models[1].to_dense())
    with pytest.raises(ValueError, match=r"batch of models.*vmap"):
        jddvi.solve(batch)


def test_hidden_states_never_show():
    transitions = np.array([[[0.5, 0.5], [0, 1]], [[0, 1], [0, 1]]])
    mdp = hide_states(construct("dense", transitions, [[1, 1.5], [0, 0]], 0.5, terminal=[False, True]), 1)
    assert (mdp.rewards.shape, mdp.terminal.shape) == ((1, 2), (1,))
    assert_array_equal(mdp.to_dense(), [[[0.5], [0]]])
    assert_allclose(jddvi.solve(mdp.replace(rewards=[[3, 1]]), initial_values=[1]).values, [4])
    assert_allclose(jddvi.evaluate(mdp, [[1, 0]]).values, [4 / 3])
    assert_allclose(jddvi.trace(mdp, method=jddvi.VI(), num_steps=1).history, [[0], [1.5]])
    assert_allclose(jddvi.q_values(mdp, [2]), [[1.5, 1.5]])
    assert_allclose(jddvi.occupancy(mdp, [0], [1]), [4 / 3])
