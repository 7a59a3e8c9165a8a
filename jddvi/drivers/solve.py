"""`solve` and `evaluate`."""

import os
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jddvi.bellman.builders import control_operator
from jddvi.criteria.base import Criterion
from jddvi.drivers.arguments import Problem, check_limits
from jddvi.drivers.implicit import fixed_point, softmax_backup
from jddvi.drivers.loop import Run
from jddvi.drivers.monitor.progress import Listener
from jddvi.drivers.monitor.segments import solve_in_segments
from jddvi.drivers.solution import Solution, Status, report
from jddvi.drivers.stopping import Limits
from jddvi.mdp import MDP
from jddvi.mdp.episodes import visible, zero_at
from jddvi.methods.base import Method


def solve(
    mdp: MDP,
    *,
    method: Method | None = None,
    tol: Any = None,
    max_steps: Any = None,
    initial_values: Any = None,
    temperature: Any = None,
    progress: bool | Listener = False,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60.0,
) -> Solution:
    """Find the optimal values and a greedy policy, with a proven bound on the error of the values.

    It works under `jit` and `vmap`, and has implicit derivatives. Outside `jit`, a solve that does not
    converge raises a `ConvergenceWarning`.

    Args:
        mdp: the model.
        method: how to iterate; by default `PolicyIteration()`. If it diverges or stalls, damped value
            iteration goes on from its best iterate.
        tol: the absolute error to reach. By default 1e-10 of the largest value in float64 and 1e-5 in
            float32, or as near to that as rounding allows.
        max_steps: by default 1000 + 100/(1 − γ), which is enough even for value iteration.
        initial_values: (S,), by default zeros.
        temperature: τ > 0 replaces the maximum over actions by τ·logsumexp(Q/τ).
        progress: True shows the bound on stderr as it falls. A function is called with a `Progress` at the
            start, at the end, after each of the first steps and then at growing intervals.
        checkpoint: a file to keep the best values in. If it exists, the solve goes on from it instead of
            `initial_values`, and counts its steps from 0. One of another problem is refused. Not for use
            under `jit`, `vmap` or `grad`.
        checkpoint_seconds: the time between two writes. There is one at the start and at the end too.
    """
    problem = Problem.checked(mdp, None, temperature, method, initial_values)
    return _run(problem, check_limits(tol, max_steps, mdp), progress, checkpoint, checkpoint_seconds)


def evaluate(
    mdp: MDP,
    policy: Any,
    *,
    method: Method | None = None,
    tol: Any = None,
    max_steps: Any = None,
    initial_values: Any = None,
    progress: bool | Listener = False,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60.0,
) -> Solution:
    """Find the values of a policy, with a proven bound on their error.

    The solution's `policy` is greedy for those values: one step of policy improvement.

    Args:
        mdp: the model.
        policy: integer actions (S,), or probabilities (S, A).
        method: how to iterate; by default `AdaptiveDDVI()`. The other options are those of `solve`.
    """
    if policy is None:
        raise ValueError("evaluate needs a policy; use solve for the optimal one")
    problem = Problem.checked(mdp, policy, None, method, initial_values)
    return _run(problem, check_limits(tol, max_steps, mdp), progress, checkpoint, checkpoint_seconds)


def _run(problem: Problem, limits: Limits, progress: Any, checkpoint: Any, seconds: Any) -> Solution:
    if (progress is False or progress is None) and checkpoint is None:
        return report(_solve(problem, limits))
    return report(solve_in_segments(problem, limits, finish, progress, checkpoint, seconds))


@jax.jit
def _solve(problem: Problem, limits: Limits) -> Solution:
    criterion = problem.criterion()
    values = None if problem.initial_values is None else problem.start_values()
    # The iteration is not differentiated: `finish` attaches the derivatives of the fixed point.
    loop, values = lax.stop_gradient((problem.loop(criterion, limits), values))
    return finish(problem, criterion, limits, loop.advance(loop.start(values)))


def finish(problem: Problem, criterion: Criterion, limits: Limits, run: Run) -> Solution:
    """The solution of a run that is over."""
    mdp, loop, certificate = (
        problem.mdp,
        lax.stop_gradient(problem.loop(criterion, limits)),
        run.standing.certificate,
    )
    status = loop.rule.status(run.standing)
    invalid = status == Status.INVALID_MODEL
    values = zero_at(mdp.stored_terminal, run.best.values + certificate.shift)
    values = jnp.where(invalid, jnp.nan, values)
    num_matvecs = loop.num_matvecs(run)

    is_soft = problem.temperature is not None
    actions = None if is_soft else run.best.policy
    if mdp.num_actions == 1:
        actions = jnp.zeros(len(values), jnp.int32)
    elif not is_soft and (actions is None or mdp.stored_terminal is not None):
        # There is no greedy policy yet, or setting the terminal states to 0 may have changed it.
        actions = control_operator(lax.stop_gradient(mdp)).backup(values).policy
        num_matvecs += mdp.num_actions

    trusted = (status == Status.CONVERGED) | (status == Status.PRECISION_LIMIT)
    values = fixed_point(criterion, values, actions, trusted)
    policy = actions
    if is_soft:
        policy = softmax_backup(control_operator(mdp, problem.temperature), values)[1].T
        num_matvecs += mdp.num_actions
    assert policy is not None
    return Solution(
        values=visible(mdp, jnp.where(invalid, values, zero_at(mdp.stored_terminal, values))),
        policy=visible(mdp, policy),
        error_bound=jnp.where(invalid, jnp.inf, certificate.error_bound),
        converged=status == Status.CONVERGED,
        status=status,
        num_steps=run.standing.num_steps,
        num_matvecs=num_matvecs,
        rescued=run.safe_steps > 0,
    )
