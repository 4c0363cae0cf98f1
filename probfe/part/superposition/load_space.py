"""Turn the loading of a problem into a vector of amounts, and such a vector back into a problem.

The amounts are in channels. A channel is one kind of load on one set, the displacement of one
support, or the change of temperature. The solution is linear in the amounts.
"""

import dataclasses
import enum
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from probfe.core.typing import Array
from probfe.fe import loads
from probfe.fe.load_distribution import load_centroid
from probfe.fe.materials import Temperature, TemperatureDependentMaterial
from probfe.fe.problem import Problem
from probfe.part.superposition.stiffness import Factors, depends_on_temperature

# A channel with more numbers than a force and a moment has, such as a temperature at each node, is
# given by its coordinates in an orthonormal basis of the values that have been met.
_MAX_PLAIN_SIZE = 6
# These are heuristics. A value that misses such a basis by a smaller share is in it but for
# rounding. And loads that need more amounts than this are too varied to be worth following.
_ROUNDING = 1e-11
_MAX_AMOUNTS = 2000
_MAX_BASIS_SIZE = 64


class NotLinearError(Exception):
    """The loading of a problem cannot be written as amounts."""


class _Kind(enum.IntEnum):
    """The kinds of channel, which respond in different ways to the factors on the materials."""

    FORCE = 0
    INERTIA = 1
    DISPLACEMENT = 2
    THERMAL = 3


@dataclass(eq=False)
class _Channel:
    kind: _Kind
    #: A function from the channel's values to loads. A support or a temperature has none.
    to_loads: Callable[[Array], list[loads.Load]] | None
    #: Orthonormal rows that span the values so far. The amounts are the coordinates in them.
    basis: Array
    #: The positions of its amounts in the vector.
    columns: list[int] = field(default_factory=list)


class LoadSpace:
    """The loadings of the problems that have the stiffness of a reference problem.

    The vector of amounts grows at its end as new loads are met.
    """

    def __init__(self, reference: Problem) -> None:
        self._reference = reference
        self._channels: dict[Hashable, _Channel] = {}
        self._centroids: dict[str, Array] = {}
        #: The part's size, by which a moment is divided so that it compares with a force.
        self._length = float(np.linalg.norm(np.ptp(reference.points, axis=0)))
        #: Which channel each amount belongs to, with shape (amounts, channels).
        self.membership = np.zeros((0, 0))
        self._kinds = np.zeros(0, int)

    def pad(self, vectors: Sequence[Array] | Array) -> Array:
        """Return vectors of amounts as the rows of an array, with zeros for the later amounts."""
        if isinstance(vectors, np.ndarray) and vectors.shape[1] == len(self._kinds):
            return vectors
        padded = np.zeros((len(vectors), len(self._kinds)))
        for row, vector in zip(padded, vectors, strict=True):
            row[: len(vector)] = vector
        return padded

    def amounts(self, problem: Problem) -> Array:
        """Return the amounts of a problem's loading, or raise `NotLinearError`."""
        entries = []
        for key, kind, values, to_loads in self._entries(problem):
            if values.any():
                channel = self._channel(key, kind, values.size, to_loads)
                entries.append((channel, self._coordinates(channel, values.ravel())))
        amounts = np.zeros(len(self._kinds))
        for channel, coordinates in entries:
            amounts[channel.columns[: len(coordinates)]] += coordinates
        return amounts

    def with_factors(self, amounts: Array, factors: Factors) -> Array:
        """Return the amounts (runs, amounts) that displace the reference as far as some runs.

        A force moves a stiffer part less, whereas a prescribed displacement or a temperature moves
        it as far. The stress of a run is then that of the reference times the factor on the moduli.
        """
        by_kind = np.ones((len(amounts), len(_Kind)))
        by_kind[:, _Kind.FORCE] = 1 / factors.modulus
        by_kind[:, _Kind.INERTIA] = factors.density / factors.modulus
        by_kind[:, _Kind.THERMAL] = factors.expansion
        return amounts * by_kind[:, self._kinds[: amounts.shape[1]]]

    def problem(self, amounts: Array) -> Problem:
        """Return the reference problem with the loading of some amounts."""
        reference = self._reference
        values = {
            key: amounts[channel.columns] @ channel.basis
            for key, channel in self._channels.items()
            if amounts[channel.columns].any()
        }
        applied = []
        for key, channel_values in values.items():
            if to_loads := self._channels[key].to_loads:
                applied += to_loads(channel_values)
        supports = []
        for index, support in enumerate(reference.supports):
            displacement = np.zeros(3)
            for key in values:
                if isinstance(key, tuple) and key[:2] == ("support", index):
                    displacement = displacement + values[key].reshape(key[2])
            supports.append(replace(support, displacement=displacement))
        problem = replace(reference, loads=applied, supports=supports)

        if depends_on_temperature(reference):
            (factor,) = values.get("thermal strain", [0.0])
            return replace(problem, materials=_scale_expansion(reference.materials, factor))
        changes = [values[key] for key in values if self._channels[key].kind is _Kind.THERMAL]
        if not changes:
            return replace(problem, temperature=None)
        change = sum(changes, np.zeros(1))
        return replace(problem, temperature=Temperature(change if len(change) > 1 else change[0]))

    def _channel(self, key: Hashable, kind: _Kind, size: int, to_loads: Any) -> _Channel:
        if key not in self._channels:
            if len(self._kinds) + _MAX_PLAIN_SIZE > _MAX_AMOUNTS:
                raise NotLinearError
            self._channels[key] = _Channel(kind, to_loads, np.empty((0, size)))
            if size <= _MAX_PLAIN_SIZE:
                self._extend(self._channels[key], np.eye(size))
        return self._channels[key]

    def _coordinates(self, channel: _Channel, values: Array) -> Array:
        """Return the amounts of a channel's values, after extending its basis if they need that."""
        if len(values) <= _MAX_PLAIN_SIZE:
            return values
        residual = values
        for _ in range(2):  # the second pass of Gram-Schmidt removes the rounding of the first
            residual = residual - channel.basis @ residual @ channel.basis
        size = np.linalg.norm(residual)
        if size > _ROUNDING * np.linalg.norm(values):
            if len(channel.basis) >= _MAX_BASIS_SIZE:
                raise NotLinearError
            self._extend(channel, residual[None] / size)
        return channel.basis @ values

    def _extend(self, channel: _Channel, rows: Array) -> None:
        first = len(self._kinds)
        channel.basis = np.vstack([channel.basis, rows])
        channel.columns += range(first, first + len(rows))
        self._kinds = np.append(self._kinds, [channel.kind] * len(rows))
        self.membership = np.zeros((len(self._kinds), len(self._channels)))
        for index, known in enumerate(self._channels.values()):
            self.membership[known.columns, index] = 1

    def _entries(self, problem: Problem) -> Iterator[tuple[Hashable, _Kind, Array, Any]]:
        """Yield the channel's key and kind, the values and `to_loads`, for all of a loading."""
        for index, support in enumerate(problem.supports):
            displacement = np.asarray(support.displacement, dtype=float)
            yield ("support", index, displacement.shape), _Kind.DISPLACEMENT, displacement, None
        if depends_on_temperature(problem):  # its temperature is the reference's
            yield "thermal strain", _Kind.THERMAL, np.ones(1), None
        elif problem.temperature is not None:
            change = np.subtract(
                problem.temperature.values, problem.temperature.initial, dtype=float
            )
            if change.ndim and len(change) != len(problem.mesh.points):
                raise NotLinearError
            yield ("temperature", change.shape), _Kind.THERMAL, change, None

        nodal = [load for load in problem.loads if type(load) is loads.NodalForces]
        if nodal:
            yield "nodal forces", _Kind.FORCE, self._add_nodal_forces(nodal), _nodal_loads
        for load in problem.loads:
            if type(load) is not loads.NodalForces:
                yield self._entry_of_load(load)

    def _add_nodal_forces(self, nodal: Sequence[loads.NodalForces]) -> Array:
        forces = np.zeros(self._reference.points.shape)
        for load in nodal:
            self._reference._check_loaded_nodes(load.nodes)
            np.add.at(forces, load.nodes, load.forces)
        return forces

    def _entry_of_load(self, load: Any) -> tuple[Hashable, _Kind, Array, Any]:
        if type(load) in (loads.Force, loads.Moment):
            to_loads = partial(_resultant_loads, load.on, self._length)
            return ("resultant", load.on), _Kind.FORCE, self._resultant(load), to_loads
        if type(load) not in _PROPORTIONAL_FIELDS:
            raise NotLinearError
        name, kind = _PROPORTIONAL_FIELDS[type(load)]
        place = [getattr(load, f.name) for f in dataclasses.fields(load) if f.name != name]
        values = np.array(getattr(load, name), dtype=float)
        key: Any = (type(load), *place)
        return key, kind, values, partial(_proportional_loads, load, name)

    def _resultant(self, load: loads.Force | loads.Moment) -> Array:
        """Return the force, and the moment about the set's centroid over the part's size."""
        vector = np.array(load.vector)
        if isinstance(load, loads.Moment):
            return np.concatenate([np.zeros(3), vector / self._length])
        if load.at is None:
            return np.concatenate([vector, np.zeros(3)])
        if load.on not in self._centroids:
            reference = self._reference
            self._centroids[load.on] = load_centroid(reference.mesh, reference._topology, load.on)
        moment = np.cross(load.at - self._centroids[load.on], vector)
        return np.concatenate([vector, moment / self._length])


