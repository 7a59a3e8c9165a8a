"""What the solvers return, and the warning when it falls short."""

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
from jddvi.solvers.status import ConvergenceWarning, Status, remedy


class _Code(np.int32):
    """A `Status` as a leaf. It has the type of a traced status, so that a solution can be a loop's carry."""

    @staticmethod
    def encode(status: object) -> object:
        return _Code(status) if isinstance(status, Status) else status

    @staticmethod
    def decode(leaf: object) -> object:
        return Status(int(leaf)) if isinstance(leaf, _Code) else leaf

    def __array__(self, *_: object, **__: object) -> Any:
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


class Plan(PyTree):
    """What `backward_induction` returns: values and a policy for each of T periods.

    With `first_period_only`, the first axis of each array has length 1.

    Attributes:
        values: (T + 1, S). Row t is what each state is worth at the start of period t, and the last row
            holds the final values. A state that cannot avoid −inf in the time left is worth −inf.
        policy: actions (T, S) that are greedy for the next row of `values`, the lowest on a tie; with a
            temperature, the softmax probabilities (T, S, A).
        error_bound: a proven bound on the largest error in `values`. It is infinite, and the values are NaN,
            if they overflow or if traced input is not valid.
        log_policy: with a temperature, the logarithm of `policy`, as in `Solution`. Otherwise None.
    """

    values: Array
    policy: Array
    error_bound: Array
    log_policy: Array | None = None


AnySolution = TypeVar("AnySolution", Solution, AverageSolution)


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
