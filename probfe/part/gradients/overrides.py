"""Tell whether a subclass has replaced methods on which inherited derivatives rely."""

from collections.abc import Iterable


def is_written_for(instance: object, method: str, others: Iterable[str]) -> bool:
    """Tell whether the class that wrote a method already had the instance's other methods."""
    owner = next(cls for cls in type(instance).__mro__ if method in vars(cls))
    return all(
        name not in vars(instance) and getattr(type(instance), name) is getattr(owner, name)
        for name in others
    )
