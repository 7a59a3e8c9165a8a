"""Rewards in a table of their own."""

import numpy as np
import pytest

from jddvi.io import load, save
from tests.io.tables import pairs, table, told

TRANSITIONS = table(
    "a,x,a,0.25", "a,x,b,0.75", "a,y,b,1", "b,x,a,1", header="state,action,next_state,probability"
)
BY_PAIR = "state,action,reward\na,x,1\na,y,2\nb,x,3\n"


@pytest.fixture
def rewards_of(write):
    """The rewards of the pairs, in the order of their rows."""

    def read(rewards, transitions=TRANSITIONS, **options):
        mdp = load(write(transitions), 0.9, rewards=write(rewards, "rewards.csv"), **options)
        return [reward for reward, _ in pairs(mdp).values()]

    return read


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (BY_PAIR, [1, 2, 3]),
        ("state,reward\nb,2\na,1", [1, 1, 2]),
        ("action,value\nx,1\ny,2", [1, 2, 1]),
        ("next_state,reward\na,4\nb,8", [7, 8, 4]),
        ("s,s',r\na,a,4\na,b,8\nb,a,1\nb,b,0", [7, 8, 1]),
        ("s,a,s',r\na,x,a,4\na,x,b,8\na,y,b,2\nb,x,a,3", [7, 2, 3]),
        (
            "Prices\n\nReward (€);Action;State\n1,5;x;a\n(2);y;a\n1.200,5;x;b".encode("utf-16"),
            [1.5, -2, 1200.5],
        ),
        (f"{BY_PAIR}# old, wrong\n#a,x,9\n", [1, 2, 3]),
        (f"{BY_PAIR}b,y,0\n", [1, 2, 3]),
        (f"{BY_PAIR}b,y,-inf\n", [1, 2, 3]),
        (f"{BY_PAIR}b,y,\n", [1, 2, 3]),
        (BY_PAIR.replace("2", "-inf"), [1, 3]),
    ],
)
def test_forms_of_a_table_of_rewards(content, expected, rewards_of):
    with told():
        assert rewards_of(content) == expected


def test_costs(rewards_of):
    assert rewards_of(BY_PAIR.replace("reward", "cost"), minimize=True) == [-1, -2, -3]


@pytest.mark.parametrize(
    ("header", "rewards", "expected"),
    [
        ("idstatefrom,idaction,idstateto,probability", "idstate,idaction,reward\n0.0,0,1\n1.0,0,2", [1, 2]),
        ("s1,a,s2,p", "s1,r\n0,1\n1,2", [1, 2]),
        ("s,a,s1,p", "s1,r\n0,1\n1,2", [2, 1]),
    ],
)
def test_a_heading_means_the_same_in_both_tables(header, rewards, expected, rewards_of):
    assert rewards_of(rewards, table("0,0,1,1", "1,0,0,1", header=header)) == expected


@pytest.mark.parametrize(
    ("row", "warnings"),
    [
        ("", []),
        ("b,,", []),
        ("b,x,7", []),
        ("b,x,3", ["line 4: state 'b' is terminal, so its reward is ignored"]),
    ],
)
def test_a_terminal_state_needs_no_reward(row, warnings, rewards_of):
    rewards, transitions = BY_PAIR.replace("b,x,3", row), TRANSITIONS.replace("b,x,a,1", "")
    with told(*warnings):
        assert rewards_of(rewards, transitions, terminal_values={"b": 7}) == [1, 2]


@pytest.mark.parametrize(
    ("content", "expected", "warning"),
    [
        (f"{BY_PAIR}a,x,1\n", [1, 2, 3], "lines 2, 5: the reward of state 'a', action 'x' is repeated"),
        ("s,s',r\na,a,4\na,b,8\nb,a,1\nb,b,5", [7, 8, 1], "line 5: the model has no transition.* never paid"),
        ("state,reward,cost\na,1,0\nb,2,5", [1, 1, 2], "'cost' is ignored"),
        ("state,reward,done\na,1,0\nb,2,1", [1, 1, 2], "'done' is ignored.* the table of transitions"),
        ("state,l,r\na,5,1\nb,6,2", [1, 1, 2], "'l' is ignored"),
        ("state,outcome,reward\na,b,1\nb,a,2", [1, 1, 2], "'outcome' is ignored. If it holds the next_state"),
    ],
)
def test_what_is_not_paid_is_reported(content, expected, warning, rewards_of):
    with told(f"rewards.csv: .*{warning}"):
        assert rewards_of(content) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            BY_PAIR.replace("a,y,2\n", ""),
            "no reward for state 'a', action 'y', which the model has on line 4",
        ),
        (f"{BY_PAIR}a,x,5", "lines 2, 5: state 'a', action 'x' has different rewards"),
        (f"{BY_PAIR}b,y,5", "line 5: the model has no transition for state 'b', action 'y'"),
        (f"{BY_PAIR}B,x,5", "line 5: the model has no state 'B'. Did you mean 'b'"),
        (BY_PAIR.replace("a,y", "a,"), "line 3: the action is empty"),
        (BY_PAIR.replace("2", ""), "line 3: the reward is empty"),
        (BY_PAIR.replace("2", "inf"), r"line 3: a reward cannot be \+inf"),
        (BY_PAIR.replace("action", "acton"), "has 'acton' but no 'action'"),
        (BY_PAIR.replace("reward", "cost"), "give --minimize"),
        ("state,note,reward\na,old,1\na,new,2\nb,,3", "different rewards. They differ in 'note'"),
        ("state,x,y\na,1,2\nb,3,0", "no column 'reward'"),
        ("a,x,1\na,y,2\nb,x,3", "no header was found"),
        (b"\x93NUMPY", "a single NumPy array"),
    ],
)
def test_a_mistake_is_named(content, message, rewards_of):
    with pytest.raises(ValueError, match=f"rewards.csv: .*{message}"):
        rewards_of(content)


def test_rewards_are_given_once_and_as_a_path(write, tmp_path):
    model, rewards = write(table("a,x,a,1,1")), write(BY_PAIR, "rewards.csv")
    with pytest.raises(ValueError, match=r"model.csv: the rewards are given twice"):
        load(model, 0.9, rewards=rewards)
    save(tmp_path / "model.npz", load(model, 0.9))
    with pytest.raises(ValueError, match="holds its own rewards"):
        load(tmp_path / "model.npz", rewards=rewards)
    with pytest.raises(TypeError, match=r"path of a table, not a ndarray.*replace"):
        load(model, 0.9, rewards=np.ones(1))
