"""What the two kinds of elimination share."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jddvi._base.numerics import divide, extremes, take, unit_roundoff
from jddvi.linear.search import FIRST_GAP, Evaluation, Improvement, Step

PRODUCTS = 30  # what an elimination counts as
LEAST_FIRST_GAP = 16_000  # roundings. With less, the values of a loop outgrow the residual that shows it.


def least_pivot(dtype: np.dtype) -> float:
    """A smaller one may stand for terms that have underflowed."""
    return float(np.finfo(dtype).tiny / np.finfo(dtype).eps)


def evaluate(step: Step, invert: Callable[[Evaluation, Array], Callable[[Array], Array]]) -> Improvement:
    """x = γ(r + Px) + (1 − γ)V. Unlike a correction, it has no subtraction that a slow chain would amplify.

    `invert(evaluation, 1 − γ)` solves with I − γP, without the rows and the columns of the states that stop.
    """
    at, u = step.at, unit_roundoff(step.gap.dtype)
    assert at.evaluation is not None
    chain, rewards, bonus, stops, exit_states, is_damped = at.evaluation
    rewards += bonus
    gap = jnp.where(is_damped, jnp.maximum(max(1, LEAST_FIRST_GAP * u / FIRST_GAP) * step.gap, u), u**2)
    solve = invert(at.evaluation, gap)
    if exit_states is None:  # The gain is taken out, or the constant gain / gap would take all the digits.
        rhs = (1 - gap) * rewards + gap * at.values
        gain = gap * extremes(solve(rhs) - at.values)[1]
        return Improvement(solve(rhs - gain), jnp.int32(PRODUCTS), gain)
    known = divide(chain.expect(jnp.where(stops, rewards, 0)), chain.expect(jnp.ones_like(rewards)))[0]
    rhs = jnp.where(stops, rewards, (1 - gap) * (rewards + take(known, exit_states)) + gap * at.values)
    return Improvement(solve(rhs), jnp.int32(PRODUCTS), jnp.zeros_like(gap))
