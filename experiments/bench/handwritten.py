"""Modified policy iteration for a model with shocks, as one would write it directly in JAX."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

Carry = tuple[Array, Array, Array]  # values, their backup, and its greedy policy


@functools.partial(jax.jit, static_argnames="sweeps")
def handwritten_solve(chain: Array, rewards: Array, discount: float, tol: float, sweeps: int) -> Array:
    """The values (X, Z) of `field.Shocks` whose choices are 0, 1, ..."""
    shocks, horizon = jnp.arange(len(chain)), discount / (1 - discount)

    def improve(values: Array) -> Carry:
        q = rewards + discount * (values @ chain.T).T[None]
        return values, q.max(-1), q.argmax(-1)

    def step(carry: Carry) -> Carry:
        _, values, policy = carry
        earned = jnp.take_along_axis(rewards, policy[..., None], -1)[..., 0]

        def sweep(_: Array, values: Array) -> Array:
            return earned + discount * (values @ chain.T)[policy, shocks]

        return improve(lax.fori_loop(0, sweeps, sweep, values))

    def unfinished(carry: Carry) -> Array:
        return horizon * jnp.ptp(carry[1] - carry[0]) > 2 * tol

    old, new, _ = lax.while_loop(unfinished, step, improve(jnp.zeros(rewards.shape[:2])))
    return new + horizon * ((new - old).max() + (new - old).min()) / 2
