"""The columns that a formula uses, read as numbers or as labels, and kept with the fit as numbers."""

from __future__ import annotations

import json
from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayeskit.errors import DataError, listing, warn
from bayeskit.language.nodes import Array
from bayeskit.tables import Table, cells


def is_text(table: Table, name: str) -> bool:
    """Whether a column holds labels. One that is mostly numbers does not: its text is a mistake, to be named."""
    column = table.columns[table.key(name)]
    if column.ndim != 1:
        raise DataError(f"{name!r} in {table.source} is not one value for each row, so a formula cannot use it.")
    if column.dtype.kind in "biuf" or table.key(name) in table.orders:
        return table.key(name) in table.orders
    texts = [text for value in column[~pd.isna(column)] if (text := str(value).strip()).lower() not in cells.MISSING]
    return 2 * sum(map(cells.is_number, texts[:1000])) < len(texts[:1000])


def is_factor(table: Table, name: str) -> bool:
    """Whether a predictor is a set of levels."""
    kind = table.columns[table.key(name)].dtype.kind
    if kind in "Mm":
        raise DataError(f"Column {name!r} of {table.source} holds dates or times. Turn it into days, or into text.")
    return is_text(table, name) or kind == "b"


def labels_of(table: Table, name: str) -> tuple[Array, list[str]]:
    """A column's labels as text, and the distinct ones in order."""
    labels = table.labels(name)
    table.require_present(name, ~pd.isna(labels))
    found, order = set(labels), [str(level) for level in table.orders.get(table.key(name), [])]
    levels = [str(level) for level in sorted(found, key=(lambda level: order.index(str(level))) if order else None)]
    return labels.astype(str), levels


@dataclass(frozen=True)
class Columns:
    """A matrix with a column for each name. One that has `levels` holds positions among them."""

    matrix: Array
    levels: dict[str, list[str] | None]

    @classmethod
    def read(cls, table: Table, names: Iterable[str], labelled: Collection[str], coded: Collection[str]) -> Columns:
        """The `coded` columns are numbers that the formula makes a factor of."""
        levels = {name: labels_of(table, name)[1] if name in labelled else None for name in names}
        for name, found in levels.items():
            found = labels_of(table, name)[1] if name in coded else found
            if found is not None and len(found) > max(20, len(table) / 3):
                warn(f"{name!r} is read as a factor of {len(found):,} levels. If it is a date or a number, convert it.")
            if found is not None and len(found) < 2:
                raise DataError(
                    f"The factor {name!r} of {table.source} has only one level, {listing(map(repr, found))}, "
                    "so it can explain nothing. Take it out of the formula."
                )
        return cls(np.empty(0), levels).like(table)

    def like(self, table: Table) -> Columns:
        """The same columns of another table."""
        matrix = np.zeros((len(table), max(len(self.levels), 1)))
        for i, (name, levels) in enumerate(self.levels.items()):
            if levels is None:
                matrix[:, i] = table.complete(name)
            else:
                matrix[:, i] = pd.Index(levels).get_indexer(labels_of(table, name)[0])
                remedy = f"The fit knows {listing(map(repr, levels), 20)}. Only a group effect can take a new level."
                table.require(name, matrix[:, i] >= 0, "has a level that was not fitted", remedy)
        return Columns(matrix, self.levels)

    def frame(self, coded: Collection[str]) -> pd.DataFrame:
        columns = {
            name: column if levels is None else pd.Categorical.from_codes(column.astype(int), levels, ordered=True)
            for column, (name, levels) in zip(self.matrix.T, self.levels.items(), strict=False)
        }
        whole = [name for name in coded if self.levels[name] is None and not (columns[name] % 1).any()]
        return pd.DataFrame(
            columns | {name: columns[name].astype(int) for name in whole}, index=range(len(self.matrix))
        )

    @property
    def headings(self) -> Array:
        """A label for each column of the matrix, from which `restored` gets the names and levels."""
        return np.array([json.dumps(entry) for entry in self.levels.items()] or ["[]"], dtype=object)

    @classmethod
    def restored(cls, matrix: Array, headings: Array) -> Columns:
        return cls(matrix, dict(filter(None, map(json.loads, headings))))
