"""Remake the manual's pictures, or those named, and docs/gallery.md.

Those in gallery/ are of the ready studies, and those in figures/ of the manual's own examples.
"""

import sys
import tempfile
import time
from pathlib import Path

from PIL import Image

import sweeps
from sweeps.contract.registry import installed_studies
from sweeps.store.folder import Folder

DOCS = Path(__file__).parent
PIXELS_PER_INCH = 100
FAMILIES = {
    "two_stage": "Two-stage forest",
    "ppa": "Perfect plasticity approximation",
    "kohyama": "Patch age and tree size",
    "jabowa": "JABOWA-II",
    "classic": "Classic models",
    "equations": "Typed as equations",
    "sizes": "Typed as one tree's life",
}
# A study is shown by its first figure, unless another is named here.
PICTURES: dict[str, str] = {
    "beech-maple-thresholds": "thresholds.png",
    "equations-four-species": "invasion_graph-2.png",
    "harvested-stand": "surface-mean_increment.png",
    "kohyama-richness": "surface-richness.png",
}


# For figures/: a page that is followed, and the file that it makes, from its folder `results`.
FROM_PAGES = {
    "pioneer": ("README.md", "pioneer/regime_map.png"),
    "plants": ("docs/tutorials/two-species.md", "two/regime_map.png"),
    "three-plants": ("docs/tutorials/two-species.md", "../figure.png"),
    "stand": ("docs/tutorials/forest.md", "stand/curves-basal_area.png"),
    "pine-and-holly": ("docs/tutorials/forest.md", "../figure.png"),
    "fitted-seeds": ("docs/tutorials/data.md", "fit/posterior.png"),
    "priors": ("docs/tutorials/data.md", "fit/posterior-priors.png"),
    "chances": ("docs/tutorials/data.md", "../figure.png"),
    "sobol": ("docs/tutorials/cluster.md", "jabowa-sobol/sobol-total_basal_area.png"),
    "shade": ("docs/start-python.md", "shade/regime_map.png"),
    "forest": ("docs/r.md", "forest/curves-cover.png"),
    "runs": ("docs/start-runs.md", "runs/prcc-biomass.png"),
}
_FEW = {name: {"around": 0.05} for name in ("m.beech", "m.maple", "g.maple")}
_FINER = {f"design.grid.max_diameter.{name}.steps": 46 for name in ("first", "second")}
# Or a ready study, changes to it, and the file.
FROM_STUDIES: dict[str, tuple[str, dict[str, object], str]] = {
    "dynamics": (
        "equations-enrichment",
        {
            "times": {"from": 0, "to": 100, "steps": 501},
            "analyses": [{"dynamics": {"at": {"K": [1.5, 3]}}}],
        },
        "dynamics.png",
    ),
    "emulator": (
        "beech-maple",
        {
            "design": {"qmc": {"n": 128, "factors": _FEW}},
            "analyses": [{"emulator": {"output": "adults", "at": {"species": "beech"}}}],
            "labels": {},
        },
        "emulator-adults-held-out.png",
    ),
    "pilot": ("jabowa-sobol", {"design.sobol.n": 64}, "sobol-total_basal_area.png"),
    "verification": (
        "kohyama-limiting-similarity",
        {"scheme": "paper", "age_step": 10, "size_step": 2, **_FINER},
        "verification.png",
    ),
}


def make_picture(name: str, scratch: Path) -> None:
    if name in FROM_PAGES:
        sys.path.insert(0, str(DOCS.parent))
        from tests.manual.pages import follow

        follow(FROM_PAGES[name][0], scratch)
        return shrink(scratch / "results" / FROM_PAGES[name][1], DOCS / "figures" / f"{name}.png")
    study, changes, chosen = FROM_STUDIES.get(name, (name, {}, PICTURES.get(name)))
    sweeps.run(sweeps.Study(study).set(changes), scratch / f"{name}.zarr", progress=False)
    if name == "verification":
        sweeps.verify(scratch / f"{name}.zarr", progress=False)
    folder = Folder(scratch / name)
    chosen = chosen or next(file for file in folder.files if file.endswith(".png"))
    shrink(folder.path / chosen, DOCS / ("figures" if changes else "gallery") / f"{name}.png")


def shrink(source: Path, target: Path) -> None:
    with Image.open(source) as figure:
        scale = PIXELS_PER_INCH / figure.info["dpi"][0]
        size = (round(figure.width * scale), round(figure.height * scale))
        small = figure.convert("RGB").resize(size, Image.Resampling.LANCZOS)
    # An octree keeps the colours of thin lines, which a median cut merges.
    few_colours = small.quantize(96, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE)
    target.parent.mkdir(exist_ok=True)
    few_colours.save(target, optimize=True)


def family_of(model: str | dict) -> str:
    if isinstance(model, str):
        return model.partition(".")[0]
    return "sizes" if "size" in model else "equations"


def page() -> str:
    parts = [
        "<!-- Made by `make gallery`: edit the studies, not this page. -->",
        "# Gallery",
        "Every ready study, with one of its figures. `sweeps new NAME` copies one for you to edit.",
    ]
    studies = {name: sweeps.Study(name).to_dict() for name in installed_studies()}
    for family, title in FAMILIES.items():
        parts.append(f"## {title}")
        for name, study in studies.items():
            if family_of(study["model"]) == family:
                source = study.get("reference", "no published figure").rstrip(".")
                parts += [
                    f"### {name}",
                    " ".join(study["description"].split()),
                    f"`sweeps run {name}` ([study](../studies/{name}.yaml)). "
                    f"Corresponds to: {source}.",
                    f"![{name}](gallery/{name}.png)",
                ]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    for study_name in sys.argv[1:] or [*installed_studies(), *FROM_PAGES, *FROM_STUDIES]:
        start = time.monotonic()
        with tempfile.TemporaryDirectory() as temporary:
            make_picture(study_name, Path(temporary))
        print(f"{study_name}: {time.monotonic() - start:.0f} s", flush=True)
    (DOCS / "gallery.md").write_text(page(), encoding="utf-8")
