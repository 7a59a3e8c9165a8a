import re
import unicodedata
from pathlib import Path

import jax
import numpy as np
import pytest

import jddvi
from jddvi.io import load, load_policy
from jddvi.io.common import limits
from tests.io.tables import pairs, table, to_dense, told

SAMPLE = (Path(__file__).parents[2] / "examples" / "machine.csv").read_text()
HEADER, *ROWS = SAMPLE.splitlines()
STATES = ("new", "worn", "failing", "broken")
ACTIONS = ("run", "service", "replace")
TRANSITIONS = [
    [[0.8, 0.2, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]],
    [[0, 0.75, 0.2, 0.05], [0.6, 0.4, 0, 0], [0, 0, 0, 0]],
    [[0, 0, 0.5, 0.5], [0, 0.75, 0.25, 0], [1, 0, 0, 0]],
    [[0, 0, 0, 0], [0, 0, 0, 0], [1, 0, 0, 0]],
]
REWARDS = np.array(
    [[100, -np.inf, -np.inf], [73.725, -40, -np.inf], [-52.25, -90, -1200], [-np.inf, -np.inf, -1500]]
)


def assert_is_sample(mdp, states=STATES):
    assert (mdp.state_labels, mdp.action_labels) == (states, ACTIONS)
    np.testing.assert_allclose(mdp.rewards, REWARDS, rtol=1e-14)
    allowed = np.isfinite(REWARDS)
    np.testing.assert_allclose(to_dense(mdp)[allowed], np.array(TRANSITIONS)[allowed], rtol=1e-14)


def each_line(change):
    return "\n".join(change(line) for line in [HEADER, *ROWS])


def with_column(position, change, header=HEADER):
    rows = [row.split(",") for row in ROWS]
    for row in rows:
        row[position] = change(float(row[position]))
    return "\n".join([header, *map(",".join, rows)])


