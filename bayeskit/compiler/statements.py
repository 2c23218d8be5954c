"""What Stan says about a random variable: its `~` statement, its log density, and its draws."""

from __future__ import annotations

from collections.abc import Sequence

from bayeskit.compiler.emit import Block, Emitter
from bayeskit.compiler.lines import Line, loops
from bayeskit.language import shapes
from bayeskit.language.distributions.continuous import FOLDED
from bayeskit.language.distributions.discrete import OrderedLogistic
from bayeskit.language.graph import Variable
from bayeskit.language.mixture import stan_arguments
from bayeskit.language.nodes import Code, Node, number
from bayeskit.language.stan_source import StanFunction, definitions
from bayeskit.resources import template


class Statements:
    """Writes the statements for one variable into one block."""

    def __init__(self, emitter: Emitter, item: Variable, block: Block) -> None:
        self.emitter, self.item, self.block = emitter, item, block
        self.family = item.law
        if item.role == "term":
            self.name = (
                emitter.integer(item.subject) if item.law.discrete else emitter.named(item.subject, block)
            ).text
        else:
            self.name = emitter.inputs.column(item.name) if item.role == "observed" else emitter.own[item.name]

    def _argument(self, position: int, arg: Node, repeated: bool) -> Code:
        if self.family.domains[position].integer:
            return self.emitter.integer(arg)
        if repeated:
            return self.emitter.named(arg, self.block, f"{self.name}_{list(self.family.arguments)[position]}")
        if str(self.family.stan).endswith("_glm") and position == 3 and (scale := number(arg)) is not None:
            return Code(repr(float(scale)))  # CmdStan 2.35 fails on a whole number here
        return self.emitter.real(arg, self.block)

    def _listed(self, ours: Sequence[str]) -> str:
        return ", ".join(stan_arguments(self.family, ours))

    def _cuts(self) -> list[Node | None]:
        return [self.item.bounds()[0] if self.family in FOLDED else self.item.lower, self.item.upper]

    def _cut(self, limit: Node | None, at: str) -> str:
        if limit is None:
            return ""
        code = self.emitter.integer(limit) if self.family.discrete else self.emitter.named(limit, self.block)
        return code.text + at * bool(code.rank)

    def _truncation(self, at: str = "") -> str:
        """Left out when no parameter affects it, as Stan leaves out every constant."""
        if not self.item.truncated or self.emitter.graph.has_fixed_law(self.item):
            return ""
        return " T[{}, {}]".format(*(self._cut(limit, at) for limit in self._cuts()))

    def _element(self) -> tuple[list[tuple[str, str]], str, list[str]]:
        """The loops over independent draws, the subscript in them, and each argument there."""
        ranges = self.emitter.ranges(self.item.batch)
        at = f"[{', '.join(index for index, _ in ranges)}]" if ranges else ""
        texts = []
        for position, (arg, domain) in enumerate(zip(self.item.args, self.family.domains, strict=True)):
            code = self._argument(position, arg, repeated=bool(ranges))
            texts.append(code.text + (at + "'" * domain.rank) * (code.rank > domain.rank))
        return ranges, at, texts

    def _overload(self) -> StanFunction | None:
        """A hand-written density that takes these arguments whole."""
        assert self.family.source is not None
        ranks = [len(self.item.shape), *(arg.rank for arg in self.item.args)]
        overloads = self.family.source.named(self.family.source.entry.name)
        return next((f for f in overloads if [argument.rank for argument in f.entry.arguments] == ranks), None)

    def sampling(self) -> None:
        """Add `y ~ family(...)`, vectorised wherever Stan allows."""
        item, family = self.item, self.family
        if family.stan is None:
            return
        ranked = [arg.rank > domain.rank for arg, domain in zip(item.args, family.domains, strict=True) if domain.rank]
        # Stan's T[] takes single limits. And stanli 0.24 counts it once, not for each element, if no argument varies;
        # and CmdStan 2.35 crashes in the vectorised poisson_lccdf.
        whole_cut = (
            any(arg.shape for arg in item.args)
            and not family.discrete
            and not any(cut and cut.shape for cut in self._cuts())
        )
        needs_loop = any(ranked) or bool(self._truncation() and not (whole_cut and len(item.batch) == 1))
        if family.source:
            overload = self._overload()
            self.emitter.use(overload or family.source)
            needs_loop = overload is None
        if needs_loop:
            ranges, at, texts = self._element()
            self.block.lines += loops(ranges, self._tilde(self.name + at, texts, at))
        elif len(item.batch) == 2 and not family.source:
            self._matrix()
        else:
            # Beside a vector of cutpoints, Stan wants a predictor for each row.
            filled = family is OrderedLogistic
            args = [shapes.expand(arg, item.batch) if filled and not arg.shape else arg for arg in item.args]
            texts = [self._argument(position, arg, repeated=False).text for position, arg in enumerate(args)]
            self.block.lines.append(self._tilde(self.name, texts))

    def _tilde(self, left: str, texts: Sequence[str], at: str = "") -> Line:
        listed = self._listed(texts)
        call = "std_normal()" if (self.family.stan, listed) == ("normal", "0, 1") else f"{self.family.stan}({listed})"
        return Line(f"{left} ~ {call}{self._truncation(at)}")

    def _matrix(self) -> None:
        """A matrix of independent values, whole if the arguments allow, else a column at a time."""
        whole = not self.family.discrete and not any(arg.shape for arg in self.item.args)
        ranges = [] if whole else self.emitter.ranges(self.item.shape)[1:]
        column, texts = "" if whole else ranges[0][0], []
        for position, arg in enumerate(self.item.args):
            if arg.op.name == "expand" and arg.args[0].shape:
                texts.append(self._argument(position, arg.args[0], True).text + f"[{column}]" * arg.detail)
            else:
                texts.append(self._argument(position, arg, not whole).text + f"[:, {column}]" * bool(arg.shape))
        left = f"to_vector({self.name})" if whole else f"{self.name}[:, {column}]"
        self.block.lines += loops(ranges, self._tilde(left, texts))

    def _companion(self, suffix: str) -> str | None:
        """The name of the family's function with this suffix, if it has one."""
        name = f"{self.family.stan}_{suffix}"
        if self.family.source is None and suffix != "pointwise":
            return name
        source = self.family.source or _builtin_pointwise()
        return next((self.emitter.use(found) for found in source.named(name)), None)

    def can_draw(self) -> bool:
        source = self.family.source
        return self.family.draw is not None and (source is None or bool(source.named(f"{self.family.stan}_rng")))

    def draw(self, target: str) -> None:
        """Fill `target` with draws."""
        function = self._companion("rng")
        ranges, at, texts = self._element()
        leading = [self.emitter.inputs.size(self.item.shape[0])] if str(self.family.stan).startswith("lkj") else []
        value = f"{function}({', '.join(filter(None, [*leading, self._listed(texts)]))})"
        body = [Line(target + at, value=f"abs({value})" if self.family in FOLDED else value)]
        if self.item.truncated:
            low, high = (self._cut(limit, at) for limit in (self.item.lower, self.item.upper))
            outside = [f"{target}{at} {sign} {cut}" for sign, cut in (("<", low), (">", high)) if cut]
            body.append(Line(f"while ({' || '.join(outside)})", body=(body[0],)))
        self.block.lines += loops(ranges, *body)

    def log_likelihood(self, target: str, offset: str, first: bool, by_cell: bool) -> None:
        """Add each point's log density to `target`, from position `offset` + 1 on."""
        ranges, at, texts = self._element()
        listed, shift = self._listed(texts), f"{offset} + " * bool(offset)
        sign = "=" if first else "+="
        if self.family.pointwise and not ranges:
            place = f"[{shift}1:{shift}{self.emitter.inputs.size(self.item.shape[0])}]"
            self.block.lines.append(
                Line(f"{target}{place} {sign} {self._companion('pointwise')}({self.name}, {listed})")
            )
            return
        function = self.emitter.use(self.family.source) if self.family.source else None
        function = function or f"{self.family.stan}_{'lpmf' if self.family.discrete else 'lpdf'}"
        term = f"{function}({self.name}{at}{f' | {listed}' if listed else ''})"
        if self.item.truncated:
            term += f" - {self._kept(listed, at)}"
        elif self.family in FOLDED:
            term += " + log(2)"
        place = (
            f"({ranges[0][0]} - 1) * {ranges[1][1]} + {ranges[1][0]}" if by_cell else ranges[0][0] if ranges else "1"
        )
        self.block.lines += loops(ranges, Line(f"{target}[{shift}{place}] {sign} {term}"))

    def _kept(self, listed: str, at: str) -> str:
        """The log of the probability that truncation keeps."""
        low, high = (self._cut(limit, at) for limit in self._cuts())
        low += " - 1" * bool(low and self.family.discrete)
        if low and high:
            return (
                f"log_diff_exp({self.family.stan}_lcdf({high} | {listed}), {self.family.stan}_lcdf({low} | {listed}))"
            )
        return f"{self.family.stan}_{'lccdf' if low else 'lcdf'}({low or high} | {listed})"


def _builtin_pointwise() -> StanFunction:
    library = definitions(template("functions/pointwise.stan.jinja").render())
    return StanFunction(library[0], library)
