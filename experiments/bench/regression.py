"""The working tree against an earlier commit: `python -m experiments.bench.regression REVISION`.

Both versions run in one process and take turns, so that a change in the machine's speed hits both alike.
"""

import argparse
import importlib
import io
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

import jddvi
from experiments.bench import ours
from experiments.bench.pages import ROOT, table
from experiments.bench.problems import PROBLEMS, TOLERANCE, load
from experiments.bench.timing import timed
from experiments.workloads import SUITE

LEAST_TURNS, SECONDS = 5, 1.0


def import_revision(revision: str) -> Any:
    """The package as it was at a commit, beside the one that is imported already."""

    def take_modules() -> dict[str, Any]:
        return {name: sys.modules.pop(name) for name in list(sys.modules) if name.split(".")[0] == "jddvi"}

    command = ["git", "archive", revision, "jddvi"]
    archive = subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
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


def compare(solvers: list[Callable[[float | None], Any]], tol: float | None) -> list[str]:
    """The cells of one row of the table."""
    first = [timed(solve, tol) for solve in solvers]
    turns: list[list[float]] = []
    while len(turns) < LEAST_TURNS or np.sum(turns) < SECONDS:
        turns.append([timed(solve, tol)[0] for solve in solvers])
    ratio = np.median([now / then for then, now in turns])
    products = " → ".join(f"{int(np.sum(solution.num_matvecs)):,}" for _, solution in first)
    return [f"{ratio:.2f}", products, f"{first[0][0]:.2g} → {first[1][0]:.2g}"]


def comparison(revision: str, problems: Iterable[str]) -> str:
    libraries, rows = (import_revision(revision), jddvi), []
    for name in problems:
        problem = load(name)
        solvers: list[Callable[[float | None], Any]] = [
            partial(ours.solver(library, problem), ours.builder(library, problem)()) for library in libraries
        ]
        rows += [[name, f"{tol or 'none'}", *compare(solvers, tol)] for tol in (TOLERANCE, None)]
    return table(("problem", "tol", "warm time, now ÷ then", "products", "first call s"), rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision")
    parser.add_argument("--problems", nargs="+", default=list(SUITE), choices=list(PROBLEMS), metavar="NAME")
    print(comparison(**vars(parser.parse_args())))


if __name__ == "__main__":
    main()
