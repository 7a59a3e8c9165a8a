"""`solve_average` and `evaluate_average`."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jddvi._base import checks
from jddvi._base.entry import compiled, repeatable, transferring
from jddvi._base.numerics import magnitude, midrange, span, unit_roundoff
from jddvi._base.pytree import PyTree, stop_gradient
from jddvi._base.types import Numbers
from jddvi._base.user_code.tracing import is_traced
from jddvi.bellman.undiscounted import chain_without_discount, operator_without_discount
from jddvi.linear.search import Search
from jddvi.mdp import MDP
from jddvi.mdp.episodes import pad_states, visible
from jddvi.mdp.labels import check_labels
from jddvi.mdp.model import for_solving
from jddvi.mdp.policies import check_policy
from jddvi.mdp.validation import check_model
from jddvi.solvers.average import Average, gain_and_values
from jddvi.solvers.discounted.certificate import MOST_STEPS
from jddvi.solvers.discounted.stopping import DIGITS, Limits
from jddvi.solvers.problem import check_limits
from jddvi.solvers.progress import Listener, notify, optional_listener
from jddvi.solvers.runner import Glance, run_on_host, run_traced
from jddvi.solvers.solution import AverageSolution, Status, first_status, has_derivatives, report


@transferring
def solve_average(
    mdp: MDP,
    *,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    initial_values: Numbers | None = None,
    progress: bool | Listener = False,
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

    Returns:
        The gain with its error bound, the relative values, and a policy that is greedy for them.

    Raises:
        TypeError: if `mdp` is not an `MDP`.
        ValueError: if `mdp` is a batch of models, or an option is out of range or has the wrong shape.

    Example:
        >>> moves = [[[1, 0], [0, 1]], [[0, 1], [1, 0]]]  # actions: stay, switch
        >>> mdp = jddvi.MDP.from_dense(moves, rewards=[0, 1], discount=0.9)
        >>> best = jddvi.solve_average(mdp)
        >>> print(f"{best.gain:.3f}", best.policy)
        1.000 [1 0]
    """
    return _run(mdp, None, tol, max_steps, initial_values, progress)


