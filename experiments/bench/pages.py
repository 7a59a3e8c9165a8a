"""Markdown tables, and writing them between the markers of a page."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[2]
RESULTS = ROOT / "results" / "bench"
PAGES = *sorted(ROOT.glob("docs/benchmark*.md")), ROOT / "README.md"


def table(columns: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    """A short row, such as that of a run that failed, is filled with empty cells."""
    header = list(columns)

    def line(row: Iterable[Any]) -> str:
        cells = [str(cell) for cell in row]
        return "| " + " | ".join(cells + [""] * (len(header) - len(cells))) + " |"

    return "\n".join([line(header), "|---" * len(header) + "|", *map(line, rows)])


def write_blocks(blocks: Mapping[str, str], pages: Iterable[Path] = PAGES) -> None:
    """Put each text between `<!-- bench:NAME -->` and `<!-- /bench:NAME -->`, wherever those stand."""
    unplaced = set(blocks)
    for page in pages:
        old = new = page.read_text(encoding="utf-8")
        for name, text in blocks.items():
            opening, closing = f"<!-- bench:{name} -->", f"<!-- /bench:{name} -->"
            if found := re.search(f"{re.escape(opening)}(.*?){re.escape(closing)}", new, re.DOTALL):
                new = f"{new[: found.start(1)]}\n\n{text}\n\n{new[found.end(1) :]}"
                unplaced.discard(name)
        if new != old:
            page.write_text(new, encoding="utf-8")
    if unplaced:
        raise ValueError(f"No page has markers for {sorted(unplaced)}.")
