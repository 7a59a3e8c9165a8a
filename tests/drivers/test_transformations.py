"""The drivers in a user's JAX program. tests/programs/three_devices.py has the ways that need a mesh."""

import jax
import numpy as np
import pytest

import jddvi
from tests import reference, transformations


@pytest.mark.parametrize("way", transformations.ON_ONE_DEVICE)
def test_the_drivers(way):
    transformations.check(transformations.ON_ONE_DEVICE[way])


def test_a_solution_is_a_carry():
    mdp = transformations.model()

    def step(last, discount):
        return jddvi.solve(mdp.replace(discount=discount), initial_values=last.values), None

    last, _ = jax.lax.scan(step, jddvi.solve(mdp), np.array([0.95, 0.99]))
    assert reference.error(last.values, reference.optimal_values(mdp.replace(discount=0.99))) < 1e-8
