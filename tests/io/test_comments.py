"""Comments, and rows that only start like one."""

import pytest

from jddvi.io import load
from tests.io.tables import HEADER, pairs, table, told

STAY = {"a x": (1, {"a": 1})}


@pytest.mark.parametrize(
    "comment",
    [
        "# note",
        "# note,,,,",
        "# checked in March, twice",
        "# one, two, three, four, five",
        "# one, two, three, four, five, six",
        '# a 5" disk, "never closed',
        '"# quoted, as a spreadsheet saves it",,,,',
        "  // note",
        "% note",
        "#",
        "#a,y,a,1,50",
        "## a,y,a,1,50",
        "// a,y,a,1,50",
        "#a,y,new,1,50\n#new,x,new,1,0",
    ],
)
def test_a_comment_is_passed_over(comment, write):
    with told():
        for rows in ([comment, "a,x,a,1,1"], ["a,x,a,1,1", comment]):
            mdp = load(write(table(*rows)), 0.9)
            assert (pairs(mdp), mdp.state_labels, mdp.action_labels) == (STAY, ("a",), ("x",))


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        (HEADER, ["a,x,a,1,1 # checked, twice"]),
        (f"{HEADER},done", ["a,x,a,1,1,False # checked"]),
        (f",{HEADER}", ["0,a,x,a,1,1", "#1,a,y,a,1,50"]),
        ("probability,state,action,next_state,reward", ["1,a,x,a,1", "#1,a,y,a,50"]),
        ("action,state,next_state,probability,reward", ["x,a,a,1,1", "#x,a,a,1,50"]),
    ],
)
def test_a_comment_in_other_places(header, rows, write):
    with told():
        assert pairs(load(write(table(*rows, header=header)), 0.9)) == STAY


def test_a_commented_row_leaves_the_states_their_numbers(write):
    assert load(write(table("1,stay,1,1,1", "0,stay,0,1,2", "#0,jump,1,1,50")), 0.9).state_labels == (
        "0",
        "1",
    )


def test_labels_may_start_with_the_mark(write):
    with told():
        mdp = load(write(table("#1,x,#2,1,1", "# checked in March", "#2,x,#2,1,2")), 0.9)
        assert pairs(mdp) == {"#1 x": (1, {"#2": 1}), "#2 x": (2, {"#2": 1})}
        mdp = load(write(table("#1,a,x,a,1,1", "#2,a,y,a,1,2", header=f"rank,{HEADER}")), 0.9)
        assert pairs(mdp) == STAY | {"a y": (2, {"a": 1})}


@pytest.mark.parametrize(
    ("header", "rows", "added"),
    [
        (HEADER, ["a,x,a,1,1", "#start,y,a,1,5"], "#start y"),
        (HEADER, ["a,x,a,1,1", "% full,y,a,1,5"], "% full y"),
        (f"note,{HEADER}", [",a,x,a,1,1", "#12,a,y,a,1,5"], "a y"),
        (f"note,{HEADER}", [",a,x,a,1,1", "% of the fleet,a,y,a,1,5"], "a y"),
    ],
)
def test_what_may_be_a_comment_is_read_with_a_warning(header, rows, added, write):
    with told("line 3: .* is read as the first cell of a row"):
        assert pairs(load(write(table(*rows, header=header)), 0.9)) == STAY | {added: (5, {"a": 1})}


def test_what_may_be_a_row_is_passed_over_with_a_warning(write):
    with told("line 3 is read as a comment. If it is a row whose first cell is '# of items'"):
        assert pairs(load(write(table("a,x,a,1,1", "# of items,y,a,1,5")), 0.9)) == STAY


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (["a,x,a,0.5,1", "#a,x,a,0.5,1"], "line 2: .* sum to 0.5, not 1.* Line 3 is a comment"),
        (["# one, two", "# three, four"], "only comments below the header"),
        ([",,,,EUR", "a,x,a,1,1"], "line 2: the row has no state.* start it with #"),
        (["-,-,-,-,EUR", "a,x,a,1,1"], "line 2: the row has no state.* start it with #"),
    ],
)
def test_a_mistake_is_named(rows, message, write):
    with pytest.raises(ValueError, match=message):
        load(write(table(*rows)), 0.9)
