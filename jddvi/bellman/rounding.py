"""How far a computed product with a model's probabilities can be from the exact one."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jddvi._base import checks
from jddvi._base.numerics import divide, magnitude, unit_roundoff
from jddvi.bellman.maxima import maxima_over_actions
from jddvi.transitions import Storage


@jax.jit
def measure_product_error(
    transitions: Storage, rewards: Array | None, row_sums: tuple[Array, Array] | None = None
) -> Array:
    """A bound on |computed PV − exact PV| / ‖V‖∞ for exactly normalised rows; NaN for an invalid model.

    Leaves can change after a constructor has checked them, by a cast or a gradient step, so the sums of
    the rows are measured again, unless the `row_sums` of these very leaves are given.
    """

    def defects(sums: Array, rewards: Array, _: object = None) -> Array:
        defect = jnp.where(rewards == -jnp.inf, 0, jnp.abs(sums - 1))
        defect = jnp.where((rewards < jnp.inf) & ~jnp.isnan(sums), defect, jnp.inf)
        worst, best_reward = maxima_over_actions(defect, rewards)
        return jnp.where(best_reward > -jnp.inf, worst, jnp.inf)

    if row_sums is None or rewards is None:
        defect, roundings = magnitude(transitions.map_sums(defects, rewards)), transitions.roundings()
    else:
        defect, roundings = magnitude(defects(row_sums[0], rewards)), row_sums[1]
    summation = accumulated(roundings, transitions.dtype)
    allowance = checks.row_tolerance(jnp.asarray(roundings, transitions.dtype)) + 2 * summation
    return jnp.where(defect <= allowance, defect + 2 * summation * (1 + defect + 2 * summation), jnp.nan)


def accumulated(roundings: Array | int, dtype: np.dtype) -> Array:
    """nu / (1 − nu): the relative error after n roundings, in any order."""
    total = jnp.asarray(roundings, dtype) * unit_roundoff(dtype)
    return jnp.where(total < 1, divide(total, 1 - total), jnp.finfo(dtype).max / 16)
