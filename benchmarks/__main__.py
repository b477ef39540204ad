"""Run every benchmark, or those named, each in a process of its own."""

import os
import platform
import subprocess
import sys

NAMES = (
    "two_stage",
    "equations",
    "precision",
    "attractors",
    "questions",
    "many_states",
    "families",
    "indices",
    "states",
    "assembly",
    "evolution",
    "grid",
    "sobol",
    "delta",
    "shapley",
    "shapley_coverage",
    "coverage",
    "scenarios",
    "emulator",
    "posterior",
    "kohyama",
    "kohyama_states",
    "ppa",
    "sizes",
    "stands",
    "jabowa",
    "workers",
    "startup",
    "first_run",
    "refine",
    "scale",
    "programs",
    "verify",
)

if __name__ == "__main__":
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    failed = []
    for name in sys.argv[1:] or NAMES:
        print(f"\n== {name}", flush=True)
        if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"]).returncode:
            failed.append(name)
    sys.exit(f"These failed: {', '.join(failed)}" if failed else 0)
