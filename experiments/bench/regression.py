"""The working tree against an earlier commit: `python -m experiments.bench.regression [REVISION]`.

Both versions run in one process and take turns, so that a change in the machine's speed hits both alike.
"""

import argparse
import importlib
import io
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jddvi
from experiments.bench.problems import MAIN, PROBLEMS, TOLERANCE, is_dense
from experiments.workloads import Workload

FIRST_RELEASE = "c4533e1"
LEAST_TURNS, SECONDS = 7, 4.0


def import_revision(revision: str) -> Any:
    """The package as it was at a commit, beside the one that is imported already."""

    def take_modules() -> dict[str, Any]:
        return {name: sys.modules.pop(name) for name in list(sys.modules) if name.split(".")[0] == "jddvi"}

    command = ["git", "archive", revision, "jddvi"]
    archive = subprocess.run(
        command, cwd=Path(__file__).parents[2], check=True, stdout=subprocess.PIPE
    ).stdout
    current = take_modules()
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        sys.path.insert(0, folder)
        try:
            return importlib.import_module("jddvi")
        finally:
            sys.path.remove(folder)
            take_modules()
            sys.modules.update(current)


def solver(library: Any, models: list[Workload]) -> Callable[[float | None], Any]:
    """The default solve of a model or a batch, as a function of `tol`."""
    mdps = [
        library.MDP.from_dense(*m[1:]) if is_dense(m) else library.MDP.from_successors(*m) for m in models
    ]

    def solve(mdp: Any, tol: float | None) -> Any:
        if mdp.num_actions == 1:
            return library.evaluate(mdp, np.zeros(mdp.num_states, int), tol=tol)
        return library.solve(mdp, tol=tol)

    if len(mdps) == 1:
        return lambda tol: solve(mdps[0], tol)
    batch, batched = jax.tree.map(lambda *x: jnp.stack(x), *mdps), jax.jit(jax.vmap(solve, (0, None)))
    return lambda tol: batched(batch, tol)


def compare(solvers: list[Callable[[float | None], Any]], tol: float | None) -> str:
    """The cells of one row of the table."""

    def seconds(solve: Callable[[float | None], Any]) -> float:
        start = time.perf_counter()
        jax.block_until_ready(solve(tol))
        return time.perf_counter() - start

    first = [seconds(solve) for solve in solvers]
    turns: list[list[float]] = []
    while len(turns) < LEAST_TURNS or np.sum(turns) < SECONDS:
        turns.append([seconds(solve) for solve in solvers])
    (then, now), ratio = np.median(turns, axis=0), np.median([now / then for then, now in turns])
    products = " → ".join(f"{int(np.sum(solve(tol).num_matvecs)):,}" for solve in solvers)
    return f"{then:.3g} → {now:.3g} | {ratio:.2f} | {products} | {first[0]:.2g} → {first[1]:.2g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision", nargs="?", default=FIRST_RELEASE)
    parser.add_argument("--problems", nargs="+", default=list(MAIN), choices=list(PROBLEMS), metavar="NAME")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    libraries = import_revision(args.revision), jddvi

    print("| problem | tol | warm s | ratio | products | first call s |\n|---|---|---|---|---|---|")
    for name in args.problems:
        models = PROBLEMS[name]()
        solvers = [solver(library, models) for library in libraries]
        for tol in (TOLERANCE, None):
            print(f"| {name} | {tol or 'none'} | {compare(solvers, tol)} |", flush=True)


if __name__ == "__main__":
    main()
