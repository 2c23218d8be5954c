"""Local worker processes."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


@contextmanager
def processes(count: int) -> Iterator[Executor]:
    """A pool that is gone afterwards, even on an interrupt.

    loky does not import the user's script again, so the script needs no `if __name__` guard.
    """
    import loky

    pool = loky.ProcessPoolExecutor(count, env=_ONE_THREAD)
    try:
        yield pool
    except BaseException:
        pool.shutdown(kill_workers=True)
        raise
    pool.shutdown()
