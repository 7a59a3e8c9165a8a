"""Checks on what users pass in.

A fault in concrete input raises a `ValueError` that names it. Traced input cannot raise, so each check
also returns whether it passed, and the caller makes the fault show as `Status.INVALID_MODEL`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from jddvi._base import masks
from jddvi._base.numerics import is_concrete
from jddvi._base.repeats import warn_of_repeats
from jddvi._base.types import EitherArray


class Range(NamedTuple):
    """The numbers that a setting may take."""

    description: str
    contains: Callable[[Any], Any]


FINITE = Range("finite", lambda x: (x > -np.inf) & (x < np.inf))
POSITIVE = Range("positive and finite", lambda x: (x > 0) & (x < np.inf))
NONNEGATIVE = Range("finite and 0 or more", lambda x: (x >= 0) & (x < np.inf))
UNIT_INTERVAL = Range("in [0, 1]", lambda x: (x >= 0) & (x <= 1))

FORBID_THE_ACTION = "if the action is not allowed, give it a reward of -inf"


def namespace(*arrays: object) -> Any:
    """NumPy where it can do the work, since it compiles nothing, and `jax.numpy` otherwise."""
    return np if is_concrete(*arrays) else jnp


def as_array(value: Any, name: str, masked: masks.Meaning | None = None) -> Any:
    """`value` as an array of real numbers: a NumPy one unless it is traced.

    The masked entries of an `np.ma` array stand for `masked`. Without that, the user is told of them.
    """
    if sp.issparse(value):
        warn_of_repeats(value, name)
        value = value.toarray()
    try:
        data, mask = masks.split(value)
        array = namespace(data).asarray(data)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)):
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}")
    return array if mask is None else masks.apply(array, mask, name, masked)


def as_rewards(value: object, name: str = "rewards") -> Any:
    """`as_array` for the rewards of a model, where a masked one forbids its action."""
    return as_array(value, name, masks.FORBIDDEN)


def as_probabilities(value: Any, name: str) -> Any:
    """`as_array` for probabilities, where a masked one is 0 and repeated ones add up."""
    return as_array(value.toarray() if sp.issparse(value) else value, name, masks.IMPOSSIBLE)


def float_type(*arrays: EitherArray) -> np.dtype:
    """The dtype of a model made of these arrays: the widest float among them that JAX has enabled."""
    sizes = [array.dtype.itemsize for array in arrays if jnp.issubdtype(array.dtype, jnp.floating)]
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float32 if sizes and max(sizes) <= 4 else np.float64))


def cast(array: EitherArray, dtype: np.dtype) -> EitherArray:
    """`array.astype(dtype)`, quietly: the checks that follow name a number that overflowed."""
    with np.errstate(over="ignore"):
        return array.astype(dtype)


def cast_rewards(rewards: EitherArray, dtype: np.dtype) -> EitherArray:
    """`cast`, where a huge cost does not turn into the −inf that bars an action."""
    stored = cast(rewards, dtype)
    if is_concrete(rewards):
        refuse(
            np.isinf(stored) & np.isfinite(rewards),
            lambda *i: f"the reward {rewards[i]} of state {i[-2]}, action {i[-1]} overflows {dtype}",
        )
    return stored


def refuse(faults: EitherArray, describe: Callable[..., str]) -> Array | np.bool_:
    """Raise `describe(*index)` for the first true entry of `faults`. If traced, return whether none is."""
    if not is_concrete(faults):
        return ~faults.any()
    faults = np.asarray(faults)
    if faults.any():
        others = int(faults.sum()) - 1
        first = (int(i) for i in np.unravel_index(faults.argmax(), faults.shape))
        raise ValueError(describe(*first) + (f" ({others} more like it)" if others else ""))
    return np.True_


def row_tolerance(num_terms: Any) -> Any:
    """How far the sum of a row may be from 1 and count as rounding: that of float32, in any dtype."""
    return float(np.finfo(np.float32).eps) * (8 + num_terms**0.5)


def distribution_tolerance(num_terms: int, dtype: np.dtype) -> float:
    """`row_tolerance` for a policy or an initial distribution, which has no `normalize` to mend it.

    In float32, exp(x − logsumexp(x)) is off by a rounding of x. This allows for logits up to 4,096.
    """
    is_float32 = jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize <= 4
    return row_tolerance(num_terms) + (2.0**-13 if is_float32 else 0)


def check_count(value: object, name: str, minimum: int = 1) -> int:
    """A size or a number of steps, as a Python integer."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, not {value!r}")
    return int(value)


def check_key(key: object) -> None:
    if isinstance(key, int | np.integer | np.random.Generator):
        raise TypeError(f"key must be a JAX random key, such as jax.random.key(0), not {key!r}")


def check_scalar(value: object, name: str, dtype: np.dtype) -> Any:
    """One number, as an array of `dtype`."""
    array = as_array(value, name)
    if array.ndim:
        raise ValueError(f"{name} must be one number, not of shape {array.shape}: use vmap for several")
    return cast(array, dtype)


