"""Discounts by state or by pair, and what the helpers make of a discount of 1."""

import dataclasses
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jddvi
from jddvi import MDP
from jddvi.mdp.discounts import with_one_discount
from jddvi.mdp.structure import model_pattern
from tests import catalog, reference

S, A, INF = 12, 3, np.inf
ROWS = catalog.random_rows()
DENSE, REWARDS = catalog.to_dense(*ROWS[:2]), ROWS[2]
RNG = np.random.default_rng(1)
BY_STATE, BY_PAIR = RNG.uniform(0.5, 0.95, S), RNG.uniform(0.5, 0.95, (S, A))
ACTIONS, MIXED = RNG.integers(A, size=S), RNG.dirichlet(np.ones(A), S)
# From state 0, action 0 reaches a prize in state 1. Action 1 pays more, but falls into a dead end.
CLIFF = MDP.from_successors(
    [[[1], [2]], [[1], [1]], [[2], [2]]],
    np.ones((3, 2, 1)),
    [[-4, 1000], [0, 0], [0, 0]],
    0.9,
    terminal=[False, True, True],
    terminal_values=[0, 90, -INF],
)


def by_pair(discounts):
    return discounts.reshape(len(discounts), -1)


def direct(discounts, weights, rewards=REWARDS, xp=np):
    """The values of a policy (S, A), from a dense solve."""
    matrix = xp.einsum("sa,sat->st", weights * by_pair(discounts), DENSE)
    return xp.linalg.solve(xp.eye(S) - matrix, (weights * rewards).sum(1))


def iterated(discounts, maximum=lambda q: q.max(1)):
    values = np.zeros(S)
    for _ in range(800):
        values = maximum(REWARDS + by_pair(discounts) * (DENSE @ values))
    return values


def truth(mdp, policy=None):
    """`reference.truth`, where what a discount lacks of the largest leads to one more terminal state."""
    transitions, rewards, largest = reference.stored(mdp)
    counts = ~np.asarray(mdp.terminal)[:, None] & (rewards > -INF)
    discounts = np.where(counts, by_pair(np.asarray(mdp.varying_discount, np.longdouble)), largest)
    table = np.zeros((S + 1, A, S + 1), np.longdouble)
    table[:S, :, :S], table[:S, :, S] = transitions * discounts[..., None], largest - discounts
    table[S, :, S] = largest
    longer = SimpleNamespace(
        to_dense=lambda: table,
        rewards=np.pad(rewards, ((0, 1), (0, 0))),
        discount=largest,
        terminal=np.append(mdp.terminal, True),
        terminal_values=np.append(mdp.terminal_values, 0),
        num_states=S + 1,
        num_actions=A,
        dtype=mdp.dtype,
    )
    found = reference.truth(longer, None if policy is None else np.concatenate([policy, policy[:1]]))
    return reference.Truth(*(part[:S] for part in found[:4]), mdp.dtype)


def test_each_state_discounts_what_follows_it():
    mdp = MDP.from_dense(np.eye(2)[::-1], [1, 0], [0.5, 0.9])
    assert_allclose(jddvi.solve(mdp).values, [1 / 0.55, 0.9 / 0.55], rtol=1e-12)
    assert (mdp.discount, mdp.varying_discount.tolist(), mdp.terminal) == (0.9, [0.5, 0.9], None)
    assert_array_equal(mdp.to_dense()[:, 0], np.eye(2)[::-1])
    plain = mdp.replace(discount=0.5)
    assert plain.varying_discount is None and with_one_discount(plain) is plain


