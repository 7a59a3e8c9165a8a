"""The wait for a first result under a user's own `jit`, `vmap` and `grad`, beside a short solver by hand."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jddvi
from experiments.bench.isolated import Failure, run_isolated
from experiments.bench.pages import table
from experiments.bench.timing import timed

SIZE, ACTIONS, BATCH, DISCOUNT, TEMPERATURE, ROUNDS = 50, 4, 64, 0.99, 0.1, 3
BY_HAND = "solve", "jit", "jit, vmap", "jit, vmap, grad, soft"
CALLS = *BY_HAND, "total", "jit, total", "jit, average", "jit, shares"


def by_hand(probs: np.ndarray, rewards: Array, temperature: float | None) -> Array:
    """Newton's method with dense solves. It checks and proves nothing, and its last step has the gradient."""

    def newton(values: Array) -> Array:
        q = rewards + DISCOUNT * probs @ values
        if temperature is None:
            image, policy = q.max(1), jax.nn.one_hot(q.argmax(1), ACTIONS, dtype=q.dtype)
        else:
            image, policy = (
                temperature * jax.nn.logsumexp(q / temperature, 1),
                jax.nn.softmax(q / temperature),
            )
        chain = lax.stop_gradient(jnp.einsum("sa,sat->st", policy, probs))
        return values + jnp.linalg.solve(jnp.eye(SIZE, dtype=q.dtype) - DISCOUNT * chain, image - values)

    def goes_on(carry: tuple[Array, Array, int]) -> Array:
        before, values, steps = carry
        return (abs(values - before).max() > 1e-5 * abs(values).max()) & (steps < 50)

    def step(carry: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        return carry[1], lax.stop_gradient(newton(carry[1])), carry[2] + 1

    zeros = jnp.zeros(SIZE, rewards.dtype)
    return newton(lax.while_loop(goes_on, step, (zeros + 1, zeros, 0))[1])


def inputs(call: str) -> tuple[np.ndarray, np.ndarray]:
    """The probabilities, and a batch of rewards."""
    rng = np.random.default_rng(0)
    probs = rng.dirichlet(np.full(SIZE, 3 / SIZE), (SIZE, ACTIONS)).astype(np.float32)
    rewards = -rng.random((BATCH, SIZE, ACTIONS)).astype(np.float32)
    rewards[:, 0] *= "total" not in call
    return probs, rewards


def function_of(call: str, library: Any = jddvi) -> Callable[[Array], Array]:
    """What a call makes of its rewards, by hand if `library` is None. This builds the model."""
    (probs, rewards), temperature = inputs(call), TEMPERATURE if "soft" in call else None
    values: Callable[[Array], Array] = partial(by_hand, probs, temperature=temperature)
    if library is not None:
        terminal = np.arange(SIZE) == 0 if "total" in call else None
        discount = DISCOUNT if terminal is None else 1
        mdp = library.MDP.from_dense(probs, rewards[0], discount, terminal=terminal)
        values = partial(_ours, library, call, mdp, temperature)
    fn = jax.grad(lambda rewards: values(rewards)[0]) if "grad" in call else values
    fn = jax.vmap(fn) if "vmap" in call else fn
    return jax.jit(fn) if "jit" in call or library is None else fn


def argument_of(call: str) -> Array:
    rewards = inputs(call)[1]
    return jax.device_put(rewards if "vmap" in call else rewards[0])


def seconds(call: str, is_ours: bool) -> tuple[float, float]:
    """To the first result, with building the model, and to a later one."""
    argument = argument_of(call)
    building, fn = timed(function_of, call, jddvi if is_ours else None)
    times = [timed(lambda: fn(argument).block_until_ready())[0] for _ in range(12)]
    return building + times[0], min(times)


def blocks() -> dict[str, str]:
    def cells(call: str, is_ours: bool) -> list[str]:
        runs = [run_isolated(seconds, call, is_ours, limit=120) for _ in range(ROUNDS)]
        if failure := next((run for run in runs if isinstance(run, Failure)), None):
            return [failure.reason, ""]
        first, warm = np.min(runs, axis=0)
        return [f"{first:.1f}", f"{warm * 1e3:.2f}"]

    rows = ([call, *cells(call, True), *(cells(call, False) if call in BY_HAND else ())] for call in CALLS)
    return {
        "transformed": table(("call", "first s", "warm ms", "by hand, first s", "by hand, warm ms"), rows)
    }


def _ours(library: Any, call: str, mdp: jddvi.MDP, temperature: float | None, rewards: Array) -> Array:
    if "shares" in call:
        return library.stationary_distribution(mdp, rewards.argmax(1))
    mdp = mdp.replace(rewards=rewards)
    return (
        library.solve_average(mdp).gain
        if "average" in call
        else library.solve(mdp, temperature=temperature).values
    )
