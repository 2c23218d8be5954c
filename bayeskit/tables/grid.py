"""Rows of cells into a Table: find the header below any titles, and check the widths."""

from __future__ import annotations

from collections import Counter

import numpy as np

from bayeskit.errors import DataError, listing, warn
from bayeskit.tables.cells import is_number
from bayeskit.tables.table import Table
from bayeskit.tables.text import Row

_MOST_TITLES = 50
_TOTALS = ("total", "totals", "grand total", "sum", "average")


def _extent(cells: list[str]) -> int:
    """The number of cells up to the last one that holds something."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return end


def _header_position(rows: list[Row]) -> int | None:
    """The row that names the columns: the last full one before the numbers start."""
    head = [cells for _, cells in rows[:_MOST_TITLES]]
    width = Counter(_extent(cells) for _, cells in rows[:1000]).most_common(1)[0][0]
    full = [i for i, cells in enumerate(head) if sum(map(bool, cells)) >= max(width - 1, min(width, 2))]
    exact = [i for i in full if _extent(head[i]) == width]
    for i in full:
        named = [cell for cell in head[i] if cell]
        # A header may be mostly years, but not mostly numbers with fractions among them.
        numbers = [cell for cell in named if is_number(cell)]
        if numbers == named or (2 * len(numbers) > len(named) and not all(map(str.isdecimal, numbers))):
            return None
        following = next((j for j in exact if j > i), None)
        is_title = i not in exact and following is not None and not any(map(is_number, head[following]))
        if not is_title:
            return i
    return 0


def table_from_rows(rows: list[Row], source: str, decimal: str | None, continental: bool = False) -> Table:
    """The table that these rows hold. Columns with no header are named by position."""
    if not rows:
        raise DataError(f"{source} is empty. It needs a header and at least one row.")
    position = _header_position(rows)
    header = [""] * len(rows[0][1]) if position is None else rows[position][1]
    above, body = ([], rows) if position is None else (rows[:position], rows[position + 1 :])
    if skipped := [number for number, cells in above if sum(map(is_number, cells)) > 1]:
        warn(f"Took line {listing(skipped)} of {source} for a title, though it holds numbers.")
    if position is not None and any(map(is_number, header)) and len(header) > 2 * sum(not is_number(c) for c in header):
        warn(f"Took line {rows[position][0]} of {source} for the header, though it is mostly numbers.")
    width, least = len(header), _extent(header)
    for number, cells in body:
        if len(cells) != width and (len(cells) < least or _extent(cells) > width):
            raise DataError(
                f"Line {number} of {source} has {len(cells)} cells, but the header has {width}: "
                f"{' | '.join(cells)[:80]!r}. Complete or remove the line, and quote cells that hold the delimiter."
            )
    if body and any(cell.lower().rstrip(":") in _TOTALS for cell in body[-1][1]):
        warn(f"Line {body[-1][0]} of {source} looks like a row of totals, and was read as data. If so, remove it.")
    names = [name or f"column_{i + 1}" for i, name in enumerate(header)]
    grid = np.empty((len(body), width), dtype=object)
    if body:
        grid[:] = [cells if len(cells) == width else (cells + [""] * width)[:width] for _, cells in body]
    return Table(
        {name: grid[:, i] for i, name in enumerate(names) if header[i] or grid[:, i].any()},
        source,
        rows=np.arange(1, len(body) + 1),
        lines=np.array([number for number, _ in body], dtype=int),
        decimal=decimal,
        continental=continental,
        repeated=frozenset(name for name, count in Counter(names).items() if count > 1),
    )
