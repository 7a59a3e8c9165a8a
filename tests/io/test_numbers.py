import numpy as np
import pytest

from jddvi.io.cells.numbers import parse_number


@pytest.mark.parametrize(
    ("cell", "with_point", "with_comma"),
    [
        ("12", 12, 12),
        (" 0.5 ", 0.5, None),
        (".5", 0.5, None),
        ("0,5", None, 0.5),
        ("0,125", None, 0.125),
        ("1,250", 1250, 1.25),
        ("1.250", 1.25, 1250),
        ("1234.567", 1234.567, None),
        ("1,234,567.5", 1234567.5, None),
        ("1.234,5", None, 1234.5),
        ("1\u00a0234,5", None, 1234.5),
        ("1’234.5", 1234.5, None),
        ("1,250E+03", None, 1250),
        ("2.5e-3", 0.0025, None),
        ("7%", 0.07, 0.07),
        ("12,5 %", None, 0.125),
        ("1/3", 1 / 3, 1 / 3),
        ("-2 / 3", -2 / 3, -2 / 3),
        ("−4", -4, -4),
        ("(1,200.50)", -1200.5, None),
        ("40-", -40, -40),
        ("-$1,200.00", -1200, None),
        ("-12,50 €", None, -12.5),
        ("０．８", 0.8, None),
        (" $-   ", 0, 0),
        (" - € ", 0, 0),
        (" $1.00 ", 1, None),
        ("3 # checked", 3, 3),
        ("-Inf", -np.inf, -np.inf),
    ],
)
def test_forms_of_a_number(cell, with_point, with_comma):
    assert (parse_number(cell, "."), parse_number(cell, ",")) == (with_point, with_comma)


def test_what_is_no_number():
    cells = ["", ".", "-", "%", "e5", "nan", "n/a", "1/0", "1 1/2", "1 100/200", "1½", "10²", "1_0", "--1"]
    for cell in [*cells, "(-1)", "1,23,4", "1.2.3", "1 2", "1,234 567.5", "5k", "1/2/2024", "#DIV/0!"]:
        assert (parse_number(cell, "."), parse_number(cell, ",")) == (None, None), cell
