"""What `tol` and `max_steps` ask of a solve."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jddvi._base import checks
from jddvi._base.numerics import MOST_STEPS, is_concrete
from jddvi._base.pytree import PyTree
from jddvi.linear.search import Search
from jddvi.mdp import MDP

AUTOMATIC = -1  # stands for a `tol` or `max_steps` that was left out, so that one program serves both
RELATIVE_TOLERANCE = {np.dtype(np.float32): 1e-5, np.dtype(np.float64): 1e-10}


class Limits(PyTree):
    """`tol` and `max_steps`, each possibly `AUTOMATIC`."""

    tol: Array
    max_steps: Array

    @property
    def is_automatic(self) -> Array:
        return self.tol == AUTOMATIC

    @property
    def has_max_steps(self) -> Array:
        return self.max_steps != AUTOMATIC

    def tolerance(self, size: Array) -> Array:
        """The bound to reach, for values whose largest magnitude is `size`."""
        relative = RELATIVE_TOLERANCE[size.dtype] * size
        return jnp.where(self.is_automatic, jnp.where(jnp.isfinite(relative), relative, 0), self.tol)

    def end(self, search: Search) -> Array:
        """Whether a search without a discount is over before its aim. No number of steps is sure to do."""
        is_spent = (search.num_steps >= self.max_steps) | (search.num_matvecs > MOST_STEPS)
        return search.has_settled | jnp.where(self.has_max_steps, is_spent, search.has_lost_patience)


def check_limits(tol: ArrayLike | None, max_steps: ArrayLike | None, mdp: MDP) -> Limits:
    """`tol` and `max_steps` as arrays."""
    return Limits(_check_tol(tol, mdp.dtype), _check_max_steps(max_steps))


def _check_tol(tol: Any, dtype: np.dtype) -> Any:
    if tol is None:
        return np.array(AUTOMATIC, dtype)
    stored = checks.check_scalar(tol, "tol", dtype)
    if not is_concrete(stored):
        return jnp.where(stored >= 0, stored, 0)
    if not stored >= 0:
        raise ValueError(f"tol must be 0 or more, not {tol}")
    # Round down, so that a converged bound is within the tolerance as it was given.
    return np.asarray(np.nextafter(stored, dtype.type(0)) if float(stored) > float(tol) else stored)


def _check_max_steps(max_steps: ArrayLike | None) -> Any:
    if max_steps is None:
        return np.array(AUTOMATIC, np.int32)
    if not is_concrete(max_steps):
        return jnp.clip(max_steps, 0, MOST_STEPS).astype(jnp.int32)
    steps = float(checks.check_scalar(max_steps, "max_steps", np.dtype(np.float64)))
    if not (steps >= 0 and steps.is_integer()):
        raise ValueError(f"max_steps must be a whole number, 0 or more, not {max_steps}")
    return np.array(min(steps, MOST_STEPS), np.int32)
