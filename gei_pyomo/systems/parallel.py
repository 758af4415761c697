"""Work over many rows, in pieces that fit the cache and on all cores."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import cache, partial
from typing import Any, TypeVar

Result = TypeVar("Result")

_CHUNK = 2**18  # numbers per piece
_CORES = min(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, 8)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One per process, as threads do not survive a fork."""
    return ThreadPoolExecutor(_CORES)


def side_by_side(jobs: Sequence[Callable[[], Result]]) -> list[Result]:
    """Results come in the order of the jobs, so sums do not depend on the number of cores."""
    waiting, results = iter(range(len(jobs))), {}

    def drain() -> None:
        for i in waiting:
            results[i] = jobs[i]()

    helpers = [_pool(os.getpid()).submit(drain) for _ in range(min(_CORES, len(jobs)) - 1)]
    drain()
    for helper in helpers:
        helper.result()
    return [results[i] for i in range(len(jobs))]


def in_chunks(work: Callable[[slice], Result], rows: int, width: int) -> list[Result]:
    pieces = min(rows, -(-rows * width // _CHUNK))
    if pieces <= 1:
        return [work(slice(0, rows))]
    step = -(-rows // (pieces + pieces % 2))
    return side_by_side([partial(work, slice(first, first + step)) for first in range(0, rows, step)])


@cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def own_threads(size: int) -> AbstractContextManager[Any]:
    """Idle BLAS threads spin, and would take the cores from ours. A small problem starts neither."""
    return _libraries().limit(limits=1, user_api="blas") if size > 2000 else nullcontext()
