"""Inexact policy iteration around any evaluation method: the default for control."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jddvi._base.numerics import span
from jddvi._base.pytree import PyTree
from jddvi.bellman import Backup, Operator, PolicyOperator
from jddvi.methods.adaptive_ddvi import AdaptiveDDVI, corrected
from jddvi.methods.base import Method, State
from jddvi.methods.stepping import as_pytree, latest_backup, products_used

FORCING = 0.3  # an evaluation shrinks the span of the residual at least by this factor,
BUDGET = 300  # unless it has used this many products
PATIENCE = 30  # improvements without a smaller residual, after which both get twice as strict


class PolicyIterationState(State):
    last_span: Array  # of the residual one step earlier, and 0 before the first
    best_span: Array
    stalls: Array


class PolicyIteration(PyTree):
    """Policy iteration with inexact evaluation. With π greedy for V,

        V ← V + e,  where e ≈ (I − γP^π)⁻¹ (TV − V) comes from the evaluator.

    With a temperature this is Newton's method. Inexact policy iteration can cycle, so steps that bring
    no progress make the evaluation stricter, toward exact policy iteration, which cannot.

    Attributes:
        evaluator: any method that evaluates a policy.
    """

    evaluator: Method = dataclasses.field(default_factory=AdaptiveDDVI)

    def init(self, operator: Operator, values: Array) -> PolicyIterationState:
        return self.resume(operator, operator.backup(values), jnp.int32(operator.cost))

    def resume(self, operator: Operator, backup: Backup, num_matvecs: Array) -> PolicyIterationState:
        """The first state, from a backup that is already at hand."""
        none, no_record = jnp.zeros((), operator.dtype), jnp.array(jnp.inf, operator.dtype)
        return PolicyIterationState(backup.values, backup, num_matvecs, none, no_record, jnp.int32(0))

    def step(self, operator: Operator, state: PolicyIterationState) -> PolicyIterationState:
        residual_span = span(state.backup.residual)
        strictness = 1 << jnp.minimum(lax.div(state.stalls, np.int32(PATIENCE)), 16)
        # Eisenstat and Walker's rule: the faster the last step converged, the more this one is worth solving.
        forcing = jnp.fmin(FORCING, (residual_span / state.last_span) ** 2) / strictness.astype(
            operator.dtype
        )
        target = jnp.maximum(forcing * residual_span, operator.target / 2)
        correction, used = self._evaluate(operator.linearize(state.backup), target, BUDGET * strictness)

        backup, values = corrected(operator, state.backup, correction)
        new_span = span(backup.residual)
        stalls = jnp.where(new_span < operator.discount * state.best_span, 0, state.stalls + 1)
        num_matvecs = state.num_matvecs + used + operator.cost
        return PolicyIterationState(
            values, backup, num_matvecs, residual_span, jnp.minimum(state.best_span, new_span), stalls
        )

    def _evaluate(self, operator: PolicyOperator, target: Array, budget: Array) -> tuple[Array, Array]:
        if type(self.evaluator) is AdaptiveDDVI:
            return self.evaluator.correction(operator, target, budget)
        return _run(as_pytree(self.evaluator), operator, target, budget)


def _run(method: Method, operator: PolicyOperator, target: Array, max_steps: Array) -> tuple[Array, Array]:
    """Step a method from zero. Its best iterate counts, so at worst this is a step of value iteration."""
    assert operator.rewards is not None

    def unfinished(carry: tuple[Any, ...]) -> Array:
        steps, _, _, best_span, _ = carry
        return (best_span > target) & (steps < max_steps)

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        steps, state, best, best_span, checks = carry
        state = method.step(operator, state)
        backup, cost = latest_backup(operator, state)
        residual_span = span(backup.residual)
        best = jnp.where(residual_span < best_span, backup.values + backup.residual, best)
        return steps + 1, state, best, jnp.fmin(best_span, residual_span), checks + cost

    state = method.init(operator, jnp.zeros_like(operator.rewards))
    start = jnp.int32(0), state, operator.rewards, span(operator.rewards), jnp.int32(0)
    steps, state, best, _, checks = lax.while_loop(unfinished, advance, start)
    return best, products_used(operator, state, steps) + checks
