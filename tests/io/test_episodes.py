"""How a table ends an episode: with a column `done`, or in a terminal state."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jddvi.io import load, load_policy, save
from tests.io.tables import HEADER, pairs, table, told

DONE = f"{HEADER},done"


@pytest.mark.parametrize(
    ("heading", "yes", "no"),
    [("done", "True", "False"), ("terminated", "1", "0"), ("Terminal", "1.0", "0.0"), ("is_done", "YES", "")],
)
def test_a_transition_that_is_done_pays_and_leads_nowhere(heading, yes, no, write):
    rows = [f"a,go,b,0.25,1,{yes}", f"a,go,b,0.75,1,{no}", f"b,go,b,1,5,{no}"]
    with told():
        mdp = load(write(table(*rows, header=f"{HEADER},{heading}")), 0.9)
    assert pairs(mdp) == {"a go": (1, {"b": 0.75, None: 0.25}), "b go": (5, {"b": 1})}
    assert mdp.num_states == 2


def test_a_model_with_a_column_done_is_saved(write, tmp_path):
    save(tmp_path / "model.npz", load(write(table("a,go,a,0.5,2,1", "a,go,a,0.5,4", header=DONE)), 0.9))
    assert pairs(load(tmp_path / "model.npz")) == {"a go": (3, {"a": 0.5, None: 0.5})}


@pytest.mark.parametrize("last_rows", [[], ["goal,,,,,1"]])
def test_a_state_that_only_ends_episodes_is_terminal(last_rows, write):
    with told():
        mdp = load(write(table("a,go,goal,1,1,1", *last_rows, header=DONE)), 0.9, terminal_values=10)
    assert pairs(mdp) == {"a go": (1, {"goal": 1})}
    assert_array_equal(mdp.terminal_values, [0, 10])


@pytest.mark.parametrize("blank", ["", "-", "None"])
def test_a_transition_that_is_done_needs_no_next_state(blank, write):
    mdp = load(write(table(f"a,go,{blank},1,1,1", header=DONE)), 0.9)
    assert (mdp.state_labels, pairs(mdp)) == (("a",), {"a go": (1, {None: 1})})


@pytest.mark.parametrize(
    ("header", "rows", "warning"),
    [
        (DONE, ["a,go,a,1,1,by Ann"], "'by Ann' in the column 'done' is neither true nor false, so"),
        (f"{HEADER},terminated,done", ["a,go,a,1,1,0,1"], "only 'terminated' is read"),
    ],
)
def test_a_column_done_that_is_not_used_is_reported(header, rows, warning, write):
    with told(warning):
        assert pairs(load(write(table(*rows, header=header)), 0.9)) == {"a go": (1, {"a": 1})}


@pytest.mark.parametrize(
    "row", ["end,,,,", "end", "end,-,-,-,-", "end,NA,NA,NA,NA", "end,,,0,0", "end,x,end,1,0", "end,,,,7"]
)
def test_the_empty_row_of_a_terminal_state(row, write):
    with told():
        mdp = load(write(table(row, "a,x,end,1,1")), 0.9, terminal_values={"end": 7})
    assert (mdp.state_labels, mdp.action_labels) == (("end", "a"), ("x",))
    assert pairs(mdp) == {"a x": (1, {"end": 1})}
    assert_array_equal(mdp.terminal_values, [7, 0])


def test_the_empty_row_of_a_terminal_state_in_a_policy(write):
    mdp = load(write(table("a,x,end,1,1", "a,y,a,1,0.05")), 0.9, terminal="end")
    policy = load_policy(write("state,action,probability\na,x,0.25\na,y,0.75\nend,,\n", "policy.csv"), mdp)
    assert_array_equal(policy, [[0.25, 0.75], [1, 0]])


@pytest.mark.parametrize(
    ("row", "advice"),
    [("b,x,b,1,90", ". To give it a payoff"), ("b,,,,90", ". To give it a payoff"), ("b,x,a,1,0", ".$")],
)
def test_a_row_of_a_terminal_state_that_would_matter_is_reported(row, advice, write):
    with told(f"line 3: state 'b' is terminal, so its rows are ignored{advice}"):
        mdp = load(write(table("a,x,b,1,-4", row)), 0.9, terminal="b")
    assert pairs(mdp) == {"a x": (-4, {"b": 1})}
    assert_array_equal(np.asarray(mdp.rewards)[1], [0])


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (table("a,x,end,1,1", "end,,,,"), {}, "line 3: the row of 'end' has no next_state.*--terminal"),
        (table("a,x,a,1,1", "a,y,,,"), {}, "line 3: the row of 'a' has no next_state.* cut off"),
        (table("a,x,,1,1,0", header=DONE), {}, "line 2: the next_state is empty"),
        (
            table("a,x,a,1,1,no", "a,y,a,1,1,ture", header=DONE),
            {},
            "line 3: 'ture' .* neither true nor false",
        ),
        (table("a,x,b,1,1,1", "a,y,b,1,1,0", header=DONE), {}, "line 3: state 'b' appears only as a next"),
        (table("a,x,a,1,1"), {"terminal_values": 1}, "terminal_values needs terminal states"),
        (
            table("a,x,b,1,1,1", "a,y,a,1,1,1", header=DONE),
            {"terminal_values": 1},
            "line 3: the episode ends here, but not in a terminal state",
        ),
    ],
)
def test_a_mistake_is_named(content, options, message, write):
    with pytest.raises(ValueError, match=message):
        load(write(content), 0.9, **options)
