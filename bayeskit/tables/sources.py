"""Each kind of input that a user can hand over, turned into a Table."""

from __future__ import annotations

import gzip
import io
import json
import math
import os
import re
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayeskit.errors import DataError, choices, require_choice, warn
from bayeskit.tables import text
from bayeskit.tables.grid import table_from_rows
from bayeskit.tables.table import Array, Table

Data: TypeAlias = "str | os.PathLike[str] | pd.DataFrame | Mapping[str, Any] | Table"

#: The largest file, after any decompression. Text takes some 15 times its size in memory.
MAX_BYTES = 1 << 30


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, white-space, SNANA, xlsx, Parquet or Stan JSON file, as `fit` does.

    The format is detected from the content. Give `encoding`, `decimal` ("." or ",") or
    `sheet` only when a message says that the file leaves it open.
    """
    if decimal is not None:
        require_choice("decimal", decimal, ".,")
    return _from_file(Path(path), encoding, decimal, sheet).frame()


def read_text(path: Path) -> str:
    """A text file, whatever its encoding and line ends."""
    return text.decode(read_bytes(path), str(path), None)


def read_matrix(path: Path) -> Array:
    """A square matrix from its rows, or from its size followed by its entries."""
    try:
        entries = np.array(re.sub(r"#.*|[,;]", " ", read_text(path)).split(), dtype=float)
    except ValueError as error:
        raise DataError(f"{path} must hold numbers only: {error}.") from None
    size = math.isqrt(len(entries))
    if not size or (len(entries) != size**2 and (len(entries) != size**2 + 1 or entries[0] != size)):
        raise DataError(f"{path} holds {len(entries):,} numbers, which is not a square matrix. It may be cut off.")
    return entries[-(size**2) :].reshape(size, size)


def as_table(data: Data) -> Table:
    """A Table from a path, a DataFrame or a mapping of arrays."""
    if isinstance(data, Table):
        return data
    if isinstance(data, (str, os.PathLike)):
        return _from_file(Path(data), None, None, None)
    if isinstance(data, pd.DataFrame):
        return _from_frame(data, "the data")
    if isinstance(data, Mapping):
        return _from_mapping(data, "the data")
    raise DataError(f"Data must be a path, a DataFrame or a mapping of arrays, not {type(data).__name__}.")


def _array(name: str, value: Any, source: str) -> Array:
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.array(None), value.data.astype(object))
    try:
        # NumPy would turn a NaN among strings into the text "nan".
        array = np.asarray(value)
        return np.asarray(value, dtype=object) if array.dtype.kind == "U" else array
    except ValueError:
        raise DataError(f"{name!r} in {source} is ragged. Give each of its rows the same length.") from None


def _from_mapping(data: Mapping[Any, Any], source: str) -> Table:
    orders = {
        str(name): list(value.dtype.categories)
        for name, value in data.items()
        if isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)
    }
    columns = {str(name): _array(name, value, source) for name, value in data.items()}
    labelled = {str(name): value for name, value in data.items() if isinstance(value, (pd.Series, pd.DataFrame))}
    axes = {name: [axis.to_numpy() for axis in value.axes] for name, value in labelled.items()}
    ranked = frozenset(str(name) for name, value in data.items() if str(name) in orders and value.dtype.ordered)
    return Table(columns, source, orders=orders, ranked=ranked, axes=axes)


def _from_frame(frame: pd.DataFrame, source: str) -> Table:
    table = _from_mapping({name: frame.iloc[:, i] for i, name in enumerate(frame.columns)}, source)
    repeated = frozenset(str(name) for name in frame.columns[frame.columns.duplicated()])
    rows = frame.index.to_numpy()
    return replace(table, rows=rows, names=rows if frame.index.is_unique else None, axes={}, repeated=repeated)


def _refuse_large(size: int, source: str) -> None:
    if size > MAX_BYTES:
        raise DataError(
            f"{source} holds more than the limit of {MAX_BYTES / 2**30:g} GiB. "
            "Read the columns that you need with pandas, and pass the DataFrame."
        )


def read_bytes(path: Path) -> bytes:
    """A file's content, unpacked if it is gzipped."""
    try:
        _refuse_large(path.stat().st_size, str(path))
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
        if raw.startswith(b"\x1f\x8b"):
            raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(MAX_BYTES + 1)
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise DataError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}. Check the path.") from None
    _refuse_large(len(raw), str(path))
    return raw


