"""Typed columns by name, which know where they came from and so can say where a bad value is."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from bayeskit.errors import DataError, choices, listing, warn
from bayeskit.tables import levels
from bayeskit.tables.arrays import as_column
from bayeskit.tables.columns import Array, Column, Kind, Levels, PlainArray, UnreadableColumn
from bayeskit.tables.indexes import SharedRows


def _loose(name: str) -> str:
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", name)).removeprefix("#").strip().casefold()


@dataclass(frozen=True)
class Table:
    """A user's data. A column is checked, and warned about, only when a model reads it."""

    columns: Mapping[str, Column]
    source: str = "the data"
    #: What to call each row in a message, and the line of the file that held it.
    rows: Array | None = None
    lines: Array | None = None
    #: The user's name for a column that a library model has renamed or derived.
    aliases: Mapping[str, str] = field(default_factory=dict)
    #: The row and column labels of the values of a mapping that have any.
    axes: Mapping[str, list[pd.Index]] = field(default_factory=dict)
    repeated: frozenset[str] = frozenset()
    #: A name for each row, to label results with.
    names: Array | None = None
    #: Columns that a model added and that are not one value for each row.
    fixed: frozenset[str] = frozenset()
    shared: SharedRows = field(default_factory=SharedRows)
    _taken: Array | None = None
    #: The columns that have been looked over as factors, so that each is warned about once.
    _looked_over: set[str] = field(default_factory=set)

    def __contains__(self, name: str) -> bool:
        return name in self.columns or _loose(name) in map(_loose, self.columns)

    def __len__(self) -> int:
        if self.rows is not None:
            return len(self.rows)
        return self.shared.count({k: c.shape[0] for k, c in self.columns.items() if c.shape and k not in self.fixed})

    def __getitem__(self, name: str) -> Column:
        column = self.columns[key := self.key(name)]
        if isinstance(column, UnreadableColumn):
            raise DataError(column.message)
        self.shared.admit(key)
        return column

    @property
    def positions(self) -> Array:
        """Where each row was before any were left out."""
        return np.arange(len(self)) if self._taken is None else self._taken

    def key(self, name: str, remedy: str = "") -> str:
        """The column that `name` means: itself, or the one that differs in case or spacing.

        If there is none, the error ends with `remedy`.
        """
        found = [name] if name in self.columns else []
        found = found or [key for key in self.columns if _loose(key) == _loose(name)]
        if not found:
            raise DataError(
                f"There is no column {name!r} in {self.source}. {choices(name, self.columns)} {remedy}".strip()
            )
        if len(found) > 1 or found[0] in self.repeated:
            raise DataError(f"More than one column of {self.source} could be {name!r}. Rename all but one.")
        return found[0]

    def where(self, bad: Array) -> str:
        """The rows at which `bad` holds, as the user knows them."""
        if bad.ndim == 0:
            return "its one value"
        found = np.flatnonzero(bad.reshape(len(bad), -1).any(axis=1))
        word = "row" if len(found) == 1 else "rows"
        if self.rows is None or len(self.rows) != len(bad):
            return f"{word} {listing(found)} (counted from 0)"
        text = f"{word} {listing(self.rows[found], 20)}"
        return text if self.lines is None else f"{text} (line {listing(self.lines[found], 20)})"

    def describe(self, name: str) -> str:
        return f"Column {self.aliases.get(name, name)!r} of {self.source}"

    def require(self, name: str, good: Array, problem: str, remedy: str) -> None:
        """Raise a DataError that names the column and rows, unless `good` holds everywhere."""
        if not np.all(good):
            raise DataError(f"{self.describe(name)} {problem} in {self.where(~np.asarray(good))}. {remedy}")

    def require_present(self, name: str, present: Array) -> None:
        """Refuse missing values, naming the way to leave their rows out."""
        remedy = 'Fill them in, or pass missing="drop" to leave incomplete rows out.'
        self.require(name, present, "has a missing value", remedy)

    def numbers(self, name: str) -> Array:
        """A column as floats, with NaN for what is missing."""
        found = self[name].numbers
        if found.fault:
            self.require(name, ~found.fault.cells, found.fault.problem, found.fault.remedy)
        return found.values.copy()

    def complete(self, name: str) -> Array:
        """A column as floats, all of them present and finite."""
        values = self.numbers(name)
        self.require_present(name, ~np.isnan(values))
        self.require(name, np.isfinite(values), "is infinite", "Correct or remove them.")
        return values

    def levels(self, name: str) -> Levels:
        """A column as a factor, with all the labels that its source declares."""
        column = self[name]
        if self.key(name) not in self._looked_over:
            self._looked_over.add(self.key(name))
            for doubt in column.doubts():
                warn(f"{self.describe(name)} {doubt}")
        return column.levels

    def factor(self, name: str) -> Levels:
        """A column as a factor with no missing value, and with only the labels that its rows have."""
        found = self.levels(name).observed()
        self.require_present(name, found.present)
        return found

    def labels(self, name: str) -> Array:
        """Each cell's label, with None for what is missing."""
        return self.levels(name).by_cell()

    def warn_of_look_alikes(self, name: str) -> None:
        """Point out levels that are probably one level spelt in several ways."""
        if groups := levels.look_alikes(self[name].levels.observed().labels):
            shown = listing((" and ".join(map(repr, group)) for group in groups), 4)
            warn(
                f"{self.describe(name)} has levels that look alike: {shown}. Each is kept as a level of its own. "
                "If they are one level, spell it in one way."
            )

    def take(self, keep: Array) -> Table:
        """The table with only some rows, given by a mask or by position."""
        count = len(self)
        columns = {
            name: column.take(keep) if column.shape[:1] == (count,) and name not in self.fixed else column
            for name, column in self.columns.items()
        }
        axes = {
            name: [index[keep] if len(index) == count else index, *others]
            for name, (index, *others) in self.axes.items()
        }
        rows = np.arange(count) if self.rows is None else self.rows
        lines, names = (None if labels is None else labels[keep] for labels in (self.lines, self.names))
        taken = self.positions[keep]
        return replace(self, columns=columns, axes=axes, rows=rows[keep], lines=lines, names=names, _taken=taken)

    def only(self, columns: Mapping[str, object], aliases: Mapping[str, str] | None = None) -> Table:
        """The same rows, with these columns or arrays in place of the present ones."""
        typed = {name: as_column(column) for name, column in columns.items()}
        shared = self.shared.only([name for name, column in typed.items() if column is self.columns.get(name)])
        return replace(self, columns=typed, aliases=aliases or {}, axes={}, repeated=frozenset(), shared=shared)

    def adding(self, columns: Mapping[str, object]) -> Table:
        """The table with some more columns or arrays, which take the place of any namesakes."""
        return replace(self, columns={**self.columns, **{name: as_column(c) for name, c in columns.items()}})

    def gaps(self, numeric: Iterable[str], labelled: Iterable[str] = ()) -> dict[str, Array]:
        """For each of these columns that has a missing value, the rows that lack one."""
        missing = {name: np.isnan(self.numbers(name)) for name in numeric}
        missing |= {name: ~self.levels(name).present for name in labelled}
        return {
            name: np.asarray(cells.reshape(len(self), -1).any(axis=1))
            for name, cells in missing.items()
            if cells.any() and cells.shape[:1] == (len(self),)
        }

    def without_gaps(self, numeric: Iterable[str], labelled: Iterable[str] = ()) -> Table:
        """The rows that are complete in the given columns. Those left out are reported."""
        gaps, count = self.gaps(numeric, labelled), len(self)
        if not gaps:
            return self
        dropped = np.any(list(gaps.values()), axis=0)
        names = listing(repr(self.aliases.get(name, name)) for name in gaps)
        warn(f"Left out {dropped.sum():,} of {count:,} rows of {self.source} with no {names}: {self.where(dropped)}.")
        return replace(self, names=np.arange(count) if self.names is None else self.names).take(~dropped)

    def without_blank_rows(self) -> Table:
        """The table without any line of its file that has no value at all, as between blocks of a spreadsheet."""
        if self.lines is None or len(self.columns) < 2:
            return self
        blank = np.ones(len(self), dtype=bool)
        for column in self.columns.values():
            if blank.any():
                blank &= np.isnan(column.numbers.values) if column.kind is Kind.NUMBER else ~column.levels.present
        if blank.any():
            warn(f"Skipped line {listing(self.lines[blank])} of {self.source}, where every cell is empty.")
        return replace(self.take(~blank), _taken=None) if blank.any() else self

    def plain(self) -> dict[str, PlainArray]:
        """The columns as a user would hold them."""
        return {name: column.plain() for name, column in self.columns.items()}

    def frame(self) -> pd.DataFrame:
        """The table as a DataFrame, which keeps each column's type. A file's cells of lists or dicts stay so."""
        is_frame = self.rows is not None
        unreadable = {name for name, column in self.columns.items() if isinstance(column, UnreadableColumn)}
        shapes = {name: self[name].shape for name in self.columns if not (is_frame and name in unreadable)}
        columns = self.plain()
        for name, shape in shapes.items():
            if shape[:1] != (len(self),) or (len(shape) > 1 and not is_frame):
                raise DataError(
                    f"{name!r} in {self.source} is not one value for each row, so this is not a table. "
                    "Pass the path straight to fit."
                )
            # A DataFrame cannot raise a doubt later, so any about its numbers or its levels is raised now.
            if len(shape) > 1:
                columns[name] = list(columns[name])
            elif columns[name].dtype.kind == "f" and self[name].numbers.fault:
                self.numbers(name)
            elif columns[name].dtype == object and self[name].doubts():
                self.levels(name)
        return pd.DataFrame(columns)
