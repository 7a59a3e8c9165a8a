"""The discounted sum of rewards. docs/bound.md derives its bound."""

import jax.numpy as jnp
from jax import Array, lax

from jddvi._base.numerics import extremes, unit_roundoff
from jddvi.bellman import Backup, PolicyOperator
from jddvi.bellman.builders import build_operator
from jddvi.criteria.base import Certificate, Criterion
from jddvi.criteria.linear import solve_linear
from jddvi.mdp import MDP


class Discounted(Criterion):
    """V = Σ_t γ^t r_t."""

    @classmethod
    def prepare(cls, mdp: MDP, policy: Array | None, temperature: Array | None) -> "Discounted":
        return cls(build_operator(mdp, policy, temperature))

    @property
    def gap(self) -> Array:
        return 1 - self.operator.discount

    def solve_linear(self, chain: PolicyOperator, rhs: Array, trusted: Array, *, transposed: bool) -> Array:
        budget = jnp.where(trusted, lax.stop_gradient(self).step_budget, 0)
        return solve_linear(chain, rhs, budget, transposed=transposed)

    def certify(self, backup: Backup) -> Certificate:
        """With d = TV − V, the true values lie between V + min d / (1 − γ) and V + max d / (1 − γ)."""
        operator, gap = self.operator, self.gap
        u, tiny = unit_roundoff(operator.dtype), float(jnp.finfo(operator.dtype).tiny)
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
