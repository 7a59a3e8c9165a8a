"""Models stacked along leading axes, as `vmap` takes them."""

import jax
import numpy as np
import pytest

import jddvi
from tests import catalog

NEXT_STATES, PROBS, REWARDS = catalog.random_rows()
X, ENDS = np.linspace(-1, 1, 12), np.arange(12) == 5
REWARDS[ENDS] = 0


def two_models(form, **options):
    return catalog.stack(catalog.build(form, NEXT_STATES, PROBS, k * REWARDS, 0.9, **options) for k in (1, 2))


def q_values(batch):
    return jax.vmap(lambda mdp: jddvi.q_values(mdp, X))(batch)


@pytest.mark.parametrize("form", catalog.FORMS)
def test_a_stack_shows_each_model_and_takes_one_discount_for_all(form):
    batch, dense = two_models(form), catalog.to_dense(NEXT_STATES, PROBS)
    np.testing.assert_array_equal(batch.rewards, [REWARDS, 2 * REWARDS])
    np.testing.assert_array_equal(batch.tabulate().rewards, [REWARDS, 2 * REWARDS])
    np.testing.assert_allclose(batch.to_dense(), [dense, dense], rtol=1e-14)
    expected = [k * REWARDS + 0.5 * dense @ X for k in (1, 2)]
    np.testing.assert_allclose(q_values(batch.replace(discount=0.5)), expected, rtol=0, atol=1e-14)


@pytest.mark.parametrize(
    ("given", "expected"),
    [(3.0, [3, 3]), (4.0 * ENDS, [4, 4]), (np.outer([5.0, 6.0], ENDS), [5, 6])],
    ids=["a number", "for one model", "for each model"],
)
@pytest.mark.parametrize("before", [None, 1.0])
def test_terminal_values_of_a_stack(before, given, expected):
    batch = two_models("successors", terminal=ENDS, terminal_values=before).replace(terminal_values=given)
    np.testing.assert_array_equal(batch.terminal_values, np.outer(expected, ENDS))


def test_rewards_for_one_model_apply_to_all():
    np.testing.assert_array_equal(two_models("successors").replace(rewards=-REWARDS).rewards, [-REWARDS] * 2)


def test_a_stack_that_is_not_mapped_is_refused():
    with pytest.raises(ValueError, match="vmap"):
        jddvi.solve(two_models("function"))
