"""The Bellman operators, and what one application of them gives."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jddvi._base.entry import compiled
from jddvi._base.numerics import magnitude, midrange, nearest_to_zero, opaque_zeros, unit_roundoff
from jddvi._base.pytree import PyTree
from jddvi._base.types import T
from jddvi.bellman.maxima import maximum, maximum_near, maximum_over_actions, soft_maximum
from jddvi.mdp.episodes import zero_at
from jddvi.transitions import Slots, Storage
from jddvi.transitions.base import stored_numbers

MAX_CHEAP_ROW = 8  # stored numbers for each pair, up to which the maximum is much of a backup


class Backup(PyTree):
    """A Bellman backup: one application of an operator T, which is all that an error bound needs.

    Attributes:
        values: V.
        residual: the Bellman residual TV − V.
        policy: for control, the greedy actions (S,), or probabilities (A, S) with a temperature.
    """

    values: Array
    residual: Array
    policy: Array | None = None
    # Greedy actions too, but with ties broken differently from state to state. With the lowest action
    # everywhere, value would cross a flat region by one state per improvement.
    trial_policy: Array | None = None

    @property
    def followed(self) -> Array:
        """In control, the policy to evaluate next."""
        policy = self.policy if self.trial_policy is None else self.trial_policy
        assert policy is not None
        return policy


class Operator(PyTree, abc.ABC):
    """A Bellman operator T, from `bellman_operator`. `operator(values)` is TV.

    Attributes:
        discount: γ.
        target: a span (maximum minus minimum) of the residual that meets the solve's tolerance, so that a
            method need not work beyond it. It is 0 outside `solve` and `evaluate`.
    """

    transitions: Storage
    # In control (S, A), as the model stores them, since a transposed copy would be slower to read.
    rewards: Array | None
    discount: Array
    target: Array
    # Bounds on the rounding errors of a backup, per unit of ‖V‖∞ and in absolute terms; the second may differ
    # by state. NaN in the first marks a model that is not valid.
    product_error: Array
    reward_error: Array
    # The terminal states and their entries of TV. At γ = 1, no reward for staying put adds up to a value.
    pinned: tuple[Array, Array] | None = dataclasses.field(default=None, kw_only=True)

    @property
    def num_states(self) -> int:
        """The length of the vectors that T acts on. It counts a model's hidden absorbing states too."""
        return self.transitions.num_states

    @property
    def dtype(self) -> np.dtype:
        """The dtype of the vectors that T acts on."""
        return self.transitions.dtype

    @property
    def cost(self) -> int:
        """The matrix-vector products that one application counts as: 1 for a policy, A for control."""
        return self.transitions.num_actions

    @property
    def row_rewards(self) -> Array | None:
        """The rewards as `Storage.map_rows` takes them."""
        return None if self.rewards is None else self.rewards.T

    @property
    def is_control(self) -> bool:
        """Whether T chooses among actions or among uncertain rows, and so is not linear."""
        return False

    @property
    def is_soft(self) -> bool:
        return False

    @property
    def chooses_actions(self) -> bool:
        """Whether a backup has greedy actions."""
        return False

    @property
    def has_quick_trials(self) -> bool:
        """Whether `trial_backup` saves more than one further backup, for the greedy actions, would cost."""
        return False

    @property
    def is_robust(self) -> bool:
        """Whether nature chooses the rows."""
        return False

    @property
    def has_adversary(self) -> bool:
        """Whether T maximises over actions what nature minimises over rows."""
        return False

    @property
    def is_valid(self) -> Array:
        return jnp.isfinite(self.product_error)

    @property
    def underflow(self) -> Array:
        # Each operation may flush a result below `tiny` to zero, and `product_error / u` counts them.
        return float(jnp.finfo(self.dtype).tiny) * (16 + self.product_error / unit_roundoff(self.dtype))

    @property
    def reward_scale(self) -> Array:
        """The size of the terms behind the rewards, which may be far larger than their sum."""
        return self.reward_error.max() / unit_roundoff(self.dtype)

    @compiled
    def __call__(self, values: Array) -> Array:
        return self._pin(self._apply(self._check(values), None)[0])

    @compiled
    def backup(self, values: Array) -> Backup:
        """Apply T to V. The result has the residual TV − V, with less rounding than a subtraction leaves."""
        values = self._check(values)
        return self._backup(values, midrange(values), None)

    def backup_by_state(self, values: Array) -> Backup:
        """`backup`, with each state's rounding in proportion to the values of itself and its successors."""
        return self._backup(values, nearest_to_zero(values), jnp.abs(values))

    def trial_backup(self, values: Array | None, level: Array | float = 0) -> Backup:
        """If it `has_quick_trials`: `backup` with only a trial policy, where TV − V is near a `level`."""
        raise NotImplementedError

    def backup_of_zeros(self) -> Backup:
        """`backup` at V = 0, where the rewards alone give it."""
        zeros, (image, *policies) = opaque_zeros(self.num_states, self.dtype), self._apply(None, None)
        return Backup(zeros, self._pin(image), *policies)

    def empty_backup(self) -> Backup:
        """A placeholder for a method's state before its first backup. Its residual is infinite."""
        shapes = jax.eval_shape(self.backup, jax.ShapeDtypeStruct((self.num_states,), self.dtype))
        zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        return zeros.replace(residual=jnp.full_like(zeros.residual, jnp.inf))

    def linearize(self, backup: Backup) -> "PolicyOperator":
        """The operator e ↦ (TV − V) + γP^π e of the greedy policy. Its fixed point is V^π − V."""
        return PolicyOperator(
            self._chain(backup),
            backup.residual,
            self.discount,
            self.target,
            self.product_error,
            self.reward_error,
            pinned=None if self.pinned is None else (self.pinned[0], backup.residual),
        )

    def hold(self, greedy: Backup, policy: Array | None, applies: Array) -> Backup:
        """If it `has_adversary`: the backup of `policy` where this `applies`, and else the greedy one."""
        raise NotImplementedError

    def at(self, values: Array) -> "PolicyOperator":
        """Of a policy's operator: the linear one that agrees with it at these values."""
        raise NotImplementedError

    def entropy_bonus(self, backup: Backup) -> Array:
        return jnp.zeros((), self.dtype)

    def with_table(self, table: Storage | None) -> Self:
        """In control, with the model's table, or without it as a result of `jit`, which would copy it."""
        return self.replace(transitions=table) if self.is_control and not self.is_robust else self

    def _backup(self, values: Array, center: Array, sizes: Array | None) -> Backup:
        # T(V − c) = TV − γc, and rounding then follows the spread of V instead of its size.
        center = lax.stop_gradient(center)
        centered = values - center
        image, *policies = self._apply(centered, sizes)
        return Backup(values, self._pin((image - centered) - (1 - self.discount) * center, values), *policies)

    def _pin(self, image: Array, minus: Array | float = 0) -> Array:
        return image if self.pinned is None else jnp.where(self.pinned[0], self.pinned[1] - minus, image)

    @abc.abstractmethod
    def _apply(self, values: Array | None, sizes: Array | None) -> tuple[Array, ...]:
        """TV and the policies of a `Backup`, where None stands for V = 0.

        Actions tie within the rounding of each state's entry of `sizes`, by default of the largest value.
        """

    @abc.abstractmethod
    def _chain(self, backup: Backup) -> Storage:
        """The transitions of the greedy policy."""

    def _check(self, values: Array) -> Array:
        return self._check_length(jnp.asarray(values, self.dtype), "values")

    def _check_length(self, vector: Array, name: str) -> Array:
        vector = jnp.asarray(vector)
        if vector.shape != (self.num_states,):
            raise ValueError(
                f"{name} must have shape (operator.num_states,) = ({self.num_states},), not {vector.shape}"
            )
        return vector


