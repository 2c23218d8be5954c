"""A folder that a collaborator can run with Stan alone."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bayeskit import files
from bayeskit.compiler import Program, compile_graph
from bayeskit.compiler.names import quoted
from bayeskit.compiler.notation import notation
from bayeskit.errors import DataError, listing
from bayeskit.exchange import manifest
from bayeskit.inference.starts import starting_points
from bayeskit.language.dataset import Dataset, Values
from bayeskit.language.graph import Graph
from bayeskit.language.layout import Layout
from bayeskit.resources import template

_MOST_LEVELS = 200


def _json(values: Values) -> str:
    entries = (f"  {json.dumps(name)}: {json.dumps(np.asarray(value).tolist())}" for name, value in values.items())
    return "{\n" + ",\n".join(entries) + "\n}\n"


def _start(graph: Graph, program: Program, data: Dataset, hints: Values) -> Values:
    layout = Layout(program.graph, data)
    values, _ = layout.constrain(starting_points(graph, layout, hints, 1, np.random.default_rng(1)))
    return program.to_stan({name: value[0] for name, value in values.items()})


def _columns(rows: Sequence[tuple[str, ...]]) -> list[str]:
    """Rows of text, aligned."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows]


def _page(graph: Graph, program: Program, data: Dataset | None, target_accept: float) -> str:
    columns = {stan: quoted(name) for name, stan in program.names.items()}
    inputs = [(name, columns.get(name, ""), " ".join(item.meaning.split())) for name, item in program.inputs.items()]
    outputs = [(program.names[item.name], quoted(item.name), " ".join(item.doc.split())) for item in graph.reported()]
    levels = {}
    for dim in graph.dims():
        if dim.labels or (data is not None and dim.kind == "factor"):
            labels = dim.labels or (data.coordinate(dim) if data else ())
            rows = [(str(i), quoted(label)) for i, label in enumerate(labels[:_MOST_LEVELS], 1)]
            rest = [f"... and {len(labels) - _MOST_LEVELS:,} more in {manifest.NAME}"] * (len(labels) > _MOST_LEVELS)
            levels[quoted(dim.name)] = _columns(rows) + rest
    heading: tuple[str, ...] = ("In Stan", "In bayeskit", "Meaning")
    return template("export.md.jinja").render(
        name=quoted(graph.name),
        notation=notation(graph),
        passes=program.graph.passes,
        inputs=_columns([heading, *inputs]),
        outputs=_columns([heading, *outputs]),
        levels=levels,
        has_data=data is not None,
        has_observations=bool(graph.having("observed")),
        target_accept=target_accept,
    )


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def export(
    graph: Graph, optimised: Graph, folder: Path, data: Dataset | None, hints: Values, target_accept: float
) -> None:
    program, data = compile_graph(optimised, "predictive"), data and optimised.completed(data)
    texts = {"model.stan": program.code, "README.md": _page(graph, program, data, target_accept)}
    if data is not None:
        texts |= {"data.json": _json(program.stan_data(data)), "inits.json": _json(_start(graph, program, data, hints))}
    written: dict[str, Any] = manifest.read(folder).get("files", {})
    present = {name: _digest(path.read_bytes()) for name in {*texts, *written} if (path := folder / name).is_file()}
    digests = {name: _digest(text.encode()) for name, text in texts.items()}
    if edited := sorted(
        name for name in texts if name in present and present[name] not in (written.get(name), digests[name])
    ):
        raise DataError(
            f"{folder} already holds {listing(edited)}, edited or not from an export. Move them, or export elsewhere."
        )
    for name, text in texts.items():
        files.write_text(folder / name, text)
    for name in ("data.json", "inits.json"):  # those of an earlier export would not match this program
        if name not in texts and name in present and present[name] == written.get(name):
            (folder / name).unlink()
    document = manifest.describe(graph, program, data) | {"files": digests, "target_accept": target_accept}
    if data is not None:
        document["data_hash"] = Dataset(program.stan_data(data), {}).digest()
    files.write_text(folder / manifest.NAME, json.dumps(document, indent=1, ensure_ascii=False) + "\n")
