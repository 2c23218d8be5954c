"""The look that all of bayeskit's own figures share."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayeskit.language.nodes import Array

MODEL, DATA, ALERT, SECOND = "#1f6fb2", "#30343b", "#c8402f", "#d98a1f"


def panels(
    count: int = 1, columns: int = 3, size: tuple[float, float] = (3.2, 2.4), **options: Any
) -> tuple[Figure, list[Axes]]:
    """A figure with `count` panels, each of this size in inches."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure, grid = plt.subplots(
        rows, columns, figsize=(size[0] * columns, size[1] * rows), squeeze=False, layout="constrained", **options
    )
    for axes in grid.flat[count:]:
        axes.remove()
    for axes in grid.flat[:count]:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, list(grid.flat[:count])


def literal(text: object, most: int = 40) -> str:
    """A user's label as plain text: matplotlib would read dollar signs as mathematics."""
    shown = "".join(letter if letter.isprintable() else " " for letter in str(text))
    return (shown if len(shown) <= most else f"{shown[: most - 1]}…").replace("$", r"\$")


def band(axes: Axes, x: Array, draws: Array, colour: str = MODEL, label: str | None = None) -> None:
    """The median and the central 90% of curves, one in each row of `draws`."""
    low, middle, high = np.nanquantile(draws, [0.05, 0.5, 0.95], axis=0)
    axes.fill_between(x, low, high, color=colour, alpha=0.25, linewidth=0, zorder=3)
    axes.plot(x, middle, color=colour, label=label, zorder=3)


def plain_log_ticks(axes: Axes) -> None:
    """Ticks at 1, 2 and 5 on a logarithmic x axis, written out."""
    low, high = axes.get_xlim()
    axes.xaxis.set_major_locator(
        ticker.LogLocator(subs=(1,) if high > 300 * low else (1, 2, 5)) if high > 4 * low else ticker.MaxNLocator(5)
    )
    axes.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.7g}"))
    axes.xaxis.set_minor_formatter(ticker.NullFormatter())