#: For the other types of load, the field that it is proportional to, and its kind of channel.
_PROPORTIONAL_FIELDS: dict[type, tuple[str, _Kind]] = {
    loads.Pressure: ("value", _Kind.FORCE),
    loads.VaryingPressure: ("value", _Kind.FORCE),
    loads.Traction: ("vector", _Kind.FORCE),
    loads.VolumeForce: ("vector", _Kind.FORCE),
    loads.Gravity: ("vector", _Kind.INERTIA),
    loads.Centrifugal: ("speed_squared", _Kind.INERTIA),
}


def _proportional_loads(template: Any, name: str, values: Array) -> list[loads.Load]:
    value = float(values[0]) if len(values) == 1 else tuple(values.tolist())
    return [replace(template, **{name: value})]


def _resultant_loads(on: str, length: float, values: Array) -> list[loads.Load]:
    applied: list[loads.Load] = []
    if values[:3].any():
        applied.append(loads.Force(on, values[:3].tolist()))
    if values[3:].any():
        applied.append(loads.Moment(on, (length * values[3:]).tolist()))
    return applied


def _nodal_loads(values: Array) -> list[loads.Load]:
    forces = values.reshape(-1, 3)
    nodes = np.flatnonzero(forces.any(axis=1))
    return [loads.NodalForces(nodes, forces[nodes])]


def _scale_expansion(materials: Any, factor: float) -> Any:
    """Return a material, or materials by set, with a factor on the coefficients of expansion."""
    if isinstance(materials, Mapping):
        return {name: _scale_expansion(material, factor) for name, material in materials.items()}
    if isinstance(materials, TemperatureDependentMaterial):
        scaled = [_scale_expansion(material, factor) for material in materials.materials]
        return replace(materials, materials=scaled)
    return replace(materials, expansion=factor * np.asarray(materials.expansion))
