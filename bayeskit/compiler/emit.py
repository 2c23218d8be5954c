"""Expressions into Stan: each in its cheapest block, and each computed once."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from bayeskit.compiler.inputs import Inputs, from_one, is_array_of_vectors, literal
from bayeskit.compiler.lines import Line, loops
from bayeskit.compiler.names import Names
from bayeskit.language import nodes
from bayeskit.language.graph import GIVEN, Graph
from bayeskit.language.nodes import ATOM, CONSTANT, PREFIX, SIZE, VARIABLE, Code, Node, Shape, number, walk
from bayeskit.language.stan_source import Definition, StanFunction
from bayeskit.language.validation import integer_positions

#: Longer arrays of numbers go into the data block, not the program's text.
_LONGEST_LITERAL = 25
#: A long chain of operations is cut into statements this deep, since stanli stops at 512.
_DEEPEST = 100
_NOUNS = {"add": "sum", "subtract": "difference", "multiply": "product", "divide": "ratio", "matmul": "product"}
_NOUNS |= {"square": "squared", "expand": "repeated", "where": "chosen", "stack": "stacked", "transpose": "t"}


@dataclass
class Block:
    """One block's statements so far, and the code that stands for each node in it."""

    #: How many times each node is used. A shared one gets a variable.
    uses: Counter[Node] | None
    #: The block whose variables this one can see, besides transformed data.
    outer: Block | None = None
    #: Whether reported quantities are this block's output.
    reports: bool = False
    lines: list[Line] = field(default_factory=list)
    codes: dict[Node, Code] = field(default_factory=dict)
    variables: dict[Node, Code] = field(default_factory=dict)


