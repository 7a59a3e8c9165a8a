"""The sweep from the last period to the first."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jddvi._base import varying
from jddvi._base.entry import quickly_compiled
from jddvi._base.pytree import PyTree, moving_jvp, static
from jddvi.bellman.builders import undiscounted_operator
from jddvi.bellman.operators import ControlOperator
from jddvi.mdp import MDP
from jddvi.mdp.ends import Ends
from jddvi.mdp.periods import Models
from jddvi.mdp.policies import storage_policy
from jddvi.mdp.schedules import Schedule
from jddvi.mdp.stored import pad_states, visible
from jddvi.solvers.finite_horizon.faults import has_valid_amounts
from jddvi.solvers.finite_horizon.period import Level, Period, as_ones, takes_allowed_actions
from jddvi.solvers.solution import Plan


class HorizonProblem(PyTree):
    models: Models
    policy: Schedule | None
    final_values: Array
    rewards: Array | None
    temperature: Array | None
    horizon: int = static()
    first_period_only: bool = static()
    may_be_doomed: bool = static()  # following −inf costs a second product in each period


class Stage(NamedTuple):
    """What the periods that have one model share. `Period` describes the parts."""

    control: ControlOperator
    ends: Ends
    sums: Array | None
    own_rewards: Array | None  # (S, A), if others replace them


class _Sweep(NamedTuple):
    """Before period `t`: the `later` values, and the table of all so far and its bound, if they are kept."""

    later: Level
    is_valid: Array
    t: Array
    table: Array | None
    bound: Array


@quickly_compiled
def plan_backward(problem: HorizonProblem) -> tuple[Plan, Array]:
    return _differentiable_sweep(problem)


@jax.custom_jvp
def _differentiable_sweep(problem: HorizonProblem) -> tuple[Plan, Array]:
    return _sweep(problem, for_derivatives=False)


@functools.partial(_differentiable_sweep.defjvp, symbolic_zeros=True)
def _sweep_jvp(primals: tuple[HorizonProblem], tangents: tuple[HorizonProblem]) -> Any:
    """Differentiates the sweep that normalises its rows, with respect to only those leaves that move."""
    return moving_jvp(functools.partial(_sweep, for_derivatives=True), primals[0], tangents[0])


def _sweep(problem: HorizonProblem, *, for_derivatives: bool) -> tuple[Plan, Array]:
    """The plan, and whether the input is valid."""
    models, horizon, schedule = problem.models, problem.horizon, problem.policy
    mdp = models.at(horizon)
    last_stage, final_values = _stage(problem, mdp, for_derivatives), pad_states(mdp, problem.final_values)
    final = Level.of(final_values, _final_ends(last_stage.ends, final_values))

    def period_at(t: Array) -> tuple[Period, Array]:
        model = models.at(t)
        operator, ends, sums, own = _stage(problem, model, for_derivatives) if models.varies else last_stage
        is_model = operator.is_valid & has_valid_amounts(model) if models.varies else None
        policy, valid = None, jnp.array(True)
        if problem.rewards is not None:
            operator, valid = _with_rewards(operator, own, pad_states(mdp, problem.rewards[t]))
        if schedule is not None:
            policy, is_policy = storage_policy(mdp, schedule.at(t))
            valid &= is_policy & takes_allowed_actions(*lax.stop_gradient((operator, policy)))
        return Period.of(operator, ends, policy, sums), valid if is_model is None else valid & is_model

    varies = models.varies or problem.rewards is not None or (schedule is not None and schedule.varies)
    fixed = None if varies else period_at(jnp.int32(0))

    # Reverse mode keeps only the values of each period, and computes the rest again.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def back_up(later: Level, valid: Array, t: Array) -> tuple[Level, Array, tuple[Array, ...]]:
        period, is_valid = fixed or period_at(t)
        level, decision = period.back_up(later)
        return level, valid & is_valid, tuple(visible(mdp, x.T) for x in decision)

    def step(now: _Sweep, _: None) -> tuple[_Sweep, tuple[Array, ...] | None]:
        level, valid, decision = back_up(now.later, now.is_valid, now.t)
        if now.table is None:
            return _Sweep(level, valid, now.t - 1, None, now.bound), None
        # Written in place, since joining the final values to the others would copy them all.
        table = lax.dynamic_update_index_in_dim(now.table, visible(mdp, level.shown()), now.t, 0)
        return _Sweep(level, valid, now.t - 1, table, jnp.maximum(now.bound, level.error)), decision

    control, valid = last_stage.control, jnp.isfinite(final.error)
    if not models.varies or horizon == 0:  # otherwise each period checks its own
        valid &= control.is_valid & (mdp.discount >= 0) & (mdp.discount <= 1)
    values, bound, last = visible(mdp, final.shown())[None], final.error, jnp.int32(horizon - 1)
    if horizon == 0:
        shape = (0, mdp.num_states, mdp.num_actions)
        decisions = [jnp.zeros(shape, mdp.dtype)] * 2 if control.is_soft else [jnp.zeros(shape[:2], np.int32)]
    elif problem.first_period_only:
        # The first period stands apart, so that the compiler can drop the policies of the others.
        end, _ = varying.scan(step, _Sweep(final, valid, last, None, bound), length=horizon - 1)
        level, valid, decision = back_up(end.later, end.is_valid, jnp.int32(0))
        values, bound, decisions = visible(mdp, level.shown())[None], level.error, [x[None] for x in decision]
    else:
        start = _Sweep(final, valid, last, jnp.broadcast_to(values, (horizon + 1, mdp.num_states)), bound)
        end, decisions = varying.scan(step, start, length=horizon, reverse=True)
        assert end.table is not None
        valid, values, bound = end.is_valid, end.table, end.bound

    # A factor, and not `where`, so that the derivatives are NaN too.
    is_sound = valid & jnp.isfinite(bound)
    factor = jnp.where(is_sound, 1, jnp.nan).astype(mdp.dtype)
    policy, *logs = [x * factor for x in decisions] if control.is_soft else decisions
    return Plan(values * factor, policy, jnp.where(is_sound, bound, jnp.inf), *logs), valid


def _stage(problem: HorizonProblem, mdp: MDP, for_derivatives: bool) -> Stage:
    control = undiscounted_operator(mdp, problem.temperature).replace(discount=mdp.discount)
    ends, size = Ends.given(mdp), control.num_states
    if not problem.may_be_doomed:
        ends = ends.replace(doomed=None)
    elif ends.values is None:  # `Ends` follows −inf only where there are terminal values
        nowhere = jnp.zeros(size, bool)
        ends = Ends(nowhere if ends.terminal is None else ends.terminal, jnp.zeros(size, mdp.dtype), nowhere)
    sums = as_ones(control.transitions.expect(jnp.ones(size, mdp.dtype))) if for_derivatives else None
    own_rewards = None if problem.rewards is None else control.map_q(lambda rewards, _: rewards, None).T
    return Stage(control, ends, sums, own_rewards)


def _final_ends(ends: Ends, final_values: Array) -> Ends:
    """The states whose values are known after the last period."""
    if ends.terminal is None or ends.doomed is None:
        return ends
    return ends.replace(doomed=jnp.where(ends.terminal, ends.doomed, final_values == -jnp.inf))


def _with_rewards(control: ControlOperator, own: Any, given: Array) -> tuple[ControlOperator, Array]:
    """The operator with one period's rewards (S, A), and whether they are valid."""
    is_kept = own == -jnp.inf if control.terminal is None else (own == -jnp.inf) | control.terminal[:, None]
    rewards = jnp.where(is_kept, own, given)
    is_valid = (rewards < jnp.inf).all() & (rewards > -jnp.inf).any(axis=1).all()
    return control.replace(rewards=rewards), is_valid
