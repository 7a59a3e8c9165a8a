"""Parquet keeps the labels that pandas wrote, and only the columns that are read cost memory."""

import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from jddvi.io import from_dataframe, load
from jddvi.io.common import limits
from tests.io.tables import contents, told

DAYS = pd.date_range("2024-01-01", periods=3)
LABELS = {
    "months": pd.period_range("2024-01", periods=2, freq="M"),
    "quarters": pd.period_range("2024Q1", periods=2, freq="Q-NOV"),
    "intervals": pd.interval_range(0, 2, closed="left"),
    "intervals of floats": pd.interval_range(0.0, 1.0, periods=2),
    "intervals of days": pd.IntervalIndex.from_breaks(DAYS),
    "days": DAYS[:2],
    "days in a zone": DAYS[:2].tz_localize("Europe/Paris"),
    "categories": pd.CategoricalIndex(["b", "a"], ["z", "a", "b"]),
    "categories of numbers": pd.CategoricalIndex([10, 20]),
}


def loops(size, **others):
    states = np.arange(size)
    return pa.table({"state": states, "next_state": states, "p": np.ones(size), "r": np.ones(size)} | others)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.parquet"


@pytest.mark.parametrize("kind", LABELS)
def test_labels_are_those_of_the_frame_that_was_written(kind, path):
    labels = LABELS[kind]
    frame = pd.DataFrame({"state": labels, "next_state": labels[::-1], "p": 1.0, "r": [1, 2]})
    want = contents(from_dataframe(frame, 0.9))
    assert want[0] == tuple(str(label).removesuffix(" 00:00:00") for label in labels)
    for written in (frame, frame.set_index("state")):
        written.to_parquet(path)
        assert contents(load(path, 0.9)) == want
        assert contents(from_dataframe(pq.read_table(path), 0.9)) == want
        assert contents(from_dataframe(pl.read_parquet(path), 0.9)) == want


def test_periods_need_no_earlier_import_of_pandas(path):
    months = LABELS["months"]
    pd.DataFrame({"state": months, "next_state": months, "p": 1.0, "r": 1}).to_parquet(path)
    assert in_new_process(f"print(*jddvi.io.load({str(path)!r}, 0.9).state_labels)") == "2024-01 2024-02"


def in_new_process(code):
    command = [sys.executable, "-c", f"import jddvi\n{code}"]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()


@pytest.mark.parametrize("heading", ["valid_to", "time", ""])
@pytest.mark.parametrize(
    "cells",
    [
        pa.array([2**31 - 1] * 2, pa.date32()),
        pa.array([2**62] * 2, pa.timestamp("ms")),
        pa.array([[2**31 - 1]] * 2, pa.list_(pa.date32())),
        pa.array([b"\xff"] * 2).view(pa.string()),
    ],
    ids=lambda cells: str(cells.type),
)
def test_no_ignored_cell_can_fail(cells, heading, path):
    pq.write_table(table := loops(2, **{heading: cells}), path)
    with told():
        assert load(path, 0.9).num_states == from_dataframe(table, 0.9).num_states == 2


def test_names_may_repeat_or_hold_dots_and_an_ignored_page_may_be_damaged(path):
    table = loops(2, **{"state.note": ["unseen", "x"], "tags": [{"p": 1}] * 2})
    for notes in (["a", "b"], ["c", "d"]):
        table = table.append_column("note", [notes])
    pq.write_table(table, path, compression=None, write_page_checksum=True, write_statistics=False)
    path.write_bytes(path.read_bytes().replace(b"unseen", b"broken"))
    with told():
        assert contents(load(path, 0.9)) == contents(from_dataframe(loops(2), 0.9))


def test_a_far_date_as_a_label_is_refused_and_one_in_polars_is_ignored():
    far = pa.array([2**31 - 1] * 2, pa.date32())
    assert from_dataframe(pl.from_arrow(loops(2, valid_to=far)), 0.9).num_states == 2
    with pytest.raises(ValueError, match="the column 'state' cannot be read"):
        from_dataframe(loops(2, state=far), 0.9)


def test_ignored_columns_are_still_looked_at_where_they_may_matter(path):
    pq.write_table(loops(3000, fee=np.arange(3000) // 2999), path, row_group_size=500)
    with told("'fee' is ignored"):
        load(path, 0.9)
    halves = [loops(3000, weather=[name] * 3000) for name in ("dry", "wet")]
    pq.write_table(pa.concat_tables(halves), path, row_group_size=500)
    with pytest.raises(ValueError, match="No column holds actions, and 'weather' was ignored"):
        load(path, 0.9)


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_text_that_unpacks_to_gigabytes_takes_little_memory(path):
    size = 300_000
    long = pa.DictionaryArray.from_arrays(np.zeros(size, np.int32), ["x" * 4000])
    lists = pa.ListArray.from_arrays(np.arange(size + 1), long)
    pq.write_table(loops(size, note=long, cost_note=long, action=long, tags=lists), path, store_schema=False)
    code = f"jddvi.io.load({str(path)!r}, 0.9)\nprint(open('/proc/self/status').read().split('VmHWM:')[1])"
    assert int(in_new_process(code).split()[0]) < 1e6  # kilobytes, of which one such column has 1.2e6


def test_the_limit_counts_what_the_columns_that_are_read_unpack_to(path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_TABLE_BYTES", 10**6)
    for heading in ("note", "action"):
        table = loops(2000, **{heading: ["x" * 1000] * 2000})
        pq.write_table(table, path, use_dictionary=False, column_encoding={heading: "DELTA_BYTE_ARRAY"})
        if heading == "note":
            assert load(path, 0.9).num_states == 2000
    with pytest.raises(ValueError, match="larger than the limit"):
        load(path, 0.9)
