"""Derivatives of a fixed point, by the implicit function theorem.

V = T(V) gives dV = (I − γP^π)⁻¹ ∂T(V), with π the policy evaluated, or the greedy or softmax one. That is
one linear solve, so neither its time nor its memory depends on how V was found.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jddvi._base.numerics import divide, midrange
from jddvi.bellman.builders import policy_operator
from jddvi.bellman.maxima import soft_maximum
from jddvi.bellman.operators import ControlOperator, PolicyOperator
from jddvi.criteria.base import Criterion
from jddvi.criteria.linear import normalised_image


@jax.custom_jvp
def fixed_point(criterion: Criterion, values: Array, actions: Array | None, trusted: Array) -> Array:
    """`values`, which are the operator's fixed point, with the derivatives of that fixed point.

    Hard control is differentiated along `actions`. Unless `trusted`, the derivatives are NaN.
    """
    return values


@fixed_point.defjvp
def _fixed_point_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    criterion, _, actions, trusted = primals
    values = fixed_point(*primals)  # not the plain values, so that higher derivatives see them move
    _, change = jax.jvp(
        lambda operator: _image(operator, values, actions), (criterion.operator,), (tangents[0].operator,)
    )

    chain = _chain(criterion.operator, values, actions)
    return values, criterion.solve_linear(chain, change, trusted, transposed=False)


def softmax_backup(operator: ControlOperator, values: Array) -> tuple[Array, Array]:
    """The soft TV and its policy (A, S), for exactly normalised rows."""
    assert operator.temperature is not None
    temperature, center = operator.temperature, lax.stop_gradient(midrange(values))
    sums = operator.transitions.expect(jnp.ones_like(values))

    def on_rows(expected: Array, rewards: Array, _: Array, sums: Array, ends: Array | None) -> Any:
        q = rewards + operator.discount * divide(expected, sums)
        return soft_maximum(q, temperature, ends)

    image, policy = operator.transitions.map_rows(
        on_rows, values - center, operator.rewards, sums, operator.terminal
    )
    return image + operator.discount * center, policy


def _image(operator: Any, values: Array, actions: Array | None) -> Array:
    if operator.is_soft:
        return softmax_backup(operator, values)[0]
    return normalised_image(_chain(operator, values, actions), values)


def _chain(operator: Any, values: Array, actions: Array | None) -> PolicyOperator:
    if not operator.is_control:
        return operator
    policy = softmax_backup(operator, values)[1] if operator.is_soft else actions
    assert policy is not None
    return policy_operator(operator, policy, jnp.array(True))
