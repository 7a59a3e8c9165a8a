"""The header: what its columns may be called, and what becomes of those that are not read."""

import pytest

from jddvi.io import load
from tests.io.tables import HEADER, pairs, table, told

ROWS = ["0,0,1,1,1", "0,1,0,1,0", "1,0,1,1,2"]
MODEL = {"0 0": (1, {"1": 1}), "0 1": (0, {"0": 1}), "1 0": (2, {"1": 1})}


def with_column(heading, *cells):
    return table(*map(",".join, zip(ROWS, cells, strict=True)), header=f"{HEADER},{heading}")


@pytest.mark.parametrize(
    "header",
    [
        "idstatefrom,idaction,idstateto,probability,reward",
        "stateFrom,action,stateTo,probability,reward",
        "s,a,s',p,r",
        "s,a,s’,p,r",
        "s,a,s_,p,r",
        "s,a,sp,p,r",
        "s,a,s1,p,r",
        "s1,a,s2,p,r",
        "s_t,a_t,s_{t+1},p,r_{t+1}",
        """s,a,s',"P(s'|s,a)","R(s,a,s')\"""",
        'state,action,"next\nstate",probability,reward',
        "State (from),Action,State (to),Probability,Reward",
        "source,decision,target,transition_probability,payoff",
        "state_id,action_name,next_state_id,prob,transition_reward",
        "obs,act,next_obs,count,rew",
        "previous_state,action,state,probability,reward",
        f"# {HEADER}",
        f"s,a,s',p,r\n\n{HEADER}",
        f"# {HEADER}\ns,a,s',p,r",
        "The columns: state action next_state probability reward\ns,a,s',p,r",
    ],
)
def test_headings_that_people_use(header, write):
    with told():
        assert pairs(load(write(table(*ROWS, header=header)), 0.9)) == MODEL


@pytest.mark.parametrize(
    "content",
    [
        "| s | a | s' | p | r |\n|---|:--|---|---|--:|\n"
        + "\n".join(f"|{r.replace(',', ' | ')}|" for r in ROWS),
        "# state action next_state probability reward\n" + "\n".join(ROWS).replace(",", "  "),
        table(ROWS[0]) + "\ufeff" + table(*ROWS[1:]),
    ],
    ids=["Markdown", "spaces", "joined files"],
)
def test_other_layouts(content, write):
    with told():
        assert pairs(load(write(content), 0.9)) == MODEL


