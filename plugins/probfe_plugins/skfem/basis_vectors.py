"""Store the vectors of a reduced basis, most of them in single precision.

Forming a displacement reads every vector once, so its time is that of reading their bytes.
"""

import numpy as np

from probfe.toolkit import Array

_REPEAT_BELOW = 0.1  # Gram-Schmidt is repeated if it leaves less than this share of a vector


class BasisVectors:
    """Up to `capacity` vectors of `length` numbers each, which are orthonormal to six digits."""

    def __init__(self, length: int, capacity: int) -> None:
        #: The rows in double and in single precision. Memory is only taken as they are written.
        shape = capacity, length
        self._rows: list[Array] = [np.empty(shape), np.empty(shape, np.float32)]
        self._is_single = np.zeros(0, dtype=bool)

    def __len__(self) -> int:
        return len(self._is_single)

    @property
    def nbytes(self) -> int:
        """The memory that the vectors take."""
        return sum(rows.nbytes for _, rows in self._groups())

    def _groups(self) -> list[tuple[Array, Array]]:
        """Return, for each precision in use, a flag for each vector that has it, and their rows."""
        flags = ~self._is_single, self._is_single
        pairs = zip(flags, self._rows, strict=True)
        return [(chosen, rows[: chosen.sum()]) for chosen, rows in pairs if chosen.any()]

    def combine(self, coefficients: Array) -> Array:
        """Return the sum of the vectors, each times its coefficient."""
        total = np.zeros(self._rows[0].shape[1])
        # Scaling keeps the coefficients within the range of single precision, in any units.
        scale = np.abs(coefficients).max(initial=0)
        if scale == 0:
            return total
        for chosen, rows in self._groups():
            total += (coefficients[chosen] / scale).astype(rows.dtype) @ rows
        total *= scale
        return total

    def entries(self, positions: Array) -> Array:
        """Return the entries at some positions, with a last axis for the vectors."""
        values = np.empty((*positions.shape, len(self)))
        for chosen, rows in self._groups():
            values[..., chosen] = np.moveaxis(rows[:, positions], 0, -1)
        return values

    def split(self, vector: Array) -> tuple[Array, Array]:
        """Return a vector's coefficients in the basis, and its part that is orthogonal to it."""
        coefficients = np.zeros(len(self))
        norm = np.linalg.norm(vector)
        if norm > 0:
            unit = vector / norm
            for chosen, rows in self._groups():
                coefficients[chosen] = norm * (rows @ unit.astype(rows.dtype, copy=False))
        return coefficients, vector - self.combine(coefficients)

    def extend(
        self, vector: Array, negligible: float, single_below: float
    ) -> tuple[Array, Array] | None:
        """Add the part of a vector that is orthogonal to the basis, unless it is `negligible`.

        It is kept in single precision if its norm is below `single_below`. Return the vector's
        coefficients in the extended basis and the new basis vector, or None if nothing was added.
        """
        coefficients, remainder = self.split(vector)
        if np.linalg.norm(remainder) < _REPEAT_BELOW * np.linalg.norm(vector):
            corrections, remainder = self.split(remainder)
            coefficients += corrections
        norm = np.linalg.norm(remainder)
        if not norm > negligible:
            return None
        is_single = bool(norm < single_below)
        row = self._rows[is_single][np.count_nonzero(self._is_single == is_single)]
        row[:] = remainder / norm
        self._is_single = np.append(self._is_single, is_single)
        return np.append(coefficients, norm), row.astype(float, copy=False)
