"""Compile LLVM modules of small functions that are written by hand, and keep them on disk.

These are the parts from which `interpreter.py`, `pieces.py` and `loops/operations.py` put programs
together. They are written as they are to run, so they need none of LLVM's optimisers, and each
takes a few milliseconds to compile.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba.core.compiler_lock import global_compiler_lock

from .cache import kept_bytes
from .compiling import cache_folder
from .machine_code import toolchain

# It fills an empty module, and may return more of it as text.
Write = Callable[[Any], str | None]


def addresses(source: str, name: str, write: Write, functions: Sequence[str] = ()) -> list[int]:
    """Return the addresses of a module's `functions`, which are valid until the process ends.

    Args:
        source: the file of the code that writes the module. An edit near it empties the cache.
        name: the module's name, which must tell it from any other that the file may write.
        write: writes the module, if it is not on disk yet.
        functions: by default, the one that has the module's name.
    """
    functions = functions or [name]

    def compiled() -> bytes:
        module = ir.Module(name)
        module.triple, cpu, features = processor.split(" ")
        further = write(module) or ""
        # At this level LLVM takes half the time of the next, and makes code that is as fast.
        target = llvm.Target.from_triple(module.triple)
        machine = target.create_target_machine(cpu, features, opt=1, jit=True)
        return bytes(machine.emit_object(llvm.parse_assembly(f"{module}\n{further}")))

    with global_compiler_lock:
        _, engine, processor = toolchain()
        if not engine.get_function_address(functions[0]):
            code = kept_bytes(file_of(source, name), compiled)
            engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            engine.finalize_object()
        return [int(engine.get_function_address(function)) for function in functions]


def file_of(source: str, name: str) -> Path | None:
    """Return the file that keeps a module's code for this processor, or None without a cache."""
    folder = cache_folder(source)
    return folder and folder / f"{name}_{hashlib.sha256(toolchain()[2].encode()).hexdigest()[:16]}"


def new_function(module: Any, name: str, kind: Any) -> Any:
    """Add a function to the module, and return a builder at its start."""
    function = ir.Function(module, kind, name)
    function.attributes.add("nounwind")
    return ir.IRBuilder(function.append_basic_block())
