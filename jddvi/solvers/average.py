"""The long-run average reward. docs/undiscounted-bounds.md derives its bound."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jddvi._base import varying
from jddvi._base.batching import when
from jddvi._base.entry import compiled
from jddvi._base.numerics import MOST_STEPS, extremes, magnitude, midrange, span, unit_roundoff
from jddvi._base.pytree import PyTree, stop_gradient
from jddvi.bellman import Backup, Operator, PolicyOperator
from jddvi.bellman.builders import chain_without_discount, operator_without_discount
from jddvi.deflation.adaptive import System
from jddvi.graph.reach import ancestors, closure, leads_into
from jddvi.linear.discounted import inverse_row_sums
from jddvi.linear.search import Equation, Linearization, Search
from jddvi.linear.undiscounted import MOVING, Lazy, deviation, limit
from jddvi.mdp import MDP
from jddvi.mdp.episodes import pad_states, visible
from jddvi.solvers.limits import Limits
from jddvi.solvers.progress import Listener
from jddvi.solvers.runner import Glance, run_traced
from jddvi.solvers.solution import AverageSolution
from jddvi.solvers.status import DIGITS, Status, first_status, has_derivatives
from jddvi.transitions import Storage


class Average(Equation):
    """g + h = Th. Whatever h is, the gain g of every state lies between the extremes of Th − h."""

    operator: Operator

    @property
    def num_actions(self) -> int:
        return self.operator.cost

    def linearize(self, values: Array, faults: Array, is_stalled: Array) -> Linearization:
        backup = self.operator.backup(values - midrange(values))
        chain, rounding = self.operator.linearize(backup).transitions, self.rounding(backup)
        faults = when(is_stalled, lambda: self._lagging(backup, chain, rounding), otherwise=faults)
        low, high = extremes(backup.residual)
        system = System(Lazy(chain), jnp.ones_like(low), up_to_constant=True)
        return Linearization(backup.values, MOVING * backup.residual, system, high - low, rounding, faults)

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

    def _lagging(self, backup: Backup, chain: Storage, rounding: Array) -> Array:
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


@jax.jit
def gain_and_values(chain: PolicyOperator, gain: Array, values: Array, trusted: Array) -> tuple[Array, Array]:
    """The gain and the relative values of a chain, as they are given, with their derivatives."""
    return _gain_and_values(*varying.alike((chain, gain, values, trusted)))


@jax.custom_jvp
def _gain_and_values(
    chain: PolicyOperator, gain: Array, values: Array, trusted: Array
) -> tuple[Array, Array]:
    return gain, values


@_gain_and_values.defjvp
def _gain_and_values_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    chain, _, _, trusted = primals
    gain, values = gain_and_values(*primals)  # not the plain ones, so that higher derivatives see them move

    def image(chain: PolicyOperator) -> Array:
        assert chain.rewards is not None
        return chain.rewards + inverse_row_sums(chain) * chain.matvec(values)

    change = jax.jvp(image, (chain,), (tangents[0],))[1]
    shares = limit(chain, jnp.full_like(values, 1 / len(values)), trusted)
    relative = deviation(chain, change, trusted)
    return (gain, values), (jnp.sum(shares * change), relative - relative[0])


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
