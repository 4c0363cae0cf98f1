"""Probabilistic finite element analysis: how likely a part is to fail, and what drives it.

Start with `Study`, which joins a model, the variables that scatter, and a limit state that says
when the part fails. The public interface is `__all__` of this package, and of `probfe.brittle`,
`probfe.fe`, `probfe.lifetime`, `probfe.methods`, `probfe.testing` and `probfe.toolkit`.

Examples
--------
>>> from probfe import Normal, Study
>>> variables = {"strength": Normal(mean=400, std=40), "stress": Normal(mean=250, std=30)}
>>> study = Study(variables=variables, limit_state="strength - stress")
>>> round(study.reliability("form").pf, 5)
0.00135
"""

from probfe.core.errors import (
    ConvergenceError,
    DomainError,
    InputError,
    ModelError,
    ProbfeError,
    ProbfeWarning,
)
from probfe.core.version import __version__ as __version__
from probfe.execution.run import Run
from probfe.execution.store.export import export_runs, read_runs
from probfe.model.base import Evaluation, Input, Model, Output, vectorized
from probfe.model.hookspecs import hookimpl
from probfe.model.peaks import peak_of
from probfe.model.registry import add_default_plugin as _add_default_plugin
from probfe.model.registry import load_model, register, unregister
from probfe.report.page import write_report
from probfe.results.base import Result
from probfe.results.distribution import DistributionResult
from probfe.results.envelope import EnvelopeResult
from probfe.results.reliability import ReliabilityResult
from probfe.results.sensitivity import SensitivityResult
from probfe.study import Study
from probfe.studyfile.kinds.base import Analysis
from probfe.variables.distributions import (
    Exponential,
    Gamma,
    Gumbel,
    Lognormal,
    Normal,
    Uniform,
    Weibull,
)
from probfe.variables.fitting import fit_variable
from probfe.variables.truncated import TruncatedLognormal, TruncatedNormal

_add_default_plugin("probfe", "probfe.builtin")

__all__ = [
    "Analysis",
    "ConvergenceError",
    "DistributionResult",
    "DomainError",
    "EnvelopeResult",
    "Evaluation",
    "Exponential",
    "Gamma",
    "Gumbel",
    "Input",
    "InputError",
    "Lognormal",
    "Model",
    "ModelError",
    "Normal",
    "Output",
    "ProbfeError",
    "ProbfeWarning",
    "ReliabilityResult",
    "Result",
    "Run",
    "SensitivityResult",
    "Study",
    "TruncatedLognormal",
    "TruncatedNormal",
    "Uniform",
    "Weibull",
    "export_runs",
    "fit_variable",
    "hookimpl",
    "load_model",
    "peak_of",
    "read_runs",
    "register",
    "unregister",
    "vectorized",
    "write_report",
]
