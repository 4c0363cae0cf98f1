"""The driver's own methods and kinds of analysis, offered through the hooks like any plugin's."""

import importlib
from collections.abc import Callable
from typing import Any

from probfe.analyses import DistributionAnalysis, ReliabilityAnalysis, SensitivityAnalysis
from probfe.checks import create
from probfe.hookspecs import hookimpl
from probfe.methods.amv import AdvancedMeanValue
from probfe.methods.amv_plus import AdvancedMeanValuePlus
from probfe.methods.auto import Auto
from probfe.methods.directional import Directional
from probfe.methods.form import Form
from probfe.methods.importance import Importance
from probfe.methods.kriging import Kriging
from probfe.methods.latin_hypercube import LatinHypercube
from probfe.methods.monte_carlo import MonteCarlo
from probfe.methods.mv import MeanValue
from probfe.methods.sobol import Sobol
from probfe.methods.sorm import Sorm
from probfe.methods.subset import Subset


@hookimpl
def probfe_methods() -> dict[str, Callable[..., Any]]:
    return {
        "auto": Auto,
        "mv": MeanValue,
        "amv": AdvancedMeanValue,
        "amv+": AdvancedMeanValuePlus,
        "form": Form,
        "sorm": Sorm,
        "monte-carlo": MonteCarlo,
        "latin-hypercube": LatinHypercube,
        "importance": Importance,
        "directional": Directional,
        "subset": Subset,
        "kriging": Kriging,
        "sobol": Sobol,
    }


@hookimpl
def probfe_analyses() -> dict[str, Callable[..., Any]]:
    return {
        "reliability": ReliabilityAnalysis,
        "distribution": DistributionAnalysis,
        "sensitivity": SensitivityAnalysis,
        "weibull-fit": _later("brittle", "FitAnalysis", "a weibull-fit analysis"),
        "weakest-link": _later("brittle", "WeakestLinkAnalysis", "a weakest-link analysis"),
        "burst-test": _later("brittle", "BurstAnalysis", "a burst-test analysis"),
        "service-life": _later("lifetime", "service", "a service-life analysis"),
        "wear": _later("lifetime", "wear", "a wear analysis"),
        "wear-fit": _later("lifetime", "wear_fit", "a wear-fit analysis"),
    }


@hookimpl
def probfe_models() -> dict[str, Callable[..., Any]]:
    return {"weakest-link": _later("brittle", "WeakestLinkModel", "the model 'weakest-link'")}


def _later(package: str, name: str, owner: str) -> Callable[..., Any]:
    """Its module loads only when it is used, since meshio is slow to import."""

    def make(**options: Any) -> Any:
        factory = getattr(importlib.import_module(f"probfe.{package}.analyses"), name)
        return create(factory, options, owner)

    return make
