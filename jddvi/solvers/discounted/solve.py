"""From an answer to the `Solution` that users get, with its policy and its derivatives."""

import jax.numpy as jnp
from jax import Array, lax

from jddvi.bellman.builders import control_operator
from jddvi.mdp import MDP
from jddvi.mdp.episodes import visible
from jddvi.mdp.model import row_rewards
from jddvi.solvers.discounted.answer import Answer
from jddvi.solvers.discounted.certificate import Criterion
from jddvi.solvers.discounted.stopping import Limits, StoppingRule
from jddvi.solvers.implicit import fixed_point, softmax_backup
from jddvi.solvers.problem import Problem
from jddvi.solvers.solution import Solution, Status, has_derivatives
from jddvi.transitions import Slots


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
