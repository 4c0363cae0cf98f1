"""Define what a backend is given and what it returns, to differentiate an output by the adjoint.

To first order, an output is a weighted sum J of displacements, stresses and reactions. For any
field v that the constraints allow, and that has the reactions' weights at the supports,

    J = weights . (displacement, stress) + v . (internal forces - loads),

since the forces are in balance wherever a node is free. The adjoint field is the one v for which
this sum does not change, to first order, with the free displacements. So the derivative of J needs
no derivative of the displacement.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from probfe.core.typing import Array
from probfe.fe.problem import Problem


@dataclass(frozen=True, kw_only=True, eq=False)
class OutputWeights:
    """The derivatives of one output with respect to a solution, for `Backend.differentiate`.

    Attributes
    ----------
    displacement : ndarray, shape (nodes, 3)
        The derivative with respect to the displacement.
    forces : ndarray, shape (nodes, 3)
        The derivative with respect to the internal forces, which is zero unless the output is a
        reaction. Taken as a displacement, it satisfies the problem's constraints.
    tensors : sequence of tuple
        Pairs of the numbers of some solid elements, all of one cell block and one formulation, and
        the derivative (elements, points, 6) with respect to their stress at the points of
        `integration_rule`. No element is listed twice.
    is_strain : bool
        Whether `tensors` refers to the elastic strain, with the tensor's shears, and not to stress.
    """

    displacement: Array
    forces: Array
    tensors: Sequence[tuple[Array, Array]] = ()
    is_strain: bool = False


@dataclass(frozen=True, kw_only=True, eq=False)
class Sensitivities:
    """The derivatives of one output with respect to a problem, from `Backend.differentiate`.

    They are those of the sum of the weighted displacement, the weighted stress, and the adjoint
    field times the internal forces. The displacement and the adjoint field are held fixed.

    Attributes
    ----------
    adjoint : ndarray, shape (nodes, 3)
        The adjoint field, which is minus the derivative with respect to the loads on the nodes. It
        differs from the weights' `forces` by a displacement that is zero at the supports.
    displacement : ndarray, shape (nodes, 3)
        The derivative with respect to the displacement. It does no work in a motion that the
        supports and the constraints allow.
    points : ndarray, shape (nodes, 3)
        The derivative with respect to the coordinates, with each integration point's stiffness and
        thermal strain held fixed.
    material_terms : callable
        A function of a problem that differs only in its numbers. It returns a term for each solid
        element, which is linear in that element's stiffness and thermal strain. A small change of
        those changes the output by as much as it changes the terms.
    """

    adjoint: Array
    displacement: Array
    points: Array
    material_terms: Callable[[Problem], Array]
