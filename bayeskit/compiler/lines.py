"""Statements of a Stan block, and their layout on the page."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

WIDTH = 88


@dataclass(frozen=True)
class Line:
    """A statement; or, with a body, the head of a loop. With a type, it declares `text`."""

    text: str = ""
    comment: str = ""
    body: tuple[Line, ...] = ()
    type: str = ""
    value: str = ""
    #: A declaration that is meant to appear in the output.
    output: bool = False

    @property
    def statement(self) -> str:
        return f"{self.type} {self.text}".strip() + (f" = {self.value}" if self.value else "")


def loops(ranges: Sequence[tuple[str, str]], *body: Line) -> tuple[Line, ...]:
    """The body inside a loop for each (index, size), the first outermost."""
    for index, size in reversed(ranges):
        body = (Line(f"for ({index} in 1:{size})", body=body),)
    return body


def _breaks(text: str) -> Iterator[tuple[int, int]]:
    """Each space at which a line may break, and how much breaking there would hurt."""
    depth = 0
    for position, letter in enumerate(text):
        depth += (letter in "([") - (letter in ")]")
        if letter == " ":
            after = text[position + 1 :].partition(" ")[0]
            if text[position - 1] in ",|" or after in ("+", "-", "?", ":"):
                yield position, 2 * depth
            elif after in ("*", ".*", "/", "./"):
                yield position, 2 * depth + 1


def wrap(text: str, indent: int) -> list[str]:
    """A long statement broken at its loosest operators, with a hanging indent."""
    lines, start, breaks = [], 0, list(_breaks(text))
    room = WIDTH - indent
    while len(text) - start > room:
        near = [(cost, -at) for at, cost in breaks if start + room // 3 < at <= start + room]
        end = -min(near)[1] if near else next((at for at, _ in breaks if at > start + room), None)
        if end is None:
            break
        lines.append(text[start:end])
        start, room = end + 1, WIDTH - indent - 4
    lines.append(text[start:])
    return [" " * (indent + 4 * (i > 0)) + line for i, line in enumerate(lines)]


def comment(text: str, indent: int = 0) -> list[str]:
    """Any text as comment lines."""
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    lead = " " * indent + "// "
    lines = textwrap.wrap(printable, WIDTH, initial_indent=lead, subsequent_indent=lead, break_on_hyphens=False)
    return [line.replace("#include", "# include") for line in lines]


def lay_out(lines: Sequence[Line], indent: int = 2) -> list[str]:
    """The text of some statements."""
    text: list[str] = []
    for line in lines:
        if line.body:
            head = f"{line.text} {{".strip()
            text += [" " * indent + head, *lay_out(line.body, indent + 2), " " * indent + "}"]
        elif not line.text:
            text += [""] * bool(text) + comment(line.comment, indent)
        else:
            code, note = wrap(f"{line.statement};", indent), comment(line.comment, indent)
            beside = len(code) == len(note) == 1 and len(code[0]) + len(note[0]) - indent + 2 <= WIDTH
            text += [f"{code[0]}  {note[0].strip()}"] if beside else note + code
    return text


def lay_out_function(text: str) -> list[str]:
    """A hand-written function, indented, with its overlong lines broken."""
    lines: list[str] = []
    for line in text.splitlines():
        plain = not any(mark in line for mark in ("//", "/*", '"')) and not line.lstrip().startswith("*")
        indent = 2 + len(line) - len(line.lstrip())
        lines += wrap(line.strip(), indent) if plain and line.strip() else [f"  {line}".rstrip()]
    return lines
