"""One star's photometry, with its mass and age summed out; and the pass that does all stars by tiles."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np

from bayeskit.language import custom, shapes
from bayeskit.language import functions as fn
from bayeskit.language.dataset import Dataset
from bayeskit.language.expressions import Expr
from bayeskit.language.family import MATRIX, REAL, VECTOR, Support, builtin
from bayeskit.language.graph import Graph, Variable
from bayeskit.language.nodes import ROWS, VARIABLE, Array, Dim, Node, node, rewrite
from bayeskit.language.stan_source import StanFunction, definitions
from bayeskit.models.clusters import tiles
from bayeskit.resources import template

_LIBRARY = definitions(template("functions/star.stan.jinja").render())
CELL = Dim("cell")
_NEAR, _PAIR, _END, _SORTED = Dim("near"), Dim("pair"), Dim("end"), Dim("star")
#: Keeps the logarithm finite for a star that is far from every isochrone.
_TINY = 1e-300


def _each_draw(*args: Array) -> list[list[Array]]:
    """The arguments for one draw at a time, without the axis of stars where they have none."""
    return [[arg[d % len(arg)][0] for arg in args] for d in range(max(map(len, args)))]


def field_density(error: Array, field: Array, low: Array, high: Array) -> Array:
    """The share of field stars times their density, which is uniform in each measured band."""
    return field * np.exp(-((error > 0) @ np.log(high - low))) + _TINY


def _logpdf(y: Array, error: Array, correlation: Array, blur: Array, shift: Array, cells: Array, *rest: Array) -> Array:
    (y,), (error,), cells, result = y, error, cells[0, 0], []
    feature = tiles.features(cells)
    layout = [
        (stars, own, feature[:, own])
        for stars, own in tiles.tiles(y, error, cells, shift[:, 0], 1.2 * blur.max() ** 0.5)
    ]
    for own_correlation, own_blur, own_shift, weight, field, low, high in _each_draw(correlation, blur, shift, *rest):
        coefficient = tiles.star_coefficients(y, error, own_correlation, float(own_blur), own_shift)
        total = field_density(error, field, low, high)
        for stars, own, block in layout:
            total[stars] += np.exp(coefficient[stars] @ block) @ weight[own]
        result.append(np.log(total))
    return np.array(result)


def _draw(rng: np.random.Generator, shape: tuple[int, ...], error: Array, *args: Array) -> Array:
    def one(
        correlation: Array,
        blur: Array,
        shift: Array,
        cells: Array,
        weight: Array,
        field: Array,
        low: Array,
        high: Array,
    ) -> Array:
        y, stray = rng.uniform(low, high, shape[1:]), rng.random(shape[1]) < field
        waiting = np.flatnonzero(~stray)
        weight = weight * (cells[:, 0] + shift[0] < high[0] + 6 * np.hypot(blur**0.5, error.max()))
        while len(waiting):  # a member fainter than the limit is not in the catalogue
            noise = error[0, waiting] * (
                rng.standard_normal((len(waiting), shape[2])) @ np.linalg.cholesky(correlation).T
            )
            y[waiting] = rng.choice(cells, len(waiting), p=weight / weight.sum()) + shift + rng.normal(noise, blur**0.5)
            waiting = waiting[y[waiting, 0] > high[0]]
        return y * (error[0] > 0)

    draws = _each_draw(*args)
    return np.array([one(*draws[d % len(draws)]) for d in range(shape[0])])


STAR = builtin(
    "Star", "star",
    {
        "error": VECTOR, "correlation": MATRIX, "blur": REAL, "shift": VECTOR, "cells": MATRIX, "weight": VECTOR,
        "field": REAL, "low": VECTOR, "high": VECTOR,
    },
    Support(rank=1), _logpdf, _draw, source=StanFunction(_LIBRARY[0], _LIBRARY),
)  # fmt: skip


def _tiled_stars(weight: Array, coefficient: Array, stray: Array, feature: Array, *ends: Array) -> float:
    spans = zip(*map(pairwise, ends), strict=True)
    members = np.concatenate([np.exp(coefficient[a:b] @ feature[:, c:d]) @ weight[c:d] for (a, b), (c, d) in spans])
    return float(np.log(members + stray).sum())


_SOURCE = StanFunction(_LIBRARY[1], _LIBRARY)
_TILED_STARS = custom.operation(_SOURCE, custom.python_twin(_SOURCE, _tiled_stars))


def by_tiles(graph: Graph, data: Dataset | None, shifts: Array, floor: float) -> Graph:
    """`shifts` and `floor` are the furthest that the priors allow."""
    item, added = graph["photometry"], []
    _, correlation, blur, shift, _, weight, field, low, high = map(Expr, item.args)
    band, bands = item.shape[1], range(item.shape[1].size or 0)

    def declare(name: str, shape: tuple[Dim, ...], doc: str, levels: Dim | None = None) -> Expr:
        added.append(Variable(name, "factor" if levels else "data", shape, levels=levels, restated=True, doc=doc))
        return Expr(added[-1].node)

    def let(name: str, value: Expr) -> Expr:
        added.append(Variable(name, "defined", value._node.shape, value=value._node, reported=False))
        return Expr(added[-1].node)

    y = declare("star_photometry", (_SORTED, band), "the stars, tile by tile; 0 where not measured")
    error, seen = (
        declare("star_error", (_SORTED, band), "0 where not measured"),
        declare("seen", (_SORTED, band), "1 or 0"),
    )
    near = {
        name: declare(f"near_{name}", (_NEAR, graph[name].shape[1]), graph[name].doc) for name in ("single", "binary")
    }
    feature = declare("feature", (Dim(size=len(bands) * (len(bands) + 3) // 2 + 1), _PAIR), "of each tile's cells")
    cell = declare("pair_cell", (_PAIR,), "which those cells are", _NEAR)
    ends = [declare(f"{name}_end", (_END,), "0, then where each tile ends") for name in ("star", "pair")]

    def on_near_cells(part: Node) -> Node:
        if part.op is VARIABLE:
            return near[part.detail]._node if part.detail in near else part
        return node(part.op, part.args, tuple(_NEAR if dim == CELL else dim for dim in part.shape), part.detail)

    errors, seens = ([matrix[:, a] for a in bands] for matrix in (error, seen))
    gaps = [y[:, a] - shift[a] for a in bands]
    coefficient = let("coefficient", fn.stack(tiles.coefficients(gaps, errors, seens, correlation, blur, let)))
    weight = let("weight", Expr(rewrite(weight._node, on_near_cells)))
    stray = let("stray", field * fn.exp(-(seen @ fn.log(high - low))) + _TINY)
    args = [shapes.index(weight._node, [cell._node]), *(part._node for part in (coefficient, stray, feature, *ends))]
    added.append(Variable("all stars", "term", (), value=node(_TILED_STARS, args)))

    def derive(data: Dataset) -> Dataset:
        given = data.values
        stars, cells = zip(
            *tiles.tiles(given["photometry"], given["error"], given["cells"], shifts, floor), strict=True
        )
        order, pairs = np.concatenate(stars), np.concatenate(cells)
        used, places = np.unique(pairs, return_inverse=True)
        values = {f"star_{name}": given[name][order] for name in ("photometry", "error")}
        values |= {f"near_{name}": given[name][used] for name in near} | {"seen": 1.0 * (given["error"][order] > 0)}
        values |= {"feature": tiles.features(given["cells"][pairs]), "pair_cell": places}
        values |= {
            f"{name}_end": np.cumsum([0, *map(len, parts)]) for name, parts in (("star", stars), ("pair", cells))
        }
        sizes = {_SORTED: data.size(ROWS), _NEAR: len(used), _PAIR: len(pairs), _END: len(stars) + 1}
        return replace(
            data.with_values(values), labels={**data.labels, **{dim: np.arange(n) for dim, n in sizes.items()}}
        )

    variables = (*(replace(v, restated=True) if v is item else v for v in graph.variables), *added)
    return replace(graph, variables=variables, derivations=(*graph.derivations, derive))
