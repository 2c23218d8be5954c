"""Finite mixtures, with the component of each value summed out."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np

from bayeskit.errors import mistake
from bayeskit.language import shapes
from bayeskit.language.distributions.continuous import FOLDED, LogNormal, Normal
from bayeskit.language.expressions import Expr, Operand, as_expr, owner_of
from bayeskit.language.family import PROBABILITY, Distribution, Family, Support
from bayeskit.language.nodes import CONSTANT, Array, Node
from bayeskit.language.stan_source import StanFunction, definitions
from bayeskit.resources import template


def Mixture(weights: Operand, components: Sequence[Distribution]) -> Distribution:  # noqa: N802
    """A finite mixture of distributions of one number.

    `weights` is a simplex, or a list with a weight for each component. With two components it
    may instead be the probability of the first, which can vary by row.
    """
    components = list(components)
    if len(components) < 2 or not all(isinstance(part, Distribution) for part in components):
        raise mistake("A mixture needs a list of at least two distributions.")
    families = [part.family for part in components]
    for family in families:
        plain = (
            family.stan
            and not (family.components or family.uncensored)
            and not family.support.rank
            and not any(domain.rank for domain in family.domains)
        )
        if not plain or family.support != families[0].support or isinstance(family.support.upper, str):
            raise mistake("A mixture's components must be proper distributions of one number, with one fixed support.")
    shares = _shares(weights, len(components))
    given = [*shares, *(Expr(arg, part._owner) for part in components for arg in part.args)]
    owner_of([*shares, *components])
    return family_of(families, [value._node for value in given])(*given)


def _shares(weights: Operand, count: int) -> list[Expr]:
    if isinstance(weights, (list, tuple)):
        shares = [as_expr(weight) for weight in weights]
    else:
        whole = as_expr(weights)
        last = whole._node.shape[-1].size if whole._node.shape else None
        keys = [(slice(None), k)[-whole._node.rank :] for k in range(last or 0)]
        shares = [Expr(shapes.index(whole._node, key), whole._owner) for key in keys] if last else [whole, 1 - whole]
    if len(shares) != count:
        raise mistake(f"A mixture of {count} components needs {count} weights, not {len(shares)}.")
    fixed = [np.array(share._node.detail) for share in shares if share._node.op is CONSTANT]
    if len(fixed) == count and not np.allclose(sum(fixed), 1):
        raise mistake("A mixture's weights must sum to 1.")
    return shares


def stan_arguments(family: Family, ours: Sequence[str]) -> list[str]:
    """A family's arguments as Stan takes them."""
    order = range(len(ours)) if family.stan_arguments is None else family.stan_arguments
    return [entry if isinstance(entry, str) else ours[entry] for entry in order]


def family_of(families: list[Family], given: Sequence[Node]) -> Family:
    """The family that mixes these, for arguments like the given ones."""
    count, same = len(families), len(set(families)) == 1
    names = [family.name.lower() if family in FOLDED else str(family.stan) for family in families]
    name = f"{names[0]}_mixture{count if count > 2 else ''}" if same else "_".join([*names, "mixture"])
    own = [[f"{argument}{k}" for argument in family.arguments] for k, family in enumerate(families, 1)]
    arguments = {f"weight{k}": PROBABILITY for k in range(1, count + 1)}
    for family, labels in zip(families, own, strict=True):
        arguments |= dict(zip(labels, family.domains, strict=True))
    code = template("functions/mixture.stan.jinja").render(
        name=name,
        discrete=families[0].discrete,
        parts=[
            {"stan": family.stan, "arguments": stan_arguments(family, labels), "folded": family in FOLDED}
            for family, labels in zip(families, own, strict=True)
        ],
        arguments=arguments,
        ranks={name: arg.rank for name, arg in zip(arguments, given, strict=True)},
        variate={Normal: "y", LogNormal: "log_y"}.get(families[0]) if same else None,
    )
    inherited = [item for family in families if family.source for item in family.source.library]
    own_definitions = definitions(code)

    def split(args: Sequence[Array]) -> Iterator[tuple[Array, Family, list[Array]]]:
        rest = iter(args[count:])
        return (
            (w, family, list(islice(rest, len(family.arguments)))) for w, family in zip(args, families, strict=False)
        )

    def logpdf(y: Array, *args: Array) -> Array:
        terms = [np.log(weight) + family.logpdf(y, *part) for weight, family, part in split(args)]
        is_proper = np.abs(sum(args[:count]) - 1) < 1e-6
        return np.where(is_proper, np.logaddexp.reduce(np.broadcast_arrays(*terms)), np.nan)

    def draw(rng: np.random.Generator, shape: tuple[int, ...], *args: Array) -> Array:
        left, values = rng.random(shape), np.zeros(shape)
        for weight, family, part in split(args):
            sampler: Any = family.draw
            values, left = np.where(left >= 0, sampler(rng, shape, *part), values), left - weight
        return values

    support: Support = families[0].support
    source = StanFunction(own_definitions[0], (*dict.fromkeys(inherited), *own_definitions))
    drawable = all(family.draw for family in families)
    return Family(
        name, name, arguments, support, logpdf, draw if drawable else None, source=source, components=tuple(families)
    )
