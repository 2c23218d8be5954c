"""The built-in operations, one record each."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from bayeskit.language.nodes import ATOM, CHOICE, COMPARISON, POWER, PREFIX, PRODUCT, SUM, Array, Code, Node, Operation

OPERATIONS: dict[str, Operation] = {}
Spelling = Callable[..., tuple[str, int]]


def _register(name: str, numpy: Callable[..., Array], stan: Spelling | None = None, **traits: Any) -> None:
    OPERATIONS[name] = Operation(name, numpy, stan or call(name), **traits)


def call(name: str) -> Spelling:
    """The spelling name(a, b, ...)."""
    return lambda _, *args: (f"{name}({', '.join(arg.text for arg in args)})", ATOM)


def aligned(values: tuple[Array, ...], rank: int) -> list[Array]:
    """Values with axes added so that single numbers broadcast against quantities of this rank."""
    return [value.reshape(value.shape + (1,) * (rank + 1 - value.ndim)) for value in values]


def each_element(function: Callable[..., Any]) -> Callable[..., Array]:
    """The NumPy side of an operation that works element by element."""
    return lambda item, *values: np.asarray(function(*aligned(values, item.rank)), dtype=float)


def _elementwise(name: str, function: Callable[..., Any], stan: Spelling | None = None, looped: bool = False) -> None:
    _register(name, each_element(function), stan, elementwise=True, looped=looped)


def _infix(symbol: str, level: int, dotted: Callable[[Code, Code], Any] = lambda a, b: False) -> Spelling:
    def spell(_: Node, a: Code, b: Code) -> tuple[str, int]:
        # Older Stan binds .* and ./ more tightly than * and /, so leave no doubt.
        left = a.within(level + (level == COMPARISON or (symbol == "/" and "/" in a.text)))
        return f"{left} {'.' if dotted(a, b) else ''}{symbol} {b.within(level + 1)}", level

    return spell


def _power(_: Node, a: Code, b: Code) -> tuple[str, int]:
    return f"{a.within(ATOM)}{' .^ ' if a.rank or b.rank else '^'}{b.within(ATOM)}", POWER


_elementwise("add", np.add, _infix("+", SUM))
_elementwise("subtract", np.subtract, _infix("-", SUM))
_elementwise("multiply", np.multiply, _infix("*", PRODUCT, lambda a, b: a.rank and b.rank))
_elementwise("divide", np.divide, _infix("/", PRODUCT, lambda a, b: b.rank))
_elementwise("power", np.power, _power)
_elementwise("negative", np.negative, lambda _, a: (f"-{a.within(POWER)}", PREFIX))

for _symbol, _compare in {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}.items():
    _elementwise(_symbol, _compare, _infix(_symbol, COMPARISON), looped=True)

_elementwise(
    "where",
    np.where,
    lambda _, test, yes, no: (f"{test.within(SUM)} != 0 ? {yes.within(SUM)} : {no.within(SUM)}", CHOICE),
    looped=True,
)

# Stan's name for each of these is the operation's.
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log10": np.log10,
    "log1p": np.log1p,
    "log1p_exp": lambda x: np.logaddexp(0, x),
    "sqrt": np.sqrt,
    "square": np.square,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "atan": np.arctan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "logit": special.logit,
    "inv_logit": special.expit,
    "Phi": special.ndtr,
    "lgamma": special.gammaln,
    "fmin": np.fmin,
    "fmax": np.fmax,
}
for _name, _function in _FUNCTIONS.items():
    _elementwise(_name, _function)


def _reduction(name: str, function: Callable[..., Any]) -> None:
    _register(name, lambda _, x: function(x.reshape(len(x), -1), axis=1), reduces=True)


_reduction("sum", np.sum)
_reduction("mean", np.mean)
_reduction("sd", lambda x, axis: np.std(x, axis=axis, ddof=1))
_reduction("min", np.min)
_reduction("max", np.max)
_reduction("log_sum_exp", special.logsumexp)

_register("cumulative_sum", lambda _, x: np.cumsum(x, axis=1))
_register("softmax", lambda _, x: special.softmax(x, axis=1))
_register("transpose", lambda _, x: np.swapaxes(x, 1, 2), lambda _, x: (f"{x.within(ATOM)}'", ATOM))
_register("diag_matrix", lambda _, x: x[:, :, None] * np.eye(x.shape[1]))
_register("diagonal", lambda _, x: np.diagonal(x, axis1=1, axis2=2))
_register("diag_pre_multiply", lambda _, scale, x: scale[:, :, None] * x)
_register("quad_form_diag", lambda _, x, scale: scale[:, :, None] * x * scale[:, None, :])


def cholesky(matrices: Array) -> Array:
    """Lower Cholesky factors, with NaN for a matrix that is not positive definite."""
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return np.full_like(matrices, np.nan) if matrices.ndim == 2 else np.stack([cholesky(m) for m in matrices])


_register("cholesky_decompose", lambda _, x: cholesky(x))


_register("to_vector", lambda _, x: np.swapaxes(x, 1, 2).reshape(len(x), -1))
_register("add_diag", lambda _, x, extra: x + extra.reshape(len(extra), -1, 1) * np.eye(x.shape[1]))
_register("rows_dot_product", lambda _, a, b: (a * b).sum(axis=2))
_register("inverse", lambda _, x: np.linalg.inv(x))


def _matmul(_: Node, a: Array, b: Array) -> Array:
    if a.ndim == 3 and b.ndim == 2 and len(a) == 1:
        return b @ a[0].T
    product = (a[:, None, :] if a.ndim == 2 else a) @ (b[:, :, None] if b.ndim == 2 else b)
    return product.reshape(len(product), *a.shape[1:-1], *b.shape[2:])


def _spell_matmul(_: Node, a: Code, b: Code) -> tuple[str, int]:
    if a.rank == 2:
        return f"{a.within(PREFIX)} * {b.within(PREFIX)}", PRODUCT
    if b.rank == 2:
        return f"{b.within(ATOM)}' * {a.within(PREFIX)}", PRODUCT
    return f"dot_product({a.text}, {b.text})", ATOM


_register("matmul", _matmul, _spell_matmul, reduces=True)
_register(
    "outer",
    lambda _, a, b: a[:, :, None] * b[:, None, :],
    lambda _, a, b: (f"{a.within(PREFIX)} * {b.within(ATOM)}'", PRODUCT),
)


def _spell_stack(_: Node, *parts: Code) -> tuple[str, int]:
    entries = ", ".join(f"{part.within(ATOM)}'" if part.rank else part.text for part in parts)
    return f"[{entries}]'", ATOM


_register("stack", lambda _, *parts: np.stack(np.broadcast_arrays(*parts), axis=-1), _spell_stack)


def _expand(item: Node, value: Array, *sizes: Array) -> Array:
    """Repeat a value. The detail says which axis of the result a vector keeps."""
    lengths = [int(length[0]) for length in sizes]
    if value.ndim == 1:
        return np.broadcast_to(aligned((value,), item.rank)[0], (len(value), *lengths))
    repeated = np.expand_dims(value, 2 - item.detail)
    lengths.insert(item.detail, value.shape[1])
    return np.broadcast_to(repeated, (len(value), *lengths))


def _spell_expand(item: Node, value: Code, *sizes: Code) -> tuple[str, int]:
    text = f"{value.within(ATOM)}'" if value.rank and item.detail == 1 else value.text
    return f"rep_{'vector' if item.rank == 1 else 'matrix'}({', '.join([text, *(s.text for s in sizes)])})", ATOM


_register("expand", _expand, _spell_expand)


def _index(item: Node, value: Array, *positions: Array) -> Array:
    """The detail has one entry for each axis: a position, a range, or None for an argument."""
    given = iter(positions)
    keys = [
        next(given)[0].astype(int) if entry is None else slice(*entry) if isinstance(entry, tuple) else entry
        for entry in item.detail
    ]
    return value[(slice(None), *keys)]


def _spell_index(item: Node, value: Code, *positions: Code) -> tuple[str, int]:
    given = iter(positions)
    keys: list[Code] = []
    for entry in item.detail:
        if entry is None:
            keys.append(next(given))
        elif isinstance(entry, tuple):
            keys.append(Code(":" if entry == (None, None) else f"{entry[0] + 1}:{entry[1]}", rank=1))
        else:
            keys.append(Code(str(entry + 1)))
    is_row = [key.rank for key in keys] == [0, 1]
    if len(keys) == 2 and keys[1].text == ":":
        keys.pop()
    return f"{value.within(ATOM)}[{', '.join(key.text for key in keys)}]" + "'" * is_row, ATOM


_register("index", _index, _spell_index)
_register("pick", _index, _spell_index, looped=True)  # x[i, j] for two vectors of positions, pair by pair