class PolicyOperator(Operator):
    """The Bellman operator of a policy π: TV = r^π + γP^π V."""

    def matvec(self, x: Array) -> Array:
        """The product P^π x of the policy's transition matrix with a vector."""
        return self.transitions.expect(self._check_length(x, "x"))[0]

    def rmatvec(self, y: Array) -> Array:
        """The product (P^π)ᵀ y of its transpose with a vector."""
        return self.transitions.spread(self._check_length(y, "y")[None])

    def at(self, values: Array) -> "PolicyOperator":
        return self

    def _apply(self, values: Array | None, sizes: Array | None) -> tuple[Array]:
        assert self.rewards is not None
        return (self.rewards if values is None else self.rewards + self.discount * self.matvec(values),)

    def _chain(self, backup: Backup) -> Storage:
        return self.transitions


class ControlOperator(Operator):
    """(TV)(s) = max_a Q(s, a), with Q = r + γPV; with a temperature τ, it is τ log Σ_a exp(Q(s, a)/τ)."""

    terminal: Array | None
    terminal_rewards: Array | None  # the part of the rewards that stands for terminal values
    temperature: Array | None

    @property
    def is_control(self) -> bool:
        return True

    @property
    def is_soft(self) -> bool:
        return self.temperature is not None

    @property
    def chooses_actions(self) -> bool:
        return not self.is_soft

    @property
    def has_quick_trials(self) -> bool:
        rows = self.transitions
        if not self.chooses_actions or self.is_robust or not rows.is_tabulated:
            return False
        numbers = stored_numbers(rows) / (rows.num_states * rows.num_actions)
        return numbers <= MAX_CHEAP_ROW and rows.num_actions**2 * unit_roundoff(self.dtype) <= 1

    def trial_backup(self, values: Array | None, level: Array | float = 0) -> Backup:
        def greedy(q: Array, slots: Slots, guess: Array) -> tuple[Array, Array]:
            best, slot = maximum_near(q, slots.states, guess)
            return best, slots.action_in(slot)

        if values is None:
            zeros = opaque_zeros(self.num_states, self.dtype)
            image, actions = self._reduce_q(greedy, None, zeros)
            return Backup(zeros, self._pin(image), trial_policy=actions)
        center = midrange(values)
        centered, drift = values - center, (1 - self.discount) * center
        image, actions = self._reduce_q(greedy, centered, centered + (level + drift))
        return Backup(values, self._pin((image - centered) - drift, values), trial_policy=actions)

    def of_chain(self, chain: Storage, rewards: Array, product_error: Array, reward_error: Array) -> Operator:
        """The operator of the policy that has this chain."""
        return PolicyOperator(chain, rewards, self.discount, self.target, product_error, reward_error)

    def map_q(self, fn: Callable[..., T], values: Array | None, *per_state: object) -> T:
        """`fn(q, states, *per_state)`, with q action-major: see `Storage.map_rows`. None stands for V = 0."""
        return self._over_q(self.transitions.map_rows, fn, values, *per_state)

    def _reduce_q(self, fn: Callable[..., T], values: Array | None, *per_state: object) -> T:
        """`fn(q, slots, *per_state)`: see `Storage.reduce_rows`."""
        return self._over_q(self.transitions.reduce_rows, fn, values, *per_state)

    def _over_q(
        self, over_rows: Callable[..., Any], fn: Callable[..., T], values: Array | None, *per_state: object
    ) -> T:
        def on_rows(expected: Array, rewards: Array, *rest: object) -> T:
            return fn(rewards if values is None else rewards + self.discount * expected, *rest)

        unused = jnp.zeros(self.num_states, self.dtype)
        return over_rows(on_rows, unused if values is None else values, self.row_rewards, *per_state)

    def _apply(self, values: Array | None, sizes: Array | None) -> tuple[Array, ...]:
        if self.temperature is not None:
            temperature = self.temperature
            return self.map_q(
                lambda q, _, ends: soft_maximum(q, temperature, ends)[:2], values, self.terminal
            )
        largest = jnp.zeros((), self.dtype) if values is None else magnitude(lax.stop_gradient(values))

        def greedy(q: Array, slots: Slots, sizes: Array | None) -> tuple[Array, ...]:
            best, *tied = maximum(q, slots.states, largest if sizes is None else sizes[None])
            return best, *map(slots.action_in, tied)

        return self._reduce_q(greedy, values, sizes)

    def entropy_bonus(self, backup: Backup) -> Array:
        """What the entropy of the softmax policy adds to TV in each state."""
        if self.temperature is None or backup.policy is None:
            return super().entropy_bonus(backup)
        return self.entropy_of(backup.policy)

    def entropy_of(self, policy: Array) -> Array:
        """τ times the entropy of a policy (A, S). A probability of 0 adds nothing, nor to a derivative."""
        assert self.temperature is not None
        terms = -policy * jnp.log(jnp.where(policy > 0, policy, 1))
        return zero_at(self.terminal, self.temperature * terms.sum(axis=0))

    def worst_near_greedy(self, values: Array, margin: Array) -> Array:
        """The residual of `backup` for the worst action whose Q is within `margin` of the best."""

        def worst(q: Array, _: Slots) -> Array:
            is_near = q >= maximum_over_actions(q)[None] - margin
            return -maximum_over_actions(jnp.where(is_near, -q, -jnp.inf))

        center = midrange(values)
        centered = values - center
        return (self._reduce_q(worst, centered) - centered) - (1 - self.discount) * center

    def _chain(self, backup: Backup) -> Storage:
        return self.transitions.follow(backup.followed)