class Emitter:
    """Writes expressions, adding to the blocks whatever declarations they need."""

    def __init__(self, graph: Graph, roots: Iterable[Node], reserved: Iterable[str]) -> None:
        self.graph = graph
        sources = [part.op.source for part in graph.nodes()] + [v.family.source for v in graph.variables if v.family]
        self.names = Names([*reserved, *(item.name for source in sources if source for item in source.library)])
        self.own = self.names.take_all(graph.by_name)
        self.inputs = Inputs(graph, self.names, self.own)
        self.transformed_data = Block(self.count(roots))
        self.functions: dict[Definition, None] = {}
        self._indices: dict[str, str] = {}
        # An unreported definition lends its name to its expression, which saves a copy.
        self._temporaries = {
            item.value: self.own[item.name]
            for item in reversed(graph.having("defined"))
            if item.value and item.value.args and not item.reported
        }

    def count(self, roots: Iterable[Node]) -> Counter[Node]:
        roots = list(roots)
        return Counter(roots) + Counter(child for item in self.graph.walk(roots) for child in self.graph.children(item))

    def use(self, source: StanFunction) -> str:
        self.functions.update(dict.fromkeys(source.needs()))
        return source.entry.name

    def index(self, wanted: str) -> str:
        """The name of a loop variable."""
        if wanted not in self._indices:
            self._indices[wanted] = self.names.take(wanted)
        return self._indices[wanted]

    def ranges(self, shape: Shape) -> list[tuple[str, str]]:
        """A loop variable and a size for each axis."""
        letters = ["k" if axis else "n" if dim.kind == "rows" else "j" for axis, dim in enumerate(shape)]
        return [(self.index(letter), self.inputs.size(dim)) for letter, dim in zip(letters, shape, strict=True)]

    def integer(self, item: Node) -> Code:
        """Data that Stan must see as whole numbers."""
        if (value := number(item)) is not None:
            return Code(str(int(value)))
        if item.op is VARIABLE and item.detail in self.inputs.integers:
            return Code(self.inputs.column(item.detail), rank=item.rank)
        for factor in self.graph.having("factor"):
            if item is from_one(factor.node):
                return Code(self.inputs.column(factor.name), rank=item.rank)
        return Code(self.inputs.derived(item, True, f"{self._stem(item)}_int"), rank=item.rank)

    def real(self, root: Node, block: Block) -> Code:
        """The code for an expression, as a real, a vector or a matrix."""
        for item in walk([root], lambda part: self._operands(part, block)):
            if item not in block.codes:
                block.codes[item] = self._make(item, block)
        return block.codes[root]

    def named(self, item: Node, block: Block, wanted: str = "") -> Code:
        """Like `real`, but cheap to repeat inside a loop."""
        if wanted and item not in self._temporaries and not self._is_plain(item) and item not in block.variables:
            self._temporaries[item] = self.names.take(wanted)
        code = self.real(item, block)
        if code.text.isidentifier() or (not item.shape and self._is_plain(item)):
            return code
        return self._declare(item, block, code.text)

    def _is_plain(self, item: Node) -> bool:
        """A name, a number, or one element of a name."""
        return not item.args or (item.op.name == "index" and not item.shape and item.args[0].op is VARIABLE)

    def _is_hoisted(self, item: Node, block: Block) -> bool:
        return block is not self.transformed_data and self.graph.is_data(item)

    def _operands(self, item: Node, block: Block) -> Sequence[Node]:
        if item in block.codes or self._is_hoisted(item, block) or (block.outer and item in block.outer.variables):
            return ()
        if item.op.name == "where" and item.shape:
            return ()  # its branches are written element by element
        whole = integer_positions(item)
        return [child for position, child in enumerate(self.graph.children(item)) if position not in whole]

    def _make(self, item: Node, block: Block) -> Code:
        if block.outer and item in block.outer.variables:
            return block.outer.variables[item]
        if self._is_hoisted(item, block):
            return self.named(item, self.transformed_data)
        if item.op is SIZE:
            return Code(self.inputs.size(item.detail))
        if item.op is CONSTANT:
            return self._constant(item)
        if item.op is VARIABLE:
            return self._variable(item, block)
        if item.op.source:
            self.use(item.op.source)
        if item.op.looped and item.shape:
            return self._loop(item, block)
        text, level = item.op.stan(item, *(self._argument(item, i, block) for i in range(len(item.args))))
        # A comparison gives an integer, and Stan would divide it as one.
        gives_integer = item.op.source.entry.returns == "int" if item.op.source else item.op.looped
        if block.uses is not None and (
            gives_integer or item.depth % _DEEPEST == 0 or (block.uses[item] > 1 and not self._is_plain(item))
        ):
            return self._declare(item, block, text)
        return Code(text, level, item.rank)

    def _argument(self, item: Node, position: int, block: Block, in_loop: bool = False) -> Code:
        arg = item.args[position]
        if position in integer_positions(item):
            return self.integer(arg if item.op.source else from_one(arg))
        # CmdStan aborts on one element of a matrix product that has not been stored.
        takes_element = item.op.name == "index" and any(isinstance(entry, int) for entry in item.detail)
        return self.named(arg, block) if in_loop or takes_element else block.codes[arg]

    def _constant(self, item: Node) -> Code:
        value = nodes.constant_value(item)
        if not item.shape:
            return Code(literal(float(value)), PREFIX if value < 0 else ATOM)
        if value.size > _LONGEST_LITERAL:
            return Code(self.inputs.derived(item, False, "constants"), rank=item.rank)
        rows = [f"[{', '.join(map(literal, row))}]" for row in value.reshape(-1, value.shape[-1]).tolist()]
        return Code(f"{rows[0]}'" if item.rank == 1 else f"[{', '.join(rows)}]", rank=item.rank)

    def _variable(self, item: Node, block: Block) -> Code:
        declared = self.graph[item.detail]
        if declared.role == "defined":
            return self._definition(item, block)
        name = self.inputs.column(declared.name) if declared.role in GIVEN else self.own[declared.name]
        if declared.name in self.inputs.integers:
            return self._declare(
                item, block, (name, f"to_vector({name})", f"to_matrix({name})")[item.rank], f"{name}_real"
            )
        if is_array_of_vectors(declared):
            code = self._declare(item, block, "", f"{name}_matrix")
            ranges = self.ranges(item.shape[:1])
            block.lines += loops(ranges, Line(f"{code.text}[{ranges[0][0]}] = {name}[{ranges[0][0]}]'"))
            return code
        return Code(name, rank=item.rank)

    def _definition(self, item: Node, block: Block) -> Code:
        declared = self.graph[item.detail]
        code = block.codes[declared.inputs()[0]]
        if block.uses is None:
            return code
        name = self.own[declared.name]
        if declared.reported and block is self.transformed_data:
            return self._declare(item, block, code.text, f"{name}_value")  # its own name is for the output
        self._temporaries[item] = name
        if code.text == name:
            block.variables[item] = code
            return code
        return self._declare(item, block, code.text, comment=declared.doc, output=declared.reported and block.reports)

    def _element(self, item: Node, block: Block, at: str) -> Code:
        """One element of a vector or matrix, computed in place unless the whole is needed anyway."""
        is_shared = item in block.codes or (block.uses is not None and block.uses[item] > 1)
        in_place = item.op.elementwise and item.shape and not item.op.looped and item.depth % _DEEPEST
        if in_place and not is_shared and not self._is_hoisted(item, block):
            return Code(*item.op.stan(item, *(self._element(arg, block, at) for arg in item.args)))
        code = self.named(item, block)
        return Code(code.text + at) if code.rank else code

    def _loop(self, item: Node, block: Block) -> Code:
        ranges = self.ranges(item.shape)
        at = f"[{', '.join(index for index, _ in ranges)}]"
        if item.op.name == "where":  # the branch not taken may have no gradient, so it must not be computed
            elements = [self._element(arg, block, at) for arg in item.args]
        else:
            args = [self._argument(item, i, block, in_loop=True) for i in range(len(item.args))]
            whole = 1 if item.op.name == "pick" and not item.op.source else 0
            elements = args[:whole] + [Code(arg.text + at) if arg.rank else arg for arg in args[whole:]]
        code = self._declare(item, block, "")
        block.lines += loops(ranges, Line(f"{code.text}{at} = {item.op.stan(item, *elements)[0]}"))
        return code

    def _declare(
        self, item: Node, block: Block, value: str, wanted: str = "", comment: str = "", output: bool = False
    ) -> Code:
        if item not in self._temporaries:
            self._temporaries[item] = self.names.take(wanted or self._describe(item))
        name = self._temporaries[item]
        comment = comment or next((v.doc for v in self.graph.having("defined") if self.own[v.name] == name), "")
        block.lines.append(Line(name, comment, type=self.inputs.type(item.shape), value=value, output=output))
        block.codes[item] = block.variables[item] = Code(name, rank=item.rank)
        return block.codes[item]

    def _stem(self, item: Node) -> str:
        """The name of the variable that an expression is mostly about."""
        leaves = [leaf for leaf in walk([item]) if leaf.op is VARIABLE]
        return self.own[max(leaves, key=lambda leaf: leaf.rank).detail].rstrip("_") if leaves else "constants"

    def _describe(self, item: Node) -> str:
        name = item.op.name
        if name in ("index", "pick"):
            labels = [
                str(dim.labels[entry]) if dim.labels else str(entry + 1)
                for dim, entry in zip(item.args[0].shape, item.detail, strict=True)
                if isinstance(entry, int)
            ]
            whole = self._describe(item.args[0]) if item.args[0].args else self._stem(item.args[0])
            return "_".join([whole, *labels, *(f"of_{self._stem(arg)}" for arg in item.args[1:])])
        if not name.isidentifier():
            return f"{self._stem(item)}_test"
        if item.op is CONSTANT:
            return "constants"
        if name == "expand" and number(item.args[0]) in (0, 1):
            return "ones" if number(item.args[0]) else "zeros"
        if name in _NOUNS:
            return f"{self._stem(item)}_{_NOUNS[name]}"
        return f"{name}_{self._stem(item)}".removeprefix("exp_log_").removeprefix("inv_logit_logit_")
