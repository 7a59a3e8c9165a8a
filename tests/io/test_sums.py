"""Probabilities that do not sum to 1: the cause is named, and `normalize` is advised only for rounding."""

import pytest

from jddvi.io import load
from tests.io.tables import HEADER, table, to_dense, told

REST = ["b,x,b,1,0", "c,x,c,1,0"]
SEASONS = table("a,x,a,1,1,summer", "a,x,a,1,3,winter", header=f"{HEADER},season")
MISTAKES = {
    "An earlier row is repeated on line 4": table("a,x,b,0.5,1", "a,x,c,0.5,1", "a,x,b,0.5,1", *REST),
    "Look for a missing row": table("a,x,b,0.75,1", "a,x,c,0.2,1", *REST),
    "Look for a repeated row, a row of another": table("a,x,b,0.75,1", "a,x,c,0.52,1", *REST),
    "The rest may be on line 3, but 'x' and 'y'": table("a,x,b,0.75,1", "a,y,c,0.25,1", *REST),
    "The ignored column 'note' tells them apart": table(
        "a,x,a,1,1,old", "a,x,a,1,3,new", header=f"{HEADER},note"
    ),
}


@pytest.mark.parametrize("cause", MISTAKES)
def test_a_mistake_is_not_left_to_normalize(cause, write):
    path = write(MISTAKES[cause])
    with pytest.raises(ValueError, match=f"not 1. {cause}") as refusal:
        load(path, 0.9)
    assert "normalize" not in str(refusal.value).removeprefix(str(path))
    with told(f"not 1. {cause}.* rescaled, as asked"):
        load(path, 0.9, normalize=True)


def test_an_ignored_column_that_tells_rows_apart_is_named(write):
    with told("'season' is ignored"), pytest.raises(ValueError, match=r"sum to 2.*'season' tells them apart"):
        load(write(SEASONS), 0.9)


@pytest.mark.parametrize(
    ("probs", "advice"),
    [
        ((0.33, 0.33, 0.33), "If they are rounded, give --normalize"),
        ((0.167, 0.167, 0.667), "If they are rounded, give --normalize"),
        ((20, 30, 50), "If they are percentages, write %"),
        ((2, 3, 4), "If they are counts, head the column 'count'"),
    ],
)
def test_another_scale_is_advised_on_and_normalized_in_silence(probs, advice, write):
    path = write(table(*(f"{s},x,{t},{p},0" for s in "abc" for t, p in zip("abc", probs, strict=True))))
    with pytest.raises(ValueError, match=advice):
        load(path, 0.9)
    with told():
        row = to_dense(load(path, 0.9, normalize=True))[0, 0]
    assert row.tolist() == pytest.approx([p / sum(probs) for p in probs], rel=1e-15)
