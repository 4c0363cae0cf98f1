"""Tell whether two problems have the same stiffness, but for a factor on all their moduli."""

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import meshio
import numpy as np

from probfe.core.typing import Array
from probfe.fe.materials import AnisotropicMaterial, Material, TemperatureDependentMaterial
from probfe.fe.problem import Problem

# A heuristic: constants are in proportion if they miss it by less than this share, which allows
# for the rounding of an expression or of an inverted compliance.
_ROUNDING = 1e-11
#: The fields of a problem that are compared in ways of their own. All others must be equal.
_SPECIAL_FIELDS = ("mesh", "materials", "supports", "loads", "temperature")


class Factors(NamedTuple):
    """The factors on all the constants of one kind: each a number, or one for each run."""

    modulus: Any = 1.0
    density: Any = 1.0
    expansion: Any = 1.0


def common_factor(values: Array, reference: Array) -> Array:
    """Return the positive factor that turns `reference` into each row of `values`, or else NaN.

    A mesh's data may be NaN where it is not used. Such entries must be NaN in both.
    """
    sizes = np.nan_to_num(np.abs(reference), posinf=0)
    with np.errstate(all="ignore"):
        factors = np.ones(len(values))
        if sizes.any():
            largest = sizes.argmax()
            factors = values[:, largest] / reference[largest]
        agrees = np.abs(values / factors[:, None] - reference) <= _ROUNDING * sizes
    if np.isnan(reference).any():
        agrees |= np.isnan(values) & np.isnan(reference)
    return np.where(agrees.all(axis=1) & (factors > 0), factors, np.nan)


def detached_copy(problem: Problem) -> Problem:
    """Return a copy that shares no array with a problem, whose author may change them in place."""
    fields = {field.name: getattr(problem, field.name) for field in dataclasses.fields(problem)}
    return Problem(**copy.deepcopy(fields))


def depends_on_temperature(problem: Problem) -> bool:
    """Tell whether the constants of any material are tables."""
    materials = _materials_by_set(problem).values()
    return any(isinstance(material, TemperatureDependentMaterial) for material in materials)


def compare_stiffness(problem: Problem, reference: Problem) -> Factors | None:
    """Return the factors on the reference's materials, or None if more than the loading differs.

    The loading is the loads, the values of the prescribed displacements, and the temperature unless
    a material depends on it.
    """
    if type(problem) is not Problem or problem.interfaces:
        return None
    if not _is_equal(problem.mesh.points, reference.mesh.points):  # the usual difference, first
        return None
    factors = _compare_materials(problem, reference)
    if factors is None or not _is_equal(_structure(problem), _structure(reference)):
        return None
    return factors


def _materials_by_set(problem: Problem) -> Mapping[Any, Any]:
    materials = problem.materials
    return materials if isinstance(materials, Mapping) else {None: materials}


def _compare_materials(problem: Problem, reference: Problem) -> Factors | None:
    if problem.materials is reference.materials:
        return Factors()
    scalable, others = _sort_constants(problem)
    reference_scalable, reference_others = _sort_constants(reference)
    factors = []
    for arrays, reference_arrays in zip(scalable, reference_scalable, strict=True):
        if [array.shape for array in arrays] != [array.shape for array in reference_arrays]:
            return None
        (factor,) = common_factor(_join(arrays)[None], _join(reference_arrays))
        if np.isnan(factor):
            return None
        factors.append(float(factor))
    return Factors(*factors) if _is_equal(others, reference_others) else None


def _join(arrays: Sequence[Array]) -> Array:
    return np.concatenate([np.empty(0), *(array.ravel() for array in arrays)])


def _sort_constants(problem: Problem) -> tuple[Factors, list[Any]]:
    """Return the lists of the moduli, the densities and the expansions, and all that remains."""
    scalable = Factors([], [], [])
    others: list[Any] = []

    def add(material: Any) -> None:
        others.append(type(material))
        if type(material) is TemperatureDependentMaterial:
            others.extend([material.temperatures, material.reference_temperature])
            for at_one_temperature in material.materials:
                add(at_one_temperature)
            return
        if type(material) is Material:
            scalable.modulus.append(np.asarray(material.E))
            others.append(material.nu)
        elif type(material) is AnisotropicMaterial:
            scalable.modulus.append(material.stiffness)
            others.append(material.orientation)
        else:  # nothing is known of a subclass, so it is made to differ from every material
            others.append(object())
            return
        scalable.expansion.append(np.asarray(material.expansion))
        others.append(material.density is None)
        if material.density is not None:
            scalable.density.append(np.asarray(material.density))

    for name, material in _materials_by_set(problem).items():
        others.append(name)
        add(material)
    return scalable, others


def _structure(problem: Problem) -> list[Any]:
    """Return all of a problem but its coordinates, its materials and its loading."""
    mesh = problem.mesh
    names = [field.name for field in dataclasses.fields(problem)]
    return [
        [(type(s), s.on, s.directions, s.axes) for s in problem.supports],
        problem.temperature if depends_on_temperature(problem) else None,
        [getattr(problem, name) for name in names if name not in _SPECIAL_FIELDS],
        [mesh.cells, mesh.point_sets, mesh.cell_sets, mesh.point_data, mesh.cell_data],
    ]


def _is_equal(first: Any, second: Any) -> bool:
    """Compare nested containers, data classes and arrays. Any other object differs from a copy."""
    if first is second:
        return True
    if isinstance(first, np.ndarray) or isinstance(second, np.ndarray):
        return _is_equal_array(np.asarray(first), np.asarray(second))
    if isinstance(first, str | int | float | np.generic):
        return isinstance(second, str | int | float | np.generic) and bool(first == second)
    if type(first) is not type(second):
        return False
    if isinstance(first, list | tuple):
        return len(first) == len(second) and all(map(_is_equal, first, second))
    if isinstance(first, Mapping):
        return list(first) == list(second) and all(map(_is_equal, first.values(), second.values()))
    if isinstance(first, meshio.CellBlock):
        return first.type == second.type and _is_equal(first.data, second.data)
    if dataclasses.is_dataclass(first):
        names = [field.name for field in dataclasses.fields(first)]
        return all(_is_equal(getattr(first, name), getattr(second, name)) for name in names)
    return False


def _is_equal_array(first: Array, second: Array) -> bool:
    if np.array_equal(first, second):
        return True
    are_floats = first.dtype.kind == second.dtype.kind == "f"
    return are_floats and first.shape == second.shape and first.tobytes() == second.tobytes()  # NaN
