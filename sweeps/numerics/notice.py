"""Tell the user, once, when a model is slow to compile, so that the wait is not taken for a hang.

Kernels and typed equations are compiled piece by piece, when a point first needs each piece, so no
one place knows how long it will all take. A background thread therefore samples the call stack of
the thread that runs the model. When it has found a compiler there often enough, it prints a line.
"""

from __future__ import annotations

import contextlib
import contextvars
import sys
import threading
from collections.abc import Iterator

from .stacks import frames_of

# Compiling that takes less time than this is not announced.
QUIET_SECONDS = 1.5
# The stack is sampled this many times in `QUIET_SECONDS`.
_LOOKS = 15
# A thread counts as compiling while one of these modules is on its stack.
COMPILERS = (
    "numba.core.compiler",
    "sweeps.numerics.trace",
    "sweeps.numerics.derivatives",
    "sweeps.numerics.program",
    "sweeps.numerics.pieces",
)
EQUATIONS_TEXT = "Compiling the equations..."
KERNELS_TEXT = "Compiling the model for its first run on this machine..."

# One entry for each open `shown(False)` block, in any thread.
_silencers: list[None] = []
# Whether a notice is watching this thread already. The outer notice then speaks for both.
_is_watched = contextvars.ContextVar("is_watched", default=False)


@contextlib.contextmanager
def shown(wanted: bool) -> Iterator[None]:
    """Silence all notices of this process within the block, unless they are `wanted`."""
    with contextlib.ExitStack() as stack:
        if not wanted:
            _silencers.append(None)
            stack.callback(_silencers.pop)
        yield


class CompileNotice:
    """A line that is printed at most once, when a watched block spends long in compiling.

    Args:
        text: the line to print.
        cumulative: whether the compiling in separate blocks adds up. Leave it off for blocks that
            also run the model, where stray samples would add up over a long sweep.
    """

    def __init__(self, text: str = EQUATIONS_TEXT, cumulative: bool = False) -> None:
        self._text, self._cumulative = text, cumulative
        self._sightings = 0
        # The thread that prints takes this lock, and never releases it.
        self._said = threading.Lock()

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        """Watch the calling thread for as long as the block lasts."""
        ended = threading.Event()
        if not (_silencers or _is_watched.get() or self._said.locked()):
            watched = threading.get_ident(), ended
            threading.Thread(target=self._watch, args=watched, daemon=True).start()
        token = _is_watched.set(True)
        try:
            yield
        finally:
            _is_watched.reset(token)
            ended.set()

    def _watch(self, thread: int, ended: threading.Event) -> None:
        sightings = self._sightings if self._cumulative else 0
        while sightings < _LOOKS:
            if ended.wait(QUIET_SECONDS / _LOOKS):
                return
            if any(frame.f_globals.get("__name__") in COMPILERS for frame in frames_of(thread)):
                sightings += 1
                self._sightings = sightings
        if self._said.acquire(blocking=False):
            print(self._text, file=sys.stderr, flush=True)
