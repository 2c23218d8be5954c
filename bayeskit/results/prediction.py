"""Draws of the outcomes, for the fitted rows or for new ones."""

from __future__ import annotations

import numpy as np
import xarray as xr

from bayeskit.errors import DataError, listing, warn
from bayeskit.language import simulate
from bayeskit.language.dataset import Dataset, Values
from bayeskit.language.evaluate import Evaluator
from bayeskit.language.graph import Graph, Variable
from bayeskit.language.nodes import ROWS, Array, Node
from bayeskit.results import labelled
from bayeskit.results.source import Source
from bayeskit.tables import Data


def predict(source: Source, posterior: xr.Dataset, new: Data | None, rng: np.random.Generator) -> xr.Dataset:
    """The outcomes, and the reported quantities that vary by row."""
    graph, fitted = source.graph, source.data
    outcomes = [item.name for item in graph.having("observed")]
    data = fitted if new is None else source.model._bind(new, optional=outcomes, training=fitted)
    by_row = [item for item in graph.having("defined") if item.reported and ROWS in item.shape]
    kept = source.draws(posterior)

    summaries, training = _summaries(graph) if new is not None else [], Evaluator(graph, fitted)
    if new is not None:
        _require_independent_rows(graph, data)

    def compute(at: Evaluator, count: int) -> Values:
        values: Values = {}
        as_fitted = training.given(at.draws)
        for part in summaries:
            at.pin(part, as_fitted(part))
        for item in graph.having("parameter", "observed", "generated"):
            if item.role == "observed":
                values[item.name] = simulate.draw(item, at, count, rng)
                if item.name not in data.values:  # later outcomes are predicted given the real one, where known
                    known = data.partial.get(item.name, np.nan)
                    at.assign(item.name, np.where(np.isnan(known), values[item.name], known))
            elif new is not None and _is_stale(item, fitted, data):
                at.assign(item.name, _extended(item, at, count, rng))
        return values | {item.name: at(item.node) for item in by_row}

    lead = posterior.sizes["chain"], posterior.sizes["draw"]
    values = Evaluator(graph, data).over(kept, lead[0] * lead[1], compute)
    for item in graph.having("observed"):
        if item.law.discrete and (np.abs(values[item.name]) < 2**62).all():
            values[item.name] = values[item.name].astype(int)
    result = labelled.draws(graph, data, {name: v.reshape(*lead, *v.shape[1:]) for name, v in values.items()})
    return result.assign_coords({name: posterior[name] for name in labelled.SAMPLE})


def _summaries(graph: Graph) -> list[Node]:
    """Sums over rows or levels, such as mean(x). They keep the values that the parameters were fitted with."""

    def grows(item: Node) -> bool:
        return any(dim.kind != "axis" and dim.size is None for dim in item.shape)

    return [item for item in graph.nodes() if item.op.reduces and not grows(item) and any(map(grows, item.args))]


def _require_independent_rows(graph: Graph, data: Dataset) -> None:
    """New rows are drawn without regard to the fitted ones, which must not pass in silence where it matters."""
    for item in graph.having("parameter", "observed"):
        if ROWS in item.shape[len(item.batch) :]:
            raise DataError(
                f"The rows of {item.name!r} depend on each other, so only the fitted rows can be predicted."
            )
    latent = [item.name for item in graph.having("parameter") if ROWS in item.shape]
    if latent and any(item.name in data.values for item in graph.having("observed")):
        warn(
            f"For new data, each row's {listing(latent)} is drawn from its prior, whatever outcomes the row has. "
            "For the fitted rows, call predict() with no data."
        )


def _is_stale(item: Variable, fitted: Dataset, data: Dataset) -> bool:
    return ROWS in item.shape or fitted.shape(item.shape) != data.shape(item.shape)


def _extended(item: Variable, at: Evaluator, count: int, rng: np.random.Generator) -> Array:
    """Fresh draws for new rows and new levels; fitted levels keep theirs."""
    if item.law.draw is None or item.ordered or (item.law.support.rank and not item.batch):
        raise DataError(
            f"The new data have rows or levels for which {item.name!r} was not fitted, and its prior "
            "cannot give them independent values. Predict for the fitted ones only."
        )
    values = simulate.draw(item, at, count, rng)
    if ROWS not in item.shape:
        fitted = at(item.node)
        values[tuple(map(slice, fitted.shape))] = fitted
    return values
