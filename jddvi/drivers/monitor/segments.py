"""A solve that pauses between segments of its loop, to report progress and to write checkpoints.

The host drives the segments, so their programs have no callback and Ctrl-C is heard. Under a
transformation there is no host to return to, and an outer loop with a callback takes its place.
"""

import os
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jddvi._base import checks
from jddvi._base.devices import on_first_process, spans_processes
from jddvi._base.tracing import is_traced
from jddvi.bellman import Operator
from jddvi.drivers import loop
from jddvi.drivers.arguments import Problem
from jddvi.drivers.monitor.checkpoint import Checkpoint
from jddvi.drivers.monitor.progress import Listener, as_listener, notify
from jddvi.drivers.solution import Solution
from jddvi.methods.base import Method

GROWTH = 16  # a segment adds at most one step and this fraction of the steps so far,
SEGMENT_SECONDS = 1.0  # and lasts about this long at most, unless one step takes longer


def solve_in_segments(
    problem: Problem,
    limits: loop.Limits,
    finish: Callable[..., Solution],
    progress: Any,
    path: str | os.PathLike[str] | None,
    interval: Any,
) -> Solution:
    """See the `progress`, `checkpoint` and `checkpoint_seconds` of `solve`."""
    listener = as_listener(progress)
    if path is not None and not isinstance(path, str | os.PathLike):
        raise TypeError(f"checkpoint must be the path of a file, not {path!r}")
    operator, values = _prepare(problem)
    if operator.is_control:
        operator = operator.replace(transitions=problem.mdp.transitions)

    if is_traced(operator, problem, limits):
        if path is not None:
            raise ValueError(
                "checkpoint cannot be used under jit, vmap or grad. Solve with it outside them, and pass "
                "the result in as initial_values"
            )
        run = _run_traced(*lax.stop_gradient((operator, problem.method, limits, values)), listener)
    else:
        seconds = float(checks.check_scalar(interval, "checkpoint_seconds", np.dtype(np.float64)))
        if not seconds >= 0:
            raise ValueError(f"checkpoint_seconds must be 0 or more, not {interval}")
        checkpoint = None if path is None else Checkpoint(path, problem, operator)
        run = _run_on_host(operator, problem.method, limits, values, listener, checkpoint, seconds)

    solution = jax.jit(finish)(problem, operator, limits, run)
    notify(listener, solution.num_steps, solution.num_matvecs, solution.error_bound, finished=True)
    return solution


def _run_on_host(
    operator: Operator,
    method: Method,
    limits: loop.Limits,
    values: Array | None,
    listener: Listener,
    checkpoint: Checkpoint | None,
    interval: float,
) -> loop.Run:
    saved = None if checkpoint is None else checkpoint.load()
    run = _start(operator, method, values if saved is None else saved)
    saved_at, pace = -np.inf, 0.0  # saving at once shows a bad path before any work is lost

    def plan() -> np.ndarray:
        """Whether to save now, and where to pause next."""
        steps, affordable = int(run.num_steps), int(pace * min(SEGMENT_SECONDS, interval))
        is_due = time.monotonic() - saved_at >= interval
        return np.array([is_due, min(_next_pause(steps), steps + max(affordable, 1))], np.int32)

    while True:
        is_over, num_matvecs = _inspect(operator, limits, run)
        # Clocks differ, and processes that did not pause at the same step would wait for each other forever.
        is_due, pause_at = on_first_process(plan, np.zeros(2, np.int32), shared=spans_processes(operator))
        if checkpoint is not None and (is_due or is_over) and np.isfinite(float(run.certificate.error_bound)):
            checkpoint.save(run.best.values)
            saved_at = time.monotonic()
        if is_over:
            return run
        notify(listener, run.num_steps, num_matvecs, run.certificate.error_bound, finished=False)

        steps, began = int(run.num_steps), time.perf_counter()
        run = _advance(operator, method, limits, run, pause_at)
        pace = (int(run.num_steps) - steps) / (time.perf_counter() - began)


def _run_traced(
    operator: Operator, method: Method, limits: loop.Limits, values: Array | None, listener: Listener
) -> loop.Run:
    def segment(run: loop.Run) -> loop.Run:
        num_matvecs = loop.num_matvecs(operator, run)
        notify(listener, run.num_steps, num_matvecs, run.certificate.error_bound, finished=False)
        return loop.advance(operator, method, limits, run, _next_pause(run.num_steps))

    first = loop.start(operator, method, values)
    return lax.while_loop(lambda run: ~loop.is_over(operator, limits, run), segment, first)


def _next_pause(num_steps: Any) -> Any:
    return num_steps + 1 + num_steps // GROWTH


@jax.jit
def _prepare(problem: Problem) -> tuple[Operator, Array | None]:
    """The operator and the initial values. The model's own table is left out, since `jit` would copy it."""
    operator = problem.operator()
    values = None if problem.initial_values is None else problem.start_values()
    return operator.replace(transitions=None) if operator.is_control else operator, values


@jax.jit
def _inspect(operator: Operator, limits: loop.Limits, run: loop.Run) -> tuple[Array, Array]:
    return loop.is_over(operator, limits, run), loop.num_matvecs(operator, run)


_start, _advance = jax.jit(loop.start), jax.jit(loop.advance)
