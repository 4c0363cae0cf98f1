"""The driver's own methods and kinds of analysis, offered through the hooks like any plugin's."""

from collections.abc import Callable
from typing import Any

from probfe.analyses import DistributionAnalysis, ReliabilityAnalysis
from probfe.hookspecs import hookimpl
from probfe.methods.amv import AdvancedMeanValue
from probfe.methods.amv_plus import AdvancedMeanValuePlus
from probfe.methods.form import Form
from probfe.methods.monte_carlo import MonteCarlo
from probfe.methods.mv import MeanValue


@hookimpl
def probfe_methods() -> dict[str, Callable[..., Any]]:
    return {
        "mv": MeanValue,
        "amv": AdvancedMeanValue,
        "amv+": AdvancedMeanValuePlus,
        "form": Form,
        "monte-carlo": MonteCarlo,
    }


@hookimpl
def probfe_analyses() -> dict[str, Callable[..., Any]]:
    return {"reliability": ReliabilityAnalysis, "distribution": DistributionAnalysis}
