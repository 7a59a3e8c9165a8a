"""`learn`: run a learner over transitions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jddvi._base import checks, varying
from jddvi._base.entry import compiled, transferring
from jddvi._base.labelled import check_order
from jddvi._base.types import Numbers
from jddvi._base.user_code.tracing import freeze_record
from jddvi.learning.base import Learner, as_discount, check_learning_discount
from jddvi.learning.rates import with_frozen_schedule
from jddvi.learning.resuming import resumed
from jddvi.learning.transitions import Transitions, check_transitions, guarded
from jddvi.methods.stepping import check_steps


class Estimate(NamedTuple):
    """What `learn` returns.

    Attributes:
        values: (S,), after the last sample.
        history: the values after every `record_every` samples, or what `record` made of them. It has
            N // record_every rows, and none for the start.
        state: the learner's state, from which another call of `learn` can resume.
    """

    values: Array
    history: Any
    state: Any


@transferring
def learn(
    learner: Learner,
    transitions: Transitions,
    *,
    num_states: int,
    discount: ArrayLike,
    record_every: int | None = None,
    record: Callable[[Array], object] | None = None,
    initial_values: Numbers | None = None,
    state: Any = None,
) -> Estimate:
    """Estimate a policy's values from its transitions, which a learner takes one after the other.

    It runs by `lax.scan`, works under `jit` and `vmap`, and is differentiated by unrolling, also with respect
    to the learner's own parameters.

    Args:
        learner: such as `TD(0.1)`, `DDTD(rank=3)` or `Dyna()`.
        transitions: from `sample`, or from a log.
        num_states: S.
        discount: γ, one number in [0, 1). For the transitions of `sample`, it is `mdp.discount`.
        record_every: how many samples lie between two rows of the history. By default, all of them.
        record: maps the values to the pytree to keep in each row, as in `trace`.
        initial_values: (S,), by default zeros.
        state: the `state` of an earlier result, to resume with its values, model and schedule. The learner's
            parameters and the discount may change, but not the learner's class or its rank.

    Returns:
        An `Estimate`, whose values have the dtype of the rewards. If a traced transition is not valid, all
            values are NaN from that transition on.

    Raises:
        TypeError: if `transitions` is not a `Transitions`, or `learner` is not an instance with `init` and
            `step`.
        ValueError: if a transition has a state out of range or a reward that is not finite, the discount or a
            parameter of the learner is out of range, or both `initial_values` and `state` are given.

    Example:
        >>> log = jddvi.Transitions(states=[1, 0], rewards=[4.0, 0.0], next_states=[1, 1])
        >>> print(jddvi.learn(jddvi.TD(0.5), log, num_states=2, discount=0.5).values)
        [0.5 2. ]
    """
    check_steps(learner, "learner", "TD")
    if hasattr(learner, "_check_settings"):
        learner._check_settings()  # now, since its numbers are traced from here on
    num_states = checks.check_count(num_states, "num_states")
    transitions = check_transitions(transitions, num_states)
    dtype = transitions.rewards.dtype
    discount = check_learning_discount(discount, dtype)
    if record_every is None:
        record_every = max(1, len(transitions.states))
    record_every = checks.check_count(record_every, "record_every")
    record = freeze_record(record, num_states, dtype)

    values: Any = np.zeros(num_states, dtype)
    if initial_values is not None:
        if state is not None:
            raise ValueError("give initial_values or state, not both: a state has its own values")
        check_order([], initial_values=initial_values)
        values = checks.check_values(initial_values, "initial_values", num_states, dtype)
    learner = with_frozen_schedule(learner)
    return _learn(learner, transitions, values, discount, state, record, record_every=record_every)


@compiled
def _learn(
    learner: Learner,
    transitions: Transitions,
    values: Array,
    discount: Array,
    state: Any,
    record: Callable[[Array], object] | None,
    *,
    record_every: int,
) -> Estimate:
    def advance(state: Any, transitions: Transitions) -> Any:
        return varying.scan(lambda state, one: (learner.step(state, one), None), state, transitions)[0]

    def advance_and_record(state: Any, transitions: Transitions) -> tuple[Any, Any]:
        state = advance(state, transitions)
        return state, _read(state) if record is None else record(_read(state))

    discount = as_discount(discount, values.dtype, True)
    state = learner.init(values, discount) if state is None else resumed(learner, values, discount, state)
    transitions = guarded(transitions, len(values), values.dtype)
    num_rows, num_left = divmod(len(transitions.states), record_every)
    rows = jax.tree.map(lambda x: x[: num_rows * record_every].reshape(num_rows, record_every), transitions)
    state, history = varying.scan(advance_and_record, state, rows)
    if num_left:
        state = advance(state, jax.tree.map(lambda x: x[-num_left:], transitions))
    return Estimate(_read(state), history, state)


def _read(state: Any) -> Array:
    """The values, all NaN if one is: the others may have missed an update."""
    values = state.values
    return values * jnp.where(jnp.isnan(values).any(), jnp.nan, 1).astype(values.dtype)
