"""Calling a hand-written Stan function from Python, for those that have no NumPy version."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import stanli

from bayeskit.engines.protocol import Chains
from bayeskit.errors import EngineError
from bayeskit.language.custom import Twin
from bayeskit.language.nodes import Array
from bayeskit.language.stan_source import StanFunction
from bayeskit.resources import template


def stan_twin(source: StanFunction) -> Twin:
    """A twin that runs the Stan code itself, on the embedded engine."""
    entry = source.entry

    @cache
    def program(varying: tuple[bool, ...], shapes: tuple[tuple[int, ...], ...] = ()) -> str:
        return template("call.stan.jinja").render(source=source, varying=varying, shapes=shapes)

    @cache
    def function(varying: tuple[bool, ...]) -> Any:
        return stanli.Function("bayeskit_call", stan_code=program(varying))

    def twin(count: int, args: Sequence[Array], rng: np.random.Generator | None = None) -> Array:
        typed = [np.asarray(a, int if kind.integer else float) for a, kind in zip(args, entry.arguments, strict=True)]
        varying = tuple(len(arg) > 1 for arg in typed)
        given: dict[str, Any] = {f"x{i}": arg if len(arg) > 1 else arg[0] for i, arg in enumerate(typed, 1)}
        try:
            if rng is not None:
                model = stanli.Model(
                    stan_code=program(varying, tuple(a.shape[1:] for a in typed)), data=given | {"count": count}
                )
                fit = model.sample(chains=1, warmup=0, samples=1, seed=int(rng.integers(2**31)), refresh=0)
                return Chains.from_columns(fit.names, fit.draws()).values["result"][0, 0]
            if entry.returns in ("real", "int"):
                return np.asarray(function(varying)(given | {"count": count}))
            one = function((False,) * len(typed))
            return np.array([one({f"x{i}": a[n % len(a)] for i, a in enumerate(typed, 1)}) for n in range(count)])
        except (RuntimeError, ValueError) as error:
            raise EngineError(f"Calling the Stan function {entry.name} failed: {error}") from None

    return twin
