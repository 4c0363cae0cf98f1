"""A plate with two necks, whose governing hot spot changes in the upper tail of its peak stress.

The plate is clamped at one end. At the other it carries a pull, and a small sideways force that
scatters widely. That force acts in line with the narrow neck, which so feels only the pull, and has
the peak stress at the medians. The wide neck is near the clamp, and the sideways force bends it.
"""

import numpy as np

import probfe
from probfe import Lognormal, Normal
from probfe.testing import mapped_cube

LENGTH = 120.0
HALF_WIDTH = 15.0
THICKNESS = 4.0
NECK_LENGTH = 12.0
#: The position along the plate, and the depth of the notch on either side, in mm.
NECKS = {"wide": (30.0, 4.0), "narrow": (95.0, 9.0)}

VARIABLES = {
    "pull": Normal(mean=8000, std=400),
    "sideways": Lognormal(mean=220, cov=0.5),
    "deeper_wide": Normal(mean=0, std=0.3),
    "deeper_narrow": Normal(mean=0, std=0.1),
    "nu": Normal(mean=0.3, std=0.01),
    "strength": Lognormal(mean=325, cov=0.04),
}
LIMIT_STATE = "strength - peak_stress"


def _notch(x, neck):
    """Return the share of a notch's depth that it has at x."""
    return np.exp(-(((x - NECKS[neck][0]) / NECK_LENGTH) ** 2))


def _half_width(x):
    return HALF_WIDTH - sum(depth * _notch(x, neck) for neck, (_, depth) in NECKS.items())


def plate_model(**options):
    """Return the model. Its outputs `wide` and `narrow` are the peak stresses of the two halves."""
    mesh = mapped_cube(
        (48, 6, 1),
        lambda r, s, t: (LENGTH * r, (2 * s - 1) * _half_width(LENGTH * r), THICKNESS * t),
        "hexahedron20",
    )
    x, y, _ = mesh.points.T
    inward = np.outer(-y / _half_width(x), [0, 1, 0])
    stress = {"stress": "von-mises"}
    defaults = {
        "file": mesh,
        "materials": {"E": 200_000, "nu": "nu"},
        "supports": {"on": "r0"},
        "loads": {"on": "r1", "force": ["pull", "sideways", 0], "at": [NECKS["narrow"][0], 0, 2]},
        "shapes": [
            {"field": inward * _notch(x, neck)[:, None], "scale": f"deeper_{neck}"}
            for neck in NECKS
        ],
        "outputs": {
            "peak_stress": stress,
            "wide": stress | {"on": {"box": [[-np.inf] * 3, [LENGTH / 2, np.inf, np.inf]]}},
            "narrow": stress | {"on": {"box": [[LENGTH / 2, -np.inf, -np.inf], [np.inf] * 3]}},
        },
    }
    return probfe.load_model("mesh", **defaults | options)


def plate_study(**options):
    """Return the study of the plate's yielding, with these further arguments of `Study`."""
    return probfe.Study(plate_model(), VARIABLES, LIMIT_STATE, **options)
