"""A data frame or a Parquet file gives the model of its CSV, and results come back with their labels."""

import datetime
import decimal
import io
import sys

import jax
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jddvi
from jddvi.io import from_dataframe, load, load_policy, save, to_dataframe
from jddvi.io.common import limits
from tests.io.tables import HEADER, MACHINE, contents, pairs, table, told

LABELS = ["state", "action", "next_state"]
LIBRARIES = {"pandas": pd.DataFrame, "polars": pl.DataFrame, "pyarrow": pa.table}
every_library = pytest.mark.parametrize("make", LIBRARIES.values(), ids=LIBRARIES)


def machine(**options):
    return pd.read_csv(MACHINE, **options)


def cycle(labels, **others):
    """Each state leads to the next."""
    columns = {"state": labels, "next_state": [*labels[1:], labels[0]]}
    return columns | {"probability": [1.0] * len(labels), "reward": [0.0] * len(labels)} | others


FORMS = {
    "pandas": machine,
    "polars": lambda: pl.read_csv(MACHINE),
    "lazy polars": lambda: pl.scan_csv(MACHINE),
    "arrow": lambda: pyarrow.csv.read_csv(MACHINE),
    "arrow in chunks": lambda: pa.Table.from_batches(pyarrow.csv.read_csv(MACHINE).to_batches(4)),
    "record batch": lambda: pyarrow.csv.read_csv(MACHINE).to_batches()[0],
    "index": lambda: machine().set_index("state"),
    "multi-index": lambda: machine().set_index(LABELS),
    "index that is a column too": lambda: machine().set_index("state", drop=False),
    "repeated index": lambda: machine().set_axis([7] * 13),
    "old index": lambda: machine().reset_index(),
    "categorical": lambda: machine().astype(dict.fromkeys(LABELS, "category")),
    "polars categorical": lambda: pl.read_csv(MACHINE).cast({"state": pl.Categorical}),
    "enum with an unused member": lambda: pl.read_csv(MACHINE).cast(
        {"action": pl.Enum(["sell", "replace", "run", "service"])}
    ),
    "arrow dictionary": lambda: pa.table(machine().astype({"state": "category"})),
    "nullable": lambda: machine(dtype_backend="numpy_nullable"),
    "pandas on arrow": lambda: machine(dtype_backend="pyarrow"),
    "objects": lambda: machine().astype(object),
    "text": lambda: machine(dtype=str),
    "decimal": lambda: pl.read_csv(MACHINE).cast({"probability": pl.Decimal(9, 4)}),
    "sparse": lambda: machine().astype({"reward": pd.SparseDtype(float, 100)}),
    "percentages": lambda: machine().assign(probability=lambda f: [f"{p:.0%}" for p in f.probability]),
    "other headings": lambda: machine().set_axis(["From", "a", "s'", "P", "Reward (EUR)"], axis=1),
    "levels of headings": lambda: machine().groupby(LABELS, sort=False).agg(["mean"]),
    "odd columns": lambda: pd.concat([machine(), pd.DataFrame([["ok", [1], {}]] * 13)], axis=1),
    "repeated notes": lambda: pd.concat(
        [machine(), pd.DataFrame([["ok", "seen"]] * 13, columns=["n"] * 2)], axis=1
    ),
    "empty rows": lambda: machine().reindex([-1, *range(6), -2, *range(6, 14)]).reset_index(),
    "comment": lambda: pd.read_csv(io.StringIO(MACHINE.read_text() + "# the end\n")),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_the_sample_gives_the_model_of_its_csv(form):
    with told():
        assert contents(from_dataframe(FORMS[form](), 0.9)) == contents(load(MACHINE, 0.9))


@pytest.mark.parametrize(
    "form", ["pandas", "polars", "multi-index", "categorical", "repeated index", "decimal"]
)
def test_so_does_parquet_under_any_name(form, tmp_path):
    frame = FORMS[form]()
    (frame.to_parquet if hasattr(frame, "iloc") else frame.write_parquet)(tmp_path / "model.csv")
    with told():
        assert contents(load(tmp_path / "model.csv", 0.9)) == contents(load(MACHINE, 0.9))


@every_library
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_no_digit_is_lost_whatever_the_decimal_mark(make, dtype):
    rewards = np.array([0.1 + 0.2, 1.125, np.pi * 1e30, -1e-30 / 3], dtype)
    mdp = from_dataframe(make(cycle([0, 1, 2, 3], reward=rewards)), 0.9, decimal=",")
    assert_array_equal(mdp.rewards[:, 0], rewards.astype(float))


def test_float32_probabilities_sum_to_1_closely_enough():
    mdp = from_dataframe(machine().astype({"probability": "float32"}), 0.9)
    assert_allclose(mdp.to_dense(), load(MACHINE, 0.9).to_dense(), atol=1e-7)


def test_numbers_and_text_mix_in_one_column():
    rewards = [1.125, "2,5", decimal.Decimal("0.1"), np.int8(3), 10**20]
    mdp = from_dataframe(pd.DataFrame(cycle(list("abcde"), reward=rewards)), 0.9)
    assert mdp.rewards[:, 0].tolist() == [1.125, 2.5, 0.1, 3, 1e20]
    with pytest.raises(ValueError, match=r"row 1: the reward '1.250' may be 1.25 or 1250"):
        from_dataframe(pd.DataFrame(cycle(list("ab"), reward=[0.5, "1.250"])), 0.9)


@every_library
@pytest.mark.parametrize(
    ("given", "labels"),
    [
        ([10, 9], ("9", "10")),
        ([10.0, -0.0], ("0", "10")),
        ([0.5, 0.1 + 0.2], ("0.5", "0.30000000000000004")),
        ([2**59 + 1, 2**59], (str(2**59), str(2**59 + 1))),
        ([True, False], ("True", "False")),
        ([datetime.date(2024, 1, 2), datetime.date(2024, 1, 1)], ("2024-01-02", "2024-01-01")),
        (
            [datetime.datetime(2024, 1, 2), datetime.datetime(2024, 1, 2, 8)],
            ("2024-01-02", "2024-01-02 08:00:00"),
        ),
        ([[0, 1], [1, 0]], ("[0, 1]", "[1, 0]")),
        (["#1", "NA"], ("#1", "NA")),
        ([b"a", b"b"], ("a", "b")),
    ],
)
def test_labels_of_any_type_become_text_and_name_terminal_states(make, given, labels):
    frame = make(cycle(given))
    assert from_dataframe(frame, 0.9).state_labels == labels
    if not isinstance(given[0], bytes):
        with told("is terminal"):
            assert from_dataframe(frame, 0.9, terminal=[given[0]]).terminal.sum() == 1


def test_equal_labels_of_different_types_are_one_state():
    columns = cycle([(0, 1), 2, "3"], next_state=[2.0, 3, (np.int64(0), np.int64(1))])
    assert from_dataframe(pd.DataFrame(columns), 0.9).state_labels == ("(0, 1)", "2", "3")
    narrow = pd.DataFrame(cycle([0.1, 0.2])).astype({"state": "float32"})
    assert from_dataframe(narrow, 0.9).state_labels == ("0.1", "0.2")


@every_library
def test_a_missing_next_state_may_end_the_episode(make):
    frame = make(cycle([0, 1], next_state=[1, None], done=[None, True], reward=[1, 2]))
    assert pairs(from_dataframe(frame, 0.9)) == {"0": (1, {"1": 1}), "1": (2, {None: 1})}


def test_long_integers_keep_their_digits_beside_a_null():
    columns = cycle([2**60, 2**60 + 1], next_state=[2**60 + 1, None], done=[False, True])
    for frame in (
        pl.DataFrame(columns),
        pa.table(columns),
        pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype),
    ):
        with told():
            assert pairs(from_dataframe(frame, 0.9))[str(2**60)] == (0, {str(2**60 + 1): 1})


