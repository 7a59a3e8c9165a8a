"""Reverse mode, forward mode and finite differences agree for every driver and differentiable argument."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jddvi
from jddvi import MDP
from tests import catalog

NEXT_STATES, PROBS, REWARDS = catalog.random_rows(num_states=6)
NEXT_STATES[..., 0] = 3  # which may be terminal
ENDS, RNG = np.arange(6) == 3, np.random.default_rng(0)
REWARDS[ENDS] = 0
BY_ROW, BY_PAIR, BY_STATE = (RNG.normal(size=PROBS.shape[:ndim]) for ndim in (3, 2, 1))
ARGUMENTS = "probabilities", "rewards", "discount", "terminal values", "policy", "temperature", "by state"


class Inputs:
    """Every argument, each moved by one number. Those that are not `moved` are constants."""

    def __init__(self, episodic, moved):
        self.episodic, self.moved, self.read = episodic, moved, set()

    def __getitem__(self, name):
        self.read.add(name)
        return self.moved.get(name, 0.0)

    def model(self, discount=None):
        """Without terminal states it is a function, which has those numbers as its parameters."""
        probs = PROBS * jnp.exp(self["probabilities"] * BY_ROW)
        rewards = REWARDS + self["rewards"] * BY_PAIR * ~ENDS[:, None]
        discount = discount or 0.9 + self["discount"]
        if not self.episodic:
            return catalog.build("function", NEXT_STATES, probs, rewards, discount, normalize=True)
        ends = {"terminal": ENDS, "terminal_values": 1 + self["terminal values"]}
        return MDP.from_successors(NEXT_STATES, probs, rewards, discount, normalize=True, **ends)

    def policy(self):
        return jax.nn.softmax((1 + self["policy"]) * BY_PAIR)

    def temperature(self):
        return 0.5 + self["temperature"]

    def vector(self):
        return jax.nn.softmax((1 + self["by state"]) * BY_STATE)


def soft(result):
    return result.values, result.policy, result.log_policy


def gain(result):
    return result.gain, result.values


DRIVERS = {
    "solve": lambda x: jddvi.solve(x.model()).values,
    "soft solve": lambda x: soft(jddvi.solve(x.model(), temperature=x.temperature())),
    "evaluate": lambda x: jddvi.evaluate(x.model(), x.policy()).values,
    "occupancy": lambda x: jddvi.occupancy(x.model(), x.policy(), x.vector()),
    "solve_average": lambda x: gain(jddvi.solve_average(x.model(1))),
    "evaluate_average": lambda x: gain(jddvi.evaluate_average(x.model(1), x.policy())),
    "stationary_distribution": lambda x: jddvi.stationary_distribution(x.model(1), x.policy(), x.vector()),
    "without a solve": lambda x: (
        jddvi.backward_induction(x.model(), 2, final_values=x.vector()).values,
        jddvi.backward_induction(x.model(), 2, policy=x.policy()).values,
        soft(jddvi.backward_induction(x.model(), 2, temperature=x.temperature())),
        jddvi.trace(
            x.model(), x.policy(), method=jddvi.DDVI(), num_steps=2, initial_values=x.vector()
        ).history,
        jddvi.state_distributions(x.model(), x.policy(), x.vector(), 2),
        jddvi.q_values(x.model(), x.vector()),
        jddvi.bellman_operator(x.model(), temperature=x.temperature())(x.vector()),
    ),
}
TOTAL = {
    "total solve": lambda x: jddvi.solve(x.model(1)).values,
    "total evaluate": lambda x: jddvi.evaluate(x.model(1), x.policy()).values,
}
CASES = [(name, episodic) for name in DRIVERS for episodic in (False, True)] + [
    (name, True) for name in TOTAL
]


@pytest.mark.parametrize(("name", "episodic"), CASES)
def test_the_modes_agree(name, episodic):
    read = set()

    def loss(moved):
        inputs = Inputs(episodic, moved)
        results = jnp.concatenate([x.ravel() for x in jax.tree.leaves((DRIVERS | TOTAL)[name](inputs))])
        read.update(inputs.read)
        return results @ np.cos(np.arange(len(results)))

    def all_three(point, direction):
        slopes = jax.grad(loss)(point)
        return *jax.jvp(loss, (point,), (direction,)), slopes

    zeros, measure = dict.fromkeys(ARGUMENTS, 0.0), jax.jit(all_three)
    for argument in ARGUMENTS:
        direction = zeros | {argument: 1.0}
        _, forward, reverse = measure(zeros, direction)
        above, below = (measure(zeros | {argument: step}, direction)[0] for step in (1e-4, -1e-4))
        assert_allclose(reverse[argument], forward, rtol=1e-7, atol=1e-8, err_msg=argument)
        assert_allclose(forward, (above - below) / 2e-4, rtol=1e-4, atol=1e-5, err_msg=argument)
    # An argument that moves alone leaves other tangents symbolic, which JAX transposes by other rules.
    for argument in read:
        jax.eval_shape(jax.grad(loss), {argument: 0.0})
