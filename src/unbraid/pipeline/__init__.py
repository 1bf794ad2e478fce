"""All stages in order, on one machine."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from unbraid.formats.design.samplesheet import RunInput
    from unbraid.pipeline.database import Database
    from unbraid.pipeline.study import run_study

__all__ = ["Database", "RunInput", "run_study"]
_MODULES = {"Database": "pipeline.database", "RunInput": "formats.design.samplesheet", "run_study": "pipeline.study"}


def __getattr__(name: str) -> Any:
    """Imported on first use: a stage's image reads settings through this package, and lacks other stages' needs."""
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"unbraid.{_MODULES[name]}"), name)
