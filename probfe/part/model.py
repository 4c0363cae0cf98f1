"""Define the base class of a model that is made of a part's mesh and of tables of options."""

import copy
import os
from abc import abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import meshio

from probfe.core.errors import InputError
from probfe.core.faults import Faults
from probfe.core.typing import Array
from probfe.core.units import millimetres
from probfe.core.validation import positive, refuse_unknown
from probfe.fe.backend import Backend, FEModel
from probfe.fe.mesh.order_conversion import CHANGED_ELEMENTS, FORMULATIONS, to_quadratic
from probfe.fe.mesh.refinement import refine
from probfe.fe.problem import Problem
from probfe.fe.solution import Solution
from probfe.part import checks, source
from probfe.part.accuracy.adaptation import REFINEMENT
from probfe.part.accuracy.finer_part import create_finer_model
from probfe.part.conditions import Conditions
from probfe.part.gradients.overrides import is_written_for
from probfe.part.gradients.step import differentiate_step
from probfe.part.meshes import PartMeshes
from probfe.part.option_parser import OptionParser
from probfe.part.options import Options, raise_with_inputs
from probfe.part.rival_peaks import rival_peak_warnings
from probfe.part.shape_mesher import create_mesher, parse_mesh_options
from probfe.part.step_solver import StepSolver
from probfe.part.superposition.batch import Batch
from probfe.part.superposition.superposer import only_loads_vary
from probfe.part.units import Units

# CalculiX prints seven digits, and a sum of its solutions may magnify their rounding eightfold.
_REPEATABILITY = 1e-5