@every_library
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"reward": [1.0, None]}, r"^the frame \(rows from 0\): row 1: the reward is empty"),
        ({"reward": [np.nan, 1.0]}, "row 0: the reward is empty"),
        ({"reward": [None, None]}, "row 0: the reward is empty"),
        ({"reward": [True, False]}, "row 0: the reward 'True' is not a number"),
        ({"reward": [1.0, np.inf]}, r"row 1: a reward cannot be \+inf"),
        ({"state": ["a", None]}, "row 1: the state is empty"),
        ({"probability": [1.0, -0.25]}, "row 1: the probability '-0.25' is not between 0 and 1"),
        (
            {"state": ["a", "a"], "next_state": ["a", "a"]},
            "rows 0, 1: .* sum to 2, not 1.* repeated on row 1",
        ),
        ({"next_state": ["b", "c"]}, "row 1: state 'c' appears only as a next_state"),
        ({"acton": ["x", "y"]}, "^the frame: the header has 'acton' but no 'action'"),
    ],
)
def test_faults_are_named_by_their_row(make, change, message):
    with pytest.raises(ValueError, match=message):
        from_dataframe(make(cycle(["a", "b"]) | change), 0.9)


@pytest.mark.parametrize(
    ("frame", "options", "error", "message"),
    [
        (machine()[:0], {}, ValueError, "the table has no rows"),
        (pd.DataFrame(), {}, ValueError, "no column 'state'"),
        (machine().set_index("state").rename_axis(None), {}, ValueError, "no column 'state'.*rename_axis"),
        (
            machine().set_axis(pd.Index(range(13), name="state")),
            {},
            ValueError,
            "more than one column 'state'",
        ),
        (machine(), {"terminal": "sold"}, ValueError, "'sold' is not in the frame"),
        (machine(), {"rewards": machine()}, ValueError, "given twice"),
        (str(MACHINE), {}, TypeError, "use jddvi.io.load"),
        (cycle([0]), {}, TypeError, "not a dict"),
    ],
)
def test_what_is_no_model_is_refused(frame, options, error, message):
    with pytest.raises(error, match=message):
        from_dataframe(frame, **{"discount": 0.9} | options)


