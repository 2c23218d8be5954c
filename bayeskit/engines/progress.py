"""Progress: the lines that both engines print, turned into one bar."""

from __future__ import annotations

import io
import re
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout

from bayeskit.engines.protocol import Progress

_ITERATION = re.compile(r"Chain \[(\d+)\] Iteration: +(\d+)")


class _Listener(io.TextIOBase):
    def __init__(self, progress: Progress) -> None:
        self._progress, self._lock = progress, threading.Lock()
        self._reached: dict[str, int] = {}

    def write(self, text: str) -> int:
        with self._lock:
            for chain, iteration in _ITERATION.findall(text):
                self._progress(int(iteration) - self._reached.get(chain, 0))
                self._reached[chain] = int(iteration)
        return len(text)


@contextmanager
def listening(progress: Progress | None) -> Iterator[int]:
    """Report what an engine prints meanwhile. Yields how often it should print, 0 for never."""
    if progress is None:
        yield 0
    else:
        with redirect_stdout(_Listener(progress)):
            yield 10


@contextmanager
def bar(total: int | None, description: str, show: bool | None) -> Iterator[Progress | None]:
    """A progress bar. Unless told, it shows in a terminal or a notebook and nowhere else."""
    if show is None:
        show = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not show:
        yield None
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without ipywidgets, tqdm warns and draws a text bar
        from tqdm.auto import tqdm
    with tqdm(total=total, desc=description, dynamic_ncols=True) as display:
        yield display.update
