"""A model in notation, with the user's own names, for a reader who has no Python."""

from __future__ import annotations

from bayeskit.compiler.inputs import literal
from bayeskit.compiler.lines import wrap
from bayeskit.compiler.names import quoted
from bayeskit.language import nodes
from bayeskit.language.graph import Graph, Variable
from bayeskit.language.nodes import ATOM, CONSTANT, PREFIX, SIZE, VARIABLE, Code, Node, walk


def _name(name: str) -> str:
    return name if name.isidentifier() else quoted(name)


def expression(root: Node) -> str:
    codes: dict[Node, Code] = {}
    for item in walk([root]):
        if item.op is VARIABLE:
            text, level = _name(item.detail), ATOM
        elif item.op is SIZE:
            text, level = f"size({_name(str(item.detail))})", ATOM
        elif (value := nodes.number(item)) is not None:
            text, level = literal(float(f"{value:.10g}")), PREFIX if value < 0 else ATOM
        elif item.op is CONSTANT:
            text, level = f"[{', '.join(f'{x:g}' for x in item.detail[:9])}{', ...' * (len(item.detail) > 9)}]", ATOM
        elif item.op.name == "expand":
            text, level, _ = codes[item.args[0]]
        else:
            text, level = item.op.stan(item, *(codes[arg] for arg in item.args))
        codes[item] = Code(text if len(text) < 2000 else "(...)", level, item.rank)
    return codes[root].text


def _statement(item: Variable) -> str:
    axes = ", ".join(_name(dim.name) if dim.name else f"1:{dim.size}" for dim in item.shape)
    left = _name(item.name) + (f"[{axes}]" if axes else "")
    if item.family is None:
        return f"{left} = {expression(item.inputs()[0])}"
    text = f"{left} ~ {item.family.name}({', '.join(map(expression, item.args))})"
    text += "".join(
        f", {word} {expression(cut)}" for word, cut in (("above", item.lower), ("below", item.upper)) if cut
    )
    return text + ", ordered" * item.ordered + ", drawn after the fit" * (item.role == "generated")


def notation(graph: Graph) -> list[str]:
    """One statement for each quantity that matters to the density or is reported."""
    used = set(graph.walk(part for item in graph.variables if item.family for part in item.inputs()))
    shown = [item for item in graph.variables if item.family or (item.value and (item.reported or item.node in used))]
    return [line for item in shown for line in wrap(_statement(item), 0)]
