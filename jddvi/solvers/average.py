"""The long-run average reward. docs/undiscounted-bounds.md derives its bound."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from jddvi._base import varying
from jddvi._base.batching import when
from jddvi._base.entry import quickly_compiled
from jddvi._base.numerics import extremes, magnitude, midrange, span, unit_roundoff
from jddvi._base.pytree import PyTree, moving_jvp, stop_gradient
from jddvi.bellman import Backup, Operator, PolicyOperator
from jddvi.bellman.builders import chain_without_discount, operator_without_discount
from jddvi.bellman.policy import policy_operator
from jddvi.deflation.adaptive import System, reduce_residual
from jddvi.graph.reach import ancestors, closure, leads_into
from jddvi.linear.base import LinearSolver, Pair
from jddvi.linear.discounted import inverse_row_sums
from jddvi.linear.iteration import MOVING, Lazy
from jddvi.linear.search import Equation, Evaluation, Linearization, Search
from jddvi.linear.undiscounted import deviation, limit, refined
from jddvi.mdp.stored import pad_states, visible
from jddvi.solvers.limits import Limits
from jddvi.solvers.problem import Problem
from jddvi.solvers.progress import Listener
from jddvi.solvers.runner import Glance, Monitor, run_in_program, run_on_host
from jddvi.solvers.solution import AverageSolution
from jddvi.solvers.status import Outcome, Status, has_derivatives
from jddvi.transitions import Storage

TIE_BREAK = 2.0**-10  # of the span of the rewards

_Arguments = tuple[LinearSolver, PolicyOperator, Array, Array, Array]


class Average(Equation):
    """g + h = Th. Whatever h is, the gain g of every state lies between the extremes of Th − h."""

    operator: Operator

    @property
    def num_actions(self) -> int:
        return self.operator.cost

    def linearize(self, search: Search) -> Linearization:
        values, faults = search.values, search.faults
        backup = self.operator.backup(values - midrange(values))
        chain, rounding = self.operator.linearize(backup).transitions, self.rounding(backup)
        faults = when(
            search.is_stalled, lambda: self._lower_gain_states(backup, chain, rounding), otherwise=faults
        )
        low, high = extremes(backup.residual)
        system = System(Lazy(chain), jnp.ones_like(low), up_to_constant=True)
        evaluation = Evaluation(
            chain, self._rewards(backup), jnp.zeros_like(low), jnp.zeros_like(faults), None, jnp.array(True)
        )
        residual = MOVING * backup.residual
        return Linearization(backup.values, residual, system, high - low, rounding, faults, False, evaluation)

    def _rewards(self, backup: Backup) -> Array:
        """Those of the greedy policy."""
        operator: Any = self.operator
        if backup.trial_policy is not None:
            operator = policy_operator(operator, backup.trial_policy, jnp.array(True))
        return operator.rewards

    def rounding(self, backup: Backup) -> Array:
        """A bound on the rounding of Th − h and of its middle, and on the width of a tie, for a centred h."""
        operator, u = self.operator, unit_roundoff(self.operator.dtype)
        spread_error = (operator.product_error + 10 * u) * magnitude(backup.values)
        return (
            spread_error
            + 10 * u * magnitude(backup.residual)
            + operator.reward_error.max()
            + operator.underflow
        )

    def _lower_gain_states(self, backup: Backup, chain: Storage, rounding: Array) -> Array:
        """States that are proven to gain less than some others.

        No action leaves them, and their residuals are all below those of a set that the chain never leaves.
        """
        operator, excess = self.operator, backup.residual - midrange(backup.residual)
        if operator.is_control:
            joins = functools.partial(leads_into, operator.transitions, operator.row_rewards)
            low = ~closure(excess >= -rounding, joins)
        else:
            low = ~ancestors(chain, excess >= -rounding)
        return low & ~ancestors(chain, (excess <= rounding) | ~low.any()).all()


class AverageSolver(PyTree):
    """The user's limits, applied to one problem."""

    equation: Average
    limits: Limits
    linear: LinearSolver

    def aim(self, search: Search) -> Array:
        """The span of a residual that meets the tolerance or, if none can, that is only rounding."""
        room = self.limits.tol - search.rounding
        return jnp.where(room > 0, 1.9 * room, search.rounding)

    def gain(self, run: Search, residual: Array) -> tuple[Array, Array]:
        """The gain, and twice its distance from the farther of the extremes of the residual.

        Those extremes have the rounding of the relative values, which grow with the time that the chain takes
        to mix. An elimination's gain does not.
        """
        low, high = extremes(residual)
        if self.linear.is_exact is not True:
            return midrange(residual), high - low
        is_better = (
            self.limits.is_automatic & run.is_at_floor & (run.last <= 4 * run.rounding) & (run.num_steps > 0)
        )
        gain = jnp.where(
            is_better, jnp.clip(run.gain, low - run.rounding, high + run.rounding), midrange(residual)
        )
        return gain, jnp.where(is_better, 2 * jnp.maximum(high - gain, gain - low), high - low)

    def advance(self, run: Search, most_steps: ArrayLike) -> Search:
        def gives_up(search: Search) -> Array:
            return self.limits.end(search) | search.faults.any() | ~self.equation.operator.is_valid

        def aim(search: Search) -> Array:
            """An exact gain takes one more step, from values that are right already."""
            goes_on = (
                (self.linear.is_exact is True)
                & self.limits.is_automatic
                & (search.last > 4 * search.rounding)
            )
            return jnp.where(goes_on & (search.size > 0), 0, self.aim(search))

        improve = functools.partial(self.linear.improve, corrector=reduce_residual)
        return run.advance(self.equation, aim, gives_up, improve, most_steps)

    def glance(self, run: Search) -> Glance:
        bound, can_resume = _bound(run.size, run.rounding), self.equation.operator.is_valid
        return Glance(run.is_over, run.num_steps, run.num_matvecs, bound, run.best, can_resume)


