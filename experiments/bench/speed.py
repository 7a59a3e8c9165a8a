"""The race against other solvers. `python -m experiments.bench.speed NAME ...` prints some of its rows."""

import argparse
import gc
import json
from collections.abc import Iterable

from experiments import workloads
from experiments.bench import peers, speed_tables
from experiments.bench.isolated import Failure, run_isolated
from experiments.bench.pages import RESULTS, ROOT
from experiments.bench.problems import MAIN, PROBLEMS, load
from experiments.bench.race import DEFAULT, OTHER_METHODS, Race, race
from experiments.bench.runs import Run
from experiments.bench.speed_plot import plot
from experiments.bench.timing import bandwidth, timed


def race_all(names: Iterable[str], file_name: str) -> dict[str, Race]:
    """Every setting's run goes to a file as soon as its problem is done."""
    peers.warm_up()
    gc.freeze()  # or a collection in a fork would charge a solver for walking all the imports
    RESULTS.mkdir(parents=True, exist_ok=True)
    races: dict[str, Race] = {}
    for name in names:
        seconds, result = timed(lambda name=name: run_isolated(_race, name, limit=None, fork=True))
        races[name] = {DEFAULT: [Run("", result.reason)]} if isinstance(result, Failure) else result
        print(f"{name}: {speed_tables.times(speed_tables.lead(races[name]))} ({seconds:.0f} s)", flush=True)
        rows = [
            {"problem": problem, "solver": solver, **run._asdict()}
            for problem, solvers in races.items()
            for solver, runs in solvers.items()
            for run in runs
        ]
        (RESULTS / file_name).write_text("".join(json.dumps(row) + "\n" for row in rows))
    return races


def blocks() -> dict[str, str]:
    races = race_all(PROBLEMS, "speed.jsonl")
    main = {name: races[name] for name in MAIN}
    plot(main, ROOT / "docs" / "figures" / "speed.png")
    return {
        "leads": speed_tables.leads(races),
        "speed": speed_tables.all_solvers(main),
        "problems": speed_tables.fastest_peers(races, run_isolated(bandwidth, limit=120)),
        "imports": speed_tables.imports(races),
    }


def _race(name: str) -> Race:
    return race(load(name), OTHER_METHODS if name in workloads.SUITE else {})


def main() -> None:
    parser = argparse.ArgumentParser(description="Race on some problems, and leave the docs as they are.")
    parser.add_argument("problems", nargs="+", choices=PROBLEMS, metavar="NAME", help=", ".join(PROBLEMS))
    races = race_all(parser.parse_args().problems, "speed-some.jsonl")
    print(speed_tables.all_solvers(races), speed_tables.imports(races), sep="\n\n")


if __name__ == "__main__":
    main()
