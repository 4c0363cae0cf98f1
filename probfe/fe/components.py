"""Finding the stress among a file's fields, and putting its components in probfe's order."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from probfe.checks import Array, suggest
from probfe.errors import InputError
from probfe.fe.stress import COLUMNS, ROWS

OURS = ("xx", "yy", "zz", "xy", "yz", "xz")
#: The order of six components, by format or by solver.
ORDERS = {
    **dict.fromkeys(("vtk", "vtu", "ansys"), OURS),
    "xdmf": ("xx", "xy", "xz", "yy", "yz", "zz"),
    "abaqus": ("xx", "yy", "zz", "xy", "xz", "yz"),
    "voigt": ("xx", "yy", "zz", "yz", "xz", "xy"),
}
_LABELLED = re.compile(r"(?i)(.*?)[\W_]*([xyz]{2}|[123]{2})\W*")
_USUAL = ("stress", "s", "sigma", "cauchy_stress", "stresses")


def _label(text: str) -> str | None:
    """ "SZX" and "S13" are both "xz"."""
    match = _LABELLED.fullmatch(text)
    return match and "".join(sorted(match[2].lower().translate(str.maketrans("123", "xyz"))))


def ordered(order: str | Sequence[str]) -> tuple[str, ...]:
    if isinstance(order, str) and order.lower() in ORDERS:
        return ORDERS[order.lower()]
    words = re.split(r"[\s,]+", order.strip()) if isinstance(order, str) else order
    labels = tuple(_label(str(each)) or "" for each in words)
    if sorted(labels) not in (sorted(OURS), sorted(OURS[:4])):
        raise InputError(
            f'order must list each component once, as "xx yy zz xy xz yz" does, or be one of: '
            f"{', '.join(ORDERS)}. It is {order!r}."
        )
    return labels


def tensors(names: Sequence[str], widths: Mapping[str, int]) -> dict[str, dict[str, str] | None]:
    """What could be a stress: an array (None), or separate arrays, by their components."""
    found: dict[str, dict[str, str] | None] = {n: None for n in names if widths[n] in (4, 6, 9)}
    groups: dict[str, dict[str, str]] = {}
    for name in names:
        if widths[name] == 1 and (match := _LABELLED.fullmatch(name)):
            groups.setdefault(match[1], {}).setdefault(_label(name) or "", name)
    return {k: v for k, v in groups.items() if len(v) >= 3} | found


def chosen(name: str | None, possible: Sequence[str], present: Sequence[str]) -> str:
    wanted = _USUAL if name is None else (name.casefold(),)
    matches = [name] if name in possible else [k for k in possible if k.casefold() in wanted]
    if len(matches) == 1:
        return str(matches[0])
    fields = f"Its fields are: {', '.join(present) or 'none'}."
    if name is None:
        raise InputError(f"give the name of the stress. {fields}")
    if name in present:
        raise InputError(f"'{name}' is no tensor: it needs 6 or 9 components. {fields}")
    hint = suggest(name, possible).partition("Choose")[0] if possible else ""
    raise InputError(f"it has no field '{name}'. {hint}{fields}")


def from_columns(columns: Mapping[str, Array], section: bool) -> Array:
    """An axisymmetric section has no yz or xz, unless it is twisted."""
    missing = [each for each in OURS[: 4 if section else 6] if each not in columns]
    if missing:
        raise InputError(f"the stress has no component {', '.join(missing)}. Export them all.")
    zeros = np.zeros(len(columns["xx"]))
    return np.column_stack([columns.get(each, zeros) for each in OURS]).astype(float, copy=False)


def from_array(values: Array, order: Sequence[str] | None, section: bool) -> Array:
    if values.shape[1] == 9:
        square = values.reshape(-1, 3, 3).astype(float)
        upper, lower = square[:, ROWS, COLUMNS], square[:, COLUMNS, ROWS]
        if (np.abs(upper - lower) > 1e-3 * np.abs(np.nan_to_num(values)).max()).any():
            raise InputError("its nine components are not symmetric. Export the Cauchy stress.")
        return (upper + lower) / 2
    if order is None or len(order) != values.shape[1]:
        example = "xx yy zz xy xz yz"[: 3 * values.shape[1] - 1]
        raise InputError(
            f"the format does not say in what order these {values.shape[1]} components are. "
            f'Give it, as in order="{example}".'
        )
    return from_columns(dict(zip(order, values.T, strict=True)), section)
