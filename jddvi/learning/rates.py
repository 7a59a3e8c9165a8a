"""Learning rates: a number, a schedule over the samples, or a rule over the visits to each state."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jddvi._base.checks import NONNEGATIVE, UNIT_INTERVAL, check_setting
from jddvi._base.pytree import PyTree
from jddvi.learning.base import increment


class InverseVisits(PyTree):
    """The learning rate η = 1 / n(x)^power at the n(x)-th visit to state x.

    Attributes:
        power: 1 is the rule of the paper's convergence theorem. It forgets the first values very slowly when
            γ is near 1. Any power above 1/2 converges too, and one near 0.6 much sooner.
    """

    _: dataclasses.KW_ONLY
    power: ArrayLike = 1.0


LearningRate = ArrayLike | Callable[[Array], ArrayLike] | InverseVisits


class Clock(PyTree):
    """What a learning rate can depend on: the samples so far, and those from each state (S,)."""

    num_samples: Array
    visits: Array

    @classmethod
    def start(cls, num_states: int) -> "Clock":
        return cls(jnp.int32(0), jnp.zeros(num_states, jnp.int32))

    def tick(self, rate: Any, state: Array, dtype: np.dtype) -> tuple["Clock", Array]:
        """Count a sample from `state`, and give its learning rate: NaN if that would be negative."""
        visits = self.visits.at[state].apply(increment)
        if isinstance(rate, InverseVisits):
            rate = visits[state].astype(dtype) ** -jnp.asarray(rate.power, dtype)
        elif callable(rate):
            rate = rate(self.num_samples)  # from 0, as in Optax
        rate = jnp.asarray(rate, dtype)
        return Clock(increment(self.num_samples), visits), jnp.where(rate >= 0, rate, jnp.nan)


def hold_schedule(learner: Any) -> None:
    """Turn a learner's schedule into a pytree, so that the learner can pass through `jit`."""
    if callable(learner.learning_rate) and not isinstance(learner.learning_rate, Partial):
        if isinstance(learner.learning_rate, type):
            raise TypeError(f"write learning_rate={learner.learning_rate.__name__}(), with the parentheses")
        object.__setattr__(learner, "learning_rate", Partial(learner.learning_rate))


def check_rate(rate: Any) -> Any:
    """Whether the rate is valid. A concrete one that is not raises."""
    if isinstance(rate, InverseVisits):
        return check_setting(rate.power, "power", UNIT_INTERVAL)
    if callable(rate):
        return True
    return check_setting(rate, "learning_rate", NONNEGATIVE)
