"""The default path lowers for accelerators. None runs it here."""

import re

import jax
import numpy as np
import pytest

import jddvi
from tests import catalog


@pytest.mark.parametrize("form", catalog.FORMS)
def test_the_default_path_lowers_for_cuda_and_tpu(form):
    next_states, probs, rewards = catalog.random_rows()
    mdp = catalog.build(form, next_states, np.float32(probs), np.float32(rewards), 0.9)

    def defaults(discount):
        best = jddvi.solve(mdp.replace(discount=discount))
        return best.values[0], jddvi.evaluate(mdp, best.policy).values

    program = jax.jit(jax.grad(defaults, has_aux=True))
    text = jax.export.export(program, platforms=["cuda", "tpu"])(np.float32(0.9)).mlir_module()
    assert "stablehlo.while" in text
    assert "custom_call" not in text  # no LAPACK and no callback
    assert all("HIGHEST" in line for line in re.findall(r"stablehlo\.dot_general.*", text))
