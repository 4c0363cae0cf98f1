"""Give a part's mesh its sets, its random levels and its changes of shape, for each run."""

import copy
from dataclasses import dataclass

import meshio

from probfe.core.faults import Faults
from probfe.core.typing import Array
from probfe.core.validation import within
from probfe.part.levels import SlidingLevels
from probfe.part.options import ParsedOptions
from probfe.part.outputs import NodalWeights
from probfe.part.parameters import Quantity, Values
from probfe.part.shapes import unit_motions


@dataclass(frozen=True, eq=False)
class _Shared:
    """All that depends only on the constant inputs, and so is shared by the runs of a study."""

    constants: tuple[float, ...]
    #: The mesh with the selections as sets, before any change of shape.
    mesh: meshio.Mesh
    #: The amount and the unit motion of each change of shape.
    motions: list[tuple[Quantity, Array]]
    #: For each output, the weights that interpolate to its point, if it has one.
    point_weights: dict[str, NodalWeights | None]
    #: The motion that follows the selections' random inputs, if they have any.
    levels: SlidingLevels | None


class Geometry:
    """The mesh of a part as a function of the inputs.

    `nominal` has the mean of each input that is random in the study. It is empty without a study.
    """

    def __init__(self, options: ParsedOptions, nominal: Values) -> None:
        self._options = options
        options.selector.finish_parsing()
        set_inputs = options.selector.input_names
        #: The names and the means of the random inputs that place a selection.
        self._nominal = {
            name: nominal[name]
            for name, spec in options.inputs.items()
            if name in nominal and name in set_inputs and not spec.constant
        }
        self._constant_names = [
            name
            for name, spec in options.inputs.items()
            if (spec.constant or name in set_inputs) and name not in self._nominal
        ]
        self._cached: _Shared | None = None

    def selected_mesh(self, values: Values) -> meshio.Mesh:
        """Return the mesh with the selections as sets, before any motion of its nodes.

        If `values` lacks an input that the sets depend on, the mesh has only its own sets.
        """
        if not all(name in values for name in self._constant_names):
            return self._options.selector.mesh
        return self._shared(values).mesh

    @property
    def level_names(self) -> set[str]:
        """The random inputs that place a selection, which the nodes follow."""
        return set(self._nominal)

    def levelled_mesh(self, values: Values) -> meshio.Mesh:
        """Return the mesh of one run with its sets and its levels, before any change of shape."""
        shared = self._shared(values)
        mesh = copy.copy(shared.mesh)
        if shared.levels is not None:
            mesh.points = shared.levels.points(values)
        return mesh

    def mesh(self, values: Values) -> meshio.Mesh:
        """Return the mesh of one run, with its sets, its levels and its changes of shape."""
        mesh = self.levelled_mesh(values)
        for amount, motion in self._shared(values).motions:
            mesh.points = mesh.points + amount(values) * motion
        return mesh

    def motions(self, values: Values) -> list[tuple[Quantity, Array]]:
        """Return the amount of each change of shape, and its motion for an amount of one."""
        return self._shared(values).motions

    @property
    def constant_names(self) -> set[str]:
        """The inputs that place a set or a point, and that the nodes do not follow."""
        return set(self._constant_names)

    def point_weights(self, values: Values) -> dict[str, NodalWeights | None]:
        """Return, for each output, the weights that interpolate to its point, if it has one."""
        return self._shared(values).point_weights

    def identity(self) -> tuple[object, ...]:
        """Return what the meshes depend on besides the options and the inputs of a run."""
        return tuple(self._nominal.items())

    def _shared(self, values: Values) -> _Shared:
        """Return the sets, motions and points, which are found again only if a constant changes."""
        options = self._options
        constants = tuple(values[name] for name in self._constant_names)
        if self._cached is not None and self._cached.constants == constants:
            return self._cached
        point_weights = {}
        for name, request in options.requests.items():
            with within(f"outputs.{name}"):
                point_weights[name] = request.point_weights(options.selector.mesh, values)
        levels = None
        if self._nominal:
            at_points = [weights.nodes for weights in point_weights.values() if weights is not None]
            nominal = {**values, **self._nominal}
            levels = SlidingLevels(options.selector, nominal, self._nominal, at_points)
            mesh = levels.mesh
        else:
            mesh = options.selector.mesh_with_selections(values)
        faults = Faults()
        for name, request in options.requests.items():
            with faults.collect(f"outputs.{name}"):
                request.check_sets(mesh)
        with faults.collect():
            options.set_uses.check(mesh)
        faults.raise_any()
        supported_nodes = options.set_uses.supported_nodes(mesh)
        motions = unit_motions(
            mesh, options.shape_changes, supported_nodes, options.conditions.constraints
        )
        self._cached = _Shared(constants, mesh, motions, point_weights, levels)
        return self._cached
