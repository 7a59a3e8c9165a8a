"""Inexact policy iteration around any evaluation method: the default for control."""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jddvi._base import varying
from jddvi._base.numerics import select, span
from jddvi._base.pytree import PyTree
from jddvi.bellman import Backup, Operator, PolicyOperator
from jddvi.linear.forcing import BUDGET, forcing_term
from jddvi.methods.adaptive_ddvi import AdaptiveDDVI, corrected
from jddvi.methods.base import Method, State, Traits
from jddvi.methods.stepping import check_steps, latest_backup, products_used, traits_of
from jddvi.transitions.kept_chain import KeptChain

# Early policies are soon replaced, so the default gives each this many products, or this share of all so far.
FIRST_BUDGET, BUDGET_DIVISOR = 40, 4
STRICTER = 30  # improvements without a smaller residual that halve the forcing term and double the budget
CYCLING = 5  # such improvements, after which nature must reply in full to each policy


class Forcing(PyTree):
    """How exactly to evaluate the next policy, judged by the sizes of the residuals so far."""

    last: Array  # the size one step earlier, and 0 before the first
    best: Array
    stalls: Array

    @classmethod
    def start(cls, dtype: np.dtype) -> "Forcing":
        return cls(jnp.zeros((), dtype), jnp.array(jnp.inf, dtype), jnp.int32(0))

    def aim(self, size: Array) -> tuple[Array, Array]:
        """The size to bring a residual of this size down to, and the most products to spend on that."""
        strictness = 1 << jnp.minimum(lax.div(self.stalls, np.int32(STRICTER)), 16)
        return forcing_term(size, self.last) / strictness.astype(size.dtype) * size, BUDGET * strictness

    @property
    def may_cycle(self) -> Array:
        return self.stalls >= CYCLING

    def after(self, size: Array, new_size: Array, discount: Array) -> "Forcing":
        """Record a step. It stalled if it gained less than one of value iteration would."""
        stalls = jnp.where(new_size < discount * self.best, 0, self.stalls + 1)
        return Forcing(size, jnp.minimum(self.best, new_size), stalls)


class PolicyIterationState(State):
    forcing: Forcing
    evaluated: Array | None = None  # the last step's policy, if nature is an adversary
    kept_chain: KeptChain | None = None


