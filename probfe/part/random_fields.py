"""Read and evaluate a random field: a property that varies at random over the part.

A field is a sum of Karhunen-Loeve modes, each times a standard normal variable. That sum is scaled
to a normal or a lognormal distribution with the given mean and scatter at each point.
"""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import meshio
import numpy as np

from probfe.core.errors import DomainError, InputError
from probfe.core.typing import Array
from probfe.core.validation import check_integer, check_probability, positive, refuse_unknown
from probfe.fe.mesh import sets
from probfe.fe.mesh.random_fields import KERNELS, Expansion, karhunen_loeve
from probfe.fe.mesh.topology import topology_of
from probfe.io.tables.cells import normalize_heading
from probfe.part.parameters import Quantity, QuantityParser, Values, check_keys, find_one_key
from probfe.part.selection import SetSelector

_LOGGER = logging.getLogger(__name__)

# These constants are heuristics.
_DEFAULT_VARIANCE = 0.95  # the share of the variance that the modes keep
_DEFAULT_MAX_MODES = 100
_MIN_VARIANCE_OF_GIVEN_MODES = 0.8  # a given number of modes that keeps less draws a warning

_MAX_MODES = 2000  # the eigenproblem has no more unknowns than this
_UNREACHABLE_VARIANCE = 2.0  # no expansion keeps this share, so all the modes asked for are taken
_VARIANCE_ROUNDING = 1e-9


class FieldModes(Mapping[str, Array]):
    """The modes (points, modes) at a mesh's "elements" and "nodes", computed when first needed.

    Most studies need no field at the nodes, which would take longer than all the rest.
    """

    def __init__(self, expansion: Expansion, mesh: meshio.Mesh, at_elements: Array | None) -> None:
        self._expansion = expansion
        self._points = mesh.points
        if at_elements is None:
            at_elements = expansion.modes_at(topology_of(mesh).centres(mesh.points))
        self._known = {"elements": at_elements}

    def __getitem__(self, location: str) -> Array:
        if location == "nodes" and location not in self._known:
            self._known[location] = self._expansion.modes_at(self._points)
        return self._known[location]

    def __iter__(self) -> Iterator[str]:
        return iter(("elements", "nodes"))

    def __len__(self) -> int:
        return 2

    def at_first_nodes(self, count: int) -> Array:
        """Return the modes at the first nodes, without computing them at the others."""
        return self._expansion.modes_at(self._points[:count])


@dataclass(frozen=True, eq=False)
class RandomField:
    """A normal or lognormal random field on a mesh.

    Attributes
    ----------
    name : str
        The name by which expressions use it.
    is_lognormal : bool
        Whether it is lognormal, and not normal.
    mean, scatter : Quantity
        Its mean and its scatter at each point.
    is_relative : bool
        Whether the scatter is a coefficient of variation, and not a standard deviation.
    modes : FieldModes
        The modes of the underlying standard normal field, at the "nodes" and at the centres of the
        "elements".
    expansion : Expansion
        The modes as functions of position, with the correlation lengths.
    elements : ndarray
        The elements that the field is used in.
    kept_variance, required_variance : float
        The share of the variance that the modes keep, and the share below which a warning is due.
    """

    name: str
    is_lognormal: bool
    mean: Quantity
    scatter: Quantity
    is_relative: bool
    modes: FieldModes
    expansion: Expansion
    elements: Array
    kept_variance: float
    required_variance: float

    @cached_property
    def variables(self) -> list[str]:
        """The names of the modes' standard normal variables, such as "E[1]"."""
        return [f"{self.name}[{i + 1}]" for i in range(self.expansion.weights.shape[1])]

    def evaluate(self, values: Values, location: str) -> Array:
        """Return the field at the "nodes" or at the "elements"."""
        return self.from_standard(self.standard(values, location), values)

    def standard(self, values: Values, location: str) -> Array:
        """Return the underlying standard normal field at the "nodes" or at the "elements"."""
        return self.modes[location] @ np.array([values[name] for name in self.variables])

    def from_standard(self, standard: Array, values: Values) -> Array:
        """Scale the standard normal field to this field's distribution."""
        mean = self.mean(values)
        scatter = self.scatter(values)
        if np.any(scatter < 0) or (self.is_lognormal and np.any(mean <= 0)):
            raise DomainError(
                f"The field {self.name} needs a scatter of zero or more and, if it is lognormal, "
                "a mean above zero."
            )
        if self.is_lognormal:
            cov = scatter if self.is_relative else scatter / mean
            log_variance = np.log1p(cov**2)
            return mean * np.exp(np.sqrt(log_variance) * standard - log_variance / 2)
        std = np.abs(mean) * scatter if self.is_relative else scatter
        return mean + std * standard

    def describe(self) -> str:
        """Say how many modes the field has, and how much of its variance they keep."""
        return (
            f"the field {self.name} has {len(self.variables)} modes, which keep "
            f"{100 * self.kept_variance:.1f} % of its variance"
        )

    def warnings(self) -> list[str]:
        """Return a warning if the modes keep too little of the variance."""
        if self.kept_variance >= self.required_variance - _VARIANCE_ROUNDING:
            return []
        return [
            f"Scatter is left out: {self.describe()}. Give it more modes, or a finer mesh if its "
            "elements are near its correlation length."
        ]


