"""What the solvers return, and the warning when it falls short."""

import enum
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jddvi._base.pytree import PyTree, coded
from jddvi._base.user_code.tracing import is_traced
from jddvi._base.warning import warn


class Status(enum.IntEnum):
    """Why a solve ended. Under `jit` and `vmap` it is an integer array, which compares equal to these."""

    CONVERGED = 0
    """The error bound is within `tol`. With no `tol`, every state is accurate relative to its own scale."""
    MAX_STEPS = 1
    """The solve reached `max_steps` before it converged."""
    PRECISION_LIMIT = 2
    """Rounding keeps the bound above `tol`. With no `tol`, it leaves fewer than about three proven digits."""
    DIVERGED = 3
    """The values overflow the dtype."""
    INVALID_MODEL = 4
    """Traced input failed a check that would have raised an error on concrete input. The values are NaN."""
    UNBOUNDED = 5
    """At a discount of 1, the total reward is unbounded. The states from which it is are worth +inf."""
    UNPROVEN = 6
    """At a discount of 1, no error bound could be proven. The values are the best that were found."""
    MULTICHAIN = 7
    """The average reward depends on the initial state, so no single gain is right."""


class ConvergenceWarning(UserWarning):
    """A solve ended without converging."""


class _Code(np.int32):
    """A `Status` as a leaf. It has the type of a traced status, so that a solution can be a loop's carry."""

    @staticmethod
    def encode(status: Any) -> Any:
        return _Code(status) if isinstance(status, Status) else status

    @staticmethod
    def decode(leaf: Any) -> Any:
        return Status(int(leaf)) if isinstance(leaf, _Code) else leaf

    def __array__(self, *_: Any, **__: Any) -> Any:
        return self  # for `jax.device_get`, which then keeps the status


class Solution(PyTree):
    """What `solve` and `evaluate` return: values with a proven bound on their error, and a greedy policy.

    Attributes:
        values: (S,); −inf in a state that cannot avoid a dead end. At a discount of 1, also −inf in a state
            that cannot avoid endless costs, and +inf in a state whose total reward is unbounded.
        policy: actions (S,) that are greedy for `values`, the lowest on a tie; with a temperature, the
            softmax probabilities (S, A). At a discount of 1, ties are broken so that it attains the values.
        error_bound: a proven bound on the largest error in `values`, rounding included, whether the solve
            converged or not. After `solve`, `policy` is within twice this of optimal in every state.
        converged: whether the values are as accurate as `tol` asks.
        status: why the solve ended, as a `Status`.
        num_steps: the steps that the method took.
        num_matvecs: the matrix-vector products used, set-up and refinement included. A product with a
            policy's chain P^π counts as 1, and a Bellman backup over all actions as A.
        rescued: whether the method diverged or stalled, so that damped value iteration had to take over.
        log_policy: with a temperature, the logarithm of `policy`, which stays finite where a probability
            underflows. It is −inf only for an action that is masked or risks a dead end. Otherwise None.
    """

    values: Array
    policy: Array
    error_bound: Array
    converged: Array
    status: Status | Array = coded(_Code.encode, _Code.decode)
    num_steps: Array
    num_matvecs: Array
    rescued: Array
    log_policy: Array | None = None


class AverageSolution(PyTree):
    """What `solve_average` and `evaluate_average` return: a gain with a proven bound on its error.

    Attributes:
        gain: the reward per step in the long run.
        values: (S,), relative values: how much more in total is earned from each state than from state 0.
        policy: actions (S,) that are greedy for `values`, the lowest on a tie.
        error_bound: a proven bound on the distance from `gain` to the true gain of any initial state,
            rounding included, whether the solve converged or not. After `solve_average`, the gain of `policy`
            is within this of `gain` too.
        converged: whether the gain is as accurate as `tol` asks.
        status: why the solve ended, as a `Status`.
        num_steps: the steps of policy iteration.
        num_matvecs: the matrix-vector products used, counted as in a `Solution`.
    """

    gain: Array
    values: Array
    policy: Array
    error_bound: Array
    converged: Array
    status: Status | Array = coded(_Code.encode, _Code.decode)
    num_steps: Array
    num_matvecs: Array


AnySolution = TypeVar("AnySolution", Solution, AverageSolution)


def first_status(outcomes: dict[Status, Array]) -> Array:
    """The first status that applies, and otherwise `PRECISION_LIMIT`."""
    status = jnp.int32(Status.PRECISION_LIMIT)
    for code, applies in reversed(outcomes.items()):
        status = jnp.where(applies, np.int32(code), status)
    return status


