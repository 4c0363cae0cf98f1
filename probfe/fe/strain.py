"""Derive the elastic strain from the stress, and define the usual measures of strain.

A strain has its components in the order of a stress. Its shears are those of the tensor, which are
half of the engineering shear strains.
"""

from collections.abc import Callable

import numpy as np

from probfe.core.typing import Array
from probfe.core.validation import refuse_unknown
from probfe.fe.constitutive import ElementMaterials
from probfe.fe.material_tables import TO_ENGINEERING
from probfe.fe.stress import MEASURES, StressField, von_mises


def strain_measure(name: str) -> Callable[[Array], Array]:
    """Return the function of that name which reduces each strain to one number."""
    refuse_unknown("strain", [name], MEASURES)
    return _equivalent_strain if name == "von-mises" else MEASURES[name]


def _equivalent_strain(strain: Array) -> Array:
    """Return the root of 2/3 e:e, where e is the deviator. A stress has 3/2 in place of 2/3."""
    return 2 / 3 * von_mises(strain)


def strain_field(stress: StressField, materials: ElementMaterials) -> StressField:
    """Apply Hooke's law in each element, with that element's own constants."""
    if not materials.is_isotropic():

        def general_strain(elements: Array, local: Array, values: Array) -> Array:
            compliance = np.linalg.inv(materials.stiffness(elements, local))
            return (compliance @ values[..., None])[..., 0] / TO_ENGINEERING

        return stress._mapped(general_strain)

    young, nu = materials._isotropic_constants()

    def isotropic_strain(elements: Array, _: Array, values: Array) -> Array:
        poisson = nu[elements, None, None]
        strain = (1 + poisson) * values
        strain[..., :3] -= poisson * values[..., :3].sum(axis=-1, keepdims=True)
        return strain / young[elements, None, None]

    return stress._mapped(isotropic_strain, is_strain=True)
