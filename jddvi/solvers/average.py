"""The long-run average reward. docs/undiscounted-bounds.md derives its bound."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jddvi._base import varying
from jddvi._base.batching import when
from jddvi._base.numerics import extremes, magnitude, midrange, unit_roundoff
from jddvi.bellman import Backup, Operator, PolicyOperator
from jddvi.deflation.adaptive import System
from jddvi.graph.reach import ancestors, closure, leads_into
from jddvi.linear.discounted import inverse_row_sums
from jddvi.linear.search import Equation, Linearization
from jddvi.linear.undiscounted import MOVING, Lazy, deviation, limit
from jddvi.transitions import Storage


class Average(Equation):
    """g + h = Th. Whatever h is, the gain g of every state lies between the extremes of Th − h."""

    operator: Operator

    @property
    def num_actions(self) -> int:
        return self.operator.cost

    def linearize(self, values: Array, faults: Array, is_stalled: Array) -> Linearization:
        backup = self.operator.backup(values - midrange(values))
        chain, rounding = self.operator.linearize(backup).transitions, self.rounding(backup)
        faults = when(is_stalled, lambda: self._lagging(backup, chain, rounding), otherwise=faults)
        low, high = extremes(backup.residual)
        system = System(Lazy(chain), jnp.ones_like(low), up_to_constant=True)
        return Linearization(backup.values, MOVING * backup.residual, system, high - low, rounding, faults)

    def rounding(self, backup: Backup) -> Array:
        """A bound on the rounding of Th − h and of its middle, and on the width of a tie, for a centred h."""
        operator, u = self.operator, unit_roundoff(self.operator.dtype)
        spread_error = (operator.product_error + 10 * u) * magnitude(backup.values)
        return (
            spread_error
            + 10 * u * magnitude(backup.residual)
            + operator.reward_error.max()
            + operator.underflow
        )

    def _lagging(self, backup: Backup, chain: Storage, rounding: Array) -> Array:
        """States that are proven to gain less than some others.

        No action leaves them, and their residuals are all below those of a set that the chain never leaves.
        """
        operator, excess = self.operator, backup.residual - midrange(backup.residual)
        if operator.is_control:
            joins = functools.partial(leads_into, operator.transitions, operator.row_rewards)
            low = ~closure(excess >= -rounding, joins)
        else:
            low = ~ancestors(chain, excess >= -rounding)
        return low & ~ancestors(chain, (excess <= rounding) | ~low.any()).all()


@jax.jit
def gain_and_values(chain: PolicyOperator, gain: Array, values: Array, trusted: Array) -> tuple[Array, Array]:
    """The gain and the relative values of a chain, as they are given, with their derivatives."""
    return _gain_and_values(*varying.alike((chain, gain, values, trusted)))


@jax.custom_jvp
def _gain_and_values(
    chain: PolicyOperator, gain: Array, values: Array, trusted: Array
) -> tuple[Array, Array]:
    return gain, values


@_gain_and_values.defjvp
def _gain_and_values_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    chain, _, _, trusted = primals
    gain, values = gain_and_values(*primals)  # not the plain ones, so that higher derivatives see them move

    def image(chain: PolicyOperator) -> Array:
        assert chain.rewards is not None
        return chain.rewards + inverse_row_sums(chain) * chain.matvec(values)

    change = jax.jvp(image, (chain,), (tangents[0],))[1]
    shares = limit(chain, jnp.full_like(values, 1 / len(values)), trusted)
    relative = deviation(chain, change, trusted)
    return (gain, values), (jnp.sum(shares * change), relative - relative[0])
