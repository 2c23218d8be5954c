"""The states of dynamic linear models, drawn back after the filter has integrated them out."""

from __future__ import annotations

import numpy as np
import xarray as xr

from bayeskit.errors import ModelError
from bayeskit.language import density, kalman
from bayeskit.language.dataset import Values
from bayeskit.language.distributions.dynamic import DYNAMIC_LINEAR
from bayeskit.language.evaluate import Evaluator
from bayeskit.results import labelled
from bayeskit.results.source import Source


def states(source: Source, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    series = [item for item in source.graph.variables if item.family is DYNAMIC_LINEAR]
    if not series:
        raise ModelError("This model has no bk.DynamicLinear series, so it has no states.")

    def compute(at: Evaluator, count: int) -> Values:
        return {
            item.name: kalman.System(*density.arguments(item, at)).draw_given(at(item.node), count, rng)[0]
            for item in series
        }

    lead, axes = (posterior.sizes["chain"], posterior.sizes["draw"]), labelled.Axes(source.graph)
    values = Evaluator(source.graph, source.data).over(source.draws(posterior), lead[0] * lead[1], compute)
    variables, coords = {}, Values()
    for item in series:
        names = [*axes.of(item), f"{item.name}_state"]
        variables[item.name] = names, values[item.name].reshape(*lead, *values[item.name].shape[1:])
        coords |= dict(zip(names, map(source.data.coordinate, item.args[0].shape), strict=True))
    return labelled.with_sample_axes(variables, coords)
