"""Running a job in a process of its own, which may crash or hang without ending the benchmark."""

import multiprocessing
import re
import resource
import sys
import time
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

_parent: Connection | None = None


class Failure(NamedTuple):
    reason: str


class Measured(NamedTuple):
    result: Any
    seconds: float
    peak_bytes: int


class _Allowance(NamedTuple):
    seconds: float | None


def run_isolated(job: Callable[..., Any], *args: Any, limit: float | None, fork: bool = False) -> Any:
    """The result of `job(*args)`, or a `Failure` if it raises, dies or outlasts `limit`.

    A fork shares the caller's arrays and imports, but is safe only until the caller starts JAX.
    """
    context: Any = multiprocessing.get_context("fork" if fork else "spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_work, args=(sender, job, args))
    process.start()
    sender.close()
    try:
        while receiver.poll(limit):
            message = receiver.recv()
            if not isinstance(message, _Allowance):
                return message
            limit = message.seconds
        return Failure(f"over {limit:.3g} s")
    except EOFError:
        process.join(1)
        return Failure(f"crashed with exit code {process.exitcode}")
    finally:
        process.kill()
        process.join()
        receiver.close()


def allow(seconds: float | None) -> None:
    """Inside a job, replace its limit with this many seconds from now."""
    if _parent is not None:
        _parent.send(_Allowance(seconds))


def measure(prepare: Callable[..., Callable[[], Any]], *args: Any, limit: float) -> Measured | Failure:
    """Time the job that `prepare(*args)` returns, in a fresh process in which JAX has started."""
    return run_isolated(_measure, prepare, args, limit, limit=120)


def start_jax() -> None:
    jax.config.update("jax_enable_x64", True)
    jnp.ones(1).block_until_ready()


def peak_bytes() -> int:
    if sys.platform == "linux":  # where `ru_maxrss` starts from the size of the parent
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _measure(prepare: Callable[..., Callable[[], Any]], args: tuple[Any, ...], limit: float) -> Measured:
    start_jax()
    job = prepare(*args)
    allow(limit)
    start = time.perf_counter()
    result = job()
    return Measured(result, time.perf_counter() - start, peak_bytes())


def _work(sender: Connection, job: Callable[..., Any], args: tuple[Any, ...]) -> None:
    global _parent
    _parent = sender
    try:
        result = job(*args)
    except Exception as error:
        traceback.print_exc()
        result = Failure(f"raised {type(error).__name__}")
    sys.stdout.flush()
    sender.send(result)