def test_ignored_columns_get_the_warnings_of_a_csv():
    with told("'fee' is ignored"):
        from_dataframe(machine().assign(fee=2.5, note="ok", cost=0, r=machine().reward), 0.9)
    with told("'reward' and 'payoff' differ"):
        from_dataframe(machine().assign(payoff=0.0), 0.9)


def test_the_options_of_load_apply(write):
    text = table("a,x,a,0.33,1", "a,x,b,0.66,2", header=HEADER.replace("reward", "cost"))
    options = {"minimize": True, "normalize": True, "terminal_values": {"b": 5}}
    got = from_dataframe(pd.read_csv(io.StringIO(text)), [0.5, 0.25], **options)
    assert contents(got) == contents(load(write(text), 0.9, **options))
    assert (got.terminal_values[1], got.varying_discount[0]) == (-5, 0.5)


def test_rewards_come_from_a_frame_a_series_or_a_file(tmp_path):
    moves, pay = machine().drop(columns="reward"), machine().drop(columns="probability")
    pay.to_parquet(tmp_path / "pay.parquet")
    moves.to_csv(tmp_path / "moves.csv")
    want = contents(load(MACHINE, 0.9))
    for rewards in (pay, pay.set_index(LABELS).reward, pl.from_pandas(pay).lazy(), tmp_path / "pay.parquet"):
        assert contents(from_dataframe(moves, 0.9, rewards=rewards)) == want
    assert contents(load(tmp_path / "moves.csv", 0.9, rewards=pay)) == want
    with pytest.raises(ValueError, match=r"^the frame of rewards .* no reward for .* has on line 2"):
        load(tmp_path / "moves.csv", 0.9, rewards=pay[1:])


def test_parquet_keeps_an_index_that_only_counts(tmp_path):
    frame = pd.DataFrame(cycle([0, 1, 2])).drop(columns="state").rename_axis("state")
    frame.to_parquet(tmp_path / "model.parquet")
    assert pairs(load(tmp_path / "model.parquet", 0.9))["2"] == (0, {"0": 1})


