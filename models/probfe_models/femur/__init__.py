"""The implanted femur: studies of its service life and wear."""

from pathlib import Path

import probfe


@probfe.hookimpl
def probfe_examples() -> dict[str, Path]:
    return {path.stem: path for path in Path(__file__).parent.glob("*.toml")}
