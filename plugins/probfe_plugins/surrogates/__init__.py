"""The `surrogate` model: a surface fitted to the runs of a model, a store or a table."""

from collections.abc import Callable

import probfe
from probfe_plugins.surrogates.fitting import surrogate


@probfe.hookimpl
def probfe_models() -> dict[str, Callable[..., probfe.Model]]:
    return {"surrogate": surrogate}
