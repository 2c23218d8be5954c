"""A graph as plain JSON values, and back.

Saved fits hold this form, so the names of operations, families and fields must keep their meaning.
Python versions of hand-written Stan functions are not saved; the reader supplies stand-ins.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import asdict
from typing import Any

from bayeskit.language import censoring, custom, distributions, mixture, nodes  # noqa: F401  (importing registers the families)
from bayeskit.language.family import FAMILIES, Family
from bayeskit.language.graph import Graph, Variable
from bayeskit.language.nodes import CONSTANT, SIZE, VARIABLE, Dim, Node, walk
from bayeskit.language.operations import OPERATIONS
from bayeskit.language.stan_source import StanFunction, definitions

_LEAVES = {op.name: op for op in (VARIABLE, CONSTANT, SIZE)}
_NODE_FIELDS = ("lower", "upper", "value", "start")
_PLAIN_FIELDS = ("name", "role", "ordered", "knee", "reported", "doc")


class _Numbering(dict[Any, int]):
    def __missing__(self, key: Hashable) -> int:
        self[key] = len(self)
        return self[key]


def to_json(graph: Graph) -> dict[str, Any]:
    dims, sources, numbers = _Numbering(), _Numbering(), _Numbering()
    roots = [
        part for item in graph.variables for part in (*item.args, *(getattr(item, f) for f in _NODE_FIELDS)) if part
    ]

    def node(item: Node) -> dict[str, Any]:
        numbers[item] = len(numbers)
        return {
            "op": sources[item.op.source] if item.op.source else item.op.name,
            "args": [numbers[arg] for arg in item.args],
            "shape": [dims[dim] for dim in item.shape],
            "detail": dims[item.detail] if item.op is SIZE else item.detail,
        }

    def family(law: Family) -> Any:
        if law.components:
            return {"mixture": [family(part) for part in law.components]}
        if law.uncensored:
            return {"censored": family(law.uncensored)}
        return (
            {"source": sources[law.source], "lower": law.support.lower, "upper": law.support.upper}
            if law.source and FAMILIES.get(law.name) is not law
            else law.name
        )

    def variable(item: Variable) -> dict[str, Any]:
        entry = {name: getattr(item, name) for name in _PLAIN_FIELDS}
        entry |= {name: numbers[part] for name in _NODE_FIELDS if (part := getattr(item, name))}
        entry |= {"shape": [dims[dim] for dim in item.shape], "args": [numbers[arg] for arg in item.args]}
        return entry | {"family": item.family and family(item.family), "levels": item.levels and dims[item.levels]}

    document = {"name": graph.name, "doc": graph.doc, "nodes": [node(item) for item in walk(roots)]}
    document["variables"] = [variable(item) for item in graph.variables]
    document["dims"] = [asdict(dim) for dim in dims]
    document["sources"] = [{"entry": s.library.index(s.entry), "library": [d.text for d in s.library]} for s in sources]
    return document


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, (list, tuple)) else value


def from_json(document: dict[str, Any], twins: custom.TwinMaker) -> Graph:
    dims = [Dim(**{name: _frozen(value) for name, value in entry.items()}) for entry in document["dims"]]
    libraries = [tuple(definitions(text)[0] for text in entry["library"]) for entry in document["sources"]]
    sources = [
        StanFunction(lib[entry["entry"]], lib) for lib, entry in zip(libraries, document["sources"], strict=True)
    ]
    operations: dict[Any, nodes.Operation] = OPERATIONS | _LEAVES
    made: list[Node] = []
    for entry in document["nodes"]:
        if isinstance(entry["op"], int) and entry["op"] not in operations:
            operations[entry["op"]] = custom.operation(sources[entry["op"]], twins(sources[entry["op"]]))
        op = operations[entry["op"]]
        detail = dims[entry["detail"]] if op is SIZE else _frozen(entry["detail"])
        made.append(nodes.node(op, [made[i] for i in entry["args"]], tuple(dims[i] for i in entry["shape"]), detail))

    def family(entry: Any, args: tuple[Node, ...] = ()) -> Family:
        if isinstance(entry, str):
            return FAMILIES[entry]
        if "censored" in entry:
            return censoring.family_of(family(entry["censored"]))
        if "mixture" in entry:
            return mixture.family_of([family(part) for part in entry["mixture"]], args)
        return custom.distribution(sources[entry["source"]], twins, entry["lower"], entry["upper"])

    def variable(entry: dict[str, Any]) -> Variable:
        args = tuple(made[i] for i in entry["args"])
        fields = {name: entry[name] for name in _PLAIN_FIELDS} | {f: made[entry[f]] for f in _NODE_FIELDS if f in entry}
        return Variable(
            shape=tuple(dims[i] for i in entry["shape"]),
            family=entry["family"] and family(entry["family"], args),
            args=args,
            levels=None if entry["levels"] is None else dims[entry["levels"]],
            **fields,
        )

    return Graph(document["name"], tuple(map(variable, document["variables"])), document["doc"])
