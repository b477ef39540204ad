"""Compile every kernel of one family, and print the numbers that they give.

    python -m tests.arm.every_kernel FAMILY > x86.json    # on one machine
    python -m tests.arm.every_kernel FAMILY x86.json      # on another, which must agree

It needs an empty SWEEPS_CACHE, and fails if a kernel of the family is left uncompiled.
"""

import contextlib
import importlib
import json
import pkgutil
import platform
import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np

import sweeps
from sweeps.contract.registry import installed_models
from sweeps.numerics import compiling, program
from tests.sources.test_revisions import STUDIES, computed, digest, record_of

PACKAGES = {
    "two_stage": ("forest_models.two_stage", "sweeps.ecology", "sweeps.numerics"),
    "classic": ("forest_models.classic",),
    "ppa": ("forest_models.ppa",),
    "kohyama": ("forest_models.kohyama",),
    "jabowa": ("forest_models.jabowa",),
}
# What the models' recorded studies do not reach: changes to them, or to a ready study.
FURTHER = {
    "two_stage": [
        ("two-stage-assembly", {}),
        ("two-stage-assembly", {"outputs": ["adults"]}),
        ("equations-enrichment", {}),
        ("equations-storage-effect", {}),
    ],
    "ppa": [
        ("ppa.equilibrium", {"allometry": "power", "beta": [2, 3], "theta": 0.5}),
        ("ppa.equilibrium", {"allometry": "saturating", "H1": [2, 3], "H2": 30}),
        ("ppa.invasion", {"scheme": "converged", "interval": 0}),
        ("ppa.patches", {"outputs": ["invasion_rates"]}),
    ],
}


def studies_of(family):
    for name, model in installed_models().items():
        if name.startswith(f"{family}."):
            yield name, study_of(name, {})
            if "scheme" in model.parameters:
                yield f"{name}, converged", study_of(name, {"scheme": "converged"})
    for name, changes in FURTHER.get(family, ()):
        yield f"{name} {changes}", study_of(name, changes)
    if family == "two_stage":
        with mock.patch.object(program, "LONGEST_WHOLE", 0):
            yield "a program that starts in the interpreter", study_of("equations-seasons", {})


def study_of(name, changes):
    study = record_of(name)["study"] if "." in name else sweeps.Study(name).to_dict()
    if grid := study["design"].get("grid"):
        study["design"] = {"grid": {axis: [middle(values)] for axis, values in grid.items()}}
    for key, value in changes.items():
        (study if key == "outputs" else study["parameters"])[key] = value
    return study


def middle(axis):
    return (axis["from"] + axis["to"]) / 2 if isinstance(axis, dict) else axis[len(axis) // 2]


def uncompiled(family):
    for package in map(importlib.import_module, PACKAGES[family]):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            importlib.import_module(module.name)
    own = [k for k in compiling._notice.kernels if k.__module__.startswith(PACKAGES[family])]
    return len(own), sorted(f"{k.__module__}.{k.__name__}" for k in own if not k.signatures)


def main(family, reference=None):
    expected = reference and json.loads(Path(reference).read_text(encoding="utf-8"))
    found = {}
    for name, study in studies_of(family):
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(STUDIES):
            data = computed(study, Path(scratch, "out.zarr"))
        found[name] = digest(data, json.loads(data.attrs["study"])["outputs"])
        for output, values in found[name].items() if expected else ():
            # The tolerance of a model's revision.
            where = f"{name}: {output}"
            np.testing.assert_allclose(values, expected[name][output], 1e-6, 1e-9, err_msg=where)
        print(f"{platform.machine()}: {name}", file=sys.stderr, flush=True)
    count, left = uncompiled(family)
    if left:
        sys.exit(f"No study here compiles {', '.join(left)}.")
    agreeing = f"{family}: {count} kernels compiled, and {len(found)} studies agree."
    print(agreeing if expected else json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
