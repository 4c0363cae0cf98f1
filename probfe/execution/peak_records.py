"""Pack the values behind one peak of one run into bytes, for workers, memory and the run store.

A record has each value's distance from the peak, to about five digits. So the peak is exact, and
the values near it, which matter most, are the most precise. A method always gets the values from
a record, so it gets the same ones from a new run as from a stored one.

The layout is part of the stored format, which docs/reference/stored-formats.md describes.
"""

import struct
import zlib
from typing import Any, NamedTuple

import numpy as np

from probfe.core.typing import Array
from probfe.model.peaks import Peak

#: The record of a run that was asked for the values, and did not give them.
NO_VALUES = b""

#: Whether the peak is a minimum, the peak, and the largest distance from it.
_HEADER = struct.Struct("<?dd")
# The lowest byte of each single-precision distance is rounded off, which leaves 16 bits of it.
_HALF_OF_LOWEST_BYTE = 0x80
_KEPT_BYTES = 3


class PeakRecord(NamedTuple):
    """The contents of a record."""

    reduce: str
    peak: float
    #: Each value less the peak.
    offsets: Array


def encode_peak(output: Any) -> bytes:
    """Return the record of an output as a model returned it."""
    if not isinstance(output, Peak):
        return NO_VALUES
    with np.errstate(all="ignore"):
        distances = np.abs(output.values - float(output))
    largest = float(distances.max())
    if not np.isfinite(largest):
        return NO_VALUES
    bits = (distances / (largest or 1.0)).astype("<f4").view("<u4") + _HALF_OF_LOWEST_BYTE
    # Bytes of the same significance are put together, since the highest ones compress well.
    planes = bits.astype("<u4").view(np.uint8).reshape(-1, 4).T[-_KEPT_BYTES:]
    header = _HEADER.pack(output.reduce == "min", output, largest)
    return header + zlib.compress(planes.tobytes(), level=1)


def decode_peak(record: bytes) -> PeakRecord | None:
    """Return what a record holds, or None if it has no values."""
    if record == NO_VALUES:
        return None
    is_minimum, peak, largest = _HEADER.unpack_from(record)
    planes = np.frombuffer(zlib.decompress(record[_HEADER.size :]), np.uint8)
    single = np.zeros((len(planes) // _KEPT_BYTES, 4), np.uint8)
    single[:, -_KEPT_BYTES:] = planes.reshape(_KEPT_BYTES, -1).T
    distances = largest * single.view("<f4")[:, 0].astype(float)
    if is_minimum:
        return PeakRecord("min", peak, distances)
    return PeakRecord("max", peak, -distances)
