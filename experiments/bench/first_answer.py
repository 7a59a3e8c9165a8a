"""The wait for a first answer: in a process that has started JAX, and from the command line."""

import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial

import jddvi
from experiments import field, workloads
from experiments.bench import ours
from experiments.bench.isolated import Failure, measure
from experiments.bench.pages import ROOT, table
from experiments.bench.problems import TOLERANCE, Problem
from experiments.bench.timing import timed

# Small, so that nearly all of the time is tracing and compiling.
MODELS: dict[str, tuple[Callable[[], workloads.Workload], bool]] = {
    "random, 1,000 states": (partial(workloads.random_sparse, 1000), False),
    "lake, 1,600 states": (partial(workloads.lake, 40), False),
    "growth, 300 states, from QuantEcon": (partial(workloads.growth, 300, 1.0), True),
    "car-rental, 256 states, from QuantEcon": (lambda: field.car_rental(15, 4).flat(), True),
}
START_JAX = "-c", "import jax.numpy as j; j.ones(1)"
SOLVE = "-m", "jddvi", "solve", "examples/machine.csv", "--discount", "0.99"
ROUNDS = 3


def prepare(name: str) -> Callable[[], tuple[float, float]]:
    make, imported = MODELS[name]
    problem = Problem.of([make()], imported)
    build, solve = ours.builder(jddvi, problem), ours.solver(jddvi, problem)

    def job() -> tuple[float, float]:
        seconds, mdp = timed(build)
        return seconds, timed(solve, mdp, TOLERANCE)[0]

    return job


def call_rows() -> Iterator[list[str]]:
    for name in MODELS:
        run = measure(prepare, name, limit=60)
        yield [name, run.reason] if isinstance(run, Failure) else [name, *(f"{s:.2f}" for s in run.result)]


def command_seconds() -> list[float]:
    """Starting JAX, and two runs of the command that share a new cache folder."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"XDG_CACHE_HOME": cache}
        run = partial(subprocess.run, cwd=ROOT, env=environment, capture_output=True, check=True, timeout=60)
        return [timed(run, [sys.executable, *arguments])[0] for arguments in (START_JAX, SOLVE, SOLVE)]


def blocks() -> dict[str, str]:
    rounds = [command_seconds() for _ in range(ROUNDS)]
    medians = [statistics.median(seconds) for seconds in zip(*rounds, strict=True)]
    names = f'`python -c "{START_JAX[1]}"`', f"`{' '.join(SOLVE[1:])}`", "the same again"
    rows = [(name, f"{s:.2f}", f"{s / medians[0]:.1f}×") for name, s in zip(names, medians, strict=True)]
    return {
        "first-call": table(("model", "build s", "first call s"), call_rows()),
        "command": table(("command", "seconds", "÷ starting JAX"), rows),
    }
