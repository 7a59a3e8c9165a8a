"""The wait for a first result grows with the traced program, so that program must not grow unnoticed."""

import jax
import numpy as np
import pytest
from jax.interpreters.partial_eval import dce_jaxpr

import jddvi
from experiments.bench import transformed
from jddvi._base.user_code.program import equations

# The most loops and operations. Lower them when a program shrinks.
LIMITS = {
    "jit": (8, 2000),
    "jit, vmap": (8, 2600),
    "jit, vmap, grad, soft": (16, 3400),
    "jit, total": (8, 2780),
    "jit, average": (4, 1060),
}


@pytest.mark.parametrize("call", LIMITS)
def test_loops_and_operations(call):
    jaxpr = jax.make_jaxpr(transformed.function_of(call))(transformed.argument_of(call)).jaxpr
    names = [equation.primitive.name for equation in equations(dce_jaxpr(jaxpr, True)[0])]
    most_loops, most_operations = LIMITS[call]
    assert 0 < names.count("while") + names.count("scan") <= most_loops
    assert len(names) <= most_operations


@pytest.mark.parametrize("call", ["jit", "jit, vmap, grad, soft"])
def test_the_solver_by_hand_computes_the_same(call):
    ours, theirs = (
        transformed.function_of(call, library)(transformed.argument_of(call)) for library in (jddvi, None)
    )
    np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-3)


def test_building_compiles_nothing_but_the_search_of_an_episodic_model(caplog):
    probs = np.full((7, 2, 7), 1 / 7)
    with jax.log_compiles():
        mdp = jddvi.MDP.from_dense(probs, np.arange(7), 0.9, terminal=np.arange(7) == 0)
        assert "Compiling" not in caplog.text
        mdp.replace(discount=1)
    assert 0 < caplog.text.count("Compiling") <= 3
