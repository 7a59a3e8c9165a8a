"""A workbook gives the model of its CSV, or a message that names the sheet and the row."""

import datetime
import os
import re
import sys
import warnings
import zipfile
from pathlib import Path

import pandas as pd
import pytest
import xlsxwriter

from jddvi.io import load, load_policy
from jddvi.io.common import limits
from tests.io.tables import MACHINE, contents, pairs, told
from tests.io.workbooks import machine_rows, workbook

HEADER, *ROWS = machine_rows()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.xlsx"


def is_machine(mdp):
    return contents(mdp) == contents(load(MACHINE, 0.9))


def putting(**values):
    def edit(sheet):
        for name, value in values.items():
            sheet[name] = value

    return edit


def with_title(sheet):
    sheet.insert_rows(1, 3)
    sheet["A1"], sheet["A2"], sheet["B2"] = "State of a machine", "Date", datetime.date(2024, 1, 1)
    sheet.merge_cells("A1:E1")


def formatted(sheet):
    for row in range(2, 500):
        sheet[f"D{row}"].number_format, sheet[f"E{row}"].number_format = "0%", "#,##0 €"
    sheet["XFD100000"].number_format = "0%"
    sheet.row_dimensions[3].hidden = True


def with_tall_header(sheet):
    sheet.insert_rows(2)
    for column in "ABCDE":
        sheet.merge_cells(f"{column}1:{column}2")


def merged(sheet):
    for cells in ("A2:A3", "A4:A8", "B4:B6", "E2:E3"):
        sheet.merge_cells(cells)


EDITS = {
    "plain": None,
    "title": with_title,
    "not at A1": lambda sheet: sheet.move_range("A1:E14", rows=4, cols=30),
    "formats and a hidden row": formatted,
    "tall header": with_tall_header,
    "merged": merged,
    "empty rows": lambda sheet: [sheet.insert_rows(row, 2) for row in (9, 4, 2)],
    "empty column": lambda sheet: sheet.insert_cols(3),
    "text among numbers": putting(D2="80%", D3="1/5", E4=" 85.5 ", E13="-1,200"),
    "decimal commas among numbers": putting(D2="0,8", E13="-1.200"),
    "footnotes": putting(A16="Source: the plant's records", A17="Rewards are in euros.", C19="Draft"),
    "total": putting(A15="Total", D15=7, E15=-2903),
    "total of formulas": putting(A15="Total", E15="=SUM(E2:E14)"),
    "total after a gap": putting(A16="Sum", D16="=SUM(D2:D14)"),
    "comment": putting(A15="# checked"),
    "faults in a column of notes": putting(F1="note", F2="#N/A", F3="=1/0", F20="far below"),
}


@pytest.mark.parametrize("form", EDITS)
def test_every_form_of_the_sample_gives_the_model_of_its_csv(form, path):
    with told():
        assert is_machine(load(workbook(path, EDITS[form]), 0.9))


@pytest.mark.parametrize("engine", ["openpyxl", "xlsxwriter"])
@pytest.mark.parametrize("form", ["index column", "merged index", "text"])
def test_so_does_what_pandas_writes(engine, form, path):
    frame = pd.read_csv(MACHINE, dtype=str if form == "text" else None)
    (frame.set_index(HEADER[:3]) if form == "merged index" else frame).to_excel(path, engine=engine)
    with told():
        assert is_machine(load(path, 0.9))


@pytest.mark.parametrize("suffix", ["xlsx", "xls", "ods"])
def test_so_does_what_libreoffice_writes(suffix):
    """Each has a sheet of notes, a title, percentages and formulas."""
    with told():
        assert is_machine(load(Path(__file__).with_name(f"machine.{suffix}"), 0.9))


def test_an_error_among_the_flags_of_an_xls_gets_a_warning():
    """Its column `done` has FALSE, and =1/0 on row 3."""
    with told("row 3: the cell for 'done' is empty or holds an error"):
        load(Path(__file__).with_name("error.xls"), 0.9)


def test_the_content_shows_the_format_also_in_a_pipe(path, write):
    data = workbook(path).read_bytes()
    assert is_machine(load(write(data, "model.npz"), 0.9))
    assert is_machine(load(write(MACHINE.read_text(), "text.xlsx"), 0.9))
    reader, writer = os.pipe()
    with open(reader, "rb"), open(writer, "wb") as pipe:
        pipe.write(data)
        pipe.close()
        assert is_machine(load(f"/dev/fd/{reader}", 0.9))


