"""The model and data behind a fit, and what NumPy can work out from them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, Literal

import numpy as np
import xarray as xr

from bayeskit.compiler import compile_graph, optimise, runnable, tidy
from bayeskit.compiler.missing import imputed
from bayeskit.compiler.passes import Choices
from bayeskit.errors import mistake
from bayeskit.files import JsonObject
from bayeskit.language import scoring
from bayeskit.language.dataset import Dataset, Values, label_array
from bayeskit.language.evaluate import Evaluator
from bayeskit.language.graph import Graph, Variable
from bayeskit.language.incomplete import Missing
from bayeskit.language.layout import Layout
from bayeskit.language.nodes import Array, Dim
from bayeskit.results import labelled
from bayeskit.results.fitted_rows import declared_columns
from bayeskit.results.traits import FittedRows, Predictors, Presentation, Tuning
from bayeskit.tables import Data


@dataclass(frozen=True)
class NewRows:
    """How to read rows that were not fitted."""

    #: Rows that are "scored" need their outcomes. Those that are "described" need not continue a formula's series.
    use: Literal["predicted", "described", "scored"]
    missing: Missing = "error"
    #: The factors that are not read. Every row is given their first level.
    idle: Sequence[str] = ()


@dataclass(frozen=True)
class Source:
    """A model with its data. `Model` makes one, and hands it down."""

    #: The model itself, for the user. Nothing here calls it.
    model: Any
    declared: Graph
    given: Dataset
    tuning: Tuning
    presentation: Presentation
    read_new: Callable[[Data, NewRows], Dataset]
    #: Gives JSON values and arrays from which the model can be made again.
    model_state: Callable[[], JsonObject]
    #: Makes this again from `given`, `imputes` and `prior_only`. It can be pickled, as graphs cannot.
    remake: Callable[[Dataset, bool, bool], Source]
    imputes: bool = False
    prior_only: bool = False

    def __reduce__(self) -> tuple[object, ...]:
        return self.remake, (self.given, self.imputes, self.prior_only)

    def state(self) -> JsonObject:
        """JSON values and arrays from which `bk.load` can make this again."""
        labels = [(dim.name, dim.kind, values) for dim, values in self.given.labels.items()]
        flags = {"imputes": self.imputes, "prior_only": self.prior_only}
        return {"model": self.model_state(), "values": list(self.given.values.items()), "labels": labels, **flags}

    @cached_property
    def _imputed(self) -> Graph:
        return imputed(self.declared, self.given) if self.imputes else self.declared

    @cached_property
    def graph(self) -> Graph:
        """What the posterior is of: the declared graph, with an unknown for any imputed values."""
        return replace(self._imputed, derivations=()) if self.imputes else self.declared

    @cached_property
    def data(self) -> Dataset:
        """The data for `graph`."""
        return self._imputed.completed(self.given)

    @cached_property
    def conditioned(self) -> Graph:
        """`graph`, with its outcomes left out if only the prior is wanted."""
        graph = self.graph

        def unobserved(variable: Variable) -> list[Variable]:
            if variable.role != "observed":
                return [variable]
            return [Variable(variable.name, "data", variable.shape)] if variable.name in self.data.values else []

        return graph.expanding(unobserved) if self.prior_only else graph

    @cached_property
    def runnable(self) -> Graph:
        """The same posterior, in the form that Stan can take: what the passes start from."""
        if self.tuning.no_stan:
            raise mistake(f"The model {self.declared.name!r} has no Stan program. {self.tuning.no_stan}")
        return runnable(self.conditioned, self.data)

    @cached_property
    def fitted_rows(self) -> FittedRows:
        if self.presentation.fitted_rows:
            return self.presentation.fitted_rows(self.given)
        return FittedRows(declared_columns(self.declared, self.given, self.declared.variables))

    @cached_property
    def predictors(self) -> Predictors:
        return self.presentation.predictors()

    def plain(self) -> Graph:
        """The graph for people to read."""
        return tidy(self.runnable, self.data)

    def fast(self, choices: Choices | None = None, split_by: Dim | None = None) -> Graph:
        """The graph for the engine."""
        return optimise(self.runnable, self.data, self.tuning.passes, choices, split_by)

    def plain_code(self) -> str:
        return "" if self.tuning.no_stan else compile_graph(self.plain()).code

    def draws(self, posterior: xr.Dataset) -> Values:
        """The random variables of a posterior, with chains laid end to end."""
        arrays = {v.name: posterior[labelled.key(v.name)].values for v in self.graph.having("parameter", "generated")}
        return {name: value.reshape(-1, *value.shape[2:]) for name, value in arrays.items()}

    def layout(self) -> Layout:
        """The free numbers of `runnable`."""
        return Layout(self.runnable, self.runnable.completed(self.data))

    def points(self, layout: Layout, posterior: xr.Dataset) -> Array:
        """A posterior as the free numbers of `layout()`, by (chain, draw, number)."""
        draws = self.draws(posterior)
        at = Evaluator(self.graph, self.data).given(draws)
        values = {p.name: at(p.value) if p.value else draws[p.name] for p in layout.parameters}
        return layout.unconstrain(values).reshape(posterior.sizes["chain"], -1, layout.size)

    @property
    def outcomes(self) -> list[Variable]:
        """The outcomes that there are data for."""
        return [outcome for outcome in self.graph.having("observed") if outcome.name in self.data.values]

    @property
    def is_scored(self) -> bool:
        """Whether there is a likelihood, for LOO to take apart."""
        return bool(self.conditioned.having("observed"))

    def known_argument(self, outcome: Variable, position: int) -> Array:
        """An argument of an outcome's distribution that is data, with a value for each cell of the outcome."""
        value = Evaluator(self.graph, self.data)(outcome.args[position])[0]
        return np.broadcast_to(value.T, self.data.shape(outcome.shape)[::-1]).T

    def weights(self, outcome: Variable) -> Array:
        """How many times each cell of an outcome counts in the likelihood. A weight that is not data counts as 1."""
        wrapping = outcome.law.wrapping
        if wrapping and wrapping.kind == "weighted" and self.graph.is_data(outcome.args[-1]):
            return self.known_argument(outcome, -1)
        return np.ones(self.data.shape(outcome.shape))

    def observed(self) -> xr.Dataset:
        """The outcomes, with NaN in any cell that holds no observation."""
        outcomes = self.in_own_categories(labelled.observed(self.graph, self.data, self.outcomes))
        gaps = self.presentation.gaps and self.presentation.gaps(self.data)
        if gaps is None or not gaps.any():
            return outcomes
        return outcomes.map(lambda outcome: outcome.where(~gaps) if outcome.shape == gaps.shape else outcome)

    def in_own_categories(self, outcomes: xr.Dataset) -> xr.Dataset:
        """Ordinal outcomes, which a model numbers from 1, as the user's own numbers.

        Categories that are text stay numbered. Either way, the attribute "categories" lists them in order.
        """
        for name, categories in self.presentation.categories(self.data).items():
            if (outcome := outcomes.get(labelled.key(name))) is None:
                continue
            if categories.dtype.kind in "if":
                own = categories[np.nan_to_num(outcome.values, nan=1).astype(int) - 1]
                outcome = outcome.copy(data=np.where(outcome.isnull(), np.nan, own) if outcome.isnull().any() else own)
            outcomes = outcomes.assign({outcome.name: outcome.assign_attrs(categories=categories.tolist())})
        return outcomes

    def _unit_size(self, unit: scoring.Unit) -> int:
        return 1 if isinstance(unit, str) else self.data.count(unit)

    def unit_count(self) -> int:
        return sum(map(self._unit_size, scoring.units(self.graph)))

    def _unit_labels(self, unit: scoring.Unit) -> list[str]:
        if isinstance(unit, str):
            return [unit]
        return [f"{unit[0]} {', '.join(map(str, at))}" for at in product(*map(self.data.coordinate, unit))]

    def _unseen_units(self) -> Array:
        """Which of the units that LOO leaves out hold no observation."""
        gaps, unseen = self.presentation.gaps and self.presentation.gaps(self.data), []
        for unit, outcomes in scoring.units(self.graph).items():
            cells = [np.isnan(self.data.values[outcome.name]) for outcome in outcomes]
            cells = [own | gaps if gaps is not None and own.shape == gaps.shape else own for own in cells]
            unseen.append(np.hstack([own.reshape(self._unit_size(unit), -1) for own in cells]).all(axis=1))
        return np.concatenate(unseen)

    def log_likelihood(self, posterior: xr.Dataset) -> xr.Dataset:
        """One variable: the log likelihood of each row, or of whatever else can be left out."""
        lead, scorer = (posterior.sizes["chain"], posterior.sizes["draw"]), scoring.Scorer(self.graph)
        at = Evaluator(self.graph, self.runnable.completed(self.data) if scorer.sums_out else self.data)
        values = at.over(self.draws(posterior), lead[0] * lead[1], lambda here, count: {"": scorer(here, count)})[""]
        units, observed = list(scoring.units(self.graph)), self.graph.having("observed")
        first = units[0]
        if len(units) == 1 and not isinstance(first, str) and len(first) == 1 and first[0].name:
            axis, labels = labelled.Axes(self.graph)[first[0]], self.data.coordinate(first[0])
        else:
            axis, labels = "observation_", label_array(label for unit in units for label in self._unit_labels(unit))
        if (unseen := self._unseen_units()).any():
            values, labels = values[:, ~unseen], labels[~unseen]
        name = observed[0].name if len(observed) == 1 else labelled.unused("log_lik", [axis])
        return labelled.with_sample_axes({name: ([axis], values.reshape(*lead, -1))}, {axis: labels})
