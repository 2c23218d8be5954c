"""poisson(exp(x)) as poisson_log(x), and the like: faster, and accurate far out in the tails."""

from __future__ import annotations

from dataclasses import replace

from bayeskit.language.dataset import Dataset
from bayeskit.language.distributions.discrete import LINKED
from bayeskit.language.graph import Graph, Variable


def fuse_links(graph: Graph, _: Dataset | None) -> Graph:
    def fused(item: Variable) -> Variable:
        for (family, link), (position, linked) in LINKED.items():
            if item.role in ("observed", "term") and item.family is family and not item.truncated:
                arg = graph.resolve(item.args[position])
                if arg.op.name == link:
                    return replace(
                        item, family=linked, args=(*item.args[:position], *arg.args, *item.args[position + 1 :])
                    )
        return item

    return graph.expanding(lambda item: [fused(item)])
