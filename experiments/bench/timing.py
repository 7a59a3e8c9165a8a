"""The stopwatch."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

MOST_REPEATS, REPEAT_SECONDS = 9, 0.6


def timed(call: Callable[..., Any], *args: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = call(*args)
    return time.perf_counter() - start, result


def least(measure: Callable[[], float]) -> float:
    """The least of as many measurements as fit in the time for repeats."""
    start, times = time.perf_counter(), [measure()]
    while len(times) < MOST_REPEATS and time.perf_counter() - start < REPEAT_SECONDS:
        times.append(measure())
    return min(times)


def best_time(call: Callable[[], Any]) -> float:
    """The warm time of a call into JAX that has been compiled already."""
    return least(lambda: timed(lambda: jax.block_until_ready(call()))[0])


def bandwidth() -> float:
    """Bytes per second of a sum over an array that no cache holds."""
    array = jnp.ones(2**28, jnp.float32)
    array.sum().block_until_ready()
    return array.nbytes / best_time(lambda: array.sum())
