"""`solve_average` and `evaluate_average`."""

import functools
import os

from jax.typing import ArrayLike

from jddvi._base import checks
from jddvi._base.entry import transferring
from jddvi._base.types import Numbers
from jddvi._base.user_code.tracing import is_traced
from jddvi.linear.choice import linear_solver
from jddvi.mdp import MDP
from jddvi.mdp.labels import check_labels
from jddvi.mdp.policies import check_policy, is_stochastic
from jddvi.mdp.structure import for_solving
from jddvi.mdp.validation import check_model
from jddvi.solvers.average import (
    solve_for_gain,
)
from jddvi.solvers.limits import check_limits
from jddvi.solvers.problem import Problem
from jddvi.solvers.progress import Listener
from jddvi.solvers.runner import Monitor
from jddvi.solvers.solution import AverageSolution


@transferring
def solve_average(
    mdp: MDP,
    *,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    initial_values: Numbers | None = None,
    progress: bool | Listener = False,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60.0,
) -> AverageSolution:
    """Find the highest long-run reward per step, with a proven bound on its error, and a policy for it.

    It solves `g + h(s) = max_a r(s, a) + Σ_s' P(s' | s, a) h(s')` for the gain g and the relative values h.
    The model's discount is not used, and neither are its terminal values: a terminal state pays 0 for ever.
    Periodic chains converge. If the gain depends on the initial state, the status is `MULTICHAIN`.

    It works under `jit` and `vmap`, and has implicit derivatives. Outside `jit`, a solve that does not
    converge raises a `ConvergenceWarning`.

    Args:
        mdp: the model.
        tol: the absolute error of the gain to reach. By default it is as accurate as rounding allows.
        max_steps: the most steps of policy iteration. By default they go on as long as they make progress.
        initial_values: (S,), a guess at the relative values.
        progress: as in `solve`.
        checkpoint: as in `solve`.
        checkpoint_seconds: as in `solve`.

    Returns:
        The gain with its error bound, the relative values, and a policy that is greedy for them.

    Raises:
        TypeError: if `mdp` is not an `MDP`.
        ValueError: if `mdp` is a batch of models, or an option is out of range or has the wrong shape. Also
            if the checkpoint is from a different problem, or is used under `jit`, `vmap` or `grad`.

    Example:
        >>> moves = [[[1, 0], [0, 1]], [[0, 1], [1, 0]]]  # actions: stay, switch
        >>> mdp = jddvi.MDP.from_dense(moves, rewards=[0, 1], discount=0.9)
        >>> best = jddvi.solve_average(mdp)
        >>> print(f"{best.gain:.3f}", best.policy)
        1.000 [1 0]
    """
    return _run(
        mdp, None, tol, max_steps, initial_values, Monitor.checked(progress, checkpoint, checkpoint_seconds)
    )


@transferring
def evaluate_average(
    mdp: MDP,
    policy: Numbers,
    *,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    initial_values: Numbers | None = None,
    progress: bool | Listener = False,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60.0,
) -> AverageSolution:
    """Find a policy's long-run reward per step, with a proven bound on its error.

    The options are those of `solve_average`.

    Args:
        mdp: the model.
        policy: integer actions (S,), or probabilities (S, A).

    Returns:
        The policy's gain with its error bound, and its relative values. The result's `policy` is greedy for
            those, which is one step of policy improvement.

    Raises:
        ValueError: if the policy is not valid, as in `evaluate`, or for the reasons of `solve_average`.

    Example:
        >>> moves = [[[1, 0], [0, 1]], [[0, 1], [1, 0]]]  # actions: stay, switch
        >>> mdp = jddvi.MDP.from_dense(moves, rewards=[0, 1], discount=0.9)
        >>> print(f"{jddvi.evaluate_average(mdp, [1, 1]).gain:.3f}")
        0.500
    """
    if policy is None:
        raise ValueError("evaluate_average needs a policy; use solve_average for the optimal one")
    return _run(
        mdp, policy, tol, max_steps, initial_values, Monitor.checked(progress, checkpoint, checkpoint_seconds)
    )


def _run(
    mdp: MDP,
    policy: Numbers | None,
    tol: ArrayLike | None,
    max_steps: ArrayLike | None,
    guess: Numbers | None,
    monitor: Monitor,
) -> AverageSolution:
    check_model(mdp)
    check_labels(mdp, initial_values=guess)
    solved, policy = for_solving(mdp), None if policy is None else check_policy(mdp, policy)
    if guess is not None:
        guess = checks.check_values(guess, "initial_values", mdp.num_states, mdp.dtype)
    pick = functools.partial(linear_solver, mdp, solved.transitions, mixes=is_stochastic(policy))
    problem = Problem(solved, policy, initial_values=guess, linear=pick(searches=True))
    if is_traced(problem):  # only a derivative needs it
        problem = problem.replace(long_run=pick(searches=False))
    return monitor.conclude(
        solve_for_gain(problem, check_limits(tol, max_steps, mdp), monitor), mdp.state_labels
    )
