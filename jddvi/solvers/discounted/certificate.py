"""What a criterion is: a way of adding up rewards, and what follows from it for a solve."""

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jddvi._base.numerics import MOST_STEPS
from jddvi._base.pytree import PyTree
from jddvi.bellman import Backup
from jddvi.solvers.implicit import Differentiable, Split


class Certificate(PyTree):
    """The true values lie within `error_bound` of `backup.values + shift`.

    Attributes:
        shift: the constant to add to the values.
        error_bound: the bound, rounding included. It is infinite if the backup is not finite.
        slack: the part of the bound that comes from the residual's span, and that iterating can remove.
        floor: the part that rounding would leave even at the solution.
        noise: about the `slack` of the true values, once they are rounded.
        size: the largest magnitude among the shifted values.
        smallest: their smallest magnitude if all have one sign, and otherwise 0.
    """

    shift: Array
    error_bound: Array
    slack: Array
    floor: Array
    noise: Array
    size: Array
    smallest: Array


class Reading(NamedTuple):
    """The values that a backup stands for.

    Attributes:
        point: the values, with the known ones pinned.
        value_bound: a bound on their error.
        error_bound: the same, and in control at least half of what a policy that is greedy for them loses.
        num_matvecs: the products that this took.
    """

    point: Split
    value_bound: Array
    error_bound: Array
    num_matvecs: Array


class Criterion(Differentiable):
    """A model, prepared for a solve. Drivers ask it what a backup proves; methods see only its operator."""

    @property
    @abc.abstractmethod
    def gap(self) -> Array:
        """The share of the error that a step of value iteration is sure to remove."""

    @abc.abstractmethod
    def certify(self, backup: Backup) -> Certificate:
        """What one backup proves, if its values may be shifted by a constant."""

    @abc.abstractmethod
    def aim(self, certificate: Certificate, tolerance: Array) -> Array:
        """The certificate's bound at which `read_off` is expected to meet the tolerance."""

    @abc.abstractmethod
    def read_off(self, backup: Backup, certificate: Certificate, tolerance: Array) -> Reading:
        """The values to return. It works harder for their bound where that would miss the tolerance."""

    @abc.abstractmethod
    def bound_as_given(self, backup: Backup) -> Array:
        """The `error_bound` of pinned values as they are, from their `backup_by_state`."""

    @property
    def upkeep_rate(self) -> Array:
        return self.gap

    @property
    def horizon(self) -> Array:
        """The steps over which errors add up."""
        return 1 / self.gap

    @property
    def step_budget(self) -> Array:
        """Enough steps of value iteration to shrink an error by e^−100."""
        return jnp.minimum(1000 + 100 * self.horizon, MOST_STEPS).astype(jnp.int32)

    @property
    def is_too_coarse(self) -> Array:
        """Whether the rounding of a product can outweigh what a step gains."""
        return self.operator.product_error > self.gap / 2