def test_numbers_dates_and_flags_are_cells_like_any_other(path):
    day = datetime.datetime(2024, 1, 2)
    rows = [
        [*HEADER, "done"],
        [1, 0, day, 1, 1.125, False],
        [day, 0, "1", 1, 1e-20 / 4],
        ["1", 1, None, 1, 3, True],
    ]
    assert pairs(load(workbook(path, Model=rows), 0.9, decimal=",")) == {
        "1 0": (1.125, {"2024-01-02": 1}),
        "1 1": (3, {None: 1}),
        "2024-01-02 0": (1e-20 / 4, {"1": 1}),
    }


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"E4": "#DIV/0!"}, "row 4: the cell E4, under 'reward', holds the error #DIV/0!"),
        ({"A4": "#REF!"}, "row 4: the cell A4, under 'state', holds the error #REF!"),
        ({"F1": "done", "F3": "#N/A"}, "row 3: the cell F3, under 'done', holds the error #N/A"),
        ({"F1": "done", "F3": "=1=1"}, "row 3: the cell F3, under 'done', holds a formula whose result"),
        ({"A15": "=A14", "D15": "=D14"}, "row 15: the cell A15, under 'state', holds a formula"),
        ({"D4": None}, "row 4: the probability is empty"),
        ({"A3": None}, "row 3: the state is empty"),
        ({"D4": datetime.date(2024, 3, 4)}, "row 4: .* turned a fraction into a date"),
        ({"D2": 0.7}, "rows 2, 3: the probabilities of state 'new', action 'run' sum to 0.9"),
        ({"D1": "chance"}, "row 1: the header has no column 'probability'"),
        ({"C14": "Total", "A15": "Total", "D15": 1, "E15": 1}, "row 15: the next_state is empty"),
        ({"A16": "broken"}, "row 16: the row of 'broken' has no next_state"),
    ],
)
def test_faults_are_named_by_sheet_and_row(cells, message, path):
    with pytest.raises(ValueError, match=f"model.xlsx, sheet 'Model': {message}"):
        load(workbook(path, putting(**cells)), 0.9)


def test_what_is_ignored_and_may_count_gets_a_warning(path):
    with told("sheet 'Model': row 3: '0.5' is under no heading", "row 16 gives the discount as 0.95"):
        load(workbook(path, putting(H3=0.5, A16="Discount: 0.95")), 0.9)


def test_the_zero_that_xlsxwriter_stores_for_a_formula_is_no_result(path):
    def write(*results):
        with xlsxwriter.Workbook(path) as book:
            sheet = book.add_worksheet()
            for number, row in enumerate([HEADER, ["a", "x", "a", 1], ["a", "y", "a", 1]]):
                sheet.write_row(number, 0, row)
            sheet.write_formula("E2", "=2*3", None, *results[:1])
            sheet.write_formula("E3", "=2-2", None, *results[1:])
        return path

    with told("the cell E3, .* reads 0, but may never have been computed"):
        assert load(write(6), 0.9).rewards.tolist() == [[6, 0]]
    with pytest.raises(ValueError, match=r"the cell E2, .* never computed"):
        load(write(), 0.9)


@pytest.mark.parametrize(
    "edit",
    [
        lambda book, sheet: (book.set_calc_mode("manual"), sheet.write("E3", "=2+3")),
        lambda _, sheet: sheet.write_formula("E3", "=2+3", None, ""),
        lambda _, sheet: sheet.write_array_formula("E3:E4", "{=F3:F4}"),
    ],
)
def test_nor_is_it_in_manual_mode_or_in_an_array(edit, path):
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        for number, row in enumerate([HEADER, *ROWS]):
            sheet.write_row(number, 0, row)
        edit(book, sheet)
    with pytest.raises(ValueError, match=r"the cell E3, .* never computed"):
        load(path, 0.9)


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ('office:value-type="float" office:value="0"><text:p>#DIV/0!</text:p>', "the error #DIV/0!"),
        ('office:value-type="string" calcext:value-type="error"><text:p>Err:502</text:p>', "the error Err"),
        (">", "a formula whose result was never computed"),
    ],
)
def test_nor_is_the_zero_that_an_ods_stores_for_an_error(cell, message, tmp_path):
    faulty = f'<table:table-cell table:formula="of:=1/0" {cell}</table:table-cell>'.encode()
    with (
        zipfile.ZipFile(Path(__file__).with_name("machine.ods")) as sound,
        zipfile.ZipFile(path := tmp_path / "model.ods", "w") as archive,
    ):
        for name in sound.namelist():
            old = rb'<table:table-cell [^>]*office:value="-1500".*?</table:table-cell>'
            archive.writestr(name, re.sub(old, faulty, sound.read(name)))
    with pytest.raises(ValueError, match=f"under 'reward', holds {message}"):
        load(path, 0.9)


