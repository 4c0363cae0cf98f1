"""The `surrogate` model, fitted to any runs; and Sobol indices by `polynomial-chaos`."""

from collections.abc import Callable

import probfe
from probfe_plugins.surrogates.fitting import surrogate
from probfe_plugins.surrogates.indices import PolynomialChaos


@probfe.hookimpl
def probfe_models() -> dict[str, Callable[..., probfe.Model]]:
    return {"surrogate": surrogate}


@probfe.hookimpl
def probfe_methods() -> dict[str, Callable[..., object]]:
    return {"polynomial-chaos": PolynomialChaos}