def test_counts_need_no_normalize(write):
    content = table("a,x,a,3,4", "a,x,b,1,8", "b,x,b,7,0", header=HEADER.replace("probability", "count"))
    with told():
        assert pairs(load(write(content), 0.9)) == {"a x": (5, {"a": 0.75, "b": 0.25}), "b x": (0, {"b": 1})}


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("note", ["", "see page 3", "12"]),
        ("note", ["x" * 200_000, "", ""]),
        ("ID", ["7", "8", "9"]),
        ("source", ["Smith", "Jones", "Smith"]),
        ("cost_source", ["Smith", "Jones", "Smith"]),
        ("state_name", ["low", "low", "high"]),
        ("next", ["1", "0", "1.0"]),
        ("cost", ["0", "", "0.0"]),
        ("fee", ["0", "0", "-"]),
        ("gamma", ["0.9", "0.90", "90%"]),
        ("truncated", ["False", "False", "False"]),
        ("allowed", ["yes", "TRUE", "1"]),
        ("season", ["summer", "summer", "summer"]),
        ("", ["", "# checked", ""]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_column_that_would_change_nothing_is_silent(heading, cells, write):
    with told():
        assert pairs(load(write(with_column(heading, *cells)), 0.9)) == MODEL


@pytest.mark.parametrize(
    ("heading", "cells", "warning"),
    [
        ("cost", "0 0 7", "'cost' is ignored. .* add it into one column"),
        ("Penalty (EUR)", "1 1 1", r"'Penalty \(EUR\)' is ignored"),
        ("fee", "0 0.5 0", "'fee' is ignored"),
        ("discount", "0.9 0.5 0.9", "'discount' is ignored. Give one discount with --discount"),
        ("truncated", "False True False", "'truncated' is ignored. To end an episode"),
        ("game_over", "0 0 1", "'game_over' is ignored. To end an episode"),
        ("stop", "no no yes", "'stop' is ignored"),
        ("end", "False True False", "'next_state' and 'end' differ"),
        ("allowed", "1 0 1", "'allowed' is ignored"),
        ("stage", "1 1 2", "'stage' is ignored. .* part of the state"),
        ("horizon", "5 5 5", "no last step"),
        ("r", "1 0 3", "'reward' and 'r' differ, and only 'reward' is read"),
        ("to", "1 1 1", "'next_state' and 'to' differ"),
        ("", "200 0 0", "line 2: '200' is under no heading"),
        ("Unnamed: 5", "200 0 0", "line 2: '200' is under no heading"),
    ],
)
def test_a_column_that_may_be_meant_to_count_is_reported(heading, cells, warning, write):
    with told(f"model.csv: .*{warning}"):
        assert pairs(load(write(with_column(heading, *cells.split())), 0.9)) == MODEL


@pytest.mark.parametrize("usual", ["", "0"])
def test_a_number_far_down_an_ignored_column_is_reported(usual, write):
    rows = [f"a,x,a,0,1,{usual}"] * 5000
    with told("'fee' is ignored"):
        load(write(table(*rows, "a,x,a,1,1,3", header=f"{HEADER},fee")), 0.9)


def test_a_number_that_its_comma_split_is_reported(write):
    with told("line 2 has a cell too many. If 1,200 is one number"):
        load(write(table("a,x,a,1,1,200,", "a,y,a,1,1,new", header=f"{HEADER},note")), 0.9)


def test_beside_a_reward_the_cost_is_what_is_minimized(write):
    path = write(table("a,cheap,a,1,10,1", "a,dear,a,1,5,7", header=f"{HEADER},cost"))
    with told("'cost' and 'reward' differ, and only 'cost' is read"):
        assert pairs(load(path, 0.9, minimize=True)) == {"a cheap": (-1, {"a": 1}), "a dear": (-7, {"a": 1})}


@pytest.mark.parametrize("notes", [("won", "lost"), ("", "")])
def test_a_chain_may_have_notes_under_a_heading_that_actions_have(notes, write):
    rows = [f"a,a,0.5,1,{notes[0]}", f"a,b,0.5,1,{notes[1]}", "b,b,1,0,over"]
    with told("'decision' is ignored, since each state sums to 1 without it"):
        mdp = load(write(table(*rows, header="state,next_state,probability,reward,decision")), 0.9)
    assert pairs(mdp) == {"a": (1, {"a": 0.5, "b": 0.5}), "b": (0, {"b": 1})}


@pytest.mark.parametrize(
    ("above", "warnings"),
    [
        ("# discount: 0.9", []),
        ("Machine model, gamma = 0.95", ["line 1 gives the discount as 0.95, but the model has 0.9"]),
        ("1,1,0,1,5", ["line 1 looks like a row, but is above the header"]),
    ],
)
def test_lines_above_the_header(above, warnings, write):
    with told(*warnings):
        assert pairs(load(write(f"{above}\n{table(*ROWS)}"), 0.9)) == MODEL


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("s,a,r,sp\n1,1,0,2\n2,1,1,2", "no column 'probability'.* sampled transition, add a column 'count'"),
        ("s,a,s',chance,r\n0,0,0,1,1", "no column 'probability'.* another heading, rename it"),
        ("state,action,next_state,probability,cost\n0,0,0,1,2", "no column 'reward'.*--minimize"),
        ("state,action,low,high,reward\nlow,x,0.5,0.5,1", "no column 'next_state' or 'probability'"),
        (",V1,V2\n1,0.5,0.5\n2,0,1", "no header was found.* same labels on its rows and its columns"),
    ],
)
def test_a_missing_column_is_named(content, message, write):
    with pytest.raises(ValueError, match=message):
        load(write(content), 0.9)
