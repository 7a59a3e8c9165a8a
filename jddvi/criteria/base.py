"""What a criterion is: a way of adding up rewards, and what follows from it for a solve."""

import abc

import jax.numpy as jnp
from jax import Array

from jddvi._base.pytree import PyTree
from jddvi.bellman import Backup, Operator, PolicyOperator

MOST_STEPS = 2**30


class Certificate(PyTree):
    """The true values lie within `error_bound` of `backup.values + shift`.

    Attributes:
        shift: the constant to add to the values.
        error_bound: the bound, rounding included. It is infinite if the backup is not finite.
        slack: the part of the bound that comes from the residual's span, and that iterating can remove.
        floor: the part that rounding would leave even at the solution.
        noise: about the `slack` of the true values, once they are rounded.
        size: the largest magnitude among the shifted values.
    """

    shift: Array
    error_bound: Array
    slack: Array
    floor: Array
    noise: Array
    size: Array


class Criterion(PyTree, abc.ABC):
    """A model, prepared for a solve. Drivers ask it what a backup proves; methods see only its operator."""

    operator: Operator

    @property
    @abc.abstractmethod
    def gap(self) -> Array:
        """The share of the error that a step of value iteration is sure to remove."""

    @abc.abstractmethod
    def certify(self, backup: Backup) -> Certificate:
        """What one backup proves."""

    @abc.abstractmethod
    def solve_linear(self, chain: PolicyOperator, rhs: Array, trusted: Array, *, transposed: bool) -> Array:
        """The change of a policy's values when its rewards change by `rhs`. NaN unless `trusted`."""

    @property
    def step_budget(self) -> Array:
        """Enough steps of value iteration to shrink an error by e^−100."""
        return jnp.minimum(1000 + 100 / self.gap, MOST_STEPS).astype(jnp.int32)

    @property
    def is_too_coarse(self) -> Array:
        """Whether the rounding of a product can outweigh what a step gains."""
        return self.operator.product_error > self.gap / 2
