"""Time a study here and in release 0.2.0, which is taken from this repository's history."""

import atexit
import functools
import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

RELEASE = "270ac76"
ROOT = Path(__file__).parent.parent

_TIMED = """
import json, sys, time, sweeps
*studies, store = sys.argv[1:]
for study in studies:
    start = time.process_time()
    sweeps.run(sweeps.Study(json.loads(study)), store, overwrite=True, draw=False, progress=False)
print(time.process_time() - start)
"""


@functools.cache
def released_source() -> Path:
    """A folder with the release's code. Python that starts there imports it, and not today's."""
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    archive = subprocess.check_output(["git", "archive", RELEASE, "sweeps", "models"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    os.rename(os.path.join(folder, "models"), os.path.join(folder, "forest_models"))
    return Path(folder)


def cpu_seconds(source: Path, study: dict, store: str, warm_up: dict | None = None) -> float:
    """The CPU time of `study` in a new process, after `warm_up` has compiled its model."""
    studies = [json.dumps(each) for each in (warm_up, study) if each is not None]
    command = [sys.executable, "-c", _TIMED, *studies, store]
    return float(subprocess.run(command, cwd=source, check=True, capture_output=True).stdout)


def here_and_released(
    study: dict, warm_up: dict, folder: str, turns: int = 1
) -> tuple[float, float]:
    """Each side's least CPU time. The stores stay in `folder`: here.zarr and release.zarr."""
    sides = {"here.zarr": ROOT, "release.zarr": released_source()}
    times = [
        [
            cpu_seconds(side, study, os.path.join(folder, name), warm_up)
            for name, side in sides.items()
        ]
        for _ in range(turns)
    ]
    here, released = map(min, zip(*times, strict=True))
    return here, released
