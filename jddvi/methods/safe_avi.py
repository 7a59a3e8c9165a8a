"""Value iteration with Nesterov's momentum and a safeguard."""

import jax
import jax.numpy as jnp
from jax import Array

from jddvi._base import varying
from jddvi._base.pytree import PyTree
from jddvi.bellman import Backup, Operator
from jddvi.methods.base import State


class SafeAVIState(State):
    previous: Backup
    envelope: Array  # ((1 + γ)/2)^k ‖TV_0 − V_0‖∞
    is_start: Array


class SafeAVI(PyTree):
    """Safe accelerated value iteration (S-AVI), for evaluation and control. After V_1 = TV_0,

        h = V_k + β (V_k − V_{k−1}),  with β = (1 − √(1 − γ²)) / γ,
        c = h + (Th − h) / (1 + γ),
        V_{k+1} = c if ‖Tc − c‖∞ ≤ ((1 + γ)/2)^{k+1} ‖TV_0 − V_0‖∞, else TV_k.

    A step takes one backup for a policy and two for control, and one more if c is refused.
    From "A First-Order Approach to Accelerated Value Iteration" (Goyal and Grand-Clément, 2022).
    """

    def init(self, operator: Operator, values: Array) -> SafeAVIState:
        backup = operator.backup(values)
        envelope = jnp.abs(backup.residual).max()
        return SafeAVIState(
            backup.values, backup, jnp.int32(operator.cost), backup, envelope, jnp.array(True)
        )

    @jax.jit  # or its control flow would compile anew at every call outside `jit`
    def step(self, operator: Operator, state: SafeAVIState) -> SafeAVIState:
        gamma, current, previous = operator.discount, state.backup, state.previous
        beta = gamma / (1 + jnp.sqrt((1 - gamma) * (1 + gamma)))
        ahead = current.values + beta * (current.values - previous.values)
        if operator.is_control:
            residual, num_backups = operator.backup(ahead).residual, 2
        else:  # T is affine, so the residual extrapolates as the values do
            residual, num_backups = current.residual + beta * (current.residual - previous.residual), 1
        candidate = operator.backup(ahead + residual / jnp.where(state.is_start, 1, 1 + gamma))

        envelope = state.envelope * (1 + gamma) / 2
        is_safe = (jnp.abs(candidate.residual) <= envelope).all()
        fallback = current.values + current.residual
        branches = lambda candidate, *_: candidate, lambda _, operator, values: operator.backup(values)
        backup = varying.cond(is_safe, *branches, candidate, operator, fallback)
        num_matvecs = state.num_matvecs + operator.cost * (num_backups + (~is_safe).astype(jnp.int32))
        return SafeAVIState(backup.values, backup, num_matvecs, current, envelope, jnp.array(False))
