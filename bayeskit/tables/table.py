"""Named columns, read as numbers or as labels on demand, that know where they came from."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayeskit.errors import DataError, choices, listing, warn
from bayeskit.tables import cells

Array = NDArray[Any]
_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,17}")
_DECIMAL = re.compile(r"-?(0|[1-9][0-9]{0,14})\.[0-9]+")
_CODE = re.compile(r"0\d+")


def _loose(name: str) -> str:
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", name)).strip().casefold()


def _texts(column: Array) -> list[str]:
    missing = pd.isna(column).ravel()
    return ["" if gap else str(cell).strip() for cell, gap in zip(column.flat, missing, strict=True)]


@dataclass(frozen=True)
class Table:
    """Columns by name. Text stays text until a model says what the column is for."""

    columns: Mapping[str, Array]
    source: str = "the data"
    #: What to call each row in a message, and the line of the file that held it.
    rows: Array | None = None
    lines: Array | None = None
    #: The decimal mark, if it was given, and whether a comma is a likely one in this file.
    decimal: str | None = None
    continental: bool = False
    #: The order of the levels of categorical columns.
    orders: Mapping[str, list[Any]] = field(default_factory=dict)
    #: Those that say that their order means something.
    ranked: frozenset[str] = frozenset()
    #: The user's name for a column that a library model has renamed or derived.
    aliases: Mapping[str, str] = field(default_factory=dict)
    #: The row and column labels of any pandas objects that came in a mapping.
    axes: Mapping[str, list[Array]] = field(default_factory=dict)
    repeated: frozenset[str] = frozenset()
    #: A name for each row, to label results with.
    names: Array | None = None
    #: Columns that a model added and that are not one value for each row.
    fixed: frozenset[str] = frozenset()
    _taken: Array | None = None

    def __contains__(self, name: str) -> bool:
        return name in self.columns or _loose(name) in map(_loose, self.columns)

    def __len__(self) -> int:
        if self.rows is not None:
            return len(self.rows)
        return max((len(c) for k, c in self.columns.items() if c.ndim and k not in self.fixed), default=0)

    @property
    def positions(self) -> Array:
        """Where each row was before any were left out."""
        return np.arange(len(self)) if self._taken is None else self._taken

    def key(self, name: str) -> str:
        """The column that `name` means: itself, or the one that differs in case or spacing."""
        found = [name] if name in self.columns else []
        found = found or [key for key in self.columns if _loose(key) == _loose(name)]
        if not found:
            raise DataError(f"There is no column {name!r} in {self.source}. {choices(name, self.columns)}")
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

    def require(self, name: str, good: Array, problem: str, remedy: str) -> None:
        """Raise a DataError that names the column and rows, unless `good` holds everywhere."""
        if not np.all(good):
            shown = self.aliases.get(name, name)
            raise DataError(f"Column {shown!r} of {self.source} {problem} in {self.where(~np.asarray(good))}. {remedy}")

    def numbers(self, name: str) -> Array:
        """A column as floats, with NaN for what is missing."""
        column = self.columns[self.key(name)]
        if column.dtype.kind in "biuf":
            return column.astype(float)
        texts = _texts(column)
        decimal = self._decimal(name, texts)
        values = cells.plain_numbers(texts) if decimal == "." else None
        if values is None:
            parsed = {text: cells.number(text, decimal) for text in dict.fromkeys(texts)}
            words = [repr(text[:40]) for text, value in parsed.items() if value is None]
            self.require(
                name,
                np.reshape([parsed[text] is not None for text in texts], column.shape),
                f"has text that is not a number ({listing(words, 3)})",
                "Correct it, or declare the column as a factor.",
            )
            values = np.array([parsed[text] for text in texts], dtype=float)
        return values.reshape(column.shape)

    def complete(self, name: str) -> Array:
        """A column as floats, all of them present and finite."""
        values = self.numbers(name)
        self.require_present(name, ~np.isnan(values))
        self.require(name, np.isfinite(values), "is infinite", "Correct or remove them.")
        return values

    def require_present(self, name: str, present: Array) -> None:
        """Refuse missing values, naming the way to leave their rows out."""
        remedy = 'Fill them in, or pass missing="drop" to leave incomplete rows out.'
        self.require(name, present, "has a missing value", remedy)

    def _decimal(self, name: str, texts: list[str]) -> str:
        mark = self.decimal or cells.decimal_mark(texts)
        if mark is not None:
            return mark
        unclear = np.array([cells.reads_either_way(text) for text in texts], dtype=bool)
        if not unclear.any():
            return "."
        marks = {cells.decimal_mark(_texts(c)) for c in self.columns.values() if c.dtype.kind in "OU"} - {None}
        if len(marks) == 1:
            return str(marks.pop())
        example = texts[int(unclear.argmax())]
        if "," in example or self.continental or marks:
            self.require(
                name,
                ~unclear,
                f"has numbers such as {example}, where the mark could be a decimal or a thousands separator,",
                'Read the file with bk.read_table(path, decimal=".") or decimal=",".',
            )
        return "."

    def labels(self, name: str) -> Array:
        """A column as labels, with None for what is missing. 007 and NA stay as they are."""
        column = self.columns[self.key(name)]
        if column.dtype.kind in "biu":
            return column.astype(object)
        if column.dtype.kind == "f":
            whole = [None if np.isnan(v) else int(v) if v.is_integer() else v for v in column.ravel().tolist()]
            return np.array(whole, dtype=object).reshape(column.shape)
        if column.dtype.kind == "M":
            column = np.where(np.isnat(column), "", np.datetime_as_string(column, unit="auto"))
        texts = _texts(column)
        distinct = set(texts) - {""}
        is_file = self.lines is not None
        if (
            is_file
            and distinct
            and all(map(_DECIMAL.fullmatch, distinct))
            and len(set(map(float, distinct))) == len(distinct)
        ):
            return replace(self, columns={name: self.numbers(name)}).labels(name)
        words = {text for text in distinct if not _WHOLE.fullmatch(text)}
        typed_as_text = not is_file and any(isinstance(cell, str) for cell in column.flat)
        if words and words != distinct and all(word.lower() in cells.MISSING for word in words):
            warn(
                f"Column {name!r} of {self.source} has {listing(map(repr, sorted(words)))} among numbers. "
                "It is kept as a level; leave the cell empty if the value is missing."
            )
        tidy = {text: unicodedata.normalize("NFC", " ".join(text.split())) for text in distinct}
        read = tidy if words or typed_as_text else {text: int(text) for text in distinct}
        return np.array([read.get(text) for text in texts], dtype=object).reshape(column.shape)

    def take(self, keep: Array) -> Table:
        """The table with only some rows, given by a mask or by position."""
        count = len(self)
        columns = {
            k: c[keep] if c.ndim and len(c) == count and k not in self.fixed else c for k, c in self.columns.items()
        }
        rows = np.arange(count) if self.rows is None else self.rows
        lines, names = (None if labels is None else labels[keep] for labels in (self.lines, self.names))
        return replace(self, columns=columns, rows=rows[keep], lines=lines, names=names, _taken=self.positions[keep])

    def only(self, columns: Mapping[str, Any], aliases: Mapping[str, str] | None = None) -> Table:
        """The same rows, with these columns in place of the present ones."""
        arrays = {name: np.asarray(column) for name, column in columns.items()}
        return replace(self, columns=arrays, aliases=aliases or {}, axes={}, repeated=frozenset())

    def without_gaps(self, numeric: Iterable[str], labelled: Iterable[str] = ()) -> Table:
        """The rows that are complete in the given columns. Those left out are reported."""
        gaps = {name: np.isnan(self.numbers(name)) for name in numeric}
        gaps |= {name: pd.isna(self.labels(name)) for name in labelled}
        count = len(self)
        gaps = {
            k: np.asarray(g.reshape(count, -1).any(axis=1))
            for k, g in gaps.items()
            if g.any() and g.shape[:1] == (count,)
        }
        if not gaps:
            return self
        dropped = np.any(list(gaps.values()), axis=0)
        names = listing(repr(self.aliases.get(name, name)) for name in gaps)
        warn(f"Left out {dropped.sum():,} of {count:,} rows of {self.source} with no {names}: {self.where(dropped)}.")
        return replace(self, names=np.arange(count) if self.names is None else self.names).take(~dropped)

    def frame(self) -> pd.DataFrame:
        """The table as a DataFrame, with a column numeric when all its cells are numbers."""
        for name, column in self.columns.items():
            self.key(name)
            if column.ndim != 1 or len(column) != len(self):
                raise DataError(
                    f"{name!r} in {self.source} is not one value for each row, so this is not a table. "
                    "Pass the path straight to fit."
                )
        return pd.DataFrame({name: self._typed(name) for name in self.columns})

    def _typed(self, name: str) -> Any:
        column = self.columns[name]
        if name in self.orders:
            return pd.Categorical(column, categories=self.orders[name])
        if column.dtype.kind not in "OU":
            return column
        texts = _texts(column)
        distinct = {text for text in texts if text.lower() not in cells.MISSING}
        if distinct and all(_WHOLE.fullmatch(text) for text in set(texts)):
            return np.array(texts, dtype=np.int64)
        if all(cells.is_number(text) and not _CODE.fullmatch(text) for text in distinct):
            return self.numbers(name)
        return [" ".join(text.split()) or None for text in texts]