def has_derivatives(status: Array) -> Array:
    """Whether a solve came close enough to its fixed point to be differentiated there."""
    return (status == Status.CONVERGED) | (status == Status.PRECISION_LIMIT)


def state_name(state: int, labels: tuple[str, ...] | None) -> str:
    return f"state {state if labels is None else repr(labels[state])}"


def report(solution: AnySolution, labels: tuple[str, ...] | None = None) -> AnySolution:
    """Warn if the solve did not converge and that can be known now, which under `jit` it cannot."""
    status, bound, is_average = solution.status, solution.error_bound, hasattr(solution, "gain")
    if isinstance(status, jax.core.Tracer):
        if not is_traced():
            _batch_watcher(is_average)(status, lax.stop_gradient(bound))
        return solution
    if (status := Status(int(status))) != Status.CONVERGED:
        detail = ""
        if status == Status.UNBOUNDED:
            state = int(np.asarray(lax.stop_gradient(solution.values)).argmax())
            detail = f"The value of {state_name(state, labels)} is +inf. "
        _warn(np.asarray(status), np.asarray(lax.stop_gradient(bound)), is_average, detail)
    return solution.replace(status=status)


@functools.cache
def _batch_watcher(is_average: bool) -> Callable[[Array, Array], Array]:
    """It does nothing. But a `vmap` outside `jit` calls its rule with the concrete results of the batch."""
    watch = jax.custom_batching.custom_vmap(lambda status, _: status)

    @watch.def_vmap
    def rule(size: int, batched: list[bool], status: Array, bound: Array) -> tuple[Array, bool]:
        parts = zip((status, bound), batched, strict=True)
        status, bound = (
            x if is_batched else jnp.broadcast_to(x, (size, *x.shape)) for x, is_batched in parts
        )
        if isinstance(status, jax.core.Tracer) or isinstance(bound, jax.core.Tracer):
            return watch(status, bound), True
        if status.is_fully_addressable:
            _warn(np.asarray(status), np.asarray(bound), is_average)
        return status, True

    return watch


def _warn(statuses: np.ndarray, bounds: np.ndarray, is_average: bool, detail: str = "") -> None:
    for code in np.unique(statuses[statuses != Status.CONVERGED]):
        status, failed = Status(code), statuses == code
        which = f"{failed.sum()} of {failed.size} solves" if failed.ndim else "The solve"
        message = f"{which} ended with {status.name} and an error bound of {bounds[failed].max():.3g}. "
        warn(message + detail + remedy(status, bounds.dtype, is_average=is_average), ConvergenceWarning)


def remedy(status: Status, dtype: np.dtype, *, flags: bool = False, is_average: bool = False) -> str:
    """What to do about a status, in terms of the arguments of `solve` or of the command's `flags`."""
    tol, max_steps = ("--tol", "--max-steps") if flags else ("tol", "max_steps")
    retry = ", or go on with initial_values=solution.values"
    if flags:
        retry = "" if is_average else ", or try another --method"
    here, lower = ("", "") if is_average else (" at this discount", ", or lower the discount")
    wider = ""
    if dtype == np.float32:
        wider = ', or build the model in float64 after jax.config.update("jax_enable_x64", True)'
    return {
        Status.MAX_STEPS: f"Raise {max_steps} or {tol}{retry}.",
        Status.PRECISION_LIMIT: f"Rounding in {dtype} allows no smaller bound{here}. "
        f"Accept it with a {tol} above it{lower}{wider}.",
        Status.DIVERGED: f"The values overflow {dtype}: "
        f"{'' if flags else 'check initial_values, or '}scale the rewards down{wider}.",
        Status.INVALID_MODEL: "A probability, successor, reward, discount, temperature or the policy "
        "is not valid, or an allowed action has no row. Build the model from concrete arrays to see which.",
        Status.UNBOUNDED: "The total reward is unbounded, since a loop pays for ever. Lower the discount, "
        f"mark the states that end an episode, or {'pass --average' if flags else 'use solve_average'}.",
        Status.UNPROVEN: "No bound could be proven: the rewards of a loop may cancel, or episodes last too "
        f"long for {dtype}. Give each step a small cost, or lower the discount{wider}.",
        Status.MULTICHAIN: "The model is multichain: the gain depends on the initial state. Solve each "
        "closed class by itself, or use a discount near 1.",
    }[status]
