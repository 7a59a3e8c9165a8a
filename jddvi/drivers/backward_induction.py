"""`backward_induction`: values and policies over a finite horizon."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from jddvi._base import checks, varying
from jddvi._base.entry import compiled, transferring
from jddvi._base.numerics import is_concrete
from jddvi._base.pytree import PyTree, static
from jddvi._base.types import Numbers
from jddvi._base.warning import warn
from jddvi.bellman.builders import undiscounted_operator
from jddvi.bellman.operators import ControlOperator
from jddvi.mdp import MDP
from jddvi.mdp.discounts import with_one_discount
from jddvi.mdp.ends import Ends
from jddvi.mdp.episodes import pad_states, visible
from jddvi.mdp.labels import check_labels
from jddvi.mdp.model import for_solving
from jddvi.mdp.policies import storage_policy
from jddvi.mdp.schedules import Schedule, in_period
from jddvi.mdp.validation import check_model, check_temperature
from jddvi.solvers.finite_horizon import Level, Period, as_ones, takes_allowed_actions
from jddvi.solvers.solution import ConvergenceWarning


class Plan(PyTree):
    """What `backward_induction` returns: values and a policy for each of T periods.

    With `first_period_only`, the first axis of each array has length 1.

    Attributes:
        values: (T + 1, S). Row t is what each state is worth at the start of period t, and the last row
            holds the final values. A state that cannot avoid −inf in the time left is worth −inf.
        policy: actions (T, S) that are greedy for the next row of `values`, the lowest on a tie; with a
            temperature, the softmax probabilities (T, S, A).
        error_bound: a proven bound on the largest error in `values`. It is infinite, and the values are NaN,
            if they overflow or if traced input is not valid.
        log_policy: with a temperature, the logarithm of `policy`, as in `Solution`. Otherwise None.
    """

    values: Array
    policy: Array
    error_bound: Array
    log_policy: Array | None = None


@transferring
def backward_induction(
    mdp: MDP,
    horizon: int,
    *,
    policy: Numbers | None = None,
    final_values: Numbers | None = None,
    rewards: Numbers | None = None,
    temperature: ArrayLike | None = None,
    first_period_only: bool = False,
) -> Plan:
    """Find the optimal values and actions over a finite horizon of T periods, or the values of a policy.

    For t from T − 1 down to 0, it computes

        V_t(s) = max_a r_t(s, a) + γ Σ_s' P(s' | s, a) V_{t+1}(s').

    The discount may be 1. A terminal state is worth its terminal value in every period. It works under `jit`
    and `vmap`, and has derivatives in forward and reverse mode.

    Args:
        mdp: the model.
        horizon: T, 0 or more. It is static under `jit`.
        policy: a policy to evaluate: integer actions (S,) or (T, S), or floating-point probabilities (S, A)
            or (T, S, A). As in `evaluate`, the returned `policy` is then greedy for this policy's values.
        final_values: V_T, as (S,), by default zeros. −inf marks a state that the last period must avoid.
            Entries of terminal states are not used.
        rewards: (T, S, A), to use instead of the model's. Actions that the model does not allow stay masked,
            and −inf masks an action for one period. Entries of terminal states are not used.
        temperature: τ > 0 replaces the maximum over actions by τ·logsumexp(Q/τ).
        first_period_only: keep only `values[:1]` and `policy[:1]`, so that memory does not grow with T.

    Returns:
        A `Plan` with the `values` (T + 1, S), the `policy` (T, S) and the `error_bound`.

    Raises:
        ValueError: if `horizon` is negative or not an integer, an array has the wrong shape or an entry that
            is not valid, or both a policy and a temperature are given.

    Warns:
        ConvergenceWarning: if the values are NaN, because they overflow or the computation finds a fault in
            the input. Under `jit` and `vmap`, check that `error_bound` is finite instead.

    Example:
        >>> moves = [[[1, 0], [0, 1]], [[0, 1], [1, 0]]]  # actions: stay, switch
        >>> mdp = jddvi.MDP.from_dense(moves, rewards=[0, 1], discount=0.9)
        >>> plan = jddvi.backward_induction(mdp.replace(discount=1), horizon=3)
        >>> print(plan.values[:, 0], plan.policy[:, 0])
        [2. 1. 0. 0.] [1 1 0]
    """
    check_model(mdp)
    horizon = checks.check_count(horizon, "horizon", minimum=0)
    check_labels(mdp, final_values=final_values, rewards=rewards)
    final_values = _check_final_values(mdp, final_values)
    problem = _Problem(
        with_one_discount(for_solving(mdp)),
        None if policy is None else Schedule.checked(mdp, policy, horizon),
        final_values,
        _check_rewards(mdp, rewards, horizon),
        check_temperature(mdp, temperature, policy),
        horizon,
        bool(first_period_only),
        any(map(_may_be_doomed, (final_values, mdp.stored_terminal_values))),
    )
    plan, valid = _plan(problem)
    bound = lax.stop_gradient(plan.error_bound)
    if is_concrete(valid) and not valid:
        _explain(mdp, problem, policy)
    elif is_concrete(valid, bound) and not np.isfinite(bound):
        warn(f"The values overflow {mdp.dtype}, and are NaN: scale the rewards down.", ConvergenceWarning)
    return plan


class _Problem(PyTree):
    mdp: MDP
    policy: Schedule | None
    final_values: Array
    rewards: Array | None
    temperature: Array | None
    horizon: int = static()
    first_period_only: bool = static()
    may_be_doomed: bool = static()  # following −inf costs a second product in each period

    @property
    def compiles_quickly(self) -> bool:
        return self.mdp.transitions.compiles_quickly


@compiled
def _plan(problem: _Problem) -> tuple[Plan, Array]:
    return _differentiable_sweep(problem)


@jax.custom_jvp
def _differentiable_sweep(problem: _Problem) -> tuple[Plan, Array]:
    return _sweep(problem, for_derivatives=False)


@functools.partial(_differentiable_sweep.defjvp, symbolic_zeros=True)
def _sweep_jvp(primals: tuple[_Problem], tangents: tuple[_Problem]) -> Any:
    """Differentiates the sweep that normalises its rows, with respect to only those leaves that move."""
    leaves, structure = jax.tree.flatten(primals)
    changes = {i: x for i, x in enumerate(jax.tree.leaves(tangents)) if not isinstance(x, SymbolicZero)}

    def sweep(moving: dict[int, Array]) -> tuple[Plan, Array]:
        (problem,) = jax.tree.unflatten(structure, [moving.get(i, leaf) for i, leaf in enumerate(leaves)])
        return _sweep(problem, for_derivatives=True)

    return jax.jvp(sweep, ({i: leaves[i] for i in changes},), (changes,))


def _sweep(problem: _Problem, *, for_derivatives: bool) -> tuple[Plan, Array]:
    """The plan, and whether the input is valid."""
    mdp, horizon, schedule = problem.mdp, problem.horizon, problem.policy
    control = undiscounted_operator(mdp, problem.temperature).replace(discount=mdp.discount)
    final_values = pad_states(mdp, problem.final_values)
    ends, final_ends = _ends(problem, final_values)
    final = Level.of(final_values, final_ends)
    sums = as_ones(control.transitions.expect(jnp.ones_like(final_values))) if for_derivatives else None
    own_rewards = None if problem.rewards is None else control.map_q(lambda rewards, _: rewards, None).T

    def period_at(t: Array) -> tuple[Period, Array]:
        operator, policy, valid = control, None, jnp.array(True)
        if problem.rewards is not None:
            operator, valid = _with_rewards(control, own_rewards, pad_states(mdp, problem.rewards[t]))
        if schedule is not None:
            policy, is_policy = storage_policy(mdp, schedule.at(t))
            valid &= is_policy & takes_allowed_actions(*lax.stop_gradient((operator, policy)))
        return Period.of(operator, ends, policy, sums), valid

    varies = problem.rewards is not None or (schedule is not None and schedule.varies)
    fixed = None if varies else period_at(jnp.int32(0))

    # Reverse mode keeps only the values of each period, and computes the rest again.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def back_up(later: Level, valid: Array, t: Array) -> tuple[Level, Array, tuple[Array, ...]]:
        period, is_valid = fixed or period_at(t)
        level, decision = period.back_up(later)
        return level, valid & is_valid, tuple(visible(mdp, x.T) for x in decision)

    def step(carry: tuple[Any, ...], _: None) -> tuple[tuple[Any, ...], Any]:
        later, valid, t, table, worst = carry
        level, valid, decision = back_up(later, valid, t)
        if table is None:
            return (level, valid, t - 1, None, worst), None
        # Written in place, since joining the final values to the others would copy them all.
        table = lax.dynamic_update_index_in_dim(table, visible(mdp, level.shown()), t, 0)
        return (level, valid, t - 1, table, jnp.maximum(worst, level.error)), decision

    valid = control.is_valid & (mdp.discount >= 0) & (mdp.discount <= 1) & jnp.isfinite(final.error)
    values, bound, last = visible(mdp, final.shown())[None], final.error, jnp.int32(horizon - 1)
    if horizon == 0:
        shape = (0, mdp.num_states, mdp.num_actions)
        decisions = [jnp.zeros(shape, mdp.dtype)] * 2 if control.is_soft else [jnp.zeros(shape[:2], np.int32)]
    elif problem.first_period_only:
        # The first period stands apart, so that the compiler can drop the policies of the others.
        (level, valid, *_), _ = varying.scan(step, (final, valid, last, None, bound), length=horizon - 1)
        level, valid, decision = back_up(level, valid, jnp.int32(0))
        values, bound, decisions = visible(mdp, level.shown())[None], level.error, [x[None] for x in decision]
    else:
        start = final, valid, last, jnp.broadcast_to(values, (horizon + 1, mdp.num_states)), bound
        (_, valid, _, values, bound), decisions = varying.scan(step, start, length=horizon, reverse=True)

    # A factor, and not `where`, so that the derivatives are NaN too.
    is_sound = valid & jnp.isfinite(bound)
    factor = jnp.where(is_sound, 1, jnp.nan).astype(mdp.dtype)
    policy, *logs = [x * factor for x in decisions] if control.is_soft else decisions
    return Plan(values * factor, policy, jnp.where(is_sound, bound, jnp.inf), *logs), valid


def _ends(problem: _Problem, final_values: Array) -> tuple[Ends, Ends]:
    """The states whose values are known in every period, and those that are after the last."""
    ends = Ends.given(problem.mdp)
    if not problem.may_be_doomed:
        return (ends.replace(doomed=None),) * 2
    if ends.values is None:  # `Ends` follows −inf only where there are terminal values
        nowhere = jnp.zeros(len(final_values), bool)
        ends = Ends(
            nowhere if ends.terminal is None else ends.terminal, jnp.zeros_like(final_values), nowhere
        )
    assert ends.terminal is not None and ends.doomed is not None
    return ends, ends.replace(doomed=jnp.where(ends.terminal, ends.doomed, final_values == -jnp.inf))


def _with_rewards(control: ControlOperator, own: Any, given: Array) -> tuple[ControlOperator, Array]:
    """The operator with one period's rewards (S, A), and whether they are valid."""
    is_kept = own == -jnp.inf if control.terminal is None else (own == -jnp.inf) | control.terminal[:, None]
    rewards = jnp.where(is_kept, own, given)
    return control.replace(rewards=rewards), (rewards < jnp.inf).all() & (rewards > -jnp.inf).any(
        axis=1
    ).all()


def _check_final_values(mdp: MDP, values: Any) -> Any:
    given = checks.as_array(np.zeros(mdp.num_states) if values is None else values, "final_values")
    xp, is_doomed = checks.namespace(given), given == -np.inf
    finite = checks.check_values(xp.where(is_doomed, 0, given), "final_values", mdp.num_states, mdp.dtype)
    # A traced number that overflows in the cast must not pass for −inf.
    return xp.where(is_doomed, -np.inf, xp.where(finite == -np.inf, np.nan, finite))


def _check_rewards(mdp: MDP, rewards: Any, horizon: int) -> Any:
    if rewards is None:
        return None
    rewards, shape = checks.as_rewards(rewards), (horizon, mdp.num_states, mdp.num_actions)
    if rewards.shape != shape:
        raise ValueError(
            f"rewards must have shape (horizon, S, A) = {shape}, not {rewards.shape}: "
            "for the same rewards in every period, use mdp.replace(rewards=...)"
        )
    return rewards if rewards.dtype == mdp.dtype else checks.cast_rewards(rewards, mdp.dtype)


def _may_be_doomed(values: Any) -> bool:
    return values is not None and not (is_concrete(values) and np.isfinite(np.asarray(values)).all())


def _explain(mdp: MDP, problem: _Problem, policy: Any) -> None:
    """Raise the fault of input that varies by period. One that the host cannot find gets a warning."""
    if problem.policy is not None:
        problem.policy.explain(mdp, policy)
    if problem.rewards is not None and is_concrete(problem.rewards, mdp):
        allowed, terminal = np.asarray(mdp.rewards) > -np.inf, jax.tree.map(np.asarray, mdp.terminal)
        for period, rewards in enumerate(np.asarray(problem.rewards)):
            with in_period(period):
                checks.check_rewards(rewards, allowed, terminal)
    warn(
        "The values are NaN: the policy takes an action that is not allowed or has a reward of -inf, or a "
        "probability, reward, discount, temperature or final value is not valid.",
        ConvergenceWarning,
    )
