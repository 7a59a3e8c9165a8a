"""The evaluator that the default takes for a long and narrow chain at a discount near 1."""

import jax.numpy as jnp
from jax import Array

from jddvi._base.numerics import midrange
from jddvi._base.pytree import PyTree
from jddvi.bellman import PolicyOperator
from jddvi.linear.base import LinearSolver
from jddvi.linear.direct import PRODUCTS
from jddvi.methods.base import Traits


class ExactEvaluation(PyTree):
    """V ← V + (I − γP^π)⁻¹ (TV − V), by elimination. It serves only as the evaluator of `PolicyIteration`."""

    linear: LinearSolver

    @property
    def _traits(self) -> Traits:
        return Traits(cannot_diverge=True, correction=self.correction)

    def correction(self, operator: PolicyOperator, *_: object) -> tuple[Array, Array]:
        """The fixed point up to a constant."""
        assert operator.rewards is not None
        residual = operator.rewards - midrange(operator.rewards)
        nowhere = jnp.zeros(operator.num_states, bool)
        return self.linear.until(operator, nowhere, residual, jnp.array(True), False), jnp.int32(PRODUCTS)
