"""The tables of the race."""

import math
import statistics
from collections.abc import Iterator, Mapping

from experiments import field, workloads
from experiments.bench.pages import table
from experiments.bench.problems import DENSE_AND_BATCHES, FIELD_VARIANTS, SYNTHETIC_VARIANTS
from experiments.bench.race import DEFAULT, PEERS, Race, fastest
from experiments.bench.runs import Run

Races = Mapping[str, Race]

GROUPS = {
    "Six synthetic": workloads.SUITE,
    "Five of published kinds": field.SUITE,
    "Dense, and batches": DENSE_AND_BATCHES,
    "Synthetic variants": SYNTHETIC_VARIANTS,
    "Variants of published kinds": FIELD_VARIANTS,
}


def fastest_peer(race: Race) -> tuple[str, Run]:
    entries = [(name, fastest(runs)) for name, runs in race.items() if name in PEERS]
    return min(entries, key=lambda entry: entry[1].warm, default=("", Run("", "not run")))


def lead(race: Race) -> float:
    """The fastest peer's warm time over ours. NaN unless both sides have one."""
    return _ratio(fastest_peer(race)[1], fastest(race[DEFAULT]))


def times(ratio: float) -> str:
    return "no result" if math.isnan(ratio) else f"{ratio:.{2 if ratio < 1 else 1 if ratio < 10 else 0}f}×"


def leads(races: Races) -> str:
    """Losses are bold. A mean needs all its models, so that a failure cannot raise it."""
    ratios = {name: lead(race) for name, race in races.items()}

    def cell(name: str) -> str:
        text = f"{name}: {times(ratios[name])}"
        return text if ratios[name] >= 1 else f"**{text}**"

    rows = [
        (title, ", ".join(map(cell, names)), times(statistics.geometric_mean(ratios[name] for name in names)))
        for title, names in GROUPS.items()
    ]
    faster = f"faster on {sum(ratio > 1 for ratio in ratios.values())}"
    rows.append((f"All {len(ratios)}", faster, times(statistics.geometric_mean(ratios.values()))))
    return table(("Models", "Lead over the fastest peer", "Geometric mean"), rows)


def all_solvers(races: Races) -> str:
    def rows() -> Iterator[list[str]]:
        for problem, race in races.items():
            for solver, runs in race.items():
                run = fastest(runs)
                row = [problem if solver == DEFAULT else "", label(solver, run), duration(run.build)]
                row.append(warm_time(run))
                if not run.failure:
                    row += [times(_ratio(run, fastest(race[DEFAULT]))), duration(run.first)]
                    row += [f"{run.added_bytes / 1e6:.0f}", f"{run.products:,}" if run.products else ""]
                    row.append(f"{run.error:.0e}")
                yield row

    columns = "build s", "warm s", "÷ jddvi", "first call s", "added MB", "products", "error"
    return table(("problem", "solver", *columns), rows())


def fastest_peers(races: Races, bandwidth: float) -> str:
    def row(problem: str, race: Race) -> list[str]:
        ours, (name, peer) = fastest(race[DEFAULT]), fastest_peer(race)
        distance = ours.warm * bandwidth / ours.least_bytes if ours.least_bytes else math.nan
        times_of_both = [warm_time(ours), label(name, peer), warm_time(peer)]
        return [problem, *times_of_both, times(lead(race)), times(distance), solves_to_repay(ours, peer)]

    limit = f"÷ reading at {bandwidth / 1e9:.0f} GB/s"
    columns = "problem", "jddvi's warm s", "fastest peer", "its warm s", "lead", limit, "repaid after"
    return table(columns, (row(*item) for item in races.items()))


def solves_to_repay(ours: Run, peer: Run) -> str:
    """The fewest solves for which our total time, with the build and the first call, is within the peer's."""
    if ours.failure or peer.failure:
        return ""
    debt, gain = (ours.build + ours.first) - (peer.build + peer.first), peer.warm - ours.warm
    return "1" if debt <= 0 else f"{1 + math.ceil(debt / gain):,}" if gain > 0 else "never"


def imports(races: Races) -> str:
    """What it costs to take QuantEcon's table, against leaving it there."""

    def row(problem: str, race: Race) -> list[str]:
        build, peer = fastest(race[DEFAULT]).build, fastest(race.get("QuantEcon", [Run("", "not run")]))
        ratio = math.nan if peer.failure else build / (peer.build + peer.warm)
        return [problem, duration(build), duration(peer.build), warm_time(peer), times(ratio)]

    columns = "problem", "`from_quantecon` s", "QuantEcon's build s", "its best solve s", "ours ÷ their sum"
    imported = field.SUITE | FIELD_VARIANTS
    return table(columns, (row(name, race) for name, race in races.items() if name in imported))


def _ratio(run: Run, ours: Run) -> float:
    return math.nan if run.failure or ours.failure else run.warm / ours.warm


def label(solver: str, run: Run) -> str:
    return f"{solver} ({run.setting})" if run.setting and not run.failure else solver


def duration(seconds: float) -> str:
    return "" if math.isnan(seconds) else f"{seconds:.3g}" if seconds >= 1e-3 else f"{seconds:.5f}"


def warm_time(run: Run) -> str:
    return run.failure or duration(run.warm)