class _Truncation(NamedTuple):
    """Where an expansion stops, and the share of the variance below which a warning is due."""

    target_variance: float
    max_modes: int
    required_variance: float


def parse_field(
    name: str,
    table: Any,
    mesh: meshio.Mesh,
    parser: QuantityParser,
    selector: SetSelector,
    inherited: RandomField | None = None,
) -> RandomField:
    """Parse one entry of the option `fields`, and find its modes.

    `inherited` is the same field on another mesh of the part. Its expansion is then kept, so that
    the variables mean the same on both meshes.
    """
    options = check_keys(
        table,
        required=("dist", "mean", "correlation_length"),
        optional=("std", "cov", "kernel", "variance", "modes", "within"),
    )
    distribution = normalize_heading(str(options["dist"]))
    refuse_unknown("dist", [distribution], ["normal", "lognormal", "gaussian"])
    kernel = options.get("kernel", "matern-5/2")
    refuse_unknown("kernel", [kernel], KERNELS)
    lengths = _parse_correlation_lengths(options["correlation_length"])
    truncation = _parse_truncation(options)
    elements = _select_elements(name, options, mesh, parser, selector)

    at_elements = None
    if inherited is None:
        _LOGGER.info("Finding the modes of the field %s on %s elements.", name, len(elements))
        expansion, kept_variance, modes = _expand(mesh, elements, kernel, lengths, truncation)
        if np.array_equal(elements, np.arange(topology_of(mesh).element_count)):
            at_elements = modes
    else:
        expansion = inherited.expansion
        kept_variance = inherited.kept_variance
    scatter_key = find_one_key(options, ("std", "cov"))
    return RandomField(
        name=name,
        is_lognormal=distribution == "lognormal",
        mean=parser.quantity("mean", options["mean"], varying=True),
        scatter=parser.quantity(scatter_key, options[scatter_key], varying=True),
        is_relative=scatter_key == "cov",
        modes=FieldModes(expansion, mesh, at_elements),
        expansion=expansion,
        elements=elements,
        kept_variance=kept_variance,
        required_variance=truncation.required_variance,
    )


def _parse_correlation_lengths(given: Any) -> Array:
    lengths = given if isinstance(given, list | tuple) else [given] * 3
    if len(lengths) != 3:
        raise InputError("correlation_length must be one number, or one for each of x, y and z.")
    return np.array([positive("correlation_length", length) for length in lengths])


def _parse_truncation(options: Mapping[str, Any]) -> _Truncation:
    if "modes" in options and "variance" in options:
        raise InputError("give modes or variance, not both.")
    if "variance" in options:
        variance = check_probability("variance", options["variance"])
        return _Truncation(variance, _MAX_MODES, variance)
    if "modes" in options:
        count = check_integer("modes", options["modes"])
        if count > _MAX_MODES:
            raise InputError(f"modes may be at most {_MAX_MODES}.")
        return _Truncation(_UNREACHABLE_VARIANCE, count, _MIN_VARIANCE_OF_GIVEN_MODES)
    return _Truncation(_DEFAULT_VARIANCE, _DEFAULT_MAX_MODES, _DEFAULT_VARIANCE)


def _select_elements(
    name: str,
    options: Mapping[str, Any],
    mesh: meshio.Mesh,
    parser: QuantityParser,
    selector: SetSelector,
) -> Array:
    """Return the elements that a field is expanded on: those of `within`, or else all."""
    if "within" not in options:
        return np.arange(topology_of(mesh).element_count)
    set_name = selector.resolve(options["within"], f"fields.{name}")
    if parser.has_constant_inputs:
        raise InputError("within cannot be used while a set depends on an input.")
    return sets.elements_in(selector.mesh_with_selections({}), set_name)


def _expand(
    mesh: meshio.Mesh, elements: Array, kernel: str, lengths: Array, truncation: _Truncation
) -> tuple[Expansion, float, Array]:
    """Return the expansion on some elements, the share of the variance it keeps, and its modes."""
    topology = topology_of(mesh)
    centres = topology.centres(mesh.points)
    volumes = np.abs(topology.volumes(mesh.points))
    return karhunen_loeve(
        centres[elements],
        volumes[elements],
        kernel,
        lengths,
        truncation.target_variance,
        truncation.max_modes,
    )
