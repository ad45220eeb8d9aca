"""Rows of figures as Markdown tables, and their places in the manual."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

from benchmarks.bench import Row
from torchdelfi.core.display import as_markdown
from torchdelfi.core.errors import InputError
from torchdelfi.storage.atomic import write_atomically

DOCS = Path(__file__).parents[2] / "docs"

# By the name of a column. Any other figure gets two significant digits, or two decimals below ten.
_FORMATS = {
    r"^(within|in) \d|warn|flagged|busy": ".0%",
    r"width": ".1%",
    r"C2ST|ln B": ".3f",
    r"GB": ".1f",
}
_ROUGH = r"seconds|\bms\b|ratio"  # times vary too much for more digits


def cell(column: str, value: str | float) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, int):
        return f"{value:,}"
    digits = next((digits for pattern, digits in _FORMATS.items() if re.search(pattern, column)), None)
    if digits is None:
        decimals = max(0, 1 - math.floor(math.log10(abs(value)))) if value and math.isfinite(value) else 2
        digits = f",.{decimals if re.search(_ROUGH, column) else min(max(decimals, 1 + (abs(value) < 10)), 3)}f"
    return f"{value:{digits}}".replace("-", "−")


def table(rows: Sequence[Row]) -> str:
    header = list(dict.fromkeys(key for row in rows for key in row))
    return as_markdown(header, [[cell(key, row.get(key, "")) for key in header] for row in rows])


def _place(name: str) -> re.Pattern[str]:
    """A comment that names the table, a blank line, and the table as it stands, if there is one."""
    return re.compile(rf"^(<!-- table: {re.escape(name)} -->\n\n)(?:\|.*\n)*\n?", re.M)


def page_of(name: str) -> Path | None:
    return next((page for page in sorted(DOCS.glob("*.md")) if _place(name).search(page.read_text())), None)


def write(name: str, text: str) -> None:
    if (page := page_of(name)) is None:
        raise InputError(f"no page in {DOCS} has the line <!-- table: {name} -->")
    # Without a blank line below it, Markdown takes the next paragraph for rows of the table.
    written = _place(name).sub(lambda found: f"{found[1]}{text}\n", page.read_text())
    write_atomically(page, written.rstrip("\n") + "\n")
