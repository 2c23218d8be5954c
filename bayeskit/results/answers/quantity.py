"""What `scale=` asks for: an outcome's mean, its linear predictor, or one parameter of its distribution."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayeskit.errors import ModelError, listing, mistake, require_choice
from bayeskit.language import expectation, terms
from bayeskit.language.dataset import Dataset
from bayeskit.language.evaluate import Evaluator
from bayeskit.language.graph import Graph, Variable
from bayeskit.language.nodes import ROWS, Array, Dim, Node, Shape
from bayeskit.results import labelled
from bayeskit.results.scenario import spans_rows
from bayeskit.results.source import Source

_INVERSE_LINKS = ("exp", "inv_logit", "Phi", "softmax")


def _of_family(graph: Graph, outcome: Variable) -> dict[str, Node]:
    """Its arguments by name; and as "link" its location, or else its first unknown one, before any inverse link."""
    family, args = expectation.as_drawn(outcome)
    named = dict(zip(family.arguments, args, strict=True))
    unknown = [] if family.components else [node for node in args if not graph.is_data(node)]
    by_row = [node for node in unknown if ROWS in node.shape]
    for node in [args[family.location]] if family.location is not None else (by_row or unknown)[:1]:
        inner = graph.resolve(node)
        named["link"] = inner.args[0] if inner.op.name in _INVERSE_LINKS else node
    return named


@dataclass(frozen=True)
class Quantity:
    source: Source
    outcome: Variable
    #: An expression; or None for the mean of the outcome's distribution.
    node: Node | None

    @classmethod
    def available(cls, source: Source, outcome: Variable) -> dict[str, Quantity]:
        """By the name that `scale=` takes."""
        named = source.predictors.parameters.get(outcome.name) or _of_family(source.declared, outcome)
        return {name: cls(source, outcome, node) for name, node in {"response": None, **named}.items()}

    @classmethod
    def of_each(cls, source: Source, scale: str) -> list[Quantity]:
        """For every outcome that has it."""
        each = [cls.available(source, outcome) for outcome in source.declared.having("observed")]
        if not each:
            raise ModelError("This model observes nothing, so it has no expected values. See its summary().")
        require_choice("scale", scale, dict.fromkeys(name for own in each for name in own))
        found = [own[scale] for own in each if scale in own]
        if joint := [own.outcome.name for own in found if own.node is None and spans_rows(own.outcome)]:
            raise ModelError(
                f"All the rows of {joint[0]!r} are one draw, so their mean ignores what the other rows say. "
                "Use predict(data) for further rows, or states() for a DynamicLinear series."
            )
        return found

    @classmethod
    def by_row(cls, source: Source, scale: str, outcome: str | None) -> Quantity:
        """For one outcome that has a value in each row."""
        found = {own.outcome.name: own for own in cls.of_each(source, scale) if own.outcome.shape[:1] == (ROWS,)}
        if not found:
            raise ModelError("No outcome of this model has a value for each row. See expected().")
        if outcome is None and len(found) > 1:
            raise mistake(f"The model has the outcomes {listing(map(repr, found))}. Choose one with outcome=.")
        require_choice("outcome", name := next(iter(found)) if outcome is None else outcome, found)
        return found[name]

    @property
    def needed(self) -> list[Node]:
        return [self.node] if self.node else list(expectation.as_drawn(self.outcome)[1])

    @property
    def row_weights(self) -> Array:
        """How many times each fitted row counts in the outcome's likelihood."""
        by_cell = self.source.weights(self.outcome)
        return by_cell.reshape(len(by_cell), -1).mean(axis=1)

    @property
    def has_categories(self) -> bool:
        return self.node is None and self.outcome.categories is not None

    @property
    def shape(self) -> Shape:
        outcome = self.outcome
        if self.node is None:
            return (*outcome.shape, outcome.categories) if outcome.categories else outcome.shape
        is_by_row = self.node.shape[: len(outcome.batch)] == outcome.batch
        return self.node.shape if is_by_row else (*outcome.batch, *self.node.shape)

    def __call__(self, at: Evaluator) -> Array:
        """By draw, and then along `shape`."""
        if self.node is None:
            return expectation.mean(self.outcome, at)
        values = terms.against_batch(at(self.node), len(self.shape), 0)
        return np.broadcast_to(values, (len(values), *at.data.shape(self.shape)))

    def axes(self, data: Dataset) -> dict[str, Array]:
        """The name and the labels of each of its axes. Categories have the user's own labels."""
        source, names = self.source, labelled.Axes(self.source.declared)
        known, axes = set(source.declared.dims()), dict[str, Array]()
        for position, dim in enumerate(self.shape[: -1 if self.has_categories else None]):
            name = names[dim] if dim.name and dim in known else f"{self.outcome.name}_dim_{position}"
            axes[labelled.unused(name, axes)] = data.coordinate(dim)
        if self.has_categories:
            is_alone = sum(each.categories is not None for each in source.declared.having("observed")) == 1
            name = labelled.unused(
                "category" if is_alone else f"{self.outcome.name}_category", [*axes, self.outcome.name]
            )
            axes[name] = self._categories(self.shape[-1], data)
        return axes

    def _categories(self, dim: Dim, data: Dataset) -> Array:
        own = self.source.presentation.categories(self.source.data).get(self.outcome.name)
        return own if own is not None else data.coordinate(dim) if dim.labels else 1 + np.arange(data.size(dim))
