"""A likelihood over many rows as a reduce_sum, so that one chain can use several cores."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from bayeskit.compiler.emit import Block, Emitter
from bayeskit.compiler.lines import Line, lay_out
from bayeskit.compiler.statements import Statements
from bayeskit.language.distributions.continuous import Flat
from bayeskit.language.graph import Graph, Variable
from bayeskit.language.nodes import ROWS, SIZE, VARIABLE, Node, node, number, walk
from bayeskit.language.shapes import is_rowwise
from bayeskit.language.stan_source import definitions
from bayeskit.language.validation import integer_positions


def _slice_graph(graph: Graph, item: Variable) -> tuple[Graph, dict[Node, Variable]] | None:
    """The likelihood alone, in terms of what it is given: whole arrays by row, and all that does not vary by row."""

    def inner(part: Node) -> Sequence[Node]:
        return graph.children(part) if ROWS in part.shape and not graph.is_data(part) else ()

    parts = list(walk([item.subject, *item.args], inner))
    whole = {part.args[i] for part in parts if inner(part) for i in integer_positions(part)}
    whole |= {arg for arg, domain in zip(item.args, item.law.domains, strict=True) if domain.integer}
    whole |= {item.subject} if item.law.discrete else set()
    given: dict[Node, Variable] = {}
    made: dict[Node, Node] = {}
    for part in parts:
        declared = graph[part.detail] if part.op is VARIABLE else None
        if inner(part):
            if not declared and not is_rowwise(part):
                return None
            made[part] = (
                made[inner(part)[0]]
                if declared
                else node(part.op, [made[a] for a in part.args], part.shape, part.detail)
            )
        elif part.op is SIZE or number(part) is not None:
            made[part] = part
        elif ROWS in part.shape[1:] or (part in whole and not declared):
            return None
        else:
            name, levels = (
                (declared.name, declared.levels) if declared else (graph.unused_name(f"part{len(given)}"), None)
            )
            # What is not a whole number counts as a parameter, so that no work is moved to transformed data.
            role = "factor" if levels and part in whole else "data" if part in whole else "parameter"
            given[part] = Variable(name, role, part.shape, Flat if role == "parameter" else None, levels=levels)  # type: ignore[arg-type]
            made[part] = given[part].node
    term = replace(
        item,
        name=graph.unused_name("slice"),
        role="term",
        value=made[item.subject],
        args=tuple(made[a] for a in item.args),
    )
    return Graph(graph.name, (*given.values(), term)), given


def threaded(emitter: Emitter, item: Variable, block: Block, threads: int) -> bool:
    """Add the variable's density as a reduce_sum, if it is a plain sum over the rows."""
    plain = item.family is not None and item.batch == item.shape == (ROWS,) and not item.truncated
    found = _slice_graph(emitter.graph, item) if plain else None
    if found is None:
        return False
    graph, given = found
    term, kind = graph.variables[-1], "lpmf" if item.law.discrete else "lpdf"
    own = Emitter(graph, term.inputs(), reserved=["start", "end", "rows_here"])
    body = Block(own.count(term.inputs()))
    Statements(own, term, body).sampling()
    left, tilde, call = body.lines[-1].text.partition(" ~ ")
    _, inputs = own.inputs.finish()
    sizes = {name: entry.value.detail for name, entry in inputs.items() if entry.value.op is SIZE}
    if not tilde or own.transformed_data.lines or not inputs.keys() <= {*sizes, *own.own.values()}:
        return False

    formal = [f"int {name}" for name, dim in sizes.items() if dim != ROWS]
    actual = [emitter.inputs.size(dim) for dim in sizes.values() if dim != ROWS]
    lines = [Line(own.inputs.size(ROWS), type="int", value="end - start + 1")]
    for part, variable in given.items():
        name, integer = own.own[variable.name], variable.role != "parameter"
        passed = own.names.take(f"all_{name}") if ROWS in part.shape else name
        formal.append(
            f"{('int', 'array[] int')[part.rank] if integer else ('real', 'vector', 'matrix')[part.rank]} {passed}"
        )
        actual.append(
            emitter.inputs.column(variable.name) if variable.role == "factor"
            else (emitter.integer(part) if integer else emitter.named(part, block)).text
        )  # fmt: skip
        if ROWS in part.shape:
            size = [own.inputs.size(ROWS), *[f"cols({passed})"] * (part.rank - 1)]
            declared = (
                f"array[{size[0]}] int" if integer else f"{('vector', 'matrix')[part.rank - 1]}[{', '.join(size)}]"
            )
            lines.append(Line(name, type=declared, value=f"{passed}[start:end]"))
    family, _, arguments = call.partition("(")
    density = f"{family}_{kind}({left}{' | ' * (arguments != ')')}{arguments}"
    lines += [*body.lines[:-1], Line(f"return {density}")]
    name = emitter.names.take(f"{emitter.own[item.name]}_slice")
    head = f"real {name}(array[] int rows_here, int start, int end, {', '.join(formal)}) {{"
    emitter.functions |= own.functions | dict.fromkeys(definitions("\n".join([head, *lay_out(lines), "}"])))
    # Fixed slices keep the draws the same from run to run. With many small ones, stanli would use one thread.
    rows = f"zeros_int_array({emitter.inputs.size(ROWS)}), {emitter.inputs.size(ROWS)} %/% {threads} + 1"
    block.lines.append(Line(f"target += reduce_sum_static({name}, {rows}, {', '.join(actual)})"))
    return True
