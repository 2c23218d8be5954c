"""The nodes of the expression graph, and the dimensions that give them shape."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from bayeskit.errors import mistake
from bayeskit.language.stan_source import StanFunction

Array = NDArray[Any]
T = TypeVar("T")

#: The longest chain of operations in one expression.
MAX_DEPTH = 2000


@dataclass(frozen=True)
class Dim:
    """One axis of a quantity. Its size is fixed by the model, or (None) found in the data."""

    name: str = ""
    size: int | None = None
    labels: tuple[Any, ...] | None = None
    kind: Literal["rows", "factor", "axis"] = "axis"

    def __str__(self) -> str:
        return self.name or str(self.size)


Shape = tuple[Dim, ...]
ROWS = Dim("row", kind="rows")


def describe(shape: Shape) -> str:
    """A shape in words, for messages."""
    return f"shape ({', '.join(map(str, shape))})" if shape else "a single number"


def unify(first: Dim, second: Dim) -> Dim | None:
    """The one dimension that both are, if they are one. An unnamed one matches by size."""
    if first == second:
        return first
    if first.size is not None and first.size == second.size and not (first.name and second.name):
        return first if first.name else second
    return None


# How tightly a piece of Stan binds.
CHOICE, COMPARISON, SUM, PRODUCT, PREFIX, POWER, ATOM = range(7)


class Code(NamedTuple):
    """A Stan expression, with its precedence and rank."""

    text: str
    level: int = ATOM
    rank: int = 0

    def within(self, level: int) -> str:
        """The text, in parentheses if it binds less tightly than `level`."""
        return self.text if self.level >= level else f"({self.text})"


@dataclass(frozen=True, eq=False)
class Operation:
    """Everything about one operation: how NumPy computes it and how Stan spells it.

    `numpy` takes the node and its arguments' values, each with a leading axis of draws.
    `stan` takes the node and its arguments' code, and gives text and precedence.
    """

    name: str
    numpy: Callable[..., Array]
    stan: Callable[..., tuple[str, int]]
    elementwise: bool = False
    #: Stan has no vectorised form, so the compiler writes a loop.
    looped: bool = False
    #: Sums or otherwise collapses an axis. Over rows or levels, prediction keeps the fitted value.
    reduces: bool = False
    #: Its Stan definition, if it is not built in.
    source: StanFunction | None = None


@dataclass(frozen=True, eq=False)
class Node:
    """An operation on other nodes. Equal expressions are one object: make them with `node`."""

    op: Operation
    args: tuple[Node, ...]
    shape: Shape
    detail: Any
    depth: int

    @property
    def rank(self) -> int:
        return len(self.shape)


_INTERNED: weakref.WeakValueDictionary[Any, Node] = weakref.WeakValueDictionary()


def node(op: Operation, args: Sequence[Node] = (), shape: Shape = (), detail: Any = None) -> Node:
    """The node for this operation and these arguments."""
    key = (op, tuple(args), shape, detail)
    found = _INTERNED.get(key)
    if found is None:
        depth = 1 + max((arg.depth for arg in args), default=0)
        if depth > MAX_DEPTH:
            raise mistake(
                f"This expression is more than {MAX_DEPTH:,} operations deep. "
                "Put the terms in a vector or matrix, and use @ or bk.sum."
            )
        if len(shape) > 2:
            raise mistake(f"This would have {describe(shape)}, and a quantity can have two axes at most.")
        found = _INTERNED[key] = Node(op, tuple(args), shape, detail, depth)
    return found


def _leaf(name: str) -> Operation:
    def unreachable(*_: Any) -> Any:
        raise AssertionError(f"a {name} has no arguments to work on")

    return Operation(name, unreachable, unreachable)


#: A declared quantity (by name), a literal (by value), and the size of a dimension.
VARIABLE, CONSTANT, SIZE = _leaf("variable"), _leaf("constant"), _leaf("size")


def variable(name: str, shape: Shape) -> Node:
    return node(VARIABLE, shape=shape, detail=name)


def size(dim: Dim) -> Node:
    return node(SIZE, detail=dim)


def constant(value: Any, shape: Shape | None = None) -> Node:
    """A number, or an array of numbers."""
    array = np.asarray(value, dtype=float)
    if shape is None:
        shape = tuple(Dim(size=length) for length in array.shape)
    return node(CONSTANT, shape=shape, detail=tuple(array.ravel().tolist()))


def constant_value(leaf: Node) -> Array:
    return np.reshape(leaf.detail, [dim.size or 0 for dim in leaf.shape])


def number(item: Node | None) -> float | None:
    """The value of a node that is a plain number."""
    return item.detail[0] if item is not None and item.op is CONSTANT and not item.shape else None


def walk(roots: Iterable[T], children: Callable[[T], Sequence[T]] = attrgetter("args")) -> Iterator[T]:
    """Every node under the roots once, each after its children."""
    seen: set[T] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        item, ready = stack.pop()
        if ready:
            yield item
        elif item not in seen:
            seen.add(item)
            stack.append((item, True))
            stack.extend((child, False) for child in reversed(children(item)))


def rewrite(root: Node, rule: Callable[[Node], Node]) -> Node:
    """The expression with `rule` applied to each node, from the leaves up."""
    done: dict[Node, Node] = {}
    for item in walk([root]):
        done[item] = rule(node(item.op, [done[arg] for arg in item.args], item.shape, item.detail))
    return done[root]
