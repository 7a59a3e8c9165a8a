"""Run the benchmark, or some of its parts, and write the tables of its pages in docs/ and of README.md."""

import argparse
import importlib
import sys

from experiments.bench import machine
from experiments.bench.isolated import Failure, run_isolated
from experiments.bench.pages import RESULTS, write_blocks
from experiments.bench.timing import timed

# Each is a module whose `blocks()` gives the text for its markers.
PARTS = (
    *("speed", "total", "chains", "average", "horizon", "shocks", "robust", "learning"),
    *("first_answer", "transformed", "growth", "gradients", "scale", "inventory"),
)


def run_part(part: str) -> bool:
    """A part has its own process, so that it finds JAX not yet started, and can fail alone."""
    seconds, blocks = timed(lambda: run_isolated(importlib.import_module(part).blocks, limit=None))
    name = part.rpartition(".")[2]
    if isinstance(blocks, Failure):
        print(f"{name} {blocks.reason}, so its tables are left as they were.", file=sys.stderr)
        return False
    text = "\n\n".join(blocks.values())
    print(f"\n{text}\n\n{name} took {seconds / 60:.1f} minutes.\n", flush=True)
    (RESULTS / f"{name}.md").write_text(text + "\n", encoding="utf-8")
    write_blocks(blocks | {"machine": machine.describe()})
    return True


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m experiments.bench", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; by default all")
    parts = parser.parse_args().parts or PARTS
    if unknown := [part for part in parts if part not in PARTS]:
        parser.error(f"no part is named {unknown[0]}; choose from {', '.join(PARTS)}")
    RESULTS.mkdir(parents=True, exist_ok=True)
    succeeded = [run_part(f"experiments.bench.{part}") for part in parts]
    return 0 if all(succeeded) else 1


if __name__ == "__main__":
    sys.exit(main())
