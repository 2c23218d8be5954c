"""Ordinary differential equations, written as Python functions of the model's quantities."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from bayeskit.errors import DataError, mistake
from bayeskit.language import custom, nodes
from bayeskit.language.expressions import Expr, Operand, as_expr, owner_of, stack
from bayeskit.language.nodes import ATOM, PREFIX, Array, Code, Node, walk
from bayeskit.language.stan_source import StanFunction, definitions
from bayeskit.resources import template

#: Blank names, which no model's own quantity can have.
_TIME = nodes.variable("", ())
_MOST_EVALUATIONS = 50_000


@dataclass(frozen=True)
class _Equations:
    """The derivatives in terms of time, the state, and `inputs`: the largest parts that depend on neither."""

    state: list[Node]
    derivatives: list[Node]
    steps: list[Node]
    inputs: list[Node]

    @classmethod
    def of(cls, state: list[Node], derivatives: list[Node]) -> _Equations:
        moving, steps = {_TIME, *state}, []
        for part in walk(derivatives):
            if not moving.isdisjoint(part.args):
                moving.add(part)
                steps.append(part)
        used = [*derivatives, *(arg for part in steps for arg in part.args)]
        if any(part.shape for part in (*steps, *used)):
            raise mistake("An ODE's derivatives must be made of single numbers. Index vectors, as in theta[0].")
        return cls(state, derivatives, steps, [part for part in dict.fromkeys(used) if part not in moving])

    def stan(self, name: str) -> StanFunction:
        codes = {_TIME: Code("t")} | {part: Code(f"y[{i}]") for i, part in enumerate(self.state, 1)}
        for i, part in enumerate(self.inputs, 1):
            value = nodes.number(part)
            codes[part] = Code(f"theta[{i}]") if value is None else Code(repr(value), PREFIX if value < 0 else ATOM)
        for part in self.steps:
            text, level = part.op.stan(part, *(codes[arg] for arg in part.args))
            codes[part] = Code(f"(1.0 * ({text}))") if part.op.looped else Code(text, level)  # never an integer
        own = definitions(
            template("functions/ode.stan.jinja").render(
                name=name, derivatives=[codes[d].text for d in self.derivatives]
            )
        )
        called = [item for part in self.steps if part.op.source for item in part.op.source.needs()]
        return StanFunction(own[-1], (*dict.fromkeys(called), *own))

    def _solve(self, times: Array, start: float, initial: Array, theta: Array) -> Array:
        """All the draws as one system; or, if that fails, in halves, down to NaN for a draw that cannot be solved."""
        from scipy.integrate import solve_ivp

        evaluations = iter(range(_MOST_EVALUATIONS))

        def slope(t: float, y: Array) -> Array:
            next(evaluations)
            values = dict(zip((*self.state, *self.inputs), (*y.reshape(-1, len(theta)), *theta.T), strict=False))
            values[_TIME] = np.full(len(theta), t)
            for part in self.steps:
                values[part] = part.op.numpy(part, *(values[arg] for arg in part.args))
            return np.concatenate([values[part] for part in self.derivatives])

        distinct, place = np.unique(np.maximum(times, start + 1e-10), return_inverse=True)
        try:
            found = solve_ivp(
                slope, (start, distinct[-1]), initial.T.ravel(), "DOP853", distinct, rtol=1e-9, atol=1e-11
            )
            if found.success:
                return found.y.reshape(-1, len(theta), len(distinct)).transpose(1, 2, 0)[:, place]
        except (StopIteration, ValueError):
            pass
        if len(theta) == 1:
            return np.full((1, len(times), len(self.state)), np.nan)
        halves = zip(np.array_split(initial, 2), np.array_split(theta, 2), strict=True)
        return np.concatenate([self._solve(times, start, *half) for half in halves])

    def __call__(
        self, count: int, args: Sequence[Array], shape: tuple[int, ...], rng: np.random.Generator | None
    ) -> Array:
        (times,), (start,), initial, theta = args
        if (wrong := np.diff(times, prepend=start) < 0).any():
            raise DataError(
                f"The ODE's times must rise from its start, {start:g}; row {wrong.argmax()} does not. Sort them."
            )
        return self._solve(times, start, *(np.broadcast_to(part, (count, part.shape[1])) for part in (initial, theta)))


def ode(derivative: Callable[..., Sequence[Operand]], initial: Operand, times: Operand, start: Operand = 0) -> Expr:
    """The solution of an ODE: a matrix with a row for each of the rising `times`, and a column for each state.

    `derivative(t, *state)` returns a list of the states' derivatives, and may use the model's
    parameters. `initial` is the vector of states at the time `start`.
    """
    initial = as_expr(initial)
    if initial._node.rank != 1 or not (count := initial._node.shape[0].size):
        raise mistake("An ODE's initial state must be a list or a vector of fixed size.")
    state = [nodes.variable(" " * (i + 1), ()) for i in range(count)]
    try:
        inspect.signature(derivative).bind(_TIME, *state)
    except TypeError:
        raise mistake(f"An ODE with {count} states needs a function of the time and {count} more arguments.") from None
    result = derivative(*map(Expr, [_TIME, *state]))
    if not isinstance(result, (list, tuple)) or len(result) != count:
        raise mistake(f"An ODE with {count} states needs a function that returns a list of {count} derivatives.")
    slopes = list(map(as_expr, result))
    equations, owner = _Equations.of(state, [slope._node for slope in slopes]), owner_of(slopes)
    name = re.sub(r"[^A-Za-z0-9]+", "_", getattr(derivative, "__name__", "")).strip("_0123456789")
    source = equations.stan("system" if name in ("", "lambda") else name)
    theta = stack([Expr(part, owner) for part in equations.inputs] or [0])
    return custom.Function(custom.operation(source, equations), ("times", "initial"))(times, start, initial, theta)
