"""How exactly inexact policy iteration solves for each correction, with a discount or without."""

import jax.numpy as jnp
from jax import Array

FORCING = 0.3  # a correction shrinks the residual at least by this factor,
BUDGET = 300  # unless it has used this many products


def forcing_term(size: Array, last: Array) -> Array:
    """Eisenstat and Walker's factor: the faster the last step converged, the further this one goes."""
    return jnp.fmin(FORCING, (size / last) ** 2)
