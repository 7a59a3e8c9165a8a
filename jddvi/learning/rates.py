"""Learning rates: a number, a schedule over the samples, or a rule over the visits to each state."""

import copy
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
from jddvi._base.user_code.tracing import freeze
from jddvi.learning.base import increment

# How far below 0 a schedule may end when it means 0. Optax computes in float32 whatever the dtype.
SCHEDULE_ROUNDING = 4 * float(np.finfo(np.float32).eps)


class InverseVisits(PyTree):
    """The learning rate η = 1 / n(x)^power at the n(x)-th visit to state x.

    Attributes:
        power: at most 1. The paper's convergence theorem has 1, which forgets the initial values very slowly
            when γ is near 1. Any power above 1/2 converges too, and one near 0.6 much sooner.
    """

    _: dataclasses.KW_ONLY
    power: ArrayLike = 1.0

    def _at_visit(self, count: Array) -> Array:
        return count ** -jnp.asarray(self.power, count.dtype)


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
        if hasattr(rate, "_at_visit"):
            rate = rate._at_visit(visits[state].astype(dtype))
        elif callable(rate):
            rate = jnp.asarray(rate(self.num_samples), dtype)  # from 0, as in Optax
            rate = jnp.where((rate < 0) & (rate >= -SCHEDULE_ROUNDING), 0, rate)
        rate = jnp.asarray(rate, dtype)
        return Clock(increment(self.num_samples), visits), jnp.where(rate >= 0, rate, jnp.nan)


def hold_schedule(learner: Any) -> None:
    """Turn a learner's schedule into a pytree, so that the learner can pass through `jit`."""
    rate = learner.learning_rate
    if isinstance(rate, type):
        raise TypeError(f"write learning_rate={rate.__name__}(), with the parentheses")
    if callable(rate) and not isinstance(rate, Partial):
        object.__setattr__(learner, "learning_rate", Partial(rate))


def with_frozen_schedule(learner: object) -> Any:
    """A built-in learner with its schedule traced as it is now, which spares tracing all of the learner."""
    rate = getattr(learner, "learning_rate", None)
    if not (callable(rate) and hasattr(learner, "_resume_state")):
        return learner
    frozen = copy.copy(learner)
    object.__setattr__(frozen, "learning_rate", freeze(rate, np.int32(0)))
    return frozen


def check_rate(rate: Any) -> Any:
    """Whether the rate is valid. A concrete one that is not raises."""
    if hasattr(rate, "_at_visit"):
        return check_setting(rate.power, "power", UNIT_INTERVAL)
    if callable(rate):
        return True
    return check_setting(rate, "learning_rate", NONNEGATIVE)
