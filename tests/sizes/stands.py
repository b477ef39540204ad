"""Random forests to be followed through time. Each kind is hard in its own way."""

import numpy as np

from forest_models import ppa
from tests.sizes.forests import BARRO_COLORADO, PINE_AND_HOLLY, PPA, _prepared, varied
from tests.support.evaluate import evaluate


def batch(studies, output):
    """Return a function that computes an output for all these points of one model, in one call."""
    reads, points = zip(*map(_prepared, studies), strict=True)
    model, species = reads[0].model, tuple(reads[0].species)
    values = {
        name: points[0][name] if declared.fixed else np.concatenate([p[name] for p in points])
        for name, declared in model.parameters.items()
    }

    def compute():
        results = model(outputs=frozenset([output]), species=species, **values)
        assert not results["problem"].any()
        return results[output]

    return compute


def shipped_ppa(studies, dt):
    """Return the individuals and births of the shipped PPA: points × years from 0 × species."""
    rates = {n: np.array([s["parameters"][n] for s in studies]) for n in PPA["parameters"]}
    start = {"patches": 1, "interval": 0, "years": 300, "initial": 0.01}
    names = {"individuals": "density_by_time", "births": "seed_rain_by_time"}
    found = evaluate(
        ppa.patches, outputs=set(names.values()), scheme="converged", dt=dt, **rates, **start
    )
    return {name: found[theirs] for name, theirs in names.items()}


def _near(rng, usual, count, factor=1.5):
    return {name: np.array(v) * factor ** rng.uniform(-1, 1, count) for name, v in usual.items()}


def _inventory(rng, species, sizes, crown, cover):
    """A table of classes of size, in which the species tie, with so much cover in all."""
    names, sizes = np.repeat(species, len(sizes)), np.tile(sizes, len(species))
    numbers = rng.uniform(0.2, 1, len(sizes)) / crown(sizes)
    numbers *= cover / (numbers @ crown(sizes))
    return {"stand_species": names, "stand_size": sizes, "stand_number": numbers}


def one_canopy(rng):
    """The first trees close the canopy together, and its boundary rises and then collapses."""
    usual = {"G_L": 0.03, "G_D": 0.007, "mu_L": 0.05, "mu_D": 0.15, "F": 1, "alpha": 4}
    return varied(PPA, initial_individuals=0.01, times=[40, 70, 100, 300], **_near(rng, usual, 2))


def four_layers(rng):
    """Five species on bare ground. Some grow faster in one layer than others in the layer above."""
    usual = {name: v for name, v in BARRO_COLORADO["parameters"].items() if np.ndim(v)}
    return varied(BARRO_COLORADO, times=[15, 40, 100, 200], **_near(rng, usual, 5, 1.25))


def four_layers_from_classes(rng):
    """Many trees have one size, so whole classes pass each other at a boundary."""
    study, sizes = four_layers(rng), [2.0, 5, 10, 20, 40]
    table = _inventory(rng, study["species"], sizes, lambda d: 0.7854e-4 * d**1.24, 3.3)
    return varied(study, times=[5, 20, 60, 120], **table)


def ranked_by_height(rng):
    """Height and growth are curves of diameter, and the switch is a curve of the sum."""
    model = {
        "size": {"D": {"from": 1, "to": 200}},
        "define": {
            "H[i]": "h[i] * D[i] / (D[i] + 20)",
            "light[i]": "exp(-sum(where(H[j] > H[i], 0.02 * D[j]^2, 0)))",
        },
        "growth": "where(light[i] > 0.4, G[i] * (1 - D[i] / 150), g[i] * light[i])",
        "death": "where(light[i] > 0.4, m[i], s[i] + 0.05 / D[i])",
        "births": "where(light[i] > 0.4 and D[i] > 10, f[i] * D[i], 0)",
        "arrivals": 1e-3,
        "totals": {"area": "D[i]^2"},
    }
    usual = {"h": 30, "G": 0.6, "g": 0.4, "m": 0.02, "s": 0.04, "f": 0.02}
    values = _near(rng, usual, 3) | {"initial_individuals": 0, "times": [30, 60, 120, 250]}
    return {"model": model, "species": ["oak", "ash", "elm"], "parameters": values}


def waiting_seedlings(rng):
    """Nothing grows in shade, so the seedlings of all species stand at one size, oldest first."""
    model = {"size": {"D": {"from": 0.05, "to": 100}}}
    return varied(one_canopy(rng), model, G_D=0, F=0.2, times=[40, 100, 200])


def stopping_in_the_canopy(rng):
    """Trees stop at their species' largest size, where they pile up and begin to seed."""
    model = {
        "growth": "where(D[i] < M[i], where(cover[i] < 1, G_L[i], G_D[i]), 0)",
        "births": "where(D[i] < M[i], 0, F[i])",
    }
    values = _near(rng, {"M": 0.7}, 2) | {"initial_individuals": 0.3, "times": [40, 100, 200]}
    return varied(one_canopy(rng), model, **values)


def scorched(rng):
    """One species grows faster in shade than in light, so its trees pile up on the boundary."""
    study = one_canopy(rng)
    rates = study["parameters"]["G_D"] * [1, 0] + study["parameters"]["G_L"] * [0, 1.3]
    return varied(study, G_D=rates, times=[40, 100, 200])


def smooth_shade(rng):
    """Nothing jumps, but classes of an inventory pass each other."""
    usual = PINE_AND_HOLLY["parameters"] | {"f": [6e-4, 4e-4]}
    table = _inventory(rng, ["pine", "holly"], [2.0, 6, 12], lambda d: d**2, 20)
    model = {"size": {"D": {"from": 1, "to": 200}}}
    return varied(
        PINE_AND_HOLLY, model, times=[20, 100, 400, 1500], **_near(rng, usual, 2), **table
    )


KINDS = [
    one_canopy,
    four_layers,
    four_layers_from_classes,
    ranked_by_height,
    waiting_seedlings,
    stopping_in_the_canopy,
    scorched,
    smooth_shade,
]
