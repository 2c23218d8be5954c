"""Matching a table's columns to a graph's variables."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayeskit.errors import DataError, listing
from bayeskit.language.dataset import Dataset, Values, label_array
from bayeskit.language.graph import GIVEN, Graph, Variable
from bayeskit.language.nodes import ROWS, Array, Dim, describe
from bayeskit.language.validation import validate
from bayeskit.tables import Table


def bind(
    graph: Graph,
    table: Table,
    *,
    optional: Collection[str] = (),
    ignored: Collection[str] = (),
    drop_missing: bool = False,
    training: Dataset | None = None,
    labels: Mapping[Dim, Array] | None = None,
) -> Dataset:
    """The checked data for a graph. `optional` variables are read only if they are there, `ignored` ones never.

    With `training`, factors keep the fitted levels first, and new levels follow.
    `labels` are for axes that the caller has sized.
    """
    wanted = [item for item in graph.having(*GIVEN) if item.name not in ignored]
    gapped = [item for item in wanted if item.name in optional and not _is_filled(item, table)]
    wanted = [item for item in wanted if item not in gapped]
    _require_own_columns(wanted, table)
    if drop_missing:
        table = _complete_rows(wanted, table)
    binder = _Binder(graph, table, training)
    binder.labels |= {dim: found for dim, found in (labels or {}).items() if dim in graph.dims()}
    for item in sorted(wanted, key=lambda item: not (item.levels and item.levels.kind == "factor")):
        binder.read(item)
    data = binder.finish()
    validate(graph, data, table)
    partial = {item.name: table.numbers(item.name) for item in gapped if item.name in table}
    return replace(data, partial={k: v for k, v in partial.items() if v.shape == data.shape(graph[k].shape)})


def _require_own_columns(wanted: list[Variable], table: Table) -> None:
    """Case is forgiven in a header, but not so far that x and X become one column."""
    names = {item.name for item in wanted}
    for name in sorted(names):
        if name in table and name not in table.columns and table.key(name) in names:
            raise DataError(f"There is no column {name!r} in {table.source}, only {table.key(name)!r}. Add it.")


def _complete_rows(wanted: list[Variable], table: Table) -> Table:
    numeric = [name for item in wanted if item.role != "factor" for name in _columns(item, table)]
    kept = table.without_gaps(numeric, [item.name for item in wanted if item.role == "factor"])
    for item in wanted if kept is not table else ():
        lengths = table.columns[table.key(item.name)].shape if item.name in table else (len(table),)
        by_level = item.shape and item.shape[0].kind == "factor"
        if (
            ROWS in item.shape[1:]
            or (by_level and lengths[:1] != (len(table),))
            or (table.axes.get(item.name) and by_level)
        ):
            raise DataError(
                f"{item.name!r} is not one value for each row, so rows cannot be dropped for you. Drop them first."
            )
    return kept


def _columns(item: Variable, table: Table) -> list[str]:
    """A matrix whose second axis has labels may come as one column for each label."""
    labels = item.shape[1].labels if len(item.shape) == 2 else None
    return [str(label) for label in labels] if labels and item.name not in table else [item.name]


def _is_filled(item: Variable, table: Table) -> bool:
    names = _columns(item, table)
    return all(name in table for name in names) and (
        item.role == "factor" or not any(np.isnan(table.numbers(name)).any() for name in names)
    )


def _equal_level(label: Any, levels: list[Any]) -> Any:
    """The one level that is the same number as this label, as when one reader kept 01 and another gave 1."""

    def number(value: Any) -> float:
        try:
            return float({"true": 1, "false": 0}.get(str(value).lower(), value))
        except ValueError:
            return np.nan

    both_text = bool(levels) and isinstance(label, str) and isinstance(levels[0], str)
    equal = [] if both_text else [level for level in levels if number(level) == number(label)]
    return equal[0] if len(equal) == 1 else label


class _Binder:
    def __init__(self, graph: Graph, table: Table, training: Dataset | None) -> None:
        self.graph, self.table, self.training = graph, table, training
        self.values: Values = {}
        self.labels: dict[Dim, Array] = {}
        self.sized_by: dict[Dim, str] = {}
        self.row_index: tuple[str, pd.Index] | None = None

    def read(self, item: Variable) -> None:
        if item.levels is not None:
            values = self._codes(item.name, item.levels)
        elif (names := _columns(item, self.table)) == [item.name]:
            values = self.table.complete(item.name)
        else:
            values = np.stack([self.table.complete(name) for name in names], axis=-1)
        if not values.size:
            raise DataError(f"Column {item.name!r} of {self.table.source} is empty: the table has no rows to fit.")
        if not item.shape and values.ndim == 1:
            self.table.require(item.name, values == values[0], "differs from its first value", "It must be one number.")
            values = values[0, ...]
        if values.ndim != len(item.shape):
            raise DataError(
                f"{item.name!r} in {self.table.source} has shape {values.shape}, but the model declares "
                f"{describe(item.shape)}. Change the data, or declare it with shape=."
            )
        values, by_label = self._aligned(item, values)
        if item.shape and item.shape[0].kind == "factor" and not by_label:
            values = self._by_level(item, values)
        for dim, length in zip(item.shape, values.shape, strict=True):
            self._note_size(dim, length, item.name)
        self.values[item.name] = values

    def _aligned(self, item: Variable, values: Array) -> tuple[Array, bool]:
        """A Series or DataFrame put in the model's order, and whether its index held the levels."""
        by_label = False
        given = self.table.axes.get(self.table.key(item.name), []) if item.name in self.table else []
        for axis, (dim, labels) in enumerate(zip(item.shape, given, strict=False)):
            own = pd.Index(labels.astype(str))
            ours = dim.labels or (self.labels.get(dim) if dim.kind == "factor" else None)
            is_default = np.array_equal(labels, np.arange(len(labels)))
            if ours is not None and not is_default and sorted(own) == sorted(map(str, ours)):
                values, by_label = values.take(own.get_indexer(list(map(str, ours))), axis), by_label or not axis
            elif dim == ROWS and not axis and len(labels) == len(self.table) and not is_default:
                first, index = self.row_index = self.row_index or (item.name, own)
                if not index.equals(own):
                    raise DataError(f"{item.name!r} and {first!r} have different indexes. Join them in one DataFrame.")
        return values, by_label

    def _note_size(self, dim: Dim, length: int, name: str) -> None:
        if dim.size is None and dim not in self.labels:
            known = self.training.labels.get(dim) if self.training and dim in self._parameter_axes() else None
            self.labels[dim] = self._positions(dim, length) if known is None else known
            self.sized_by[dim] = repr(name) if known is None else "the fitted data"
        expected = len(self.labels[dim]) if dim.size is None else dim.size
        if length != expected:
            raise DataError(
                f"{name!r} in {self.table.source} has {length:,} values along {dim}, but "
                f"{self.sized_by.get(dim, 'the model')} has {expected:,}. Give them the same length."
            )

    def _parameter_axes(self) -> set[Dim]:
        return {dim for item in self.graph.having("parameter") for dim in item.shape if dim.kind == "axis"}

    def _positions(self, dim: Dim, length: int) -> Array:
        names = self.table.names
        return label_array(names) if dim == ROWS and names is not None and len(names) == length else np.arange(length)

    def _codes(self, name: str, dim: Dim) -> Array:
        labels = self.table.labels(name)
        self.table.require_present(name, ~pd.isna(labels))
        codes, found = pd.factorize(labels.ravel())
        if dim.size is not None:
            levels = list(dim.labels or range(dim.size))
        elif dim in self.labels:
            levels = list(self.labels[dim])
        else:
            levels = list(self.training.labels.get(dim, ())) if self.training else []
        position = {str(level): i for i, level in enumerate(levels)}
        found = [label if str(label) in position else _equal_level(label, levels) for label in found]
        new = [label for label in found if str(label) not in position]
        if dim.size is not None or (dim.kind != "factor" and dim in self.labels):
            self.table.require(
                name,
                np.array([str(label) in position for label in found], dtype=bool)[codes].reshape(labels.shape),
                f"has unknown labels ({listing(map(repr, new))})",
                f"The model knows {listing(map(repr, levels), 30)}.",
            )
        else:
            order = {str(level): i for i, level in enumerate(self.table.orders.get(self.table.key(name), []))}
            levels += sorted(new, key=lambda label: order.get(str(label), 0) if order else label)
            position = {str(level): i for i, level in enumerate(levels)}
            self.labels[dim], self.sized_by[dim] = label_array(levels), f"the factor {name!r}"
        return np.array([position[str(label)] for label in found], dtype=int)[codes].reshape(labels.shape)

    def _by_level(self, item: Variable, values: Array) -> Array:
        """A value for each level, from a column that repeats it in each of the level's rows."""
        dim = item.shape[0]
        factor = next((f for f in self.graph.having("factor") if f.levels == dim and f.name in self.values), None)
        if factor is None or len(values) != len(self.values[factor.name]):
            return values
        codes = self.values[factor.name]
        result = np.full((dim.size or len(self.labels[dim]), *values.shape[1:]), np.nan)
        if self.training is not None and item.name in self.training.values:
            result[: self.training.size(dim)] = self.training.values[item.name]
        result[codes[::-1]] = values[::-1]
        remedy = f"It is declared by={factor.name}, so it needs one value for each level."
        self.table.require(item.name, result[codes] == values, f"varies within a level of {factor.name!r}", remedy)
        if np.isnan(result).any():
            raise DataError(f"Some levels of {factor.name!r} have no row in {self.table.source}. {remedy}")
        return result

    def finish(self) -> Dataset:
        for dim in self.graph.dims():
            if dim.size is None and dim not in self.labels:
                if dim == ROWS and len(self.table):
                    self.labels[dim] = self._positions(dim, len(self.table))
                elif self.training is not None and dim != ROWS:
                    self.labels[dim] = self.training.labels[dim]
                else:
                    raise DataError(f"Nothing in {self.table.source} gives the size of {dim}: it has no rows.")
        return Dataset(self.values, self.labels)
