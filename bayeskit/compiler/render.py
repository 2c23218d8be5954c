"""Placing a graph's statements in Stan's blocks, and rendering the program."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

from bayeskit.compiler.emit import Block, Emitter
from bayeskit.compiler.inputs import limits
from bayeskit.compiler.lines import Line, comment, lay_out, lay_out_function
from bayeskit.compiler.names import quoted
from bayeskit.compiler.program import Program
from bayeskit.compiler.statements import Statements
from bayeskit.compiler.threads import threaded
from bayeskit.errors import mistake
from bayeskit.language import density
from bayeskit.language.graph import Graph, Variable
from bayeskit.language.nodes import SUM, Node
from bayeskit.resources import template

#: What a program writes besides its parameters: nothing, the reported quantities, or those
#: and the pointwise log likelihood and replicated data.
Outputs = Literal["parameters", "reported", "predictive"]


def _inputs(items: list[Variable]) -> list[Node]:
    return [part for item in items for part in item.inputs()]


def compile_graph(graph: Graph, outputs: Outputs = "reported", threads: int = 1) -> Program:
    """The Stan program for a graph. With several `threads`, likelihoods over the rows go through reduce_sum."""
    if not graph.having("parameter"):
        raise mistake(f"The model {graph.name!r} has no parameters. Declare one with model.param.")
    density_roots = _inputs(graph.in_density())
    needed = set(graph.walk(density_roots))
    reported = [item for item in graph.reported() if item.role != "parameter" and outputs != "parameters"]
    early = [item for item in reported if item.node in needed and not graph.is_data(item.node)]
    late = _with_generated_inputs(graph, [item for item in reported if item not in early])
    predicted = graph.having("observed") if outputs == "predictive" else []
    late_roots = [item.node for item in late] + _inputs([v for v in late if v.role == "generated"] + predicted)

    emitter = Emitter(graph, density_roots + late_roots, reserved=["log_lik"] * bool(predicted))
    parameters = [_parameter(emitter, item) for item in graph.having("parameter")]
    transformed = Block(emitter.count(density_roots), reports=True)
    for item in early:
        emitter.real(item.node, transformed)
    model = _model(emitter, Block(emitter.count(density_roots), transformed), threads)
    generated = Block(emitter.count(late_roots), transformed, reports=True)
    for item in late:
        _report(emitter, item, generated)
    if predicted:
        _predict(emitter, generated)
    data, inputs = emitter.inputs.finish()

    blocks = {
        "data": data,
        "transformed data": emitter.transformed_data.lines,
        "parameters": parameters,
        "transformed parameters": transformed.lines,
        "model": model,
        "generated quantities": _with_locals_hidden(generated.lines),
    }
    code = template("program.stan.jinja").render(
        header=_header(graph),
        functions=_functions(emitter),
        blocks={name: lay_out(lines) for name, lines in blocks.items() if lines or name == "model"},
    )
    return Program(graph, code, emitter.own, inputs)


def _with_generated_inputs(graph: Graph, items: list[Variable]) -> list[Variable]:
    """These variables and the unreported draws that they depend on, in the graph's order."""
    wanted = {item.name for item in items}
    for item in reversed(graph.variables):
        if item.name in wanted:
            wanted |= {name for part in item.inputs() for name in graph.roots(part) if graph[name].role == "generated"}
    return [item for item in graph.variables if item.name in wanted]


def _header(graph: Graph) -> list[list[str]]:
    passes = "; ".join(graph.passes) or "none"
    paragraphs = [graph.name, *graph.doc.split("\n\n"), f"Written by bayeskit. Passes applied: {passes}."]
    return [comment(" ".join(text.split())) for text in paragraphs if text.strip()]


def _functions(emitter: Emitter) -> list[list[str]]:
    signatures = [item.signature for item in emitter.functions]
    for signature in signatures:
        if signatures.count(signature) > 1:
            raise mistake(f"The model uses two different Stan functions named {signature[0]}. Rename one.")
    return [lay_out_function(item.text) for item in emitter.functions]


