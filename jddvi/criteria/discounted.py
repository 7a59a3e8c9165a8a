"""What one backup proves about the true values. docs/bound.md derives it."""

import jax.numpy as jnp
from jax import Array

from jddvi._base.numerics import extremes, unit_roundoff
from jddvi._base.pytree import PyTree
from jddvi.bellman import Backup, Operator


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


def certify(operator: Operator, backup: Backup) -> Certificate:
    """With d = TV − V, the true values lie between V + min d / (1 − γ) and V + max d / (1 − γ)."""
    u, tiny = unit_roundoff(operator.dtype), float(jnp.finfo(operator.dtype).tiny)
    gap = 1 - operator.discount
    least, greatest = extremes(backup.values)
    low, high = extremes(backup.residual)

    shift = (low / 2 + high / 2) / gap
    slack = (high / 2 - low / 2) / gap
    center, radius = least / 2 + greatest / 2, greatest / 2 - least / 2
    size = jnp.abs(center + shift) + radius

    # Each operation may also flush a result below `tiny` to zero; `product_error / u` counts them.
    underflow = tiny * (16 + operator.product_error / u)
    spread_error = (operator.product_error + 5 * u) * (radius + 2 * u * jnp.abs(center))
    lasting = (spread_error + operator.reward_error + underflow) / gap
    offsets = jnp.maximum(-low, high) / gap + jnp.abs(center)
    error_bound = (slack + lasting + 8 * u * offsets + 2 * u * size) * (1 + 16 * u)

    error_bound = jnp.where(jnp.isfinite(error_bound), error_bound, jnp.inf)
    floor = (
        (operator.product_error + 5 * u) * radius + operator.reward_error + underflow
    ) / gap + 10 * u * size
    return Certificate(shift, error_bound, slack, floor, 2 * u * (radius / gap + size), size)
