"""A search without a discount that pauses to report progress, and to write checkpoints."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jax import Array

from jddvi._base import varying
from jddvi._base.numerics import MOST_STEPS
from jddvi.solvers.checkpoint import Checkpoint
from jddvi.solvers.discounted.segments import GROWTH
from jddvi.solvers.progress import Listener, notify

Run = TypeVar("Run")


class Glance(NamedTuple):
    """A run at a pause, with its best values so far."""

    is_over: Array
    num_steps: Array
    num_matvecs: Array
    error_bound: Array
    values: Array


def run_on_host(
    advance: Callable[[Run, Any], tuple[Run, Glance]],
    run: Run,
    listener: Listener | None,
    checkpoint: Checkpoint | None = None,
) -> Run:
    """Call `advance(run, most_steps)` until the run is over."""
    is_watched = listener is not None or checkpoint is not None
    steps, saved_at = 0 if is_watched else MOST_STEPS, -np.inf
    while True:
        run, now = advance(run, np.int32(steps))
        is_due = checkpoint is not None and time.monotonic() - saved_at >= checkpoint.interval
        if checkpoint is not None and (is_due or now.is_over) and np.isfinite(now.values).all():
            checkpoint.save(now.values)
            saved_at = time.monotonic()
        if now.is_over:
            return run
        if listener is not None:
            notify(listener, now.num_steps, now.num_matvecs, now.error_bound, finished=False)
        if is_watched:
            steps = 1 + int(now.num_steps) // GROWTH


def run_traced(advance: Callable[[Run, Any], tuple[Run, Glance]], run: Run, listener: Listener | None) -> Run:
    """The same as one loop of a program."""

    def segment(carry: tuple[Run, Array, Array]) -> tuple[Run, Array, Array]:
        run, now = advance(*carry[:2])
        if listener is None:
            return run, carry[1], now.is_over
        notify(listener, now.num_steps, now.num_matvecs, now.error_bound, finished=False)
        return run, 1 + now.num_steps // GROWTH, now.is_over

    start: Any = run, np.int32(MOST_STEPS if listener is None else 0), np.False_
    return varying.while_loop(lambda carry: ~carry[2], segment, start)[0]
