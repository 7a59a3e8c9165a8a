"""What a learner is."""

from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jddvi._base import checks
from jddvi._base.types import Numbers
from jddvi.learning.transitions import Transitions


class Learner(Protocol):
    """The protocol of a learner: any object with the pure functions `init` and `step` works in `learn`.

    Its state is a pytree with a field `values`.
    """

    def init(self, values: Array, discount: Array) -> Any:
        """The state before the first sample."""

    def step(self, state: Any, transition: Transitions) -> Any:
        """The state after one more sample, whose fields are scalars."""


def td_error(values: Array, discount: Array, transition: Transitions) -> Array:
    """δ = r + γV(x') − V(x), where nothing follows a terminated transition."""
    future = jnp.where(transition.terminated, 0, values[transition.next_states])
    return transition.rewards + discount * future - values[transition.states]


def as_values(values: Numbers) -> Array:
    """The values that a learner starts from, as a vector of floats."""
    values = jnp.asarray(values)
    if values.ndim != 1:
        raise ValueError(f"values must have shape (S,), not {values.shape}")
    return values.astype(checks.float_type(values))


def check_learning_discount(discount: ArrayLike, dtype: np.dtype) -> Any:
    """One discount below 1, as an array of `dtype`."""
    if (given := checks.as_array(discount, "discount")).ndim:
        raise ValueError(
            f"discount must be one number, not of shape {given.shape}: use vmap for several. If a model's "
            "discounts vary, pass mdp.discount with the transitions of sample, which account for the rest"
        )
    checks.refuse(
        given == 1,
        lambda: (
            "discount must be in [0, 1), not 1: the learners estimate discounted values. Use a discount "
            "just below 1, or evaluate on a model for the total reward"
        ),
    )
    return checks.check_discount(given, dtype)


def as_discount(discount: ArrayLike, dtype: np.dtype, settings_are_valid: ArrayLike) -> Array:
    """The discount for a learner's state: NaN, as all updates then are, if anything traced is not valid."""
    discount = check_learning_discount(discount, dtype)
    return jnp.where(settings_are_valid & (discount >= 0) & (discount < 1), discount, jnp.nan).astype(dtype)


def increment(count: ArrayLike) -> Array:
    """count + 1, which stays at the largest int32 rather than turn negative."""
    return lax.min(count, np.int32(np.iinfo(np.int32).max - 1)) + 1
