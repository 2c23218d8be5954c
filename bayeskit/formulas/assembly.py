"""From a user's table to the arrays that a regression declares."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from bayeskit.errors import DataError, listing
from bayeskit.formulas import baselines, outcomes
from bayeskit.formulas.columns import Columns, has_words, is_factor, kind_of
from bayeskit.formulas.links import Scale
from bayeskit.formulas.parts import column_names
from bayeskit.formulas.responses import Response, other_categories
from bayeskit.formulas.rows import Rows
from bayeskit.formulas.scales import read_scales
from bayeskit.formulas.specification import Specification
from bayeskit.language.dataset import label_array
from bayeskit.language.nodes import Array, Dim
from bayeskit.modelling.reading import Purpose
from bayeskit.tables import Table, levels
from bayeskit.tables.arrays import as_column
from bayeskit.tables.columns import Column
from bayeskit.tables.levels import Label

#: The fitted rows' own columns are kept, so that prediction can apply the same transforms.
KEPT = Dim("formula columns")


def _combined(table: Table, columns: tuple[str, ...], fitted_levels: Sequence[str]) -> Array:
    """Labels such as "north:2" for the combinations of several factors. Each part is spelt as it was when fitted."""
    fitted_parts = [level.split(":") for level in fitted_levels if level.count(":") == len(columns) - 1]
    parts = []
    for k, column in enumerate(columns):
        found, known = table.factor(column), list(dict.fromkeys(each[k] for each in fitted_parts))
        places = zip(found.labels, levels.positions(found.labels, known), strict=True)
        parts.append(np.array([known[i] if i >= 0 else str(label) for label, i in places], dtype=object)[found.codes])
    combinations = list(zip(*parts, strict=True))
    joined = [":".join(combination) for combination in combinations]
    if len(set(joined)) < len(set(combinations)):
        raise DataError(f"Labels of {listing(map(repr, columns))} hold colons that run together. Replace the colons.")
    return np.array(joined, dtype=object)


def _wanted_factors(specification: Specification, purpose: Purpose) -> dict[str, tuple[str, ...]]:
    return {name: columns for name, columns in specification.factors.items() if name not in purpose.ignored}


def _factors(specification: Specification, table: Table, purpose: Purpose) -> dict[str, Column]:
    factors, training = {}, purpose.training
    for name, columns in _wanted_factors(specification, purpose).items():
        for column in columns:
            if training:
                table.key(
                    column, remedy="For a typical group, pass effects=False; on the command line, --effects none."
                )
            kind_of(table, column)
            table.factor(column)
        fitted_levels = training.labels.get(Dim(name, kind="factor"), np.zeros(0)).tolist() if training else []
        factors[name] = table[columns[0]] if len(columns) == 1 else as_column(_combined(table, columns, fitted_levels))
        if training is None and name == ":".join(columns) and len(factors[name].levels.observed().labels) < 2:
            raise DataError(
                f"The factor {name!r} of {table.source} has only one level, so nothing can vary by it. "
                "Take its effects out of the formula."
            )
    return factors


def _outcome_columns(response: Response, table: Table) -> list[str]:
    outcome = response.outcome
    return [name for text in outcome.columns or [outcome.value] for name in outcomes.sources(outcome, text, table)]


def _complete(
    specification: Specification, table: Table, names: list[str], labelled: list[str], purpose: Purpose
) -> Table:
    """The rows that have every predictor and grouping factor and, for a fit, each outcome that is not imputed."""
    fitting = purpose.is_fitting
    own = [name for response in specification.responses for name in response.additions.columns(table, fitting)]
    for response in specification.responses:
        own += _outcome_columns(response, table) if fitting and not response.outcome.is_imputed else []
    labelled = labelled + [name for name in own if has_words(table, name) or outcomes.has_sides(name, table)]
    grouping = [column for columns in _wanted_factors(specification, purpose).values() for column in columns]
    wanted = [name for name in names + own if name not in labelled], labelled + grouping
    for name, gaps in table.gaps(*wanted).items() if any(each.series for each in specification.responses) else ():
        remedy = "The rows are steps in time, so they cannot be left out. Fill them in, or impute them with mi()."
        table.require(name, ~gaps, "has a missing value", remedy)
    return table.without_gaps(*wanted)


def _read_values(response: Response, rows: Rows, can_have_gaps: bool) -> list[str]:
    """Add the outcome, with NaN for what is to be imputed. Gives the categories that it stands for, if any."""
    table, seen = rows.table, np.ones(len(rows.table), dtype=bool)
    for name in _outcome_columns(response, table) if can_have_gaps else ():
        seen &= table.levels(name).present if has_words(table, name) else ~np.isnan(table.numbers(name))
    if not seen.any():
        if rows.are_new:
            return []
        raise DataError(f"{table.describe(response.outcome.name)} has no value at all. Fill some in.")
    own = table if seen.all() else table.take(seen)
    name = response.outcome.name
    if rows.training and len(known := rows.training.labels[response.categories]) > 1:
        own = own if name in own else own.only({name: outcomes.numbers(response.outcome, response.outcome.value, own)})
        found = own.factor(name)
        values, categories = 1.0 * levels.positions(found.labels, known.tolist())[found.codes], list[str]()
        own.require(name, values >= 0, "has a value that was not fitted", f"The fit knows {listing(known)}.")
        values += response.is_numbered
    else:
        kind = "number" if rows.are_new and response.family.kind != "columns" else response.family.kind
        values, categories = outcomes.read(response.outcome, kind, own)
    rows.values[response.outcome.name] = np.full((len(seen), *values.shape[1:]), np.nan)
    rows.values[response.outcome.name][seen] = values
    return categories


def _read_outcome(response: Response, rows: Rows, purpose: Purpose, is_predictor: bool) -> None:
    """New rows need an outcome only to be scored, or if it predicts another or itself. A simulation may have none."""
    is_there = all(name in rows.table for name in _outcome_columns(response, rows.table))
    if not rows.are_new:
        is_read = purpose.is_fitting or is_there or response.is_numbered
        can_have_gaps = purpose.missing == "impute" or response.outcome.is_imputed
        categories = _read_values(response, rows, can_have_gaps) if is_read else []
        rows.labels[response.categories] = categories or ["numbers"]
        rows.labels[Dim(f"cut{response.suffix}")] = list(map("|".join, pairwise(categories)))
        rows.labels[other_categories(response.outcome, response.suffix)] = categories[1:]
        rows.values[response.categories.name] = np.arange(len(categories) or 1)
    elif purpose.is_fitting:
        _read_values(response, rows, can_have_gaps=response.outcome.is_imputed)
    elif is_there and (is_predictor or response.series):
        _read_values(response, rows, can_have_gaps=True)
    response.additions.read(rows, purpose.is_fitting)


def _series_numbers(name: str, rows: Rows) -> Array:
    """Which series each fitted row belongs to, and then each new one."""
    found = rows.table.factor(name) if name else None
    if rows.training is None or found is None:
        return found.codes if found else np.zeros(len(rows.fitted) + len(rows.own) * rows.are_new)
    known = rows.training.labels.get(Dim(name, kind="factor"), np.zeros(0)).tolist()
    places = levels.positions(found.labels, known)
    return np.append(rows.training.values[name], np.where(places < 0, -1 - np.arange(len(places)), places)[found.codes])


def _read_predictors(response: Response, rows: Rows) -> None:
    if response.curve:
        response.curve.read(rows)
    scales = {} if rows.are_new else read_scales(response, rows)
    for name, predictor in response.predictors.items():
        predictor.read(rows, scales.get(name, Scale()))
    if response.family.kind == "ordered" and not rows.are_new:
        baselines.read_cutpoints(rows, response.suffix, response.predictors["mu"].common)


def _refuse_parameters(specification: Specification, table: Table, predictors: Sequence[str]) -> None:
    """Without nonlinear=True, the `a` of ["y ~ a * x / (b + x)", "a ~ 1", "b ~ 1"] is read as a further outcome."""
    for name in (response.outcome.name for response in specification.responses[1:]):
        if name in predictors:
            table.key(name, remedy="If it is a parameter of a curve, pass nonlinear=True.")


def _rows(specification: Specification, table: Table, purpose: Purpose) -> Rows:
    drop_missing, training = purpose.missing == "drop", purpose.training
    coded = [name for terms in specification.reads for name in terms.coded]
    if training is None:
        names = sorted({name for terms in specification.reads for name in column_names(terms)})
        _refuse_parameters(specification, table, names)
        computed = [name for terms in specification.reads for name in terms.computed]
        labelled = [name for name in names if is_factor(table, name, name in coded, name in computed)]
        table = _complete(specification, table, names, labelled, purpose) if drop_missing else table
        if not len(table):
            raise DataError(f"{table.source} has no rows to fit.")
        own = Columns.read(table, names, labelled, coded)
        frame = own.frame(coded)
        return Rows(table, frame, frame, None, {KEPT.name: own.matrix}, {KEPT: own.headings})
    fitted = Columns.restored(training.values[KEPT.name], training.labels[KEPT])
    labelled = [name for name, found in fitted.levels.items() if found is not None]
    table = _complete(specification, table, list(fitted.levels), labelled, purpose) if drop_missing else table
    own = fitted.like(table).at_fitted_levels(fitted, coded)
    labels: dict[Dim, Array | Sequence[Label]] = {
        dim: found for dim, found in training.labels.items() if dim.kind == "axis"
    }
    return Rows(table, fitted.frame(coded), own.frame(coded), training, {KEPT.name: own.matrix}, labels)


def assemble(specification: Specification, table: Table, purpose: Purpose) -> tuple[Table, dict[Dim, Array]]:
    """The declared columns, and the labels of the axes that only the formula knows."""
    rows = _rows(specification, table, purpose)
    predicting = {each.outcome for response in specification.responses for each in response.imputed_predictors}
    for response in specification.responses:
        _read_outcome(response, rows, purpose, response.outcome.name in predicting)
    table, factors = rows.table, _factors(specification, rows.table, purpose)
    for response in specification.responses:
        _read_predictors(response, rows)
        if response.series and purpose.continues:
            response.series.require_order(rows, _series_numbers(response.series.factor, rows))
    aliases = rows.aliases | {name: columns[0] for name, columns in specification.factors.items() if len(columns) == 1}
    numbers = np.arange(len(table)) if table.rows is None else table.rows
    result = replace(table.only(rows.values | factors, aliases), rows=numbers)
    return result, {dim: label_array(found) for dim, found in rows.labels.items() if len(found)}
