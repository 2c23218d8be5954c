"""A run on disk after each round, so that a killed one resumes to the same result."""

from __future__ import annotations

import json
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bayeskit import files
from bayeskit.errors import DataError
from bayeskit.inference.ep.gaussians import Gaussian
from bayeskit.inference.ep.rounds import Run
from bayeskit.language.dataset import Values

VERSION = 1


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    #: All that the result depends on, as JSON values.
    identity: dict[str, Any]

    def write(self, run: Run, states: list[Values]) -> None:
        parts = {"factors": vars(run.factors), "search": run.search} | {str(k): state for k, state in enumerate(states)}
        arrays: dict[str, Any] = {
            f"{part}/{name}": value for part, values in parts.items() for name, value in values.items()
        }
        head = {"version": VERSION, "identity": self.identity, "phase": run.phase, "history": run.history}
        with files.replacing(self.path) as partial, partial.open("wb") as file:
            np.savez(file, head=np.array(json.dumps(head, default=lambda number: number.item())), **arrays)

    def read(self) -> Run | None:
        if self.path.is_dir():
            raise DataError(f"{self.path} is a folder. Name a file for the checkpoint, such as run.npz.")
        if not self.path.exists():
            return None
        try:
            with self.path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            head = json.loads(str(arrays.pop("head")))
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise DataError(
                f"{self.path} is not a whole EP checkpoint ({error}). Remove it, or name another file."
            ) from None
        if head["version"] > VERSION:
            raise DataError(f"{self.path} is from a newer bayeskit. Upgrade bayeskit.")
        for name, value in head["identity"].items():
            if self.identity.get(name) != value:
                theirs = f"another {name}" if name in ("model", "data") else f"{name}={value!r}"
                raise DataError(
                    f"{self.path} is the checkpoint of a run with {theirs}. Use that to resume, or name another file."
                )
        parts: dict[str, Values] = {}
        for key, array in arrays.items():
            part, name = key.split("/")
            parts.setdefault(part, {})[name] = array
        factors, search = Gaussian(**parts.pop("factors")), parts.pop("search")
        return Run(head["phase"], factors, [parts[str(k)] for k in range(len(parts))], search, head["history"])
