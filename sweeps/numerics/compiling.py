"""The decorators that compile a model's Python functions with numba.

Every kernel uses `kernel` or `inline`, so that all have the same compiler options and one cache.
This module chooses the cache's folder, and `cache.py` reads and writes the files in it. Importing
numba is slow, so import a module of kernels inside the function that needs it.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import inspect
import os
import tempfile
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from ..contract import regimes
from .cache import keep_on_disk
from .garbage import seldom_collected
from .notice import KERNELS_TEXT, CompileNotice

F = TypeVar("F", bound=Callable[..., Any])

# The types in /proc/mounts that start with one of these are shared between machines.
_NETWORK_FILE_SYSTEMS = ("nfs", "lustre", "gpfs", "beegfs", "ceph", "cifs", "smb", "panfs", "fuse")

# No fast-math: it drops NaN handling, and lets the vector and scalar parts of a loop round
# differently, so that a result would depend on a point's place in its batch.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": False}


class _Listener(event.Listener):  # type: ignore[misc]
    """Shows the compile notice, and holds the collector back, while numba compiles a kernel.

    numba sends its events from one thread at a time, and sends none for code from the cache.
    """

    def __init__(self) -> None:
        self.kernels: weakref.WeakSet[Any] = weakref.WeakSet()
        self._notice = CompileNotice(KERNELS_TEXT, cumulative=True)
        # A kernel's callees are compiled within its own event, so the watches nest.
        self._watches: list[contextlib.ExitStack] = []

    def on_start(self, event: Any) -> None:
        if event.data["dispatcher"] in self.kernels:
            self._watches.append(contextlib.ExitStack())
            self._watches[-1].enter_context(self._notice.watching())
            self._watches[-1].enter_context(seldom_collected())

    def on_end(self, event: Any) -> None:
        if event.data["dispatcher"] in self.kernels:
            self._watches.pop().close()


_notice = _Listener()
event.register("numba:compile", _notice)


def kernel(function: F) -> F:
    """Compile a function on first use, and keep its machine code on disk."""
    return _compiled(function)


def inline(function: F) -> F:
    """Compile a function into each caller. This suits small helpers, and those given a function."""
    return cast(F, numba.njit(inline="always", **_OPTIONS)(function))


def _compiled(function: F) -> F:
    dispatcher = numba.njit(**_OPTIONS)(function)
    _notice.kernels.add(dispatcher)
    folder = cache_folder(inspect.getfile(function))
    if folder is not None and not numba.config.DISABLE_JIT:
        keep_on_disk(dispatcher, folder)
    return cast(F, dispatcher)


def cache_folder(source: str) -> Path | None:
    """Return the folder for machine code made from this source file, or None if there is none."""
    return _cache_folder(Path(source).parent)


@functools.cache
def _cache_folder(family: Path) -> Path | None:
    """Return a folder named by a hash of all the source that a kernel in `family` can call.

    That is the kernel's package, the package above it, and the rule in `contract/regimes.py`. numba
    itself watches only the kernel's own file, and would keep stale code for its callees.
    """
    root = _cache_root()
    if root is None:
        return None
    digest = hashlib.sha256(numba.__version__.encode())
    shared = [family.parent] if (family.parent / "__init__.py").exists() else []
    sources = [path for folder in (*shared, family) for path in sorted(folder.glob("*.py"))]
    engine = [Path(__file__), Path(__file__).with_name("cache.py"), Path(regimes.__file__)]
    for path in (*engine, *sources):
        digest.update(path.read_bytes())
    return root / f"{family.name}-{digest.hexdigest()[:16]}"


@functools.cache
def _cache_root() -> Path | None:
    """Return the first usable one of $SWEEPS_CACHE, the user's cache and a temporary folder.

    The user's cache is skipped on a shared file system, where numba's writers race.
    """
    user = os.getuid() if hasattr(os, "getuid") else 0
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    candidates = []
    with contextlib.suppress(OSError):  # On a full disk, Python finds no temporary folder.
        candidates.append(Path(tempfile.gettempdir()) / f"forest-sweeps-{user}")
    if home.is_absolute() and not _on_network(home):
        candidates.insert(0, home / "forest-sweeps")
    if chosen := os.environ.get("SWEEPS_CACHE"):
        candidates.insert(0, Path(chosen))
    for folder in candidates:
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            # The cache holds code, so a folder that someone else made is not to be trusted.
            if folder.stat().st_uid == user and os.access(folder, os.W_OK):
                return folder
        except OSError:
            continue
    return None


def _on_network(path: Path) -> bool:
    """Say whether the innermost mount that holds the path is a shared file system."""
    try:
        mounts = [line.split()[1:3] for line in Path("/proc/mounts").read_text().splitlines()]
    except OSError:
        return False
    resolved = path.resolve()
    holding = [(len(point), kind) for point, kind in mounts if resolved.is_relative_to(point)]
    return bool(holding) and max(holding)[1].startswith(_NETWORK_FILE_SYSTEMS)