@transferring
def evaluate_average(
    mdp: MDP,
    policy: Numbers,
    *,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    initial_values: Numbers | None = None,
    progress: bool | Listener = False,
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
    return _run(mdp, policy, tol, max_steps, initial_values, progress)


class _Problem(PyTree):
    mdp: MDP
    policy: Array | None
    limits: Limits

    @property
    def compiles_quickly(self) -> bool:
        return self.mdp.transitions.compiles_quickly

    def equation(self) -> Average:
        return Average(operator_without_discount(*stop_gradient((self.mdp, self.policy))))

    def aim(self, search: Search) -> Array:
        """The span of a residual that meets the tolerance or, if none can, that is only rounding."""
        room = self.limits.tol - search.rounding
        return jnp.where(room > 0, 1.9 * room, search.rounding)

    def advance(self, equation: Average, search: Search, most_steps: Any) -> tuple[Search, Glance]:
        def gives_up(search: Search) -> Array:
            return self.limits.end(search) | search.faults.any() | ~equation.operator.is_valid

        search = search.advance(equation, self.aim, gives_up, most_steps)
        return search, Glance(
            search.is_over,
            search.num_steps,
            search.num_matvecs,
            _bound(search.size, search.rounding),
            search.best,
        )


def _run(mdp: MDP, policy: Any, tol: Any, max_steps: Any, values: Any, progress: Any) -> AverageSolution:
    check_model(mdp)
    policy = None if policy is None else check_policy(mdp, policy)
    if values is not None:
        check_labels(mdp, initial_values=values)
        values = checks.check_values(values, "initial_values", mdp.num_states, mdp.dtype)
    problem = _Problem(for_solving(mdp), policy, check_limits(tol, max_steps, mdp))
    listener = optional_listener(progress)
    if listener is None:
        return report(_solve(problem, values, None))
    if is_traced(problem, values):
        solution = _solve(problem, values, Partial(listener))
    else:
        search = _start(problem, values)
        search = run_on_host(repeatable(_advance, problem, search, jnp.int32(0)), search, listener)
        solution = _finish(problem, search)
    notify(listener, solution.num_steps, solution.num_matvecs, solution.error_bound, finished=True)
    return report(solution)


@compiled
def _solve(problem: _Problem, values: Array | None, listener: Listener | None) -> AverageSolution:
    equation, fixed, search = problem.equation(), *stop_gradient((problem, _start(problem, values)))
    if listener is None:
        return _solution(problem, equation, fixed.advance(equation, search, MOST_STEPS)[0])
    return _solution(problem, equation, run_traced(Partial(fixed.advance, equation), search, listener))


@compiled
def _start(problem: _Problem, values: Array | None) -> Search:
    if values is None:
        return Search.start(jnp.zeros(problem.mdp.transitions.num_states, problem.mdp.dtype))
    return Search.start(pad_states(problem.mdp, jnp.where(jnp.isfinite(values).all(), values, 0)))


@compiled
def _advance(problem: _Problem, search: Search, most_steps: Array) -> tuple[Search, Glance]:
    return problem.advance(problem.equation(), search, most_steps)


@compiled
def _finish(problem: _Problem, search: Search) -> AverageSolution:
    return _solution(problem, problem.equation(), search)


def _solution(problem: _Problem, equation: Average, search: Search) -> AverageSolution:
    mdp, limits, operator = problem.mdp, stop_gradient(problem.limits), equation.operator
    backup = operator.backup(search.best)
    actions, cost = backup.policy, operator.cost
    if mdp.num_actions == 1:
        actions = jnp.zeros_like(search.best, jnp.int32)
    elif problem.policy is not None:
        control = operator_without_discount(stop_gradient(mdp), None)
        actions, cost = control.backup(search.best).policy, cost + control.cost
    assert actions is not None
    chain = chain_without_discount(mdp, visible(mdp, actions) if problem.policy is None else problem.policy)
    assert chain.rewards is not None

    bound = _bound(span(backup.residual), equation.rounding(backup))
    is_unfinished = (search.size > problem.aim(search)) & ~search.has_settled
    scale = jnp.maximum(
        magnitude(stop_gradient(chain.rewards)), operator.reward_error.max() / unit_roundoff(mdp.dtype)
    )
    has_digits = bound <= DIGITS * scale + 8 * operator.underflow
    status = first_status(
        {
            Status.INVALID_MODEL: ~operator.is_valid,
            Status.DIVERGED: ~jnp.isfinite(bound) | ~jnp.isfinite(search.values).all(),
            Status.CONVERGED: jnp.where(
                limits.is_automatic, has_digits & ~is_unfinished, bound <= limits.tol
            ),
            Status.MULTICHAIN: search.faults.any(),
            Status.MAX_STEPS: is_unfinished,
        }
    )
    trusted = has_derivatives(status)
    gain, values = gain_and_values(chain, midrange(backup.residual), search.best - search.best[0], trusted)
    invalid = jnp.where(operator.is_valid, 0, jnp.nan).astype(mdp.dtype)
    return AverageSolution(
        gain=gain + invalid,
        values=visible(mdp, values) + invalid,
        policy=visible(mdp, actions),
        error_bound=jnp.where(operator.is_valid, bound, jnp.inf),
        converged=status == Status.CONVERGED,
        status=status,
        num_steps=search.num_steps,
        num_matvecs=search.num_matvecs + cost,
    )


def _bound(spread: Array, rounding: Array) -> Array:
    bound = (spread / 2 + rounding) * (1 + 4 * unit_roundoff(spread.dtype))
    return jnp.where(jnp.isnan(bound), jnp.inf, bound)