def solve_for_gain(problem: Problem, limits: Limits, monitor: Monitor) -> AverageSolution:
    if not (monitor.is_watching and monitor.has_host(problem, limits)):
        return _solve(problem, limits, monitor.traced_listener)
    operator, search = _start(problem)
    solver = AverageSolver(Average(operator.with_table(problem.mdp.transitions)), limits, problem.linear)
    checkpoint = monitor.open(problem, lambda: solver.equation.operator)
    if checkpoint is not None and (saved := checkpoint.load()) is not None:
        search = Search.start(jnp.asarray(saved))
    return _finish(problem, solver, run_on_host(solver, search, monitor.listener, checkpoint))


@quickly_compiled
def _solve(problem: Problem, limits: Limits, listener: Listener | None) -> AverageSolution:
    fixed, limits = stop_gradient((problem, limits))
    operator, search = _start(fixed)
    solver = AverageSolver(Average(operator.with_table(fixed.mdp.transitions)), limits, problem.linear)
    return _finish(problem, solver, run_in_program(solver, search, listener))


@quickly_compiled
def _start(problem: Problem) -> tuple[Operator, Search]:
    mdp, guess = problem.mdp, problem.initial_values
    operator, places = operator_without_discount(mdp, problem.policy), problem.linear.places
    values = jnp.zeros(operator.num_states, mdp.dtype)
    if guess is not None:
        values = pad_states(mdp, jnp.where(jnp.isfinite(guess).all(), guess, 0))
    elif operator.is_control and places is not None:
        # On a tie, the first policy heads for the best reward. Otherwise each step may turn only one state.
        best = operator.backup_of_zeros().residual
        values = (
            -TIE_BREAK * span(best) / len(places) * jnp.abs(places - places[best.argmax()]).astype(mdp.dtype)
        )
    return operator.with_table(None), Search.start(values)


@quickly_compiled
def _finish(problem: Problem, solver: AverageSolver, search: Search) -> AverageSolution:
    mdp, operator = problem.mdp, solver.equation.operator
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

    gain, spread = solver.gain(search, backup.residual)
    bound = _bound(spread, solver.equation.rounding(backup))
    is_unfinished = (search.size > solver.aim(search)) & ~search.has_settled
    status = Outcome(
        is_valid=operator.is_valid,
        overflows=~jnp.isfinite(bound) | ~jnp.isfinite(search.values).all(),
        error_bound=bound,
        scale=jnp.maximum(magnitude(stop_gradient(chain.rewards)), operator.reward_scale),
        underflow=8 * operator.underflow,
        is_accurate=~is_unfinished,
        ran_out_of_steps=is_unfinished,
        is_multichain=search.faults.any(),
    ).status(solver.limits)
    trusted = has_derivatives(status)
    gain, values = gain_and_values(problem.long_run, chain, gain, search.best - search.best[0], trusted)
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


@jax.jit
def gain_and_values(
    linear: LinearSolver, chain: PolicyOperator, gain: Array, values: Array, trusted: Array
) -> tuple[Array, Array]:
    """The gain and the relative values of a chain, as they are given, with their derivatives."""
    return _gain_and_values(*varying.alike((linear, chain, gain, values, trusted)))


@jax.custom_jvp
def _gain_and_values(
    linear: LinearSolver, chain: PolicyOperator, gain: Array, values: Array, trusted: Array
) -> tuple[Array, Array]:
    return gain, values


@functools.partial(_gain_and_values.defjvp, symbolic_zeros=True)
def _gain_and_values_jvp(primals: _Arguments, tangents: _Arguments) -> tuple[Pair, Pair]:
    linear, chain, _, _, trusted = primals
    gain, values = gain_and_values(*primals)  # not the plain ones, so that higher derivatives see them move
    found = limit(linear, chain, jnp.full_like(values, 1 / len(values)), trusted)
    linear, trusted = linear.exact_if(found.is_exact), jnp.isfinite(found.shares).all()
    # A change of the rewards alone does not need the values, which a weak link may leave unknown.
    is_fixed = all(isinstance(x, SymbolicZero) for x in jax.tree.leaves(tangents[1].transitions))
    accurate = None if is_fixed else refined(linear, chain, values, trusted)

    def image(chain: PolicyOperator) -> Array:
        assert chain.rewards is not None
        return chain.rewards + (0 if accurate is None else inverse_row_sums(chain) * chain.matvec(accurate))

    change = moving_jvp(image, chain, tangents[1])[1]
    relative = deviation(linear, chain, change, trusted)
    return (gain, values), (jnp.sum(found.shares * change), relative - relative[0])
