"""What a solve reports while it runs."""

import dataclasses
from collections.abc import Callable

import jax
from jax import Array

from jddvi._base.callbacks import tell_host
from jddvi.solvers.status_line import StatusLine


@dataclasses.dataclass(frozen=True)
class Progress:
    """The report that a `progress` function gets. Under `vmap`, each number is the batch's largest.

    Attributes:
        num_steps: the steps taken so far.
        num_matvecs: the matrix-vector products used so far.
        error_bound: the bound on the error of the best values so far.
        finished: whether this is the last report, whose numbers are those of the `Solution`.
    """

    num_steps: int
    num_matvecs: int
    error_bound: float
    finished: bool


Listener = Callable[[Progress], object]


def as_listener(progress: bool | Listener | None) -> Listener | None:
    """The function that the `progress` argument stands for, if any."""
    if callable(progress):
        return progress
    if progress is None or progress is False:
        return None
    if progress is not True:
        raise TypeError(f"progress must be True, False or a function of a jddvi.Progress, not {progress!r}")
    line = StatusLine()

    def show(now: Progress) -> None:
        text = f"step {now.num_steps:,}, {now.num_matvecs:,} products: error bound {now.error_bound:.2e}"
        line.show(text, last=now.finished)

    return show


def notify(
    listener: Listener | None, num_steps: Array, num_matvecs: Array, bound: Array, *, finished: bool
) -> None:
    """Call the listener now or, if the numbers are traced, when the program computes them."""
    if listener is None:
        return

    def call(num_steps: Array, num_matvecs: Array, bound: Array) -> None:
        listener(Progress(int(num_steps), int(num_matvecs), float(bound), finished))

    if isinstance(bound, jax.core.Tracer):
        num_steps, num_matvecs, bound = map(
            _batch_maximum, (num_steps, num_matvecs, jax.lax.stop_gradient(bound))
        )
    tell_host(call, num_steps, num_matvecs, bound)


@jax.custom_batching.custom_vmap
def _batch_maximum(x: Array) -> Array:
    """One number for a whole `vmap`, which would otherwise compile a callback for each instance."""
    return x


@_batch_maximum.def_vmap
def _batch_maximum_rule(size: int, batched: list[bool], x: Array) -> tuple[Array, bool]:
    return _batch_maximum(x.max(axis=0) if batched[0] else x), False
