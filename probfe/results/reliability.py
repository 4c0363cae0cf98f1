"""The result of a reliability analysis: the probability of failure, and what drives it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar

from probfe.core.formatting import (
    describe_main_variables,
    format_interval,
    format_probability,
    format_probability_with_odds,
    format_table,
)
from probfe.core.json_values import to_json_value
from probfe.core.typing import Array
from probfe.results.base import MAX_TABLE_ROWS, Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from probfe.plotting.cdf import CdfCurve

# A float has about 15 digits, which leaves 12 sure decimals in a percentage.
_SMALLEST_TAIL = 1e-15
_MAX_DECIMALS = 12


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ReliabilityResult(Result):
    """The probability of failure, and the variables that drive it. `Study.reliability` returns it.

    It also has the attributes of every `Result`, such as `warnings` and `calls`.

    Attributes
    ----------
    limit_state : str
        The expression that is at or below zero at failure, or the rule of a system.
    unit : str
        The unit of the limit state, if the model's outputs tell it.
    pf : float
        The probability of failure.
    beta : float
        The reliability index, defined by pf = Phi(-beta), where Phi is the standard normal
        cumulative distribution function (CDF).
    interval : (float, float) or None
        The 95 % bounds on `pf`, or None for a method with no error estimate. They cover the
        method's error, and not that of the mesh or of the input distributions.
    pf_bounds : (float, float) or None
        If failed runs were counted as failures: `pf` if none of them is one, and if all are.
    design_point : mapping
        The most probable point at which the limit state is zero, as each variable's own value.
    design_points : tuple of mapping
        If the method searched for several design points, all that it found, the likeliest first.
    alpha : mapping
        Each variable's sensitivity factor, which is positive if raising the variable raises the
        limit state. The squares sum to one, and are the variables' shares of the scatter.
    s_mu : mapping
        The sensitivity of `pf` to each variable's mean: d(pf)/d(mean) * std / pf.
    s_sigma : mapping
        The sensitivity of `pf` to each variable's standard deviation: d(pf)/d(std) * std / pf.
    modes : mapping
        For a system, each failure mode's own probability of failure.
    mode_intervals : mapping
        The 95 % bounds on each of `modes`, if the method has any.
    estimates : mapping
        From "sorm": `pf` by FORM, and by each second-order formula that is valid here.
    curvatures : tuple of float
        From "sorm": the principal curvatures of the limit state at the design point.
    cdf : ndarray or None
        Rows of (level, probability): the CDF of the limit state, as the method's runs suggest it.
        A first-order method has checked it at level zero at most.
    convergence : ndarray or None
        Rows of (runs, pf, low, high): the estimate as the runs added up. A missing bound is NaN.
    pf_corrected : float or None
        `pf` corrected for the estimated error of the mesh, which `mesh_error` lists. It is None
        if there is no such estimate.
    overlooked_runs : int
        How many runs failed the limit state although `pf` is 0, or were safe although it is 1.
        A warning says where the likeliest lies. The count stops at 1,000.

    Examples
    --------
    >>> from probfe import Normal, Study
    >>> variables = {"R": Normal(mean=20, std=3), "S": Normal(mean=10, std=4)}
    >>> result = Study(None, variables, "R - S").reliability("form")
    >>> round(result.beta, 3), round(result.alpha["S"], 3), round(result.design_point["S"], 1)
    (2.0, -0.8, 16.4)
    """

    kind: ClassVar[str] = "reliability"

    limit_state: str = ""
    unit: str = ""
    pf: float
    beta: float
    interval: tuple[float, float] | None = None
    pf_bounds: tuple[float, float] | None = None
    design_point: Mapping[str, float] = field(default_factory=dict)
    design_points: tuple[Mapping[str, float], ...] = ()
    alpha: Mapping[str, float] = field(default_factory=dict)
    s_mu: Mapping[str, float] = field(default_factory=dict)
    s_sigma: Mapping[str, float] = field(default_factory=dict)
    modes: Mapping[str, float] = field(default_factory=dict)
    mode_intervals: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    estimates: Mapping[str, float] = field(default_factory=dict)
    curvatures: tuple[float, ...] = ()
    cdf: Array | None = None
    convergence: Array | None = None
    pf_corrected: float | None = None
    overlooked_runs: int = 0

    @property
    def survival(self) -> float:
        """The probability of survival, 1 - `pf`. It stays accurate when `pf` is near one."""
        return 0.5 * math.erfc(-self.beta / math.sqrt(2))

    @property
    def grouped_alpha(self) -> dict[str, float]:
        """`alpha` with each group as one unsigned entry: the norm of its members' alphas."""
        return self._merge_groups(self.alpha)

    def to_dict(self) -> dict[str, Any]:
        """Convert the result to plain JSON types.

        Returns
        -------
        dict
            The attributes, `survival` and `grouped_alpha`. A non-finite number becomes None.
        """
        derived = {"survival": self.survival, "grouped_alpha": self.grouped_alpha}
        return {**super().to_dict(), **to_json_value(derived)}

    def headline(self) -> str:
        """State the probability of failure and its main variables in plain words.

        Returns
        -------
        str
            A sentence or two, as a report shows at its top.
        """
        text = self._probability_in_words()
        if self.pf_corrected is not None:
            corrected = format_probability_with_odds(self.pf_corrected)
            text += f" Corrected for the error of the mesh, it is {corrected}."
        if self.pf == 0 and self.interval is not None:
            return text
        return text + describe_main_variables(self.grouped_alpha)

    def _probability_in_words(self) -> str:
        opening = f"The probability of failure is {format_probability_with_odds(self.pf)}"
        if self.overlooked_runs:
            return self._overlooked_runs_in_words()
        if self.interval is None:
            return f"{opening}, by {self.method}, which gives no interval."
        if self.pf == 0:
            upper_bound = format_probability_with_odds(self.interval[1])
            return f"No failure was found by {self.method}. Its probability is below {upper_bound}."
        return f"{opening}{format_interval(self.interval)}, by {self.method}."

    def _overlooked_runs_in_words(self) -> str:
        verb = "failed" if self.pf == 0 else "satisfied"
        text = (
            f"{self.overlooked_runs:,} run(s) {verb} the limit state, which the estimate of "
            f"pf = {self.pf:g} by {self.method} does not account for."
        )
        if self.interval is None or self.interval[1] - self.interval[0] == 1:
            return f"{text} The probability of failure is not known."
        if self.pf == 0:
            upper_bound = format_probability_with_odds(self.interval[1])
            return f"{text} The probability of failure is below {upper_bound}."
        return text

    def describe(self) -> list[str]:
        """Format the probabilities, the failure modes and the sensitivities for printing.

        Returns
        -------
        list of str
            The lines, of which the first is a title.
        """
        condition = f"when {self.limit_state}" if self.modes else f"where {self.limit_state} <= 0"
        lines = [f"Reliability by {self.method}: fails {condition}"]
        lines += self._format_probabilities()
        if self.modes:
            lines += self._format_modes()
        if self.estimates:
            estimates = [f"{name} {_format_pf(pf)}" for name, pf in self.estimates.items()]
            lines.append("  " + ", ".join(estimates))
        return lines + self._format_sensitivities()

    def _format_probabilities(self) -> list[str]:
        bounds = "no error estimate"
        if self.interval is not None:
            bounds = f"95 % interval {_format_bounds(self.interval)}"
        # The survival gets enough decimals to show how it differs from 0 % or 100 %.
        tail = max(min(self.pf, self.survival), _SMALLEST_TAIL)
        decimals = int(min(_MAX_DECIMALS, max(1, -math.log10(tail))))
        rows = [
            ("probability of failure", f"{_format_pf(self.pf)}  ({bounds})"),
            ("probability of survival", f"{100 * self.survival:.{decimals}f} %"),
            ("reliability index beta", f"{self.beta:.4f}"),
        ]
        if self.pf_corrected is not None:
            rows.insert(1, ("corrected for the mesh", _format_pf(self.pf_corrected)))
        return format_table(rows, align=str.ljust)

    def _format_modes(self) -> list[str]:
        rows = [("mode", "its own pf", "95 % interval" if self.mode_intervals else "")]
        for name, pf in self.modes.items():
            rows.append((name, _format_pf(pf), _format_bounds(self.mode_intervals.get(name))))
        return format_table(rows)

    def _format_sensitivities(self) -> list[str]:
        """Return a table of the variables, with the most important first."""
        alpha = self.grouped_alpha
        if not alpha:
            return []
        ranked = sorted(alpha, key=lambda name: -abs(alpha[name]))
        headings = ("driven by", "alpha", "share", "s_mu", "s_sigma", "design point")
        rows = [self._sensitivity_cells(name, alpha[name]) for name in ranked[:MAX_TABLE_ROWS]]
        lines = format_table([headings, *rows])
        if len(ranked) > MAX_TABLE_ROWS:
            lines.append(f"  and {len(ranked) - MAX_TABLE_ROWS} lesser variables")
        return lines

    def _sensitivity_cells(self, name: str, alpha: float) -> tuple[str, ...]:
        share = f"{100 * alpha**2:.1f} %"
        if name in self.groups:  # a group has no sign, and no single mean, std or value
            return (f"{name} (field)", f"{alpha:.3f}", share, "", "", "")
        return (
            name,
            f"{alpha:+z.3f}",
            share,
            f"{self.s_mu.get(name, math.nan):+z.3f}",
            f"{self.s_sigma.get(name, math.nan):+z.3f}",
            f"{self.design_point.get(name, math.nan):.6g}",
        )

    def plot(self, path: str | PathLike[str] | None = None) -> "Figure":
        """Draw the CDF of the limit state beside the sensitivity factors.

        Parameters
        ----------
        path : path, optional
            Where to save the figure. The suffix sets the format, and the default is PNG.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        from probfe.plotting import figure, overview  # matplotlib is slow to import

        drawn = overview.plot_cdf_and_alpha(
            self._cdf_curve(), self._alpha_series(), self._quantity, self.unit
        )
        return figure.save_figure(drawn, path)

    @property
    def _quantity(self) -> str:
        """The name under which figures group the results of the same quantity."""
        return self.limit_state

    def _cdf_curve(self) -> "CdfCurve":
        from probfe.plotting.cdf import FailureCurve

        return FailureCurve(self.method, self.pf, self.interval, self.cdf)

    def _alpha_series(self) -> dict[str, Mapping[str, float]]:
        """Return alpha for a bar chart, under the label that its legend shows."""
        return {self.method: self._label_groups(self.grouped_alpha)}


def _format_pf(pf: float) -> str:
    return format_probability(pf, digits=4)


def _format_bounds(bounds: Sequence[float] | None) -> str:
    return "" if bounds is None else " to ".join(map(_format_pf, bounds))
