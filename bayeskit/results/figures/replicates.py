"""An outcome beside copies of it that are drawn from the fit, and the kind of check that suits it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Literal

import numpy as np

from bayeskit.language.graph import Variable
from bayeskit.language.nodes import Array
from bayeskit.language.wrappers import censoring
from bayeskit.results import labelled, prediction
from bayeskit.results.answers.quantity import Quantity
from bayeskit.results.source import Source

if TYPE_CHECKING:
    from bayeskit.results.fit import Fit

Kind = Literal["density", "rootogram", "calibration", "bars", "survival"]
#: A rootogram needs about one observation for each bar. Counts up to the first always get one, and those past the
#: second are always drawn as a density.
_FEW_COUNTS, _MOST_COUNT = 30, 150


@dataclass(frozen=True)
class Replicates:
    title: str
    kind: Kind
    #: By value, and by (copy, value). The data are NaN for a fit of the prior that had none.
    data: Array
    copies: Array
    #: How many times each value counts, and the row that it is in.
    weights: Array
    rows: Array
    #: For censored data: each value lies above its `low`, and at most at its `high`.
    low: Array
    high: Array
    #: The labels of the categories, in order.
    labels: list[str] = field(default_factory=list)

    @property
    def has_data(self) -> bool:
        return not np.isnan(self.data).all()

    def where(self, kept: Array, title: str) -> Replicates:
        parts = {name: getattr(self, name)[..., kept] for name in ("data", "copies", "weights", "rows", "low", "high")}
        return replace(self, title=title, **parts)


def _plain(title: str, data: Array, copies: Array) -> Replicates:
    """From an outcome in its own shape, and its copies by (chain, draw, element)."""
    values, copies = data.ravel().astype(float), copies.reshape(-1, data.size)
    reach = values if not np.isnan(values).all() else np.quantile(copies, 0.9)
    most = np.clip(data.size, _FEW_COUNTS, _MOST_COUNT)
    is_count = not (np.nan_to_num(copies) % 1).any() and np.nanmin(copies) >= 0 and np.nanmax(reach) <= most
    rows = np.arange(data.size) // max(data[:1].size if data.ndim else 1, 1)
    return Replicates(
        title, "rootogram" if is_count else "density", values, copies, np.ones(data.size), rows, values, values
    )


def _suited(plain: Replicates, source: Source, outcome: Variable) -> Replicates:
    family = outcome.law

    def argument(position: int) -> Array:
        return source.known_argument(outcome, position).ravel()

    plain = replace(plain, weights=source.weights(outcome).ravel())
    if (position := censoring.side_position(family)) is not None and (side := argument(position)).any():
        y, end = plain.data, argument(position + 1) if (side == 2).any() else plain.data
        low = np.select([side == -1, side == 1], [-np.inf, y - family.discrete], y)
        return replace(plain, kind="survival", low=low, high=np.select([side == 1, side == 2], [np.inf, end], y))
    if outcome.categories is not None:
        *_, labels = Quantity(source, outcome, None).axes(source.data).values()
        return replace(plain, kind="bars", labels=list(map(str, labels)))
    if family.discrete and family.support.upper == 1 and plain.has_data:
        return replace(plain, kind="calibration")
    return plain


def of_outcomes(fit: Fit, count: int) -> list[Replicates]:
    """With about `count` copies. Cells that hold no observation are left out."""
    source, posterior = fit._source, fit._thinned(count)
    if source is None:
        observed, drawn = fit._groups["observed_data"], fit._groups["posterior_predictive"].sel(draw=posterior["draw"])
        found = [
            _plain(str(name), own.values, labelled.columns(drawn[name]))
            for name, own in observed.items()
            if name in drawn
        ]
    else:
        numbered = replace(source, presentation=replace(source.presentation, categories=lambda _: {}))
        observed, drawn = numbered.observed(), prediction.predict(numbered, posterior, None, np.random.default_rng(0))
        found = []
        for outcome in source.graph.having("observed"):
            copies = drawn[name := labelled.key(outcome.name)]
            data = observed[name].values if name in observed else np.full(copies.shape[2:], np.nan)
            found.append(_suited(_plain(outcome.name, data, labelled.columns(copies)), source, outcome))
    return [each.where(~np.isnan(each.data), each.title) if each.has_data else each for each in found]
