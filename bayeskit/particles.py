"""A bootstrap particle filter for models with a `DynamicLinear` series, updated as data arrive."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from bayeskit.errors import DataError, listing, mistake, require_count, require_keys, warn
from bayeskit.inference.problem import resolve_seed
from bayeskit.inference.proposals import resample
from bayeskit.language import density, simulate
from bayeskit.language.dataset import Dataset
from bayeskit.language.distributions.continuous import Normal
from bayeskit.language.distributions.dynamic import DYNAMIC_LINEAR
from bayeskit.language.evaluate import Evaluator
from bayeskit.language.kalman import System
from bayeskit.language.nodes import ROWS, Array
from bayeskit.model import Model
from bayeskit.tables import Data

_LEAST_EFFECTIVE = 30


class ParticleFilter:
    """The states of a model's one `DynamicLinear` series, given the rows so far.

    The series may be the outcome, or a parameter behind other outcomes such as counts. `parameters`
    holds a value for every other parameter. A row whose outcome is missing just moves the states on.
    """

    def __init__(
        self,
        model: Model,
        parameters: Mapping[str, Any] | None = None,
        particles: int = 10_000,
        seed: int | None = None,
    ) -> None:
        require_count("particles", particles, 10)
        self._model, self._parameters, graph = model._snapshot(), dict(parameters or {}), model._graph
        series = [item for item in graph.variables if item.family is DYNAMIC_LINEAR]
        mixing = [p for p in graph.nodes() if p.op.reduces and ROWS not in p.shape and ROWS in p.args[0].shape]
        mixing += [p for p in graph.nodes() if p.op.name == "cumulative_sum" and ROWS in p.shape]
        if len(series) != 1 or mixing:
            raise mistake(
                "A particle filter needs a model with one bk.DynamicLinear series, and no sums over the rows."
            )
        if loose := [item.name for item in graph.having("factor") if item.levels and item.levels.size is None]:
            raise mistake(
                f"New rows may lack some levels of {loose[0]!r}, so the filter needs it declared with levels=."
            )
        names = [item.name for item in graph.having("parameter") if item is not series[0]]
        require_keys("parameter", self._parameters, names)
        if missing := [name for name in names if name not in self._parameters]:
            raise mistake(f"The filter needs a value for {listing(map(repr, missing))} in parameters=, as from a fit.")
        self._series, self._rng, self._time = series[0], np.random.default_rng(resolve_seed(seed)), 0
        self._states: Array | None = None
        self._log_weights = np.full(particles, -np.log(particles))

    def _weighed(self, row: Dataset, states: Array | None) -> tuple[Array, Array]:
        """The states moved one step on, and each one's log likelihood for the row."""
        graph, series, rng = self._model._graph, self._series, self._rng
        at = Evaluator(graph, row).given({})
        for item in (item for item in graph.variables if item.name in self._parameters):
            simulate.hold(item, self._parameters[item.name], at)
        system = System(*density.arguments(series, at))
        states = system.first_state(len(self._log_weights), rng) if states is None else system.next_state(states, rng)
        signal = states @ system.design[0].T
        total, seen = np.zeros(len(states)), {name for name, value in row.values.items() if not np.isnan(value).any()}
        if series.name in seen:
            total = Normal.logpdf(at(series.node), signal, system.noise)[:, 0]
        else:
            at.assign(series.name, signal + system.noise * rng.standard_normal(signal.shape))
        for item in graph.having("observed"):
            if item is not series and ROWS in item.shape and item.name in seen:
                total = total + density.total(density.log_density(item, at))
        return states, np.where(np.isnan(total), -np.inf, total)

    def update(self, data: Data) -> pd.DataFrame:
        """Take in new rows. For each: the states' means and sds, its log predictive density, and the ESS."""
        graph, rows = self._model._graph, {}
        outcomes = [item.name for item in graph.having("observed")]
        whole = self._model._bind(data, optional=outcomes)
        whole = whole.with_values(whole.partial)
        if absent := [name for name in outcomes if name not in whole.values]:
            raise DataError(f"These rows have no column {absent[0]!r}. Add it, with empty cells where it was not seen.")
        states, log_weights = self._states, self._log_weights
        for t in range(whole.size(ROWS)):
            values = {k: v[t : t + 1] if graph[k].shape[:1] == (ROWS,) else v for k, v in whole.values.items()}
            states, likelihood = self._weighed(
                replace(whole, values=values, labels={**whole.labels, ROWS: np.arange(1)}), states
            )
            if not np.isfinite(predictive := logsumexp(log_weights + likelihood)):
                raise DataError(
                    f"No particle can give row {t} of these data. Check it; the filter is as it was before."
                )
            log_weights = log_weights + likelihood - predictive
            weights = softmax(log_weights)
            mean, size = weights @ states, 1 / (weights @ weights)
            labels = whole.coordinate(self._series.args[0].shape[1])
            moments = {"mean": mean, "sd": np.sqrt(weights @ (states - mean) ** 2)}
            rows[self._time + t] = {
                f"{name}[{label}]": value
                for name, part in moments.items()
                for label, value in zip(labels, part, strict=True)
            } | {"log_predictive": predictive, "ess": size}
            if size < len(weights) / 2:
                states, log_weights = (
                    states[resample(weights, len(weights), self._rng)],
                    np.full(len(weights), -np.log(len(weights))),
                )
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("time")
        self._states, self._log_weights, self._time = states, log_weights, self._time + len(table)
        if len(thin := table.index[table["ess"] < _LEAST_EFFECTIVE]):
            warn(
                f"Fewer than {_LEAST_EFFECTIVE} particles counted at time {listing(thin)}. Use more, or check those "
                "rows."
            )
        return table