class PolicyIteration(PyTree):
    """The default method of `solve`: policy iteration with inexact evaluation. With π greedy for V,

        V ← V + e,  where e ≈ (I − γP^π)⁻¹ (TV − V) comes from the evaluator.

    With a temperature this is Newton's method. Inexact policy iteration can cycle, so steps that bring
    no progress make the evaluation stricter, toward exact policy iteration, which cannot. With
    `uncertainty`, P^π has nature's rows for V. Such steps then also hold π until nature has replied in full.

    Attributes:
        evaluator: any method that evaluates a policy; by default `AdaptiveDDVI()`.

    Example:
        >>> moves = [[[1, 0], [0, 1]], [[0, 1], [1, 0]]]  # actions: stay, switch
        >>> mdp = jddvi.MDP.from_dense(moves, rewards=[0, 1], discount=0.9)
        >>> method = jddvi.PolicyIteration(evaluator=jddvi.DDVI(rank=2))
        >>> print(jddvi.solve(mdp, method=method).values.round())
        [ 9. 10.]
    """

    evaluator: Method = dataclasses.field(default_factory=AdaptiveDDVI)

    @property
    def _traits(self) -> Traits:
        evaluator = traits_of(self.evaluator)
        return Traits(
            takes_detours=True,
            has_inner_loop=True,
            cannot_diverge=evaluator.cannot_diverge,
            needs_only_trials=evaluator.cannot_diverge,
            scratch=("kept_chain",),
            resume=self.resume,
            float32_step=functools.partial(self._step, in_float32=True) if evaluator.correction else None,
            undiscounted=evaluator.undiscounted if evaluator.correction else None,
        )

    def init(self, operator: Operator, values: Array) -> PolicyIterationState:
        state = self.resume(operator, operator.backup(values), jnp.int32(operator.cost))
        return state.replace(kept_chain=None)  # a caller may store many states

    def resume(self, operator: Operator, backup: Backup, num_matvecs: Array) -> PolicyIterationState:
        """The first state, from a backup that is already at hand."""
        forcing, policy = Forcing.start(operator.dtype), backup.followed if operator.has_adversary else None
        may_keep = (
            operator.chooses_actions and not operator.is_robust and traits_of(self.evaluator).correction
        )
        kept = KeptChain.empty(operator.transitions) if may_keep else None
        return PolicyIterationState(backup.values, backup, num_matvecs, forcing, policy, kept)

    def step(self, operator: Operator, state: PolicyIterationState) -> PolicyIterationState:
        return self._step(operator, state, in_float32=False)

    def _step(
        self, operator: Operator, state: PolicyIterationState, in_float32: bool
    ) -> PolicyIterationState:
        residual_span = span(state.backup.residual)
        target, budget = state.forcing.aim(residual_span)
        target = jnp.maximum(target, operator.target / 2)
        chosen = state.backup if state.evaluated is None else _greedy_or_held(operator, state, target)
        chain, kept = operator.linearize(chosen), state.kept_chain
        if kept is not None and (in_float32 or operator.dtype == np.float32):
            kept = kept.updated(operator.transitions, chosen.followed)
            chain = chain.replace(transitions=kept.rows)
        if own_loop := traits_of(self.evaluator).correction:
            budget = jnp.clip(state.num_matvecs // BUDGET_DIVISOR, FIRST_BUDGET, budget)
            correction, used = own_loop(chain, target, budget, in_float32)
        else:
            correction, used = _run(self.evaluator, chain, target, budget)

        backup, values = corrected(operator, state.backup, correction)
        forcing = state.forcing.after(residual_span, span(backup.residual), operator.discount)
        num_matvecs = state.num_matvecs + used + operator.cost
        policy = None if state.evaluated is None else chosen.followed
        return PolicyIterationState(values, backup, num_matvecs, forcing, policy, kept)


def _greedy_or_held(operator: Operator, state: PolicyIterationState, target: Array) -> Backup:
    """The backup of the policy to evaluate. If the steps may cycle, the last one stays until it is done."""
    greedy = Backup(state.backup.values, state.backup.residual, state.backup.followed)
    held = operator.hold(greedy, state.evaluated, state.forcing.may_cycle)
    rounding = 4 * operator.product_error * span(held.values)
    return select(span(held.residual) > jnp.maximum(target, rounding), held, greedy)


class _Evaluation(NamedTuple):
    steps: Array
    state: object  # the method's
    best: Array
    best_span: Array
    own_matvecs: Array  # beside the method's


def _run(method: Method, operator: PolicyOperator, target: Array, max_steps: Array) -> tuple[Array, Array]:
    """Step a method from zero. Its best iterate counts, so at worst this is a step of value iteration."""
    assert operator.rewards is not None
    check_steps(method, "evaluator", "VI")

    def unfinished(now: _Evaluation) -> Array:
        return (now.best_span > target) & (now.steps < max_steps)

    def advance(now: _Evaluation) -> _Evaluation:
        state = method.step(operator, now.state)
        backup, cost = latest_backup(operator, state)
        residual_span = span(backup.residual)
        best = jnp.where(residual_span < now.best_span, backup.values + backup.residual, now.best)
        return _Evaluation(
            now.steps + 1, state, best, jnp.fmin(now.best_span, residual_span), now.own_matvecs + cost
        )

    state, zero = method.init(operator, jnp.zeros_like(operator.rewards)), jnp.int32(0)
    last = varying.while_loop(
        unfinished, advance, _Evaluation(zero, state, operator.rewards, span(operator.rewards), zero)
    )
    return last.best, products_used(operator, last.state, last.steps) + last.own_matvecs
