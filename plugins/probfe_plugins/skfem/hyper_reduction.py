"""Choose and evaluate the few integration points at which the reduced problem is assembled.

Using a sample of the points in place of all of them is called hyper-reduction. It makes the cost
of the reduced equations independent of the size of the mesh. A point's address is a row of three
indices: its element block, the element's row in that block, and its number in the element.
"""

import functools

import numpy as np

from probfe.toolkit import Array
from probfe_plugins.skfem import stress_kernels
from probfe_plugins.skfem.discretized_problem import DiscretizedProblem
from probfe_plugins.skfem.element_integrals import Body
from probfe_plugins.skfem.general_integrals import ElementGroup, GeneralIntegrals

# These constants are heuristics.
_COMBINATION_COUNT = 64  # with so many, neighbouring elements have different ones
_STRESS_POWER = 6
# The stress of another shape balances the moments only if it is symmetric on this one. What it
# lacks of that adds up along a slender part, so the skew part counts this many times.
_SKEW_WEIGHT = 10.0
_CAPPED_SHARE = 1e-3


class SamplePoints:
    """A sample of the integration points.

    Attributes
    ----------
    addresses : ndarray
        The address (points, 3) of each point.
    weights : ndarray
        How much each point's tractions count.
    nodes : ndarray
        The nodes of each point's element. Rows of smaller elements are padded with node 0, whose
        shape function derivatives are zero there.
    gradient_size : int
        How many numbers `local_gradients` gives for one field at one point.
    traction_count : int
        How many rows `tractions` gives.
    """

    gradient_size = 9

    def __init__(self, nominal: DiscretizedProblem, addresses: Array, weights: Array) -> None:
        self.addresses = addresses
        self.weights = weights
        self.traction_count = 9 * len(addresses)
        blocks = nominal.dof_map.blocks
        max_nodes = max(block.cells.shape[1] for block in blocks)
        self.nodes = np.zeros((len(addresses), max_nodes), dtype=np.int64)
        self._derivatives = np.zeros((len(addresses), 3, max_nodes))
        self._elements = np.empty(len(addresses), dtype=np.int64)
        for index, block in enumerate(blocks):
            in_block = addresses[:, 0] == index
            _, rows, points = addresses[in_block].T
            node_count = block.cells.shape[1]
            self.nodes[in_block, :node_count] = block.cells[rows]
            self._derivatives[in_block, :, :node_count] = block.tables.derivatives[points].mT
            self._elements[in_block] = block.span.start + rows

        # These matrices turn a traction on the reference element into the stress on the nominal
        # shape, divided by the root of the modulus, so that its square is an energy density.
        jacobians = self._differentiate(nominal.points[self.nodes]).reshape(-1, 3, 3)
        scales = np.linalg.det(jacobians) * np.sqrt(nominal.integrals.body.shear[self._elements])
        scales /= weights
        self._nominal_points = nominal.points
        self._nominal_jacobians = jacobians.reshape(-1, 9)
        self._to_nominal = np.ascontiguousarray(jacobians.mT / scales[:, None, None]).reshape(-1, 9)

    def local_gradients(self, values: Array) -> Array:
        """Differentiate vector fields with respect to the local coordinates.

        `values` has the shape (points, nodes, 3, fields), and the result (points, 9, fields).
        """
        return self._differentiate(values)

    def _differentiate(self, values: Array) -> Array:
        values = values.reshape(*self.nodes.shape, 3, -1)
        offsets = (values - values[:, :1]).transpose(0, 2, 1, 3)
        gradients = np.ascontiguousarray(self._derivatives[:, None] @ offsets)
        return gradients.reshape(len(values), 9, -1)

    def tractions(self, body: Body, gradients: Array) -> Array:
        """Return the tractions of some displacement fields, on a given shape and material.

        `gradients` are the fields' local gradients. The result has a column for each field, and
        nine rows for each sample point.
        """
        jacobians = self._nominal_jacobians
        if body.points is not self._nominal_points:
            jacobians = self.local_gradients(body.points[self.nodes])[..., 0]
        lame = body.lame[self._elements]
        shear = body.shear[self._elements]
        tractions = stress_kernels.reference_tractions(
            jacobians, self._to_nominal, lame, shear, gradients
        )
        if jacobians is not self._nominal_jacobians:  # on the nominal shape, they are symmetric
            for upper, lower in ((1, 3), (2, 6), (5, 7)):
                extra = (_SKEW_WEIGHT - 1) / 2 * (tractions[:, upper] - tractions[:, lower])
                tractions[:, upper] += extra
                tractions[:, lower] -= extra
        return tractions.reshape(-1, gradients.shape[2])


