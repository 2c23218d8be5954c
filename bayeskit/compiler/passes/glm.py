"""bernoulli_logit(a + X * b) as bernoulli_logit_glm(X, a, b), and the like, whose gradients Stan has in closed form."""

from __future__ import annotations

from dataclasses import replace

from bayeskit.language import shapes
from bayeskit.language.dataset import Dataset
from bayeskit.language.distributions.continuous import Normal
from bayeskit.language.distributions.discrete import LINKED, Bernoulli, NegBinomial2, Poisson
from bayeskit.language.family import MATRIX, REAL, VECTOR, Family
from bayeskit.language.graph import Graph, Variable
from bayeskit.language.nodes import ROWS, Array, Node, constant


def _glm(family: Family, stan: str) -> Family:
    def logpdf(y: Array, x: Array, alpha: Array, beta: Array, *rest: Array) -> Array:
        return family.logpdf(y, alpha + beta[:, 0] @ x[0, 0].T, *rest)

    arguments = {"x": MATRIX, "alpha": REAL, "beta": VECTOR} | dict(list(family.arguments.items())[1:])
    return Family(f"{family.name}GLM", stan, arguments, family.support, logpdf, None)


_LINKED = [linked for (family, _), (_, linked) in LINKED.items() if family in (Bernoulli, Poisson, NegBinomial2)]
_GLMS = {family: _glm(family, f"{family.stan}_glm") for family in _LINKED} | {Normal: _glm(Normal, "normal_id_glm")}


def _split(graph: Graph, item: Node, depth: int = 20) -> tuple[Node, Node, Node] | None:
    """X, the rest of the sum, and b."""
    item = graph.resolve(item)
    if item.op.name == "matmul" and item.shape == (ROWS,) and graph.is_data(item.args[0]) and item.args[1].rank == 1:
        return None if graph.is_data(item) else (item.args[0], constant(0), item.args[1])
    for one, other in (item.args, item.args[::-1]) if item.op.name == "add" and depth else ():
        if not graph.is_data(one) and (found := _split(graph, one, depth - 1)):
            return found[0], shapes.elementwise("add", found[1], other), found[2]
    return None


def fuse_glm(graph: Graph, _: Dataset | None) -> Graph:
    def fused(item: Variable) -> list[Variable]:
        plain = item.role == "observed" and item.shape == (ROWS,) and not (item.truncated or item.restated)
        found = _split(graph, item.args[0]) if plain and item.family in _GLMS else None
        if found is None:
            return [item]
        name, args = graph.unused_name(f"{item.name}_glm"), (*found, *item.args[1:])
        return [
            replace(item, restated=True),
            Variable(name, "term", item.shape, _GLMS[item.law], args, value=item.node),
        ]

    return graph.expanding(fused)
