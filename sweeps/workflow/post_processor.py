"""The post-processor: a second process that analyses and draws for `sweeps run`.

Most of a short run's time goes on imports, on one core. So the post-processor loads xarray and
matplotlib on another core, while the run itself loads numba and computes. The run then sends it a
pickled function and its arguments, and reads back the result and any warnings. It only saves time:
if it cannot start or is lost, the run does the same work itself.

`analyse` and `publish` are the two functions that are sent. They stand for those of `finishing.py`,
which the run cannot name without importing xarray.
"""

from __future__ import annotations

import contextlib
import gc
import importlib
import os
import pickle
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

from ..engine.executors import spawning
from ..errors import SweepsError

if TYPE_CHECKING:
    from ..analyses.common.analyse import Analysed
    from ..engine.executors.executor import Executor
    from ..store.inventory import Census
    from ..store.location import Location

# It calls a function with the given arguments, somewhere, and returns the result. The function must
# be safe to repeat.
PostProcessor = Callable[..., Any]

# What the second process imports while it waits for its first request.
# xarray and matplotlib would load the last three only when the run is waiting for them.
_PRELOADED = (
    "sweeps.workflow.finishing",
    "sweeps.plot.saving",
    "dask.base",
    "matplotlib.backends.backend_agg",
    "matplotlib.backends.backend_svg",
)
# The process that `start_early` began, until it is used.
_early: list[subprocess.Popen[bytes]] = []


def analyse(location: Location, executor: Executor | None, all_ok: bool) -> Analysed:
    from . import finishing

    return finishing.analyse_store(location, executor, all_ok)


def publish(location: Location, analyses: Mapping[str, Any], census: Census) -> None:
    from . import finishing

    finishing.publish(location, dict(analyses), census)


def in_this_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call the function here. This is the `PostProcessor` of a run that has no second process."""
    return function(*arguments)


def start_early() -> None:
    """Start the process that `in_second_process` will use. If unused, it ends with this one."""
    if not _early and (process := _start()):
        _early.append(process)


@contextlib.contextmanager
def in_second_process() -> Iterator[PostProcessor]:
    """Give a `PostProcessor` that works in a second process, which is ended afterwards.

    An unexpected error ends that process. The call is then repeated in this one, where the error
    shows its traceback.
    """
    process = _early.pop() if _early else _start()
    if process is None:
        yield in_this_process
        return
    requests, replies = process.stdin, process.stdout
    assert requests is not None
    assert replies is not None

    def post_process(function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            requests.write(pickle.dumps((function, arguments), protocol=5))
            requests.flush()
            result, warned = pickle.load(replies)
        except (OSError, EOFError, pickle.PickleError):
            if process.returncode is None:
                spawning.kill(process)
            return function(*arguments)
        for message, category in warned:
            warnings.warn(message, category, stacklevel=2)
        if isinstance(result, SweepsError):
            raise result
        return result

    try:
        yield post_process
    finally:
        if process.returncode is None:
            spawning.kill(process)
        for pipe in (requests, replies):
            with contextlib.suppress(OSError):
                pipe.close()


def _spare_core() -> bool:
    """Return whether there is a second core to use, on a system where that is safe."""
    # Only on Linux does the process die with a run that is killed, and so never write after it.
    return sys.platform == "linux" and len(os.sched_getaffinity(0)) > 1


def _start() -> subprocess.Popen[bytes] | None:
    """Start a process that runs `main`, or return None if there can be none."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with contextlib.suppress(OSError):
        return spawning.spawn(__name__, **pipes) if _spare_core() else None
    return None


def skip_import_of_dask_arrays() -> bool:
    """Keep xarray from importing dask.array where that can be done, and return whether it was.

    xarray imports dask.array, and with it much of scipy, only to learn that an array is not one of
    Dask's. No array can be until that module is imported, so the answer is known without it.

    xarray has no public switch for this, so a stand-in is put in its private cache of such
    modules. If xarray does not then answer as expected, the stand-in is taken out again. That
    leaves xarray as it was, and the process only starts more slowly.
    """
    try:
        pycompat = importlib.import_module("xarray.namedarray.pycompat")
        cache, describe = vars(pycompat)["_cached_duck_array_modules"], pycompat.DuckArrayModule
    except (ImportError, KeyError, AttributeError):
        return False
    if not isinstance(cache, dict) or "dask" in cache:
        return False

    class LazyDask:
        @property
        def type(self) -> tuple[Any, ...]:
            loaded = sys.modules.get("dask.array")
            return (loaded.Array,) if loaded else ()

        def __getattr__(self, name: str) -> Any:
            return getattr(describe("dask"), name)

    cache["dask"] = stand_in = LazyDask()
    with contextlib.suppress(Exception):
        if pycompat.array_type("dask") == stand_in.type:
            return True
    del cache["dask"]
    return False


def main() -> None:
    """Load the libraries, then answer requests until the run closes the pipe."""
    requests, replies = os.fdopen(0, "rb"), os.fdopen(os.dup(1), "wb")
    # Anything that is printed must stay out of the replies.
    os.dup2(2, 1)
    # Imports make many lasting objects, which it would waste time to search for garbage.
    gc.disable()
    skip_import_of_dask_arrays()
    for name in _PRELOADED:
        importlib.import_module(name)
    from ..analyses.common.method import ANALYSES, method

    for kind in ANALYSES.built_in:
        method(kind)
    gc.freeze()
    gc.enable()
    while requests.peek(1):
        function, arguments = pickle.load(requests)
        with warnings.catch_warnings(record=True) as warned:
            try:
                result = function(*arguments)
            except SweepsError as error:
                result = error
        pickle.dump((result, [(str(w.message), w.category) for w in warned]), replies, protocol=5)
        replies.flush()
