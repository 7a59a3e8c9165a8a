"""A discount of 1 and discounts that vary, in files and importers."""

from pathlib import Path

import gymnasium
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from quantecon.markov import DiscreteDP

import jddvi
from jddvi import MDP
from jddvi.io import from_gymnasium, from_mdptoolbox, from_quantecon, load, save
from jddvi.mdp.structure import model_pattern
from tests.io.tables import altered_npz

FORMAT_4, FORMAT_5 = (Path(__file__).with_name(f"format_{version}.npz") for version in (4, 5))
EPISODE = "state,action,next_state,probability,reward,done\na,go,b,1,1,false\nb,go,b,1,2,true"


def has_fresh_loops(mdp):
    fingerprint = model_pattern(mdp).fingerprint()
    return mdp.is_undiscounted and np.array_equal(mdp.stored_loops.fingerprint, fingerprint)


def test_the_samples_open():
    flat, shocks = load(FORMAT_4), load(FORMAT_5)
    assert flat.state_labels == ("low", "high", "sold")
    assert_array_equal(flat.varying_discount, [[0.25, 0.5], [0.75, np.nan], [1, 1]])
    assert_allclose(jddvi.q_values(flat, [4, 8, 0]), [[1, 3], [9.5, -np.inf], [10, 10]])
    assert_array_equal(shocks.varying_discount, [0.5, 0.75, 0.5, 0.75])
    assert_array_equal(shocks.transitions.inner.shock_chain, [[0.75, 0.25], [0.5, 0.5]])
    assert load(FORMAT_4, 0.5).varying_discount is None


@pytest.mark.parametrize(("path", "version", "older"), [(FORMAT_4, 4, 2), (FORMAT_5, 5, 3)])
def test_only_discounts_that_vary_need_the_new_formats(path, version, older, tmp_path):
    save(tmp_path / "again.npz", load(path))
    with np.load(path) as first, np.load(tmp_path / "again.npz") as second:
        assert second["format_version"] == version
        for name in first:
            assert_array_equal(second[name], first[name], strict=True)
    save(tmp_path / "again.npz", load(path, 1))
    with np.load(tmp_path / "again.npz") as scalar:
        assert scalar["format_version"] == older


@pytest.mark.parametrize(
    ("discount", "message"),
    [
        (np.float64(0.5), r"'discount' has dtype float64 and shape \(\)"),
        (np.zeros((3, 3)), r"'discount' has shape \(3, 3\)"),
        (np.full(3, 1.5), r"discount of state 0 must be in \[0, 1\]"),
    ],
)
def test_wrong_discounts_are_named(discount, message, tmp_path):
    altered_npz(FORMAT_4, {"discount": discount}, tmp_path / "model.npz")
    with pytest.raises(ValueError, match=message):
        load(tmp_path / "model.npz")


def test_discounts_leave_out_the_hidden_end_state(write, tmp_path):
    save(tmp_path / "model.npz", load(write(EPISODE), [0.5, 0.25]))
    table = {0: {0: [(1.0, 1, 1, False)]}, 1: {0: [(1.0, 1, 2, True)]}}
    for mdp in (load(tmp_path / "model.npz"), from_gymnasium(table, [0.5, 0.25])):
        assert_array_equal(mdp.varying_discount, [0.5, 0.25])
        assert_allclose(jddvi.q_values(mdp, [9, 2]), [[2], [2]])
    with pytest.raises(ValueError, match=r"\(S,\) = \(2,\)"):
        from_gymnasium(table, [0.5, 0.25, 0.1])


def test_every_reader_takes_a_discount_of_1(write, tmp_path):
    moves, rewards, ends = np.array([[[0, 1.0], [0, 1]]]), np.array([[1.0], [0]]), [False, True]
    with pytest.warns(UserWarning, match="beta=1"):
        ddp = DiscreteDP(rewards, moves.transpose(1, 0, 2), 1)
    save(tmp_path / "model.npz", MDP.from_dense(moves[0], rewards, 1, terminal=ends, terminal_values=3))
    assert has_fresh_loops(from_quantecon(ddp, terminal=ends))
    assert has_fresh_loops(from_mdptoolbox(moves, rewards, 1, terminal=ends))
    assert has_fresh_loops(from_gymnasium(gymnasium.make("FrozenLake-v1"), 1))
    assert has_fresh_loops(load(write(EPISODE), 1, minimize=True))
    assert has_fresh_loops(load(tmp_path / "model.npz"))
    assert has_fresh_loops(load(tmp_path / "model.npz", terminal_values=-1, minimize=True))
    assert jddvi.envs.maze(1).is_undiscounted


def test_a_stated_discount_of_1_that_differs_gets_a_warning(write):
    with pytest.warns(UserWarning, match="gives the discount as 1, but the model has 0.9"):
        load(write(f"# discount: 1\n{EPISODE}"), 0.9)
    for note in ("discount: 1", "gamma = 1 - 1e-9", "discount 10%", "discount = 1/1.05"):
        load(write(f"# {note}\n{EPISODE}"), 1 if note.endswith(" 1") else 0.9)
