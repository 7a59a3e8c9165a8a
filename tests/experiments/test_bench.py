"""What the benchmark's figures rest on: the reference, the choice of the fastest peer, and the writer."""

import importlib
import math
import subprocess

import numpy as np
import pytest

import jddvi
from experiments import field, workloads
from experiments.bench import pages, reference, regression, robust, speed_tables
from experiments.bench.handwritten import handwritten_solve, robust_value_iteration
from experiments.bench.problems import PROBLEMS, Pairs
from experiments.bench.runs import Run
from tests.uncertainty.reference import truth as robust_truth

PAGE = "a\n<!-- bench:one -->\nold\n<!-- /bench:one -->\nb\n<!-- bench:two --><!-- /bench:two -->\n"


def test_a_short_row_is_filled():
    assert pages.table("ab", [(1, 2), [3]]) == "| a | b |\n|---|---|\n| 1 | 2 |\n| 3 |  |"


def test_the_writer_replaces_only_its_block_on_each_page(tmp_path):
    paths = tmp_path / "first.md", tmp_path / "second.md"
    for path in paths:
        path.write_text(PAGE, encoding="utf-8")
    for _ in range(2):
        pages.write_blocks({"one": r"2× \1"}, paths)
        for path in paths:
            assert path.read_text(encoding="utf-8") == PAGE.replace("old", "\n2× \\1\n")


def test_the_writer_refuses_a_block_with_no_place(tmp_path):
    (tmp_path / "page.md").write_text(PAGE, encoding="utf-8")
    with pytest.raises(ValueError, match="three"):
        pages.write_blocks({"three": "new"}, [tmp_path / "page.md"])


def test_the_reference_and_the_handwritten_solver_agree_with_value_iteration():
    model = field.household(8, 3, 0.9)
    flat, exact = model.flat(), np.zeros(24)
    for _ in range(400):
        exact = (flat.rewards + 0.9 * (flat.probs * exact[flat.next_states]).sum(-1)).max(1)
    bad_guess = np.random.default_rng(0).normal(0, 100, 24)
    assert np.abs(reference.optimal_values(Pairs.of(flat), bad_guess) - exact).max() <= reference.ACCURACY
    values = handwritten_solve(model.chain, model.rewards, 0.9, 1e-6, sweeps=5)
    assert np.abs(values.ravel() - exact).max() <= 1e-6


@pytest.mark.parametrize("worst", robust.BY_HAND.values(), ids=robust.BY_HAND)
def test_robust_value_iteration_by_hand(worst):
    model = workloads.tandem_queue(3, 0.9)
    model = model._replace(
        probs=np.where(np.arange(4) == 3, 0, model.probs / model.probs[..., :3].sum(-1, keepdims=True))
    )
    values, _ = robust_value_iteration(model, 0.3, 1e-6, 1000, worst)
    assert robust_truth(model.mdp(), jddvi.L1Ball(0.3)).errors(values).max() <= 1e-6


def test_the_lead_is_over_the_fastest_right_answer_of_a_peer():
    def answer(warm, error):
        return Run("", warm=warm, values=np.array([error])).judged(np.zeros(1))

    race = {
        "jddvi": [answer(2.0, 0)],
        "jddvi VI": [answer(0.1, 0)],
        "QuantEcon": [answer(8.0, 0), Run("", "over 9 s")],
        "Storm": [answer(0.5, 1e-5), answer(0.5, math.nan), answer(6.0, 1e-6)],
    }
    assert speed_tables.lead(race) == 3


def test_the_means_count_losses_and_are_void_after_a_failure():
    races = {name: {"jddvi": [Run("", warm=1.0)], "Storm": [Run("", warm=2.0)]} for name in PROBLEMS}
    races["engine"]["Storm"] = [Run("", warm=1 / 16)]
    five = speed_tables.leads(races).splitlines()[3]
    assert "**engine: 0.06×**" in five
    assert five.endswith("| 1.0× |")
    races["engine"]["jddvi"] = [Run("", "over 30 s")]
    assert speed_tables.leads(races).endswith("| no result |")


def test_the_solves_that_repay_a_build_and_the_distance_from_reading_the_model():
    ours, peer = (
        Run("", build=0.5, first=2.0, warm=0.25, least_bytes=10**8),
        Run("", build=0.0, first=1.0, warm=1.0),
    )
    # After three solves both have taken 3 s.
    assert speed_tables.fastest_peers({"a": {"jddvi": [ours], "Storm": [peer]}}, 1e9).endswith("| 2.5× | 3 |")
    assert speed_tables.solves_to_repay(ours, peer._replace(build=2.0)) == "1"
    assert speed_tables.solves_to_repay(ours, peer._replace(warm=0.25)) == "never"


def test_an_earlier_revision_is_imported_beside_the_working_tree(tmp_path, monkeypatch):
    (tmp_path / "jddvi").mkdir()
    (tmp_path / "jddvi/__init__.py").write_text("from jddvi.mdp import ERA", encoding="utf-8")
    (tmp_path / "jddvi/mdp.py").write_text("ERA = 'then'", encoding="utf-8")
    for command in ("init", "add ."):
        subprocess.run(["git", *command.split()], cwd=tmp_path, check=True)
    tree = subprocess.check_output(["git", "write-tree"], cwd=tmp_path, text=True).strip()
    monkeypatch.setattr(regression, "ROOT", tmp_path)
    assert regression.import_revision(tree).ERA == "then"
    assert importlib.import_module("jddvi") is jddvi
    assert not hasattr(importlib.import_module("jddvi.mdp"), "ERA")