@pytest.mark.parametrize("discounts", [BY_STATE, BY_PAIR], ids=["by_state", "by_pair"])
@pytest.mark.parametrize("form", catalog.FORMS)
def test_every_form_has_the_discounted_products(form, discounts):
    """All that a solver asks of a form, in one program: a solve for each would take long to compile."""
    dtype = (np.float64, np.float32)[(catalog.FORMS.index(form) + discounts.ndim) % 2]
    mdp = catalog.build(form, ROWS[0], ROWS[1].astype(dtype), REWARDS.astype(dtype), 0.5)
    values = np.append(np.sin(np.arange(S)), 0).astype(dtype)

    def products(discounts):
        model = mdp.replace(varying_discount=discounts)
        chains = [jddvi.bellman_operator(model, policy) for policy in (ACTIONS, MIXED)]
        images = [(chain(values), chain.discount * chain.rmatvec(values)) for chain in chains]
        return jddvi.q_values(model, values[:S]), jddvi.bellman_operator(model)(values), images

    def close(batch, expected):
        assert batch.dtype == dtype
        assert_allclose(np.asarray(batch)[1], expected, rtol=0, atol=16 * np.finfo(dtype).eps)

    q, best, images = jax.jit(jax.vmap(products))(np.stack([discounts / 2, discounts]))
    expected = REWARDS + by_pair(discounts) * (DENSE @ values[:S])
    close(q, expected), close(best, np.append(expected.max(1), 0))
    for weights, (image, back) in zip((np.eye(A)[ACTIONS], MIXED), images, strict=True):
        close(image, np.append((weights * expected).sum(1), 0))
        flow = values[:S, None] * weights
        kept = np.einsum("sa,sat->t", flow * by_pair(discounts), DENSE)
        close(back, np.append(kept, flow.sum() * discounts.max() - kept.sum()))


def test_a_list_of_pairs_is_solved_under_jit_and_vmap():
    mdp, both = catalog.build("pairs", *ROWS, 0.5), np.stack([BY_PAIR, BY_PAIR[::-1] / 2])
    found = jax.jit(jax.vmap(lambda g: jddvi.solve(mdp.replace(varying_discount=g))))(both)
    assert found.converged.all()
    assert_allclose(found.values, [iterated(g) for g in both], rtol=1e-9)


@pytest.mark.filterwarnings("ignore::jddvi.ConvergenceWarning")
@pytest.mark.parametrize(("dtype", "policy"), [(np.float32, None), (np.float64, None), (np.float32, MIXED)])
def test_the_bound_holds(dtype, policy):
    policy = None if policy is None else policy.astype(dtype)
    for seed in range(40):
        rng = np.random.default_rng(seed)
        next_states, probs, rewards = catalog.random_rows(seed)
        gaps = 10.0 ** rng.uniform(-4 if dtype == np.float32 else -9, 0) * rng.random((S, A)) ** (seed % 3)
        discounts = np.where(rng.random((S, A)) < seed % 2 / 8, 0, 1 - np.maximum(gaps, 1e-6))
        mdp = MDP.from_successors(
            next_states,
            probs.astype(dtype),
            (rewards * 10.0 ** rng.integers(-3, 4, (S, 1)) * (np.arange(S) > 0)[:, None]).astype(dtype),
            discounts,
            terminal=(np.arange(S) == 0) & (seed % 4 > 0),
            terminal_values=-INF if seed % 8 == 1 else 100 * rng.normal(),
        )
        options = {"max_steps": 1 if seed % 5 == 0 else 1000}
        found = jddvi.solve(mdp, **options) if policy is None else jddvi.evaluate(mdp, policy, **options)
        assert truth(mdp, policy).errors(found.values).max() <= float(found.error_bound), seed
        assert found.converged or seed % 5 == 0 or (dtype == np.float32 and mdp.discount > 0.999), seed


def test_derivatives_are_those_of_a_dense_solve_also_at_ties_and_at_zero():
    mdp, weights = MDP.from_dense(DENSE, REWARDS, 0.5), RNG.normal(size=S)

    def ours(discounts):
        return jddvi.evaluate(mdp.replace(varying_discount=discounts), MIXED).values @ weights

    def both_modes(fn):
        return jax.jit(lambda g: (jax.grad(fn)(g), jax.jvp(fn, (g,), (BY_PAIR,))[1]))

    found, expected = both_modes(ours), both_modes(lambda g: direct(g, MIXED, xp=jnp) @ weights)
    for discounts in (BY_PAIR, np.minimum(BY_PAIR, 0.8), np.full((S, A), 0.9), np.zeros((S, A))):
        for one, other in zip(found(discounts), expected(discounts), strict=True):
            assert_allclose(one, other, atol=1e-8)


