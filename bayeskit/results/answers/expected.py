"""Expected values for each row, and the share of an outcome's variance that they explain."""

from __future__ import annotations

import numpy as np
import xarray as xr

from bayeskit.errors import ModelError, listing, warn
from bayeskit.language.dataset import Values
from bayeskit.language.incomplete import Missing
from bayeskit.language.nodes import Array
from bayeskit.language.wrappers import censoring
from bayeskit.results import labelled
from bayeskit.results.answers.estimate import Estimate
from bayeskit.results.answers.quantity import Quantity
from bayeskit.results.group_effects import Dropped, Effects
from bayeskit.results.prediction import room_for
from bayeskit.results.scenario import Batch, Scenario
from bayeskit.results.source import NewRows, Source
from bayeskit.tables import Data


def expected(
    source: Source,
    posterior: xr.Dataset,
    new: Data | None,
    effects: Effects,
    scale: str,
    missing: Missing,
    rng: np.random.Generator,
) -> xr.Dataset:
    quantities = {quantity.outcome.name: quantity for quantity in Quantity.of_each(source, scale)}
    needed = [node for quantity in quantities.values() for node in quantity.needed]
    dropped = Dropped.of(source, effects, needed)
    own = None if new is None else source.read_new(new, NewRows("described", missing, dropped.factors))
    scenario = Scenario(source, needed, own, dropped=dropped.names)

    def compute(batch: Batch) -> Values:
        return {name: scenario.just_own(quantity(batch.at), quantity.shape) for name, quantity in quantities.items()}

    with room_for(posterior, sum(scenario.rows.count(each.shape) for each in quantities.values()), scenario.rows):
        values = scenario.over(posterior, rng, compute)
    if endless := [name for name, value in values.items() if np.isinf(value).any()]:
        warn(
            f"The expected value of {listing(map(repr, endless))} is infinite in some draws. "
            "Check for rows far outside the fitted data, or use the quantiles of predict()."
        )
    axes = {name: quantity.axes(scenario.rows) for name, quantity in quantities.items()}
    coords = {axis: labels for each in axes.values() for axis, labels in each.items()}
    result = labelled.with_sample_axes({name: (list(axes[name]), value) for name, value in values.items()}, coords)
    return result.assign_coords({name: posterior[name] for name in labelled.SAMPLE})


def r2(source: Source, posterior: xr.Dataset, effects: Effects, name: str | None, rng: np.random.Generator) -> Estimate:
    """The variance of the expected values, over that plus the variance of the residuals (Gelman and others, 2019)."""
    quantity = Quantity.by_row(source, "response", name)
    outcome, y = quantity.outcome, source.data.values.get(quantity.outcome.name)
    if len(quantity.shape) > 1 or y is None:
        raise ModelError(
            f"R2 needs {outcome.name!r} to be one observed number in each row. To judge the fit, use loo()."
        )
    if censoring.side_position(outcome.law) is not None:
        warn(f"R2 takes the censored values of {outcome.name!r} as if they were exact, so it is only a rough guide.")
    if quantity.node is not None and outcome.name not in source.presentation.drawn_together:
        warn(f"R2 counts what the trend explains of {outcome.name!r}, and not what its past does. For both, use loo().")
    seen = ~np.isnan(y)
    weights = source.weights(outcome)[seen]

    def variance(values: Array) -> Array:
        centred = values - np.average(values, 1, weights, keepdims=True)
        return np.asarray(np.average(centred**2, 1, weights))

    def compute(batch: Batch) -> Values:
        means = quantity(batch.at)[:, seen]
        return {"r2": variance(means) / (variance(means) + variance(y[seen] - means))}

    scenario = Scenario(source, quantity.needed, dropped=Dropped.of(source, effects, quantity.needed).names)
    return Estimate(labelled.with_sample_axes({"r2": ([], scenario.over(posterior, rng, compute)["r2"])}, {})["r2"])
