import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jddvi
from jddvi.learning.base import increment
from tests.learning.chains import DISCOUNT, LOG, NUM_STATES, SIZES


@pytest.mark.parametrize(
    ("learning_rate", "expected_rate"),
    [
        (0.3, lambda k, visits: 0.3),
        (optax.linear_schedule(1.0, 0.25, 48), lambda k, visits: max(1 - k / 64, 0.25)),
        (jddvi.InverseVisits(), lambda k, visits: 1 / visits),
        (jddvi.InverseVisits(power=0.6), lambda k, visits: visits**-0.6),
    ],
)
def test_every_step_is_the_textbook_update(learning_rate, expected_rate):
    history = jddvi.learn(jddvi.TD(learning_rate), LOG, **SIZES, record_every=1).history
    values, visits = np.zeros(NUM_STATES), np.zeros(NUM_STATES)
    for k, (x, reward, y, terminated) in enumerate(zip(*LOG, strict=True)):
        visits[x] += 1
        target = reward + (0 if terminated else DISCOUNT * values[y])
        values[x] += expected_rate(k, visits[x]) * (target - values[x])
        # Optax computes a schedule in float32.
        np.testing.assert_allclose(history[k], values, atol=1e-6 if callable(learning_rate) else 1e-13)


@pytest.mark.parametrize(
    "schedule",
    [
        optax.linear_schedule(0.3, 0.0, 1000),
        optax.linear_schedule(0.1, 0.0, 777),
        optax.cosine_decay_schedule(0.3, 1000),
        optax.polynomial_schedule(0.5, 0.0, 1, 41),
    ],
)
def test_a_schedule_may_end_at_zero_although_it_rounds_to_just_below(schedule):
    log = jddvi.Transitions(np.zeros(2000, int), np.ones(2000), np.zeros(2000, int))
    rates = np.maximum(np.float64(schedule(np.arange(2000))), 0)
    values = jddvi.learn(jddvi.TD(schedule), log, num_states=1, discount=0.99).values
    np.testing.assert_allclose(values, 100 * (1 - np.prod(1 - 0.01 * rates)), rtol=1e-6)


def test_a_learner_with_a_schedule_runs_in_a_scan_of_ones_own():
    @jax.jit
    def run(learner, transitions):
        start = learner.init(jnp.zeros(2), 0.5)
        return jax.lax.scan(lambda state, one: (learner.step(state, one), None), start, transitions)[0].values

    learner = jddvi.TD(optax.constant_schedule(0.5))
    transitions = jddvi.Transitions(np.array([0, 1]), np.array([4.0, 1.0]), np.array([1, 0]))
    np.testing.assert_array_equal(run(learner, transitions), [2, 1])
    assert np.isnan(run(learner, transitions._replace(states=np.array([0, 2])))).any()


def test_a_count_never_turns_negative():
    largest = np.iinfo(np.int32).max
    np.testing.assert_array_equal(
        increment(np.array([0, largest - 1, largest], np.int32)), [1, largest, largest]
    )