def test_parquet_that_is_damaged_too_large_or_unreadable_is_refused(write, tmp_path, monkeypatch):
    pq.write_table(
        FORMS["arrow"](), path := tmp_path / "m.parquet", write_page_checksum=True, compression=None
    )
    data = path.read_bytes()
    pq.write_table(FORMS["arrow"]().replace_schema_metadata({"pandas": "{"}), notes := io.BytesIO())
    for damaged in (
        notes.getvalue(),
        data[:4],
        data[:-20],
        data.replace(np.float64(85.5).tobytes(), bytes(8), 1),
    ):
        with pytest.raises(ValueError, match="the Parquet file is cut off or damaged"):
            load(write(damaged), 0.9)
    with pytest.raises(ValueError, match="not a workbook"):
        load(path, 0.9, sheet="Model")
    monkeypatch.setattr(limits, "MAX_PARQUET_CELLS", 64)
    with pytest.raises(ValueError, match="limit for a table, 64 cells"):
        load(path, 0.9)
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(ImportError, match=r"needs pyarrow.*jddvi\[tables\]"):
        load(path, 0.9)


@pytest.fixture(scope="module")
def game():
    """Rolling is worth 4 / (1 − 0.9 · 2/3) = 10."""
    rows = [("on", "quit", "over", 1, 7), ("on", "roll", "on", 2 / 3, 4), ("on", "roll", "over", 1 / 3, 4)]
    mdp = from_dataframe(pd.DataFrame(rows, columns=HEADER.split(",")), 0.9, terminal="over")
    return mdp, jddvi.solve(mdp, method=jddvi.VI(), tol=1e-9)


@pytest.mark.parametrize("library", LIBRARIES)
def test_results_have_labels_or_numbers_and_read_back_as_a_policy(game, library):
    mdp, solution = game
    unlabelled = mdp.replace(state_labels=None, action_labels=None)
    for model, states, action in ((mdp, ["on", "over"], "roll"), (unlabelled, [0, 1], 1)):
        frame = to_dataframe(model, solution, library=library)
        assert type(frame).__module__.startswith(library)
        columns = pa.table(frame).to_pydict()
        assert columns == {"state": states, "value": solution.values.tolist(), "action": [action, None]}
        assert type(columns["action"][0]) is type(action)
        assert load_policy(frame, model)[0] == 1
    assert solution.values[0] == pytest.approx(10)


def test_a_soft_policy_has_a_row_for_each_action(game):
    mdp, solution = game
    soft = solution.replace(policy=np.array([[0.25, 0.75], [0.5, 0.5]]))
    frame = to_dataframe(mdp, soft)
    assert frame.drop(columns="value").astype(object).fillna("").to_numpy().tolist() == [
        ["on", "quit", 0.25],
        ["on", "roll", 0.75],
        ["over", "", ""],
    ]
    for library in LIBRARIES:
        assert_array_equal(load_policy(to_dataframe(mdp, soft, library=library), mdp)[0], [0.25, 0.75])


def test_a_plan_has_periods_and_an_average_its_gain(game):
    mdp, solution = game
    frame = to_dataframe(mdp, jddvi.backward_induction(mdp, 2)).query("state == 'on'")
    assert list(frame) == ["period", "state", "value", "action"]
    assert frame.to_numpy().tolist() == [[0, "on", pytest.approx(8.2), "roll"], [1, "on", 7, "quit"]]
    average = jddvi.AverageSolution(np.float64(2.5), solution.values, solution.policy, 0.0, True, 0, 1, 1)
    assert to_dataframe(mdp, average).gain.tolist() == [2.5, 2.5]