def _from_file(path: Path, encoding: str | None, decimal: str | None, sheet: str | None) -> Table:
    raw, source = read_bytes(path), str(path)
    if raw.startswith(b"PAR1"):
        return _from_parquet(raw, source)
    if raw.startswith(b"PK\x03\x04"):
        return _from_workbook(raw, source, decimal, sheet)
    content = text.decode(raw, source, encoding)
    if path.suffix.lower() == ".json" or content.lstrip().startswith("{"):
        return _from_json(content, source)
    rows, delimiter = text.split(content, source)
    return table_from_rows(rows, source, decimal, continental=delimiter == ";")


def _from_json(content: str, source: str) -> Table:
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise DataError(f"{source} is not valid JSON: {error}.") from None
    if not isinstance(document, dict):
        raise DataError(f'{source} must hold one JSON object of arrays, such as {{"y": [1, 2]}}.')
    return _from_mapping(document, source)


def _from_parquet(raw: bytes, source: str) -> Table:
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(io.BytesIO(raw))
        _refuse_large(file.metadata.num_rows * file.metadata.num_columns, source)
        frame = file.read().to_pandas()
    except DataError:
        raise
    except Exception as error:  # pyarrow has no one type for a damaged file
        raise DataError(f"{source} is not a readable Parquet file ({error}). Save it again.") from None
    return _from_frame(frame.reset_index() if any(frame.index.names) else frame, source)


def _from_workbook(raw: bytes, source: str, decimal: str | None, sheet: str | None) -> Table:
    import openpyxl

    try:
        _refuse_large(sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(raw)).infolist()), source)
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        sheets = {page.title: _sheet_rows(page) for page in book.worksheets if sheet in (None, page.title)}
    except DataError:
        raise
    except Exception as error:  # openpyxl has no one type for a damaged file
        raise DataError(f"{source} is not a readable xlsx workbook ({error}). Save it again, or as CSV.") from None
    if not sheets:
        raise DataError(f"{source} has no sheet {sheet!r}. {choices(sheet, book.sheetnames)}")
    filled = [title for title, rows in sheets.items() if rows] or list(sheets)
    if len(filled) > 1:
        warn(f"{source} has several sheets; read {filled[0]!r}. For another, use bk.read_table(path, sheet=...).")
    return table_from_rows(sheets[filled[0]], source, decimal)


def _cell_text(cell: Any) -> str:
    """A cell as text that reads back exactly, whatever the decimal mark of cells typed as text."""
    value = cell.value
    if isinstance(value, float) and not value.is_integer():
        return repr(value) + ("" if "e" in repr(value) else "e0") * (len(repr(value).partition(".")[2]) == 3)
    if isinstance(value, (int, float)) and not isinstance(value, bool):
        padded = set(cell.number_format) == {"0"}  # the format 000 shows 7 as 007
        return str(int(value)).zfill(len(cell.number_format) if padded else 0)
    return "" if value is None else str(value).strip()


def _sheet_rows(page: Any) -> list[text.Row]:
    page.reset_dimensions()
    rows = [(number, [_cell_text(cell) for cell in cells]) for number, cells in enumerate(page.iter_rows(), 1)]
    rows = [(number, cells) for number, cells in rows if any(cells)]
    margin = min((next(i for i, cell in enumerate(cells) if cell) for _, cells in rows), default=0)
    width = max((len(cells) for _, cells in rows), default=0)
    return [(number, (cells + [""] * width)[margin:width]) for number, cells in rows]
