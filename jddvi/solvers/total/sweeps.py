"""An attempt to solve a nearly acyclic model by ordered sweeps alone.

Whether they settle depends on the numbers in the model, so this takes the host.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jddvi._base.entry import quickly_compiled
from jddvi.linear.ordered import OrderedRows
from jddvi.solvers.runner import run_on_host
from jddvi.solvers.status import Status
from jddvi.solvers.total.criterion import Total
from jddvi.solvers.total.enclosure import Encloser, Enclosure, Phase


def enclose_by_sweeps(encloser: Encloser, rows: OrderedRows, guess: Array) -> Enclosure | None:
    """A run that has converged, or None."""
    encloser, total = encloser.replace(ordered_rows=rows), encloser.total
    is_grouped = np.asarray(total.loops.groups) != np.arange(len(guess))
    if (is_grouped & ~np.asarray(total.is_known)).any():
        return None
    with jax.debug_nans(False):  # sweeps that fail end in NaN
        run, has_settled = _first_sweeps(total, rows, guess)
        if not has_settled:
            return None
        run = run_on_host(encloser, run, None)
        return run if _has_converged(encloser, run) else None


@quickly_compiled
def _first_sweeps(total: Total, rows: OrderedRows, guess: Array) -> tuple[Enclosure, Array]:
    run = Enclosure.swept(total, rows, guess)
    return run, jnp.isfinite(run.search.values).all()


@quickly_compiled
def _has_converged(encloser: Encloser, run: Enclosure) -> Array:
    return (run.phase == Phase.OVER) & (encloser.status(run) == Status.CONVERGED)
