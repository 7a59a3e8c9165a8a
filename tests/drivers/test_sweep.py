"""On one device. tests/programs/ runs `sweep` on several, and across processes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jddvi
from jddvi.solvers import status_line
from tests import catalog, reference

INPUTS = {"x": np.arange(14.0).reshape(7, 2), "key": jax.random.split(jax.random.key(0), 7)}


def instance(inputs):
    return {
        "y": inputs["x"] * jax.random.randint(inputs["key"], (), 0, 99),
        "constant": 1,
        "key": inputs["key"],
    }


@pytest.mark.parametrize(("count", "batch_size"), [(7, None), (7, 3), (0, 3)])
def test_it_equals_vmap(count, batch_size):
    inputs = jax.tree.map(lambda x: x[:count], INPUTS)
    results, expected = jddvi.sweep(instance, inputs, batch_size=batch_size), jax.vmap(instance)(inputs)
    for name, array in expected.items():
        assert (results[name].shape, results[name].dtype) == (array.shape, array.dtype)
        assert jnp.all(results[name] == array)


def test_a_short_last_chunk_is_not_traced_again_and_the_bar_counts_instances(capsys, monkeypatch):
    monkeypatch.setattr(status_line, "SECONDS_IN_LOG", 0)
    traces = []
    jddvi.sweep(lambda x: traces.append(x) or x, np.arange(7), batch_size=3, progress=True)
    assert len(traces) == 1
    assert [line.split()[-1] for line in capsys.readouterr().err.splitlines()] == ["0/7", "3/7", "6/7", "7/7"]


def test_solutions_that_did_not_converge_warn():
    mdp, discounts = catalog.build("successors", *catalog.random_rows(), 0.9), np.array([0.1, 0.2, 0.999])

    def solve(discount):
        return jddvi.solve(mdp.replace(discount=discount), method=jddvi.VI(), max_steps=20)

    with pytest.warns(jddvi.ConvergenceWarning, match="1 of 3 solves ended with MAX_STEPS"):
        solutions = jddvi.sweep(solve, discounts, batch_size=2)
    for discount, values, bound in zip(discounts, solutions.values, solutions.error_bound, strict=True):
        assert reference.error(values, reference.optimal_values(mdp.replace(discount=discount))) <= bound


def test_under_jit_and_grad(capsys):
    x = np.arange(5.0)
    assert jax.jit(lambda: jddvi.sweep(jnp.square, x, batch_size=2, progress=True).sum())() == 30
    jax.effects_barrier()
    assert capsys.readouterr().err.endswith("5/5\n")
    assert jax.grad(lambda c: jddvi.sweep(lambda x: c * x, x, batch_size=2).sum())(1.0) == 10


def test_a_second_sweep_sees_a_variable_that_has_changed():
    def scaled(x):
        return factor * x

    for factor in (2, 3):
        assert jddvi.sweep(scaled, np.ones(1))[0] == factor


@pytest.mark.parametrize(
    ("inputs", "options", "message"),
    [
        ([0.9, 0.99], {}, "list of numbers into an array"),
        ({}, {}, "first axis"),
        ((np.ones(2), np.ones(3)), {}, r"lengths \[2, 3\]"),
        (np.ones(2), {"batch_size": 0}, "batch_size"),
    ],
)
def test_bad_input(inputs, options, message):
    with pytest.raises(ValueError, match=message):
        jddvi.sweep(jnp.square, inputs, **options)
