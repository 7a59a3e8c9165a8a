"""The .npz format of structured models."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jddvi
from jddvi.io import load, save
from tests.io.tables import altered_npz
from tests.mdp import structured

FORMAT_3 = Path(__file__).with_name("format_3.npz")


def test_the_sample_opens():
    mdp = load(FORMAT_3)
    assert (mdp.state_labels, mdp.action_labels) == (("low", "high", "sold"), ("wait", "buy"))
    assert_array_equal(mdp.rewards, [[0, -1], [2, -np.inf], [0, 0]])
    assert_array_equal(mdp.to_dense()[:2], [[[1, 0, 0], [0, 0.5, 0.5]], [[0, 0.5, 0.5], [0, 0, 0]]])
    assert_allclose(jddvi.solve(mdp).values, [3, 6, 10])


def test_the_options_of_load_apply():
    with pytest.warns(UserWarning, match="'high' is made terminal"):
        assert_allclose(jddvi.solve(load(FORMAT_3, 0.25, terminal="high")).values, [0.25, 0, 10])
    with pytest.warns(UserWarning, match="read as costs"):
        assert_array_equal(load(FORMAT_3, minimize=True).rewards, [[0, 1], [-2, -np.inf], [0, 0]])


def test_a_long_list_keeps_its_hidden_state_and_its_costs(write, tmp_path):
    rows = (f"{i},end {i},,1,{i},true\n{i},stay {i},{i},1,50,false" for i in range(300))
    table = write("\n".join(["state,action,next_state,probability,cost,done", *rows]))
    save(tmp_path / "model.npz", load(table, 0.5, minimize=True))
    assert np.load(tmp_path / "model.npz")["format_version"] == 3
    again = load(tmp_path / "model.npz", minimize=True)
    assert_allclose(jddvi.solve(again).values, -np.minimum(np.arange(300), 100))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"pair_rows": None}, "no array 'pair_rows'"),
        ({"num_actions": 0}, "3 states and 0 actions"),
        ({"rewards": np.zeros(5)}, "differ in length"),
        ({"pair_rows": np.full(6, 3)}, "'pair_rows' holds 3, outside 0 to 2"),
        ({"pairs": np.arange(1, 7)}, "'pairs' holds 6"),
        ({"pairs": np.zeros(6, int)}, "'pairs' holds 0 twice"),
        ({"row_lengths": np.array([1, 1, 0])}, "do not add up"),
        ({"row_lengths": np.array([4, -1, 0])}, "'row_lengths' holds 4"),
        ({"next_states": np.array([0, 1, 3])}, "'next_states' holds 3"),
        ({"shock_chain": np.eye(2)}, "does not fit"),
        ({"probabilities": np.ones(3)}, "sum to 2"),
    ],
)
def test_wrong_arrays_are_named(changes, message, tmp_path):
    altered_npz(FORMAT_3, changes, tmp_path / "model.npz")
    with pytest.raises(ValueError, match=message):
        load(tmp_path / "model.npz")


def test_saving_again_changes_nothing(tmp_path):
    for kind in structured.MAIN[:2]:
        save(tmp_path / "first.npz", structured.KINDS[kind]()[0])
        save(tmp_path / "second.npz", load(tmp_path / "first.npz"))
        first, second = (np.load(tmp_path / f"{name}.npz") for name in ("first", "second"))
        for name in first:
            assert_allclose(second[name], first[name], rtol=1e-15, strict=True)
