"""Which labels may be one label, typed in two ways."""

import difflib
import re
import string
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Sequence

from jddvi.io.common.labels import PLAIN_NUMBER

_MAX_LABELS_COMPARED = 10_000
# Three letters or more. Labels such as `s1`, `room_a` and `stateB` differ from their like by design.
_WORD = re.compile(r"[A-Z]{3,}(?![a-z])|[A-Z][^\W\dA-Z_]{2,}|[^\W\dA-Z_]{3,}")
_LONGEST_LABEL_VARIED = 60


def find_lookalikes(labels: Iterable[str]) -> Iterator[tuple[str, str]]:
    """Find pairs of labels that differ only in letter case, spacing, or the way a number is written."""
    seen: dict[str | float, str] = {}
    for label in labels:
        if (first := seen.setdefault(_appearance(label), label)) != label:
            yield first, label


def one_typo_from(label: str, known: Collection[str], letters: Collection[str]) -> list[str]:
    """The known labels that differ from this one by a letter of a word, or by punctuation around it."""
    if len(label) > _LONGEST_LABEL_VARIED:
        return []
    variants = set() if PLAIN_NUMBER.fullmatch(label) else {label.strip(string.punctuation + " ")}
    for word in _WORD.finditer(label):
        for i in range(word.start(), word.end() + 1):
            variants |= {label[:i] + letter + label[i:] for letter in letters}
        for i in range(word.start(), word.end()):
            variants |= {label[:i] + letter + label[i + 1 :] for letter in ("", *letters)}
            variants.add(label[:i] + label[i + 1 : i + 2] + label[i] + label[i + 2 :])
    return sorted(variant for variant in variants if variant in known and variant != label)


def suggestion(label: str, known: Sequence[str]) -> str:
    """A sentence that offers the known label nearest to a mistyped one, if any is near."""
    appearance = _appearance(label)
    close = [other for other in known if _appearance(other) == appearance]
    if not close and isinstance(appearance, str):
        close = difflib.get_close_matches(label, known[:_MAX_LABELS_COMPARED], 1, 0.7)
    return f" Did you mean {close[0]!r}?" if close else ""


def _appearance(label: str) -> str | float:
    if PLAIN_NUMBER.fullmatch(label):
        return int(label) if label.isdigit() and len(label) < 100 else float(label)  # an id may be long
    text = "".join(unicodedata.normalize("NFKC", label).casefold().split())
    return re.sub(r"(?<=[^\W\d])[-_](?=[^\W\d])", "", text).rstrip(".") or label
