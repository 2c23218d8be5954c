"""Drawing the graph's random variables, in NumPy."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from bayeskit.errors import ModelError, mistake, require_choice
from bayeskit.language import density
from bayeskit.language.dataset import Dataset, Values
from bayeskit.language.evaluate import Evaluator
from bayeskit.language.graph import Graph, Variable
from bayeskit.language.nodes import Array

_ORDERING_TRIES = 10_000


def draw(item: Variable, at: Evaluator, count: int, rng: np.random.Generator) -> Array:
    """`count` draws of a variable from its distribution, given what it depends on."""
    values = _unordered(item, at, count, rng)
    if not item.ordered:
        return values
    if not any(part.shape for part in item.inputs()):
        return np.sort(values, axis=1)
    for _ in range(_ORDERING_TRIES):
        wrong = (np.diff(values) <= 0).any(axis=1)
        if not wrong.any():
            return values
        values[wrong] = _unordered(item, at, count, rng)[wrong]
    raise ModelError(f"The prior of {item.name!r} is almost never in order. Give its elements increasing locations.")


def _unordered(item: Variable, at: Evaluator, count: int, rng: np.random.Generator) -> Array:
    shape = (count, *at.data.shape(item.shape))
    if item.law.draw is None:
        remedy = "Give it a proper prior" if item.law.stan is None else f"Define {item.law.stan}_rng"
        raise ModelError(f"Cannot draw {item.name!r} from {item.law.name}. {remedy}.")
    with np.errstate(all="ignore"):
        if item.truncated:
            whole, first, second, from_above = density.kept_tails(item, at)
            area = first + (second - first) * rng.random(shape)
            return np.where(from_above, whole.isf(area), whole.ppf(area))
        try:
            return np.array(
                np.broadcast_to(item.law.draw(rng, shape, *density.arguments(item, at)), shape), dtype=float
            )
        except ValueError as error:
            raise ModelError(
                f"Cannot draw {item.name!r}: an argument of {item.law!r} is out of range ({error}). "
                "Constrain the parameters that it depends on."
            ) from None


def draw_all(items: Iterable[Variable], at: Evaluator, count: int, rng: np.random.Generator) -> Values:
    """Draw random variables in turn, each given those before, and work out defined ones."""
    values: Values = {}
    for item in items:
        if item.role == "defined":
            values[item.name] = at(item.node)
        else:
            values[item.name] = draw(item, at, count, rng)
            at.assign(item.name, values[item.name])
    return values


def from_prior(
    graph: Graph, data: Dataset, count: int, rng: np.random.Generator, fixed: Mapping[str, Any] | None = None
) -> Values:
    """Draws of every parameter, outcome and reported quantity, with some parameters held fixed."""
    at, values = Evaluator(graph, data).given({}), {}
    for name in fixed or {}:
        require_choice("parameter", name, [item.name for item in graph.having("parameter")])
    for item in graph.variables:
        if fixed and item.name in fixed:
            values[item.name] = _held(item, fixed[item.name], at, count)
        elif item.family is not None or (item.role == "defined" and item.reported):
            values |= draw_all([item], at, count, rng)
    return values


def _held(item: Variable, value: Any, at: Evaluator, count: int) -> Array:
    shape = at.data.shape(item.shape)
    try:
        held = np.broadcast_to(np.asarray(value, dtype=float), (count, *shape))
    except (TypeError, ValueError):
        raise mistake(f"The value for {item.name!r} must be numbers of shape {shape}.") from None
    at.assign(item.name, held)
    if not (density.log_density(item, at, normalised=False) > -np.inf).all():
        raise mistake(f"The value for {item.name!r} is outside the support of its prior.")
    return held


def as_columns(graph: Graph, data: Dataset, values: Values) -> dict[str, Any]:
    """The data and the first of some draws, as a user would write them."""
    columns: dict[str, Any] = {}
    for item in graph.variables:
        value = values[item.name][0] if item.name in values else data.values.get(item.name)
        if value is not None and item.levels is not None:
            columns[item.name] = data.coordinate(item.levels)[value]
        elif value is not None:
            whole = item.family is not None and item.family.discrete and (np.abs(value) < 2**62).all()
            columns[item.name] = np.array(value, dtype=int if whole else float)[()]
    return columns
