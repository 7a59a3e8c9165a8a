"""What a method is."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, cast

from jax import Array

from jddvi._base.pytree import PyTree
from jddvi.bellman import Backup, Operator, PolicyOperator


class Method(Protocol):
    """The protocol of a method: any object with the pure functions `init` and `step`.

    It works in `solve`, `evaluate` and `trace`, at a discount below 1. Its state is a pytree with a field
    `values`, and may have two more fields:

    - `num_matvecs`, the matrix-vector products used so far. Without it, a step counts as one Bellman backup.
    - `backup`, the last result of `operator.backup`. `solve` and `evaluate` then check its values instead of
      `values`. Either way they make a backup of their own at each step, so that the bound holds.
    """

    def init(self, operator: Any, values: Array) -> Any:
        """The state before the first step."""

    def step(self, operator: Any, state: Any) -> Any:
        """The state after one more step."""


class Traits(NamedTuple):
    """What a built-in method declares about itself, as `_traits`. Drivers read these, and never its class.

    Attributes:
        takes_detours: its bound may rise on the way, and take long to come back.
        has_inner_loop: a step has a loop of no fixed length, which cannot be differentiated by unrolling.
        cannot_diverge: it falls back on value iteration by itself, and so needs no rescue.
        needs_only_trials: from a backup that has only a trial policy, its steps make more such backups.
        scratch: the large fields of its state that only its steps read.
        resume: `init` from a backup that is at hand, as `resume(operator, backup, num_matvecs)`.
        float32_step: `step` with its corrections solved in float32.
        correction: its own loop for a step of `PolicyIteration`, as `AdaptiveDDVI.correction`.
        undiscounted: how it corrects the values if there is no discount, as `reduce_residual` does.
    """

    takes_detours: bool = False
    has_inner_loop: bool = False
    cannot_diverge: bool = False
    needs_only_trials: bool = False
    scratch: tuple[str, ...] = ()
    resume: Callable[[Operator, Backup, Array], object] | None = None
    float32_step: Callable[[Operator, Any], object] | None = None
    correction: Callable[..., tuple[Array, Array]] | None = None
    undiscounted: Callable[..., tuple[Array, Array]] | None = None


class State(PyTree):
    """What the state of every built-in method has."""

    values: Array
    backup: Backup
    num_matvecs: Array


class NoControlFormError(ValueError):
    """A method that only evaluates policies was asked to solve."""


def require_policy(operator: Operator, name: str) -> PolicyOperator:
    """The operator, if it evaluates a policy. `name` is the method that has no control form."""
    if operator.is_control:
        raise NoControlFormError(
            f"{name} has no control form: it evaluates a policy under known probabilities. "
            f"To solve with it, pass method=jddvi.PolicyIteration(evaluator={name})"
        )
    return cast(PolicyOperator, operator)
