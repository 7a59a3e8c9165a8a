"""The linear system behind the derivatives of a total reward."""

import jax.numpy as jnp
from jax import Array, lax

from jddvi._base.numerics import extremes, magnitude, unit_roundoff
from jddvi.bellman import PolicyOperator
from jddvi.linear.base import LinearSolver
from jddvi.linear.undiscounted import solve_until
from jddvi.mdp.ends import Ends
from jddvi.solvers.implicit import Differentiable, Split
from jddvi.solvers.problem import Problem
from jddvi.solvers.status import DIGITS
from jddvi.solvers.total.criterion import Total
from jddvi.solvers.total.quotient import Choice


class Episodes(Differentiable):
    """A policy's chain, until it ends an episode, stays in a free loop, or has an infinite value."""

    linear: LinearSolver
    is_sure: Array  # (S,). The bound limits the length of an episode, except in these states.

    @classmethod
    def of(cls, problem: Problem, chain: PolicyOperator, total: Total, choice: Choice) -> "Episodes":
        loops, ends = total.loops, Ends.given(problem.mdp)
        stopped = ends.ignore(
            loops.is_doomed | loops.is_unbounded | (loops.is_free & choice.stops), fill=True
        )
        return cls(chain, Ends(stopped, ends.values, None), problem.linear, loops.is_sure)

    @property
    def terminal_reward_rate(self) -> Array:
        return jnp.ones((), self.operator.dtype)

    def expected(self, chain: PolicyOperator, point: Split) -> Array:
        """Sure states have one value. Counted from that, their rounding cannot add up over a long episode."""
        ceiling = lax.stop_gradient(extremes(jnp.where(self.is_sure, point.values, 0))[1])
        from_ceiling = super().expected(chain, Split(point.values, point.values - ceiling, ceiling))
        return jnp.where(self.is_sure, from_ceiling, super().expected(chain, point))

    def solve_linear(self, chain: PolicyOperator, rhs: Array, trusted: Array) -> tuple[Array, Array]:
        stopped, linear = self.ends.terminal, self.linear
        assert stopped is not None
        if linear.is_exact is not True:
            fixed, ones = lax.stop_gradient(chain), (~stopped).astype(rhs.dtype)
            times = lax.stop_gradient(linear).until(fixed, stopped, ones, trusted & self.is_sure.any(), False)
            linear = linear.exact_if(
                self.is_sure.any() & ~(unit_roundoff(rhs.dtype) * magnitude(times) <= DIGITS)
            )
        return solve_until(linear, chain, stopped, rhs, trusted), jnp.zeros_like(rhs, shape=())
