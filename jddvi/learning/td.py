"""Temporal difference learning."""

from typing import Any

from jax import Array

from jddvi._base.pytree import PyTree
from jddvi.learning.base import as_discount, as_values, td_error
from jddvi.learning.rates import Clock, LearningRate, check_rate, hold_schedule
from jddvi.learning.transitions import Transitions, guarded


class TDState(PyTree):
    """The state of `TD`."""

    values: Array
    discount: Array
    clock: Clock


class TD(PyTree):
    """Tabular TD(0). A sample (x, r, x') costs O(1):

        V(x) ← V(x) + η δ,   δ = r + γV(x') − V(x).

    Attributes:
        learning_rate: η, as a number, an Optax schedule over the samples, or `InverseVisits()`.
    """

    learning_rate: LearningRate = 0.1

    def __post_init__(self) -> None:
        hold_schedule(self)

    def init(self, values: Array, discount: Array) -> TDState:
        values = as_values(values)
        return TDState(
            values, as_discount(discount, values.dtype, self._check_settings()), Clock.start(len(values))
        )

    def step(self, state: TDState, transition: Transitions) -> TDState:
        values = state.values
        transition = guarded(transition, len(values), values.dtype)
        clock, rate = state.clock.tick(self.learning_rate, transition.states, values.dtype)
        change = rate * td_error(values, state.discount, transition)
        return state.replace(values=values.at[transition.states].add(change), clock=clock)

    def _resume_state(self, state: TDState, discount: Array) -> TDState:
        return state.replace(discount=as_discount(discount, state.values.dtype, self._check_settings()))

    def _check_settings(self) -> Any:
        return check_rate(self.learning_rate)
