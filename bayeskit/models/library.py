"""What the library's models share."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from bayeskit import resources
from bayeskit.errors import mistake, require_keys
from bayeskit.language.expressions import Expr
from bayeskit.language.family import Distribution, Support
from bayeskit.language.nodes import number
from bayeskit.model import Model

ABOVE_ZERO = Support(lower=0)


class LibraryModel(Model):
    """A model that also knows how to read its field's tables, start its chains and plot its results.

    Those methods may depend on the graph and on `options`, which holds plain values and arrays.
    """

    def __init__(self, name: str, doc: str = "", **options: Any) -> None:
        super().__init__(name, doc)
        self._options = options

    def _sample_linearly(self, name: str, above: float) -> None:
        """Ask for a positive parameter to be sampled through a softplus with this knee."""
        variables = [replace(item, knee=above) if item.name == name else item for item in self._graph.variables]
        self._builder.graph = replace(self._graph, variables=tuple(variables))


def stan_template(name: str) -> Path:
    return resources.folder("templates") / "functions" / f"{name}.stan.jinja"


def replaced_priors(given: Any, valid: Iterable[str] | None = None) -> Mapping[str, Distribution]:
    """The user's priors by parameter name, checked against the model's parameters where those are known."""
    require_keys("parameter in priors", given, given if valid is None else valid)
    for name, prior in (given or {}).items():
        if not isinstance(prior, Distribution):
            raise mistake(f"The prior of {name!r} must be a distribution, such as bk.Normal(0, 1), not {prior!r}.")
    return given or {}


def unknown(m: Model, name: str, prior: Distribution, within: Support, **declared: Any) -> Expr:
    """A parameter whose prior may be the user's, cut to the values that the parameter can take."""
    own, arguments = prior.family.support, dict(zip(prior.family.arguments, prior.args, strict=True))
    if within.rank and own.structure != within.structure:
        raise mistake(f"{name!r} is a {within.structure}, and {prior.family.name} is not a prior for one.")
    for side, sign in () if within.rank else (("lower", 1), ("upper", -1)):
        limit, end = getattr(within, side), getattr(own, side)
        end = number(arguments[end]) if isinstance(end, str) else end
        if limit is not None and (end is None or sign * end < sign * limit):
            declared.setdefault(side, limit)
    return m.param(name, prior, **declared)
