"""Find the misspelt and misplaced keys of a study file, and read on as if they were right.

A file with such a key is always refused. Reading on only serves to find its other faults.
"""

from collections.abc import Collection, Mapping
from typing import Any

from probfe.core.errors import InputError
from probfe.core.faults import Faults
from probfe.core.validation import closest_name, unknown

#: The keys that are passed to `Study` as they are.
STUDY_KEYS = (
    "limit_state",
    "system",
    "correlation",
    "correlation_space",
    "store",
    "store_check",
    "workers",
    "retries",
    "failed_runs",
    "evidence",
    "mesh_error",
    "gradients",
)
#: These kinds have no key that is named like one of the study's. Other kinds may have.
_KINDS_WITHOUT_STUDY_KEYS = (None, "reliability", "distribution", "sensitivity", "design")
_MISSPELLING_SIMILARITY = 0.75  # a heuristic: a key that is less like a known one is another word


def correct_keys(
    what: str, table: Mapping[str, Any], known: Collection[str], faults: Faults
) -> tuple[dict[str, Any], list[Any]]:
    """Add a fault for each unknown key.

    Return the table with the misspelt keys corrected, and the values of the other unknown keys.
    """
    corrected = {key: value for key, value in table.items() if key in known}
    strays = []
    for key, value in table.items():
        if key in known:
            continue
        faults.add(unknown(what, key, known))
        meant = closest_name(key, known, _MISSPELLING_SIMILARITY)
        if meant is None or meant in corrected:
            strays.append(value)
        else:
            corrected[meant] = value
    return corrected, strays


def move_misplaced_keys(document: dict[str, Any], faults: Faults) -> None:
    """Move up each key of the study that stands below a table's heading, and add a fault for it.

    TOML adds such a key to that table.
    """
    variables = document.get("variables")
    tables = [document.get("model"), document.get("limit_state"), variables]
    analyses = document.get("analysis")
    if isinstance(analyses, list):
        tables += [
            table
            for table in analyses
            if isinstance(table, dict) and table.get("kind") in _KINDS_WITHOUT_STUDY_KEYS
        ]
    for table in [table for table in tables if isinstance(table, dict)]:
        for key in (*STUDY_KEYS, "variables"):
            if key not in table:
                continue
            # Here `workers = 2` could be a constant, and it gets the warning of an unused one.
            if table is variables and not isinstance(table[key], str | list):
                continue
            faults.add(
                InputError(f"{key} must stand at the top of the file, above the first [table].")
            )
            document.setdefault(key, table.pop(key))


def has_key(table: Any, key: str) -> bool:
    """Tell whether a table, or any table or list inside it, has the key."""
    if isinstance(table, dict):
        return key in table or has_key(list(table.values()), key)
    return isinstance(table, list) and any(has_key(item, key) for item in table)
