"""The iteration behind `solve` and `evaluate`: when to stop, and when to rescue."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jddvi._base.numerics import midrange, select
from jddvi._base.pytree import PyTree, static
from jddvi.bellman import Backup, Operator
from jddvi.criteria.discounted import Certificate, certify
from jddvi.drivers.precision import float32_suffices
from jddvi.drivers.solution import Status
from jddvi.methods import AdaptiveDDVI, PolicyIteration
from jddvi.methods.base import Method
from jddvi.methods.stepping import latest_backup, products_used, unwrapped

AUTOMATIC = -1  # stands for a `tol` or `max_steps` that was left out, so that one program serves both
MOST_STEPS = 2**30
RELATIVE_TOLERANCE = {np.dtype(np.float32): 1e-5, np.dtype(np.float64): 1e-10}
REACH = 4  # a bound within this factor of the rounding floor is as good as the dtype allows
PATIENCE = 100  # steps without progress that make a stall
PATIENCE_AT_FLOOR = 5
DAMPING = 0.9  # of the safe step; undamped, rounding keeps a periodic chain oscillating


class Limits(PyTree):
    """`tol` and `max_steps`, each possibly `AUTOMATIC`."""

    tol: Array
    max_steps: Array
    # Whether corrections are solved in float32. None leaves it to a traced discount, and compiles both ways.
    rough: bool | None = static(default=False)


class Run(PyTree):
    """A solve under way."""

    state: Any
    best: Backup
    certificate: Certificate  # of `best`
    num_steps: Array
    safe_steps: Array
    own_matvecs: Array  # the driver's, beside the method's
    milestone: Array  # the slack when progress was last made
    idle_steps: Array  # since then
    abandoned: Array  # whether the method has diverged or stalled
    exhausted: Array  # whether a step that cannot diverge has stalled too


def start(operator: Operator, method: Method, values: Array | None) -> Run:
    """Set the method up, and certify the initial values. None stands for zeros, which need no product."""
    backup = operator.backup_of_zeros() if values is None else operator.backup(values)
    cost, zero = jnp.int32(0 if values is None else operator.cost), jnp.int32(0)
    plain = unwrapped(method)
    if type(plain) in (AdaptiveDDVI, PolicyIteration):
        state = plain.resume(operator, backup, zero)
    else:
        state = method.init(operator, backup.values)
    certificate, no = certify(operator, backup), jnp.array(False)
    counts = {"num_steps": zero, "safe_steps": zero, "idle_steps": zero, "own_matvecs": cost}
    return Run(state, backup, certificate, milestone=certificate.slack, abandoned=no, exhausted=no, **counts)


def advance(operator: Operator, method: Method, limits: Limits, run: Run, pause_at: Any = MOST_STEPS) -> Run:
    """Step until the run is over or has taken `pause_at` steps: by the method, then safely if it fails."""
    needs_rescue = not _cannot_diverge(unwrapped(method))

    def goes_on(run: Run) -> Array:
        return ~is_over(operator, limits, run) & (run.num_steps < pause_at)

    def method_step(run: Run, rough: bool) -> Run:
        enough = jnp.maximum(_wanted(limits, run.certificate) - run.certificate.floor, run.certificate.noise)
        aimed = operator.replace(rough=rough, target=2 * (1 - operator.discount) * enough)
        state = method.step(aimed, run.state)
        backup, cost = latest_backup(operator, state)
        certificate = certify(operator, backup)
        run = _record(operator, limits, run.replace(state=state), backup, certificate, cost)

        # Policy iteration may raise the bound by 1/(1 − γ) on its way, and take long to bring it back.
        horizon = 1 / (1 - operator.discount)
        is_patient = isinstance(unwrapped(method), PolicyIteration) or not needs_rescue
        stalled = _is_stalled(
            run, PATIENCE + jnp.where(is_patient & ~_is_too_coarse(operator), 20 * horizon, 0)
        )
        if not needs_rescue:
            overflowed = ~jnp.isfinite(certificate.error_bound)
            return run.replace(exhausted=stalled | overflowed)
        abandoned = stalled | ~(certificate.error_bound < 1e3 * horizon * run.certificate.error_bound)
        return run.replace(abandoned=abandoned, idle_steps=jnp.where(abandoned, 0, run.idle_steps))

    def safe_step(carry: tuple[Run, Backup]) -> tuple[Run, Backup]:
        run, last = carry
        centered = last.values - midrange(last.values)
        backup = operator.backup(centered + DAMPING * (last.residual - midrange(last.residual)))
        run = _record(operator, limits, run, backup, certify(operator, backup), operator.cost)
        return run.replace(safe_steps=run.safe_steps + 1, exhausted=_is_stalled(run, PATIENCE)), backup

    def iterate(run: Run, rough: bool, applies: Any = True) -> Run:
        step = functools.partial(method_step, rough=rough)
        return lax.while_loop(lambda run: goes_on(run) & ~run.abandoned & applies, step, run)

    # Loops in a row instead of a `cond` in one, since under `vmap` a `cond` would run both steps every time.
    has_corrections = not needs_rescue and isinstance(unwrapped(method), PolicyIteration)
    if has_corrections and limits.rough is None:
        run = iterate(run, rough=True, applies=float32_suffices(operator.discount))
    run = iterate(run, rough=has_corrections and bool(limits.rough))
    if not needs_rescue:
        return run
    return lax.while_loop(lambda carry: goes_on(carry[0]), safe_step, (run, run.best))[0]


def is_over(operator: Operator, limits: Limits, run: Run) -> Array:
    """Whether further steps are not needed, not allowed or of no use."""
    reached = run.certificate.error_bound <= _wanted(limits, run.certificate)
    out_of_steps = run.num_steps >= _max_steps(operator, limits)
    return reached | out_of_steps | _is_exhausted(limits, run) | ~jnp.isfinite(operator.product_error)


def status(operator: Operator, limits: Limits, run: Run) -> Array:
    """The `Status` of a run that is over."""
    bound, wanted = run.certificate.error_bound, _wanted(limits, run.certificate)
    # The automatic tolerance gives way to rounding, but only once rounding is what stopped the run, and not
    # where the dtype is too coarse for the discount to prove a single digit.
    is_hopeless = _is_too_coarse(operator) & (bound > run.certificate.size / 2)
    gives_way = (limits.tol == AUTOMATIC) & _is_exhausted(limits, run) & _is_at_floor(run) & ~is_hopeless
    outcomes = {
        Status.INVALID_MODEL: ~jnp.isfinite(operator.product_error),
        Status.DIVERGED: ~jnp.isfinite(bound),
        Status.CONVERGED: (bound <= wanted) | gives_way,
        Status.PRECISION_LIMIT: _is_exhausted(limits, run),
    }
    return jnp.select(
        list(outcomes.values()), [np.int32(code) for code in outcomes], np.int32(Status.MAX_STEPS)
    )


def num_matvecs(operator: Operator, run: Run) -> Array:
    """The products used so far, by the method and the driver."""
    return products_used(operator, run.state, run.num_steps - run.safe_steps) + run.own_matvecs


def step_budget(discount: Array) -> Array:
    """Enough steps of value iteration to shrink an error by e^−100."""
    return jnp.minimum(1000 + 100 / (1 - discount), MOST_STEPS).astype(jnp.int32)


def _record(
    operator: Operator, limits: Limits, run: Run, backup: Backup, certificate: Certificate, cost: int
) -> Run:
    """Count a step, keep its backup if it is the best, and see whether it made progress."""
    is_best = certificate.error_bound < run.certificate.error_bound
    best, best_certificate = select(is_best, (backup, certificate), (run.best, run.certificate))
    # Progress is a quarter of what value iteration guarantees.
    steps = (run.idle_steps + 1).astype(operator.dtype)
    factor = jnp.exp(-steps * (1 - operator.discount) / 4)
    # Where the tolerance cannot be met anyway, only a clear gain is worth going on for.
    is_futile = (_is_out_of_reach(limits, run) & _is_at_floor(run)) | _is_too_coarse(operator)
    factor = jnp.where(is_futile, jnp.minimum(factor, 0.9), factor)
    progressed = certificate.slack < run.milestone * factor
    return run.replace(
        best=best,
        certificate=best_certificate,
        num_steps=run.num_steps + 1,
        own_matvecs=run.own_matvecs + cost,
        milestone=jnp.where(progressed, certificate.slack, run.milestone),
        idle_steps=jnp.where(progressed, 0, run.idle_steps + 1),
    )


def _wanted(limits: Limits, certificate: Certificate) -> Array:
    relative = RELATIVE_TOLERANCE[certificate.size.dtype] * certificate.size
    return jnp.where(limits.tol == AUTOMATIC, jnp.where(jnp.isfinite(relative), relative, 0), limits.tol)


def _max_steps(operator: Operator, limits: Limits) -> Array:
    return jnp.where(limits.max_steps == AUTOMATIC, step_budget(operator.discount), limits.max_steps)


def _is_out_of_reach(limits: Limits, run: Run) -> Array:
    return _wanted(limits, run.certificate) < run.certificate.floor + run.certificate.noise


def _is_too_coarse(operator: Operator) -> Array:
    """Whether the rounding of a product can outweigh the discounting of a step."""
    return operator.product_error > (1 - operator.discount) / 2


def _is_at_floor(run: Run) -> Array:
    bound = run.certificate.error_bound
    return jnp.isfinite(bound) & (bound <= REACH * run.certificate.floor)


def _is_stalled(run: Run, patience: Any) -> Array:
    return run.idle_steps >= jnp.where(
        _is_at_floor(run), PATIENCE_AT_FLOOR, jnp.minimum(patience, MOST_STEPS)
    ).astype(jnp.int32)


def _is_exhausted(limits: Limits, run: Run) -> Array:
    """Whether only rounding is left: the tolerance is below the floor, or even the safe step stalls."""
    certificate = run.certificate
    only_noise = _is_at_floor(run) & (certificate.slack <= certificate.noise)
    return (_is_out_of_reach(limits, run) & only_noise) | run.exhausted


def _cannot_diverge(method: Method) -> bool:
    """Whether it is a default, which falls back on value iteration by itself and needs no rescue."""
    return type(method.evaluator if type(method) is PolicyIteration else method) is AdaptiveDDVI
