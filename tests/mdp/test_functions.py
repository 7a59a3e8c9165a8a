import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jddvi
from jddvi import MDP
from tests import catalog


def build(part=0, index=(), value=None, **options):
    """A model with a reward on each transition, and one entry of its three arrays changed."""
    next_states, probs, rewards = catalog.random_rows()
    rows = [next_states, probs, np.repeat(rewards[..., None], 3, axis=-1)]
    if value is not None:
        rows[part][index] = value
    return catalog.build("function", *rows, 0.9, **options), rows


@pytest.mark.parametrize(
    ("part", "index", "value", "message"),
    [
        (0, (7, 1, 2), 12, "state 7, action 1 has the successor 12"),
        (0, (7, 1, 2), -1, "state 7, action 1 has the successor -1"),
        (0, (7, 1, 2), 2**32, "state 7, action 1 has the successor 4294967296"),
        (1, (11, 2), [0.5, 0.4, 0], "state 11, action 2 sum to 0.9"),
        (1, (0, 0), [1.5, -0.5, 0], "state 0, action 0 is negative"),
        (1, (3, 1, 0), np.nan, "state 3, action 1 is NaN"),
        (1, (3, 1, 0), np.inf, "state 3, action 1 is infinite"),
        (2, (3, 1, 0), np.nan, "reward of state 3, action 1 is nan"),
        (2, (3, 1, 0), np.inf, "reward of state 3, action 1 is inf"),
        (2, 4, -np.inf, "state 4 has no allowed action"),
    ],
)
def test_a_faulty_row_is_named_or_else_makes_the_model_invalid(part, index, value, message):
    with pytest.raises(ValueError, match=message):
        build(part, index, value)
    assert np.isnan(jddvi.q_values(build(part, index, value, check=False)[0], np.zeros(12))).all()


def test_it_reads_rows_as_a_table_does():
    next_states, probs, rewards = build()[1]
    next_states[0, 0], probs[0, 0], rewards[0, 0] = 99, np.nan, -np.inf  # a barred row may hold anything
    probs[1, 1], rewards[1, 1] = [2, 6, 0], [1, 2, -np.inf]  # −inf on what cannot happen bars nothing
    rule, table = (
        catalog.build(form, next_states, probs, rewards, 0.9, normalize=True)
        for form in ("function", "successors")
    )
    assert rule.rewards[1, 1] == 1.75
    np.testing.assert_allclose(rule.rewards, table.rewards, rtol=1e-14)
    np.testing.assert_allclose(rule.to_dense(), table.to_dense(), rtol=1e-14)


@pytest.mark.parametrize(
    ("fn", "message"),
    [
        (lambda s, a: ([s], [1.0]), "three of"),
        (lambda s, a: ([s, s], [1.0], 0), r"not \(2,\), \(1,\) and \(\)"),
        (lambda s, a: ([s], [1.0], [1, 2]), "reward of shape"),
        (lambda s, a: ([s / 2], [1.0], 0), "as integers"),
        (lambda s, a: ([s], [1.0], 1j), "real"),
        (lambda s, a: ([s], [1.0], 1 if s else 0), "Write jnp.where"),
        (lambda s, a: ([s], [1.0], np.ones(2)[s]), "index JAX arrays only"),
        (np.ones(3), "must be a function"),
    ],
)
def test_a_function_of_the_wrong_kind(fn, message):
    with pytest.raises((TypeError, ValueError), match=message):
        MDP.from_function(fn, 2, 1, 0.9)


@pytest.mark.parametrize(
    ("sizes", "message"), [((0, 1), "num_states"), ((2, 1.5), "num_actions"), ((2**31, 1), "int32")]
)
def test_bad_sizes(sizes, message):
    with pytest.raises(ValueError, match=message):
        MDP.from_function(lambda s, a: (s, 1, 0), *sizes, 0.9)


def test_the_dtype_follows_the_function():
    assert MDP.from_function(lambda s, a: (s, 1, a), 2, 2, 0.9, check=False).dtype == np.float64
    assert (
        MDP.from_function(lambda s, a: (s, jnp.float32(1), 0.5), 2, 2, 0.9, check=False).dtype == np.float32
    )


def test_parameters_are_leaves_and_do_not_change_the_program():
    def fn(price, state, action):
        return state, 1.0, price

    cheap, dear = (MDP.from_function(Partial(fn, price), 2, 1, 0.5, check=False) for price in (1.0, 2.0))
    both = catalog.stack([cheap, dear])
    assert jax.vmap(lambda mdp: mdp.rewards[0, 0])(both).tolist() == [1, 2]
