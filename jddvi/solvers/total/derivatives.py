"""The linear system behind the derivatives of a total reward."""

import jax.numpy as jnp
from jax import Array

from jddvi.bellman import PolicyOperator
from jddvi.linear.base import LinearSolver
from jddvi.linear.undiscounted import solve_until
from jddvi.mdp.ends import Ends
from jddvi.solvers.implicit import Differentiable
from jddvi.solvers.problem import Problem
from jddvi.solvers.total.criterion import Total
from jddvi.solvers.total.quotient import Choice


class Episodes(Differentiable):
    """A policy's chain, until it ends an episode, stays in a free loop, or has an infinite value."""

    linear: LinearSolver

    @classmethod
    def of(cls, problem: Problem, chain: PolicyOperator, total: Total, choice: Choice) -> "Episodes":
        loops, ends = total.loops, Ends.given(problem.mdp)
        stopped = ends.ignore(
            loops.is_doomed | loops.is_unbounded | (loops.is_free & choice.stops), fill=True
        )
        return cls(chain, Ends(stopped, ends.values, None), problem.linear)

    @property
    def terminal_reward_rate(self) -> Array:
        return jnp.ones((), self.operator.dtype)

    def solve_linear(self, chain: PolicyOperator, rhs: Array, trusted: Array) -> tuple[Array, Array]:
        assert self.ends.terminal is not None
        return solve_until(self.linear, chain, self.ends.terminal, rhs, trusted), jnp.zeros_like(
            rhs, shape=()
        )
