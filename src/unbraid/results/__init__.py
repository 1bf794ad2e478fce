"""A folder of results, as pandas tables."""

from unbraid.results.folder import Results, load

__all__ = ["Results", "load"]
