"""What the library's models share."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from bayeskit import resources
from bayeskit.errors import mistake, require_choice
from bayeskit.language.family import Distribution
from bayeskit.model import Model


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


def replaced_priors(given: Any, valid: list[str]) -> Mapping[str, Distribution]:
    """The user's priors by parameter name, checked against the model's parameters."""
    if not isinstance(given, Mapping):
        raise mistake(f"priors must map parameter names to distributions, not {given!r}.")
    for name in given:
        require_choice("parameter in priors", name, valid)
    return given
