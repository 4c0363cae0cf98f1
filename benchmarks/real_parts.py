"""Meshes that other people have made, each with a study's supports, loads and random variables.

The files are not part of probfe. `PARTS` says where on GitHub each one is. Download them into one
folder, and give that folder to `against_peer.py`.
"""

from pathlib import Path
from typing import Any, NamedTuple

import meshio
import numpy as np

import probfe
from probfe import Lognormal, Normal, fe

END_SHARE = 0.05  # the share of a part's length that is clamped at one end, and loaded at the other
FIELD_MODES = 20
FIELD_COV = 0.2
MODULUS = 15_000.0


class RealPart(NamedTuple):
    """A mesh file, and what is done with it."""

    repository: str
    path: str
    #: What makes the mesh easy or hard for an iterative solver.
    character: str
    #: The axis along which it is clamped at the low end and loaded at the high end.
    axis: int = 2
    nu: float = 0.3
    #: Whether the modulus is a random field. Otherwise it is one random number.
    has_field: bool = True
    #: Whether the loaded end moves at random, which changes the shape of every element.
    has_shape: bool = True
    #: Whether mid-side nodes are added to the corner nodes, in place of any that the file has.
    makes_quadratic: bool = False
    #: The set of elements whose modulus is a thousand times smaller than that of the others.
    soft_set: str | None = None


EXAMPLES = "calculix/examples"
PARTS = {
    "femur": RealPart(
        "b72b72/Bone_FEA", "femur.msh", "slivers", has_shape=False, makes_quadratic=True
    ),
    "weave": RealPart(
        EXAMPLES,
        "yahoo/Ex3.1.inp",
        "flat elements, strong grading, moduli 1,000 times apart",
        axis=0,
        makes_quadratic=True,
        soft_set="Matrix",
    ),
    "propellant": RealPart(EXAMPLES, "yahoo/propellant1.inp", "nu = 0.49", nu=0.49),
    "plate": RealPart(EXAMPLES, "launcher/c4w/b/allinone1.inp", "a thin wall, and small"),
    "blade": RealPart(
        "ansys/example-data", "pyprimemesh/turbine_blade/blade.cdb", "stretched linear bricks", 1
    ),
    "cylinder": RealPart(
        "PetrKryslUCSD/FinEtoolsDeforLinear.jl", "test/alum_cyl.inp", "well shaped", has_field=False
    ),
    "block": RealPart(
        EXAMPLES, "launcher/Therm/heatss/Mesh_1_OUT.inp", "well shaped", has_field=False
    ),
}


def read_part(part: RealPart, folder: Path) -> meshio.Mesh:
    """Read a part's mesh, with linear elements if it is to be made quadratic."""
    mesh = fe.read_mesh(folder / Path(part.path).name)
    if part.makes_quadratic and mesh.cells[0].type == "tetra10":
        # Some curved elements of the weave are inside out, so only the corners can be used.
        corners, cells = np.unique(mesh.cells[0].data[:, :4], return_inverse=True)
        is_soft = np.isin(np.arange(len(cells)), mesh.cell_sets[part.soft_set][0])
        data = {"share": [np.where(is_soft, 1e-3, 1.0)]}
        return meshio.Mesh(mesh.points[corners], [("tetra", cells.reshape(-1, 4))], cell_data=data)
    return mesh


def study_of(part: RealPart, mesh: meshio.Mesh) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the options of the model `mesh`, and the variables but for the field's modes."""
    low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
    length = (high - low)[part.axis]
    along = np.arange(3) == part.axis
    clamped = [[-np.inf] * 3, np.where(along, low + END_SHARE * length, np.inf).tolist()]
    loaded = [np.where(along, high - END_SHARE * length, -np.inf).tolist(), [np.inf] * 3]
    options: dict[str, Any] = {
        "file": mesh,
        "quadratic": part.makes_quadratic,
        "sets": {"clamped": {"box": clamped}, "loaded": {"box": loaded}},
        "materials": {"E": "E * share" if part.soft_set else "E", "nu": part.nu},
        "supports": [{"on": "clamped"}],
        "loads": [{"on": "loaded", "force": ["Fx", "Fy", "Fz"]}],
    }
    force = 0.01 * length**2
    means = np.where(along, -force, 0.1 * force)
    variables: dict[str, Any] = {
        name: Normal(mean=mean, std=0.15 * abs(mean))
        for name, mean in zip(("Fx", "Fy", "Fz"), means, strict=True)
    }
    if part.has_field:
        field = {"dist": "lognormal", "mean": MODULUS, "cov": FIELD_COV, "modes": FIELD_MODES}
        options["fields"] = {"E": field | {"correlation_length": length / 5}}
    else:
        variables["E"] = Lognormal(mean=MODULUS, cov=0.05)
        variables["nu"] = Normal(mean=part.nu, std=0.01)
        options["materials"]["nu"] = "nu"
    if part.has_shape:
        options["shapes"] = [{"on": "loaded", "move": ["dx", "dy", "dz"]}]
        variables |= dict.fromkeys(("dx", "dy", "dz"), Normal(mean=0, std=length / 1000))
    return options, variables


def load_part(name: str, folder: Path, **options: Any) -> tuple[probfe.Model, dict[str, Any]]:
    """Return the model of a part, and all its random variables."""
    part = PARTS[name]
    own_options, variables = study_of(part, read_part(part, folder))
    model = probfe.load_model("mesh", **own_options | options)
    return model, variables | dict(model.variables)
