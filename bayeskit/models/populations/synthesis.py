"""What the continuous and the categorical model share: methods of their own, and a fit that gives populations."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayeskit.inference.problem import Problem
from bayeskit.language.dataset import Values
from bayeskit.models.library import LibraryModel
from bayeskit.models.populations.results import PopulationFit
from bayeskit.results import labelled
from bayeskit.results.fit import Fit


class Synthesis(LibraryModel):
    _fit_type = PopulationFit

    def _populations(self, fit: PopulationFit, rng: np.random.Generator) -> Iterator[Values]:
        """The columns of one population after another."""
        raise NotImplementedError

    def _result(
        self,
        problem: Problem,
        method: str,
        options: Mapping[str, Any],
        draws: Values,
        axes: Mapping[str, tuple[str, Any]],
        **groups: xr.Dataset,
    ) -> Fit:
        """A fit from draws that no Stan program gave. `axes` has the name and labels of each vector's axis."""
        variables = {name: ([axes[name][0]] if name in axes else [], value) for name, value in draws.items()}
        posterior = labelled.with_sample_axes(
            variables, {axis: labels for name, (axis, labels) in axes.items() if name in draws}
        )
        return problem.assemble(
            method, options, {"posterior": posterior, "sample_stats": labelled.statistics({}), **groups}
        )
