"""From an answer to the `Solution` that users get, with its policy and its derivatives."""

import jax.numpy as jnp
from jax import Array, lax

from jddvi._base.entry import compiled
from jddvi._base.numerics import unit_roundoff
from jddvi._base.pytree import stop_gradient
from jddvi.bellman.builders import control_operator
from jddvi.mdp import MDP
from jddvi.mdp.episodes import visible
from jddvi.mdp.model import row_rewards
from jddvi.solvers.discounted.answer import Answer
from jddvi.solvers.discounted.certificate import Criterion
from jddvi.solvers.discounted.refinement import Refiner
from jddvi.solvers.discounted.stopping import StoppingRule
from jddvi.solvers.implicit import fixed_point, softmax_backup
from jddvi.solvers.limits import Limits
from jddvi.solvers.problem import Problem
from jddvi.solvers.solution import Solution
from jddvi.solvers.status import Status, has_derivatives
from jddvi.transitions import Slots


@compiled
def _solve(problem: Problem, limits: Limits, *, refines: bool) -> tuple[Solution, Answer]:
    criterion = problem.criterion()
    # The iteration is not differentiated: `finish` attaches the derivatives of the fixed point.
    loop, values = stop_gradient((problem.loop(criterion, limits), problem.start_values(criterion)))
    answer = Answer.of(loop, loop.advance(loop.start(values)))
    if refines:
        answer = Refiner(loop.rule, bool(problem.rough)).refine(answer, values)
    return finish(problem, criterion, limits, answer), answer


@compiled
def _refine(problem: Problem, limits: Limits, answer: Answer) -> Solution:
    criterion = problem.criterion()
    rule, guess, answer = stop_gradient(
        (StoppingRule(criterion, limits), problem.start_values(criterion), answer)
    )
    return finish(problem, criterion, limits, Refiner(rule, bool(problem.rough)).refine(answer, guess))


def finish(problem: Problem, criterion: Criterion, limits: Limits, answer: Answer) -> Solution:
    mdp, ends, num_matvecs = problem.mdp, criterion.ends, answer.num_matvecs
    status = answer.status(lax.stop_gradient(StoppingRule(criterion, limits)))
    invalid = status == Status.INVALID_MODEL

    actions = answer.policy
    if problem.temperature is None and mdp.num_actions == 1:
        actions = jnp.zeros(len(answer.radii), jnp.int32)
    elif problem.temperature is None and actions is None:  # after an evaluation, one step of improvement
        operator = control_operator(lax.stop_gradient(mdp), None, ends.doomed)
        actions = operator.backup_by_state(answer.point.values).policy
        num_matvecs += mdp.num_actions

    trusted = has_derivatives(status)
    point = fixed_point(criterion, answer.point, actions, trusted)
    # Added, and not put in by `where`, so that the derivatives of an invalid model stay NaN.
    values = ends.reveal(point.values) + jnp.where(invalid, jnp.nan, 0).astype(mdp.dtype)

    log_policy = None
    if actions is None:
        soft = criterion.replace(operator=control_operator(mdp, problem.temperature, ends.doomed))
        policy, log_policy = (
            visible(mdp, jnp.where(invalid, jnp.nan, x.T)) for x in softmax_backup(soft, point)[1:]
        )
        num_matvecs += mdp.num_actions
    else:
        policy = visible(
            mdp, actions if problem.policy is not None else _lowest_if(ends.doomed, actions, mdp)
        )
    return Solution(
        values=visible(mdp, values),
        policy=policy,
        error_bound=jnp.where(invalid, jnp.inf, answer.error_bound),
        converged=status == Status.CONVERGED,
        status=status,
        num_steps=answer.num_steps,
        num_matvecs=num_matvecs,
        rescued=answer.rescued,
        log_policy=log_policy,
    )


def _lowest_if(doomed: Array | None, actions: Array, mdp: MDP) -> Array:
    """In a doomed state all allowed actions tie."""
    if doomed is None:
        return actions

    def lowest(_: Array, rewards: Array, slots: Slots) -> Array:
        return slots.action_in((rewards > -jnp.inf).argmax(axis=0).astype(jnp.int32))

    unused = jnp.zeros(len(actions), mdp.dtype)
    return jnp.where(doomed, mdp.transitions.reduce_rows(lowest, unused, row_rewards(mdp)), actions)


@compiled
def _value_bounds(problem: Problem, limits: Limits) -> tuple[Array, Array]:
    problem = lax.stop_gradient(problem)
    criterion = problem.criterion()
    loop, values = problem.loop(criterion, limits), problem.start_values(criterion)
    first = Answer.of(loop, loop.advance(loop.start(values)))
    first = first.replace(needs_refinement=criterion.operator.is_valid & jnp.isfinite(first.error_bound))
    refined = Refiner(loop.rule, bool(problem.rough), wants_intervals=True).refine(first, values)

    def shown(end: Array) -> Array:
        return visible(
            problem.mdp, jnp.where(criterion.operator.is_valid, criterion.ends.reveal(end), jnp.nan)
        )

    # The first interval is the tighter one where the chain mixes quickly.
    (low, high), (refined_low, refined_high) = _interval(first), _interval(refined)
    return shown(jnp.maximum(low, refined_low)), shown(jnp.minimum(high, refined_high))


def _interval(answer: Answer) -> tuple[Array, Array]:
    values = jnp.where(jnp.isfinite(answer.radii), answer.point.values, 0)
    # Widened by what the sum and the difference may round away.
    radii = answer.radii + 4 * unit_roundoff(values.dtype) * (jnp.abs(values) + answer.radii)
    return values - radii, values + radii
