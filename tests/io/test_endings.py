"""Terminal values through the readers, the importers and the command line."""

from pathlib import Path
from types import SimpleNamespace

import gymnasium
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jddvi
from jddvi.cli import main
from tests import reference

INF = np.inf
TABLE = "state,action,next_state,probability,reward\na,go,goal,1,-4\na,wait,a,1,1\na,jump,pit,1,1000\n"
FORMAT_2 = Path(__file__).with_name("format_2.npz")  # of TABLE at γ = 0.9, with a goal worth 90 and a pit


def values(mdp):
    return reference.truth(mdp).values.astype(float)


def test_a_table_takes_them_by_label_or_for_all(write):
    path = write(TABLE)
    assert_allclose(
        values(jddvi.io.load(path, 0.9, terminal_values={"goal": 90, "pit": -INF})), [77, 90, -INF]
    )
    assert_allclose(
        values(jddvi.io.load(path, 0.9, terminal="pit", terminal_values={"goal": 9})), [1000, 9, 0]
    )
    assert_allclose(
        values(jddvi.io.load(path, 0.9, terminal=["goal", "pit"], terminal_values=10)), [1009, 10, 10]
    )
    costs = jddvi.io.load(path, 0.9, terminal_values={"goal": 10, "pit": INF}, minimize=True)
    assert_allclose(values(costs), [-5, -10, -INF])


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"gaol": 1}, "'gaol' is not in the file. Did you mean 'goal'"),
        ({"goal": INF}, "'goal' cannot be inf. A dead end is -inf"),
        ({"goal": "much"}, "real numbers"),
        ([1, 2, 3], "a dict from labels"),
    ],
)
def test_bad_ones_are_named(given, cause, write):
    with pytest.raises(ValueError, match=cause):
        jddvi.io.load(write(TABLE), 0.9, terminal=["goal", "pit"], terminal_values=given)


def test_format_2_is_read_and_is_written_only_where_needed(tmp_path):
    mdp, path = jddvi.io.load(FORMAT_2), tmp_path / "model.npz"
    assert mdp.state_labels == ("a", "goal", "pit")
    assert_allclose(values(mdp), [77, 90, -INF])
    assert_array_equal(jddvi.io.load(FORMAT_2, terminal_values={"goal": 1}).terminal_values, [0, 1, -INF])
    for worth, version in (([0, 0.1, -INF], 2), ([0, 0, 0], 1)):
        jddvi.io.save(path, mdp.replace(terminal_values=worth))
        assert np.load(path)["format_version"] == version
        assert_array_equal(values(jddvi.io.load(path))[1:], worth[1:])


def test_the_command_line(write, capsys):
    flags = [
        "solve",
        str(write(TABLE)),
        "--discount",
        "0.9",
        "--terminal-value",
        "pit=-inf",
        "--terminal-value",
    ]
    assert main([*flags, "goal=90"]) == 0
    assert capsys.readouterr().out.splitlines()[2:] == ["goal,90.0,", "pit,-inf,"]
    assert main([*flags, "pit=3"]) == 2
    assert "two values" in capsys.readouterr().err
    with pytest.raises(SystemExit):
        main([*flags, "goal"])
    assert "such as goal=100" in capsys.readouterr().err


def test_a_frozen_lake_whose_holes_cost():
    env = gymnasium.make("FrozenLake-v1")
    worth, expected = np.where(env.unwrapped.desc.ravel() == b"H", -5.0, 0), np.zeros(16)
    for _ in range(400):
        expected = [
            max(
                sum(p * (r + 0.9 * (worth if done else expected)[t]) for p, t, r, done in row)
                for row in rows.values()
            )
            for rows in env.unwrapped.P.values()
        ]
    found = values(jddvi.io.from_gymnasium(env, 0.9, terminal_values=worth))
    assert_allclose(found, np.where(worth, worth, expected), atol=1e-12)
    with pytest.raises(ValueError, match="pass terminal_values to from_gymnasium"):
        jddvi.io.from_gymnasium(env, 0.9).replace(terminal_values=worth)


def test_a_state_that_ends_only_some_episodes_has_no_terminal_value():
    table = {0: {0: [(0.5, 1, 0, True), (0.5, 1, 0, False)]}, 1: {0: [(1, 0, 1, False)]}}
    with pytest.raises(
        ValueError, match="episodes end in state 1, but go on when they enter it from state 0"
    ):
        jddvi.io.from_gymnasium(table, 0.9, terminal_values=1)


def test_the_other_importers_take_them():
    chain, options = np.array([[0.0, 1], [0, 1]]), {"terminal": [False, True], "terminal_values": 10}
    pairs = SimpleNamespace(R=np.ones(2), Q=chain, beta=0.9, s_indices=[0, 1], a_indices=[0, 0])
    for mdp in (
        jddvi.io.from_mdptoolbox([chain], np.ones(2), 0.9, **options),
        jddvi.io.from_quantecon(pairs, **options),
    ):
        assert_allclose(values(mdp), [10, 10])
