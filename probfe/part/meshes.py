"""Choose the mesh that the model of a part runs on in each study, and estimate its error."""

import copy
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Self

import meshio

from probfe.core.validation import within
from probfe.fe.backend import Backend, FEModel
from probfe.fe.problem import STRESS_UNIT, Material, Problem
from probfe.fe.stress import IS_FROM_DECK
from probfe.model.base import Input
from probfe.model.discretization import MeshEstimate, MeshSeries, Scatter
from probfe.part.accuracy.estimator import estimate_outputs
from probfe.part.accuracy.series import solve_on_three_meshes
from probfe.part.conditions import Conditions
from probfe.part.meshed_part import MeshedPart
from probfe.part.option_parser import OptionParser
from probfe.part.options import Options
from probfe.part.parameters import Values
from probfe.part.random_fields import RandomField
from probfe.part.shape_mesher import ShapeMesher
from probfe.part.step_solver import StepSolver
from probfe.variables.distributions import Normal


class PartMeshes(FEModel):
    """The half of `PartModel` that looks after its meshes. That class's constructor sets it up."""

    _options: Options
    _has_stated_unit: bool
    _solver: StepSolver
    #: What meshes a CAD or STL file, or None for any other.
    _mesher: ShapeMesher | None
    #: How the inputs vary in the study that this model was made for, if it was made for one.
    _scatter: Scatter | None
    #: The copy of this model that was last made for a study.
    _study_model: "PartMeshes | None"

    @abstractmethod
    def parse_conditions(self, parser: OptionParser) -> Conditions:
        """Read the model's own options for one mesh.

        Parameters
        ----------
        parser : OptionParser
            The reader of expressions and sets.

        Returns
        -------
        Conditions
            The materials, supports and loads on that mesh.
        """

    def _build(self, mesh: meshio.Mesh, fields: Mapping[str, RandomField]) -> MeshedPart:
        """Apply the options to a mesh. The random `fields` of another mesh keep their modes."""
        if not self._options.keeps_mesh:
            with within("file"):
                self.backend.check(Problem(mesh, Material(1, 0)))
        mesh.info["has_stated_unit"] = self._has_stated_unit
        mesh.info[IS_FROM_DECK] = self._options.keeps_mesh
        mesh.info[STRESS_UNIT] = self._options.units.stress
        return MeshedPart(mesh, self._options, self.parse_conditions, fields, self._means)

    @property
    def _means(self) -> Values:
        """The mean of each input that is random in the study."""
        if self._scatter is None:
            return {}
        return {name: self._scatter.nominal[name] for name in self._scatter.ranges}

    def _set_up(self, part: MeshedPart) -> None:
        """Take the part on its first mesh, and declare the inputs and the outputs that follow."""
        self._first_part = part
        #: The part that runs are solved on. A CAD or STL file has none until it is first needed.
        self._part = part if self._mesher is None else None
        self._cached_warnings: dict[tuple[float, ...], list[str]] = {}
        options = part.options
        self.groups = {name: field.variables for name, field in options.fields.items()}
        modes = [name for group in self.groups.values() for name in group]
        self.variables = dict.fromkeys(modes, Normal(mean=0, std=1))
        self.inputs = options.inputs | dict.fromkeys(modes, Input(0.0, "", "a field's mode"))
        self.outputs = {
            name: request.describe(part.units) for name, request in options.requests.items()
        }

        if self._mesher is not None:
            self._mesher.check_names(part)
        elif not self._placing_inputs:
            part.geometry.selected_mesh({})  # this finds faults in the sets before any run

    @property
    def _placing_inputs(self) -> set[str]:
        """The inputs that say where a set or an output's point is."""
        constants = {name for name, spec in self.inputs.items() if spec.constant}
        return constants.union(self._first_part.options.selector.input_names)

    def _for_study(self, scatter: Scatter, /) -> Self:
        """Return the model for a study whose inputs scatter like this."""
        if self._suits(scatter):
            return self
        model = copy.copy(self)
        model._scatter = scatter
        model._study_model = None
        model._cached_warnings = {}
        if self._mesher is None:
            model._part = self._first_part.with_means(model._means)
        else:
            model._part = None
            self._study_model = model
        return model

    def _suits(self, scatter: Scatter) -> bool:
        """Tell whether this model can serve a study as it is.

        A study that only changes the values of its variables keeps its mesh, so that its answers
        change smoothly. But a mesh of a CAD file has nodes at the places that constants select.
        """
        placing = self._placing_inputs
        if self._mesher is None:
            return placing.intersection(self._means) == placing.intersection(scatter.ranges)
        if self._scatter is None or self._scatter.ranges.keys() != scatter.ranges.keys():
            return False
        constants = placing.difference(scatter.ranges)
        return all(self._scatter.nominal.get(n) == scatter.nominal.get(n) for n in constants)

    def _part_for(self, values: Values | None = None) -> MeshedPart:
        """Return the part on the mesh that runs use, which is made now if there is none yet.

        Outside a study, that is the mesh of the last study, or else one that is refined for the
        first run that has a load. Without `values` there is then only the coarse mesh.
        """
        if self._part is None and self._scatter is None and self._study_model is not None:
            self._part = self._study_model._part
        if self._part is not None:
            return self._part
        if self._scatter is None and values is None:
            return self._first_part

        def build(mesh: meshio.Mesh) -> MeshedPart:
            return self._build(mesh, self._first_part.options.fields)

        assert self._mesher is not None
        first = self._first_part.with_means(self._means)
        scatter = self._scatter or Scatter(dict(values or {}), {})
        part = build(
            self._mesher.final_mesh(first, build, self.backend, scatter, self._options.tables)
        )
        if self._scatter is not None or self._mesher.is_final(part.mesh):
            self._part = part
        return part

    def _prepare_runs(self) -> None:
        """Make the study's mesh."""
        self._part_for()

    def __getstate__(self) -> dict[str, Any]:
        """Make a study's mesh before the model goes to workers, so that they all have the same."""
        self._part_for()
        return vars(self) | {"_study_model": None}

    def __copy__(self) -> Self:
        """Copy the model without making its mesh, as `__getstate__` would."""
        model = object.__new__(type(self))
        vars(model).update(vars(self))
        return model

    def _by_step(
        self, values: Values, outputs: Sequence[str]
    ) -> list[tuple[MeshedPart, Backend, list[str]]]:
        """Return the part, the backend and the outputs for each linear step of some outputs."""
        part = self._part_for(values)
        groups = []
        for step in part.steps if part.conditions.is_linear else ():
            names = [name for name in outputs if part.options.requests[name].step == step]
            if names:
                backend = self._solver.backend_for(part, self.backend, step)
                groups.append((part.for_step(step), backend, names))
        return groups

    def _estimate_mesh_error(
        self, point: Mapping[str, float], outputs: Sequence[str], /
    ) -> MeshEstimate | None:
        """Estimate the mesh's error in some outputs at a point, each in its own step."""
        values = self.complete(point)
        estimates = [
            estimate_outputs(part, backend, values, names, self._mesher is not None)
            for part, backend, names in self._by_step(values, outputs)
        ]
        if len(estimates) <= 1:
            return estimates[0] if estimates else None
        return estimates[0]._replace(
            computed={name: v for each in estimates for name, v in each.computed.items()},
            converged={name: v for each in estimates for name, v in each.converged.items()},
            remedy=" ".join(dict.fromkeys(estimate.remedy for estimate in estimates)),
        )

    def _solve_on_three_meshes(
        self, point: Mapping[str, float], outputs: Sequence[str], /
    ) -> Mapping[str, MeshSeries]:
        """Return a series of three meshes for each of the outputs for which there can be one."""
        values = self.complete(point)
        series: dict[str, MeshSeries] = {}
        for part, backend, names in self._by_step(values, outputs):
            remesh = None if self._mesher is None else partial(self._remesh, part, values)
            series |= solve_on_three_meshes(part, backend, values, names, remesh)
        return series

    def _remesh(self, part: MeshedPart, values: Values, factor: float) -> MeshedPart:
        """Mesh a CAD or STL file again, with all the element sizes of a part times a factor."""
        assert self._mesher is not None
        mesh = self._mesher.scaled_mesh(part, {**values, **self._means}, factor)
        return self._build(mesh, part.options.fields).for_step(part.options.step)