class SampleElements(SamplePoints):
    """A sample of whole elements, which serves every formulation and material.

    With hourglass control or incompatible modes, the stress at a point does not follow from the
    gradient there. So the nodal displacements of the point's element take the gradient's place.
    Nine random combinations of the element's nodal forces take the place of the tractions, since
    these too balance the same loads on any shape of the mesh.
    """

    def __init__(self, nominal: DiscretizedProblem, addresses: Array, weights: Array) -> None:
        super().__init__(nominal, addresses * [1, 1, 0], weights)
        self.addresses = addresses
        self.gradient_size = 3 * self.nodes.shape[1]
        integrals = nominal.integrals
        assert isinstance(integrals, GeneralIntegrals)
        #: The positions in the sample of each group's elements, and those elements.
        self._groups: list[tuple[Array, ElementGroup]] = []
        owners = integrals.group_of[self._elements]
        for index in np.unique(owners):
            positions = np.flatnonzero(owners == index)
            rows = integrals.row_of[self._elements[positions]]
            self._groups.append((positions, integrals.groups[index].select(rows)))

        # A force over an area is a stress, which is scaled as that of `SamplePoints` is.
        jacobians = self._differentiate(nominal.points[self.nodes]).reshape(-1, 3, 3)
        areas = np.linalg.det(jacobians) ** (2 / 3)
        scales = areas * np.sqrt(integrals.body.shear[self._elements]) / weights
        combinations = _force_combinations(self.gradient_size)
        choices = addresses[:, 1:].sum(axis=1) % len(combinations)
        self._combinations = combinations[choices] / scales[:, None, None]

    def local_gradients(self, values: Array) -> Array:
        """Return the fields' nodal values (points, 3 nodes, fields), less the first node's."""
        values = values.reshape(*self.nodes.shape, 3, -1)
        return (values - values[:, :1]).reshape(len(values), self.gradient_size, -1)

    def tractions(self, body: Body, gradients: Array) -> Array:
        """Return nine rows for each element, and a column for each displacement field."""
        operators = np.zeros((len(gradients), 9, self.gradient_size))
        for positions, group in self._groups:
            matrices = group.matrices(body)
            size = matrices.shape[1]
            operators[positions, :, :size] = self._combinations[positions, :, :size] @ matrices
        return (operators @ gradients).reshape(-1, gradients.shape[2])


@functools.cache
def _force_combinations(size: int) -> Array:
    """Return a stock of fixed, random matrices (9, size), which roughly keep a vector's length."""
    return np.random.default_rng(0).normal(size=(_COMBINATION_COUNT, 9, size)) / 3


def sample_points(nominal: DiscretizedProblem, addresses: Array, weights: Array) -> SamplePoints:
    """Return the sample of the points at some addresses."""
    if isinstance(nominal.integrals, GeneralIntegrals):
        return SampleElements(nominal, addresses, weights)
    return SamplePoints(nominal, addresses, weights)


def sample_uniformly(
    discretized: DiscretizedProblem, count: int, generator: np.random.Generator
) -> Array:
    """Return the addresses of about `count` random points, with at most one in an element."""
    element_count = len(discretized.integrals.body.shear)
    addresses = []
    for index, block in enumerate(discretized.dof_map.blocks):
        block_count = -(-count * len(block.cells) // element_count)  # rounded up
        rows = generator.permutation(len(block.cells))[:block_count]
        points = generator.integers(len(block.tables.weights), size=len(rows))
        addresses.append(np.column_stack([np.full(len(rows), index), rows, points]))
    return np.vstack(addresses)


def sample_by_error(errors: list[Array], count: int, generator: np.random.Generator) -> Array:
    """Return the addresses of the worst point, and of others drawn by the error's square.

    `errors` has an array (elements, points) for each element block.
    """
    squares = np.concatenate([block_errors.ravel() for block_errors in errors]) ** 2
    return _to_addresses(np.r_[squares.argmax(), _draw(squares, count - 1, generator)], errors)


def sample_by_stress(stresses: list[Array], count: int, generator: np.random.Generator) -> Array:
    """Return the addresses of points that are drawn by a power of the norm of their stress.

    `stresses` has an array (elements, points) for each element block.
    """
    norms = np.concatenate([block_stresses.ravel() for block_stresses in stresses])
    # The few highest are capped, so that one singular point does not take all the draws.
    rank = int((1 - _CAPPED_SHARE) * len(norms))
    cap = np.partition(norms, rank)[rank] or norms.max()
    odds = np.minimum(norms / cap, 1) ** _STRESS_POWER
    return _to_addresses(_draw(odds, count, generator), stresses)


def _draw(odds: Array, count: int, generator: np.random.Generator) -> Array:
    """Draw indices with probabilities that are in proportion to `odds`."""
    cumulative = np.cumsum(odds)
    return np.searchsorted(cumulative, generator.random(count) * cumulative[-1])


def _to_addresses(chosen: Array, values: list[Array]) -> Array:
    """Return the addresses of some indices into the joined arrays (elements, points)."""
    block_starts = np.cumsum([0, *(block_values.size for block_values in values)])
    blocks = np.searchsorted(block_starts, chosen, side="right") - 1
    points_per_element = np.array([block_values.shape[1] for block_values in values])[blocks]
    rows, points = np.divmod(chosen - block_starts[blocks], points_per_element)
    return np.column_stack([blocks, rows, points])
