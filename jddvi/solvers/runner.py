"""The one loop around every solver: it pauses, reports, writes checkpoints and keeps processes in step.

Outside a transformation the host runs the segments between pauses, so their program has no callback and
Ctrl-C is heard. Inside one there is no host to return to, and a loop with a callback takes its place.
"""

import os
import time
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jddvi._base import checks, varying
from jddvi._base.devices import on_first_process, spans_processes
from jddvi._base.entry import quickly_compiled, repeatable
from jddvi._base.numerics import MOST_STEPS
from jddvi._base.user_code.tracing import is_traced
from jddvi.bellman import Operator
from jddvi.solvers.checkpoint import Checkpoint
from jddvi.solvers.problem import Problem
from jddvi.solvers.progress import Listener, as_listener, notify
from jddvi.solvers.solution import AnySolution, report

Run = TypeVar("Run")
Path = str | os.PathLike[str]

GROWTH = 16  # a segment has one step, and this fraction of the steps so far,
SEGMENT_SECONDS = 1.0  # and on the host lasts about this long at most, unless one step takes longer


class Glance(NamedTuple):
    """A run at a pause. A checkpoint keeps its `values`, if it `can_resume` from them."""

    is_over: Array
    num_steps: Array
    num_matvecs: Array
    error_bound: Array
    values: Array
    can_resume: Array | bool


class Solver(Protocol[Run]):
    """A pytree that holds a problem, and steps the state of a run."""

    def advance(self, run: Run, most_steps: ArrayLike) -> Run:
        """Step until the run is over, or has taken this many more steps."""

    def glance(self, run: Run) -> Glance:
        """Where the run stands."""


class Monitor(NamedTuple):
    """The `progress`, `checkpoint` and `checkpoint_seconds` of a driver."""

    listener: Listener | None = None
    path: Path | None = None
    seconds: float = np.inf

    @classmethod
    def checked(cls, progress: bool | Listener, path: Path | None, seconds: float) -> "Monitor":
        if path is None:
            return cls(as_listener(progress))
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, not {path!r}")
        return cls(as_listener(progress), path, seconds)

    @property
    def is_watching(self) -> bool:
        return self.listener is not None or self.path is not None

    @property
    def traced_listener(self) -> Listener | None:
        """The listener as an argument of a compiled function."""
        return None if self.listener is None else Partial(self.listener)

    def has_host(self, *inputs: object) -> bool:
        """Whether a solve of these inputs can return to the host at its pauses."""
        if (has_host := not is_traced(*inputs)) or self.path is None:
            return has_host
        raise ValueError(
            "checkpoint cannot be used under jit, vmap or grad. Solve with it outside them, and pass "
            "the result in as initial_values"
        )

    def open(self, problem: Problem, operator: Callable[[], Operator]) -> Checkpoint | None:
        if self.path is None:
            return None
        seconds = float(checks.check_scalar(self.seconds, "checkpoint_seconds", np.dtype(np.float64)))
        if not seconds >= 0:
            raise ValueError(f"checkpoint_seconds must be 0 or more, not {self.seconds}")
        return Checkpoint(self.path, seconds, problem, operator())

    def conclude(self, solution: AnySolution, labels: tuple[str, ...] | None) -> AnySolution:
        """Give the last report, and warn if the solve fell short."""
        notify(self.listener, solution.num_steps, solution.num_matvecs, solution.error_bound, finished=True)
        return report(solution, labels)


def run_in_program(solver: Solver[Run], run: Run, listener: Listener | None) -> Run:
    """Advance a run to its end, as part of a traced program."""
    if listener is None:
        return solver.advance(run, MOST_STEPS)

    def segment(run: Run) -> Run:
        now = solver.glance(run)
        notify(listener, now.num_steps, now.num_matvecs, now.error_bound, finished=False)
        return solver.advance(run, 1 + now.num_steps // GROWTH)

    return varying.while_loop(lambda run: ~solver.glance(run).is_over, segment, run)


def run_on_host(
    solver: Solver[Run], run: Run, listener: Listener | None, checkpoint: Checkpoint | None = None
) -> Run:
    """Advance a run to its end, in compiled segments."""
    advance = repeatable(_segment, solver, run, np.int32(0))
    if listener is None and checkpoint is None:
        return advance(run, np.int32(MOST_STEPS))[0]
    interval = np.inf if checkpoint is None else checkpoint.interval
    saved_at, pace = -np.inf, 0.0  # saving at once shows a bad path before any work is lost
    run, now = advance(run, np.int32(0))

    def plan() -> np.ndarray:
        """Whether to save now, and how many steps to take next."""
        affordable = max(1, int(pace * min(SEGMENT_SECONDS, interval)))
        is_due = time.monotonic() - saved_at >= interval
        return np.array([is_due, min(1 + int(now.num_steps) // GROWTH, affordable)], np.int32)

    while True:
        # Clocks differ, and processes that did not pause at the same step would wait for each other forever.
        is_due, steps = on_first_process(plan, np.zeros(2, np.int32), shared=spans_processes(solver))
        if checkpoint is not None and (is_due or now.is_over) and now.can_resume:
            checkpoint.save(now.values)
            saved_at = time.monotonic()
        if now.is_over:
            return run
        notify(listener, now.num_steps, now.num_matvecs, now.error_bound, finished=False)
        began = time.perf_counter()
        run, now = advance(run, steps)
        now.is_over.block_until_ready()
        pace = int(steps) / (time.perf_counter() - began)


@quickly_compiled
def _segment(solver: Solver[Run], run: Run, most_steps: Array) -> tuple[Run, Glance]:
    run = solver.advance(run, most_steps)
    return run, solver.glance(run)
