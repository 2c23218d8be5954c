"""The mathematical functions of the language, named as in Stan."""

from __future__ import annotations

from collections.abc import Callable

from bayeskit.errors import mistake
from bayeskit.language import shapes
from bayeskit.language.expressions import Expr, Operand, as_expr, build, elementwise, stack
from bayeskit.language.nodes import Node, constant

__all__ = [
    "Phi",
    "atan",
    "cholesky_decompose",
    "cos",
    "cosh",
    "cumulative_sum",
    "diag_matrix",
    "diag_pre_multiply",
    "diagonal",
    "exp",
    "expm1",
    "fmax",
    "fmin",
    "inv_logit",
    "lgamma",
    "log",
    "log10",
    "log1p",
    "log1p_exp",
    "log_sum_exp",
    "logit",
    "max",
    "mean",
    "min",
    "outer",
    "quad_form_diag",
    "sd",
    "sin",
    "sinh",
    "softmax",
    "sqrt",
    "square",
    "stack",
    "sum",
    "tan",
    "tanh",
    "where",
]


def _named(function: Callable[[Operand], Expr], name: str, doc: str) -> Callable[[Operand], Expr]:
    function.__name__ = function.__qualname__ = name
    function.__doc__ = doc
    return function


def _each(name: str, meaning: str) -> Callable[[Operand], Expr]:
    return _named(lambda x: elementwise(name, x), name, f"{meaning}, for each element.")


def _whole(name: str, meaning: str, ranks: tuple[int, ...], keeps_shape: bool = False) -> Callable[[Operand], Expr]:
    def make(x: Node) -> Node:
        shapes.require_rank(x, ranks, f"The argument of {name}")
        return shapes.apply(name, [x], x.shape if keeps_shape else ())

    return _named(lambda x: build(make, x), name, f"{meaning}.")


exp = _each("exp", "e to the power x")
expm1 = _each("expm1", "exp(x) - 1")
log = _each("log", "The natural logarithm")
log10 = _each("log10", "The logarithm to base 10")
log1p = _each("log1p", "log(1 + x)")
log1p_exp = _each("log1p_exp", "log(1 + exp(x)), the softplus")
sqrt = _each("sqrt", "The square root")
square = _each("square", "x squared")
lgamma = _each("lgamma", "The log of the gamma function")
sin = _each("sin", "The sine")
cos = _each("cos", "The cosine")
tan = _each("tan", "The tangent")
atan = _each("atan", "The inverse tangent")
sinh = _each("sinh", "The hyperbolic sine")
cosh = _each("cosh", "The hyperbolic cosine")
tanh = _each("tanh", "The hyperbolic tangent")
logit = _each("logit", "The log odds")
inv_logit = _each("inv_logit", "The logistic function")
Phi = _each("Phi", "The standard normal distribution function")

mean = _whole("mean", "The mean of all elements", (1, 2))
sd = _whole("sd", "The sample standard deviation of all elements", (1, 2))
min = _whole("min", "The smallest element", (1, 2))
max = _whole("max", "The largest element", (1, 2))
log_sum_exp = _whole("log_sum_exp", "log(sum(exp(x))), without overflow", (1, 2))
cumulative_sum = _whole("cumulative_sum", "The running total of a vector", (1,), keeps_shape=True)
softmax = _whole("softmax", "exp(x) / sum(exp(x)) of a vector", (1,), keeps_shape=True)


def fmin(a: Operand, b: Operand) -> Expr:
    """The smaller of the two, for each element."""
    return elementwise("fmin", a, b)


def fmax(a: Operand, b: Operand) -> Expr:
    """The larger of the two, for each element."""
    return elementwise("fmax", a, b)


def where(condition: Operand, a: Operand, b: Operand) -> Expr:
    """`a` where the condition holds, and `b` elsewhere."""
    return elementwise("where", condition, a, b)


def sum(x: Operand, axis: int | None = None) -> Expr:
    """The sum of all elements, or of a matrix along axis 0 or 1."""

    def make(item: Node) -> Node:
        shapes.require_rank(item, (1, 2), "The argument of sum")
        if axis is not None and axis not in range(-item.rank, item.rank):
            raise mistake(f"There is no axis {axis!r} to sum along.")
        if axis is None or item.rank == 1:
            return shapes.apply("sum", [item])
        if axis % 2 and item.op.name == "multiply" and all(arg.shape for arg in item.args):
            return shapes.apply("rows_dot_product", item.args, item.shape[:1])
        ones = shapes.expand(constant(1), (item.shape[axis],))
        return shapes.matmul(item, ones) if axis % 2 else shapes.matmul(ones, item)

    return build(make, x)


def _vector(x: Operand, what: str) -> Expr:
    item = as_expr(x)
    shapes.require_rank(item._node, (1,), what)
    return item


def _square(x: Operand, what: str) -> Expr:
    item = as_expr(x)
    shapes.require_rank(item._node, (2,), what)
    shapes.same_dim(item._node.shape[0], item._node.shape[1], "make a square matrix of")
    return item


def outer(a: Operand, b: Operand) -> Expr:
    """The matrix of a[i] * b[j]."""
    vectors = [_vector(x, "Each argument of outer") for x in (a, b)]
    return build(lambda u, v: shapes.apply("outer", [u, v], u.shape + v.shape), *vectors)


def diag_matrix(x: Operand) -> Expr:
    """The square matrix with this diagonal."""
    return build(lambda v: shapes.apply("diag_matrix", [v], v.shape * 2), _vector(x, "The diagonal"))


def diagonal(x: Operand) -> Expr:
    """The diagonal of a square matrix."""
    return build(lambda m: shapes.apply("diagonal", [m], m.shape[:1]), _square(x, "The argument of diagonal"))


def cholesky_decompose(x: Operand) -> Expr:
    """The lower Cholesky factor of a covariance matrix."""
    return build(lambda m: shapes.apply("cholesky_decompose", [m], m.shape), _square(x, "A covariance"))


def _scaled(name: str, matrix: Operand, scale: Operand, scale_first: bool) -> Expr:
    def make(m: Node, s: Node) -> Node:
        dim = shapes.same_dim(m.shape[0], s.shape[0], "scale")
        return shapes.apply(name, [s, m] if scale_first else [m, s], (dim, dim))

    return build(make, _square(matrix, f"The matrix of {name}"), _vector(scale, f"The scale of {name}"))


def diag_pre_multiply(scale: Operand, matrix: Operand) -> Expr:
    """diag(scale) @ matrix: the Cholesky factor of a covariance from that of a correlation."""
    return _scaled("diag_pre_multiply", matrix, scale, scale_first=True)


def quad_form_diag(matrix: Operand, scale: Operand) -> Expr:
    """diag(scale) @ matrix @ diag(scale): a covariance from a correlation."""
    return _scaled("quad_form_diag", matrix, scale, scale_first=False)
