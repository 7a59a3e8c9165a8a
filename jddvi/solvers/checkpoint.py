"""The file from which a solve goes on after it was stopped.

It is an .npz without pickle. Format 1 holds, for n states with the hidden ones:

    jddvi_checkpoint  ()      1
    values            (n,)    the best iterate, which is right up to a constant
    signature         (2, n)  see `signature`
    num_actions, discount, temperature (0 for none), has_policy
"""

import os
import zipfile
from typing import Any, BinaryIO

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jddvi._base.atomic import atomic_write
from jddvi._base.devices import on_first_process, spans_processes, to_host
from jddvi._base.numerics import unit_roundoff
from jddvi.bellman import Operator
from jddvi.solvers.problem import Problem
from jddvi.transitions import Slots

FORMAT = 1
VERSION_KEY = "jddvi_checkpoint"
SIGNATURE_ROUNDINGS = 256  # by which two signatures of one model may differ


class Checkpoint:
    """The checkpoint of one problem. Where processes share the solve, only the first needs the file."""

    def __init__(
        self, path: str | os.PathLike[str], interval: float, problem: Problem, operator: Operator
    ) -> None:
        self.interval = interval  # the seconds between two writes
        self._path, self._shared = os.fspath(path), spans_processes(operator)
        self._signature = to_host(signature(operator))
        self._settings: dict[str, Any] = {
            "has_policy": np.asarray(problem.policy is not None),
            "num_actions": np.asarray(problem.mdp.num_actions),
            "discount": np.asarray(operator.discount),
            "temperature": np.asarray(0.0 if problem.temperature is None else problem.temperature),
        }

    def load(self) -> Any:
        """The saved values, or None if there is no file yet."""
        absent = np.int32(False), np.zeros_like(self._signature[0])

        def read() -> tuple[Any, np.ndarray]:
            try:
                with open(self._path, "rb") as file:
                    return np.int32(True), self._own_values(_read_arrays(file))
            except FileNotFoundError:
                return absent
            except ValueError as error:
                advice = "To start afresh, remove it or choose another path."
                raise ValueError(f"Cannot go on from {self._path}: {error}. {advice}") from None

        found, values = on_first_process(read, absent, shared=self._shared)
        return values if found else None

    def save(self, values: Array) -> None:
        """Replace the file in one step, so that a kill at any moment leaves a whole one."""
        arrays: dict[str, Any] = {
            VERSION_KEY: FORMAT,
            "values": to_host(values),
            "signature": self._signature,
        }

        def write() -> None:
            with atomic_write(self._path) as file:
                np.savez(file, **arrays, **self._settings)

        on_first_process(write, None, shared=self._shared)

    def _own_values(self, saved: dict[str, np.ndarray]) -> np.ndarray:
        """The values, if they were saved for this problem."""
        own = self._signature
        size = np.size(saved.get("values", ()))
        shapes = {"values": (size,), "signature": (2, size), **dict.fromkeys(self._settings, ())}
        for name, shape in shapes.items():
            if name not in saved or saved[name].shape != shape or not _is_finite(saved[name]):
                raise ValueError(f"it is damaged: {name!r} is missing or not valid")
        values = saved["values"]

        comparisons = {
            "the number of states": (len(values), own.shape[1]),
            "dtype": (values.dtype, own.dtype),
        }
        comparisons |= {name: (saved[name], value) for name, value in self._settings.items()}
        for name, (theirs, ours) in comparisons.items():
            if theirs != ours and name == "has_policy":
                raise ValueError(
                    f"it was written by {'evaluate' if theirs else 'solve'}, for another problem"
                )
            if theirs != ours:
                raise ValueError(f"it is of another problem, where {name} is {theirs}, not {ours}")

        source = "model or policy" if self._settings["has_policy"] else "model"
        for name, theirs, ours in zip(("transitions", "rewards"), saved["signature"], own, strict=True):
            rounding = SIGNATURE_ROUNDINGS * unit_roundoff(own.dtype) * np.abs(theirs).max()
            if (differs := ~(np.abs(theirs - ours) <= rounding)).any():
                raise ValueError(f"it is of another {source}: the {name} of state {differs.argmax()} differ")
        return values


@jax.jit
def signature(operator: Operator) -> Array:
    """Two numbers for each state, one that its transitions decide and one that its rewards do.

    A hash of the arrays would change with the way in which they are stored and sharded. These change only
    by rounding. They are part of the format.
    """
    weights = (1 + _scattered(operator.cost, operator.dtype)) / (2 * operator.cost)

    def on_rows(expected: Array, rewards: Array, slots: Slots) -> tuple[Array, ...]:
        rewards, own = jnp.atleast_2d(rewards), slots.weights(weights)
        barred = rewards == -jnp.inf
        # A barred action counts as an expected value of −1, whether or not the model lists it.
        parts = jnp.where(barred, 0, expected + 1), jnp.where(barred, 0, rewards)
        return tuple(jnp.sum(own * part, axis=0) for part in parts)

    probe = _scattered(operator.num_states, operator.dtype)
    moves, rewards = operator.transitions.reduce_rows(on_rows, probe, operator.row_rewards)
    return jnp.stack([moves - weights.sum(), rewards])


def _scattered(count: int, dtype: np.dtype) -> Array:
    """Patternless numbers in [0, 1) that, unlike those of `jax.random`, no version or option changes."""
    bits = jnp.arange(1, count + 1, dtype=jnp.uint32)
    for _ in range(3):
        bits = (bits ^ (bits >> 15)) * np.uint32(2654435761)
    return (bits >> 8).astype(dtype) / 2**24


def _read_arrays(file: BinaryIO) -> dict[str, np.ndarray]:
    try:
        with zipfile.ZipFile(file) as archive:
            if archive.testzip() is not None:
                raise zipfile.BadZipFile("a checksum is wrong")
            arrays = {
                name.removesuffix(".npy"): np.lib.format.read_array(archive.open(name), allow_pickle=False)
                for name in archive.namelist()
            }
    except Exception as error:  # the two parsers raise a dozen kinds of error on damaged bytes
        raise ValueError(f"it is damaged, or not a checkpoint ({error})") from None
    if VERSION_KEY not in arrays:
        raise ValueError("it is not a checkpoint")
    if (version := arrays[VERSION_KEY].tolist()) != FORMAT:
        raise ValueError(f"it has format {version}, and this version of jddvi reads format {FORMAT}")
    return arrays


def _is_finite(array: np.ndarray) -> bool:
    return array.dtype.kind in "bif" and bool(np.isfinite(array).all())
