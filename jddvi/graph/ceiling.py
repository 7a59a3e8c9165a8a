"""The most that an episode can earn in a model without costs, and the pairs that lose none of it.

If no pair pays more than ρ times its chance of ending the episode, no episode's rewards add up to more than ρ
in expectation. The ceiling is ρ plus the highest terminal value. docs/undiscounted-bounds.md has the rest.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jddvi._base.numerics import extremes, unit_roundoff
from jddvi._base.underflow import exact_sign, indicator
from jddvi.transitions import Storage

TIGHTNESS = 16  # the roundings by which a tight pair's ratio may fall short of ρ


class Ceiling(NamedTuple):
    """`rewards` is ρ, as computed, and `worth` is the highest terminal value or 0."""

    rewards: Array
    worth: Array

    @property
    def value(self) -> Array:
        return self.rewards + self.worth

    def relative_error(self, product_error: Array) -> Array:
        """Of `value` in a sure state, if chances and rewards have at most this relative error."""
        error = (TIGHTNESS + 8) * unit_roundoff(self.rewards.dtype) + 2 * product_error
        return jnp.where(self.rewards > 0, error * (1 + 2 * error), 0)


def find_ceiling(
    transitions: Storage, rewards: Array | None, terminal: Array, worth: Array, endings: Array | None = None
) -> tuple[Array, Array, Ceiling]:
    """The tight pairs and the goals, of which there are none unless the ceiling is positive and finite.

    `worth` is 0 outside the terminal states. `endings` (S,) replace a chain's product with the `indicator` of
    the terminal states, if its own entries may have underflowed.
    """
    dtype = transitions.dtype
    tiny, u = float(jnp.finfo(dtype).tiny), unit_roundoff(dtype)

    def ratio(chances: Array, rewards: Array, _: object, terminal: Array, endings: Array | None) -> Array:
        chances = chances if endings is None else endings[None]
        sign, paid = exact_sign(rewards), rewards / (chances * tiny)
        # A cost, or a ratio that underflow may have spoilt, leaves no ceiling. −1 marks a pair that goes on.
        paid = jnp.where((sign > 0) & (paid >= tiny / u), paid, jnp.inf)
        ratios = jnp.where(sign == 0, jnp.where(chances > 0, 0, -1), paid)
        return jnp.where(terminal[None] | (rewards == -jnp.inf), -jnp.inf, ratios)

    ratios = transitions.map_rewards(ratio, indicator(terminal, dtype), rewards, terminal, endings)
    most, best = jnp.maximum(extremes(ratios.ravel())[1], 0), jnp.maximum(extremes(worth)[1], 0)
    exists = (most + best > 0) & (most + best < jnp.inf)
    is_tight = exists & ((ratios == -1) | (ratios >= most * (1 - TIGHTNESS * u)))

    # Where all pairs pay, one is the best by chance. It leads nowhere, and must not change the fingerprint.
    marks = jnp.where(is_tight, 0, -jnp.inf).astype(dtype)
    goes_on = terminal | transitions.reduce_rows(lambda _, x, __: (x == 0).any(axis=0), worth, marks)
    is_tight = transitions.map_rewards(
        lambda risks, x, _: (risks == 0) & (x == 0), indicator(~goes_on, dtype), marks
    )
    is_goal = exists & terminal & (worth == best) & (exact_sign(worth) >= 0)
    return is_tight, is_goal, Ceiling(jnp.where(exists, most, 0), best)
