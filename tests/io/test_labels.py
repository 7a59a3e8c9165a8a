"""Labels that are written in two ways, on purpose or by a slip."""

import pytest

from jddvi.io import load
from tests.io.tables import pairs, table, told

MARKET = ["low,sell,high,1,0", "high,wait,high,1,5"]


@pytest.mark.parametrize(
    "rows",
    [
        ["1,0,0.0,1,2", "0,0,1.0,1,1"],
        ["1.0,0,0,1,2", "0.00,0.0,1,1,1"],
        ["1,0,0.000000e+00,1,2", "0,0,1.000000e+00,1,1"],
    ],
)
def test_an_integer_may_be_written_as_a_float(rows, write):
    with told():
        mdp = load(write(table(*rows)), 0.9)
    assert (mdp.state_labels, pairs(mdp)) == (("0", "1"), {"0 0": (1, {"1": 1}), "1 0": (2, {"0": 1})})


@pytest.mark.parametrize(
    ("first", "second", "warnings"),
    [("1.0", "2.0", []), ("1.1", "1.10", []), ("1", "1.0", ["'1' and '1.0' count as different states"])],
)
def test_other_numbers_stay_as_they_are_written(first, second, warnings, write):
    with told(*warnings):
        mdp = load(write(table(f"{first},x,{second},1,1", f"{second},x,{first},1,2")), 0.9)
    assert mdp.state_labels == (first, second)


def test_a_large_integer_as_r_writes_it(write):
    assert pairs(load(write(table("100000,x,1e+05,1,1")), 0.9)) == {"100000 x": (1, {"100000": 1})}


def test_a_terminal_state_is_found_by_its_number(write):
    assert pairs(load(write(table("0.0,x,1.0,1,1")), 0.9, terminal=1)) == {"0.0 x": (1, {"1.0": 1})}


@pytest.mark.parametrize(
    "slip", ["hihg", "hig", "highh", "hugh", "High", "hi gh", "high_", ";high", "-- high"]
)
@pytest.mark.parametrize("stays", [False, True])
def test_a_slip_that_makes_a_new_state_is_reported(slip, stays, write):
    with told(f"line 4: 'high' and '{slip}' count as different states, and no other state leads to '{slip}'"):
        load(write(table(*MARKET, f"{slip},sell,{slip if stays else 'low'},1,100")), 0.9)


@pytest.mark.parametrize("slip", ["slel", "Sell"])
def test_a_slip_that_makes_a_new_action_is_reported(slip, write):
    with told(f"line 4: 'sell' and '{slip}' count as different actions"):
        load(write(table(*MARKET, f"high,{slip},low,1,100", "new,sell,low,1,0")), 0.9)


@pytest.mark.parametrize(
    ("start", "other"), [("s1", "s2"), ("-1", "1"), ("room_a", "room_b"), ("A+", "A-"), ("start", "end")]
)
def test_a_state_that_nothing_leads_to_is_no_slip(start, other, write):
    with told():
        load(write(table(f"{start},go,{other},1,1", f"{other},stay,{other},1,0")), 0.9)


@pytest.mark.parametrize("cell", ["*", "-", '""""'])
def test_a_wildcard_or_a_ditto_mark_is_reported(cell, write):
    with told("line 4: .* is read as a state of its own"):
        load(write(table(*MARKET, f"{cell},sell,low,1,100")), 0.9)


def test_a_state_with_all_its_own_rows_is_no_slip(write):
    with told():
        load(write(table("cold,go,gold,1,1", "gold,go,gold,1,0")), 0.9)
