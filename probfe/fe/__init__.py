"""Describe a finite element (FE) problem and its solution, in terms that belong to no one solver.

A `Problem` holds a mesh with its materials, supports, loads and contacts. A `Backend` solves it,
and returns a `Solution`. An `FEModel` builds a problem from a study's inputs, and measures its
outputs on the solution. The `read_` functions take meshes and fields from files.
"""

from probfe.fe.backend import Backend, FEModel, load_backend
from probfe.fe.constitutive import ElementMaterials
from probfe.fe.constraints import DistributingCoupling, Elimination, Equations, RigidBody, Tie
from probfe.fe.contact import Contact, ContactPairs, ContactState
from probfe.fe.deck import Deck, NoAnalysisError, StepOutline
from probfe.fe.deck_runner import DeckRunner
from probfe.fe.formulations import integration_rule
from probfe.fe.io.file_fields import read_field
from probfe.fe.io.read_problem import is_deck_file, read_deck, read_problem
from probfe.fe.io.solid_mesh import read_mesh
from probfe.fe.io.stress_fields import read_stress_field
from probfe.fe.io.surfaces import read_surface
from probfe.fe.loads import Centrifugal, Force, Gravity, Moment, NodalForces, Pressure, Traction
from probfe.fe.materials import (
    AnisotropicMaterial,
    Material,
    Orientation,
    Temperature,
    TemperatureDependentMaterial,
)
from probfe.fe.mesh.cells import cell_block
from probfe.fe.mesh.elements import reference_element
from probfe.fe.problem import Problem
from probfe.fe.region import Region
from probfe.fe.sensitivities import OutputWeights, Sensitivities
from probfe.fe.solution import Solution
from probfe.fe.stress import StressField, principal_stresses, von_mises
from probfe.fe.supports import Restraints, Support

__all__ = [
    "AnisotropicMaterial",
    "Backend",
    "Centrifugal",
    "Contact",
    "ContactPairs",
    "ContactState",
    "Deck",
    "DeckRunner",
    "DistributingCoupling",
    "ElementMaterials",
    "Elimination",
    "Equations",
    "FEModel",
    "Force",
    "Gravity",
    "Material",
    "Moment",
    "NoAnalysisError",
    "NodalForces",
    "Orientation",
    "OutputWeights",
    "Pressure",
    "Problem",
    "Region",
    "Restraints",
    "RigidBody",
    "Sensitivities",
    "Solution",
    "StepOutline",
    "StressField",
    "Support",
    "Temperature",
    "TemperatureDependentMaterial",
    "Tie",
    "Traction",
    "cell_block",
    "integration_rule",
    "is_deck_file",
    "load_backend",
    "principal_stresses",
    "read_deck",
    "read_field",
    "read_mesh",
    "read_problem",
    "read_stress_field",
    "read_surface",
    "reference_element",
    "von_mises",
]
