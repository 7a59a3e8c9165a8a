"""The parts of the benchmark for the total reward, the average and a finite horizon."""

import math
from importlib.util import find_spec

import numpy as np
import pytest

from experiments import episodic, field
from experiments.bench import average, chains, duel, horizon, total
from experiments.bench.duel import Duel
from experiments.bench.isolated import run_isolated
from experiments.bench.problems import Pairs, Problem
from experiments.bench.reference import MOST_ERROR, gain_bounds, horizon_values, total_values
from experiments.bench.runs import Bar, Run, run_form
from experiments.workloads import workload

# Action 0 stays and action 1 switches.
SWITCH = np.array([[[0], [1]], [[1], [0]]])
OURS = Run("", warm=1.0, build=3.0)


def test_the_bounds_on_the_gain_meet_at_the_relative_values():
    pairs = Pairs.of(workload(SWITCH, 1.0, [[1, 5], [1, 0]], 0.5))
    assert gain_bounds(pairs, np.zeros(2)) == (1, 5)
    assert gain_bounds(pairs, np.array([2.5, 0])) == (2.5, 2.5)


def test_the_recursion_discounts_and_skips_masked_actions():
    pairs = Pairs.of(workload(SWITCH, 1.0, [[1, 0], [8, -np.inf]], 0.5))
    np.testing.assert_array_equal(horizon_values(pairs, 2), [[4, 12], [1, 8], [0, 0]])


@pytest.mark.parametrize(
    ("ours", "peer", "lead", "mean"),
    [
        (OURS, Run("", warm=0.5), "**0.50×**", "1.0×"),
        (OURS, Run("", "over 8 s"), "over 8.0×", "over 4.0×"),
        (OURS, Run("", "over 90 s"), "**no result**", "**no result**"),  # in its build
        (OURS, Run("", "off by 1e-03"), "**no result**", "**no result**"),
        (Run("", "UNPROVEN"), Run("", "over 8 s"), "**no result**", "**no result**"),
    ],
)
def test_the_mean_counts_losses_and_limits_and_is_void_after_a_failure(ours, peer, lead, mean):
    rows = duel.rows({"a": Duel(ours, peer, 8), "b": Duel(OURS, Run("", warm=2.0), 8)})
    assert [row[-1] for row in rows] == [lead, "2.0×", mean]


def test_the_table_of_the_total_adds_the_analysis_to_our_time():
    result = total.Result(Duel(OURS, Run("", warm=2.0), 8), Run("", warm=0.25, error=1e-3))
    *_, row, mean, overall = total.results_table({"a": result}, {"all": {"a": None}}).splitlines()
    assert row.endswith("| 2.0× | 3 | **0.50×** | 0.25 | 1e-03 |")
    assert all(line.endswith("| 2.0× |  | **0.50×** |  |  |") for line in (mean, overall))


@pytest.mark.parametrize(
    "chain", [chains.two_queues(4), chains.linked_blocks(20, 1e-3), chains.walk(9), chains.walk(9, 0.4)]
)
def test_the_closed_forms_of_the_chains_agree_with_sparse_lu(chain):
    chain = chain.shuffled()
    np.testing.assert_allclose(chains.by_lu(chain)(), chain.truth, rtol=1e-10)


def compare_all():
    """In a fresh process, since the benchmark forks. Storm gets each kind of query."""
    total.SOUND = {"topological": total.SOUND["topological"]}
    result = total.compare(episodic.drain(3))
    lake = episodic.lake(5, holes=0.2)
    pairs = Pairs.of(lake.table)
    forms = total.storm_forms(pairs, lake.terminal, total.SOUND)
    runs = [run_form(form, total_values(pairs, lake.terminal), Bar(math.inf, 20))[0] for form in forms]

    problem = Problem.of([field.stock(8, 3, demand=2).flat()])
    duels = [result.sound, average.compare(problem), horizon.compare(problem, 5)]
    gain = gain_by_recursion(problem.pairs[0])
    for _, form in average.peer_forms(problem):
        runs.append(duel.fastest_peer([("", form)], gain, 20))
    return [*runs, *(run for each in duels for run in each[:2])], result.unsound


def gain_by_recursion(pairs):
    values = horizon_values(pairs._replace(discount=1.0), 500)
    return (values[0] - values[1])[:1]


@pytest.mark.skipif(not all(map(find_spec, ["stormpy", "mdpsolver", "quantecon"])), reason="needs the peers")
def test_every_solver_gives_the_reference_on_small_models():
    runs, unsound = run_isolated(compare_all, limit=240)
    assert len(runs) == 10
    for run in runs:
        assert run.failure is None and run.error <= MOST_ERROR and math.isfinite(run.warm), run
    assert unsound.failure is None and 0 < unsound.error < 1e-3
