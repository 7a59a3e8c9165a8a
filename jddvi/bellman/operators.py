"""Bellman operators: all that a method sees of a model."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jddvi._base import checks
from jddvi._base.numerics import magnitude, midrange, opaque_zeros, unit_roundoff
from jddvi._base.pytree import PyTree, static
from jddvi.bellman.maxima import maximum, soft_maximum
from jddvi.bellman.rounding import accumulated, measure_product_error
from jddvi.mdp import MDP
from jddvi.mdp.policies import check_policy, storage_policy
from jddvi.transitions import Storage


class Backup(PyTree):
    """One application of an operator T, which is all that an error bound needs.

    Attributes:
        values: V.
        residual: TV − V.
        policy: for control, the greedy actions (S,), or probabilities (A, S) with a temperature.
    """

    values: Array
    residual: Array
    policy: Array | None = None
    # Greedy actions too, but with ties broken differently from state to state. With the lowest action
    # everywhere, value would cross a flat region by one state per improvement.
    trial_policy: Array | None = None


class Operator(PyTree):
    """A Bellman operator T. `operator(values)` is TV.

    Attributes:
        discount: γ.
        target: a span of the residual that is small enough for the driver, so that a method need not work
            beyond it. It is 0 outside `solve` and `evaluate`.
    """

    transitions: Storage
    rewards: Array | None
    discount: Array
    target: Array
    # Bounds on the rounding errors of a backup, per unit of ‖V‖∞ and in absolute terms. NaN marks a model
    # that is not valid.
    product_error: Array
    reward_error: Array
    rough: bool = static(default=False, kw_only=True)  # whether a correction may be solved in float32

    @property
    def num_states(self) -> int:
        """The length of the vectors that T acts on. It counts a model's hidden states too."""
        return self.transitions.num_states

    @property
    def dtype(self) -> np.dtype:
        """The dtype of those vectors."""
        return self.transitions.dtype

    @property
    def cost(self) -> int:
        """The products that one application counts as: 1 for a policy, A for control."""
        return self.transitions.num_actions

    @property
    def is_control(self) -> bool:
        """Whether T maximises over actions, and so is not linear."""
        return isinstance(self, ControlOperator)

    @jax.jit
    def __call__(self, values: Array) -> Array:
        return self._apply(self._check(values))[0]

    @jax.jit
    def backup(self, values: Array) -> Backup:
        """Apply T to V, and keep the residual TV − V."""
        values = self._check(values)
        # T(V − c) = TV − γc, and rounding then follows the spread of V instead of its size.
        center = lax.stop_gradient(midrange(values))
        centered = values - center
        image, *policies = self._apply(centered)
        return Backup(values, (image - centered) - (1 - self.discount) * center, *policies)

    def backup_of_zeros(self) -> Backup:
        """`backup` at V = 0, where the rewards alone give it."""
        return Backup(opaque_zeros(self.num_states, self.dtype), *self._apply(None))

    def empty_backup(self) -> Backup:
        """A stand-in for a method's state before its first backup. It proves nothing."""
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
            rough=self.rough,
        )

    def _apply(self, values: Array | None) -> tuple[Any, ...]:
        raise NotImplementedError

    def _chain(self, backup: Backup) -> Storage:
        raise NotImplementedError

    def _check(self, values: Array) -> Array:
        values = jnp.asarray(values, self.dtype)
        if values.shape != (self.num_states,):
            raise ValueError(
                f"values must have shape (operator.num_states,) = ({self.num_states},), not {values.shape}"
            )
        return values


class PolicyOperator(Operator):
    """TV = r^π + γP^π V."""

    def matvec(self, x: Array) -> Array:
        """P^π x."""
        return self.transitions.expect(x)[0]

    def rmatvec(self, y: Array) -> Array:
        """(P^π)ᵀ y."""
        return self.transitions.spread(y[None])

    def astype(self, dtype: np.dtype) -> "PolicyOperator":
        """The products and the discount in another dtype, if the storage has one, for rough work."""
        transitions = self.transitions.astype(dtype)
        return self.replace(transitions=transitions, discount=self.discount.astype(transitions.dtype))

    def _apply(self, values: Array | None) -> tuple[Array]:
        assert self.rewards is not None
        return (self.rewards if values is None else self.rewards + self.discount * self.matvec(values),)

    def _chain(self, backup: Backup) -> Storage:
        return self.transitions


class ControlOperator(Operator):
    """(TV)(s) = max_a Q(s, a), with Q = r + γPV; with a temperature τ, it is τ log Σ_a exp(Q(s, a)/τ)."""

    terminal: Array | None
    temperature: Array | None

    def map_q(self, fn: Any, values: Array | None, *per_state: Any) -> Any:
        """`fn(q, states, *per_state)`, with q action-major: see `Storage.map_rows`. None stands for V = 0."""

        def on_rows(expected: Array, computed: Array, states: Array, stored: Array | None, *rest: Any) -> Any:
            rewards = computed if stored is None else stored
            return fn(rewards if values is None else rewards + self.discount * expected, states, *rest)

        unused = jnp.zeros(self.num_states, self.dtype)
        return self.transitions.map_rows(
            on_rows, unused if values is None else values, self.rewards, *per_state
        )

    def _apply(self, values: Array | None) -> tuple[Any, ...]:
        if self.temperature is not None:
            temperature = self.temperature
            return self.map_q(lambda q, _, ends: soft_maximum(q, temperature, ends), values, self.terminal)
        size = jnp.zeros((), self.dtype) if values is None else magnitude(lax.stop_gradient(values))
        return self.map_q(lambda q, states: maximum(q, states, size), values)

    def _chain(self, backup: Backup) -> Storage:
        policy = backup.policy if backup.trial_policy is None else backup.trial_policy
        assert policy is not None
        return self.transitions.follow(policy)


