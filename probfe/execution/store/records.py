"""Convert a run to and from a row of the run store: a key, a JSON record and a checksum.

All three are part of the stored format.
"""

import hashlib
import json
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from probfe.core.json_values import to_json_value
from probfe.execution.gradients import Gradients
from probfe.execution.run import Run

_LARGEST_STORED_ERROR = 1e300  # JSON has no infinity


def key_of(model: str, inputs: Mapping[str, float], tolerance: float) -> bytes:
    """Return the key of a run of this version of a model.

    The tolerance is part of it, so that a reduced run never stands in for an exact one.
    """
    text = json.dumps([model, sorted(inputs.items()), float(tolerance)])
    return hashlib.blake2b(text.encode(), digest_size=16).digest()


def checksum_of(key: bytes, record: str) -> int:
    """Return a row's checksum, or the impossible -1 if damage has changed the key's type."""
    return zlib.crc32(key + record.encode()) if isinstance(key, bytes) else -1


def checksum_of_peak(key: bytes, output: str, record: bytes) -> int:
    """Return the checksum of a row with the values behind a peak output."""
    return zlib.crc32(record, checksum_of(key, output))


def encode_run(run: Run) -> str:
    """Return a run's record. Most fields are left out if they have their default."""
    record: dict[str, Any] = {
        "inputs": run.inputs,
        "outputs": to_json_value(run.outputs),
        "seconds": round(run.seconds, 6),
    }
    if run.tolerance:
        record["tolerance"] = run.tolerance
    if run.spot_check_error is not None:
        record["spot_check_error"] = min(run.spot_check_error, _LARGEST_STORED_ERROR)
    if run.warnings:
        record["warnings"] = run.warnings
    if run._unusable:
        record["unusable"] = run._unusable
    if run.error is not None:
        record |= {"error": run.error, "log": run.log, "attempts": run.attempts}
    return json.dumps(record, separators=(",", ":"))


def encode_gradients(gradients: Gradients) -> str:
    """Return the record of a point's derivatives, in which one that is not known is null."""
    return json.dumps(to_json_value(gradients), separators=(",", ":"))


def decode_gradients(record: str) -> Gradients:
    """Return the derivatives that a record holds."""

    def decode(value: Any) -> Any:
        if value is None:
            return np.nan
        return np.array(value) if isinstance(value, list) else value

    return {
        output: {name: decode(value) for name, value in derivatives.items()}
        for output, derivatives in json.loads(record).items()
    }


def decode_run(model: str, record: str) -> Run:
    """Return the run that a row's `model` and `record` hold."""
    fields = json.loads(record)
    fields["warnings"] = tuple(fields.get("warnings", ()))
    fields["_unusable"] = fields.pop("unusable", {})
    fields["outputs"] = {
        name: np.array(value) if isinstance(value, list) else value
        for name, value in fields["outputs"].items()
    }
    return Run(model=model, **fields)
