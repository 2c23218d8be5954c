"""Finding CmdStan, and a cache of built programs that processes can share."""

from __future__ import annotations

import hashlib
import logging
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import cmdstanpy
import filelock

from bayeskit.engines.children import supervised
from bayeskit.engines.protocol import is_threaded
from bayeskit.errors import EngineError
from bayeskit.resources import cache_folder

INSTALL = (
    "Install it with `python -m cmdstanpy.install_cmdstan` (it needs make and a C++ compiler) or "
    "`conda install -c conda-forge cmdstan`, or set CMDSTAN to the folder of one that you have."
)
_OLDEST = (2, 35)


@dataclass(frozen=True)
class Installation:
    path: Path
    version: tuple[int, int]


def find() -> Installation:
    """The CmdStan that cmdstanpy would use, if the two can work together."""
    try:
        path = Path(cmdstanpy.cmdstan_path())
        found = re.search(r"CMDSTAN_VERSION\s*:=\s*(\d+)\.(\d+)", (path / "makefile").read_text())
    except (ValueError, OSError) as error:
        where = f" in {os.environ['CMDSTAN']} ({error})" if os.environ.get("CMDSTAN") else ""
        raise EngineError(f"CmdStan was not found{where}. {INSTALL}") from None
    version = (int(found[1]), int(found[2])) if found else (0, 0)
    if version < _OLDEST:
        raise EngineError(f"The CmdStan in {path} is older than {_OLDEST[0]}.{_OLDEST[1]}. {INSTALL}")
    if version < (2, 37) and not cmdstanpy.__version__.startswith("1."):
        raise EngineError(
            f"cmdstanpy {cmdstanpy.__version__} needs CmdStan 2.37 or later, and {path} is {version[0]}.{version[1]}. "
            f'Run `pip install "cmdstanpy<2"`, or get a newer CmdStan. {INSTALL}'
        )
    return Installation(path, version)


@contextmanager
def quietly() -> Iterator[None]:
    """Keep cmdstanpy's running commentary off the console; its failures still raise."""
    logger = logging.getLogger("cmdstanpy")
    was_disabled, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = was_disabled


def executable(code: str, cmdstan: Installation) -> Path:
    """The built program. Of several processes that ask at once, one builds and the others wait."""
    local = cmdstan.path / "make" / "local"
    identity = (code, str(cmdstan.path.resolve()), cmdstan.version, local.read_text() if local.exists() else "")
    key = hashlib.sha256(repr(identity).encode()).hexdigest()[:24]
    target = cache_folder() / "cmdstan" / f"model_{key}{'.exe' if os.name == 'nt' else ''}"
    try:
        if not target.exists():
            target.parent.mkdir(parents=True, exist_ok=True)
            with filelock.FileLock(target.with_suffix(".lock")):
                if not target.exists():
                    _build(code, target)
    except OSError as error:
        raise EngineError(f"Cannot build in {target.parent}: {error}. Set BAYESKIT_CACHE to another folder.") from None
    return target


def _build(code: str, target: Path) -> None:
    # make cannot take a path with a space in it.
    places = [Path(tempfile.gettempdir()), target.parent, Path("/tmp"), find().path]
    plain = next((place for place in places if not re.search(r"[\s~]", str(place)) and os.access(place, os.W_OK)), None)
    with tempfile.TemporaryDirectory(prefix="bayeskit-", dir=plain) as folder, quietly():
        source = Path(folder) / "bayeskit_program.stan"
        source.write_text(code, encoding="utf-8")
        options = {"STAN_THREADS": True} if is_threaded(code) else None
        try:
            built = supervised(
                lambda: cmdstanpy.compile_stan_file(source, cpp_options=options), marker=Path(folder).name
            )
        except (ValueError, RuntimeError) as error:
            raise EngineError(f"CmdStan could not build the program: {str(error)[-2000:]}") from None
        partial = target.with_suffix(".partial")
        shutil.copy2(built, partial)
        partial.replace(target)