def test_the_optimal_values_have_derivatives_with_respect_to_the_leaves():
    mdp = MDP.from_dense(DENSE, REWARDS, BY_STATE)
    greedy = np.eye(A)[(REWARDS + BY_STATE[:, None] * (DENSE @ iterated(BY_STATE))).argmax(1)]
    slope = jax.jit(jax.grad(lambda mdp: jddvi.solve(mdp).values[0]))(mdp)
    expected = jax.jit(jax.grad(lambda g, r: direct(g, greedy, r, jnp)[0], (0, 1)))(BY_STATE, REWARDS)
    assert_allclose(slope.varying_discount, expected[0], atol=1e-8)
    assert_allclose(slope.rewards, expected[1], atol=1e-8)
    assert slope.discount == 0


def test_soft_control():
    found = jddvi.solve(MDP.from_dense(DENSE, REWARDS, BY_PAIR), temperature=1.0)
    assert_allclose(found.values, iterated(BY_PAIR, lambda q: np.logaddexp.reduce(q, axis=1)), rtol=1e-9)
    assert found.policy.shape == (S, A)


def test_occupancy_multiplies_the_discounts_on_the_way():
    def visits(discounts):
        mdp = MDP.from_dense(np.eye(3)[[1, 2, 2]], [0, 0, 0], discounts, terminal=[False, False, True])
        return jddvi.occupancy(mdp, [0, 0, 0], [1, 0, 0])

    found, slope = jax.jit(lambda g: jax.jvp(visits, (g,), (np.array([0, 1.0, 5]),)))(np.array([0.5, 0.8, 1]))
    assert_allclose(found, [1, 0.5, 0.4 / 0.2])
    assert_allclose(slope, [0, 0, 0.5 / 0.2**2], atol=1e-9)


def test_a_discount_of_zero_cuts_off_a_dead_end_and_a_terminal_value():
    def q(*of_first_state):
        discounts = np.array(
            [of_first_state, [0.1, np.nan], [7, -1]]
        )  # those of terminal states are not used
        return jddvi.q_values(CLIFF.replace(varying_discount=discounts), np.zeros(3))

    assert_allclose(q(0.5, 1e-9), [[41, -INF], [90, 90], [-INF, -INF]])
    assert_allclose(q(0.5, 0)[0], [41, 1000])
    assert_allclose(q(0, 0)[:2], [[-4, 1000], [90, 90]])


def test_the_discount_of_a_masked_action_counts_once_it_is_allowed():
    rewards, discounts = [[1, -INF], [0, 0]], np.array([[0.5, 0.99], [0.7, np.nan]])
    mask = [[True, True], [True, False]]
    mdp = MDP.from_dense(np.full((2, 2, 2), 0.5), rewards, np.ma.masked_invalid(discounts), action_mask=mask)
    assert mdp.discount == 0.7 and mdp.replace(rewards=np.zeros((2, 2))).discount == 0.99
    assert_allclose(jddvi.q_values(mdp, [2, 2]), [[2, -INF], [1.4, -INF]])
    with pytest.raises(ValueError, match=r"discount of state 0, action 1 must be in \[0, 1\], not 2"):
        mdp.replace(discount=[[0.5, 2], [0.7, 2]]).replace(rewards=np.zeros((2, 2)))


@pytest.mark.parametrize("wrong", [-0.1, 1.0, 1.5, np.nan])
def test_a_traced_discount_out_of_range_makes_the_model_invalid(wrong):
    mdp = MDP.from_dense(DENSE, REWARDS, BY_STATE)
    changed = dataclasses.replace(mdp, stored_discounts=mdp.stored_discounts.at[3].set(wrong))
    assert np.isnan(jddvi.q_values(changed, np.zeros(S))).all()


