"""Anchored value iteration."""

import jax.numpy as jnp
from jax import Array

from jddvi._base.pytree import PyTree
from jddvi.bellman import Operator
from jddvi.methods.base import State


class AnchoredState(State):
    anchor: Array
    weight: Array


class Anchored(PyTree):
    """Anchored value iteration, for evaluation and control. Each step is drawn back toward the start:

        V_k = β_k V_0 + (1 − β_k) TV_{k−1},  with β_k = γ^{2k} (1 − γ²) / (1 − γ^{2k+2}).

    It improves the worst case of the residual ‖TV − V‖∞, not the rate at which the values converge.
    From "Accelerating Value Iteration with Anchoring" (Lee and Ryu, 2023).
    """

    def init(self, operator: Operator, values: Array) -> AnchoredState:
        values = jnp.asarray(values, operator.dtype)
        weight = jnp.ones((), operator.dtype)
        return AnchoredState(values, operator.empty_backup(), jnp.int32(0), values, weight)

    def step(self, operator: Operator, state: AnchoredState) -> AnchoredState:
        # 1/β_k = 1 + 1/(γ² β_{k−1}), which does not cancel near γ = 1 as the closed form does.
        decayed = operator.discount**2 * state.weight
        weight = decayed / (1 + decayed)
        backup = operator.backup(state.values)
        values = state.values + (weight * (state.anchor - state.values) + (1 - weight) * backup.residual)
        return AnchoredState(values, backup, state.num_matvecs + operator.cost, state.anchor, weight)
