"""What every result has: run counts, warnings, notes, and its printed and JSON forms."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from probfe.core.errors import InputError
from probfe.core.formatting import format_probability, format_table
from probfe.core.json_values import to_json_value
from probfe.core.typing import Array
from probfe.results.html import load_template
from probfe.results.mesh_tables import format_mesh_error, format_three_meshes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: A printed table lists at most this many variables.
MAX_TABLE_ROWS = 12

_LARGEST_CHANGE_IN_PER_CENT = 99  # a larger change is easier to read as a factor
_EVIDENCE_HEADINGS = (
    "evidence on",
    "as found",
    "by more runs",
    "95 % interval",
    "on a finer mesh",
    "response moves",
    "runs",
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """The base class of every result: a frozen record that prints as a short table.

    A plugin's own result is a frozen, keyword-only dataclass that derives from this one. It adds
    fields, sets `kind`, and may override `describe`, `headline` and `plot`.

    Attributes
    ----------
    kind : str
        The kind of analysis, such as "reliability". It belongs to the class.
    method : str
        The name of the method.
    calls : int
        The number of model runs that were made for this result.
    evaluations : int
        The number of runs that the result rests on: `calls`, plus the earlier runs it reused.
    failed_runs : int
        How many of the evaluations failed.
    reduced_runs : int
        How many of the evaluations came from a reduced-order model.
    spot_check_error : float or None
        The largest relative error of a reduced run that was checked by a full run, if any was.
    warnings : tuple of str
        Reasons to distrust the result. It is empty if the result can be used as it stands.
    notes : tuple of str
        Facts about how the result was reached, which need no action.
    groups : mapping
        By the group's name, variables that are reported as one, such as a random field's modes.
    options : mapping
        The method's options as they were given, and its seed.
    evidence : tuple of mapping
        If the study has `evidence=True`, a row for each probability that was checked. A row has
        the `subject`, its `probability`, the probability `by_lines` (by line sampling), a 95 %
        `interval`, the probability `on_finer_mesh`, the `mesh_change` of the response, and the
        `runs` that the checks took. What was not checked is None. Its `three_meshes` has, for each
        `output` that was solved on three meshes, the element `sizes`, the `values`, the kind of
        `convergence`, the observed `order`, the `extrapolated` value and the grid convergence
        index `gci`.
    mesh_error : tuple of mapping
        If the model estimates the error of its mesh, a row for each output that is used and for
        the response. A row has the `quantity`, the point `at` which it was taken, its value as
        `computed` on the mesh and as `corrected`, the `relative_error` of its size, and its
        `unit`. A number that is not known is None.
    """

    kind: ClassVar[str] = "result"

    method: str = ""
    calls: int = 0
    evaluations: int = 0
    failed_runs: int = 0
    reduced_runs: int = 0
    spot_check_error: float | None = None
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    groups: Mapping[str, Sequence[str]] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)
    evidence: tuple[Mapping[str, Any], ...] = ()
    mesh_error: tuple[Mapping[str, Any], ...] = ()

    def __post_init__(self) -> None:
        for attribute in dataclasses.fields(self):
            object.__setattr__(self, attribute.name, _freeze(getattr(self, attribute.name)))

    def _merge_groups(self, alpha: Mapping[str, Any]) -> dict[str, Any]:
        """Replace the members of each group by the root of the sum of their squares."""
        merged = dict(alpha)
        for group, members in self.groups.items():
            components = [merged.pop(name) for name in members if name in merged]
            if components:
                merged[group] = np.linalg.norm(components, axis=0)
        return merged

    def _label_groups(self, alpha: Mapping[str, Any]) -> dict[str, Any]:
        """Return alpha under the names that a figure shows, which mark each group as such."""
        return {
            f"{name} (field, no sign)" if name in self.groups else name: value
            for name, value in alpha.items()
        }

    def to_dict(self) -> dict[str, Any]:
        """Convert the result to plain JSON types.

        Returns
        -------
        dict
            The `kind` and the attributes, by name. An infinite or undefined number becomes None.
        """
        names = [attribute.name for attribute in dataclasses.fields(self)]
        fields = {name: getattr(self, name) for name in names if not name.startswith("_")}
        return to_json_value({"kind": self.kind, **fields})

    def headline(self) -> str:
        """State the answer in plain words, as a report does at its top.

        Returns
        -------
        str
            A sentence or two.
        """
        return self.describe()[0]

    def describe(self) -> list[str]:
        """Format the result for printing, without its run counts, notes and warnings.

        Returns
        -------
        list of str
            The lines, of which the first is a title.
        """
        common = {attribute.name for attribute in dataclasses.fields(Result)} | {"kind"}
        rows = [(key, str(value)) for key, value in self.to_dict().items() if key not in common]
        return [self.kind.capitalize(), *format_table(rows)]

    def plot(self, path: str | PathLike[str] | None = None) -> "Figure":
        """Draw the result, if its kind has a figure.

        Parameters
        ----------
        path : path, optional
            Where to save the figure. The suffix sets the format, and the default is PNG.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.

        Raises
        ------
        InputError
            If this kind of result has no figure.
        """
        raise InputError(f"A result of the kind '{self.kind}' has no plot.")

    def _format_run_counts(self) -> str:
        text = f"model runs: {self.calls:,}"
        reused = self.evaluations - self.calls
        if reused > 0:  # a point may take a second call, for more derivatives or for nodal values
            text += f" new, {reused:,} reused"
        if self.failed_runs:
            text += f", {self.failed_runs:,} failed"
        return text

    def _format_evidence(self) -> list[str]:
        """Return the evidence as a table, with the method's error beside the mesh's."""
        if not self.evidence:
            return []
        checks = format_table([_EVIDENCE_HEADINGS, *map(_evidence_cells, self.evidence)])
        return checks + format_three_meshes(self.evidence)

    def _format_mesh_error(self) -> list[str]:
        return format_mesh_error(self.mesh_error)

    def _repr_html_(self) -> str:
        return load_template("probfe.results", "notebook.html").render(result=self)

    def __repr__(self) -> str:
        lines = [*self.describe(), *self._format_mesh_error()]
        if self.evaluations:
            lines.append(f"  {self._format_run_counts()}")
        lines += [f"  {note}" for note in self.notes]
        lines += self._format_evidence()
        lines += [f"  WARNING: {warning}" for warning in self.warnings]
        return "\n".join(lines)


def format_range(bounds: Sequence[float] | Array | None, spec: str = ".4g") -> str:
    """Format a pair of bounds as "low to high". Without bounds, return an empty string."""
    if bounds is None or len(bounds) == 0:
        return ""
    low, high = bounds
    return f"{low:{spec}} to {high:{spec}}"


def append_unit(number: str, unit: str) -> str:
    """Return a formatted number followed by its unit, if it has one."""
    return f"{number} {unit}" if unit else number


def _evidence_cells(row: Mapping[str, Any]) -> tuple[str, ...]:
    """Format one row of evidence, in the order of `_EVIDENCE_HEADINGS`."""
    interval = " to ".join(map(format_probability, row["interval"] or ()))
    mesh_change = "" if row["mesh_change"] is None else f"{row['mesh_change']:+z.3g}"
    return (
        row["subject"],
        format_probability(row["probability"]),
        _format_check(row["probability"], row["by_lines"]),
        interval,
        _format_check(row["probability"], row["on_finer_mesh"]),
        mesh_change,
        f"{row['runs']:,}",
    )


def _format_check(original: float, checked: float | None) -> str:
    """Format a checked probability, with its change in per cent of the smaller tail."""
    if checked is None:
        return "not checked"
    tail = min(original, 1 - original)
    if not tail:
        return format_probability(checked)
    change = (checked - original) / tail
    if abs(change) > _LARGEST_CHANGE_IN_PER_CENT:
        return f"{format_probability(checked)} (a factor of {1 + abs(change):.2g})"
    return f"{format_probability(checked)} ({100 * change:+z.0f} %)"


def _freeze(value: Any) -> Any:
    """Copy a value deeply, with arrays made read-only, lists as tuples, and plain scalars."""
    if isinstance(value, np.ndarray):
        array = value.copy()
        array.flags.writeable = False
        return array
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, Mapping):
        return {key: _freeze(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return tuple(_freeze(item) for item in value)
    return value
