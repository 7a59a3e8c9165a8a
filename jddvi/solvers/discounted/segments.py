"""A solve that pauses between segments of its loop, to report progress and to write checkpoints.

The host drives the segments, so their programs have no callback and Ctrl-C is heard. Under a
transformation there is no host to return to, and an outer loop with a callback takes its place.
"""

import os
import time
from typing import Any

import numpy as np
from jax import Array
from jax.tree_util import Partial

from jddvi._base import varying
from jddvi._base.devices import on_first_process, spans_processes
from jddvi._base.entry import compiled, repeatable
from jddvi._base.pytree import stop_gradient
from jddvi._base.user_code.tracing import is_traced
from jddvi.solvers.checkpoint import Checkpoint, open_checkpoint
from jddvi.solvers.discounted.answer import Answer
from jddvi.solvers.discounted.certificate import Criterion
from jddvi.solvers.discounted.loop import Loop, Run
from jddvi.solvers.discounted.refinement import Refiner
from jddvi.solvers.discounted.solve import finish
from jddvi.solvers.limits import Limits
from jddvi.solvers.problem import Problem
from jddvi.solvers.progress import Listener, as_listener, notify
from jddvi.solvers.solution import Solution
from jddvi.transitions import Storage

GROWTH = 16  # a segment adds at most one step and this fraction of the steps so far,
SEGMENT_SECONDS = 1.0  # and lasts about this long at most, unless one step takes longer


def solve_in_segments(
    problem: Problem,
    limits: Limits,
    progress: Any,
    path: str | os.PathLike[str] | None,
    interval: Any,
) -> Solution:
    """See the `progress`, `checkpoint` and `checkpoint_seconds` of `solve`."""
    listener = as_listener(progress)
    without_method = problem.replace(method=None)
    criterion, values = _prepare(without_method)
    if criterion.operator.is_control:
        criterion = _with_transitions(criterion, problem.mdp.transitions)

    loop, values = stop_gradient((problem.loop(criterion, limits), values))
    refiner = Refiner(loop.rule, bool(problem.rough))
    is_in_program = is_traced(criterion, problem, limits)
    checkpoint = open_checkpoint(path, interval, problem, lambda: criterion.operator, is_in_program)
    if is_in_program:
        answer = _run_traced(loop, refiner, values, Partial(listener))
    else:
        answer = _answer(loop, _run_on_host(loop, values, listener, checkpoint, float(interval)))
        if answer.needs_refinement:
            answer = _refine_on_host(refiner, answer, values, listener)

    solution = _finish(without_method, criterion, limits, answer)
    notify(listener, solution.num_steps, solution.num_matvecs, solution.error_bound, finished=True)
    return solution


def _run_on_host(
    loop: Loop, values: Array | None, listener: Listener, checkpoint: Checkpoint | None, interval: float
) -> Run:
    saved: Any = None if checkpoint is None else checkpoint.load()
    run = _start(loop, values if saved is None else saved)
    inspect, advance = repeatable(_inspect, loop, run), repeatable(_advance, loop, run, np.int32(0))
    saved_at, pace = -np.inf, 0.0  # saving at once shows a bad path before any work is lost

    def plan() -> np.ndarray:
        """Whether to save now, and where to pause next."""
        steps, affordable = int(run.standing.num_steps), int(pace * min(SEGMENT_SECONDS, interval))
        is_due = time.monotonic() - saved_at >= interval
        return np.array([is_due, min(_next_pause(steps), steps + max(affordable, 1))], np.int32)

    while True:
        is_over, num_matvecs = inspect(run)
        # Clocks differ, and processes that did not pause at the same step would wait for each other forever.
        is_due, pause_at = on_first_process(plan, np.zeros(2, np.int32), shared=spans_processes(loop))
        if (
            checkpoint is not None
            and (is_due or is_over)
            and np.isfinite(float(run.standing.certificate.error_bound))
        ):
            checkpoint.save(run.best.values)
            saved_at = time.monotonic()
        if is_over:
            return run
        notify(
            listener,
            run.standing.num_steps,
            num_matvecs,
            run.standing.certificate.error_bound,
            finished=False,
        )

        steps, began = int(run.standing.num_steps), time.perf_counter()
        run = advance(run, pause_at)
        pace = (int(run.standing.num_steps) - steps) / (time.perf_counter() - began)


def _refine_on_host(refiner: Refiner, answer: Answer, guess: Array | None, listener: Listener) -> Answer:
    refinement = _start_refining(refiner, answer, guess)
    while (answer := refinement.answer).needs_refinement:
        notify(listener, answer.num_steps, answer.num_matvecs, answer.error_bound, finished=False)
        refinement = _go_on_refining(refiner, refinement, np.int32(_next_pause(int(refinement.num_steps))))
    return answer


@compiled
def _run_traced(loop: Loop, refiner: Refiner, values: Array | None, listener: Listener) -> Answer:
    def segment(run: Run) -> Run:
        steps, bound = run.standing.num_steps, run.standing.certificate.error_bound
        notify(listener, steps, loop.num_matvecs(run), bound, finished=False)
        return loop.advance(run, _next_pause(steps))

    run = varying.while_loop(lambda run: ~loop.is_over(run), segment, loop.start(values))
    return refiner.refine(Answer.of(loop, run), values)


def _next_pause(num_steps: Any) -> Any:
    return num_steps + 1 + num_steps // GROWTH


@compiled
def _prepare(problem: Problem) -> tuple[Criterion, Array | None]:
    """The criterion and the initial values. The model's own table is left out, since `jit` would copy it."""
    criterion = problem.criterion()
    values = problem.start_values(criterion)
    return _with_transitions(criterion, None) if criterion.operator.is_control else criterion, values


def _with_transitions(criterion: Criterion, transitions: Storage | None) -> Criterion:
    return criterion.replace(operator=criterion.operator.replace(transitions=transitions))


@compiled
def _inspect(loop: Loop, run: Run) -> tuple[Array, Array]:
    return loop.is_over(run), loop.num_matvecs(run)


_start, _advance = compiled(Loop.start), compiled(Loop.advance)
_start_refining, _go_on_refining = compiled(Refiner.start), compiled(Refiner.advance)
_answer, _finish = compiled(Answer.of), compiled(finish)