def test_other_results_are_refused(game, monkeypatch):
    mdp, solution = game
    with pytest.raises(ValueError, match=r"batch of shape \(2,\)"):
        to_dataframe(mdp, jax.tree.map(lambda array: np.stack([array, array]), solution))
    with pytest.raises(ValueError, match="not of this model"):
        to_dataframe(load(MACHINE, 0.9), solution)
    with pytest.raises(TypeError, match="of type Solution and MDP"):
        to_dataframe(solution, mdp)
    with pytest.raises(ValueError, match="library must be"):
        to_dataframe(mdp, solution, library="excel")
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        to_dataframe(mdp, solution, library="pandas")
    assert isinstance(to_dataframe(mdp, solution), pl.DataFrame)


def test_discounts_go_by_their_labels(tmp_path):
    mdp = load(MACHINE, 0.9)
    save(tmp_path / "model.npz", mdp)
    want = np.linspace(0.1, 0.9, 12).reshape(4, 3)
    by_pair = pd.DataFrame(want, mdp.state_labels, mdp.action_labels)
    for given, numbers in (
        (by_pair.iloc[[1, 2, 3, 0], [1, 2, 0]], want),
        (by_pair.run.iloc[[1, 2, 3, 0]], want[:, 0]),
        (pd.DataFrame(want), want),
        (pd.Series(want[:, 0]), want[:, 0]),
        (pl.Series(want[:, 0]), want[:, 0]),
        (pl.from_pandas(by_pair.iloc[:, [1, 2, 0]]), want),
        (pa.table(by_pair.iloc[:, [1, 2, 0]].reset_index(drop=True)), want),
    ):
        for got in (
            load(MACHINE, given),
            load(tmp_path / "model.npz", given),
            from_dataframe(machine(), given),
        ):
            assert_array_equal(got.varying_discount, numbers)
    for labels, message in (
        (["new", "worn", "failing", "brokn"], "'brokn', which is no state. Did you mean 'broken'"),
        (["new", "worn", "failing"], "no state 'broken'"),
        (["new", "new", "worn", "failing"], "more than one state 'new'"),
        ([3, 2, 1, 0], "'3', which is no state"),
    ):
        with pytest.raises(ValueError, match=message):
            load(MACHINE, pd.Series(0.5, labels))


def test_a_terminal_state_may_be_named_with_the_types_of_numpy():
    goal = tuple(np.array([0, 1]))
    frame = pd.DataFrame([((0, 0), "a", goal, 1, 1)], columns=HEADER.split(","))
    assert from_dataframe(frame, 0.9, terminal=[goal]).terminal.tolist() == [False, True]
    assert from_dataframe(frame, 0.9, terminal_values={goal: 5}).terminal_values.tolist() == [0, 5]


def test_labels_in_a_series_or_an_index_are_not_dropped_in_silence():
    moves = machine().drop(columns="reward")
    with pytest.raises(ValueError, match="dict from labels"):
        from_dataframe(machine(), 0.9, terminal_values=pd.Series({"broken": 1.0}))
    with pytest.raises(TypeError, match="terminal takes the labels"):
        from_dataframe(machine(), 0.9, terminal=pd.Series({"new": False, "broken": True}).to_frame())
    pay = pd.DataFrame({"action": ["run", "service", "replace"], "reward": 1}, ["new", "worn", "broken"])
    with told("If it holds the state, head it 'state'"):
        from_dataframe(moves, 0.9, rewards=pay)


def test_a_label_that_a_workbook_would_run_gets_a_warning_and_the_manual_keeps_it_text(
    game, tmp_path, monkeypatch
):
    mdp, solution = game
    with told("'=2' would become a formula"):
        results = to_dataframe(mdp.replace(state_labels=("=2", "#N/A")), solution)
    manual = (MACHINE.parents[1] / "docs" / "importing.md").read_text()
    monkeypatch.chdir(tmp_path)
    exec(
        next(x for x in manual.split("```") if "ExcelWriter" in x).removeprefix("python"),
        globals() | locals(),
    )
    cells = openpyxl.load_workbook("results.xlsx").active["A"][1:]
    assert [(cell.value, cell.data_type) for cell in cells] == [("=2", "s"), ("#N/A", "s")]
