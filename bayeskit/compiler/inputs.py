"""The data block: sizes, columns and Stan's types."""

from __future__ import annotations

import numpy as np

from bayeskit.compiler.lines import Line
from bayeskit.compiler.names import Names, quoted
from bayeskit.compiler.program import Input
from bayeskit.language import nodes, shapes
from bayeskit.language.graph import GIVEN, Graph, Variable
from bayeskit.language.layout import structure
from bayeskit.language.nodes import ROWS, VARIABLE, Dim, Node, Shape, constant, number
from bayeskit.language.validation import integer_positions


def literal(value: float) -> str:
    return str(int(value)) if value % 1 == 0 and abs(value) < 1e9 else repr(value)


def from_one(positions: Node) -> Node:
    """Positions as Stan counts them."""
    return shapes.elementwise("add", positions, constant(1))


def is_array_of_vectors(item: Variable) -> bool:
    return item.family is not None and item.family.support.rank == 1 and len(item.shape) == 2


def limits(lower: str | None, upper: str | None) -> str:
    parts = [f"{word}={text}" for word, text in (("lower", lower), ("upper", upper)) if text is not None]
    return f"<{', '.join(parts)}>" if parts else ""


class Inputs:
    """Collects what the program asks for, so that the data block declares nothing unused."""

    def __init__(self, graph: Graph, names: Names, own: dict[str, str]) -> None:
        self._graph, self._names, self._own = graph, names, own
        self._sizes: dict[Dim, str] = {}
        self._used: set[str] = set()
        self._derived: dict[tuple[Node, bool], str] = {}
        self._lower: dict[str, float] = {}
        self.integers = {item.name for item in graph.having("observed") if item.law.discrete}
        whole = [part.args[i] for part in graph.nodes() if part.op.source for i in integer_positions(part)]
        for item in [item for item in graph.variables if item.family]:
            whole += [item.subject] * item.law.discrete
            for arg, domain in zip(item.args, item.law.domains, strict=True):
                whole += [arg] * domain.integer
                if arg.op is VARIABLE and domain.lower is not None:
                    self._lower[arg.detail] = domain.lower
        self.integers |= {arg.detail for arg in whole if arg.op is VARIABLE and graph[arg.detail].role == "data"}

    def size(self, dim: Dim) -> str:
        if dim.size is not None:
            return str(dim.size)
        if dim not in self._sizes:
            self._sizes[dim] = self._names.take("N" if dim == ROWS else f"N_{dim.name}")
        return self._sizes[dim]

    def type(self, shape: Shape, integer: bool = False, bounds: str = "") -> str:
        sizes = ", ".join(map(self.size, shape))
        if integer:
            return f"array[{sizes}] int{bounds}" if shape else f"int{bounds}"
        return f"{('real', 'vector', 'matrix')[len(shape)]}{bounds}" + (f"[{sizes}]" if shape else "")

    def declared(self, item: Variable, bounds: str = "") -> str:
        """The type of one of the graph's variables."""
        kind = structure(item)
        if kind in ("real", "integer") and not is_array_of_vectors(item):
            return self.type(item.shape, item.name in self.integers, bounds)
        own = f"{f'vector{bounds}' if kind == 'real' else kind}[{self.size(item.shape[-1])}]"
        return f"array[{self.size(item.shape[0])}] {own}" if is_array_of_vectors(item) else own

    def column(self, name: str) -> str:
        self._used.add(name)
        return self._own[name]

    def derived(self, item: Node, integer: bool, wanted: str) -> str:
        """An input that Python works out: Stan cannot turn reals into whole numbers everywhere."""
        if (item, integer) not in self._derived:
            self._derived[item, integer] = self._names.take(wanted)
        return self._derived[item, integer]

    def _column(self, item: Variable) -> tuple[str, Input]:
        source = f"column {quoted(item.name)}" if self._own[item.name] != item.name else ""
        if item.levels is not None:
            meaning = ", ".join(filter(None, [item.doc or "level, counted from 1", source]))
            bounds = limits("1", self.size(item.levels))
            return self.type(item.shape, True, bounds), Input(from_one(item.node), True, meaning)
        low, high = map(number, item.bounds())
        low = self._lower.get(item.name) if low is None else low
        whole = item.name in self.integers
        low, high = (v if v is None or not whole else float(f(v)) for v, f in ((low, np.ceil), (high, np.floor)))
        bounds = limits(*(None if value is None else literal(value) for value in (low, high)))
        usual = "outcome" if item.role == "observed" else "predictor" if item.shape else "known value"
        return self.declared(item, bounds), Input(
            item.node, whole, ", ".join(filter(None, [item.doc or usual, source]))
        )

    def finish(self) -> tuple[list[Line], dict[str, Input]]:
        """The declarations, and what to pass for each. Call it after every other block."""
        entries = {self._own[v.name]: self._column(v) for v in self._graph.having(*GIVEN) if v.name in self._used}
        for (item, integer), name in self._derived.items():
            columns = ", ".join(map(quoted, sorted(self._graph.roots(item))))
            meaning = f"worked out from {columns}" if columns else "fixed numbers of the model"
            entries[name] = self.type(item.shape, integer), Input(item, integer, meaning)
        order = self._graph.dims()
        sizes = {
            self._sizes[dim]: ("int<lower=1>", Input(nodes.size(dim), True, _counted(dim)))
            for dim in sorted(self._sizes, key=lambda dim: (dim != ROWS, order.index(dim)))
        }
        entries = sizes | entries
        lines = [Line(name, item.meaning, type=kind) for name, (kind, item) in entries.items()]
        return lines, {name: item for name, (_, item) in entries.items()}


def _counted(dim: Dim) -> str:
    return "number of rows" if dim == ROWS else f"{'levels' if dim.kind == 'factor' else 'size'} of {dim.name}"