def check_setting(value: object, name: str, allowed: Range) -> Any:
    """Whether a method's or learner's setting is one number in its range. If concrete and not, it raises."""
    number = check_scalar(value, name, np.dtype(np.float64) if is_concrete(value) else float_type())
    return refuse(~allowed.contains(number), lambda: f"{name} must be {allowed.description}, not {value}")


def check_floats(owner: object, **ranges: Range) -> None:
    """`check_setting` for the attributes that are floats. Others pass, as JAX puts placeholders there."""
    for name, allowed in ranges.items():
        if isinstance(value := getattr(owner, name), float):
            check_setting(value, name, allowed)


def setting(owner: object, name: str, dtype: np.dtype) -> Array:
    """A number among the attributes of a method, as an array of `dtype`."""
    return jnp.asarray(check_scalar(getattr(owner, name), name, dtype))


def check_discount(discount: object, dtype: np.dtype, *, may_be_one: bool = False, axes: int = 0) -> Any:
    """The discount as an array of `dtype`. Its last `axes` axes are the state and the action."""

    def name(index: tuple[int, ...]) -> str:
        place = ", ".join(map("{} {}".format, ("state", "action"), index[len(index) - axes :]))
        return f"the discount of {place}" if place else "discount"

    given = as_array(discount, "discount")
    stored = cast(given, dtype)
    if is_concrete(given):
        is_one, interval = (given == 1) & may_be_one, "[0, 1]" if may_be_one else "[0, 1)"
        refuse(
            ~((given >= 0) & (given < 1) | is_one),
            lambda *i: f"{name(i)} must be in {interval}, not {given[i]}",
        )
        refuse(
            (stored == 1) & ~is_one,
            lambda *i: f"discount {given[i]} rounds to 1 in {dtype}: use float64 (x64 mode)",
        )
    return stored


def is_one(discount: object) -> bool:
    """Whether the discount of a model, or of each in a stack, is known to be 1."""
    if not is_concrete(discount):
        return False
    ones = as_array(discount, "discount") == 1
    if ones.any() and not ones.all():
        raise ValueError("a stack of models cannot mix a discount of 1 with lower ones: solve them apart")
    return bool(ones.any())


def check_flags(flags: object, name: str, shape: tuple[int, ...]) -> Any:
    """An optional Boolean array of the given shape."""
    if flags is None:
        return None
    flags = as_array(flags, name)
    if flags.shape != shape:
        raise ValueError(f"{name} must be a Boolean array of shape {shape}, not of shape {flags.shape}")
    if flags.dtype != bool:
        refuse((flags != 0) & (flags != 1), lambda *i: f"{name} must hold True or False, not {flags[i]}")
    return flags.astype(bool)


def check_rewards(rewards: EitherArray, action_mask: EitherArray | None, terminal: EitherArray | None) -> Any:
    """(S, A) rewards with −inf where an action is not allowed, and 0 in terminal states."""
    rewards = apply_flags(rewards, action_mask, terminal)
    xp = namespace(rewards)
    refuse(
        xp.isnan(rewards) | (rewards == np.inf),
        lambda *i: f"the reward of state {i[-2]}, action {i[-1]} is {rewards[i]} in {rewards.dtype}",
    )
    refuse(
        xp.all(rewards == -np.inf, axis=-1),
        lambda *i: f"state {i[-1]} has no allowed action, and is not terminal: each is masked or pays -inf",
    )
    return rewards


def apply_flags(rewards: EitherArray, action_mask: EitherArray | None, terminal: EitherArray | None) -> Any:
    """Write the mask and the terminal states into (S, A) rewards."""
    xp = namespace(rewards, action_mask, terminal)
    if action_mask is not None:
        rewards = xp.where(action_mask, rewards, -np.inf)
    if terminal is not None:
        rewards, terminal = xp.asarray(rewards), xp.asarray(terminal)  # JAX's own would be traced under `jit`
        barred = rewards == -np.inf
        barred &= ~barred.all(axis=-1, keepdims=True)
        rewards = xp.where(terminal[..., None] & ~barred, 0, rewards)
    return rewards


def describe_row(place: str, total: float, smallest: float, remedy: str = "") -> str:
    """Why a row with this sum and least entry is not a distribution. The default remedies suit every call."""
    if smallest < 0:
        return f"a probability of {place} is negative: {smallest:g}"
    if not np.isfinite(total):
        return f"a probability of {place} is {'NaN' if np.isnan(total) else 'infinite'}"
    if not remedy:
        remedy = (
            "look for a missing or repeated entry. If they are rounded, or are counts, pass normalize=True"
            if total
            else FORBID_THE_ACTION
        )
    return f"the probabilities of {place} sum to {total:.9g}, not 1: {remedy}"


def check_values(values: object, name: str, num_states: int, dtype: np.dtype) -> Any:
    """A finite vector with one entry for each state."""
    values = cast(as_array(values, name), dtype)
    if values.shape != (num_states,):
        raise ValueError(f"{name} must have shape ({num_states},), one for each state, not {values.shape}")
    refuse(~namespace(values).isfinite(values), lambda s: f"{name} is {values[s]} in state {s}")
    return values
