"""Reading the outcome: numbers, two labels, ordered categories, trials, or the side of censoring."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayeskit.errors import DataError, listing
from bayeskit.language.nodes import Array
from bayeskit.models.formulas import matrices
from bayeskit.models.formulas.columns import is_text, labels_of
from bayeskit.models.formulas.parsing import Outcome, column_names
from bayeskit.tables import Table

_SIDES = {"left": -1, "none": 0, "right": 1}


def sources(term: str, table: Table) -> list[str]:
    """The columns that one term of the outcome is read from. A simulation has log(y) under that very name."""
    return (
        []
        if not term or term.isdigit()
        else [term.strip("`")]
        if term.strip("`") in table
        else column_names(f"I({term})")
    )


def numbers(term: str, table: Table) -> Array:
    if term.isdigit():
        return np.full(len(table), float(term))
    if sources(term, table) == [term.strip("`")]:
        return table.complete(term.strip("`"))
    frame = pd.DataFrame({name: table.complete(name) for name in sources(term, table)})
    values = matrices.evaluate(f"0+I({term})", frame, None, table).values
    if values.shape[1] != 1:
        raise DataError(f"The outcome {term!r} must be one column.")
    return values[:, 0]


def _is_alphabetical(table: Table, name: str) -> bool:
    """Whether text is in no order, or in one that pandas may have chosen."""
    order = table.orders.get(table.key(name), [""])
    return all(isinstance(level, str) for level in order) and order == sorted(order)


def read(outcome: Outcome, family: str, table: Table) -> tuple[Array, list[str]]:
    """The values, and the categories that they stand for if they are not plain numbers."""
    name = outcome.name
    text = name in table and is_text(table, name)
    if family != "ordinal" and not (family == "bernoulli" and text):
        return numbers(outcome.value, table), []
    if text and family == "ordinal" and table.key(name) not in table.ranked and _is_alphabetical(table, name):
        raise DataError(
            f"The order of the categories of {name!r} in {table.source} is unknown. "
            "Give them as numbers, or as a pandas Categorical with ordered=True."
        )
    labels, levels = labels_of(table if text else table.only({name: numbers(outcome.value, table)}), name)
    if family == "bernoulli" and set(levels) <= {"0", "1", "False", "True"}:
        levels.sort()
    if len(levels) < 2 or (family == "bernoulli" and len(levels) > 2):
        raise DataError(
            f"The {family} outcome {name!r} of {table.source} has {len(levels)} distinct values "
            f"({listing(map(repr, levels))}). It needs {'two' if family == 'bernoulli' else 'two or more'}."
        )
    return pd.Index(levels).get_indexer(labels) + float(family == "ordinal"), levels


def sides(term: str, table: Table) -> Array:
    name = term.strip("`")
    if name not in table or not is_text(table, name):
        return numbers(term, table)
    words = np.char.lower(labels_of(table, name)[0])
    table.require(
        name, np.isin(words, list(_SIDES)), "is not a side of censoring", "Use left, none or right; or -1, 0 or 1."
    )
    return np.array([_SIDES[word] for word in words], dtype=float)
