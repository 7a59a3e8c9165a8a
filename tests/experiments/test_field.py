"""The models of published kinds, at small sizes."""

import numpy as np
import pytest

from experiments import field, workloads

AFTERSTATES = {"car_rental": field.car_rental(4, 2), "stock": field.stock(12, 5, demand=3)}
HOUSEHOLD = field.household(6, 3)
TABLES = {
    **{name: model.flat() for name, model in AFTERSTATES.items()},
    "household": HOUSEHOLD.flat(),
    "growth": workloads.growth(9, aversion=1.0),
    "engine": field.engine(50),
    "pendulum": field.pendulum(7, 3),
    "epidemic": field.epidemic(30),
    "mountain_car": field.mountain_car(9),
}


@pytest.mark.parametrize("model", TABLES.values(), ids=TABLES)
def test_rows_are_distributions_and_each_state_has_an_action(model):
    np.testing.assert_allclose(model.probs.sum(-1), 1, rtol=0, atol=1e-12)
    assert model.probs.min() >= 0
    assert 0 <= model.next_states.min() <= model.next_states.max() < len(model.probs)
    assert np.isfinite(model.rewards.max(1)).all()


@pytest.mark.parametrize("model", AFTERSTATES.values(), ids=AFTERSTATES)
def test_flat_afterstates_pick_rows_of_the_outcomes(model):
    flat = model.flat()
    np.testing.assert_array_equal(flat.csr().toarray(), model.outcomes[model.afterstates.ravel()])
    np.testing.assert_array_equal(flat.rewards, model.rewards)


def test_flat_shocks_move_to_the_choice_and_follow_the_chain():
    flat, (size, shocks, actions) = HOUSEHOLD.flat(), HOUSEHOLD.rewards.shape
    values = np.random.default_rng(0).normal(size=(size, shocks))
    expected = np.broadcast_to(HOUSEHOLD.chain @ values[HOUSEHOLD.choices].T, (size, shocks, actions))
    np.testing.assert_allclose(flat.csr() @ values.ravel(), expected.ravel())
    np.testing.assert_array_equal(flat.rewards.ravel(), HOUSEHOLD.rewards.ravel())