GERMAN = SAMPLE.replace(",", ";").replace(".", ",")
FORMS = {
    "clean": SAMPLE,
    "utf-8 mark": SAMPLE.encode("utf-8-sig"),
    "utf-16": SAMPLE.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 with no mark": SAMPLE.encode("utf-16-be"),
    "utf-32": SAMPLE.encode("utf-32"),
    "old line ends": SAMPLE.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("-1200", "-1.200"),
    "thousands commas": SAMPLE.replace("-1200", '"-1,200"'),
    "quoted decimal commas": re.sub(r"(\d+)\.(\d+)", r'"\1,\2"', SAMPLE),
    "percentages": with_column(3, "{:.0%}".format),
    "percent in the header": with_column(3, lambda p: f"{100 * p:g}", HEADER.replace("ity", "ity (%)")),
    "fractions": with_column(3, lambda p: f"{20 * p:.0f}/20"),
    "accounting": with_column(4, lambda r: f'"${r:,.2f}"' if r > 0 else f'"(${-r:,.2f})"'),
    "header as words": SAMPLE.replace(HEADER, " State ,ACTION,Next State,Prob.,Reward [EUR]"),
    "title": 'sep=,\n"Machine" model; by state, action\n,,,,\n\n' + SAMPLE,
    "empty rows": each_line(lambda line: f"{line}\n\n , ,,,\n  "),
    "remarks": f"```csv\n{HEADER}\n# a remark\n" + "\n".join(ROWS) + "\n```",
    "index": "\n".join([f",{HEADER}", *(f"{i},{row}" for i, row in enumerate(ROWS))]),
    "index with no heading": "\n".join([HEADER, *(f'"{i}",{row}' for i, row in enumerate(ROWS, 1))]),
    "column order": each_line(lambda line: ",".join(line.split(",")[::-1])),
    "notes on some rows": SAMPLE.replace("reward", "reward,note").replace("-1500", '-1500,"a, b\nc"'),
    "padding": each_line(lambda line: line.replace(",", " , ") + ","),
    "quotes": each_line(lambda line: '"' + line.replace(",", '", "') + '"'),
    "a successor twice": SAMPLE.replace("new,run,new,0.8,100", "new,run,new,0.4,50\nnew,run,new,0.4,150"),
    "a forbidden action": SAMPLE + "broken,run,broken,0.5,-inf\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_the_sample(form, write):
    with told():
        assert_is_sample(load(write(FORMS[form]), 0.9))


def test_a_zero_as_accountants_write_it(write):
    mdp = load(write(table("a,x,b,1, $-   ", "b,x,b,1, $1.00 ")), 0.9)
    assert pairs(mdp) == {"a x": (0, {"b": 1}), "b x": (1, {"b": 1})}


MISTAKES = {
    "the file is empty": "\n \n",
    "no rows below the header on line 1": HEADER,
    "line 1 holds data, and no header was found": "\n".join(ROWS),
    "line 1: the header has no column 'probability'": SAMPLE.replace("probability", "chance"),
    "give --minimize": SAMPLE.replace("reward", "cost"),
    "line 1: the header has 'acton' but no 'action'": SAMPLE.replace("action", "acton"),
    "more than one column 'reward'": SAMPLE.replace("reward", "reward,Reward"),
    "line 4 has 6 cells, but the header has 5": SAMPLE.replace("85.5", "85,5"),
    "line 14 ends before its probability": SAMPLE[:-9],
    "line 13: a quotation mark is not closed": SAMPLE.replace("failing,replace", '"failing,replace'),
    "line 2 is not valid utf-16": SAMPLE.encode("utf-16")[:101],
    "line 2: the probability 'NaN' is not a number": SAMPLE.replace("0.8", "NaN"),
    "line 2: the probability '-0.8' is not between": SAMPLE.replace("0.8", "-0.8"),
    "line 2: the probability 'inf' is not between": SAMPLE.replace("0.8", "inf"),
    "line 2: the probability '4-May' .* into a date": SAMPLE.replace("0.8", "4-May"),
    "line 14: the reward is empty": SAMPLE.replace("-1500", ""),
    "line 14: the reward '-1_500' is not a number": SAMPLE.replace("-1500", "-1_500"),
    "line 14: the reward '-1e999' is too large": SAMPLE.replace("-1500", "-1e999"),
    r"line 14: a reward cannot be \+inf": SAMPLE.replace("-1500", "inf"),
    "line 14: state 'broken' has no allowed action": SAMPLE.replace("-1500", "-inf"),
    "line 15: the action is empty": SAMPLE + "broken,,new,1,0",
    "line 4: the reward '85.5' does not fit .* comma, as in '0,8' on line 2": GERMAN.replace("85,5", "85.5"),
    "lines 2, 3: .* state 'new', action 'run' sum to 0.99, not 1.*--normalize": SAMPLE.replace("0.8", "0.79"),
    "line 2: .*'Run' and 'run' count as different actions": SAMPLE.replace("run", "Run", 1),
    "No column holds actions, and 'choice' was ignored": SAMPLE.replace("action", "choice"),
    "line 3: state 'worm' appears only .* mean 'worn'.*--terminal": SAMPLE.replace("run,worn", "run,worm", 1),
    "line 2: state '07' appears only .* mean '7'": f"{HEADER}\n7,go,07,1,0",
    "line 14: the reward '-' .* Write 0": SAMPLE.replace("-1500", "-"),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message, write):
    with pytest.raises(ValueError, match=f"model.csv: .*{message}"):
        load(write(MISTAKES[message]), 0.9)


def test_line_numbers_count_every_line_of_a_long_file(write):
    rows = [f'"s\n{i}",go,"s\n{i}",1,0\n' for i in range(700)]  # four lines each
    with pytest.raises(ValueError, match="line 2803: the reward 'x'"):
        load(write("\n".join(["title", HEADER, *rows, "a,go,a,1,x"])), 0.9)


def test_a_quoted_note_may_be_longer_than_a_block_of_lines(write):
    note = "b,x,b,1,9,\n" * 5000
    content = table(f'a,x,a,1,1,"{note}"', "a,y,a,1,2,", header=f"{HEADER},note")
    assert pairs(load(write(content), 0.9)) == {"a x": (1, {"a": 1}), "a y": (2, {"a": 1})}


def test_a_table_needs_a_discount(write):
    with pytest.raises(ValueError, match="holds no discount"):
        load(write(SAMPLE))


def test_a_number_that_reads_two_ways_needs_the_decimal_mark(write):
    path = write("state;next_state;probability;reward\na;a;1;1.250")
    with pytest.raises(ValueError, match=r"line 2: the reward '1.250' may be 1.25 or 1250.*--decimal"):
        load(path, 0.9)
    assert [load(path, 0.9, decimal=mark).rewards.item() for mark in ".,"] == [1.25, 1250]
    assert load(write("state,next_state,probability,reward\na,a,1,1.250"), 0.9).rewards.item() == 1.25


def test_western_code_page_is_read_with_a_warning(write):
    with pytest.warns(UserWarning, match="cp1252.*line 3 has 'usé'"):
        mdp = load(write(SAMPLE.replace("worn", "usé").encode("cp1252")), 0.9)
    assert_is_sample(mdp, ("new", "usé", "failing", "broken"))


@pytest.mark.parametrize(("label", "encoding"), [("износ", "cp1251"), ("zużyty", "cp1250"), ("磨损", "gbk")])
def test_other_code_pages_are_offered_and_not_guessed(label, encoding, write):
    path = write(SAMPLE.replace("worn", label).encode(encoding))
    with pytest.raises(ValueError, match=f"line 3 is not UTF-8.*--encoding.*'{label}' in {encoding}"):
        load(path, 0.9)
    assert_is_sample(load(path, 0.9, encoding=encoding), ("new", label, "failing", "broken"))


def test_a_stray_byte_in_utf8_is_refused(write):
    content = SAMPLE.replace("worn", "usé").encode().replace("é".encode(), b"\xe9", 1)
    with pytest.raises(ValueError, match="line 3 is not UTF-8"):
        load(write(content), 0.9)


def test_an_accent_stored_in_two_ways_is_one_label(write):
    content = SAMPLE.replace("worn", unicodedata.normalize("NFD", "usé"), 2).replace("worn", "usé")
    assert_is_sample(load(write(content), 0.9), ("new", "usé", "failing", "broken"))


@pytest.mark.parametrize(
    ("listed", "expected", "warnings"),
    [
        ("NA 007 7 nan #1", "NA 007 7 nan #1", ["'007' and '7' count as different"]),
        ("10 2 -1 0 1", "-1 0 1 2 10", []),
    ],
)
def test_labels_stay_text_and_integers_are_sorted(listed, expected, warnings, write):
    rows = [f"{label},{label},1,{i}" for i, label in enumerate(listed.split())]
    with told(*warnings):
        mdp = load(write("\n".join(["state,next_state,probability,reward", *rows])), 0.9)
    assert mdp.state_labels == tuple(expected.split())
    assert mdp.action_labels is None
    np.testing.assert_array_equal(np.ravel(mdp.rewards), [listed.split().index(s) for s in mdp.state_labels])


def test_normalize_rescales_the_probabilities_and_the_expected_reward(write):
    path = write(f"{HEADER}\na,go,a,0.33,3\na,go,b,0.66,6\nb,go,b,7,0")
    with told("line 4: .* sum to 7, not 1"):
        mdp = load(path, 0.9, normalize=True)
    np.testing.assert_allclose(to_dense(mdp)[:, 0], [[1 / 3, 2 / 3], [0, 1]], rtol=1e-15)
    np.testing.assert_allclose(mdp.rewards, [[5], [0]], rtol=1e-15)
    with pytest.raises(ValueError, match=r"line 2: .* sum to 0,"):
        load(write(f"{HEADER}\na,go,a,0,3"), 0.9, normalize=True)


def test_normalize_does_not_hide_a_mistyped_action(write):
    with pytest.warns(UserWarning, match="'run.' and 'run' count as different actions"):
        load(write(SAMPLE.replace("run", "run.", 1)), 0.9, normalize=True)


def test_a_rare_huge_reward_leaves_the_average_exact(write):
    mdp = load(write(f"{HEADER}\na,go,a,1,0.1\na,go,a,1e-20,1e20\na,go,a,0,-inf"), 0.9)
    assert mdp.rewards.item() == pytest.approx(1.1, rel=1e-15)


def test_terminal_states_need_no_rows_and_lose_those_they_have(write):
    path = write(f"{HEADER}\na,go,won,0.5,1\na,go,lost,0.5,0\nlost,go,a,0.2,5")
    with told("line 4: state 'lost' is terminal, so its rows are ignored"):
        mdp = load(path, 0.9, terminal=["won", "lost"])
    assert mdp.state_labels == ("a", "lost", "won")
    np.testing.assert_array_equal(mdp.terminal, [False, True, True])
    np.testing.assert_array_equal(mdp.rewards, [[0.5], [0], [0]])
    with pytest.raises(ValueError, match=r"terminal state 'Won' is not in the file. Did you mean 'won'"):
        load(path, 0.9, terminal="Won")


def test_costs(write):
    costs = with_column(4, lambda reward: str(-reward), HEADER.replace("reward", "Cost"))
    assert_is_sample(load(write(costs + "\nnew,replace,new,1,inf"), 0.9, minimize=True))


def test_states_with_actions_of_their_own_take_the_memory_of_their_pairs(write):
    size = 20_000  # as (S, A), the rewards alone would take 6.4 GB
    rows = (f"{i},stay {i},{i},1,1\n{i},leave {i},{(i + 1) % size},1,{3 * (i % 2)}" for i in range(size))
    mdp = load(write("\n".join([HEADER, *rows])), 0.5)
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(mdp)) < 100 * 2 * size
    solution = jddvi.solve(mdp)
    np.testing.assert_allclose(solution.values, np.tile([2, 4], size // 2))
    assert mdp.action_labels[solution.policy[7]] == "leave 7"
    policy = load_policy(
        write("state,action\n" + "\n".join(f"{i},stay {i}" for i in range(size)), "p.csv"), mdp
    )
    np.testing.assert_allclose(jddvi.evaluate(mdp, policy).values, 2)
    with pytest.raises(ValueError, match="action 'stay 1' is not allowed in state '0'"):
        load_policy(write("state,action\n0,stay 1", "p.csv"), mdp)


def test_limits(write, monkeypatch):
    monkeypatch.setattr(limits, "MAX_TABLE_BYTES", 100)
    with pytest.raises(ValueError, match="limit for a table, 100 bytes"):
        load(write(SAMPLE), 0.9)