def test_a_small_discount_does_not_hide_a_faulty_row():
    mdp = MDP.from_dense(DENSE, REWARDS, np.append(1e-12, BY_STATE[1:]))
    faulty = jax.tree.map(lambda x: x.at[0].multiply(2), mdp.transitions)
    assert np.isnan(jddvi.q_values(dataclasses.replace(mdp, transitions=faulty), np.zeros(S))).all()


def test_shapes():
    shocks = np.arange(3), np.eye(2), np.zeros((3, 2, 3))
    discounts = np.linspace(0, 0.9, 18).reshape(3, 2, 3)
    assert_array_equal(MDP.from_shocks(*shocks, discounts).varying_discount, discounts.reshape(6, 3))
    assert_array_equal(MDP.from_shocks(*shocks, discounts[..., 0]).varying_discount, discounts.ravel()[::3])
    with pytest.raises(ValueError, match=r"\(S,\) = \(2,\) or \(S, A\) = \(2, 2\), not \(3,\)"):
        MDP.from_pairs([0, 0, 1], [0, 1, 0], np.eye(2)[[0, 1, 1]], [0, 0, 0], [0.5, 0.5, 0.5])
    with pytest.raises(ValueError, match=r"must have shape \(3,\) or \(3, 2\), not \(2,\)"):
        CLIFF.replace(varying_discount=[0.5, 0.9])
    with pytest.raises(TypeError, match="not both"):
        CLIFF.replace(discount=0.5, varying_discount=[0.5, 0.9, 0])
    with pytest.raises(ValueError, match="rounds to 1 in float32"):
        MDP.from_dense(np.eye(2, dtype=np.float32), np.zeros(2, np.float32), [0.5, 1 - 1e-9])


def test_as_many_discounts_as_states_are_a_batch_for_a_model_with_one_discount():
    batch, axes = CLIFF.replace(discount=[0.1, 0.2, 0.3]), jax.tree.map(lambda _: None, CLIFF)
    q = jax.vmap(jddvi.q_values, (axes.replace(discount=0), None))(batch, np.zeros(3))
    assert_allclose(q[:, 0, 0], [5, 14, 23])
    with pytest.raises(ValueError, match=r"batch of models.*varying_discount"):
        jddvi.solve(batch)


def test_a_list_of_pairs_never_becomes_a_table():
    size, num_actions = 200, 1009
    states, actions = np.arange(size).repeat(2), np.tile([0, num_actions - 1], size)
    mdp = MDP.from_pairs(states, actions, np.eye(size)[states], actions * 1.0, np.linspace(0, 0.9, size))
    program = str(jax.make_jaxpr(lambda mdp: jddvi.bellman_operator(mdp).backup(np.zeros(size + 1)))(mdp))
    for count in (size, size + 1):
        assert f"[{count},{num_actions}]" not in program and f"[{num_actions},{count}]" not in program


def test_stacks():
    stack = catalog.stack([MDP.from_dense(DENSE, REWARDS, g) for g in (BY_STATE, BY_STATE / 2)])
    q = jax.vmap(lambda mdp: jddvi.q_values(mdp, np.ones(S)) - mdp.rewards)
    assert_allclose(q(stack.replace(rewards=-REWARDS))[..., 0], [BY_STATE, BY_STATE / 2])
    assert_allclose(stack.replace(discount=[BY_PAIR, BY_PAIR / 2]).discount, BY_PAIR.max() / np.array([1, 2]))
    # With as many models as states, an array still has one discount for each model.
    each = catalog.stack([CLIFF] * 3).replace(discount=[0.1, 0.2, 0.3])
    assert each.varying_discount is None and each.discount.tolist() == [0.1, 0.2, 0.3]


def test_a_checkpoint_tells_discounts_with_the_same_largest_apart(tmp_path):
    options = {"checkpoint": tmp_path / "checkpoint", "method": jddvi.VI(), "tol": 1e3}
    jddvi.solve(MDP.from_dense(DENSE, REWARDS, BY_STATE), **options)
    with pytest.raises(ValueError, match="of another model"):
        jddvi.solve(MDP.from_dense(DENSE, REWARDS, BY_STATE[::-1]), **options)


