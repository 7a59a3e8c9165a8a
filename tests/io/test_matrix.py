"""A square matrix from any source is a chain, whose rows and columns are matched by label."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import jddvi
from jddvi.io import from_dataframe, load
from jddvi.io.sheets.markup import Markup
from tests.io.tables import pairs, to_dense, told
from tests.io.workbooks import workbook

NO_REWARDS = "no column 'reward', so the rewards are 0"
STATES = ("wet", "dry", "snow")
P = np.array([[0.5, 0.25, 0.25], [0.125, 0.875, 0], [0, 0, 1]])
TEXT = "today,dry,snow,wet\nwet,0.25,0.25,0.5\ndry,0.875,0,0.125\nsnow,0,1,0\n"
PAID = ",dry,snow,wet,reward\nwet,0.25,0.25,0.5,1\ndry,0.875,,0.125,0\nsnow,,1,,-2\n"


def frame():
    return pd.read_csv(io.StringIO(TEXT), index_col=0)


def check(mdp, states=STATES, matrix=P, rewards=0):
    assert (mdp.state_labels, mdp.action_labels) == (tuple(states), None)
    assert_allclose(to_dense(mdp)[:, 0], matrix, rtol=1e-12)
    assert_allclose(mdp.rewards[:, 0], rewards)


TEXTS = {
    "plain": TEXT,
    "empty corner and cells": TEXT.replace("today", "").replace(",0,", ",,").replace(",0\n", ",\n"),
    "dashes": TEXT.replace(",0,", ",-,"),
    "semicolons": TEXT.replace(",", ";").replace(".", ","),
    "headings in capitals": TEXT.replace("today,dry,snow,wet", "TODAY,DRY,SNOW,WET"),
    "tabs": TEXT.replace("today", "").replace(",", "\t"),
    "aligned": frame().rename_axis(None).to_string(),
    "no corner": TEXT.replace("today,", ""),
    "R": '"dry" "snow" "wet"\n"wet" .25 .25 .5\n"dry" .875 0 .125\n"snow" 0 1 0\n',
    "Markdown": "| | dry | snow | wet |\n|---|---|---|---|\n|wet|1/4|1/4|1/2|\n|dry|7/8||1/8|\n|snow||1||\n",
    "percentages": "From \\ To,dry,snow,wet\nwet,25%,25%,50%\ndry,87.5%,0%,12.5%\nsnow,0%,100%,0%",
    "unit in the corner": "from (%),dry,snow,wet\nwet,25,25,50\ndry,87.5,0,12.5\nsnow,0,100,0",
    "title and notes": f"Weather, 2024\n\n{TEXT}# checked, twice\n\nSource: our records\n",
    "row numbers": frame().reset_index().to_csv(),
    "labels last": frame().assign(today=STATES).to_csv(index=False),
    "notes": frame().assign(note=["often", "", "rare"]).to_csv(),
    "row totals": frame().assign(Total=1).to_csv(),
    "both totals": frame().assign(Total=1).to_csv() + "Total,1.125,1.25,0.625,3\n",
    "margin of pandas": TEXT + "All,0.375,0.5,0.125\n",
    "trailing separators": TEXT.replace("\n", ",,\r\n"),
    "UTF-16": TEXT.replace(",", "\t").encode("utf-16"),
}


@pytest.mark.parametrize("form", TEXTS)
def test_every_form_of_a_text(form, write):
    with told(NO_REWARDS):
        check(load(write(TEXTS[form]), 1))


FRAMES = {
    "named index": frame,
    "index": lambda: frame().rename_axis(None),
    "first column": lambda: frame().reset_index(),
    "missing values": lambda: frame().replace(0, np.nan),
    "text": lambda: frame().astype(str),
    "categorical axes": lambda: frame().set_axis(pd.CategoricalIndex(STATES)),
    "index called 0": lambda: frame().rename_axis(0),
    "dates beside it": lambda: frame().assign(checked=pd.Timestamp("2024-01-01")),
    "polars": lambda: pl.read_csv(TEXT.encode()),
    "arrow": lambda: pa.table(frame().reset_index()),
    "arrow with an index": lambda: pa.Table.from_pandas(frame().rename_axis(None)),
}


@pytest.mark.filterwarnings("ignore:The DataFrame has non-str index name")
@pytest.mark.parametrize("form", FRAMES)
def test_every_form_of_a_frame_and_its_parquet(form, tmp_path):
    given = FRAMES[form]()
    with told(NO_REWARDS):
        check(from_dataframe(given, 1))
    pq.write_table(pa.table(given.to_arrow() if form == "polars" else given), tmp_path / "matrix.parquet")
    with told(NO_REWARDS):
        check(load(tmp_path / "matrix.parquet", 1))


@pytest.mark.parametrize("options", [{}, {"startrow": 3, "startcol": 2}])
def test_a_worksheet(options, tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as writer:
        pd.DataFrame({"about": ["weather"]}).to_excel(writer, sheet_name="Notes")
        frame().rename_axis(None).replace(0, np.nan).to_excel(writer, sheet_name="P", **options)
        pd.DataFrame({"state": STATES, "reward": [1, 0, -2]}).to_excel(writer, sheet_name="R")
    with told(NO_REWARDS):
        check(load(path, 1))
    with told():
        check(load(path, 1, rewards=path), rewards=[1, 0, -2])


def test_no_fault_of_a_worksheet_reads_as_0(tmp_path):
    def sheet(cell):
        rows = [[None, "a", "b", "Total"], ["a", 1, cell, "=B2+C2"], ["b", 0.5, 0.5, "=B3+C3"]]
        return workbook(tmp_path / "book.xlsx", P=[*rows, ["Total", "=B2+B3", "=C2+C3"]])

    with told(NO_REWARDS):
        check(load(sheet(None), 1), "ab", [[1, 0], [0.5, 0.5]])
    for cell, message in (("=1-B2", "a formula"), ("#N/A", "the error")):
        with pytest.raises(ValueError, match=f"the cell C2, under 'b', holds {message}"):
            load(sheet(cell), 1)


def test_an_empty_cell_gets_a_warning_where_the_format_hides_errors(tmp_path, monkeypatch):
    monkeypatch.setattr(Markup, "faults", lambda *_: None)  # as for an .xls
    path = workbook(tmp_path / "book.xlsx", P=[[None, "a", "b"], ["a", 1, "#N/A"], ["b", 0.5, 0.5]])
    with told("row 2: a cell is empty or holds an error", NO_REWARDS):
        load(path, 1)


def test_rewards_are_a_column_or_a_second_table(write):
    paid = pd.read_csv(io.StringIO(PAID), index_col=0)
    with told():
        check(load(write(PAID), 1), rewards=[1, 0, -2])
        check(load(write(PAID.replace("reward", "r")), 1), rewards=[1, 0, -2])
        check(load(write(PAID.replace("reward", "cost")), 1, minimize=True), rewards=[-1, 0, 2])
        check(from_dataframe(paid, 1), rewards=[1, 0, -2])
        check(from_dataframe(frame(), 1, rewards=paid.reward.rename_axis("today")[::-1]), rewards=[1, 0, -2])
    with told("'years' is ignored", "If 'years' holds them, head it 'reward'"):
        check(load(write(PAID.replace("reward", "years")), 1))


def test_the_years_to_default(write):
    matrix = write(",default,B,A\nA,,0.5,0.5\nB,0.5,0.5,\ndefault,1,,\n")
    mdp = load(matrix, 1, rewards=write("state,reward\nA,1\nB,1\ndefault,0\n", "years.csv"))
    assert_allclose(jddvi.solve(mdp).values, [4, 2, 0], atol=1e-6)


@pytest.mark.parametrize(
    "labels",
    [
        [2, 0, 1],
        [3, 1, 2],
        ["s", "j", "p"],
        ["S", "I", "R"],
        ["a", "A", "two\nlines"],
        ["#1", "NA", "-"],
        ["state", "cost", "All"],
    ],
    ids=str,
)
def test_any_labels_keep_the_order_of_the_rows(labels, write, tmp_path):
    given = pd.DataFrame(P, labels, labels).iloc[:, [1, 2, 0]]
    given.to_excel(tmp_path / "book.xlsx")
    with told(*[NO_REWARDS] * 5):
        for source in (write(given.to_csv()), tmp_path / "book.xlsx"):
            check(load(source, 1), map(str, labels))
        for source in (given, given.reset_index(), given.rename(columns=str)):
            check(from_dataframe(source, 1), map(str, labels))


def test_dates_and_intervals_are_labels_too():
    for labels in (pd.date_range("2024-01-01", periods=3), pd.interval_range(0, 3)):
        with told(NO_REWARDS):
            check(from_dataframe(pd.DataFrame(P, labels, labels), 1), labels.astype(str))


@pytest.mark.parametrize("size", [3, 101, 150])
def test_a_matrix_with_no_labels_or_with_many(size, write, tmp_path):
    matrix = np.random.default_rng(0).dirichlet(np.ones(size), size)
    numbers, names = list(map(str, range(size))), [f"s{i}" for i in range(size)]
    np.savetxt(text := io.StringIO(), matrix)
    pd.DataFrame(matrix).to_excel(tmp_path / "bare.xlsx", index=False, header=False)
    with told(*[NO_REWARDS] * 5):
        check(load(write(text.getvalue()), 1), numbers, matrix)
        check(load(tmp_path / "bare.xlsx", 1), numbers, matrix)
        check(load(write(pd.DataFrame(matrix).to_csv(index=False)), 1), numbers, matrix)
        check(from_dataframe(pd.DataFrame(matrix), 1), numbers, matrix)
        check(load(write(pd.DataFrame(matrix, names, names).iloc[:, ::-1].to_csv()), 1), names, matrix)
    with told(*["rows of the matrix have no labels", NO_REWARDS] * 3):
        check(load(write(pd.DataFrame(matrix, columns=names).to_csv(index=False)), 1), names, matrix)
        check(from_dataframe(pd.DataFrame(matrix, columns=names), 1), names, matrix)
        check(from_dataframe(pl.DataFrame(matrix, names, orient="row"), 1), names, matrix)


def test_a_cross_tabulation_with_margins_and_a_state_that_is_never_left():
    moves = pd.DataFrame([("new", "tea"), ("tea", "tea"), ("tea", "exit")] * 3)
    with told("state 'new' has no column", NO_REWARDS):
        mdp = from_dataframe(
            pd.crosstab(moves[0], moves[1], margins=True), 1, normalize=True, terminal="exit"
        )
    assert pairs(mdp) == {"new": (0, {"tea": 1}), "tea": (0, {"tea": 0.5, "exit": 0.5})}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (frame().T.to_csv(), "the columns sum to 1, and the rows do not.* transpose"),
        ("0.5,0.2\n0.5,0.8\n", "the columns sum to 1"),
        (",a,b\na,1,1\nb,0,0\n", "the columns sum to 1"),
        (",a,b\na,50,20\nb,50,80\n", "the columns sum to 100"),
        ("to,from,p\na,a,0.5\na,b,0.5\nb,a,1\n", "for each next_state.* swapped"),
        (TEXT.replace("0.875", "0.5"), "line 3: the probabilities of state 'dry' sum to 0.625.* mistyped"),
        (TEXT.replace("0.875", "#DIV/0!"), "line 3: the probability '#DIV/0!' is not a number"),
        (TEXT.replace("0,1,0", ",,"), "line 4: .* 'snow' sum to 0.* --terminal"),
        (TEXT.replace("0,1,0", "0,1"), "line 4 ends before its last column"),
        (TEXT.replace("\ndry", "\ndrry"), "the column 'dry' has no row. Did you mean 'drry'"),
        (TEXT.removesuffix("snow,0,1,0\n"), "the column 'snow' has no row.* --terminal"),
        (",S,I,R\nS,0.5,0.5,0\nI,0,0.5,0.5\n", "the column 'R' has no row"),
        (TEXT + "wet,0,0,1\n", "lines 2, 5: the matrix has more than one row 'wet'"),
        (",a,b,a\na,0.5,0,0.5\nb,0,1,0\n", "more than one column 'a'"),
        (",a,b\na,3,1\nb,2,7\n", "counts or percentages, give --normalize"),
        (PAID.replace("reward", "cost"), "--minimize"),
        (",a,reward,reward\na,1,2,3\n", "more than one column 'reward'"),
        (",a,reward\na,1,\n", "line 2: the reward is empty"),
        (",X1,X2\n1,0.5,0.5\n2,0,1\n", "no header was found in the first"),
        (PAID.replace("-2", ""), "line 4: the reward is empty"),
        ("a,R,b,0.8,1\na,R,a,0.2,0\nb,L,a,1,0\n", "line 1 holds data"),
        ("# moves\nstart,go,end,1,0\nend,go,end,1,0\n", "line 2 holds data"),
        ("0 0 1 1.0\n1 0 0 1.0\n0 1 0 1.0\n1 1 1 1.0\n", "line 1 holds data"),
        ("0;1;0,5\n0;0;0,5\n1;0;1\n", "line 1 holds data"),
    ],
)
def test_faults_are_named(text, message, write):
    with pytest.raises(ValueError, match=message):
        load(write(text), 1)


def test_an_index_with_other_labels_is_not_read_by_position():
    for index in (["y", "x"], [1, 0]):
        with pytest.raises(ValueError, match="same labels on its rows and its columns"):
            from_dataframe(pd.DataFrame([[0.5, 0.5], [0, 1]], index, ["a", "b"]), 1)


def test_a_row_may_end_the_episode(write):
    with told():
        mdp = load(write(",a,b,reward,done\na,0.5,0.5,1,no\nb,0,1,2,yes\n"), 1)
    assert pairs(mdp) == {"a": (1, {"a": 0.5, "b": 0.5}), "b": (2, {None: 1})}


def test_normalize_does_not_hide_a_transpose():
    with told("the columns sum to 1.* rescaled", NO_REWARDS):
        from_dataframe(pd.DataFrame([[0.9, 0.8], [0.1, 0.2]]), 1, normalize=True)


def test_data_in_place_of_a_header_is_named_in_a_worksheet_and_a_frame(tmp_path):
    rows = [["a", "go", "b", 1, 5], ["b", "go", "a", 1, 0]]
    with pytest.raises(ValueError, match="row 1 holds data"):
        load(workbook(tmp_path / "book.xlsx", Model=rows), 1)
    with pytest.raises(ValueError, match="first line of data read as the headings"):
        from_dataframe(pd.DataFrame(rows[1:], columns=rows[0]), 1)


def test_a_list_needs_no_rewards_either(write):
    with told(NO_REWARDS):
        mdp = load(write("from,to,probability\na,b,1\nb,a,0.5\nb,b,0.5\n"), 1)
    assert_allclose(jddvi.stationary_distribution(mdp, [0, 0]), [1 / 3, 2 / 3])
    with told("If 'prize' holds them"):
        load(write("i,j,p,prize\n0,0,1,5 USD\n"), 1)
