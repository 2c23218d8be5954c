"""Calling a hand-written Stan function from Python, for those that have no NumPy version."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import stanli

from bayeskit.engines.protocol import Chains
from bayeskit.errors import EngineError
from bayeskit.language.nodes import Array
from bayeskit.language.stan_source import StanFunction
from bayeskit.resources import template

#: stanli unrolls a program's loops, in memory that grows faster than their length.
_CALLS_AT_ONCE = 2000


class StanTwin:
    """A twin that runs the Stan code itself, on the embedded engine."""

    def __init__(self, source: StanFunction) -> None:
        self._source = source
        self._functions: dict[tuple[bool, ...], Any] = {}
        # A direct call is quicker, but cannot draw, solve an ODE or call a void function.
        self._needs_program = source.entry.name.endswith("_rng")

    def __call__(
        self, count: int, args: Sequence[Array], shape: tuple[int, ...], rng: np.random.Generator | None
    ) -> Array:
        entry = self._source.entry
        typed = [np.asarray(a, int if kind.integer else float) for a, kind in zip(args, entry.arguments, strict=True)]
        try:
            return self._in_program(count, typed, shape, rng) if self._needs_program else self._directly(count, typed)
        except (RuntimeError, ValueError, KeyError) as error:
            if "unsupported" in str(error) and not self._needs_program:
                self._needs_program = True
                return self(count, args, shape, rng)
            raise EngineError(f"Calling the Stan function {entry.name} failed: {error}") from None

    def _code(self, varying: tuple[bool, ...], **sizes: Any) -> str:
        return template("call.stan.jinja").render(source=self._source, varying=varying, **sizes)

    def _function(self, varying: tuple[bool, ...]) -> Any:
        if varying not in self._functions:
            self._functions[varying] = stanli.Function("bayeskit_call", stan_code=self._code(varying))
        return self._functions[varying]

    def _directly(self, count: int, args: list[Array]) -> Array:
        if self._source.entry.returns in ("real", "int"):
            return np.asarray(self._function(tuple(len(arg) > 1 for arg in args))(_stacked(count, args)))
        one = self._function((False,) * len(args))
        return np.array([one({f"x{i}": a[n % len(a)] for i, a in enumerate(args, 1)}) for n in range(count)])

    def _in_program(
        self, count: int, args: list[Array], shape: tuple[int, ...], rng: np.random.Generator | None
    ) -> Array:
        if count > _CALLS_AT_ONCE:
            cuts = [slice(start, min(start + _CALLS_AT_ONCE, count)) for start in range(0, count, _CALLS_AT_ONCE)]
            parts = [(cut.stop - cut.start, [arg[cut] if len(arg) > 1 else arg for arg in args]) for cut in cuts]
            return np.concatenate([self._in_program(*part, shape, rng) for part in parts])
        code = self._code(tuple(len(arg) > 1 for arg in args), shapes=[arg.shape[1:] for arg in args], result=shape)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about the interpreter's speed
            model = stanli.Model(stan_code=code, data=_stacked(count, args))
        fit = model.sample(chains=1, warmup=0, samples=1, seed=int(rng.integers(2**31)) if rng else 1, refresh=0)
        return Chains.from_columns(fit.names, fit.draws()).values["result"][0, 0]


def _stacked(count: int, args: list[Array]) -> dict[str, Any]:
    return {"count": count} | {f"x{i}": arg if len(arg) > 1 else arg[0] for i, arg in enumerate(args, 1)}