def bellman_operator(mdp: MDP, policy: Any = None, *, temperature: Any = None) -> Operator:
    """The operator that evaluates `policy`, or the control operator if there is none.

    Args:
        mdp: the model.
        policy: actions (S,) or probabilities (S, A). Its chain P^π is gathered once, here.
        temperature: τ > 0, for soft control.
    """
    check_model(mdp)
    policy = None if policy is None else check_policy(mdp, policy)
    return build_operator(mdp, policy, check_temperature(mdp, temperature, policy))


def build_operator(mdp: MDP, policy: Any, temperature: Any) -> Operator:
    """`bellman_operator` for arguments that are already checked."""
    control = control_operator(mdp, temperature)
    if policy is not None:
        return policy_operator(control, *storage_policy(mdp, policy))
    if mdp.num_actions == 1:  # nothing to choose, so every method applies
        return policy_operator(control, jnp.zeros(control.num_states, jnp.int32), jnp.array(True))
    return control


def control_operator(mdp: MDP, temperature: Any = None) -> ControlOperator:
    """The control operator, with its rounding errors measured on the model as it is now."""
    rewards = mdp.stored_rewards
    if rewards is not None:
        rewards = jnp.asarray(checks.settle_rewards(rewards, mdp.stored_mask, mdp.stored_terminal)).T
    discount, zero = jnp.asarray(mdp.discount), jnp.zeros((), mdp.dtype)
    product_error = measure_product_error(*lax.stop_gradient((mdp.transitions, rewards)))
    valid, soft_error = (discount >= 0) & (discount < 1), zero
    if temperature is not None:
        temperature = jnp.asarray(temperature)
        valid &= (temperature > 0) & jnp.isfinite(temperature)
        roundings = 2 * mdp.num_actions + 32 * (1 + math.log(mdp.num_actions))
        soft_error = temperature * roundings * unit_roundoff(mdp.dtype)
    product_error = jnp.where(valid, product_error, jnp.nan)
    return ControlOperator(
        mdp.transitions, rewards, discount, zero, product_error, soft_error, mdp.stored_terminal, temperature
    )


def policy_operator(control: ControlOperator, policy: Array, valid: Array) -> PolicyOperator:
    """The operator of a policy, given as `Storage.follow` takes it."""

    def earned(rewards: Array, policy: Array, terminal: Array | None) -> tuple[Array, Array]:
        rewards = rewards if terminal is None else jnp.where(terminal[None], 0, rewards)
        if policy.ndim == 1:
            chosen = jnp.take_along_axis(rewards, policy[None], 0, mode="promise_in_bounds")[0]
            return chosen, jnp.abs(chosen)
        barred = rewards == -jnp.inf
        terms = policy * jnp.where(barred, 0, rewards)
        return terms.sum(axis=0), jnp.where(barred & (policy > 0), jnp.inf, jnp.abs(terms)).sum(axis=0)

    rewards, sizes = control.transitions.map_rows(
        lambda _, computed, __, stored, *rest: earned(computed if stored is None else stored, *rest),
        jnp.zeros(control.num_states, control.dtype),
        control.rewards,
        policy,
        control.terminal,
    )
    chain, size = control.transitions.follow(policy), magnitude(lax.stop_gradient(sizes))
    product_error, reward_error = control.product_error, jnp.zeros_like(size)
    if policy.ndim == 2:
        mixing = 2 * control.cost + 2  # to normalise the policy, and to average over its actions
        product_error += accumulated(chain.roundings() + mixing, control.dtype)
        reward_error = accumulated(mixing, control.dtype) * size
    product_error = jnp.where(valid & jnp.isfinite(size), product_error, jnp.nan)
    return PolicyOperator(chain, rewards, control.discount, control.target, product_error, reward_error)


def check_model(mdp: Any) -> None:
    """Refuse anything but one model."""
    if not isinstance(mdp, MDP):
        raise TypeError(f"mdp must be a jddvi.MDP, not {type(mdp).__name__}: see MDP.from_dense")
    if np.ndim(mdp.discount) or (mdp.stored_rewards is not None and mdp.stored_rewards.ndim > 2):
        raise ValueError("mdp is a batch of models: map over it with jax.vmap or jddvi.sweep")


def check_temperature(mdp: MDP, temperature: Any, policy: Any) -> Any:
    """An optional temperature, as a scalar of the model's dtype."""
    if temperature is None:
        return None
    if policy is not None:
        raise ValueError("a temperature applies to control, not to the evaluation of a policy")
    stored = checks.check_scalar(temperature, "temperature", mdp.dtype)
    checks.refuse(
        ~((stored >= np.finfo(mdp.dtype).tiny) & (stored < np.inf)),
        lambda: f"temperature must be positive and finite, not {temperature}; leave it out for hard control",
    )
    return stored
