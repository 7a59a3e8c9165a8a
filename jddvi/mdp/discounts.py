"""A model's discount: one number, or one for each state or pair.

Discounts that vary are solved as the largest one, γ, on a model in which each pair ends the episode with the
probability 1 − γ(s, a)/γ. That model has the same discounted transitions, and so the same values.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jddvi._base import checks, masks
from jddvi._base.entry import compiled
from jddvi._base.numerics import is_concrete
from jddvi._base.types import EitherArray, Numbers
from jddvi._base.underflow import cast_probabilities
from jddvi.mdp.stored import Model, Stored, batch_shape, for_all_models, pad_states, visible
from jddvi.transitions.leaky import Leaky

# Any γ at or above the largest discount gives the same values. At 0, the derivatives would be lost.
LEAST_COMMON_DISCOUNT = 2.0**-60


def as_discounts(discount: Numbers) -> EitherArray:
    """`discount` as an array. A masked entry among several becomes NaN, which is refused if it counts."""
    numbers, mask = masks.split(discount)
    if mask is None or not np.ndim(mask):
        return checks.as_array(discount, "discount")
    return np.where(mask, np.nan, checks.as_array(numbers, "discount"))


def check_discount_shape(discount: Numbers, num_states: int, num_actions: int) -> EitherArray:
    """The discount of one model, as an array."""
    discount = as_discounts(discount)
    if discount.shape not in ((), (num_states,), (num_states, num_actions)):
        raise ValueError(
            f"discount must be one number, or have shape (S,) = ({num_states},) or (S, A) = ({num_states}, "
            f"{num_actions}), not {discount.shape}: use vmap for several models"
        )
    return discount


def check_varying_discount(mdp: Stored, discount: Numbers) -> EitherArray:
    """Discounts by state or by pair for a model or a stack of them, as an array."""
    discount, (by_state, by_pair) = as_discounts(discount), _varying_shapes(mdp)
    if discount.shape not in (by_state, by_pair):
        raise ValueError(f"varying_discount must have shape {by_state} or {by_pair}, not {discount.shape}")
    return discount


def with_discount(mdp: Model, given: EitherArray, may_vary: bool = True) -> Model:
    """The model with a new discount. An array that is not by state or by pair has one for each model."""
    by_state, by_pair = _varying_shapes(mdp)
    if may_vary and given.shape in (by_state, by_pair):
        return _with_varying(mdp, given, by_pair=given.shape == by_pair)
    discount = checks.check_discount(given, mdp.dtype, may_be_one=True)
    return dataclasses.replace(
        mdp,
        discount=discount if discount.ndim else for_all_models(mdp, discount),
        is_undiscounted=checks.is_one(discount),
        stored_discounts=None,
    )


def with_one_discount(mdp: Model) -> Model:
    """A model with one discount and the same values: `mdp` itself, or one with one more hidden state."""
    if mdp.stored_discounts is None:
        return mdp
    bare = dataclasses.replace(mdp, state_labels=None, action_labels=None, stored_loops=None)
    keep, leak, fields = _lowered_parts(bare)
    transitions = Leaky(mdp.transitions, keep, leak)
    return dataclasses.replace(mdp, transitions=transitions, stored_discounts=None, **fields)


def discount_of(mdp: Stored, state: Array, action: Array) -> Array:
    """What discounts the future after one allowed pair, outside the terminal states."""
    discounts = mdp.stored_discounts
    return mdp.discount if discounts is None else discounts[(state, action)[: discounts.ndim]]


def terminal_payment(mdp: Stored, discount: Array, next_state: Array) -> Array | float:
    """What a step with this discount pays for the state that it reaches: its discounted terminal value."""
    if mdp.stored_terminal_values is None:
        return 0.0
    worth = mdp.stored_terminal_values[next_state]
    is_dead_end = worth == -jnp.inf
    # Among discounts that vary, one of 0 ends the episode, and so cuts off even a dead end.
    is_doomed = is_dead_end if mdp.stored_discounts is None else is_dead_end & (discount != 0)
    return jnp.where(is_doomed, -jnp.inf, discount * jnp.where(is_dead_end, 0, worth))


def largest_discount(mdp: Stored) -> Array:
    """`mdp.discount`, computed from the leaves as they are now, and with its derivative."""
    return mdp.discount if mdp.stored_discounts is None else _counted(mdp, 0).max()


def has_valid_discounts(mdp: Stored) -> Array:
    """Whether each discount that counts is in [0, 1]."""
    discounts = mdp.discount if mdp.stored_discounts is None else _counted(mdp, 0)
    return jnp.all((discounts >= 0) & (discounts <= 1))


def _varying_shapes(mdp: Stored) -> tuple[tuple[int, ...], tuple[int, ...]]:
    by_state = (*(np.shape(mdp.discount) or batch_shape(mdp)), mdp.num_states)
    return by_state, (*by_state, mdp.num_actions)


def _with_varying(mdp: Model, given: Any, by_pair: bool) -> Model:
    flags, axes = _flags(mdp, by_pair), (-2, -1) if by_pair else (-1,)
    counted = checks.check_discount(_where_all(flags, given, 0), mdp.dtype, may_be_one=True, axes=len(axes))
    largest = counted.max(axis=axes)
    # γ = 1 serves any discounts, so a model keeps it, or takes it, while the largest one is not known.
    if is_concrete(largest):
        is_undiscounted = checks.is_one(largest)
    elif mdp.stored_discounts is None and is_concrete(given):
        is_undiscounted = bool((_where_all(list(filter(is_concrete, flags)), given, 0) == 1).any())
    else:
        is_undiscounted = mdp.stored_discounts is not None and mdp.is_undiscounted
    if is_undiscounted:
        largest = np.ones(largest.shape, mdp.dtype)
    return dataclasses.replace(
        mdp,
        discount=largest,
        is_undiscounted=is_undiscounted,
        stored_discounts=pad_states(mdp, cast_probabilities(given, mdp.dtype), axis=axes[0]),
    )


def _flags(mdp: Stored, by_pair: bool) -> list[Any]:
    """Arrays that are all True where a discount counts: outside terminal states, and for allowed actions."""

    def shown(array: Any, axis: int) -> EitherArray:
        return visible(mdp, np.asarray(array) if is_concrete(array) else array, axis)

    flags = [] if mdp.stored_terminal is None else [~shown(mdp.stored_terminal, -1)]
    if not by_pair:
        return flags
    rewards = shown(mdp.rewards if mdp.stored_rewards is None else mdp.stored_rewards, -2)
    mask = [] if mdp.stored_mask is None else [shown(mdp.stored_mask, -2)]
    return [*(flag[..., None] for flag in flags), rewards != -np.inf, *mask]


def _where_all(flags: list[Any], array: EitherArray, otherwise: ArrayLike) -> Any:
    for flag in flags:
        array = checks.namespace(flag, array, otherwise).where(flag, array, otherwise)
    return array


def _counted(mdp: Stored, otherwise: ArrayLike) -> Array:
    """The discounts of the states that are not hidden, with another number where they do not count."""
    discounts: Any = mdp.stored_discounts
    return _where_all(_flags(mdp, discounts.ndim == 2), visible(mdp, discounts), otherwise)


@compiled
def _lowered_parts(mdp: Stored) -> tuple[Array, Array, dict[str, Any]]:
    # The values do not depend on γ, so their whole derivative goes through the ratios, also at ties.
    largest = jnp.maximum(lax.stop_gradient(largest_discount(mdp)), LEAST_COMMON_DISCOUNT)
    common = jnp.ones_like(largest) if mdp.is_undiscounted else largest
    discounts, terminal = _counted(mdp, common), mdp.stored_terminal
    keep, leak = pad_states(mdp, discounts / common, fill=1), pad_states(mdp, (common - discounts) / common)

    def with_sink(array: Array | None, fill: ArrayLike) -> Array | None:
        return jax.tree.map(lambda x: jnp.concatenate([x, jnp.full_like(x[:1], fill)]), array)

    fields = {
        "discount": common,
        "stored_rewards": with_sink(mdp.stored_rewards, 0),
        "stored_mask": with_sink(mdp.stored_mask, True),
        "stored_terminal": with_sink(jnp.zeros(len(keep), bool) if terminal is None else terminal, True),
        "stored_terminal_values": with_sink(mdp.stored_terminal_values, 0),
    }
    return keep.T, leak.T, fields
