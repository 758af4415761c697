"""Work over many rows, in pieces that fit the cache and on all cores."""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Result = TypeVar("Result")

_CHUNK = 2**18  # numbers per piece
_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_chunks(work: Callable[[slice], Result], rows: int, width: int) -> list[Result]:
    """Results come in the order of the rows, so sums do not depend on the number of cores."""
    pieces = min(rows, -(-rows * width // _CHUNK))
    if pieces <= 1:
        return [work(slice(0, rows))]
    step = -(-rows // pieces)
    with ThreadPoolExecutor(min(_CORES, 8)) as pool:
        return list(pool.map(work, (slice(i, i + step) for i in range(0, rows, step))))
