"""Building nodes with their shapes inferred, and saying what is wrong when shapes clash."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayeskit.errors import choices, mistake
from bayeskit.language import nodes
from bayeskit.language.nodes import CONSTANT, ROWS, Dim, Node, Operation, Shape, constant, describe, node, number, unify
from bayeskit.language.operations import OPERATIONS

EVERYTHING = (None, None)


def _merged(first: Shape, second: Shape) -> Shape | None:
    small, large = sorted((first, second), key=len)
    if not small:
        return large
    if len(small) == len(large):
        dims = [unify(a, b) for a, b in zip(small, large, strict=True)]
        return tuple(dim for dim in dims if dim) if all(dims) else None
    if columns := unify(small[0], large[1]):
        return large[0], columns
    return (rows, large[1]) if (rows := unify(small[0], large[0])) else None


def common_shape(shapes: Sequence[Shape], context: str = "combine") -> Shape:
    """The shape that all of these broadcast to. Axes match by name, not by position."""
    result: Shape = ()
    for shape in shapes:
        merged = _merged(result, shape)
        if merged is None:
            factors = [dim.name for dim in result + shape if dim.kind == "factor"]
            hint = f" For one value in each row, index by the factor, as in a[{factors[0]}]." if factors else ""
            raise mistake(f"Cannot {context} {describe(result)} and {describe(shape)}.{hint}")
        result = merged
    return result


def expand(item: Node, shape: Shape) -> Node:
    """The node, repeated to fill a shape that it broadcasts to."""
    if item.rank == len(shape):
        return item
    kept = None if not item.shape else 1 if unify(item.shape[0], shape[1]) else 0
    sizes = [nodes.size(dim) for axis, dim in enumerate(shape) if axis != kept]
    return node(OPERATIONS["expand"], [item, *sizes], shape, kept)


def relabelled(item: Node, shape: Shape) -> Node:
    """The same values on other axes, which the caller knows to be of the same sizes."""
    return node(item.op, item.args, shape, item.detail)


def apply(name: str, args: Sequence[Node], shape: Shape = (), detail: Any = None) -> Node:
    """A built-in operation, worked out now if its arguments are plain numbers."""
    return _folded(node(OPERATIONS[name], args, shape, detail))


def _folded(item: Node) -> Node:
    if item.op.source is not None or not all(arg.op is CONSTANT for arg in item.args):
        return item
    with np.errstate(all="ignore"):
        value = item.op.numpy(item, *(nodes.constant_value(arg)[None] for arg in item.args))[0]
    if not np.isfinite(value).all():
        raise mistake(f"{item.op.name} of these numbers is not finite.")
    return constant(value, item.shape)


def elementwise(op: str | Operation, *args: Node) -> Node:
    """An operation on each element, with its arguments broadcast."""
    shape = common_shape([arg.shape for arg in args])
    simpler = _simplified(op, args) if isinstance(op, str) and len(args) == 2 else None
    if simpler is not None:
        return simpler
    record = OPERATIONS[op] if isinstance(op, str) else op
    return _folded(node(record, [expand(arg, shape) if arg.shape else arg for arg in args], shape))


def _simplified(name: str, args: Sequence[Node]) -> Node | None:
    a, b = args
    left, right = number(a), number(b)
    if right == {"add": 0, "subtract": 0, "multiply": 1, "divide": 1, "power": 1}.get(name, np.nan):
        return a
    if left == {"add": 0, "multiply": 1}.get(name, np.nan):
        return b
    if name == "subtract" and left == 0:
        return elementwise("negative", b)
    if name == "power" and right in (2, 0.5):
        return elementwise("square" if right == 2 else "sqrt", a)
    if name == "divide" and right == 0:
        raise mistake("Division by zero.")
    return None


def require_rank(item: Node, ranks: Sequence[int], what: str) -> None:
    if item.rank not in ranks:
        wanted = " or ".join(("a single number", "a vector", "a matrix")[rank] for rank in ranks)
        raise mistake(f"{what} must be {wanted}, not {describe(item.shape)}.")


def same_dim(first: Dim, second: Dim, context: str) -> Dim:
    return common_shape([(first,), (second,)], context)[0]


def matmul(a: Node, b: Node) -> Node:
    for side in (a, b):
        require_rank(side, (1, 2), "Each side of @")
    same_dim(a.shape[-1], b.shape[0], "multiply with @ along")
    return apply("matmul", [a, b], a.shape[:-1] + b.shape[1:])


def _position(key: Any, dim: Dim) -> int:
    if isinstance(key, str):
        labels = [str(label) for label in dim.labels or ()]
        if key not in labels:
            hint = choices(key, labels) if labels else "To use labels, list them in levels= or model.dim."
            raise mistake(f"{key!r} is not a label of the axis {dim}. {hint}")
        return labels.index(key)
    if isinstance(key, bool) or not isinstance(key, (int, np.integer)):
        raise mistake(f"Cannot index with {key!r}. Use a position, a label, a slice or a factor.")
    position = int(key) + (dim.size or 0) * (key < 0)
    if position < 0 or (dim.size is not None and position >= dim.size):
        reach = "whose size only the data fixes" if dim.size is None else f"of size {dim.size}, counted from 0"
        raise mistake(f"Position {key} is outside the axis {dim}, {reach}.")
    return int(position)


def _range(key: slice, dim: Dim) -> tuple[tuple[Any, Any], Dim]:
    if (key.start, key.stop, key.step) == (None, None, None):
        return EVERYTHING, dim
    if dim.size is None or not all(isinstance(end, (int, type(None))) for end in (key.start, key.stop)):
        raise mistake(f"Only an axis of fixed size can be sliced, and by whole numbers; this is {dim}.")
    start, stop, _ = slice(key.start, key.stop).indices(dim.size)
    if key.step not in (None, 1) or stop <= start:
        raise mistake("A slice must hold at least one element, in steps of 1.")
    return (start, stop), Dim(size=stop - start)


def index(item: Node, keys: Sequence[Any]) -> Node:
    """`item[keys]`. A key that is a node holds positions from the data, counted from 0."""
    if len(keys) > item.rank:
        raise mistake(f"Too many indices for {describe(item.shape)}. Declare it with by= or shape= to index it.")
    entries: list[Any] = []
    shape: list[Dim] = []
    for key, dim in zip([*keys, slice(None)], item.shape, strict=False):
        if isinstance(key, Node):
            require_rank(key, (0, 1), "An index")
            entries.append(None)
            shape.extend(key.shape)
        elif isinstance(key, slice):
            entry, part = _range(key, dim)
            entries.append(entry)
            shape.append(part)
        else:
            entries.append(_position(key, dim))
    if all(entry == EVERYTHING for entry in entries):
        return item
    given = [key for key in keys if isinstance(key, Node)]
    if [key.rank for key in given] == [1, 1]:
        return apply("pick", [item, *given], (same_dim(shape[0], shape[1], "index by both"),), tuple(entries))
    gathers_rows = item.op.name == "index" and item.detail == (None, EVERYTHING) and item.rank == 2
    if gathers_rows and entries[0] == EVERYTHING and not given:  # a[group][:, 0] need not gather the other columns
        return apply("index", item.args, tuple(shape), (None, entries[1]))
    return apply("index", [item, *given], tuple(shape), tuple(entries))


def is_rowwise(item: Node) -> bool:
    """Whether each row of an operation's result depends on that row alone of any arguments that have rows."""
    if item.op.name in ("index", "pick"):
        return ROWS not in item.args[0].shape
    by_row = item.op.elementwise or item.op.name in ("expand", "stack", "matmul", "rows_dot_product")
    return by_row and item.shape[0] == ROWS and not any(ROWS in part.shape[1:] for part in (item, *item.args))
