"""The parts of `against_peer.py` that a script writes: a CAD solid, and a deck with a tie."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import deck_trial
import probfe
from common import random_points
from probfe import Lognormal, Normal

#: The sizes in mm that give the stem about 21,000 quadratic tetrahedra.
STEM_SIZES = {"default": 2.3, "neck": 1.2}
STEM_VARIABLES = {
    "radius": Normal(mean=6, std=0.03),
    "dx": Normal(mean=0, std=0.25),
    "dz": Normal(mean=0, std=0.25),
    "E": Lognormal(mean=110_000, cov=0.05),
    "nu": Normal(mean=0.3, std=0.01),
}
DECK_VARIABLES = {
    "E": Lognormal(mean=deck_trial.ALUMINIUM_MODULUS, cov=0.1),
    "k": Normal(mean=1, std=0.15),
}


class GeneratedPart(NamedTuple):
    """A file's name, what writes it, what loads its model, and that model's random variables."""

    file: str
    write: Callable[[Path], None]
    load: Callable[..., probfe.Model]
    variables: dict[str, Any]


def write_stem(path: Path) -> None:
    """Write the STEP file of a hip stem, and mesh it into the cache, so that is not timed."""
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    import cad_parts

    with cad_parts.drawing(path) as occ:
        cad_parts.stem(occ)
    # Outside a study, the cache knows the mesh by the point of the first trial.
    load_stem(path).evaluate(random_points(STEM_VARIABLES, 1)[0])


def load_stem(path: Path, **options: Any) -> probfe.Model:
    """Return the model of the stem, in which the neck's radius and the place of its end scatter."""
    end = {"plane": {"point": [800**0.5, 0, 800**0.5], "normal": [1, 0, 1]}}
    return probfe.load_model(
        "mesh",
        file=path,
        element_size=STEM_SIZES,
        mesh_tolerance=0,
        materials={"E": "E", "nu": "nu"},
        sets={"neck": ["face-2", "face-4"], "end": end},
        supports=[{"on": {"box": [[-50, -50, -200], [50, 50, -60]]}}],
        loads=[{"on": "end", "force": [-400, -350, -2240]}],
        shapes=[{"on": "neck", "offset": "radius - 6"}, {"on": "end", "move": ["dx", 0, "dz"]}],
        outputs={
            "neck_stress": {"stress": "max-principal", "on": "neck"},
            "deflection": {"displacement": "magnitude", "on": "end"},
        },
        **options,
    )


def write_tied_deck(path: Path) -> None:
    """Write the deck of `deck_trial.py`."""
    deck_trial.write_deck(path, deck_trial.DIVISIONS)


GENERATED = {
    "cad": GeneratedPart("stem.step", write_stem, load_stem, STEM_VARIABLES),
    "tied": GeneratedPart("arm.inp", write_tied_deck, deck_trial.load_deck, DECK_VARIABLES),
}
