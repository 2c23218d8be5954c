"""A graph running on an engine, checked against NumPy."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from bayeskit import engines
from bayeskit.compiler import Program, compile_graph
from bayeskit.errors import EngineError, ModelError, warn
from bayeskit.language.dataset import Dataset, Values
from bayeskit.language.graph import Graph
from bayeskit.language.layout import Layout
from bayeskit.language.nodes import Array

T = TypeVar("T")


@dataclass(frozen=True)
class Posterior:
    """A posterior as a function of free numbers."""

    program: Program
    layout: Layout
    target: engines.Target

    @classmethod
    def load(cls, engine: str, graph: Graph, data: Dataset, threads: int = 1) -> Posterior:
        program = compile_graph(graph, "parameters", threads)
        target = engines.load(engine, program.code, program.stan_data(data))
        return cls(program, Layout(graph, data, target.stick_breaking), target)

    def starts(self, points: Array) -> list[Values]:
        """Points as the constrained values that an engine starts from."""
        values = self.program.to_stan(self.layout.constrain(points)[0])
        return [{name: value[i] for name, value in values.items()} for i in range(len(points))]

    def points(self, values: Values) -> Array:
        """The free numbers of an engine's (chain, draw) output."""
        ours = self.program.from_stan(values)
        flat = self.layout.unconstrain({name: value.reshape(-1, *value.shape[2:]) for name, value in ours.items()})
        return flat.reshape(*next(iter(ours.values())).shape[:2], -1)

    def heights(self, points: Array) -> Array:
        """The log density alone, for methods that ask often. CmdStan starts a process each time, so NumPy stands in."""
        found = (
            self.target.log_density(points)[0] if self.target.name == "embedded" else self.layout.log_density(points)
        )
        return np.where(np.isfinite(found), found, -np.inf)

    def check(self, points: Array, gradient: bool = True) -> None:
        """Require the engine's log density to equal NumPy's at these points, up to a constant."""
        expected = self.layout.log_density(points)
        found, gradients = self.target.log_density(points)
        gaps = found - expected if np.isfinite([found, expected]).all() else np.array([0, np.inf])
        # An ODE solver's error grows with the distance between points, and rounding with the total.
        allowed = 1e-4 + 1e-5 * np.ptp(expected) + 1e-10 * np.abs(expected).max() if np.isfinite(gaps).all() else 0
        if gradient and np.ptp(gaps) <= allowed and not np.isfinite(gradients).all():
            raise ModelError(
                "The log density has no finite gradient at a starting point. Look for a square root, power or "
                "logarithm of something that can be exactly zero, and guard it with bk.where; or fit with "
                'method="metropolis".'
            )
        if not np.ptp(gaps) <= allowed:
            custom = any(item.op.source for item in self.program.graph.nodes())
            custom = custom or any(item.family and item.family.source for item in self.program.graph.variables)
            hint = " Check that each hand-written Stan function equals its NumPy version." * custom
            raise EngineError(
                f"The {self.target.name} engine failed its check: its log density is {found.round(4).tolist()} "
                f"where NumPy gives {expected.round(4).tolist()}, which is not a constant apart.{hint}"
            )


def with_fallback(engine: str, attempt: Callable[[str, Callable[[], None]], T]) -> T:
    """`attempt(engine, loaded)`; if that engine is at fault, the same on the other.

    The attempt calls `loaded` once its program has loaded, which is when a move is announced.
    """
    if engine == "cmdstan":
        from bayeskit.engines import builds

        builds.find()  # one that is asked for and missing is the user's to mend
    try:
        return attempt(engine, lambda: None)
    except EngineError as fault:
        other = next(name for name in engines.ENGINES if name != engine)
        try:
            return attempt(other, partial(warn, f"{fault} Moving to the {other} engine."))
        except EngineError as second:
            raise EngineError(f"{fault}\nThe {other} engine could not take over. {second}") from None


def on_working_engine(engine: str, graph: Graph, data: Dataset, work: Callable[[Posterior], T], threads: int = 1) -> T:
    """Do `work` with the graph on the chosen engine, or failing that on the other."""

    def attempt(name: str, loaded: Callable[[], None]) -> T:
        posterior = Posterior.load(name, graph, data, threads)
        try:
            loaded()
            return work(posterior)
        finally:
            posterior.target.close()

    return with_fallback(engine, attempt)