class PartModel(PartMeshes):
    """The base class of a model of a part, with sets, shapes, random fields and outputs as options.

    It reads or makes the mesh, turns the names in the options' expressions into the model's inputs,
    measures the outputs, warns of what may spoil them, and estimates the mesh's error. A subclass
    writes `parse_conditions`, which adds the materials, supports and loads.

    Parameters
    ----------
    file : str, path-like or meshio.Mesh
        A mesh of solids, or an STL or STEP file to be meshed.
    tables : sequence, optional
        All the options that `parse_conditions` reads. They are part of the model's identity.
    outputs, sets, shapes, fields, element_data : optional
        The tables of these names, as the model `mesh` takes them.
    length_unit : str or None, default "mm"
        The unit of the file, from which it is converted to mm. With `keep_mesh`, it only labels
        the results, and may be None.
    quadratic, element_size, mesh_tolerance, max_elements, symmetry : optional
        As for the model `mesh`.
    backend, output_tolerance : optional
        As for `probfe.fe.FEModel`.
    step : int or str, optional
        If the conditions have `steps`, the number or the name of the one that an output is
        measured in unless it names another. By default it is the last.
    uses_numbering : bool, default False
        Whether `tables` have a value for each node or element. A STEP or STL file is then meshed
        once, and not refined.
    keep_mesh : bool, default False
        Whether `file` is a `meshio.Mesh` to be used exactly as it is, in its own units, because
        the conditions refer to its nodes. It is then not checked, converted or made quadratic.

    Raises
    ------
    InputError
        If the file cannot be read, an option is wrong, or a set is unknown or empty.

    Examples
    --------
    >>> from probfe import fe, part
    >>> from probfe.testing import mapped_cube
    >>> class Pull(part.Conditions):
    ...     def __init__(self, parser, force):
    ...         self.base = parser.find_set("r0", "base", supported=True)
    ...         self.force = parser.quantity("force", force, "N")
    ...
    ...     def problem(self, mesh, values, step):
    ...         pull = fe.Force("r1", (self.force(values), 0, 0))
    ...         return fe.Problem(mesh, fe.Material(1000, 0), [fe.Support(self.base)], [pull])
    >>> class TensileTest(part.PartModel):
    ...     def __init__(self, file, force, **options):
    ...         self.force = force
    ...         super().__init__(file, [force], **options)
    ...
    ...     def parse_conditions(self, parser):
    ...         return Pull(parser, self.force)
    >>> bar = mapped_cube((2, 1, 1), lambda r, s, t: (100 * r, 2 * s, 5 * t))
    >>> print(f"{TensileTest(bar, '2 * F').evaluate({'F': 25})['peak_stress']:.2f}")
    5.00
    """

    def __init__(
        self,
        file: str | os.PathLike[str] | meshio.Mesh,
        tables: Sequence[Any] = (),
        *,
        outputs: Mapping[str, Any] | None = None,
        sets: Mapping[str, Any] | None = None,
        shapes: Sequence[Mapping[str, Any]] | Mapping[str, Any] = (),
        fields: Mapping[str, Any] | None = None,
        element_data: Mapping[str, Any] | None = None,
        length_unit: str | None = "mm",
        quadratic: bool = False,
        element_size: float | Mapping[str, float] | None = None,
        mesh_tolerance: float | None = None,
        max_elements: int | None = None,
        symmetry: float = 1.0,
        backend: str | Mapping[str, Any] | Backend = "skfem",
        output_tolerance: float | None = None,
        step: int | str | None = None,
        uses_numbering: bool = False,
        keep_mesh: bool = False,
    ) -> None:
        faults = Faults()  # a default takes the place of a wrong option, so as to check the rest
        try:
            super().__init__(backend, output_tolerance)
        except InputError as error:
            faults.add(error)
            super().__init__()
        if not isinstance(quadratic, bool):
            faults.add(InputError(f"quadratic must be true or false, not {quadratic!r}."))
        elif quadratic and keep_mesh:
            faults.add(InputError("quadratic cannot change a mesh that is kept as it is."))
        copies = 1.0
        with faults.collect():
            copies = positive("symmetry", symmetry)
        units = Units()
        if keep_mesh:
            with faults.collect():
                units = Units.for_length(length_unit)
        is_step = isinstance(file, str | os.PathLike) and str(file).lower().endswith(
            (".step", ".stp")
        )
        self._has_stated_unit = is_step or keep_mesh or length_unit != "mm"
        self._options = Options(
            tables, outputs, sets, shapes, fields, step, units, copies, keep_mesh
        )
        self._solver = StepSolver()
        self._scatter = None
        self._study_model = None

        with faults.collect():
            unit = "mm" if keep_mesh else str(length_unit)  # from which the mesh is converted
            path = source.shape_file(file, unit)
            uses_numbering = uses_numbering or bool(element_data) or source.has_shape_field(shapes)
            self._mesher = create_mesher(
                path, unit, element_size, mesh_tolerance, max_elements, uses_numbering or keep_mesh
            )
            if self._mesher is None:
                size = parse_mesh_options(element_size, 0, None).largest
                if keep_mesh:
                    mesh = source.copy_mesh(file)
                else:
                    mesh = source.load_mesh(file, unit, size, quadratic)
                source.attach_element_data(mesh, element_data)
                source.attach_shape_fields(mesh, shapes, millimetres(unit))
                self._set_up(self._build(to_quadratic(mesh) if quadratic else mesh, {}))
            else:
                part = self._build(self._mesher.first_mesh(), {})
                finer_mesh = self._mesher.resolve_fields(part)
                self._set_up(part if finer_mesh is None else self._build(finer_mesh, {}))
        raise_with_inputs(faults, self.inputs)

    @abstractmethod
    def parse_conditions(self, parser: OptionParser) -> Conditions:
        """Read the model's own options. This is called for each mesh, first by the constructor.

        Parameters
        ----------
        parser : OptionParser
            The reader of expressions and sets, which also has the mesh.

        Returns
        -------
        Conditions
            The materials, supports and loads on that mesh.
        """

    def refined(self) -> "FEModel | None":
        """Return the model with linear elements made quadratic, or quadratic ones cut in eight.

        Returns
        -------
        FEModel or None
            The finer model, or None if the conditions are not linear or cannot be refined.
        """
        part = self._part_for()
        if not part.conditions.is_linear:
            return None
        if part.keeps_mesh:
            return create_finer_model(self, part)
        mesh = to_quadratic(part.mesh) if part.linear_cell_types else refine(part.mesh)
        finer = copy.copy(self)
        finer._mesher = None
        finer._solver = StepSolver()
        finer._set_up(self._build(mesh, part.options.fields))
        return finer

    def identity(self) -> Any:
        """Return the backend, the options, the mesh and a sample of each field's modes.

        Returns
        -------
        tuple
            Those as plain data. A plugin's subclass puts its name and its revision in front. One
            that does not also counts by its code and its attributes.
        """
        part = self._part_for()
        mesh = part.mesh
        mesh_arrays = (
            mesh.points,
            [(block.type, block.data) for block in mesh.cells],
            mesh.point_sets,
            mesh.cell_sets,
            mesh.point_data,
            mesh.cell_data,
        )
        # The modes are rounded, since their last digits depend on the machine. Adding 0.0 turns
        # -0.0 into 0.0.
        modes = [f.modes.at_first_nodes(20).round(3) + 0.0 for f in part.options.fields.values()]
        options = self._options
        identity = self.backend, options.tables, options.symmetry, mesh_arrays, modes
        further: list[Any] = [self._mesher.identity()] if self._mesher and not self._part else []
        if options.keeps_mesh:
            further.append(options.units.length)
        if mesh.info.get(FORMULATIONS):
            further.append(mesh.info[FORMULATIONS])
        return *identity, *part.geometry.identity(), *further

    def at_nodes(self, values: Mapping[str, float], /) -> Mapping[str, Any]:
        """Return the inputs, with the mesh's data and the random fields at the nodes.

        Parameters
        ----------
        values : mapping
            The value of every input, by name.

        Returns
        -------
        mapping
            By name, a number or an array with a value for each node.
        """
        return self._part_for(values).values_at("nodes", values)

    def _names_at_nodes(self, values: Mapping[str, float], /) -> list[str]:
        """Return the names in `at_nodes`, without waiting for the mesh to be refined."""
        return list(self._first_part.values_at("nodes", values))

    def problem(self, values: Mapping[str, float], /) -> Problem:
        """Build the problem for one run, on the mesh with its changes of shape.

        Of several steps, it is that of the option `step`, or else that of the first output of
        stress. Maps and pictures show this step.

        Parameters
        ----------
        values : mapping
            The value of every input, by name.

        Returns
        -------
        Problem
            The problem.
        """
        return self._part_for(values).problem(values)

    def measure(self, solution: Solution, values: Mapping[str, float], /) -> dict[str, float]:
        """Measure the outputs on a solution of `problem`, but for those of other steps.

        Parameters
        ----------
        solution : Solution
            The solution of the run's problem.
        values : mapping
            The value of every input, by name.

        Returns
        -------
        dict
            The outputs by name.
        """
        return self._part_for(values).measure(solution, values)

    def solve(self, point: Mapping[str, float] | None = None, /) -> Solution:
        """Solve the step of `problem` in full at one point.

        Parameters
        ----------
        point : mapping, optional
            Values of the inputs, by name. Those that are left out take their defaults.

        Returns
        -------
        Solution
            The displacement and the stress.
        """
        values = self.complete(point or {})
        part = self._part_for(values)
        if part.conditions.is_linear:
            return super().solve(values)
        return part.solve_nonlinear(values, [part.options.step])[part.options.step]

    def evaluate(self, point: Mapping[str, float] | None = None, /) -> Mapping[str, Any]:
        """Run the model once, with at most one solve for each step that has an output.

        A run that differs from earlier ones only in its loads is a sum of their solutions.

        Parameters
        ----------
        point : mapping, optional
            Values of the inputs, by name. Those that are left out take their defaults.

        Returns
        -------
        mapping
            The outputs by name, which may have the relative error `output_tolerance`.
        """
        values = self.complete(point or {})
        part = self._part_for(values)
        is_one_step = part.conditions.is_linear and part.steps == [part.options.step]
        if is_one_step and self._overrides("problem", "measure"):
            return super().evaluate(values)
        return self._solver.evaluate(part, self.backend, values, self.output_tolerance)

    @property
    def offers_gradients(self) -> bool:
        """Whether `gradient` can use the adjoint method.

        It cannot with conditions that are not linear or a backend without the feature "adjoint",
        nor in a subclass that changes how a run is made but does not write its own `gradient`.
        """
        if "offers_gradients" in vars(self):
            return bool(vars(self)["offers_gradients"])
        of_runs = ("complete", "problem", "measure", "evaluate", "evaluate_exactly")
        return is_written_for(self, "gradient", of_runs) and self._has_adjoint()

    @offers_gradients.setter
    def offers_gradients(self, offers: bool) -> None:
        vars(self)["offers_gradients"] = offers

    @property
    def peak_outputs(self) -> Collection[str]:
        """The outputs that are the largest or the smallest of values at nodes."""
        if "peak_outputs" in vars(self):
            return vars(self)["peak_outputs"]
        requests = self._first_part.options.requests
        return tuple(name for name, request in requests.items() if request.is_peak)

    @peak_outputs.setter
    def peak_outputs(self, names: Collection[str]) -> None:
        vars(self)["peak_outputs"] = names

    def _has_adjoint(self) -> bool:
        return (
            self._first_part.conditions.is_linear
            and "adjoint" in self.backend.features
            and is_written_for(self.backend, "differentiate", ("solve", "evaluate"))
        )

    def gradient(
        self, point: Mapping[str, float], outputs: Sequence[str], inputs: Sequence[str], /
    ) -> Mapping[str, Mapping[str, Any]]:
        """Differentiate some outputs by the adjoint method, with one more solve for each.

        Parameters
        ----------
        point : mapping
            Values of the inputs, by name. Those that are left out take their defaults.
        outputs, inputs : sequence of str
            The names of the outputs, and of the inputs that their derivatives are wanted for.

        Returns
        -------
        mapping
            For each output, its derivative by the name of each input. One that does not exist is
            left out, as at a kink. A peak that is tied between a few nodes has the steepest of
            their gradients.

        Raises
        ------
        InputError
            If a name is unknown.
        """
        refuse_unknown("output", outputs, self.outputs)
        refuse_unknown("input", inputs, self.inputs)
        values = self.complete(point)
        gradients: dict[str, dict[str, float]] = {}
        if self.offers_gradients and self._has_adjoint():
            for part, backend, names in self._by_step(values, outputs):
                gradients |= differentiate_step(part, backend, values, names, inputs)
        return gradients

    def _overrides(self, *methods: str) -> bool:
        """Tell whether a subclass has written any of these, which every run must then call."""
        return any(
            getattr(getattr(self, name), "__func__", None) is not getattr(PartModel, name)
            for name in methods
        )

    def _can_superpose(self, point: Mapping[str, float], varying: Collection[str], /) -> bool:
        """Tell whether the runs that differ from a point in these inputs have its stiffness."""
        if self._overrides(
            "problem", "measure", "solve", "complete", "evaluate", "evaluate_exactly"
        ):
            return False
        values = self.complete(point)
        part = self._part_for(values)
        return part.conditions.is_linear and only_loads_vary(part, values, varying)

    def _superpose(
        self, first: Mapping[str, float], columns: Mapping[str, Array], /
    ) -> Mapping[str, Array] | None:
        """Return the outputs of some runs, as far as they are sums of stored solutions."""
        batch = Batch(self.complete(first), columns, len(next(iter(columns.values()))))
        return self._solver.evaluate_together(self._part_for(batch.first), self.backend, batch)

    def _allowed_differences(self, sizes: Mapping[str, float], /) -> Mapping[str, float]:
        """Return by how much a superposed run and a solve may differ, in outputs of these sizes.

        An output that is zero but for the solver's error goes by the largest of its kind.
        """
        requests = self._first_part.options.requests
        kinds = {n: (r.kind, r.strength is None) for n, r in requests.items() if n in sizes}
        return {
            name: _REPEATABILITY * max(sizes[other] for other in kinds if kinds[other] == kind)
            for name, kind in kinds.items()
        }

    def _design_point_cautions(
        self, point: Mapping[str, float], outputs: Collection[str], /
    ) -> Sequence[str]:
        """Warn of each peak that a random field could as well raise in another place."""
        values = self.complete(point)
        part = self._part_for(values)
        return rival_peak_warnings(
            part,
            values,
            outputs,
            lambda at, steps: self._solver.solve(part, self.backend, at, steps),
        )

    def _nodal_stress(self, point: Mapping[str, float], name: str, /) -> Array:
        """Return a measure of stress at every node, from stored solutions if possible."""
        values = self.complete(point)
        part = self._part_for(values)
        if not part.conditions.is_linear or self._overrides("problem", "solve"):
            return self.solve(values).nodal(name)
        return self._solver.nodal_stress(part, self.backend, values, name)

    def notes(self) -> Sequence[str]:
        """State how the mesh was changed, the variance that each field keeps, and the step shown.

        Returns
        -------
        sequence of str
            Texts that become notes of a result.
        """
        part = self._part or self._first_part
        fields = part.options.fields.values()
        notes = []
        if lognormal := [field.name for field in fields if field.is_lognormal]:
            notes.append(
                f"a run at the means has the median of the field {' and of '.join(lognormal)}, "
                "which is its mean over sqrt(1 + cov^2)"
            )
        notes += [field.describe() for field in fields]
        info = part.mesh.info
        notes += [info[key] for key in (CHANGED_ELEMENTS, REFINEMENT) if key in info]
        if self._shown_step:
            name = part.conditions.steps[part.options.step - 1]
            notes.append(f"maps and pictures show {self._shown_step}, {name}")
        return notes

    @property
    def _shown_step(self) -> str:
        """The step that maps and pictures show, as "step 1 of 3", if there are several."""
        part = self._first_part
        count = len(part.conditions.steps)
        return f"step {part.options.step} of {count}" if count > 1 else ""

    def cautions(self, point: Mapping[str, float], /) -> Sequence[str]:
        """List the warnings about the mesh, the fields, the units and the stress at a point.

        Parameters
        ----------
        point : mapping
            Values of the inputs, by name.

        Returns
        -------
        sequence of str
            The warnings of all the steps that are used.
        """
        values = self.complete(point)
        part = self._part_for(values)
        steps = sorted({part.options.step, *part.steps})
        key = tuple(values.values())
        if key not in self._cached_warnings:  # these cost a solve
            of_solutions = []
            for step, solution in self._solver.solve(part, self.backend, values, steps).items():
                of_solutions += checks.solution_warnings(part.for_step(step), values, solution)
                of_solutions += getattr(solution, "warnings", ())  # those of a solver's log
            self._cached_warnings[key] = of_solutions
        warnings = []
        for step in steps:
            warnings += checks.setup_warnings(part.for_step(step), values)
            if not part.conditions.is_linear:  # the checks above do not look at its problem
                warnings += part.conditions.warnings(part.for_step(step).problem(values))
        return list(dict.fromkeys(warnings + self._cached_warnings[key]))
