"""Text files into rows of cells: encoding, delimiter, comments and SNANA's tagged lines."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from bayeskit.errors import DataError, warn
from bayeskit.tables.cells import is_number

#: A line number and the cells on it.
Row = tuple[int, list[str]]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WORD = re.compile(r'"([^"]*)"|([^ \t]+)')
_SNIFFED_ROWS = 200


def decode(raw: bytes, source: str, encoding: str | None) -> str:
    """The file's text, with plain newlines."""
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    head = raw[:4096]
    if encoding is None and 4 * head.count(0) > len(head):
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise DataError(f"Unknown encoding {encoding!r} for {source}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeError as error:
        if encoding is not None:
            raise DataError(f"{source} is not valid {encoding} text ({error}). Save it again as UTF-8.") from None
        text = raw.decode("cp1252", errors="replace")
        if "\0" not in text:
            example = re.findall(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text)[0]
            warn(
                f"{source} is not UTF-8, so it was read as Windows-1252, which gives {example!r}. "
                "If that is wrong, name the code page with bk.read_table(path, encoding=...)."
            )
    if "\0" in text:
        raise DataError(f"{source} is not a text table. Save it as CSV, xlsx, Parquet or JSON.")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def split(text: str, source: str) -> tuple[list[Row], str]:
    """The rows that are not blank, and the delimiter (a space for any white space)."""
    if re.search(r"^[ \t]*VARNAMES:", text, re.MULTILINE):
        return _snana(text), " "
    if declared := re.match(r'"?sep=(.)"?\n', text):
        text, delimiter = text[declared.end() - 1 :], declared[1]
    else:
        delimiter = max("\t;,| ", key=lambda candidate: _score(text[:1_000_000], candidate))
    try:
        return _uncomment(list(_rows(text, delimiter, strict=True))), delimiter
    except csv.Error as error:
        raise DataError(f"{source} has a quotation mark out of place ({error}). Close or remove it.") from None


def _rows(text: str, delimiter: str, strict: bool = False) -> Iterator[Row]:
    if delimiter == " ":
        for number, line in enumerate(io.StringIO(text), 1):
            words = [a or b for a, b in _WORD.findall(line.rstrip())] if '"' in line else line.split()
            if words:
                yield number, words
        return
    if '"' in text:  # spaces after a closing quote, and quotes in comments, are harmless
        text = re.sub(rf'" +(?={re.escape(delimiter)}|$)', '"', text, flags=re.MULTILINE)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells):
                yield reader.line_num, cells
    except csv.Error as error:
        if strict:
            raise csv.Error(f"line {reader.line_num}: {error}") from None


def _score(text: str, delimiter: str) -> tuple[bool, float]:
    """How well a delimiter fits: it should cut every row, the header too, into as many cells."""
    lines = "".join(islice((line for line in io.StringIO(text) if not line.lstrip().startswith("#")), _SNIFFED_ROWS))
    rows = [cells for _, cells in _rows(lines, delimiter)]
    if not rows:
        return False, 0.0
    width, count = Counter(map(len, rows)).most_common(1)[0]
    first = next(cells for cells in rows if len(cells) == width)
    headed = not all(map(is_number, first)) or (rows[0] is first and delimiter != ",")
    if width == 1:  # one column: a semicolon leaves decimal commas whole
        return False, count / len(rows)
    return headed or delimiter == " ", count / len(rows)


def _uncomment(rows: list[Row]) -> list[Row]:
    """Drop comments, but keep the one that names the columns."""
    body = [row for row in rows if not row[1][0].startswith("#")]
    if not body:
        return [(number, _without_hash(cells)) for number, cells in rows[-1:]]
    first_line, first = body[0]
    comments = [(number, _without_hash(cells)) for number, cells in rows if number < first_line]
    comments = [(number, cells if len(cells) == len(first) else _without_units(cells)) for number, cells in comments]
    headed = bool(comments) and any(map(is_number, first))
    # Pantheon's header ends with a column that its rows lack.
    fitting = [
        row for row in comments if headed and len(row[1]) >= len(first) and row[1][len(first) :] in ([], ["biascor"])
    ]
    header = [(number, cells[: len(first)]) for number, cells in fitting[-1:]]
    # A row such as "#12,3.5" is data whose label starts with a hash.
    data = [
        (number, cells)
        for number, cells in rows
        if number >= first_line
        and (not cells[0].startswith("#") or (len(cells) == len(first) > 1 and _is_hashed_label(cells)))
    ]
    if not header and len(data) > len(body):
        return data
    if len(data) > len(body):
        warn(f"Skipped {len(data) - len(body)} rows that are commented out with '#'.")
    return header + body


def _without_units(cells: list[str]) -> list[str]:
    """A header such as "mass [1e10 Msun] speed [km/s]", with one word for each column."""
    line = " ".join(cells)
    return re.sub(r"\s\[[^][]*\]", " ", line).split() if " [" in line else cells


def _is_hashed_label(cells: list[str]) -> bool:
    return re.match(r"#[^\s#]", cells[0]) is not None and any(map(is_number, cells[1:]))


def _without_hash(cells: list[str]) -> list[str]:
    first = cells[0].lstrip("# ")
    return [first, *cells[1:]] if first else cells[1:]


def _snana(text: str) -> list[Row]:
    """SNANA tags the header and each row; every other line is commentary."""
    tagged = [(number, cells) for number, cells in _rows(text, " ") if cells[0] in ("VARNAMES:", "SN:", "ROW:", "GAL:")]
    header = next((cells for _, cells in tagged if cells[0] == "VARNAMES:"), None)
    return [(number, cells[1:]) for i, (number, cells) in enumerate(tagged) if i == 0 or cells != header]