def _note(emitter: Emitter, item: Variable, usual: str) -> str:
    renamed = quoted(item.name) if emitter.own[item.name] != item.name else ""
    return ", ".join(filter(None, [renamed, item.doc or usual]))


def _parameter(emitter: Emitter, item: Variable) -> Line:
    inline = Block(uses=None)
    bounds = [None if limit is None else emitter.real(limit, inline).within(SUM) for limit in item.bounds()]
    if inline.lines:
        raise mistake(f"The bounds of {item.name!r} are too involved for Stan. Use plain arithmetic.")
    axes = [
        f"{dim.name}: {', '.join(map(str, dim.labels))}" if dim.labels and len(dim.labels) <= 12 else dim.name
        for dim in dict.fromkeys(item.shape)
        if dim.name
    ]
    note = _note(emitter, item, f"{item.law.name} prior") + (f"; by {' and '.join(axes)}" if axes else "")
    return Line(emitter.own[item.name], note, type=emitter.inputs.declared(item, limits(*bounds)))


def _model(emitter: Emitter, block: Block, threads: int) -> list[Line]:
    graph = emitter.graph
    outcomes = {item.name for item in graph.having("observed")}
    stated = [item for item in graph.in_density() if item.family is None or item.family.stan]
    outcomes |= {item.name for item in graph.having("data") if item.restated}
    likelihood = [item for item in stated if graph.roots(item.subject) & outcomes]
    for title, items in (("Priors", [item for item in stated if item not in likelihood]), ("Likelihood", likelihood)):
        block.lines += [Line(comment=title)] * bool(items)
        for item in items:
            if item.family is None:
                block.lines.append(Line(f"target += {emitter.real(item.subject, block).text}", item.doc))
            elif not (threads > 1 and item in likelihood and threaded(emitter, item, block, threads)):
                Statements(emitter, item, block).sampling()
    return block.lines


def _report(emitter: Emitter, item: Variable, block: Block) -> None:
    name = emitter.own[item.name]
    if item.role == "generated":
        note = _note(emitter, item, "drawn after the fit")
        block.lines.append(Line(name, note, type=emitter.inputs.declared(item), output=item.reported))
        if not (statements := Statements(emitter, item, block)).can_draw():
            raise mistake(f"To generate {item.name!r}, define {item.law.stan}_rng.")
        statements.draw(name)
    elif emitter.graph.is_data(item.node):
        value = emitter.real(item.node, block).text
        block.lines.append(Line(name, item.doc, type=emitter.inputs.type(item.shape), value=value, output=True))
    else:
        emitter.real(item.node, block)


def _predict(emitter: Emitter, block: Block) -> None:
    groups = density.units(emitter.graph)
    sizes = ["1" if isinstance(key, str) else " * ".join(map(emitter.inputs.size, key)) for key in groups]
    total = " + ".join(sizes)
    summed = any(len(item.batch) == 2 for group in groups.values() for item in group)
    start = f"rep_vector(0, {total})" * summed
    block.lines.append(Line("log_lik", "pointwise, for LOO", type=f"vector[{total}]", value=start, output=True))
    for position, (key, group) in enumerate(groups.items()):
        for item in group:
            statements = Statements(emitter, item, block)
            statements.log_likelihood(
                "log_lik",
                " + ".join(sizes[:position]),
                item is group[0] and not summed,
                by_cell=not isinstance(key, str) and len(key) == 2,
            )
            if statements.can_draw():
                name = emitter.names.take(f"{emitter.own[item.name].rstrip('_')}_rep")
                block.lines.append(Line(name, "replicated data", type=emitter.inputs.declared(item), output=True))
                statements.draw(name)


def _with_locals_hidden(lines: list[Line]) -> list[Line]:
    """Outputs declared first and the work in an inner scope, if there are locals to keep out of the draws."""
    if all(line.output or not line.type for line in lines):
        return lines
    work = [
        Line(line.text, value=line.value) if line.output else line for line in lines if line.value or not line.output
    ]
    return [*(replace(line, value="") for line in lines if line.output), Line(body=tuple(work))]
