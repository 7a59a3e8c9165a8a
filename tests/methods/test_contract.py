"""What every method promises. A method sees only an operator, so each task takes one storage form in turn."""

import functools
import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jddvi
from tests import catalog, reference

ROWS = catalog.random_rows()
POLICY = np.arange(12) % 3
TASKS = [(name, False) for name in catalog.METHODS] + [(name, True) for name in sorted(catalog.CONTROL)]
CASES = [(*task, form) for task, form in zip(TASKS, itertools.cycle(catalog.FORMS))]


@functools.cache
def problem(form, is_control, discount):
    """An operator, and its fixed point."""
    mdp = catalog.build(form, *ROWS, discount)
    truth = reference.optimal_values(mdp) if is_control else reference.policy_values(mdp, POLICY)
    with jax.numpy_dtype_promotion("strict"):
        return jddvi.bellman_operator(mdp, None if is_control else POLICY), truth.astype(float)


@pytest.mark.parametrize(("name", "is_control", "form"), CASES)
def test_converges_within_its_budget_and_traces_once(name, is_control, form):
    chex.clear_trace_counter()
    method, budget, _ = catalog.ENTRIES[name]
    step = jax.jit(chex.assert_max_traces(lambda method, *args: method.step(*args), n=1))
    for discount in (0.95, 0.9):
        operator, truth = problem(form, is_control, discount)
        with jax.numpy_dtype_promotion("strict"):
            state = jax.jit(type(method).init)(method, operator, jnp.zeros(12))
            for _ in range(budget):
                state = step(method, operator, state)
        assert reference.error(state.values, truth) <= 1e-9


@pytest.mark.parametrize("name", catalog.METHODS)
def test_steps_are_the_same_outside_jit(name):
    method, (operator, _) = catalog.METHODS[name], problem("successors", False, 0.95)
    with jax.numpy_dtype_promotion("strict"):
        state = method.init(operator, jnp.zeros(12))
        for _ in range(2):
            compiled, state = (
                jax.jit(type(method).step)(method, operator, state),
                method.step(operator, state),
            )
            np.testing.assert_allclose(state.values, compiled.values, rtol=1e-9)


@pytest.mark.parametrize("name", sorted(catalog.METHODS.keys() - catalog.CONTROL))
def test_a_method_with_no_control_form_says_so(name):
    with pytest.raises(ValueError, match=r"no control form.*PolicyIteration"):
        jddvi.solve(catalog.build("dense", *ROWS, 0.8), method=catalog.METHODS[name])


@pytest.mark.parametrize("name", catalog.METHODS)
def test_a_method_is_frozen_and_its_leaves_are_numbers(name):
    method = catalog.METHODS[name]
    assert all(isinstance(leaf, float) for leaf in jax.tree.leaves(method))
    with pytest.raises(AttributeError):
        method.rank = 3
