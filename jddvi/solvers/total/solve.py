"""`solve`, `evaluate` and `value_bounds` at a discount of 1."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jddvi._base import varying
from jddvi._base.batching import when
from jddvi._base.entry import quickly_compiled
from jddvi._base.numerics import is_concrete
from jddvi._base.pytree import stop_gradient
from jddvi.bellman import Operator
from jddvi.bellman.builders import chain_without_discount, operator_without_discount
from jddvi.graph.end_components import Loops, Pattern, leading_to
from jddvi.linear.base import LinearSolver
from jddvi.linear.choice import linear_solver
from jddvi.linear.iteration import Iteration
from jddvi.linear.ordered import OrderedRows
from jddvi.mdp.ends import Ends
from jddvi.mdp.policies import is_stochastic
from jddvi.mdp.stored import pad_states, visible
from jddvi.methods.stepping import traits_of
from jddvi.solvers.implicit import Split, fixed_point
from jddvi.solvers.limits import Limits
from jddvi.solvers.problem import Problem
from jddvi.solvers.progress import Listener
from jddvi.solvers.runner import Monitor, run_in_program, run_on_host
from jddvi.solvers.solution import Solution
from jddvi.solvers.status import DIGITS, Status, has_derivatives
from jddvi.solvers.total.criterion import Total, analyse, improved_policy
from jddvi.solvers.total.derivatives import Episodes
from jddvi.solvers.total.enclosure import Encloser, Enclosure, Phase
from jddvi.solvers.total.restriction import Restriction, extend, restrict
from jddvi.solvers.total.sweeps import enclose_by_sweeps


def solve_total(problem: Problem, limits: Limits, monitor: Monitor) -> Solution:
    return _finish(problem.replace(method=None), *_enclose(problem, limits, monitor))


def bound_total(problem: Problem, limits: Limits) -> tuple[Array, Array]:
    """See `value_bounds`."""
    return _intervals(problem.replace(method=None), *_enclose(problem, limits, Monitor()))


def _enclose(problem: Problem, limits: Limits, monitor: Monitor) -> tuple[Encloser, Enclosure]:
    _check(problem)
    if not is_concrete(problem, limits):  # a copy would forget what the table knows
        problem, limits = stop_gradient((problem, limits))
    cyclic_rows = None
    if problem.ordered_rows is not None and not problem.ordered_rows.is_acyclic:
        problem, cyclic_rows = problem.replace(ordered_rows=None), problem.ordered_rows
    if not monitor.has_host(problem, limits):
        return _enclose_in_program(problem, limits, monitor.traced_listener)
    with jax.debug_infs(False):  # a bound is infinite until it is proven
        return _enclose_on_host(problem, cyclic_rows, limits, monitor)


def _check(problem: Problem) -> None:
    if problem.temperature is not None:
        raise ValueError(
            "a temperature needs a discount below 1 or a finite horizon: lower the discount, or use "
            "backward_induction"
        )
    if traits_of(problem.method).undiscounted is None:
        name = type(problem.method).__name__
        if (evaluator := getattr(problem.method, "evaluator", None)) is not None:
            name += f" with the evaluator {type(evaluator).__name__}"
        raise ValueError(
            f"{name} needs a discount below 1. For the total reward, leave the method out, or use VI()"
        )
    if (mesh := problem.mdp.transitions.devices) is not None and mesh.is_multi_process:
        raise ValueError("the total reward needs the whole graph of the model: solve it in one process")


def _enclose_on_host(
    problem: Problem, cyclic_rows: OrderedRows | None, limits: Limits, monitor: Monitor
) -> tuple[Encloser, Enclosure]:
    """The searches of the graph run between the programs, so that those have no callback."""
    bare = problem.replace(method=None)
    checkpoint = monitor.open(problem, lambda: _operator(bare))
    if checkpoint is not None and (saved := checkpoint.load()) is not None:
        bare = bare.replace(initial_values=visible(problem.mdp, saved))
    pattern, loops, transitions = analyse(problem.mdp, problem.policy)
    total, first = _start(bare, loops)
    encloser = Encloser(total.on(transitions), limits, problem.method, problem.linear, problem.ordered_rows)

    def ended(encloser: Encloser, run: Enclosure) -> Enclosure:
        while (phase := int(run.phase)) != Phase.OVER:
            run = encloser.merge(run, pattern) if phase == Phase.MERGING else run
            run = run_on_host(encloser, run, monitor.listener, checkpoint)
        return run

    iterates = problem.linear.is_exact is not True
    run = _shortcut(encloser, first, cyclic_rows) if iterates and not monitor.is_watching else first
    run = ended(encloser, run)
    if iterates and not _is_enclosed(run) and (exact := _second_solver(problem, encloser, run)) is not None:
        second, search = encloser.replace(linear=exact), first.search.replace(num_steps=run.solved.num_steps)
        again = ended(second, first.replace(search=search, num_matvecs=run.total_matvecs))
        run = run.replace(  # the work counts, whichever run is kept
            solved=run.solved.replace(num_steps=again.solved.num_steps),
            num_matvecs=run.num_matvecs + again.total_matvecs - run.total_matvecs,
        )
        encloser, run = (second, again) if _is_enclosed(again) else (encloser, run)
    return encloser, _with_all_unbounded(encloser, run, pattern)


def _shortcut(encloser: Encloser, run: Enclosure, cyclic_rows: OrderedRows | None) -> Enclosure:
    """A run that has not begun, taken as far as a smaller problem or ordered sweeps can take it."""
    if (restriction := Restriction.of(encloser.total)) is not None:
        small, run = restrict(encloser.total, run, restriction)
        run = run_on_host(encloser.replace(total=small, linear=Iteration()), run, None)
        return extend(encloser.total, run, restriction)
    if cyclic_rows is None:
        return run
    return enclose_by_sweeps(encloser, cyclic_rows, run.search.values) or run


def _is_enclosed(run: Enclosure) -> bool:
    return all(np.isfinite(end).all() for end in (run.low, run.high))


def _second_solver(problem: Problem, encloser: Encloser, run: Enclosure) -> LinearSolver | None:
    """Elimination, if it is affordable, and neither the model nor `max_steps` can be why no bound holds."""
    total, mdp = encloser.total, problem.mdp
    may_have_none = np.any([total.loops.is_mixed, total.loops.is_unbounded, run.solved.faults])
    if may_have_none or encloser.limits.has_max_steps or not total.is_valid:
        return None
    mixes, wasted = is_stochastic(problem.policy), int(run.total_matvecs)
    solver = linear_solver(mdp, mdp.transitions, mixes=mixes, searches=True, wasted=wasted)
    return solver if solver.is_exact is True else None


@quickly_compiled
def _enclose_in_program(
    problem: Problem, limits: Limits, listener: Listener | None
) -> tuple[Encloser, Enclosure]:
    pattern, loops, transitions = analyse(problem.mdp, problem.policy)
    total, run = _start(problem, loops)
    encloser = Encloser(total.on(transitions), limits, problem.method, problem.linear, problem.ordered_rows)

    def until_merging(run: Enclosure) -> Enclosure:
        run = when(run.phase == Phase.MERGING, lambda: encloser.merge(run, pattern), otherwise=run)
        return run_in_program(encloser, run, listener)

    run = varying.while_loop(lambda run: run.phase != Phase.OVER, until_merging, run)
    return encloser.replace(method=None), _with_all_unbounded(encloser, run, pattern)


def _with_all_unbounded(encloser: Encloser, run: Enclosure, pattern: Pattern) -> Enclosure:
    """The search finds loops that pay. The states that lead to them are worth +inf too."""
    faults = run.solved.faults
    search = functools.partial(leading_to, pattern, encloser.total.loops, faults)
    if not is_concrete(faults):
        faults = when(faults.any(), search, otherwise=faults)
    elif np.asarray(faults).any():
        faults = search()
    return run.replace(solved=run.solved.replace(faults=faults))


@quickly_compiled
def _operator(problem: Problem) -> Operator:
    return operator_without_discount(problem.mdp, problem.policy)


@quickly_compiled
def _start(problem: Problem, loops: Loops) -> tuple[Total, Enclosure]:
    """The table of the model is left out of the result, since `jit` would copy it."""
    total = Total.prepare(problem.mdp, problem.policy, loops)
    guess = None if problem.initial_values is None else pad_states(problem.mdp, problem.initial_values)
    if guess is not None or problem.ordered_rows is None:
        return total.on(None), Enclosure.start(total, total.first_values(guess))
    return total.on(None), Enclosure.swept(total, problem.ordered_rows, total.quotient.stop)


@quickly_compiled
def _finish(problem: Problem, encloser: Encloser, run: Enclosure) -> Solution:
    mdp, total, status = problem.mdp, encloser.total, encloser.status(run)
    bound, values = encloser.error_bound(run), encloser.values(run)
    choice = total.quotient.backup(jnp.where(jnp.isfinite(run.low), run.low, values))
    actions, is_unbounded = total.policy(choice), total.loops.is_unbounded | run.solved.faults

    policy = visible(mdp, actions) if problem.policy is None else problem.policy
    chain = chain_without_discount(mdp, policy).replace(discount=mdp.discount)
    assert chain.rewards is not None
    trusted = has_derivatives(status)
    point = fixed_point(
        Episodes.of(problem, chain, total, choice), Split(values, values, 0 * bound), None, trusted
    )
    values = total.reveal(point.values, is_unbounded, jnp.where(status == Status.UNPROVEN, jnp.nan, -jnp.inf))

    num_matvecs = run.total_matvecs + total.quotient.num_actions
    if problem.policy is not None and mdp.num_actions > 1:
        # Unless amounts cancel, a solve that has converged is accurate relative to each value.
        amounts = jnp.append(chain.rewards, Ends.given(mdp).pin(jnp.zeros_like(values)))
        is_relative = encloser.limits.is_automatic & (status == Status.CONVERGED)
        is_relative &= (amounts >= 0).all() | (amounts <= 0).all()
        errors = jnp.where(is_relative, jnp.fmin(bound, DIGITS * jnp.abs(values)), bound)
        actions = improved_policy(*stop_gradient((mdp, problem.policy, values, errors)))
        num_matvecs += mdp.num_actions
    # Added, and not put in by `where`, so that the derivatives of an invalid model stay NaN.
    values += jnp.where(total.is_valid, 0, jnp.nan).astype(mdp.dtype)
    return Solution(
        values=visible(mdp, values),
        policy=visible(mdp, actions),
        error_bound=bound,
        converged=status == Status.CONVERGED,
        status=status,
        num_steps=run.solved.num_steps,
        num_matvecs=num_matvecs,
        rescued=jnp.array(False),
    )


@quickly_compiled
def _intervals(problem: Problem, encloser: Encloser, run: Enclosure) -> tuple[Array, Array]:
    total = encloser.total
    is_unbounded = total.loops.is_unbounded | run.solved.faults

    def shown(end: Array, side: int, undecided: Array) -> Array:
        end = total.reveal(total.pin(end) + side * total.known_error, is_unbounded, undecided)
        return visible(problem.mdp, jnp.where(total.is_valid, end, jnp.nan))

    # Only the upper bound shows that every loop which both pays and costs is a loss.
    highest = jnp.where(jnp.isfinite(run.high).all(), -jnp.inf, jnp.inf)
    return shown(run.low, -1, jnp.array(-jnp.inf)), shown(run.high, 1, highest)
