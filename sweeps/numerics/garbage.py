"""Keep Python's garbage collector from going through a tape again and again while it is written.

Tracing and compiling make millions of small objects, all of which live until the work is done. The
collector runs whenever a few hundred have been added, finds nothing to free, and would take more
than a third of a large model's first run.
"""

from __future__ import annotations

import contextlib
import gc
import threading
from collections.abc import Iterator

# The new objects after which the collector runs even so, which bounds other threads' garbage.
_SELDOM = 5_000_000

_lock = threading.Lock()
# For each open block, in any thread, the collector's setting as it began.
_settings: list[tuple[int, int, int]] = []


@contextlib.contextmanager
def seldom_collected() -> Iterator[None]:
    """Let the collector wait within the block, or the function that this decorates."""
    with _lock:
        _settings.append(gc.get_threshold())
        # A threshold of 0 means never.
        gc.set_threshold(_settings[0][0] and max(_settings[0][0], _SELDOM))
    try:
        yield
    finally:
        with _lock:
            gc.set_threshold(*_settings.pop())
