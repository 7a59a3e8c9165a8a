"""What a model stores, and how users see it.

Deflation needs rows that sum to 1, so a transition that ends an episode leads to an extra terminal state.
Such hidden states come last. Operators count them, and results never show them. In a stack of models, each
leaf has leading axes for `vmap`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from jddvi._base import checks
from jddvi._base.entry import quickly_compiled, transferring
from jddvi._base.pytree import PyTree, static
from jddvi._base.types import AnyArray, EitherArray, T
from jddvi.graph.end_components import Loops
from jddvi.transitions import Storage

Model = TypeVar("Model", bound="Stored")


class Stored(PyTree):
    """The fields of an `MDP`, which adds the ways to build and to change one."""

    transitions: Storage
    stored_rewards: Array | None
    discount: Array
    stored_mask: Array | None
    stored_terminal: Array | None
    num_states: int = static()
    state_labels: tuple[str, ...] | None = static(default=None)
    action_labels: tuple[str, ...] | None = static(default=None)
    stored_terminal_values: Array | None = None
    # The discount is a leaf, so a compiled program can tell only by this flag that it is 1.
    is_undiscounted: bool = static(default=False)
    stored_loops: Loops | None = None
    stored_discounts: Array | None = None  # by state or by pair: see `discounts.py`
    entry_roundings: Array | None = None  # of a probability that `compress` added up from repeated entries
    row_sums: tuple[Array, Array] | None = None  # only inside a solve: see `measured.py`

    @property
    def num_actions(self) -> int:
        """A, the number of actions."""
        return self.transitions.num_actions

    @property
    def dtype(self) -> np.dtype:
        """The floating-point type of the model, and of every result."""
        return self.transitions.dtype

    @property
    def rewards(self) -> Array:
        """Expected rewards (S, A): −inf where an action is not allowed, and 0 in terminal states."""
        rewards = self.stored_rewards
        if rewards is None:
            _check_indices(self, "rewards")
            rewards = for_each_model(self, computed_rewards, self.transitions)
        return visible(self, rewards, axis=-2)

    @property
    def action_mask(self) -> Array | None:
        """The mask (S, A) that the model was built with, or None."""
        mask = whole_mask(self)
        return None if mask is None else visible(self, mask, axis=-2)

    @property
    def terminal(self) -> Array | None:
        """The terminal states (S,) that the model was built with, or None."""
        return None if self.stored_terminal is None else visible(self, self.stored_terminal, axis=-1)

    @property
    def terminal_values(self) -> Array | None:
        """What the terminal states are worth, as (S,) with 0 in the other states; or None if not given."""
        values = self.stored_terminal_values
        return None if values is None else visible(self, values, axis=-1)

    @property
    def varying_discount(self) -> Array | None:
        """The discounts (S,) or (S, A) that the model was given, or None if it has one for all states."""
        discounts = self.stored_discounts
        return None if discounts is None else visible(self, discounts, axis=self.discount.ndim)

    @transferring
    def to_dense(self) -> Array:
        """The probabilities as (S, A, S). A row sums to less than 1 where a transition ends the episode."""
        _check_indices(self, "to_dense()")
        dense = for_each_model(self, _to_dense, self.transitions)
        return visible(self, visible(self, dense, axis=-3), axis=-1)


def hide_states(mdp: Model, num_states: int) -> Model:
    """Keep the states from `num_states` on, which must be terminal, out of every result."""
    return dataclasses.replace(mdp, num_states=num_states)


def is_running(mdp: Stored) -> np.ndarray:
    """Which states (S,) of a concrete model are not terminal."""
    return np.ones(mdp.num_states, bool) if mdp.terminal is None else ~np.asarray(mdp.terminal)


def pad_states(mdp: Stored, array: EitherArray, axis: int = 0, fill: float = 0) -> Any:
    """Extend an array over the user's states to the hidden ones."""
    widths = [(0, 0)] * array.ndim
    widths[axis] = (0, mdp.transitions.num_states - mdp.num_states)
    return checks.namespace(array).pad(array, widths, constant_values=fill) if widths[axis][1] else array