def test_the_sheet_with_the_columns_is_taken_or_asked_for(path):
    other = [HEADER, ["a", "x", "a", 1, 1]]
    assert is_machine(load(workbook(path, Notes=[["state"], ["x"]], Empty=[], Model=[HEADER, *ROWS]), 0.9))
    workbook(path, Old=other, New=[HEADER, *ROWS])
    with pytest.raises(ValueError, match=r"sheets 'Old', 'New' all have the columns.* --sheet \(sheet="):
        load(path, 0.9)
    assert is_machine(load(path, 0.9, sheet="new"))
    with pytest.raises(ValueError, match="no sheet 'Newer', only 'Old', 'New'"):
        load(path, 0.9, sheet="Newer")
    with pytest.raises(TypeError, match="name of a sheet"):
        load(path, 0.9, sheet=1)
    with told("the sheet 'Old' is read, since 'New' has no column 'reward'"):
        load(workbook(path, Old=other, New=[[*HEADER[:4], "rewrd"], *ROWS]), 0.9)


def test_a_hidden_sheet_is_read_only_by_name(path):
    def hide(sheet):
        sheet.sheet_state, sheet.parent.active = "hidden", 1

    assert is_machine(
        load(workbook(path, hide, Old=[HEADER, ["a", "x", "a", 1, 1]], New=[HEADER, *ROWS]), 0.9)
    )
    workbook(path, hide, Old=[HEADER, *ROWS], Notes=[["nothing"]])
    with pytest.raises(ValueError, match=r"hidden sheet \('Old'\) is read only if you name it"):
        load(path, 0.9)
    assert is_machine(load(path, 0.9, sheet="Old"))


def test_one_workbook_holds_the_transitions_the_rewards_and_a_policy(path):
    policy = [HEADER[:2], ["new", "run"], ["worn", "run"], ["failing", "service"], ["broken", "replace"]]
    rows = [HEADER, *ROWS]
    workbook(path, Pay=[[*row[:3], row[4]] for row in rows], Moves=[row[:4] for row in rows], Plan=policy)
    with told("sheet 'Moves'.* the rewards are 0.* give --rewards"):
        load(path, 0.9)
    with told():
        mdp = load(path, 0.9, rewards=path)
    assert is_machine(mdp)
    with pytest.raises(ValueError, match="sheets 'Pay', 'Plan' all have the columns"):
        load_policy(path, mdp)
    assert load_policy(path, mdp, sheet="Plan").tolist() == [0, 0, 1, 2]
    with pytest.raises(ValueError, match=r"sheet 'Plan': row 1: .* no column 'reward'"):
        load(path, 0.9, rewards=path, rewards_sheet="Plan")


def test_a_damaged_workbook_is_refused(path, write):
    data = workbook(path).read_bytes()
    with zipfile.ZipFile(path) as packed, zipfile.ZipFile(plain := write(b""), "w") as archive:
        for name in packed.namelist():
            archive.writestr(name, packed.read(name))
    altered = plain.read_bytes().replace(b"<v>-1500", b"<v>-1600")
    old = Path(__file__).with_name("machine.xls").read_bytes()
    for damaged in (data[:100], data[:-30], altered, old[:3000]):
        with pytest.raises(ValueError, match="the workbook is cut off or damaged"):
            load(write(damaged), 0.9)


def test_limits_hold_before_a_sheet_is_read(path, monkeypatch):
    with pytest.raises(ValueError, match="stray one far from the table"):
        load(workbook(path, putting(XFD1048576="x")), 0.9)
    monkeypatch.setattr(limits, "MAX_TABLE_BYTES", workbook(path).stat().st_size)
    with pytest.raises(ValueError, match="unpacked, the workbook is larger than the limit"):
        load(path, 0.9)


def test_a_repeated_text_counts_each_time(path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_TABLE_BYTES", 100_000)
    pd.read_csv(MACHINE).assign(note="x" * 10_000).to_excel(path, engine="xlsxwriter")
    with pytest.raises(ValueError, match="the text of 'Sheet1' is larger than the limit"):
        load(path, 0.9)


@pytest.mark.parametrize("days", [3e6, 1e12, 1e300, -1e9])
def test_a_far_date_in_an_ignored_column_is_ignored(days, path):
    def edit(sheet):
        sheet["F1"], sheet["F2"] = "valid to", days
        sheet["F2"].number_format = "yyyy-mm-dd"

    with warnings.catch_warnings(action="ignore"):  # it may read as a number
        assert is_machine(load(workbook(path, edit), 0.9))


def test_the_missing_extra_is_named(path, monkeypatch):
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(ImportError, match=r"needs python-calamine.*pip install 'jddvi\[tables\]'"):
        load(workbook(path), 0.9)
