"""A pass that standardises only those coefficients about which a group's own rows say little.

The general pass decides for all of `a` at once, from the number of rows. But a few dozen rows can fix
a curve's level and leave its width vague, and either form alone then makes a funnel.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bayeskit.compiler.passes.additions import Additions
from bayeskit.compiler.passes.centring import has_little_data
from bayeskit.language import density, shapes
from bayeskit.language.dataset import Dataset, Values
from bayeskit.language.distributions.continuous import Normal
from bayeskit.language.evaluate import Evaluator
from bayeskit.language.expressions import Expr
from bayeskit.language.graph import Graph, Variable
from bayeskit.language.nodes import Array

#: A coefficient stays centred if a group's rows give it this many times the precision that its population does.
_INFORMED = 3


def _information(graph: Graph, data: Dataset, start: Values) -> Array:
    """That ratio for each coefficient, from how far the likelihood falls at one population sd to either side."""
    steps = np.diag(start["tau"])
    shifted = start["a"] + np.vstack([steps, -steps, 0 * steps[:1]])[:, None]
    (pointwise,) = density.log_likelihood(Evaluator(graph, data).given({"a": shifted})).values()
    falls = density.total(pointwise)[-1] - density.total(pointwise)[:-1]
    return falls.reshape(2, -1).sum(axis=0) / len(start["a"])


def centre_by_coefficient(starts: Callable[[Dataset], Values], graph: Graph, data: Dataset | None) -> Graph:
    item = graph["a"]
    if data is None or not has_little_data(item, graph, data):
        return graph
    new, (mu, tau) = Additions(graph, data), (Expr(graph[name].node) for name in ("mu", "tau"))
    informed = 1.0 * (_information(graph, data, starts(data)) > _INFORMED)
    centred = new.data("centred", informed, item.shape[1:], "1 for a coefficient that the groups' rows pin down")
    standard = new.data("standardised", 1 - informed, item.shape[1:], "1 for the others")
    origin, unit = standard * mu, centred + standard * tau
    prior = tuple(shapes.expand(part._node, item.shape) for part in (centred * mu, centred * tau + standard))
    value = ((Expr(item.node) - origin) / unit)._node
    raw = new.add("a_raw", "parameter", item.shape, family=Normal, args=prior, value=value, doc="a, or standardised")
    return new.replacing(Variable("a", "defined", item.shape, value=(origin + unit * raw)._node, doc=item.doc))
