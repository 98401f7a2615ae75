"""Puts measured tables into the pages under docs/."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

DOCS = Path(__file__).resolve().parent.parent / "docs"


def megabytes(size: float) -> str:
    return f"{size / (1 << 20):.0f}M"


def replace_table(page: str, name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Rewrites what stands between `<!-- name -->` and `<!-- end -->`."""
    lines = [header, ["---"] * len(header), *rows]
    table = "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
    print(table, flush=True)
    path = DOCS / page
    pattern = rf"(<!-- {name} -->\n).*?(<!-- end -->)"
    text, count = re.subn(pattern, lambda found: found[1] + table + found[2], path.read_text(), flags=re.S)
    if count != 1:
        raise ValueError(f"{path} has no place for the table {name}")
    path.write_text(text)
