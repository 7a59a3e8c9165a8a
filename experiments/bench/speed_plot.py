"""The figure of the race."""

from collections.abc import Mapping
from pathlib import Path

from matplotlib.figure import Figure

from experiments.bench.race import DEFAULT, Race, fastest

MARKS = {
    DEFAULT: ("#332288", "*"),
    "jddvi DDVI(rank=1)": ("#88CCEE", "o"),
    "jddvi VI": ("#000000", "."),
    "QuantEcon": ("#CC6677", "s"),
    "Storm": ("#E69F00", "D"),
    "mdpsolver": ("#999933", "^"),
    "jaxdp": ("#44AA99", "v"),
    "pymdptoolbox": ("#999999", "X"),
}


def plot(races: Mapping[str, Race], path: Path) -> None:
    figure = Figure(figsize=(8, 1.6 + 0.36 * len(races)), layout="constrained")
    ax = figure.subplots()
    for solver, (color, marker) in MARKS.items():
        runs = [(fastest(race[solver]), row) for row, race in enumerate(races.values()) if solver in race]
        if ended := [(run.warm, row) for run, row in runs if not run.failure]:
            size, layer = (14, 3) if solver == DEFAULT else (7, 2)
            ax.plot(*zip(*ended, strict=True), marker, color=color, ms=size, zorder=layer, label=solver)
    ax.set(xscale="log", xlabel="warm seconds to an error of 1e-6 (runs that were cut off are not drawn)")
    ax.set_yticks(range(len(races)), list(races))
    ax.invert_yaxis()
    ax.grid(color="0.92")
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=100)
