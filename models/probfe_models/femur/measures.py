"""Compute the femur's outputs from a solution.

Stress is singular at the stem's tip and at the neck cut, so no peak converges there. Each stress or
strain is therefore a mean over the small share of the part, or the interface, where it is highest.
"""

import numpy as np

from probfe import fe, peak_of
from probfe.toolkit import Array
from probfe_models.femur.mesh import Template

#: Poisson's ratio of every part.
POISSON_RATIO = 0.3
_TOP_SHARE = 0.01  # a heuristic
_KJ_PER_M3_IN_MPA = 1000


def measure_cement(solution: fe.Solution, modulus: float) -> dict[str, float]:
    """Return the stresses in the cement, and those in it at the stem's surface."""
    bulk = solution.region("cement")
    face = solution.region("cement", "bed_face")
    principal = fe.principal_stresses(bulk.stress)
    energy_density = (principal * _principal_strains(principal, modulus)).sum(axis=1) / 2
    return {
        "cement_compression": bulk.mean(-principal[:, 2], _TOP_SHARE),
        "cement_tresca": bulk.mean(principal[:, 0] - principal[:, 2], _TOP_SHARE),
        "cement_von_mises": bulk.mean(fe.von_mises(bulk.stress), _TOP_SHARE),
        "cement_energy": bulk.mean(_KJ_PER_M3_IN_MPA * energy_density, _TOP_SHARE),
        "interface_tension": face.mean(fe.principal_stresses(face.stress)[:, 0], _TOP_SHARE),
        "interface_von_mises": face.mean(fe.von_mises(face.stress), _TOP_SHARE),
    }


def measure_bone(solution: fe.Solution, modulus: float) -> dict[str, float]:
    """Return the strain in the cancellous bone, and the traction on it at the stem's surface."""
    bulk = solution.region("cancellous")
    face = solution.region("cancellous", "bed_face")
    strains = _principal_strains(fe.principal_stresses(bulk.stress), modulus)
    return {
        "bone_strain": bulk.mean(np.abs(strains).max(axis=1), _TOP_SHARE),
        "interface_stress": face.mean(np.linalg.norm(face.traction, axis=1), _TOP_SHARE),
    }


def contact_micromotion(solution: fe.Solution) -> float:
    """Return the largest relative motion in any contact. A bonded stem has none."""
    if not solution.contacts:
        return 0.0
    return peak_of(np.concatenate([contact.motion for contact in solution.contacts]))


def layer_micromotion(solution: fe.Solution, template: Template) -> float:
    """Return the largest relative displacement across the compliant layer.

    The whole femur bends. Rotating with it moves one face of the layer past the other with no
    strain, so the rotation of each of the stem's sections is taken out.
    """
    stem = template.node_sets["stem_face"]
    bed = template.node_sets["bed_face"]
    points = solution.mesh.points
    displacement = solution.displacement
    section_count = len(np.unique(template.coordinates[stem, 2].round(9)))
    by_section = (section_count, -1, 3)
    rotations = _fit_rotations(
        points[stem].reshape(by_section), displacement[stem].reshape(by_section)
    )
    across_layer = (points[bed] - points[stem]).reshape(by_section)
    rigid_motion = np.cross(rotations[:, None], across_layer).reshape(-1, 3)
    relative_motion = displacement[bed] - displacement[stem] - rigid_motion
    return peak_of(np.linalg.norm(relative_motion, axis=1))


def _fit_rotations(points: Array, displacements: Array) -> Array:
    """Return the small rigid rotation that best fits each group (groups, points, 3)."""
    arms = points - points.mean(axis=1, keepdims=True)
    second_moments = arms.mT @ arms
    traces = np.trace(second_moments, axis1=1, axis2=2)
    inertia = traces[:, None, None] * np.eye(3) - second_moments
    moments = np.cross(arms, displacements).sum(axis=1)
    return np.linalg.solve(inertia, moments[..., None])[..., 0]


def _principal_strains(principal_stresses: Array, modulus: float) -> Array:
    trace = principal_stresses.sum(axis=1, keepdims=True)
    return ((1 + POISSON_RATIO) * principal_stresses - POISSON_RATIO * trace) / modulus
