"""The linear system behind the derivatives of a total reward."""

import jax.numpy as jnp
from jax import Array, lax

from jddvi._base.numerics import magnitude, unit_roundoff
from jddvi.bellman import PolicyOperator
from jddvi.linear.base import LinearSolver
from jddvi.linear.undiscounted import solve_until
from jddvi.mdp.ends import Ends
from jddvi.solvers.implicit import Differentiable
from jddvi.solvers.problem import Problem
from jddvi.solvers.status import DIGITS
from jddvi.solvers.total.criterion import Total
from jddvi.solvers.total.quotient import Choice


class Episodes(Differentiable):
    """A policy's chain, until it ends an episode, stays in a free loop, or has an infinite value."""

    linear: LinearSolver
    may_be_slow: Array  # the bound covers the length of an episode, except in sure states

    @classmethod
    def of(cls, problem: Problem, chain: PolicyOperator, total: Total, choice: Choice) -> "Episodes":
        loops, ends = total.loops, Ends.given(problem.mdp)
        stopped = ends.ignore(
            loops.is_doomed | loops.is_unbounded | (loops.is_free & choice.stops), fill=True
        )
        return cls(chain, Ends(stopped, ends.values, None), problem.linear, loops.is_sure.any())

    @property
    def terminal_reward_rate(self) -> Array:
        return jnp.ones((), self.operator.dtype)

    def solve_linear(self, chain: PolicyOperator, rhs: Array, trusted: Array) -> tuple[Array, Array]:
        stopped, linear = self.ends.terminal, self.linear
        assert stopped is not None
        if linear.is_exact is not True:
            fixed, ones = lax.stop_gradient(chain), (~stopped).astype(rhs.dtype)
            times = lax.stop_gradient(linear).until(fixed, stopped, ones, trusted & self.may_be_slow, False)
            linear = linear.exact_if(
                self.may_be_slow & ~(unit_roundoff(rhs.dtype) * magnitude(times) <= DIGITS)
            )
        return solve_until(linear, chain, stopped, rhs, trusted), jnp.zeros_like(rhs, shape=())
