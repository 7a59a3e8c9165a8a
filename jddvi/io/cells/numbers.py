"""Numbers as people and spreadsheets write them: 0,5 and 25% and 1/3 and (1,200.50)."""

import re

import numpy as np

from jddvi.io.common.labels import is_blank

# Not NFKC, which would turn 10² into 102.
_PLAIN_CHARACTERS = (
    {code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)}  # full-width forms
    | dict.fromkeys(map(ord, "−–‐‑"), "-")
    | dict.fromkeys(map(ord, "\u00a0\u202f\u2009"), " ")
    | {ord("’"): "'", ord("⁄"): "/", ord("∞"): "inf"}
)
_CURRENCY = re.compile(r"^([-+(]?) *[$€£¥] *| *[$€£¥](?=[-)]?$)")
# A bare dash may as well mean "unknown", so it needs a currency or the three spaces that Excel gives it.
_ACCOUNTING_ZERO = re.compile(r" *([$€£¥] *-[ ?]*|-[ ?]*[$€£¥] *|-   )")
_TRAILING_COMMENT = re.compile(r"\s#.*")
_FLAGS = dict.fromkeys(("true", "t", "yes", "y", "x", "wahr", "vrai"), True) | dict.fromkeys(
    ("false", "f", "no", "n", "falsch", "faux", ""), False
)
OTHER_MARK = {".": ",", ",": "."}
_UNSIGNED = {
    mark: re.compile(
        rf"(?P<whole>[1-9]\d{{0,2}}(?P<gap>[{other} '])\d{{3}}(?:(?P=gap)\d{{3}})*(?![\de])|\d*)"
        rf"(?:[{mark}](?P<decimals>\d*))?(?:e(?P<exponent>[-+]?\d{{1,4}}))?"
        r"(?: *(?P<percent>%)| */ *(?P<denominator>0*[1-9]\d*))?",
        re.ASCII,
    )
    for mark, other in OTHER_MARK.items()
}


def parse_number(cell: str, mark: str) -> float | None:
    """Read one cell whose decimal mark is `mark`. Return None if it is no number."""
    text = cell.translate(_PLAIN_CHARACTERS)
    if "#" in text:
        text = _TRAILING_COMMENT.sub("", text)
    if _ACCOUNTING_ZERO.fullmatch(text):
        return 0.0
    text = _CURRENCY.sub(r"\1", text.strip().lower())
    sign = 1
    if text.startswith("(") and text.endswith(")"):
        sign, text = -1, text[1:-1]
    elif text.startswith(("-", "+")):
        sign, text = -1 if text[0] == "-" else 1, text[1:]
    elif text.endswith("-"):
        sign, text = -1, text[:-1]
    text = text.strip()
    if text in ("inf", "infinity"):
        return sign * np.inf

    parts = _UNSIGNED[mark].fullmatch(text)
    if not parts or not (parts["whole"] or parts["decimals"]):
        return None
    if parts["gap"] and parts["denominator"]:  # 1 100/200 may be one and a half
        return None
    whole = parts["whole"].replace(parts["gap"] or " ", "")
    # Moving the exponent makes 7% exactly the float that 0.07 is.
    exponent = int(parts["exponent"] or 0) - (2 if parts["percent"] else 0)
    return sign * float(f"{whole}.{parts['decimals'] or 0}e{exponent}") / float(parts["denominator"] or 1)


def is_number(cell: str) -> bool:
    return any(parse_number(cell, mark) is not None for mark in OTHER_MARK)


def is_quantity(cell: str) -> bool:
    """Whether a cell holds a number, a flag or nothing."""
    return is_blank(cell) or is_number(cell) or parse_flag(cell) is not None


def parse_flag(cell: str) -> bool | None:
    """Read a cell that says yes or no. Return None if it says neither."""
    number = parse_number(cell, ".") if "." in cell else parse_number(cell, ",")
    return bool(number) if number in (0, 1) else _FLAGS.get(_TRAILING_COMMENT.sub("", cell).strip().lower())
