"""What a method is."""

from typing import Any, Protocol

from jax import Array

from jddvi._base.pytree import PyTree
from jddvi.bellman import Backup, Operator, PolicyOperator


class Method(Protocol):
    """Any object with these two pure functions works in every driver.

    The state is a pytree with `values`. It may also have `num_matvecs`, the products used so far; without
    it, a step counts as one backup. And it may have `backup`, the last result of `operator.backup`, which
    spares `solve` and `evaluate` a backup of their own at each step.
    """

    def init(self, operator: Any, values: Array) -> Any:
        """The state before the first step."""

    def step(self, operator: Any, state: Any) -> Any:
        """The state after one more step."""


class State(PyTree):
    """What the state of every built-in method has."""

    values: Array
    backup: Backup
    num_matvecs: Array


class NoControlFormError(ValueError):
    """A method that only evaluates policies was asked to solve."""


def require_policy(operator: Operator, name: str) -> PolicyOperator:
    """The operator, if it evaluates a policy. `name` is the method that has no control form."""
    if not isinstance(operator, PolicyOperator):
        raise NoControlFormError(
            f"{name} has no control form: it evaluates a policy. "
            f"To solve with it, pass method=jddvi.PolicyIteration(evaluator={name})"
        )
    return operator
