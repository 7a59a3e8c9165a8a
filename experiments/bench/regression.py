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
from collections.abc import Collection, Iterable
from typing import Any

import jax
import numpy as np

import jddvi
from experiments.bench.isolated import Failure, run_isolated, start_jax
from experiments.bench.pages import ROOT, table
from experiments.bench.timing import timed
from experiments.bench.warm_calls import PARTS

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


def compare(revision: str, part: str, case: Any) -> list[str]:
    """The cells of one row of the table."""
    start_jax()
    prepare, _ = PARTS[part]
    calls = [prepare(library, case) for library in (import_revision(revision), jddvi)]

    def turn() -> tuple[tuple[float, ...], tuple[Any, ...]]:
        seconds, results = zip(*(timed(lambda c: jax.block_until_ready(c()), c) for c in calls), strict=True)
        return seconds, results

    first, results = turn()
    turns: list[tuple[float, ...]] = []
    while len(turns) < LEAST_TURNS or np.sum(turns) < SECONDS:
        turns.append(turn()[0])
    ratio = np.median([now / then for then, now in turns])
    products = (f"{np.sum(result.num_matvecs):,}" for result in results if hasattr(result, "num_matvecs"))
    now = np.median(turns, axis=0)[1]
    return [f"{now:.2g}", f"{ratio:.2f}", " → ".join(products), f"{first[0]:.2g} → {first[1]:.2g}"]


def comparison(revision: str, parts: Iterable[str], problems: Collection[str] = ()) -> str:
    """Each row has a process of its own."""
    rows = []
    for part in parts:
        for case in (case for case in PARTS[part][1] if not problems or str(case) in problems):
            cells = run_isolated(compare, revision, part, case, limit=None)
            rows.append([part, str(case), *([cells.reason] if isinstance(cells, Failure) else cells)])
            print(*rows[-1], sep="\t", file=sys.stderr)
    if not rows:
        raise SystemExit(f"these parts have no problem named {' or '.join(problems)}")
    return table(("part", "problem", "warm s", "now ÷ then", "products", "first call s"), rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision")
    parser.add_argument("--parts", nargs="+", default=list(PARTS), choices=list(PARTS), help="by default all")
    parser.add_argument("--problems", nargs="+", default=(), metavar="NAME", help="by default all")
    print(comparison(**vars(parser.parse_args())))


if __name__ == "__main__":
    main()
