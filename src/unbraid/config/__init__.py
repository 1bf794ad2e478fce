"""The public name under which settings are resolved; docs/api.md promises it."""

from unbraid.pipeline.config import PRESETS, read_config, resolve_settings

__all__ = ["PRESETS", "read_config", "resolve_settings"]