def visible(mdp: Stored, array: AnyArray, axis: int = 0) -> AnyArray:
    """Cut the hidden states off an array."""
    if array.shape[axis] == mdp.num_states:
        return array
    return array[(slice(None),) * (axis % array.ndim) + (slice(mdp.num_states),)]


def batch_shape(mdp: Stored) -> tuple[int, ...]:
    """The leading axes of a stack of models, and () for one model."""
    shape = mdp.transitions.batch_shape if mdp.stored_rewards is None else mdp.stored_rewards.shape[:-2]
    return np.shape(mdp.discount) if shape is None else shape


def for_each_model(mdp: Stored, fn: Callable[..., T], *parts: object) -> T:
    shape = batch_shape(mdp)
    for size in reversed(shape):
        fn = jax.vmap(fn, axis_size=size)
    return fn(*parts)


def for_all_models(mdp: Stored, array: EitherArray) -> Any:
    shape = batch_shape(mdp)
    return checks.namespace(array).broadcast_to(array, shape + array.shape) if shape else array


def row_rewards(mdp: Stored) -> Array | None:
    """The rewards as `Storage.map_rows` takes them: (A, S), or None if the storage form has its own."""
    if mdp.stored_rewards is None:
        return None
    # Leaves can change after a constructor has checked them, so the mask is applied again.
    return checks.apply_flags(mdp.stored_rewards, mdp.stored_mask, mdp.stored_terminal).T


def unlabelled(mdp: Model) -> Model:
    """The model without its labels, which are static and would make `jit` compile again."""
    return dataclasses.replace(mdp, state_labels=None, action_labels=None)


def reward_array(mdp: Stored) -> Array | None:
    """The array that holds the rewards, in whichever layout; None if they are computed or sharded."""
    return mdp.transitions.own_rewards if mdp.stored_rewards is None else mdp.stored_rewards


def allowed_pairs(mdp: Stored) -> np.ndarray | sp.csr_array:
    """Which actions (S, A) a concrete model allows outside terminal states. It is sparse if the model is."""
    if mdp.stored_rewards is not None:
        return visible(mdp, np.asarray(mdp.stored_rewards)) != -np.inf
    if mdp.transitions.own_rewards is None:
        return np.asarray(mdp.rewards) != -np.inf
    listed = mdp.transitions.factors(None)
    assert listed is not None
    pairs = np.divmod(listed.pairs[listed.rewards != -np.inf], mdp.num_actions)
    return sp.csr_array((np.ones(len(pairs[0]), bool), pairs), shape=(mdp.num_states, mdp.num_actions))


def _check_indices(mdp: Stored, name: str) -> None:
    if any(getattr(leaf, "dtype", None) == jax.dtypes.float0 for leaf in jax.tree.leaves(mdp.transitions)):
        raise ValueError(
            f"{name} needs the model's indices, which a derivative of a whole model lacks. Differentiate "
            "with respect to the array that the constructor or replace is given instead"
        )


def whole_mask(mdp: Stored) -> Array | None:
    """The mask over all states, wherever the model keeps it."""
    if mdp.transitions.own_rewards is None:
        return mdp.stored_mask
    return for_each_model(mdp, _listed_mask, mdp.transitions)


@quickly_compiled
def computed_rewards(transitions: Storage) -> Array:
    unused = jnp.zeros(transitions.num_states, transitions.dtype)
    return transitions.map_rows(lambda _, rewards, __: rewards, unused, None).T


@quickly_compiled
def _listed_mask(transitions: Storage) -> Array | None:
    return transitions.action_mask()


@quickly_compiled
def _to_dense(transitions: Storage) -> Array:
    return transitions.to_dense()
