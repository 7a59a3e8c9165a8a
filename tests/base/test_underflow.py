"""However small a probability or a reward is, it is not 0."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.tree_util import Partial
from numpy.testing import assert_allclose, assert_array_equal

import jddvi
from jddvi import MDP
from jddvi._base.underflow import exact_sign, kept_positive
from tests import catalog

# In state 0, action 0 pays 10 but risks the dead end 2, and action 1 pays 1. State 1 is the goal.
REWARDS = np.float32([[10, 1], [0, 0], [0, 0]])
ENDS = {"terminal": [False, True, True], "terminal_values": np.float32([0, 0, -np.inf])}
TARGETS = np.broadcast_to(np.arange(3), (3, 2, 3))


def moves(risk, dtype=np.float32):
    return np.array([[[0, 1, risk], [0, 1, 0]], [[0, 1, 0]] * 2, [[0, 0, 1]] * 2], dtype)


BUILDERS = {
    "dense": lambda p, discount: MDP.from_dense(p, REWARDS, discount, **ENDS),
    "traced": lambda p, discount: jax.jit(lambda p: MDP.from_dense(p, REWARDS, discount, **ENDS))(p),
    "counts": lambda p, discount: MDP.from_dense(
        np.where(p == 1, 1e30, p).astype(p.dtype), REWARDS, discount, normalize=True, **ENDS
    ),
    "successors": lambda p, discount: MDP.from_successors(TARGETS, p, REWARDS, discount, **ENDS),
    "sparse": lambda p, discount: MDP.from_sparse(sp.csr_array(p.reshape(6, 3)), REWARDS, discount, **ENDS),
    "pairs": lambda p, discount: MDP.from_pairs([0, 0], [0, 1], p[0], REWARDS[0], discount, **ENDS),
    "afterstates": lambda p, discount: MDP.from_afterstates([[0, 1]] * 3, p[0], REWARDS, discount, **ENDS),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_optimiser_does_not_lose_a_subnormal_number(dtype):
    def both(x):
        return jnp.where(x > -jnp.inf, exact_sign(x), 2), kept_positive(x / 2, x)

    tiny = np.finfo(dtype).tiny
    optimised = jax.jit(both, compiler_options={"xla_backend_optimization_level": 3})
    signs, halves = optimised(np.array([0, -0.0, tiny / 8, -tiny / 8, tiny, 1], dtype))
    assert_array_equal(signs, [0, 0, 1, -1, 1, 1])
    assert_array_equal(np.asarray(halves)[[0, 1, 2, 4, 5]], [0, 0, tiny, tiny, 0.5])


@pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)
def test_every_constructor_keeps_a_subnormal_risk(build):
    for probs in (moves(1e-39), moves(1e-310, np.float64)):
        assert_array_equal(jddvi.q_values(build(probs, 0.9), [0, 0, 0])[0], [-np.inf, 1])


@pytest.mark.parametrize("discount", [0.9, 1, [1e-40, 0.9, 0.9]], ids=str)
def test_every_criterion_avoids_it(discount):
    mdp = BUILDERS["dense"](moves(1e-39), discount)
    assert_allclose([jddvi.solve(mdp).values[0], jddvi.backward_induction(mdp, 2).values[0, 0]], 1, rtol=1e-5)


def test_a_risk_that_float32_cannot_hold():
    with jax.enable_x64(False):
        mdp = BUILDERS["dense"](moves(1e-60, np.float64), 0.9)
        assert jddvi.q_values(mdp, [0, 0, 0])[0, 0] == -np.inf


@pytest.mark.parametrize("discount", [0.9, 1])
def test_a_policy_that_almost_never_takes_a_small_risk(discount):
    mdp = BUILDERS["dense"](moves(1e-30), discount)
    for chance in (np.float32(1e-30), np.float32(1e-40), np.float64(1e-60)):
        policy = np.array([[chance, 1]] * 3, chance.dtype)
        assert jddvi.evaluate(mdp, policy).values[0] == -np.inf


def test_a_function_that_looks_a_subnormal_probability_up():
    rule = Partial(catalog.look_up, *map(jnp.asarray, (TARGETS, moves(1e-39), REWARDS)))
    assert jddvi.q_values(MDP.from_function(rule, 3, 2, 1), [0, 0, -np.inf])[0, 0] == -np.inf


def test_a_loop_that_pays_or_costs_almost_nothing():
    mdp = MDP.from_dense(np.float32([[[1]] * 2]), np.float32([[-1e-40, -1e-30]]), 1)
    assert jddvi.solve(mdp).values[0] == -np.inf
    with pytest.warns(jddvi.ConvergenceWarning, match="UNBOUNDED"):
        jddvi.solve(mdp.replace(rewards=np.float32([[1e-40, 0]])))
    with pytest.warns(jddvi.ConvergenceWarning, match="UNPROVEN"):
        jddvi.evaluate(mdp.replace(rewards=np.float32([[1e-30, 0]])), np.float32([[1e-30, 1]]))