def test_a_learner_with_the_largest_discount_finds_the_values():
    mdp = MDP.from_dense(np.eye(2)[::-1], [1, 0], [0.2, 0.9])
    drawn = jddvi.sample(jax.random.key(0), mdp, [0, 0], 20_000)
    assert_array_equal(drawn.next_states, 1 - np.asarray(drawn.states))
    found = jddvi.learn(jddvi.Dyna(), drawn, num_states=2, discount=mdp.discount)
    assert_allclose(found.values, [1 / 0.82, 0.9 / 0.82], rtol=0.02)
    with pytest.raises(ValueError, match=r"pass mdp\.discount"):
        jddvi.learn(jddvi.TD(), drawn, num_states=2, discount=mdp.varying_discount)


def test_a_sample_discounts_a_terminal_value_by_its_own_pair():
    drawn = jddvi.sample(jax.random.key(0), CLIFF.replace(varying_discount=[0.5, np.nan, 0]), [0, 0, 0], 30)
    assert_array_equal(drawn.rewards, np.array([41, 90, -INF])[np.asarray(drawn.states)])


# A discount of 1.


@pytest.mark.parametrize("form", ["dense", "pairs"])
def test_loops_are_analysed_with_an_edge_only_where_a_probability_is_positive(form):
    # Every action stays put and pays 1. Only a discount below 1 ends that.
    rows = np.arange(3).reshape(3, 1, 1).repeat(2, axis=1), np.ones((3, 2, 1)), np.ones((3, 2))
    mdp = catalog.build(form, *rows, 0.5).replace(varying_discount=[[0.5, 1], [0.5, 0], [0.9, 0.9]])
    assert mdp.is_undiscounted and mdp.stored_loops.is_unbounded.tolist() == [True, False, False, False]
    assert_array_equal(mdp.stored_loops.fingerprint, model_pattern(with_one_discount(mdp)).fingerprint())


def test_discounts_of_which_the_largest_is_1_can_be_differentiated():
    mdp = MDP.from_dense(np.eye(2)[::-1], [1, 0], [0.5, 1])  # V(0) = 1 / (1 − γ(0) γ(1))
    first = jax.jit(jax.value_and_grad(lambda g: jddvi.solve(mdp.replace(discount=g)).values[0]))
    value, slopes = first(mdp.varying_discount)
    assert_allclose([value, *slopes], [2, 4, 2], rtol=1e-9)


def test_operators_pay_terminal_values_without_a_discount():
    mdp, anything = CLIFF.replace(discount=1), np.array([5.0, -7, 3])
    assert_allclose(jddvi.q_values(mdp, anything), [[86, -INF], [90, 90], [-INF, -INF]])
    for operator in (jddvi.bellman_operator(mdp), jddvi.bellman_operator(mdp, [0, 0, 0])):
        assert_allclose(operator(operator(anything))[:2], [86, 90])
        backup = operator.backup(anything)
        assert_allclose(anything + backup.residual, operator(anything))
        step = operator.linearize(backup)
        assert_allclose((anything + step(step(anything)))[:2], [86, 90])
    drawn = jddvi.sample(jax.random.key(0), mdp, [0, 0, 0], 30)
    assert_array_equal(drawn.rewards, np.array([86, 90, -INF])[np.asarray(drawn.states)])


@pytest.mark.parametrize(
    ("call", "instead"),
    [
        (lambda mdp: jddvi.trace(mdp, num_steps=1), "backward_induction"),
        (lambda mdp: jddvi.deflate(mdp, [0, 0, 0]), "solve or evaluate"),
        (lambda mdp: jddvi.occupancy(mdp, [0, 0, 0], [1, 0, 0]), "stationary_distribution"),
    ],
)
def test_what_needs_a_discount_names_what_to_use_instead(call, instead):
    for mdp in (CLIFF.replace(discount=1), CLIFF.replace(varying_discount=[1, 0.5, 0.5])):
        with pytest.raises(ValueError, match=f"needs a discount below 1.*{instead}"):
            call(mdp)
