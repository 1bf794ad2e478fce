"""Checking candidates against the raw data."""

from unbraid.refine.adapting import adapt_models, collect_examples
from unbraid.refine.stage import refine

__all__ = ["adapt_models", "collect_examples", "refine"]
